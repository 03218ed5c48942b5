"""The positions in a block of regular rows, read by numpy. Any doubt is left to the reader of single rows."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hpxtool.numerics.types import Array
from hpxtool.text.catalogue import has_position
from hpxtool.text.fields import Field, LineError
from hpxtool.text.splitting import SPACE, is_blank, whole_rows

_SEXAGESIMAL = re.compile(r"(?:[+-]?[0-9]{1,3}[: ][0-5][0-9][: ][0-5][0-9](?:\.[0-9]*+)?\n)*+")


@dataclass(frozen=True)
class BulkReader:
    separator: str
    width: int
    places: tuple[int, ...]
    fields: Sequence[Field]
    has_decimal_commas: bool

    def read(self, lines: list[str], text: str) -> Array | None:
        """One position for each of `lines`, which are `text`."""
        if '"' in text and not self._has_plain_quotes(lines[-1], text):
            return None
        if "," in text and self.separator == SPACE and not self.has_decimal_commas and self.width == len(self.fields):
            return None
        try:
            columns = self._positions(lines)
        except (ValueError, OverflowError, LineError):
            return None
        positions = np.stack(columns, axis=1)
        if len(positions) != len(lines):
            return None
        return None if any(is_blank(lines[at]) for at in np.flatnonzero(~has_position(positions))) else positions

    def _has_plain_quotes(self, last: str, text: str) -> bool:
        """numpy, unlike the csv module, lets the last quote stay open, and takes one after a space for text."""
        is_closed = all(is_complete for *_, is_complete in whole_rows(0, [last], self.separator))
        is_padded = self.separator != SPACE and any(f'{before} "' in text for before in (self.separator, " ", "\n"))
        return is_closed and not is_padded

    def _positions(self, lines: list[str]) -> list[Array]:
        if self.width == 1:
            return [parse_cells(self.fields[0], lines)]
        # np.loadtxt is no use for indices: in numpy 1.26 it truncates 1.5 to 1.
        if not self.fields[0].whole:
            is_swapped = self.has_decimal_commas and self.separator != ","
            with suppress(ValueError):
                columns = self._columns([line.replace(",", ".") for line in lines] if is_swapped else lines, "f8")
                return [_checked(field, values) for field, values in zip(self.fields, columns, strict=True)]
        columns = self._columns(lines, "O")
        return [parse_cells(field, cells.tolist()) for field, cells in zip(self.fields, columns, strict=True)]

    def _columns(self, lines: list[str], kind: str) -> list[Array]:
        # A field for every column makes numpy count the cells of each row.
        dtype = np.dtype([(str(at), kind if at in self.places else "U1") for at in range(self.width)])
        zeros = self.separator.join("0" * self.width)  # lest a block of blank lines be empty
        delimiter = None if self.separator == SPACE else self.separator
        table = np.loadtxt(chain([zeros], lines), dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
        return [table[str(at)][1:] for at in self.places]


def parse_cells(field: Field, cells: list[str]) -> Array:
    """What `Field.parse` gives for each, but quickly where all have one of the usual forms."""
    text = "\n".join(cells) + "\n"
    # int() and float() would accept more than digits.
    if text.isascii() and "_" not in text:
        with suppress(ValueError, OverflowError):
            if field.whole:
                return _checked(field, np.fromiter(map(int, cells), np.int64, len(cells)))
            if field.sexagesimal and _SEXAGESIMAL.fullmatch(text):
                return _sexagesimal(field, text, len(cells))
            return _checked(field, np.array([float(cell or "nan") for cell in cells]))
    return np.array([field.parse(cell.strip()) for cell in cells], np.int64 if field.whole else np.float64)


def _sexagesimal(field: Field, text: str, count: int) -> Array:
    first, minutes, seconds = np.array(list(map(float, text.replace(":", " ").split()))).reshape(count, 3).T
    size = np.abs(first) + minutes / 60 + seconds / 3600
    if size.max(initial=0) > (24 if field.sexagesimal == "hours" else field.high):
        raise ValueError("out of range")
    values: Array = np.copysign(size * 15 if field.sexagesimal == "hours" else size, first)
    return values


def _checked(field: Field, numbers: Array) -> Array:
    values = numbers if field.whole else numbers * field.scale
    if not field.allows(values).all():
        raise ValueError("out of range")
    return values
