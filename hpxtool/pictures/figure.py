"""Drawing a scene with matplotlib."""

import io
from typing import Any

import matplotlib
import numpy as np
from matplotlib import colors, patches, ticker, transforms
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from hpxtool.errors import printable
from hpxtool.geometry.charts import Chart
from hpxtool.numerics.types import Array
from hpxtool.pictures.colours import BLANK_COLOUR, Colouring
from hpxtool.pictures.graticule import Line, cut_out_lines, seams, whole_sky_lines
from hpxtool.pictures.scenes import Scene, Tile
from hpxtool.pictures.viewpoint import is_probability

_MAP_INCHES = (11.0, 7.0)
_INK = "#1c1c1c"
_LABEL_BOX = {"boxstyle": "round,pad=0.18", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
_STYLE: dict[Any, Any] = {"font.size": 12, "text.parse_math": False, "text.usetex": False, "svg.hashsalt": "hpxtool"}
_NO_DATE: dict[str, dict[str, Any]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
_FRAME_NAMES = {
    "galactic": "Galactic longitude and latitude",
    "equatorial": "Right ascension and declination",
    "ecliptic": "Ecliptic longitude and latitude",
    None: "Longitude and latitude (frame unknown)",
}


def render(scene: Scene, colouring: Colouring, title: str, kind: str, *, facets: bool) -> bytes:
    """The picture as a file of `kind`. Text from the user is never read as markup."""
    values = np.concatenate([tile.values.ravel() for tile in scene.tiles])
    norm, ticks = colouring.norm(values, is_probability=is_probability(scene.column))
    colours = ScalarMappable(norm, colouring.colormap(is_probability=is_probability(scene.column)))
    finite = values[np.isfinite(values)]
    beyond = (bool((finite < norm.vmin).any()), bool((finite > norm.vmax).any()))
    with matplotlib.rc_context(_STYLE), np.errstate(all="ignore"):
        figure, axes, bar_axes = _page(scene)
        for tile in scene.tiles:
            _draw_values(axes, tile, colours)
            if facets:
                _draw_facets(axes, tile)
        _draw_graticule(axes, scene)
        axes.set_title(printable(title), pad=24 if scene.is_cut_out else 10)
        axes.annotate(
            _FRAME_NAMES[scene.frame],
            (0.5, 0),
            (0, -26 if scene.is_cut_out else -8),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="center",
            va="top",
            color=_INK,
        )
        extend = {
            (False, False): "neither",
            (True, False): "min",
            (False, True): "max",
            (True, True): "both",
        }[beyond]
        bar = figure.colorbar(
            colours, bar_axes, orientation="horizontal", extend=extend, ticks=ticks or ticker.MaxNLocator(5)
        )
        bar.formatter = ticker.FuncFormatter(lambda value, _: f"{value:.6g}".replace("-", "\N{MINUS SIGN}"))
        bar.ax.minorticks_off()
        bar.set_label(f"{scene.column} [{scene.unit}]" if scene.unit else scene.column)
        picture = io.BytesIO()
        figure.savefig(picture, format=kind, dpi=150, bbox_inches="tight", pad_inches=0.2, metadata=_NO_DATE[kind])
    return picture.getvalue()


def _page(scene: Scene) -> tuple[Figure, Axes, Axes]:
    corners = np.hstack([tile.pixels_to_page(_extent(tile)) for tile in scene.tiles])
    low, high = corners.min(axis=1), corners.max(axis=1)
    width, height = np.maximum((high - low) * min(np.divide(_MAP_INCHES, high - low)), 0.1)
    page_width, below = max(width, 6.0), 1.15 if scene.is_cut_out else 0.9
    figure = Figure((page_width, height + below))
    axes = figure.add_axes(
        (
            (1 - width / page_width) / 2,
            below / (height + below),
            width / page_width,
            height / (height + below),
        )
    )
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xticks=[], yticks=[], frame_on=scene.is_cut_out)
    bar_width = max(0.6 * page_width, 5.5) / page_width
    return (
        figure,
        axes,
        figure.add_axes(((1 - bar_width) / 2, 0.2 / (height + below), bar_width, 0.2 / (height + below))),
    )


def _extent(tile: Tile) -> Array:
    """Points that bound the tile's sky: its corners or, if it is sheared, the projection's edge."""
    if tile.panel is None:
        edge = np.hstack(seams(tile))
        return edge[:, np.isfinite(edge[0])]
    height, width = tile.shape
    return np.array([[-0.5, width - 0.5], [-0.5, height - 0.5]])


def _draw_values(axes: Axes, tile: Tile, colours: ScalarMappable) -> None:
    rows, cols = tile.values.shape
    style: dict[str, Any] = {
        "origin": "lower",
        "extent": (-0.5, cols * tile.step - 0.5, -0.5, rows * tile.step - 0.5),
        "transform": transforms.Affine2D(tile.to_page) + axes.transData,
        "aspect": "auto",
    }
    pixels = colours.to_rgba(
        np.ma.masked_invalid(np.clip(tile.values, colours.norm.vmin, colours.norm.vmax)), bytes=True
    )
    is_blank = np.isnan(tile.values)
    pixels[is_blank] = (255, 255, 255, 0)
    y, x = np.nonzero(is_blank)
    on_sky = tile.is_on_sky((np.array([x, y]) + 0.5) * tile.step - 0.5)
    pixels[y[on_sky], x[on_sky]] = np.multiply(colors.to_rgba(BLANK_COLOUR), 255)
    axes.imshow(
        pixels,
        interpolation="nearest" if max(rows, cols) * len(axes.images or [0]) < 600 else "antialiased",
        **style,
    )


def _draw_graticule(axes: Axes, scene: Scene) -> None:
    placed: list[Array] = []
    for tile in scene.tiles:
        lines = cut_out_lines(tile) if scene.is_cut_out else whole_sky_lines(tile)
        for line in lines:
            page = tile.pixels_to_page(line.pixels)
            # A light line on a dark one shows against every colour.
            axes.plot(*page, color="black", alpha=0.25, linewidth=1.2)
            axes.plot(*page, color="white", alpha=0.5, linewidth=0.5)
        for edge in seams(tile):
            axes.plot(*tile.pixels_to_page(edge), color=_INK, linewidth=0.7, clip_on=False)
        for line in lines:
            if scene.is_cut_out:
                _label_at_frame(axes, tile, line, placed)
            else:
                _label_on_line(axes, tile, line, placed, is_face=len(scene.tiles) > 1)


def _label_on_line(axes: Axes, tile: Tile, line: Line, placed: list[Array], *, is_face: bool) -> None:
    """Labels keep off the equator and the central meridian, where a Galactic map is busiest."""
    chart = tile.panel.chart if tile.panel else Chart(1, doubled=True)
    side = (0, 0)
    spot: tuple[float, float]
    if line.is_meridian:
        lat = {"equator": -15, "north": 50, "south": -50}[chart.aspect]
        spot = (line.angle + 1e-9, lat)
    elif chart.doubled and not is_face:
        spot, side = (chart.center + 180 - 1e-9, line.angle), (-1, 0)
    else:
        spot = (75 if is_face else chart.center + 165, line.angle)
    pixels = tile.sky_to_pixels(*np.array(spot)[:, None])
    if tile.holds(pixels)[0] and not (is_face and line.is_meridian and chart.aspect != "equator"):
        _label(axes, tile.pixels_to_page(pixels)[:, 0], line.label, placed, side)


def _label_at_frame(axes: Axes, tile: Tile, line: Line, placed: list[Array]) -> None:
    """Meridians are labelled where they leave the picture lowest, and parallels furthest left."""
    x, y = line.pixels[:, np.isfinite(line.pixels[0])]
    if not x.size:
        return
    height, width = tile.shape
    margins = {(0, -1): y + 0.5, (-1, 0): x + 0.5, (0, 1): height - 0.5 - y, (1, 0): width - 0.5 - x}
    sides = [(0, -1), (0, 1), (1, 0), (-1, 0)] if line.is_meridian else [(-1, 0), (1, 0), (0, 1), (0, -1)]
    for side in sides:
        at = margins[side].argmin()
        if margins[side][at] < 0.004 * max(tile.shape):
            _label(axes, np.array([x[at], y[at]]), line.label, placed, side)
            return
    _label(axes, np.array([x[len(x) // 8], y[len(x) // 8]]), line.label, placed, (0, 0))


def _label(axes: Axes, spot: Array, text: str, placed: list[Array], side: tuple[int, int]) -> None:
    dots = axes.transData.transform(spot) * 72 / axes.figure.dpi
    if any((np.abs(dots - other) < (5.5 * len(text) + 4, 12)).all() for other in placed):
        return
    placed.append(dots)
    axes.annotate(
        text,
        (spot[0], spot[1]),
        (7 * side[0], 6 * side[1]),
        textcoords="offset points",
        ha=("right", "center", "left")[side[0] + 1],
        va=("top", "center", "bottom")[side[1] + 1],
        fontsize=10,
        color=_INK,
        bbox=_LABEL_BOX,
        annotation_clip=False,
    )


def _draw_facets(axes: Axes, tile: Tile) -> None:
    if tile.panel is None:
        return
    window, n = tile.panel.window, tile.panel.chart.nside
    low, high = tile.pixels_to_page(_extent(tile)).T
    frame = patches.Rectangle((low[0], low[1]), *(high - low), transform=axes.transData)
    for piece in tile.panel.chart.pieces():
        # North, west, south and east, as [row, col]. Half a facet lacks one of them.
        corners = np.array([[n, 0], [n, n], [0, n], [0, 0]]) - 0.5
        corners = corners[[True, piece.eastings.start < 0 or n == 1, True, piece.eastings.stop > 1 or n == 1]]
        pixels = np.array(piece.placement.to_image(*corners.T)) - [[window.xs.start], [window.ys.start]]
        outline = patches.Polygon(tile.pixels_to_page(pixels).T, fill=False, color="white", linewidth=1.3, zorder=2.5)
        axes.add_artist(outline).set_clip_path(frame)
        middle = pixels.mean(axis=1, keepdims=True)
        if tile.holds(middle)[0]:
            x, y = tile.pixels_to_page(middle)[:, 0]
            box = {"boxstyle": "circle,pad=0.25", "facecolor": "white", "edgecolor": _INK, "linewidth": 0.7}
            axes.text(
                x,
                y,
                str(piece.facet),
                ha="center",
                va="center",
                weight="bold",
                color=_INK,
                bbox=box,
                zorder=4,
            )
