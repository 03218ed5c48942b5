"""Making the next part of a file while the last one is being written."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from typing import TypeVar

from hpxtool.fits.packing import open_sink
from hpxtool.numerics.buffers import BufferPool
from hpxtool.streams.output import Output
from hpxtool.streams.progress import byte_progress
from hpxtool.writing.plans import PART_BYTES, Job, Plan, raw
from hpxtool.writing.weaving import Loom

__all__ = ["PART_BYTES", "Job", "Plan", "in_order", "raw", "write"]

Result = TypeVar("Result")


def write(plan: Plan, output: Output, *, progress: bool) -> None:
    with ExitStack() as stack:
        loom = Loom(plan, stack.enter_context(open_sink(output)), stack)
        advance = stack.enter_context(byte_progress("Writing", plan.size, shown=progress))
        # Parting the columns of a table takes longer than writing them.
        workers = max(plan.workers, 1 + loom.is_woven)
        for pieces in stack.enter_context(closing(in_order(loom.tasks(), workers))):
            advance(loom.take(pieces))
            pieces.clear()  # its memory must be free before one more job starts


def in_order(jobs: Iterable[Callable[[], Result]], workers: int) -> Generator[Result, None, None]:
    """numpy's copies and the system's reads and writes release the GIL, so threads overlap them."""
    pool = ThreadPoolExecutor(workers, initializer=BufferPool().serve_this_thread)
    pending: deque[Future[Result]] = deque()
    try:
        for job in jobs:
            pending.append(pool.submit(job))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
