"""Sets of nested HEALPix cells, stored as ranges so that a vast set costs no more than a small one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hpxtool.geometry.facets import pixel_count
from hpxtool.types import Indices


@dataclass(frozen=True)
class RangeSet:
    """Half-open ranges of nested indices at one level. The ranges ascend, and no two touch."""

    level: int
    starts: Indices
    stops: Indices

    @classmethod
    def from_cells(cls, level: int, cells: Indices) -> "RangeSet":
        """Return the set of these nested indices, which may repeat and need not be sorted."""
        return cls._merge(level, cells, cells + 1)

    @classmethod
    def union(cls, level: int, parts: Iterable["RangeSet"]) -> "RangeSet":
        """Return the cells of `level` that touch any of `parts`."""
        empty = np.empty(0, np.int64)
        sets = [cls(level, empty, empty), *(part.at_level(level) for part in parts)]
        starts, stops = zip(*((part.starts, part.stops) for part in sets), strict=True)
        return cls._merge(level, np.concatenate(starts), np.concatenate(stops))

    @classmethod
    def _merge(cls, level: int, starts: Indices, stops: Indices) -> "RangeSet":
        """Join the ranges that overlap or touch."""
        starts, stops = np.sort(starts), np.sort(stops)
        is_first = np.ones(len(starts), bool)
        is_first[1:] = starts[1:] > stops[:-1]
        return cls(level, starts[is_first], stops[np.roll(is_first, -1)])

    def __iter__(self) -> Iterator[int]:
        return chain.from_iterable(map(range, self.starts, self.stops))

    @property
    def count(self) -> int:
        return int((self.stops - self.starts).sum())

    @property
    def sky_fraction(self) -> float:
        return self.count / pixel_count(1 << self.level)

    def at_level(self, level: int) -> "RangeSet":
        """Return the cells of another level that this set touches."""
        shift = 2 * abs(level - self.level)
        if level >= self.level:
            return RangeSet(level, self.starts << shift, self.stops << shift)
        return self._merge(level, self.starts >> shift, -(-self.stops >> shift))

    def within_cell(self, level: int, index: int) -> "RangeSet":
        """Return the part of this set inside one cell, whose level is no deeper than the set's."""
        shift = 2 * (self.level - level)
        start, stop = index << shift, (index + 1) << shift
        ranges = slice(self.stops.searchsorted(start, "right"), self.starts.searchsorted(stop))
        return RangeSet(self.level, np.maximum(self.starts[ranges], start), np.minimum(self.stops[ranges], stop))

    def sample_cells(self, max_count: int) -> Indices:
        """Return up to `max_count` cells, evenly spaced through the set."""
        ranks = np.unique((np.linspace(0, 1, max_count, endpoint=False) * self.count).astype(np.int64))
        ends = np.cumsum(self.stops - self.starts)
        ranges = ends.searchsorted(ranks, "right")
        return (self.stops[ranges] - ends[ranges] + ranks).astype(np.int64)
