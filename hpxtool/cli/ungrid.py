"""`hpxtool ungrid`."""

from typing import Any

import click

from hpxtool.cli import options
from hpxtool.cli.running import run_each
from hpxtool.shared_options import OWN

_EXAMPLES = """\b
Examples:
  hpxtool ungrid image.fits map.fits
  hpxtool ungrid --to-ordering nested --full cutout.fits map.fits
  hpxtool ungrid -n faces.npy map.nc
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.paths
@options.shared("to_ordering", "convention")
@options.shared("ordering", section=OWN, help="The same as --to-ordering.")
@click.option("--partial", is_flag=True, help="List only the pixels with data. This is the default for a region.")
@click.option("--full", is_flag=True, help="Write every pixel of the sky.")
@options.reader_options(without=["ordering"])
@options.shared("credible", "scheduler")
@options.writer_options
def ungrid(*, partial: bool, full: bool, **settings: Any) -> None:
    """Convert images or faces back to a HEALPix map.

    Like convert, it also reads any other form of map. OUTPUT is a FITS table, unless it ends in .npy, .nc or .zarr.
    Most flips and crops that do not match an image's header are rejected, but some cannot be detected. A missing path
    or - means stdin or stdout.
    """
    if partial and full:
        raise click.UsageError("--partial and --full are opposites, so give only one.")
    run_each("ungrid", partial=partial if partial or full else None, **settings)
