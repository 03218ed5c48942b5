"""Lines of numbers, read a block at a time."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpxtool.errors import HpxNotice, InputError
from hpxtool.streams.input import source_name
from hpxtool.text.fields import (
    SEPARATOR_NAMES,
    SPREADSHEET_ERROR,
    Field,
    LineError,
    check_heading,
    is_heading,
    parse_cells,
    shown,
    split_line,
)
from hpxtool.text.lines import open_lines
from hpxtool.vocabulary import PathLike

Rows = NDArray[Any]

_EXCEL_HINT = re.compile(r'\W*sep=."?\s*', re.I)


@contextmanager
def open_rows(path: PathLike, fields: Sequence[Field]) -> Iterator[Iterator[Rows]]:
    """Give arrays of shape (lines, fields): int64 if the fields are whole, else float64."""
    with open_lines(path) as blocks:
        yield _Parser(source_name(path), fields).rows(blocks)


class _Parser:
    """Reads line by line up to the first numbers, which fix the separator, and in bulk from there.

    A block that the bulk reader doubts is read again line by line, which alone decides on errors.
    """

    def __init__(self, name: str, fields: Sequence[Field]) -> None:
        self._name = name
        self._fields = fields
        self._whole = all(field.whole for field in fields)
        self._header_line: int | None = None
        self._first_data_line: int | None = None
        self._separator: str | None = None

    def rows(self, blocks: Iterator[tuple[int, list[str]]]) -> Iterator[Rows]:
        for number, lines in blocks:
            if len(rows := self._parse(number, lines)):
                yield rows
        if self._first_data_line is None:
            warnings.warn(f"{self._name} holds no line of numbers.", HpxNotice, stacklevel=2)

    def _parse(self, number: int, lines: list[str]) -> Rows:
        done = 0
        while self._first_data_line is None and done < len(lines):
            self._read_line(number + done, lines[done])
            done += self._first_data_line is None
        rows = self._in_bulk(lines[done:])
        if rows is not None:
            return rows
        parsed = (self._read_line(number + at, lines[at]) for at in range(done, len(lines)))
        values = [value for row in parsed for value in row]
        return np.array(values, np.int64 if self._whole else np.float64).reshape(-1, len(self._fields))

    def _in_bulk(self, lines: list[str]) -> Rows | None:
        try:
            rows = self._integers(lines) if self._whole else self._floats(lines)
        except (ValueError, OverflowError):
            return None
        for field, values in zip(self._fields, rows.T, strict=True):
            good = np.isfinite(values) & (values >= field.low) & (values <= field.high)
            if not (good | (np.isnan(values) & field.may_be_nan)).all():
                return None
        return rows

    def _floats(self, lines: list[str]) -> Rows:
        if SPREADSHEET_ERROR.search("\n".join(lines)):
            raise ValueError("np.loadtxt would take it for a comment")
        # A leading row of zeros fixes the number of columns, and keeps a block of comments from being empty.
        zeros = (self._separator or " ").join("0" * len(self._fields))
        return np.loadtxt([zeros, *lines], delimiter=self._separator, ndmin=2)[1:]

    def _integers(self, lines: list[str]) -> Rows:
        # np.loadtxt is no use here: in numpy 1.26 it truncates 1.5 to 1.
        text = "".join(lines)
        if len(self._fields) > 1 or "_" in text or not text.isascii():
            raise ValueError("int() would accept more than digits")
        return np.array(list(map(int, filter(None, lines))), np.int64).reshape(-1, 1)

    def _read_line(self, number: int, line: str) -> list[float]:
        try:
            cells, separator = split_line(line)
            if self._first_data_line is None and self._is_preamble(number, line, cells):
                return []
            if not cells:
                return []
            values = parse_cells(cells, separator, self._fields)
            self._check_separator(number, separator)
        except LineError as error:
            raise InputError(f"{self._name}, line {number}: {error}") from None
        return values

    def _is_preamble(self, number: int, line: str, cells: list[str]) -> bool:
        if _EXCEL_HINT.fullmatch(line):
            return True
        if not is_heading(cells):
            return False
        check_heading(line.partition("#")[0] if cells else line, self._fields)
        if cells:
            if self._header_line is not None:
                raise LineError(
                    f"{shown(line)} holds no numbers, and line {self._header_line} was the header. "
                    "Start a title or a remark with #."
                )
            self._header_line = number
            notice = f"{self._name}, line {number}: {shown(line)} was skipped as a header."
            warnings.warn(notice, HpxNotice, stacklevel=2)
        return True

    def _check_separator(self, number: int, separator: str | None) -> None:
        if self._first_data_line is None:
            self._first_data_line, self._separator = number, separator
        elif separator != self._separator and len(self._fields) > 1:
            raise LineError(
                f"it is split by {SEPARATOR_NAMES[separator]}, but line {self._first_data_line} by "
                f"{SEPARATOR_NAMES[self._separator]}. Use one separator, and a point for decimals."
            )
