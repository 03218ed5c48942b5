"""Restore the declared shape and type of table columns, for a map that may have been read from images.

An image holds one element of a vector column, and may need a wider type than the table to have room for a blank.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpxtool.fits.tables import COMPLEX_CODES, DTYPES, code_of
from hpxtool.model.blanks import LOGICAL_NULL, unused_value
from hpxtool.model.converted import converted
from hpxtool.model.skymap import Column, Field, Scaling
from hpxtool.model.source import Source
from hpxtool.types import Array, DType


@dataclass(frozen=True)
class TableColumn:
    """A column as it will be written to a table."""

    field: Field
    sources: list[Source]
    """One source for each value per pixel, in the type that the table stores."""
    first: Column
    """The map's column for the first of those values."""


def table_columns(columns: list[Column], row_count: int, notes: list[str]) -> list[TableColumn]:
    """Return the columns of a table of `row_count` pixels, each with a unique name. Notes are appended to `notes`."""
    restored = []
    names: set[str] = set()
    for number, elements in enumerate(_group_elements(columns), 1):
        column = _restore_type(elements, row_count, notes)
        name = column.field.name
        while name in names:
            name += f"_{number}"
        names.add(name)
        restored.append(replace(column, field=replace(column.field, name=name)))
    return restored


def _group_elements(columns: list[Column]) -> Iterator[list[Column]]:
    """Yield the elements of each vector column together, if all are present and alike, and otherwise one by one."""
    start = 0
    while start < len(columns):
        field = columns[start].field
        elements = columns[start : start + field.width]
        declarations = {
            (column.field.name, column.field.unit, column.source.dtype.kind == "f", column.scaling)
            for column in elements
        }
        dtypes = {column.source.dtype for column in elements}
        are_alike = len(declarations) == 1 and (field.is_integer or len(dtypes) == 1)
        if not (are_alike and [column.element for column in elements] == list(range(field.width))):
            elements = [_as_scalar_column(columns[start])]
        yield elements
        start += len(elements)


def _as_scalar_column(column: Column) -> Column:
    """Return one element of a vector or complex column as a column of its own."""
    field = column.field
    name = column.name.removeprefix(f"{field.extension}_") if field.extension else column.name
    code = code_of(column.source.dtype) if field.code in COMPLEX_CODES else field.code
    cards = [card for card in field.cards if card.keyword != "TDIM"]
    return replace(column, field=replace(field, name=name, code=code, width=1, cards=cards), element=0)


def _restore_type(elements: list[Column], row_count: int, notes: list[str]) -> TableColumn:
    """Return the column in its declared type if its values fit, and otherwise in the type that they have now."""
    first = elements[0]
    field, scaling = first.field, first.scaling
    sources = [column.source for column in elements]
    if field.is_integer:
        if restored := _restore_integers(field, sources, scaling, row_count):
            return TableColumn(*restored, first)
        notes.append(f"Column {field.name} keeps the image's type, because its values no longer fit the original type.")
    dtype = max((source.dtype for source in sources), key=lambda dtype: dtype.itemsize)
    if dtype.kind != "f":
        image_field = replace(field, code=code_of(dtype), scaling=scaling, null=sources[0].null)
        if restored := _restore_integers(image_field, sources, scaling, row_count):
            return TableColumn(*restored, first)
    code = code_of(dtype)
    if field.code in COMPLEX_CODES:
        code = "M" if dtype.itemsize == 8 else "C"
    sources = [source if source.dtype == dtype else converted(source, dtype, None) for source in sources]
    return TableColumn(replace(field, code=code, scaling=scaling, null=None), sources, first)


def _restore_integers(
    field: Field, sources: list[Source], source_scaling: Scaling, row_count: int
) -> tuple[Field, list[Source]] | None:
    """Convert `sources` to the integer or logical type of `field`, or return None if their values do not fit.

    The returned field gets a new null, and perhaps a wider type, if the table has blanks and no usable null.
    """
    dtype, is_logical = DTYPES[field.code], field.code == "L"
    has_declared_scaling = source_scaling == field.scaling
    has_declared_type = all((source.dtype, source.null) == (dtype, field.null) for source in sources)
    if has_declared_type and has_declared_scaling and not is_logical:
        return field, sources
    if not has_declared_scaling and (source_scaling or not field.scaling.keeps_integers):
        return None
    # An image of physical values, as astropy saves one, includes the offset of an unsigned type.
    offset = 0 if has_declared_scaling else int(field.scaling.zero)
    lowest, highest = (0, 1) if is_logical else (int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))

    def subtract_offset(values: Array) -> Array:
        return Scaling(1, -offset).apply_exactly(values.astype(np.uint64 if offset == 2**63 else np.int64))

    def values_with_data() -> Iterator[Array]:
        return (values for source in sources for values, _ in source.valid_values() if values.size)

    value_count, data_equals_null = 0, False
    for values in values_with_data():
        if values.dtype.kind == "f" and not np.array_equal(values, np.rint(values)):
            return None
        if values.min().item() < lowest + offset or values.max().item() > highest + offset:
            return None
        value_count += values.size
        data_equals_null |= field.null is not None and bool((subtract_offset(values) == field.null).any())
    if is_logical and sources[0].null in (0, 1) and sources[0].dtype == dtype:
        return field, sources  # a blank in such a mask simply means false or true

    null = LOGICAL_NULL if is_logical else field.null
    has_blanks = value_count < row_count * len(sources)
    if data_equals_null or (null is None and has_blanks):
        if not offset and all((source.dtype, source.null) == (dtype, sources[0].null) for source in sources):
            null = sources[0].null
        else:
            dtype, null = unused_value(dtype, lambda: map(subtract_offset, values_with_data()), field.scaling)
    if not is_logical:
        field = replace(field, code=code_of(dtype), null=null)
    return field, [_convert_source(source, dtype, null, subtract_offset if offset else None) for source in sources]


def _convert_source(source: Source, dtype: DType, null: int | None, convert: Callable[[Array], Array] | None) -> Source:
    if source.dtype == dtype and convert is None and null in (None, source.null):
        return source
    return converted(source, dtype, null, convert or np.asarray)
