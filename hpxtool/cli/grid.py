"""`hpxtool grid`."""

from typing import Any

import click

from hpxtool.cli import options
from hpxtool.cli.running import run_each

_FRAMES = {"g": "galactic", "e": "ecliptic", "q": "equatorial"}
_POLES = {"n": "north", "s": "south"}

_EXAMPLES = """\b
Examples:
  hpxtool grid map.fits image.fits
  hpxtool grid --layout upright --column I_STOKES map.fits image.fits
  hpxtool grid --region 83.6,22.0,2 map.fits crab.fits
  hpxtool grid --into images --suffix .fz maps/*.fits
  cat map.fits.gz | hpxtool grid --nside 256 > small.fits
"""


class _GridCommand(options.SectionedCommand):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # In HPXcvt, -x alone means north. click would take the next word as its value.
        end = args.index("--") if "--" in args else len(args)
        for at, word in enumerate(args[:end]):
            if word == "-x" and args[at + 1 : at + 2] not in (["n"], ["s"]):
                args[at] = "-xn"
        return super().parse_args(ctx, args)


@click.command(cls=_GridCommand, epilog=_EXAMPLES)
@options.paths
@options.layout_options
@click.option("--cube", is_flag=True, help="Write columns of the same type as the planes of one cube.")
@options.reader_options()
@options.shared("credible")
@options.writer_options
@click.option(
    "-c",
    "system",
    type=click.Choice(list(_FRAMES), case_sensitive=False),
    help="As in HPXcvt: assume the galactic, ecliptic or equatorial frame if the header names none.",
)
@click.option("-q", "quadrant", type=int, metavar="QUADRANT", help="As in HPXcvt: centre on longitude 90 x QUADRANT.")
@click.option("-x", "pole", type=click.Choice(list(_POLES)), help="As in HPXcvt: use the north or south layout.")
def grid(*, system: str | None, quadrant: int | None, pole: str | None, **settings: Any) -> None:
    """Convert a HEALPix map to FITS images with sky coordinates (WCS).

    Each column becomes one image. Values stay exact unless pixels are merged or split, as with --nside. The default
    layout is diagonal, and a cut-out gets the layout that makes it smallest. A missing path or - means stdin or stdout.
    """
    if quadrant is not None:
        _set_option(settings, "center", 90 * (quadrant % 4), "-q")
    if pole is not None:
        _set_option(settings, "layout", _POLES[pole], "-x")
    run_each("grid", default_frame=_FRAMES.get(system or ""), **settings)


def _set_option(settings: dict[str, Any], name: str, value: object, flag: str) -> None:
    if settings[name] not in (None, value):
        raise click.UsageError(f"{flag} means --{name} {value}, but --{name} is {settings[name]}. Give only one.")
    settings[name] = value
