"""An input that is open, but not yet known to be of any format.

Where a result goes, and what the user hears before it is written.

The one way in: a path and the reader options give a SkyMap. A format is known by its content.

A format is a folder beside this file, and a line in `FORMATS`. It is imported only when it is needed.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType

from hpxtool.choices import STANDARD_STREAM, PathLike
from hpxtool.errors import InputError, emit_notes
from hpxtool.fits.hdus import FitsFile, scan_hdus
from hpxtool.formats.read_options import ReadOptions, apply_read_options
from hpxtool.io.input import InputFile, Spooler, open_input_file, source_name
from hpxtool.io.output import FolderKind, Output
from hpxtool.io.sizes import format_size
from hpxtool.model.skymap import SkyMap
from hpxtool.writing.pipeline import write
from hpxtool.writing.plans import Plan


@dataclass(frozen=True)
class OpenInput:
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
        return scan_hdus(self.file)


_HUGE_BYTES = 1 << 30
_HUGE_GROWTH = 50


@dataclass(frozen=True)
class WriteTarget:
    output: Output
    progress: bool = False
    input_size: int | None = None
    """What the output's size may surprise the user beside."""
    scheduler: str | None = None
    """The address of a Dask scheduler, for the formats that can use one."""

    def begin(self, size: int, notes: Iterable[str], advice: str) -> None:
        """The last step before writing `size` bytes. `advice` says how to get fewer."""
        self.output.check_size(size, advice)
        emit_notes(notes)
        if self.input_size is not None and size > max(_HUGE_BYTES, _HUGE_GROWTH * self.input_size):
            packed = " before compression" * self.output.is_compressed
            sizes = f"{format_size(size)}{packed}, from an input of {format_size(self.input_size)}"
            emit_notes([f"{self.output.name} will take {sizes}. {advice}".strip()])

    def write(self, plan: Plan, notes: Iterable[str], advice: str) -> int:
        self.begin(plan.size, notes, advice)
        write(plan, self.output, progress=self.progress)
        return plan.size


ZARR = FolderKind("a Zarr store", ("zarr.json", ".zgroup", ".zarray", ".zmetadata"))
HIPS = FolderKind("a HiPS", ("properties",))


@dataclass(frozen=True)
class Format:
    """Its module has `open_map(entry, request)` and, if it has suffixes, `write_map(sky, delivery, *, partial)`.

    Where two formats begin alike, the first also has `can_open(entry, request)`.
    """

    module_name: str
    signatures: tuple[bytes, ...] = ()
    folder: FolderKind | None = None
    suffixes: tuple[str, ...] = ()

    @property
    def module(self) -> ModuleType:
        return import_module(f"hpxtool.formats.{self.module_name}")

    def may_hold(self, content: bytes | Path) -> bool:
        if isinstance(content, Path):
            return self.folder is not None and self.folder.is_at(content)
        return content.upper().startswith(self.signatures)


DATASETS = Format("cf", (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"), ZARR, (".nc", ".zarr"))
FORMATS = (
    Format("hpx_image", (b"SIMPLE",)),
    Format("healpix_table", (b"SIMPLE",), suffixes=(".fits",)),
    Format("npy", (b"\x93NUMPY",), suffixes=(".npy",)),
    DATASETS,
    Format("hips", folder=HIPS),
)
MAP_SUFFIXES = tuple(suffix for each in FORMATS for suffix in each.suffixes)

_NOT_READ = {
    b"BZh": "is compressed with bzip2. Pipe it through bzcat",
    b"\xfd7zXZ": "is compressed with xz. Pipe it through xzcat",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd. Pipe it through zstdcat",
    b"PK\x03\x04": "is a zip archive. Unpack it first",
    b"PAR1": "is a Parquet file, which hpxtool does not read",
    b"GRIB": "is a GRIB file. Convert it to netCDF first, as with `cdo -f nc copy`",
    b"\x89PNG": "is a PNG picture, which has colours but no values",
}


@contextmanager
def open_input(path: PathLike, *, max_size: int, progress: bool, whole: bool = True) -> Iterator[OpenInput]:
    """`whole` says that all of the input will be read, and not only a region or its header."""
    with ExitStack() as stack:
        name, spooler = source_name(path), Spooler(stack, max_size, progress)
        if os.fspath(path) != STANDARD_STREAM and os.path.isdir(path):  # noqa: PTH112 (Path raises on a long name)
            if not any(each.may_hold(Path(path)) for each in FORMATS):
                raise InputError(f"Cannot read {name}: Is a directory, but neither a Zarr store nor a HiPS.")
            yield OpenInput(name, Path(path), spooler, stack, whole)
        else:
            file = stack.enter_context(open_input_file(path, spooler, _admit, whole=whole))
            yield OpenInput(name, file, spooler, stack, whole)


def read_map(entry: OpenInput, request: ReadOptions, *, merges: bool = False) -> SkyMap:
    """`merges` says that the caller combines pixels itself, so that `--reduce` needs no `--nside`."""
    modules = (each.module for each in FORMATS if each.may_hold(entry.lead))
    module = next(each for each in modules if not hasattr(each, "can_open") or each.can_open(entry, request))
    return apply_read_options(module.open_map(entry, request), request, merges=merges)


def format_of(output: Output) -> Format:
    """The format that a map takes there: FITS, unless the suffix names another."""
    wanted = output.suffix if output.suffix in MAP_SUFFIXES else ".fits"
    return next(each for each in FORMATS if wanted in each.suffixes)


def _admit(name: str, head: bytes) -> None:
    """Refuse by the first bytes, before a long stream is copied in vain."""
    if not head:
        raise InputError(f"{name} is empty.")
    if head.startswith(b"PK\x03\x04") and b".npy" in head:
        raise InputError(f"{name} is a numpy .npz archive of several arrays. Save the map alone, with numpy.save.")
    if not any(each.may_hold(head) for each in FORMATS):
        known = (text for magic, text in _NOT_READ.items() if head.startswith(magic))
        raise InputError(f"{name} {next(known, 'is not a FITS file, a netCDF file or a numpy array')}.")
