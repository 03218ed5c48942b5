"""Arguments and options that several commands share."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, get_args

import click

from hpxtool.errors import OptionError
from hpxtool.streams.sizes import parse_size
from hpxtool.vocabulary import STANDARD_STREAM, Center, Facet4, Fill, Frame, LayoutName, Ordering, Reduce

Command = TypeVar("Command", bound=Callable[..., Any])


class Named(click.Choice[str]):
    """A choice among the values of a Literal type, with further spellings that the help leaves out."""

    def __init__(self, literal: object, aliases: Mapping[str, str] | None = None) -> None:
        self._values = {str(value): value for value in get_args(literal)}
        self._aliases = aliases or {}
        super().__init__([name for name in self._values if name not in self._aliases], case_sensitive=False)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        text = str(value).lower()
        return self._values[super().convert(self._aliases.get(text, text), param, ctx)]


def _size(_ctx: click.Context, _param: click.Parameter, text: str) -> int:
    try:
        return parse_size(text)
    except OptionError as error:
        raise click.BadParameter(str(error)) from error


def _region(_ctx: click.Context, _param: click.Parameter, text: str | None) -> tuple[float, ...] | None:
    if text is None:
        return None
    try:
        lon, lat, radius = map(float, text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not three numbers in degrees, such as 83.6,22.0,1.5.") from None
    return lon, lat, radius


def together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


# The library checks paths itself, so that a bad one is a failed read or write and not bad usage.
_PATH = click.Path(readable=False, allow_dash=True)

input_argument = click.argument("source", metavar="[INPUT]", type=_PATH, default=STANDARD_STREAM)
output_argument = click.argument("target", metavar="[OUTPUT]", type=_PATH, default=STANDARD_STREAM)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an existing OUTPUT.")
quiet_option = click.option("--quiet", is_flag=True, help="Show no notes and no progress.")
max_size_option = click.option(
    "--max-size",
    metavar="SIZE",
    default="64GiB",
    callback=_size,
    help="Largest output or unpacked input.  [default: 64GiB]",
)
writer_options = together(overwrite_option, max_size_option, quiet_option)

ORDERING = Named(Ordering, {"nest": "nested"})

column_option = click.option(
    "-C",
    "--column",
    "columns",
    metavar="NAME|NUMBER",
    multiple=True,
    help="Take this column; repeatable.  [default: all]",
)
hdu_option = click.option("--hdu", metavar="NAME|NUMBER", help="Read this HDU; the primary is 0.")
header_options = together(
    hdu_option,
    click.option("--ordering", type=ORDERING, help="The table's ordering; overrides the header."),
    click.option("--frame", type=Named(Frame), help="Labels the axes; overrides the header."),
)
rescale_options = together(
    click.option("--nside", type=int, metavar="N", help="Change the resolution by a power of two."),
    click.option("--reduce", type=Named(Reduce), help="How --nside combines pixels.  [default: mean; sum for pix-1]"),
)
reader_options = together(column_option, header_options, rescale_options)

fill_option = click.option(
    "--fill", type=Named(Fill), help="Value at added corner points.  [default: mean; copy for integers]"
)
layout_options = together(
    click.option("--layout", type=Named(LayoutName), help="How the sky lies in the image."),
    click.option("--center", type=Named(Center), help="Central longitude.  [default: 0; for a cut-out, the best]"),
    click.option(
        "--facet4",
        type=Named(Facet4, {"join-lower-left": "join"}),
        help="Where the diagonal layout puts the facet that the map's edge cuts: the paper's facet 4, "
        "which is HEALPix base pixel 6 at centre 0.  [default: duplicate]",
    ),
    fill_option,
    click.option("--crop", is_flag=True, help="Only the smallest rectangle that holds the data."),
    click.option(
        "--region",
        metavar="LON,LAT,RADIUS",
        callback=_region,
        help="Only the smallest rectangle that holds this disc, in degrees in the map's frame.",
    ),
)
