"""Credible regions: the most probable pixels of a map, which together hold a given part of its total.

A region is described by its threshold, the lowest value inside it.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hpxtool.errors import InputError, warn
from hpxtool.geometry.facets import pixel_count, whole_facets
from hpxtool.geometry.footprints import Footprint
from hpxtool.model.converted import as_floats
from hpxtool.model.resolution import column_at_nside
from hpxtool.model.skymap import Column, SkyMap, plane_count
from hpxtool.model.source import Source
from hpxtool.model.units import unit_ratio
from hpxtool.types import Array

_DIGIT_BITS = 16
_MAX_NEGATIVE_FRACTION = 1e-6  # of the total, to allow for rounding
_TOTAL_TOLERANCE = 2e-3
_COARSE_NSIDE = 256


def probability_column(sky: SkyMap, option: str) -> Column:
    """Return the column that is named as a probability, or else the only column. `option` is named in the error."""
    if sky.probability:
        return sky.probability
    named = [column for column in sky.columns if column.meaning.is_probability]
    planes = [each for each in sky.variables() if not each[0].field.is_helper]
    if not named and sum(map(plane_count, planes)) > 1:
        raise InputError(
            f"{option} needs a probability, but no column read from {sky.name} is PROB or PROBDENSITY. "
            "Choose one with --column."
        )
    return (named or sky.columns)[0]


def credible_thresholds(column: Column, percents: Sequence[float]) -> list[float]:
    """Return the threshold of each percentage's credible region, for a column of any size.

    Positive floats sort as their bit patterns do, so a threshold is found 16 bits at a time, in constant memory.
    """
    source = as_floats(column).source
    itemsize = source.dtype.itemsize
    prefixes = [0] * len(percents)  # the leading bits of each threshold that are known so far
    missing: list[float] = []  # the probability that each region still needs from values with its prefix
    for shift in range(8 * itemsize - _DIGIT_BITS, -1, -_DIGIT_BITS):
        histograms = {prefix: np.zeros(1 << _DIGIT_BITS) for prefix in prefixes}
        for values, pixels in positive_values(source, column):
            leading_bits = values.view(f"u{values.itemsize}") >> shift
            for prefix, histogram in histograms.items():
                has_prefix = leading_bits >> _DIGIT_BITS == prefix
                digits = (leading_bits[has_prefix] & (len(histogram) - 1)).astype(np.intp)
                histogram += np.bincount(digits, values[has_prefix], len(histogram)) * float(pixels)
        missing = missing or [histograms[0].sum() * percent / 100 for percent in percents]
        for index, prefix in enumerate(prefixes):
            digits = np.flatnonzero(histograms[prefix])[::-1]
            total_above = np.r_[0, np.cumsum(histograms[prefix][digits])[:-1]]
            if percents[index] == 100:
                last = len(digits) - 1
            else:
                last = max(int(np.searchsorted(total_above, missing[index])) - 1, 0)
            missing[index] -= total_above[last]
            prefixes[index] = prefix << _DIGIT_BITS | int(digits[last])
    return [float(threshold) for threshold in np.array(prefixes, f"u{itemsize}").view(f"f{itemsize}")]


def array_threshold(values: Array, fraction: float, *, sum_from_lowest: bool = False) -> float:
    """Return the threshold of a credible region of finite, non-negative values in memory, not all of them 0.

    The direction of the sum matters only where a region holds `fraction` to within rounding, as 99 and 1 do.
    Released plots sum from the highest value and a released HiPS from the lowest, so both directions are kept.
    """
    ascending = np.sort(values, axis=None)
    ordered, wanted = (ascending, 1 - fraction) if sum_from_lowest else (ascending[::-1], fraction)
    totals = np.cumsum(ordered / ascending[-1])
    return float(ordered[totals.searchsorted(wanted * totals[-1])])


def mark_coarse_credible_region(footprint: Footprint, sky: SkyMap, fraction: float) -> None:
    """Add a credible region of the first column to `footprint`, estimated from a copy at a low nside.

    Nothing is added if the values are not a probability, or if halving the nside does not make the map small.
    """
    nside = sky.nside
    while nside > _COARSE_NSIDE and nside % 2 == 0:
        nside //= 2
    if nside > 2 * _COARSE_NSIDE:
        return
    source = as_floats(column_at_nside(sky.columns[0], nside, "mean")).source
    values = np.nan_to_num([source.read(box).astype(np.float64) for box in whole_facets(nside)], posinf=0, neginf=0)
    if values.max() > 0 and values.min() >= 0:
        threshold = array_threshold(values, fraction)
        for facet, facet_values in enumerate(values):
            rows, cols = np.nonzero(facet_values >= threshold)
            footprint.add_squares(facet, rows, cols, sky.nside // nside)


def positive_values(source: Source, column: Column) -> Iterator[tuple[Array, int]]:
    """Yield the positive values of `source.valid_values()`, which are those of `column`, and then check their total."""
    positive = negative = 0.0
    for stored, pixels in source.valid_values():
        values = stored.astype(stored.dtype.newbyteorder("="))
        negative -= float(values[values < 0].sum(dtype=np.float64)) * pixels
        values = values[values > 0]
        positive += float(values.sum(dtype=np.float64)) * pixels
        yield values, pixels
    if not 0 < positive < np.inf or negative > _MAX_NEGATIVE_FRACTION * positive:
        found = "negative values" if negative else "infinite values" if positive else "no value above 0"
        raise InputError(f"Column {column.name} has {found}, so it is not a probability and has no credible region.")
    meaning = column.meaning
    if meaning.rule == "fraction":  # a density
        per_steradian = unit_ratio(meaning.unit or "sr-1", "sr-1") or math.nan
        positive *= per_steradian * 4 * math.pi / pixel_count(source.nside)
    if meaning.is_probability and abs(positive - 1) > _TOTAL_TOLERANCE:
        warn(
            f"{column.name} adds up to {positive:.3g}, not 1, so the percentages are of that total. If it is a part of "
            "a map, use the whole map."
        )
