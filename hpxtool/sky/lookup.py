"""Reading the values of pixels that are given as `(y, x)` on a `PixelGrid`.

A `PixelLookup` does once the work that is the same for every plane.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from hpxtool.model.full_sky import IndexSource
from hpxtool.model.source import Source
from hpxtool.model.take import is_worth_one_read, take_pixels
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid, bounding_window
from hpxtool.types import Array, Indices

# Finding the pixels' places in the chunks of an array costs about as much as reading this many planes by boxes.
_MIN_PLANES_FOR_CHUNKS = 4
_MAX_JOINED_VALUES = 32  # the most values of chunks that may be joined for each pixel that is read


@dataclass(frozen=True)
class PixelLookup:
    """Some pixels of a grid, ready to be read from any of the sources for which it was made. Any thread may read."""

    read_in_any_byte_order: Callable[[Sequence[Source]], Iterable[Array]]
    nbytes: int
    """The memory that it holds."""

    def read(self, sources: Sequence[Source]) -> Iterator[Array]:
        """Yield each source's stored values, in the shape of the pixels and in native byte order."""
        found = self.read_in_any_byte_order(sources)
        return (values.astype(values.dtype.newbyteorder("="), copy=False) for values in found)


def pixel_lookup(
    grid: PixelGrid, batches: Sequence[Sequence[Source]], ys: Indices, xs: Indices, *, scattered: bool = False
) -> PixelLookup:
    """Return the quickest way to read pixels from each of the `batches` of sources. `ys` and `xs` broadcast.

    `scattered` says that the pixels lie all over the grid in no order, as those of a catalogue do.
    """
    shape = np.broadcast_shapes(ys.shape, xs.shape)
    if prod(shape) and not scattered:
        planes = [source for batch in batches for source in batch]
        if lookup := chunk_lookup(planes, lambda source: next(pixel_lookup(grid, [[source]], ys, xs).read([source]))):
            return lookup
        window = bounding_window(ys, xs)
        units = (unit for batch in batches for unit in _read_together(batch))
        if all(is_worth_one_read(unit, prod(window.shape), prod(shape)) for unit in units):
            # Pick the pixels from one window around them, which may span several facets.
            row_starts = ys * len(window.xs)
            row_starts -= window.ys.start * len(window.xs) + window.xs.start
            offsets = row_starts + xs

            def read_from_window(sources: Sequence[Source]) -> Iterator[Array]:
                for values in (each for unit in _read_together(sources) for each in grid.read(unit, window)):
                    if values.size < offsets.size:  # swap the bytes of the shorter array
                        values = values.astype(values.dtype.newbyteorder("="))
                    yield values.take(offsets, mode="wrap")  # the fastest mode; nothing wraps

            return PixelLookup(read_from_window, offsets.nbytes)
    # Leave it to `take_pixels` to read pixels that are far apart.
    ys, xs = (np.broadcast_to(each, shape).reshape(-1) for each in (ys, xs))
    pixels = grid.to_facets(ys, xs) if isinstance(grid, HealpixGrid) else (np.zeros_like(ys), ys, xs)
    return PixelLookup(
        lambda sources: (values.reshape(shape) for values in take_pixels(sources, *pixels, scattered=scattered)),
        3 * ys.nbytes,
    )


def _read_together(sources: Sequence[Source]) -> Sequence[Sequence[Source]]:
    """Return the columns of a group as one list. Other sources are read singly, so that they stay in the CPU cache."""
    return [sources] if any(source.group for source in sources) else [[source] for source in sources]


def chunk_lookup(sources: Sequence[Source], read: Callable[[Source], Array]) -> PixelLookup | None:
    """Return a lookup of the pixels that `read` reads, if the sources are many planes in the same kind of chunks."""
    layout, *others = {source.chunk_layout for source in sources}
    if layout is None or others or len(sources) < _MIN_PLANES_FOR_CHUNKS:
        return None
    indices = read(IndexSource(layout.nside, layout.ordering))
    chunks = indices // layout.chunk_length
    first = int(chunks.min())
    chunks -= first
    is_used = np.bincount(chunks.reshape(-1)) > 0
    numbers: list[int] = (first + np.flatnonzero(is_used)).tolist()
    if len(numbers) > max(_MAX_JOINED_VALUES * indices.size // layout.chunk_length, 1):
        return None
    # Pick the pixels straight from the stored chunks, by their HEALPix indices.
    skipped_chunks = first + np.cumsum(~is_used)
    offsets = indices - (skipped_chunks * layout.chunk_length).take(chunks)
    return PixelLookup(lambda planes: (plane.take_from_chunks(numbers, offsets) for plane in planes), offsets.nbytes)
