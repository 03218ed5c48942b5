"""Read maps with explicit indexing, where one column numbers the pixels.

A partial map lists pixel numbers at one nside. A multi-order map lists cells of several sizes by their NUNIQ number,
`4 * nside**2 + nested index`.
"""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.tables import INTEGER_CODES, TableField, loaded
from hpxtool.formats.healpix_table.columns import MapContents, StoredColumn, select_table_columns
from hpxtool.formats.healpix_table.header import ORDERING_KEYWORDS, MapHeader
from hpxtool.geometry.facets import nside_of, pixel_count
from hpxtool.headers.image_cards import read_scaling
from hpxtool.io.long_arrays import read_whole
from hpxtool.model.blanks import unused_value
from hpxtool.model.cells import CellSource, MultiOrderCells, sorted_keys
from hpxtool.model.listed_pixels import ListedPixels, ListedSource
from hpxtool.model.skymap import Column, Field
from hpxtool.types import Array, DType, Indices

MULTI_ORDER_FORM = "multi-order table"

_INDEX_NAME = re.compile(r"(I|H|HP|HPX|HEALPIX)?_?PIX(EL)?S?(_?(ID|INDEX|NUM|NUMBER|NEST|RING|\d+))?|HEALPIX\w*|HPX")
_MOC_KEYWORDS = ("MOC", "MOCORDER", "MOCORD_S", "MOCVERS", "MOCDIM")
_SAMPLE_SIZE = 4096

_MakeSource = Callable[[Array, DType, int | None], CellSource]
"""A function that makes a source from the values of a column's rows, its type and its null."""


# Partial maps


def find_index_field(header: MapHeader, fields: list[TableField]) -> TableField | None:
    """Return the column of pixel numbers, or None if the table has implicit indexing."""
    scheme, grain = header.keywords.word("INDXSCHM"), header.keywords.word("GRAIN")
    if scheme not in ("", "IMPLICIT", "EXPLICIT"):
        stated = header.keywords.text("INDXSCHM")
        raise InputError(f"{header.file_name} has INDXSCHM = {stated!r}, which is an unknown indexing scheme.")
    if grain not in ("", "0", "1"):
        raise InputError(f"{header.file_name} has GRAIN = {grain}, but only 0 and 1 are supported.")
    scheme = scheme or ("EXPLICIT" if grain == "1" else "")

    numeric = [field for field in fields if field.is_numeric]
    named_like_index = [field for field in numeric if _INDEX_NAME.fullmatch(field.name.upper())]
    # healpy takes the first column, whatever its name.
    first_if_integer = [field for field in numeric if field.number == 1 and field.code in INTEGER_CODES]
    nside = header.declared_nside()
    lengths = [field.rows * per_row for field in numeric for per_row in (1, field.repeat)]
    has_full_sky_length = pixel_count(nside) in lengths if nside else any(map(nside_of, lengths))

    if scheme == "EXPLICIT":
        candidates = [field for field in named_like_index if field.code in INTEGER_CODES]
        candidates += [
            field
            for field in first_if_integer
            if not has_full_sky_length or (len(numeric) > 1 and _looks_like_pixel_numbers(field))
        ]
        if candidates:
            return candidates[0]
        if not has_full_sky_length or named_like_index:
            raise InputError(
                f"{header.file_name} declares explicit indexing, but has no integer column of pixel numbers."
            )
        header.notes.append(
            "The header declares explicit indexing, but no column holds pixel numbers. Read it as a full-sky map."
        )
        return None

    candidates = named_like_index
    if has_full_sky_length:
        # The table could be an ordinary full-sky map, so a column's name is not enough evidence.
        may_be_explicit = not scheme and len(numeric) > 1
        candidates = [field for field in candidates if may_be_explicit and _looks_like_pixel_numbers(field)]
    elif not (candidates or scheme or "LASTPIX" in header.keywords) and header.keywords.word("OBJECT") == "PARTIAL":
        candidates = first_if_integer
    if not candidates:
        return None
    index = candidates[0]
    if index.code not in INTEGER_CODES:
        raise InputError(
            f"Column {index.name} of {header.file_name} seems to hold pixel numbers, but is not of an integer type."
        )
    header.notes.append(f"Assumed that column {index.name} holds the pixel numbers.")
    return index


def _looks_like_pixel_numbers(field: TableField) -> bool:
    """Return whether the first values are whole numbers that mostly differ, unlike those of a mask or of counts."""
    field.hdu.check_readable()
    stored = field.flattened()
    values = stored.read(range(min(stored.size, _SAMPLE_SIZE)))
    are_whole = values.dtype.kind != "f" or np.array_equal(values, np.rint(values))
    return are_whole and len(np.unique(values)) > 0.9 * len(values)


def read_partial_table(header: MapHeader, fields: list[TableField], index: TableField) -> MapContents:
    """Read a table whose column `index` holds pixel numbers."""
    nside = header.declared_nside()
    if nside is None:
        raise InputError(f"{header.file_name} lists pixel numbers, but has no NSIDE keyword to give their resolution.")
    fields = loaded(fields)
    index = fields[index.number - 1]
    stored = select_value_columns(header, fields, index)
    return read_listed_pixels(
        header, "partial table", nside, read_indices(index), Field(index.name, index.code), stored
    )


def read_listed_pixels(
    header: MapHeader, form: str, nside: int, indices: Indices, index_field: Field, stored: list[StoredColumn]
) -> MapContents:
    """Read into memory a map whose values belong to the pixels `indices`."""
    make_source = listed_source_maker(header, nside, indices)
    columns = _read_cell_columns(header, stored, make_source, covers_sky=len(indices) == pixel_count(nside))
    return MapContents(form, nside, header.ordering(nside), columns, index_field)


def listed_source_maker(header: MapHeader, nside: int, indices: Indices) -> _MakeSource:
    """Check that each pixel is in range and is listed once, and return the function that gives them values."""
    ordering = header.ordering(nside)
    is_sorted = (indices[1:] > indices[:-1]).all()
    ends = indices[[0, -1]] if is_sorted and indices.size else indices
    if (out_of_range := ends[(ends < 0) | (ends >= pixel_count(nside))]).size:
        raise InputError(
            f"{header.file_name} lists pixel {out_of_range[0]}, which is out of range: "
            f"nside {nside} has pixels 0 to {pixel_count(nside) - 1}."
        )
    rows: Indices | slice = slice(None)
    if not is_sorted:
        indices, rows = sorted_keys(indices)
        if (repeated := indices[1:][indices[1:] == indices[:-1]]).size:
            raise InputError(f"{header.file_name} has repeated pixels: {repeated[0]} is listed more than once.")
    pixels = ListedPixels(nside, ordering, indices)
    return lambda values, dtype, null: ListedSource(pixels, values[rows], dtype, null)


# Multi-order maps


def find_uniq_field(header: MapHeader, fields: list[TableField]) -> TableField | None:
    """Return the column of NUNIQ numbers, or None if the table is not a multi-order map."""
    integers = [field for field in fields if field.code in INTEGER_CODES and field.is_numeric]
    named_uniq = [field for field in integers if field.name.upper() in ("UNIQ", "NUNIQ")]
    if header.keywords.word("ORDERING") not in ("NUNIQ", "UNIQ"):
        declares_ordering = any(keyword in header.keywords for keyword in ORDERING_KEYWORDS)
        if not named_uniq or (declares_ordering and named_uniq[0].number != 1):
            return None
        header.notes.append(f"Assumed that column {named_uniq[0].name} holds the NUNIQ numbers of a multi-order map.")
    candidates = named_uniq or [field for field in integers if field.number == 1]
    if not candidates:
        raise InputError(f"{header.file_name} has ORDERING = 'NUNIQ', but no integer column UNIQ.")
    return candidates[0]


def read_multi_order_table(header: MapHeader, fields: list[TableField], index: TableField) -> MapContents:
    """Read a table whose column `index` holds NUNIQ numbers. The map gets the nside of its smallest cells."""
    name = header.file_name
    stored = select_value_columns(header, fields, index)
    if header.options.ordering == "ring":
        raise InputError(f"{name} is a multi-order map, whose cells are always nested. Remove --ordering ring.")
    uniq = read_indices(index)
    if not uniq.size:
        raise InputError(f"{name} is a multi-order map with no cells.")
    cells = MultiOrderCells(uniq)
    if cells.invalid.size:
        raise InputError(f"{name} lists UNIQ {cells.invalid[0]}, which is out of range: it must be from 4 to 4^31 - 1.")
    if pair := cells.overlapping():
        raise InputError(f"{name} has overlapping cells: UNIQ {pair[0]} and {pair[1]} cover the same part of the sky.")
    levels = cells.levels

    def make_source(values: Array, dtype: DType, null: int | None) -> CellSource:
        return CellSource(cells.nside, dtype, null, [replace(each, values=values[each.values]) for each in levels])

    columns = _read_cell_columns(header, stored, make_source, covers_sky=cells.is_complete)
    index_field = None if cells.is_complete else Field("PIXEL", "K")
    return MapContents(MULTI_ORDER_FORM, cells.nside, "nested", columns, index_field, _MOC_KEYWORDS)


# Steps that both forms share


def select_value_columns(header: MapHeader, fields: list[TableField], index: TableField) -> list[StoredColumn]:
    """Return the columns other than `index` that the user asked for."""
    header.hdu.check_readable()
    header.hdu.check_ends_as_declared()
    value_fields = [field for field in fields if field is not index]
    if not any(field.is_numeric for field in value_fields):
        raise InputError(f"{header.file_name} lists cells but no values: it is neither a HEALPix map nor a MOC.")
    for field in value_fields:
        if field.is_numeric and index.repeat not in (1, field.repeat):
            raise InputError(
                f"{header.file_name} has {index.repeat} pixel numbers per row, "
                f"but {field.repeat} values of {field.name}."
            )
    return select_table_columns(header, value_fields, one_pixel_per_row=index.repeat == 1)


def read_indices(index: TableField) -> Indices:
    """Read a whole integer column as int64."""
    stored = index.flattened()
    scaling = read_scaling(index.hdu.keywords, f"TSCAL{index.number}", f"TZERO{index.number}")
    if not scaling.keeps_integers:
        raise InputError(
            f"Column {index.name} of {index.hdu.owner} is scaled by TSCAL or TZERO, so it cannot hold pixel numbers."
        )
    numbers = stored.read(range(stored.size))
    return scaling.apply_exactly(numbers) if scaling else numbers.astype(np.int64)


def make_cell_column(
    stored: StoredColumn, values: Array, null: int | None, make_source: _MakeSource, *, covers_sky: bool
) -> Column:
    """Return a column that holds `values` in memory. An integer column gets a null value if the map needs one."""
    dtype = values.dtype
    if dtype.kind != "f" and null is None and not covers_sky:
        dtype, null = unused_value(dtype, lambda: [values], stored.field.scaling)
    return stored.to_column(make_source(values, dtype, null))


def _read_cell_columns(
    header: MapHeader, stored: list[StoredColumn], make_source: _MakeSource, *, covers_sky: bool
) -> list[Column]:
    arrays_and_nulls = [column.values_and_null(header, listed=True) for column in stored]
    values = read_whole([array for array, _ in arrays_and_nulls])
    # `pop` frees each unsorted array as soon as its sorted copy is made.
    return [
        make_cell_column(column, values.pop(0), null, make_source, covers_sky=covers_sky)
        for column, (_, null) in zip(stored, arrays_and_nulls, strict=True)
    ]
