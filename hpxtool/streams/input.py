"""Input with random access. Pipes and gzip are first copied to a nameless temporary file."""

import gzip
import io
import os
import shutil
import stat
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, repeat
from typing import BinaryIO

import numpy as np

from hpxtool.errors import InputError
from hpxtool.numerics.types import Array, Indices
from hpxtool.streams.progress import byte_progress
from hpxtool.streams.sizes import format_size
from hpxtool.vocabulary import STANDARD_STREAM, PathLike

_CHUNK = 1 << 20
_GZIP_MAGIC = b"\x1f\x8b"

Admit = Callable[[str, bytes], None]


class InputFile:
    """Bytes that any thread can read at any offset. Plain reads keep memory flat, as a memory map would not."""

    def __init__(self, name: str, file: BinaryIO, spooler: "Spooler") -> None:
        self.name = name
        self.file = file
        self.spooler = spooler
        self.size = os.fstat(file.fileno()).st_size

    def read(self, offset: int, count: int) -> bytes:
        """Up to `count` bytes: fewer at the end of the file."""
        with read_errors(self.name):
            return os.pread(self.file.fileno(), count, offset) if offset < self.size else b""

    def read_pieces(self, out: Array, positions: Indices, offsets: Indices, sizes: Indices) -> None:
        """Copy `sizes` bytes from each of `offsets` to the matching position in the contiguous `out`."""
        # Pieces that follow each other in both places need only one call.
        follows = (offsets[1:] == (offsets + sizes)[:-1]) & (positions[1:] == (positions + sizes)[:-1])
        if follows.any():
            firsts = np.flatnonzero(np.r_[True, ~follows])
            positions, offsets, sizes = positions[firsts], offsets[firsts], np.add.reduceat(sizes, firsts)
        memory = out.reshape(-1).view(np.uint8).data
        targets = map(memory.__getitem__, map(slice, positions.tolist(), (positions + sizes).tolist()))
        # A ring table takes some 10^5 reads, so the loop is left to `map`, which runs in C.
        with read_errors(self.name):
            done = sum(map(os.preadv, repeat(self.file.fileno()), zip(targets), offsets.tolist()))
        if done != sizes.sum():
            raise InputError(f"{self.name} became shorter while it was being read.")


class Spooler:
    """Makes temporary copies of bounded size, which last as long as `stack`."""

    def __init__(self, stack: ExitStack, max_size: int, progress: bool) -> None:
        self._stack = stack
        self._max_size = max_size
        self._progress = progress

    def copy(self, name: str, chunks: Iterable[bytes], size: int | None = None) -> InputFile:
        try:
            self._check(name, size or 0)
            if size is not None and size > shutil.disk_usage(tempfile.gettempdir()).free:
                raise InputError(
                    f"{name} unpacks to {format_size(size)}, more than is free in {tempfile.gettempdir()}. "
                    "Set TMPDIR to a folder with room."
                )
            # Unbuffered, so that closing it on a full disk cannot fail a second time.
            file = self._stack.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
            with byte_progress("Reading", size, shown=self._progress) as advance:
                for chunk in chunks:
                    self._check(name, file.tell() + len(chunk))
                    rest = memoryview(chunk)
                    while rest:
                        rest = rest[file.write(rest) :]
                    advance(len(chunk))
        except OSError as error:
            raise InputError(
                f"Cannot keep a temporary copy of {name}: {error.strerror or error}. Set TMPDIR to a folder with room."
            ) from error
        return InputFile(name, file, self)

    def _check(self, name: str, size: int) -> None:
        if size > self._max_size:
            raise InputError(
                f"{name} unpacks to more than the limit of {format_size(self._max_size)}. Raise it with --max-size."
            )


def source_name(path: PathLike) -> str:
    return "stdin" if os.fspath(path) == STANDARD_STREAM else os.fspath(path)


@contextmanager
def open_input(path: PathLike, spooler: Spooler, admit: Admit, *, whole: bool) -> Iterator[InputFile]:
    """`admit` sees the name and the first bytes, and may refuse. `whole` says that all of the file will be read."""
    from_stdin, name = os.fspath(path) == STANDARD_STREAM, source_name(path)
    with ExitStack() as stack:
        with read_errors(name):
            file = stack.enter_context(open(0 if from_stdin else path, "rb", closefd=not from_stdin))
            if file.isatty():
                raise InputError(f"{name} is a terminal. Name an INPUT file, or pipe one in.")
            in_place = stat.S_ISREG(os.fstat(file.fileno()).st_mode) and file.tell() == 0
            head = file.read(80)
        if in_place and not head.startswith(_GZIP_MAGIC):
            admit(name, head)
            yield InputFile(name, file, spooler)
        else:
            yield spooler.copy(name, _chunks(name, _Resumed(head, file), head.startswith(_GZIP_MAGIC), admit))


def _chunks(name: str, stream: "_Resumed", compressed: bool, admit: Admit) -> Iterator[bytes]:
    with read_errors(name), gzip.GzipFile(fileobj=stream) if compressed else stream as plain:
        head = plain.read(80)
        admit(name, head)
        yield from chain([head], iter(lambda: plain.read(_CHUNK), b""))


class _Resumed(io.BufferedIOBase):
    """A stream with the bytes already taken from it put back."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def read(self, size: int | None = -1) -> bytes:
        return self._head.read(size) or self._rest.read(-1 if size is None else size)


@contextmanager
def read_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name} is a broken gzip file, damaged or cut short ({error}).") from error
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error
