"""The exact overlaps between a HEALPix map and a grid of parallels and meridians in the same frame, ring by ring.

In the HEALPix projection, which preserves areas, a pixel is a diamond that reaches from the ring above to the ring
below. A parallel is a horizontal line. A meridian is a straight line that is at least as steep as a diamond's sides, so
it cuts only one pixel of each ring. Only those pixels are divided, and the pixels between two meridians are one run.

Lengths here are in rings from north to south and in pixels from west to east, so that a pixel has the area 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpxtool.geometry.facets import quarter_length, ring_start
from hpxtool.geometry.ranges import concatenate_ranges
from hpxtool.reprojection.overlap import OverlapFinder, Overlaps, Runs
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.directions import Directions
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.types import Array, Indices

_MIN_WIDTH = 90  # degrees of longitude: for a narrower grid, most of each ring would be read in vain
_MAX_ENLARGEMENT = 100  # beyond this, an overlap may be too small to tell from rounding
_ROUNDING = 1e-9  # an edge this close to a pixel's corner is on it
_NO_AREA = 1e-14


@dataclass(frozen=True)
class Strips:
    """Parts of rings, each of which lies in one row of the grid. They are sorted by ring."""

    rings: Indices
    rows: Indices
    north: Array
    south: Array
    """The limits of each strip, from -1 at the northern corners of the ring's pixels to 1 at the southern."""

    def __getitem__(self, chosen: slice) -> "Strips":
        return Strips(self.rings[chosen], self.rows[chosen], self.north[chosen], self.south[chosen])

    @property
    def ring_span(self) -> range:
        return range(int(self.rings[0]), int(self.rings[-1]) + 1)


def has_ring_overlaps(finder: OverlapFinder) -> bool:
    """Return whether `RingOverlaps` suits the two grids."""
    source, target = finder.source, finder.target
    if not (isinstance(source, HealpixGrid) and isinstance(target, WcsGrid) and target.transform.is_graticule):
        return False
    keeps_poles = not finder.rotation or source.frame.name == "earth"
    width = target.shape[1] * abs(target.transform.steps[0, 0])
    is_wide = target.transform.has_true_longitudes and _MIN_WIDTH <= width <= 360 + _ROUNDING
    is_enlarged = source.pixel_size > _MAX_ENLARGEMENT * target.pixel_sides[0]
    return keeps_poles and is_wide and not is_enlarged and not target.has_off_sky_pixels


class RingOverlaps:
    """Computes the overlaps for two grids that pass `has_ring_overlaps`."""

    def __init__(self, finder: OverlapFinder) -> None:
        source, target = finder.source, finder.target
        assert isinstance(source, HealpixGrid)
        assert isinstance(target, WcsGrid)
        self._nside, self._pixel_area = source.nside, source.pixel_area
        longitudes, latitudes = (halves[::2] for halves in target.edges_and_centres())
        ys, xs = source.points(finder.rotation.inverse(Directions.of_degrees(0 * latitudes, latitudes)))
        self._parallels = _snapped(xs - ys)
        self._meridians, self._columns = _meridians_from_zero(longitudes / 90)

    def strips(self, max_pixels: int, max_cells: int) -> Iterator[Strips]:
        """Yield all strips, in groups whose rings hold about `max_pixels` and which cross about `max_cells` cells."""
        north, south = np.sort([self._parallels[:-1], self._parallels[1:]], axis=0)
        rows = np.argsort(north)
        first = np.maximum(np.floor(north[rows]).astype(np.int64), 1)
        counts = np.minimum(np.ceil(south[rows]).astype(np.int64), 4 * self._nside - 1) - first + 1
        rings, rows = concatenate_ranges(first, counts), rows.repeat(counts)
        by_ring = np.argsort(rings, kind="stable")
        rings, rows = rings[by_ring], rows[by_ring]
        strips = Strips(rings, rows, np.maximum(north[rows] - rings, -1), np.minimum(south[rows] - rings, 1))
        starts, start = ring_start(self._nside, rings), 0
        while start < len(rings):
            stop = int(np.searchsorted(starts, starts[start] + max_pixels))
            stop = min(stop, start + max(max_cells // len(self._meridians), 1))
            yield strips[start:stop]
            start = stop

    def of(self, strips: Strips) -> tuple[Overlaps, Runs]:
        """Return the overlaps of some strips. Pixels are numbered from the start of the first ring."""
        n, rings = self._nside, strips.rings[:, None]
        quarter = quarter_length(n, rings)
        # On every other ring between the caps, the first pixel is centred on longitude 0.
        along = _snapped(self._meridians * quarter + np.where(quarter == n, (rings + n) % 2 / 2, 0))
        cut_pixels = np.floor(along)
        offsets, west, whole = along - cut_pixels, np.zeros(along.shape), np.zeros(rings.shape)
        for sign in (-1, 1):  # the northern half of each pixel, and then the southern
            near, far = np.sort(np.maximum(sign * np.array([strips.north, strips.south]), 0), axis=0)[..., None]
            # In a cap, the meridians of each facet converge on the pole.
            widening = sign * ((rings + sign / 2 < n).astype(int) - (rings + sign / 2 > 3 * n))
            slopes = widening * (self._meridians % 1 - 0.5) if widening.any() else 0.0
            west += _positive_area(offsets, slopes - 0.5, near, far) - _positive_area(
                offsets - 1, slopes + 0.5, near, far
            )
            whole += (far - near) * (1 - (far + near) / 2)
        firsts = ring_start(n, rings) - ring_start(n, rings[:1])
        return self._between_meridians(strips, cut_pixels.astype(np.int64), west, whole, firsts, firsts + 4 * quarter)

    def _between_meridians(
        self, strips: Strips, cut_pixels: Indices, west: Array, whole: Array, firsts: Indices, stops: Indices
    ) -> tuple[Overlaps, Runs]:
        """List what each cell holds of each strip.

        `cut_pixels` has the pixel of each strip that each meridian cuts, and `west` its area west of the meridian.
        `whole` is the area of any pixel in each strip, whose ring has the pixels from `firsts` to `stops`.
        """
        pixels = cut_pixels + firsts
        is_cell, gaps = self._columns >= 0, np.diff(pixels)
        ys, xs = (each.reshape(-1) for each in np.broadcast_arrays(strips.rows[:, None], self._columns))
        cells = np.flatnonzero((gaps > 1) & is_cell & (whole > _NO_AREA))
        edges = cells + cells // len(self._columns)
        shares = whole.take(cells // len(self._columns))
        runs = Runs(pixels.take(edges) + 1, pixels.take(edges + 1), ys.take(cells), xs.take(cells), shares)
        # Each cell has a part of the pixel at its western edge, and one of the pixel at its eastern edge.
        pixels = np.where(pixels == stops, firsts, pixels)
        has_two = gaps > 0
        fractions = np.array([np.where(has_two, whole, west[:, 1:]) - west[:, :-1], west[:, 1:] * has_two])
        kept = np.flatnonzero((fractions > _NO_AREA) & is_cell)
        owners, cells = np.array([pixels[:, :-1], pixels[:, 1:]]).take(kept), kept % len(ys)
        return Overlaps(owners, ys.take(cells), xs.take(cells), fractions.take(kept) * self._pixel_area), runs


def _meridians_from_zero(edges: Array) -> tuple[Array, Indices]:
    """Return the edges of a grid's columns from 0 to 4, in units of 90 degrees, and the column after each, or -1."""
    meridians = np.unique(np.r_[0, np.round(edges, 13) % 4, 4])
    meridians = meridians[np.r_[True, np.diff(meridians) > _ROUNDING * abs(edges[1] - edges[0])]]
    middles = (meridians[:-1] + meridians[1:]) / 2
    sign = np.sign(edges[-1] - edges[0])
    columns = np.searchsorted((edges - edges[0]) * sign, (middles - edges[0]) * sign % 4, "right") - 1
    return meridians, np.where(columns < len(edges) - 1, columns, -1)


def _positive_area(start: Array, slope: Array | float, near: Array, far: Array) -> Array:
    """Integrate the positive part of `start + slope * distance` from the distance `near` to `far`."""
    first, last = start + slope * near, start + slope * far
    spread = np.abs(first)
    spread += np.abs(last)
    area: Array = first + last
    area += spread
    area *= area
    spread += 1e-100
    area /= spread
    area *= (far - near) / 8
    return area


def _snapped(coordinates: Array) -> Array:
    whole = np.rint(coordinates)
    return np.where(np.abs(coordinates - whole) < _ROUNDING, whole, coordinates)
