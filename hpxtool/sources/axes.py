"""The axes that a map can have beside the sky: energy, frequency, time, level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpxtool.numerics.types import Array


@dataclass(frozen=True, eq=False)
class Axis:
    """The planes that share an axis share this very object."""

    name: str
    """In lower case unless the file spells it: `energy`, `frequency`, `time`, or `element` if nothing is known."""
    length: int
    values: Array | None = None
    """One number for each plane. That of a band is its centre."""
    unit: str = ""
    bounds: Array | None = None
    """The two edges of each band."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """What else the format says of it: a CF `calendar`, or FITS keywords such as `CTYPE` and `RESTFRQ`."""
    first: int = 0
    """The number that the first plane has in the input, which is not 0 after `--select`."""

    def taken(self, places: Sequence[int]) -> "Axis":
        values, bounds = (None if each is None else each[list(places)] for each in (self.values, self.bounds))
        return replace(self, length=len(places), values=values, bounds=bounds, first=self.first + places[0])

    def label(self, index: int) -> str:
        """Such as `energy 2 (316.2 GeV)`."""
        value = "" if self.values is None else f" ({self.values[index]:.7g} {self.unit}".rstrip() + ")"
        return f"{self.name} {self.first + index}{value}"


@dataclass(frozen=True)
class Plane:
    """Where a column stands in a variable that has axes."""

    variable: str
    axes: tuple[Axis, ...]
    """The slowest first, as in numpy."""
    index: tuple[int, ...]

    @property
    def flat_index(self) -> int:
        return int(np.ravel_multi_index(self.index, [axis.length for axis in self.axes]))

    @property
    def label(self) -> str:
        return ", ".join(axis.label(at) for axis, at in zip(self.axes, self.index, strict=True))


def planes_of(variable: str, axes: tuple[Axis, ...]) -> list[Plane]:
    """Every plane, with the last axis running fastest."""
    return [Plane(variable, axes, index) for index in np.ndindex(*(axis.length for axis in axes))]
