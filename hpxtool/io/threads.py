"""Run jobs on threads, and return their results in the order of the jobs.

Threads help because numpy's copies, compression, and the system's reads and writes release the GIL. Each use starts
its own threads, because jobs may themselves use threads, and would deadlock in a shared executor.
"""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Generic, TypeVar

from hpxtool.errors import call_site, inherit_call_site
from hpxtool.io.buffers import BufferPool
from hpxtool.io.stopping import check_stop

Result = TypeVar("Result")

_MAX_COMPRESSION_WORKERS = 8  # the one thread that feeds them cannot keep more busy


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compression_workers() -> int:
    """Return the number of threads on which to compress or decompress."""
    return min(usable_cores(), _MAX_COMPRESSION_WORKERS)


def ordered_map(
    jobs: Iterable[Callable[[], Result]], workers: int, *, small_jobs: bool = False
) -> Generator[Result, None, None]:
    """Run `jobs` on `workers` threads and yield their results in order. Close the generator to stop early."""
    with closing(OrderedPool[Result](workers, small_jobs=small_jobs)) as pool:
        for job in jobs:
            yield from pool.submit(job)
        yield from pool.drain()


class OrderedPool(Generic[Result]):
    """The threads behind `ordered_map`. Use it directly where jobs arrive one call at a time, as in a sink.

    Memory is bounded, since only one job for each worker stays pending. With `small_jobs` about twice as many do, so
    that no thread idles. The threads share a `BufferPool`.
    """

    def __init__(self, workers: int, *, small_jobs: bool = False) -> None:
        buffers, site = BufferPool(), call_site()

        def set_up_thread() -> None:
            buffers.serve_this_thread()
            inherit_call_site(site)

        self._executor = ThreadPoolExecutor(workers, initializer=set_up_thread)
        self._pending: deque[Future[Result]] = deque()
        self._max_pending = 2 * workers + 2 if small_jobs else workers

    def submit(self, job: Callable[[], Result]) -> Iterator[Result]:
        """Start `job`, and return the oldest results, which the caller must consume before submitting another."""
        check_stop()
        self._pending.append(self._executor.submit(job))
        return self._oldest_results(leave=self._max_pending)

    def drain(self) -> Iterator[Result]:
        """Yield the results of all pending jobs."""
        return self._oldest_results(leave=0)

    def close(self) -> None:
        """Cancel the jobs that have not started, and wait for the others."""
        self._executor.shutdown(cancel_futures=True)

    def _oldest_results(self, leave: int) -> Iterator[Result]:
        while len(self._pending) > leave:
            yield self._pending.popleft().result()
