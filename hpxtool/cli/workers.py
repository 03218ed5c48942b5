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

from hpxtool.io.stopping import POLL_SECONDS, STOP_SIGNALS, check_stop, cleaning_up, stop_on_signals, without_deadline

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

    def stop_workers() -> None:
        for connection, worker in list(workers.items()):
            if connection in busy:
                worker.terminate()
            connection.close()
        for worker in list(workers.values()):
            worker.join()

    # Each worker has a deadline of its own.
    with without_deadline(), cleaning_up(stop_workers):
        while waiting or busy:
            while waiting and len(busy) < count:
                connection = next((each for each in workers if each not in busy), None) or _start(work, workers)
                busy[connection] = waiting.pop()
                with suppress(OSError):  # a dead worker is noticed when its result is read
                    connection.send(busy[connection])
            finished = cast(list[Connection], wait(list(busy), POLL_SECONDS))
            check_stop()
            for connection in finished:
                yield busy.pop(connection), _receive(connection, workers)


def _start(work: Callable[[WorkItem], object], workers: dict[Connection, BaseProcess]) -> Connection:
    parent_end, child_end = multiprocessing.Pipe()
    # A forked worker inherits the imported modules, but the system libraries of macOS are not safe to fork.
    context = multiprocessing.get_context("spawn") if sys.platform == "darwin" else multiprocessing.get_context("fork")
    worker = context.Process(target=_serve, args=(work, child_end, [parent_end, *workers]))
    # Python forgets a signal that arrives during a fork, so signals are held back until the worker is ready.
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        worker.start()
        workers[parent_end] = worker
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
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
    with stop_on_signals(), suppress(EOFError, ConnectionError):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        while True:
            connection.send(work(connection.recv()))
