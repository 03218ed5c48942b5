"""`hpxtool sample`."""

from typing import Any

import click

from hpxtool.choices import STANDARD_STREAM, Interpolation
from hpxtool.cli import options
from hpxtool.cli.running import run_filter

_EXAMPLES = """\b
Examples:
  hpxtool sample dust.fits sources.csv with_dust.csv
  hpxtool sample --method bilinear -C I_STOKES planck.fits gaia.fits out.fits
  echo 83.63 22.01 | hpxtool sample --catalogue-frame equatorial dust.fits
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@click.argument("source", metavar="MAP", type=options.PATH)
@click.argument("catalogue", metavar="[CATALOGUE]", type=options.PATH, default=STANDARD_STREAM)
@options.output_argument
@options.position_options
@click.option(
    "--method",
    type=options.LiteralChoice(Interpolation),
    default="nearest",
    metavar="NAME",
    help="nearest (the pixel's exact value) or bilinear.  [default: nearest]",
)
@options.shared("to_frame", help="Rotate Q and U to this frame.  [default: the map's]")
@click.option(
    "--credible-level", is_flag=True, help="Add the percentage of the probability in pixels at least as probable."
)
@options.reader_options()
@options.writer_options
def sample(**settings: Any) -> None:
    """Add the values of a map or an image to each row of a catalogue.

    CATALOGUE is delimited text, ECSV, IPAC, FITS, a VOTable or Parquet. Column names such as ra and dec, or glon and
    glat, identify the positions. OUTPUT ends in .csv, .tsv, .txt, .ecsv, .vot, .fits or .parquet. A missing path or -
    means stdin or stdout.
    """
    run_filter("sample", at_once=True, **settings)
