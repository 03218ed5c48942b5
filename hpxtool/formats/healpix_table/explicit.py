"""Partial maps: a column of pixel numbers beside the values.

Multi-order maps, whose cells are numbered by NUNIQ: `4 * nside**2 + nested index`.
"""

import re
from functools import partial

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.tables import INTEGER_CODES, TableField
from hpxtool.formats.healpix_table.columns import MapContents, StoredColumn, describe, stored_table_columns
from hpxtool.formats.healpix_table.header import ORDERING_KEYWORDS, MapHeader
from hpxtool.geometry.facets import nside_of, pixel_count
from hpxtool.io.long_arrays import read_whole
from hpxtool.model.blanks import unused_value
from hpxtool.model.cells import Cells, CellSource, MixedCells, indices_to_keys
from hpxtool.model.skymap import Column, Field
from hpxtool.types import Array, Indices

_INDEX_NAME = re.compile(r"(I|H|HP|HPX|HEALPIX)?_?PIX(EL)?S?(_?(ID|INDEX|NUM|NUMBER|NEST|RING|\d+))?|HEALPIX\w*|HPX")

_SAMPLE_SIZE = 4096

# The cells of one size: their nside, their sorted keys, and the rows that hold them.
Level = tuple[int, Indices, Indices]


def index_field(header: MapHeader, fields: list[TableField]) -> TableField | None:
    """The column of pixel numbers, if the table has one."""
    scheme = _indexing_scheme(header)
    numeric = [field for field in fields if field.is_numeric]
    named = [field for field in numeric if _INDEX_NAME.fullmatch(field.name.upper())]
    # healpy takes the first column, whatever its name.
    first = [field for field in numeric if field.number == 1 and field.code in INTEGER_CODES]
    nside = header.declared_nside()
    counts = [field.rows * repeat for field in numeric for repeat in (1, field.repeat)]
    is_full_length = pixel_count(nside) in counts if nside else any(map(nside_of, counts))
    if scheme == "EXPLICIT":
        unnamed = [field for field in first if not is_full_length or (len(numeric) > 1 and _could_number_pixels(field))]
        if candidates := [field for field in named if field.code in INTEGER_CODES] or unnamed:
            return candidates[0]
        if not is_full_length or named:
            raise InputError(f"{header.owner} declares explicit indexing, but has no integer column of pixel numbers.")
        header.notes.append("The header declares explicit indexing, but no column numbers pixels, so it is a full sky.")
        return None

    if is_full_length:
        # The length suits a full sky, so a name is not enough.
        is_open = not scheme and len(numeric) > 1
        named = [field for field in named if is_open and _could_number_pixels(field)]
    elif not (named or scheme or "LASTPIX" in header.keywords) and header.keywords.word("OBJECT") == "PARTIAL":
        named = first
    if not named:
        return None
    if named[0].code not in INTEGER_CODES:
        raise InputError(
            f"{header.owner} has a column {named[0].name} that should number pixels, but holds no integers."
        )
    header.notes.append(f"Column {named[0].name} is taken to hold the pixel numbers.")
    return named[0]


def _indexing_scheme(header: MapHeader) -> str:
    """IMPLICIT, EXPLICIT, or nothing if the header does not say."""
    keywords = header.keywords
    scheme, grain = keywords.word("INDXSCHM"), keywords.word("GRAIN")
    if scheme not in ("", "IMPLICIT", "EXPLICIT"):
        raise InputError(f"{header.owner} has INDXSCHM = {keywords.text('INDXSCHM')!r}, an unknown indexing scheme.")
    if grain not in ("", "0", "1"):
        raise InputError(f"{header.owner} has GRAIN = {grain}, but only 0 and 1 can be read.")
    return scheme or ("EXPLICIT" if grain == "1" else "")


def _could_number_pixels(field: TableField) -> bool:
    """Whether its first values are whole numbers, and mostly differ, as those of a mask or of counts do not."""
    field.hdu.check_readable()
    stored = field.flattened()
    values = stored.read(range(min(stored.size, _SAMPLE_SIZE)))
    return (values.dtype.kind != "f" or np.array_equal(values, np.rint(values))) and len(np.unique(values)) > 0.9 * len(
        values
    )


def read_partial_table(header: MapHeader, fields: list[TableField], index: TableField) -> MapContents:
    nside = header.declared_nside()
    if nside is None:
        raise InputError(f"{header.owner} lists pixel numbers, but has no NSIDE keyword to say what they mean.")
    stored = values_beside(header, fields, index)
    return listed_contents(header, "partial table", nside, read_indices(index), Field(index.name, index.code), stored)


def values_beside(header: MapHeader, fields: list[TableField], index: TableField) -> list[StoredColumn]:
    header.hdu.check_readable()
    header.hdu.check_ends_as_declared()
    others = [field for field in fields if field is not index]
    if not any(field.is_numeric for field in others):
        raise InputError(f"{header.owner} lists cells but no values: it is a coverage map (MOC), not a HEALPix map.")
    for field in others:
        if field.is_numeric and index.repeat not in (1, field.repeat):
            raise InputError(
                f"{header.owner} has {index.repeat} pixel numbers per row, but {field.repeat} values of {field.name}."
            )
    return stored_table_columns(header, others, lambda _: index.repeat == 1)


def read_indices(index: TableField) -> Indices:
    stored, scaling = index.flattened(), describe(index).scaling
    if not scaling.keeps_integers:
        raise InputError(f"{index.hdu.owner} scales its column {index.name}, so that cannot hold pixel numbers.")
    return scaling.apply_exactly(stored.read(range(stored.size)))


def listed_contents(
    header: MapHeader, form: str, nside: int, indices: Indices, index: Field, stored: list[StoredColumn]
) -> MapContents:
    level = sorted_cells(header, nside, indices)
    columns = cell_columns(header, stored, nside, [level], is_complete=len(indices) == pixel_count(nside))
    return MapContents(form, nside, header.ordering(nside), columns, index)


def sorted_cells(header: MapHeader, nside: int, indices: Indices) -> Level:
    ordering = header.ordering(nside)
    if (outside := indices[(indices < 0) | (indices >= pixel_count(nside))]).size:
        raise InputError(
            f"{header.owner} lists pixel {outside[0]}, which is out of range: "
            f"nside {nside} has pixels 0 to {pixel_count(nside) - 1}."
        )
    keys = indices_to_keys(nside, ordering, indices)
    rows = np.argsort(keys)
    keys = keys[rows]
    if (repeated := np.flatnonzero(keys[1:] == keys[:-1])).size:
        raise InputError(f"{header.owner} has repeated pixels: {indices[rows[repeated[0]]]} is listed more than once.")
    return nside, keys, rows


def cell_columns(
    header: MapHeader, stored: list[StoredColumn], nside: int, levels: list[Level], *, is_complete: bool
) -> list[Column]:
    decoded = [each.decoded(header, listed=True) for each in stored]
    values = read_whole([array for array, _ in decoded])
    # Each is dropped as soon as its sorted copy is made.
    return [
        cell_column(each, values.pop(0), null, nside, levels, is_complete=is_complete)
        for each, (_, null) in zip(stored, decoded, strict=True)
    ]


def cell_column(
    stored: StoredColumn, values: Array, null: int | None, nside: int, levels: list[Level], *, is_complete: bool
) -> Column:
    dtype = values.dtype
    if dtype.kind != "f" and null is None and not is_complete:
        dtype, null = unused_value(dtype, partial(list, [values]), stored.field.scaling)
    return stored.reading(
        CellSource(nside, dtype, null, [Cells(size, keys, values[rows]) for size, keys, rows in levels])
    )


FORM = "multi-order table"


def uniq_field(header: MapHeader, fields: list[TableField]) -> TableField | None:
    """The column of cell numbers, if the table is a multi-order map."""
    integers = [field for field in fields if field.code in INTEGER_CODES and field.is_numeric]
    named = [field for field in integers if field.name.upper() in ("UNIQ", "NUNIQ")]
    if header.keywords.word("ORDERING") not in ("NUNIQ", "UNIQ"):
        is_silent = not any(keyword in header.keywords for keyword in ORDERING_KEYWORDS)
        if not named or not (is_silent or named[0].number == 1):
            return None
        header.notes.append(f"Column {named[0].name} is taken to number cells of several sizes, as NUNIQ does.")
    if not (candidates := named or [field for field in integers if field.number == 1]):
        raise InputError(f"{header.owner} has ORDERING = 'NUNIQ', but no integer column UNIQ.")
    return candidates[0]


def read_multi_order_table(header: MapHeader, fields: list[TableField], index: TableField) -> MapContents:
    stored = values_beside(header, fields, index)
    if header.request.ordering == "ring":
        raise InputError(f"{header.owner} is a multi-order map, whose cells are always nested. Drop --ordering ring.")
    uniq = read_indices(index)
    if not uniq.size:
        raise InputError(f"{header.owner} is a multi-order map with no cells.")
    cells = MixedCells(uniq)
    if cells.invalid.size:
        raise InputError(f"{header.owner} lists UNIQ {cells.invalid[0]}, which is out of range: cells begin at 4.")
    if pair := cells.overlapping():
        raise InputError(f"{header.owner} has overlapping cells: UNIQ {pair[0]} and {pair[1]} cover the same sky.")
    nside, is_complete = cells.nside, cells.is_complete
    levels = [(each.nside, each.keys, each.values) for each in cells.levels]
    columns = cell_columns(header, stored, nside, levels, is_complete=is_complete)
    index_column = None if is_complete else Field("PIXEL", "K")
    return MapContents(
        FORM, nside, "nested", columns, index_column, ("MOC", "MOCORDER", "MOCORD_S", "MOCVERS", "MOCDIM")
    )
