"""`hpxtool reproject`."""

from typing import Any

import click

from hpxtool.choices import Method
from hpxtool.cli import options
from hpxtool.cli.running import run_each
from hpxtool.shared_options import OWN

_EXAMPLES = """\b
Examples:
  hpxtool reproject --to-frame icrs --region 5:34:32,+22:00:52,2 map.fits m1.fits
  hpxtool reproject --projection MOL map.fits mollweide.fits
  hpxtool reproject --pixel-size 0.5 map.nc latlon.nc
  hpxtool reproject --like gaussian.nc --at time=2020-03 map.zarr march.nc
  hpxtool reproject --projection healpix --to-frame fk5 map.fits fk5.fits
  hpxtool reproject --nside 4096 image.fits map.fits
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.paths
@click.option(
    "--projection", metavar="CODE", help="WCS projection, such as TAN, ZEA, CAR, MOL or AIT, or healpix for a map."
)
@click.option("--like", metavar="FILE", help="Use the grid of this FITS image, text header or netCDF file.")
@options.shared("to_frame")
@click.option(
    "--pixel-size", metavar="ANGLE", help="Output pixel size, in degrees or as in 2arcmin.  [default: the input's]"
)
@click.option(
    "--method", type=options.LiteralChoice(Method), help="Resampling method.  [default: chosen for each column]"
)
@options.shared(
    "nside", section=OWN, help="NSIDE of the output map, or to which a map is changed before it becomes an image."
)
@options.shared("to_ordering", "convention")
@click.option(
    "--partial/--full", default=None, help="List only the pixels with data in the output map, or write the full sky."
)
@options.reader_options(without=["nside"])
@options.shared("credible")
@options.writer_options
def reproject(**settings: Any) -> None:
    """Resample a map or an image onto another grid or frame.

    By default a map becomes a CAR image, or a TAN image with --region, and an ordinary image becomes a map. Values are
    interpolated. For exact values, use grid. Q and U are rotated with the frame, and extensive columns keep their
    total.
    """
    run_each("reproject", **settings)
