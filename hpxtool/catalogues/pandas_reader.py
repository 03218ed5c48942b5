"""Reading a pandas DataFrame, without pyarrow. A named index counts as a column, as it does in Parquet."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas

from hpxtool.catalogues.catalogue import ColumnContent, MaskedValues, TypedCatalogue, text_of_object
from hpxtool.catalogues.declarations import Declarations, DeclaredColumn, library_errors
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.geometry.ranges import split
from hpxtool.types import DType


class DataFrameCatalogue(TypedCatalogue):
    def __init__(self, name: str, frame: pandas.DataFrame, spec: PositionSpec) -> None:
        self._frame, names = frame, list(map(_name_of, frame.columns))
        self._arrays = [series.array for _, series in frame.items()]
        for level, label in enumerate(frame.index.names):
            if label is not None and _name_of(label) not in names:
                names.append(_name_of(label))
                self._arrays.append(frame.index.get_level_values(level).array)
        columns = [DeclaredColumn(each, dtype=_dtype(array)) for each, array in zip(names, self._arrays, strict=True)]

        # Labels are often 0, 1, 2 and so on, and then lon=1 means what frame[1] means, and not the first column.
        are_labels = spec.numbered and all(names.count(each) == 1 for each in spec.given)
        if are_labels:
            lon, *lat = (names.index(each) + 1 for each in spec.given)
            note = f"{' and '.join(spec.given)}: taken as labels of {name}, and not as column numbers from 1."
            spec = replace(spec, lon=lon, lat=lat[0] if lat else None)
        super().__init__(name, Declarations(columns), spec)
        self.notes += [note] if are_labels else []

    def to_table(self) -> pandas.DataFrame:
        return self._frame.copy()

    def to_arrow(self) -> Any:
        import pyarrow

        with library_errors(self.name, "a table of pyarrow"):
            return pyarrow.Table.from_pandas(self._frame)

    def _row_batches(self, size: int) -> Iterator[range]:
        yield from split(range(len(self._frame)), size)

    def _column(self, rows: range, index: int) -> ColumnContent:
        array, dtype = self._arrays[index][rows.start : rows.stop], self.declared.columns[index].dtype
        gaps = np.asarray(array.isna(), bool)
        if dtype is None or dtype.kind == "U":
            return ["" if is_gap else text_of_object(value) for value, is_gap in zip(array, gaps.tolist(), strict=True)]
        # With its gaps, an integer column would be converted through floats, which round.
        numbers = np.zeros(len(rows), dtype)
        numbers[~gaps] = np.asarray(array[~gaps] if gaps.any() else array, dtype)
        return MaskedValues(numbers, gaps | np.isnan(numbers))


def _name_of(label: Any) -> str:
    """Return a label as text. The levels of a MultiIndex are joined, as in `target_ra`."""
    return "_".join(filter(None, map(str, label))) if isinstance(label, tuple) else str(label)


def _dtype(array: Any) -> DType:
    """Return numpy's type for the numbers of any of pandas' arrays, or else the type of text."""
    dtype = array.categories.dtype if isinstance(array, pandas.Categorical) else array.dtype
    dtype = dtype.subtype if isinstance(dtype, pandas.SparseDtype) else getattr(dtype, "numpy_dtype", dtype)
    is_number = isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.itemsize <= 8
    return np.dtype(dtype.name if is_number else "U")
