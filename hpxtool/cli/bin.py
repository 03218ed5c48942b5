"""`hpxtool bin`."""

from typing import Any

import click

from hpxtool.choices import STANDARD_STREAM
from hpxtool.cli import options
from hpxtool.cli.running import run_once
from hpxtool.shared_options import OWN

_EXAMPLES = """\b
Examples:
  hpxtool bin --nside 256 galaxies.csv counts.fits
  hpxtool bin --nside 64 --reduce z=mean --to-frame galactic galaxies.parquet z.fits
  hpxtool bin --nside 128 --pixel-column hpx7 --ordering nested --reduce n=sum query.csv stars.fits
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@click.argument("catalogue", metavar="[CATALOGUE]", type=options.PATH, default=STANDARD_STREAM)
@options.output_argument
@click.option("--nside", type=int, metavar="N", required=True, help="NSIDE of the map.")
@click.option(
    "--reduce", metavar="COLUMN=RULE", multiple=True, help="Add the mean, sum, min or max of a column. May be repeated."
)
@options.position_options
@options.shared("to_frame")
@click.option("--pixel-column", metavar="COLUMN", help="Use this column of HEALPix indices in place of positions.")
@options.shared("ordering", section=OWN, help="Ordering of the indices in --pixel-column.")
@options.shared("to_ordering", "convention")
@options.partial_options("above NSIDE 2048")
@options.writer_options
def bin(**settings: Any) -> None:
    """Count a catalogue into a map, with sums or means of its columns.

    CATALOGUE is any table that `sample` reads, of any length. OUTPUT has the column COUNT, and is a FITS table unless
    it ends in .npy, .nc or .zarr. Rows without a position are left out and reported. A missing path or - means stdin
    or stdout.
    """
    run_once("bin", **settings)
