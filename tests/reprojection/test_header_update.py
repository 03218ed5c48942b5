"""Polarisation, beams, statistics and axes of other programs' files stay true in the output."""

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.headers.image_wcs import quiet_astropy
from tests.arrays import dataset, load, save
from tests.reprojection.skies import image_header, reprojected, write_image
from tests.support import fits_column, messages_of, noise, read, write_hdus, write_map

CRAB = SkyCoord(83.633, 22.014, unit="deg")
# The position angle of celestial north in the galactic frame.
NORTH = CRAB.galactic.position_angle(CRAB.directional_offset_by(0, 1 * u.arcsec).galactic)


def at_crab(code="TAN", side=21, step=0.01, **more):
    return image_header(code, (side, side), step, (83.633, 22.014), ("RA--", "DEC-"), **more)


def centre_values(path):
    with fits.open(path) as hdus:
        return np.hstack(
            [hdu.data[..., hdu.data.shape[-2] // 2, hdu.data.shape[-1] // 2] for hdu in hdus if hdu.is_image]
        )


def test_unnamed_planes_are_rotated_only_with_stokes(workspace):
    write_image(workspace.map, np.ones((3, 21, 21)) * np.reshape([1, 1, 0], (3, 1, 1)), at_crab())
    options = {"projection": "TAN", "to_frame": "galactic"}
    assert 'stokes="IQU"' in messages_of(reprojected, workspace, **options)
    assert_allclose(centre_values(workspace.image), [1, 1, 0])
    assert "stokes=" not in messages_of(reprojected, workspace, stokes="IQU", **options)
    assert_allclose(centre_values(workspace.image), [1, np.cos(2 * NORTH), -np.sin(2 * NORTH)], atol=1e-3)
    workspace.refuses("stokes=", hpxtool.reproject, error=hpxtool.HpxError, stokes="QU")


def test_polconv_with_one_c_is_honoured(workspace):
    write_map(workspace.map, {"Q_STOKES": np.ones(49152), "U_STOKES": np.zeros(49152)}, POLCONV="IAU")
    reprojected(workspace, to_frame="icrs", region=(83.633, 22.014, 0.5))
    assert_allclose(centre_values(workspace.image), [np.cos(2 * NORTH), -np.sin(2 * NORTH)], atol=0.02)
    for draw in (lambda: workspace.image, workspace.grid, workspace.cubeface):
        with fits.open(draw()) as hdus:
            assert {hdu.header[key] for hdu in hdus for key in hdu.header["POLC*"]} == {"IAU"}


@pytest.mark.parametrize(("code", "is_warned"), [(1, False), (2, True)])
@pytest.mark.parametrize("shape", [(21, 21), (1, 21, 21)])
def test_only_a_lone_q_gets_a_warning(workspace, code, is_warned, shape):
    write_image(workspace.map, np.ones(shape), at_crab(WCSAXES=3, CTYPE3="STOKES", CRPIX3=1, CRVAL3=code, CDELT3=1))
    assert ("Warning" in messages_of(reprojected, workspace, projection="TAN", to_frame="galactic")) == is_warned


def test_the_beam_is_rotated_and_the_channel_width_is_kept(workspace):
    cards = {"CTYPE3": "FREQ", "CRVAL3": 1.4e9, "CDELT3": 1e8, "CRPIX3": 1, "CUNIT3": "Hz", "BUNIT": "JY/BEAM"}
    cards |= {"BMAJ": 0.05, "BMIN": 0.025, "BPA": 30.0, "PIXSCALE": 36.0, "DATAMAX": 1.0}
    write_image(workspace.map, np.ones((1, 21, 21)), at_crab("SIN", **cards))
    header = read(reprojected(workspace, projection="SIN", to_frame="galactic"))[1]
    assert (header["BPA"], header["CDELT3"]) == (pytest.approx((NORTH.deg + 120) % 180 - 90, abs=0.01), 1e8)
    assert "larger than the beam" in messages_of(reprojected, workspace, projection="SIN", pixel_size=0.07)
    header = read(workspace.image)[1]
    assert [header.get(key) for key in ("BMAJ", "BMIN", "BPA", "PIXSCALE", "DATAMAX")] == [0.05, 0.025, 30, None, None]


def test_statistics_are_kept_only_while_they_are_true(workspace):
    write_map(workspace.map, {"PROB": np.ones(192)}, DATAMIN=1.0, DATAMAX=1.0)
    assert read(workspace.ungrid(workspace.map), 1)[1]["DATAMAX"] == 1
    assert b"DATAM" not in workspace.ungrid(workspace.map, nside=1).read_bytes()


@pytest.mark.parametrize("options", [{"nside": 16, "partial": False}, {"projection": "TAN"}], ids=["map", "image"])
@pytest.mark.parametrize("form", ["gadf", "fgst-template", "fgst-ccube"])
def test_gammapy_reads_what_is_made_from_its_cubes(workspace, gammapy, form, options):
    if form == "fgst-template":
        axis = gammapy.MapAxis.from_nodes([100, 1000, 1e5], unit="MeV", name="energy_true", interp="log")
    else:
        axis = gammapy.MapAxis.from_energy_edges([1, 3, 10, 1000] * u.GeV)
    cube = gammapy.Map.create(npix=16, binsz=2, frame="galactic", axes=[axis])
    cube.data += np.arange(3).reshape(3, 1, 1)
    if form == "fgst-template":  # gammapy reads this format, but cannot write it
        energies = fits.BinTableHDU.from_columns(
            [fits_column("Energy", axis.center.value, unit="MeV")], name="ENERGIES"
        )
        header = cube.geom.wcs.to_header() + fits.Header({"CTYPE3": "photon energy", "CRVAL3": 100, "CDELT3": 1})
        fits.HDUList([fits.PrimaryHDU(cube.data, header), energies]).writeto(workspace.map)
    else:
        cube.write(workspace.map, format=form)
    found = gammapy.Map.read(reprojected(workspace, **options))
    assert_allclose(found.geom.axes[0].center.to_value("MeV"), axis.center.to_value("MeV"), rtol=1e-6)
    assert_allclose(found.get_by_coord({"lon": 1, "lat": 1, found.geom.axes[0].name: axis.center}), [0, 1, 2], 1e-6)


def tile(cell=0):
    """Return the HDUs of a cut-out of the HPX projection that has a table of wavelengths, as SPHEREx writes them."""
    step = 45 / 16384
    cards = {"CTYPE1": "RA---HPX", "CTYPE2": "DEC--HPX", "CRPIX1": 13312.5 - 16 * cell, "CRPIX2": 38912.5}
    cards |= {"PC1_1": -step, "PC1_2": -step, "PC2_1": step, "PC2_2": -step, "PV2_1": 4, "PV2_2": 3}
    cards |= {"CTYPE3": "WAVE-TAB", "CUNIT3": "um", "CRPIX3": 1, "CRVAL3": 1, "PS3_0": "WCS-WAVE", "PS3_1": "WAVES"}
    images = [fits.ImageHDU(np.full((4, 16, 16), cell + 1.0), fits.Header(cards), name) for name in ("IMAGE", "NHITS")]
    column = fits.Column("WAVES", "4D", "um", dim="(1,4)", array=[[[0.75], [0.9], [1.4], [2.5]]])
    return [*images, fits.BinTableHDU.from_columns([column], name="WCS-WAVE")]


def test_tabulated_wavelengths_are_one_axis_in_every_command(workspace):
    write_hdus(workspace.map, *tile())
    steps = [lambda: workspace.map, lambda: workspace.grid(cube=True, crop=True), workspace.ungrid]
    for step in [*steps, lambda: reprojected(workspace, projection="TAN", region=(154.1, 69.45, 0.1))]:
        target = workspace.folder / "cube.nc"
        if (source := step()) == workspace.image and read(source)[1]["CTYPE1"].endswith("TAN"):
            hpxtool.reproject(source, target, projection="healpix", overwrite=True)
        else:
            assert "WCS-WAVE" not in messages_of(hpxtool.ungrid, source, target, overwrite=True)
        found = load(target)
        assert found["IMAGE"].dims == found["NHITS"].dims == ("wavelength", "cell")
        assert (found["wavelength"].values.tolist(), found["wavelength"].units) == ([0.75, 0.9, 1.4, 2.5], "um")


def test_plot_draws_every_tile_of_a_file(workspace):
    write_hdus(workspace.map, *tile()[:2], *tile(1))
    hpxtool.plot(workspace.map, workspace.folder / "sky.svg")
    assert all(f"<!-- {label} -->" in (workspace.folder / "sky.svg").read_text() for label in "12")


@pytest.mark.parametrize("ctype", ["VELOCITY", "VLSR", "Energy", "FDEP"])
def test_a_selection_moves_the_axis_of_a_vector_column(workspace, ctype):
    cards = {"CTYPE3": ctype, "CUNIT3": "km/s", "CRVAL3": -10.0, "CDELT3": 2.0, "CRPIX3": 1.0}
    write_map(workspace.map, [fits_column("TB", np.ones((48, 5)))], **cards)
    assert read(workspace.ungrid(workspace.map, select="element=2:4"), 1)[1]["CRVAL3"] == -6
    header = read(workspace.grid(workspace.back, cube=True))[1]
    assert (header["CRVAL3"], header["CDELT3"], header["CUNIT3"]) == (-6, 2, "km s-1")


@pytest.mark.parametrize("count", [48, 20])
def test_a_stack_of_maps_as_pyuvdata_writes_it(workspace, count):
    values = np.arange(2)[:, None, None] * 1000 + np.arange(3)[:, None] * 100 + np.arange(count) / 2
    cards = {"NSIDE": 2, "ORDERING": "ring", "CTYPE1": "Pix_Ind", "CTYPE2": "FREQ", "CUNIT2": "Hz", "CRVAL2": 1e8}
    cards |= {"CDELT2": 1e7, "CRPIX2": 1, "CTYPE3": "STOKES", "CRVAL3": -5, "CDELT3": -1, "CRPIX3": 1}
    pixels = np.random.default_rng(0).permutation(48)[:count]
    index = fits.BinTableHDU.from_columns([fits_column("hpx_inds", pixels)], name="HPX_INDS")
    index.header.update(NSIDE=2, ORDERING="ring")
    fits.HDUList([fits.PrimaryHDU(values, fits.Header(cards)), index]).writeto(workspace.map)
    hpxtool.ungrid(workspace.map, workspace.folder / "a.nc")
    found = load(workspace.folder / "a.nc").sel(cell=pixels)
    assert_array_equal([found["XX_STOKES"], found["YY_STOKES"]], values)
    assert_array_equal(found[found["XX_STOKES"].dims[0]], [1e8, 1.1e8, 1.2e8])
    assert load(workspace.folder / "a.nc").sizes["cell"] == count


def test_a_stack_without_an_index_is_a_whole_sky(workspace):
    values = np.stack([noise(2), noise(2, seed=1)])
    write_image(workspace.map, values, fits.Header({"NSIDE": 2, "ORDERING": "NESTED", "CTYPE1": "Pix_Ind"}))
    hpxtool.ungrid(workspace.map, workspace.folder / "a.npy", to_ordering="ring")
    assert_array_equal(np.load(workspace.folder / "a.npy"), healpy.reorder(values, n2r=True))


def test_dates_do_not_gain_leap_seconds(workspace):
    seconds = ("time", 1577836800 + 86400 * np.arange(3), {"units": "seconds since 1970-01-01"})
    source = save(dataset({"ta": (("time", "cell"), np.ones((3, 48)))}, time=seconds), workspace.folder / "a.nc")
    with quiet_astropy():
        times = WCS(read(workspace.grid(source, cube=True))[1]).sub([3]).pixel_to_world([0, 2])
        assert list(times.isot) == ["2020-01-01T00:00:00.000", "2020-01-03T00:00:00.000"]
    hpxtool.ungrid(workspace.image, workspace.folder / "b.nc")
    assert_array_equal(load(workspace.folder / "b.nc")["time"], load(source)["time"])
