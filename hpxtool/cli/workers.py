"""Processes that share a list of tasks. Unlike a standard pool, they tell which task killed one, and carry on."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import TypeVar, cast

from hpxtool.cli.reporting import unwinding_on_signals

WorkItem = TypeVar("WorkItem")
Result = TypeVar("Result")


@dataclass(frozen=True)
class WorkerFailure:
    process_id: int
    status: int

    def __str__(self) -> str:
        if self.status == -signal.SIGKILL:
            return "its worker was killed, perhaps for want of memory. Try fewer --jobs."
        cause = signal.strsignal(-self.status) if self.status < 0 else f"status {self.status}"
        return f"its worker ended early ({cause})."


def results(
    work: Callable[[WorkItem], Result], tasks: Sequence[WorkItem], count: int
) -> Generator[tuple[WorkItem, Result | WorkerFailure], None, None]:
    """Each task with its result, as they finish. Closing this stops the workers, and waits for them to tidy up."""
    waiting = list(reversed(tasks))
    workers: dict[Connection, BaseProcess] = {}
    busy: dict[Connection, WorkItem] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                line = next((each for each in workers if each not in busy), None) or _start(work, workers)
                busy[line] = waiting.pop()
                with suppress(OSError):  # a dead worker shows as its answer is read
                    line.send(busy[line])
            for line in cast(list[Connection], wait(list(busy))):
                yield busy.pop(line), _answer(line, workers)
    finally:
        for line, worker in workers.items():
            line.close()
            if line in busy:
                worker.terminate()
        for worker in workers.values():
            worker.join()


def _start(work: Callable[[WorkItem], object], workers: dict[Connection, BaseProcess]) -> Connection:
    ours, theirs = multiprocessing.Pipe()
    # A fork has our imports already, but the system libraries of macOS do not survive one.
    context = multiprocessing.get_context("spawn") if sys.platform == "darwin" else multiprocessing.get_context("fork")
    worker = context.Process(target=_serve, args=(work, theirs, [ours, *workers]))
    worker.start()
    workers[ours] = worker
    theirs.close()
    return ours


def _answer(line: Connection, workers: dict[Connection, BaseProcess]) -> Result | WorkerFailure:
    try:
        return cast(Result, line.recv())
    except (EOFError, OSError):
        worker = workers.pop(line)
        line.close()
        worker.join()
        return WorkerFailure(worker.pid or 0, worker.exitcode or 0)


def _serve(work: Callable[[WorkItem], object], line: Connection, inherited: list[Connection]) -> None:
    # With these open, it would never learn that the parent has gone.
    for each in inherited:
        each.close()
    with unwinding_on_signals(), suppress(EOFError, ConnectionError):
        while True:
            line.send(work(line.recv()))
