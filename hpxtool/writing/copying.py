"""Copying the tables that travel with a map."""

from functools import partial

from hpxtool.numerics.ranges import split
from hpxtool.sources.companions import Companion
from hpxtool.streams.output import Chunk
from hpxtool.writing.pipeline import Plan, raw

_BYTES_AT_ONCE = 1 << 22


def plan_companion(companion: Companion) -> Plan:
    def copy(span: range) -> list[Chunk]:
        return [raw(companion.data.read(span))]

    jobs = (partial(copy, span) for span in split(range(companion.data.size), _BYTES_AT_ONCE))
    fill = b" " if companion.keywords.word("XTENSION") == "TABLE" else b"\0"
    return Plan.of_hdu(companion.cards, Plan(companion.data.size, jobs), fill=fill)
