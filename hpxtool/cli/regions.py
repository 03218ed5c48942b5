"""The options that choose a part of the sky."""

import click

from hpxtool.cli.options import together


def _region(_ctx: click.Context, _param: click.Parameter, text: str | None) -> tuple[float, ...] | None:
    if text is None:
        return None
    try:
        lon, lat, radius = map(float, text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not three numbers in degrees, such as 83.6,22.0,1.5.") from None
    return lon, lat, radius


region_options = together(
    click.option(
        "--region",
        metavar="LON,LAT,RADIUS",
        callback=_region,
        help="Only the smallest rectangle that holds this disc, in degrees in the map's frame.",
    ),
)
