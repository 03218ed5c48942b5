"""The `nearest` and `bilinear` methods: the values of columns at positions on the sky."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpxtool.choices import Interpolation
from hpxtool.io.threads import usable_cores
from hpxtool.model.meaning import absent_value
from hpxtool.model.skymap import Column
from hpxtool.model.source import Source
from hpxtool.sky.directions import Directions
from hpxtool.sky.lookup import look_up
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.types import Array, Indices

WORKERS = min(usable_cores(), 4)
"""The number of threads that compute positions. More would only wait for the GIL."""
_LookUp = Callable[[PixelGrid, Sequence[Source], Indices, Indices], list[Array]]


@dataclass(frozen=True)
class Sampled:
    """The values of one column at some positions. Where `has_data` is false, `values` is blank."""

    values: Array
    """Stored values for `nearest`, to which `Column.scaling` still applies. Physical values for `bilinear`."""
    has_data: Array


def values_at(
    grid: PixelGrid, columns: Sequence[Column], directions: Directions, how: Interpolation, *, scattered: bool = False
) -> list[Sampled]:
    """Sample columns at `directions`, which are in the grid's frame and may be NaN. `scattered` is as for `look_up`."""

    fetch = partial(look_up, scattered=scattered)
    shape, flat = directions.shape, directions.flattened()
    on_sky = ~np.isnan(flat.quarters + flat.z)
    is_whole = bool(on_sky.all())
    found = (_nearest if how == "nearest" else _bilinear)(grid, columns, flat if is_whole else flat[on_sky], fetch)
    results = []
    for column, values in zip(columns, found, strict=True):
        has_data = column.source.has_data(values) if how == "nearest" else ~np.isnan(values)
        if not is_whole:
            blank = column.source.blank if how == "nearest" else np.nan
            values, has_data = _expand(values, on_sky, blank), _expand(has_data, on_sky, False)
        results.append(Sampled(values.reshape(shape), has_data.reshape(shape)))
    return results


def _nearest(grid: PixelGrid, columns: Sequence[Column], directions: Directions, fetch: _LookUp) -> list[Array]:
    return fetch(grid, [column.source for column in columns], *grid.nearest(directions))


def _bilinear(grid: PixelGrid, columns: Sequence[Column], directions: Directions, fetch: _LookUp) -> list[Array]:
    if not directions.z.size:
        return [np.empty(0, column.float_dtype) for column in columns]
    ys, xs, weights = grid.neighbours(directions)
    results = []
    for column, stored in zip(columns, fetch(grid, [column.source for column in columns], ys, xs), strict=True):
        values = column.decode_floats(stored)
        if (absent := absent_value(column)) is not None:
            values = np.where(np.isnan(values) & ~np.isnan(values).all(axis=0), absent, values)
        with np.errstate(all="ignore"):
            means = np.einsum("ij,ij->j", values, weights)
            if (undefined := np.flatnonzero(np.isnan(means))).size:
                mixed = undefined[~np.isnan(values[:, undefined]).all(axis=0)]
                (nearest,) = _nearest(grid, [column], directions[mixed], fetch)
                means[mixed] = _without_blanks(values[:, mixed], weights[:, mixed], column.decode_floats(nearest))
            results.append(means.astype(column.float_dtype, copy=False))
    return results


def _without_blanks(values: Array, weights: Array, nearest: Array) -> Array:
    """Return the weighted mean of the neighbours with data.

    A position in a blank pixel stays blank, which preserves footprints.
    """
    contributes = ~np.isnan(values) & (weights > 0)
    total = np.where(contributes, weights, 0).sum(axis=0)
    means = np.where(contributes, values * weights, 0).sum(axis=0) / total
    return np.where(np.isnan(nearest) | (total == 0), nearest, means)


def _expand(values: Array, is_set: Array, blank: float) -> Array:
    out = np.full(is_set.shape, blank, values.dtype)
    out[is_set] = values
    return out
