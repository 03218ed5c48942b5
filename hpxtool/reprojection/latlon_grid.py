"""An output grid that lists its longitudes and latitudes, which need not be evenly spaced, as in a Gaussian grid."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpxtool.model.skymap import SkyFrame
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.reprojection.wcs_transforms import WcsTransform
from hpxtool.sky.directions import Directions
from hpxtool.types import Array


@dataclass(frozen=True)
class ListedAxis:
    """The longitudes or the latitudes of a grid, in degrees. They ascend or descend."""

    name: str
    stored: Array
    """The centres as the file gives them, so that the output has the very same coordinates."""
    centres: Array
    """The same as float64, without any jump at 0 or 180 degrees."""
    edges: Array

    @property
    def step(self) -> float:
        return float(self.edges[-1] - self.edges[0]) / len(self.centres)

    @cached_property
    def halves(self) -> Array:
        """The edges and the centres, alternating."""
        return np.insert(self.edges, np.arange(1, len(self.edges)), self.centres)

    def to_degrees(self, positions: Array) -> Array:
        """Return the degrees for pixel coordinates inside the grid. They are exact at the centres and the edges."""
        degrees: Array = np.interp(2 * positions, np.arange(len(self.halves)), self.halves)
        return degrees

    def to_positions(self, degrees: Array) -> Array:
        """Return pixel coordinates. They are exact at the edges, and follow a smooth curve between them.

        With a bend at each edge, the area method would give the narrower cell too much of a pixel that lies across it.
        """
        along, edges = (each * np.sign(self.step) for each in (degrees, self.edges))
        widths = np.diff(edges)
        cells = np.clip(np.searchsorted(edges, along) - 1, 0, len(widths) - 1)
        # These slopes at the edges make each cell's cubic rise steadily (Fritsch and Butland, 1984).
        slopes = 2 / (np.r_[widths[0], widths] + np.r_[widths, widths[-1]])
        fractions = (along - edges[cells]) / widths[cells]
        inside = np.clip(fractions, 0, 1)
        first, last = (slopes[cells + side] * widths[cells] - 1 for side in (0, 1))
        positions: Array = cells + fractions + inside * (1 - inside) * (first * (1 - inside) - last * inside)
        return positions

    def sizes_at(self, sizes: Array, positions: Array) -> Array:
        """Return the element of `sizes` for the cell that holds each position."""
        found: Array = np.abs(sizes).take(np.nan_to_num(positions).astype(np.int64), mode="clip")
        return found


class _ListedTransform(WcsTransform):
    projection = "latitude-longitude"
    has_lookup_tables = True

    def __init__(self, lons: ListedAxis, lats: ListedAxis) -> None:
        self._lons, self._lats = lons, lats
        self.steps = np.diag([lons.step, lats.step])

    def to_sky(self, ys: Array, xs: Array) -> tuple[Array, Array]:
        return self._lons.to_degrees(xs) % 360, self._lats.to_degrees(ys)

    def to_pixels(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        west = self._lons.edges[[0, -1]].mean() - 180
        return self._lats.to_positions(lat), self._lons.to_positions((lon - west) % 360 + west)


class LatLonGrid(WcsGrid):
    """A grid of listed longitudes and latitudes. It has no FITS WCS, so only netCDF can hold it."""

    def __init__(self, lons: ListedAxis, lats: ListedAxis, frame: SkyFrame) -> None:
        super().__init__(_ListedTransform(lons, lats), (len(lats.centres), len(lons.centres)), frame=frame)
        self.lons, self.lats = lons, lats

    @cached_property
    def mean_pixel_area(self) -> float:
        return float(math.radians(abs(self.lons.step)) * np.ptp(np.sin(np.radians(self.lats.edges))) / self.shape[0])

    def sample_points(self, count: int) -> tuple[Array, Array]:
        """Return points that are evenly spaced in degrees, so that discs around them cover even the largest cells."""
        fractions = (np.arange(count) + 0.5) / count
        ys, xs = (
            np.interp(
                fractions, (each.halves - each.edges[0]) / np.diff(each.edges[[0, -1]]), np.arange(len(each.halves)) / 2
            )
            for each in (self.lats, self.lons)
        )
        return ys[:, None], xs

    def degrees(self, ys: Array, xs: Array) -> tuple[Array, Array]:
        return self.transform.to_sky(ys, xs)

    def points(self, directions: Directions) -> tuple[Array, Array]:
        return self.transform.to_pixels(*directions.degrees())

    def edges_and_centres(self) -> tuple[Array, Array]:
        return self.lons.halves, self.lats.halves

    def areas(self, ys: Array, xs: Array) -> Array:
        widths, heights = np.diff(np.radians(self.lons.edges)), np.diff(np.sin(np.radians(self.lats.edges)))
        areas: Array = self.lats.sizes_at(heights, ys) * self.lons.sizes_at(widths, xs)
        return areas
