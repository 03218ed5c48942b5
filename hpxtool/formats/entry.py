"""An input that is open, but not yet known to be of any format."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from hpxtool.errors import InputError
from hpxtool.fits.hdus import FitsFile, scan
from hpxtool.streams.input import InputFile, Spooler


@dataclass(frozen=True)
class Entry:
    name: str
    content: InputFile | Path
    """A file, already unpacked if it was gzip or a pipe, or else a folder."""
    spooler: Spooler
    stack: ExitStack
    """Closes what a format opens, once the command is done."""
    whole: bool
    """Whether all of it will be read, and not only a region or its header."""

    @property
    def file(self) -> InputFile:
        if isinstance(self.content, Path):
            raise InputError(f"Cannot read {self.name}: Is a directory.")
        return self.content

    @property
    def size(self) -> int | None:
        return None if isinstance(self.content, Path) else self.content.size

    @property
    def lead(self) -> bytes | Path:
        """What its format is known by: the first bytes, or the folder."""
        return self.content if isinstance(self.content, Path) else self.content.read(0, 8)

    @property
    def is_fits(self) -> bool:
        return not isinstance(self.content, Path) and self.content.read(0, 6).upper() == b"SIMPLE"

    @cached_property
    def fits(self) -> FitsFile:
        return scan(self.file)
