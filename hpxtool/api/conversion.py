"""The steps that every file-to-file function shares: check the output, open the input, and report what was written."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hpxtool.choices import Convention, PathLike
from hpxtool.errors import HpxError, OptionError, counted, require_extra
from hpxtool.formats import masked_input, registry
from hpxtool.formats.read_options import ReadOptions, mask_paths
from hpxtool.formats.registry import InMemory, MapWriter, OpenInput, WriteTarget
from hpxtool.io.folders import FolderFormat
from hpxtool.io.output import MemoryOutput, Output, check_folder
from hpxtool.io.sizes import format_size
from hpxtool.io.suffixes import check_suffix
from hpxtool.limits import DEFAULT_MAX_SIZE
from hpxtool.model.planes import every_plane, first_planes, has_many_planes
from hpxtool.model.skymap import SkyMap, plane_count
from hpxtool.objects import HDUList, MapSource, paths_of
from hpxtool.shared_options import ConversionOptions, InputOptions
from hpxtool.steps.columns import with_absent_pixels

if TYPE_CHECKING:
    from hpxtool.writing.plans import Plan

_NO_SIZE_LIMIT = 1 << 100  # stands for max_size=inf, which is not an integer


@dataclass(frozen=True)
class Written:
    """A record of the output that a function wrote. Printing it gives a one-line summary.

    Attributes
    ----------
    name : str
        The path of the output, or "stdout".
    description : str
        What the output holds, in a few words.
    size : int
        The size of the output in bytes, before any compression.
    """

    name: str
    description: str
    size: int

    def __str__(self) -> str:
        return f"Wrote {self.name}: {self.description}, {format_size(self.size)}."


@dataclass(frozen=True)
class Conversion:
    """An open input, the options for reading it, and an output that has been checked but not yet created."""

    opened: OpenInput
    read_options: ReadOptions
    target: WriteTarget
    stack: ExitStack
    """It holds the input open. A Map that is returned takes it over."""

    @property
    def output(self) -> Output:
        return self.target.output

    def read_map(self, planes: Callable[[SkyMap], SkyMap] = every_plane) -> SkyMap:
        return masked_input.read_map(self.opened, self.read_options, planes)

    def read_map_to_write(self) -> SkyMap:
        """Read a map that goes straight to its writer. An array takes many planes in batches, or copies them."""
        sky, options = registry.open_map(self.opened, self.read_options), self.read_options
        is_copied = not (options.nside or options.blank is not None or options.selects_pixels)
        if isinstance(self.opened.content, InMemory) and isinstance(self.opened.content.value, SkyMap):
            from hpxtool.formats.arrays.array_map import unchanged_arrays

            is_copied &= unchanged_arrays(sky) is not None  # a Map has had steps of its own
        is_batched = registry.map_format(self.output).stores_arrays and (is_copied or has_many_planes(sky))
        return masked_input.with_usual_steps(self.opened, (first_planes if is_batched else every_plane)(sky), options)

    def check_image_size(self, sky: SkyMap, pixel_count: int, advice: str) -> None:
        """Raise OutputError if an image of `pixel_count` pixels for each column would be too large.

        Call this before planning the images, which reads all of an integer map to find an unused value for BLANK.
        """
        bytes_per_pixel = sum(column.source.dtype.itemsize for column in sky.columns)
        self.output.check_size(pixel_count * bytes_per_pixel, advice)

    def write_plan(self, plan: "Plan", sky: SkyMap, description: str, advice: str, notes: Iterable[str]) -> Written:
        """Issue the map's notes and `notes`, and write `plan`. `advice` says how to get a smaller output."""
        size = self.target.write_plan(plan, [*sky.notes, *notes], advice)
        return summary(self.output, sky, description, size)


@contextmanager
def conversion(
    source: MapSource,
    target: PathLike | None,
    options: ConversionOptions,
    *,
    writes: Sequence[str] | FolderFormat = (".fits",),
    whole: bool = True,
    read_options: ReadOptions | None = None,
    scheduler: str | None = None,
    convention: Convention | None = None,
    other_sources: Iterable[object] = (),
) -> Iterator[Conversion]:
    """Check the options and the output, and then open the input.

    `writes` lists the usual suffix of each format that the command can write, or is the kind of folder that it writes.
    `whole` is False if only a region of the input will be read. `read_options` replace those in `options`.
    `other_sources` are further inputs, which the output must not replace either.
    """
    read_options, progress = read_options or ReadOptions.of(options), options.get("progress", False)
    whole = whole and not (read_options.region and read_options.region.sky_fraction)
    output = checked_output(target, options, writes, [source, *other_sources])
    if scheduler is not None and output.suffix != ".zarr":
        raise OptionError("--scheduler needs an OUTPUT that ends in .zarr, the only format that a cluster writes.")
    with ExitStack() as stack:
        opened = stack.enter_context(
            registry.open_input(source, max_size=output.max_size, progress=progress, whole=whole)
        )
        # A higher --nside repeats values, which compress to almost nothing, so their size needs no warning.
        input_size = None if read_options.nside and output.is_compressed else opened.size
        yield Conversion(opened, read_options, WriteTarget(output, progress, input_size, scheduler, convention), stack)


def checked_output(
    target: PathLike | None,
    options: Mapping[str, Any],
    writes: Sequence[str] | FolderFormat,
    sources: Iterable[object],
) -> Output:
    """Return the output, after checking that it has a suitable name and would destroy no input."""
    if target is None:
        return MemoryOutput(max_size=size_limit(options))
    output, paths = Output(target, options.get("overwrite", False), size_limit(options)), paths_of(*sources)
    if not isinstance(writes, FolderFormat):
        check_suffix(output, writes)
    if folder := writes if isinstance(writes, FolderFormat) else registry.ZARR if output.suffix == ".zarr" else None:
        check_folder(output, folder, *paths, *mask_paths(options))
    else:
        output.check(*paths, *mask_paths(options))
    return output


def partial_for(convention: Convention | None, target: PathLike | None, *, partial: bool | None) -> bool | None:
    """Check that `--convention` suits the output, and return `partial` as that convention needs it."""
    if convention and (target is None or Output(target).suffix not in (".nc", ".zarr")):
        raise OptionError("--convention is for netCDF and Zarr, so it needs an OUTPUT that ends in .nc or .zarr.")
    if convention == "cdo" and partial:
        raise OptionError("CDO 2.5 misreads a partial map, so --convention cdo cannot be used with --partial.")
    return False if convention == "cdo" else partial


def write_map(sky: SkyMap, target: WriteTarget, *, partial: bool) -> Written:
    """Write `sky` as a HEALPix map, in the format that the output's suffix names."""
    if target.output.is_tiled:
        raise target.output.fz_error()
    format_ = registry.map_format(target.output)
    size = format_.load(MapWriter).write_map(sky if partial else with_absent_pixels(sky), target, partial=partial)
    description = f"{'partial' if partial else 'full-sky'} {sky.ordering} {'map' if format_.stores_arrays else 'table'}"
    return summary(target.output, sky, description, size)


def summary(output: Output, sky: SkyMap, description: str, size: int) -> Written:
    """Return the record of an output of `size` bytes that was made from `sky`."""
    column_count = sum(map(plane_count, sky.variables()))
    return Written(output.name, f"{description}, nside {sky.nside}, {counted(column_count, 'column')}", size)


def written_or_hdus(output: Output, written: Written) -> Written | HDUList:
    """Return the record of a FITS file or, if there was no target, the HDUs that were written to memory."""
    if not isinstance(output, MemoryOutput):
        return written
    from astropy.io import fits

    output.content.seek(0)
    return fits.open(output.content, lazy_load_hdus=False)


def size_limit(options: Mapping[str, Any]) -> int:
    """Return the option `max_size` as a whole number of bytes."""
    limit = options.get("max_size", DEFAULT_MAX_SIZE)
    if not limit >= 0:  # unlike `limit < 0`, this also rejects NaN
        raise OptionError(f"max_size is {limit!r}, but must be a number of bytes.")
    return int(min(limit, _NO_SIZE_LIMIT))


def choose_column(options: InputOptions, column: str | int | None) -> None:
    """Put the argument `column` of `plot`, `hips` or `view` into `options`, as the only column to read."""
    if column is not None:
        options["columns"] = [column]


def check_matplotlib(reason: str) -> None:
    """Raise HpxError if matplotlib is not installed. `reason` begins the message."""
    require_extra("plot", reason, "matplotlib", error=HpxError)
