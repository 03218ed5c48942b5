"""The `hpxtool` command group."""

import os

import click

from hpxtool import __version__
from hpxtool.cli.cubeface import cubeface
from hpxtool.cli.grid import grid
from hpxtool.cli.info import info
from hpxtool.cli.locate import locate
from hpxtool.cli.plot import plot
from hpxtool.cli.project import project
from hpxtool.cli.reporting import ReportingGroup
from hpxtool.cli.resample import resample
from hpxtool.cli.ungrid import ungrid

_EXAMPLES = """\b
Examples:
  hpxtool info map.fits
  hpxtool grid map.fits image.fits
  hpxtool ungrid image.fits back.fits
"""


@click.group(
    cls=ReportingGroup,
    commands=[grid, ungrid, cubeface, info, plot, resample, project, locate],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=_EXAMPLES,
)
@click.version_option(__version__, prog_name="hpxtool")
def main() -> None:
    """Turn HEALPix maps into ordinary FITS images and back, exactly."""
    # No command does linear algebra, and numpy would otherwise start a thread for every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
