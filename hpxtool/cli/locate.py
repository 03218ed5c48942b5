"""`hpxtool locate`."""

from typing import Any

import click

from hpxtool.choices import Centers, Scheme
from hpxtool.cli import options
from hpxtool.cli.running import run_filter
from hpxtool.shared_options import OWN

_EXAMPLES = """\b
Examples:
  echo 83.63 22.01 | hpxtool locate --scheme healpix --resolution 512
  hpxtool locate --scheme hexagonal --resolution 64 sources.csv cells.csv
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.input_argument
@options.output_argument
@click.option(
    "--scheme",
    type=options.LiteralChoice(Scheme),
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
@options.shared(
    "ordering",
    section=OWN,
    metavar="NAME",
    help="Numbering of healpix cells: ring or nested.  [default: ring, or with --inverse the input's]",
)
@click.option(
    "--centers",
    type=options.LiteralChoice(Centers),
    metavar="NAME",
    help="Centres of triangular cells: centroid or halfway.  [default: centroid]",
)
@options.position_options
@options.shared("overwrite")
@options.quiet_option
def locate(**settings: Any) -> None:
    """Find the cell of each sky position, or the centre of each cell.

    Adds the column `cell`, counted from 0, to a catalogue. Lines of just `lon lat` give just the index. OUTPUT ends in
    .csv, .tsv, .txt, .ecsv, .vot, .fits or .parquet. A missing path or - means stdin or stdout.
    """
    run_filter("locate", **settings)
