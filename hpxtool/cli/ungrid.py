"""`hpxtool ungrid`."""

from typing import Any

import click

from hpxtool.cli import batches, options
from hpxtool.cli.reporting import convert

_EXAMPLES = """\b
Examples:
  hpxtool ungrid image.fits map.fits
  hpxtool ungrid --ordering nested --full cutout.fits map.fits
  hpxtool grid map.fits | hpxtool ungrid --ordering ring > ring.fits
"""


@click.command(epilog=_EXAMPLES)
@batches.paths
@click.option("--ordering", type=options.ORDERING, help="The output's ordering.  [default: as it was, or ring]")
@click.option("--partial", is_flag=True, help="List only the pixels with data, as for a cut-out.")
@click.option("--full", is_flag=True, help="Write every pixel of the sky.")
@options.reader_options(without=["ordering"])
@click.option("--trust-wcs", is_flag=True, help="Do not correct the polar headers of HPXcvt.")
@options.scheduler_option
@options.writer_options
def ungrid(*, partial: bool, full: bool, **settings: Any) -> None:
    """Turn images on a HEALPix grid back into a map.

    It reads all that grid and cubeface write as FITS, and the images of HPXcvt and Starlink. Where two
    copies of a pixel disagree, the one at its true sky position decides, with a warning. A missing path
    or - is stdin or stdout.
    """
    if partial and full:
        raise click.UsageError("--partial and --full are opposites, so give only one.")
    convert("ungrid", partial=partial if partial or full else None, **settings)
