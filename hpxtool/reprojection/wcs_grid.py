"""The pixel grid of an image with a celestial WCS."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from hpxtool.fits.cards import Card
from hpxtool.fits.keywords import Keywords
from hpxtool.geometry.facets import Box
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import within
from hpxtool.headers.image_wcs import frame_of_wcs, parse_celestial_wcs
from hpxtool.model.skymap import AuxiliaryTable, SkyFrame
from hpxtool.reprojection.wcs_transforms import EquatorialTransform, WcslibTransform, WcsTransform
from hpxtool.sky.directions import Directions
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.types import Array, Indices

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
        transform: WcsTransform,
        shape: tuple[int, int],
        *,
        frame: SkyFrame,
        cards: Sequence[Card] = (),
        extensions: Sequence[AuxiliaryTable] = (),
    ) -> None:
        """For an output, `cards` and `extensions` describe the WCS in FITS."""
        self.transform, self.shape, self.frame = transform, shape, frame
        self.cards, self.extensions = cards, extensions
        self.window = Window(range(shape[0]), range(shape[1]))
        self.projection, self.pixel_size, self._steps = transform.projection, transform.pixel_size, transform.steps
        self.is_smooth = not transform.has_lookup_tables
        repeats_along_x = transform.has_true_longitudes if transform.is_graticule else self.projection in QUAD_CUBES
        period = 360 / abs(self._steps[0, 0]) if repeats_along_x and transform.is_upright else 0
        self._period: float = period if shape[1] <= period + 2 else 0  # some grids repeat their first meridian
        is_closed = 0 < round(self._period) <= shape[1] and abs(period - round(period)) < _PERIOD_TOLERANCE
        self._is_closed = is_closed and transform.is_graticule
        # A grid that wraps around in longitude is meant to reach the poles too, if it nearly does.
        self.edge_tolerance = _PERIOD_TOLERANCE if self._is_closed else _ROUNDING
        """How far outside the image, in pixels, a position still counts as inside."""

    @classmethod
    def of_cards(cls, owner: str, cards: list[Card], shape: tuple[int, int]) -> "WcsGrid":
        """Return the grid that hpxtool's own WCS cards describe."""
        keywords = Keywords(owner, cards)
        if keywords.word("CTYPE1")[5:] in ("CAR", "MOL") and keywords.number("CRVAL2") == 0:
            transform = EquatorialTransform(keywords)
            return cls(transform, shape, frame=transform.frame, cards=cards)
        wcs = parse_celestial_wcs(owner, cards)
        return cls(WcslibTransform(wcs, shape), shape, frame=frame_of_wcs(wcs), cards=cards)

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
        if not self.transform.is_graticule:
            return self.transform.to_sky(ys, xs)
        y, x = map(np.asarray, self.transform.reference_pixel)
        lon, lat = self.transform.to_sky(y, xs)[0], self.transform.to_sky(ys, x)[1]
        if self._period:
            # wcslib gives no position more than 180 degrees from the reference point, but many grids extend further.
            continued = (self.transform.reference_longitude + (xs - x) * self._steps[0, 0]) % 360
            lon = np.where(np.isnan(lon), continued, lon)
        return lon, lat

    def edges_and_centres(self) -> tuple[Array, Array]:
        """Return a graticule's longitudes and latitudes at every half pixel. Longitudes run on through 0 or 180."""
        ys, xs = (np.arange(2 * side + 1) / 2 for side in self.shape)
        lon_step, lat_step = np.diag(self._steps)
        centres = np.unwrap(self.degrees(ys[1:2], xs[1::2])[0], period=360)
        turns = np.round((centres.mean() - self.transform.reference_longitude) / 360)
        lats = self.degrees(ys, xs[1:2])[1]
        lats = np.where(np.isnan(lats), np.copysign(90, (ys - ys.mean()) * lat_step), lats)
        return centres[0] - 360 * turns + lon_step * (xs - 0.5), lats

    def points(self, directions: Directions) -> tuple[Array, Array]:
        lon, lat = directions.degrees()
        ys, xs = self.transform.to_pixels(lon, lat)
        if self._period:
            start = (self.shape[1] - self._period) / 2
            xs = xs - self._period * np.floor((xs - start) / self._period)
        return ys, xs

    def contains(self, ys: Array, xs: Array) -> Array:
        """Return whether points, which may be NaN, are inside the image."""
        (height, width), slack = self.shape, self.edge_tolerance
        return np.asarray((ys > -slack) & (ys < height + slack) & (xs > -slack) & (xs < width + slack))

    def nearest(self, ys: Array, xs: Array) -> tuple[Indices, Indices]:
        """Return the pixel that holds each point. The image must contain the points."""
        return self._pixels(ys.astype(np.int64), xs.astype(np.int64))

    def neighbours(self, ys: Array, xs: Array) -> tuple[Indices, Indices, Array]:
        """Return the four pixels around each of n points and their bilinear weights, which broadcast to (2, 2, n)."""
        (rows, row_weights), (cols, col_weights) = _linear_weights(ys), _linear_weights(xs)
        rows, cols = rows[:, None], cols[None]
        if self._is_closed:
            height, width = self.shape[0], round(self._period)
            for row, middle in ((-1, 0.5), (height, height - 0.5)):
                # Beyond a pole lies the opposite meridian.
                to_pole = 90 - abs(self.degrees(np.array(middle), np.array(0.5))[1])
                if to_pole < 0.51 * abs(self._steps[1, 1]) and (is_beyond := rows == row).any():
                    cols = cols + is_beyond * (width // 2)
            np.remainder(cols, width, out=cols, where=(cols < 0) | (cols >= width))  # the remainder is slow
        return *self._pixels(rows, cols), row_weights[:, None] * col_weights

    def boxes(self, window: Window) -> Iterator[tuple[Box, tuple[slice, slice]]]:
        if part := window & self.window:
            yield Box(0, part.ys, part.xs), (within(part.ys, window.ys), within(part.xs, window.xs))

    def seamless_part(self, window: Window) -> Window | None:
        part = window & self.window
        if self._period and (part.xs != window.xs or window.xs.start < 2 or window.xs.stop > self.shape[1] - 2):
            return None  # the image continues, or repeats a meridian, at its other end
        if self.has_off_sky_pixels:
            ys, xs = (np.array([span.start, span.stop], float) for span in (window.ys, window.xs))
            return part if self.is_on_sky(ys[:, None], xs).all() else None
        return part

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

    def _pixels(self, ys: Indices, xs: Indices) -> tuple[Indices, Indices]:
        """Move pixels that are just outside the image, or off the sky, to a neighbour. This modifies the arguments."""
        for values, side in zip((ys, xs), self.shape, strict=True):
            if values.size and (values.min() < 0 or values.max() >= side):
                np.clip(values, 0, side - 1, out=values)
        if not self.has_off_sky_pixels:
            return ys, xs
        ys, xs = np.broadcast_arrays(ys, xs)
        rows, cols, _ = self.canonical_pixels(ys.ravel(), xs.ravel())
        return rows.reshape(ys.shape), cols.reshape(ys.shape)


def _linear_weights(coordinates: Array) -> tuple[Indices, Array]:
    """Return the pixel before and the pixel after each of n coordinates, and their weights, in the shape (2, n)."""
    pixels, weights = np.empty((2, len(coordinates)), np.int64), np.empty((2, len(coordinates)))
    np.subtract(coordinates, 0.5, out=weights[1])
    pixels[0] = np.floor(weights[1], out=weights[0])
    np.add(pixels[0], 1, out=pixels[1])
    weights[1] -= weights[0]
    np.subtract(1, weights[1], out=weights[0])
    return pixels, weights
