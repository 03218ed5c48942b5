"""Stopping tidily."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Turn a stop signal into an exception, so that temporary files are removed on the way out."""

    is_stopping = False

    def stop(number: int, _frame: FrameType | None) -> None:
        nonlocal is_stopping
        if not is_stopping:  # a second signal must not cut the tidying short
            is_stopping = True
            raise SystemExit(128 + number)

    # nohup and background jobs ignore some of these on purpose.
    heeded = [number for number in _STOP_SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
    previous = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield
    finally:
        if not is_stopping:
            for number, handler in previous.items():
                signal.signal(number, handler)
