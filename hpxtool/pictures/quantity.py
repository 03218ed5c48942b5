"""What the colours of a picture stand for."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from hpxtool.numerics.types import Array
from hpxtool.sources.axes import Axis
from hpxtool.sources.converted import as_floats
from hpxtool.sources.meaning import absent_value, is_probability, kind_of
from hpxtool.sources.skymap import Column

_FEW = 6
_FEW_WHOLE = 16  # small integers have short labels
_PREFIXES = ("", "k", "M", "G", "T", "P")
_PREFIXED = re.compile(r"([kMGTP]?)(eV|Hz)")


@dataclass(frozen=True)
class Quantity:
    name: str
    unit: str = ""
    plane: str = ""
    """Which it is, of a variable that has axes."""
    is_probability: bool = False
    few_values: list[float] = field(default_factory=list)
    """All that it takes, if it is a mask or the like."""
    gap: float | None = None
    """Its value where it lists no pixel, if it has one there."""

    @classmethod
    def of(cls, column: Column, shown: Iterable[Array]) -> "Quantity":
        """`shown` are the values in the picture. Where they are means, the column itself says if it has only a few."""
        few: list[float] = []
        if not is_probability(column) and kind_of(column) != "counts":
            few = few_values(shown) or few_values(values for values, _ in as_floats(column).source.samples())
        name = column.variable if column.plane else column.name
        unit = column.field.unit or ("counts" if column.field.kind == "counts" else "")
        gap = absent_value(column)
        return cls(name, unit, plane_label(column), is_probability(column), few if gap is None else [0.0, 1.0], gap)


def few_values(parts: Iterable[Array]) -> list[float]:
    """The distinct values, or none if there are many."""
    found: list[float] = []
    for part in parts:
        rest = part[np.isfinite(part)]
        for value in found:
            rest = rest[rest != value]
        while rest.size:
            found.append(float(rest[0]))
            are_small = all(each.is_integer() and abs(each) < 1000 for each in found)
            if len(found) > (_FEW_WHOLE if are_small else _FEW):
                return []
            rest = rest[rest != rest[0]]
    return sorted(found)


def plane_label(column: Column) -> str:
    """Such as `energy 2 (316 to 562 MeV)`."""
    if column.plane is None:
        return ""
    return ", ".join(map(_place_on, column.plane.axes, column.plane.index))


def _place_on(axis: Axis, index: int) -> str:
    prefixed = _PREFIXED.fullmatch(axis.unit)
    if prefixed is None or axis.values is None or not 0 < axis.values[index] < np.inf:
        return axis.label(index)
    own = _PREFIXES.index(prefixed[1])
    best = int(np.clip(own + np.log10(axis.values[index]) // 3, 0, len(_PREFIXES) - 1))
    values = np.atleast_1d(axis.values[index] if axis.bounds is None else axis.bounds[index]) * 1000.0 ** (own - best)
    # Bands are wide, and channels may be very close.
    digits = 4 if prefixed[2] == "eV" else 7
    numbers = " to ".join(f"{value:.{digits}g}" for value in values)
    return f"{axis.name} {axis.first + index} ({numbers} {_PREFIXES[best]}{prefixed[2]})"
