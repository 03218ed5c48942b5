"""Drawing on the doubled lattice, which has the pixel centres and, between them, the corners that `--fill` fills.

Centres and corners alternate along every row and column. In a window of odd width they therefore alternate all the way
through memory, and every corner has its four neighbours at the same four offsets.
"""

from functools import reduce
from itertools import product

import numpy as np

from hpxtool.choices import Fill
from hpxtool.geometry.charts import Chart, facets_within
from hpxtool.geometry.facets import CENTRE_RING, Box, quarter_length
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import contains, intersection, range_to_array, split, within
from hpxtool.io import buffers
from hpxtool.model.source import Source
from hpxtool.types import Array

_RINGS_AT_ONCE = 512
_CACHED_POINTS = 1 << 16
_CACHED_STEPS = 128


def paint_doubled(source: Source, chart: Chart, fill: Fill, window: Window, out: Array) -> None:
    """Fill `out` with a window of a doubled chart."""
    n = chart.nside
    if window & chart.gapless_window != window:
        out[...] = source.blank
    for sector in chart.sectors():
        placement = chart.to_pixels(sector.placement)
        rings, steps = placement.spans_in(window)
        for band in split(intersection(rings, range(4 * n + 1)), _RINGS_AT_ONCE, rings.start):
            # A gore narrows towards the pole, and only the part of it that may hold sky needs work.
            reach = quarter_length(n, range_to_array(band))[:, None]
            for meridian in sector.steps[n :: 2 * n]:
                if not (part := intersection(steps, _around(meridian, int(reach.max())))):
                    continue
                if chart.aspect == "equator":
                    _paint_lattice(source, fill, band, part, placement.view(out, window, band, part))
                    continue
                # Around a pole, the neighbouring gores lie in this gore's gaps, so only its own sky may be copied.
                values = buffers.empty((len(band), len(part)), source.dtype)
                _paint_lattice(source, fill, band, part, values)
                for some in split(part, _CACHED_STEPS):
                    is_inside = contains(_around(meridian, int(reach.min())), some)
                    on_sky = is_inside or np.abs(range_to_array(some) - meridian) <= reach
                    np.copyto(placement.view(out, window, band, some), values[:, within(some, part)], where=on_sky)


def _around(middle: int, reach: int) -> range:
    return range(middle - reach, middle + reach + 1)


def _paint_lattice(source: Source, fill: Fill, rings: range, steps: range, out: Array) -> None:
    """Fill `out[ring, step]`."""
    # Add a margin on every side, such that the window starts on a centre and has an odd width.
    first = steps.start - 1 - (rings.start + steps.start + source.nside + 1) % 2
    width = (steps.stop + 1 - first) | 1
    centres = _centres(source, range(rings.start - 1, rings.stop + 1), range(first, first + width))
    half = width // 2
    for rows in split(range(len(rings)), max(_CACHED_POINTS // width, 8)):
        begin, end = (rows.start + 1) * width // 2, ((rows.stop + 1) * width + 1) // 2
        # The corner after centre k lies between centres k and k + 1, and half a row from the other two.
        sides = (slice(at, at + end - begin) for at in (half, half + 1, 0, width))
        corners = _corner_values(source, fill, centres[begin - half : end + half + 1], *sides)
        for row, column in product(rows[:2], range(min(len(steps), 2))):
            position, is_corner = divmod((row + 1) * width + steps.start - first + column, 2)
            values = (corners if is_corner else centres[begin:end])[position - begin :]
            target = out[row : rows.stop : 2, column::2]
            target[...] = np.ndarray(
                target.shape, values.dtype, values, strides=(width * values.itemsize, values.itemsize)
            )
    if fill != "blank":
        _fill_seams(source, fill, rings, steps, out)


def _centres(source: Source, rings: range, steps: range) -> Array:
    """Return the pixel centres of a window, which are every second point of it.

    The gaps between polar facets are blank.
    """
    centres = buffers.empty((len(rings) * len(steps) // 2 + 2,), source.dtype)
    if not contains(range(source.nside, 3 * source.nside + 1), rings):
        centres[...] = source.blank
    for facet, middle_step in facets_within(source.nside, steps):
        middle_ring = CENTRE_RING[facet] * source.nside
        diagonals = range(rings.start - middle_ring, rings.stop - middle_ring)
        eastings = range(steps.start - middle_step, steps.stop - middle_step)
        for diagonal, easting, values in source.ring_runs(facet, diagonals, eastings):
            start = ((diagonal - diagonals.start) * len(steps) + easting - eastings.start) // 2
            centres[start : start + len(values)] = values
    return centres


def _corner_values(source: Source, fill: Fill, pixels: Array, *sides: slice) -> Array:
    """Return the values at corners.

    The four slices `sides`, the western first, select the pixels around each corner.
    """
    if fill != "mean":
        return pixels[sides[0]] if fill == "copy" else np.full_like(pixels[sides[0]], source.blank)
    with np.errstate(all="ignore"):
        wide = pixels.astype(np.float64)
        means = _sum_in_pairs([wide[side] for side in sides])
        means *= 0.25
        if not (is_done := np.isfinite(means)).all():
            is_blank = np.isnan(wide)
            is_done |= reduce(np.logical_and, (is_blank[side] for side in sides))
            rest = np.flatnonzero(~is_done)
            means[rest] = _safe_means(np.array([wide[side][rest] for side in sides]))
    return means


def _safe_means(touching: Array) -> Array:
    """Return the mean of each column of `touching`, ignoring blanks, even if its sum would overflow."""
    counts = np.count_nonzero(~np.isnan(touching), axis=0)
    touching[np.isnan(touching)] = 0
    means = _sum_in_pairs(list(touching)) / counts
    return np.where(np.isfinite(means), means, _sum_in_pairs(list(touching / counts)))


def _sum_in_pairs(terms: list[Array]) -> Array:
    """Add four terms in an order that gives the same bits on both sides of a seam."""
    total: Array = terms[0] + terms[1]
    total += terms[2] + terms[3]
    return total


def _fill_seams(source: Source, fill: Fill, rings: range, steps: range, out: Array) -> None:
    """Fill the corners on the edges of the polar facets, half of whose neighbours lie across a gap."""
    n = source.nside
    for first_facet, pole, sense in ((0, 0, 1), (8, 4 * n, -1)):
        # `depth` counts rings from the pole.
        depths = intersection(
            range(n),
            range(rings.start, rings.stop) if sense > 0 else range(pole + 1 - rings.stop, pole + 1 - rings.start),
        )
        for gore in range((steps.start - 1) // (2 * n), steps.stop // (2 * n) + 1) if depths else ():
            meridian = (2 * gore + 1) * n
            for side in (-1, 1):
                inside = range(steps.start - meridian, steps.stop - meridian)
                on_edge = intersection(depths, inside if side > 0 else range(1 - inside.stop, 1 - inside.start))
                if on_edge:
                    eastern = gore + (side > 0)
                    values = _seam(source, fill, first_facet + (eastern - 1) % 4, first_facet + eastern % 4, on_edge)
                    depth = range_to_array(on_edge)
                    out[pole + sense * depth - rings.start, meridian + side * depth - steps.start] = values


def _seam(source: Source, fill: Fill, western: int, eastern: int, depths: range) -> Array:
    """Return the values of the corners between two polar facets, at `depths` rings from the pole."""
    values = np.empty(len(depths), source.dtype)
    if between := intersection(depths, range(1, source.nside)):
        touching = range(between.start, between.stop + 1)
        edges = np.stack([_edge(source, western, touching, east=True), _edge(source, eastern, touching, east=False)], 1)
        sides = (slice(at, at + 2 * len(between), 2) for at in range(4))
        values[within(between, depths)] = _corner_values(source, fill, edges.reshape(-1), *sides)
    if depths.start == 0:
        first = western - western % 4
        around_pole = [_edge(source, facet, range(1, 2), east=True) for facet in range(first, first + 4)]
        values[:1] = _corner_values(source, fill, np.concatenate(around_pole), *(slice(at, at + 1) for at in range(4)))
    return values


def _edge(source: Source, facet: int, depths: range, *, east: bool) -> Array:
    """Return the easternmost or westernmost pixel of a polar facet on the rings at `depths` from the pole."""
    n, is_north = source.nside, facet < 4
    # The pole is at row N-1 and column 0 in the north, and at row 0 and column N-1 in the south.
    rising, falling = (
        range(depths.start - 1, depths.stop - 1),
        range(n + 1 - depths.stop, n + 1 - depths.start),
    )
    first, last = range(1), range(n - 1, n)
    if is_north:
        box = Box(facet, falling, first) if east else Box(facet, last, rising)
    else:
        box = Box(facet, first, falling) if east else Box(facet, rising, last)
    return source.read(box).reshape(-1)[:: -1 if east else 1]
