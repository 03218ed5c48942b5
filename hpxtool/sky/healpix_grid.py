"""A HEALPix map as one plane: a staircase of facets, each with its rows along y and its columns along x.

With the steps and rings of `geometry/facets.py`, y = (N - step - ring) / 2 and x = (N - step + ring) / 2. The plane
has equal areas, and repeats itself after 4N along both axes at once.

healpy finds the same pixels and weights, but as indices, which would have to be converted to boxes for reading. It
also takes longer to import than a small image takes to compute.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.geometry.facets import CENTRE_RING, CENTRE_STEP, Box, pixel_size, quarter_length
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import split, within
from hpxtool.model.cells import indices_to_pixels
from hpxtool.model.skymap import SkyFrame
from hpxtool.sky.directions import Directions
from hpxtool.sky.frames import Rotation
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.types import Array, Indices

_BELT = 2 / 3  # in z

# Each facet's first row and column, in units of N.
_ORIGIN_Y = -(np.array(CENTRE_STEP) + CENTRE_RING) // 2
_ORIGIN_X = -(np.array(CENTRE_STEP) - CENTRE_RING) // 2


@dataclass
class HealpixGrid(PixelGrid):
    nside: int
    frame: SkyFrame = field(default_factory=SkyFrame)

    def __post_init__(self) -> None:
        self.pixel_size = pixel_size(self.nside)

    @property
    def pixel_area(self) -> float:
        return np.pi / 3 / self.nside**2

    def from_facets(self, facets: Indices | int, rows: Array, cols: Array) -> tuple[Array, Array]:
        return rows + _ORIGIN_Y[facets] * self.nside, cols + _ORIGIN_X[facets] * self.nside

    def to_facets(self, ys: Indices, xs: Indices) -> tuple[Indices, Indices, Indices]:
        down, across = ys // self.nside, xs // self.nside  # several times as fast as `divmod`
        return 4 * (across - down - 1) + ((-(across + down) & 7) >> 1), ys - down * self.nside, xs - across * self.nside

    def window_of(self, box: Box) -> Window:
        y, x = (int(origin[box.facet]) * self.nside for origin in (_ORIGIN_Y, _ORIGIN_X))
        return Window(range(y + box.rows.start, y + box.rows.stop), range(x + box.cols.start, x + box.cols.stop))

    def boxes(self, window: Window) -> Iterator[tuple[Box, tuple[slice, slice]]]:
        n = self.nside
        for ys, xs in product(split(window.ys, n), split(window.xs, n)):
            (down, row), (across, col) = divmod(ys.start, n), divmod(xs.start, n)
            if 1 <= across - down <= 3:
                facet = 4 * (across - down - 1) + -(across + down) % 8 // 2
                box = Box(facet, range(row, row + len(ys)), range(col, col + len(xs)))
                yield box, (within(ys, window.ys), within(xs, window.xs))

    def seamless_part(self, window: Window) -> Window | None:
        n, ys, xs = self.nside, window.ys, window.xs
        has_no_gap = xs[0] // n - ys[-1] // n >= 1 and xs[-1] // n - ys[0] // n <= 3
        return window if has_no_gap else None

    def areas(self, ys: Array, xs: Array) -> Array:
        return np.broadcast_to(self.pixel_area, np.broadcast_shapes(ys.shape, xs.shape))

    def canonical_pixels(self, ys: Indices, xs: Indices) -> tuple[Indices, Indices, Array]:
        """One facet appears at both ends of the staircase. Move its pixels to the end that `window_of` uses."""
        n = self.nside
        down, across = ys // n, xs // n
        periods = (down + across + 7) // 8 * (4 * n)
        return ys - periods, xs - periods, np.abs(across - down - 2) <= 1

    def directions(self, ys: Array, xs: Array) -> Directions:
        height, quarters = 2 - (xs - ys) / self.nside, (1 - (xs + ys) / self.nside) / 2
        z = height * _BELT
        across = np.sqrt(np.maximum((1 - z) * (1 + z), 0))
        if (in_cap := np.abs(height) > 1).any():
            width = np.maximum(2 - np.abs(height), 1e-300)
            middle = np.floor(quarters) + 0.5
            quarters = np.where(in_cap, middle + np.clip((quarters - middle) / width, -0.5, 0.5), quarters)
            depth = width * width / 3
            z = np.where(in_cap, np.copysign(1 - depth, height), z)
            across = np.where(in_cap, width * np.sqrt((2 - depth) / 3), across)
        return Directions(quarters - 4 * np.floor(quarters / 4), z, across)

    def points(self, directions: Directions) -> tuple[Array, Array]:
        n, quarters, z = self.nside, directions.quarters, directions.z
        height = 0.75 * z
        if (in_cap := np.abs(z) > _BELT).any():
            width, middle = _cap_width(directions), np.floor(quarters) + 0.5
            quarters = np.where(in_cap, middle + (quarters - middle) * width, quarters)
            height = np.where(in_cap, np.copysign(1 - width / 2, z), height)
        return n * (height - quarters - 0.5), n * (1.5 - height - quarters)

    def nearest(self, directions: Directions) -> tuple[Indices, Indices]:
        """Return the pixel that holds each direction. The directions must be flattened and finite."""
        # The arithmetic is healpy's, so that a position on a pixel's very edge falls to the same side.
        n, z = self.nside, directions.z
        eastward, northward = n * (0.5 + directions.quarters), n * z * 0.75
        rising, falling = (eastward - northward).astype(np.int64), (eastward + northward).astype(np.int64)
        if (in_cap := np.flatnonzero(np.abs(z) > _BELT)).size:
            chosen = slice(None) if in_cap.size == z.size else in_cap
            rising[chosen], falling[chosen] = self._cap_edges(directions[chosen])
        return np.subtract(-1, rising, out=rising), np.subtract(2 * n - 1, falling, out=falling)

    def _cap_edges(self, directions: Directions) -> tuple[Indices, Indices]:
        """Return the number of rising and of falling pixel edges that lie west of each position."""
        n, gore = self.nside, np.floor(directions.quarters)
        width, part = n * _cap_width(directions), directions.quarters - gore
        first = gore.astype(np.int64) * n
        from_west = first + np.minimum((part * width).astype(np.int64), n - 1)
        from_east = first + 2 * n - 1 - np.minimum(((1 - part) * width).astype(np.int64), n - 1)
        is_north = directions.z > 0
        return np.where(is_north, from_west, from_east), np.where(is_north, from_east, from_west)

    def neighbours(self, directions: Directions) -> tuple[Indices, Indices, Array]:
        """Return two pixels of the ring above and two of the ring below, weighted as in healpy's `get_interp_val`."""
        n, z, count = self.nside, directions.z, len(directions.z)
        depth = 2 - 1.5 * z
        if has_caps := bool((in_cap := np.abs(z) > _BELT).any()):
            depth = np.where(in_cap, 2 - np.copysign(2 - _cap_width(directions), z), depth)
        above = np.minimum((n * depth).astype(np.int64), 4 * n - 1)
        northern, southern = self._colatitudes_around(above)
        downward = np.clip((np.arctan2(directions.across, z) - northern) / (southern - northern), 0, 1)

        ys, xs, weights = np.empty((4, count), np.int64), np.empty((4, count), np.int64), np.empty((4, count))
        for at, rings, weight in ((0, above, 1 - downward), (2, above + 1, downward)):
            eastward = self._pair_on(rings, directions.quarters, ys[at : at + 2], xs[at : at + 2], has_caps=has_caps)
            np.multiply(weight, eastward, out=weights[at + 1])
            np.subtract(weight, weights[at + 1], out=weights[at])
        # There is no ring at a pole, so its weight is divided evenly among the four pixels around it.
        for ring, at in ((0, 0), (4 * n - 1, 2)) if has_caps or n == 1 else ():
            if (near := np.flatnonzero(above == ring)).size:
                pole, beside = slice(at, at + 2), slice(2 - at, 4 - at)
                ys[pole, near], xs[pole, near] = ys[beside, near] - 2 * n, xs[beside, near] - 2 * n
                quarter = weights[pole, near].sum(axis=0) / 4
                weights[pole, near] = 0
                weights[:, near] += quarter
        return ys, xs, weights

    def _pair_on(self, rings: Indices, quarters: Array, ys: Indices, xs: Indices, *, has_caps: bool) -> Array:
        """Fill in the pixels west and east of each longitude, and return the weight of the eastern."""
        n = self.nside
        is_shifted = (rings + (n + 1)) & 1
        if has_caps:
            length = np.maximum(quarter_length(n, rings), 1)
            is_shifted |= length < n
        along = quarters * (length if has_caps else n) - 0.5 * is_shifted
        western = np.floor(along)
        if has_caps:
            gaps = n - length
            first = ((n - 1 - rings - is_shifted - gaps) >> 1) - western.astype(np.int64)
            for side in (0, 1):
                gores = np.floor((western + (side + 0.5)) / length).astype(np.int64)
                np.subtract(first - side, gores * gaps, out=ys[side])
        else:
            np.subtract((n - 1 - rings - is_shifted) >> 1, western.astype(np.int64), out=ys[0])
            np.subtract(ys[0], 1, out=ys[1])
        np.add(ys, rings, out=xs)
        along -= western
        return along

    def _colatitudes_around(self, above: Indices) -> tuple[Array, Array]:
        first, last = int(above.min()), int(above.max())
        if last - first > len(above):
            return self._colatitudes(above), self._colatitudes(above + 1)
        table, positions = self._colatitudes(np.arange(first, last + 2)), above - first
        return table.take(positions, mode="wrap"), table[1:].take(positions, mode="wrap")

    def _colatitudes(self, rings: Indices) -> Array:
        parallels = self.directions(np.zeros(1), rings)
        colatitudes: Array = np.arctan2(parallels.across, parallels.z)
        return colatitudes


def _cap_width(directions: Directions) -> Array:
    """Return the width of a polar facet at each latitude, as a fraction of its full width."""
    height = np.abs(directions.z)
    width: Array = directions.across / np.sqrt((1 + height) / 3)
    return width


def centres_in_degrees(nside: int, ordering: Ordering, frame: SkyFrame, indices: Indices) -> tuple[Array, Array]:
    """Return the longitudes and latitudes of some pixels of a map. On an ellipsoid, the latitudes are geodetic."""
    grid = HealpixGrid(nside)
    ys, xs = grid.from_facets(*indices_to_pixels(nside, ordering, indices))
    return Rotation(frame, frame.geodetic)(grid.directions(ys + 0.5, xs + 0.5)).degrees()
