"""`hpxtool plot`."""

from typing import Any

import click

from hpxtool.cli import batches, options, regions
from hpxtool.cli.reporting import convert
from hpxtool.vocabulary import Scale

_EXAMPLES = """\b
Examples:
  hpxtool plot map.fits sky.png
  hpxtool plot --layout diagonal --facets map.fits facets.pdf
  hpxtool plot --column Q_STOKES --cmap RdBu_r --min -0.05 --max 0.05 map.fits q.svg
  hpxtool cubeface map.fits | hpxtool plot > cube.png
"""

colour_options = options.together(
    click.option("--cmap", metavar="NAME", help="A matplotlib colour map."),
    click.option("--min", "vmin", type=float, help="Value at the low end of the colour bar."),
    click.option("--max", "vmax", type=float, help="Value at the high end."),
    click.option("--scale", type=options.Named(Scale), help="[default: linear; asinh for a bright tail]"),
)


@click.command(epilog=_EXAMPLES)
@batches.paths
@colour_options
@click.option("--facets", is_flag=True, help="Outline and number the HEALPix base pixels.")
@click.option("--title", help="[default: the file's name]")
@options.layout_options
@regions.region_options
@click.option("-C", "--column", metavar="NAME|NUMBER", help="Draw this column.  [default: the first]")
@options.reader_options(without=["columns"])
@options.writer_options
def plot(**settings: Any) -> None:
    """Draw a map, or an image that hpxtool wrote, with a graticule.

    OUTPUT ends in .png, .pdf or .svg; a pipe gets PNG. A map is drawn upright, zoomed in if it is
    partial or a probability map. Grey is sky without data. This command needs matplotlib.
    """
    convert("plot", **settings)
