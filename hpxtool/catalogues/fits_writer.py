"""Writing a catalogue, with new columns, as a FITS binary table."""

import pickle
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpxtool.catalogues.catalogue import Catalogue, NewColumn, NewValues, Results
from hpxtool.catalogues.fits_reader import TableCatalogue
from hpxtool.catalogues.text_stream import encoded
from hpxtool.errors import OutputError, warn
from hpxtool.fits.cards import (
    BLOCK_SIZE,
    EMPTY_PRIMARY,
    Card,
    cards_of,
    format_header,
    legal_text,
    make_card,
    table_structure,
)
from hpxtool.fits.hdus import padded
from hpxtool.geometry.ranges import split
from hpxtool.io.descriptors import write_all
from hpxtool.io.input import InputFile
from hpxtool.io.temporary import temporary_errors, temporary_file
from hpxtool.limits import MAX_TABLE_COLUMNS
from hpxtool.types import Array

_COPIED_BYTES = 4 << 20
_STORED = {"L": "u1", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_NULLS = {"J": -(2**31), "K": -(2**63)}
# A number that has a leading zero, or is too long for its type, is treated as text, such as an identifier.
_WHOLE = re.compile(r"(?:(?:[+-]?(?:0|[1-9][0-9]{0,17}|[1-8][0-9]{18}))?\n)*+")
_REAL = re.compile(
    r"(?:(?:[+-]?(?:0|[1-9][0-9]{0,14}|(?:[0-9]+\.[0-9]*|\.[0-9]+|[0-9](?=e))(?:e[+-]?[0-9]+)?|nan|inf))?\n)*+", re.I
)


def fits_parts(catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results) -> Iterator[bytes]:
    if isinstance(catalogue, TableCatalogue) and catalogue.hdu.is_binary_table:
        return _with_longer_rows(catalogue, new_columns, results)
    return _from_cells(catalogue, new_columns, results)


def _with_longer_rows(catalogue: TableCatalogue, new_columns: Sequence[NewColumn], results: Results) -> Iterator[bytes]:
    """Yield the input file unchanged, except that the new columns are appended to each row."""
    hdu = catalogue.hdu
    (width, count), fields = hdu.stored_axes, hdu.keywords.count("TFIELDS")
    more = sum(np.dtype(_STORED[_code(each)]).itemsize for each in new_columns)
    changes = {"NAXIS1": width + more, "TFIELDS": fields + len(new_columns)}
    changes["THEAP"] = hdu.keywords.count("THEAP", width * count) + more * count
    cards = [
        make_card(card.keyword, changes[card.keyword], card.comment) if card.keyword in changes else card
        for card in hdu.keywords.cards
        if card.keyword not in ("CHECKSUM", "DATASUM", "LONGSTRN")
    ]
    header = format_header(cards + _added_cards(new_columns, fields))
    yield from _copied(hdu.file, range(hdu.header_offset))
    yield bytes(-hdu.header_offset % BLOCK_SIZE) + header
    for rows, added in results:
        yield np.hstack([rows, *map(_added_bytes, new_columns, added)]).tobytes()
    yield from _copied(hdu.file, range(hdu.data_offset + width * count, hdu.data_offset + hdu.data_size))
    yield bytes(-(hdu.data_size + more * count) % BLOCK_SIZE)
    yield from _copied(hdu.file, range(hdu.data_offset + padded(hdu.data_size), hdu.file.size))


@dataclass
class _TextColumn:
    """Tracks the narrowest FITS type that holds all cells of a text column so far."""

    has_decimal_commas: bool
    code: str = "K"
    length: int = 1
    has_gaps: bool = False
    has_long_numbers: bool = False

    def add_cells(self, cells: list[str]) -> Array:
        text = "\n".join([*cells, ""])
        numbers = text.replace(",", ".") if self.has_decimal_commas else text
        is_real = self.code != "A" and text.count("\n") == len(cells) and _REAL.fullmatch(numbers)
        self.has_long_numbers |= not is_real
        if not (self.code == "K" and text.count("\n") == len(cells) and _WHOLE.fullmatch(text)):
            self.code = "A" if self.has_long_numbers else "D"
        self.has_gaps |= "" in cells
        if not (text.isascii() and "".join(cells).isprintable()):
            cells = [_escaped(cell) for cell in cells]
        stored = np.array(cells, "S")
        self.length = max(self.length, stored.itemsize)
        return stored

    @property
    def form(self) -> str:
        return f"{self.length}A" if self.code == "A" else self.code

    @property
    def size(self) -> int:
        return self.length if self.code == "A" else 8

    def bytes_of(self, cells: Array) -> Array:
        if self.code == "A":
            return _as_bytes(cells.astype(f"S{self.length}"))
        gap, kind = (_NULLS["K"], int) if self.code == "K" else (np.nan, float)
        numbers = [kind(cell.replace(b",", b".")) if cell else gap for cell in cells.tolist()]
        return _as_bytes(np.array(numbers, _STORED[self.code]))


def _from_cells(catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results) -> Iterator[bytes]:
    """Yield a new table. Its header needs the types and the row count, so the cells first go to a temporary file."""
    columns = [_TextColumn(catalogue.has_decimal_commas) for _ in catalogue.names]
    added_cards, counts = _added_cards(new_columns, len(columns)), []
    with temporary_file(catalogue.name) as file:
        for rows, added in results:
            cells = [column.add_cells(each) for column, each in zip(columns, catalogue.cells(rows), strict=True)]
            waiting = pickle.dumps((cells, list(map(_added_bytes, new_columns, added))))
            with temporary_errors(catalogue.name):
                write_all(file.fileno(), [waiting])
            counts.append(len(rows))
            if any(b"\\x" in each.tobytes() or b"\\u" in each.tobytes() for each in cells):
                catalogue.notes.append("FITS text is ASCII, so other characters were written as escapes such as \\xe9.")
        width = sum(each.size for each in columns) + sum(
            np.dtype(_STORED[_code(each)]).itemsize for each in new_columns
        )
        table = table_structure(width, sum(counts), len(columns) + len(new_columns))
        yield format_header(cards_of(EMPTY_PRIMARY))
        yield format_header([*cards_of(table), *_own_cards(catalogue, columns), *added_cards])
        file.seek(0)
        for _ in counts:
            cells, added_bytes = pickle.load(file)
            yield np.hstack([*map(_TextColumn.bytes_of, columns, cells), *added_bytes]).tobytes()
        yield bytes(-width * sum(counts) % BLOCK_SIZE)


def _own_cards(catalogue: Catalogue, columns: list[_TextColumn]) -> Iterator[Card]:
    seen = {""}
    for number, (name, unit, column) in enumerate(zip(catalogue.names, catalogue.units, columns, strict=True), 1):
        yield make_card(f"TTYPE{number}", _escaped(name if name.upper() not in seen else f"{name or 'col'}_{number}"))
        yield make_card(f"TFORM{number}", column.form)
        if unit:
            yield make_card(f"TUNIT{number}", unit)
        if column.code == "K" and column.has_gaps:
            yield make_card(f"TNULL{number}", _NULLS["K"])
        seen.add(name.upper())


def _added_cards(new_columns: Sequence[NewColumn], before: int) -> list[Card]:
    if before + len(new_columns) > MAX_TABLE_COLUMNS:
        raise OutputError(
            f"A FITS table holds {MAX_TABLE_COLUMNS} columns, and this one would have {before + len(new_columns):,}. "
            "Write text, or take fewer with --column or --select."
        )
    cards = []
    for number, each in enumerate(new_columns, before + 1):
        cards += [make_card(f"TTYPE{number}", each.name, each.comment), make_card(f"TFORM{number}", _code(each))]
        cards += [make_card(f"TUNIT{number}", each.unit)] if each.unit else []
        cards += [make_card(f"TZERO{number}", 2**63)] if each.dtype == np.uint64 else []
        cards += [make_card(f"TNULL{number}", _null(each))] if each.dtype.kind in "iu" else []
    return cards


def _code(new_column: NewColumn) -> str:
    """Return the TFORM code of a new column. Integers are widened, so that a value is free to mark gaps."""
    kind, size = new_column.dtype.kind, new_column.dtype.itemsize
    return "L" if kind == "b" else ("E" if size == 4 else "D") if kind == "f" else ("J" if size < 4 else "K")


def _null(new_column: NewColumn) -> int:
    return 2**63 - 1 if new_column.dtype == np.uint64 else _NULLS[_code(new_column)]


def _added_bytes(new_column: NewColumn, values: NewValues) -> Array:
    numbers, gaps = values
    code = _code(new_column)
    if code == "L":
        return _as_bytes(np.where(gaps, 0, np.where(numbers, ord("T"), ord("F"))).astype(np.uint8))
    stored = (numbers ^ np.uint64(2**63) if new_column.dtype == np.uint64 else numbers).astype(_STORED[code])
    if code in _NULLS and (stored[~gaps] == _null(new_column)).any():
        warn(f"Some values of {new_column.name} equal its TNULL, and will read as gaps. Text output keeps them.")
    stored[gaps] = _null(new_column) if code in _NULLS else np.nan
    return _as_bytes(stored)


def _as_bytes(values: Array) -> Array:
    return values.view(np.uint8).reshape(len(values), values.itemsize)


def _escaped(text: str) -> str:
    return legal_text(encoded(text).decode("utf-8", "backslashreplace"))


def _copied(file: InputFile, span: range) -> Iterator[bytes]:
    return (file.read(part.start, len(part)) for part in split(span, _COPIED_BYTES))
