"""Making the next part of a file while the last one is being written."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hpxtool.fits.cards import BLOCK_SIZE, Card, format_header
from hpxtool.numerics.buffers import BufferPool
from hpxtool.numerics.types import Array
from hpxtool.streams.output import Chunk, Output
from hpxtool.streams.progress import byte_progress

Job = Callable[[], list[Chunk]]

# A ring table is read one short run per ring, so the larger a part, the fewer reads it takes in all.
PART_BYTES = 48 << 20


@dataclass(frozen=True)
class Plan:
    """A stretch of a file whose size is known before any of it is made."""

    size: int
    jobs: Iterable[Job]
    workers: int = 1

    @classmethod
    def of_bytes(cls, content: bytes) -> "Plan":
        return cls(len(content), [lambda: [content]])

    @classmethod
    def joined(cls, plans: list["Plan"]) -> "Plan":
        jobs = chain.from_iterable(plan.jobs for plan in plans)
        return cls(sum(plan.size for plan in plans), jobs, max(plan.workers for plan in plans))

    @classmethod
    def of_hdu(cls, cards: list[Card], *data: "Plan", fill: bytes = b"\0") -> "Plan":
        padding = fill * (-sum(plan.size for plan in data) % BLOCK_SIZE)
        return cls.joined([cls.of_bytes(format_header(cards)), *data, cls.of_bytes(padding)])


def raw(values: Array) -> memoryview:
    return values.reshape(-1).view(np.uint8).data


def write(plan: Plan, output: Output, *, progress: bool) -> None:
    with (
        output.open() as sink,
        byte_progress("Writing", plan.size, shown=progress) as advance,
        closing(_results(plan.jobs, plan.workers)) as results,
    ):
        for chunks in results:
            sink.write(chunks)
            advance(sum(map(len, chunks)))
            chunks.clear()  # its memory must be free before one more job starts


def _results(jobs: Iterable[Job], workers: int) -> Generator[list[Chunk], None, None]:
    """numpy's copies and the system's reads and writes release the GIL, so threads overlap them."""
    pool = ThreadPoolExecutor(workers, initializer=BufferPool().serve_this_thread)
    pending: deque[Future[list[Chunk]]] = deque()
    try:
        for job in jobs:
            pending.append(pool.submit(job))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
