"""Giving each column one type, for the outputs whose header needs the types before the first row."""

import pickle
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from hpxtool.catalogues.catalogue import Catalogue, ColumnContent, MaskedValues, NewColumn, Results
from hpxtool.catalogues.cell_parsing import is_missing
from hpxtool.catalogues.declarations import DeclaredColumn
from hpxtool.catalogues.text_writer import row_slices
from hpxtool.io.descriptors import write_all
from hpxtool.io.temporary import temporary_errors, temporary_file
from hpxtool.types import Array, DType

# A number that has a leading zero, or is too long for its type, is treated as text, such as an identifier.
_WHOLE = re.compile(r"(?:(?:[+-]?(?:0|[1-9][0-9]{0,17}|[1-8][0-9]{18}))?\n)*+")
_REAL = re.compile(
    r"(?:(?:[+-]?(?:0|[1-9][0-9]{0,14}|(?:[0-9]+\.[0-9]*|\.[0-9]+|[0-9](?=e))(?:e[+-]?[0-9]+)?|nan|inf))?\n)*+", re.I
)
_BOOLEANS = {b"true": True, b"t": True, b"1": True, b"false": False, b"f": False, b"0": False}


class TypedColumn(NamedTuple):
    declared: DeclaredColumn
    dtype: DType
    """Text has the type of bytes, with the length of the longest cell."""
    has_gaps: bool


class TypedTable(NamedTuple):
    columns: list[TypedColumn]
    """The catalogue's columns, followed by the new ones."""
    row_count: int
    batches: Iterator[list[MaskedValues]]


@dataclass
class _TypeTracker:
    """Tracks the declared type of a column while its cells agree with it, and the narrowest type that holds them."""

    declared: DType | None
    has_decimal_commas: bool
    encode: Callable[[str], bytes]
    narrowest: str = "i8"
    length: int = 1
    has_gaps: bool = False
    has_long_numbers: bool = False

    def add(self, cells: ColumnContent) -> Array | MaskedValues:
        """Take account of some cells, and return them in a compact form."""
        if isinstance(cells, MaskedValues):
            self.declared = cells.numbers.dtype
            self.has_gaps |= bool(cells.gaps.any())
            return cells
        text = "\n".join([*cells, ""])
        numbers = text.replace(",", ".") if self.has_decimal_commas else text
        is_real = self.narrowest != "S" and text.count("\n") == len(cells) and _REAL.fullmatch(numbers)
        self.has_long_numbers |= not is_real
        if not (self.narrowest == "i8" and text.count("\n") == len(cells) and _WHOLE.fullmatch(text)):
            self.narrowest = "S" if self.has_long_numbers else "f8"
        self.has_gaps |= "" in cells
        is_plain = text.isascii() and "".join(cells).isprintable()
        stored = np.array(cells if is_plain else list(map(self.encode, cells)), "S")
        self.length = max(self.length, stored.itemsize)
        if self.declared is not None and self.declared.kind != "U":
            try:
                self.has_gaps |= bool(self.values(stored).gaps.any())
            except (ValueError, OverflowError, KeyError):
                self.declared = None
        return stored

    @property
    def dtype(self) -> DType:
        dtype = np.dtype(self.narrowest) if self.declared is None else self.declared
        return np.dtype(f"S{self.length}") if dtype.kind in "SU" else dtype

    def values(self, stored: Array | MaskedValues) -> MaskedValues:
        if isinstance(stored, MaskedValues):
            return stored
        dtype, gaps = self.dtype, stored == b""
        if dtype.kind == "S":
            return MaskedValues(stored.astype(dtype), gaps)
        parse: Callable[[bytes], float] = float if dtype.kind == "f" else _boolean if dtype.kind == "b" else int
        numbers = []
        for index, cell in enumerate(stored.tolist()):
            try:
                numbers.append(parse(cell.replace(b",", b".") if self.has_decimal_commas else cell))
            except (ValueError, KeyError):
                if not is_missing(cell.decode(errors="replace")):
                    raise
                numbers.append(0)
                gaps[index] = True
        with np.errstate(over="ignore"):
            return MaskedValues(np.array(numbers, dtype), gaps)


def _boolean(cell: bytes) -> bool:
    return _BOOLEANS[cell.lower()]


@contextmanager
def typed_table(
    catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results, encode: Callable[[str], bytes]
) -> Iterator[TypedTable]:
    """Read all rows, and yield them with their types. `encode` converts non-ASCII text."""
    trackers = [_TypeTracker(each.dtype, catalogue.has_decimal_commas, encode) for each in catalogue.declared.columns]
    counts, held = [], deque[tuple[list[Array | MaskedValues], list[MaskedValues]]]()
    with temporary_file(catalogue.name) if catalogue.may_spool else nullcontext() as file:
        for rows, added in results:
            # Lines of text take far more memory once they are split into cells.
            for part in row_slices(len(rows), len(trackers)) if isinstance(rows, list) else [slice(len(rows))]:
                cells = list(map(_TypeTracker.add, trackers, catalogue.cells(rows[part])))
                batch = cells, [MaskedValues(numbers[part], gaps[part]) for numbers, gaps in added]
                if file:
                    with temporary_errors(catalogue.name):
                        write_all(file.fileno(), [pickle.dumps(batch)])
                else:
                    held.append(batch)
                counts.append(len(rows[part]))
        if file:
            file.seek(0)

        def batches() -> Iterator[list[MaskedValues]]:
            for _ in counts:
                cells, added = pickle.load(file) if file else held.popleft()
                yield [*map(_TypeTracker.values, trackers, cells), *added]

        own = zip(output_columns(catalogue), trackers, strict=True)
        columns = [TypedColumn(declared, tracker.dtype, tracker.has_gaps) for declared, tracker in own]
        yield TypedTable([*columns, *map(as_typed, new_columns)], sum(counts), batches())


def as_typed(column: NewColumn) -> TypedColumn:
    return TypedColumn(DeclaredColumn(column.name, column.unit, description=column.comment), column.dtype, True)


def output_columns(catalogue: Catalogue) -> Iterator[DeclaredColumn]:
    """Yield the columns with distinct names. A declared position is marked by UCDs, which every format can hold."""
    ucds = catalogue.position_ucds() if catalogue.choice.is_declared else {}
    seen, taken = {""}, {name.upper() for name in catalogue.names}
    for index, column in enumerate(catalogue.declared.columns):
        name = column.name
        if name.upper() in seen:
            numbered = (f"{name or 'col'}_{number}" for number in count(index + 1))
            name = next(each for each in numbered if each.upper() not in taken)
            taken.add(name.upper())
        yield replace(column, name=name, ucd=column.ucd or ucds.get(index, ""))
        seen.add(column.name.upper())
