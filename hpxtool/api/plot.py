"""Maps and images to pictures."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import ConversionOptions, Written, check_matplotlib, choose_column, conversion
from hpxtool.choices import STANDARD_STREAM, FrameName, PathLike, Scale
from hpxtool.errors import OptionError
from hpxtool.io.output import Output
from hpxtool.plotting.colours import Colouring
from hpxtool.plotting.contours import parse_percents
from hpxtool.plotting.scene_builder import PlotSettings
from hpxtool.reprojection.output_grids import check_projection
from hpxtool.sky.cutouts import LayoutOptions, LayoutSettings

_KINDS = {".png": "png", ".pdf": "pdf", ".svg": "svg"}


class PlotOptions(LayoutOptions, ConversionOptions, total=False):
    pass


@check_arguments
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
    from hpxtool.plotting.figure import render

    if title is None:
        title = "" if source == STANDARD_STREAM else Path(source).name
    colouring = Colouring(cmap, vmin, vmax, scale)
    # A picture is upright unless an option says otherwise.
    is_open = not (options.get("layout") or options.get("facet4") or projection or to_frame)
    if is_open and (options.get("fill") or options.get("center") is not None):
        options["layout"] = "upright"
    code = None if projection is None else check_projection(projection)
    staging = PlotSettings(LayoutSettings.of(options), code, to_frame, parse_percents(contours), facets)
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
