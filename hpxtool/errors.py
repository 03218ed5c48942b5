"""The exceptions and warnings of the library, and helpers to word them. The command line prints each as a message."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec


class HpxError(Exception):
    """The base class of every error that hpxtool raises on purpose."""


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
        warnings.warn(note, HpxNotice, stacklevel=2)


def warn(message: str) -> None:
    """Issue an HpxWarning."""
    warnings.warn(message, HpxWarning, stacklevel=2)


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
