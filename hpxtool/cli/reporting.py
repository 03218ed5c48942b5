"""The one place where errors, notices and signals become messages and exit codes.

Stopping tidily.
"""

import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import click

import hpxtool
from hpxtool.cli.options import Batch
from hpxtool.errors import HpxError, HpxNotice, HpxWarning, OptionError, printable
from hpxtool.io.descriptors import BlockingFile

FAILURES = (HpxError, MemoryError, OSError)


class ReportingGroup(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        _wait_on_full_pipes()
        try:
            with unwinding_on_signals():
                return super().invoke(ctx)
        except OptionError as error:
            raise click.UsageError(printable(str(error))) from error
        except BrokenPipeError:
            # Python flushes stdout as it exits, and would complain of the closed pipe then.
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            raise SystemExit(128 + signal.SIGPIPE) from None
        except FAILURES as error:
            raise click.ClickException(printable(failure_text(error))) from error


def failure_text(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"A read or write failed: {error.strerror or error}."
    return "There is not enough memory for this input." if isinstance(error, MemoryError) else str(error)


def convert(name: str, *, quiet: bool, batch: Batch | None, skip_existing: bool, **settings: Any) -> None:
    """Run the library function of that name, once or for a batch, and tell the user what it has to say."""
    if batch is not None:
        from hpxtool.cli.batch import run_batch

        del settings["source"], settings["target"]
        run_batch(name, batch, settings, quiet=quiet, skip_existing=skip_existing)
        return
    from hpxtool.io.output import Output

    if skip_existing and (output := Output(settings["target"])).exists and not output.overwrite:
        announce(f"Skipped {output.name}, which exists.", quiet=quiet)
        return
    with notices(quiet=quiet, at_once=True):
        written = library_function(name)(progress=is_watched(quiet=quiet), **settings)
    announce(written, quiet=quiet)


def library_function(name: str) -> Any:
    """Modules last as long as the process, so the collector is kept from searching them, now and at the exit."""
    gc.disable()
    try:
        return getattr(hpxtool, name)
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def notices(*, quiet: bool, at_once: bool = False) -> Iterator[None]:
    """Print the library's notices once the work has succeeded, so that an error stands alone.

    A conversion holds its notes back itself until it is ready to write, and those are printed `at_once`.
    """
    lines: list[str] = []

    def hear(label: str, text: str) -> None:
        lines.append(f"{label}: {printable(text)}")
        if at_once:
            click.echo(lines.pop(), err=True)

    with heard(hear, quiet=quiet):
        yield
    for line in lines:
        click.echo(line, err=True)


@contextmanager
def heard(hear: Callable[[str, str], object], *, quiet: bool) -> Iterator[None]:
    """Hand the label and the text of each of the library's notices to `hear`."""
    labels: dict[type[Warning], str] = {HpxWarning: "Warning"} | ({} if quiet else {HpxNotice: "Note"})

    def show(message: Warning | str, category: type[Warning], *_where: Any, **_more: Any) -> None:
        if category in labels:
            hear(labels[category], str(message))

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = show
        yield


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
            file = io.BufferedWriter(BlockingFile(io.FileIO(stream.fileno(), "w", closefd=False)))
            setattr(sys, name, io.TextIOWrapper(file, stream.encoding, stream.errors, line_buffering=True))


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
