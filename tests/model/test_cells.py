"""Lists of cells."""

import healpy
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hpxtool.model.cells import indices_to_pixels, sorted_keys


@pytest.mark.parametrize("count", [0, 1, 2, 1023, 1024])
@pytest.mark.parametrize("span", [10, 1 << 52, 1 << 53, 1 << 54, 11 << 58])
def test_keys_are_sorted_with_their_places_at_any_size(count, span):
    keys = (1 << 58) + np.random.default_rng(count).integers(0, span, count)
    ascending, places = sorted_keys(keys)
    assert ascending.tolist() == sorted(keys.tolist())
    assert_array_equal(keys[places], ascending)
    assert len(set(places.tolist())) == count


@pytest.mark.parametrize("nside", [1, 2, 3, 16, 63, 1 << 13, 3**18, 1 << 29])
def test_ring_indices_give_the_pixels_that_healpy_gives(nside):
    random, count = np.random.default_rng(0), 12 * nside**2
    # The first and last pixels of rings are those that rounding could misplace.
    rings = np.r_[1, nside, nside + 1, random.integers(1, nside + 1, 3000)]
    edges = (2 * rings * (rings - 1) + [[-1], [0], [1]]).ravel() % count
    indices = np.r_[np.arange(min(count, 50_000)), random.integers(0, count, 3000), edges, count - 1 - edges]
    x, y, facets = healpy.pix2xyf(nside, indices)
    assert_array_equal(indices_to_pixels(nside, "ring", indices), [facets, y, nside - 1 - x])
