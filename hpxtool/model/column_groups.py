"""Sources that are cheapest read all at once, as the columns of one table are.

A reader need only take a box from each of them before it goes on to the next box. The bundle notices that, makes
the box once for all, and keeps it for as long as that takes. A reader of one source alone pays nothing.
"""

import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import isqrt, prod

from hpxtool.geometry.facets import Box
from hpxtool.geometry.footprints import Footprint
from hpxtool.model.source import BLOCK_SIDE, Source
from hpxtool.types import Array

GROUP_BYTES = 24 << 20
"""What a reader should take at a time, counting all the sources of the bundle."""

_KEPT_BYTES = 3 * GROUP_BYTES


@dataclass
class _BoxRead:
    member: int
    size: int
    values: Sequence[Array] | None
    is_shared: bool = False


class _Recent(threading.local):
    def __init__(self) -> None:
        self.requests: OrderedDict[Hashable, _BoxRead] = OrderedDict()
        self.size = 0
        self.is_sharing = False


class ColumnGroup(ABC):
    def __init__(self, pixel_bytes: int) -> None:
        """`pixel_bytes` is what one pixel of all its sources takes."""
        self.pixel_bytes = pixel_bytes
        self._recent = _Recent()

    @property
    def pixels_at_once(self) -> int:
        return max(GROUP_BYTES // self.pixel_bytes, 1)

    @property
    def block_side(self) -> int:
        return min(1 << isqrt(self.pixels_at_once).bit_length() - 1, BLOCK_SIDE)

    @abstractmethod
    def read_all(self, box: Box) -> Sequence[Array]:
        """The values of each source."""

    def may_hold(self, member: int, value: int) -> bool:
        return True

    def start_turn(self) -> None:
        """This thread is done with the boxes so far, and will take the next ones from every source."""
        self._recent.requests.clear()
        self._recent.size, self._recent.is_sharing = 0, True

    def share(self, member: int, key: Hashable, pixels: int, read: Callable[[], Sequence[Array]]) -> Array | None:
        """That member's part of what `read` gives, or None if it should read by itself."""
        recent, size = self._recent, pixels * self.pixel_bytes
        if size > _KEPT_BYTES:
            return None
        if (request := recent.requests.get(key)) is None:
            recent.size += size
            while recent.size > _KEPT_BYTES:
                oldest = recent.requests.popitem(last=False)[1]
                recent.size -= oldest.size
                recent.is_sharing = oldest.is_shared
            request = recent.requests[key] = _BoxRead(member, size, None)
        elif request.member != member:
            request.is_shared = recent.is_sharing = True
        if request.values is None and recent.is_sharing:
            request.values = read()
        return None if request.values is None else request.values[member]


class GroupedSource(Source):
    """Has the values of `alone`, which is member `number` of the bundle."""

    bundle: ColumnGroup

    def __init__(self, alone: Source, bundle: ColumnGroup, number: int) -> None:
        super().__init__(alone.nside, alone.dtype, alone.null)
        self.reads_short_runs = alone.reads_short_runs
        self.is_costly = alone.is_costly
        self.bundle = bundle
        self.alone = alone
        self.number = number

    def read_into(self, box: Box, out: Array) -> None:
        values = self.bundle.share(self.number, box, out.size, lambda: self.bundle.read_all(box))
        if values is None:
            self.alone.read_into(box, out)
        else:
            out[...] = values

    def peek(self, box: Box) -> Array:
        values = self.bundle.share(self.number, box, prod(box.shape), lambda: self.bundle.read_all(box))
        return self.alone.read(box) if values is None else values

    def strip_height(self, facet: int) -> int:
        return self.alone.strip_height(facet)

    def occupied(self, box: Box) -> Iterable[Box]:
        return self.alone.occupied(box)

    def mark(self, footprint: Footprint) -> None:
        self.alone.mark(footprint)

    def samples(self) -> Iterator[tuple[Array, int]]:
        return self.alone.samples()

    def may_hold(self, value: int) -> bool:
        return self.bundle.may_hold(self.number, value)


def ungrouped(source: Source) -> Source:
    """For a reader of a few scattered pixels, who gains nothing from the bundle."""
    return source.alone if isinstance(source, GroupedSource) else source


def blocks_of(sources: Sequence[Source]) -> Iterator[tuple[int, Box, Array]]:
    """The place in `sources`, a box and its values, until all data is given. A bundle is read once."""
    groups: dict[object, list[int]] = {}
    for at, source in enumerate(sources):
        groups.setdefault(source.bundle or at, []).append(at)
    for places in groups.values():
        first = sources[places[0]]
        bundle = first.bundle if len(places) > 1 else None
        for block in first.blocks():
            for box in block.tiles(bundle.block_side if bundle else BLOCK_SIDE):
                if bundle:
                    bundle.start_turn()
                yield from ((at, box, sources[at].peek(box)) for at in places)


def samples_of(sources: Sequence[Source]) -> Iterator[tuple[int, Array, int]]:
    """The place in `sources`, and each of that one's `samples`. A bundle is read once."""
    bundled = [at for at, source in enumerate(sources) if source.bundle]
    for at, _, values in blocks_of([sources[at] for at in bundled]):
        has_data = sources[bundled[at]].has_data(values)
        yield bundled[at], values.reshape(-1) if has_data.all() else values[has_data], 1
    for at, source in enumerate(sources):
        if not source.bundle:
            yield from ((at, values, weight) for values, weight in source.samples())
