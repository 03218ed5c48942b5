"""Scenes in an ordinary projection: of a map, or of an image that has one."""

from dataclasses import dataclass

import numpy as np

from hpxtool.geometry.facets import Box
from hpxtool.numerics.types import Array
from hpxtool.pictures import scenes
from hpxtool.pictures.quantity import Quantity
from hpxtool.pictures.scenes import Scene, Tile, shrunk
from hpxtool.reprojection.directions import Directions
from hpxtool.reprojection.plane_view import view_of
from hpxtool.reprojection.region import Disc
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sources.converted import as_floats
from hpxtool.sources.skymap import Column, SkyFrame, SkyMap

_SKY_SHARE = 0.8  # of the longest side, which gives one value for each dot of a PNG
_FIELD_SHARE = 0.7
_EDGE_POINTS = 50


@dataclass(frozen=True)
class ProjectedTile(Tile):
    grid: WcsGrid

    def sky_to_pixels(self, lon: Array, lat: Array) -> Array:
        ys, xs = self.grid.points(Directions.of_degrees(lon, lat))
        return np.array([xs - 0.5, ys - 0.5])

    def pixels_to_sky(self, x: Array, y: Array) -> Array:
        return np.array(self.grid.degrees(y + 0.5, x + 0.5))

    def is_on_sky(self, pixels: Array) -> Array:
        return self.grid.is_on_sky(pixels[1] + 0.5, pixels[0] + 0.5)


def projected_scene(sky: SkyMap, projection: str | None, frame: SkyFrame, disc: Disc | None) -> tuple[Scene, list[str]]:
    """The first column. The others are there for a Q or U to turn with."""
    width = round(scenes.longest_side() * (_SKY_SHARE if disc is None or disc[2] == 180 else _FIELD_SHARE))
    view = view_of(sky, sky.columns[0], projection=projection, frame=frame, disc=disc, width=width)
    return _scene(view.values, 1, view.grid, sky.columns[0]), view.notes


def image_scene(column: Column, grid: WcsGrid) -> Scene:
    source, step = as_floats(column).source, -(-max(grid.shape) // scenes.longest_side())
    values = shrunk(lambda rows: source.read(Box(0, rows, range(grid.shape[1]))), grid.shape, step)
    return _scene(values, step, grid, column)


def _scene(values: Array, step: int, grid: WcsGrid, column: Column) -> Scene:
    # Pixels need not be square.
    to_page = np.diag([*np.hypot(*grid.wcs.pixel_scale_matrix) / grid.pixel_size, 1])
    tile = ProjectedTile(values, step, grid.shape, grid.wcs, to_page, None, grid)
    height, width = grid.shape
    x, y = np.meshgrid(np.linspace(0, width - 1, _EDGE_POINTS), np.linspace(0, height - 1, _EDGE_POINTS))
    is_edge = (x == 0) | (y == 0) | (x == width - 1) | (y == height - 1)
    fills_frame = bool(tile.is_on_sky(np.array([x[is_edge], y[is_edge]])).mean() > 0.5)
    return Scene([tile], grid.frame, Quantity.of(column, [values]), is_cut_out=fills_frame)
