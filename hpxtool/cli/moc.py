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
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.paths
@options.region_options
@options.reader_options(without=["box"])
@options.writer_options
def moc(**settings: Any) -> None:
    """Write the footprint of a map as a MOC (Multi-Order Coverage map).

    The MOC holds the pixels that have data or, for a mask, those that are true. It is in ICRS, and mocpy, Aladin and
    healsparse read it. A missing path or - means stdin or stdout.
    """
    run_each("moc", **settings)
