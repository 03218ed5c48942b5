"""Interpolated positions stay within the bound that the manual states, and `nearest` picks the exact pixels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpxtool.reprojection.coarse_grid import MAX_ERROR, map_blocks, map_lattice
from tests import support
from tests.reprojection.skies import image_header, positions, reprojected, write_image

SIDE = 300
# The projection, the pixel size and the centre, of the input and then of the output.
GRIDS = {
    "smooth": (("TAN", 0.01, (30, 40)), ("SIN", 0.008, (30.2, 40.1))),
    "on pixel edges": (("TAN", 0.01, (30, 40)), ("TAN", 0.02, (30, 40))),
    "a pole": (("CAR", 0.6, (0, 0)), ("ZEA", 0.1, (40, 83))),
    "a seam": (("AIT", 1.1, (0, 0)), ("TAN", 0.1, (175, 20))),
    "a kink": (("HPX", 0.3, (45, 0)), ("ARC", 0.05, (45, 35))),
    "the edge of the sky": (("TAN", 0.5, (60, 10)), ("SIN", 0.39, (20, 20))),
}


@pytest.mark.parametrize("case", GRIDS)
@pytest.mark.parametrize("method", ["nearest", "bilinear"])
def test_an_image_of_its_own_coordinates_gives_the_positions_of_astropy(workspace, tmp_path, case, method):
    old, new = (image_header(code, (SIDE, SIDE), step, centre) for code, step, centre in GRIDS[case])
    write_image(workspace.map, np.indices((SIDE, SIDE), float)[::-1], old)
    like = write_image(tmp_path / "like.fits", np.zeros((SIDE, SIDE)), new)
    found = support.read(reprojected(workspace, like=like, method=method))[0]
    expected = np.array(support.celestial(old).all_world2pix(*positions(new), 0))
    # Beside an edge, the values are not a plain ramp.
    corners = expected[:, None] + np.array([(-1, -1, 1, 1), (-1, 1, -1, 1)])[..., None, None]
    is_inner = np.isfinite(support.celestial(old).all_pix2world(*corners, 0)[0]).all(axis=0)
    is_inner &= ((expected > 0) & (expected < SIDE - 1)).all(axis=0)
    assert is_inner.sum() > 10_000
    if method == "bilinear":
        assert_allclose(found[:, is_inner], expected[:, is_inner], rtol=0, atol=MAX_ERROR)
    else:
        assert_allclose(found[:, is_inner], expected[:, is_inner], rtol=0, atol=0.5 + 1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_a_fold_that_barely_enters_a_block_is_found(seed):
    random = np.random.default_rng(seed)
    radius, depth, x = random.uniform(20, 2000), 10 ** random.uniform(-3, 1), random.uniform(0, 255)

    def mapping(ys, xs):
        ys, xs = np.broadcast_arrays(ys, xs)
        return ys + np.maximum(radius - np.hypot(ys + radius - depth, xs - x), 0), xs + 1e-4 * ys**2

    along = np.arange(256.0)
    assert_allclose(map_lattice(mapping, along, along), mapping(along[:, None], along), rtol=0, atol=MAX_ERROR)


def test_a_smooth_mapping_is_computed_at_few_points():
    sizes = []

    def mapping(ys, xs):
        sizes.append(np.broadcast(ys, xs).size)
        return 900 * np.sin((ys + xs) / 900), 700 * np.tan((ys - xs) / 700)

    assert not map_blocks(mapping, np.arange(256.0), np.arange(256.0)).is_exact.any()
    assert sum(sizes) < 0.02 * 256**2


@pytest.mark.parametrize("code", ["QSC", "CSC", "TSC", "HPX", "ZEA"])
def test_an_output_pixel_beyond_the_pole_is_blank(workspace, tmp_path, code):
    write_image(workspace.map, np.ones((SIDE, SIDE)), image_header(code, (SIDE, SIDE), 1.2))
    like = write_image(tmp_path / "like.fits", np.zeros((20, 8)), image_header("CAR", (20, 8), 10))
    found = support.read(reprojected(workspace, like=like, method="nearest"))[0]
    assert_array_equal(np.isnan(found).all(axis=1), [True, *[False] * 18, True])
