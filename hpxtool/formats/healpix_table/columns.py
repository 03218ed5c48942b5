"""What the reader of each form returns.

The value columns of a table or a 1-D image, and the user's choice among them.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from hpxtool.choices import Ordering
from hpxtool.errors import InputError
from hpxtool.fits.cards import make_card
from hpxtool.fits.images import image_dtype, image_planes
from hpxtool.fits.tables import COMPLEX_CODES, DTYPES, TableField
from hpxtool.formats.healpix_table.axes import find_planes
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.formats.read_options import choose_columns
from hpxtool.headers.image_cards import image_field, read_scaling
from hpxtool.headers.records import MAX_COLUMNS
from hpxtool.headers.user_keywords import COLUMN_KEYWORD
from hpxtool.io.long_arrays import AlternateArray, LongArray, TranslatedArray
from hpxtool.model.blanks import LOGICAL_NULL, stored_integer, table_to_image
from hpxtool.model.skymap import Column, Field, Plane, Scaling, element_name
from hpxtool.model.source import Source
from hpxtool.types import Array


@dataclass(frozen=True)
class MapContents:
    form: str
    nside: int
    ordering: Ordering
    columns: list[Column]
    index: Field | None = None
    spent_keywords: tuple[str, ...] = ()
    """Keywords that describe this form only, and would be false in any other."""


_DESCRIBED_BY_FIELD = ("TTYPE", "TFORM", "TUNIT", "TSCAL", "TZERO", "TNULL", "TBCOL")
UNIT_OF_TABLE = make_card("TUNIT", "BUNIT", "its unit is that of the table")
"""Travels among a column's cards, so that no TUNIT returns where there was none."""

_NOT_NUMBERS = {"A": "text", "X": "bits", "P": "arrays of varying length", "Q": "arrays of varying length"}


@dataclass(frozen=True)
class StoredColumn:
    """One value per pixel, in the sequence that the file has them."""

    number: int
    field: Field
    element: int
    values: LongArray
    plane: Plane | None = None

    @property
    def name(self) -> str:
        return element_name(self.field, self.element)

    def decoded(self, header: MapHeader, *, listed: bool = False) -> tuple[LongArray, int | None]:
        """The values with blanks as a source has them, and the null value."""
        if self.field.code == "L":
            null = LOGICAL_NULL if header.absent is None else int(header.absent)
            return TranslatedArray(self.values, partial(_decode_logicals, header.owner, self.name, null)), null
        if self.values.dtype.kind == "f":
            translate = table_to_image(self.values.dtype, header.bad_data, listed=listed)
            return TranslatedArray(self.values, translate), None
        if self.field.null is None:
            return self.values, stored_integer(header.bad_data, self.values.dtype, self.field.scaling)
        return self.values, self.field.null

    def reading(self, source: Source) -> Column:
        return Column(self.field, source, self.field.scaling, self.element, self.plane)


def stored_table_columns(
    header: MapHeader, fields: list[TableField], has_one_pixel_per_row: Callable[[TableField], bool]
) -> list[StoredColumn]:
    """The columns that the user wants from `fields`, which exclude any index column."""
    choices = header.request.choices
    if sum(field.width for field in fields if field.is_numeric and has_one_pixel_per_row(field)) > MAX_COLUMNS:
        raise InputError(f"{header.owner} has more than {MAX_COLUMNS} values per pixel, which is the limit.")
    columns = []
    for field in fields:
        kind = _NOT_NUMBERS.get(field.code, "nothing")
        if field.is_numeric:
            columns += _elements(field, has_one_pixel_per_row(field))
        elif any(str(choice).upper() in (field.name.upper(), str(field.number)) for choice in choices):
            raise InputError(f"Column {field.name} of {header.owner} holds {kind}, which an image cannot.")
        elif not choices:
            header.notes.append(f"Left out column {field.name}: it holds {kind}.")
    if not columns:
        raise InputError(f"{header.owner} has no column of values, so there is nothing to draw.")
    return chosen_columns(header, with_planes(header, columns))


def image_columns(header: MapHeader, length: int) -> list[StoredColumn]:
    """The columns that the user wants from an image, each `length` pixels of it being one map."""
    planes = image_planes(header.hdu, length)
    field = replace(image_field(header.hdu.keywords, image_dtype(header.hdu), header.hdu.name), width=len(planes))
    columns = [StoredColumn(1, field, element, plane) for element, plane in enumerate(planes)]
    return chosen_columns(header, with_planes(header, columns))


def with_planes(header: MapHeader, columns: list[StoredColumn]) -> list[StoredColumn]:
    """Put the channels of a cube, and the values of each column that has several per pixel, on their axes."""
    if header.extension:
        columns = [replace(each, field=replace(each.field, extension=header.extension)) for each in columns]
    planes = find_planes(header, [(each.number, each.field, each.element) for each in columns])
    return [_placed(each, planes[at]) if at in planes else each for at, each in enumerate(columns)]


def _placed(column: StoredColumn, plane: Plane) -> StoredColumn:
    """A gamma-ray cube holds counts unless it gives a unit."""
    is_counts = not column.field.unit and re.fullmatch(r"CHANNEL\d+", column.field.name.upper())
    return replace(column, plane=plane, field=replace(column.field, kind="counts") if is_counts else column.field)


def describe(table_field: TableField, *, one_pixel_per_row: bool = False) -> Field:
    keywords, number, code = table_field.hdu.keywords, table_field.number, table_field.code
    # TDIM shapes a row, which stays as it is only if it holds one pixel.
    described = _DESCRIBED_BY_FIELD if one_pixel_per_row else (*_DESCRIBED_BY_FIELD, "TDIM")
    field = Field(
        table_field.name,
        code,
        width=table_field.width // (1 if one_pixel_per_row else table_field.repeat),
        unit=keywords.text(f"TUNIT{number}"),
        comment=keywords.comment(f"TTYPE{number}"),
        cards=[
            card.renamed(match[1])
            for card in keywords.cards
            if (match := COLUMN_KEYWORD.fullmatch(card.keyword))
            and int(match[2]) == number
            and match[1] not in described
        ],
    )
    if not field.unit and "BUNIT" in keywords:
        field = replace(field, unit=keywords.text("BUNIT"), cards=[*field.cards, UNIT_OF_TABLE])
    if code == "L":
        return field
    null = keywords.integer(f"TNULL{number}") if field.is_integer else None
    scaling = read_scaling(keywords, f"TSCAL{number}", f"TZERO{number}")
    if code in COMPLEX_CODES and scaling.zero:
        raise InputError(f"{keywords.owner} has TZERO{number} on a complex column, which two images cannot share.")
    stored_null = stored_integer(null, DTYPES[code], Scaling())
    # Some writers give the null of an unsigned column as a true value, which no stored value can equal.
    null = stored_integer(null, DTYPES[code], scaling) if stored_null is None else stored_null
    return replace(field, scaling=scaling, null=null)


def _elements(table_field: TableField, one_pixel_per_row: bool) -> list[StoredColumn]:
    field = describe(table_field, one_pixel_per_row=one_pixel_per_row)
    arrays: Sequence[LongArray] = [table_field.flattened()]
    if one_pixel_per_row:
        arrays = [table_field.element(element) for element in range(field.width)]
    elif field.code in COMPLEX_CODES:
        arrays = [AlternateArray(arrays[0], part) for part in (0, 1)]
    return [StoredColumn(table_field.number, field, element, array) for element, array in enumerate(arrays)]


def chosen_columns(header: MapHeader, columns: list[StoredColumn]) -> list[StoredColumn]:
    labels = [(column.number, column.field.name, column.name) for column in columns]
    return [columns[at] for at in choose_columns(header.owner, labels, header.request.choices)]


def _decode_logicals(owner: str, name: str, null: int, values: Array) -> None:
    is_true, is_null = values == ord("T"), values == 0
    if not (is_true | is_null | (values == ord("F"))).all():
        raise InputError(f"Column {name} of {owner} is declared logical, but holds bytes other than T and F.")
    values[...] = is_true
    values[is_null] = null
