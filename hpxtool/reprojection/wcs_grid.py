"""The pixel grid of an image with a celestial WCS, computed by wcslib."""

import math
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpxtool.fits.cards import Card
from hpxtool.geometry.facets import Box
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import within
from hpxtool.headers.image_wcs import frame_of_wcs, parse_celestial_wcs
from hpxtool.model.skymap import AuxiliaryTable, SkyFrame
from hpxtool.sky.directions import Directions
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.types import Array, Indices

CYLINDRICAL = ("CAR", "CEA", "MER", "CYP")

QUAD_CUBES = ("TSC", "CSC", "QSC")
_SQUARE_TOLERANCE = 0.01
_ROUNDING = 1e-6  # of a pixel
_PERIOD_TOLERANCE = 1e-2  # of a pixel, since a header may give the pixel size to only a few digits
_PROBE_POINTS = 256  # along each side
_NEIGHBOURS = np.array([(0, 0), (0, -1), (0, 1), (-1, 0), (1, 0), (-1, -1), (-1, 1), (1, -1), (1, 1)]).T[:, :, None]


class WcsGrid(PixelGrid):
    """The grid of an ordinary image."""

    window: Window

    def __init__(
        self,
        wcs: Any,
        shape: tuple[int, int],
        *,
        frame: SkyFrame,
        cards: Sequence[Card] = (),
        extensions: Sequence[AuxiliaryTable] = (),
    ) -> None:
        """`wcs` is a celestial `astropy.wcs.WCS`. For an output, `cards` and `extensions` describe it in FITS."""
        self.wcs, self.shape, self.frame = wcs, shape, frame
        self.cards, self.extensions = cards, extensions
        self.window = Window(range(shape[0]), range(shape[1]))
        self._copies = threading.local()
        self._copying = threading.Lock()
        self.projection: str = wcs.wcs.ctype[0][5:8]
        self._steps = np.array(wcs.pixel_scale_matrix)
        self.pixel_size = float(np.sqrt(abs(np.linalg.det(self._steps))))
        self.is_graticule = self._is_graticule()
        """Whether its columns are meridians and its rows parallels."""
        repeats_along_x = self._has_true_longitudes() if self.is_graticule else self.projection in QUAD_CUBES
        period = 360 / abs(self._steps[0, 0]) if repeats_along_x and self._is_upright() else 0
        self._period: float = period if shape[1] <= period + 2 else 0  # some grids repeat their first meridian
        is_closed = 0 < round(self._period) <= shape[1] and abs(period - round(period)) < _PERIOD_TOLERANCE
        self._is_closed = is_closed and self.is_graticule

    @classmethod
    def of_cards(cls, owner: str, cards: list[Card], shape: tuple[int, int]) -> "WcsGrid":
        """Return the grid that hpxtool's own WCS cards describe."""
        wcs = parse_celestial_wcs(owner, cards)
        return cls(wcs, shape, frame=frame_of_wcs(wcs), cards=cards)

    @property
    def pixel_sides(self) -> tuple[float, float]:
        shorter, longer = sorted(np.hypot(*self._steps).tolist())
        return (shorter, longer) if longer > (1 + _SQUARE_TOLERANCE) * shorter else (self.pixel_size, self.pixel_size)

    @cached_property
    def mean_pixel_area(self) -> float:
        areas = self.areas(*self.sample_points(32))
        return float(areas[areas > 0].mean()) if (areas > 0).any() else math.radians(self.pixel_size) ** 2

    def sample_points(self, count: int) -> tuple[Array, Array]:
        """Return the y and x of a lattice with `count` points along each side, as a column and a row."""
        ys, xs = ((np.arange(count) + 0.5) * side / count for side in self.shape)
        return ys[:, None], xs

    def directions(self, ys: Array, xs: Array) -> Directions:
        return Directions.of_degrees(*self.degrees(ys, xs))

    def degrees(self, ys: Array, xs: Array) -> tuple[Array, Array]:
        if not self.is_graticule:
            return self._to_sky(ys, xs)
        y, x = self.wcs.wcs.crpix[::-1] - 0.5
        lon, lat = self._to_sky(y, xs)[0], self._to_sky(ys, x)[1]
        if self._period:
            # wcslib gives no position more than 180 degrees from the reference point, but many grids extend further.
            lon = np.where(np.isnan(lon), (self.wcs.wcs.crval[0] + (xs - x) * self._steps[0, 0]) % 360, lon)
        return lon, lat

    def points(self, directions: Directions) -> tuple[Array, Array]:
        lon, lat = directions.degrees()
        ys, xs = self._to_plane(lon, lat)
        if self._period:
            start = (self.shape[1] - self._period) / 2
            xs = xs - self._period * np.floor((xs - start) / self._period)
        return ys, xs

    def nearest(self, directions: Directions) -> tuple[Indices, Indices]:
        ys, xs, is_inside = self._inside(directions)
        return self._pixels(np.floor(ys), np.floor(xs), is_inside)

    def neighbours(self, directions: Directions) -> tuple[Indices, Indices, Array]:
        ys, xs, is_inside = self._inside(directions)
        (lower, up), (left, right) = np.divmod(ys - 0.5, 1), np.divmod(xs - 0.5, 1)
        ys, xs = lower + np.array([[0], [0], [1], [1]]), left + np.array([[0], [1], [0], [1]])
        if self._is_closed:
            height, width = self.shape[0], round(self._period)
            for row, middle in ((-1, 0.5), (height, height - 0.5)):
                # Beyond a pole lies the opposite meridian.
                if 90 - abs(self.degrees(np.array(middle), np.array(0.5))[1]) < 0.51 * abs(self._steps[1, 1]):
                    xs[ys == row] += width // 2
            xs %= width
        weights = np.array([(1 - up) * (1 - right), (1 - up) * right, up * (1 - right), up * right])
        return *self._pixels(ys, xs, is_inside), weights

    def boxes(self, window: Window) -> Iterator[tuple[Box, tuple[slice, slice]]]:
        if part := window & self.window:
            yield Box(0, part.ys, part.xs), (within(part.ys, window.ys), within(part.xs, window.xs))

    def areas(self, ys: Array, xs: Array) -> Array:
        # Short enough to be on one side of a seam nearly always, and long enough for the precision of the positions.
        step = min(max(1e-4 / self.pixel_size, 1e-3), 16)
        up, right = (
            self.directions(ys + dy, xs + dx).vectors() - self.directions(ys - dy, xs - dx).vectors()
            for dy, dx in ((step, 0), (0, step))
        )
        areas: Array = np.sqrt((np.cross(up, right, axis=0) ** 2).sum(axis=0)) / (2 * step) ** 2
        return areas

    def canonical_pixels(self, ys: Indices, xs: Indices) -> tuple[Indices, Indices, Array]:
        """Replace each pixel whose centre is off the sky, and so has no value, by a neighbour on the sky."""
        # As unsigned numbers, negative indices are too large.
        is_held = (ys.view(np.uint64) < self.shape[0]) & (xs.view(np.uint64) < self.shape[1])
        if not self.has_off_sky_pixels:
            return ys, xs, is_held
        step, is_clear = self._clear_squares
        doubtful = np.flatnonzero(is_held)
        doubtful = doubtful[~is_clear[ys[doubtful] // step, xs[doubtful] // step]]
        pixels, places = np.unique(ys[doubtful] * self.shape[1] + xs[doubtful], return_inverse=True)
        near = np.array(np.divmod(pixels, self.shape[1]))[:, None] + _NEIGHBOURS
        is_fit = self.is_on_sky(*(near + 0.5)) & (near >= 0).all(axis=0)
        is_fit &= (near[0] < self.shape[0]) & (near[1] < self.shape[1])
        ys, xs = ys.copy(), xs.copy()
        ys[doubtful], xs[doubtful] = near[:, is_fit.argmax(axis=0), np.arange(len(pixels))][:, places]
        return ys, xs, is_held

    def is_on_sky(self, ys: Array, xs: Array) -> Array:
        lon, lat = self.degrees(ys, xs)
        is_on: Array = ~np.isnan(lon + lat)
        return is_on

    @cached_property
    def has_off_sky_pixels(self) -> bool:
        """Whether some pixels are off the sky."""
        return not self._clear_squares[1].all()

    @cached_property
    def _clear_squares(self) -> tuple[int, Array]:
        """The side of the squares of a coarse lattice, and whether each square has all its corners on the sky."""
        step = -(-max(self.shape) // _PROBE_POINTS)
        ys, xs = (np.minimum(np.arange(0, side + step, step), side - 1) + 0.5 for side in self.shape)
        is_on = self.is_on_sky(ys[:, None], xs)
        return step, is_on[1:, 1:] & is_on[1:, :-1] & is_on[:-1, 1:] & is_on[:-1, :-1]

    def _inside(self, directions: Directions) -> tuple[Array, Array, Array]:
        ys, xs = self.points(directions)
        # A grid that wraps around in longitude is meant to reach the poles too, if it nearly does.
        slack = _PERIOD_TOLERANCE if self._is_closed else _ROUNDING
        within_y, within_x = (
            np.abs(each - side / 2) < side / 2 + slack for each, side in zip((ys, xs), self.shape, strict=True)
        )
        is_inside = within_y & within_x
        return np.nan_to_num(ys, posinf=0, neginf=0), np.nan_to_num(xs, posinf=0, neginf=0), is_inside

    def _pixels(self, ys: Array, xs: Array, is_inside: Array) -> tuple[Indices, Indices]:
        """Clip pixels to the image. A position outside the image gets row -1, which is read as blank."""
        flat = (
            np.clip(each, 0, side - 1).astype(np.int64).ravel() for each, side in zip((ys, xs), self.shape, strict=True)
        )
        rows, cols, _ = (each.reshape(ys.shape) for each in self.canonical_pixels(*flat))
        return np.where(is_inside, rows, -1), cols

    def _to_sky(self, ys: Array | float, xs: Array | float) -> tuple[Array, Array]:
        ys, xs = np.broadcast_arrays(ys, xs)
        if not ys.size:
            return np.empty(ys.shape), np.empty(ys.shape)
        wcs, pixels = self._thread_wcs(), np.stack([xs.reshape(-1), ys.reshape(-1)], axis=1) + 0.5
        world = wcs.wcs.p2s(wcs.pix2foc(pixels, 1) if wcs.has_distortion else pixels, 1)["world"]
        return world[:, wcs.wcs.lng].reshape(ys.shape), world[:, wcs.wcs.lat].reshape(ys.shape)

    def _to_plane(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        if not lon.size:
            return np.empty(lon.shape), np.empty(lon.shape)
        wcs, world = self._thread_wcs(), np.empty((lon.size, 2))
        world[:, wcs.wcs.lng], world[:, wcs.wcs.lat] = lon.reshape(-1), lat.reshape(-1)
        pixels = wcs.wcs.s2p(world, 1)["pixcrd"]
        if wcs.has_distortion:
            # SIP polynomials diverge far from the image, where it is enough to know that a point is outside.
            corners = wcs.pix2foc(np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * self.shape[::-1] + 0.5, 1)
            near = np.flatnonzero((np.abs(pixels - corners.mean(0)) < 0.75 * np.ptp(corners, 0) + 16).all(axis=1))
            if near.size:
                found = wcs.all_world2pix(world[near], 1, tolerance=1e-7, maxiter=50, quiet=True)
                with np.errstate(all="ignore"):
                    is_converged = np.abs(wcs.pix2foc(found, 1) - pixels[near]).max(axis=1) < 1e-3
                pixels[near] = np.where(is_converged[:, None], found, np.nan)
        return (pixels[:, 1] - 0.5).reshape(lon.shape), (pixels[:, 0] - 0.5).reshape(lon.shape)

    def _thread_wcs(self) -> Any:
        """Return this thread's copy of the WCS, since wcslib modifies its parameters as it works."""
        if not hasattr(self._copies, "wcs"):
            with self._copying:
                self._copies.wcs = self.wcs.deepcopy()
        return self._copies.wcs

    def _is_graticule(self) -> bool:
        return bool(self.projection in CYLINDRICAL and self._is_upright() and abs(self.wcs.wcs.cel.euler[1]) < 1e-12)

    def _is_upright(self) -> bool:
        """Return whether x and y are the axes of the projection's plane, without rotation or distortion."""
        return bool(self.wcs.wcs.lng == 0 and self._steps[0, 1] == self._steps[1, 0] == 0 and not self.is_distorted)

    @cached_property
    def is_distorted(self) -> bool:
        """Whether pixels do not map linearly to the plane. astropy applies some distortions, and wcslib the others."""
        if self.wcs.has_distortion:
            return True
        pixels = np.array(self.shape[::-1]) * np.array([(0.1, 0.2), (0.5, 0.6), (0.9, 0.3)])
        linear = (pixels - self.wcs.wcs.crpix) @ self._steps.T
        return bool((np.abs(self.wcs.wcs.p2s(pixels, 1)["imgcrd"] - linear) > _ROUNDING * self.pixel_size).any())

    def _has_true_longitudes(self) -> bool:
        """Return whether x equals the longitude, which in CYP depends on a parameter."""
        return all(number != 2 or value == 1 for axis, number, value in self.wcs.wcs.get_pv() if axis == 2)
