"""What the library raises and warns. The command line turns each into a message."""

import warnings
from collections.abc import Iterable


class HpxError(Exception):
    """The base of every error that hpxtool raises on purpose."""


class InputError(HpxError):
    """The input is unreadable, damaged, or not what the call needs."""


class OutputError(HpxError):
    """The output cannot be written, or must not be."""


class OptionError(HpxError, ValueError):
    """An option has a bad value, or does not go with another."""


class HpxNotice(UserWarning):
    """Something was assumed or left out."""


class HpxWarning(UserWarning):
    """The data contradicts itself or its header."""


def emit_notes(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        warnings.warn(note, HpxNotice, stacklevel=2)


def warn(message: str) -> None:
    warnings.warn(message, HpxWarning, stacklevel=2)


def printable(text: str) -> str:
    """Escape control characters, which a path or a header could use to drive the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def short_list(names: Iterable[str], most: int = 4) -> str:
    """The first few different names, for a message."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:most] + ["..."] * (len(distinct) > most))
