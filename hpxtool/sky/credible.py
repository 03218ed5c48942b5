"""The most probable pixels of a map, which together hold a given share of its total."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpxtool.errors import InputError
from hpxtool.model.converted import as_floats
from hpxtool.model.meaning import is_probability
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.source import Source
from hpxtool.types import Array

_DIGIT_BITS = 16
_ROUNDING = 1e-6  # of the total: how much of it may be negative


def probability_column(sky: SkyMap, option: str) -> Column:
    """The column named as a probability, or else the only one."""
    named = [column for column in sky.columns if is_probability(column)]
    if len(sky.columns) > 1 and not named:
        raise InputError(
            f"{option} needs a probability, but no column read from {sky.name} is PROB or PROBDENSITY. "
            "Choose one with --column."
        )
    return (named or sky.columns)[0]


def credible_levels(column: Column, percents: Sequence[float]) -> list[float]:
    """For each percentage, the least true value in the smallest set of pixels that holds that much of the total.

    Positive floats are in the order of their bits, so each level is found 16 bits at a time, in flat memory.
    """
    source = as_floats(column).source
    prefixes = [0] * len(percents)
    missing: list[float] = []
    for shift in range(8 * source.dtype.itemsize - _DIGIT_BITS, -1, -_DIGIT_BITS):
        masses = {prefix: np.zeros(1 << _DIGIT_BITS) for prefix in prefixes}
        for values, pixels in _positive_samples(source, column.name):
            digits = values.view(f"u{values.itemsize}") >> shift
            for prefix, mass in masses.items():
                chosen = digits >> _DIGIT_BITS == prefix
                last_digits = (digits[chosen] & len(mass) - 1).astype(np.intp)
                mass += np.bincount(last_digits, values[chosen], len(mass)) * float(pixels)
        missing = missing or [masses[0].sum() * percent / 100 for percent in percents]
        for at, prefix in enumerate(prefixes):
            digits = np.flatnonzero(masses[prefix])[::-1]
            before = np.r_[0, np.cumsum(masses[prefix][digits])[:-1]]
            last = len(digits) - 1 if percents[at] == 100 else max(int(np.searchsorted(before, missing[at])) - 1, 0)
            missing[at] -= before[last]
            prefixes[at] = prefix << _DIGIT_BITS | int(digits[last])
    size = source.dtype.itemsize
    return [float(level) for level in np.array(prefixes, f"u{size}").view(f"f{size}")]


def _positive_samples(source: Source, name: str) -> Iterator[tuple[Array, int]]:
    positive = negative = 0.0
    for stored, pixels in source.samples():
        values = stored.astype(stored.dtype.newbyteorder("="))
        negative -= float(values[values < 0].sum(dtype=np.float64)) * pixels
        values = values[values > 0]
        positive += float(values.sum(dtype=np.float64)) * pixels
        yield values, pixels
    if not 0 < positive < np.inf or negative > _ROUNDING * positive:
        found = "negative values" if negative else "infinite values" if positive else "no value above 0"
        raise InputError(f"Column {name} has {found}, so it is no probability and has no credible region.")
