"""Sets of cells, against mocpy."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from mocpy import MOC
from numpy.testing import assert_array_equal

import hpxtool
from hpxtool.sky import range_set
from hpxtool.sky.range_set import RangeSet


@pytest.mark.parametrize("fraction", [0.02, 0.5, 0.98])
def test_ranges_go_on_across_squares_and_batches(tmp_path, monkeypatch, fraction):
    monkeypatch.setattr(range_set, "_SQUARE_SIDE", 4)
    monkeypatch.setattr(range_set, "_RANGES_AT_ONCE", 7)
    is_kept = np.random.default_rng(0).random(12 * 16**2) < fraction
    healpy.write_map(tmp_path / "map.fits", np.where(is_kept, 1, healpy.UNSEEN), nest=True, coord="C", dtype="f4")
    hpxtool.moc(tmp_path / "map.fits", tmp_path / "moc.fits")
    expected = MOC.from_healpix_cells(np.flatnonzero(is_kept), 4, 4)
    assert_array_equal(fits.getdata(tmp_path / "moc.fits")["UNIQ"], np.sort(expected.uniq_hpx))


@pytest.mark.parametrize(("start", "stop", "level"), [(0, 0, 0), (0, 12 << 58, 0), (0, 2, 29), (8, 16, 28), (1, 4, 29)])
def test_the_deepest_level_is_that_of_the_smallest_cell(start, stop, level):
    ends = np.array([[start, stop]] * (start < stop), np.int64).reshape(-1, 2)
    assert RangeSet(29, *ends.T).deepest_level == level
