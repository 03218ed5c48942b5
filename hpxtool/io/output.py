"""Outputs that appear whole or not at all.

Outputs that are folders, which appear whole or not at all.
"""

import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

from hpxtool.choices import DEFAULT_MAX_SIZE, STANDARD_STREAM, PathLike
from hpxtool.errors import OptionError, OutputError
from hpxtool.io.descriptors import Chunk as Chunk
from hpxtool.io.sinks import FileSink, GzipSink
from hpxtool.io.sinks import Sink as Sink
from hpxtool.io.sizes import format_size
from hpxtool.io.temporary import temporary_errors, temporary_file, temporary_folder

_COPIED_BYTES = 1 << 22
_RUN = os.urandom(4).hex()  # forked workers share it


@dataclass(frozen=True)
class Output:
    """Where a result goes: a path, or `-` for stdout. As in CFITSIO, the text `!name` overwrites `name`."""

    path: PathLike
    overwrite: bool = False
    max_size: int = DEFAULT_MAX_SIZE

    def __post_init__(self) -> None:
        if isinstance(self.path, str) and self.path.startswith("!"):
            if self.path == "!":
                raise OptionError("The OUTPUT ! names no file. Write !name to overwrite name.")
            object.__setattr__(self, "path", Path(self.path[1:]) if self.path[1] == "!" else self.path[1:])
            object.__setattr__(self, "overwrite", True)

    @property
    def is_stdout(self) -> bool:
        return os.fspath(self.path) == STANDARD_STREAM

    @property
    def name(self) -> str:
        return "stdout" if self.is_stdout else os.fspath(self.path)

    @cached_property
    def suffix(self) -> str:
        """The ending that names the format, in lower case, without one `.gz` or `.fz`."""
        return Path(self.name.lower()[: -3 if self.is_compressed else None]).suffix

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
        """For any bytes. A FITS file that may hold images goes through `fits.packing.open_sink` instead."""
        if self.is_tiled:
            raise self.not_tiled()
        with self._open_plain() as file:
            if not self.is_compressed:
                yield file
                return
            with closing(GzipSink(file)) as sink:
                yield sink
                sink.finish()

    @contextmanager
    def open_seekable(self) -> Iterator[Sink]:
        """For bytes that are already as the name promises. A pipe gets them at the end."""
        with self._open_plain() as file:
            if file.can_seek:
                yield file
                return
            with temporary_file(self.name) as spool:
                with temporary_errors(self.name):
                    yield FileSink(spool.fileno(), can_seek=True)
                spool.seek(0)
                _copy(spool, file)

    @contextmanager
    def _open_plain(self) -> Iterator[Sink]:
        with self.errors():
            if self.is_stream:
                with self._stream() as descriptor:
                    yield FileSink(descriptor, can_seek=False)
            else:
                with self._replacement() as path, path.open("xb", buffering=0) as file:
                    yield FileSink(file.fileno(), can_seek=True)

    @contextmanager
    def open_path(self) -> Iterator[Path]:
        """For a library that writes to a path: a new one, whose file becomes the output if all goes well."""
        if not (self.is_stream or self.is_compressed):
            with self.errors(), self._replacement() as path:
                yield path
            return
        with temporary_folder(self.name) as folder:
            with temporary_errors(self.name):
                yield folder / "output"
            with self.open() as sink, (folder / "output").open("rb") as file:
                _copy(file, sink)

    def temporary_path(self) -> Path:
        """A new name beside the output. It is short and tells nothing of the final name, so it fits where that does."""
        return self.target.with_name(f".hpxtool-{_RUN}-{os.getpid()}-{os.urandom(3).hex()}.tmp")

    def not_tiled(self) -> OptionError:
        return OptionError(f"The name {self.name} promises compressed FITS images, but this output is none. Use .gz.")

    @property
    def exists(self) -> bool:
        """Whether a finished output is there. An empty folder is none."""
        with suppress(OSError):
            if self.target.is_dir() and not self.is_stdout:
                return any(self.target.iterdir())
            return not self.is_stream and self.target.exists()
        return False

    @property
    def is_compressed(self) -> bool:
        return self.is_tiled or self.name.lower().endswith(".gz")

    @property
    def is_tiled(self) -> bool:
        return self.name.lower().endswith(".fz")

    @cached_property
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
    def _replacement(self) -> Iterator[Path]:
        temporary = self.temporary_path()
        try:
            yield temporary
            self._keep_existing()
            if self.target.exists():
                # After a crash, the new name must not be on the disk without the new content.
                with temporary.open("rb") as file:
                    os.fsync(file)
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


def remove_leftovers(output: Output, process_id: int) -> None:
    """What a worker of this process was writing when it was killed."""
    for path in output.target.parent.glob(f".hpxtool-{_RUN}-{process_id}-*.tmp"):
        with suppress(OSError):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def _copy(file: BinaryIO, sink: Sink) -> None:
    while chunk := file.read(_COPIED_BYTES):
        sink.write([chunk])


def _status(path: PathLike, *, stream: int) -> os.stat_result | None:
    try:
        return os.fstat(stream) if os.fspath(path) == STANDARD_STREAM else Path(path).stat()
    except OSError:
        return None


@dataclass(frozen=True)
class FolderKind:
    name: str
    markers: tuple[str, ...]
    """The files at its top, any of which shows a folder to be of this kind."""

    def is_at(self, folder: Path) -> bool:
        return any((folder / marker).is_file() for marker in self.markers)


def check_folder(output: Output, kind: FolderKind, source: PathLike) -> None:
    """Refuse, before any work is done, a folder that would destroy something or cannot be made."""
    if output.is_stream and not output.target.is_dir():
        raise OutputError(f"The output is {kind.name}, which is a folder and cannot go to {output.name}. Name one.")
    with output.errors():
        if not output.target.parent.is_dir():
            raise OutputError(f"Cannot write {output.name}: its folder does not exist.")
        read = Path(os.path.realpath(source))
        if read.is_relative_to(output.target) or (read.is_dir() and output.target.is_relative_to(read)):
            raise OutputError(f"{output.name} is the input, holds it or lies in it. Name another OUTPUT.")
        _keep_existing(output, kind)


@contextmanager
def open_folder(output: Output, kind: FolderKind) -> Iterator[Path]:
    """An empty folder, which takes the output's place if all goes well."""
    new = output.temporary_path()
    old = new.with_suffix(".old")
    with output.errors():
        try:
            new.mkdir()
            yield new
            _keep_existing(output, kind)
            if output.target.exists():
                os.sync()  # the older one must outlive a crash until the newer is on the disk
                output.target.rename(old)
            new.rename(output.target)
        finally:
            if old.exists() and not output.target.exists():
                old.rename(output.target)
            for leftover in (new, old):
                shutil.rmtree(leftover, ignore_errors=True)


def _keep_existing(output: Output, kind: FolderKind) -> None:
    target = output.target
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if not kind.is_at(target):
        raise OutputError(f"{output.name} exists and is not {kind.name}, so not even --overwrite replaces it.")
    if not output.overwrite:
        raise OutputError(f"{output.name} exists. Pass --overwrite to replace it.")
