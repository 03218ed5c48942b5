"""`hpxtool cubeface`."""

from typing import Any

import click

from hpxtool.choices import Faces
from hpxtool.cli import options
from hpxtool.cli.running import run_each
from hpxtool.shared_options import OWN

_EXAMPLES = """\b
Examples:
  hpxtool cubeface map.fits cube.fits
  hpxtool cubeface --extensions map.fits faces.fits
  hpxtool cubeface --faces 12 map.fits facets.npy
  hpxtool cubeface --orientation dlwp -C tas run.zarr faces.zarr
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.paths
@click.option(
    "--faces",
    type=options.LiteralChoice(Faces),
    help="Six faces of a cube, or the twelve facets.  [default: 6, or 12 for .nc, .zarr or --orientation]",
)
@options.shared(
    "orientation",
    section=OWN,
    help="Orientation of twelve faces in an array: the corner at [0, 0] (north, east, south or west), followed by "
    "-cw or -ccw. dlwp is north-cw.  [default: west-cw]",
)
@click.option("--extensions", is_flag=True, help="Write each face as its own image, with a complete WCS.")
@options.shared("fill")
@options.reader_options(without=["orientation"])
@options.shared("scheduler")
@options.writer_options
def cubeface(**settings: Any) -> None:
    """Convert a HEALPix map to a stack of square faces, with no gaps.

    Six faces have north up, and hold the pixel centres and the corners between them. Twelve faces are the HEALPix
    facets (base pixels) themselves. OUTPUT is FITS or .npy, or for twelve faces also .nc or .zarr. A missing path or -
    means stdin or stdout.

    DS9 shows every face of a cube with the coordinates of the first. For DS9, pass --extensions.
    """
    run_each("cubeface", **settings)
