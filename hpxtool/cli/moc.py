"""`hpxtool moc`."""

from typing import Any

import click

from hpxtool.cli import options
from hpxtool.cli.running import run_each

_EXAMPLES = """\b
Examples:
  hpxtool moc survey.fits footprint.moc.fits
  hpxtool moc --credible 90 bayestar.fits credible90.moc.fits
  hpxtool moc --blank 0 counts.fits occupied.moc.fits
  hpxtool moc --radius 30arcsec stars.csv stars.moc.fits
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.paths
@click.option(
    "--radius",
    metavar="ANGLE|COLUMN",
    help="Read INPUT as a catalogue, and write a disc of this radius at each position. --nside sets the depth.",
)
@options.position_options
@options.reader_options()
@options.shared("credible")
@options.writer_options
def moc(**settings: Any) -> None:
    """Write a footprint as a MOC (Multi-Order Coverage map).

    INPUT is a map, a mask or a DS9 region file, or with --radius a catalogue. The MOC holds the pixels that have data
    or, for a mask, those that are true. It is in ICRS, and mocpy, Aladin and healsparse read it. A missing path or -
    means stdin or stdout.
    """
    run_each("moc", **settings)
