"""Maps and images to pictures."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from hpxtool.api.checks import checked
from hpxtool.api.framing import Framing, FramingOptions
from hpxtool.api.jobs import ConversionOptions, Written, conversion
from hpxtool.api.picture_options import check_matplotlib, choose_column
from hpxtool.api.staging import Staging
from hpxtool.errors import OptionError
from hpxtool.pictures.colours import Colouring
from hpxtool.pictures.contours import parse_percents
from hpxtool.reprojection.names import FrameName
from hpxtool.reprojection.sky_fields import check_projection
from hpxtool.streams.output import Output
from hpxtool.vocabulary import STANDARD_STREAM, PathLike, Scale

_KINDS = {".png": "png", ".pdf": "pdf", ".svg": "svg"}


class PlotOptions(FramingOptions, ConversionOptions, total=False):
    pass


@checked
def plot(
    source: PathLike,
    target: PathLike,
    *,
    projection: str | None = None,
    to_frame: FrameName | None = None,
    contours: Sequence[float] | float | str | None = None,
    cmap: str | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    scale: Scale | None = None,
    facets: bool = False,
    title: str | None = None,
    column: str | int | None = None,
    **options: Unpack[PlotOptions],
) -> Written:
    """Draw one column of a map or an image as PNG, PDF or SVG, with the options of `hpxtool plot`."""
    check_matplotlib("plot needs")
    from hpxtool.pictures.figure import render

    if title is None:
        title = "" if source == STANDARD_STREAM else Path(source).name
    colouring = Colouring(cmap, vmin, vmax, scale)
    # A picture is upright unless an option says otherwise.
    is_open = not (options.get("layout") or options.get("facet4") or projection or to_frame)
    if is_open and (options.get("fill") or options.get("center") is not None):
        options["layout"] = "upright"
    code = None if projection is None else check_projection(projection)
    staging = Staging(Framing.of(options), code, to_frame, parse_percents(contours), facets)
    choose_column(options, column)
    output = Output(target)
    if output.suffix not in _KINDS and not output.is_stream:
        raise OptionError(f"{output.name} must end in .png, .pdf or .svg.")
    with conversion(source, target, options, writes=tuple(_KINDS), whole=options.get("region") is None) as job:
        scene, notes = staging.scene(job)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        picture = render(scene, colouring, title, _KINDS.get(output.suffix, "png"), facets=facets)
    job.delivery.begin(len(picture), notes, "")
    with job.output.open() as sink:
        sink.write([picture])
    return Written(output.name, f"a picture of {scene.quantity.name}", len(picture))
