"""`hpxtool convert`."""

from typing import Any

import click

from hpxtool.cli import options
from hpxtool.cli.running import run_each

_EXAMPLES = """\b
Examples:
  hpxtool convert map.fits map.nc
  hpxtool convert --to-ordering ring --nside 256 map.fits small.fits
  hpxtool convert --mask footprint.moc.fits --box 0,90,-30,0 map.fits part.fits
  hpxtool convert --ordering nested mislabelled.fits repaired.fits
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.paths
@options.shared("to_ordering", "convention")
@options.partial_options("for a partial input or a region")
@options.reader_options()
@options.shared("credible", "scheduler")
@options.writer_options
def convert(**settings: Any) -> None:
    """Convert a map to another format, ordering or nside.

    INPUT is a map in any form. OUTPUT is a FITS table, unless it ends in .npy, .nc or .zarr. --ordering describes the
    input, and --to-ordering the output. A missing path or - means stdin or stdout.
    """
    run_each("convert", **settings)
