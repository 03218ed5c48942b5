"""The registry of file formats, through which the commands open their input and write maps and ordinary images.

An input's format is recognised by its content, or for an object in memory by its class. An output's format is that of
the suffix of its name. `grid`, `resample` and `hips` each write only one format, so they call its writer directly.
`info` and `plot` call the reader of resampled images directly too.

To add a format:

1. Make a folder beside this file. `npy` is a small example.
2. In its `__init__.py`, define the functions of one or more of the interfaces below, such as `MapReader` and
   `MapWriter`. A reader returns a `SkyMap`, and leaves `--nside`, `--reduce` and `--blank` to the steps.
3. Add a `Format` to `FORMATS`, with those interfaces and the format's signatures and suffixes.
4. Name the format in `io/suffixes.py`, in the errors below, in the help of `convert` and in `api/checks.py`.

For a minimal `SkyMap`, see `map_to_image` in `api/in_memory.py`.

The folder is imported only when a file may be of its format, so a new format adds nothing to start-up time.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import UnionType
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

from hpxtool.choices import Convention, Orientation, PathLike
from hpxtool.errors import InputError, OptionError, emit_notes, require_extra
from hpxtool.fits.hdus import FitsFile, scan_hdus
from hpxtool.formats import option_steps
from hpxtool.formats.read_options import ReadOptions
from hpxtool.io.descriptors import check_system
from hpxtool.io.folders import Folder, FolderFormat, LocalFolder
from hpxtool.io.input import HEAD_BYTES, InputFile, Spooler, is_stdin, open_input_file, source_name
from hpxtool.io.output import Output
from hpxtool.io.sizes import format_size
from hpxtool.io.urls import is_url
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.objects import (
    MOC,
    WCS,
    AnyArray,
    AnyHdu,
    AnyXarray,
    ArrayDataset,
    HDUList,
    Header,
    HealSparseMap,
    Map,
    Region,
    Regions,
    Table,
    TemplateSource,
    is_path,
)

if TYPE_CHECKING:
    from hpxtool.reprojection.regridding import RegriddingPlan
    from hpxtool.reprojection.wcs_grid import WcsGrid
    from hpxtool.writing.plans import Plan

Interface = TypeVar("Interface")
OrdinaryImage = tuple[SkyMap, "WcsGrid"]
"""The columns of an image that holds no exact HEALPix map, and the grid of its pixels."""

# An output gets a note on its size if it is above both of these.
_LARGE_OUTPUT_BYTES = 1 << 30
_LARGE_OUTPUT_TO_INPUT_RATIO = 50


# What a format's functions are given


@dataclass(frozen=True)
class InMemory:
    """An object that is read in place of a file."""

    value: Any


@dataclass(frozen=True)
class OpenInput:
    """An input that is open, and whose format may not be known yet."""

    name: str
    content: InputFile | Folder | InMemory
    """A gzipped file or a pipe has already been unpacked, and an object of FITS has become a file in memory."""
    spooler: Spooler
    stack: ExitStack
    """A reader adds whatever it opens to this stack, which is closed when the command ends."""
    whole: bool
    """Whether all of the input will be read, and not only a region or the header."""
    late_notes: list[Callable[[], str]] = field(default_factory=list)
    """The `SkyMap.late_notes` of the maps that were read, which are issued if the command succeeds."""

    @property
    def file(self) -> InputFile:
        if not isinstance(self.content, InputFile):
            raise InputError(f"Cannot read {self.name}: it is not a file.")
        return self.content

    @property
    def size(self) -> int | None:
        """The size of a file in bytes, or else None."""
        return self.content.size if isinstance(self.content, InputFile) else None

    @property
    def head(self) -> bytes | Folder | InMemory:
        """What `Format.matches` takes: the first bytes of a file, or else the content itself."""
        return self.content.read(0, HEAD_BYTES) if isinstance(self.content, InputFile) else self.content

    @property
    def is_fits(self) -> bool:
        return isinstance(self.content, InputFile) and self.content.read(0, 6).upper() == b"SIMPLE"

    @cached_property
    def fits(self) -> FitsFile:
        """The HDUs of a FITS input, which are scanned once for all formats."""
        return scan_hdus(self.file)


@dataclass(frozen=True)
class WriteTarget:
    """An output, with the options that control how it is written."""

    output: Output
    progress: bool = False
    input_size: int | None = None
    """Input size in bytes, used to warn when the output is much larger."""
    scheduler: str | None = None
    """The address of a Dask scheduler, for the formats that can use one."""
    convention: Convention | None = None
    """How a netCDF or Zarr map describes its grid. By default, that depends on the input."""

    def begin(self, size: int, notes: Iterable[str], advice: str) -> None:
        """Check that `size` bytes may be written, and issue the notes. Call this just before writing.

        `advice` is a sentence that tells the user how to get a smaller output.
        """
        self.output.check_size(size, advice)
        emit_notes(notes)
        if self.input_size is None or size <= max(_LARGE_OUTPUT_BYTES, _LARGE_OUTPUT_TO_INPUT_RATIO * self.input_size):
            return
        size_text = f"{format_size(size)} before compression" if self.output.is_compressed else format_size(size)
        note = f"{self.output.name} will take {size_text}, from an input of {format_size(self.input_size)}. {advice}"
        emit_notes([note.strip()])

    def write_plan(self, plan: "Plan", notes: Iterable[str], advice: str) -> int:
        """Check the size of `plan`, issue the notes, write the plan, and return its size in bytes."""
        from hpxtool.writing.pipeline import write_plan

        self.begin(plan.size, notes, advice)
        write_plan(plan, self.output, progress=self.progress)
        return plan.size


# The interfaces that a format's module can implement


class MapReader(Protocol):
    def open_map(self, opened: OpenInput, options: ReadOptions, /) -> SkyMap:
        """Return the HEALPix map in the input. Its values are read later, as they are needed."""


class MapDetector(Protocol):
    """Needed only by a MapReader that shares its signature with a later format in `FORMATS`."""

    def can_open(self, opened: OpenInput, options: ReadOptions, /) -> bool:
        """Return whether the input is of this format."""


class ImageReader(Protocol):
    def open_image(self, opened: OpenInput, options: ReadOptions, /) -> OrdinaryImage | None:
        """Return the ordinary image in the input, or None for a HEALPix map, an HPX image or a file with no image."""


class TemplateReader(Protocol):
    def open_template(self, opened: OpenInput, frame: SkyFrame, /, *, needs_wcs: bool) -> "WcsGrid":
        """Return the grid for `--like`. `frame` is that of the input, and `needs_wcs` says that the output is FITS."""


class MapWriter(Protocol):
    def write_map(self, sky: SkyMap, target: WriteTarget, /, *, partial: bool) -> int:
        """Write a HEALPix map, and return its size in bytes. A partial map lists only the pixels with data."""


class FaceWriter(Protocol):
    def write_faces(self, sky: SkyMap, target: WriteTarget, orientation: Orientation, /) -> int:
        """Write the twelve facets of a map as arrays of shape (..., 12, nside, nside), and return the size in bytes."""


class ImageWriter(Protocol):
    def check_image(self, sky: SkyMap, grid: "WcsGrid", target: WriteTarget, /) -> list[str]:
        """Raise an error if `sky` cannot be written on `grid`. Return notes on anything that will be left out."""

    def write_image(self, sky: SkyMap, plan: "RegriddingPlan", grid: "WcsGrid", target: WriteTarget, /) -> int:
        """Write the image that `plan` computes and `sky` describes. Return its size in bytes."""


# The formats


@dataclass(frozen=True)
class Format:
    """A file format: how to recognise it, and what its module can read and write."""

    name: str
    """The name of its module in `hpxtool.formats`."""
    interfaces: tuple[type, ...]
    """The interfaces above that the module implements."""
    signatures: tuple[bytes, ...] = ()
    """The bytes with which a file can begin, at most 8 each. Give `magic.upper()`, since matching ignores case."""
    beginning: bytes | None = None
    """A regular expression for the beginning of a text format, which has no signature."""
    folder: FolderFormat | None = None
    """How to recognise a folder of this format."""
    classes: type | UnionType | tuple[()] = ()
    """The classes of the objects in memory that its readers take."""
    map_suffixes: tuple[str, ...] = ()
    """The suffixes of the outputs that its MapWriter and FaceWriter write."""
    image_suffixes: tuple[str, ...] = ()
    """The suffixes of the outputs that its ImageWriter writes."""
    stores_arrays: bool = False
    """Whether a map is stored as N-dimensional arrays. Such formats can copy each other's arrays directly."""
    default_projection: str | None = None
    """The projection of the images that it writes, if the user names none. None lets the region decide."""
    needs_whole_cells: bool = False
    """Whether a whole number of pixels must span 360 degrees, since its readers would count an overlap twice."""

    def matches(self, start: bytes | Folder | InMemory) -> bool:
        """Return whether a file that begins with these bytes, this folder or this object may be of this format."""
        if isinstance(start, InMemory):
            return isinstance(start.value, self.classes)
        if isinstance(start, Folder):
            return self.folder is not None and self.folder.is_at(start)
        if self.beginning:
            return re.match(self.beginning, start) is not None
        return start[:8].upper().startswith(self.signatures)

    def load(self, interface: Callable[..., Interface]) -> Interface:
        """Import the format's module, and return it as one of its interfaces."""
        assert cast(type, interface) in self.interfaces
        return cast(Interface, import_module(f"hpxtool.formats.{self.name}"))


ZARR = FolderFormat("a Zarr store", ("zarr.json", ".zmetadata", ".zgroup", ".zarray"))
_FITS = (b"SIMPLE",)
_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_REGION_TEXT = rb"""(?ix) (\xef\xbb\xbf)? \s* ( \#\ *region\ file | (\#[^\n]*+\s*+)*+ (  # after any comments:
    s?\d+/ | \{\s*"\d+"\s*:                                                          # a MOC in ASCII or JSON
    | (global|icrs|fk[45]|j2000|b1950|galactic|ecliptic|image|physical)[\s;]           # a DS9 frame
    | [+-]?(circle|ellipse|box|annulus|polygon)[\s(] ))"""

# Readers are tried in this order.
FORMATS = (
    Format("hpx_image", (MapDetector, MapReader), _FITS),
    Format("healpix_table", (MapReader, MapWriter), _FITS, map_suffixes=(".fits",)),
    Format("wcs_image", (ImageReader, ImageWriter, TemplateReader), _FITS, image_suffixes=(".fits",)),
    Format(
        "cf",
        (MapReader, MapWriter, FaceWriter, ImageReader, ImageWriter, TemplateReader),
        _NETCDF,
        folder=ZARR,
        classes=AnyXarray | ArrayDataset,
        map_suffixes=(".nc", ".zarr"),
        image_suffixes=(".nc",),
        stores_arrays=True,
        default_projection="CAR",
        needs_whole_cells=True,
    ),
    Format(
        "npy",
        (MapReader, MapWriter, FaceWriter),
        (b"\x93NUMPY",),
        classes=AnyArray | list | tuple | Mapping,  # after cf, since an xarray Dataset is a Mapping too
        map_suffixes=(".npy",),
        stores_arrays=True,
    ),
    Format("region_text", (MapReader,), beginning=_REGION_TEXT, classes=MOC | Region | Regions),
    Format("hips", (MapReader,), folder=FolderFormat("a HiPS", ("properties",))),
    Format("map_object", (MapReader,), classes=SkyMap),
)

_MAP_WRITERS = {suffix: format_ for format_ in FORMATS for suffix in format_.map_suffixes}
_IMAGE_WRITERS = {suffix: format_ for format_ in FORMATS for suffix in format_.image_suffixes}
MAP_SUFFIXES = tuple(_MAP_WRITERS)
IMAGE_SUFFIXES = tuple(_IMAGE_WRITERS)

# Formats that are recognised only so that the error can say what to do.
_UNSUPPORTED_SIGNATURES = {
    b"BZh": "is compressed with bzip2. Pipe it through bzcat",
    b"\xfd7zXZ": "is compressed with xz. Pipe it through xzcat",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd. Pipe it through zstdcat",
    b"PK\x03\x04": "is a zip archive. Unpack it first",
    b"PAR1": "is a Parquet file, which hpxtool reads only as a catalogue",
    b"GRIB": "is a GRIB file. Convert it to netCDF first, as with `cdo -f nc copy`",
    b"\x89PNG": "is a PNG picture, which has colours but no values",
}


# Reading


@contextmanager
def open_input(
    source: object, *, max_size: int, progress: bool, whole: bool = True, any_file: bool = False
) -> Iterator[OpenInput]:
    """Open a file, a folder, a URL, stdin or an object.

    Raise InputError for a file of no known format, unless `any_file` is set.
    """
    check_system()
    with ExitStack() as stack:
        source = source._sky_to_read() if isinstance(source, Map) else source
        name = source.name if isinstance(source, SkyMap) else source_name(source)
        spooler, content = Spooler(stack, max_size, progress), cast(InputFile | Folder | InMemory, InMemory(source))
        if is_path(source):
            content = _open_path(source, spooler, whole=whole, any_file=any_file)
        elif _is_fits_object(source):
            from hpxtool.formats.fits_objects import file_of

            content = file_of(name, source, spooler)
        opened = OpenInput(name, content, spooler, stack, whole)
        yield opened
        emit_notes(filter(None, (note() for note in opened.late_notes)))


def _open_path(path: PathLike, spooler: Spooler, *, whole: bool, any_file: bool) -> InputFile | Folder:
    name, check_format = source_name(path), (lambda _name, _head: None) if any_file else _check_signature
    if is_url(path):
        require_extra("remote", f"{name} is a URL", "requests")
        from hpxtool.remote.opening import open_url

        markers = [marker for format_ in FORMATS if format_.folder for marker in format_.folder.markers]
        return open_url(path, spooler, check_format, markers, whole=whole)
    if is_stdin(path) or not os.path.isdir(path):  # noqa: PTH112 (Path raises on a long name)
        return spooler.stack.enter_context(open_input_file(path, spooler, check_format, whole=whole))
    folder = LocalFolder(name, Path(path).absolute())  # a Map may outlive the working directory
    if not any(format_.matches(folder) for format_ in FORMATS):
        raise InputError(f"Cannot read {name}: it is a folder, but neither a Zarr store nor a HiPS.")
    return folder


def _is_fits_object(source: object) -> bool:
    is_pair = isinstance(source, tuple | list) and len(source) == 2 and isinstance(source[1], WCS | Header)
    return is_pair or isinstance(source, HDUList | AnyHdu | Table | HealSparseMap | WCS | Header)


def open_map(opened: OpenInput, options: ReadOptions) -> SkyMap:
    """Return the HEALPix map in the input, after the options for columns and planes, `--blank` and `--collapse`.

    Before its values are read, pass it to `first_planes` or `every_plane`.
    """
    format_ = next(
        format_
        for format_ in _candidates(opened, MapReader)
        if MapDetector not in format_.interfaces or format_.load(MapDetector).can_open(opened, options)
    )
    sky = format_.load(MapReader).open_map(opened, options)
    opened.late_notes.extend(sky.late_notes)
    return option_steps.prepared(replace(sky, late_notes=opened.late_notes), options)


def open_image(opened: OpenInput, options: ReadOptions) -> OrdinaryImage | None:
    """Do the same for an ordinary image. Return None if the input is a HEALPix map or an HPX image."""
    from hpxtool.reprojection.methods import notes_on_resampled_totals

    for format_ in _candidates(opened, ImageReader):
        if image := format_.load(ImageReader).open_image(opened, options):
            sky = option_steps.prepared(image[0], options)
            return sky.with_notes(*notes_on_resampled_totals(sky.columns)), image[1]
    return None


def open_map_or_image(opened: OpenInput, options: ReadOptions) -> "tuple[SkyMap, WcsGrid | None]":
    """Return the map in the input, or else its ordinary image and that image's grid."""
    try:
        return open_map(opened, options), None
    except InputError:
        if (image := open_image(opened, options)) is None:
            raise
    if options.nside is not None:
        raise OptionError(f"--nside is for maps, and {opened.name} is an ordinary image.")
    return image


def read_template(like: TemplateSource, beside: OpenInput, frame: SkyFrame, output_format: Format) -> "WcsGrid":
    """Return the grid of `--like`. The file stays open as long as the input, since its lookup tables may be copied."""
    opening = open_input(like, max_size=beside.spooler.max_size, progress=False, whole=False, any_file=True)
    opened, fits_images = beside.stack.enter_context(opening), _IMAGE_WRITERS[".fits"]
    format_ = next(_candidates(opened, TemplateReader), fits_images)  # a header as text has no signature
    return format_.load(TemplateReader).open_template(opened, frame, needs_wcs=output_format is fits_images)


def _candidates(opened: OpenInput, interface: type) -> Iterator[Format]:
    """Yield the formats that implement `interface` and whose signature or folder matches the input."""
    return (format_ for format_ in FORMATS if interface in format_.interfaces and format_.matches(opened.head))


def _check_signature(name: str, first_bytes: bytes) -> None:
    """Reject an unknown format by its first bytes, before a long stream is copied in vain."""
    if not first_bytes:
        raise InputError(f"{name} is empty.")
    if first_bytes.startswith(b"PK\x03\x04") and b".npy" in first_bytes:
        raise InputError(f"{name} is a numpy .npz archive of several arrays. Save the map alone, with numpy.save.")
    if any(format_.matches(first_bytes) for format_ in FORMATS):
        return
    for signature, explanation in _UNSUPPORTED_SIGNATURES.items():
        if first_bytes.startswith(signature):
            raise InputError(f"{name} {explanation}.")
    raise InputError(f"{name} is not a FITS file, a netCDF file, a numpy array, a MOC or a DS9 region file.")


# Writing


def map_format(output: Output) -> Format:
    """Return the format in which a map is written to `output`: FITS, unless the suffix names another."""
    return _MAP_WRITERS.get(output.suffix, _MAP_WRITERS[".fits"])


def image_format(output: Output) -> Format | None:
    """Return the format in which an ordinary image is written to `output`, or None if its suffix is only for maps."""
    if output.suffix in _IMAGE_WRITERS:
        return _IMAGE_WRITERS[output.suffix]
    return None if output.suffix in _MAP_WRITERS else _IMAGE_WRITERS[".fits"]
