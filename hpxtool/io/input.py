"""Input with random access. Pipes and gzip are first copied to a nameless temporary file."""

import io
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from itertools import chain
from typing import BinaryIO

import numpy as np

from hpxtool.choices import STANDARD_STREAM, PathLike
from hpxtool.errors import InputError
from hpxtool.io import deflate
from hpxtool.io.descriptors import BlockingFile, copy_from_memory, read_from_file, write_all
from hpxtool.io.progress import byte_progress
from hpxtool.io.read_ahead import ReadAhead
from hpxtool.io.sizes import format_size
from hpxtool.io.temporary import temporary_errors, temporary_file
from hpxtool.io.threads import ordered_map
from hpxtool.types import Array, Indices

_CHUNK = 1 << 20
_MOST_HELD = 64 << 20
_MANY_PIECES = 64
_SHORT_PIECE = 6 << 10

Admit = Callable[[str, bytes], None]


class InputFile:
    """Bytes that any thread can read at any offset. Plain reads keep memory flat, as a memory map would not."""

    def __init__(self, name: str, file: BinaryIO, spooler: "Spooler", *, whole: bool = True) -> None:
        self.name = name
        self.file = file
        self.spooler = spooler
        self.size = os.fstat(file.fileno()).st_size
        self.is_wanted_whole = whole
        self._may_hold = whole and _SHORT_PIECE <= self.size <= _MOST_HELD
        self._ahead = ReadAhead(file.fileno(), self.size, whole=whole)

    def read(self, offset: int, count: int) -> bytes:
        """Up to `count` bytes: fewer at the end of the file."""
        with read_errors(self.name):
            return os.pread(self.file.fileno(), count, offset) if offset < self.size else b""

    def read_pieces(self, out: Array, positions: Indices, offsets: Indices, sizes: Indices) -> None:
        """Copy `sizes` bytes from each of `offsets` to the matching position in the contiguous `out`."""
        self._prepare(offsets, sizes)
        memory = out.reshape(-1).view(np.uint8)
        if self._may_hold and len(sizes) >= _MANY_PIECES and 0 < (size := int(sizes.max())) <= _SHORT_PIECE:
            usual = (sizes == size) & (offsets + size <= self.size)
            copy_from_memory(self._content, memory, positions[usual], offsets[usual], size)
            positions, offsets, sizes = positions[~usual], offsets[~usual], sizes[~usual]
        if len(sizes):
            self._read(memory, positions, offsets, sizes)

    @cached_property
    def _content(self) -> Array:
        """All of a small file, whose many short pieces would cost more in system calls than in copying."""
        content, start, size = np.empty(self.size, np.uint8), np.array([0]), np.array([self.size])
        self._read(content, start, start, size)
        return content

    def _read(self, memory: Array, positions: Indices, offsets: Indices, sizes: Indices) -> None:
        with read_errors(self.name):
            if not read_from_file(self.file.fileno(), memory, positions, offsets, sizes):
                raise InputError(f"{self.name} became shorter while it was being read.")

    def _prepare(self, offsets: Indices, sizes: Indices) -> None:
        self._ahead.expect(offsets, sizes)


class Spooler:
    """Makes temporary copies of bounded size, which last as long as `stack`."""

    def __init__(self, stack: ExitStack, max_size: int, progress: bool) -> None:
        self._stack = stack
        self._max_size = max_size
        self._progress = progress
        self._shared: BinaryIO | None = None

    def copy(self, name: str, chunks: Iterable[bytes], size: int | None = None) -> InputFile:
        self._check(name, size or 0)
        file = self._stack.enter_context(temporary_file(name, size or 0, InputError))

        def write_jobs(advance: Callable[[int], object]) -> Iterator[Callable[[], None]]:
            copied = 0
            for chunk in chunks:
                copied += len(chunk)
                self._check(name, copied)
                yield partial(write_all, file.fileno(), [chunk])
                advance(len(chunk))

        with temporary_errors(name, InputError), byte_progress("Reading", size, shown=self._progress) as advance:
            # One thread writes each chunk while this one decompresses the next.
            list(ordered_map(write_jobs(advance), workers=1, small_jobs=True))
        return InputFile(name, file, self)

    def reserve(self, name: str, size: int) -> tuple[BinaryIO, int]:
        """A file and the offset of `size` bytes in it, which take no room until they are written."""
        self._check(name, size)
        # One file serves them all, since an input may have more images than a process may have open files.
        self._shared = self._shared or self._stack.enter_context(temporary_file(name, 0, InputError))
        with temporary_errors(name, InputError):
            start = self._shared.seek(0, os.SEEK_END)
            self._shared.truncate(start + size)
        return self._shared, start

    def _check(self, name: str, size: int) -> None:
        if size > self._max_size:
            raise InputError(
                f"{name} unpacks to more than the limit of {format_size(self._max_size)}. Raise it with --max-size."
            )


def source_name(path: PathLike) -> str:
    return "stdin" if os.fspath(path) == STANDARD_STREAM else os.fspath(path)


def open_stream(path: PathLike) -> io.BufferedReader:
    """A file or stdin, to be read in order, and under `read_errors`."""
    from_stdin = os.fspath(path) == STANDARD_STREAM
    with read_errors(source_name(path)):
        return io.BufferedReader(BlockingFile(io.FileIO(0 if from_stdin else path, closefd=not from_stdin)))


@contextmanager
def open_input_file(path: PathLike, spooler: Spooler, admit: Admit, *, whole: bool) -> Iterator[InputFile]:
    """`admit` sees the name and the first bytes, and may refuse. `whole` says that all of the file will be read."""
    name = source_name(path)
    with open_stream(path) as file:
        with read_errors(name):
            if file.isatty():
                raise InputError(f"{name} is a terminal. Name an INPUT file, or pipe one in.")
            in_place = stat.S_ISREG(os.fstat(file.fileno()).st_mode) and os.lseek(file.fileno(), 0, os.SEEK_CUR) == 0
            head = file.read(80)
        is_gzip = head.startswith(deflate.GZIP_MAGIC)
        if in_place and not is_gzip:
            admit(name, head)
            yield InputFile(name, file, spooler, whole=whole)
        else:
            yield spooler.copy(name, _chunks(name, _Resumed(head, file), is_gzip, admit))


def _chunks(name: str, stream: "_Resumed", is_gzip: bool, admit: Admit) -> Iterator[bytes]:
    with read_errors(name), deflate.gunzipped(stream) if is_gzip else stream as plain:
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
    except deflate.read_failures() as error:
        from gzip import BadGzipFile

        if isinstance(error, OSError) and not isinstance(error, BadGzipFile):
            raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error
        raise InputError(f"{name} is a broken gzip file, damaged or cut short ({error}).") from error
