"""What happens to totals, uncertainties, fractions and flags when pixel areas change, in every command."""

import healpy
import healsparse
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests.arrays import dataset, load, save
from tests.reprojection.skies import full_map, image_header, reprojected, write_image
from tests.support import UNSEEN, fits_column, messages_of, noise, read, write_hdus, write_map, write_partial

FINE, COARSE = image_header("TAN", (64, 64), 0.001), image_header("TAN", (4, 4), 0.016)


def onto_coarse_grid(workspace, **options):
    like = write_image(workspace.folder / "like.fits", np.zeros((4, 4)), COARSE)
    return messages_of(reprojected, workspace, like=like, **options)


def children(values):
    return values.reshape(-1, 4)


@pytest.mark.parametrize(
    ("units", "factor", "note"),
    [
        (["Jy", "nJy", "nanomaggy", "1e-3 Jy", "erg/s/cm2/Angstrom"], 256, "assumed to be extensive"),
        (["Jy/px", "JY/PIXEL", "Jy pix-1", "counts per pixel"], 256, ""),
        (["ELECTRONS/S", "ct/s", "ADU", "DN", "counts", "furlongs?"], 1, "multiplied by about 0.0039"),
        (["MJy/sr", "Jy/beam", "K", "mag", "nanomaggy/arcsec2", "km/s", ""], 1, ""),
    ],
)
def test_the_unit_decides_whether_the_total_is_kept(workspace, units, factor, note):
    for unit in units:
        write_image(workspace.map, np.ones((64, 64)), FINE + fits.Header({"BUNIT": unit}))
        messages = onto_coarse_grid(workspace)
        assert_allclose(read(workspace.image)[0], factor, rtol=1e-5, err_msg=unit)
        assert (note in messages and messages.count("Note:") == 1) if note else not messages, unit
        write_map(workspace.map, [fits_column("VALUE", np.ones(3072), unit=unit)])
        messages = messages_of(workspace.ungrid, workspace.map, nside=1)
        assert_allclose(full_map(workspace.back), factor, err_msg=unit)
        assert note in messages if note else not messages, unit


def test_the_uncertainty_of_a_total_adds_in_quadrature(workspace):
    header = FINE + fits.Header({"BUNIT": "Jy/pixel"})
    write_hdus(workspace.map, *(fits.ImageHDU(np.full((64, 64), 0.001), header, name) for name in ("SCI", "ERR")))
    assert "ERR is assumed to be the uncertainty" in onto_coarse_grid(workspace)
    assert_allclose(fits.getdata(workspace.image, "SCI"), 0.256, rtol=1e-5)
    assert_allclose(fits.getdata(workspace.image, "ERR"), 0.016, rtol=1e-4)


def test_one_note_names_all_unknown_columns_and_gives_the_factor(workspace):
    write_map(workspace.map, {"A": np.ones(192, np.int32), "B": np.ones(192, np.int16), "T": noise(4)})
    messages = messages_of(workspace.ungrid, workspace.map, nside=2)
    assert messages.startswith("Note: A, B may be counts")
    assert (messages.count("Note:"), "about 0.25" in messages) == (1, True)


def test_a_sum_over_the_area_in_cf_keeps_its_total(workspace):
    attributes = {"units": "m2", "cell_methods": "time: mean area: sum"}
    source = save(dataset({"burned": ("cell", np.ones(192), attributes)}), workspace.folder / "a.nc")
    assert not messages_of(workspace.ungrid, source, nside=1)
    assert full_map(workspace.back).sum() == 192
    axes = {"lat": np.arange(-85.0, 90, 10), "lon": np.arange(5.0, 360, 10)}
    save(xr.Dataset({"burned": (("lat", "lon"), np.ones((18, 36)), attributes)}, axes), source)
    assert full_map(reprojected(workspace, source, workspace.back, nside=2)).sum() == pytest.approx(648)


def test_a_probability_of_rain_is_averaged(workspace):
    source = save(dataset({"probability": ("cell", np.full(192, 30.0), {"units": "%"})}), workspace.folder / "a.nc")
    assert not messages_of(workspace.ungrid, source, nside=2)
    assert_array_equal(full_map(workspace.back), 30)


def test_an_absent_pixel_counts_as_zero_in_a_coverage_fraction(workspace):
    write_partial(workspace.map, 16, [0], {"FRACGOOD": np.ones(1)}, ORDERING="NESTED")
    assert "coverage fraction" in messages_of(workspace.ungrid, workspace.map, nside=4)
    assert read(workspace.back, 1)[0]["FRACGOOD"] == [0.0625]
    sparse = healsparse.HealSparseMap.make_empty(2, 16, np.float32)
    sparse[[0]] = np.ones(1, np.float32)
    sparse.write(str(source := workspace.folder / "fracdet.hsp"))
    assert 'reduce="fraction"' in messages_of(workspace.ungrid, source, nside=4)
    assert read(workspace.back, 1)[0].field(1) == [1]
    assert read(workspace.ungrid(source, nside=4, reduce="fraction"), 1)[0].field(1) == [0.0625]


@pytest.mark.parametrize("ordering", ["ring", "nested"])
def test_the_new_rules_equal_numpys(workspace, ordering):
    rng = np.random.default_rng(1)
    values, weights = np.where(rng.random(768) < 0.3, np.nan, noise(8)), rng.random(768)
    bits = (1 << rng.integers(0, 63, 768)).astype(np.int64)
    columns = {"A": values, "B": values, "Q_COV": values, "U_COV": values, "BITS": bits, "T": values, "W": weights}
    places = np.arange(768) if ordering == "nested" else healpy.ring2nest(8, np.arange(768))
    write_map(workspace.map, {name: each[places] for name, each in columns.items()}, ORDERING=ordering.upper())
    rules = ["A=fraction", "B=quadrature", "*_COV=max", "BITS=or"]
    workspace.ungrid(workspace.map, nside=4, reduce=rules, weight="W", coverage=True, to_ordering="nested")
    found, parts = read(workspace.back, 1)[0], np.ma.masked_invalid(children(values))
    expected = {
        "A": parts.sum(1) / 4,
        "B": np.sqrt((parts**2).sum(1)),
        "Q_COV": parts.max(1),
        "U_COV": parts.max(1),
        "T": np.ma.average(parts, 1, children(weights)),
        "W": children(weights).sum(1),
        "COVERAGE": np.ma.masked_equal(parts.count(1) / 4, 0),
    }
    for name, each in expected.items():
        assert_allclose(np.nan_to_num(found[name].ravel(), nan=UNSEEN), np.ma.filled(each, UNSEEN), 1e-6, err_msg=name)
    assert_array_equal(found["BITS"].ravel(), np.bitwise_or.reduce(children(bits), 1))


def test_bits_are_combined_in_reproject_and_floats_are_refused(workspace):
    write_image(workspace.map, (1 << np.indices((64, 64))[1] // 8).astype(np.int16), FINE)
    onto_coarse_grid(workspace, reduce="or")
    assert_array_equal(read(workspace.image)[0][1], [3, 12, 48, 192])
    write_map(workspace.map, noise(2))
    workspace.refuses("does not hold integers", hpxtool.ungrid, nside=1, reduce="or")


def test_value_times_coverage_times_area_is_the_flux(workspace):
    write_image(workspace.map, values := np.random.default_rng(0).random((64, 64)), FINE)
    assert "only partly covered" in messages_of(reprojected, workspace, target=workspace.back, nside=512)
    assert not messages_of(reprojected, workspace, target=workspace.back, nside=512, coverage=True)
    found = read(workspace.back, 1)[0]
    flux = (found["VALUE"] * found["COVERAGE"]).sum() * healpy.nside2pixarea(512, degrees=True)
    assert flux == pytest.approx(values.sum() * 1e-6, rel=1e-4)


@pytest.mark.parametrize("step", [0.03, 0.04, 0.05])
def test_a_point_source_keeps_its_flux_on_slightly_larger_pixels(workspace, step):
    write_image(workspace.map, np.pad([[1.0]], 20), image_header("TAN", (41, 41), step, (83.6, 22)))
    assert not messages_of(reprojected, workspace, target=workspace.back, nside=1024)
    total = read(workspace.back, 1)[0]["VALUE"].sum()
    assert total * healpy.nside2pixarea(1024, degrees=True) == pytest.approx(step**2, rel=0.01)


def test_the_shorter_side_of_a_pixel_sets_the_resolution(workspace):
    lat = np.arange(-89.5, 90)
    write_image(workspace.map, 1.0 * (np.abs(lat[:, None] - 20) < 3), image_header("CAR", (180, 1), 1, CDELT1=-360.0))
    found = full_map(reprojected(workspace, projection="healpix", partial=False))
    assert (len(found), found.mean()) == (12 * 64**2, pytest.approx(np.diff(np.sin(np.radians([17, 23])))[0] / 2, 0.03))


def test_summing_a_density_gets_a_warning(workspace):
    write_map(workspace.map, [fits_column("PROBDENSITY", np.ones(192), unit="sr-1")])
    assert "Warning: The unit of PROBDENSITY" in messages_of(workspace.ungrid, workspace.map, nside=1, reduce="sum")
    assert_array_equal(full_map(workspace.back), 16)


@pytest.mark.parametrize("size", [1.4, 7, 11])
def test_latitude_longitude_cells_cover_the_sphere_once(workspace, size):
    lon = healpy.pix2ang(16, np.arange(3072), nest=True, lonlat=True)[0]
    source = save(dataset(values := 1.0 * (np.abs(lon - 180) < 5)), workspace.folder / "a.nc")
    found = load(reprojected(workspace, source, workspace.folder / "b.nc", method="area", pixel_size=size))
    assert_array_equal([found["lon_bnds"].min(), found["lon_bnds"].max()], [-180, 180])
    weights = np.sin(np.radians(found["lat_bnds"])).diff(found["lat_bnds"].dims[1]).squeeze(drop=True)
    assert found["tas"].weighted(weights).mean() == pytest.approx(values.mean(), rel=2e-3)


@pytest.mark.parametrize("command", [hpxtool.ungrid, hpxtool.reproject])
def test_to_ordering_is_the_ordering_of_the_output(workspace, command):
    write_map(workspace.map, noise(4))
    more = {"projection": "healpix", "method": "nearest"} if command is hpxtool.reproject else {}
    assert not messages_of(command, workspace.map, workspace.back, to_ordering="nested", **more)
    assert read(workspace.back, 1)[1]["ORDERING"] == "NESTED"
    assert_array_equal(full_map(workspace.back), noise(4))


def test_a_second_fits_file_in_a_stream_gets_a_warning(workspace):
    first = write_partial(workspace.map, 4, [1], [1.0]).read_bytes()
    workspace.map.write_bytes(first + write_partial(workspace.map, 4, [2], [2.0]).read_bytes())
    assert "Warning:" in (messages := messages_of(workspace.ungrid, workspace.map))
    assert "second FITS file" in messages
