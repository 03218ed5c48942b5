"""The arithmetic of the `--reduce` rules, which `--nside` and `reproject` share.

Each part of an input pixel that lies in an output pixel gives a term. The terms are combined, and the output value is
computed from their total. So a rule must be computable from partial results, which a median is not.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpxtool.choices import Reduce
from hpxtool.errors import InputError
from hpxtool.model.skymap import Column
from hpxtool.types import Array

Factor = Array | float

_NEARLY_FULL = 0.9
# The rim of any small image is partly covered, which is not worth a note.
_MANY = 0.5  # of the output pixels that have data


@dataclass(frozen=True)
class Rule:
    term: Callable[[Array, Factor, Factor], Array]
    """Return the terms for some values, given the area of each part and its share of its input pixel."""
    finish: Callable[[Array, Factor, Factor], Array]
    """Return the values for some totals, given the area with data in each output pixel and the pixel's whole area."""
    combine: np.ufunc = np.add
    neutral: float = 0
    """The term that changes nothing when it is combined with another."""
    adds_values: bool = False
    """Whether the total is simply the sum of the values, if each is a whole input pixel of area 1."""


def _same(values: Array, _first: Factor, _second: Factor) -> Array:
    return values


RULES: dict[Reduce, Rule] = {
    "mean": Rule(lambda values, area, _: values * area, lambda total, area, _: total / area, adds_values=True),
    "fraction": Rule(lambda values, area, _: values * area, lambda total, _, whole: total / whole, adds_values=True),
    "sum": Rule(lambda values, _, share: values * share, _same, adds_values=True),
    "variance": Rule(
        lambda values, area, _: values * (area * area), lambda total, area, _: total / area / area, adds_values=True
    ),
    "quadrature": Rule(lambda values, _, share: values * values * share, lambda total, _area, _whole: np.sqrt(total)),
    "min": Rule(_same, _same, np.minimum, np.inf),
    "max": Rule(_same, _same, np.maximum, -np.inf),
    "or": Rule(_same, _same, np.bitwise_or),
}


def rule_for(column: Column, rule: Reduce) -> Reduce:
    """Check that a rule suits a column, and return the rule that does its work."""
    if rule == "or" and not column.holds_integers:
        raise InputError(f"--reduce or combines bits, but {column.variable} does not hold integers.")
    return "max" if rule == "or" and column.field.code == "L" else rule


class CoverageCount:
    """Counts the output pixels that are the mean of only a part of their area. Any thread may add to it."""

    def __init__(self) -> None:
        self._with_data = self._partly_covered = 0.0
        self._lock = threading.Lock()

    def add(self, areas: Array, whole: Factor, weight: float = 1) -> None:
        """Count pixels, each `weight` times, from the area that has data and their whole area."""
        with_data, nearly_full = np.count_nonzero(areas > 0), np.count_nonzero(areas >= _NEARLY_FULL * whole)
        with self._lock:
            self._with_data += weight * with_data
            self._partly_covered += weight * (with_data - nearly_full)

    def note(self) -> str:
        """Return a note if many pixels were only partly covered, and otherwise an empty string."""
        if self._partly_covered <= _MANY * self._with_data:
            return ""
        return (
            f"{self._partly_covered / self._with_data:.0%} of the output pixels with data are only partly covered, and "
            "hold the mean of that part. --coverage adds the covered fraction, and --reduce fraction counts the rest "
            "as 0."
        )
