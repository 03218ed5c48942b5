"""`hpxtool resample`."""

from typing import Any

import click

from hpxtool.choices import ImageScheme
from hpxtool.cli import options
from hpxtool.cli.reporting import convert

_EXAMPLES = """\b
Examples:
  hpxtool resample map.fits triangles.fits --scheme triangular
  hpxtool resample map.fits hexagons.fits --scheme hexagonal --resolution 20
"""


@click.command(epilog=_EXAMPLES)
@options.paths
@click.option("--scheme", type=options.LiteralChoice(ImageScheme), required=True, help="36 N^2 or 3 N^2 cells.")
@click.option("--resolution", type=int, metavar="N", help="[default: the nearest in cell area]")
@options.reader_options()
@options.writer_options
def resample(**settings: Any) -> None:
    """Average a map into triangular or hexagonal cells.

    Writes a FITS image whose pixel centres are the cell centres, each the map's area-weighted mean in
    its cell. The values are not kept exactly, so ungrid cannot undo it. A missing
    path or - is stdin or stdout.
    """
    convert("resample", **settings)
