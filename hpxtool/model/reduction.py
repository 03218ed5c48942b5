"""A rule applied to the values of one column: the type of the result, and what becomes of blanks and absent pixels.

Blanks are left out, and a result is blank only if none of its values has data. An infinity is a value like any other.
"""

import threading

import numpy as np

from hpxtool.choices import Reduce
from hpxtool.errors import InputError
from hpxtool.geometry.ranges import split
from hpxtool.model.blanks import INT64_NULL
from hpxtool.model.converted import exactly
from hpxtool.model.meaning import Meaning
from hpxtool.model.rules import RULES, Factor
from hpxtool.model.skymap import Column, Scaling
from hpxtool.model.source import Source, TypeOnly
from hpxtool.types import Array, DType

FLOAT64, INT64 = np.dtype(">f8"), np.dtype(">i8")

_CACHED_VALUES = 1 << 16
_NEARLY_FULL = 0.9
_MANY = 0.5  # of the output pixels that have data: the rim of any small image is partly covered


class Reduction:
    """`terms` gives each value a term and a weight. The caller combines the terms with the ufunc `combine`, starting
    from `neutral`, and adds the weights. `finish` then computes the results. For a mode or a median, call `pick`.

    Floats keep their type. A minimum, a maximum, a mode and an OR keep the stored type, a sum of integers is int64, and
    any other result is float64.
    """

    def __init__(self, column: Column, rule: Reduce, *, integers_as: DType | None = None) -> None:
        """`integers_as` is FLOAT64 or INT64, if integers must not keep their type."""
        if rule == "or" and not column.holds_integers:
            raise InputError(f"The rule `or` combines bits, but {column.variable} does not hold integers.")
        self.name: Reduce = "max" if rule == "or" and column.field.code == "L" else rule
        self.column, self.rule, source = column, RULES[self.name], column.source
        self.keeps_type = self.rule.keeps_type and not integers_as and not (rule == "or" and _may_make_null(column))
        is_exact = column.holds_integers and (self.rule.keeps_type or rule == "sum") and integers_as != FLOAT64

        self.output = TypeOnly(source.dtype if column.is_plain_float else FLOAT64, None)
        """The type and the blank of the results."""
        self.term_dtype = np.dtype(np.int64 if is_exact else np.float64)
        if is_exact:
            self.output = TypeOnly(INT64, None if source.null is None else INT64_NULL)
        if self.keeps_type:
            self.output = TypeOnly(source.dtype, source.null)

        self.combine, self.neutral = self.rule.combine, 0.0
        self._compares_stored_values = self.keeps_type and self.name != "or"
        if self._compares_stored_values:
            self.term_dtype = source.dtype.newbyteorder("=")
        if self.name in ("min", "max"):
            takes_least = (self.name == "min") != (self._compares_stored_values and column.scaling.scale < 0)
            low, high = (-np.inf, np.inf) if self.term_dtype.kind == "f" else _limits(self.term_dtype)
            self.combine, self.neutral = (np.minimum, high) if takes_least else (np.maximum, low)

        self.may_overflow = is_exact and rule == "sum" and column.meaning.absent is None
        """Whether the weights are the sizes of the terms, whose total shows if a sum of integers has overflowed."""
        self.can_sum_raw_values = column.is_plain_float and self.rule.adds_values
        """Whether the terms are simply the values, provided that none is blank."""

    def result(self, source: Source, meaning: Meaning) -> Column:
        """Return the column whose `source` gives the results."""
        keeps_limits = self.rule.of_equal_pixels(2) == 1 and self.name not in ("fraction", "or")
        if not self.keeps_type:
            return self.column.with_values(source, meaning, keeps_limits=keeps_limits)
        column, field = self.column, self.column.field.without_range(keeps_limits=keeps_limits)
        return Column(field, source, column.scaling, column.element, column.plane, meaning)

    def numbers(self, stored: Array, has_data: Array | None = None) -> tuple[Array, Array | None]:
        """Return a new array in `term_dtype`, with `neutral` for each blank, and a mask of the data if any is blank."""
        column = self.column
        has_data = column.source.has_data(stored) if has_data is None else has_data
        with np.errstate(all="ignore"):
            if self._compares_stored_values:
                numbers = stored.astype(self.term_dtype)
            elif self.term_dtype.kind == "f":
                numbers = column.scaling.apply(stored)
            elif self.keeps_type:
                numbers = column.scaling.apply_exactly(stored)
            else:
                numbers = exactly(column, stored, self.term_dtype, has_data)
        if has_data.all():
            return numbers, None
        if self.neutral:
            np.putmask(numbers, ~has_data, self.neutral)
        else:
            bits = numbers.view(f"u{numbers.itemsize}")
            bits *= has_data  # unlike putmask, this is no slower for scattered blanks
        return numbers, has_data

    def terms(
        self, stored: Array, area: Factor = 1, count: Factor = 1, has_data: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the term and the weight of each stored value.

        `area` is the area that a value covers, times its weight if it has one. `count` is the number of input pixels in
        that area, and is below 1 for a part of a pixel.
        """
        numbers, has_data = self.numbers(stored, has_data)
        is_plain = not isinstance(area, np.ndarray) and area == count == 1
        with np.errstate(all="ignore"):
            if self.may_overflow:
                area = np.abs(numbers.astype(np.float64)) * count + 1
            terms = numbers if is_plain and self.rule.adds_values else self.rule.term(numbers, area, count)
        if has_data is None:
            return terms, area if isinstance(area, np.ndarray) else np.broadcast_to(area, terms.shape)
        return terms, has_data if is_plain and not self.may_overflow else has_data * area

    def finish(self, totals: Array, weights: Array, whole: Factor = 1, pixel_area: float = 1) -> Array:
        """Return the results, given the weight of a whole output pixel and that of one input pixel."""
        if self.may_overflow and weights.max(initial=0) >= -INT64_NULL:
            raise InputError(f"The sums of {self.column.variable} are too large for 64-bit integers. Take their mean.")
        areas: Factor = weights
        with np.errstate(all="ignore"):
            if (absent := self.column.meaning.absent) is not None:
                missing, areas = whole - weights, whole
                terms = self.rule.term(np.full(totals.shape, absent), missing, missing / pixel_area)
                totals = np.where(missing > 0, self.combine(totals, terms.astype(totals.dtype)), totals)
            results = self.rule.finish(totals, areas, whole)
            if self.keeps_type and not self._compares_stored_values:
                results = Scaling(1, -self.column.scaling.zero).apply_exactly(results)
            results = results.astype(self.output.dtype)
        results[weights == 0] = self.output.blank
        return results

    def pick(self, groups: Array, stored: Array, areas: Array, whole: int, count: int) -> Array:
        """Return the mode or the median of each of `count` groups, in which the areas of a whole pixel add to `whole`.

        The values must have data, and be sorted by group and then by their stored value.
        """
        assert self.rule.pick is not None
        results, scaling = np.full(count, self.output.blank, self.output.dtype), self.column.scaling
        if not len(groups):
            return results
        if (absent := self.column.meaning.absent) is not None:
            starts = np.flatnonzero(np.diff(groups, prepend=-1))
            places = np.r_[starts[1:], len(groups)] if absent else starts
            areas = np.insert(areas, places, whole - np.add.reduceat(areas, starts))
            groups, stored = np.insert(groups, places, groups[starts]), np.insert(stored, places, absent)
        if scaling.scale < 0:
            groups, stored, areas = groups[::-1], stored[::-1], areas[::-1]
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        with np.errstate(all="ignore"):
            values = stored if self.keeps_type or not scaling else scaling.apply(stored)
            results[groups[starts]] = self.rule.pick(values, areas, starts)
        return results


def _limits(dtype: DType) -> tuple[int, int]:
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)


def _may_make_null(column: Column) -> bool:
    """Return whether the OR of some values could equal the column's null, which needs a null of several bits."""
    if column.source.null is None or column.source.dtype.itemsize == 8 or column.field.code == "L":
        return False
    null = column.source.null + int(column.scaling.zero)
    return (null % (1 << 8 * column.source.dtype.itemsize)).bit_count() > 1


class PlaneTotals:
    """The running totals of planes of one shape, such as time steps or stamps."""

    def __init__(self, reduction: Reduction, shape: tuple[int, ...]) -> None:
        self._reduction, self._plane_count = reduction, 0
        self._totals = np.full(shape, reduction.neutral, reduction.term_dtype)
        # Most planes have no blanks, so only the difference from the number of planes is counted.
        self._extra_weights = np.zeros(shape, np.float64 if reduction.may_overflow else np.int32)

    @property
    def weights(self) -> Array:
        """The number of planes with data at each pixel, except in a sum of integers."""
        return self._extra_weights + self._plane_count

    def add(self, planes: Array) -> None:
        """Add one plane, or several along the first axis."""
        reduction, rows = self._reduction, planes.reshape(-1, self._totals.size or 1)  # a list may have no cells
        self._plane_count += len(rows)
        for span in split(range(self._totals.size), _CACHED_VALUES):
            part = slice(span.start, span.stop)
            terms, totals = rows[:, part], self._totals.reshape(-1)[part]
            has_data = reduction.column.source.has_data(terms)
            if not (reduction.column.is_plain_float and has_data.all()):
                terms, weights = reduction.terms(terms, has_data=has_data)
                extra = weights - np.int8(1)
                self._extra_weights.reshape(-1)[part] += extra[0] if len(rows) == 1 else extra.sum(axis=0)
            with np.errstate(all="ignore"):
                terms = terms[0] if len(rows) == 1 else reduction.combine.reduce(terms, dtype=totals.dtype)
                reduction.combine(totals, terms, out=totals)

    def result(self) -> Array:
        return self._reduction.finish(self._totals, self.weights, self._plane_count)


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
