"""`hpxtool cubeface`."""

from typing import Any

import click

from hpxtool.choices import Faces
from hpxtool.cli import options
from hpxtool.cli.reporting import convert

_EXAMPLES = """\b
Examples:
  hpxtool cubeface map.fits cube.fits
  hpxtool cubeface --extensions map.fits faces.fits
  hpxtool cubeface --faces 12 map.fits facets.npy
  hpxtool cubeface --orientation dlwp -C tas run.zarr faces.zarr
"""


@click.command(epilog=_EXAMPLES)
@options.paths
@click.option("--faces", type=options.LiteralChoice(Faces), help="Cube faces, or facets.  [default: 6, if it can]")
@click.option(
    "--orientation",
    type=options.ORIENTATION,
    metavar="NAME",
    help="How twelve faces lie in an array: north, east, south or west at [0, 0], then -cw or -ccw. "
    "dlwp is north-cw.  [default: west-cw]",
)
@click.option("--extensions", is_flag=True, help="One image per face, each with a complete WCS.")
@options.fill_option
@options.reader_options(without=["orientation"])
@options.scheduler_option
@options.writer_options
def cubeface(**settings: Any) -> None:
    """Turn a HEALPix map into a stack of square faces, with no gaps.

    Six faces hold the pixel centres and the corners between them, upright. Twelve are the base pixels as
    they are. OUTPUT is FITS or .npy or, for twelve, .nc or .zarr. A missing path or - is stdin or stdout.
    """
    convert("cubeface", **settings)
