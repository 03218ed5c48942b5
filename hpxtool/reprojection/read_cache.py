"""Caching squares of a ring-ordered map, a map at a lowered nside or an image during a reprojection.

A box takes one read for each ring or row, and the boxes for neighbouring parts of the output overlap. Reading whole
squares, each only once, takes a fifth of the reads.
"""

from collections.abc import Sequence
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


class _SquareCache:
    """Aligned squares of all the sources, which are read together."""

    def __init__(self, sources: Sequence[Source], side: int) -> None:
        self.side = side
        self._sources = sources
        square_bytes = side**2 * sum(source.dtype.itemsize for source in sources)
        max_squares = min(_KEPT_BYTES // square_bytes, 2 * _swept_length(sources[0]) // side + 12)
        self._squares: BlockCache[Box, list[Array]] = BlockCache(
            (max_squares - 1) * square_bytes, size_of=lambda _: square_bytes
        )

    def values(self, square: Box) -> list[Array]:
        return self._squares.get(square, partial(self._read, square))

    def _read(self, square: Box) -> list[Array]:
        squares = [np.empty(square.shape, source.dtype) for source in self._sources]
        read_together(self._sources, square, squares)
        return squares


class _CachedSource(Source):
    def __init__(self, source: Source, cache: _SquareCache, number: int) -> None:
        super().__init__(source.grid, source.dtype, source.null)
        self._cache, self._number = cache, number

    def read_into(self, box: Box, out: Array) -> None:
        side = self._cache.side
        whole = (
            self.grid.box if isinstance(self.grid, ImageShape) else Box(box.facet, range(self.grid), range(self.grid))
        )
        for part in box.tiles(side):
            square = part.coarser(side).finer(side) & whole
            out[part.within(box)] = self._cache.values(square)[self._number][part.within(square)]


def _max_side(source: Source) -> int:
    return 256 if source.is_costly else 1024 if source.is_image else 512


def _swept_length(source: Source) -> int:
    return _SWEPT_IN_IMAGE * max(source.grid) if isinstance(source.grid, ImageShape) else _SWEPT_IN_MAP * source.grid


def with_read_cache(sources: Sequence[Source]) -> Sequence[Source]:
    """Return cached versions of sources whose reads are slow, unless one band's squares would not fit in memory."""
    if not any(source.reads_short_runs or source.is_costly for source in sources):
        return sources
    swept = sum(_swept_length(source) * source.dtype.itemsize for source in sources)
    sides = (side for side in _SIDES if side <= _max_side(sources[0]))
    if (side := next((side for side in sides if swept * side <= _KEPT_BYTES), None)) is None:
        return sources
    cache = _SquareCache(sources, side)
    return [_CachedSource(source, cache, number) for number, source in enumerate(sources)]
