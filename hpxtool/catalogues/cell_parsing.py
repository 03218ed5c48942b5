"""Parsing a cell that holds a coordinate or a cell index, with a clear error for each way in which it can be wrong."""

import math
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

import numpy as np

from hpxtool.types import Array

NO_INDEX = -1
SPREADSHEET_ERROR = r"#(?:N/A\b|NV\b|(?:DIV/0|VALUE|WERT|REF|NUM|NULL|SPILL|CALC)!|NAME\?)"

_NUMBER = re.compile(r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf(?:inity)?)", re.I)
_MISSING = re.compile(rf"|[+-]?nan|<?na>?|n/a|null|none|\\N|[-?.\u2013\u2014]+|{SPREADSHEET_ERROR}", re.I)
_DECIMAL_COMMA = re.compile(r"[^.,]*,[^.,]*")
_COMMA_IN_NUMBER = re.compile(r"[+-]?[0-9.]*,[0-9][0-9,.]*(?:e[+-]?[0-9]+)?", re.I)
_DOTTED_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}\.[0-9]{3}")
_PART = r"[0-9]{1,2}(?:\.[0-9]*)?"
_ANGLE = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<first>[0-9]{{1,3}}(?:\.[0-9]*)?) *(?P<mark>deg|[:hd°o ]|(?=[NSEW]$))"
    rf"(?: *(?P<minutes>{_PART})(?: *[:m' ](?: *(?P<seconds>{_PART}) *(?:s|\"|'')?)?)?)? *(?P<side>[NSEW])?"
)
_SEXAGESIMAL = re.compile(r"(?:[+-]?[0-9]{1,3}[: ][0-5][0-9][: ][0-5][0-9](?:\.[0-9]*+)?\n)*+")
_TYPESET = str.maketrans("\u2212\u2013\u2032\u2019\u201d", "--''\"")
_LARGEST_EXACT_FLOAT = 2**53
_SHOWN_LENGTH = 40


class LineError(Exception):
    """A problem in one line. The reader adds the file name and the line number."""


@dataclass(frozen=True)
class PositionColumn:
    """The parser of one column: a coordinate, a cell index, or a value that is binned."""

    name: str
    low: float = -math.inf
    high: float = math.inf
    whole: bool = False
    sides: str = ""
    """The letters of the positive and the negative hemisphere, if it is an angle."""
    scale: float = 1
    """Degrees in the unit of a plain number."""
    sexagesimal: Literal["hours", "degrees"] | None = None
    """The unit of a cell such as `12:30:00`, if it is known."""
    is_required: bool = False

    def parse(self, text: str) -> float:
        """Return the value of a cell, or NaN or `NO_INDEX` if the cell marks a missing value."""
        plain = text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TYPESET).strip()
        if "," in plain and not self.whole and _DECIMAL_COMMA.fullmatch(plain):
            plain = plain.replace(",", ".")
        if _NUMBER.fullmatch(plain):
            value = self._whole(plain) if self.whole else float(plain) * self.scale
        elif self.sides and (angle := _ANGLE.fullmatch(plain)):
            value = self._angle(angle)
        elif is_missing(plain) and not self.is_required:
            return NO_INDEX if self.whole else math.nan
        else:
            raise LineError(self._why_no_number(text))
        if not math.isfinite(value):
            raise LineError(f"{self.name} is {shown(text)}, but must be a finite number.")
        if value < self.low or value > self.high:
            raise self._outside(text)
        return value

    def allows(self, values: Array) -> Array:
        inside: Array = np.isfinite(values) & (values >= self.low) & (values <= self.high)
        return inside if self.is_required else inside | np.isnan(values)

    def _angle(self, angle: re.Match[str]) -> float:
        sign, first, mark, minutes, seconds, side = angle.groups()
        sixtieths = float(minutes or 0), float(seconds or 0)
        # Rounding leaves 60.0 seconds in real catalogues.
        if sixtieths[0] >= 60 or sixtieths[1] > 60 or (minutes and "." in first) or (seconds and "." in minutes):
            raise LineError(f"{self.name} is {shown(angle[0])}, whose minutes or seconds are not possible.")
        if side and (sign or side not in self.sides):
            raise LineError(f"{self.name} is {shown(angle[0])}, which cannot lie to the {side}.")
        value = float(first) + sixtieths[0] / 60 + sixtieths[1] / 3600
        if mark in (":", " ") and not side and self.sexagesimal is None:
            raise LineError(
                f"{shown(angle[0])} looks sexagesimal, and could be hours or degrees. "
                "Pass --catalogue-frame, or write it as 5h34m32s or 83d38m."
            )
        if mark == "h" or (mark in (":", " ") and not side and self.sexagesimal == "hours"):
            if value > 24 or self.sides == "NS":
                raise LineError(f"{self.name} is {shown(angle[0])}, which cannot be hours. Write degrees as 83d38m.")
            value *= 15
        return -value if sign == "-" or side == self.sides[1] else value

    def _whole(self, text: str) -> int:
        if not math.isfinite(float(text)) or len(text) > _SHOWN_LENGTH:
            raise self._outside(text)
        if text.lstrip("+-").isdigit():
            return int(text)
        if _DOTTED_THOUSANDS.fullmatch(text):
            raise LineError(f"{shown(text)} could have a decimal point or a thousands mark. Write digits only.")
        # A number too small for a float may have an exponent too long for a Decimal.
        value = Decimal(text if float(text) else text.lower().partition("e")[0])
        if value != int(value) or (value and not float(text)):
            raise LineError(f"{self.name} is {shown(text)}, but must be a whole number.")
        if int(value.as_tuple().exponent) > 0 or abs(value) >= _LARGEST_EXACT_FLOAT:
            raise LineError(f"{self.name} {shown(text)} may have been rounded. Write it as a plain integer.")
        return int(value)

    def _outside(self, text: str) -> LineError:
        return LineError(f"{self.name} is {shown(text)}, but must be from {self.low} to {self.high}.")

    def _why_no_number(self, text: str) -> str:
        if is_missing(text):
            return f"{self.name} is {shown(text) if text else 'missing'}. Only a table with a header may have gaps."
        if _COMMA_IN_NUMBER.fullmatch(text):
            return f"{shown(text)} has a decimal comma or a thousands mark. Write numbers such as 1234.5."
        return f"{self.name} is {shown(text)}, which is not a number."


def parse_cells(field: PositionColumn, cells: list[str]) -> Array:
    """Return `field.parse` of each cell, quickly if all cells have one of the usual forms."""
    text = "\n".join(cells) + "\n"
    # int() and float() would accept more than digits.
    if text.isascii() and "_" not in text:
        with suppress(ValueError, OverflowError):
            if field.whole:
                return checked_values(field, np.fromiter(map(int, cells), np.int64, len(cells)))
            if field.sexagesimal and _SEXAGESIMAL.fullmatch(text):
                return _sexagesimal(field, text, len(cells))
            return checked_values(field, np.array([float(cell or "nan") for cell in cells]))
    return np.array([field.parse(cell.strip()) for cell in cells], np.int64 if field.whole else np.float64)


def _sexagesimal(field: PositionColumn, text: str, count: int) -> Array:
    first, minutes, seconds = np.array(list(map(float, text.replace(":", " ").split()))).reshape(count, 3).T
    size = np.abs(first) + minutes / 60 + seconds / 3600
    if size.max(initial=0) > (24 if field.sexagesimal == "hours" else field.high):
        raise ValueError("out of range")
    values: Array = np.copysign(size * 15 if field.sexagesimal == "hours" else size, first)
    return values


def checked_values(field: PositionColumn, numbers: Array) -> Array:
    values = numbers if field.whole else numbers * field.scale
    if not field.allows(values).all():
        raise ValueError("out of range")
    return values


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Return whether a cell has the form of a number or an angle, whatever its value."""
    plain = unicodedata.normalize("NFKC", cell).translate(_TYPESET)
    plain = plain.replace(",", ".") if _DECIMAL_COMMA.fullmatch(plain) and plain[-1] != "," else plain
    angle = _ANGLE.fullmatch(plain)
    # Two numbers with a space between them are more likely two cells.
    return bool(_NUMBER.fullmatch(plain) or (angle and (angle["mark"] != " " or angle["seconds"] or angle["side"])))


def is_sexagesimal(cell: str) -> bool:
    return is_number(cell) and re.fullmatch(r"[0-9]+ *(?:[:h] *[0-9].*| [0-9]+ +[0-9.,]+)", cell) is not None


def shown(text: str) -> str:
    text = text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
    return repr(text if len(text) <= _SHOWN_LENGTH else text[:_SHOWN_LENGTH] + "...")
