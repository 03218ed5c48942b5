"""The pixels that a partial table lists, sorted by pixel number."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from math import prod

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.geometry.facets import (
    Box,
    enclosing,
    merge_by_square,
    pixels_to_indices,
    pixels_to_ring,
    whole_facets,
)
from hpxtool.model.blanks import is_listed
from hpxtool.model.cells import cells_at_own_nside, keys_to_pixels
from hpxtool.model.source import BLOCK_SIDE, Source
from hpxtool.types import Array, Indices
from hpxtool.writing.table_order import PartialRows, Reader, partial_parts

Rows = Callable[[], tuple[Indices, Reader]]
"""A function that returns some sorted pixel numbers, and a reader that gets those pixels from any of the sources."""

_SPARSE = 8  # if the enclosing boxes are this many times larger than the data, the data is sorted in memory instead
_CELLS_AT_ONCE = 1 << 18
_MAX_SORTED_IN_MEMORY = 1 << 23


class PixelList(ABC):
    """The pixels that have a row in a partial table. `rows` is their number."""

    rows: int

    def __init__(self, sources: Sequence[Source], ordering: Ordering, lists_blanks: bool) -> None:
        self._sources, self._ordering, self._lists_blanks = sources, ordering, lists_blanks
        self._nside = sources[0].nside

    @abstractmethod
    def parts(self, pixels: int) -> Iterator[Rows]:
        """Yield the rows in parts, each of which reads about `pixels` pixels unless the map is already in memory."""

    def _is_listed(self, read: Reader) -> Array:
        has_row = is_listed if self._lists_blanks else Source.has_data
        return reduce(np.logical_or, (has_row(source, read(source)) for source in self._sources))


def list_pixels(sources: Sequence[Source], ordering: Ordering, *, lists_blanks: bool) -> PixelList:
    """List the pixels where any source has data.

    With `lists_blanks`, blanks that had a row in the input are listed too.
    """
    return (_CellList if all(map(cells_at_own_nside, sources)) else _BoxList)(sources, ordering, lists_blanks)


def pixels_to_visit(sources: Sequence[Source]) -> int:
    """Return the number of pixels that `list_pixels` would have to read."""
    if all(map(cells_at_own_nside, sources)):
        return 0
    return _area([box for facet in whole_facets(sources[0].nside) for box in sources[0].occupied(facet)])


class _CellList(PixelList):
    """The pixels of sources that are lists of cells. The cost depends only on the number of cells."""

    def __init__(self, sources: Sequence[Source], ordering: Ordering, lists_blanks: bool) -> None:
        super().__init__(sources, ordering, lists_blanks)
        keys = {id(cells.keys): cells.keys for cells in map(cells_at_own_nside, sources) if cells}
        self._keys = reduce(np.union1d, keys.values())
        self._listed = np.flatnonzero(self._is_listed(self._values))
        self.rows = len(self._listed)

    def parts(self, pixels: int) -> Iterator[Rows]:
        yield self._all

    def _all(self) -> tuple[Indices, Reader]:
        keys, indices = self._keys[self._listed], np.empty(self.rows, np.int64)
        for part in (slice(start, start + _CELLS_AT_ONCE) for start in range(0, self.rows, _CELLS_AT_ONCE)):
            indices[part] = pixels_to_indices(self._nside, self._ordering, *keys_to_pixels(self._nside, keys[part]))
        order = np.argsort(indices)
        return indices[order], lambda source: self._values(source)[self._listed[order]]

    def _values(self, source: Source) -> Array:
        cells = cells_at_own_nside(source)
        assert cells is not None
        return cells.values_at(self._keys, source.blank, source.dtype)


class _BoxList(PixelList):
    """The pixels of any sources, found by reading the boxes that may hold data."""

    def __init__(self, sources: Sequence[Source], ordering: Ordering, lists_blanks: bool) -> None:
        super().__init__(sources, ordering, lists_blanks)
        by_facet = [
            merge_by_square({part for source in sources for part in source.occupied(facet)}, BLOCK_SIDE)
            for facet in whole_facets(self._nside)
        ]
        side = min(source.group.block_side if source.group else BLOCK_SIDE for source in sources)
        self._enclosing = [box for boxes in by_facet for box in enclosing(boxes)]
        self._tiles = [tile for boxes in by_facet for box in boxes for tile in box.tiles(side)]
        self.rows = sum(int(np.count_nonzero(self._is_listed(partial(Source.read, box=tile)))) for tile in self._tiles)

    def parts(self, pixels: int) -> Iterator[Rows]:
        is_sparse = _area(self._enclosing) > _SPARSE * _area(self._tiles)
        if is_sparse and self._ordering == "ring" and self.rows <= _MAX_SORTED_IN_MEMORY:
            yield self._sorted_in_memory
            return
        boxes = self._tiles if self._ordering == "nested" else self._enclosing
        yield from (partial(self._listed, part) for part in partial_parts(self._nside, self._ordering, boxes, pixels))

    def _listed(self, part: PartialRows) -> tuple[Indices, Reader]:
        listed = np.flatnonzero(self._is_listed(part.read))
        indices = part.indices()[listed] if listed.size else listed
        order = np.argsort(indices)
        return indices[order], lambda source: part.read(source)[listed[order]]

    def _sorted_in_memory(self) -> tuple[Indices, Reader]:
        places = [np.nonzero(self._is_listed(partial(Source.read, box=tile))) for tile in self._tiles]
        indices = np.concatenate(
            [
                pixels_to_ring(self._nside, tile.facet, rows + tile.rows.start, cols + tile.cols.start)
                for tile, (rows, cols) in zip(self._tiles, places, strict=True)
            ]
        )
        order = np.argsort(indices)

        def read(source: Source) -> Array:
            values = [source.read(tile)[place] for tile, place in zip(self._tiles, places, strict=True)]
            return np.concatenate(values, dtype=source.dtype)[order]

        return indices[order], read


def _area(boxes: list[Box]) -> int:
    return sum(prod(box.shape) for box in boxes)
