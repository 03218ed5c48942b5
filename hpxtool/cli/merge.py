"""`hpxtool merge`."""

from typing import Any

import click

from hpxtool.cli import options
from hpxtool.cli.running import run_once

_EXAMPLES = """\b
Examples:
  hpxtool merge tiles/*.fits map.fits
  hpxtool merge --overlap last map.fits edited_cutout.fits new.fits
  hpxtool merge --overlap sum counts/*.fits total.fits
  hpxtool merge --overlap mean --overlap FLAGS=or exposures/*.fits mosaic.fits
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@click.argument("sources", metavar="INPUT...", nargs=-1, type=options.PATH)
@click.argument("target", metavar="OUTPUT", type=options.PATH)
@click.option(
    "--overlap",
    metavar="[COLUMN=]RULE",
    multiple=True,
    help="Where inputs overlap: first, last, mean, sum, min, max or 'or'. May be repeated.  "
    "[default: they must be equal]",
)
@options.shared("to_ordering", "convention")
@options.partial_options("unless the inputs cover the sky")
@options.reader_options()
@options.writer_options
def merge(**settings: Any) -> None:
    """Join tiles, partial maps and exact cut-outs into one map.

    Values are copied bit for bit, and a blank never replaces a value. The inputs must agree in frame, columns, units
    and axes, and the first gives the keywords. OUTPUT is a FITS table, unless it ends in .npy, .nc or .zarr. The path -
    means stdin or stdout.
    """
    run_once("merge", **settings)
