"""`hpxtool locate`."""

from typing import Any

import click

from hpxtool.choices import Centers, Scheme
from hpxtool.cli.options import (
    ORDERING,
    LiteralChoice,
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
  echo 83.63 22.01 | hpxtool locate --scheme healpix --resolution 512
  hpxtool locate --scheme hexagonal --resolution 64 sources.csv cells.csv
"""


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@input_argument
@output_argument
@click.option(
    "--scheme",
    type=LiteralChoice(Scheme),
    required=True,
    metavar="NAME",
    help="Shape of the cells: healpix, double, triangular or hexagonal.",
)
@click.option(
    "--resolution",
    type=int,
    required=True,
    metavar="N",
    help="NSIDE, or the resolution of another scheme. Hexagons allow no multiple of 3.",
)
@click.option("--inverse", is_flag=True, help="Read cell indices (named by --lon), and add their centres.")
@click.option(
    "--ordering", type=ORDERING, metavar="NAME", help="Numbering of healpix cells: ring or nested.  [default: ring]"
)
@click.option(
    "--centers",
    type=LiteralChoice(Centers),
    metavar="NAME",
    help="Centres of triangular cells: centroid or halfway.  [default: centroid]",
)
@position_options
@overwrite_option
@quiet_option
def locate(source: str, target: str, quiet: bool, **options: Any) -> None:
    """Find the cell of each sky position, or the centre of each cell.

    Adds the column `cell`, counted from 0, to a catalogue. Lines of just `lon lat` give just the index. A missing path
    or - means stdin or stdout.
    """
    from hpxtool.api import positions

    with printing_messages(quiet=quiet):
        positions.locate(source, target, progress=is_interactive(quiet=quiet), **options)
