"""Reading the values of pixels that are given as `(y, x)` on a `PixelGrid`."""

from collections.abc import Sequence
from math import prod

import numpy as np

from hpxtool.model.source import Source
from hpxtool.model.take import is_worth_one_read, take_pixels
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid, bounding_window
from hpxtool.types import Array, Indices


def look_up(
    grid: PixelGrid, sources: Sequence[Source], ys: Indices, xs: Indices, *, scattered: bool = False
) -> list[Array]:
    """Return each source's stored values in the shape of `ys`, in native byte order. Beyond an image they are blank.

    `scattered` says that the pixels lie all over the grid in no order, as those of a catalogue do.
    """
    shape, ys, xs = ys.shape, ys.reshape(-1), xs.reshape(-1)
    found = None if scattered else _from_one_window(grid, sources, ys, xs)
    if found is None and isinstance(grid, HealpixGrid):
        found = take_pixels(sources, *grid.to_facets(ys, xs), scattered=scattered)
    elif found is None:
        found = _from_image(sources, ys, xs)
    return [values.astype(values.dtype.newbyteorder("="), copy=False).reshape(shape) for values in found]


def _from_one_window(grid: PixelGrid, sources: Sequence[Source], ys: Indices, xs: Indices) -> list[Array] | None:
    """Pick the pixels from one window, which may span several facets. Return None if they fill too little of it."""
    if not ys.size:
        return None
    window = bounding_window(ys, xs)
    if not is_worth_one_read(sources, prod(window.shape), len(ys)):
        return None
    offsets = ys * len(window.xs)
    offsets += xs
    offsets -= window.ys.start * len(window.xs) + window.xs.start
    # "wrap" is the fastest mode. Nothing wraps.
    return [values.take(offsets, mode="wrap") for values in grid.read(sources, window)]


def _from_image(sources: Sequence[Source], ys: Indices, xs: Indices) -> list[Array]:
    """Read the pixels of an ordinary image, whose grid gives row -1 to a position beyond its edge."""
    is_inside = ys >= 0
    ys, xs = ys[is_inside], xs[is_inside]
    results = [np.full(len(is_inside), source.blank, source.dtype) for source in sources]
    for result, values in zip(results, take_pixels(sources, np.zeros_like(ys), ys, xs), strict=True):
        result[is_inside] = values
    return results
