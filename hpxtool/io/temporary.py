"""Scratch space in TMPDIR. Left to itself, `tempfile` would pass over a bad TMPDIR without a word."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from hpxtool.errors import HpxError, OutputError
from hpxtool.io.sizes import format_size

_REMEDY = "Set TMPDIR to a folder with room."


@contextmanager
def temporary_file(what: str, size: int = 0, error: type[HpxError] = OutputError) -> Iterator[BinaryIO]:
    """A nameless file for `what`, which will take `size` bytes. Write to it under `temporary_errors`."""
    import tempfile

    with temporary_errors(what, error):
        _check_room(what, size, error)
        # Unbuffered, so that closing it on a full disk cannot fail a second time.
        file = tempfile.TemporaryFile(buffering=0, dir=_place())  # noqa: SIM115
    with file:
        yield file


@contextmanager
def temporary_folder(what: str, size: int = 0, error: type[HpxError] = OutputError) -> Iterator[Path]:
    """The same for a library that needs a path."""
    import tempfile

    with temporary_errors(what, error):
        _check_room(what, size, error)
        folder = tempfile.TemporaryDirectory(prefix="hpxtool-", dir=_place(), ignore_cleanup_errors=True)
    with folder as name:
        yield Path(name)


@contextmanager
def temporary_errors(what: str, error: type[HpxError] = OutputError) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as cause:
        raise error(
            f"Cannot keep a temporary copy of {what} in {_place()}: {cause.strerror or cause}. {_REMEDY}"
        ) from cause


def _place() -> str:
    return os.environ.get("TMPDIR") or os.environ.get("TEMP") or os.environ.get("TMP") or "/tmp"


def _check_room(what: str, size: int, error: type[HpxError]) -> None:
    if size and size > shutil.disk_usage(_place()).free:
        raise error(f"A temporary copy of {what} takes {format_size(size)}, more than is free in {_place()}. {_REMEDY}")
