"""`hpxtool reproject`."""

from typing import Any

import click

from hpxtool.choices import Method
from hpxtool.cli import options
from hpxtool.cli.reporting import convert

_EXAMPLES = """\b
Examples:
  hpxtool reproject --to-frame icrs --region 5:34:32,+22:00:52,2 map.fits m1.fits
  hpxtool reproject --projection MOL map.fits mollweide.fits
  hpxtool reproject --pixel-size 0.5 map.nc latlon.nc
  hpxtool reproject --projection healpix --to-frame fk5 map.fits fk5.fits
  hpxtool reproject --nside 4096 image.fits map.fits
"""


@click.command(epilog=_EXAMPLES)
@options.paths
@click.option("--projection", metavar="CODE", help="TAN, ZEA, CAR, MOL, AIT, ...; or healpix.")
@click.option("--like", metavar="FILE", help="The grid of this FITS image or text header.")
@options.to_frame_option
@options.region_options
@click.option("--pixel-size", metavar="ANGLE", help="Degrees, or such as 2arcmin.  [default: as the input's]")
@click.option("--method", type=options.LiteralChoice(Method), help="[default: by what each column means]")
@click.option("--nside", type=int, metavar="N", help="That of a map that is written.")
@click.option("--partial/--full", default=None, help="Whether that map lists only its data.")
@options.reader_options(without=["nside"])
@options.writer_options
def reproject(**settings: Any) -> None:
    """Put a map or an image on any other grid, in any frame.

    A map becomes a TAN field with --region, and else a CAR image; an ordinary image becomes a map. Values
    are interpolated: for exact ones, use grid. Q and U turn with the frame, and amounts keep their total.
    """
    convert("reproject", **settings)
