"""The `nearest` and `bilinear` methods: the values of columns at positions on the sky.

`Positions` are found on the input's grid. An `Interpolator` then holds the pixels and weights for them, so that each
further plane costs only its reading and its arithmetic.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpxtool.choices import Interpolation
from hpxtool.io.threads import usable_cores
from hpxtool.model.skymap import Column
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.directions import Directions
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.lookup import pixel_lookup
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.types import Array, Indices

WORKERS = min(usable_cores(), 4)
"""The number of threads that compute positions. More would only wait for the GIL."""

_ALL = slice(None)


@dataclass(frozen=True)
class Positions:
    """An array of positions on a grid. Its functions concern only those that the grid covers, in a flat list."""

    grid: PixelGrid
    is_covered: Array
    """Whether each position is on the sky and, for an image, inside it."""
    nearest: Callable[[Indices | slice], tuple[Indices, Indices]]
    """Returns the pixel that holds each of the chosen positions."""
    neighbours: Callable[[], tuple[Indices, Indices, Array]]
    """Returns the four pixels around each of n positions and their weights, which broadcast to (4, n) or (2, 2, n)."""


def locate(grid: PixelGrid, directions: Directions) -> Positions:
    """Return the positions of `directions`, which are in the grid's frame and may be NaN."""
    if isinstance(grid, WcsGrid):
        return locate_in_image(grid, *grid.points(directions))
    assert isinstance(grid, HealpixGrid)
    is_covered = np.asarray(~np.isnan(directions.quarters + directions.z))
    on_sky = directions.flattened()[_ALL if is_covered.all() else np.flatnonzero(is_covered)]
    return Positions(grid, is_covered, lambda chosen: grid.nearest(on_sky[chosen]), lambda: grid.neighbours(on_sky))


def locate_in_image(grid: WcsGrid, ys: Array, xs: Array) -> Positions:
    """Return the positions of points in an image's plane, which may be NaN."""
    is_covered = grid.contains(ys, xs)
    covered = _ALL if is_covered.all() else np.flatnonzero(is_covered)
    ys, xs = ys.reshape(-1)[covered], xs.reshape(-1)[covered]
    return Positions(
        grid, is_covered, lambda chosen: grid.nearest(ys[chosen], xs[chosen]), lambda: grid.neighbours(ys, xs)
    )


class Interpolator:
    """Computes the values at some positions by one method. Any thread may use it."""

    def __init__(
        self, positions: Positions, how: Interpolation, batches: Sequence[Sequence[Column]], *, scattered: bool = False
    ) -> None:
        """`batches` are the lists of columns that `values` will be given. `scattered` is as for `pixel_lookup`."""
        self._is_covered, self._count = positions.is_covered, np.count_nonzero(positions.is_covered)
        self._weights: Array | None = None
        if how == "nearest" or not self._count:
            ys, xs = positions.nearest(_ALL)
        else:
            ys, xs, weights = positions.neighbours()
            self._weights = weights.reshape(4, -1)
            # Only positions beside a blank need their nearest corner. For several batches, all are found at once, so
            # that the positions and the pixels need not stay in memory.
            find = partial(_nearest_corners, positions, ys, xs, weights)
            self._nearest_corners = find(_ALL).take if len(batches) > 1 else find
        self._is_bilinear = how == "bilinear"
        sources = [[column.source for column in batch] for batch in batches]
        self._lookup = pixel_lookup(positions.grid, sources, ys, xs, scattered=scattered)
        self.nbytes = self._lookup.nbytes + (0 if self._weights is None else self._weights.nbytes)

    def values(self, columns: Sequence[Column]) -> Iterator[Array]:
        """Yield each column's values, in the shape of the positions. A position that the grid lacks is blank.

        `nearest` gives stored values, to which `Column.scaling` still applies. `bilinear` gives physical values.
        """
        for column, stored in zip(columns, self._lookup.read([each.source for each in columns]), strict=True):
            values: Array = self._weighted_means(column, stored) if self._is_bilinear else stored
            if self._count < self._is_covered.size:
                covered = values
                values = np.full(
                    self._is_covered.shape, np.nan if self._is_bilinear else column.source.blank, values.dtype
                )
                values[self._is_covered] = covered
            yield values.reshape(self._is_covered.shape)

    def _weighted_means(self, column: Column, stored: Array) -> Array:
        if self._weights is None:
            return np.empty(0, column.float_dtype)
        values = column.decode_floats(stored).reshape(4, -1)
        with np.errstate(all="ignore"):
            means: Array = np.einsum("ij,ij->j", values, self._weights).astype(column.float_dtype, copy=False)
            if (is_undefined := np.isnan(means)).any():
                mixed = np.flatnonzero(is_undefined & ~np.isnan(values).all(axis=0))
                nearest = column.decode_floats(stored.reshape(4, -1)[self._nearest_corners(mixed), mixed])
                means[mixed] = _without_blanks(values.take(mixed, axis=1), self._weights.take(mixed, axis=1), nearest)
        return means


def _nearest_corners(positions: Positions, ys: Indices, xs: Indices, weights: Array, chosen: Indices | slice) -> Array:
    """Return which of its four neighbours holds each of the chosen positions."""
    own_ys, own_xs = positions.nearest(chosen)
    down, across = ys[..., chosen] - own_ys, xs[..., chosen] - own_xs
    if isinstance(grid := positions.grid, HealpixGrid):
        is_own = (down == across) & (down % (4 * grid.nside) == 0)  # the plane repeats itself
    else:
        is_own = (down == 0) & (across == 0)
    # The weights decide if rounding has put a position on a pixel's corner into a fifth pixel.
    first, second, third, fourth = np.where(is_own, 2, weights[..., chosen]).reshape(4, -1)
    is_later = np.maximum(third, fourth) > np.maximum(first, second)  # `argmax` is slow along so short an axis
    return np.where(is_later, (fourth > third) + np.uint8(2), second > first)


def _without_blanks(values: Array, weights: Array, nearest: Array) -> Array:
    """Return the weighted mean of the neighbours with data.

    A position in a blank pixel stays blank, which preserves footprints.
    """
    contributes = ~np.isnan(values) & (weights > 0)
    total = np.where(contributes, weights, 0).sum(axis=0)
    means = np.where(contributes, values * weights, 0).sum(axis=0) / total
    return np.where(np.isnan(nearest) | (total == 0), nearest, means)
