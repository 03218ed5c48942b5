"""Making the planes of many columns together, band by band, so that their table is read once.

In a file each band goes straight to its place. A pipe must get them in order, so the later planes wait in a
temporary file.

Making the next part of a file while the last one is being written.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, zip_longest
from typing import BinaryIO

from hpxtool.errors import OutputError, emit_notes
from hpxtool.fits.compression import open_sink
from hpxtool.geometry.ranges import split
from hpxtool.io.descriptors import Chunk
from hpxtool.io.output import Output
from hpxtool.io.progress import byte_progress
from hpxtool.io.sinks import FileSink, Sink
from hpxtool.io.temporary import temporary_errors, temporary_file
from hpxtool.io.threads import ordered_map
from hpxtool.writing.plans import Job, Plan

_COPY_BYTES = 1 << 22
_WAITING = "the planes that are not yet due"

Pieces = list[tuple[int, list[Chunk]]]
"""Chunks, each list with the number of the stretch that it continues."""


@dataclass
class _Stretch:
    plan: Plan
    offset: int
    waits_at: int | None = None
    done: int = 0


class InterleavedWriter:
    """Gives the tasks that make a plan, and takes their results in the same order."""

    def __init__(self, plan: Plan, sink: Sink, stack: ExitStack) -> None:
        parts = plan.parts or [plan]
        offsets = accumulate((part.size for part in parts), initial=0)
        self._stretches = [_Stretch(part, offset) for part, offset in zip(parts, offsets, strict=False)]
        self._sink = sink
        self._position = 0
        self._spool: BinaryIO | None = None
        self._weaves: dict[int, list[int]] = {}
        groups: dict[object, list[int]] = {}
        for number, part in enumerate(parts):
            groups.setdefault(part.weave or number, []).append(number)
        if sink.can_seek or self._make_room([later for group in groups.values() for later in group[1:]], stack):
            self._weaves = {number: group for group in groups.values() if len(group) > 1 for number in group}

    @property
    def is_woven(self) -> bool:
        return bool(self._weaves)

    def tasks(self) -> Iterator[Callable[[], Pieces]]:
        for number, stretch in enumerate(self._stretches):
            group = self._weaves.get(number, [number])
            if number == group[0]:
                for jobs in zip_longest(*(self._stretches[each].plan.jobs for each in group)):
                    yield partial(self._run, group, jobs)
            elif stretch.waits_at is not None:
                # It is copied by the writing thread, which alone knows that all of it has arrived.
                yield partial(list, [(number, [])])

    def take(self, pieces: Pieces) -> int:
        """Write them, and return how many bytes were made."""
        made = 0
        for number, chunks in pieces:
            stretch, size = self._stretches[number], sum(map(len, chunks))
            if stretch.waits_at is None:
                if self._sink.can_seek and self._position != stretch.offset + stretch.done:
                    self._sink.seek(stretch.offset + stretch.done)
                self._sink.write(chunks)
                self._position = stretch.offset + stretch.done + size
            else:
                self._wait_or_copy(stretch, stretch.waits_at, chunks)
            stretch.done += size
            made += size
        return made

    def _run(self, group: list[int], jobs: tuple[Job | None, ...]) -> Pieces:
        if len(group) > 1 and (weave := self._stretches[group[0]].plan.weave) and weave.bundle:
            weave.bundle.start_turn()
        return [(number, job()) for number, job in zip(group, jobs, strict=True) if job]

    def _make_room(self, numbers: list[int], stack: ExitStack) -> bool:
        """Without room in TMPDIR, the table is read once for each column instead."""
        places = list(accumulate((self._stretches[number].plan.size for number in numbers), initial=0))
        try:
            self._spool = stack.enter_context(temporary_file(_WAITING, places[-1])) if numbers else None
        except OutputError as error:
            emit_notes([f"{error} For now the table is read once for each column, which is slower."])
            return False
        for number, place in zip(numbers, places, strict=False):
            self._stretches[number].waits_at = place
        return True

    def _wait_or_copy(self, stretch: _Stretch, place: int, chunks: list[Chunk]) -> None:
        assert self._spool is not None
        if chunks:
            with temporary_errors(_WAITING):
                spool = FileSink(self._spool.fileno(), can_seek=True)
                spool.seek(place + stretch.done)
                spool.write(chunks)
            return
        for span in split(range(place, place + stretch.done), _COPY_BYTES, place):
            self._sink.write([os.pread(self._spool.fileno(), len(span), span.start)])


def write(plan: Plan, output: Output, *, progress: bool) -> None:
    with ExitStack() as stack:
        loom = InterleavedWriter(plan, stack.enter_context(open_sink(output)), stack)
        advance = stack.enter_context(byte_progress("Writing", plan.size, shown=progress))
        # Parting the columns of a table takes longer than writing them.
        workers = max(plan.workers, 1 + loom.is_woven)
        for pieces in stack.enter_context(closing(ordered_map(loom.tasks(), workers))):
            advance(loom.take(pieces))
            pieces.clear()  # its memory must be free before one more job starts


in_order = ordered_map  # until its callers import `ordered_map`
