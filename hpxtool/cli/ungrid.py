"""`hpxtool ungrid`."""

from typing import Any

import click

from hpxtool.cli import options
from hpxtool.cli.convert import convert

_EXAMPLES = """\b
Examples:
  hpxtool ungrid image.fits map.fits
  hpxtool ungrid --to-ordering nested --full cutout.fits map.fits
  hpxtool ungrid --to-ordering ring --nside 256 map.fits small.fits
  hpxtool ungrid --mask footprint.moc.fits --box 0,90,-30,0 map.fits part.fits
  hpxtool ungrid -n faces.npy map.nc
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.paths
@options.to_ordering_option
@click.option("--ordering", type=options.ORDERING, help="The same as --to-ordering.")
@click.option("--partial", is_flag=True, help="List only the pixels with data. This is the default for a region.")
@click.option("--full", is_flag=True, help="Write every pixel of the sky.")
@options.region_options
@options.reader_options(without=["box", "ordering"])
@options.scheduler_option
@options.writer_options
def ungrid(*, partial: bool, full: bool, **settings: Any) -> None:
    """Convert images, or a map in any form, to a HEALPix map.

    It can also change a map's ordering or nside. OUTPUT is a FITS table, unless it ends in .npy, .nc or .zarr. Most
    flips and crops that do not match an image's header are rejected, but some cannot be detected. A missing path or -
    means stdin or stdout.
    """
    if partial and full:
        raise click.UsageError("--partial and --full are opposites, so give only one.")
    convert("ungrid", partial=partial if partial or full else None, **settings)
