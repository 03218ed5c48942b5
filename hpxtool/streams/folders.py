"""Outputs that are folders, which appear whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from hpxtool.errors import OutputError
from hpxtool.streams.output import Output
from hpxtool.vocabulary import PathLike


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
