"""Write an output file or folder atomically: it gets its name only once it is complete."""

import io
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import BinaryIO

from hpxtool.choices import STANDARD_STREAM, PathLike
from hpxtool.errors import OptionError, OutputError
from hpxtool.io.folders import FolderFormat, LocalFolder
from hpxtool.io.memory import allocatable_memory
from hpxtool.io.sinks import FileSink, GzipSink, MemorySink, Sink
from hpxtool.io.sizes import format_size
from hpxtool.io.stopping import cleaning_up, publishing
from hpxtool.io.temporary import temporary_errors, temporary_file, temporary_folder
from hpxtool.io.urls import is_url, shown_url
from hpxtool.limits import DEFAULT_MAX_SIZE

_COPY_BYTES = 1 << 22
_REMOVAL_ATTEMPTS = 3  # if the process must end at once, a thread may still be adding its last file to a folder
_RUN_ID = os.urandom(4).hex()  # forked workers inherit this, so the parent can find their temporary files


@dataclass(frozen=True)
class Output:
    """The destination of a result: a path, or `-` for stdout. As in CFITSIO, the string `!name` overwrites `name`."""

    path: PathLike
    overwrite: bool = False
    max_size: int = DEFAULT_MAX_SIZE

    def __post_init__(self) -> None:
        if is_url(path := os.fspath(self.path).removeprefix("!")):
            raise OptionError(f"Cannot write to {shown_url(path)}: only an input can be a URL.")
        if isinstance(self.path, str) and self.path.startswith("!"):
            if self.path == "!":
                raise OptionError("The OUTPUT '!' names no file. To overwrite map.fits, write !map.fits.")
            # A Path is never parsed for "!", so `dataclasses.replace` cannot strip a second "!" from the name.
            object.__setattr__(self, "path", Path(self.path[1:]) if self.path[1] == "!" else self.path[1:])
            object.__setattr__(self, "overwrite", True)

    @property
    def is_stdout(self) -> bool:
        return os.fspath(self.path) == STANDARD_STREAM

    @property
    def name(self) -> str:
        """The name of the output as messages show it."""
        return "stdout" if self.is_stdout else os.fspath(self.path)

    @cached_property
    def suffix(self) -> str:
        """The suffix that gives the format, in lower case. One final `.gz` or `.fz` is ignored."""
        name = self.name.lower()
        return Path(name[:-3] if self.is_compressed else name).suffix

    @property
    def exists(self) -> bool:
        """Whether a finished output already exists. An empty folder does not count."""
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
        """Whether the name asks for FITS tile compression."""
        return self.name.lower().endswith(".fz")

    @cached_property
    def target(self) -> Path:
        """The path with symbolic links resolved, so that writing replaces the linked file and keeps the link."""
        return Path(os.path.realpath(self.path))

    @property
    def is_stream(self) -> bool:
        """Whether the output is stdout, a device or a pipe, which must be written in place."""
        if self._means_stdout:
            return True
        status = _stat(self.path, standard_descriptor=1)
        return status is not None and not stat.S_ISREG(status.st_mode)

    @property
    def _means_stdout(self) -> bool:
        return self.is_stdout or self.name in ("/dev/stdout", "/dev/fd/1")

    def check(self, *sources: PathLike, binary: bool = True) -> None:
        """Raise an error, before any work is done, if the output would destroy data or cannot be created."""
        with self.errors():
            if self.is_stdout and sys.__stdout__ is None:
                raise OutputError("stdout is closed. Name an OUTPUT file.")
            if self.is_stdout and binary and os.isatty(1):
                raise OutputError("The output is binary, and stdout is a terminal. Name an OUTPUT file or a pipe.")
            status = _stat(self.path, standard_descriptor=1)
            if status is None:
                if not self.is_stdout and (self.name.endswith(os.sep) or not self.target.parent.is_dir()):
                    raise OutputError(f"Cannot write {self.name}: its folder does not exist.")
                return
            if stat.S_ISDIR(status.st_mode):
                raise OutputError(f"{self.name} is a folder. Name a file in it.")
            if not stat.S_ISREG(status.st_mode):
                return
            input_statuses = (_stat(source, standard_descriptor=0) for source in sources)
            if any(each is not None and os.path.samestat(status, each) for each in input_statuses):
                raise OutputError(f"{self.name} is the input file. Name another OUTPUT.")
            if not self.is_stream:
                self.check_overwrite()

    def check_size(self, size: int, advice: str = "") -> None:
        """Raise an error that ends with `advice` if `size` bytes exceed `max_size` or the free disk space."""
        problem = f"{self.name} would take {format_size(size)}"
        if size > self.max_size:
            limit = format_size(self.max_size)
            raise OutputError(f"{problem}, above the limit of {limit}. Raise it with --max-size. {advice}".strip())
        self._check_space(size, problem, advice)

    def _check_space(self, size: int, problem: str, advice: str) -> None:
        if self.is_stream or self.is_compressed:
            return
        with self.errors():
            free = shutil.disk_usage(self.target.parent).free
        if size > free:
            raise OutputError(f"{problem}, but only {format_size(free)} is free there. {advice}".strip())

    @contextmanager
    def open(self) -> Iterator[Sink]:
        """Yield a sink for the output's bytes, which applies gzip if the name ends in `.gz`.

        For a FITS file that may hold images, use `fits.compression.open_sink`, which also supports `.fz`.
        """
        if self.is_tiled:
            raise self.fz_error()
        with self._open_uncompressed() as file:
            if not self.is_compressed:
                yield file
                return
            with closing(GzipSink(file)) as sink:
                yield sink
                sink.finish()

    @contextmanager
    def open_seekable(self) -> Iterator[Sink]:
        """Yield a sink that can seek and does not compress. A pipe receives the bytes when the sink is closed."""
        with self._open_uncompressed() as file:
            if file.can_seek:
                yield file
                return
            with temporary_file(self.name) as spool:
                with temporary_errors(self.name):
                    yield FileSink(spool.fileno(), can_seek=True)
                spool.seek(0)
                _copy_to_sink(spool, file)

    @contextmanager
    def open_path(self) -> Iterator[Path]:
        """Yield a temporary path for a library to write to. On success, the file there becomes the output."""
        if not (self.is_stream or self.is_compressed):
            with self.errors(), self._atomic_path() as path:
                yield path
            return
        with temporary_folder(self.name) as folder:
            with temporary_errors(self.name):
                yield folder / "output"
            with self.open() as sink, (folder / "output").open("rb") as file:
                _copy_to_sink(file, sink)

    def temporary_path(self) -> Path:
        """Return a new path in the output's folder. It omits the output's name, which may already be very long."""
        return self.target.with_name(f".hpxtool-{_RUN_ID}-{os.getpid()}-{os.urandom(3).hex()}.tmp")

    def fz_error(self) -> OptionError:
        """Return the error for a name that ends in `.fz` when the output is not a FITS image."""
        return OptionError(f"Cannot write {self.name}: .fz compression is only for FITS images. Use .gz instead.")

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Re-raise an OSError, other than a broken pipe, as an OutputError that names this output."""
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            raise OutputError(f"Cannot write {self.name}: {error.strerror or error}.") from error

    @contextmanager
    def _open_uncompressed(self) -> Iterator[Sink]:
        with self.errors():
            if self.is_stream:
                descriptor = os.dup(1) if self._means_stdout else os.open(self.path, os.O_WRONLY)
                with io.FileIO(descriptor, "w"):  # which closes the descriptor
                    yield FileSink(descriptor, can_seek=False)
            else:
                with self._atomic_path() as path, path.open("xb", buffering=0) as file:
                    yield FileSink(file.fileno(), can_seek=True)

    def check_overwrite(self) -> None:
        if not self.overwrite and self.target.exists():
            raise OutputError(f"{self.name} exists. Pass --overwrite to replace it.")

    @contextmanager
    def _atomic_path(self) -> Iterator[Path]:
        """Yield a temporary path, and on success rename the file there to the output."""
        temporary = self.temporary_path()
        with cleaning_up(partial(_remove, temporary)):
            yield temporary
            self.check_overwrite()
            if self.target.exists():
                # After a crash, the new name must not be on the disk without the new content.
                with temporary.open("rb") as file:
                    os.fsync(file)
                with suppress(FileNotFoundError):
                    shutil.copymode(self.target, temporary)
            with publishing():
                temporary.replace(self.target)


@dataclass(frozen=True)
class MemoryOutput(Output):
    """The destination of a result that a function returns as an object. Any bytes that are written go to `content`."""

    path: PathLike = "the result"
    suffix: str = ".fits"
    content: io.BytesIO = field(default_factory=io.BytesIO)

    @property
    def exists(self) -> bool:
        return False

    @property
    def is_stream(self) -> bool:
        return False

    def check(self, *sources: PathLike, binary: bool = True) -> None:
        """Do nothing, since no file is touched."""

    def _check_space(self, size: int, problem: str, advice: str) -> None:
        if size > (free := allocatable_memory()):
            raise OutputError(f"{problem}, but only {format_size(free)} of memory is free. {advice}".strip())

    @contextmanager
    def _open_uncompressed(self) -> Iterator[Sink]:
        yield MemorySink(self.content)


def remove_leftovers(output: Output, process_id: int) -> None:
    """Remove the temporary files and folders that a killed worker process left in the output's folder."""
    for path in output.target.parent.glob(f".hpxtool-{_RUN_ID}-{process_id}-*.tmp"):
        _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
    for _ in range(_REMOVAL_ATTEMPTS):
        shutil.rmtree(path, ignore_errors=True)


def _copy_to_sink(file: BinaryIO, sink: Sink) -> None:
    while chunk := file.read(_COPY_BYTES):
        sink.write([chunk])


def _stat(path: PathLike, *, standard_descriptor: int) -> os.stat_result | None:
    """Return the status of `path`, or None if that fails. The path `-` stands for `standard_descriptor`."""
    try:
        return os.fstat(standard_descriptor) if os.fspath(path) == STANDARD_STREAM else Path(path).stat()
    except OSError:
        return None


def check_folder(output: Output, format_: FolderFormat, *sources: PathLike) -> None:
    """Raise an error, before any work is done, if an output folder would destroy data or cannot be created."""
    if output.is_stream and not output.target.is_dir():
        raise OutputError(
            f"The output is {format_.name}, which is a folder and cannot go to {output.name}. Name an OUTPUT folder."
        )
    with output.errors():
        if not output.target.parent.is_dir():
            raise OutputError(f"Cannot write {output.name}: its folder does not exist.")
        for input_path in (Path(os.path.realpath(source)) for source in sources if not is_url(source)):
            is_inside_input = input_path.is_dir() and output.target.is_relative_to(input_path)
            if is_inside_input or input_path.is_relative_to(output.target):
                raise OutputError(
                    f"{output.name} is the input, contains the input or is inside the input. Name another OUTPUT."
                )
        _check_folder_overwrite(output, format_)


@contextmanager
def open_folder(output: Output, format_: FolderFormat) -> Iterator[Path]:
    """Yield an empty temporary folder. On success, that folder becomes the output."""
    new = output.temporary_path()
    old = new.with_suffix(".old")
    with output.errors(), cleaning_up(partial(_remove, new)):
        new.mkdir()
        yield new
        _check_folder_overwrite(output, format_)
        if output.target.exists():
            os.sync()  # the new folder must be on the disk before the old folder is removed, in case of a crash
        with publishing():
            if output.target.exists():
                output.target.rename(old)
            try:
                new.rename(output.target)
            except OSError:
                with suppress(FileNotFoundError):
                    old.rename(output.target)
                raise
            _remove(old)


def _check_folder_overwrite(output: Output, format_: FolderFormat) -> None:
    target = output.target
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if not format_.is_at(LocalFolder(output.name, target)):
        raise OutputError(
            f"{output.name} exists and is not {format_.name}, so not even --overwrite replaces it. Name another OUTPUT."
        )
    output.check_overwrite()
