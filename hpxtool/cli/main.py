"""The `hpxtool` command group."""

import os
from importlib import import_module

import click

from hpxtool import __version__
from hpxtool.cli.reporting import ReportingGroup

# Each command is the function of its name in the module of its name.
PURPOSES = {
    "Convert exactly": ("grid", "ungrid", "cubeface"),
    "Look": ("info", "plot", "view", "hips"),
    "Interpolate": ("reproject", "resample"),
    "Work with positions": ("sample", "locate", "project"),
}

_EXAMPLES = """\b
Examples:
  hpxtool info map.fits
  hpxtool grid map.fits image.fits
  hpxtool ungrid image.fits back.fits
"""


class _Commands(ReportingGroup):
    """Imports only the command that runs, and lists them all by purpose."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in PURPOSES.values() for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = getattr(import_module(f"hpxtool.cli.{cmd_name}"), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for purpose, names in PURPOSES.items():
            commands = ((name, self.get_command(ctx, name)) for name in names)
            with formatter.section(purpose):
                formatter.write_dl([(name.ljust(9), each.get_short_help_str(80)) for name, each in commands if each])


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=_EXAMPLES,
)
@click.version_option(__version__, prog_name="hpxtool")
def main() -> None:
    """Turn HEALPix maps into ordinary FITS images and back, exactly."""
    # No command does linear algebra, and numpy would otherwise start a thread for every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
