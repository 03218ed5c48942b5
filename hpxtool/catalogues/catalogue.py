"""A catalogue as its readers hand it to the commands, and the columns that those add."""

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
    """As the catalogue holds them: text, or the bytes of a FITS table."""
    positions: Array
    """One row for each: degrees with NaN for none, or an index with `NO_INDEX` for none."""


@dataclass(frozen=True)
class NewColumn:
    """A column that a command adds."""

    name: str
    dtype: DType
    unit: str = ""
    comment: str = ""


class NewValues(NamedTuple):
    """Those of one added column for one batch."""

    numbers: Array
    gaps: Array

    def spread(self, has_position: Array) -> "NewValues":
        """With gaps for the rows that have no position."""
        numbers, gaps = np.zeros(len(has_position), self.numbers.dtype), np.ones(len(has_position), bool)
        numbers[has_position], gaps[has_position] = self
        return NewValues(numbers, gaps)


Results = Iterator[tuple[Any, list[NewValues]]]
"""The rows of each batch, and what is added to them."""


def has_position(positions: Array) -> Array:
    gaps = np.isnan(positions) if positions.dtype.kind == "f" else positions == NO_INDEX
    found: Array = ~(gaps[:, 0] | gaps[:, -1])
    return found


class Catalogue(ABC):
    name: str
    names: list[str]
    """One for each column of `cells`. They are empty if it has no header."""
    units: list[str]
    choice: PositionColumns
    has_decimal_commas = False
    notes: list[str]
    """What was assumed or left out. Reading adds to them."""

    @abstractmethod
    def batches(self, size: int) -> Iterator[RowBatch]:
        """Of about `size` rows at most, and fewer if no more have arrived yet."""

    @abstractmethod
    def cells(self, rows: Any) -> list[list[str]]:
        """The text of those rows, column by column."""


class RowProcessor:
    """Applies `answer` to the positions of a catalogue, and counts the rows that have none."""

    def __init__(self, catalogue: Catalogue, answer: Callable[..., list[NewValues]]) -> None:
        self._catalogue, self._answer = catalogue, answer
        self.count = self._without = 0
        self._widest = np.zeros(2)

    def results(self, size: int = 1) -> Results:
        """`size` is the number of rows that it pays to answer at once."""
        for rows, positions in self._catalogue.batches(size):
            found = has_position(positions)
            known = positions if found.all() else positions[found]
            added = self._answer(*known.T)
            self.count += len(found)
            self._without += len(found) - len(known)
            self._widest = np.maximum(self._widest, [np.abs(each).max(initial=0) for each in known.T])
            yield rows, added if len(known) == len(found) else [each.spread(found) for each in added]

    def notes(self) -> Iterator[str]:
        catalogue, choice = self._catalogue, self._catalogue.choice
        yield from catalogue.notes
        if not self.count:
            yield f"{catalogue.name} holds no line of numbers."
        if self._without:
            yield f"Rows without a position got an empty result: {self._without:,} of {self.count:,}."
        lon, lat = self._widest
        if choice.frame == "equatorial" and not choice.units[0] and self.count >= 20 and 23 < lon <= 24 and lat > 45:
            name = catalogue.names[choice.places[0]]
            yield f"No right ascension is above 24, but they were read as degrees. If hours, name it '{name} (h)'."
