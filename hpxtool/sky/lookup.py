"""Reading the values of pixels that are given as `(y, x)` on a `PixelGrid`.

A `PixelLookup` does once the work that is the same for every plane. It has one class for each way of reading.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from math import prod

import numpy as np

from hpxtool.geometry.placement import Window
from hpxtool.model.full_sky import IndexSource
from hpxtool.model.source import Source
from hpxtool.model.take import is_worth_one_read, take_pixels
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid, bounding_window
from hpxtool.types import Array, Indices

# Finding the pixels' places in the chunks of an array costs about as much as reading this many planes by boxes.
_MIN_PLANES_FOR_CHUNKS = 4
_MAX_JOINED_VALUES = 32  # the most values of chunks that may be joined for each pixel that is read


class PixelLookup(ABC):
    """Some pixels of a grid, ready to be read from any of the sources for which it was made. Any thread may read."""

    nbytes: int
    """The memory that it holds."""

    def read(self, sources: Sequence[Source]) -> Iterator[Array]:
        """Yield each source's stored values, in the shape of the pixels and in native byte order."""
        return (values.astype(values.dtype.newbyteorder("="), copy=False) for values in self._read(sources))

    @abstractmethod
    def _read(self, sources: Sequence[Source]) -> Iterable[Array]: ...


def pixel_lookup(
    grid: PixelGrid, batches: Sequence[Sequence[Source]], ys: Indices, xs: Indices, *, scattered: bool = False
) -> PixelLookup:
    """Return the quickest way to read pixels from each of the `batches` of sources. `ys` and `xs` broadcast.

    `scattered` says that the pixels lie all over the grid in no order, as those of a catalogue do.
    """
    count = prod(np.broadcast_shapes(ys.shape, xs.shape))
    if scattered or not count:
        return _ListLookup(grid, ys, xs, scattered)
    sources = [source for batch in batches for source in batch]
    if lookup := chunk_lookup(sources, lambda source: next(pixel_lookup(grid, [[source]], ys, xs).read([source]))):
        return lookup
    window = bounding_window(ys, xs)
    if all(is_worth_one_read(batch, prod(window.shape), count) for batch in batches):
        return _WindowLookup(grid, window, ys, xs)
    return _ListLookup(grid, ys, xs, scattered)


def chunk_lookup(sources: Sequence[Source], read: Callable[[Source], Array]) -> PixelLookup | None:
    """Return a lookup of the pixels that `read` reads, if the sources are many planes in the same kind of chunks."""
    layout, *others = {source.chunk_layout for source in sources}
    if layout is None or others or len(sources) < _MIN_PLANES_FOR_CHUNKS:
        return None
    indices = read(IndexSource(layout.nside, layout.ordering))
    lookup = _ChunkLookup(indices, layout.chunk_length)
    is_dense = len(lookup.numbers) <= max(_MAX_JOINED_VALUES * indices.size // layout.chunk_length, 1)
    return lookup if is_dense else None


class _WindowLookup(PixelLookup):
    """Picks the pixels from one window around them, which may span several facets."""

    def __init__(self, grid: PixelGrid, window: Window, ys: Indices, xs: Indices) -> None:
        self._grid, self._window = grid, window
        row_starts = ys * len(window.xs)
        row_starts -= window.ys.start * len(window.xs) + window.xs.start
        self._offsets = row_starts + xs
        self.nbytes = self._offsets.nbytes

    def _read(self, sources: Sequence[Source]) -> Iterable[Array]:
        # "wrap" is the fastest mode. Nothing wraps.
        return (values.take(self._offsets, mode="wrap") for values in self._grid.read(sources, self._window))


class _ChunkLookup(PixelLookup):
    """Picks the pixels straight from the stored chunks of an array, by their HEALPix indices."""

    def __init__(self, indices: Indices, chunk_length: int) -> None:
        chunks = indices // chunk_length
        first = int(chunks.min())
        chunks -= first
        is_used = np.bincount(chunks.reshape(-1)) > 0
        self.numbers: list[int] = (first + np.flatnonzero(is_used)).tolist()
        skipped_chunks = first + np.cumsum(~is_used)
        self._offsets = indices - (skipped_chunks * chunk_length).take(chunks)
        self.nbytes = self._offsets.nbytes

    def _read(self, sources: Sequence[Source]) -> Iterable[Array]:
        return (source.take_from_chunks(self.numbers, self._offsets) for source in sources)


class _ListLookup(PixelLookup):
    """Leaves it to `take_pixels` to read pixels that are far apart."""

    def __init__(self, grid: PixelGrid, ys: Indices, xs: Indices, scattered: bool) -> None:
        self._shape, self._scattered = np.broadcast_shapes(ys.shape, xs.shape), scattered
        ys, xs = (np.broadcast_to(each, self._shape).reshape(-1) for each in (ys, xs))
        self._pixels = grid.to_facets(ys, xs) if isinstance(grid, HealpixGrid) else (np.zeros_like(ys), ys, xs)
        self.nbytes = 3 * ys.nbytes

    def _read(self, sources: Sequence[Source]) -> Iterable[Array]:
        found = take_pixels(sources, *self._pixels, scattered=self._scattered)
        return (values.reshape(self._shape) for values in found)
