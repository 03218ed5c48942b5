"""The table that stands beside a cube, with all that a WCS cannot say of an axis: exact values, bounds, attributes."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, cards_of, make_card, table_structure
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import DTYPES
from hpxtool.headers.axis_types import fits_unit
from hpxtool.numerics.types import Array, DType
from hpxtool.sources.axes import Axis
from hpxtool.sources.companions import Companion
from hpxtool.streams.long_arrays import MemoryArray

_COLUMNS = ("VALUE", "LOWER", "UPPER")


def axis_table(axis: Axis, number: int = 1) -> Companion:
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
    return Companion(cards + description_cards(axis, number), MemoryArray(np.frombuffer(rows.tobytes(), np.uint8)))


def is_axis_table(keywords: Keywords) -> bool:
    return "HPXAXIS" in keywords


def read_axis_table(table: Companion) -> tuple[int, Axis]:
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
