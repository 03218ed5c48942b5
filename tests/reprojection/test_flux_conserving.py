"""The area method."""

import healpy
import healsparse
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.reprojection import tile_store
from tests import support
from tests.reprojection import skies
from tests.reprojection.skies import blob, centres, full_map, image_header, positions, reprojected, write_image
from tests.support import UNSEEN, noise, read, write_map, write_partial


def spikes(nside):
    """Single pixels at the poles, on the seams and elsewhere, in either frame."""
    lon, lat = np.array([(0, 90), (0, -90), (180, 0.1), (0, 0), (180, 70), (45, 41.8), (90, 60), (33, 12)]).T
    lon, lat = np.c_[[lon, lat], skies.moved(lon, lat, "equatorial", "galactic")]
    return np.bincount(healpy.ang2pix(nside, lon, lat, lonlat=True), minlength=12 * nside**2) / len(lon)


@pytest.mark.parametrize(
    ("projection", "size", "frame"),
    [
        *((code, 13, "equatorial") for code in ("CAR", "MOL", "AIT", "ZEA", "HPX", "QSC", "COE", "ARC")),
        ("CAR", 3, "galactic"),
        ("AIT", 3, "galactic"),
        ("CAR", 90, "equatorial"),
    ],
)
def test_a_probability_keeps_its_total_in_an_image(workspace, projection, size, frame):
    write_map(workspace.map, {"PROB": spikes(16)})
    image, header = read(reprojected(workspace, projection=projection, pixel_size=size, to_frame=frame))
    assert (header["HPXMETH"], np.nansum(image)) == ("area", pytest.approx(1, abs=1e-9))
    assert np.nanmin(image) >= 0
    assert_array_equal(np.isnan(image), np.isnan(positions(header)[1]))


@pytest.mark.parametrize("nside", [5, 16, 32])
def test_a_probability_keeps_its_total_in_a_map_and_an_even_one_stays_even(workspace, nside):
    write_map(workspace.map, {"PROB": spikes(16), "PROB_2": np.full(3072, 1 / 3072)})
    reprojected(workspace, projection="healpix", to_frame="equatorial", nside=nside)
    assert full_map(workspace.back).sum() == pytest.approx(1, abs=1e-6)
    assert_allclose(full_map(workspace.back, 1), 1 / (12 * nside**2), rtol=0.01)


def test_an_even_amount_follows_the_true_area_of_each_pixel(workspace):
    write_map(workspace.map, {"PROB": np.full(3072, 1 / 3072)})
    image, _ = read(reprojected(workspace, to_frame="ecliptic", pixel_size=3))
    areas = np.diff(np.sin(np.radians(np.linspace(-90, 90, 61))))[:, None] / 2 / 120
    assert_allclose(image[1:-1] / areas[1:-1], 1, rtol=0.01)
    assert_allclose(image[[0, -1]].sum(axis=1), 120 * areas[0, 0], rtol=0.01)


@pytest.mark.parametrize(("code", "shape"), [("CAR", (45, 90)), ("AIT", (41, 82)), ("TAN", (20, 30))])
@pytest.mark.parametrize("nside", [4, 16])
def test_an_image_of_amounts_keeps_its_total_in_a_map(workspace, code, shape, nside):
    header = image_header(code, shape, 4, BUNIT="Jy/pixel")
    values = np.where(np.isnan(positions(header)[1]), np.nan, np.random.default_rng(0).exponential(size=shape) ** 4)
    reprojected(workspace, write_image(workspace.image, values, header), workspace.back, nside=nside, to_frame="fk5")
    assert np.nansum(full_map(workspace.back)) == pytest.approx(np.nansum(values), rel=1e-6)
    assert np.isnan(full_map(workspace.back)).any() == (code == "TAN")


def test_the_mean_is_weighted_by_area_and_leaves_blanks_out(workspace):
    values = np.where(noise(16, seed=1) > 0.5, UNSEEN, noise(16))
    write_map(workspace.map, values)
    image, header = read(
        reprojected(workspace, projection="ZEA", region=(10, 70, 40), pixel_size=10, to_frame="equatorial")
    )
    y, x = (np.indices((8 * 60, 8 * 60)) + 0.5) / 60 - 0.5
    lon, lat = skies.moved(*support.celestial(header).wcs_pix2world(x, y, 0), "equatorial", "galactic")
    fine = healpy.ma(values)[healpy.ang2pix(16, lon, lat, lonlat=True)]
    assert_allclose(image, fine.reshape(8, 60, 8, 60).mean(axis=(1, 3)), atol=0.02)


@pytest.mark.parametrize("rule", ["mean", "sum", "min", "max", "variance"])
def test_on_nested_grids_each_rule_gives_what_nside_gives(workspace, rule):
    write_map(workspace.map, np.where(noise(16, seed=1) > 1, UNSEEN, noise(16) ** 2))
    expected = full_map(workspace.ungrid(workspace.map, nside=4, reduce=rule))
    if rule == "variance":
        nested = healpy.reorder(healpy.ma(healpy.read_map(workspace.map)).filled(np.nan), r2n=True).reshape(-1, 16)
        expected = healpy.reorder(np.nansum(nested, axis=1) / np.isfinite(nested).sum(axis=1) ** 2, n2r=True)
    assert_allclose(full_map(reprojected(workspace, projection="healpix", nside=4, reduce=rule)), expected, rtol=1e-4)


@pytest.mark.parametrize("method", ["area", "bilinear", "nearest"])
def test_aperture_photometry_on_an_equal_area_field_gives_the_true_flux(workspace, method):
    pixels = healpy.query_disc(512, healpy.ang2vec(184.6, -5.8, lonlat=True), np.radians(4))
    write_partial(workspace.map, 512, pixels, 5 * blob(*healpy.pix2ang(512, pixels, lonlat=True), (184.6, -5.8), 0.3))
    options = {"region": "05:34:32,+22:00:52,2", "to_frame": "equatorial", "pixel_size": "3arcmin"}
    image, header = read(reprojected(workspace, projection="ZEA", method=method, **options))
    assert header["PIXAR_SR"] == pytest.approx(np.radians(0.05) ** 2, rel=1e-6)
    aperture = np.hypot(*(np.indices(image.shape) - 39.5)) < 30
    assert image[aperture].sum() * header["PIXAR_SR"] == pytest.approx(5, rel=0.01)


def test_a_sparse_mask_gives_the_fraction_that_it_covers(workspace):
    pixels = healpy.query_disc(256, healpy.ang2vec(10, -40, lonlat=True), np.radians(3), nest=True)
    mask = healsparse.HealSparseMap.make_empty(8, 256, bool)
    mask[pixels] = True
    mask.write(str(workspace.map))
    image, header = read(reprojected(workspace, projection="ZEA", region=(10, -40, 5), pixel_size=1))
    assert np.nanmax(image) == pytest.approx(1)
    assert np.nansum(image) * header["PIXAR_SR"] == pytest.approx(len(pixels) * healpy.nside2pixarea(256), rel=1e-3)


def multi_order_sky(level):
    """The whole sky, ever finer towards one cell, with an equal probability in each cell."""
    deepest = healpy.ang2pix(2**level, 40, 20, nest=True, lonlat=True)
    uniq = [4 + each for each in range(12) if each != deepest >> 2 * level]
    for step in range(1, level + 1):
        own = deepest >> 2 * (level - step)
        uniq += [4 * 4**step + each for each in range(own & ~3, (own & ~3) + 4) if each != own or step == level]
    areas = np.array([np.pi / 3 / 4 ** ((int(each).bit_length() - 3) // 2) for each in uniq])
    return {"UNIQ": np.array(uniq), "PROB": np.full(len(uniq), 1 / len(uniq)), "PROBDENSITY": 1 / len(uniq) / areas}


def test_a_multi_order_map_of_level_20_keeps_its_total_and_its_integral(workspace):
    write_map(workspace.map, multi_order_sky(20), ORDERING="NUNIQ", NSIDE=None)
    reprojected(workspace, projection="CEA", pixel_size=180 / np.pi / 15, to_frame="equatorial")
    (amounts, header), (densities, _) = read(workspace.image), read(workspace.image, 1)
    assert amounts.sum() == pytest.approx(1, abs=1e-9)
    assert densities.sum() * header["PIXAR_SR"] == pytest.approx(1, abs=2e-3)
    image, header = read(reprojected(workspace, credible=10, to_frame="equatorial"))
    assert max(image.shape) < 40
    assert 0.1 < image.sum() < 0.25
    workspace.refuses("`region` or a larger `pixel_size`", hpxtool.reproject, error=hpxtool.OutputError)


def test_little_memory_changes_no_value(workspace, monkeypatch):
    write_map(workspace.map, {"PROB": noise(16) ** 2, "T": noise(16), "N": support.index_map(16, np.int32)})
    options = {"projection": "healpix", "to_frame": "ecliptic"}
    expected = support.table_bytes(reprojected(workspace, **options))
    monkeypatch.setattr(tile_store, "MEMORY_BYTES", 20000)
    assert support.table_bytes(reprojected(workspace, **options)) == expected


def test_an_amount_taken_at_points_gets_a_note(workspace):
    write_map(workspace.map, {"PROB": blob(*centres(4), (0, 0), 30)})
    with pytest.warns(hpxtool.HpxNotice, match='total is not kept.*method="area"'):
        reprojected(workspace, method="bilinear")
