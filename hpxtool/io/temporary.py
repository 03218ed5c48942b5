"""Temporary files and folders in TMPDIR. A bad TMPDIR is an error here, whereas `tempfile` would silently skip it."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from hpxtool.errors import HpxError, OutputError
from hpxtool.io.sizes import format_size
from hpxtool.io.stopping import cleaning_up

_REMEDY = "Set TMPDIR to a folder with enough free space."


@contextmanager
def temporary_file(description: str, size: int = 0, error: type[HpxError] = OutputError) -> Iterator[BinaryIO]:
    """Yield an anonymous file, after checking that `size` bytes are free. Write to it inside `temporary_errors`.

    `description` names the content in error messages, and `error` is the exception type to raise.
    """
    import tempfile

    with temporary_errors(description, error):
        _check_free_space(description, size, error)
        # Unbuffered, so that closing it on a full disk cannot fail a second time.
        file = tempfile.TemporaryFile(buffering=0, dir=_tmpdir())  # noqa: SIM115
    with file:
        yield file


@contextmanager
def temporary_folder(description: str, size: int = 0, error: type[HpxError] = OutputError) -> Iterator[Path]:
    """Yield a temporary folder, for a library that needs a path. The arguments are those of `temporary_file`."""
    import tempfile

    with temporary_errors(description, error):
        _check_free_space(description, size, error)
        folder = tempfile.TemporaryDirectory(prefix="hpxtool-", dir=_tmpdir(), ignore_cleanup_errors=True)
    with cleaning_up(folder.cleanup):
        yield Path(folder.name)


@contextmanager
def temporary_errors(description: str, error: type[HpxError] = OutputError) -> Iterator[None]:
    """Re-raise an OSError, other than a broken pipe, as an `error` that says how to change the temporary folder."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as cause:
        raise error(
            f"Cannot keep a temporary copy of {description} in {_tmpdir()}: {cause.strerror or cause}. {_REMEDY}"
        ) from cause


def _tmpdir() -> str:
    return os.environ.get("TMPDIR") or os.environ.get("TEMP") or os.environ.get("TMP") or "/tmp"


def _check_free_space(description: str, size: int, error: type[HpxError]) -> None:
    if size and size > shutil.disk_usage(_tmpdir()).free:
        raise error(
            f"A temporary copy of {description} takes {format_size(size)}, more than is free in {_tmpdir()}. {_REMEDY}"
        )
