"""Reading the rows of a table once for all its columns."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hpxtool.geometry.facets import Box
from hpxtool.geometry.ranges import split
from hpxtool.io.long_arrays import Interleaved, interleaved_groups
from hpxtool.model.column_groups import GroupedSource
from hpxtool.model.full_sky import FullSkySource
from hpxtool.model.skymap import SkyMap
from hpxtool.model.source import ColumnGroup
from hpxtool.types import Array


class _TableRows(ColumnGroup):
    """The columns of one table. Each row is read and arranged as one wide value, and then split into columns."""

    def __init__(self, sources: list[FullSkySource]) -> None:
        self._columns = Interleaved([source.values for source in sources])
        self._wide = type(sources[0])(sources[0].nside, self._columns.rows, None)
        self._limits: list[tuple[int, int]] = []
        self._lock = threading.Lock()
        super().__init__(self._columns.rows.dtype.itemsize)

    def read_all(self, box: Box) -> Sequence[Array]:
        return self._columns.split_columns(self._wide.read(box))

    def read_all_diagonals(self, facet: int, diagonals: range, rows: range) -> Sequence[Array]:
        # The values beyond the facet's edge are other pixels of the same columns, so they are safe to decode.
        return self._columns.split_columns(self._wide.read_diagonals(facet, diagonals, rows))

    def may_contain(self, member: int, value: int) -> bool:
        with self._lock:
            self._limits = self._limits or self._find_limits()
        return self._limits[member][0] <= value <= self._limits[member][1]

    def _find_limits(self) -> list[tuple[int, int]]:
        """Return the minimum and maximum of each integer column."""
        found: list[tuple[int, int]] = []
        for span in split(range(self._columns.rows.size), self.pixels_at_once):
            columns = self._columns.split_columns(self._columns.rows.read(span))
            limits = [(0, 0) if each.dtype.kind == "f" else (int(each.min()), int(each.max())) for each in columns]
            found = [
                (min(old[0], new[0]), max(old[1], new[1])) for old, new in zip(found or limits, limits, strict=True)
            ]
        return found


class _RowSource(GroupedSource):
    group: _TableRows

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        key = (facet, diagonals, rows)
        read = partial(self.group.read_all_diagonals, *key)
        values = self.group.read_shared(self.member, key, len(diagonals) * len(rows), read)
        return self.source.read_diagonals(*key) if values is None else values.copy()


def group_table_columns(sky: SkyMap) -> SkyMap:
    """Return the map with a column group for each set of columns that share the rows of a table."""
    plain = {at: each.source for at, each in enumerate(sky.columns) if isinstance(each.source, FullSkySource)}
    columns, places = list(sky.columns), list(plain)
    for group in interleaved_groups([source.values for source in plain.values()]):
        members = [places[at] for at in group]
        table = _TableRows([plain[at] for at in members])
        for number, at in enumerate(members):
            columns[at] = replace(columns[at], source=_RowSource(plain[at], table, number))
    return replace(sky, columns=columns)
