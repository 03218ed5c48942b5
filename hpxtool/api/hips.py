"""`hips`: maps to HiPS folders."""

import os
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Written, check_matplotlib, choose_column, conversion, summary
from hpxtool.choices import STANDARD_STREAM, PathLike, Scale
from hpxtool.errors import OptionError
from hpxtool.formats.hips.description import first_plane
from hpxtool.formats.hips.properties import HIPS_FOLDER
from hpxtool.formats.hips.tiling import check_width
from hpxtool.formats.hips.writer import HipsWriter
from hpxtool.io.output import Output
from hpxtool.io.suffixes import names_a_format
from hpxtool.model.planes import first_planes
from hpxtool.objects import MapSource, paths_of
from hpxtool.plotting.colours import Colouring
from hpxtool.shared_options import ConversionOptions

TileFormat = Literal["both", "fits", "png"]

_IDENTIFIER = re.compile(r"(?:ivo://)?([A-Za-z0-9][\w.~-]{2,}(?:/[\w.~+-]+)+)", re.ASCII)


@check_arguments
def hips(
    source: MapSource,
    target: PathLike,
    *,
    format: TileFormat = "both",
    tile_width: int | None = None,
    title: str | None = None,
    id: str | None = None,
    cmap: str | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    scale: Scale | None = None,
    column: str | int | None = None,
    **options: Unpack[ConversionOptions],
) -> Written:
    """Write one column or plane of a map as a HiPS, a folder of tiles for sky viewers.

    Parameters
    ----------
    target : str or os.PathLike
        The folder to write.
    format : {"both", "fits", "png"}, default "both"
        FITS tiles hold the values, and PNG tiles hold colours.
    tile_width : int, optional
        The width of a tile in pixels, a power of two. The default is nside / 8, within 8 to 512.
    title : str, optional
        The title that viewers show. The default is the name of the input.
    id : str, optional
        The IVOA identifier, such as ``"ivo://my.institute/P/name"``.

    Examples
    --------
    >>> hpxtool.hips("map.fits", "tiles", column=1, format="fits", nside=16).description
    'HiPS of order 1 with tiles 8 wide, nside 16, 1 column'
    """
    width = None if tile_width is None else int(tile_width)
    check_width(width)
    if format == "fits" and (cmap or scale):
        raise OptionError("--cmap and --scale colour the PNG tiles, and --format fits writes none.")
    if format != "fits":
        check_matplotlib("Without --format fits, hips writes PNG tiles")
    if names_a_format(os.fspath(target)):
        raise OptionError(f"Cannot write {Output(target).name}: a HiPS is a folder. Remove the suffix from the name.")
    colouring = Colouring(cmap, vmin, vmax, scale)
    properties = {"creator_did": _identifier(id), "obs_title": title, "hips_release_date": _release_date(source)}
    choose_column(options, column)
    with conversion(source, target, options, writes=HIPS_FOLDER) as job:
        sky = first_plane(job.read_map(first_planes))
        writer = HipsWriter(sky, width, ["png", "fits"] if format == "both" else [format], colouring)
        if sky.has_multi_order_input and job.read_options.nside is None:
            writer.check_multi_order_size()
        size = writer.write(job.target, properties)
        description = f"HiPS of order {writer.tiling.order} with tiles {writer.tiling.width} wide"
        return summary(job.output, sky, description, size)


def _identifier(text: str | None) -> str | None:
    if text is None:
        return None
    if (match := _IDENTIFIER.fullmatch(text)) is None:
        raise OptionError(f"--id is {text!r}, but must be like ivo://my.institute/P/name, without spaces.")
    return f"ivo://{match[1]}"


def _release_date(source: MapSource) -> str:
    """Return the input's modification time, and not the current time, so that the same call gives the same bytes."""
    fixed, source = os.environ.get("SOURCE_DATE_EPOCH", ""), next(iter(paths_of(source)), STANDARD_STREAM)
    try:
        is_stored = os.fspath(source) != STANDARD_STREAM and (Path(source).is_file() or Path(source).is_dir())
        date = datetime.fromtimestamp(int(fixed) if fixed else Path(source).stat().st_mtime if is_stored else 0, UTC)
    except (OSError, OverflowError, ValueError):
        date = datetime.fromtimestamp(0, UTC)
    return f"{date:%Y-%m-%dT%H:%MZ}"
