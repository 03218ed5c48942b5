"""Find the value columns of a table or a 1-D image, and select those that the user asked for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from hpxtool.choices import Ordering
from hpxtool.errors import InputError
from hpxtool.fits.cards import make_card
from hpxtool.fits.images import image_dtype, image_planes
from hpxtool.fits.tables import COMPLEX_CODES, DTYPES, TableField, has_astropy_null
from hpxtool.formats.healpix_table.axes import find_planes
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.headers.image_axes import describe_planes
from hpxtool.headers.image_cards import image_field, read_scaling
from hpxtool.headers.meaning_cards import TABLE_KEYWORDS, read_meaning
from hpxtool.headers.user_keywords import COLUMN_KEYWORD
from hpxtool.io.long_arrays import AlternateArray, LongArray, TranslatedArray
from hpxtool.limits import MAX_COLUMNS
from hpxtool.model.axes import Plane
from hpxtool.model.blanks import LOGICAL_NULL, stored_integer, table_to_image
from hpxtool.model.skymap import Column, Field, Scaling, element_name
from hpxtool.model.source import Source
from hpxtool.steps.columns import Candidate
from hpxtool.types import Array

UNIT_FROM_BUNIT = make_card("TUNIT", "BUNIT", "its unit is that of the table")
"""A marker among a column's cards: the unit came from the table's BUNIT, so the writer must not add a TUNIT."""

_KEYWORDS_IN_FIELD = ("TTYPE", "TFORM", "TUNIT", "TSCAL", "TZERO", "TNULL", "TBCOL")
_NON_NUMERIC_TYPES = {"A": "text", "X": "bits", "P": "arrays of varying length", "Q": "arrays of varying length"}


@dataclass(frozen=True)
class MapContents:
    """What the reader of one form of map returns. `reader.py` adds the frame and the headers to make a SkyMap."""

    form: str
    nside: int
    ordering: Ordering
    columns: list[Column]
    index: Field | None = None
    """The column of pixel numbers, if the map is partial."""
    dropped_keywords: tuple[str, ...] = ()
    """Keywords that describe this form only, and would be wrong in an output of another form."""


@dataclass(frozen=True)
class StoredColumn:
    """One value per pixel, in the sequence in which the file stores them."""

    number: int
    """The number of the table column, counted from 1."""
    field: Field
    element: int
    """The position within a vector column, counted from 0."""
    values: LongArray
    plane: Plane | None = None

    @property
    def name(self) -> str:
        return element_name(self.field, self.element)

    def values_and_null(self, header: MapHeader, *, listed: bool = False) -> tuple[LongArray, int | None]:
        """Return the values with blanks as a Source expects them, and the integer that marks a blank.

        `listed` says that the file lists its pixels, so that a blank row must be told from a missing one.
        """
        if self.field.code == "L":
            null = LOGICAL_NULL if header.unlisted_mask_value is None else int(header.unlisted_mask_value)
            return TranslatedArray(self.values, partial(_decode_logicals, header.file_name, self.name, null)), null
        if self.values.dtype.kind == "f":
            convert_blanks = table_to_image(self.values.dtype, header.bad_data, listed=listed)
            return TranslatedArray(self.values, convert_blanks), None
        if self.field.null is None:
            return self.values, stored_integer(header.bad_data, self.values.dtype, self.field.scaling)
        return self.values, self.field.null

    def to_column(self, source: Source) -> Column:
        """Return the map column that reads these values through `source`."""
        return Column(self.field, source, self.field.scaling, self.element, self.plane)


def select_table_columns(header: MapHeader, fields: list[TableField], *, one_pixel_per_row: bool) -> list[StoredColumn]:
    """Return the columns that the user asked for. `fields` must not include the column of pixel numbers."""
    choices = header.options.columns
    if one_pixel_per_row and sum(field.width for field in fields if field.is_numeric) > MAX_COLUMNS:
        raise too_many_values_error(header)
    columns = []
    for field in fields:
        content = _NON_NUMERIC_TYPES.get(field.code, "nothing")
        if field.is_numeric:
            # Each value per pixel is a column. A complex number counts as two values.
            declared = read_field(field, one_pixel_per_row=one_pixel_per_row)
            arrays: Sequence[LongArray] = [field.flattened()]
            if one_pixel_per_row:
                arrays = [field.element(element) for element in range(declared.width)]
            elif field.code in COMPLEX_CODES:
                arrays = [AlternateArray(arrays[0], part) for part in (0, 1)]
            columns += [StoredColumn(field.number, declared, element, array) for element, array in enumerate(arrays)]
        elif any(str(choice).upper() in (field.name.upper(), str(field.number)) for choice in choices):
            raise InputError(f"Column {field.name} of {header.file_name} holds {content}, but a map must hold numbers.")
        elif not choices:
            header.notes.append(f"Left out column {field.name}: it holds {content}.")
    if not columns:
        raise InputError(f"{header.file_name} has no numeric column to read as a map.")
    return select_columns(header, columns)


def select_image_columns(header: MapHeader, length: int) -> list[StoredColumn]:
    """Return the columns that the user asked for, from an image in which every `length` values are one map."""
    planes = image_planes(header.hdu, length)
    field = replace(image_field(header.hdu.keywords, image_dtype(header.hdu), header.hdu.name), width=len(planes))
    return select_columns(header, [StoredColumn(1, field, element, plane) for element, plane in enumerate(planes)])


def select_stack_columns(header: MapHeader) -> list[StoredColumn]:
    """Return the columns that the user asked for, from an image that has the pixels along its first axis."""
    hdu = header.hdu
    planes, field = image_planes(hdu, hdu.axes[0]), image_field(hdu.keywords, image_dtype(hdu), hdu.name)
    described = list(describe_planes(hdu, field, range(2, len(hdu.axes) + 1), header.hdus, header.bands))
    numbers = {name: number for number, name in enumerate(dict.fromkeys(own.name for own, *_ in described), 1)}
    columns = [
        StoredColumn(numbers[own.name], own, element, planes[offset // hdu.axes[0]], plane)
        for own, element, plane, offset in described
    ]
    return _chosen(header, columns)


def select_columns(header: MapHeader, columns: list[StoredColumn]) -> list[StoredColumn]:
    """Place the columns of a cube and the elements of a vector on their axes, and return those asked for."""
    if header.extension:
        columns = [replace(column, field=replace(column.field, extension=header.extension)) for column in columns]
    placed = list(columns)
    for position, plane in find_planes(header, [(column.number, column.field) for column in columns]).items():
        field = columns[position].field
        # A gamma-ray cube holds counts unless it gives a unit.
        if not field.unit and re.fullmatch(r"CHANNEL\d+", field.name.upper()):
            field = replace(field, record=field.record or {"kind": "counts"})
        placed[position] = replace(columns[position], plane=plane, field=field)
    return _chosen(header, placed)


def _chosen(header: MapHeader, columns: list[StoredColumn]) -> list[StoredColumn]:
    candidates = [Candidate(column.number, column.field.name, column.name, column.field) for column in columns]
    return [
        replace(columns[at], field=field) for at, field in header.options.choose_columns(header.file_name, candidates)
    ]


def too_many_values_error(header: MapHeader) -> InputError:
    return InputError(f"{header.file_name} has more than {MAX_COLUMNS} values per pixel, which is the limit.")


def read_field(table_field: TableField, *, one_pixel_per_row: bool = False) -> Field:
    """Return the declaration of a table column: its name, type, unit, scaling, null and other keywords."""
    keywords, number, code = table_field.hdu.keywords, table_field.number, table_field.code
    # TDIM gives the shape of a row, which is preserved only if the row holds one pixel.
    excluded = _KEYWORDS_IN_FIELD if one_pixel_per_row else (*_KEYWORDS_IN_FIELD, "TDIM")
    other_cards = []
    for card in keywords.cards:
        match = COLUMN_KEYWORD.fullmatch(card.keyword)
        if match and int(match[2]) == number and match[1] not in excluded:
            other_cards.append(card.renamed(match[1]))
    field = Field(
        table_field.name,
        code,
        width=table_field.width if one_pixel_per_row else table_field.width // table_field.repeat,
        unit=keywords.text(f"TUNIT{number}"),
        comment=keywords.comment(f"TTYPE{number}"),
        cards=other_cards,
        record=read_meaning(keywords, TABLE_KEYWORDS, number),
    )
    if not field.unit and "BUNIT" in keywords:
        field = replace(field, unit=keywords.text("BUNIT"), cards=[*field.cards, UNIT_FROM_BUNIT])
    if code == "L":
        return field
    declared_null = keywords.integer(f"TNULL{number}") if field.is_integer else None
    scaling = read_scaling(keywords, f"TSCAL{number}", f"TZERO{number}")
    if code in COMPLEX_CODES and scaling.zero:
        raise InputError(f"{keywords.owner} has TZERO{number} on a complex column, which is not supported.")
    null = stored_integer(declared_null, DTYPES[code], Scaling())
    if null is None or has_astropy_null(keywords, number, code):
        # Some programs give the TNULL of an unsigned column as a physical value.
        null = stored_integer(declared_null, DTYPES[code], scaling)
    return replace(field, scaling=scaling, null=null)


def _decode_logicals(file_name: str, column_name: str, null: int, values: Array) -> None:
    """Replace the FITS bytes T, F and 0 by 1, 0 and `null`, in place."""
    is_true, is_null = values == ord("T"), values == 0
    if not (is_true | is_null | (values == ord("F"))).all():
        raise InputError(
            f"Column {column_name} of {file_name} is declared logical, but holds bytes other than T and F."
        )
    values[...] = is_true
    values[is_null] = null
