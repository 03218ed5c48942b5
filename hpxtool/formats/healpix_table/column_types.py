"""Giving columns that were read from images the shape and type of their table again."""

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
    """A field, and a source in its stored type for each of its values per pixel."""

    field: Field
    sources: list[Source]
    first: Column


def table_columns(columns: list[Column], rows: int, notes: list[str]) -> list[TableColumn]:
    """`rows` is how many pixels the table will list."""
    result = [_typed(group, rows, notes) for group in _groups(columns)]
    taken: set[str] = set()
    for number, each in enumerate(result):
        name = each.field.name
        while name in taken:
            name += f"_{number + 1}"
        taken.add(name)
        result[number] = replace(each, field=replace(each.field, name=name))
    return result


def _groups(columns: list[Column]) -> Iterator[list[Column]]:
    """Put the elements of a column together again, if all are there and still alike."""
    start = 0
    while start < len(columns):
        first = columns[start]
        group = columns[start : start + first.field.width]
        kinds = {(each.field.name, each.field.unit, each.source.dtype.kind == "f", each.scaling) for each in group}
        is_alike = len(kinds) == 1 and (first.field.is_integer or len({each.source.dtype for each in group}) == 1)
        if is_alike and [each.element for each in group] == list(range(first.field.width)):
            yield group
            start += len(group)
            continue
        code = code_of(first.source.dtype) if first.field.code in COMPLEX_CODES else first.field.code
        cards = [card for card in first.field.cards if card.keyword != "TDIM"]
        yield [
            replace(
                first,
                field=replace(
                    first.field,
                    name=first.name.removeprefix(f"{first.field.extension}_" * bool(first.field.extension)),
                    code=code,
                    width=1,
                    cards=cards,
                ),
                element=0,
            )
        ]
        start += 1


def _typed(group: list[Column], rows: int, notes: list[str]) -> TableColumn:
    field, scaling = group[0].field, group[0].scaling
    sources = [column.source for column in group]
    if field.is_integer:
        if restored := _as_integers(field, sources, scaling, rows):
            return TableColumn(*restored, group[0])
        notes.append(f"Column {field.name} keeps the image's type: its values no longer fit the table's.")
    dtype = max((source.dtype for source in sources), key=lambda each: each.itemsize)
    if dtype.kind != "f":
        as_image = replace(field, code=code_of(dtype), scaling=scaling, null=sources[0].null)
        if restored := _as_integers(as_image, sources, scaling, rows):
            return TableColumn(*restored, group[0])
    code = code_of(dtype)
    if field.code in COMPLEX_CODES:
        code = COMPLEX_CODES[dtype.itemsize == 8]
    sources = [each if each.dtype == dtype else converted(each, dtype, None) for each in sources]
    return TableColumn(replace(field, code=code, scaling=scaling, null=None), sources, group[0])


def _as_integers(field: Field, sources: list[Source], scaling: Scaling, rows: int) -> tuple[Field, list[Source]] | None:
    """The column as `field` declares it, if the values allow. `scaling` is that of the image."""
    dtype = DTYPES[field.code]
    is_unchanged = all((source.dtype, source.null) == (dtype, field.null) for source in sources)
    if is_unchanged and scaling == field.scaling and field.code != "L":
        return field, sources
    if scaling != field.scaling and (scaling or not field.scaling.keeps_integers):
        return None
    # An image of true values, as astropy saves one, has the offset of an unsigned type added in.
    offset = 0 if scaling == field.scaling else int(field.scaling.zero)
    low, high = (0, 1) if field.code == "L" else (int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))

    def stored(values: Array) -> Array:
        return Scaling(1, -offset).apply_exactly(values.astype(np.uint64 if offset == 2**63 else np.int64))

    def samples() -> Iterator[Array]:
        return (values for source in sources for values, _ in source.samples() if values.size)

    present, has_null_as_data = 0, False
    for values in samples():
        if values.dtype.kind == "f" and not np.array_equal(values, np.rint(values)):
            return None
        if values.min().item() < low + offset or values.max().item() > high + offset:
            return None
        present += values.size
        has_null_as_data |= field.null is not None and bool((stored(values) == field.null).any())
    null = LOGICAL_NULL if field.code == "L" else field.null
    if field.code == "L" and sources[0].null in (0, 1) and sources[0].dtype == dtype:
        return field, sources  # a gap in such a mask is false or true
    needs_null = has_null_as_data or (null is None and present < rows * len(sources))
    if needs_null and not offset and {(source.dtype, source.null) for source in sources} == {(dtype, sources[0].null)}:
        null = sources[0].null
    elif needs_null:
        dtype, null = unused_value(dtype, lambda: map(stored, samples()), field.scaling)
    if field.code != "L":
        field = replace(field, code=code_of(dtype), null=null)
    return field, [_narrowed(source, dtype, null, stored if offset else np.asarray) for source in sources]


def _narrowed(source: Source, dtype: DType, null: int | None, convert: Callable[[Array], Array]) -> Source:
    if source.dtype == dtype and convert is np.asarray and null in (None, source.null):
        return source
    return converted(source, dtype, null, convert)
