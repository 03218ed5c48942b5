"""A catalogue in delimited text, read a block at a time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from hpxtool.errors import InputError
from hpxtool.text.bulk import BulkReader
from hpxtool.text.catalogue import Batch, Catalogue
from hpxtool.text.fields import LineError, is_number, shown
from hpxtool.text.lines import MAX_LINE_LENGTH, Arrivals, Block
from hpxtool.text.preamble import read_preamble
from hpxtool.text.splitting import (
    OPEN_QUOTE,
    SPACE,
    is_blank,
    is_comment,
    separator_in,
    split_row,
    tidied,
    trimmed,
    whole_rows,
    why_not_width,
    without_remark,
)
from hpxtool.text.wanted import Wanted

_MOST_BYTES = 24 << 20  # of text in one batch
_PATIENCE_SECONDS = 0.05  # for a pipe to give more, before its rows so far are answered
_TOTAL = r'"?(?:Total|TOTAL)"?[,;|\s]'
_IS_TOTAL = re.compile(_TOTAL)
_ODD = re.compile(rf"\n(?:[^\S\n]*#|{_TOTAL})|[\ufeff\x1a]")
_ODD_SIGNS = ("#", "\ufeff", "\x1a", "Total", "TOTAL")  # far quicker to search for
_COMMA_POSITION = re.compile(r"[0-9],[0-9]")


class TextCatalogue(Catalogue):
    """numpy reads a block in bulk. One that it doubts is read again row by row, which alone decides on errors."""

    def __init__(self, arrivals: Arrivals, wanted: Wanted) -> None:
        self.name, self._arrivals = arrivals.name, arrivals
        blocks = arrivals.lines()
        self.preamble, first = read_preamble(self.name, blocks, wanted)
        self.names, self.units, self.choice = self.preamble.names, self.preamble.units, self.preamble.choice
        self.notes = [*self.preamble.notes, *filter(None, [self.choice.note])]
        self.has_mark = arrivals.encoding != "utf-8"
        self._blocks = chain([first], blocks)
        self._separator, self._width, self._places = self.preamble.separator, len(self.names), self.choice.places
        # A bare list of indices has no way to show a gap.
        is_required = self.preamble.is_bare and not self.preamble.header and wanted.cell_count is not None
        self._fields = [replace(field, is_required=is_required) for field in wanted.fields_for(self.choice)]
        self._dtype = np.dtype(np.int64 if self._fields[0].whole else np.float64)
        self._open_row: Block = (0, [])
        self._rows_in_comments = 0
        self.has_decimal_commas = self._shows_decimal_commas(first[1])
        self._bulk = BulkReader(self._separator, self._width, self._places, self._fields, self.has_decimal_commas)

    def batches(self, size: int) -> Iterator[Batch]:
        parts: list[Batch] = []
        count = held = 0
        for number, lines in self._blocks:
            parts.append(self._read(number, lines))
            count += len(parts[-1].rows)
            held += sum(map(len, lines)) if count < size else 0
            if count and (count >= size or held > _MOST_BYTES or not self._arrivals.is_ready(_PATIENCE_SECONDS)):
                yield _joined(parts)
                parts, count, held = [], 0, 0
        self._check_quotes(0)
        if count:
            yield _joined(parts)
        if self._rows_in_comments:
            self.notes.append(f"Rows that begin with # were left out as comments: {self._rows_in_comments:,}.")

    def cells(self, rows: list[str]) -> list[list[str]]:
        text = self._separator.join(rows)
        if self._separator != SPACE and '"' not in text:
            cells = list(map(str.strip, text.split(self._separator)))
            return [cells[at :: self._width] for at in range(self._width)]
        split = (split_row(row, self._separator, self._width) for row in rows)
        return [list(column) for column in zip(*split, strict=True)]

    def skip_header(self) -> None:
        """Tell the user, for an output that has none."""
        if (header := self.preamble.header) and not is_comment(header.text):
            order = ", and its columns were swapped to match" if self._places == (1, 0) else ""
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
            if cells and any(_COMMA_POSITION.search(cells[at]) for at in self._places):
                return True
        return False

    def _read(self, number: int, lines: list[str]) -> Batch:
        if self._open_row[1]:
            number, lines, self._open_row = self._open_row[0], self._open_row[1] + lines, (0, [])
        if (batch := self._in_bulk(lines)) is not None:
            return batch
        rows, values = [], []
        for at, text, is_complete in whole_rows(number, lines, self._separator):
            if not is_complete:
                self._open_row = (at, text.split("\n"))
                self._check_quotes(MAX_LINE_LENGTH)
                break
            try:
                if found := self._read_row(tidied(text)):
                    rows.append(found[0])
                    values += found[1]
            except LineError as error:
                raise InputError(f"{self.name}, line {at}: {error}") from None
        return Batch(rows, np.array(values, self._dtype).reshape(-1, len(self._fields)))

    def _check_quotes(self, longest: int) -> None:
        if sum(map(len, self._open_row[1])) > longest:
            raise InputError(f"{self.name}, line {self._open_row[0]}: {OPEN_QUOTE}")

    def _in_bulk(self, lines: list[str]) -> Batch | None:
        text = "\n" + "\n".join(lines)
        if not all(lines):
            lines = list(filter(None, lines))
        if self.preamble.is_bare and "#" in text and '"' not in text:
            lines = [row for row in map(without_remark, lines) if row]
        elif any(sign[0] in text and sign in text for sign in _ODD_SIGNS) and _ODD.search(text):
            return None
        positions = self._bulk.read(lines, text) if lines else None
        return None if positions is None else Batch(lines, positions)

    def _read_row(self, text: str) -> tuple[str, list[float]] | None:
        if is_comment(text):
            is_like_row = self._separator != SPACE and text.count(self._separator) == self._width - 1
            self._rows_in_comments += is_like_row and not self.preamble.is_bare
            return None
        if is_blank(without_remark(text) if self.preamble.is_bare else text):
            return None
        # Files joined end to end repeat their header.
        if self.preamble.header and text == self.preamble.header.text:
            return None
        row, cells = self._split(text)
        if self._separator == SPACE and self.preamble.is_bare and "," in row and not self.has_decimal_commas:
            raise why_not_width(row, SPACE, self._width, "Write numbers such as 1234.5.")
        if _IS_TOTAL.match(row) and not self.preamble.is_bare:
            return row, [field.parse("") for field in self._fields]
        return row, [field.parse(cells[at]) for field, at in zip(self._fields, self._places, strict=True)]

    def _split(self, text: str) -> tuple[str, list[str]]:
        """The row with one cell for each column, and those cells."""
        row, separator, width = text, self._separator, self._width
        if self.preamble.is_bare or len(trimmed(split_row(row, separator, width))) > width:
            row = without_remark(row)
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
            raise why_not_width(row, separator, width, f"Give just {needed}." if self.preamble.is_bare else rule)
        return row, cells

    def _is_split_otherwise(self, row: str) -> bool:
        cells = split_row(row, separator_in(row))
        return len(cells) == self._width and all(is_number(cells[at]) for at in self._places)


def _joined(parts: list[Batch]) -> Batch:
    if len(parts) == 1:
        return parts[0]
    return Batch(list(chain.from_iterable(part.rows for part in parts)), np.concatenate([each for _, each in parts]))
