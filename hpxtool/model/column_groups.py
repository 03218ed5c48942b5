"""The sources of a `ColumnGroup`, and passes over several sources that read each group only once."""

from collections.abc import Iterable, Iterator, Sequence
from math import prod
from typing import Self

from hpxtool.geometry.facets import Box
from hpxtool.geometry.footprints import Footprint
from hpxtool.model.source import BLOCK_SIDE, Source, take_by_class
from hpxtool.model.source import GROUP_BYTES as GROUP_BYTES
from hpxtool.model.source import ColumnGroup as ColumnGroup
from hpxtool.types import Array, Indices


class GroupedSource(Source):
    """The values of `source`, read through the group in which it has the index `member`."""

    bundle: ColumnGroup

    def __init__(self, source: Source, group: ColumnGroup, member: int) -> None:
        super().__init__(source.grid, source.dtype, source.null)
        self.reads_short_runs = source.reads_short_runs
        self.is_costly = source.is_costly
        self.bundle = group
        self.source = source
        self.member = member

    def read_into(self, box: Box, out: Array) -> None:
        values = self._read_shared(box)
        if values is None:
            self.source.read_into(box, out)
        else:
            out[...] = values

    def peek(self, box: Box) -> Array:
        values = self._read_shared(box)
        return self.source.read(box) if values is None else values

    def strip_height(self, facet: int) -> int:
        return self.source.strip_height(facet)

    def occupied(self, box: Box) -> Iterable[Box]:
        return self.source.occupied(box)

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        return self.source.take(facets, rows, cols)

    @classmethod
    def take_together(cls, sources: Sequence[Self], facets: Indices, rows: Indices, cols: Indices) -> list[Array]:
        return take_by_class([grouped.source for grouped in sources], facets, rows, cols)

    def take_cost(self, *, scattered: bool) -> float:
        return self.source.take_cost(scattered=scattered)

    def samples(self) -> Iterator[tuple[Array, int]]:
        return self.source.samples()

    def may_hold(self, value: int) -> bool:
        return self.bundle.may_hold(self.member, value)

    def mark(self, footprint: Footprint) -> None:
        self.source.mark(footprint)

    def _read_shared(self, box: Box) -> Array | None:
        return self.bundle.read_shared(self.member, box, prod(box.shape), lambda: self.bundle.read_all(box))


def ungrouped(source: Source) -> Source:
    """Return the source inside a `GroupedSource`, or any other source as it is."""
    return source.source if isinstance(source, GroupedSource) else source


def samples_of(sources: Sequence[Source]) -> Iterator[tuple[int, Array, int]]:
    """Yield `Source.valid_values` of all the sources, each item preceded by the index of its source."""
    groups: dict[ColumnGroup, list[int]] = {}
    for index, source in enumerate(sources):
        if source.bundle:
            groups.setdefault(source.bundle, []).append(index)
    for group, members in groups.items():
        is_shared = len(members) > 1
        for block in sources[members[0]].blocks():
            for box in block.tiles(group.block_side if is_shared else BLOCK_SIDE):
                if is_shared:
                    group.start_turn()
                for index in members:
                    values = sources[index].peek(box)
                    has_data = sources[index].has_data(values)
                    yield index, values.reshape(-1) if has_data.all() else values[has_data], 1
    for index, source in enumerate(sources):
        if not source.bundle:
            yield from ((index, values, weight) for values, weight in source.samples())
