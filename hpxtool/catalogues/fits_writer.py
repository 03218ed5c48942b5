"""Writing a catalogue, with new columns, as a FITS binary table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hpxtool.catalogues.catalogue import Catalogue, MaskedValues, NewColumn, Results
from hpxtool.catalogues.column_types import TypedColumn, as_typed, typed_table
from hpxtool.catalogues.declarations import CELL_DESCRIPTION
from hpxtool.catalogues.fits_reader import FitsCatalogue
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
from hpxtool.io.input import InputFile
from hpxtool.limits import MAX_TABLE_COLUMNS
from hpxtool.types import Array, DType

_COPIED_BYTES = 4 << 20
_STORED = {"L": "u1", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_NULLS = {"J": -(2**31), "K": -(2**63)}


def fits_parts(catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results) -> Iterator[bytes]:
    if isinstance(catalogue, FitsCatalogue) and catalogue.hdu.is_binary_table:
        return _with_longer_rows(catalogue, new_columns, results)
    return _from_cells(catalogue, new_columns, results)


def _with_longer_rows(catalogue: FitsCatalogue, new_columns: Sequence[NewColumn], results: Results) -> Iterator[bytes]:
    """Yield the input file unchanged, except that the new columns are appended to each row."""
    hdu = catalogue.hdu
    (width, count), fields = hdu.stored_axes, hdu.keywords.count("TFIELDS")
    _check_column_count(fields + len(new_columns))
    columns = list(map(as_typed, new_columns))
    more = sum(_stored_dtype(column).itemsize for column in columns)
    changes = {"NAXIS1": width + more, "TFIELDS": fields + len(new_columns)}
    changes["THEAP"] = hdu.keywords.count("THEAP", width * count) + more * count
    cards = [
        make_card(card.keyword, changes[card.keyword], card.comment) if card.keyword in changes else card
        for card in hdu.keywords.cards
        if card.keyword not in ("CHECKSUM", "DATASUM", "LONGSTRN")
    ]
    header = format_header(cards + _column_cards(columns, fields))
    yield from _copied(hdu.file, range(hdu.header_offset))
    yield bytes(-hdu.header_offset % BLOCK_SIZE) + header
    for rows, added in results:
        yield np.hstack([rows, *map(_stored_bytes, columns, added)]).tobytes()
    yield from _copied(hdu.file, range(hdu.data_offset + width * count, hdu.data_offset + hdu.data_size))
    yield bytes(-(hdu.data_size + more * count) % BLOCK_SIZE)
    yield from _copied(hdu.file, range(hdu.data_offset + padded(hdu.data_size), hdu.file.size))


def _from_cells(catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results) -> Iterator[bytes]:
    """Yield a new table."""

    def encode(text: str) -> bytes:
        if (escaped := legal_text(_decoded(text))) != text and not text.isascii():
            notes.add("FITS text is ASCII, so other characters were written as escapes such as \\xe9.")
        return escaped.encode()

    notes: set[str] = set()
    _check_column_count(len(catalogue.names) + len(new_columns))
    with typed_table(catalogue, new_columns, results, encode) as (columns, row_count, batches):
        catalogue.notes += notes
        width = sum(_stored_dtype(column).itemsize for column in columns)
        own = list(map(_without_long_description, columns[: -len(new_columns)]))
        cards = _column_cards([*own, *columns[len(own) :]], 0)
        yield format_header(cards_of(EMPTY_PRIMARY))
        yield format_header(
            [*cards_of(table_structure(width, row_count, len(columns))), *cards, *catalogue.frame_cards()]
        )
        for values in batches:
            yield np.hstack(list(map(_stored_bytes, columns, values))).tobytes()
        yield bytes(-width * row_count % BLOCK_SIZE)


def _without_long_description(column: TypedColumn) -> TypedColumn:
    """A description may be far longer than the comment of a card, so only one that hpxtool reads is kept."""
    if CELL_DESCRIPTION.fullmatch(column.declared.description):
        return column
    return column._replace(declared=replace(column.declared, description=""))


def _check_column_count(count: int) -> None:
    if count > MAX_TABLE_COLUMNS:
        raise OutputError(
            f"A FITS table holds {MAX_TABLE_COLUMNS} columns, and this one would have {count:,}. "
            "Write text, or take fewer with --column or --select."
        )


def _column_cards(columns: Sequence[TypedColumn], before: int) -> list[Card]:
    cards = []
    for number, column in enumerate(columns, before + 1):
        declared, dtype, has_gaps = column
        cards += [make_card(f"TTYPE{number}", _decoded(declared.name), declared.description)]
        cards += [make_card(f"TFORM{number}", _form(dtype))]
        cards += [make_card(f"TUNIT{number}", declared.unit)] if declared.unit else []
        cards += [make_card(f"TUCD{number}", declared.ucd)] if declared.ucd else []
        cards += [make_card(f"TZERO{number}", 2**63)] if dtype == np.uint64 else []
        cards += [make_card(f"TNULL{number}", _null(dtype))] if dtype.kind in "iu" and has_gaps else []
    return cards


def _form(dtype: DType) -> str:
    """Return the TFORM of a column. Integers are widened, so that a value is free to mark gaps."""
    kind, size = dtype.kind, dtype.itemsize
    if kind in "Sb":
        return "L" if kind == "b" else f"{size}A"
    return ("E" if size == 4 else "D") if kind == "f" else ("J" if size < 4 else "K")


def _stored_dtype(column: TypedColumn) -> DType:
    return np.dtype(_STORED.get(_form(column.dtype), column.dtype))


def _null(dtype: DType) -> int:
    return 2**63 - 1 if dtype == np.uint64 else _NULLS[_form(dtype)]


def _stored_bytes(column: TypedColumn, values: MaskedValues) -> Array:
    (numbers, gaps), dtype = values, column.dtype
    if dtype.kind == "S":
        return _as_bytes(numbers)
    if dtype.kind == "b":
        return _as_bytes(np.where(gaps, 0, np.where(numbers, ord("T"), ord("F"))).astype(np.uint8))
    stored = (numbers ^ np.uint64(2**63) if dtype == np.uint64 else numbers).astype(_stored_dtype(column))
    if dtype.kind != "f" and column.has_gaps and (stored[~gaps] == _null(dtype)).any():
        warn(f"Some values of {column.declared.name} equal its TNULL, and will read as gaps. Text output keeps them.")
    stored[gaps] = np.nan if dtype.kind == "f" else _null(dtype)
    return _as_bytes(stored)


def _as_bytes(values: Array) -> Array:
    return values.view(np.uint8).reshape(len(values), values.itemsize)


def _decoded(text: str) -> str:
    """Return the text with an escape for each byte that was not UTF-8."""
    return encoded(text).decode("utf-8", "backslashreplace")


def _copied(file: InputFile, span: range) -> Iterator[bytes]:
    return (file.read(part.start, len(part)) for part in split(span, _COPIED_BYTES))
