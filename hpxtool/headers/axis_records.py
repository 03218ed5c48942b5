"""The table that stands beside a cube, with all that a WCS cannot say of an axis: exact values, bounds, attributes.

The HPX keywords that say where each column stands on the axes beside the sky. Axes are numbered through a file.
"""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, cards_of, make_card, table_structure
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import DTYPES
from hpxtool.headers.axis_cards import AxisWcs, fits_unit, taken, type_of
from hpxtool.io.long_arrays import MemoryArray
from hpxtool.model.skymap import AuxiliaryTable, Axis, Plane
from hpxtool.types import Array, DType

_COLUMNS = ("VALUE", "LOWER", "UPPER")


def axis_table(axis: Axis, number: int = 1) -> AuxiliaryTable:
    """For an axis that has values. `number` tells it from the file's other axes."""
    assert axis.values is not None
    columns = [axis.values, *([] if axis.bounds is None else axis.bounds.T)]
    codes = ["D" if column.dtype.kind == "f" else "K" for column in columns]
    rows = np.rec.fromarrays([column.astype(DTYPES[code]) for column, code in zip(columns, codes, strict=True)])
    structure = table_structure(rows.itemsize, len(rows), len(columns))
    unit = fits_unit(axis.unit.split(" since ")[0]) if axis.unit else ""
    for field, (name, code) in enumerate(zip(_COLUMNS, codes, strict=False), 1):
        structure |= {f"TTYPE{field}": name, f"TFORM{field}": code} | ({f"TUNIT{field}": unit} if unit else {})
    cards = cards_of(structure)
    cards += [
        make_card("EXTNAME", f"AXIS{number}"),
        make_card("HPXAXIS", number, "one row for each place on this axis"),
    ]
    return AuxiliaryTable(cards + description_cards(axis, number), MemoryArray(np.frombuffer(rows.tobytes(), np.uint8)))


def is_axis_table(keywords: Keywords) -> bool:
    return "HPXAXIS" in keywords


def read_axis_table(table: AuxiliaryTable) -> tuple[int, Axis]:
    """Its number, and the axis."""
    keywords = table.keywords
    number, count = keywords.count("HPXAXIS"), keywords.count("TFIELDS")
    codes = [keywords.word(f"TFORM{field}").removeprefix("1") for field in range(1, min(count, 4) + 1)]
    if count not in (1, 3) or not set(codes) <= {"D", "K"} or keywords.count("NAXIS1") != 8 * count:
        raise InputError(f"{keywords.owner} no longer has the columns of an axis: VALUE, and perhaps LOWER and UPPER.")
    rows = table.rows()
    values, *bounds = (rows[:, 8 * at :][:, :8].copy().view(DTYPES[code])[:, 0] for at, code in enumerate(codes))
    return number, described_axis(keywords, number, len(rows), values, np.transpose(bounds) if bounds else None)


def description_cards(axis: Axis, number: int) -> list[Card]:
    """All but the length, the values and the bounds."""
    types = " ".join(each.dtype.name for each in (axis.values, axis.bounds) if each is not None)
    attributes = json.dumps(dict(axis.attributes), default=_plain, separators=(",", ":")) if axis.attributes else ""
    facts = [("HPXAU", axis.unit, "its unit"), ("HPXAD", types, "its number types"), ("HPXAT", attributes, "")]
    optional = [make_card(f"{stem}{number}", text, comment) for stem, text, comment in facts if text]
    return [make_card(f"HPXA{number}", axis.name, "an axis beside the sky"), *optional]


def described_axis(keywords: Keywords, number: int, length: int, values: Array | None, bounds: Array | None) -> Axis:
    types = [*keywords.text(f"HPXAD{number}").split(), "", ""]
    values, bounds = (
        None if each is None else _typed(each, name) for each, name in zip((values, bounds), types, strict=False)
    )
    name, unit = keywords.text(f"HPXA{number}") or "element", keywords.text(f"HPXAU{number}")
    return Axis(name, length, values, unit, bounds, _attributes(keywords, f"HPXAT{number}"))


def _typed(values: Array, name: str) -> Array:
    """In the recorded type, unless they were edited beyond it."""
    dtype: DType = np.dtype(name if name in np.sctypeDict and name.startswith(("int", "uint", "float")) else np.float64)
    with np.errstate(all="ignore"):
        narrow = values.astype(dtype)
        return narrow if np.array_equal(narrow.astype(values.dtype), values, equal_nan=True) else values


def _attributes(keywords: Keywords, keyword: str) -> Mapping[str, Any]:
    try:
        return dict(json.loads(keywords.text(keyword) or "{}"))
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{keywords.owner} has an {keyword} card that is damaged.") from None


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf" else str(value)


_VALUE_STEMS = {"HPXAV": "this image's", "HPXAL": "the lower bound of its", "HPXAH": "the upper bound of its"}


@dataclass(frozen=True)
class PlaneRecord:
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


def read_places(keywords: Keywords, number: int, count: int) -> list[PlaneRecord] | None:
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
    return [PlaneRecord(variable, axes, tuple(each)) for each in indices]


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
    rows: dict[int, list[object]] = dataclasses.field(default_factory=dict)
    """For each index that is present, its value and its bounds as far as they are known."""


class AxisGatherer:
    """It puts axes together from the planes that a file still has."""

    def __init__(self, tabled: Mapping[int, Axis]) -> None:
        self._tabled = tabled
        self._pieces: dict[int, _Pieces] = {}
        self.notes: list[str] = []

    def add(self, keywords: Keywords, places: list[PlaneRecord], written: list[AxisWcs]) -> None:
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

    def planes(self, places: list[PlaneRecord | None]) -> list[Plane | None]:
        axes = {number: self._axis(number, pieces) for number, pieces in self._pieces.items()}
        ranks = {
            number: {at: rank for rank, at in enumerate(sorted(each.rows))} for number, each in self._pieces.items()
        }

        def plane(place: PlaneRecord) -> Plane:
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
