"""`hpxtool cubeface`."""

from typing import Any

import click

from hpxtool.cli import batches, options
from hpxtool.cli.reporting import convert
from hpxtool.vocabulary import Faces

_EXAMPLES = """\b
Examples:
  hpxtool cubeface map.fits cube.fits
  hpxtool cubeface --extensions map.fits faces.fits
  hpxtool cubeface --faces 12 map.fits facets.npy
"""


@click.command(epilog=_EXAMPLES)
@batches.paths
@click.option("--faces", type=options.Named(Faces), default="6", help="Cube faces, or facets.  [default: 6]")
@click.option("--extensions", is_flag=True, help="One image per face, each with a complete WCS.")
@options.fill_option
@options.reader_options()
@options.writer_options
def cubeface(**settings: Any) -> None:
    """Turn a HEALPix map into a stack of square faces, with no gaps.

    Six faces hold the pixel centres and the corners between them, upright. Twelve are the base pixels as
    they are. An OUTPUT ending in .npy gets the bare array. A missing path or - is stdin or stdout.
    """
    convert("cubeface", **settings)
