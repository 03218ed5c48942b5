"""The `hpxtool` command group."""

import click

from hpxtool import __version__
from hpxtool.cli.reporting import ReportingGroup


@click.group(
    cls=ReportingGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="hpxtool")
def main() -> None:
    """Turn HEALPix maps into ordinary FITS images and back, exactly."""
