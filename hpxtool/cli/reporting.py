"""The one place where errors, notices and signals become messages and exit codes."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import click

import hpxtool
from hpxtool.errors import HpxError, HpxNotice, HpxWarning, OptionError, printable
from hpxtool.streams.descriptors import PatientFile

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class ReportingGroup(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        _wait_on_full_pipes()
        try:
            with _unwinding_on_signals():
                return super().invoke(ctx)
        except OptionError as error:
            raise click.UsageError(printable(str(error))) from error
        except HpxError as error:
            raise click.ClickException(printable(str(error))) from error
        except MemoryError as error:
            raise click.ClickException("There is not enough memory for this input.") from error
        except BrokenPipeError:
            # Python flushes stdout as it exits, and would complain of the closed pipe then.
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            raise SystemExit(128 + signal.SIGPIPE) from None
        except OSError as error:
            raise click.ClickException(f"A read or write failed: {error.strerror or error}.") from error


def convert(name: str, *, quiet: bool, **settings: Any) -> None:
    """Run the library function of that name, and tell the user what it has to say."""
    with notices(quiet=quiet, at_once=True):
        written = getattr(hpxtool, name)(progress=is_watched(quiet=quiet), **settings)
    announce(written, quiet=quiet)


@contextmanager
def notices(*, quiet: bool, at_once: bool = False) -> Iterator[None]:
    """Print the library's notices once the work has succeeded, so that an error stands alone.

    A conversion holds its notes back itself until it is ready to write, and those are printed `at_once`.
    """
    labels: dict[type[Warning], str] = {HpxWarning: "Warning"} | ({} if quiet else {HpxNotice: "Note"})
    lines: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_where: Any, **_more: Any) -> None:
        if category in labels:
            lines.append(f"{labels[category]}: {printable(str(message))}")
            if at_once:
                click.echo(lines.pop(), err=True)

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = show
        yield
    for line in lines:
        click.echo(line, err=True)


def is_watched(*, quiet: bool) -> bool:
    """Whether someone is there to see progress and a closing line."""
    return not quiet and sys.stderr is not None and sys.stderr.isatty()


def announce(result: object, *, quiet: bool) -> None:
    if is_watched(quiet=quiet):
        click.echo(printable(str(result)), err=True)


def _wait_on_full_pipes() -> None:
    """Python's own streams fail, or lose text, on a full pipe that another process has made non-blocking."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__") and not os.get_blocking(stream.fileno()):
            file = io.BufferedWriter(PatientFile(io.FileIO(stream.fileno(), "w", closefd=False)))
            setattr(sys, name, io.TextIOWrapper(file, stream.encoding, stream.errors, line_buffering=True))


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Turn a stop signal into an exception, so that temporary files are removed on the way out."""

    def stop(number: int, _frame: FrameType | None) -> None:
        for each in _STOP_SIGNALS:
            signal.signal(each, signal.SIG_IGN)
        raise SystemExit(128 + number)

    # nohup and background jobs ignore some of these on purpose.
    heeded = [number for number in _STOP_SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
    previous = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
