"""Dividing quadrilaterals in a plane among the unit squares that they overlap."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from hpxtool.geometry.ranges import split
from hpxtool.types import Array, Indices

_SLIVER = 1e-7  # where two grids share an edge, rounding must not move a value across it
_CACHED_SQUARES = 1 << 15
_EDGES = ((0, 1), (1, 2), (2, 3), (3, 0))


def quadrilateral_fractions(ys: Array, xs: Array) -> Iterator[tuple[Indices, Indices, Indices, Array]]:
    """Yield a quadrilateral's index, a unit square's y and x, and the fraction of the quadrilateral in that square.

    The first axis of `ys` and `xs` runs over the four corners in sequence. The fractions of each quadrilateral add up
    to 1.
    """
    ys, xs = np.ascontiguousarray(ys), np.ascontiguousarray(xs)  # or each `take` would copy them
    (bottom, height), (left, width) = _span(ys), _span(xs)
    heights, widths = _rounded_up(height), _rounded_up(width)
    pitch = int(widths.max(initial=0)) + 1
    shapes = heights * pitch + widths
    for shape in np.flatnonzero(np.bincount(shapes)).tolist():
        (rows, cols), alike = divmod(shape, pitch), np.flatnonzero(shapes == shape)
        if rows == cols == 1:
            yield alike, bottom[alike], left[alike], np.ones(len(alike))
            continue
        for part in split(range(len(alike)), max(_CACHED_SQUARES // (rows * cols), 1)):
            which = alike[part.start : part.stop]
            y, x = bottom[which], left[which]
            own_ys, own_xs = ys.take(which, axis=1), xs.take(which, axis=1)
            own_ys -= y
            own_xs -= x
            parts = _fractions_in_squares(own_ys, own_xs, rows, cols)
            kept = np.flatnonzero(parts)
            squares, quads = np.divmod(kept.astype(np.uint32), np.uint32(len(which)))
            quads = quads.astype(np.intp)
            ups, rights = (each.reshape(-1).take(squares) for each in np.indices((rows, cols)))
            yield which.take(quads), y.take(quads) + ups, x.take(quads) + rights, parts.take(kept)


def divide_at_one_edge(corners: Array) -> tuple[Array, Indices, Indices, Array]:
    """Divide squares between two rows or two columns, given that coordinate at their four corners in sequence.

    Return whether each square is narrow enough for this, the row with its larger part, the row with its smaller part,
    and the fraction in the smaller part. The coordinate is taken to vary linearly over the square.
    """
    diagonals = np.abs(corners[:2] - corners[2:])
    # The coordinate changes by `longer` along one side of the square, and by `shorter` along the other.
    longer, shorter = (diagonals[0] + diagonals[1]) / 2, np.abs(diagonals[0] - diagonals[1]) / 2
    centres, half_extents = corners.sum(axis=0) / 4, np.maximum(*diagonals) / 2
    edges = np.rint(centres)
    depths = half_extents - np.abs(centres - edges)
    depths[depths < _SLIVER] = 0
    # The part beyond the edge is a triangle until the edge passes a second corner, and then gains a strip.
    tips = np.minimum(depths, shorter)
    fractions = (tips * tips / (2 * shorter + 1e-100) + (depths - tips)) / (longer + 1e-100)
    larger = np.floor(centres).astype(np.int64)
    return half_extents < 0.5, larger, 2 * edges.astype(np.int64) - 1 - larger, fractions


def _span(values: Array) -> tuple[Indices, Indices]:
    first = np.floor(reduce(np.minimum, values) + _SLIVER)
    return first.astype(np.int64), np.maximum(np.ceil(reduce(np.maximum, values) - _SLIVER) - first, 1).astype(np.int64)


def _rounded_up(lengths: Indices) -> Indices:
    """Round lengths up to a few distinct values, since each shape needs a pass of its own."""
    if lengths.max(initial=0) <= 6:
        return lengths
    return np.where(lengths <= 6, lengths, np.ceil(1.5 ** np.ceil(np.log(lengths) / np.log(1.5))).astype(np.int64))


def _fractions_in_squares(ys: Array, xs: Array, rows: int, cols: int) -> Array:
    """Apply Green's theorem, which gives the area in each column and below each line as a sum over the four edges."""
    if rows == 1 < cols:  # a single column is quicker, since no edge is cut
        return _fractions_in_squares(xs, ys, cols, 1).reshape(1, cols, -1)
    lefts, lines = np.arange(cols, dtype=np.float64)[:, None], np.arange(1.0, rows + 1)[:, None, None]
    below = np.zeros((rows, cols, ys.shape[1]))
    clipped = xs if cols == 1 else np.minimum(np.maximum(xs[:, None], lefts), lefts + 1)
    for start, end in _EDGES:
        first, last = ys[start], ys[end]
        if cols > 1:
            run = xs[end] - xs[start]
            slope = (last - first) / np.where(run == 0, 1, run)
            first, last = (ys[start] + slope * (clipped[corner] - xs[start]) for corner in (start, end))
        # The mean depth of the edge below the line, counting 0 where it is above.
        depths = lines - first, lines - last
        spread = np.abs(depths[0]) + np.abs(depths[1]) + 1e-100
        doubled = spread + depths[0] + depths[1]
        doubled *= doubled
        doubled /= spread
        doubled *= clipped[end] - clipped[start]
        below += doubled
    parts = below.copy()
    parts[1:] -= below[:-1]
    with np.errstate(all="ignore"):
        parts /= below[-1].sum(axis=0)
        parts[~(parts > _SLIVER)] = 0
    totals = parts.sum(axis=(0, 1))
    if (is_flat := ~np.isfinite(totals) | (totals == 0)).any():
        parts[:, :, is_flat], totals[is_flat] = 0, 1
        parts[0, 0, is_flat] = 1
    parts /= totals
    return parts
