"""`hpxtool plot`."""

from typing import Any

import click

from hpxtool.choices import STANDARD_STREAM
from hpxtool.cli import options
from hpxtool.cli.running import run_each
from hpxtool.shared_options import OWN, CatalogueOptions

_EXAMPLES = """\b
Examples:
  hpxtool plot map.fits sky.png
  hpxtool plot --projection MOL --contours 50,90 bayestar.fits event.pdf
  hpxtool plot --to-frame equatorial --region 05:34:32,+22:00:52,3 map.fits crab.png
  hpxtool plot --points clusters.csv --outline survey.moc.fits --label "Compton y" ymap.fits y.pdf
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.paths
@click.option("--projection", metavar="CODE", help="WCS projection, such as MOL, AIT, TAN, ZEA or CAR.")
@options.shared("to_frame")
@click.option("--contours", metavar="PERCENTS", help="Outline credible regions, such as 50,90.")
@click.option(
    "--points",
    metavar="CATALOGUE",
    type=options.PATH,
    multiple=True,
    help="Mark the positions in this catalogue. May be repeated.",
)
@options.shared(*CatalogueOptions.__annotations__, section=OWN)
@click.option(
    "--outline",
    metavar="MASK",
    type=options.PATH,
    multiple=True,
    help="Draw the edge of this mask, MOC or region file. May be repeated.",
)
@options.shared("cmap", "vmin", "vmax", "scale")
@click.option("--facets", is_flag=True, help="Outline and number the twelve facets.")
@click.option(
    "--no-coastlines", "coastlines", flag_value=False, default=True, help="Draw the Earth without coastlines."
)
@click.option("--title", help="Title of the plot.  [default: the file's name]")
@click.option("--label", help="Label of the colour bar.  [default: the column's name and unit]")
@options.layout_options
@options.shared("column")
@options.reader_options(without=["columns", "coverage", "weight"])
@options.shared("credible")
@options.writer_options
def plot(**settings: Any) -> None:
    """Plot a map or an image, with a graticule.

    OUTPUT ends in .png, .pdf or .svg, and a pipe gets PNG. Sky without data is grey. This command needs matplotlib.
    """
    if settings["batch"] and STANDARD_STREAM in settings["points"]:
        raise click.UsageError("--into reads --points once for each input, so it needs a file and not stdin.")
    run_each("plot", **settings)
