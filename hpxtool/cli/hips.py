"""`hpxtool hips`."""

from typing import Any

import click

from hpxtool.cli import options
from hpxtool.cli.plot import colour_options
from hpxtool.cli.reporting import convert

_EXAMPLES = """\b
Examples:
  hpxtool hips map.fits map_hips
  hpxtool hips --column Q_STOKES --cmap RdBu_r --min -0.05 --max 0.05 map.fits q_hips
  hpxtool hips --format fits --nside 2048 bayestar.multiorder.fits event_hips
  hpxtool ungrid map_hips back.fits
"""

subject_options = options.combine_options(
    click.option("--title", help="[default: the file's name]"),
    colour_options,
    click.option("-C", "--column", metavar="NAME|NUMBER", help="Take this column.  [default: the first]"),
    options.reader_options(without=["columns"]),
)


@click.command(epilog=_EXAMPLES)
@options.paths
@click.option(
    "--format",
    type=click.Choice(["both", "fits", "png"], case_sensitive=False),
    default="both",
    help="Tiles of values, colours or both.  [default: both]",
)
@click.option("--tile-width", type=int, metavar="W", help="[default: nside / 8, from 8 to 512]")
@click.option("--id", metavar="IVOID", help="[default: ivo://hpxtool/P/FILE/COLUMN]")
@subject_options
@options.writer_options
def hips(**settings: Any) -> None:
    """Write a map as a HiPS, the folder of tiles that sky viewers and archives take.

    OUTPUT is a folder. Its deepest FITS tiles hold the map's exact values, and each lower order their
    means. Every command reads the folder back. PNG tiles need matplotlib.
    """
    convert("hips", **settings)
