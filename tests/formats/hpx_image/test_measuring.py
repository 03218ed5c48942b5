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
def test_pixar_sr_gives_the_true_flux(workspace, options):
    write_map(workspace.map, {"A": np.ones(192), "B": np.ones(192)})
    for number in (0, 1):
        image, header = read(workspace.draw(**options), number)
        assert np.nansum(image) * header["PIXAR_SR"] == pytest.approx(4 * np.pi)
    assert b"PIXAR_SR" not in workspace.ungrid().read_bytes()
    assert read(workspace.grid(workspace.back, nside=2))[1]["PIXAR_SR"] == pytest.approx(healpy.nside2pixarea(2))


@pytest.mark.parametrize("layout", ["diagonal", "north", "upright"])
def test_astropys_pixel_area_is_too_large_by_3_pi_over_8(workspace, layout):
    write_map(workspace.map, np.ones(192), PIXAR_SR=7.0)
    header = read(workspace.grid(layout=layout))[1]
    assert proj_plane_pixel_area(WCS(header)) * np.radians(1) ** 2 / header["PIXAR_SR"] == pytest.approx(3 * np.pi / 8)
    assert read(workspace.ungrid(), 1)[1]["PIXAR_SR"] == 7


@pytest.mark.parametrize(("name", "unit", "total"), [("PROB", "", 1), ("FLUX", "Jy/pix", 1e-9)])
def test_an_amount_in_the_doubled_facet_gets_a_note(workspace, name, unit, total):
    def write(lon):
        values = np.where(index_map(8) == healpy.ang2pix(8, lon, 3, lonlat=True), total, total * 1e-9)
        write_map(workspace.map, [support.fits_column(name, values, unit=unit)])

    write(178)
    assert 'facet4="join"' in notes_of(workspace.grid)
    assert np.nansum(read(workspace.image)[0]) == pytest.approx(2 * total)
    for options in ({"facet4": "join"}, {"center": 180}, {"layout": "north"}, {"crop": True, "layout": "south"}):
        assert not notes_of(workspace.grid, **options)
    assert "a sum over the image is too large" in notes_of(workspace.grid, layout="upright")
    assert "faces=12" in notes_of(workspace.cubeface)
    assert not notes_of(workspace.cubeface, faces=12)
    write(10)
    assert not notes_of(workspace.grid)


@pytest.mark.parametrize("stated", [None, "COSMO", "IAU"])
def test_q_and_u_say_their_convention(workspace, stated):
    write_map(workspace.map, IQU, POLCCONV=stated)
    assert not notes_of(workspace.grid)
    assert [read(workspace.image, number)[1].get("POLCCONV") for number in range(3)] == [
        stated,
        *[stated or "COSMO"] * 2,
    ]
    assert ("implies IAU signs" in notes_of(workspace.grid, cube=True)) == (stated != "IAU")
    assert read(workspace.image)[1]["POLCCONV"] == (stated or "COSMO")
    support.assert_verifies(workspace.image)
    assert read(workspace.ungrid(), 1)[1].get("POLCCONV") == stated


@pytest.mark.parametrize(("options", "number"), [({}, 0), ({}, 2), ({"cube": True}, 0)])
def test_a_changed_convention_reaches_the_table(workspace, options, number):
    write_map(workspace.map, IQU, POLCCONV="COSMO")
    fits.setval(workspace.grid(**options), "POLCCONV", value="IAU", ext=number)
    assert [card.value for card in read(workspace.ungrid(), 1)[1].cards if card.keyword == "POLCCONV"] == ["IAU"]


@pytest.mark.parametrize("options", [{}, {"layout": "north"}, {"faces": 6}, {"faces": 12}], ids=str)
def test_the_frame_earth_returns(workspace, options):
    write_map(workspace.map, index_map(2), COORDSYS=None)
    header = read(workspace.draw(frame="earth", **options))[1]
    assert header["CTYPE1"][:4] == "TLON" or options == {"faces": 12}
    assert hpxtool.info(workspace.ungrid())["frame"] == "earth"
    assert support.table_bytes(workspace.back) == support.table_bytes(workspace.map)
