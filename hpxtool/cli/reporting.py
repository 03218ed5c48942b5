"""The one place where errors, notes and signals become messages and exit statuses."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from copy import copy
from typing import Any

import click

import hpxtool
from hpxtool.errors import HpxError, HpxNotice, HpxWarning, OptionError, naming_flags, printable, warn
from hpxtool.io.descriptors import BlockingFile
from hpxtool.io.stopping import stop_on_signals
from hpxtool.io.urls import is_url, without_secrets

FAILURES = (HpxError, MemoryError, OSError)

_BROKEN_PIPE_STATUS = 141  # as a shell reports SIGPIPE


class ReportingGroup(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        _wait_on_full_pipes()
        urls = list(filter(is_url, ctx.args))
        try:
            with naming_flags(), stop_on_signals() if os.name == "posix" else nullcontext():
                return super().invoke(ctx)
        except click.UsageError as error:
            # click repeats the words that it does not understand.
            if (message := without_secrets(error.format_message(), urls)) == error.format_message():
                raise
            raise click.UsageError(message, error.ctx) from None
        except OptionError as error:
            raise click.UsageError(printable(without_secrets(str(error)))) from error
        except BrokenPipeError:
            # Python flushes stdout as it exits, and would then report the closed pipe.
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            raise SystemExit(_BROKEN_PIPE_STATUS) from None
        except FAILURES as error:
            raise click.ClickException(printable(failure_text(error))) from error


def failure_text(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"A read or write failed: {error.strerror or error}."
    return "There is not enough memory for this input." if isinstance(error, MemoryError) else str(error)


def library_function(name: str) -> Any:
    """Import and return a public function. The garbage collector then ignores the imported modules, to save time."""
    gc.disable()
    try:
        return getattr(hpxtool, name)
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def printing_messages(*, quiet: bool, at_once: bool = False) -> Iterator[None]:
    """Print the library's notes and warnings after the work has succeeded, so that an error is printed alone.

    A conversion delays its own notes until it is ready to write, so those can be printed `at_once`.
    """
    lines: list[str] = []

    def handle(label: str, text: str) -> None:
        lines.append(f"{label}: {printable(text)}")
        if at_once:
            click.echo(lines.pop(), err=True)

    with redirect_messages(handle, quiet=quiet):
        yield
    for line in lines:
        click.echo(line, err=True)


@contextmanager
def redirect_messages(handle: Callable[[str, str], object], *, quiet: bool) -> Iterator[None]:
    """Pass the label and the text of each note and warning to `handle`, and send anything that is printed to stderr."""
    labels: dict[type[Warning], str] = {HpxWarning: "Warning"} | ({} if quiet else {HpxNotice: "Note"})
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_where: Any, **_more: Any) -> None:
        # Each batch of planes or rows may give the same message.
        if category in labels and str(message) not in shown:
            shown.add(str(message))
            handle(labels[category], str(message))

    # Data goes straight to file descriptor 1, so whatever another library prints would corrupt it.
    with naming_flags(), warnings.catch_warnings(action="always"), redirect_stdout(sys.stderr):
        warnings.showwarning = show
        yield


def warn_of_repeated_options(ctx: click.Context, args: list[str]) -> None:
    """Warn of each option that takes one value but was given several. click silently keeps the last."""
    params = [copy(param) for param in ctx.command.get_params(ctx)]
    options = [each for each in params if isinstance(each, click.Option) and not (each.multiple or each.is_flag)]
    for option in options:
        option.multiple = True  # so that a second parse collects every value
    given, _, _ = click.Command(None, params=params, add_help_option=False).make_parser(ctx).parse_args(list(args))
    with printing_messages(quiet=False):
        for option in options:
            texts = given.get(option.name or "", [])
            if len(texts) > 1 and not _mean_the_same(ctx, option, texts):
                flag, last = max(option.opts, key=len), without_secrets(texts[-1], filter(is_url, texts))
                warn(f"{flag} takes one value, but was given {len(texts)}. Only the last is used: {last}")


def _mean_the_same(ctx: click.Context, option: click.Option, texts: list[str]) -> bool:
    try:
        return len({option.type(text, option, ctx) for text in set(texts)}) == 1
    except click.BadParameter:
        return False


def is_interactive(*, quiet: bool) -> bool:
    """Return whether stderr is a terminal on which to show progress and a summary."""
    return not quiet and sys.stderr is not None and sys.stderr.isatty()


def announce(result: object, *, quiet: bool) -> None:
    if is_interactive(quiet=quiet):
        click.echo(printable(str(result)), err=True)


def _wait_on_full_pipes() -> None:
    """Make stdout and stderr block. Python's own streams lose text on a pipe that another process made non-blocking."""
    for name in ("stdout", "stderr") if os.name == "posix" else ():
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__") and not os.get_blocking(stream.fileno()):
            file = io.BufferedWriter(BlockingFile(io.FileIO(stream.fileno(), "w", closefd=False)))
            setattr(sys, name, io.TextIOWrapper(file, stream.encoding, stream.errors, line_buffering=True))
