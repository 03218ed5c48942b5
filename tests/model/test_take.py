"""Reading single pixels from every kind of source, and decoding their values."""

import healpy
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hpxtool.io.long_arrays import MemoryArray
from hpxtool.model.cells import Cells, CellSource, indices_to_pixels, pixels_to_keys
from hpxtool.model.converted import ConvertedSource
from hpxtool.model.full_sky import full_sky_source
from hpxtool.model.skymap import Column, Field, Scaling
from hpxtool.model.source import ImageShape, Source
from hpxtool.model.take import take_pixels

NSIDE = 256
PIXELS = 12 * NSIDE**2


class BoxesOnly(Source):
    """A source that has none of the optional methods."""

    def __init__(self, source):
        super().__init__(source.grid, source.dtype, source.null)
        self.source = source

    def read_into(self, box, out):
        self.source.read_into(box, out)


class ArrayImage(Source):
    def __init__(self, values):
        super().__init__(ImageShape(*values.shape), values.dtype, None)
        self.values = values

    def read_into(self, box, out):
        out[...] = self.values[box.rows.start : box.rows.stop, box.cols.start : box.cols.stop]


@pytest.fixture(scope="module")
def sources():
    """Sources of several classes, in which each pixel holds its nested index."""
    indices = np.arange(PIXELS)
    nested = full_sky_source(NSIDE, "nested", MemoryArray(indices.astype(">i4")), None)
    ring = full_sky_source(NSIDE, "ring", MemoryArray(healpy.ring2nest(NSIDE, indices).astype(">f8")), None)
    keys = pixels_to_keys(NSIDE, *indices_to_pixels(NSIDE, "nested", indices))
    cells = CellSource(NSIDE, np.dtype(">i8"), -1, [Cells(NSIDE, np.sort(keys), np.argsort(keys))])
    return [nested, ring, cells, ConvertedSource(ring, np.dtype(">f4"), None), BoxesOnly(nested)]


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize(("count", "limit"), [(0, PIXELS), (5, PIXELS), (300, PIXELS), (20_000, 3 * NSIDE**2 // 2)])
def test_take_pixels_agrees_with_healpy(sources, count, limit, scattered):
    indices = np.random.default_rng(1).integers(0, limit, count)
    pixels = indices_to_pixels(NSIDE, "nested", indices)
    for chosen in (sources, sources[:-1]):
        for source, values in zip(chosen, take_pixels(chosen, *pixels, scattered=scattered), strict=True):
            assert values.dtype == source.dtype
            assert_array_equal(values, indices)


def test_an_image_has_pixels_but_no_nside():
    values = np.arange(3000 * 40, dtype=">f4").reshape(3000, 40)
    image = ConvertedSource(ArrayImage(values), np.dtype(">f8"), None)
    rows, cols = np.array([2999, 0, 1024, 0]), np.array([39, 0, 7, 0])
    assert_array_equal(take_pixels([image], np.zeros(4, int), rows, cols)[0], values[rows, cols])
    assert sum(np.prod(block.shape) for block in image.blocks()) == values.size
    with pytest.raises(TypeError, match="no nside"):
        _ = image.nside


@pytest.mark.parametrize(
    ("stored", "scaling", "null", "expected"),
    [
        (np.array([-(2**63), 2**63 - 1], ">i8"), Scaling(1, 2**63), None, np.array([0, 2**64 - 1], np.uint64)),
        (np.array([0, 255], "u1"), Scaling(1, -128), None, np.array([-128, 127], np.int8)),
        (np.array([2, -1], ">i2"), Scaling(0.5, 10), -1, np.array([11, np.nan])),
        (np.array([1.5, np.nan], ">f4"), Scaling(), None, np.array([1.5, np.nan], np.float32)),
    ],
)
def test_decode_gives_physical_values(stored, scaling, null, expected):
    column = Column(Field("A", "E"), full_sky_source(1, "ring", MemoryArray(stored), null), scaling)
    assert column.type_name == expected.dtype
    assert_array_equal(column.decode(stored), expected, strict=True)
