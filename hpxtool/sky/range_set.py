"""Sets of nested HEALPix cells, stored as ranges so that a vast set costs no more than a small one."""

from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter

import numpy as np

from hpxtool.geometry.facets import level_of, nested_sequence, pixel_count, square_to_nested
from hpxtool.geometry.ranges import concatenate_ranges
from hpxtool.io.stopping import check_stop
from hpxtool.model.cells import Cells, CellSource, indices_to_keys, keys_to_indices
from hpxtool.model.masks import MASK_DTYPE
from hpxtool.model.source import Source
from hpxtool.types import Array, Indices

_SQUARE_SIDE = 256
_RANGES_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class RangeSet:
    """Half-open ranges of nested indices at one level. The ranges ascend, and no two touch."""

    level: int
    starts: Indices
    stops: Indices

    @classmethod
    def from_cells(cls, level: int, cells: Indices) -> "RangeSet":
        """Return the set of these nested indices, which may repeat and need not be sorted."""
        return cls.from_ranges(level, cells, cells + 1)

    @classmethod
    def whole_sky(cls, level: int) -> "RangeSet":
        return cls(level, np.array([0]), np.array([pixel_count(1 << level)]))

    @classmethod
    def union(cls, level: int, parts: Iterable["RangeSet"]) -> "RangeSet":
        """Return the cells of `level` that touch any of `parts`."""
        sets, empty = [part.at_level(level) for part in parts if len(part.starts)], np.empty(0, np.int64)
        if len(sets) == 1:
            return sets[0]
        starts = np.concatenate([empty, *(part.starts for part in sets)])
        stops = np.concatenate([empty, *(part.stops for part in sets)])
        del sets  # the parts may be as large as the result
        starts.sort()
        stops.sort()
        return cls._from_sorted_ends(level, starts, stops)

    @classmethod
    def from_ranges(cls, level: int, starts: Indices, stops: Indices) -> "RangeSet":
        """Return the set of these ranges, which may overlap and need not be sorted."""
        return cls._from_sorted_ends(level, np.sort(starts), np.sort(stops))

    @classmethod
    def _from_sorted_ends(cls, level: int, starts: Indices, stops: Indices) -> "RangeSet":
        is_first = np.ones(len(starts), bool)
        is_first[1:] = starts[1:] > stops[:-1]
        return cls(level, starts[is_first], stops[np.roll(is_first, -1)])

    @classmethod
    def of_mask(cls, mask: Source, advance: Callable[[int], object] = lambda _: None) -> "RangeSet":
        """Return the pixels of a mask, or all the cells of any `CellSource`. The nside must be a power of two.

        `advance` gets the number of bytes read.
        """
        level = level_of(mask.nside)
        if isinstance(mask, CellSource):
            lists = ((each.nside, keys_to_indices(each.nside, "nested", each.keys)) for each in mask.levels)
            return cls.union(level, (cls.from_cells(level_of(nside), cells) for nside, cells in lists))
        side = min(mask.nside, _SQUARE_SIDE)
        squares = {tile.coarser(side).finer(side) for block in mask.blocks() for tile in block.tiles(side)}
        # The ranges of a ragged mask take more memory than anything else, and these arrays grow without a copy.
        starts, stops = array("q"), array("q")
        for first, square in sorted((square_to_nested(mask.nside, square).start, square) for square in squares):
            is_kept = mask.read(square).take(nested_sequence(side)).astype(bool)
            edges = np.flatnonzero(np.diff(is_kept, prepend=False, append=False)) + first
            if len(edges) and stops and stops[-1] == edges[0]:  # the latest range goes on into this square
                stops.pop()
                edges[0] = starts.pop()
            starts.frombytes(edges[::2].tobytes())
            stops.frombytes(edges[1::2].tobytes())
            advance(is_kept.size)
            check_stop()
        return cls(level, np.frombuffer(starts, np.int64), np.frombuffer(stops, np.int64))

    def to_mask(self) -> CellSource:
        """Return the set as a mask, in which each cell is as large as it can be."""
        levels = []
        for level, cells in sorted(self.largest_cells(), key=itemgetter(0)):
            if cells.size:
                keys = np.sort(indices_to_keys(1 << level, "nested", cells))
                levels.append(Cells(1 << level, keys, np.ones(len(keys), MASK_DTYPE)))
        return CellSource(1 << self.level, MASK_DTYPE, 0, levels)

    def batches(self) -> Iterator["RangeSet"]:
        """Yield the ranges a few at a time, to bound the memory of temporary arrays."""
        for start in range(0, len(self.starts), _RANGES_AT_ONCE):
            part = slice(start, start + _RANGES_AT_ONCE)
            yield RangeSet(self.level, self.starts[part], self.stops[part])

    def largest_cells(self) -> Iterator[tuple[int, Indices]]:
        """Yield the set as the fewest cells: each level, from the deepest, with the nested indices of its cells."""
        starts, stops = self.starts, self.stops
        for level in range(self.level, 0, -1):
            first = np.minimum(starts + 3 & ~3, stops)
            last = np.maximum(stops & ~3, first)
            yield level, np.r_[concatenate_ranges(starts, first - starts), concatenate_ranges(last, stops - last)]
            starts, stops = first[first < last] >> 2, last[first < last] >> 2
        yield 0, concatenate_ranges(starts, stops - starts)

    @property
    def deepest_level(self) -> int:
        """The level of the smallest cell that is needed to describe the set."""
        ends = int(np.bitwise_or.reduce(self.starts) | np.bitwise_or.reduce(self.stops)) | 1 << 2 * self.level
        return self.level - level_of(ends & -ends) // 2  # each level up clears two more low bits of every end

    def complement(self) -> "RangeSet":
        starts, stops = np.r_[0, self.stops], np.r_[self.starts, pixel_count(1 << self.level)]
        return RangeSet(self.level, starts[starts < stops], stops[starts < stops])

    def intersection(self, other: "RangeSet") -> "RangeSet":
        return self.union(max(self.level, other.level), [self.complement(), other.complement()]).complement()

    def relation_to(self, level: int, cells: Indices) -> tuple[Array, Array]:
        """Return whether each of some cells touches the set, and whether it lies wholly inside."""
        if not len(self.starts):
            return np.zeros(cells.shape, bool), np.zeros(cells.shape, bool)
        shift = 2 * abs(level - self.level)
        low = cells >> shift if level > self.level else cells << shift
        high = low + (1 if level > self.level else 1 << shift)
        following = np.minimum(self.stops.searchsorted(low, "right"), len(self.stops) - 1)
        starts, stops = self.starts[following], self.stops[following]
        return (starts < high) & (stops > low), (starts <= low) & (stops >= high)

    def first(self, count: int) -> "RangeSet":
        """Return the `count` cells with the lowest indices."""
        lengths = self.stops - self.starts
        lengths = np.clip(count - (np.cumsum(lengths) - lengths), 0, lengths)
        return RangeSet(self.level, self.starts[lengths > 0], (self.starts + lengths)[lengths > 0])

    def __iter__(self) -> Iterator[int]:
        return chain.from_iterable(map(range, self.starts, self.stops))

    @property
    def count(self) -> int:
        return sum(int((part.stops - part.starts).sum()) for part in self.batches())

    @property
    def sky_fraction(self) -> float:
        return self.count / pixel_count(1 << self.level)

    def at_level(self, level: int) -> "RangeSet":
        """Return the cells of another level that this set touches."""
        if level == self.level:
            return self
        shift = 2 * abs(level - self.level)
        if level > self.level:
            return RangeSet(level, self.starts << shift, self.stops << shift)
        return self._from_sorted_ends(level, self.starts >> shift, -(-self.stops >> shift))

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
