"""`Catalogue`, the interface of the catalogue readers, and the columns that a command adds to it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpxtool.catalogues.cell_parsing import NO_INDEX
from hpxtool.catalogues.position_columns import PositionColumns
from hpxtool.types import Array, DType


class RowBatch(NamedTuple):
    rows: Any
    """The rows as the catalogue stores them: lines of text, or the bytes of a FITS table."""
    positions: Array
    """For each row, two angles in degrees (NaN if missing) or one cell index (`NO_INDEX` if missing)."""


@dataclass(frozen=True)
class NewColumn:
    """A column that a command adds."""

    name: str
    dtype: DType
    unit: str = ""
    comment: str = ""


class NewValues(NamedTuple):
    """The values of one new column for one batch, and a mask of the gaps among them."""

    numbers: Array
    gaps: Array

    def expand(self, has_position: Array) -> "NewValues":
        """Return the values for all rows, with gaps in the rows that have no position."""
        numbers, gaps = np.zeros(len(has_position), self.numbers.dtype), np.ones(len(has_position), bool)
        numbers[has_position], gaps[has_position] = self
        return NewValues(numbers, gaps)


Results = Iterator[tuple[Any, list[NewValues]]]
"""For each batch, its rows and the values of the new columns."""


def has_position(positions: Array) -> Array:
    gaps = np.isnan(positions) if positions.dtype.kind == "f" else positions == NO_INDEX
    found: Array = ~(gaps[:, 0] | gaps[:, -1])
    return found


class Catalogue(ABC):
    name: str
    names: list[str]
    """The name of each column of `cells`. The names are empty strings if there is no header."""
    units: list[str]
    choice: PositionColumns
    has_decimal_commas = False
    notes: list[str]
    """What was assumed or left out. Reading adds to them."""

    @abstractmethod
    def batches(self, size: int) -> Iterator[RowBatch]:
        """Yield batches of up to about `size` rows. A batch is shorter if a pipe has no more rows yet."""

    @abstractmethod
    def cells(self, rows: Any) -> list[list[str]]:
        """Return the text of these rows, column by column."""


class RowProcessor:
    """Applies `compute` to the positions of a catalogue, and counts the rows that have no position."""

    def __init__(self, catalogue: Catalogue, compute: Callable[..., list[NewValues]]) -> None:
        self._catalogue, self._compute = catalogue, compute
        self.count = self._missing_count = 0
        self._max_abs = np.zeros(2)

    def results(self, size: int = 1) -> Results:
        """Yield the results in batches. `size` is the number of rows that is efficient to compute at once."""
        for rows, positions in self._catalogue.batches(size):
            found = has_position(positions)
            known = positions if found.all() else positions[found]
            added = self._compute(*known.T)
            self.count += len(found)
            self._missing_count += len(found) - len(known)
            self._max_abs = np.maximum(self._max_abs, [np.abs(each).max(initial=0) for each in known.T])
            yield rows, added if len(known) == len(found) else [each.expand(found) for each in added]

    def notes(self) -> Iterator[str]:
        catalogue, choice = self._catalogue, self._catalogue.choice
        yield from catalogue.notes
        if not self.count:
            yield f"{catalogue.name} holds no line of numbers."
        if self._missing_count:
            yield f"Rows without a position got an empty result: {self._missing_count:,} of {self.count:,}."
        lon, lat = self._max_abs
        if choice.frame == "equatorial" and not choice.units[0] and self.count >= 20 and 23 < lon <= 24 and lat > 45:
            name = catalogue.names[choice.indices[0]]
            yield f"No right ascension is above 24, but they were read as degrees. If hours, name it '{name} (h)'."
