"""What is particular to each scheme, against healpy and wcslib."""

import math

import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpxtool.errors import OptionError
from hpxtool.geometry.pixelisations.double import Double
from hpxtool.geometry.pixelisations.healpix import Healpix
from hpxtool.geometry.pixelisations.hexagonal import Hexagonal
from hpxtool.geometry.pixelisations.triangular import Triangular
from tests.support import wcslib

IMAGED = [Triangular(n, "halfway") for n in (1, 2, 3, 7, 37)]
IMAGED += [Hexagonal(n) for n in (1, 2, 4, 5, 7, 8, 13, 64, 101)]


def vectors(lon, lat):
    return healpy.ang2vec(lon, lat, lonlat=True)


def image_wcs(lattice):
    wcs = wcslib(lattice.h)
    wcs.wcs.crpix, wcs.wcs.cdelt, wcs.wcs.pc = lattice.crpix, lattice.cdelt, lattice.pc
    return wcs


def plane_position(lattice, columns, rows):
    offsets = [columns + 1 - lattice.crpix[0], rows + 1 - lattice.crpix[1]]
    return np.tensordot(image_wcs(lattice).pixel_scale_matrix, offsets, axes=1)


def random_sky(count):
    random = np.random.default_rng(1)
    return random.uniform(0, 360, count), np.degrees(np.arcsin(random.uniform(-1, 1, count)))


@pytest.mark.parametrize("ordering", ["ring", "nested"])
def test_healpix_numbers_cells_as_healpy_does(ordering):
    lon, lat = random_sky(1000)
    expected = healpy.vec2pix(64, *vectors(lon, lat).T, nest=ordering == "nested")
    assert_array_equal(Healpix(64, ordering).sky_to_index(lon - 360, lat), expected)


@pytest.mark.parametrize("n", [1, 2, 3, 8])
def test_double_points_are_the_healpix_centres_and_corners(n):
    pixels = np.arange(12 * n**2)
    corners = healpy.boundaries(n, pixels).swapaxes(1, 2).reshape(-1, 3)
    points = np.concatenate([np.transpose(healpy.pix2vec(n, pixels)), corners])
    index = Double(n).sky_to_index(*healpy.vec2ang(points, lonlat=True))
    assert_allclose(vectors(*Double(n).index_to_sky(index)), points, atol=1e-12)
    assert_array_equal(np.unique(index), np.arange(24 * n**2 + 2))
    # Only three pixels meet at the eight small cells.
    small = Double(n).area(np.unique(index)) < 0.9 * math.pi / (6 * n**2)
    assert_array_equal(small, np.bincount(index) == 3)
    assert small.sum() == 8


@pytest.mark.parametrize("n", [1, 2, 5])
def test_a_refined_double_point_does_not_move(n):
    index = np.arange(Double(n).cell_count)
    assert_allclose(Double(2 * n).index_to_sky(Double(n).refined(index)), Double(n).index_to_sky(index))
    assert Double(n).refined(index[-1]) == Double(2 * n).cell_count - 1


@pytest.mark.parametrize("n", [1, 2, 3, 8, 1000])
def test_a_point_lies_in_a_child_of_its_triangle(n):
    lon, lat = random_sky(20_000)
    coarse, fine = Triangular(n).sky_to_index(lon, lat), Triangular(2 * n).sky_to_index(lon, lat)
    assert_array_equal(Triangular(2 * n).parent(fine), coarse)
    assert_array_equal((Triangular(n).children(coarse) == fine[:, None]).sum(axis=1), 1)


def test_children_and_parents_at_the_highest_resolution():
    coarse = Triangular(2**27)
    index = np.append(np.random.default_rng(2).integers(coarse.cell_count, size=2000), [0, coarse.cell_count - 1])
    assert (Triangular(2**28).parent(coarse.children(index)) == index[:, None]).all()
    assert coarse.children(0).tolist() == [0, 6, 7, 8]


def test_an_odd_resolution_has_no_parents():
    with pytest.raises(OptionError, match="only an even one"):
        Triangular(3).parent(0)


@pytest.mark.parametrize(("centers", "weights"), [("centroid", [1, 1, 1]), ("halfway", [2, 1, 1])])
def test_triangle_centres_in_the_plane(centers, weights):
    cells, index = Triangular(3, centers), np.arange(324)
    corner_y = wcslib(6).wcs_world2pix(*cells.outline(index), 1)[1]
    center_y = wcslib(6).wcs_world2pix(*cells.index_to_sky(index), 1)[1]
    assert_allclose(center_y, np.average(corner_y, axis=1, weights=weights), atol=1e-9)


@pytest.mark.parametrize("n", [1, 2, 4, 5, 10])
def test_a_hexagon_is_the_nearest_centre_in_the_squashed_plane(n):
    cells = Hexagonal(n)
    center_lon, center_lat = cells.index_to_sky(np.arange(cells.cell_count))
    # A centre on a seam stands on both its sides.
    center_x, center_y = wcslib(3).wcs_world2pix(np.r_[center_lon - 1e-9, center_lon + 1e-9], np.tile(center_lat, 2), 1)
    lon, lat = random_sky(3000)
    x, y = wcslib(3).wcs_world2pix(lon, lat, 1)
    nearest = np.argmin((x[:, None] - center_x) ** 2 + (y[:, None] - center_y) ** 2 / 3, axis=1)
    assert_array_equal(cells.sky_to_index(lon, lat), nearest % cells.cell_count)


@pytest.mark.parametrize("cells", IMAGED, ids=repr)
def test_wcslib_puts_each_image_pixel_on_its_cell_centre(cells):
    height, width = cells.lattice.shape
    image = np.concatenate([cells.lattice_cells(start, start + 3) for start in range(0, height, 3)])
    rows, columns = np.indices((height, width))
    lon, lat = image_wcs(cells.lattice).wcs_pix2world(columns, rows, 0)
    filled = image >= 0
    # wcslib also gives positions along the seams of a fourth hexagon, past the edge of the map.
    within_frame = np.abs(plane_position(cells.lattice, columns, rows)[0]) < 180 + 1e-9
    on_map = np.isfinite(lon) & within_frame
    # What is left is the second place of each hexagon that a seam halves.
    twins = on_map & ~filled
    assert on_map[filled].all()
    assert_allclose((lon[twins] + 1e-7) % 120, 60, atol=1e-6)
    assert isinstance(cells, Hexagonal) or not twins.any()
    assert_allclose(vectors(lon[filled], lat[filled]), vectors(*cells.index_to_sky(image[filled])), atol=1e-11)
    assert all(edge.any() for edge in (on_map[0], on_map[-1], on_map[:, 0], on_map[:, -1]))


@pytest.mark.parametrize("cells", IMAGED, ids=repr)
def test_wcslib_finds_each_cell_centre_in_the_image(cells):
    index = np.arange(cells.cell_count)
    pixels = np.array(image_wcs(cells.lattice).wcs_world2pix(*cells.index_to_sky(index), 0))
    assert_allclose(pixels, pixels.round(), rtol=0, atol=1e-8)
    columns, rows = pixels.round().astype(int)
    assert_array_equal(cells.lattice_cells(0, cells.lattice.shape[0])[rows, columns], index)


@pytest.mark.parametrize("cells", IMAGED, ids=repr)
def test_an_image_holds_each_cell_once(cells):
    image = cells.lattice_cells(0, cells.lattice.shape[0])
    assert_array_equal(np.sort(image[image >= 0]), np.arange(cells.cell_count))


@pytest.mark.parametrize("scheme", [Triangular, Hexagonal])
def test_the_nearest_resolution_is_nearest_in_area(scheme):
    allowed = [scheme(n) for n in range(1, 140) if scheme is Triangular or n % 3]
    for nside in range(1, 65):
        target = healpy.nside2pixarea(nside)
        misses = [abs(4 * math.pi / cells.cell_count - target) for cells in allowed]
        assert scheme.nearest_to_nside(nside).resolution == allowed[np.argmin(misses)].resolution
