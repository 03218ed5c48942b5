"""Sets of nested cells, held as runs, so that a vast one is counted as quickly as a small one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hpxtool.formats.hips.tile_source import TileSource
from hpxtool.formats.hips.tiling import Tiling, level_of
from hpxtool.geometry.facets import Box, pixel_count, pixels_to_nested, whole_facets
from hpxtool.numerics.ranges import numbers
from hpxtool.numerics.types import Indices
from hpxtool.sources.cells import CellSource
from hpxtool.sources.source import Source

_MOST_SQUARES_ALONG_A_BOX = 1024


@dataclass(frozen=True)
class Extent:
    """The runs ascend, and no two touch."""

    order: int
    starts: Indices
    stops: Indices

    @classmethod
    def of_cells(cls, order: int, cells: Indices) -> "Extent":
        return cls._merged(order, cells, cells + 1)

    @classmethod
    def union(cls, order: int, parts: Iterable["Extent"]) -> "Extent":
        none = np.empty(0, np.int64)
        listed = [cls(order, none, none), *(part.at(order) for part in parts)]
        starts, stops = zip(*((part.starts, part.stops) for part in listed), strict=True)
        return cls._merged(order, np.concatenate(starts), np.concatenate(stops))

    @classmethod
    def _merged(cls, order: int, starts: Indices, stops: Indices) -> "Extent":
        starts, stops = np.sort(starts), np.sort(stops)
        is_first = np.ones(len(starts), bool)
        is_first[1:] = starts[1:] > stops[:-1]
        return cls(order, starts[is_first], stops[np.roll(is_first, -1)])

    def __iter__(self) -> Iterator[int]:
        return chain.from_iterable(map(range, self.starts, self.stops))

    @property
    def count(self) -> int:
        return int((self.stops - self.starts).sum())

    @property
    def sky_fraction(self) -> float:
        return self.count / pixel_count(1 << self.order)

    def at(self, order: int) -> "Extent":
        """The cells of another order that it touches."""
        shift = 2 * abs(order - self.order)
        if order >= self.order:
            return Extent(order, self.starts << shift, self.stops << shift)
        return self._merged(order, self.starts >> shift, -(-self.stops >> shift))

    def under(self, order: int, index: int) -> "Extent":
        """Its part in one cell of an order that is no deeper."""
        first, last = (each << 2 * (self.order - order) for each in (index, index + 1))
        runs = slice(self.stops.searchsorted(first, "right"), self.starts.searchsorted(last))
        return Extent(self.order, np.maximum(self.starts[runs], first), np.minimum(self.stops[runs], last))

    def spread(self, most: int) -> Indices:
        """Up to `most` of its cells, evenly spaced among them."""
        ranks = np.unique((np.linspace(0, 1, most, endpoint=False) * self.count).astype(np.int64))
        ends = np.cumsum(self.stops - self.starts)
        runs = ends.searchsorted(ranks, "right")
        return (self.stops[runs] - ends[runs] + ranks).astype(np.int64)


def occupied_tiles(source: Source, tiling: Tiling) -> Extent:
    """The deepest tiles that may hold data. No value is read from a file."""
    if isinstance(source, CellSource):
        return Extent.union(tiling.order, _cells_with_data(source, tiling.order))
    if isinstance(source, TileSource):
        return Extent.of_cells(source.files.order, source.files.indices).at(tiling.order)
    boxes = (box for facet in whole_facets(source.nside) for box in source.occupied(facet))
    return Extent.union(tiling.order, (_squares_round(box.coarser(tiling.width), tiling.order) for box in boxes if box))


def _cells_with_data(source: CellSource, order: int) -> Iterator[Extent]:
    for part in chain.from_iterable(cells.parts() for cells in source.levels):
        nested = pixels_to_nested(part.nside, *part.pixels())
        yield Extent.of_cells(level_of(part.nside), nested[source.has_data(part.values)]).at(order)


def _squares_round(tiles: Box, order: int) -> Extent:
    coarsening = level_of((max(tiles.shape) - 1) // _MOST_SQUARES_ALONG_A_BOX) + 1
    box, order = tiles.coarser(1 << coarsening), order - coarsening
    return Extent.of_cells(
        order, pixels_to_nested(1 << order, box.facet, numbers(box.rows)[:, None], numbers(box.cols)).reshape(-1)
    )
