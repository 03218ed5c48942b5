"""Open an input for random access. Pipes and gzip files are first copied to an anonymous temporary file."""

import io
import os
import stat
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from itertools import chain, repeat
from typing import Any, BinaryIO

import numpy as np

from hpxtool.choices import STANDARD_STREAM, PathLike
from hpxtool.errors import InputError
from hpxtool.io import deflate
from hpxtool.io.descriptors import BlockingFile, check_system, write_all
from hpxtool.io.progress import byte_progress
from hpxtool.io.read_ahead import ReadAhead
from hpxtool.io.sizes import format_size
from hpxtool.io.stopping import check_stop
from hpxtool.io.temporary import temporary_errors, temporary_file
from hpxtool.io.threads import ordered_map
from hpxtool.io.urls import is_url, shown_url
from hpxtool.objects import AnyArray, is_path
from hpxtool.types import Array, Indices

HEAD_BYTES = 4096  # enough to identify a format, even after the comments with which a text begins
_CHUNK_BYTES = 1 << 20
_CPU_CACHE_BYTES = 1 << 18
# A small file is loaded into memory when a read asks for many short pieces of it.
_MAX_LOADED_BYTES = 64 << 20
_MANY_PIECES = 64
_SHORT_PIECE_BYTES = 6 << 10

FormatCheck = Callable[[str, bytes], None]
"""A function that gets an input's name and first bytes, and raises an error if the format is not supported."""


class InputFile:
    """A file that any thread can read at any offset. It uses plain reads, as a memory map would let memory grow."""

    is_remote = False
    """Whether its bytes are downloaded as they are needed."""

    def __init__(self, name: str, file: BinaryIO, spooler: "Spooler", *, will_read_all: bool = True) -> None:
        self.name = name
        self.file = file
        self.spooler = spooler
        self.size = os.fstat(file.fileno()).st_size
        self.will_read_all = will_read_all
        self._may_load = will_read_all and _SHORT_PIECE_BYTES <= self.size <= _MAX_LOADED_BYTES
        self._read_ahead = ReadAhead(file.fileno(), self.size, will_read_all=will_read_all)

    def read(self, offset: int, count: int) -> bytes:
        """Return `count` bytes from `offset`, or fewer at the end of the file."""
        with read_errors(self.name):
            return os.pread(self.file.fileno(), count, offset) if offset <= self.size else b""

    def read_pieces(self, out: Array, positions: Indices, offsets: Indices, sizes: Indices) -> None:
        """Copy `sizes[i]` bytes from `offsets[i]` in the file to byte `positions[i]` of the contiguous array `out`."""
        check_stop()
        self._prepare_pieces(offsets, sizes)
        out_bytes = out.reshape(-1).view(np.uint8)
        if self._may_load and len(sizes) >= _MANY_PIECES and 0 < (size := int(sizes.max())) <= _SHORT_PIECE_BYTES:
            is_full = (sizes == size) & (offsets + size <= self.size)
            _copy_equal_pieces(self._content, out_bytes, positions[is_full], offsets[is_full], size)
            positions, offsets, sizes = positions[~is_full], offsets[~is_full], sizes[~is_full]
        if len(sizes):
            self._read_from_file(out_bytes, positions, offsets, sizes)

    def fetch(self, span: range) -> None:
        """Make sure that `file` holds these bytes, before it is read directly. Only a remote file may lack them."""

    def fetched_spans(self) -> list[range]:
        """Return the bytes that can be read without a download."""
        return [range(self.size)]

    def reopened(self) -> io.BufferedReader:
        """Return an ordinary file object at the start of the whole file, for another library."""
        self.fetch(range(self.size))
        reopened = os.fdopen(os.dup(self.file.fileno()), "rb")
        reopened.seek(0)
        return reopened

    @cached_property
    def _content(self) -> Array:
        """The whole of a small file, whose many short pieces would cost more in system calls than in copying."""
        content, start, size = np.empty(self.size, np.uint8), np.array([0]), np.array([self.size])
        self._read_from_file(content, start, start, size)
        # Drop this copy when the input is closed. Reference cycles would keep it until the garbage collector runs.
        self.spooler.stack.callback(vars(self).pop, "_content", None)
        return content

    def _read_from_file(self, out_bytes: Array, positions: Indices, offsets: Indices, sizes: Indices) -> None:
        # Pieces that are adjacent both in the file and in memory need only one system call.
        is_adjacent = (offsets[1:] == (offsets + sizes)[:-1]) & (positions[1:] == (positions + sizes)[:-1])
        if is_adjacent.any():
            firsts = np.flatnonzero(np.concatenate([[True], ~is_adjacent]))
            positions, offsets, sizes = positions[firsts], offsets[firsts], np.add.reduceat(sizes, firsts)
        # A ring-ordered table takes about 10^5 reads, so the loops are left to `map`, which runs in C.
        targets = map(out_bytes.data.__getitem__, map(slice, positions.tolist(), (positions + sizes).tolist()))
        with read_errors(self.name):
            bytes_read = sum(map(os.preadv, repeat(self.file.fileno()), zip(targets), offsets.tolist()))
        if bytes_read != sizes.sum():
            raise InputError(f"{self.name} became shorter while it was being read.")

    def _prepare_pieces(self, offsets: Indices, sizes: Indices) -> None:
        """Get these pieces ready to be read. A subclass can override this method to produce them on demand."""
        self._read_ahead.prefetch(offsets, sizes)


class MemoryFile(InputFile):
    """The bytes of a file that exists only in memory, as consecutive parts such as a header and its data."""

    def __init__(self, name: str, parts: Iterable[bytes | memoryview | Array], spooler: "Spooler") -> None:
        self.name, self.spooler, self.will_read_all = name, spooler, False
        self._parts = [part if isinstance(part, np.ndarray) else np.frombuffer(part, np.uint8) for part in parts]
        self._starts = np.cumsum([0, *map(len, self._parts)])
        self.size = int(self._starts[-1])

    def read(self, offset: int, count: int) -> bytes:
        first = int(self._starts.searchsorted(offset, side="right")) - 1
        last = int(self._starts.searchsorted(offset + count))
        pieces = zip(self._parts[first:last], self._starts[first:last].tolist(), strict=False)
        return b"".join(part[max(offset - start, 0) : offset + count - start].tobytes() for part, start in pieces)

    def read_pieces(self, out: Array, positions: Indices, offsets: Indices, sizes: Indices) -> None:
        """Copy pieces that all lie in one part."""
        check_stop()
        if not sizes.any():
            return
        number = int(self._starts.searchsorted(offsets[sizes.argmax()], side="right")) - 1
        part, offsets, out_bytes = self._parts[number], offsets - self._starts[number], out.reshape(-1).view(np.uint8)
        is_full = sizes == (size := int(sizes.max()))
        if size <= _CPU_CACHE_BYTES:
            _copy_equal_pieces(part, out_bytes, positions[is_full], offsets[is_full], size)
            positions, offsets, sizes = positions[~is_full], offsets[~is_full], sizes[~is_full]
        for position, offset, size in zip(positions.tolist(), offsets.tolist(), sizes.tolist(), strict=True):
            out_bytes[position : position + size] = part[offset : offset + size]


def _copy_equal_pieces(content: Array, out_bytes: Array, positions: Indices, offsets: Indices, size: int) -> None:
    """Copy pieces of `size` bytes from `offsets` in `content` to `positions` in `out_bytes`, with no call per piece."""
    # Element i of each view is the `size` bytes that start at byte i.
    sources = np.ndarray(len(content) - size + 1, f"V{size}", content, strides=1)
    targets = np.ndarray(len(out_bytes) - size + 1, f"V{size}", out_bytes, strides=1)
    step = max(_CPU_CACHE_BYTES // size, 1)
    for start in range(0, len(offsets), step):
        targets[positions[start : start + step]] = sources[offsets[start : start + step]]


class VirtualFile(io.RawIOBase):
    """A file object for another library, whose bytes come from `read(offset, count)`.

    It keeps a separate position for each thread. A memory map would be simpler, but its pages would count as resident
    memory.
    """

    def __init__(self, read: Callable[[int, int], bytes], size: int) -> None:
        self._read, self._size = read, size
        self._thread_state = threading.local()

    def tell(self) -> int:
        return int(getattr(self._thread_state, "position", 0))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._thread_state.position = offset + (0, self.tell(), self._size)[whence]
        return self.tell()

    def read(self, size: int = -1) -> bytes:
        remaining = max(self._size - self.tell(), 0)
        data = self._read(self.tell(), remaining if size < 0 else min(size, remaining))
        self.seek(len(data), io.SEEK_CUR)
        return data

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)


class Spooler:
    """Makes temporary copies of inputs. Each copy has at most `max_size` bytes, and lasts until `stack` closes."""

    def __init__(self, stack: ExitStack, max_size: int, progress: bool) -> None:
        self.stack = stack
        self.max_size = max_size
        self.progress = progress
        self._shared_file: BinaryIO | None = None

    def temporary_file(self, name: str, size: int = 0) -> BinaryIO:
        return self.stack.enter_context(temporary_file(name, size, InputError))

    def copy(self, name: str, chunks: Iterable[bytes], size: int | None = None) -> InputFile:
        """Write `chunks` to a temporary file and return that file. `size` is their total size, if it is known."""
        self._check_size(name, size or 0)
        file = self.temporary_file(name, size or 0)

        def write_jobs(advance: Callable[[int], object]) -> Iterator[Callable[[], None]]:
            copied = 0
            for chunk in chunks:
                copied += len(chunk)
                self._check_size(name, copied)
                yield partial(write_all, file.fileno(), [chunk])
                advance(len(chunk))

        with temporary_errors(name, InputError), byte_progress("Reading", size, shown=self.progress) as advance:
            # A second thread writes each chunk while this thread decompresses the next.
            list(ordered_map(write_jobs(advance), workers=1, small_jobs=True))
        return InputFile(name, file, self)

    def reserve(self, name: str, size: int) -> tuple[BinaryIO, int]:
        """Return a temporary file and the offset of `size` bytes in it, which use no disk space until written."""
        self._check_size(name, size)
        # All reservations share one file, since an input may have more images than a process may have open files.
        self._shared_file = self._shared_file or self.temporary_file(name)
        with temporary_errors(name, InputError):
            start = self._shared_file.seek(0, os.SEEK_END)
            self._shared_file.truncate(start + size)
        return self._shared_file, start

    def _check_size(self, name: str, size: int) -> None:
        if size > self.max_size:
            raise InputError(
                f"{name} unpacks to more than the limit of {format_size(self.max_size)}. Raise it with --max-size."
            )


def source_name(source: object) -> str:
    """Return the name of an input as messages show it. An object in memory is named after its class, as in <Table>."""
    if not is_path(source):
        return "<array>" if isinstance(source, AnyArray | list | tuple | dict) else f"<{type(source).__name__}>"
    if is_url(source):
        return shown_url(source)
    return "stdin" if is_stdin(source) else os.fspath(source)


def is_stdin(source: object) -> bool:
    return is_path(source) and os.fspath(source) == STANDARD_STREAM


def open_stream(path: PathLike) -> io.BufferedReader:
    """Open a file or stdin for sequential reading. Read from it inside `read_errors`."""
    check_system()
    from_stdin = os.fspath(path) == STANDARD_STREAM
    with read_errors(source_name(path)):
        return io.BufferedReader(BlockingFile(io.FileIO(0 if from_stdin else path, closefd=not from_stdin)))


@contextmanager
def open_input_file(path: PathLike, spooler: Spooler, check_format: FormatCheck, *, whole: bool) -> Iterator[InputFile]:
    """Open a file or stdin for random access.

    `check_format` is called before a pipe or a gzip file is copied, so that a wrong input fails at once. `whole`
    says whether the caller will read all of the file, which decides how far to read ahead.
    """
    name = source_name(path)
    with open_stream(path) as file:
        with read_errors(name):
            if file.isatty():
                raise InputError(f"{name} is a terminal. Name an INPUT file, or pipe one in.")
            is_regular = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            can_read_in_place = is_regular and os.lseek(file.fileno(), 0, os.SEEK_CUR) == 0
        if can_read_in_place:
            yield unpacked(InputFile(name, file, spooler, will_read_all=whole), check_format)
        else:
            yield unpacked_copy(name, file, spooler, check_format)


def unpacked(file: InputFile, check_format: FormatCheck) -> InputFile:
    """Return `file` itself, or a decompressed copy if it is gzip."""
    if not (head := file.read(0, HEAD_BYTES)).startswith(deflate.GZIP_MAGIC):
        check_format(file.name, head)
        return file
    with read_errors(file.name), file.reopened() as stream:
        return unpacked_copy(file.name, stream, file.spooler, check_format)


def unpacked_copy(name: str, stream: BinaryIO, spooler: Spooler, check_format: FormatCheck) -> InputFile:
    """Copy a stream to a temporary file, and decompress it if it is gzip."""

    def chunks() -> Iterator[bytes]:
        with read_errors(name):
            head = stream.read(HEAD_BYTES)
            content: BinaryIO | io.BufferedIOBase = stream
            if head.startswith(deflate.GZIP_MAGIC):
                content = deflate.open_gzip(_RewoundStream(head, stream))
                head = content.read(HEAD_BYTES)
            check_format(name, head)
            yield from chain([head], iter(partial(content.read, _CHUNK_BYTES), b""))

    return spooler.copy(name, chunks())


class _RewoundStream(io.BufferedIOBase):
    """A stream that first repeats `head`, the bytes that were already read from it."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def read(self, size: int | None = -1) -> bytes:
        return self._head.read(size) or self._rest.read(-1 if size is None else size)


@contextmanager
def read_errors(name: str) -> Iterator[None]:
    """Re-raise a failure to read or decompress the input `name` as an InputError."""
    try:
        yield
    except deflate.read_exceptions() as error:
        from gzip import BadGzipFile

        if isinstance(error, OSError) and not isinstance(error, BadGzipFile):
            raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error
        raise InputError(f"{name} is a broken gzip file: it is damaged or cut short ({error}).") from error
