"""`Catalogue`, the interface of the catalogue readers, and the columns that a command adds to it."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from hpxtool.catalogues.cell_parsing import NO_INDEX, LineError, PositionColumn, parse_cells
from hpxtool.catalogues.declarations import POSITION_UCDS, Declarations
from hpxtool.catalogues.position_columns import PositionColumns, PositionSpec
from hpxtool.errors import InputError
from hpxtool.fits.cards import Card
from hpxtool.headers.frames import with_frame
from hpxtool.model.skymap import SkyFrame
from hpxtool.types import Array, DType

CatalogueFormat = Literal["text", "fits", "ecsv", "votable"]

_MIN_ROWS, _MAX_CELLS = 1 << 14, 1 << 21  # in one batch of a typed catalogue
_MANY_ROWS = 20  # enough for the range of the positions to hint at their unit


class RowBatch(NamedTuple):
    rows: Any
    """The rows as the catalogue stores them: lines of text, or a part of a table."""
    positions: Array
    """For each row, two angles in degrees (NaN if missing) or one cell index (`NO_INDEX` if missing)."""


@dataclass(frozen=True)
class NewColumn:
    """A column that a command adds."""

    name: str
    dtype: DType
    unit: str = ""
    comment: str = ""


class MaskedValues(NamedTuple):
    """The values of one column for one batch, and a mask of the gaps among them."""

    numbers: Array
    gaps: Array

    def expand(self, has_position: Array) -> "MaskedValues":
        """Return the values for all rows, with gaps in the rows that have no position."""
        numbers, gaps = np.zeros(len(has_position), self.numbers.dtype), np.ones(len(has_position), bool)
        numbers[has_position], gaps[has_position] = self
        return MaskedValues(numbers, gaps)


ColumnContent = list[str] | MaskedValues
"""The content of one column of a batch: text, or numbers with their gaps."""

Results = Iterator[tuple[Any, list[MaskedValues]]]
"""For each batch, its rows and the values of the new columns."""


def has_position(positions: Array) -> Array:
    gaps = np.isnan(positions) if positions.dtype.kind == "f" else positions == NO_INDEX
    found: Array = ~(gaps[:, 0] | gaps[:, -1])
    return found


class Catalogue(ABC):
    own_format: CatalogueFormat = "text"
    """The format of an output whose name does not say."""
    has_decimal_commas = False

    def __init__(self, name: str, declared: Declarations, choice: PositionColumns, spec: PositionSpec) -> None:
        self.name, self.declared, self.choice, self.spec = name, declared, choice, spec
        self.names = declared.names
        """The name of each column of `cells`. The names are empty strings if there is no header."""
        self.notes = [choice.note] if choice.note else []
        """What was assumed or left out. Reading adds to them."""

    @abstractmethod
    def batches(self, size: int) -> Iterator[RowBatch]:
        """Yield batches of up to about `size` rows. A batch is shorter if a pipe has no more rows yet."""

    @abstractmethod
    def cells(self, rows: Any) -> list[ColumnContent]:
        """Return the content of these rows, column by column."""

    def position_ucds(self) -> dict[int, str]:
        """Return the UCD of each position column, by its index, if the frame is a celestial one."""
        return dict(zip(self.choice.indices, POSITION_UCDS.get(self.choice.frame or "earth", ()), strict=False))

    def frame_cards(self) -> list[Card]:
        """Return the keywords that record the frame of the positions, if the input declared it."""
        choice = self.choice
        return (
            with_frame(SkyFrame(choice.frame, choice.system, choice.equinox), [], [])[1] if choice.is_declared else []
        )


class TypedCatalogue(Catalogue):
    """A catalogue in a format that declares the name and the type of each column."""

    def __init__(self, name: str, declared: Declarations, spec: PositionSpec) -> None:
        super().__init__(name, declared, declared.choose(name, spec), spec)
        self._fields = spec.fields_for(self.choice)

    @abstractmethod
    def _row_batches(self, size: int) -> Iterator[Any]:
        """Yield the rows, up to `size` at a time, in any form that has a length and can be sliced."""

    @abstractmethod
    def _column(self, rows: Any, index: int) -> ColumnContent:
        """Return the content of one column."""

    def batches(self, size: int) -> Iterator[RowBatch]:
        start = 0
        for rows in self._row_batches(max(min(max(size, _MIN_ROWS), _MAX_CELLS // len(self.names)), 1)):
            columns = zip(self._fields, self.choice.indices, strict=True)
            positions = [self._positions(field, self._column(rows, index), start) for field, index in columns]
            yield RowBatch(rows, np.stack(positions, axis=1))
            start += len(rows)

    def cells(self, rows: Any) -> list[ColumnContent]:
        return [self._column(rows, index) for index in range(len(self.names))]

    def _positions(self, field: PositionColumn, cells: ColumnContent, start: int) -> Array:
        if isinstance(cells, MaskedValues):
            numbers, gaps = cells
            if not field.whole:
                values = np.where(gaps, np.nan, numbers.astype(np.float64) * field.scale)
                if field.allows(values).all():
                    return values
            elif numbers.dtype.kind != "f" and (field.allows(numbers) | gaps).all():
                return np.where(gaps, NO_INDEX, numbers.astype(np.int64))
            cells = np.where(gaps, "", numbers.astype(str)).tolist()
        try:
            return parse_cells(field, cells)
        except LineError:
            for number, cell in enumerate(cells, start + 1):
                try:
                    field.parse(cell)
                except LineError as error:
                    raise InputError(f"{self.name}, row {number}: {error}") from None
            raise


def text_of_object(value: Any) -> str:
    """Return the text of a cell that is not one number. An array becomes JSON, as in ECSV."""
    if value is None or isinstance(value, str | bytes):
        return value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else value or ""
    if isinstance(value, np.ndarray | list | dict):
        return json.dumps(
            value.tolist() if isinstance(value, np.ndarray) else value, separators=(",", ":"), default=str
        )
    return str(value)


class RowProcessor:
    """Applies `compute` to the positions of a catalogue, and counts the rows that have no position."""

    def __init__(self, catalogue: Catalogue, compute: Callable[..., list[MaskedValues]]) -> None:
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
        if catalogue.spec.kind != "sky" or choice.units[0] or self.count - self._missing_count < _MANY_ROWS:
            return
        name, lat_name = (catalogue.names[index] for index in choice.indices)
        if 0 < lon <= 2 * np.pi and lat <= np.pi / 2:
            yield (
                "Every position lies within 2 pi by pi / 2, but they were read as degrees. If they are radians, name "
                f"the columns '{name or 'lon'} (rad)' and '{lat_name or 'lat'} (rad)'."
            )
        if choice.frame == "equatorial" and 23 < lon <= 24 and lat > 45:
            yield f"No right ascension is above 24, but they were read as degrees. If hours, name it '{name} (h)'."
