"""`hpxtool resample`."""

from typing import Any

import click

from hpxtool.choices import ImageScheme
from hpxtool.cli import options
from hpxtool.cli.running import run_each

_EXAMPLES = """\b
Examples:
  hpxtool resample map.fits triangles.fits --scheme triangular
  hpxtool resample map.fits hexagons.fits --scheme hexagonal --resolution 20
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.paths
@click.option(
    "--scheme",
    type=options.LiteralChoice(ImageScheme),
    required=True,
    help="Shape of the cells. There are 36 N^2 triangles or 3 N^2 hexagons.",
)
@click.option(
    "--resolution",
    type=int,
    metavar="N",
    help="The N that sets the number of cells.  [default: cells about as large as the pixels]",
)
@options.reader_options()
@options.writer_options
def resample(**settings: Any) -> None:
    """Average a map into triangular or hexagonal cells.

    Writes a FITS image with one pixel for each cell, which holds the area-weighted mean of the map there. The values
    are not exact, so ungrid cannot undo this. A missing path or - means stdin or stdout.
    """
    run_each("resample", **settings)
