"""The sources of a `ColumnGroup`, and passes over several sources that read each group only once."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from math import ceil, prod
from typing import Self

from hpxtool.geometry.facets import Box
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.ranges import split
from hpxtool.model.source import BLOCK_SIDE, ColumnGroup, Source, WrappingSource, take_by_class
from hpxtool.types import Array, Indices


class GroupedSource(WrappingSource):
    """The values of `source`, read through the group in which it has the index `member`."""

    group: ColumnGroup

    def __init__(self, source: Source, group: ColumnGroup, member: int) -> None:
        super().__init__(source, source.dtype, source.null)
        self.group, self.member = group, member

    def read_into(self, box: Box, out: Array) -> None:
        values = self._read_shared(box)
        if values is None:
            self.source.read_into(box, out)
        else:
            out[...] = values

    def read_no_copy(self, box: Box) -> Array:
        values = self._read_shared(box)
        return self.source.read(box) if values is None else values

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        return self.source.take(facets, rows, cols)

    @classmethod
    def take_together(cls, sources: Sequence[Self], facets: Indices, rows: Indices, cols: Indices) -> list[Array]:
        return take_by_class([grouped.source for grouped in sources], facets, rows, cols)

    def valid_values(self) -> Iterator[tuple[Array, int]]:
        return self.source.valid_values()

    def may_contain(self, value: int) -> bool:
        return self.group.may_contain(self.member, value)

    def add_to_footprint(self, footprint: Footprint) -> None:
        self.source.add_to_footprint(footprint)

    def _read_shared(self, box: Box) -> Array | None:
        return self.group.read_shared(self.member, box, prod(box.shape), lambda: self.group.read_all(box))


def start_shared_reads(sources: Sequence[Source]) -> None:
    """Declare that this thread will read the same boxes from each of the sources."""
    for group, count in Counter(source.group for source in sources).items():
        if group and count > 1:
            group.start_shared_read()


def read_together(sources: Sequence[Source], box: Box, outs: Sequence[Array]) -> None:
    """Fill `outs` with a box of each source."""
    start_shared_reads(sources)
    for source, out in zip(sources, outs, strict=True):
        source.read_into(box, out)


def batches_to_read(sources: Sequence[Source], max_count: int) -> list[range]:
    """Divide sources into batches that are best read one after another, each box by box.

    Sources in a column group make one batch of any size. Other batches end where the sources' stored chunks change,
    so that few chunks are needed at a time.
    """
    if any(source.group for source in sources):
        return [range(len(sources))]
    batches = [range(0)]
    for _, sharing in groupby(source.chunk_key for source in sources):
        start = batches[-1].stop
        span = range(start, start + sum(1 for _ in sharing))
        if len(batches[-1]) + len(span) <= max_count:
            batches[-1] = range(batches[-1].start, span.stop)
        else:
            batches += split(span, ceil(len(span) / ceil(len(span) / max_count)), start)
    return list(filter(None, batches))


def valid_values_of(sources: Sequence[Source]) -> Iterator[tuple[int, Array, int]]:
    """Yield `Source.valid_values` of all the sources, each item preceded by the index of its source."""
    groups: dict[ColumnGroup, list[int]] = {}
    for index, source in enumerate(sources):
        if source.group:
            groups.setdefault(source.group, []).append(index)
    for group, members in groups.items():
        is_shared = len(members) > 1
        for block in sources[members[0]].blocks():
            for box in block.tiles(group.block_side if is_shared else BLOCK_SIDE):
                if is_shared:
                    group.start_shared_read()
                for index in members:
                    values = sources[index].read_no_copy(box)
                    has_data = sources[index].has_data(values)
                    yield index, values.reshape(-1) if has_data.all() else values[has_data], 1
    for index, source in enumerate(sources):
        if not source.group:
            yield from ((index, values, weight) for values, weight in source.valid_values())
