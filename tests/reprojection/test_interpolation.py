"""Values at scattered positions, against healpy."""

import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpxtool.formats import masked_input, registry
from hpxtool.formats.read_options import ReadOptions
from hpxtool.reprojection.interpolation import Interpolator, locate
from hpxtool.sky.directions import Directions
from hpxtool.sky.healpix_grid import HealpixGrid
from tests.support import UNSEEN, index_map, noise, write_map, write_partial


def scattered(count, seed=0):
    """Anywhere, next to the poles, and on round numbers, which lie on the edges of pixels."""
    random = np.random.default_rng(seed)
    lon, lat = np.meshgrid(np.arange(-360, 721, 7.5), np.r_[np.arange(-90, 91, 15), 89.999, -89.9999999])
    return (
        np.r_[random.uniform(-360, 720, count), lon.ravel()],
        np.r_[np.degrees(np.arcsin(random.uniform(-1, 1, count))), lat.ravel()],
    )


def sampled(path, lon, lat, how, **request):
    with registry.open_input(path, max_size=1 << 30, progress=False) as entry:
        sky = masked_input.read_map(entry, ReadOptions(**request))
        positions = locate(HealpixGrid(sky.nside), Directions.of_degrees(lon, lat))
        return list(Interpolator(positions, how, [sky.columns]).values(sky.columns))


@pytest.mark.parametrize("count", [0, 20000])
@pytest.mark.parametrize(("nside", "nest"), [(1, False), (2, True), (3, False), (15, False), (256, True), (256, False)])
def test_nearest_and_bilinear_are_healpys(workspace, nside, nest, count):
    values, (lon, lat) = noise(nside), scattered(count)
    write_map(workspace.map, {"N": index_map(nside, np.int32), "T": values}, ORDERING="NESTED" if nest else "RING")
    nearest = sampled(workspace.map, lon, lat, "nearest")[0]
    assert_array_equal(nearest, healpy.ang2pix(nside, lon, lat, nest=nest, lonlat=True))
    expected = healpy.get_interp_val(values, lon % 360, lat, nest=nest, lonlat=True)
    assert_allclose(sampled(workspace.map, lon, lat, "bilinear")[1], expected, atol=1e-9)


@pytest.mark.parametrize("request_", [{}, {"nside": 2**29}])
def test_a_sparse_map_answers_at_the_greatest_nside(workspace, request_):
    lon, lat = (each[:500] for each in scattered(500))
    write_partial(workspace.map, 2**28, healpy.ang2pix(2**28, lon[:400], lat[:400], lonlat=True), np.arange(400.0))
    for how in ("nearest", "bilinear"):
        (found,) = sampled(workspace.map, lon, lat, how, **request_)
        assert_allclose(found, np.r_[np.arange(400), np.full(100, np.nan)])


def test_blanks_neither_bleed_nor_shrink(workspace):
    is_blank, (lon, lat) = noise(8) > 0, scattered(5000)
    write_map(workspace.map, np.where(is_blank, UNSEEN, 7.0))
    expected = np.where(is_blank[healpy.ang2pix(8, lon, lat, lonlat=True)], np.nan, 7)
    assert_allclose(sampled(workspace.map, lon, lat, "bilinear")[0], expected)


@pytest.mark.parametrize("how", ["nearest", "bilinear"])
def test_a_position_that_is_nan_has_no_data(workspace, how):
    write_map(workspace.map, np.full(48, 3, np.int16))
    (found,) = sampled(workspace.map, np.array([np.nan, 1, 2]), np.array([0, 5, np.nan]), how)
    blank = 0 if how == "nearest" else np.nan  # these integers have no null
    assert found.tolist() == pytest.approx([blank, 3, blank], nan_ok=True)
    assert_allclose(sampled(workspace.map, np.array([np.nan]), np.array([0]), how)[0], [blank])
