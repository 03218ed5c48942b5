"""Work shared among the cores, with its results in order."""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

Result = TypeVar("Result")

_MOST_THREADS = 8  # the one thread that feeds them cannot keep more busy


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Conveyor(Generic[Result]):
    """Runs jobs on threads. The thread that adds them hands each result to `deliver`, and few ever wait."""

    def __init__(self, deliver: Callable[[Result], object], most_threads: int = _MOST_THREADS) -> None:
        threads = min(usable_cores(), most_threads, _MOST_THREADS)
        self._deliver = deliver
        self._pool = ThreadPoolExecutor(threads)
        self._pending: deque[Future[Result]] = deque()
        self._most_pending = 2 * threads + 2

    def add(self, job: Callable[[], Result]) -> None:
        self._pending.append(self._pool.submit(job))
        if len(self._pending) > self._most_pending:
            self._deliver(self._pending.popleft().result())

    def drain(self) -> None:
        while self._pending:
            self._deliver(self._pending.popleft().result())

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
