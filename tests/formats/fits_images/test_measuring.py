"""What an image says to those who measure on it: areas, sums, signs and frames."""

import warnings

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area

import hpxtool
from tests import support
from tests.support import index_map, noise, read, write_map

IQU = {name: noise(2, seed=seed) for seed, name in enumerate(("I_STOKES", "Q_STOKES", "U_STOKES"))}


def notes_of(convert, **options):
    with warnings.catch_warnings(record=True, action="always") as notes:
        convert(**options)
    return " ".join(str(note.message) for note in notes)


@pytest.mark.parametrize("options", [{"facet4": "join"}, {"layout": "north"}, {"faces": 12}], ids=str)
def test_pixar_sr_gives_the_true_flux(shop, options):
    write_map(shop.map, {"A": np.ones(192), "B": np.ones(192)})
    for number in (0, 1):
        image, header = read(shop.draw(**options), number)
        assert np.nansum(image) * header["PIXAR_SR"] == pytest.approx(4 * np.pi)
    assert b"PIXAR_SR" not in shop.ungrid().read_bytes()
    assert read(shop.grid(shop.back, nside=2))[1]["PIXAR_SR"] == pytest.approx(healpy.nside2pixarea(2))


@pytest.mark.parametrize("layout", ["diagonal", "north", "upright"])
def test_astropys_pixel_area_is_too_large_by_3_pi_over_8(shop, layout):
    write_map(shop.map, np.ones(192), PIXAR_SR=7.0)
    header = read(shop.grid(layout=layout))[1]
    assert proj_plane_pixel_area(WCS(header)) * np.radians(1) ** 2 / header["PIXAR_SR"] == pytest.approx(3 * np.pi / 8)
    assert read(shop.ungrid(), 1)[1]["PIXAR_SR"] == 7


@pytest.mark.parametrize(("name", "unit", "total"), [("PROB", "", 1), ("FLUX", "Jy/pix", 1e-9)])
def test_an_amount_in_the_doubled_facet_gets_a_note(shop, name, unit, total):
    def write(lon):
        values = np.where(index_map(8) == healpy.ang2pix(8, lon, 3, lonlat=True), total, total * 1e-9)
        write_map(shop.map, [support.fits_column(name, values, unit=unit)])

    write(178)
    assert "--facet4 join" in notes_of(shop.grid)
    assert np.nansum(read(shop.image)[0]) == pytest.approx(2 * total)
    for options in ({"facet4": "join"}, {"center": 180}, {"layout": "north"}, {"crop": True, "layout": "south"}):
        assert not notes_of(shop.grid, **options)
    assert "sums are too large" in notes_of(shop.grid, layout="upright")
    assert "--faces 12" in notes_of(shop.cubeface)
    assert not notes_of(shop.cubeface, faces=12)
    write(10)
    assert not notes_of(shop.grid)


@pytest.mark.parametrize("stated", [None, "COSMO", "IAU"])
def test_q_and_u_say_their_convention(shop, stated):
    write_map(shop.map, IQU, POLCCONV=stated)
    assert not notes_of(shop.grid)
    assert [read(shop.image, number)[1].get("POLCCONV") for number in range(3)] == [stated, *[stated or "COSMO"] * 2]
    assert ("implies IAU signs" in notes_of(shop.grid, cube=True)) == (stated != "IAU")
    assert read(shop.image)[1]["POLCCONV"] == (stated or "COSMO")
    support.assert_verifies(shop.image)
    assert read(shop.ungrid(), 1)[1].get("POLCCONV") == stated


@pytest.mark.parametrize(("options", "number"), [({}, 0), ({}, 2), ({"cube": True}, 0)])
def test_a_changed_convention_reaches_the_table(shop, options, number):
    write_map(shop.map, IQU, POLCCONV="COSMO")
    fits.setval(shop.grid(**options), "POLCCONV", value="IAU", ext=number)
    assert [card.value for card in read(shop.ungrid(), 1)[1].cards if card.keyword == "POLCCONV"] == ["IAU"]


@pytest.mark.parametrize("options", [{}, {"layout": "north"}, {"faces": 6}, {"faces": 12}], ids=str)
def test_the_frame_earth_returns(shop, options):
    write_map(shop.map, index_map(2), COORDSYS=None)
    header = read(shop.draw(frame="earth", **options))[1]
    assert header["CTYPE1"][:4] == "TLON" or options == {"faces": 12}
    assert hpxtool.info(shop.ungrid())["frame"] == "earth"
    assert support.table_bytes(shop.back) == support.table_bytes(shop.map)
