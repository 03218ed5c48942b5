"""Partial maps in the order of a table: ascending pixel numbers, each with its values.

Most work needs the order of `Cells`. Merging tables and writing a table do not, so that order is made on demand.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.model.cells import Cells, CellSource, cells_at_own_nside, indices_to_keys, keys_to_indices, sorted_keys
from hpxtool.model.source import Source
from hpxtool.types import Array, DType, Indices

_SORTING = threading.Lock()


@dataclass(frozen=True, eq=False)
class ListedPixels:
    """The pixels that all the columns of a partial table share. `indices` ascend."""

    nside: int
    ordering: Ordering
    indices: Indices

    @cached_property
    def cells(self) -> Cells:
        """The same pixels as cells. Each cell's value is its place in `indices`."""
        return Cells(self.nside, *sorted_keys(indices_to_keys(self.nside, self.ordering, self.indices)))


class ListedSource(CellSource):
    """A `CellSource` that is made from one value for each of `pixels`."""

    def __init__(self, pixels: ListedPixels, values: Array, dtype: DType, null: int | None) -> None:
        Source.__init__(self, pixels.nside, dtype, null)
        self.table: tuple[ListedPixels, Array] | None = pixels, values
        """The pixels and values as they were given, until `levels` replaces them to save memory."""

    @cached_property
    def levels(self) -> list[Cells]:  # type: ignore[override]
        with _SORTING:
            if self.table:
                pixels, values = self.table
                self._levels, self.table = [replace(pixels.cells, values=values[pixels.cells.values])], None
        return self._levels


def are_lists(sources: Sequence[Source]) -> bool:
    """Return whether each source is a list of pixels of its own nside."""
    return all(isinstance(source, ListedSource) or cells_at_own_nside(source) for source in sources)


def in_table_order(sources: Sequence[Source], ordering: Ordering) -> tuple[Indices, list[Array]]:
    """Return the ascending numbers of the pixels that any of the lists has, and each list's values at those pixels.

    The arrays must not be changed.
    """
    tables = [table for source in sources if isinstance(source, ListedSource) and (table := source.table)]
    if len(tables) == len(sources) and all(each is tables[0][0] and each.ordering == ordering for each, _ in tables):
        values = [own.astype(source.dtype, copy=False) for source, (_, own) in zip(sources, tables, strict=True)]
        return tables[0][0].indices, values
    del tables  # so that `levels` can free them
    lists = [cells for source in sources if (cells := cells_at_own_nside(source))]
    keys = reduce(np.union1d, {id(cells.keys): cells.keys for cells in lists}.values())
    indices, places = sorted_keys(keys_to_indices(sources[0].nside, ordering, keys))
    return indices, [
        cells.values_at(keys, source.blank, source.dtype)[places] for source, cells in zip(sources, lists, strict=True)
    ]
