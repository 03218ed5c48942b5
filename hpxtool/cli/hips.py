"""`hpxtool hips`."""

from typing import Any

import click

from hpxtool.cli import options
from hpxtool.cli.running import run_each

_EXAMPLES = """\b
Examples:
  hpxtool hips map.fits map_hips
  hpxtool hips --column Q_STOKES --cmap RdBu_r --min -0.05 --max 0.05 map.fits q_hips
  hpxtool hips --format fits --nside 2048 bayestar.multiorder.fits event_hips
  hpxtool convert map_hips back.fits
"""

display_options = options.combine_options(
    click.option("--title", help="Title that the viewer shows.  [default: the file's name]"),
    options.shared("cmap", "vmin", "vmax", "scale", "column"),
    options.reader_options(without=["columns", "coverage"]),
)


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.paths
@click.option(
    "--format",
    type=click.Choice(["both", "fits", "png"], case_sensitive=False),
    default="both",
    help="Write FITS tiles (values), PNG tiles (colours) or both.  [default: both]",
)
@click.option(
    "--tile-width", type=int, metavar="W", help="Width of a tile in pixels.  [default: nside / 8, from 8 to 512]"
)
@click.option("--id", metavar="IVOID", help="IVOA identifier.  [default: ivo://hpxtool/P/FILE/COLUMN]")
@display_options
@options.writer_options
def hips(**settings: Any) -> None:
    """Write a map as a HiPS, a folder of tiles for sky viewers and archives.

    OUTPUT is a folder. Its deepest FITS tiles hold the map's exact values, and the lower orders hold means. Every
    command that reads a map can read the folder. PNG tiles need matplotlib.
    """
    run_each("hips", **settings)
