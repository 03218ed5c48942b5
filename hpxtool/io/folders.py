"""An input that is a folder of files, such as a Zarr store or a HiPS, on a disk or on a web server."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from hpxtool.io.input import FormatCheck, InputFile, Spooler, open_input_file, read_errors


class Folder(ABC):
    """Any thread may use a folder. Files are named by their paths inside it, with slashes."""

    name: str
    """The name of the folder as messages show it."""

    @abstractmethod
    def has(self, name: str) -> bool:
        """Return whether a file exists. A failure to find out is an error."""

    def has_optional(self, name: str) -> bool:
        """Return whether a file exists whose absence would leave no pixel blank."""
        return self.has(name)

    def has_marker(self, markers: Sequence[str]) -> bool:
        """Return whether one of these files shows the format of the folder."""
        return any(map(self.has, markers))

    @abstractmethod
    def size_of(self, name: str) -> int:
        """Return the size of a file from which a part has been read."""

    @abstractmethod
    def read_part(self, name: str, part: slice) -> bytes | None:
        """Return a slice of a file, or None if it does not exist."""

    @abstractmethod
    def read(self, name: str, max_bytes: int = -1) -> bytes | None:
        """Return the content of a file, or None if it does not exist."""

    @abstractmethod
    def open(self, name: str, spooler: Spooler, check_format: FormatCheck) -> AbstractContextManager[InputFile]:
        """Open a file that exists, and unpack it if it is gzip."""

    def prefetch(self, names: Iterable[str]) -> None:  # noqa: B027 (a local folder has nothing to do)
        """Say that these files are about to be read."""

    def announce(self, size: int) -> None:  # noqa: B027
        """Say that up to `size` bytes are about to be read."""


class LocalFolder(Folder):
    def __init__(self, name: str, path: Path) -> None:
        self.name, self.path = name, path

    def has(self, name: str) -> bool:
        return (self.path / name).is_file()

    def size_of(self, name: str) -> int:
        with read_errors(f"{name} of {self.name}"):
            return (self.path / name).stat().st_size

    def read_part(self, name: str, part: slice) -> bytes | None:
        with read_errors(f"{name} of {self.name}"):
            try:
                file = open(f"{self.path}/{name}", "rb")  # noqa: PTH123, SIM115 (a Path is slow for many small chunks)
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
                if (self.path / name).is_symlink():
                    raise  # the file was written, but its content is not here
                return None
            with file:
                span = range(os.fstat(file.fileno()).st_size)[part]
                file.seek(span.start)
                return file.read(len(span))

    def read(self, name: str, max_bytes: int = -1) -> bytes | None:
        return self.read_part(name, slice(0, None if max_bytes < 0 else max_bytes))

    def open(self, name: str, spooler: Spooler, check_format: FormatCheck) -> AbstractContextManager[InputFile]:
        return open_input_file(self.path / name, spooler, check_format, whole=False)


@dataclass(frozen=True)
class FolderFormat:
    """A format that is stored as a folder."""

    name: str
    markers: tuple[str, ...]
    """File names. A folder that directly contains any of these files has this format."""

    def is_at(self, folder: Folder) -> bool:
        """Return whether `folder` has this format."""
        return folder.has_marker(self.markers)
