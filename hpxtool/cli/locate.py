"""`hpxtool locate`."""

from typing import Any

import click

from hpxtool.choices import Centers, Scheme
from hpxtool.cli.options import (
    ORDERING,
    LiteralChoice,
    input_argument,
    output_argument,
    overwrite_option,
    position_options,
    quiet_option,
)
from hpxtool.cli.reporting import is_watched, notices

_EXAMPLES = """\b
Examples:
  echo 83.63 22.01 | hpxtool locate --scheme healpix --resolution 512
  hpxtool locate --scheme hexagonal --resolution 64 sources.csv cells.csv
"""


@click.command(epilog=_EXAMPLES)
@input_argument
@output_argument
@click.option(
    "--scheme",
    type=LiteralChoice(Scheme),
    required=True,
    metavar="NAME",
    help="healpix, double, triangular or hexagonal.",
)
@click.option("--resolution", type=int, required=True, metavar="N", help="For hexagonal, no multiple of 3.")
@click.option("--inverse", is_flag=True, help="From an index (--lon) to its cell's centre.")
@click.option("--ordering", type=ORDERING, metavar="NAME", help="For healpix: ring (default) or nested.")
@click.option(
    "--centers",
    type=LiteralChoice(Centers),
    metavar="NAME",
    help="For triangular: centroid (default) or halfway.",
)
@position_options
@overwrite_option
@quiet_option
def locate(source: str, target: str, quiet: bool, **options: Any) -> None:
    """Find the cell of each sky position, or each cell's centre.

    Adds the cell, from 0, to a catalogue. Bare `lon lat` lines give it alone.
    """
    from hpxtool.api import positions

    with notices(quiet=quiet):
        positions.locate(source, target, progress=is_watched(quiet=quiet), **options)
