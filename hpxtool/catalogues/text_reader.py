"""Reading a catalogue in delimited text, a block of rows at a time."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from importlib.util import find_spec
from itertools import chain

import numpy as np

from hpxtool.catalogues.catalogue import Catalogue, ColumnContent, MaskedValues, NumberBatch, RowBatch, has_position
from hpxtool.catalogues.cell_parsing import LineError, checked_values, is_number, parse_cells, shown
from hpxtool.catalogues.ecsv_reader import FIRST_LINE, read_ecsv_preamble
from hpxtool.catalogues.ipac_reader import read_ipac_preamble
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.catalogues.preamble import read_preamble
from hpxtool.catalogues.splitting import (
    OPEN_QUOTE,
    SPACE,
    is_blank,
    is_comment,
    is_empty_row,
    separator_in,
    split_row,
    strip_marks,
    trimmed,
    whole_rows,
    width_error,
    without_comment,
)
from hpxtool.catalogues.text_stream import Block, TextStream, lines_of
from hpxtool.errors import InputError
from hpxtool.io.threads import OrderedPool
from hpxtool.limits import MAX_LINE_LENGTH
from hpxtool.types import Array

_MAX_BYTES = 24 << 20  # of text in one batch
_LINES_BEFORE_ARROW = 50_000  # a shorter catalogue is not worth importing pyarrow
_PIPE_WAIT_SECONDS = 0.05  # how long to wait for more rows from a pipe before processing those so far
_TOTAL = r'"?(?:Total|TOTAL)"?[,;|\s]'
_IS_TOTAL = re.compile(_TOTAL)
_IRREGULAR = re.compile(rf"\n(?:[^\S\n]*#|{_TOTAL})|[\ufeff\x1a]")
_IRREGULAR_MARKERS = ("#", "\ufeff", "\x1a", "Total", "TOTAL")  # substrings are far quicker to search for than patterns
_DOTTED_THOUSANDS = re.compile(r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$", re.MULTILINE)
_THOUSANDS_WITH_COMMAS = re.compile(r"^[+-]?[1-9][0-9]{0,2},[0-9]{3}$", re.MULTILINE)
_COMMA_POSITION = re.compile(r"[0-9],[0-9]")

_ParsedText = tuple[int, str | list[str], NumberBatch | None]
"""The number of the first line, some whole lines as a text or a list, and their numbers if pyarrow has read them."""


class TextCatalogue(Catalogue):
    """A text catalogue.

    A regular block is read by pyarrow if that is installed, and otherwise by numpy. Any other block is read row by row,
    which is ten times as slow, but accepts more and names the cause of an error.
    """

    def __init__(self, stream: TextStream, spec: PositionSpec) -> None:
        blocks, preamble = stream.lines(), None
        if top := next(blocks, None):
            start, blocks = next(filter(None, top[1]), ""), chain([top], blocks)
            if start.startswith(FIRST_LINE):
                preamble, blocks = read_ecsv_preamble(stream.name, blocks, spec)
            elif start.startswith(("\\", "|")):
                preamble, blocks = read_ipac_preamble(stream.name, blocks, spec)
        # ECSV and IPAC are not plain, because their blocks are not simply the lines of the stream.
        self._is_plain = preamble is None
        self.preamble, first = (preamble, next(blocks)) if preamble else read_preamble(stream.name, blocks, spec)
        super().__init__(stream.name, self.preamble.declared, self.preamble.choice, spec)
        self.notes[:0] = self.preamble.notes
        self.has_bom = stream.encoding != "utf-8"
        self._stream, self._blocks = stream, chain([first], blocks)
        if self.preamble.is_ecsv and not self.preamble.is_bare and self.choice.needs_declarations:
            self.own_format = "ecsv"
        self._separator, self._width, self._indices = self.preamble.separator, len(self.names), self.choice.indices
        # A bare list of indices has no way to show a gap.
        is_required = self.preamble.is_bare and not self.preamble.header and spec.cell_count is not None
        self._fields = [replace(field, is_required=is_required) for field in spec.fields_for(self.choice)]
        self._dtype = np.dtype(np.int64 if self._fields[0].whole else np.float64)
        self._open_row: Block = (0, [])
        self._rows_in_comments, self._empty_rows, self._total_rows = 0, self.preamble.empty_rows, 0
        self.has_decimal_commas = self._shows_decimal_commas(first[1])

    def batches(self, size: int) -> Iterator[RowBatch]:
        rows: list[str] = []
        positions, held = [], 0
        # For short batches, pyarrow would take more memory than they do, and save little time.
        lines_before_arrow = _LINES_BEFORE_ARROW if size >= _LINES_BEFORE_ARROW else math.inf
        for number, text, found in self._texts([], lines_before_arrow, may_wait=False):
            lines = lines_of(text) if isinstance(text, str) else text
            if found is None:
                block = self._read(number, lines)
            else:
                block = RowBatch(
                    lines if len(lines) == len(found.positions) else [*filter(None, lines)], found.positions
                )
            rows += block.rows
            positions.append(block.positions)
            held += len(text) if isinstance(text, str) else sum(map(len, lines))
            is_paused = not self._stream.is_ready(_PIPE_WAIT_SECONDS)
            if rows and (is_paused or len(rows) >= size or held > _MAX_BYTES):
                yield RowBatch(rows, np.concatenate(positions), is_paused)
                rows, positions, held = [], [], 0
        if rows:
            yield RowBatch(rows, np.concatenate(positions))

    def number_batches(self, indices: Sequence[int]) -> Iterator[NumberBatch]:
        start = 0
        for number, text, found in self._texts(indices, 0, may_wait=True):
            if (batch := found) is None:
                rows = self._read(number, lines_of(text) if isinstance(text, str) else text)
                batch = self._numbers_of(rows, indices, start)
            start += len(batch.positions)
            yield batch

    def _texts(self, indices: Sequence[int], lines_before_arrow: float, *, may_wait: bool) -> Iterator[_ParsedText]:
        """Yield the rest of the input, with the positions and the columns `indices` where pyarrow could read them.

        `may_wait` allows rows to wait for more from a pipe.
        """
        suits_arrow = self._is_plain and len(self._fields) == 2 and find_spec("pyarrow")
        texts: Iterable[tuple[int, str]] = ()
        for number, lines in self._blocks:
            yield number, lines, None
            if suits_arrow and number >= lines_before_arrow:
                texts = self._stream.stop_lines(may_wait=may_wait)

        def parsed(pool: OrderedPool[_ParsedText]) -> Iterator[_ParsedText]:
            for number, text in texts:
                yield from pool.submit(self._arrow_job(number, text, indices))
                if not (may_wait or self._stream.is_ready(0)):
                    yield from pool.drain()
            yield from pool.drain()

        with closing(OrderedPool[_ParsedText](2)) as pool:
            for number, text, found in parsed(pool):
                # pyarrow does not know that a text begins inside quotes.
                yield number, text, None if self._open_row[1] else found
        self._check_quotes(0)
        self._note_doubtful_rows()

    def _arrow_job(self, number: int, text: str, indices: Sequence[int]) -> Callable[[], _ParsedText]:
        """Return a job that reads the positions and the columns `indices`, if the text is regular."""
        from hpxtool.catalogues.arrow import read_numbers

        columns = [*zip(self._indices, self._fields, strict=True), *((at, self._value_field(at)) for at in indices)]

        def read() -> _ParsedText:
            numbers = read_numbers(text, self._separator, self._width, columns, "," if self.has_decimal_commas else ".")
            if numbers is None or _is_irregular(text):
                return number, text, None
            values = [MaskedValues(each, np.isnan(each)) for each in numbers[2:]]
            return number, text, NumberBatch(np.stack(numbers[:2]).T, values)

        return read

    def _some_cells(self, rows: list[str], indices: Sequence[int]) -> list[ColumnContent]:
        """Return the cells of some columns. Refuse a number whose point or comma could be a thousands mark."""
        columns = super()._some_cells(rows, indices) if rows else [[] for _ in indices]
        doubtful = _DOTTED_THOUSANDS if self.has_decimal_commas else _THOUSANDS_WITH_COMMAS
        for index, cells in zip(indices, columns, strict=True):
            if isinstance(cells, list) and (found := doubtful.search("\n".join(cells))):
                raise InputError(
                    f"{self.name} has {shown(found[0])} in {self._value_field(index).name}, which could have a decimal "
                    "mark or a thousands mark. Write numbers as the positions are written, without thousands marks."
                )
        return columns

    def _note_doubtful_rows(self) -> None:
        if self._rows_in_comments:
            self.notes.append(f"Rows that begin with # were left out as comments: {self._rows_in_comments:,}.")
        if self._empty_rows:
            self.notes.append(f"Rows whose cells are all empty were left out: {self._empty_rows:,}.")
        if self._total_rows:
            self.notes.append(f"Rows named Total were read as data, since they have a position: {self._total_rows:,}.")

    def cells(self, rows: list[str]) -> list[ColumnContent]:
        text = self._separator.join(rows)
        if self._separator != SPACE and '"' not in text:
            cells = list(map(str.strip, text.split(self._separator)))
            return [cells[at :: self._width] for at in range(self._width)]
        split = (split_row(row, self._separator, self._width) for row in rows)
        return [list(column) for column in zip(*split, strict=True)]

    def skip_header(self) -> None:
        """Add a note that the header was skipped, for an output that has no header."""
        if (header := self.preamble.header) and not is_comment(header.text):
            order = ", and its columns were swapped to match" if self._indices == (1, 0) else ""
            self.notes.append(
                f"{self.name}, line {header.number}: {shown(header.text)} was skipped as a header{order}."
            )

    def _shows_decimal_commas(self, lines: Sequence[str]) -> bool:
        # Between spaces, `1,5 2,5` could as well be three cells.
        if self._separator == SPACE and not self.preamble.header:
            return False
        for line in lines[:100]:
            try:
                cells = [] if is_comment(line) else self._split(line)[1]
            except LineError:
                continue
            if cells and any(_COMMA_POSITION.search(cells[at]) for at in self._indices):
                return True
        return False

    def _read(self, number: int, lines: list[str]) -> RowBatch:
        if self._open_row[1]:
            number, lines, self._open_row = self._open_row[0], self._open_row[1] + lines, (0, [])
        if (batch := self._read_in_bulk(lines)) is not None:
            return batch
        rows, values = [], []
        for at, text, is_complete in whole_rows(number, lines, self._separator):
            if not is_complete:
                self._open_row = (at, text.split("\n"))
                self._check_quotes(MAX_LINE_LENGTH)
                break
            try:
                if found := self._read_row(strip_marks(text)):
                    rows.append(found[0])
                    values += found[1]
            except LineError as error:
                raise InputError(f"{self.name}, line {at}: {error}") from None
        return RowBatch(rows, np.array(values, self._dtype).reshape(-1, len(self._fields)))

    def _check_quotes(self, longest: int) -> None:
        if sum(map(len, self._open_row[1])) > longest:
            raise InputError(f"{self.name}, line {self._open_row[0]}: {OPEN_QUOTE}")

    def _read_in_bulk(self, lines: list[str]) -> RowBatch | None:
        """Read a block of regular rows with numpy. Return None to leave any other block to `_read_row`."""
        text, separator = "\n" + "\n".join(lines), self._separator
        if not all(lines):
            lines = list(filter(None, lines))
        if self.preamble.is_bare and "#" in text and '"' not in text:
            lines = [row for row in map(without_comment, lines) if row]
        elif _is_irregular(text):
            return None
        if not lines:
            return None
        if '"' in text:
            # numpy misreads a quote that is left open at the end, and a quote after a space.
            is_closed = all(is_complete for *_, is_complete in whole_rows(0, lines[-1:], separator))
            is_padded = separator != SPACE and any(f'{before} "' in text for before in (separator, " ", "\n"))
            if is_padded or not is_closed:
                return None
        if "," in text and separator == SPACE and not self.has_decimal_commas and self._width == len(self._fields):
            return None
        try:
            positions = np.stack(self._position_columns(lines), axis=1)
        except (ValueError, OverflowError, LineError):
            return None
        if len(positions) != len(lines) or any(is_blank(lines[at]) for at in np.flatnonzero(~has_position(positions))):
            return None
        return RowBatch(lines, positions)

    def _position_columns(self, lines: list[str]) -> list[Array]:
        # np.loadtxt cannot read indices: numpy 1.26 truncates 1.5 to 1.
        if not self._fields[0].whole:
            is_swapped = self.has_decimal_commas and self._separator != ","
            with suppress(ValueError):
                columns = self._load([line.replace(",", ".") for line in lines] if is_swapped else lines, "f8")
                return list(map(checked_values, self._fields, columns))
        columns = self._load(lines, "O")
        return [parse_cells(field, cells.tolist()) for field, cells in zip(self._fields, columns, strict=True)]

    def _load(self, lines: list[str], cell_type: str) -> list[Array]:
        # A field for every column makes numpy count the cells of each row.
        dtype = np.dtype([(str(at), cell_type if at in self._indices else "U1") for at in range(self._width)])
        zeros = self._separator.join("0" * self._width)  # so that a block of blank lines is not empty
        delimiter = None if self._separator == SPACE else self._separator
        table = np.loadtxt(chain([zeros], lines), dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
        return [table[str(at)][1:] for at in self._indices]

    def _read_row(self, text: str) -> tuple[str, list[float]] | None:
        if is_comment(text):
            is_like_row = self._separator != SPACE and text.count(self._separator) == self._width - 1
            self._rows_in_comments += is_like_row and not self.preamble.is_bare
            return None
        if is_blank(without_comment(text) if self.preamble.is_bare else text):
            is_empty = is_empty_row(text, self._separator)
            # In ECSV and IPAC such a row is never a spacer, but a row of gaps.
            if self._is_plain or not is_empty:
                self._empty_rows += is_empty
                return None
        # Files joined end to end repeat their header.
        if self.preamble.header and text == self.preamble.header.text:
            return None
        row, cells = self._split(text)
        if self._separator == SPACE and self.preamble.is_bare and "," in row and not self.has_decimal_commas:
            raise width_error(row, SPACE, self._width, "Write numbers such as 1234.5.")
        may_be_sums = _IS_TOTAL.match(row) and not self.preamble.is_bare
        try:
            position = [field.parse(cells[at]) for field, at in zip(self._fields, self._indices, strict=True)]
        except LineError:
            if not may_be_sums:
                raise
            return row, [field.parse("") for field in self._fields]
        if may_be_sums and self.spec.space == "sky" and abs(position[0]) > 360:
            return row, [field.parse("") for field in self._fields]
        if may_be_sums and cells[0].upper() == "TOTAL":
            self._total_rows += bool(has_position(np.array([position], self._dtype))[0])
        return row, position

    def _split(self, text: str) -> tuple[str, list[str]]:
        """Return the row, padded or trimmed to one cell for each column, and its cells."""
        row, separator, width = text, self._separator, self._width
        if self.preamble.is_bare or len(trimmed(split_row(row, separator, width))) > width:
            row = without_comment(row)
            separator = separator_in(row) if width == 1 else separator
        cells = split_row(row, separator, width)
        # Between two bare numbers, tabs and spaces are one separator.
        if self.preamble.is_bare and separator == "\t" and len(trimmed(cells, width)) != width:
            cells = split_row(row, SPACE, width)
            row = "\t".join(cells)
        surplus = len(cells) - width
        if surplus > 0 and not any(cells[width:]):
            return row.rsplit(separator, surplus)[0] if separator != SPACE else row, cells[:width]
        # Some spreadsheets leave out the empty cells that end a row.
        if surplus < 0 and separator != SPACE and not self.preamble.is_bare and not self._is_split_otherwise(row):
            return row + separator * -surplus, cells + [""] * -surplus
        if surplus:
            needed = " and ".join(field.name for field in self._fields)
            rule = f"The table has {width} columns. Put a cell that holds the separator in quotes."
            raise width_error(row, separator, width, f"Give just {needed}." if self.preamble.is_bare else rule)
        return row, cells

    def _is_split_otherwise(self, row: str) -> bool:
        cells = split_row(row, separator_in(row))
        return len(cells) == self._width and all(is_number(cells[at]) for at in self._indices)


def _is_irregular(text: str) -> bool:
    return any(sign[0] in text and sign in text for sign in _IRREGULAR_MARKERS) and bool(_IRREGULAR.search("\n" + text))
