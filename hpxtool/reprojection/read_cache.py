"""Caching squares of a ring-ordered map during a reprojection.

A box of such a map takes one read for each ring, and the boxes for neighbouring parts of an image overlap. Reading
whole squares, each only once, takes a fifth of the reads.
"""

from collections.abc import Sequence

from hpxtool.geometry.facets import Box
from hpxtool.io.cache import BlockCache
from hpxtool.model.source import Source
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.types import Array

_KEPT_BYTES = 128 << 20
_SIDES = (512, 256)
_SWEPT = 20  # a band around the sky touches squares that hold this many times N x side pixels


class _SquareCache:
    """Aligned squares of all the sources, which are read together."""

    def __init__(self, sources: Sequence[Source], side: int) -> None:
        self.side = side
        self._sources, self._grid = sources, HealpixGrid(sources[0].nside)
        square_bytes = side**2 * sum(source.dtype.itemsize for source in sources)
        max_squares = min(_KEPT_BYTES // square_bytes, 2 * _SWEPT * self._grid.nside // side + 12)
        self._squares: BlockCache[Box, list[Array]] = BlockCache(
            (max_squares - 1) * square_bytes, size_of=lambda _: square_bytes
        )

    def values(self, square: Box) -> list[Array]:
        return self._squares.get(square, lambda: self._grid.read(self._sources, self._grid.window_of(square)))


class _CachedSource(Source):
    def __init__(self, source: Source, cache: _SquareCache, number: int) -> None:
        super().__init__(source.nside, source.dtype, source.null)
        self._cache, self._number = cache, number

    def read_into(self, box: Box, out: Array) -> None:
        side, facet = self._cache.side, Box(box.facet, range(self.nside), range(self.nside))
        for part in box.tiles(side):
            square = part.coarser(side).finer(side) & facet
            out[part.within(box)] = self._cache.values(square)[self._number][part.within(square)]


def with_read_cache(sources: Sequence[Source]) -> Sequence[Source]:
    """Return cached versions of ring-ordered sources, unless one band's squares would not fit in memory."""
    swept = _SWEPT * sum(source.nside * source.dtype.itemsize for source in sources)
    side = next((side for side in _SIDES if swept * side <= _KEPT_BYTES), None)
    if side is None or not any(source.reads_short_runs for source in sources):
        return sources
    cache = _SquareCache(sources, side)
    return [_CachedSource(source, cache, number) for number, source in enumerate(sources)]
