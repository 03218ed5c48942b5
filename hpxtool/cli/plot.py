"""`hpxtool plot`."""

from typing import Any

import click

from hpxtool.choices import Scale
from hpxtool.cli import options
from hpxtool.cli.running import run_each

_EXAMPLES = """\b
Examples:
  hpxtool plot map.fits sky.png
  hpxtool plot --projection MOL --contours 50,90 bayestar.fits event.pdf
  hpxtool plot --to-frame equatorial --region 05:34:32,+22:00:52,3 map.fits crab.png
"""

colour_options = options.combine_options(
    click.option("--cmap", metavar="NAME", help="Name of a matplotlib colour map."),
    click.option("--min", "vmin", type=float, help="Value at the low end of the colour bar."),
    click.option("--max", "vmax", type=float, help="Value at the high end of the colour bar."),
    click.option(
        "--scale", type=options.LiteralChoice(Scale), metavar="NAME", help="Colour scale: linear, log, asinh or hist."
    ),
)


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.paths
@click.option("--projection", metavar="CODE", help="WCS projection, such as MOL, AIT, TAN, ZEA or CAR.")
@options.to_frame_option
@click.option("--contours", metavar="PERCENTS", help="Outline credible regions, such as 50,90.")
@colour_options
@click.option("--facets", is_flag=True, help="Outline and number the twelve facets.")
@click.option(
    "--no-coastlines", "coastlines", flag_value=False, default=True, help="Draw the Earth without coastlines."
)
@click.option("--title", help="Title of the plot.  [default: the file's name]")
@options.layout_options
@options.one_column_option("Draw this column.  [default: the first]")
@options.reader_options(without=["columns", "coverage", "weight"])
@options.credible_option
@options.writer_options
def plot(**settings: Any) -> None:
    """Plot a map or an image, with a graticule.

    OUTPUT ends in .png, .pdf or .svg, and a pipe gets PNG. Sky without data is grey. This command needs matplotlib.
    """
    run_each("plot", **settings)
