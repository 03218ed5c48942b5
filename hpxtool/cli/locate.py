"""`hpxtool locate`."""

from typing import Any

import click

from hpxtool.cli.options import (
    ORDERING,
    Named,
    input_argument,
    output_argument,
    overwrite_option,
    quiet_option,
)
from hpxtool.cli.reporting import is_watched, notices
from hpxtool.vocabulary import Centers, Scheme

_EXAMPLES = """\b
Examples:
  echo 83.63 22.01 | hpxtool locate --scheme healpix --resolution 512
  hpxtool locate --scheme hexagonal --resolution 64 sources.csv cells.txt
  seq 0 35 | hpxtool locate --scheme triangular --resolution 1 --inverse
"""


@click.command(epilog=_EXAMPLES)
@input_argument
@output_argument
@click.option(
    "--scheme",
    type=Named(Scheme),
    required=True,
    metavar="NAME",
    help="healpix (12 N^2 cells), double (24 N^2 + 2), triangular (36 N^2) or hexagonal (3 N^2).",
)
@click.option("--resolution", type=int, required=True, metavar="N", help="For hexagonal, no multiple of 3.")
@click.option("--inverse", is_flag=True, help="From an index to its cell's centre.")
@click.option("--ordering", type=ORDERING, metavar="NAME", help="For healpix: ring (default) or nested.")
@click.option(
    "--centers",
    type=Named(Centers),
    metavar="NAME",
    help="For triangular: centroid (default) or halfway.",
)
@overwrite_option
@quiet_option
def locate(source: str, target: str, quiet: bool, **options: Any) -> None:
    """Find the cell of each sky position, or each cell's centre.

    Turns lines of `lon lat` in degrees into cell indices, counted from 0. It reads text as `project`
    does. A missing path or - is stdin or stdout.
    """
    from hpxtool.api import filters

    with notices(quiet=quiet):
        filters.locate(source, target, progress=is_watched(quiet=quiet), **options)
