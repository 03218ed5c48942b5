"""The exceptions and warnings of the library, and helpers to word them.

Every message is written for the command line, with flags such as `--nside`. For a Python caller, this module rewords
it with `python_wording`, and makes a warning point at the caller's line.
"""

import sys
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from types import FrameType
from typing import Any, cast, get_args

CallSite = tuple[str, int, dict[str, Any]]
"""The file, the line and the global variables of the code that called hpxtool."""

_names_flags = False  # for the whole process, since a command has threads of its own and of other libraries
_thread_state = threading.local()


class HpxError(Exception):
    """The base class of every error that hpxtool raises on purpose."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(_worded(each) if isinstance(each, str) else each for each in args))
        self._as_written = args

    def __reduce__(self) -> tuple[Any, ...]:
        # A Dask worker cannot know who started the work, so the process that receives an error words it again.
        return type(self), self._as_written, self.__dict__

    def __format__(self, spec: str) -> str:
        # A message that quotes an error needs its flags too, since `info` returns notes as `info --json` prints them.
        is_quoted = len(self._as_written) == 1 and _is_in_package(sys._getframe(1))
        return format(str(self._as_written[0] if is_quoted else self), spec)


class InputError(HpxError):
    """The input is unreadable, damaged, or not the kind of data that the function needs."""


class OutputError(HpxError):
    """The output cannot be written, is too large, or would replace an existing file."""


class OptionError(HpxError, ValueError):
    """An option has a bad value, or cannot be combined with another option."""


class HpxNotice(UserWarning):
    """A note that something was assumed or left out. The command line prints it after "Note:"."""


class HpxWarning(UserWarning):
    """A warning that the data contradicts itself or its header. The command line prints it after "Warning:"."""


def emit_notes(notes: Iterable[str]) -> None:
    """Issue each distinct note as an HpxNotice."""
    for note in dict.fromkeys(notes):
        _issue(note, HpxNotice)


def warn(message: str) -> None:
    """Issue an HpxWarning."""
    _issue(message, HpxWarning)


def _issue(message: str, category: type[Warning]) -> None:
    file, line, variables = call_site()
    registry = variables.setdefault("__warningregistry__", {})
    warnings.warn_explicit(_worded(message), category, file, line, variables.get("__name__", "<string>"), registry)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Leave the flags in all messages while a command runs."""
    global _names_flags
    before, _names_flags = _names_flags, True
    try:
        yield
    finally:
        _names_flags = before


def _worded(message: str) -> str:
    if _names_flags:
        return message
    from hpxtool.python_wording import for_python  # its patterns would slow the start of every command

    return for_python(message)


def call_site() -> CallSite:
    """Return the line from which hpxtool was called."""
    frame = _caller(sys._getframe()) or sys._getframe()
    if frame.f_globals.get("__name__") in ("threading", "concurrent.futures.thread"):
        if site := getattr(_thread_state, "call_site", None):
            return cast(CallSite, site)
        # The threads that download do not know their caller, which is nearly always in the main thread.
        frame = _caller(sys._current_frames().get(threading.main_thread().ident or 0)) or frame
    return frame.f_code.co_filename, frame.f_lineno, frame.f_globals


def inherit_call_site(site: CallSite) -> None:
    """Make the warnings of this worker thread point at the line for which it works."""
    _thread_state.call_site = site


def _caller(frame: FrameType | None) -> FrameType | None:
    """Return the frame that called the outermost frame of hpxtool. Those further in may be functools' or Dask's."""
    caller = None
    while frame is not None:
        if _is_in_package(frame) or (frame is caller and frame.f_globals.get("__name__") == "contextlib"):
            caller = frame.f_back
        frame = frame.f_back
    return caller


def _is_in_package(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] == __package__


def printable(text: str) -> str:
    """Escape control characters, which a path or a header could use to drive the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def short_list(names: Iterable[str], most: int = 4) -> str:
    """Join the first few distinct names with commas, and end with "..." if there are more."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct if len(distinct) <= most else [*distinct[:most], "..."])


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 column" or "3 columns"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def check_choice(name: str, value: object, choices: object) -> None:
    """Raise OptionError unless `value` is None or a value of the Literal type `choices`."""
    if value is not None and (not isinstance(value, Hashable) or value not in get_args(choices)):
        raise OptionError(f"{name} is {value!r}, but must be one of {', '.join(map(str, get_args(choices)))}.")


def require_extra(extra: str, reason: str, *modules: str, error: type[HpxError] = InputError) -> None:
    """Raise an error that says how to install an optional extra, if one of its `modules` is missing."""
    for module in modules:
        if find_spec(module) is None:
            raise error(f"{reason}, which needs {module}. Install it with: pip install 'hpxtool[{extra}]'")


@contextmanager
def as_input_error(message: Callable[[Exception], str]) -> Iterator[None]:
    """Re-raise any failure of another library's parser or decoder as an InputError. They raise many types."""
    try:
        yield
    except (HpxError, MemoryError):
        raise
    except Exception as error:
        raise InputError(message(error)) from error
