"""Finding the planes of an axis by their values (`--at`): numbers with units, dates, or names."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from hpxtool.errors import InputError, OptionError, counted, warn
from hpxtool.model.axes import Axis
from hpxtool.model.units import converted_value
from hpxtool.objects import DataArray
from hpxtool.types import Array

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\d\s.,+-].*)?")
_DATE = re.compile(
    r"(\d{4,5})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d+)?))?)?(?:Z|\+00:?00)?)?)?)?",
    re.IGNORECASE,
)
_YEAR_OR_NUMBER = re.compile(r"0|[1-9]\d{0,4}")  # with a leading zero, as in 0850, it can only be a year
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
class ValueList:
    """Several single values, whose planes are taken in this order. Only Python can give them."""

    values: tuple[ValueChoice, ...]


def parse_values(axis_name: str, given: Any) -> ValueChoice | ValueList:
    """Parse what `--at` has for one axis: a value, a range, or a list or an array of values."""
    if isinstance(given, DataArray):
        given = given.values[()]
    if isinstance(given, list) and len(given) == 2:
        choice = ValueChoice.of(axis_name, given)
        warn(
            f"A list of two values of {axis_name} is read as a range. For that range, pass the tuple in "
            f"--at {axis_name}={choice}. For only those two planes, give a numpy array."
        )
        return choice
    if not (isinstance(given, list | range) or len(getattr(given, "shape", ())) > 0):
        return ValueChoice.of(axis_name, given)
    items = [each.values[()] if isinstance(each, DataArray) else each for each in given]
    if not items or any(
        isinstance(each, list | tuple | slice | None) or np.ndim(each) or ".." in str(each) for each in items
    ):
        raise OptionError(f"--at needs a list or a 1-D array of one or more single values for {axis_name}.")
    return ValueList(tuple(ValueChoice.of(axis_name, each) for each in items))


@dataclass(frozen=True)
class _TypedValue:
    """A typed value, in the unit of the axis. A date stands for a whole period, which ends just before `stop`."""

    start: float
    stop: float | None = None
    period: str = ""


def planes_at(owner: str, axis: Axis, choice: ValueChoice | ValueList) -> tuple[Sequence[int], list[str]]:
    """Return the planes that `--at` asks for, and notes if they may not be those that were meant.

    Planes that follow each other are a range.
    """
    lookup = _AxisLookup(owner, axis)
    if isinstance(choice, ValueChoice):
        return lookup.find(choice)
    taken_by: dict[int, ValueChoice] = {}
    noted = []
    for value in choice.values:
        span, notes = lookup.find(value)
        noted += [notes] if any(notes) else []
        for index in span:
            if index in taken_by:
                raise InputError(
                    f"The values {taken_by[index]} and {value} of --at both take {axis.label(index)} of {owner}. Give "
                    "each plane once."
                )
            taken_by[index] = value
    notes = noted[0] if noted else []
    if len(noted) > 1:
        notes.append(f"A similar note applies to {len(noted) - 1:,} more of the values of {axis.name} in --at.")
    places = tuple(taken_by)
    span = range(places[0], places[0] + len(places))
    return span if places == tuple(span) else places, notes


class _AxisLookup:
    def __init__(self, owner: str, axis: Axis) -> None:
        self._owner, self._axis = owner, axis
        if not axis.is_described:
            raise InputError(
                f"The axis {axis.name} of {owner} has no values that --at can use. Choose by index, with --select."
            )
        self._values = np.arange(axis.length, dtype=float) if axis.values is None else axis.values.astype(float)
        # The bounds of a climatology overlap, so they cannot say which plane holds a date.
        has_bands = axis.bounds is not None and not axis.is_climatology
        self._bands = np.sort(np.asarray(axis.bounds, float), axis=1).T if has_bands else None
        steps = np.diff(np.unique(self._values[np.isfinite(self._values)]))
        # Dates often count from long ago, so that a part in a million would be many minutes.
        is_precise = axis.has_dates and axis.values is not None and axis.values.itemsize > 4
        rounding = np.abs(self._values) * (1e-14 if is_precise else _FLOAT32_ROUNDING)
        self._slack = np.minimum(rounding, _MAX_ROUNDING * steps.min(initial=np.inf))

    def find(self, choice: ValueChoice) -> tuple[range, list[str]]:
        self._ends, self._option = choice.ends, f"--at {self._axis.name}={choice}"
        self._notes: list[str] = []
        typed = self._parse_ends()
        if len(typed) == 2 or (typed[0] and typed[0].period in ("year", "month")):
            span, note = self._range(typed[0], typed[-1])
        else:
            assert typed[0] is not None
            span, note = self._one(typed[0])
        return span, [*self._notes, note]

    def _parse_ends(self) -> list[_TypedValue | None]:
        """Read all that was typed in one way: as names, as dates, or as numbers."""
        axis, given = self._axis, [text for text in self._ends if text]
        if axis.values is None:
            return [_TypedValue(self._label_index(text)) if text else None for text in self._ends]
        is_bare = all(map(_YEAR_OR_NUMBER.fullmatch, given))
        looks_like_years = all(len(text) == 4 and text.isdigit() for text in given)
        if not axis.has_dates:
            if axis.has_epoch and looks_like_years:
                self._notes.append(f"{self._option} is read as numbers, and not as years, since {self._why_no_dates}.")
            return self._parse_numbers()
        if is_bare:
            return self._years_or_numbers(looks_like_years=looks_like_years)
        is_date = [_DATE.fullmatch(text) is not None for text in given]
        if all(is_date):
            return self._parse_dates()
        if any(date and not _YEAR_OR_NUMBER.fullmatch(text) for date, text in zip(is_date, given, strict=True)):
            raise self._error("needs a date at both ends, or a number at both")
        return self._parse_numbers()

    def _years_or_numbers(self, *, looks_like_years: bool) -> list[_TypedValue | None]:
        """Read whole numbers on an axis of dates, in the one way that puts them on the axis."""
        axis, numbers = self._axis, self._parse_numbers()
        years = [self._date([text]) if text else None for text in self._ends]
        if years.count(None) > numbers.count(None):
            return numbers  # most calendars have no year 0
        in_years, in_numbers = (self._within(*self._ascending(each[0], each[-1])) for each in (years, numbers))
        # A range such as 1990..2030 counts as on an axis that it encloses, but 0..2400 is no likely range of years.
        may_enclose = looks_like_years and all(self._ends)
        fits_years = any(map(self._is_on_axis, years)) or (may_enclose and in_years.any())
        fits_numbers = any(map(self._is_on_axis, numbers)) or (may_enclose and in_numbers.any())
        takes_years = fits_years or (looks_like_years and not fits_numbers)
        if len(numbers) == 1 or not np.array_equal(in_years, in_numbers):
            low, high = self._ascending(numbers[0], numbers[-1])
            months = (f"{end.start:04.0f}-{month}" if end else "" for end, month in ((low, "01"), (high, "12")))
            for_years = f"--at {axis.name}={'..'.join(months)} for years"
            for_numbers = f"--at {axis.name}={'..'.join(text and f'{text}.0' for text in self._ends)} for {axis.unit}"
            # One number takes the nearest plane, but a range between two planes takes none.
            if fits_years and fits_numbers and (len(numbers) == 1 or in_numbers.any()):
                raise InputError(
                    f"{self._option} has two meanings in {self._owner}. Pass {for_years}, or {for_numbers}."
                )
            # An open range of years has planes even if its end lies far from the axis.
            if looks_like_years and in_years.any() and not fits_years:
                meaning, other = ("years", for_numbers) if takes_years else (axis.unit, for_years)
                self._notes.append(f"{self._option} is read as {meaning}. Pass {other}.")
        return years if takes_years else numbers

    def _is_on_axis(self, typed: _TypedValue | None) -> bool:
        """Return whether a value or a period lies between the first and the last plane, or their bounds."""
        if typed is None:
            return False
        edges = np.append(self._values, [] if self._bands is None else self._bands)
        first, last = np.fmin.reduce(edges), np.fmax.reduce(edges)
        if typed.stop is None:
            return bool(first <= typed.start <= last)
        return bool(first < typed.stop and (typed.start < last or (self._values >= typed.start).any()))

    @staticmethod
    def _ascending(low: _TypedValue | None, high: _TypedValue | None) -> tuple[_TypedValue | None, _TypedValue | None]:
        is_reversed = low and high and low.start > high.start and (high.stop is None or low.start >= high.stop)
        return (high, low) if is_reversed else (low, high)

    def _range(self, low: _TypedValue | None, high: _TypedValue | None) -> tuple[range, str]:
        low, high = self._ascending(low, high)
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
        if self._bands is None:
            return ""
        axis, (lows, highs), slack = self._axis, self._bands, 4 * self._slack
        start = low.start if low else -np.inf
        stop = np.inf if high is None else high.start if high.stop is None else high.stop
        cuts_band = any(((lows + slack < limit) & (limit < highs - slack)).any() for limit in (start, stop))
        is_inside = (start <= lows + slack) & (lows + slack < stop) & (highs - slack <= stop)
        left_out = np.flatnonzero(is_inside & ~self._within(low, high))
        if not (cuts_band or left_out.size or (low and self._ends_before(span, low))):
            return ""
        note = (
            f"{self._option} takes each band whose coordinate lies in that range: {counted(len(span), 'band')} from "
            f"{axis.range_text(span)}."
        )
        if not left_out.size:
            return note
        index = int(left_out[0])
        return (
            f"{note} The band from {axis.range_text(range(index, index + 1))} is left out, since its coordinate is "
            f"{axis.value_text(index)}."
        )

    def _ends_before(self, span: range, typed: _TypedValue) -> bool:
        """Return whether a chosen band is over when `typed` begins. Some models stamp a mean with its end."""
        if self._bands is None:
            return False
        lows, highs = self._bands[:, span.start : span.stop]
        return bool(((lows < highs) & (highs <= typed.start)).any())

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
            if typed.period == "day" and self._ends_before(range(index, index + 1), typed):
                how = f"the plane with that coordinate, which covers {axis.range_text(range(index, index + 1))}"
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
        if self._bands is None:
            return None
        lows, highs = self._bands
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

    def _parse_numbers(self) -> list[_TypedValue | None]:
        axis, quantities = self._axis, [_QUANTITY.fullmatch(text) for text in self._ends]
        units = [quantity[2] for quantity in quantities if quantity and quantity[2]]
        is_valid = all(quantity or not text for quantity, text in zip(quantities, self._ends, strict=True))
        if axis.has_dates and (units or not is_valid):
            raise self._error("needs a date, such as 2020-03-01 or 2020-03-01T06:00")
        if not is_valid:
            raise self._error(f"needs a number, since {self._why_no_dates}" if axis.has_epoch else "needs a number")
        # The unit of one end applies to both, as in 1..10GeV.
        if units and units[0] != axis.unit and quantities[-1] and not quantities[-1][2]:
            self._notes.append(f"{self._option} is read with the unit {units[0]} at both ends.")
        shared = units[0] if units else axis.unit
        return [self._number(float(each[1]), each[2] or shared) if each else None for each in quantities]

    def _number(self, number: float, unit: str) -> _TypedValue:
        axis = self._axis
        if unit == axis.unit:
            return _TypedValue(number)
        if (value := converted_value(number, unit, axis.unit, is_spectral=axis.is_spectral)) is None:
            own = f"cannot be converted to {axis.unit}" if axis.unit else "the axis does not have"
            raise self._error(f"has the unit {unit}, which {own}")
        return _TypedValue(value)

    @property
    def _why_no_dates(self) -> str:
        return f"cftime cannot make dates of {self._axis.unit} in the {self._axis.calendar} calendar"

    def _label_index(self, text: str) -> int:
        labels = [label.strip() for label in self._axis.labels]
        for names, wanted in ((labels, text), ([label.lower() for label in labels], text.lower())):
            if names.count(wanted) == 1:
                return names.index(wanted)
        raise self._error("does not name exactly one plane")

    def _parse_dates(self) -> list[_TypedValue | None]:
        matches = filter(None, map(_DATE.fullmatch, self._ends))
        dates = {match[0]: self._date([part for part in match.groups() if part]) for match in matches}
        for text, date in dates.items():
            if date is None:
                raise self._error(f"is not a date of the {self._axis.calendar} calendar")
            if (
                _YEAR_OR_NUMBER.fullmatch(text)
                and not self._is_on_axis(date)
                and self._is_on_axis(_TypedValue(int(text)))
            ):
                self._notes.append(f"{self._option} has a date at one end, so {text} is read as a year.")
        return [dates.get(text) for text in self._ends]

    def _date(self, parts: list[str]) -> _TypedValue | None:
        """Return the period that a year, a month and so on name, or None if the calendar has no such date."""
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
        return None

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._option} {problem}. In {self._owner}, {self._axis.summary}.")
