"""Scenes in an ordinary projection, of a map or of an image that already has one."""

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpxtool.errors import warn
from hpxtool.geometry.facets import Box
from hpxtool.io.threads import ordered_map
from hpxtool.model.converted import as_floats
from hpxtool.model.polarisation import stokes_pairs
from hpxtool.model.skymap import Column, SkyFrame, SkyMap
from hpxtool.plotting import scenes
from hpxtool.plotting.scenes import PlotPanel, Quantity, Scene, block_average
from hpxtool.reprojection.interpolation import WORKERS
from hpxtool.reprojection.output_grids import ProjectedField
from hpxtool.reprojection.regridding import RegriddingPlan
from hpxtool.reprojection.stamps import OffsetGrid
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Disc
from hpxtool.sky.frames import Rotation, frame_title
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.shapes import BoxRegion
from hpxtool.steps.nside import averaged
from hpxtool.types import Array

_SKY_FRACTION = 0.8  # of the longest side, which gives one value for each dot of a PNG
_FIELD_FRACTION = 0.7
_EDGE_POINTS = 50


@dataclass(frozen=True)
class ProjectedPanel(PlotPanel):
    grid: WcsGrid

    def sky_to_pixels(self, lon: Array, lat: Array) -> Array:
        ys, xs = self.grid.points(Directions.of_degrees(lon, lat))
        return np.array([xs - 0.5, ys - 0.5])

    def pixels_to_sky(self, x: Array, y: Array) -> Array:
        return np.array(self.grid.degrees(y + 0.5, x + 0.5))

    def is_on_sky(self, pixels: Array) -> Array:
        return self.grid.is_on_sky(pixels[1] + 0.5, pixels[0] + 0.5)


def projected_scene(
    sky: SkyMap, projection: str | None, frame: SkyFrame, disc: Disc | None, box: BoxRegion | None = None
) -> tuple[Scene, list[str]]:
    """Return a scene of the first column, and any notes."""
    field = ProjectedField(projection, frame, disc, box)
    width = round(scenes.MAX_SIDE * (_SKY_FRACTION if disc is None or disc[2] == 180 else _FIELD_FRACTION))
    return regridded_scene(sky, field.grid(field.width / width, round_up=disc is None)), field.notes


def regridded_scene(sky: SkyMap, grid: WcsGrid, image_grid: WcsGrid | None = None) -> Scene:
    """Return a scene of the first column on `grid`. A later column may be the partner of a Q or U.

    Map pixels keep their shape, or are averaged if too small to see. `image_grid` is given if `sky` is an image.
    """
    column, frame = sky.columns[0], grid.frame
    pairs, unrotatable = stokes_pairs(sky.columns) if Rotation.between(sky.frame, frame, sky.name) else ([], [])
    if 0 in unrotatable:
        warn(
            f"{column.name} was not rotated, because it is not one of a pair of Q and U. It still refers to "
            f"{frame_title(sky.frame)} north."
        )
    partners = [sky.columns[max(pair)].as_helper() for pair in pairs if 0 in pair]
    shown = replace(sky, columns=[column, *partners], probability=None)
    if image_grid is None:
        nside = sky.nside
        while nside % 2 == 0 and HealpixGrid(nside // 2).pixel_size < 1.4 * grid.pixel_size:
            nside //= 2
        shown = averaged(shown, nside)
    if grid.has_off_sky_pixels or image_grid:
        shown = replace(shown, columns=[as_floats(each) for each in shown.columns])
    plan = RegriddingPlan(shown, image_grid or HealpixGrid(shown.nside, sky.frame), grid, "nearest")
    with ExitStack() as stack:
        regridder = plan.start(stack, progress=False)
        jobs = (partial(regridder.read, window) for window in regridder.bands(range(1)))
        bands = stack.enter_context(closing(ordered_map(jobs, WORKERS)))
        values = np.concatenate([plan.results[0].decode_floats(band[0]).astype(np.float64) for band in bands])
    return _scene(values, 1, grid, Quantity.of(column, [values], is_rotated=bool(partners)))


def image_scene(column: Column, grid: WcsGrid) -> Scene:
    """Return a scene of the first of an image's chosen planes."""
    if isinstance(grid, OffsetGrid):
        if grid.first:
            return image_scene(column, grid.first)
        return replace(image_scene(column, grid.at_origin), frame=SkyFrame(), has_offsets=True)
    source, step = as_floats(column).source, -(-max(grid.shape) // scenes.MAX_SIDE)
    values = block_average(lambda band: source.read(Box(0, band.ys, band.xs)), grid.window, step)
    if grid.has_off_sky_pixels:  # such pixels often hold 0 instead of a blank
        ys, xs = ((np.arange(count) + 0.5) * step for count in values.shape)
        values[~grid.is_on_sky(ys[:, None], xs)] = np.nan
    return _scene(values, step, grid, Quantity.of(column, [values]))


def _scene(values: Array, step: int, grid: WcsGrid, quantity: Quantity) -> Scene:
    # Pixels need not be square.
    to_page = np.diag([*np.hypot(*grid.transform.steps) / grid.pixel_size, 1])
    panel = ProjectedPanel(values, step, grid.shape, grid.transform, to_page, None, grid)
    height, width = grid.shape
    x, y = np.meshgrid(np.linspace(0, width - 1, _EDGE_POINTS), np.linspace(0, height - 1, _EDGE_POINTS))
    is_edge = (x == 0) | (y == 0) | (x == width - 1) | (y == height - 1)
    fills_frame = bool(panel.is_on_sky(np.array([x[is_edge], y[is_edge]])).mean() > 0.5)
    return Scene([panel], grid.frame, quantity, is_cut_out=fills_frame)
