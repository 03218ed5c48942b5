"""The markers of `--points` and the lines of `--outline`: which of them a picture shows, and how they are drawn."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Bbox

from hpxtool.model.source import Source
from hpxtool.plotting import scenes
from hpxtool.plotting.graticule import page_limits
from hpxtool.plotting.scenes import Overlay, Scene
from hpxtool.plotting.sky_transform import SkyTransform
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import Rotation
from hpxtool.sky.mask_edges import edge_lines
from hpxtool.types import Array

_MANY_POINTS = 20_000  # more would make a PDF slow to open
_LATTICE = 65
# Bright colours get a dark surround, and so show on any colour map. Dark ones are for a picture that is mostly light.
_BRIGHT = ("#ff5252", "#ffffff", "#ff66f0", "#ffa500", "#7df3ff", "#8cff5a")
_DARK = ("#0b57d0", "#00843d", "#8e24aa", "#1c1c1c", "#008c9e", "#7a4a00")
_MARKERS = "os^Dv"
_DASHES = ("solid", "dashed", "dotted")
_MARKER_SIZE = 8.0  # points
_SMALLEST_RING = 3.0


def points_overlay(scene: Scene, name: str, rotation: Rotation, batches: Iterable[Array]) -> Overlay:
    """Return those positions that the picture shows. Each batch has a row of longitude and latitude for each.

    Of very many points, only one is kept for each pixel of the picture, so that memory stays flat.
    """
    transform, (low, high) = SkyTransform(scene, rotation), page_limits(scene)
    is_taken = np.zeros((scenes.MAX_SIDE + 1,) * 2, bool)
    kept, count = [np.empty((0, 2))], 0
    for positions in batches:
        page = transform.transform(positions)
        shown = np.flatnonzero(~np.isnan(page[:, 0]))
        if (count := count + len(shown)) > _MANY_POINTS:
            pixels = ((page[shown] - low) * (scenes.MAX_SIDE / (high - low).max())).astype(int)
            places, firsts = np.unique(np.ravel_multi_index(tuple(pixels.T), is_taken.shape, "clip"), return_index=True)
            shown = shown[firsts[~is_taken.flat[places]]]
            is_taken.flat[places] = True
        kept.append(positions[shown])
    return Overlay(name, np.concatenate(kept).T, rotation, is_outline=False)


def outline_overlay(scene: Scene, name: str, rotation: Rotation, mask: Source) -> Overlay:
    """Return the edge of a mask, without any positions if none of it is in the picture."""
    lines = edge_lines(mask, name, _shown_disc(scene).rotate(rotation.inverse), resolution(scene))
    transform = SkyTransform(scene, rotation)
    # In a small field, a line may cross the picture between two of its points.
    if lines.size and np.isnan(transform.transform(lines.T)).all():
        path = transform.transform_path(Path(lines.T))
        lines = lines if path.intersects_bbox(Bbox(page_limits(scene)), filled=False) else lines[:, :0]
    return Overlay(name, lines, rotation, is_outline=True)


def resolution(scene: Scene) -> float:
    """Return the size in degrees of the finest detail that the picture shows."""
    panel, (low, high) = scene.panels[0], page_limits(scene)
    pixels_across = (high - low).max() / np.sqrt(abs(np.linalg.det(panel.to_page)))
    return float(panel.transform.pixel_size * pixels_across / scenes.MAX_SIDE)


def _shown_disc(scene: Scene) -> Discs:
    """Return a disc that holds all the sky in the picture."""
    panel = scene.panels[0]
    height, width = panel.shape
    pixels = np.array(np.meshgrid(*(np.linspace(-0.5, side - 0.5, _LATTICE) for side in (width, height))))
    lon, lat = panel.pixels_to_sky(*pixels.reshape(2, -1))
    is_on_sky = np.isfinite(lon + lat)
    if len(scene.panels) > 1 or not is_on_sky.any():
        return Discs.whole_sky()
    # Near the rim of a projection, much sky can lie between the points of the lattice.
    margin = resolution(scene) * scenes.MAX_SIDE * (2 / _LATTICE if is_on_sky.all() else 0.25)
    centres = Directions.of_degrees(lon[is_on_sky], lat[is_on_sky]).vectors()
    return Discs(centres, np.full(centres.shape[1], np.radians(margin))).enclosing()


def draw_overlays(axes: Axes, scene: Scene, *, is_plain: bool, scale: float) -> list[Line2D]:
    """Draw the outlines and the markers, and return a key to each for the legend. `scale` multiplies their sizes."""
    keys, colours = [], _DARK if is_plain else _BRIGHT
    for number, overlay in enumerate(scene.overlays):
        count, colour = overlay.positions.shape[1], colours[number % len(colours)]
        style: dict[str, Any]
        if overlay.is_outline:
            style = {"linestyle": _DASHES[number // len(colours) % len(_DASHES)], "linewidth": 1.2 * scale}
            style |= {"solid_capstyle": "round", "solid_joinstyle": "round", "snap": False}
            has_surround, width = not is_plain, style["linewidth"]
        else:
            # Markers shrink as they become many. They are open, so that the map shows through, unless they are tiny.
            size = float(np.clip(_MARKER_SIZE * (200 / max(count, 1)) ** 0.3, 0.6, _MARKER_SIZE))
            is_open = size >= _SMALLEST_RING
            has_surround, width = is_open and not is_plain, size / 6 * scale * is_open
            earlier = sum(not each.is_outline for each in scene.overlays[:number])
            style = {"linestyle": "none", "marker": _MARKERS[earlier % len(_MARKERS)], "markersize": size * scale}
            style |= {"markeredgewidth": width, "markerfacecolor": "none" if is_open else colour}
        surround = patheffects.withStroke(linewidth=width + scale, foreground=(0, 0, 0, 0.6))
        style |= {"color": colour, "path_effects": [surround] if has_surround else []}

        line = Line2D(*overlay.positions, zorder=3.2 if overlay.is_outline else 3.5, **style)
        line.set(transform=SkyTransform(scene, overlay.rotation) + axes.transData, in_layout=False)
        # The transform leaves out the markers beyond the picture, and those at its edge should be whole.
        line.set(clip_on=overlay.is_outline, rasterized=count > _MANY_POINTS and not overlay.is_outline)
        axes.add_artist(line)
        style["markersize"] = max(line.get_markersize(), _SMALLEST_RING + 1)
        keys.append(Line2D([], [], **style))
    return keys
