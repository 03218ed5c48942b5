"""The options that choose a part of the sky, and a frame."""

import click

from hpxtool.cli.options import Named, together
from hpxtool.reprojection.names import FrameName

FRAME_NAME = Named(FrameName)

to_frame_option = click.option(
    "--to-frame", type=FRAME_NAME, metavar="FRAME", help="Turn it to galactic, equatorial, ecliptic, fk5 or fk4."
)
region_options = together(
    click.option("--region", metavar="LON,LAT,RADIUS", help="Only this field: degrees, or 05:34:32,+22:00:52,9arcmin."),
    click.option("--region-frame", type=FRAME_NAME, metavar="FRAME", help="Its frame.  [default: the output's]"),
    click.option("--credible", type=float, metavar="PERCENT", help="Only the region with this much probability."),
)
