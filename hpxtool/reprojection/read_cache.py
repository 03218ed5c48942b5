"""Caching squares of a ring-ordered map, a map at a lowered nside or an image during a reprojection.

A box takes one read for each ring or row, and the boxes for neighbouring parts of the output overlap. Reading whole
squares, each only once, takes a fifth of the reads.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hpxtool.geometry.facets import Box
from hpxtool.io.cache import BlockCache
from hpxtool.model.column_groups import read_together
from hpxtool.model.source import ImageShape, Source
from hpxtool.types import Array

_KEPT_BYTES = 128 << 20
_SIDES = (1024, 512, 256)
# The squares that one band of the output touches, laid in a row, are about this many times as long as the nside of a
# map, or as the longer side of an image.
_SWEPT_IN_MAP = 20
_SWEPT_IN_IMAGE = 3


class _CachedSource(Source):
    """The source at index `number` of those whose aligned squares of `side` pixels `read_square` returns."""

    def __init__(self, source: Source, number: int, side: int, read_square: Callable[[Box], list[Array]]) -> None:
        super().__init__(source.grid, source.dtype, source.null)
        self._number, self._side, self._read_square = number, side, read_square

    def read_into(self, box: Box, out: Array) -> None:
        height, width = self.grid if isinstance(self.grid, ImageShape) else (self.grid, self.grid)
        whole = Box(box.facet, range(height), range(width))
        for part in box.tiles(self._side):
            square = part.coarser(self._side).finer(self._side) & whole
            out[part.within(box)] = self._read_square(square)[self._number][part.within(square)]


def with_read_cache(sources: Sequence[Source]) -> Sequence[Source]:
    """Return cached versions of sources whose reads are slow, unless one band's squares would not fit in memory."""
    if not any(source.reads_short_runs or source.is_costly for source in sources):
        return sources
    grid, pixel_bytes = sources[0].grid, sum(source.dtype.itemsize for source in sources)
    swept_length = _SWEPT_IN_IMAGE * max(grid) if isinstance(grid, ImageShape) else _SWEPT_IN_MAP * grid
    max_side = 256 if sources[0].is_costly else 1024 if isinstance(grid, ImageShape) else 512
    sides = (side for side in _SIDES if side <= max_side and swept_length * side * pixel_bytes <= _KEPT_BYTES)
    if (side := next(sides, None)) is None:
        return sources
    square_bytes = side**2 * pixel_bytes
    max_squares = min(_KEPT_BYTES // square_bytes, 2 * swept_length // side + 12)
    cache: BlockCache[Box, list[Array]] = BlockCache((max_squares - 1) * square_bytes, size_of=lambda _: square_bytes)

    def load(square: Box) -> list[Array]:
        values = [np.empty(square.shape, source.dtype) for source in sources]
        read_together(sources, square, values)
        return values

    def read_square(square: Box) -> list[Array]:
        return cache.get(square, partial(load, square))

    return [_CachedSource(source, number, side, read_square) for number, source in enumerate(sources)]
