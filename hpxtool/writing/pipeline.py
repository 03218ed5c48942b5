"""Running a plan: threads compute the next parts of a file while the earlier parts are being written.

The planes of columns that share a table are computed together, band by band, so that the table is read only once. In a
file, each band is written directly at its offset. A pipe needs the bytes in order, so the later planes wait in a
temporary file.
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
_SPOOL_CONTENT = "the later planes of the output"

Pieces = list[tuple[int, list[Chunk]]]
"""Lists of chunks, each with the number of the part of the file that it continues."""


@dataclass
class _Part:
    plan: Plan
    offset: int
    spool_offset: int | None = None
    written: int = 0


class InterleavedWriter:
    """Provides the tasks that compute a plan, and writes their results, which must arrive in the same order."""

    def __init__(self, plan: Plan, sink: Sink, stack: ExitStack) -> None:
        parts = plan.parts or [plan]
        offsets = accumulate((part.size for part in parts), initial=0)
        self._parts = [_Part(part, offset) for part, offset in zip(parts, offsets, strict=False)]
        self._sink = sink
        self._position = 0
        self._spool: BinaryIO | None = None
        self._groups: dict[int, list[int]] = {}
        groups: dict[object, list[int]] = {}
        for number, part in enumerate(parts):
            groups.setdefault(part.interleave or number, []).append(number)
        if sink.can_seek or self._reserve_spool([later for group in groups.values() for later in group[1:]], stack):
            self._groups = {number: group for group in groups.values() if len(group) > 1 for number in group}

    @property
    def is_interleaved(self) -> bool:
        return bool(self._groups)

    def tasks(self) -> Iterator[Callable[[], Pieces]]:
        for number, part in enumerate(self._parts):
            group = self._groups.get(number, [number])
            if number == group[0]:
                for jobs in zip_longest(*(self._parts[each].plan.jobs for each in group)):
                    yield partial(self._run, group, jobs)
            elif part.spool_offset is not None:
                # An empty piece tells the writing thread to copy this part from the temporary file, which is now
                # complete.
                yield partial(list, [(number, [])])

    def write_pieces(self, pieces: Pieces) -> int:
        """Write the result of one task, and return its size in bytes."""
        total = 0
        for number, chunks in pieces:
            part, size = self._parts[number], sum(map(len, chunks))
            if part.spool_offset is None:
                if self._sink.can_seek and self._position != part.offset + part.written:
                    self._sink.seek(part.offset + part.written)
                self._sink.write(chunks)
                self._position = part.offset + part.written + size
            else:
                self._spool_or_copy(part, part.spool_offset, chunks)
            part.written += size
            total += size
        return total

    def _run(self, group: list[int], jobs: tuple[Job | None, ...]) -> Pieces:
        if len(group) > 1 and (interleave := self._parts[group[0]].plan.interleave) and interleave.group:
            interleave.group.start_shared_read()
        return [(number, job()) for number, job in zip(group, jobs, strict=True) if job]

    def _reserve_spool(self, numbers: list[int], stack: ExitStack) -> bool:
        """Reserve temporary space for these parts.

        Return False if TMPDIR has no room, so that they are computed one by one.
        """
        places = list(accumulate((self._parts[number].plan.size for number in numbers), initial=0))
        try:
            self._spool = stack.enter_context(temporary_file(_SPOOL_CONTENT, places[-1])) if numbers else None
        except OutputError as error:
            emit_notes([f"{error} The table is read once for each column instead, which is slower."])
            return False
        for number, place in zip(numbers, places, strict=False):
            self._parts[number].spool_offset = place
        return True

    def _spool_or_copy(self, part: _Part, place: int, chunks: list[Chunk]) -> None:
        assert self._spool is not None
        if chunks:
            with temporary_errors(_SPOOL_CONTENT):
                spool = FileSink(self._spool.fileno(), can_seek=True)
                spool.seek(place + part.written)
                spool.write(chunks)
            return
        for span in split(range(place, place + part.written), _COPY_BYTES, place):
            self._sink.write([os.pread(self._spool.fileno(), len(span), span.start)])


def write_plan(plan: Plan, output: Output, *, progress: bool) -> None:
    """Write a plan to an output."""
    with ExitStack() as stack:
        writer = InterleavedWriter(plan, stack.enter_context(open_sink(output)), stack)
        advance = stack.enter_context(byte_progress("Writing", plan.size, shown=progress))
        # Splitting a table's rows into columns takes longer than writing them.
        workers = max(plan.workers, 1 + writer.is_interleaved)
        for pieces in stack.enter_context(closing(ordered_map(writer.tasks(), workers))):
            advance(writer.write_pieces(pieces))
            pieces.clear()  # free the memory before another job starts
