"""Maps and images to pictures."""

import warnings
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Unpack

from hpxtool.api.checks import checked
from hpxtool.api.framing import Framing, FramingOptions
from hpxtool.api.jobs import ConversionOptions, Written, conversion
from hpxtool.errors import HpxError, OptionError, announce
from hpxtool.formats.fits_cells import open_resampled
from hpxtool.formats.request import Request
from hpxtool.geometry.layouts import Panel
from hpxtool.geometry.placement import Window
from hpxtool.pictures.scenes import Scene, map_scene, resampled_scene
from hpxtool.pictures.viewpoint import ZOOM_SHARE, best_view, subject
from hpxtool.sources.cell_image import Resampled
from hpxtool.sources.rescaled import rescaled
from hpxtool.sources.skymap import Drawing, SkyMap
from hpxtool.streams.output import Output
from hpxtool.vocabulary import (
    STANDARD_STREAM,
    PathLike,
    Scale,
)

_MOST_REGION_PIXELS = 1 << 26  # far more than a picture shows, and still quick to outline
_KINDS = {".png": "png", ".pdf": "pdf", ".svg": "svg"}


class PlotOptions(FramingOptions, ConversionOptions, total=False):
    pass


@checked
def plot(
    source: PathLike,
    target: PathLike,
    *,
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
    if find_spec("matplotlib") is None:
        raise HpxError('plot needs matplotlib, the extra hpxtool[plot]. Install it with: pip install "matplotlib>=3.8"')
    from hpxtool.pictures.colours import Colouring
    from hpxtool.pictures.figure import render

    if title is None:
        title = "" if source == STANDARD_STREAM else Path(source).name
    colouring = Colouring(cmap, vmin, vmax, scale)
    # A picture is upright unless an option says otherwise.
    if not (options.get("layout") or options.get("facet4")) and (
        options.get("fill") or options.get("center") is not None
    ):
        options["layout"] = "upright"
    framing = Framing.of(options)
    if column is not None:
        options["columns"] = [column]
    output = Output(target)
    if output.suffix not in _KINDS and not output.is_stream:
        raise OptionError(f"{output.name} must end in .png, .pdf or .svg.")
    with conversion(source, target, options, writes=tuple(_KINDS), whole=framing.region is None) as job:
        scene, notes = _scene(open_resampled(job.entry, job.request) or job.read_map(), framing, job.request)
        output = job.output
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            picture = render(
                scene,
                colouring,
                title,
                _KINDS.get(output.suffix, "png"),
                facets=facets,
            )
    output.check_size(len(picture))
    with output.open() as sink:
        sink.write([picture])
    announce(notes)
    return Written(output.name, f"a picture of {scene.column}", len(picture))


def _scene(found: SkyMap | list[Resampled], framing: Framing, request: Request) -> tuple[Scene, list[str]]:
    if request.nside is not None and not isinstance(found, SkyMap):
        raise OptionError("--nside is for maps, and this input is an image.")
    if isinstance(found, list):
        if framing != Framing():
            raise OptionError("A resampled image has only one layout, so the layout options do not apply.")
        return replace(resampled_scene(found[0]), frame=request.frame or found[0].frame.name), []
    sky = replace(found, columns=found.columns[:1])
    if sky.drawing and framing == Framing():
        return map_scene(sky, _panels_of(sky.drawing), sky.drawing.fill), sky.notes
    nside = sky.nside
    while framing.least_pixels(nside) > _MOST_REGION_PIXELS and nside % 2 == 0:
        nside //= 2
    sky = rescaled(sky, nside, "mean", keep_all=True)
    panel, notes = _panel(sky, framing)
    return map_scene(sky, [panel], framing.fill), sky.notes + notes


def _panels_of(image: Drawing) -> list[Panel]:
    panel = image.panels[0]
    if image.is_whole:
        return image.panels if len(image.panels) in (6, 12) else [panel]
    if panel.chart.doubled and min(panel.window.shape) > 2:
        # Corners are filled anew, and those on the rim lack a neighbour that the map had.
        return [replace(panel, window=Window(panel.window.ys[1:-1], panel.window.xs[1:-1]))]
    return [panel]


def _panel(sky: SkyMap, framing: Framing) -> tuple[Panel, list[str]]:
    if framing.layout or framing.facet4:
        return framing.panel(sky), []
    if asked := framing.footprint(sky):
        return best_view(sky.nside, asked, may_zoom_out=False), []
    panel = best_view(sky.nside, subject(sky), may_zoom_out=True)
    shown = "the data" if sky.index else f"{ZOOM_SHARE:.0%} of the probability"
    return panel, [] if panel.is_whole else [f"Zoomed in on {shown}. For the whole sky, pass --layout upright."]
