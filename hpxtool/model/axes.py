"""The axes of a map other than the sky, such as energy or time, and the planes along them."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpxtool.types import Array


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
    """The two edges of each band."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """Other metadata from the file: a CF `calendar`, or FITS keywords such as `CTYPE` and `RESTFRQ`."""
    first: int = 0
    """The index of the first plane in the input, which is not 0 after `--select`."""
    labels: tuple[str, ...] = ()
    """The name of each plane, if the coordinate is text, as for the members of an ensemble."""

    @property
    def is_described(self) -> bool:
        """Whether anything is known about the planes besides their number."""
        return self.values is not None or bool(self.labels)

    def subset(self, places: Sequence[int]) -> "Axis":
        """Return a new axis with only the planes at these indices."""
        values, bounds = (None if each is None else each[list(places)] for each in (self.values, self.bounds))
        labels = tuple(self.labels[place] for place in places) if self.labels else ()
        first = self.first + places[0]
        return replace(self, length=len(places), values=values, bounds=bounds, first=first, labels=labels)

    def date(self, index: int) -> str:
        """Return the date of one plane, or an empty string if the axis has no dates."""
        calendar = str(self.attributes.get("calendar", "standard"))
        return "" if self.values is None else _date_text(self.values[index].item(), self.unit, calendar)

    def value_text(self, index: int) -> str:
        """Return the coordinate of one plane, such as `316.2 GeV` or `2020-03-01`, or else an empty string."""
        if self.values is None:
            return self.labels[index] if self.labels else ""
        return self.date(index) or f"{self.values[index]:.7g} {self.unit}".rstrip()

    def label(self, index: int) -> str:
        """Return a label for one plane, such as `energy 2 (316.2 GeV)`."""
        value = self.value_text(index)
        return f"{self.name} {self.first + index} ({value})" if value else f"{self.name} {self.first + index}"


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


def _date_text(value: float, unit: str, calendar: str) -> str:
    """Return a date in its own calendar, without the time of day at midnight. Return "" if the unit names no date."""
    if " since " not in unit.lower():
        return ""
    import cftime

    # For NaN, cftime returns no date object, which gives the AttributeError.
    with suppress(ValueError, TypeError, OverflowError, AttributeError), warnings.catch_warnings(action="ignore"):
        return str(cftime.num2date(value, unit, calendar.lower()).isoformat()).removesuffix("T00:00:00")
    return ""
