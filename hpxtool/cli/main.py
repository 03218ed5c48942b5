"""The `hpxtool` command group."""

import atexit
import gc
import os
from importlib import import_module

import click

from hpxtool import __version__
from hpxtool.cli.reporting import ReportingGroup

# The command NAME is the function NAME in the module hpxtool.cli.NAME. The keys are the headings of --help.
COMMANDS = {
    "Convert exactly": ("grid", "ungrid", "cubeface", "convert"),
    "Inspect and display": ("info", "plot", "view", "hips"),
    "Interpolate": ("reproject", "resample"),
    "Make and combine maps": ("bin", "merge", "moc"),
    "Work with positions": ("sample", "stamps", "locate", "project"),
}

_OBJECTS_PER_COLLECTION = 50_000
_EXAMPLES = """\b
Examples:
  hpxtool info map.fits
  hpxtool grid map.fits image.fits
  hpxtool ungrid image.fits back.fits
  hpxtool convert --nside 64 run.zarr coarse.nc
"""


class _Commands(ReportingGroup):
    """Imports only the command that runs, and groups the commands by purpose in the help."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # The garbage collector would otherwise search the imported modules many times, and again as Python exits.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)
        return super().parse_args(ctx, args)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in COMMANDS.values() for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = getattr(import_module(f"hpxtool.cli.{cmd_name}"), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for purpose, names in COMMANDS.items():
            commands = ((name, self.get_command(ctx, name)) for name in names)
            with formatter.section(purpose):
                formatter.write_dl([(name.ljust(9), each.get_short_help_str(80)) for name, each in commands if each])


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    epilog=_EXAMPLES,
)
@click.version_option(__version__, prog_name="hpxtool")
def main() -> None:
    """Convert HEALPix maps to ordinary FITS images and back, exactly.

    A map may be a FITS table, a netCDF file, a Zarr store or a .npy array. Maps can also be reprojected, plotted,
    sampled and merged.
    """
    # No command multiplies large matrices, and numpy would otherwise start a thread for every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # pyarrow's own allocator keeps much more memory than it uses.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
