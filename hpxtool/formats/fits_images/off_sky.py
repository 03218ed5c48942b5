"""Looking for data where an image's header puts no sky."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpxtool.formats.fits_images.grids import Grid, pieces_to_read
from hpxtool.formats.fits_images.witnesses import BLANK_BITS, value_bits
from hpxtool.geometry.facets import quarter_length
from hpxtool.geometry.placement import Window
from hpxtool.headers.recognition import View
from hpxtool.numerics.ranges import contains, numbers, overlap, within
from hpxtool.numerics.types import Array
from hpxtool.sources.skymap import Field
from hpxtool.streams.long_arrays import LongArray

_PLANES = 3
_LEAST_FILL = 4


class Survey(NamedTuple):
    """What some rows of an image hold."""

    strays: int = 0
    """Pixels off the sky that have data."""
    has_holes: bool = False
    """Whether pixels on the sky have none, as when data has moved off it."""
    fill: float | None = None
    """The value that stands for a blank, in an image that has none."""
    rim: float = math.inf
    """The strays for each row's end that they adjoin, if they do so on both sides alike, as after smoothing."""


def survey(grid: Grid, planes: list[LongArray], stored: Field, *, most_pixels: int) -> Survey:
    """Of a larger image it takes evenly spaced rows, and of a cube a few planes."""
    view = View(grid.panels[0], grid.views[0].to_file)
    placed = view.to_file.window_of(view.panel.window.ys, view.panel.window.xs)
    chosen = sorted({round(each) for each in np.linspace(0, len(planes) - 1, _PLANES)})
    xs = placed.xs[: most_pixels // 4]
    step = -(-len(placed.ys) * len(xs) * len(chosen) // most_pixels)
    ys = placed.ys[min(step, len(placed.ys)) // 2 :: step]
    is_off = _off_sky(view, ys, xs, is_known=grid.facet4 is not None)
    if not is_off.any():
        return Survey()
    starts = np.array(ys, np.int64) * len(placed.xs)
    samples = [planes[plane].read_runs(starts, len(xs)) for plane in chosen]
    if all(_is_blank(values[is_off], stored.null) for values in samples):
        return Survey()
    return max((_of_plane(values, is_off, stored) for values in samples), key=lambda each: each.strays)


def _is_blank(values: Array, null: int | None) -> bool:
    return bool((np.isnan(values) if values.dtype.kind == "f" else values == null).all())


def _of_plane(values: Array, is_off: Array, stored: Field) -> Survey:
    bits, blank, fill = value_bits(values, stored.scaling, stored.null), BLANK_BITS, None
    if not (bits == blank).any():
        kinds, counts = np.unique(bits[is_off], return_counts=True)
        if counts.max() >= max(counts.sum() / 8, _LEAST_FILL) or not kinds[counts.argmax()]:
            blank = kinds[counts.argmax()]
            fill = float(stored.scaling.apply(values[is_off & (bits == blank)][:1])[0])
    is_blank = bits == blank
    is_stray, is_data = is_off & ~is_blank, ~is_off & ~is_blank
    strays = int(np.count_nonzero(is_stray))
    fewer, more = sorted(map(np.count_nonzero, (is_stray[:, 1:] & is_data[:, :-1], is_stray[:, :-1] & is_data[:, 1:])))
    rim = strays / (fewer + more) if 3 * fewer > more else math.inf
    return Survey(strays, bool((is_blank & ~is_off).any()), fill, float(rim))


@lru_cache(maxsize=2)
def _off_sky(view: View, ys: range, xs: range, *, is_known: bool) -> Array:
    """For those rows and columns of the file. A known writer fills only one half of a pixel that a gore cuts."""
    chart, is_off = view.panel.chart, np.ones((len(ys), len(xs)), bool)
    n, y = chart.nside, np.array(ys, np.int64)[:, None]
    if chart.doubled:
        for sheet in chart.sheets():
            back = chart.to_pixels(sheet.placement).then(view.to_file).inverse()
            # Each of the two follows one axis of the file alone.
            (steps_x, rings_x), (steps_y, rings_y) = back.to_image(y[:1] * 0, numbers(xs)), back.to_image(y, y * 0)
            steps, rings = (steps_x, rings_y) if back.across[0] else (steps_y, rings_x)
            is_within = (steps >= sheet.steps.start) & (steps < sheet.steps.stop)
            is_off &= np.where(is_within, np.abs(steps % (2 * n) - n), 2 * n) > quarter_length(n, rings)
        return is_off
    for piece in pieces_to_read(chart, is_known=is_known):
        piece = replace(piece, placement=piece.placement.then(view.to_file))
        square = piece.placement.window_of(range(n), range(n)) & Window(range(ys[0], ys[-1] + 1), xs)
        rows = slice(*np.searchsorted(y[:, 0], (square.ys.start, square.ys.stop)))
        if not square:
            continue
        part = is_off[rows, within(overlap(square.xs, xs), xs)]
        if contains(piece.eastings, range(1 - n, n)):
            part[...] = False
        else:
            part &= ~piece.holds(*piece.placement.inverse().to_image(y[rows], numbers(square.xs))[::-1])
    return is_off
