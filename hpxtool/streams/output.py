"""Outputs that appear whole or not at all."""

import os
import shutil
import stat
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from hpxtool.errors import OutputError
from hpxtool.streams.sizes import format_size
from hpxtool.vocabulary import DEFAULT_MAX_SIZE, STANDARD_STREAM, PathLike

Chunk = bytes | memoryview

_CHUNKS_PER_CALL = 1024  # IOV_MAX on Linux and macOS
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_GZIP_LEVEL = 1  # sky values are mostly noise, so more effort gains little


class Sink:
    """An open descriptor that takes lists of byte chunks."""

    def __init__(self, descriptor: int, *, compress: bool, can_seek: bool = False) -> None:
        self.can_seek = can_seek
        self._descriptor = descriptor
        self._compressor = zlib.compressobj(_GZIP_LEVEL, wbits=_GZIP_WINDOW) if compress else None

    def write(self, chunks: Sequence[Chunk]) -> None:
        if self._compressor is None:
            self._write_all(list(chunks))
        else:
            for chunk in chunks:
                self._write_all([self._compressor.compress(chunk)])

    def seek(self, offset: int) -> None:
        """Go on at another place, if it `can_seek`."""
        os.lseek(self._descriptor, offset, os.SEEK_SET)

    def finish(self) -> None:
        if self._compressor is not None:
            self._write_all([self._compressor.flush()])

    def _write_all(self, chunks: list[Chunk]) -> None:
        for start in range(0, len(chunks), _CHUNKS_PER_CALL):
            batch = chunks[start : start + _CHUNKS_PER_CALL]
            while (written := os.writev(self._descriptor, batch)) < sum(map(len, batch)):
                while written >= len(batch[0]):
                    written -= len(batch.pop(0))
                batch[0] = memoryview(batch[0])[written:]


@dataclass(frozen=True)
class Output:
    """Where a result goes: a path, or `-` for stdout."""

    path: PathLike
    overwrite: bool = False
    max_size: int = DEFAULT_MAX_SIZE

    @property
    def is_stdout(self) -> bool:
        return os.fspath(self.path) == STANDARD_STREAM

    @property
    def name(self) -> str:
        return "stdout" if self.is_stdout else os.fspath(self.path)

    @property
    def suffix(self) -> str:
        """The ending that names the format, in lower case, without any `.gz`."""
        return Path(self.name.lower().removesuffix(".gz")).suffix

    def check(self, source: PathLike, *, binary: bool = True) -> None:
        """Refuse, before any work is done, an output that would destroy something or cannot be made."""
        with self.errors():
            if self.is_stdout and sys.__stdout__ is None:
                raise OutputError("stdout is closed. Name an OUTPUT file.")
            if self.is_stdout and binary and os.isatty(1):
                raise OutputError("The output is binary, and stdout is a terminal. Name an OUTPUT file or a pipe.")
            found = _status(self.path, stream=1)
            if found is None:
                if not self.is_stdout and (self.name.endswith(os.sep) or not self.target.parent.is_dir()):
                    raise OutputError(f"Cannot write {self.name}: its folder does not exist.")
                return
            if stat.S_ISDIR(found.st_mode):
                raise OutputError(f"{self.name} is a folder. Name a file in it.")
            if not stat.S_ISREG(found.st_mode):
                return
            read = _status(source, stream=0)
            if read is not None and os.path.samestat(found, read):
                raise OutputError(f"{self.name} is the input file. Name another OUTPUT.")
            if not self.is_stream:
                self._keep_existing()

    def check_size(self, size: int, advice: str = "") -> None:
        """Refuse `size` bytes if they pass the limit or the free space."""
        start = f"{self.name} would take {format_size(size)}"
        if size > self.max_size:
            limit = format_size(self.max_size)
            raise OutputError(f"{start}, above the limit of {limit}, which --max-size raises. {advice}".strip())
        if self.is_stream or self.is_compressed:
            return
        with self.errors():
            free = shutil.disk_usage(self.target.parent).free
        if size > free:
            raise OutputError(f"{start}, but only {format_size(free)} is free there. {advice}".strip())

    @contextmanager
    def open(self) -> Iterator[Sink]:
        with self.errors(), self._stream() if self.is_stream else self._replacement() as descriptor:
            sink = Sink(descriptor, compress=self.is_compressed, can_seek=not (self.is_stream or self.is_compressed))
            yield sink
            sink.finish()

    @property
    def is_compressed(self) -> bool:
        return self.name.lower().endswith(".gz")

    @property
    def target(self) -> Path:
        # A link stays a link: the file behind it is replaced.
        return Path(os.path.realpath(self.path))

    @property
    def is_stream(self) -> bool:
        """Whether this is stdout, a device or a pipe, which must be written in place."""
        if self._is_own_stdout:
            return True
        found = _status(self.path, stream=1)
        return found is not None and not stat.S_ISREG(found.st_mode)

    @property
    def _is_own_stdout(self) -> bool:
        return self.is_stdout or self.name in ("/dev/stdout", "/dev/fd/1")

    def _keep_existing(self) -> None:
        if not self.overwrite and self.target.exists():
            raise OutputError(f"{self.name} exists. Pass --overwrite to replace it.")

    @contextmanager
    def _stream(self) -> Iterator[int]:
        descriptor = os.dup(1) if self._is_own_stdout else os.open(self.path, os.O_WRONLY)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    @contextmanager
    def _replacement(self) -> Iterator[int]:
        # The name is short and fixed in length, so it fits wherever the final name does.
        temporary = self.target.with_name(f".hpxtool-{os.urandom(6).hex()}.tmp")
        try:
            with temporary.open("xb", buffering=0) as file:
                yield file.fileno()
            self._keep_existing()
            with suppress(FileNotFoundError):
                shutil.copymode(self.target, temporary)
            temporary.replace(self.target)
        finally:
            with suppress(OSError):
                temporary.unlink()

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            raise OutputError(f"Cannot write {self.name}: {error.strerror or error}.") from error


def _status(path: PathLike, *, stream: int) -> os.stat_result | None:
    try:
        return os.fstat(stream) if os.fspath(path) == STANDARD_STREAM else Path(path).stat()
    except OSError:
        return None
