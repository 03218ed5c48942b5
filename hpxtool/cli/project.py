"""`hpxtool project`."""

import click

from hpxtool.cli.options import input_argument, output_argument, overwrite_option, quiet_option
from hpxtool.cli.reporting import is_watched, notices

_EXAMPLES = """\b
Examples:
  echo 83.63 22.01 | hpxtool project
  hpxtool project -H 6 sources.csv plane.txt
  hpxtool project -H 6 --inverse plane.txt
"""


@click.command(epilog=_EXAMPLES)
@input_argument
@output_argument
@click.option("-H", "h", type=int, default=4, metavar="N", help="Facets round each pole.  [default: 4]")
@click.option("--inverse", is_flag=True, help="From `x y` to `lon lat`; `nan nan` off the map.")
@overwrite_option
@quiet_option
def project(source: str, target: str, h: int, inverse: bool, overwrite: bool, quiet: bool) -> None:
    """Project sky positions onto the HEALPix plane, or back.

    Turns lines of `lon lat` into lines of `x y`, all in degrees. Numbers may be split by spaces, tabs,
    commas or semicolons. Blank lines, # comments and a header line are skipped. A missing path or - is
    stdin or stdout.
    """
    from hpxtool.api import filters

    with notices(quiet=quiet):
        filters.project(source, target, h=h, inverse=inverse, overwrite=overwrite, progress=is_watched(quiet=quiet))
