"""A file as stretches of known size, and the jobs that make them."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from hpxtool.fits.cards import BLOCK_SIZE, Card, format_header
from hpxtool.numerics.types import Array
from hpxtool.sources.bundles import Bundle
from hpxtool.streams.descriptors import Chunk

Job = Callable[[], list[Chunk]]

# A ring table is read one short run per ring, so the larger a part, the fewer reads it takes in all.
PART_BYTES = 48 << 20


class Weave(NamedTuple):
    """Stretches with the same weave have jobs that read the same boxes, one for one."""

    bundle: Bundle | None
    key: Hashable


@dataclass(frozen=True)
class Plan:
    """A stretch of a file whose size is known before any of it is made."""

    size: int
    jobs: Iterable[Job]
    workers: int = 1
    weave: Weave | None = None
    parts: list["Plan"] = field(default_factory=list)
    """The stretches that it was joined from."""

    @classmethod
    def of_bytes(cls, content: bytes) -> "Plan":
        return cls(len(content), [lambda: [content]])

    @classmethod
    def joined(cls, plans: list["Plan"]) -> "Plan":
        parts = [part for plan in plans for part in plan.parts or [plan]]
        jobs = chain.from_iterable(part.jobs for part in parts)
        return cls(sum(plan.size for plan in plans), jobs, max(plan.workers for plan in plans), parts=parts)

    @classmethod
    def of_hdu(cls, cards: list[Card], *data: "Plan", fill: bytes = b"\0") -> "Plan":
        padding = fill * (-sum(plan.size for plan in data) % BLOCK_SIZE)
        return cls.joined([cls.of_bytes(format_header(cards)), *data, cls.of_bytes(padding)])


def raw(values: Array) -> memoryview:
    return values.reshape(-1).view(np.uint8).data
