"""The area that each pixel of one grid shares with each pixel of another.

A pixel's corners are mapped to the other grid's plane, and the resulting quadrilateral is clipped to that grid's
pixels. A small pixel of a map needs no clipping if at most one edge cuts it.

A pixel whose edges are curved there, or that is cut by a seam or a pole, is quartered until its parts are straight or
tiny. Every part is assigned to some pixel, so totals are exact.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import concatenate_ranges, split
from hpxtool.reprojection.clipping import divide_at_one_edge, quadrilateral_fractions
from hpxtool.reprojection.coarse_grid import map_blocks
from hpxtool.sky.frames import Rotation
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.types import Array, Indices

# These lengths are in pixels of the target.
_STRAIGHT_TOLERANCE = 0.003
_LONGEST = 16
_ROUGHLY_LONGEST = 512
_TINY = 1 / 32
_NARROW = 4  # times narrower than usual

_LARGE = 0.4  # degrees: pixels of this size are so few that it costs little to quarter them twice more
_MAX_SQUARES = 1 << 16
_OUTLINE_POINTS = 17  # along each side of the target
_PROBE_STEP = 8  # pixels between the points at which the curvature of a smooth lattice is measured
# Points within a unit square.
_CORNERS = np.array([(0, 0, 1, 1), (0, 1, 1, 0)])[:, :, None]
_EDGE_MIDDLES = np.array([(0, 1, 2, 1), (1, 2, 1, 0)])[:, :, None] / 2
_CENTRE = np.array([0.5, 0.5])
# The corners of each quarter of a square, as indices into its corners, its centre and its edge midpoints.
_CORNERS_OF_QUARTERS = np.array([(0, 5, 4, 8), (5, 1, 6, 4), (4, 6, 2, 7), (8, 4, 7, 3)]).T
# Four sample points, none on a diagonal, since a seam often runs there.
_POINTS = np.array([(1, 3, 7, 5), (3, 7, 5, 1)])[:, :, None] / 8


class Overlaps(NamedTuple):
    """A list of overlaps between source pixels and the target pixels `(ys, xs)`."""

    owners: Indices
    """The index of each overlap's source pixel."""
    ys: Indices
    xs: Indices
    areas: Array
    """In steradians."""


class Runs(NamedTuple):
    """Runs of consecutive pixels of a map. Each pixel of a run has the same fraction in the target pixel `(ys, xs)`."""

    starts: Indices
    stops: Indices
    ys: Indices
    xs: Indices
    fractions: Array

    def to_overlaps(self, pixel_area: float) -> Overlaps:
        lengths = self.stops - self.starts
        owners, areas = concatenate_ranges(self.starts, lengths), (self.fractions * pixel_area).repeat(lengths)
        return Overlaps(owners, self.ys.repeat(lengths), self.xs.repeat(lengths), areas)


NO_RUNS = Runs(*np.empty((5, 0), np.int64))


@dataclass(frozen=True)
class Squares:
    """Squares in the source's plane, each given by its corner of lowest y and x, and the pixel that it is part of."""

    owners: Indices
    ys: Array
    xs: Array
    side: float

    def __getitem__(self, chosen: Array | slice) -> "Squares":
        return Squares(self.owners[chosen], self.ys[chosen], self.xs[chosen], self.side)

    def at(self, offsets: Array) -> tuple[Array, Array]:
        return self.ys + self.side * offsets[0], self.xs + self.side * offsets[1]

    def quartered(self) -> "Squares":
        ys, xs = (each.T.reshape(-1) for each in self.at(_CORNERS / 2))
        return Squares(np.repeat(self.owners, 4), ys, xs, self.side / 2)


@dataclass(frozen=True)
class OverlapFinder:
    """Computes the overlaps between the pixels of two grids."""

    source: PixelGrid
    rotation: Rotation
    target: PixelGrid

    @property
    def finds_runs(self) -> bool:
        """Whether the source's pixels have equal areas, and most of them lie wholly in one pixel of the target."""
        return isinstance(self.source, HealpixGrid) and self.target.pixel_size > 3 * self.source.pixel_size

    def of_window(self, window: Window) -> tuple[Overlaps, Runs]:
        """Return the overlaps of a window's pixels, numbered row by row. The pixels in runs are not listed again.

        Neighbours share corners, which saves most of the work.
        """
        ys, xs = (np.arange(span.start, span.stop + 1.0) for span in (window.ys, window.xs))
        lattice, is_straight = self._lattice(ys, xs)
        parts: list[Overlaps] = []
        runs, is_curved, width = NO_RUNS, ~is_straight, len(window.xs)
        if isinstance(self.source, HealpixGrid) and self.target.pixel_size > self.source.pixel_size:
            parts, runs, is_straight = self._of_small_pixels(lattice, is_straight, self.source.pixel_area)
        elif self._is_outside(*lattice.reshape(2, -1, 1)).all():
            return joined_overlaps([]), NO_RUNS

        def taken(is_chosen: Array) -> tuple[Squares, Array]:
            owners = np.flatnonzero(is_chosen)
            rows = owners // width
            squares = Squares(owners, ys[0] + rows, xs[0] + (owners - rows * width), 1)
            return squares, _corners_of(lattice, owners)

        squares, corners = taken(is_straight)
        parts += _clipped(squares.owners, corners, self._areas_of_straight(squares, corners))
        if is_curved.any():
            parts += self._refined(*taken(is_curved))
        return joined_overlaps(parts), runs

    def _of_small_pixels(
        self, lattice: Array, is_straight: Array, pixel_area: float
    ) -> tuple[list[Overlaps], Runs, Array]:
        """Handle the pixels that at most one edge of the target cuts, and return a mask of those left to be clipped."""
        pixels = np.floor(lattice)
        is_same_across = pixels[..., :-1] == pixels[..., 1:]
        # For each axis, whether all four corners are in the same row or column of the target.
        is_uncut = is_same_across[:, :-1] & is_same_across[:, 1:] & (pixels[:, :-1, :-1] == pixels[:, 1:, :-1])
        is_left = is_straight.copy()
        for values, length in zip(lattice, self.target.window.shape, strict=True) if self.target.window else ():
            probes = values[::_PROBE_STEP, ::_PROBE_STEP]
            if probes.min() < 0 or probes.max() > length:  # skip the pixels beyond the target's edges
                is_left &= ~(_at_all_corners(values < 0) | _at_all_corners(values > length))
        is_whole = is_uncut[0] & is_uncut[1]
        runs, parts = _runs_of(is_left & is_whole, pixels), []
        is_left &= ~is_whole
        for axis in (0, 1):
            owners = np.flatnonzero(is_left & is_uncut[1 - axis])
            is_halved, larger, smaller, fractions = divide_at_one_edge(_corners_of(lattice[axis], owners))
            along = pixels[1 - axis].take(owners + owners // is_left.shape[1]).astype(np.int64)
            for chosen, across, shares in (
                (is_halved, larger, 1 - fractions),
                (is_halved & (fractions > 0), smaller, fractions),
            ):
                rows, cols = (across, along) if axis == 0 else (along, across)
                part = Overlaps(owners, rows, cols, shares * pixel_area)
                parts.append(part if chosen.all() else Overlaps(*(each[chosen] for each in part)))
            is_left.reshape(-1)[owners] = ~is_halved
        return (parts, runs, is_left) if self.finds_runs else ([*parts, runs.to_overlaps(pixel_area)], NO_RUNS, is_left)

    def window_under_target(self) -> Window | None:
        """Return a window of the source that holds all of the target, or None if a seam or a pole is in the way."""
        if self.target.window is None:
            return None
        ys, xs = (np.linspace(0, length, _OUTLINE_POINTS) for length in self.target.window.shape)
        points = np.array(self.source.points(self.rotation.inverse(self.target.directions(ys[:, None], xs))))
        if not np.isfinite(points).all():
            return None
        # No point of the target is further from these points than they are from each other.
        margin = max(np.abs(np.diff(points, axis=axis)).max() for axis in (1, 2))
        spans = (range(math.floor(each.min() - margin), math.ceil(each.max() + margin)) for each in points)
        return self.source.seamless_part(Window(*spans))

    def reach(self, window: Window) -> float:
        """Estimate the number of target pixels in the bounding box of a source window."""
        ys, xs = (np.linspace(span.start, span.stop, 3) for span in (window.ys, window.xs))
        points = np.array(self._points(ys[:, None], xs)).reshape(2, -1)
        sides = np.fmax.reduce(points, axis=1) - np.fmin.reduce(points, axis=1)
        return float(np.prod(sides if self.target.window is None else np.minimum(sides, self.target.window.shape)))

    def _lattice(self, ys: Array, xs: Array) -> tuple[Array, Array]:
        """Return the target coordinates of a lattice of points, and a mask of its squares that are straight."""
        blocks = map_blocks(self._points, ys, xs, may_interpolate=self.source.is_smooth and self.target.is_smooth)
        count, height, width = blocks.points.shape[1:]
        # Where one polynomial fits, a few points show that the whole block is straight.
        bends = _curvature(blocks.points[..., ::_PROBE_STEP, ::_PROBE_STEP]).max(axis=(1, 2))
        is_doubtful = blocks.is_exact | ~(bends <= 2 * _STRAIGHT_TOLERANCE * _PROBE_STEP**2)
        is_straight = np.ones((count, height - 1, width - 1), bool)
        if is_doubtful.any():
            is_flat = _curvature(blocks.points[:, is_doubtful]) <= 4 * _STRAIGHT_TOLERANCE
            is_straight[is_doubtful] = _at_all_corners(is_flat)
        return blocks.joined(blocks.points), blocks.joined(is_straight)

    def of_squares(self, squares: Squares) -> Overlaps:
        return joined_overlaps(self._refined(squares, np.array(self._points(*squares.at(_CORNERS)))))

    def _refined(self, squares: Squares, corners: Array, tiny: float | None = None) -> list[Overlaps]:
        """Quarter squares until they are straight.

        `corners` has the shape (2, 4, n): target y and x, corner, and square. `tiny` is the side at which
        quartering stops.
        """
        tiny = tiny or min(_TINY * self.target.pixel_size / self.source.pixel_size, squares.side / 8)
        straight = []
        parts: list[Overlaps] = []
        while squares.owners.size:
            if len(squares.owners) > _MAX_SQUARES:
                # Work in bounded memory. Around a pole, a few pixels become millions of squares.
                for span in split(range(len(squares.owners)), _MAX_SQUARES // 4):
                    some = slice(span.start, span.stop)
                    merged, _ = merged_overlaps(joined_overlaps(self._refined(squares[some], corners[..., some], tiny)))
                    parts.append(merged)
                break
            centres = np.array(self._points(*squares.at(_CENTRE)))[:, None]
            probes = np.concatenate([corners, centres], axis=1)
            is_outside = self._is_outside(*probes)
            is_straight = self._is_straight(*probes, roughly=squares.side <= tiny) & ~is_outside
            chosen, own = squares[is_straight], corners.compress(is_straight, axis=2)
            straight.append((chosen.owners, own, self._areas_of_straight(chosen, own)))
            # The parts outside the target still count towards the total area of their pixel.
            chosen, nowhere = squares[is_outside], np.full(np.count_nonzero(is_outside), -1)
            parts.append(Overlaps(chosen.owners, nowhere, nowhere, self._areas(chosen)))
            is_left = ~(is_straight | is_outside | np.isnan(probes[0]).all(axis=0))
            if squares.side <= tiny:
                is_small = self._is_small_enough(squares.side / tiny, centres[:, 0, is_left])
                parts.append(self._as_points(squares[is_left][is_small]))
                is_left[is_left] = ~is_small
            squares = squares[is_left]
            middles = self._points(*squares.at(_EDGE_MIDDLES))
            nine = np.concatenate([probes.compress(is_left, axis=2), middles], axis=1)
            squares, corners = squares.quartered(), nine[:, _CORNERS_OF_QUARTERS].swapaxes(2, 3).reshape(2, 4, -1)
        if straight:
            parts += _clipped(*(np.concatenate(each, axis=-1) for each in zip(*straight, strict=True)))
        return parts

    def _is_straight(self, ys: Array, xs: Array, *, roughly: bool) -> Array:
        """Return whether each square maps to a straight-sided quadrilateral.

        `roughly` requires only that no seam cuts it.
        """
        extents = [np.ptp(values[:4], axis=0) for values in (ys, xs)]
        # The edges of a long quadrilateral can bulge evenly, which its centre does not show.
        is_straight: Array = np.maximum(*extents) <= (_ROUGHLY_LONGEST if roughly else _LONGEST)
        for values, extent in zip((ys, xs), extents, strict=True):
            if roughly:
                tolerance = np.maximum(extent / 8, _STRAIGHT_TOLERANCE)
            elif self.finds_runs:
                # So small a pixel is long only near a pole, where the errors along a target pixel's edges cancel.
                tolerance = _STRAIGHT_TOLERANCE * np.clip(3 * extent, 1, 8)
            else:
                tolerance = _STRAIGHT_TOLERANCE * np.clip(extent / 2, 1, 3)
            # Each diagonal's middle should be the centre.
            curvature = np.maximum(*(np.abs((values[at] + values[at + 2]) / 2 - values[4]) for at in (0, 1)))
            is_straight &= curvature <= tolerance
        return is_straight

    def _is_small_enough(self, side: float, centres: Array) -> Array:
        """Return whether squares that a seam or a pole cuts may be treated as points.

        `side` is a fraction of the side at which quartering usually stops. Narrow target pixels need smaller squares.
        """
        if min(self.source.pixel_size, self.target.pixel_size) > _LARGE and side > 1 / 4:
            return np.zeros(centres.shape[1], bool)
        widths = self.target.areas(*centres) / math.radians(self.target.pixel_size) ** 2
        is_small: Array = ~(np.maximum(_NARROW * widths, 1 / 16) < side)
        return is_small

    def _areas_of_straight(self, squares: Squares, corners: Array) -> Array:
        if isinstance(self.source, HealpixGrid) or not isinstance(self.target, HealpixGrid):
            return self._areas(squares)
        # The target's plane is equal-area, which saves computing areas from the image's projection.
        first, second = corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]
        areas: Array = np.abs(first[0] * second[1] - first[1] * second[0]) * (self.target.pixel_area / 2)
        return areas

    def _points(self, ys: Array, xs: Array) -> tuple[Array, Array]:
        return self.target.points(self.rotation(self.source.directions(ys, xs)))

    def _areas(self, squares: Squares) -> Array:
        if isinstance(self.source, HealpixGrid):
            return np.full(len(squares.owners), self.source.pixel_area * squares.side**2)
        areas: Array = np.nan_to_num(self.source.areas(*squares.at(_CENTRE)))
        return areas * squares.side**2

    def _as_points(self, squares: Squares) -> Overlaps:
        positions = [each.reshape(-1) for each in squares.at(_POINTS)]
        (ys, xs), areas = self._points(*positions), self.source.areas(*positions) * (squares.side**2 / 4)
        known = np.flatnonzero(np.isfinite(ys + xs + areas))
        ys, xs = (np.floor(np.clip(each[known], -(2**62), 2**62)).astype(np.int64) for each in (ys, xs))
        return Overlaps(np.tile(squares.owners, 4)[known], ys, xs, areas[known])

    def _is_outside(self, ys: Array, xs: Array) -> Array:
        """Return whether all points in each column of the arrays are well beyond the same edge of the target."""
        is_outside = np.zeros(ys.shape[1], bool)
        if (window := self.target.window) is not None:
            for values, span in ((ys, window.ys), (xs, window.xs)):
                is_outside |= (values.max(axis=0) < span.start - 1) | (values.min(axis=0) > span.stop + 1)
        return is_outside


def _curvature(blocks: Array) -> Array:
    """Return the largest second difference at each of `LatticeBlocks.points`, or NaN if the blocks are too small."""
    if min(blocks.shape[2:]) < 3:
        return np.full(blocks.shape[1:], np.nan)
    bends = np.zeros(blocks.shape[1:])
    for axis in (1, 2):
        # The points on the border take the value of their neighbours.
        inner = np.abs(np.diff(blocks, 2, axis=axis + 1)).max(axis=0)
        np.maximum(bends, inner.take(np.arange(bends.shape[axis]) - 1, axis=axis, mode="clip"), out=bends)
    return bends


def _at_all_corners(is_true: Array) -> Array:
    """Return whether a condition on the points of a lattice holds at all four corners of each square."""
    at_both = is_true[..., :-1] & is_true[..., 1:]
    at_all: Array = at_both[..., :-1, :] & at_both[..., 1:, :]
    return at_all


def _corners_of(lattice: Array, squares: Indices) -> Array:
    """Return the values at the corners of some squares of a lattice, which are numbered row by row."""
    pitch = lattice.shape[-1]
    positions = squares + squares // (pitch - 1) + (_CORNERS[0] * pitch + _CORNERS[1])
    corners: Array = lattice.reshape(*lattice.shape[:-2], -1).take(positions, axis=-1, mode="wrap")  # the fastest mode
    return corners


def _runs_of(is_whole: Array, pixels: Array) -> Runs:
    """Return the runs along the rows of a mask. Neighbours share a corner, so all of a run is in the same pixel."""
    height, width = is_whole.shape
    # With one more column, a run ends with its row, and the flat indices are those of the lattice.
    padded = np.zeros(height * (width + 1) + 1, bool)
    padded[1:].reshape(height, -1)[:, :-1] = is_whole
    firsts, ends = np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2).T
    ys, xs = pixels.reshape(2, -1).take(firsts, axis=1).astype(np.int64)
    rows = firsts // (width + 1)
    return Runs(firsts - rows, ends - rows, ys, xs, np.ones(len(rows)))


def _clipped(owners: Indices, corners: Array, areas: Array) -> list[Overlaps]:
    return [
        Overlaps(owners[which], y, x, fraction * areas[which])
        for which, y, x, fraction in quadrilateral_fractions(*corners)
    ]


def joined_overlaps(parts: list[Overlaps]) -> Overlaps:
    none = np.empty(0, np.int64)
    return Overlaps(*map(np.concatenate, zip(Overlaps(none, none, none, np.empty(0)), *parts, strict=True)))


def merged_overlaps(overlaps: Overlaps, *others: Array) -> tuple[Overlaps, list[Array]]:
    """Add up the areas of the overlaps between the same two pixels, and likewise the numbers in `others`."""
    order = np.lexsort(overlaps[:3])
    pairs = np.array(overlaps[:3])[:, order]
    starts = np.flatnonzero(np.r_[len(order) > 0, (pairs[:, 1:] != pairs[:, :-1]).any(axis=0)])
    areas, *sums = (np.add.reduceat(each[order], starts) for each in (overlaps.areas, *others))
    owners, ys, xs = pairs[:, starts]
    return Overlaps(owners, ys, xs, areas), sums
