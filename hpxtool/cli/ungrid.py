"""`hpxtool ungrid`."""

from typing import Any

import click

from hpxtool.cli import options
from hpxtool.cli.reporting import convert

_EXAMPLES = """\b
Examples:
  hpxtool ungrid image.fits map.fits
  hpxtool ungrid --ordering nested --full cutout.fits map.fits
  hpxtool ungrid --ordering ring --nside 256 map.fits small.fits
  hpxtool ungrid -n faces.npy map.nc
"""


@click.command(epilog=_EXAMPLES)
@options.paths
@click.option("--ordering", type=options.ORDERING, help="The output's ordering.  [default: as it was, or ring]")
@click.option("--partial", is_flag=True, help="List only the pixels with data, as for a cut-out.")
@click.option("--full", is_flag=True, help="Write every pixel of the sky.")
@options.reader_options(without=["ordering"])
@options.scheduler_option
@options.writer_options
def ungrid(*, partial: bool, full: bool, **settings: Any) -> None:
    """Turn images, or any other form, into a HEALPix map.

    It also reorders or degrades a map. OUTPUT is a FITS table, unless it ends in .npy, .nc or .zarr. An edited
    image is read rightly or refused. A missing path or - is stdin or stdout.
    """
    if partial and full:
        raise click.UsageError("--partial and --full are opposites, so give only one.")
    convert("ungrid", partial=partial if partial or full else None, **settings)
