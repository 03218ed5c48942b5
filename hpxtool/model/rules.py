"""The one definition of each rule for combining values. Whatever combines pixels, planes, maps or rows uses it.

Most rules work on running totals. Each value gives a term, the terms are combined in any order, and the result is
computed from their total. The mode and the median instead need all the values, sorted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpxtool.choices import Reduce
from hpxtool.types import Array, Indices

Factor = Array | float


def _unchanged(values: Array, _first: Factor, _second: Factor) -> Array:
    return values


@dataclass(frozen=True)
class Rule:
    term: Callable[[Array, Factor, Factor], Array] = _unchanged
    """Return the terms of some values, given the area that each covers and the number of input pixels in that area."""
    finish: Callable[[Array, Factor, Factor], Array] = _unchanged
    """Return the results for some totals, given the area with data in each output pixel and the pixel's whole area."""
    combine: np.ufunc = np.add
    pick: Callable[[Array, Array, Indices], Array] | None = None
    """In place of totals: return a result for each run of sorted values, given their areas and the runs' starts."""
    adds_values: bool = False
    """Whether the total is simply the sum of the values, if each is a whole input pixel of area 1."""
    is_extensive: bool = False
    """Whether the result grows with the area, so that a value is divided when its pixel is split."""
    keeps_type: bool = False
    """Whether the result is one of the values, or is made of their bits."""
    takes_weights: bool = False
    """Whether a weight may multiply the area of each value."""
    cf_method: str = ""
    """The name of the rule in the CF attribute `cell_methods`, if it has one."""

    @lru_cache(maxsize=256)  # noqa: B019 (the rules live as long as the program)
    def of_equal_pixels(self, count: float) -> float:
        """Return the result for `count` pixels that are all 1. A count below 1 is a part of one pixel."""
        return float(self.finish(self.term(np.ones(1), 1, count), 1, 1).item())


def _mode(values: Array, areas: Array, starts: Indices) -> Array:
    """Return the value that covers the largest area. Of several such values, return the first."""
    is_new = np.r_[True, values[1:] != values[:-1]]
    is_new[starts] = True
    distinct = np.flatnonzero(is_new)
    totals, firsts = np.add.reduceat(areas, distinct), distinct.searchsorted(starts)
    largest = np.maximum.reduceat(totals, firsts).repeat(np.diff(firsts, append=len(totals)))
    winners = np.flatnonzero(totals == largest)
    return values.take(distinct[winners[winners.searchsorted(firsts)]])


def _median(values: Array, areas: Array, starts: Indices) -> Array:
    """Return the value in the middle of the area, or the mean of the two values that meet there."""
    ends = np.cumsum(areas)
    middles = ends[starts] - areas[starts] + np.add.reduceat(areas, starts) / 2
    below, above = (values[ends.searchsorted(middles, side)].astype(np.float64) for side in ("left", "right"))
    return np.asarray(np.where(below == above, below, below / 2 + above / 2))


RULES: dict[Reduce, Rule] = {
    "mean": Rule(
        term=lambda values, area, _count: values * area,
        finish=lambda total, area, _whole: total / area,
        adds_values=True,
        takes_weights=True,
        cf_method="mean",
    ),
    "fraction": Rule(
        term=lambda values, area, _count: values * area,
        finish=lambda total, _area, whole: total / whole,
        adds_values=True,
        cf_method="mean",
    ),
    "variance": Rule(
        # The errors of several pixels are independent, but the parts of one pixel have the same error.
        term=lambda values, area, count: values * (area * area / np.maximum(count, 1)),
        finish=lambda total, area, _whole: total / area / area,
        adds_values=True,
        takes_weights=True,
    ),
    "sum": Rule(term=lambda values, _area, count: values * count, adds_values=True, is_extensive=True, cf_method="sum"),
    "quadrature": Rule(
        term=lambda values, _area, count: values * values * count,
        finish=lambda total, _area, _whole: np.sqrt(total),
        is_extensive=True,
    ),
    "min": Rule(combine=np.minimum, keeps_type=True, cf_method="minimum"),
    "max": Rule(combine=np.maximum, keeps_type=True, cf_method="maximum"),
    "or": Rule(combine=np.bitwise_or, keeps_type=True),
    "mode": Rule(pick=_mode, keeps_type=True, cf_method="mode"),
    "median": Rule(pick=_median, cf_method="median"),
}
