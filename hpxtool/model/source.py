"""The base class of everything that holds pixel values, and the group of sources that are cheapest read together."""

import math
import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.errors import InputError
from hpxtool.geometry.facets import Box, whole_facets
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.ranges import bounding_range, intersection, range_to_array, split, within
from hpxtool.io import buffers
from hpxtool.limits import MAX_VISITED_PIXELS
from hpxtool.types import Array, DType, Indices

BLOCK_SIDE = 1024
"""The side in pixels of the blocks in which a whole map is read."""

GROUP_BYTES = 24 << 20
"""How much a caller should read from a column group at a time, counting all its sources."""

_GROUP_CACHE_BYTES = 3 * GROUP_BYTES

LOOKUP_COST = 200
"""The `Source.take_cost` of finding one pixel by its index, in a file or in a sorted list."""


class ImageShape(NamedTuple):
    """The grid of an ordinary image, which has no facets, nside or ordering."""

    height: int
    width: int

    @property
    def box(self) -> Box:
        """All the pixels. A box of an image always has `facet` 0."""
        return Box(0, range(self.height), range(self.width))


class ChunkLayout(NamedTuple):
    """Describes a full-sky map that is stored as consecutive chunks, each of which is read whole and then cached."""

    nside: int
    ordering: Ordering
    chunk_length: int


class Source(ABC):
    """One stored value per pixel, big-endian as in FITS. Any thread may read.

    A subclass needs only `read_into`, and overrides other methods where it can be faster.
    A blank float is NaN. A blank integer equals `null`; if `null` is None, all pixels have data.
    """

    reads_short_runs = False
    """Whether a box takes one read for each row or ring, so that a few large boxes cost least."""
    is_costly = False
    """Whether each pixel is computed from many input pixels."""
    run_ordering: Ordering | None = None
    """The ordering of `read_run`, if the source defines it. A run costs less than the boxes of the same pixels."""
    group: "ColumnGroup | None" = None
    """The group of sources with which this source is cheapest read."""
    chunk_layout: ChunkLayout | None = None
    """The layout of its chunks, if the source defines `take_from_chunks`."""
    chunk_key: Hashable = None
    """A key that is equal for the planes of an array that lie in the same stored chunks."""

    def __init__(self, grid: int | ImageShape, dtype: DType, null: int | None) -> None:
        self.grid = grid
        """The nside of a HEALPix map, or the shape of an ordinary image."""
        self.dtype = dtype
        self.null = null

    @property
    def nside(self) -> int:
        """The nside of a HEALPix map. Asking an ordinary image for it is a programming error."""
        if isinstance(self.grid, ImageShape):
            raise TypeError("An ordinary image has no nside.")
        return self.grid

    @property
    def blank(self) -> float | int:
        """The value of a pixel without data. An integer source that has no `null` never needs it."""
        return np.nan if self.dtype.kind == "f" else self.null or 0

    def has_data(self, values: Array) -> Array:
        """Return a mask of the stored values that are not blank."""
        if self.dtype.kind == "f":
            return np.logical_not(np.isnan(values))
        return np.ones(values.shape, bool) if self.null is None else np.not_equal(values, self.null)

    # Boxes

    @abstractmethod
    def read_into(self, box: Box, out: Array) -> None:
        """Fill `out`, which has the box's shape and any strides."""

    def read(self, box: Box) -> Array:
        """Return the values of `box` in a new array."""
        out = buffers.empty(box.shape, self.dtype)
        self.read_into(box, out)
        return out

    def read_no_copy(self, box: Box) -> Array:
        """Return the values of `box` in an array that must not be changed, which saves some sources a copy."""
        return self.read(box)

    def strip_height(self, facet: int) -> int:
        """Return how many rows of a large box to read at a time."""
        return 64

    def occupied(self, box: Box) -> Iterable[Box]:
        """Return disjoint parts of `box`, outside which there is no data."""
        return [box]

    def blocks(self, boxes: Iterable[Box] | None = None) -> Iterator[Box]:
        """Yield boxes of at most BLOCK_SIDE that hold all the data in `boxes`, or in the whole grid."""
        if boxes is None:
            boxes = [self.grid.box] if isinstance(self.grid, ImageShape) else whole_facets(self.grid)
        parts = [part for box in boxes for part in self.occupied(box)]
        check_visited_pixels(sum(math.prod(part.shape) for part in parts))
        for part in parts:
            yield from part.tiles(BLOCK_SIDE)

    # Runs of consecutive pixels

    def read_run(self, indices: range) -> Array:
        """Return the values at some indices of `run_ordering`, in either byte order. The array must not be changed."""
        raise NotImplementedError

    # Single pixels

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        """Return the stored values of single pixels, given as three 1-D arrays.

        By default each pixel is a separate read. For many pixels or several sources, call `take.take_pixels`.
        """
        values = np.empty((len(facets), 1, 1), self.dtype)
        for facet, row, col, out in zip(facets.tolist(), rows.tolist(), cols.tolist(), values, strict=True):
            self.read_into(Box(facet, range(row, row + 1), range(col, col + 1)), out)
        return values.reshape(-1)

    @classmethod
    def take_together(cls, sources: Sequence[Self], facets: Indices, rows: Indices, cols: Indices) -> list[Array]:
        """Return `take` of several sources of this class. A subclass may share work between them."""
        return [source.take(facets, rows, cols) for source in sources]

    def take_from_chunks(self, numbers: Sequence[int], offsets: Indices) -> Array:
        """Join the chunks with these numbers, and return the stored values at `offsets`, in either byte order."""
        raise NotImplementedError

    def take_cost(self, *, scattered: bool) -> float:
        """Return the cost per pixel of `take`, relative to reading a large box. Infinity means never to use it.

        `scattered` says that the pixels lie all over the map in no order, as those of a catalogue do.
        """
        return math.inf

    # All the data

    def valid_values(self) -> Iterator[tuple[Array, int]]:
        """Yield all values that are not blank, in no order, with the number of pixels that each value covers."""
        for block in self.blocks():
            values = self.read(block)
            has_data = self.has_data(values)
            yield values.reshape(-1) if has_data.all() else values[has_data], 1

    def may_contain(self, value: int) -> bool:
        """Return False if the source can tell, without a pass over its values, that it lacks this integer."""
        return True

    def add_to_footprint(self, footprint: Footprint) -> None:
        """Add the pixels with data to `footprint`."""
        for block in self.blocks():
            footprint.add_mask(block, self.has_data(self.read(block)))

    # Rings, which are the diagonals of a facet

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        """Return an array with one row per diagonal, running eastwards: from the last of `rows` to the first.

        The values beyond the facet's edge are undefined.
        """
        out = buffers.empty((len(diagonals), len(rows)), self.dtype)
        for strip in split(rows, self.strip_height(facet)):
            if crossing := intersection(diagonals, range(-strip[-1], self.nside - strip[0])):
                place = within(crossing, diagonals), slice(rows.stop - strip.stop, rows.stop - strip.start)
                out[place] = self._read_sheared(facet, crossing, strip)[::-1].T
        return out

    def _read_sheared(self, facet: int, diagonals: range, rows: range) -> Array:
        """Return one strip for `read_diagonals`, indexed by `[row, diagonal]`."""
        crossed = Box(facet, rows, range(rows[0] + diagonals[0], rows[-1] + diagonals[-1] + 1))
        on_facet = crossed & Box(facet, rows, range(self.nside))
        values = buffers.empty(crossed.shape, self.dtype)
        self.read_into(on_facet, values[on_facet.within(crossed)])
        strides = values.strides[0] + values.itemsize, values.itemsize
        return np.ndarray((len(rows), len(diagonals)), self.dtype, values, strides=strides)

    def ring_runs(self, facet: int, diagonals: range, eastings: range) -> Iterator[tuple[int, int, Array]]:
        """Yield each diagonal that has pixels within `eastings`, its first easting, and its values eastwards."""
        nside = self.nside
        numbers = range_to_array(intersection(diagonals, range(1 - nside, nside)))
        # A pixel's easting is `at_row_zero - 2 * row`.
        at_row_zero = nside - 1 - numbers
        last_rows = np.minimum(np.minimum(at_row_zero, nside - 1), (at_row_zero - eastings.start) // 2)
        first_rows = np.maximum(np.maximum(-numbers, 0), (at_row_zero - eastings.stop) // 2 + 1)
        has_pixels = last_rows >= first_rows
        if not has_pixels.any():
            return
        first_eastings = (at_row_zero - 2 * last_rows)[has_pixels]
        numbers, first_rows, last_rows = numbers[has_pixels], first_rows[has_pixels], last_rows[has_pixels]
        span = bounding_range(numbers[[0, -1]].tolist())
        rows = range(int(first_rows.min()), int(last_rows.max()) + 1)
        values = self.read_diagonals(facet, span, rows)
        starts, stops = (rows[-1] - last_rows).tolist(), (rows.stop - first_rows).tolist()
        for diagonal, easting, start, stop in zip(
            numbers.tolist(), first_eastings.tolist(), starts, stops, strict=True
        ):
            yield diagonal, easting, values[diagonal - span.start, start:stop]


class WrappingSource(Source):
    """The base class of a source that makes each box from the same box of another, and is best read as that one is."""

    def __init__(self, source: Source, dtype: DType, null: int | None) -> None:
        super().__init__(source.grid, dtype, null)
        self.source, self.group, self.chunk_key = source, source.group, source.chunk_key
        self.reads_short_runs, self.is_costly = source.reads_short_runs, source.is_costly

    def strip_height(self, facet: int) -> int:
        return self.source.strip_height(facet)

    def occupied(self, box: Box) -> Iterable[Box]:
        return self.source.occupied(box)

    def take_cost(self, *, scattered: bool) -> float:
        return self.source.take_cost(scattered=scattered)


class TypeOnly(Source):
    """The type and the blank of values that are not read through a source."""

    def __init__(self, dtype: DType, null: int | None) -> None:
        super().__init__(1, dtype, null)

    def read_into(self, box: Box, out: Array) -> None:
        raise NotImplementedError


def check_visited_pixels(count: float) -> None:
    """Raise InputError if a map has too many pixels to read one by one."""
    if count > MAX_VISITED_PIXELS:
        raise InputError(f"This would read {count:.2g} pixels one by one, which is too many. Pass a lower --nside.")


def take_by_class(sources: Sequence[Source], facets: Indices, rows: Indices, cols: Indices) -> list[Array]:
    """Return `take` of each source, through one call of `take_together` for each class among them."""
    found: dict[int, Array] = {}
    for source_class in dict.fromkeys(type(source) for source in sources):
        members = {index: source for index, source in enumerate(sources) if type(source) is source_class}
        found |= zip(members, source_class.take_together(list(members.values()), facets, rows, cols), strict=True)
    return [found[index] for index in range(len(sources))]


@dataclass
class _GroupRead:
    """A box that a thread has asked a column group for."""

    first_member: int
    size: int
    values: Sequence[Array] | None = None
    is_shared: bool = False


class _RecentReads(threading.local):
    """One thread's latest requests to a column group, the oldest first."""

    def __init__(self) -> None:
        self.reads: OrderedDict[Hashable, _GroupRead] = OrderedDict()
        self.size = 0
        self.is_sharing = False


class ColumnGroup:
    """Sources that are cheapest read all at once, as the columns of one table are.

    Callers should read each box from every source before the next box. The group notices this, reads the box once
    for all its sources, and caches it meanwhile. A caller that reads only one source pays nothing extra.
    """

    def __init__(self, pixel_bytes: int) -> None:
        self.pixel_bytes = pixel_bytes
        """The size of one pixel of all the sources together."""
        self._recent = _RecentReads()

    @property
    def pixels_at_once(self) -> int:
        """How many pixels a caller should read from each source at a time."""
        return max(GROUP_BYTES // self.pixel_bytes, 1)

    @property
    def block_side(self) -> int:
        """The side, a power of two, of the square that a caller should read at a time."""
        return min(1 << math.isqrt(self.pixels_at_once).bit_length() - 1, BLOCK_SIDE)

    def read_all(self, box: Box) -> Sequence[Array]:
        """Return the values of `box` for each `GroupedSource` of the group."""
        raise NotImplementedError

    def may_contain(self, member: int, value: int) -> bool:
        """Return `Source.may_contain` for the source with index `member`."""
        return True

    def start_shared_read(self) -> None:
        """Declare that this thread is done with the boxes so far, and will read the next ones from every source."""
        self._recent.reads.clear()
        self._recent.size, self._recent.is_sharing = 0, True

    def read_shared(self, member: int, key: Hashable, pixels: int, read: Callable[[], Sequence[Array]]) -> Array | None:
        """Return `read()[member]`, cached under `key`, or None if the member should read by itself."""
        recent, size = self._recent, pixels * self.pixel_bytes
        if size > _GROUP_CACHE_BYTES:
            return None
        if (request := recent.reads.get(key)) is None:
            recent.size += size
            while recent.size > _GROUP_CACHE_BYTES:
                oldest = recent.reads.popitem(last=False)[1]
                recent.size -= oldest.size
                recent.is_sharing = oldest.is_shared
            request = recent.reads[key] = _GroupRead(member, size)
        elif request.first_member != member:
            request.is_shared = recent.is_sharing = True
        if request.values is None and recent.is_sharing:
            request.values = read()
        return None if request.values is None else request.values[member]
