"""Plans: an output file as parts of known size, each with the jobs that compute its bytes."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from hpxtool.fits.cards import BLOCK_SIZE, Card, format_header
from hpxtool.geometry.ranges import split
from hpxtool.io.descriptors import Chunk
from hpxtool.model.skymap import AuxiliaryTable
from hpxtool.model.source import ColumnGroup
from hpxtool.types import Array

Job = Callable[[], list[Chunk]]

# A ring table is read in one short run per ring, and an image in one per row, so larger parts take fewer reads.
PART_BYTES = 64 << 20


class InterleaveGroup(NamedTuple):
    """A key shared by plans that read the same table rows. They run together, so that the table is read once."""

    group: ColumnGroup
    key: Hashable


@dataclass(frozen=True)
class Plan:
    """A part of a file whose size is known before any of its bytes are computed."""

    size: int
    jobs: Iterable[Job]
    workers: int = 1
    interleave: InterleaveGroup | None = None
    parts: list["Plan"] = field(default_factory=list)
    """The plans from which this plan was joined, which hold all its jobs."""

    @classmethod
    def of_bytes(cls, content: bytes) -> "Plan":
        return cls(len(content), [lambda: [content]])

    @classmethod
    def joined(cls, plans: list["Plan"]) -> "Plan":
        parts = [part for plan in plans for part in plan.parts or [plan]]
        return cls(sum(plan.size for plan in plans), [], max(plan.workers for plan in plans), parts=parts)

    @classmethod
    def of_hdu(cls, cards: list[Card], *data: "Plan", fill: bytes = b"\0") -> "Plan":
        """Return the plan for a header, its data and the padding."""
        padding = fill * (-sum(plan.size for plan in data) % BLOCK_SIZE)
        return cls.joined([cls.of_bytes(format_header(cards)), *data, cls.of_bytes(padding)])


def raw_bytes(values: Array) -> memoryview:
    """Return the bytes of a contiguous array without copying them."""
    return values.reshape(-1).view(np.uint8).data


_BYTES_AT_ONCE = 1 << 22


def plan_auxiliary_table(table: AuxiliaryTable) -> Plan:
    """Return the plan that copies an auxiliary table."""

    def copy(span: range) -> list[Chunk]:
        return [raw_bytes(table.data.read(span))]

    jobs = (partial(copy, span) for span in split(range(table.data.size), _BYTES_AT_ONCE))
    fill = b" " if table.keywords.word("XTENSION") == "TABLE" else b"\0"
    return Plan.of_hdu(table.cards, Plan(table.data.size, jobs), fill=fill)
