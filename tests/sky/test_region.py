"""Every kind of region gives the same pixels whether they are tested one by one or found along its edge."""

import healpy
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hpxtool.geometry.facets import nested_to_pixels
from hpxtool.model.cells import Cells, CellSource, indices_to_keys
from hpxtool.model.masks import MASK_DTYPE
from hpxtool.model.skymap import SkyFrame
from hpxtool.sky.frames import Rotation
from hpxtool.sky.mask_region import MaskRegion
from hpxtool.sky.range_set import RangeSet
from hpxtool.sky.region import Complement, Intersection
from hpxtool.sky.shapes import BoxRegion, DiscRegion

ICRS, GALACTIC = SkyFrame("equatorial", "ICRS"), SkyFrame("galactic")
LEVEL = 8


def ring_mask(nside, pixels):
    keys = np.sort(indices_to_keys(nside, "ring", pixels))
    return CellSource(nside, MASK_DTYPE, 0, [Cells(nside, keys, np.ones(len(keys), MASK_DTYPE))])


def random_region(random, kind):
    frame = (ICRS, GALACTIC)[random.integers(2)]
    # The poles, longitude 0 and the corners of the facets are the awkward places.
    lon, lat = (
        random.choice([0, 45, 90, random.uniform(0, 360)]),
        random.choice([90, -90, 41.81, random.uniform(-90, 90)]),
    )
    size = 10 ** random.uniform(-0.5, 2.25)
    if kind == "disc":
        return DiscRegion(Rotation(frame, ICRS), lon, lat, size)
    if kind == "box":
        south, north = np.clip([lat - size / 2, lat + size / 2], -90, 90)
        return BoxRegion(Rotation(frame, ICRS), lon - size / 2, random.choice([size, 2 * size, 360]), south, north)
    if kind == "mask":
        nside = int(random.choice([1, 4, 12, 64, 512]))
        pixels = healpy.query_disc(nside, healpy.ang2vec(lon, lat, lonlat=True), np.radians(min(size, 30)))
        return MaskRegion(
            ring_mask(nside, np.setxor1d(pixels, random.integers(12 * nside**2, size=30))), "", frame, ICRS
        )
    first, second = (random_region(random, each) for each in random.choice(["disc", "box", "mask"], 2))
    return Complement(Intersection([first, Complement(second)]))


@pytest.fixture(scope="module")
def every_pixel():
    return nested_to_pixels(1 << LEVEL, np.arange(12 * 4**LEVEL))


def assert_has_cells(ranges, is_inside):
    edges = np.flatnonzero(np.diff(is_inside, prepend=False, append=False))
    assert_array_equal([ranges.starts, ranges.stops], [edges[::2], edges[1::2]])


@pytest.mark.parametrize("kind", ["disc", "box", "mask", "combined"])
@pytest.mark.parametrize("seed", range(6))
def test_cells_boxes_and_single_pixels_agree(every_pixel, kind, seed):
    random = np.random.default_rng(seed)
    region, nside = random_region(random, kind), 1 << LEVEL
    mask = region.pixels(nside)
    expected = mask.take(*every_pixel) != 0
    assert_has_cells(region.cells(LEVEL), expected)
    assert_has_cells(RangeSet.of_mask(mask), expected)
    large_cells = random.integers(768, size=200)
    within = RangeSet.from_cells(3, large_cells).at_level(LEVEL)
    is_within = np.isin(np.arange(768), large_cells).repeat(4 ** (LEVEL - 3))
    assert_has_cells(region.cells(LEVEL, within).intersection(within), expected & is_within)
