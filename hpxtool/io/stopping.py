"""Stopping a command when a signal arrives.

The signal handler must not raise an exception. It runs between any two instructions of the main thread, even inside
the locks of a thread pool, and a lock that is never released makes the other threads wait for ever. So the handler only
records the signal, and each thread stops when it next calls `check_stop`.

A command may be waiting for a pipe, or be busy in another library. If it has not ended after half a second, or if a
second signal arrives, its temporary files are removed and the process ends at once. A thread of its own sees to that.
It learns of signals through a pipe, because Python calls no handler until the main thread has stopped waiting.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from select import select

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
POLL_SECONDS = 0.05
"""How long a thread may wait for something else before it calls `check_stop` again."""

_GRACE_SECONDS = 0.5

_signals: list[int] = []
_clean_ups: list[Callable[[], object]] = []
_has_deadline = threading.Event()
_publishing = threading.Lock()


def is_stopping() -> bool:
    return bool(_signals)


def check_stop() -> None:
    """Raise SystemExit if a signal has asked the command to stop. Any thread may call this function."""
    if _signals:
        raise SystemExit(128 + _signals[0])


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Handle the stop signals. The exit status of a signal replaces any other error."""
    _clean_ups.clear()  # a forked worker must not clean up for its parent
    _has_deadline.set()
    # nohup and background jobs ignore some of these on purpose.
    handled = [number for number in STOP_SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
    lowest, (reader, writer) = [*os.pipe(), *os.pipe()], os.pipe()
    for descriptor in lowest:  # the pipe must not take the number of a closed stdin or stdout
        os.close(descriptor)
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer)
    threading.Thread(target=_end_process_after_signal, args=[reader], daemon=True).start()
    previous = {number: signal.signal(number, lambda number, _frame: _signals.append(number)) for number in handled}
    try:
        yield
    finally:
        check_stop()
        for number, handler in previous.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(-1)
        os.close(writer)


@contextmanager
def cleaning_up(clean_up: Callable[[], object]) -> Iterator[None]:
    """Call `clean_up` after the block, or when the process must end at once. It may be called twice."""
    _clean_ups.append(clean_up)
    try:
        check_stop()
        yield
    finally:
        clean_up()
        _clean_ups.remove(clean_up)


@contextmanager
def without_deadline() -> Iterator[None]:
    """Let the block take its time to stop, because it must wait for other processes. A second signal still ends it."""
    _has_deadline.clear()
    try:
        yield
    finally:
        _has_deadline.set()


@contextmanager
def publishing() -> Iterator[None]:
    """Keep the clean-up from starting while the block gives an output its final name."""
    with _publishing:
        check_stop()
        yield


def _end_process_after_signal(descriptor: int) -> None:
    with open(descriptor, "rb", buffering=0) as pipe:
        # Each signal gives one byte, and the pipe is closed when the command ends.
        if not (first := pipe.read(1)):
            return
        _signals.append(first[0])
        deadline = time.monotonic() + _GRACE_SECONDS
        while not (_has_deadline.is_set() and time.monotonic() > deadline) and not select([pipe], [], [], 0.01)[0]:
            pass
        with _publishing:
            for clean_up in _clean_ups[::-1]:
                with suppress(Exception):
                    clean_up()
            os._exit(128 + _signals[0])
