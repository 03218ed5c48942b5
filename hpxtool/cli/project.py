"""`hpxtool project`."""

from typing import Any

import click

from hpxtool.cli.options import (
    SectionedCommand,
    input_argument,
    output_argument,
    overwrite_option,
    position_options,
    quiet_option,
)
from hpxtool.cli.reporting import is_interactive, printing_messages

_EXAMPLES = """\b
Examples:
  echo 83.63 22.01 | hpxtool project
  hpxtool project -H 6 sources.csv plane.csv
  hpxtool project -H 6 --inverse plane.csv
"""


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@input_argument
@output_argument
@click.option("-H", "h", type=int, default=4, metavar="N", help="Number of facets around each pole.  [default: 4]")
@click.option("--inverse", is_flag=True, help="Convert x and y to lon and lat. Points off the map give nan.")
@position_options
@overwrite_option
@quiet_option
def project(source: str, target: str, quiet: bool, **options: Any) -> None:
    """Project sky positions onto the HEALPix plane, or back.

    Adds x and y, in degrees, to each row of a catalogue. Lines of just `lon lat` give lines of `x y`. A
    missing path or - means stdin or stdout.
    """
    from hpxtool.api import positions

    with printing_messages(quiet=quiet):
        positions.project(source, target, progress=is_interactive(quiet=quiet), **options)
