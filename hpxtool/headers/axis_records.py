"""Recording a map's extra axes exactly, so that `ungrid` can restore them.

A WCS cannot hold uneven values, bounds, number types or attributes. These are recorded in HPX keywords, in which the
axes of a file are numbered from 1:

- HPXAn, HPXAUn, HPXADn and HPXATn give the name, the unit, the number types and the attributes of axis n.
- HPXANn lists the names of its planes, if it has labels instead of values.
- HPXAVn, HPXALn and HPXAHn give the value and the bounds of an image that is a single plane.
- A cube has its values and bounds in an *axis table* instead: the extension AXISn, with one row for each plane.
- HPXPm and HPXIm give the variable of column record m, and the index of its first plane on each axis.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isfinite
from typing import Any

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, cards_of, make_card, table_structure
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import DTYPES
from hpxtool.headers.axis_cards import AxisWcs, sub_axis
from hpxtool.headers.axis_types import axis_type, epoch_offset
from hpxtool.io.long_arrays import MemoryArray
from hpxtool.model.axes import Axis, Plane
from hpxtool.model.skymap import AuxiliaryTable
from hpxtool.model.units import fits_unit
from hpxtool.types import Array, DType

_TABLE_COLUMNS = ("VALUE", "LOWER", "UPPER")
_VALUE_COMMENTS = {"HPXAV": "this image's", "HPXAL": "the lower bound of its", "HPXAH": "the upper bound of its"}


def description_cards(axis: Axis, number: int) -> list[Card]:
    """Return the cards that give the name, unit, number types and attributes of an axis."""
    cards = [make_card(f"HPXA{number}", axis.name, "an axis beside the sky")]
    if axis.unit:
        cards.append(make_card(f"HPXAU{number}", axis.unit, "its unit"))
    if type_names := [array.dtype.name for array in (axis.values, axis.bounds) if array is not None]:
        cards.append(make_card(f"HPXAD{number}", " ".join(type_names), "its number types"))
    if axis.attributes:
        text = json.dumps(dict(axis.attributes), default=_json_value, separators=(",", ":"))
        cards.append(make_card(f"HPXAT{number}", text))
    if axis.labels:
        cards.append(make_card(f"HPXAN{number}", json.dumps(axis.labels, separators=(",", ":"))))
    return cards


def _json_value(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf" else str(value)


def described_axis(keywords: Keywords, number: int, length: int, values: Array | None, bounds: Array | None) -> Axis:
    """Return axis `number` as the header describes it, with the given values and bounds."""
    value_type, bound_type, *_ = *keywords.text(f"HPXAD{number}").split(), "", ""
    values, bounds = _restore_dtype(values, value_type), _restore_dtype(bounds, bound_type)
    name, unit = keywords.text(f"HPXA{number}") or "element", keywords.text(f"HPXAU{number}")
    labels = _read_labels(keywords, number)
    try:
        attributes = dict(json.loads(keywords.text(f"HPXAT{number}") or "{}"))
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{keywords.owner} has a damaged HPXAT{number} card: it must hold a JSON object.") from None
    return Axis(name, length, values, unit, bounds, attributes, labels=labels if len(labels) == length else ())


def _read_labels(keywords: Keywords, number: int) -> tuple[str, ...]:
    try:
        return tuple(map(str, json.loads(keywords.text(f"HPXAN{number}") or "[]")))
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{keywords.owner} has a damaged HPXAN{number} card: it must hold a JSON list.") from None


def _restore_dtype(values: Array | None, type_name: str) -> Array | None:
    """Convert values to their recorded type, unless they have been edited and no longer fit it."""
    if values is None:
        return None
    is_number_type = type_name in np.sctypeDict and type_name.startswith(("int", "uint", "float"))
    dtype: DType = np.dtype(type_name if is_number_type else np.float64)
    with np.errstate(all="ignore"):
        converted = values.astype(dtype)
        return converted if np.array_equal(converted.astype(values.dtype), values, equal_nan=True) else values


def axis_table(axis: Axis, number: int) -> AuxiliaryTable:
    """Return the table AXISn for an axis that has values."""
    assert axis.values is not None
    columns = [axis.values, *([] if axis.bounds is None else axis.bounds.T)]
    codes = ["D" if column.dtype.kind == "f" else "K" for column in columns]
    rows = np.rec.fromarrays([column.astype(DTYPES[code]) for column, code in zip(columns, codes, strict=True)])
    structure = table_structure(rows.itemsize, len(rows), len(columns))
    unit = fits_unit(axis.unit.split(" since ")[0]) if axis.unit else ""
    for column_number, (name, code) in enumerate(zip(_TABLE_COLUMNS, codes, strict=False), 1):
        structure |= {f"TTYPE{column_number}": name, f"TFORM{column_number}": code}
        if unit:
            structure[f"TUNIT{column_number}"] = unit
    cards = [
        *cards_of(structure),
        make_card("EXTNAME", f"AXIS{number}"),
        make_card("HPXAXIS", number, "one row for each place on this axis"),
        *description_cards(axis, number),
    ]
    return AuxiliaryTable(cards, MemoryArray(np.frombuffer(rows.tobytes(), np.uint8)))


def is_axis_table(keywords: Keywords) -> bool:
    return "HPXAXIS" in keywords


def read_axis_table(table: AuxiliaryTable) -> tuple[int, Axis]:
    """Return the number of the axis that an axis table holds, and the axis."""
    keywords = table.keywords
    number, count = keywords.count("HPXAXIS"), keywords.count("TFIELDS")
    codes = [keywords.word(f"TFORM{column}").removeprefix("1") for column in range(1, min(count, 4) + 1)]
    if count not in (1, 3) or not set(codes) <= {"D", "K"} or keywords.count("NAXIS1") != 8 * count:
        raise InputError(
            f"{keywords.owner} has been changed. An axis table must have the 64-bit column VALUE, "
            "or the three columns VALUE, LOWER and UPPER."
        )
    rows = table.rows()
    values, *bounds = (rows[:, 8 * i : 8 * i + 8].copy().view(DTYPES[code])[:, 0] for i, code in enumerate(codes))
    return number, described_axis(keywords, number, len(rows), values, np.transpose(bounds) if bounds else None)


@dataclass(frozen=True)
class PlaneRecord:
    """A `Plane` as a header records it, with axis numbers in place of the axes."""

    variable: str
    axis_numbers: tuple[int, ...]
    index: tuple[int, ...]


def plane_record_cards(number: int, plane: Plane, axis_numbers: Mapping[Axis, int]) -> list[Card]:
    """Return the cards that say that column record `number` begins at `plane`."""
    words = (f"{axis_numbers[axis]}:{index}/{axis.length}" for axis, index in zip(plane.axes, plane.index, strict=True))
    return [
        make_card(f"HPXP{number}", plane.variable, "the variable that it is a plane of"),
        make_card(f"HPXI{number}", " ".join(words), "axis:index/length"),
    ]


def read_plane_records(keywords: Keywords, number: int, count: int) -> list[PlaneRecord] | None:
    """Return the `count` consecutive planes of column record `number`, or None if that column has no axes."""
    if not (text := keywords.text(f"HPXI{number}")):
        return None
    try:
        triples = (map(int, word.replace("/", ":").split(":")) for word in text.split())
        axis_numbers, first_index, shape = zip(*triples, strict=True)
        first = int(np.ravel_multi_index(first_index, shape))
        indices = np.transpose(np.unravel_index(np.arange(first, first + count), shape)).tolist()
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{keywords.owner} has a damaged HPXI{number} card: it must hold a valid AXIS:INDEX/LENGTH for each axis."
        ) from None
    variable = keywords.text(f"HPXP{number}")
    return [PlaneRecord(variable, axis_numbers, tuple(index)) for index in indices]


def axis_record_cards(planes: list[Plane], axis_numbers: Mapping[Axis, int], *, with_values: bool) -> list[Card]:
    """Return the cards that describe the axes of an HDU's planes. `with_values` is for an HDU of a single plane."""
    cards = []
    for axis, index in dict(pair for plane in planes for pair in zip(plane.axes, plane.index, strict=True)).items():
        number = axis_numbers[axis]
        cards += description_cards(axis, number)
        if with_values and axis.values is not None:
            values = [axis.values[index].item(), *([] if axis.bounds is None else axis.bounds[index].tolist())]
            unit = f"[{axis.unit}] " if axis.unit else ""
            cards += [
                make_card(f"{stem}{number}", value if isfinite(value) else str(value), f"{unit}{comment} {axis.name}")
                for (stem, comment), value in zip(_VALUE_COMMENTS.items(), values, strict=False)
            ]
    return cards


class AxisCollector:
    """Rebuilds the axes of a map from the planes that its file still has."""

    def __init__(self, table_axes: Mapping[int, Axis]) -> None:
        """`table_axes` are the axes from the file's axis tables, by number."""
        self._table_axes = table_axes
        self._headers: dict[int, Keywords] = {}
        """The first header that mentions each axis."""
        self._rows: dict[int, dict[int, list[object]]] = {}
        """For each axis, and each index that is present in the file: its value and two bounds, as far as known."""
        self.notes: list[str] = []

    def add(self, keywords: Keywords, records: list[PlaneRecord], original_wcs: list[AxisWcs]) -> None:
        """Add the planes of one HDU. `original_wcs` describes the HDU's extra axes as they were written."""
        indices_by_axis: dict[int, set[int]] = {}
        for record in records:
            for number, index in zip(record.axis_numbers, record.index, strict=True):
                indices_by_axis.setdefault(number, set()).add(index)
        wcs_by_axis = dict(zip(records[0].axis_numbers[::-1], original_wcs, strict=False)) if records else {}
        for number, indices in indices_by_axis.items():
            self._headers.setdefault(number, keywords)
            rows = self._rows.setdefault(number, {})
            recorded = [keywords.get(f"{stem}{number}") for stem in _VALUE_COMMENTS if f"{stem}{number}" in keywords]
            wcs = wcs_by_axis.get(number)
            if recorded or number in self._table_axes or wcs is None or wcs.is_counting:
                rows |= {index: recorded or rows.get(index, []) for index in indices}
            else:  # the axis table is missing, but the WCS gives the values
                axis = described_axis(keywords, number, 1, None, None)
                factor, offset = axis_type(axis).factor, epoch_offset(axis, keywords)
                for index in indices:
                    rows[index] = rows.get(index) or [(float(wcs.values_at(np.array(index))) + offset) / factor]

    def planes(self, records: list[PlaneRecord | None]) -> list[Plane | None]:
        """Return the plane for each record, on axes that have only the planes that were added."""
        axes = {number: self._build_axis(number) for number in self._rows}
        new_indices = {number: {old: new for new, old in enumerate(sorted(self._rows[number]))} for number in axes}

        def plane(record: PlaneRecord) -> Plane:
            numbers = record.axis_numbers
            index = tuple(new_indices[number][old] for number, old in zip(numbers, record.index, strict=True))
            return Plane(record.variable, tuple(axes[number] for number in numbers), index)

        return [plane(record) if record else None for record in records]

    def _build_axis(self, number: int) -> Axis:
        indices, keywords = sorted(self._rows[number]), self._headers[number]
        if (table_axis := self._table_axes.get(number)) and indices[-1] < table_axis.length:
            return sub_axis(table_axis, np.array(indices))
        rows = [self._rows[number][index] for index in indices]
        values = _number_array(keywords, [row[0] for row in rows]) if all(rows) else None
        bounds = _number_array(keywords, [row[1:] for row in rows]) if all(len(row) == 3 for row in rows) else None
        axis = described_axis(keywords, number, len(indices), values, bounds)
        if indices[-1] < len(labels := _read_labels(keywords, number)):
            axis = replace(axis, labels=tuple(labels[index] for index in indices))
        arrays_written = len(keywords.text(f"HPXAD{number}").split())
        if arrays_written > (values is not None) + (bounds is not None):
            lost = "bounds" if values is not None else "values and bounds" if arrays_written > 1 else "values"
            self.notes.append(f"The {lost} of the axis {axis.name} were in the table AXIS{number}, which is missing.")
        return axis


def _number_array(keywords: Keywords, card_values: list[Any]) -> Array:
    try:
        numbers = np.array(card_values)
        return numbers if numbers.dtype.kind in "iuf" else numbers.astype(np.float64)  # NaN is recorded as text
    except (ValueError, TypeError):
        raise InputError(f"{keywords.owner} has an HPXAVn, HPXALn or HPXAHn card that is not a number.") from None
