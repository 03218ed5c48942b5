"""Keeping the squares of a ring map that were read last.

A box of such a map takes a read for each ring, and the boxes round neighbouring parts of an image overlap. Whole
squares, each read once, take a fifth of the reads.
"""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field

from hpxtool.geometry.facets import Box
from hpxtool.model.source import Source
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.types import Array

_KEPT_BYTES = 128 << 20
_SIDES = (512, 256)
_SWEPT = 20  # a band round the sky touches squares that hold this many times N x side pixels


@dataclass
class _Square:
    lock: threading.Lock = field(default_factory=threading.Lock)
    values: list[Array] | None = None


class _Cache:
    def __init__(self, sources: Sequence[Source], side: int) -> None:
        self.side = side
        self._sources, self._grid = sources, HealpixGrid(sources[0].nside)
        self._capacity = min(
            _KEPT_BYTES // sum(side * side * each.dtype.itemsize for each in sources),
            2 * _SWEPT * self._grid.nside // side + 12,
        )
        self._squares: OrderedDict[Box, _Square] = OrderedDict()
        self._lock = threading.Lock()

    def values(self, box: Box) -> list[Array]:
        with self._lock:
            square = self._squares.setdefault(box, _Square())
            self._squares.move_to_end(box)
            if len(self._squares) > self._capacity:
                self._squares.popitem(last=False)
        with square.lock:
            square.values = square.values or self._grid.read(self._sources, self._grid.window_of(box))
        return square.values


class _CachedSource(Source):
    def __init__(self, source: Source, cache: _Cache, number: int) -> None:
        super().__init__(source.nside, source.dtype, source.null)
        self._cache, self._number = cache, number

    def read_into(self, box: Box, out: Array) -> None:
        side, facet = self._cache.side, Box(box.facet, range(self.nside), range(self.nside))
        for part in box.tiles(side):
            square = part.coarser(side).finer(side) & facet
            out[part.within(box)] = self._cache.values(square)[self._number][part.within(square)]


def with_read_cache(sources: Sequence[Source]) -> Sequence[Source]:
    """For a reader that sweeps over much of the sky. They stay as they are if a sweep would not fit in memory."""
    swept = _SWEPT * sum(source.nside * source.dtype.itemsize for source in sources)
    side = next((side for side in _SIDES if swept * side <= _KEPT_BYTES), None)
    if side is None or not any(source.reads_short_runs for source in sources):
        return sources
    cache = _Cache(sources, side)
    return [_CachedSource(source, cache, number) for number, source in enumerate(sources)]
