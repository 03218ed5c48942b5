"""The HPX keywords that say where each column stands on the axes beside the sky. Axes are numbered through a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import isfinite
from typing import Any

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.headers.axis_cards import AxisWcs, taken
from hpxtool.headers.axis_tables import described_axis, description_cards
from hpxtool.headers.axis_types import type_of
from hpxtool.numerics.types import Array
from hpxtool.sources.axes import Axis, Plane

_VALUE_STEMS = {"HPXAV": "this image's", "HPXAL": "the lower bound of its", "HPXAH": "the upper bound of its"}


@dataclass(frozen=True)
class Place:
    """A `Plane` whose axes are still numbers."""

    variable: str
    axes: tuple[int, ...]
    index: tuple[int, ...]


def place_cards(number: int, plane: Plane, numbers: Mapping[Axis, int]) -> list[Card]:
    """For column record `number`."""
    words = (f"{numbers[axis]}:{at}/{axis.length}" for axis, at in zip(plane.axes, plane.index, strict=True))
    return [
        make_card(f"HPXP{number}", plane.variable, "the variable that it is a plane of"),
        make_card(f"HPXI{number}", " ".join(words), "axis:index/length"),
    ]


def read_places(keywords: Keywords, number: int, count: int) -> list[Place] | None:
    """Those of the `count` planes of column record `number`."""
    if not (text := keywords.text(f"HPXI{number}")):
        return None
    try:
        axes, index, shape = zip(*(map(int, word.replace("/", ":").split(":")) for word in text.split()), strict=True)
        first = int(np.ravel_multi_index(index, shape))
        indices = np.transpose(np.unravel_index(np.arange(first, first + count), shape)).tolist()
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"{keywords.owner} has an HPXI{number} card that is damaged.") from None
    variable = keywords.text(f"HPXP{number}")
    return [Place(variable, axes, tuple(each)) for each in indices]


def axis_record_cards(planes: list[Plane], numbers: Mapping[Axis, int], *, with_values: bool) -> list[Card]:
    """What the axes of an HDU's planes are and, for a single plane, its own values."""
    cards = []
    for axis, at in dict(pair for plane in planes for pair in zip(plane.axes, plane.index, strict=True)).items():
        cards += description_cards(axis, numbers[axis])
        if with_values and axis.values is not None:
            values = [axis.values[at].item(), *([] if axis.bounds is None else axis.bounds[at].tolist())]
            unit = f"[{axis.unit}] " if axis.unit else ""
            cards += [
                make_card(f"{stem}{numbers[axis]}", each if isfinite(each) else str(each), f"{unit}{whose} {axis.name}")
                for (stem, whose), each in zip(_VALUE_STEMS.items(), values, strict=False)
            ]
    return cards


@dataclass
class _Pieces:
    """What the HDUs have told of one axis."""

    keywords: Keywords
    rows: dict[int, list[object]] = field(default_factory=dict)
    """For each index that is present, its value and its bounds as far as they are known."""


class AxisGatherer:
    """It puts axes together from the planes that a file still has."""

    def __init__(self, tabled: Mapping[int, Axis]) -> None:
        self._tabled = tabled
        self._pieces: dict[int, _Pieces] = {}
        self.notes: list[str] = []

    def add(self, keywords: Keywords, places: list[Place], written: list[AxisWcs]) -> None:
        """`written` are the HDU's WCS axes beside the sky, as written."""
        present: dict[int, set[int]] = {}
        for place in places:
            for number, at in zip(place.axes, place.index, strict=True):
                present.setdefault(number, set()).add(at)
        own = dict(zip(places[0].axes[::-1], written, strict=False)) if places else {}
        for number, indices in present.items():
            rows = self._pieces.setdefault(number, _Pieces(keywords)).rows
            told = [keywords.get(f"{stem}{number}") for stem in _VALUE_STEMS if f"{stem}{number}" in keywords]
            wcs = own.get(number)
            if told or number in self._tabled or wcs is None or wcs.is_counting:
                rows |= {at: told or rows.get(at, []) for at in indices}
            else:
                factor = type_of(described_axis(keywords, number, 1, None, None)).factor
                rows |= {at: rows.get(at) or [float(wcs.value_at(np.array(at))) / factor] for at in indices}

    def planes(self, places: list[Place | None]) -> list[Plane | None]:
        axes = {number: self._axis(number, pieces) for number, pieces in self._pieces.items()}
        ranks = {
            number: {at: rank for rank, at in enumerate(sorted(each.rows))} for number, each in self._pieces.items()
        }

        def plane(place: Place) -> Plane:
            index = tuple(ranks[number][at] for number, at in zip(place.axes, place.index, strict=True))
            return Plane(place.variable, tuple(axes[number] for number in place.axes), index)

        return [plane(place) if place else None for place in places]

    def _axis(self, number: int, pieces: _Pieces) -> Axis:
        indices, keywords = sorted(pieces.rows), pieces.keywords
        if (tabled := self._tabled.get(number)) and indices[-1] < tabled.length:
            return taken(tabled, np.array(indices))
        rows = [pieces.rows[at] for at in indices]
        values = _numbers(keywords, [row[0] for row in rows]) if all(rows) else None
        bounds = _numbers(keywords, [row[1:] for row in rows]) if all(len(row) == 3 for row in rows) else None
        axis = described_axis(keywords, number, len(indices), values, bounds)
        if (recorded := len(keywords.text(f"HPXAD{number}").split())) > (values is not None) + (bounds is not None):
            lost = "bounds" if values is not None else "values and bounds" if recorded > 1 else "values"
            self.notes.append(f"The {lost} of the axis {axis.name} were in the table AXIS{number}, which is missing.")
        return axis


def _numbers(keywords: Keywords, cells: list[Any]) -> Array:
    try:
        numbers = np.array(cells)
        return numbers if numbers.dtype.kind in "iuf" else numbers.astype(np.float64)  # NaN is recorded as text
    except (ValueError, TypeError):
        raise InputError(f"{keywords.owner} has an axis whose recorded values are no numbers.") from None
