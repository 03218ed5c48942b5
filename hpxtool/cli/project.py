"""`hpxtool project`."""

from typing import Any

import click

from hpxtool.cli import options
from hpxtool.cli.running import run_filter

_EXAMPLES = """\b
Examples:
  echo 83.63 22.01 | hpxtool project
  hpxtool project -H 6 sources.csv plane.csv
  hpxtool project -H 6 --inverse plane.csv
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.input_argument
@options.output_argument
@click.option("-H", "h", type=int, default=4, metavar="N", help="Number of facets around each pole.  [default: 4]")
@click.option("--inverse", is_flag=True, help="Convert x and y to lon and lat. Points off the map give nan.")
@options.position_options
@options.shared("overwrite")
@options.quiet_option
def project(**settings: Any) -> None:
    """Project sky positions onto the HEALPix plane, or back.

    Adds x and y, in degrees, to each row of a catalogue. Lines of just `lon lat` give lines of `x y`. OUTPUT ends in
    .csv, .tsv, .txt, .ecsv, .vot, .fits or .parquet. A missing path or - means stdin or stdout.
    """
    run_filter("project", **settings)
