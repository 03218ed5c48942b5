"""`hpxtool stamps`."""

from typing import Any

import click

from hpxtool.choices import Method
from hpxtool.cli import options
from hpxtool.cli.running import run_once

_EXAMPLES = """\b
Examples:
  hpxtool stamps ymap.fits clusters.csv stamps.fits
  hpxtool stamps --size 33 --pixel-size 1arcmin --to-frame equatorial ymap.fits clusters.csv stamps.npy
  hpxtool stamps --stack --mask galactic_mask.fits ymap.fits clusters.csv stack.fits
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@click.argument("source", metavar="MAP", type=options.PATH)
@click.argument("catalogue", metavar="CATALOGUE", type=options.PATH)
@click.argument("target", metavar="OUTPUT", type=options.PATH)
@click.option("--size", type=int, metavar="N", default=65, help="Side of a stamp in pixels.  [default: 65]")
@click.option("--pixel-size", metavar="ANGLE", help="Size of a pixel, as in 0.1 or 1arcmin.  [default: the input's]")
@click.option(
    "--method",
    type=options.LiteralChoice(Method),
    metavar="NAME",
    help="nearest, bilinear or area.  [default: as in reproject]",
)
@click.option("--stack", is_flag=True, help="Write the mean of the stamps, and the count in each pixel.")
@options.shared("to_frame")
@options.position_options
@options.reader_options()
@options.writer_options
def stamps(**settings: Any) -> None:
    """Cut out a TAN image at each position of a catalogue, or stack them.

    OUTPUT has a cube (row, y, x) for each column, and is FITS unless it ends in .npy. North is up and east is to the
    left, or on the Earth to the right. Q and U refer to each stamp's own axes. The path - means stdin or stdout.
    """
    run_once("stamps", **settings)
