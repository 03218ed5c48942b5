"""The values of columns at positions on the sky."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpxtool.choices import Interpolation
from hpxtool.model.meaning import absent_value
from hpxtool.model.skymap import Column
from hpxtool.model.source import Source
from hpxtool.sky.directions import Directions
from hpxtool.sky.lookup import look_up
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.types import Array, DType, Indices

Fetch = Callable[[PixelGrid, Sequence[Source], Indices, Indices], list[Array]]


@dataclass(frozen=True)
class Sampled:
    """One column at some positions. Where `has_data` is false, `values` holds the source's blank."""

    values: Array
    """For `nearest` the stored values, to which `Column.scaling` still applies. For `bilinear` the true ones."""
    has_data: Array


def float_dtype(column: Column) -> DType:
    """The type for values that are computed from a column's."""
    return column.source.dtype if column.source.dtype.kind == "f" and not column.scaling else np.dtype(">f8")


def true_floats(column: Column, stored: Array) -> Array:
    """With NaN for blanks. Plain floats stay as they are."""
    if stored.dtype.kind == "f" and not column.scaling:
        return stored
    with np.errstate(all="ignore"):
        return np.where(column.source.has_data(stored), column.scaling.apply(stored), np.nan)


def values_at(
    grid: PixelGrid, columns: Sequence[Column], directions: Directions, how: Interpolation, fetch: Fetch = look_up
) -> list[Sampled]:
    """`directions` are in the grid's frame, and may be NaN. Memory grows with positions times columns."""
    shape, flat = directions.shape, directions.flattened()
    on_sky = ~np.isnan(flat.quarters + flat.z)
    is_whole = bool(on_sky.all())
    found = (_nearest if how == "nearest" else _bilinear)(grid, columns, flat if is_whole else flat[on_sky], fetch)
    results = []
    for column, values in zip(columns, found, strict=True):
        has_data = column.source.has_data(values) if how == "nearest" else ~np.isnan(values)
        if not is_whole:
            blank = column.source.blank if how == "nearest" else np.nan
            values, has_data = _spread(values, on_sky, blank), _spread(has_data, on_sky, False)
        results.append(Sampled(values.reshape(shape), has_data.reshape(shape)))
    return results


def _nearest(grid: PixelGrid, columns: Sequence[Column], directions: Directions, fetch: Fetch) -> list[Array]:
    return fetch(grid, [column.source for column in columns], *grid.nearest(directions))


def _bilinear(grid: PixelGrid, columns: Sequence[Column], directions: Directions, fetch: Fetch) -> list[Array]:
    if not directions.z.size:
        return [np.empty(0, float_dtype(column).newbyteorder("=")) for column in columns]
    ys, xs, weights = grid.neighbours(directions)
    results = []
    for column, stored in zip(columns, fetch(grid, [column.source for column in columns], ys, xs), strict=True):
        values = true_floats(column, stored)
        if (absent := absent_value(column)) is not None:
            values = np.where(np.isnan(values) & ~np.isnan(values).all(axis=0), absent, values)
        with np.errstate(all="ignore"):
            means = np.einsum("ij,ij->j", values, weights)
            if (spoilt := np.flatnonzero(np.isnan(means))).size:
                mixed = spoilt[~np.isnan(values[:, spoilt]).all(axis=0)]
                (own,) = _nearest(grid, [column], directions[mixed], fetch)
                means[mixed] = _without_blanks(values[:, mixed], weights[:, mixed], true_floats(column, own))
            results.append(means.astype(float_dtype(column).newbyteorder("="), copy=False))
    return results


def _without_blanks(values: Array, weights: Array, own: Array) -> Array:
    """The mean of the neighbours with data. A blank pixel stays blank, so a footprint neither grows nor shrinks."""
    counts = ~np.isnan(values) & (weights > 0)
    total = np.where(counts, weights, 0).sum(axis=0)
    means = np.where(counts, values * weights, 0).sum(axis=0) / total
    return np.where(np.isnan(own) | (total == 0), own, means)


def _spread(values: Array, places: Array, blank: float) -> Array:
    out = np.full(places.shape, blank, values.dtype)
    out[places] = values
    return out
