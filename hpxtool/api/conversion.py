"""What every file-to-file conversion does before and after its own work.

What `plot`, `hips` and `view` share: one column, and colours from matplotlib.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec

from hpxtool.choices import DEFAULT_MAX_SIZE, PathLike
from hpxtool.errors import HpxError, OptionError
from hpxtool.formats import registry
from hpxtool.formats.read_options import InputOptions, ReadOptions
from hpxtool.formats.registry import OpenInput, WriteTarget
from hpxtool.io.output import FolderKind, Output, check_folder
from hpxtool.io.sizes import format_size
from hpxtool.io.suffixes import check_suffix
from hpxtool.model.skymap import SkyMap, plane_count
from hpxtool.writing.plans import Plan


class ConversionOptions(InputOptions, total=False):
    overwrite: bool


@dataclass(frozen=True)
class Written:
    """What a conversion wrote. `size` is in bytes, before any compression."""

    name: str
    description: str
    size: int

    def __str__(self) -> str:
        return f"Wrote {self.name}: {self.description}, {format_size(self.size)}."


@dataclass(frozen=True)
class Conversion:
    entry: OpenInput
    request: ReadOptions
    delivery: WriteTarget

    @property
    def output(self) -> Output:
        return self.delivery.output

    def read_map(self, *, merges: bool = False, first_planes: bool = False) -> SkyMap:
        request = replace(self.request, first_planes=True) if first_planes else self.request
        return registry.read_map(self.entry, request, merges=merges)

    def check_room(self, sky: SkyMap, pixels: int, advice: str) -> None:
        """Refuse images of that many pixels at once: planning reads a whole integer map, to find a value for BLANK."""
        self.output.check_size(pixels * sum(column.source.dtype.itemsize for column in sky.columns), advice)

    def write_map(self, sky: SkyMap, *, partial: bool) -> Written:
        """As a HEALPix map, in the format that the output's suffix names."""
        if self.output.is_tiled:
            raise self.output.not_tiled()
        size = registry.format_of(self.output).module.write_map(sky, self.delivery, partial=partial)
        noun = "map" if self.output.suffix in registry.MAP_SUFFIXES[1:] else "table"
        return self.written(sky, f"{'partial' if partial else 'full-sky'} {sky.ordering} {noun}", size)

    def finish(self, plan: Plan, sky: SkyMap, what: str, advice: str, notes: Iterable[str] = ()) -> Written:
        return self.written(sky, what, self.delivery.write(plan, [*sky.notes, *notes], advice))

    def written(self, sky: SkyMap, what: str, size: int) -> Written:
        count = sum(map(plane_count, sky.variables()))
        return Written(self.output.name, f"{what}, nside {sky.nside}, {count} column{'s' * (count > 1)}", size)


@contextmanager
def conversion(
    source: PathLike,
    target: PathLike,
    options: ConversionOptions,
    *,
    writes: Sequence[str] | FolderKind = (".fits",),
    whole: bool = True,
    scheduler: str | None = None,
) -> Iterator[Conversion]:
    """`writes` is the usual suffix of each format that the command can write, or its one kind of folder.

    `whole` says that all of the input will be read.
    """
    request, progress = ReadOptions.of(options), options.get("progress", False)
    output = Output(target, options.get("overwrite", False), size_limit(options))
    if scheduler is not None and output.suffix != ".zarr":
        raise OptionError("--scheduler is for an OUTPUT that ends in .zarr: only a store can be written by many.")
    if isinstance(writes, FolderKind):
        check_folder(output, writes, source)
    else:
        check_suffix(output, writes)
        if output.suffix == ".zarr":
            check_folder(output, registry.ZARR, source)
        else:
            output.check(source)
    with registry.open_input(source, max_size=output.max_size, progress=progress, whole=whole) as entry:
        # The copies that a higher --nside makes shrink to almost nothing when compressed.
        input_size = None if request.nside and output.is_compressed else entry.size
        yield Conversion(entry, request, WriteTarget(output, progress, input_size, scheduler))


def smaller_image(sky: SkyMap) -> str:
    """The remedies that work for this map."""
    # The cells of a multi-order map that is not partial cover the sky.
    crop = "" if sky.index is None and sky.form.startswith("multi-order") else "--crop (if much is blank), "
    return f"For less, use grid's {crop}--region or a lower --nside."


def size_limit(options: InputOptions) -> int:
    limit = options.get("max_size", DEFAULT_MAX_SIZE)
    if not limit >= 0:
        raise OptionError(f"max_size is {limit!r}, but must be a number of bytes.")
    return int(min(limit, 1 << 100))


def choose_column(options: InputOptions, column: str | int | None) -> None:
    if column is not None:
        options["columns"] = [column]


def check_matplotlib(what_needs: str, otherwise: str = "") -> None:
    if find_spec("matplotlib") is None:
        install = 'Install it with: pip install "matplotlib>=3.8".'
        raise HpxError(f"{what_needs} matplotlib, the extra hpxtool[plot]. {install}{otherwise}")
