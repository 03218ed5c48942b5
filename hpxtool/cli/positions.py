"""The options that say where a catalogue has its positions."""

import click

from hpxtool.cli.options import together
from hpxtool.cli.regions import FRAME_NAME

position_options = together(
    click.option("--lon", metavar="COLUMN", help="Longitude's name or number.  [default: by name]"),
    click.option("--lat", metavar="COLUMN", help="The same for latitude."),
    click.option("--catalogue-frame", type=FRAME_NAME, metavar="NAME", help="Their frame.  [default: by name]"),
    click.option("--catalogue-hdu", metavar="HDU", help="The table to read in a FITS file."),
)
