"""Whole rings from an image whose facets are read in several strips."""

import healpy
import numpy as np
import pytest
from astropy.io import fits

import hpxtool
from hpxtool.formats.healpix_table import writer
from hpxtool.model import image_source
from hpxtool.writing import table_order


@pytest.mark.parametrize("nside", [15, 16])
@pytest.mark.parametrize(
    "options",
    [{}, {"facet4": "split"}, {"facet4": "join"}, {"center": 90}, {"layout": "north"}, {"layout": "upright"}],
    ids=str,
)
def test_strips_on_both_sides_of_a_cut_give_the_ring_map(tmp_path, monkeypatch, nside, options):
    values = np.arange(12 * nside**2, dtype=np.float32)
    healpy.write_map(tmp_path / "map.fits", values, dtype=np.float32, fits_IDL=False)
    hpxtool.grid(tmp_path / "map.fits", tmp_path / "image.fits", **options)
    monkeypatch.setattr(image_source, "_TILE_SIDE", 4)
    monkeypatch.setattr(table_order, "_SMALL_PART_PIXELS", 0)
    monkeypatch.setattr(writer, "PART_BYTES", 5 * 16 * nside)  # five rings

    hpxtool.ungrid(tmp_path / "image.fits", tmp_path / "back.fits")

    np.testing.assert_array_equal(fits.getdata(tmp_path / "back.fits").field(0), values)
