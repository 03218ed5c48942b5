"""What holds in every scheme."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpxtool.errors import InputError, OptionError
from hpxtool.geometry.pixelisations import pixelisation
from hpxtool.geometry.projection import TRANSITION_LATITUDE

SCHEMES = ["healpix", "double", "triangular", "hexagonal"]
SMALL = [
    *(pixelisation("healpix", n) for n in (1, 3)),
    pixelisation("healpix", 2, ordering="nested"),
    *(pixelisation("double", n) for n in (1, 2, 3, 6)),
    *(pixelisation("triangular", n) for n in (1, 2, 3, 5)),
    *(pixelisation("triangular", n, centers="halfway") for n in (1, 4)),
    *(pixelisation("hexagonal", n) for n in (1, 2, 4, 5, 7, 8, 13)),
]
LARGE = [pixelisation(scheme, n) for scheme in SCHEMES for n in (1000, 2**28 - 2, 2**28)]
LARGE.append(pixelisation("double", 2**29))

each_small = pytest.mark.parametrize("cells", SMALL, ids=repr)
each_scheme = pytest.mark.parametrize("scheme", SCHEMES)


def vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def angles(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def test_cell_counts():
    assert [pixelisation(scheme, 5).cell_count for scheme in SCHEMES] == [300, 602, 900, 75]


@each_small
def test_every_centre_lies_in_its_own_cell(cells):
    index = np.arange(cells.cell_count)
    lon, lat = cells.index_to_sky(index)
    assert lon.min() >= 0
    assert lon.max() < 360
    for turns in (0, -1, 3):
        assert_array_equal(cells.sky_to_index(lon + 360 * turns, lat), index)


@pytest.mark.parametrize("cells", LARGE, ids=repr)
def test_centres_lie_in_their_cells_at_high_resolution(cells):
    count = cells.cell_count
    sample = np.random.default_rng(1).integers(count, size=20_000)
    index = np.concatenate([sample, np.arange(500), count - 1 - np.arange(500)])
    assert_array_equal(cells.sky_to_index(*cells.index_to_sky(index)), index)


@pytest.mark.parametrize("cells", LARGE[3:], ids=repr)
def test_both_ends_of_a_ring_keep_their_index_at_high_resolution(cells):
    first = cells.sky_to_index(0, np.linspace(-89, 89, 5000))
    index = first[:, None] + np.arange(-2, 3)
    assert_array_equal(cells.sky_to_index(*cells.index_to_sky(index)), index)


@pytest.mark.parametrize(
    "cells",
    [
        pixelisation("double", 3),
        pixelisation("triangular", 3, centers="halfway"),
        pixelisation("hexagonal", 7),
        pixelisation("hexagonal", 8),
    ],
    ids=repr,
)
def test_indices_run_south_by_rings_and_east_in_each(cells):
    lon, lat = cells.index_to_sky(np.arange(cells.cell_count))
    assert_array_equal(np.lexsort((lon, -lat)), np.arange(cells.cell_count))


@each_small
def test_areas_sum_to_the_sphere(cells):
    assert cells.area(np.arange(cells.cell_count)).sum() == pytest.approx(4 * math.pi, rel=1e-13)


@each_small
def test_uniform_points_fill_the_cells_in_proportion_to_area(cells):
    random, count = np.random.default_rng(2), 1000 * cells.cell_count
    index = cells.sky_to_index(random.uniform(0, 360, count), np.degrees(np.arcsin(random.uniform(-1, 1, count))))
    expected = count * cells.area(np.arange(cells.cell_count)) / (4 * math.pi)
    deviation = (np.bincount(index) - expected) / np.sqrt(expected)
    assert np.abs(deviation).max() < 5


@each_small
def test_outlines_run_anticlockwise_round_the_stated_area(cells):
    index = np.arange(cells.cell_count)
    a = vectors(*cells.index_to_sky(index))[:, None]
    b = vectors(*cells.outline(index, points_per_edge=64))
    c = np.roll(b, -1, axis=1)
    # The signed solid angles of a fan of triangles about the centre.
    fan = 2 * np.arctan2((a * np.cross(b, c)).sum(-1), 1 + (a * b + b * c + c * a).sum(-1))
    assert_allclose(fan.sum(-1), cells.area(index), rtol=1e-3)


@each_small
def test_an_outline_parts_the_cell_from_its_neighbours(cells):
    index = np.arange(cells.cell_count)[:, None]
    center = vectors(*cells.index_to_sky(index))
    edge = vectors(*cells.outline(index[:, 0], points_per_edge=10))[:, 1::2]
    inward = 1e-6 * (center - edge)
    assert (cells.sky_to_index(*angles(edge + inward)) == index).all()
    assert (cells.sky_to_index(*angles(edge - inward)) != index).all()


@each_small
def test_a_point_on_a_seam_an_edge_or_a_pole_gets_a_cell_that_touches_it(cells):
    parallels = [*np.linspace(-90, 90, 61), TRANSITION_LATITUDE, -TRANSITION_LATITUDE]
    seams = np.meshgrid([*range(0, 361, 30), -1e-300, math.nextafter(360, 0)], parallels)
    edges = cells.outline(np.arange(cells.cell_count), points_per_edge=2)
    lon, lat = (np.concatenate([one.ravel(), other.ravel()]) for one, other in zip(seams, edges, strict=True))
    around = vectors(lon, lat)[:, None] + 1e-7 * np.random.default_rng(3).normal(size=(150, 3))
    touching = cells.sky_to_index(*angles(around))
    assert (touching == cells.sky_to_index(lon, lat)[:, None]).any(axis=1).all()


@each_scheme
def test_shapes_are_kept(scheme):
    cells = pixelisation(scheme, np.int16(200))
    corners = {"triangular": 3, "hexagonal": 6}.get(scheme, 4)
    for index in (5, [5], [], np.ones((2, 3), np.uint8)):
        shape = np.shape(index)
        assert cells.sky_to_index(*cells.index_to_sky(index)).shape == shape
        assert cells.area(index).shape == shape
        assert cells.outline(index, points_per_edge=2)[1].shape == (*shape, 2 * corners)


@each_scheme
def test_bad_positions_and_indices_are_refused(scheme):
    cells = pixelisation(scheme, 2)
    for lon, lat, cause in [(np.nan, 0, "NaN"), (0, np.nan, "NaN"), (np.inf, 0, "infinite"), (0, 91, "91")]:
        with pytest.raises(InputError, match=cause):
            cells.sky_to_index([0, lon], [0, lat])
    for method in (cells.index_to_sky, cells.area, cells.outline):
        for index in (-1, cells.cell_count, 1.5, 2**70):
            with pytest.raises(InputError, match=f"from 0 to {cells.cell_count - 1}"):
                method([0, index])
        with pytest.raises(InputError, match="masked"):
            method(np.ma.array([1], mask=True))


@pytest.mark.parametrize(
    ("scheme", "resolution", "options", "cause"),
    [
        ("hexagonal", 6, {}, "multiple of 3.*unequal area.*Use 5 or 7"),
        ("square", 1, {}, "one of healpix, double"),
        ("double", 0, {}, "whole number from 1"),
        ("double", 2.0, {}, "whole number from 1"),
        ("triangular", 2**28 + 1, {}, "to 268,435,456"),
        ("triangular", 2, {"centers": "apex"}, "one of centroid, halfway"),
        ("double", 2, {"centers": "halfway"}, "Only the triangular"),
        ("double", 2, {"ordering": "nested"}, "only ring"),
        ("healpix", 3, {"ordering": "nested"}, "power of 2"),
        ("healpix", 2, {"ordering": "spiral"}, "one of ring, nested"),
    ],
)
def test_bad_options_are_refused(scheme, resolution, options, cause):
    with pytest.raises(OptionError, match=cause):
        pixelisation(scheme, resolution, **options)
