"""`Catalogue`, the interface of the catalogue readers, and the columns that a command adds to it."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count
from typing import Any, Literal, NamedTuple

import numpy as np

from hpxtool.catalogues.cell_parsing import NO_INDEX, LineError, PositionColumn, parse_cells
from hpxtool.catalogues.declarations import POSITION_UCDS, SERIALIZED_COLUMNS, Declarations
from hpxtool.catalogues.position_columns import PositionColumns, PositionSpec, column_index
from hpxtool.choices import FrameName
from hpxtool.errors import InputError
from hpxtool.fits.cards import Card
from hpxtool.headers.frames import with_frame
from hpxtool.io.threads import OrderedPool
from hpxtool.model.skymap import SkyFrame
from hpxtool.sky.frames import frame_named, frame_title
from hpxtool.types import Array, DType

CatalogueFormat = Literal["text", "fits", "ecsv", "votable", "parquet"]

_MIN_ROWS, _MAX_CELLS = 1 << 14, 1 << 21  # in one batch of a typed catalogue
_MIN_ROWS_FOR_THREADS = 1 << 14
_ROWS_OF_NUMBERS = 1 << 18
_MANY_ROWS = 20  # enough for the range of the positions to hint at their unit


class RowBatch(NamedTuple):
    rows: Any
    """The rows as the catalogue stores them: lines of text, or a part of a table."""
    positions: Array
    """For each row, two angles in degrees (NaN if missing) or one cell index (`NO_INDEX` if missing)."""
    is_before_pause: bool = False
    """Whether a pipe has no more rows yet, so that the results should not wait for those of the next batch."""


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


class NumberBatch(NamedTuple):
    positions: Array
    """As in `RowBatch`."""
    values: list[MaskedValues]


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
    may_spool = True
    """Whether its rows may wait in a temporary file. They may not if the input or the result is an object."""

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

    def to_table(self) -> Any:
        """Return a new Table or DataFrame of all rows, or None if one can only be made from `cells`."""
        return None

    def to_arrow(self) -> Any:
        """Return a pyarrow table of all rows, or None. If there is one, each batch of rows is a range of its rows."""
        return None

    def undivided_names(self, written: CatalogueFormat) -> list[str]:
        """Return the names of the columns that `cells` divides, such as a SkyCoord, but this format keeps whole."""
        return list(self.declared.ecsv_meta.get(SERIALIZED_COLUMNS, {})) if written in ("ecsv", "parquet") else []

    def with_unique_names(self, new_columns: Sequence[NewColumn], other_names: Iterable[str]) -> list[NewColumn]:
        """Return the new columns, each with a number added to its name if that is taken."""
        taken, named = {name.casefold() for name in (*self.names, *other_names)}, []
        for each in new_columns:
            names = chain([each.name], (f"{each.name}_{number}" for number in count(2)))
            name = next(name for name in names if name.casefold() not in taken)
            if name != each.name:
                self.notes.append(f"There is a column {each.name} already, so the new one is {name}.")
            taken.add(name.casefold())
            named.append(replace(each, name=name))
        return named

    def frame(self, named: FrameName | None, of_map: SkyFrame) -> SkyFrame:
        """Return the frame of the positions. `named` is that of `--catalogue-frame`, and `of_map` is the default."""
        choice = self.choice
        if choice.unsupported_frame:
            raise InputError(
                f"{self.name} has positions in the frame {choice.unsupported_frame}, which hpxtool does not support. "
                "Convert them to ICRS or galactic first."
            )
        if named in ("icrs", "fk5", "fk4"):
            return frame_named(named, of_map)
        if choice.frame is None:
            if of_map.name not in (None, "earth"):
                self.notes.append(
                    f"{self.name} does not name its frame, so the map's was assumed: {frame_title(of_map)}. "
                    "For another, pass --catalogue-frame."
                )
            return of_map
        # If a catalogue does not state its reference system, ICRS and FK5 J2000 count as the same frame.
        if choice.frame == of_map.name and not choice.system and frame_title(of_map) == "FK5 2000":
            return of_map
        return SkyFrame(choice.frame, choice.system, choice.equinox)

    def position_ucds(self) -> dict[int, str]:
        """Return the UCD of each position column, by its index, if the frame is a celestial one."""
        return dict(zip(self.choice.indices, POSITION_UCDS.get(self.choice.frame or "earth", ()), strict=False))

    def frame_cards(self) -> list[Card]:
        """Return the keywords that record the frame of the positions, if the input declared it."""
        choice = self.choice
        return (
            with_frame(SkyFrame(choice.frame, choice.system, choice.equinox), [], [])[1] if choice.is_declared else []
        )

    def value_column(self, name_or_number: str) -> int:
        """Return the index of a column that the user names."""
        return column_index(self.name, name_or_number, self.names)

    def number_batches(self, indices: Sequence[int]) -> Iterator[NumberBatch]:
        """Yield the positions and the numbers in some columns, without the other cells."""
        start = 0
        for batch in self.batches(_ROWS_OF_NUMBERS):
            yield self._numbers_of(batch, indices, start)
            start += len(batch.positions)

    def _numbers_of(self, batch: RowBatch, indices: Sequence[int], start: int) -> NumberBatch:
        """Parse some columns of a batch as numbers. `start` is the number of earlier rows, for error messages."""
        values = []
        for index, cells in zip(indices, self._some_cells(batch.rows, indices), strict=True):
            if not (isinstance(cells, MaskedValues) and cells.numbers.dtype.kind in "iub"):
                numbers = self._parsed(self._value_field(index), cells, start)
                cells = MaskedValues(numbers, np.isnan(numbers))
            values.append(cells)
        return NumberBatch(batch.positions, values)

    def _value_field(self, index: int) -> PositionColumn:
        return PositionColumn(self.names[index] or f"Column {index + 1}")

    def _some_cells(self, rows: Any, indices: Sequence[int]) -> list[ColumnContent]:
        columns = self.cells(rows) if indices else []
        return [columns[index] for index in indices]

    def _parsed(self, field: PositionColumn, cells: ColumnContent, start: int) -> Array:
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


class TypedCatalogue(Catalogue):
    """A catalogue in a format that declares the name and the type of each column."""

    def __init__(self, name: str, declared: Declarations, spec: PositionSpec) -> None:
        if not declared.columns:
            raise InputError(f"{name} has no columns, so it is not a catalogue.")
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
            positions = [self._parsed(field, self._column(rows, index), start) for field, index in columns]
            yield RowBatch(rows, np.stack(positions).T)
            start += len(rows)

    def cells(self, rows: Any) -> list[ColumnContent]:
        return [self._column(rows, index) for index in range(len(self.names))]

    def _some_cells(self, rows: Any, indices: Sequence[int]) -> list[ColumnContent]:
        return [self._column(rows, index) for index in indices]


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
    """Applies `compute` to the positions of a catalogue."""

    def __init__(self, catalogue: Catalogue, compute: Callable[..., list[MaskedValues]]) -> None:
        self._catalogue, self._compute, self._count = catalogue, compute, RowCount(catalogue)

    @property
    def count(self) -> int:
        return self._count.rows

    def results(self, size: int = 1) -> Generator[tuple[Any, list[MaskedValues]], None, None]:
        """Yield the results in batches. `size` is the number of rows that is efficient to compute at once.

        If `compute` reads a file, close the generator before the file.
        """

        def compute(batch: RowBatch, known: Array) -> tuple[Any, list[MaskedValues]]:
            added = self._compute(*known.T)
            if len(known) < len(batch.positions):
                added = [each.expand(has_position(batch.positions)) for each in added]
            return batch.rows, added

        # Other threads compute long batches, while this thread reads and writes.
        with closing(OrderedPool[tuple[Any, list[MaskedValues]]](2)) as pool:
            for batch in self._catalogue.batches(size):
                known = self._count.known_rows(NumberBatch(batch.positions, [])).positions
                yield from pool.submit(partial(compute, batch, known))
                if batch.is_before_pause or size < _MIN_ROWS_FOR_THREADS:
                    yield from pool.drain()
            yield from pool.drain()

    def notes(self) -> Iterator[str]:
        return self._count.notes("got an empty result")


class RowCount:
    """Counts the rows of a catalogue and those without a position, and watches for positions in another unit."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self.rows = self.with_position = 0
        self._max_abs = np.zeros(2)

    def known_rows(self, batch: NumberBatch) -> NumberBatch:
        """Count a batch, and return its rows that have a position."""
        found = has_position(batch.positions)
        if not found.all():
            batch = NumberBatch(
                batch.positions[found], [MaskedValues(numbers[found], gaps[found]) for numbers, gaps in batch.values]
            )
        self.rows += len(found)
        self.with_position += len(batch.positions)
        if self._max_abs[0] <= 24:  # above that, the positions can be neither radians nor hours
            self._max_abs = np.maximum(self._max_abs, [np.abs(each).max(initial=0) for each in batch.positions.T])
        return batch

    def notes(self, outcome: str) -> Iterator[str]:
        """Yield the notes on the rows that were read. `outcome` says what happened to those without a position."""
        catalogue, choice = self._catalogue, self._catalogue.choice
        yield from catalogue.notes
        if not self.rows:
            yield f"{catalogue.name} has no rows of numbers."
        if self.with_position < self.rows:
            yield f"Rows without a position {outcome}: {self.rows - self.with_position:,} of {self.rows:,}."
        lon, lat = self._max_abs
        if catalogue.spec.space != "sky" or choice.units[0] or self.with_position < _MANY_ROWS:
            return
        name, lat_name = (catalogue.names[index] for index in choice.indices)
        if 0 < lon <= 2 * np.pi and lat <= np.pi / 2:
            yield (
                "Every position lies within 2 pi by pi / 2, but they were read as degrees. If they are radians, name "
                f"the columns '{name or 'lon'} (rad)' and '{lat_name or 'lat'} (rad)'."
            )
        if choice.frame == "equatorial" and 23 < lon <= 24 and lat > 45:
            yield f"No right ascension is above 24, but they were read as degrees. If hours, name it '{name} (h)'."
