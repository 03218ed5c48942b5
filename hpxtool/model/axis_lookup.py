"""Finding the planes of an axis by their values (`--at`): numbers with units, dates, or names."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from hpxtool.errors import InputError, OptionError, counted
from hpxtool.model.axes import Axis
from hpxtool.model.units import converted_value
from hpxtool.types import Array

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\d\s.,+-].*)?")
_DATE = re.compile(
    r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d+)?))?)?(?:Z|\+00:?00)?)?)?)?",
    re.IGNORECASE,
)
_PERIOD_NAMES = ("year", "month", "day", "hour", "minute", "second")
_FLOAT32_ROUNDING = 1e-6  # relative: many files hold values that once were float32
_MAX_ROUNDING = 1e-3  # of the smallest step


@dataclass(frozen=True)
class ValueChoice:
    """One value as the user typed it, or the two ends of a range. An empty end is open."""

    ends: tuple[str, ...]

    @classmethod
    def of(cls, axis_name: str, given: object) -> "ValueChoice":
        """Parse text, a pair, a slice, or anything that prints as a number, a quantity or a date."""
        if isinstance(given, slice) and given.step is None:
            given = given.start, given.stop
        parts = given if isinstance(given, tuple | list) else str(given).split("..")
        ends = tuple("" if part is None else str(part).strip() for part in parts)
        if len(ends) > 2 or not any(ends) or "..." in str(given):
            raise OptionError(f"--at {axis_name}={given} is neither AXIS=VALUE nor AXIS=LOW..HIGH.")
        return cls(ends)

    def __str__(self) -> str:
        return "..".join(self.ends)


@dataclass(frozen=True)
class _TypedValue:
    """A typed value, in the unit of the axis. A date stands for a whole period, which ends just before `stop`."""

    start: float
    stop: float | None = None
    period: str = ""


def planes_at(owner: str, axis: Axis, choice: ValueChoice) -> tuple[range, str]:
    """Return the planes that `--at` asks for, and a note if their values are not exactly those that were typed."""
    return _AxisLookup(owner, axis, choice).find()


class _AxisLookup:
    def __init__(self, owner: str, axis: Axis, choice: ValueChoice) -> None:
        self._owner, self._axis, self._ends = owner, axis, choice.ends
        self._option = f"--at {axis.name}={choice}"
        if not axis.is_described:
            raise InputError(f"The axis {axis.name} of {owner} has no values for --at. Choose by index, with --select.")
        self._values = np.arange(axis.length, dtype=float) if axis.values is None else axis.values.astype(float)
        steps = np.diff(np.unique(self._values[np.isfinite(self._values)]))
        # Dates often count from long ago, so that a part in a million would be many minutes.
        is_precise = axis.has_dates and axis.values is not None and axis.values.itemsize > 4
        rounding = np.abs(self._values) * (1e-14 if is_precise else _FLOAT32_ROUNDING)
        self._slack = np.minimum(rounding, _MAX_ROUNDING * steps.min(initial=np.inf))

    def find(self) -> tuple[range, str]:
        typed = [self._parse(text) if text else None for text in self._ends]
        if len(typed) == 2:
            return self._range(*typed)
        assert typed[0] is not None
        return self._range(typed[0], typed[0]) if typed[0].period in ("year", "month") else self._one(typed[0])

    def _range(self, low: _TypedValue | None, high: _TypedValue | None) -> tuple[range, str]:
        if low and high and low.start > high.start and (high.stop is None or low.start >= high.stop):
            low, high = high, low
        places = np.flatnonzero(self._within(low, high))
        if not places.size:
            raise self._error("matches no plane")
        span = range(places[0], places[-1] + 1)
        if len(span) > len(places):
            raise InputError(
                f"{self._option} matches planes of {self._owner} that have others between them, since the axis is "
                "not sorted. Choose by index, with --select."
            )
        return span, self._note_on_edges(span, low, high)

    def _within(self, low: _TypedValue | None, high: _TypedValue | None) -> Array:
        highest, lowest = self._values + self._slack, self._values - self._slack
        is_within: Array = highest >= (low.start if low else -np.inf)
        if high:
            is_within &= lowest <= high.start if high.stop is None else highest < high.stop
        return is_within

    def _note_on_edges(self, span: range, low: _TypedValue | None, high: _TypedValue | None) -> str:
        """Say how far the chosen bands reach, if that is not the range that was asked for."""
        axis = self._axis
        if axis.bounds is None:
            return ""
        (lows, highs), slack = np.sort(axis.bounds.astype(float), axis=1).T, 4 * self._slack
        limits = ([low.start] if low else []) + ([high.start if high.stop is None else high.stop] if high else [])
        cuts_band = any(((lows + slack < limit) & (limit < highs - slack)).any() for limit in limits)
        # Some models stamp a monthly mean with the end of its month.
        is_before = low is not None and highs[span.start : span.stop].min() <= low.start
        if not (cuts_band or is_before):
            return ""
        return (
            f"{self._option} takes each band whose coordinate lies in that range: {counted(len(span), 'band')} from "
            f"{axis.range_text(span)}."
        )

    def _one(self, typed: _TypedValue) -> tuple[range, str]:
        axis, distances = self._axis, np.nan_to_num(np.abs(self._values - typed.start), nan=np.inf)
        equal = np.flatnonzero(distances <= self._slack)
        in_period = np.flatnonzero(self._within(typed, typed))
        if len(equal) > 1:
            raise InputError(
                f"{self._option} matches the planes {equal[0]} and {equal[1]} of {self._owner}. Choose one by index, "
                "with --select."
            )
        if equal.size:
            index, how = int(equal[0]), ""
        elif (band := self._band_holding(typed.start)) is not None:
            index, how = band, "the band that holds it"
        elif in_period.size:
            index, how = int(in_period[distances[in_period].argmin()]), f"the first plane of that {typed.period}"
        else:
            index, how = self._nearest(typed.start, distances), "the nearest plane"
        note = f"{self._option} takes {how}: {axis.label(index)}." if how else ""
        if len(in_period) > 1:
            whole = f"--at {axis.name}={self._ends[0]}..{self._ends[0]}"
            note = (
                f"{self._option} takes one plane: {axis.label(index)}. For all {len(in_period):,} planes of that "
                f"{typed.period}, pass {whole}."
            )
        return range(index, index + 1), note

    def _band_holding(self, value: float) -> int | None:
        """Return the band that holds a value. An edge belongs to the band above it, if there is one."""
        if self._axis.bounds is None:
            return None
        lows, highs = np.sort(self._axis.bounds.astype(float), axis=1).T
        holding = np.flatnonzero((lows - self._slack <= value) & (value <= highs + self._slack))
        return int(holding[lows[holding].argmax()]) if holding.size else None

    def _nearest(self, value: float, distances: Array) -> int:
        values = self._values
        if not ((values < value).any() and (values > value).any()):
            raise self._error("is outside the axis")
        if self._axis.is_logarithmic:
            distances = np.abs(np.log(values / value))
        # Of two planes that are equally near, xarray takes the one with the larger value.
        nearest = np.flatnonzero(distances == distances.min())
        return int(nearest[values[nearest].argmax()])

    def _parse(self, text: str) -> _TypedValue:
        axis = self._axis
        if axis.values is None:
            return _TypedValue(self._label_index(text))
        if axis.has_dates and (date := _DATE.fullmatch(text)):
            return self._parse_date([part for part in date.groups() if part])
        if (quantity := _QUANTITY.fullmatch(text)) is None or (axis.has_dates and quantity[2]):
            wanted = "a date, such as 2020-03-01 or 2020-03-01T06:00" if axis.has_dates else "a number"
            raise self._error(f"needs {wanted}")
        # In 1..10GeV, the unit applies to both ends.
        last = _QUANTITY.fullmatch(self._ends[-1])
        unit = quantity[2] or (last and last[2])
        if not unit or unit == axis.unit:
            return _TypedValue(float(quantity[1]))
        if (value := converted_value(float(quantity[1]), unit, axis.unit, is_spectral=axis.is_spectral)) is None:
            own = f"cannot be converted to {axis.unit}" if axis.unit else "the axis does not have"
            raise self._error(f"has the unit {unit}, which {own}")
        return _TypedValue(value)

    def _label_index(self, text: str) -> int:
        labels = [label.strip() for label in self._axis.labels]
        for names, wanted in ((labels, text), ([label.lower() for label in labels], text.lower())):
            if names.count(wanted) == 1:
                return names.index(wanted)
        raise self._error("does not name exactly one plane")

    def _parse_date(self, parts: list[str]) -> _TypedValue:
        import cftime

        period, calendar = _PERIOD_NAMES[len(parts) - 1], self._axis.calendar
        numbers = [float(part) for part in parts] + [0.0, 1, 1, 0, 0, 0][len(parts) :]
        with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            start = cftime.datetime(*map(int, numbers), calendar=calendar) + timedelta(seconds=numbers[-1] % 1)
            if period in ("year", "month"):
                years, months = divmod(start.month - 1 + (12 if period == "year" else 1), 12)
                stop = start.replace(year=start.year + years, month=months + 1)
            else:
                stop = start + timedelta(**{f"{period}s": 1e-3 if "." in parts[-1] else 1})
            return _TypedValue(self._axis.value_of_date(start), self._axis.value_of_date(stop), period)
        raise self._error(f"is not a date of the {calendar} calendar")

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._option} {problem}. In {self._owner}, {self._axis.summary}.")
