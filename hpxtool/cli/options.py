"""The arguments and options that several commands share."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, get_args

import click

from hpxtool.choices import (
    STANDARD_STREAM,
    Center,
    Convention,
    Facet4,
    Fill,
    FrameName,
    LayoutName,
    Ordering,
    Orientation,
    Reduce,
    as_choice,
)
from hpxtool.cli.reporting import warn_of_repeated_options
from hpxtool.errors import OptionError
from hpxtool.io.sizes import parse_size

Command = TypeVar("Command", bound=Callable[..., Any])


_OWN = "Options"
_SHARED_SECTIONS = _COLUMNS, _AREA, _RESOLUTION, _INPUT, _CATALOGUE, _BATCH, _GENERAL = (
    "Choosing columns and planes",
    "Choosing an area",
    "Changing the resolution",
    "Describing the input",
    "Reading the catalogue",
    "Converting many inputs",
    "General",
)
_MAX_USAGE_WIDTH = 30


class LiteralChoice(click.Choice[str]):
    """A choice among the values of a Literal type. It also accepts `aliases`, which the help does not show."""

    def __init__(self, literal: object, aliases: Mapping[str, str] | None = None) -> None:
        self._values = {str(value): value for value in get_args(literal)}
        self._aliases = aliases or {}
        super().__init__([name for name in self._values if name not in self._aliases], case_sensitive=False)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        text = as_choice(str(value))
        return self._values[super().convert(self._aliases.get(text, text), param, ctx)]


class SharedOption(click.Option):
    """An option that many commands have. The help lists it under `section`, after the command's own options."""

    def __init__(self, *declarations: Any, section: str, **settings: Any) -> None:
        super().__init__(*declarations, **settings)
        self.section = section


class SectionedCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        rest = super().parse_args(ctx, list(args))
        if not ctx.resilient_parsing:
            warn_of_repeated_options(ctx, args)
        return rest

    def help_sections(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        """Return the usage and the description of each option, under the heading of its section."""
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in (_OWN, *_SHARED_SECTIONS)}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                own = _GENERAL if "--help" in param.opts else _OWN
                sections[param.section if isinstance(param, SharedOption) else own].append(record)
        return {title: records for title, records in sections.items() if records}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = self.help_sections(ctx)
        width = min(max(len(usage) for records in sections.values() for usage, _ in records), _MAX_USAGE_WIDTH)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl([(usage.ljust(width), text) for usage, text in records], col_max=width)


def _shared(section: str, *declarations: str, **settings: Any) -> Callable[[Command], Command]:
    return click.option(*declarations, cls=SharedOption, section=section, **settings)


def _size(_ctx: click.Context, _param: click.Parameter, text: str) -> int:
    try:
        return parse_size(text)
    except OptionError as error:
        raise click.BadParameter(str(error)) from error


def _number(_ctx: click.Context, _param: click.Parameter, text: str | None) -> float | None:
    """Parse a number. A whole number stays an int, so that it is exact however large it is."""
    for kind in (int, float):
        with suppress(ValueError):
            return None if text is None else kind(text)
    raise click.BadParameter(f"{text!r} is not a number.")


def combine_options(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


# The library checks paths itself, so that a bad path is reported as a failed read or write, and not as bad usage.
PATH = click.Path(readable=False, allow_dash=True)

input_argument = click.argument("source", metavar="[INPUT]", type=PATH, default=STANDARD_STREAM)
output_argument = click.argument("target", metavar="[OUTPUT]", type=PATH, default=STANDARD_STREAM)
overwrite_option = _shared(_GENERAL, "--overwrite", is_flag=True, help="Replace an existing OUTPUT.")
quiet_option = _shared(_GENERAL, "--quiet", is_flag=True, help="Show no notes and no progress.")
max_size_option = _shared(
    _GENERAL,
    "--max-size",
    metavar="SIZE",
    default="64GiB",
    callback=_size,
    help="Refuse a larger output, download or unpacked input.  [default: 64GiB]",
)
writer_options = combine_options(overwrite_option, max_size_option, quiet_option)

ORDERING = LiteralChoice(Ordering)

column_option = _shared(
    _COLUMNS,
    "-C",
    "--column",
    "columns",
    metavar="NAME|NUMBER",
    multiple=True,
    help="Read only this column. May be repeated.",
)
ORIENTATION = LiteralChoice(Orientation)


def _default_ordering(ctx: click.Context, param: click.Parameter, is_given: bool) -> None:
    if is_given and ctx.params.get("default_ordering") and not ctx.resilient_parsing:
        raise click.UsageError("-n and -r name different orderings, so give only one.")
    ctx.params["default_ordering"] = param.name if is_given else ctx.params.get("default_ordering")


def _default_ordering_flag(flag: str, name: str) -> Callable[[Command], Command]:
    text = f"Assume {name.upper()} if the input states no ordering."
    return _shared(_INPUT, flag, name, is_flag=True, expose_value=False, callback=_default_ordering, help=text)


FRAME_NAME = LiteralChoice(FrameName)
_READER_OPTIONS = {
    "columns": column_option,
    "select": _shared(
        _COLUMNS,
        "--select",
        metavar="AXIS=INDEX",
        multiple=True,
        help="Read only this plane, counted from 0, or the planes START:STOP. May be repeated.",
    ),
    "at": _shared(
        _COLUMNS,
        "--at",
        metavar="AXIS=VALUE",
        multiple=True,
        help="Read planes by value, as in level=850, time=2020-03 or energy=1GeV..10GeV.",
    ),
    "collapse": _shared(
        _COLUMNS,
        "--collapse",
        metavar="AXIS=RULE",
        multiple=True,
        help="Combine the planes of an axis: sum, mean, min or max.",
    ),
    "hdu": _shared(
        _COLUMNS,
        "--hdu",
        metavar="NAME|NUMBER|all",
        multiple=True,
        help="Read this HDU (the primary is 0) or group. Several HDUs, or all, make a cube.",
    ),
    "ordering": _shared(_INPUT, "--ordering", type=ORDERING, help="Ordering of the input. Overrides the header."),
    "default_ordering": combine_options(_default_ordering_flag("-n", "nested"), _default_ordering_flag("-r", "ring")),
    "frame": _shared(
        _INPUT,
        "--frame",
        type=FRAME_NAME,
        metavar="FRAME",
        help="Frame of the input: galactic, equatorial, ecliptic, icrs, fk5, fk4 or earth. Overrides the header, and "
        "rotates nothing.",
    ),
    "orientation": _shared(
        _INPUT,
        "--orientation",
        type=ORIENTATION,
        metavar="NAME",
        help="Orientation of the faces in a .npy input.  [default: west-cw]",
    ),
    "trust_wcs": _shared(_INPUT, "--trust-wcs", is_flag=True, help="Trust an image's WCS, without checking for edits."),
    "blank": _shared(
        _INPUT, "--blank", metavar="VALUE", callback=_number, help="Treat pixels with this value as blank."
    ),
    "nside": _shared(
        _RESOLUTION, "--nside", type=int, metavar="N", help="Change the map to this NSIDE, by a power of two."
    ),
    "reduce": _shared(
        _RESOLUTION,
        "--reduce",
        metavar="[COLUMN=]RULE",
        multiple=True,
        help=f"Rule for combining pixels: {', '.join(get_args(Reduce))}.",
    ),
    "coverage": _shared(
        _RESOLUTION, "--coverage", is_flag=True, help="Add a column: the fraction of each output pixel that had data."
    ),
    "weight": _shared(_RESOLUTION, "--weight", metavar="COLUMN", help="With --nside, weight the means by this column."),
    "stokes": _shared(_INPUT, "--stokes", metavar="IQU", help="Read the columns or planes as these Stokes parameters."),
    "mask": combine_options(
        _shared(
            _AREA,
            "--mask",
            metavar="FILE[COLUMN]",
            type=PATH,
            multiple=True,
            help="Keep only the pixels where this map, MOC or region file is true. May be repeated.",
        ),
        _shared(_AREA, "--invert-mask", is_flag=True, help="Keep only the pixels that --mask would remove."),
        _shared(
            _AREA,
            "--exclude",
            metavar="FILE[COLUMN]",
            type=PATH,
            multiple=True,
            help="Remove the pixels where this mask is true. May be repeated.",
        ),
    ),
    "region": combine_options(
        _shared(
            _AREA,
            "--region",
            metavar="LON,LAT,RADIUS",
            help="Keep only this region, as in 83.6,22.0,2 or 05:34:32,+22:00:52,9arcmin.",
        ),
        _shared(_AREA, "--box", metavar="LON1,LON2,LAT1,LAT2", help="Keep only this area, from LON1 east to LON2."),
        _shared(
            _AREA,
            "--region-frame",
            type=FRAME_NAME,
            metavar="FRAME",
            help="Frame of the region.  [default: the input's, or in reproject and plot the output's]",
        ),
    ),
}


def reader_options(*, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Return the options for reading a map. `without` names those that a command lacks or defines itself."""
    return combine_options(*(option for name, option in _READER_OPTIONS.items() if name not in without))


def one_column_option(text: str) -> Callable[[Command], Command]:
    """Return `--column` for a command that takes one column, and so must not drop the others silently."""

    def only_one(_ctx: click.Context, _param: click.Parameter, columns: tuple[str, ...]) -> str | None:
        if len(set(columns)) > 1:
            raise click.BadParameter(f"this command takes one column, but {', '.join(columns)} were given.")
        return columns[0] if columns else None

    return _shared(_COLUMNS, "-C", "--column", metavar="NAME|NUMBER", multiple=True, callback=only_one, help=text)


to_ordering_option = click.option(
    "--to-ordering", type=ORDERING, help="Ordering of the output map.  [default: that of the input, or ring]"
)
convention_option = click.option(
    "--convention",
    type=LiteralChoice(Convention),
    help="Write a netCDF or Zarr map for CF and xdggs, or for CDO 2.5.  [default: cf, unless the input is for CDO]",
)


def partial_options(when: str) -> Callable[[Command], Command]:
    """Return `--partial/--full`. `when` says when the output is partial by default."""
    text = f"List only the pixels with data, or write every pixel.  [default: partial {when}]"
    return click.option("--partial/--full", default=None, help=text)


scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Address of a Dask scheduler, whose cluster writes the Zarr store."
)
fill_option = click.option(
    "--fill",
    type=LiteralChoice(Fill),
    help="How an upright image fills the corners of HEALPix pixels.  [default: mean, or copy for integers]",
)
layout_options = combine_options(
    click.option(
        "--layout",
        type=LiteralChoice(LayoutName),
        metavar="NAME",
        help="Arrangement of the facets: diagonal, north, south or upright.",
    ),
    click.option(
        "--center", type=LiteralChoice(Center), help="Longitude at the centre.  [default: 0, or the best for a cut-out]"
    ),
    click.option(
        "--facet4",
        type=LiteralChoice(Facet4, {"join-lower-left": "join"}),
        help="Where to draw the facet at the edge of the diagonal layout.  [default: duplicate]",
    ),
    fill_option,
    click.option("--crop", is_flag=True, help="Keep only the smallest rectangle that holds the data."),
)


to_frame_option = click.option(
    "--to-frame",
    type=FRAME_NAME,
    metavar="FRAME",
    help="Rotate to this frame: galactic, equatorial, ecliptic, icrs, fk5 or fk4.",
)
credible_option = _shared(
    _AREA,
    "--credible",
    type=float,
    metavar="PERCENT",
    help="Keep only the region that holds this percentage of the probability.",
)


position_options = combine_options(
    _shared(
        _CATALOGUE, "--lon", metavar="COLUMN", help="Name or number of the longitude column.  [default: found by name]"
    ),
    _shared(
        _CATALOGUE, "--lat", metavar="COLUMN", help="Name or number of the latitude column.  [default: found by name]"
    ),
    _shared(
        _CATALOGUE,
        "--catalogue-frame",
        type=FRAME_NAME,
        metavar="NAME",
        help="Frame of the positions.  [default: from the column names]",
    ),
    _shared(_CATALOGUE, "--catalogue-hdu", metavar="HDU", help="The table to read in a FITS file."),
)


@dataclass(frozen=True)
class Batch:
    """The inputs and the options of `--into`."""

    sources: tuple[str, ...]
    folder: str
    suffix: str | None
    jobs: int | None


_parameters = combine_options(
    click.argument("paths", metavar="[INPUT] [OUTPUT]", nargs=-1, type=PATH),
    _shared(
        _BATCH, "--into", metavar="DIR", type=click.Path(readable=False), help="Convert many INPUTs into this folder."
    ),
    _shared(_BATCH, "--suffix", help="End of each output's name in DIR, such as .fits.gz."),
    _shared(
        _BATCH,
        "--jobs",
        metavar="N",
        type=int,
        help="Convert N inputs at once.  [default: one for each core, at most 8]",
    ),
    _shared(_BATCH, "--skip-existing", is_flag=True, help="Skip inputs whose output exists, to resume a run."),
)


def paths(command: Callable[..., None]) -> Callable[..., None]:
    """Add INPUT, OUTPUT and the options of `--into`. The command gets the arguments that `run_each` takes."""

    @wraps(command)
    def split_paths(
        *, paths: tuple[str, ...], into: str | None, suffix: str | None, jobs: int | None, **settings: Any
    ) -> None:
        if settings["skip_existing"] and settings.get("overwrite"):
            raise click.UsageError("--skip-existing and --overwrite are opposites, so give only one.")
        if into is not None:
            command(source=None, target=None, batch=_batch(paths, into, suffix, jobs), **settings)
            return
        if len(paths) > 2:
            raise click.UsageError(f"Got unexpected extra argument ({paths[2]}). For many inputs, pass --into DIR.")
        if (suffix, jobs) != (None, None):
            raise click.UsageError("--suffix and --jobs are for many inputs, so they need --into DIR.")
        source, target = (*paths, STANDARD_STREAM, STANDARD_STREAM)[:2]
        command(source=source, target=target, batch=None, **settings)

    return _parameters(split_paths)


def _batch(sources: tuple[str, ...], folder: str, suffix: str | None, jobs: int | None) -> Batch:
    if not sources or STANDARD_STREAM in sources:
        raise click.UsageError("--into names each output after its input, so it needs INPUT files and not stdin.")
    if folder in ("", STANDARD_STREAM):
        raise click.UsageError(f"--into is {folder!r}, but must name a folder.")
    if suffix is not None and "/" in suffix:
        raise click.UsageError(f"--suffix is {suffix}, but must be the end of a name, such as .fits.gz.")
    if jobs is not None and jobs < 1:
        raise click.UsageError(f"--jobs is {jobs}, but must be at least 1.")
    return Batch(sources, folder, suffix, jobs)
