"""A catalogue with its new columns as an astropy Table or a pandas DataFrame, for a call that has no target."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.units import Quantity
from astropy.utils.masked import Masked

from hpxtool.catalogues.catalogue import Catalogue, MaskedValues, NewColumn, Results
from hpxtool.catalogues.column_types import as_typed, typed_table
from hpxtool.catalogues.declarations import library_errors
from hpxtool.catalogues.ecsv_reader import needs_astropy_reader
from hpxtool.catalogues.ecsv_votable_writer import as_utf8, ecsv_entry, ecsv_meta, ecsv_parts
from hpxtool.objects import DataFrame
from hpxtool.types import Array, DType


def extended_table(catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results) -> Any:
    """Return a copy of the catalogue with the new columns."""
    batches = []

    def own_rows() -> Results:
        for rows, added in results:
            batches.append(added)
            yield rows, []

    if (table := catalogue.to_table()) is None:
        table = _as_read_from_ecsv(catalogue, own_rows())
    else:
        batches = [added for _, added in results]
    new_columns = catalogue.with_unique_names(new_columns, map(str, table.columns))
    joined = _joined([each.dtype for each in new_columns], batches)
    if isinstance(table, DataFrame):
        return _extended_frame(table, {new.name: values for new, values in zip(new_columns, joined, strict=True)})
    for new, values in zip(new_columns, joined, strict=True):
        column = table_column(ecsv_entry(as_typed(new)), values)
        if isinstance(table, QTable) and new.unit and new.dtype.kind != "f":
            # A QTable would convert these integers to floats.
            exact = Quantity(np.asarray(column), column.unit, new.dtype)
            column = Masked(exact, values.gaps) if values.gaps.any() else exact
            column.info.description = new.comment or None
        table.add_column(column, name=new.name, copy=False)
    return table


def table_column(entry: Mapping[str, Any], values: MaskedValues) -> Column:
    """Return a copy of the values as the column that an entry of an ECSV header describes."""
    numbers, gaps = values
    stated = {
        key: copy.deepcopy(entry[key]) for key in ("name", "unit", "format", "description", "meta") if key in entry
    }
    if not gaps.any():
        return Column(numbers, **stated)
    # Much code ignores a mask, so the values under it must not look real. Nor must the fill value, which becomes TNULL.
    hidden, fill = numbers.copy(), None
    if hidden.dtype.kind == "f":
        hidden[gaps] = fill = np.nan
    elif hidden.dtype.kind in "iu":
        limits = np.iinfo(hidden.dtype)
        hidden[gaps] = fill = limits.min or limits.max
    return MaskedColumn(hidden, mask=gaps.copy(), fill_value=fill, copy=False, **stated)


def _as_read_from_ecsv(catalogue: Catalogue, results: Results) -> Table:
    """Return what astropy would read from an ECSV output. Printing and parsing it is slow, and seldom necessary."""
    catalogue.may_spool = False
    if needs_astropy_reader(catalogue.declared):
        text = b"".join(ecsv_parts(catalogue, [], results)).decode()
        with library_errors(catalogue.name, "a table of astropy"):
            return Table.read(text, format="ascii.ecsv")
    with typed_table(catalogue, [], results, as_utf8) as typed:
        contents = _joined([each.dtype for each in typed.columns], list(typed.batches))
    with library_errors(catalogue.name, "a table of astropy"):
        columns = [
            table_column(ecsv_entry(column), MaskedValues(_decoded(cells), gaps))
            for column, (cells, gaps) in zip(typed.columns, contents, strict=True)
        ]
        return Table(columns, meta=copy.deepcopy(ecsv_meta(catalogue)), copy=False)


def _joined(dtypes: Sequence[DType], batches: Sequence[Sequence[MaskedValues]]) -> list[MaskedValues]:
    """Return the values of each column in all batches, of which there may be none."""
    return [
        MaskedValues(
            np.concatenate([np.empty(0, dtype), *(batch[at].numbers for batch in batches)], dtype=dtype),
            np.concatenate([np.empty(0, bool), *(batch[at].gaps for batch in batches)]),
        )
        for at, dtype in enumerate(dtypes)
    ]


def _decoded(cells: Array) -> Array:
    if cells.dtype.kind != "S":
        return cells
    is_ascii = cells.view(np.uint8).max(initial=0) < 128
    return cells.astype(str) if is_ascii else np.char.decode(cells, "utf-8")


def _extended_frame(frame: DataFrame, new_columns: Mapping[str, MaskedValues]) -> DataFrame:
    """Add all columns at once, since the time that pandas takes to insert one grows with their number."""
    import pandas

    added, levels = {}, frame.columns.nlevels
    for name, (numbers, gaps) in new_columns.items():
        if gaps.any() and numbers.dtype.kind == "f":
            numbers = np.where(gaps, numbers.dtype.type("nan"), numbers)
        elif gaps.any():
            masked = pandas.arrays.BooleanArray if numbers.dtype.kind == "b" else pandas.arrays.IntegerArray
            numbers = masked(numbers, gaps)
        added[(name, *[""] * (levels - 1)) if levels > 1 else name] = numbers
    extended = pandas.concat([frame, pandas.DataFrame(added, frame.index)], axis=1)
    extended.columns.names, extended.attrs = frame.columns.names, frame.attrs
    return extended
