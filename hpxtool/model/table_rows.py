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


class _Rows(ColumnGroup):
    """A whole row is laid out as one wide value, and only then are the columns parted."""

    def __init__(self, sources: list[FullSkySource]) -> None:
        self._columns = Interleaved([source.values for source in sources])
        self._wide = type(sources[0])(sources[0].nside, self._columns.rows, None)
        self._limits: list[tuple[int, int]] = []
        self._lock = threading.Lock()
        super().__init__(self._columns.rows.dtype.itemsize)

    def read_all(self, box: Box) -> Sequence[Array]:
        return self._columns.parted(self._wide.read(box))

    def read_all_diagonals(self, facet: int, diagonals: range, rows: range) -> Sequence[Array]:
        # Beyond the facet's edge stand other pixels of the same columns, so decoding them does no harm.
        return self._columns.parted(self._wide.read_diagonals(facet, diagonals, rows))

    def may_hold(self, member: int, value: int) -> bool:
        with self._lock:
            self._limits = self._limits or self._find_limits()
        return self._limits[member][0] <= value <= self._limits[member][1]

    def _find_limits(self) -> list[tuple[int, int]]:
        found: list[tuple[int, int]] = []
        for span in split(range(self._columns.rows.size), self.pixels_at_once):
            columns = self._columns.parted(self._columns.rows.read(span))
            limits = [(0, 0) if each.dtype.kind == "f" else (int(each.min()), int(each.max())) for each in columns]
            found = [
                (min(old[0], new[0]), max(old[1], new[1])) for old, new in zip(found or limits, limits, strict=True)
            ]
        return found


class _Column(GroupedSource):
    bundle: _Rows

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        key = (facet, diagonals, rows)
        read = partial(self.bundle.read_all_diagonals, *key)
        values = self.bundle.read_shared(self.member, key, len(diagonals) * len(rows), read)
        return self.source.read_diagonals(*key) if values is None else values.copy()


def group_table_columns(sky: SkyMap) -> SkyMap:
    """The same map, with the columns that lie side by side in a table's rows made a bundle."""
    plain = {at: each.source for at, each in enumerate(sky.columns) if isinstance(each.source, FullSkySource)}
    columns, places = list(sky.columns), list(plain)
    for group in interleaved_groups([source.values for source in plain.values()]):
        members = [places[at] for at in group]
        bundle = _Rows([plain[at] for at in members])
        for number, at in enumerate(members):
            columns[at] = replace(columns[at], source=_Column(plain[at], bundle, number))
    return replace(sky, columns=columns)
