"""Worker processes that share a list of tasks.

Unlike a standard pool, `results` reports which task killed a worker, and continues with the other tasks.
"""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import TypeVar, cast

from hpxtool.cli.reporting import exit_on_signals

WorkItem = TypeVar("WorkItem")
Result = TypeVar("Result")


@dataclass(frozen=True)
class WorkerFailure:
    process_id: int
    status: int

    def __str__(self) -> str:
        if self.status == -signal.SIGKILL:
            return "its worker was killed, perhaps for lack of memory. Try fewer --jobs."
        cause = signal.strsignal(-self.status) if self.status < 0 else f"status {self.status}"
        return f"its worker ended early ({cause})."


def results(
    work: Callable[[WorkItem], Result], tasks: Sequence[WorkItem], count: int
) -> Generator[tuple[WorkItem, Result | WorkerFailure], None, None]:
    """Yield each task with its result, as the tasks finish.

    Closing the generator stops the workers and waits for them.
    """
    waiting = list(reversed(tasks))
    workers: dict[Connection, BaseProcess] = {}
    busy: dict[Connection, WorkItem] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                connection = next((each for each in workers if each not in busy), None) or _start(work, workers)
                busy[connection] = waiting.pop()
                with suppress(OSError):  # a dead worker is noticed when its result is read
                    connection.send(busy[connection])
            for connection in cast(list[Connection], wait(list(busy))):
                yield busy.pop(connection), _receive(connection, workers)
    finally:
        for connection, worker in workers.items():
            connection.close()
            if connection in busy:
                worker.terminate()
        for worker in workers.values():
            worker.join()


def _start(work: Callable[[WorkItem], object], workers: dict[Connection, BaseProcess]) -> Connection:
    parent_end, child_end = multiprocessing.Pipe()
    # A forked worker inherits the imported modules, but the system libraries of macOS are not safe to fork.
    context = multiprocessing.get_context("spawn") if sys.platform == "darwin" else multiprocessing.get_context("fork")
    worker = context.Process(target=_serve, args=(work, child_end, [parent_end, *workers]))
    worker.start()
    workers[parent_end] = worker
    child_end.close()
    return parent_end


def _receive(connection: Connection, workers: dict[Connection, BaseProcess]) -> Result | WorkerFailure:
    try:
        return cast(Result, connection.recv())
    except (EOFError, OSError):
        worker = workers.pop(connection)
        connection.close()
        worker.join()
        return WorkerFailure(worker.pid or 0, worker.exitcode or 0)


def _serve(work: Callable[[WorkItem], object], connection: Connection, inherited: list[Connection]) -> None:
    # If these stayed open, the worker would never notice that its parent has exited.
    for each in inherited:
        each.close()
    with exit_on_signals(), suppress(EOFError, ConnectionError):
        while True:
            connection.send(work(connection.recv()))
