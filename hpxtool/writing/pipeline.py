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
from hpxtool.writing.plans import InterleaveGroup, Job, Plan

_COPY_BYTES = 1 << 22
_SPOOL_CONTENT = "the later planes of the output"


@dataclass
class _Part:
    """A part of the file, and how much of it has been written."""

    plan: Plan
    offset: int
    """Where the part begins in the output, or in `spool` if it has one."""
    spool: BinaryIO | None = None
    """The temporary file in which the part waits for its turn."""
    written: int = 0

    def write(self, chunks: list[Chunk], sink: Sink) -> int:
        """Write the part's next chunks, and return their size in bytes."""
        position, size = self.offset + self.written, sum(map(len, chunks))
        if self.spool is None:
            if sink.can_seek:
                sink.seek(position)
            sink.write(chunks)
        elif chunks:
            with temporary_errors(_SPOOL_CONTENT):
                spool = FileSink(self.spool.fileno(), can_seek=True)
                spool.seek(position)
                spool.write(chunks)
        else:
            for span in split(range(self.offset, position), _COPY_BYTES, self.offset):
                sink.write([os.pread(self.spool.fileno(), len(span), span.start)])
        self.written += size
        return size


_Pieces = list[tuple[_Part, list[Chunk]]]
"""Lists of chunks, each with the part of the file that it continues."""


def write_plan(plan: Plan, output: Output, *, progress: bool) -> None:
    """Write a plan to an output."""
    parts, offset = [], 0
    groups: dict[InterleaveGroup | None, list[_Part]] = {}
    for each in plan.parts or [plan]:
        parts.append(_Part(each, offset))
        offset += each.size
        if each.interleave:
            groups.setdefault(each.interleave, []).append(parts[-1])
    later_parts = [part for group in groups.values() for part in group[1:]]

    with ExitStack() as stack:
        sink = stack.enter_context(open_sink(output))
        if later_parts and not sink.can_seek:
            places = list(accumulate((part.plan.size for part in later_parts), initial=0))
            try:
                spool = stack.enter_context(temporary_file(_SPOOL_CONTENT, places[-1]))
            except OutputError as error:  # TMPDIR has no room, so the parts are computed one by one
                emit_notes([f"{error} The table is read once for each column instead, which is slower."])
                groups, later_parts = {}, []
            else:
                for part, place in zip(later_parts, places, strict=False):
                    part.spool, part.offset = spool, place
        advance = stack.enter_context(byte_progress("Writing", plan.size, shown=progress))
        # Splitting a table's rows into columns takes longer than writing them.
        workers = max(plan.workers, 2 if later_parts else 1)
        for pieces in stack.enter_context(closing(ordered_map(_tasks(parts, groups), workers))):
            advance(sum(part.write(chunks, sink) for part, chunks in pieces))
            pieces.clear()  # free the memory before another job starts


def _tasks(parts: list[_Part], groups: dict[InterleaveGroup | None, list[_Part]]) -> Iterator[Callable[[], _Pieces]]:
    """Yield the tasks that compute the parts. Their results must be written in the same order."""

    def run(group: list[_Part], jobs: tuple[Job | None, ...]) -> _Pieces:
        if len(group) > 1 and (interleave := group[0].plan.interleave):
            interleave.group.start_shared_read()
        return [(part, job()) for part, job in zip(group, jobs, strict=True) if job]

    for part in parts:
        group = groups.get(part.plan.interleave, [part])
        if part is group[0]:
            for jobs in zip_longest(*(each.plan.jobs for each in group)):
                yield partial(run, group, jobs)
        elif part.spool:
            # An empty piece tells the writing thread to copy this part from the temporary file, which is now complete.
            yield partial(list, [(part, [])])
