"""Lists of cells."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hpxtool.model.cells import sorted_keys


@pytest.mark.parametrize("count", [0, 1, 2, 1023, 1024])
@pytest.mark.parametrize("span", [10, 1 << 52, 1 << 53, 1 << 54, 11 << 58])
def test_keys_are_sorted_with_their_places_at_any_size(count, span):
    keys = (1 << 58) + np.random.default_rng(count).integers(0, span, count)
    ascending, places = sorted_keys(keys)
    assert ascending.tolist() == sorted(keys.tolist())
    assert_array_equal(keys[places], ascending)
    assert len(set(places.tolist())) == count
