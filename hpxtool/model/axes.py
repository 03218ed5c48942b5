"""The axes of a map other than the sky, such as energy or time, and the planes along them."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

import numpy as np

from hpxtool.model.units import converted_value
from hpxtool.types import Array

_MAX_LISTED_VALUES = 8
_MICROSECOND = timedelta(microseconds=1)


@dataclass(frozen=True, eq=False)
class Axis:
    """An axis other than the sky, such as energy or time. Planes on the same axis refer to the same object."""

    name: str
    """The file's name for the axis, or else `energy`, `frequency` or `time`, or `element` if nothing is known."""
    length: int
    values: Array | None = None
    """The coordinate of each plane. For a band, this is its centre."""
    unit: str = ""
    bounds: Array | None = None
    """The two edges of each band, in the same unit and calendar."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """Other metadata from the file: a CF `calendar`, or FITS keywords such as `CTYPE` and `RESTFRQ`."""
    first: int = 0
    """The index of the first plane in the input, which is not 0 after `--select`."""
    labels: tuple[str, ...] = ()
    """The name of each plane, if the coordinate is text, as for the members of an ensemble."""
    collapsed_by: str = ""
    """The rule of `--collapse`, if that made the only plane."""
    numbers: tuple[int, ...] = ()
    """The index in the input of each plane, if planes between them were left out."""

    @property
    def is_described(self) -> bool:
        """Whether anything is known about the planes besides their number."""
        return self.values is not None or bool(self.labels)

    def subset(self, places: Sequence[int]) -> "Axis":
        """Return a new axis with only the planes at these indices."""
        values, bounds = (None if each is None else each[list(places)] for each in (self.values, self.bounds))
        labels = tuple(self.labels[place] for place in places) if self.labels else ()
        axis = replace(self, length=len(places), values=values, bounds=bounds, labels=labels)
        numbers = () if isinstance(places, range) and not self.numbers else tuple(map(self.number, places))
        return replace(axis, first=self.number(places[0]), numbers=numbers)

    def number(self, index: int) -> int:
        """Return the index in the input of one plane."""
        return self.numbers[index] if self.numbers else self.first + index

    @property
    def is_spectral(self) -> bool:
        return self.name.lower().startswith(("ener", "freq", "wav")) or self.unit.endswith(("eV", "Hz"))

    @property
    def is_logarithmic(self) -> bool:
        """Whether the planes are energies, which are compared by their ratios and not their differences."""
        return self.name.lower().startswith("energy") and self.values is not None and bool((self.values > 0).all())

    @property
    def has_dates(self) -> bool:
        return self.values is not None and bool(self.date(int(np.isfinite(self.values).argmax())))

    @property
    def has_epoch(self) -> bool:
        """Whether the unit counts from a date. cftime cannot make dates of all such units, or in all calendars."""
        return " since " in self.unit.lower()

    @property
    def is_climatology(self) -> bool:
        """Whether each plane combines the same season of many years. Its bounds then enclose all those years."""
        return "climatology" in self.attributes

    @property
    def calendar(self) -> str:
        return str(self.attributes.get("calendar", "standard")).strip().lower() or "standard"

    @property
    def summary(self) -> str:
        """A clause that shows the values, such as `level has the values 850 hPa, 500 hPa`."""
        if self.length <= _MAX_LISTED_VALUES:
            return f"{self.name} has the values {', '.join(map(self.value_text, range(self.length)))}"
        return f"{self.name} has {self.length:,} values from {self.value_text(0)} to {self.value_text(self.length - 1)}"

    def facts(self) -> dict[str, Any]:
        """Return what `info` reports of the axis."""
        ends = [] if self.values is None else [float(each) for each in self.values[[0, -1]]]
        first, last = ends if ends and np.isfinite(ends).all() else (None, None)
        facts = {"name": self.name, "length": self.length, "unit": self.unit or None, "first": first, "last": last}
        if self.labels or self.has_dates:
            facts |= {"first_label": self.value_text(0), "last_label": self.value_text(self.length - 1)}
        return facts

    def date(self, index: int) -> str:
        """Return the date of one plane, without the time of day at midnight, or "" if the axis has no dates."""
        if self.values is None or not self.has_epoch:
            return ""
        import cftime

        unit, factor = self._unit_for_cftime
        # For NaN, cftime returns no date object, which gives the TypeError or the AttributeError.
        with suppress(ValueError, TypeError, OverflowError, AttributeError), warnings.catch_warnings(action="ignore"):
            date = cftime.num2date(self.values[index].item() / factor, unit, self.calendar)
            # A fraction of a day is seldom exact, least of all in float32.
            step = 10**6 if self.values.dtype == np.float32 else 10**3
            date += timedelta(microseconds=round(date.microsecond / step) * step - date.microsecond)
            return str(date.isoformat()).removesuffix("T00:00:00")
        return ""

    def value_of_date(self, date: object) -> float:
        """Return the coordinate of a `cftime.datetime`, on an axis that has dates."""
        import cftime

        unit, factor = self._unit_for_cftime
        return float(cftime.date2num(date, unit, self.calendar)) * factor

    def converted(self, numbers: Array, target: "Axis") -> Array | None:
        """Convert numbers from this axis's unit and calendar to those of `target`. Return None if that fails."""
        if self.unit == target.unit and (self.calendar == target.calendar or not self.has_epoch):
            return numbers
        if not (self.has_epoch and target.has_epoch):
            factor = converted_value(1, self.unit, target.unit, is_spectral=False)
            return None if factor is None else numbers.astype(np.float64) * factor
        import cftime

        (unit, divisor), (new_unit, factor) = self._unit_for_cftime, target._unit_for_cftime
        result, is_known = numbers.astype(np.float64) / divisor, np.isfinite(numbers)
        with suppress(ValueError, TypeError, OverflowError), warnings.catch_warnings(action="ignore"):
            if self.calendar == target.calendar:
                # Making a date of each number would take seconds for a long series.
                (zero, one), (new_zero, new_one) = (
                    cftime.num2date([0, 1], each, self.calendar) for each in (unit, new_unit)
                )
                size, new_size, shift = (
                    each / _MICROSECOND for each in (one - zero, new_one - new_zero, zero - new_zero)
                )
                result = (np.rint(result * size) + shift) / new_size
            else:
                dates = cftime.num2date(result[is_known], unit, self.calendar)
                result[is_known] = cftime.date2num(dates, new_unit, target.calendar)
            result *= factor
            return result
        return None

    @property
    def _unit_for_cftime(self) -> tuple[str, int]:
        """A unit that cftime knows, and its size in the axis's unit. xarray also writes nanoseconds."""
        unit = self.unit.strip().replace("nanoseconds", "microseconds")
        return unit, 1000 if "nanoseconds" in self.unit else 1

    def value_text(self, index: int) -> str:
        """Return the coordinate of one plane, such as `316.2 GeV` or `2020-03-01`, or else an empty string."""
        if self.values is None:
            return self.labels[index] if self.labels else ""
        scale = str(self.attributes.get("TIMESYS", "")).upper().removeprefix("UTC")
        return (f"{date} {scale}" if (date := self.date(index)) else f"{self.values[index]:.7g} {self.unit}").rstrip()

    def range_text(self, span: range) -> str:
        """Return the lowest and the highest edge of some bands, such as `1 GeV to 10 GeV`."""
        assert self.bounds is not None
        edges = self.bounds[span.start : span.stop]
        ends = replace(self, values=np.array([np.fmin.reduce(edges, axis=None), np.fmax.reduce(edges, axis=None)]))
        return f"{ends.value_text(0)} to {ends.value_text(1)}"

    def plane_name(self, index: int) -> str:
        return f"{self.collapsed_by} over {self.name}" if self.collapsed_by else f"{self.name} {self.number(index)}"

    def label(self, index: int) -> str:
        """Return a label for one plane, such as `energy 2 (316.2 GeV)`."""
        value = self.value_text(index)
        if self.collapsed_by:
            value = "" if self.bounds is None else self.range_text(range(1))
        return f"{self.plane_name(index)} ({value})" if value else self.plane_name(index)


@dataclass(frozen=True)
class Plane:
    """The position of a column in a variable that has extra axes."""

    variable: str
    axes: tuple[Axis, ...]
    """The axes, with the slowest first, as in numpy."""
    index: tuple[int, ...]

    @property
    def flat_index(self) -> int:
        return int(np.ravel_multi_index(self.index, [axis.length for axis in self.axes]))

    @property
    def label(self) -> str:
        return ", ".join(axis.label(at) for axis, at in zip(self.axes, self.index, strict=True))


def planes_of(variable: str, axes: tuple[Axis, ...]) -> list[Plane]:
    """Return every plane of a variable, with the last axis varying fastest."""
    return [Plane(variable, axes, index) for index in np.ndindex(*(axis.length for axis in axes))]
