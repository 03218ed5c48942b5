"""Drawing a scene with matplotlib, and saving it as a file."""

import io
import math
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import colors, lines, patches, patheffects, transforms
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.legend import Legend

from hpxtool.errors import printable
from hpxtool.io.png import rgba_png
from hpxtool.plotting.coastlines import coastline_pixels
from hpxtool.plotting.colour_bar import Palette
from hpxtool.plotting.colours import BLANK_COLOUR, Colouring
from hpxtool.plotting.graticule import extent, page_limits
from hpxtool.plotting.labels import INK, Graticule
from hpxtool.plotting.overlays import draw_overlays
from hpxtool.plotting.projected import ProjectedPanel
from hpxtool.plotting.scenes import PlotPanel, Quantity, Scene
from hpxtool.types import Array

FONT_SIZE = 13
PLAIN_TEXT: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False}

_MAP_INCHES = (11.0, 7.0)
_FIELD_INCHES = (11.0, 6.0)
_STYLE: dict[Any, Any] = PLAIN_TEXT | {
    "font.size": FONT_SIZE,
    "text.color": INK,
    "svg.hashsalt": "hpxtool",
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
}
_DOTS_PER_INCH = {"png": 150, "pdf": 240, "svg": 150}
_MARGIN_INCHES = 0.15
_LEGEND_COLUMNS = 2
_LEGEND_ROW = 19  # points
_NO_DATE: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
# From the outermost contour inwards.
_DASHES: list[Any] = ["solid", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)), (0, (8, 2)), (0, (2, 3))]


def render(scene: Scene, colouring: Colouring, title: str, form: str, *, facets: bool, coasts: Path | None) -> bytes:
    """Return the plot as the bytes of a file of this format. Text from the user is never interpreted as markup.

    `coasts` is the folder of the coastline data, if coastlines are to be drawn.
    """
    with matplotlib.rc_context(_STYLE), np.errstate(all="ignore"):
        palette = palette_of(scene, colouring)
        figure, axes, bar_axes = _page(scene)
        for number, panel in enumerate(scene.panels):
            # matplotlib needs much less memory to draw bytes of colour than to draw values.
            values, on_sky = shown_values(axes, panel, scene.quantity)
            pixels = palette.pixels(values)
            pixels[np.isnan(values)] = np.multiply(colors.to_rgba(BLANK_COLOUR), 255)
            pixels[~on_sky] = (255, 255, 255, 0)
            draw_image(axes, panel, pixels, number)
        draw_lines(axes, scene, facets=facets, coasts=coasts)
        draw_with_legend(axes, scene, palette, to_legend=legend_gap(scene) * FONT_SIZE)
        axes.set_title(printable(title), **draw_graticule(axes, scene, palette))
        palette.draw(bar_axes, bar_axes.bbox.width * 72 / figure.dpi / FONT_SIZE)
        return _saved(figure, form)


def palette_of(scene: Scene, colouring: Colouring) -> Palette:
    with np.errstate(all="ignore"):
        return Palette.of(scene.quantity, np.concatenate([panel.values.ravel() for panel in scene.panels]), colouring)


def draw_lines(axes: Axes, scene: Scene, *, facets: bool, coasts: Path | None, scale: float = 1) -> None:
    """Draw the coastlines and the facets. `scale` multiplies the width of the coastlines."""
    for panel in scene.panels:
        if coasts:
            halo = patheffects.withStroke(linewidth=1.6 * scale, foreground="white", alpha=0.55)
            coastlines = panel.pixels_to_page(coastline_pixels(coasts, panel))
            axes.plot(*coastlines, color="black", linewidth=0.5 * scale, path_effects=[halo])
        if facets:
            _draw_facets(axes, panel)


def draw_graticule(axes: Axes, scene: Scene, palette: Palette, scale: float = 1) -> dict[str, Any]:
    """Draw the graticule and its labels, and return the style of a title that clears them."""
    graticule = Graticule(axes, scene, palette, scale)
    graticule.draw()
    return {"pad": (26 if graticule.has_labels_above else 12) * scale, "fontsize": 14 * scale}


def _saved(figure: Figure, form: str) -> bytes:
    picture, dpi = io.BytesIO(), _DOTS_PER_INCH[form]
    figure.set_dpi(dpi)
    canvas: Any = FigureCanvasAgg(figure)
    # With bbox_inches="tight", matplotlib would draw the images twice.
    box = figure.get_tightbbox(canvas.get_renderer()).padded(_MARGIN_INCHES)
    if form != "png":
        figure.savefig(picture, format=form, dpi=dpi, bbox_inches=box, metadata=_NO_DATE[form])
        return picture.getvalue()
    figure.savefig(picture, format="rgba", dpi=dpi, bbox_inches=box)
    return rgba_png(np.asarray(canvas.buffer_rgba()), dpi)


def map_inches(scene: Scene) -> Array:
    """Return the width and the height that the picture has in a file, without its labels."""
    low, high = page_limits(scene)
    room = _FIELD_INCHES if isinstance(scene.panels[0], ProjectedPanel) else _MAP_INCHES
    return np.asarray(np.maximum((high - low) * min(np.divide(room, high - low)), 0.1))


def _page(scene: Scene) -> tuple[Figure, Axes, Axes]:
    (low, high), (width, height) = page_limits(scene), map_inches(scene)
    page_width, below = max(width, 6.0), (1.25 if scene.is_cut_out else 0.95) + legend_height(scene) / 72
    page_height = height + below
    figure, share = Figure((page_width, page_height)), width / page_width
    axes = figure.add_axes(((1 - share) / 2, below / page_height, share, height / page_height))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xticks=[], yticks=[], frame_on=scene.is_cut_out)
    bar_width = max(0.6 * page_width, 6.0) / page_width
    return figure, axes, figure.add_axes(((1 - bar_width) / 2, 0.2 / page_height, bar_width, 0.2 / page_height))


def shown_values(axes: Axes, panel: PlotPanel, quantity: Quantity) -> tuple[Array, Array]:
    """Draw the edge of the sky, and return the values to show and a mask of those that are on the sky."""
    values, on_sky = panel.values, ~np.isnan(panel.values)
    y, x = np.nonzero(~on_sky)
    on_sky[y, x] = panel.is_on_sky((np.array([x, y]) + 0.5) * panel.step - 0.5)
    if quantity.unlisted_value is not None:
        values = np.where(np.isnan(values) & on_sky, quantity.unlisted_value, values)
    if isinstance(panel, ProjectedPanel) and not on_sky.all():
        _draw_rim(axes, panel, on_sky)
    return values, on_sky


def draw_image(axes: Axes, panel: PlotPanel, pixels: Array, number: int, **style: Any) -> AxesImage:
    """Draw an array with the shape of the panel's values. `number` counts the panels that were drawn before."""
    rows, cols = panel.values.shape
    return axes.imshow(
        pixels,
        interpolation="nearest" if max(rows, cols) * max(number, 1) < 600 else "antialiased",
        origin="lower",
        extent=(-0.5, cols * panel.step - 0.5, -0.5, rows * panel.step - 0.5),
        transform=transforms.Affine2D(panel.to_page) + axes.transData,
        aspect="auto",
        **style,
    )


def draw_with_legend(axes: Axes, scene: Scene, palette: Palette, *, to_legend: float, scale: float = 1) -> None:
    """Draw the contours and the overlays, and their legend. That begins `to_legend` points below the picture."""
    halo = [] if palette.is_plain else [patheffects.withStroke(linewidth=2.2, foreground="white", alpha=0.8)]
    keys: list[lines.Line2D] = []
    for contour, dashes in zip(scene.contours[::-1], _DASHES, strict=False):
        for panel in scene.probabilities:
            outline = _draw_outline(axes, panel, panel.within(contour), linewidths=1.0, linestyles=[dashes])
            outline.set_path_effects(halo)
        keys.insert(0, lines.Line2D([], [], color=INK, linewidth=1.2, linestyle=dashes))
    keys += draw_overlays(axes, scene, is_plain=palette.is_plain, scale=scale)
    if not (labels := _legend_labels(scene)):
        return
    # A legend from `axes.legend` would be replaced by the user's own.
    legend = Legend(
        axes,
        keys[: len(labels)],
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=axes.transAxes + transforms.ScaledTranslation(0, -to_legend / 72, axes.figure.dpi_scale_trans),
        ncols=_LEGEND_COLUMNS,
        fontsize=11 * scale,
        frameon=False,
        borderpad=0,
        borderaxespad=0,
    )
    axes.add_artist(legend).set_clip_on(False)


def legend_gap(scene: Scene) -> float:
    """Return the room that the labels take below the picture, in multiples of the size of the font."""
    return 4 if scene.is_cut_out else 2.6


def legend_height(scene: Scene) -> float:
    """Return the height of the legend in points, for text of the full size."""
    return _LEGEND_ROW * math.ceil(len(_legend_labels(scene)) / _LEGEND_COLUMNS)


def _legend_labels(scene: Scene) -> list[str]:
    overlays = scene.overlays if scene.has_named_overlays else []
    return [contour.label for contour in scene.contours] + [printable(overlay.name) for overlay in overlays]


def _draw_outline(axes: Axes, panel: PlotPanel, inside: Array, **style: Any) -> Any:
    """Draw the outline of a region. `inside` is the fraction of each of the panel's values that lies in the region."""
    rows, cols = inside.shape
    x, y = ((np.arange(-1, count + 1) + 0.5) * panel.step - 0.5 for count in (cols, rows))
    outline = axes.contour(x, y, np.pad(inside.astype(np.float32), 1), [0.5], colors=INK, zorder=3, **style)
    # Given to `contour`, the transform would be applied to every point of the grid.
    outline.set_transform(transforms.Affine2D(panel.to_page) + axes.transData)
    return outline


def _draw_rim(axes: Axes, panel: PlotPanel, on_sky: Array) -> None:
    """Draw the edge of the sky. The mask is blurred first, so that the line does not follow the steps of the pixels."""
    blurred = on_sky.astype(np.float32)
    for axis in (0, 1, 0, 1):
        padded = np.pad(np.swapaxes(blurred, 0, axis), ((1, 1), (0, 0)))
        blurred = np.swapaxes((padded[:-2] + padded[1:-1] + padded[2:]) / 3, 0, axis)
    _draw_outline(axes, panel, blurred, linewidths=0.9).set_clip_on(False)


def _draw_facets(axes: Axes, panel: PlotPanel) -> None:
    if panel.chart_panel is None:
        return
    window, n = panel.chart_panel.window, panel.chart_panel.chart.nside
    low, high = panel.pixels_to_page(extent(panel)).T
    frame = patches.Rectangle((low[0], low[1]), *(high - low), transform=axes.transData)
    for piece in panel.chart_panel.chart.pieces():
        # North, west, south and east, as [row, col]. Half a facet lacks one of them.
        corners = np.array([[n, 0], [n, n], [0, n], [0, 0]]) - 0.5
        corners = corners[[True, piece.eastings.start < 0 or n == 1, True, piece.eastings.stop > 1 or n == 1]]
        pixels = np.array(piece.placement.to_image(*corners.T)) - [[window.xs.start], [window.ys.start]]
        outline = patches.Polygon(panel.pixels_to_page(pixels).T, fill=False, color="white", linewidth=1.3, zorder=2.5)
        axes.add_artist(outline).set_clip_path(frame)
        middle = pixels.mean(axis=1, keepdims=True)
        if panel.holds(middle)[0]:
            x, y = panel.pixels_to_page(middle)[:, 0]
            box = {"boxstyle": "circle,pad=0.25", "facecolor": "white", "edgecolor": INK, "linewidth": 0.7}
            axes.text(x, y, str(piece.facet), ha="center", va="center", weight="bold", color=INK, bbox=box, zorder=4)
