"""The grammar of one line of numbers, and the cause when a line breaks it."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

_NUMBER = re.compile(r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?|nan|inf(?:inity)?)", re.I)
_COMMA_IN_NUMBER = re.compile(r"[+-]?[0-9.]*,[0-9][0-9,.]*(?:e[+-]?[0-9]+)?", re.I)
_DOTTED_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}\.[0-9]{3}")
_SEXAGESIMAL = re.compile(r"[+-]?[0-9]+ ?[:hd°] ?[0-9].*")
_LIKE_DATA = re.compile(r"\W*\d.*|[+-]?(?:nan|inf|infinity)|na|n/a|null|none|\W+", re.I)
_LARGEST_EXACT_FLOAT = 2**53
_SHOWN_LENGTH = 40

SPREADSHEET_ERROR = re.compile(r"#(?:N/A\b|(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC)!|NAME\?)")
SEPARATOR_NAMES = {";": "semicolons", ",": "commas", None: "spaces or tabs"}


class LineError(Exception):
    """What is wrong with a line. The reader adds the file and the line number."""


@dataclass(frozen=True)
class Field:
    """One column: its name, its range, and the other names that a header may give it."""

    name: str
    low: float = -math.inf
    high: float = math.inf
    whole: bool = False
    may_be_nan: bool = False
    aliases: tuple[str, ...] = ()

    def parse(self, text: str) -> float:
        if not _NUMBER.fullmatch(text):
            raise LineError(self._why_no_number(text))
        value = self._whole(text) if self.whole else float(text)
        if not math.isfinite(value) and not (self.may_be_nan and math.isnan(value)):
            raise LineError(f"{self.name} is {shown(text)}, but must be a finite number.")
        if value < self.low or value > self.high:
            raise self._outside(text)
        return value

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
        if not text:
            return f"{self.name} is missing."
        if _COMMA_IN_NUMBER.fullmatch(text):
            return f"{shown(text)} has a decimal comma or a thousands mark. Write numbers such as 1234.5."
        if _SEXAGESIMAL.fullmatch(text):
            return f"{shown(text)} looks sexagesimal. Write decimal degrees."
        return f"{self.name} is {shown(text)}, which is not a number."


def split_line(line: str) -> tuple[list[str], str | None]:
    """The cells of a line, none if it is blank, and their separator, None for white space."""
    if spoilt := SPREADSHEET_ERROR.match(line, max(line.find("#"), 0)):
        raise LineError(f"{spoilt[0]} is a spreadsheet's error, where a number should be.")
    # Files joined end to end keep a byte-order mark at each join.
    line = line.partition("#")[0].replace("\N{MINUS SIGN}", "-").strip("\ufeff\x1a").strip()
    separator = ";" if ";" in line else "," if "," in line else None
    if '"' in line:
        try:
            spaced = line if separator else " ".join(line.split())
            cells = next(csv.reader([spaced], delimiter=separator or " ", skipinitialspace=True))
        except csv.Error as error:
            raise LineError(f"its quotes cannot be read: {error}.") from error
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    # Spreadsheets pad rows with empty cells.
    while cells and not cells[-1]:
        cells.pop()
    return cells, separator


def parse_cells(cells: Sequence[str], separator: str | None, fields: Sequence[Field]) -> list[float]:
    if separator == "," and _has_commas_in_numbers(cells, len(fields)):
        raise LineError(
            f"the commas in {shown(','.join(cells))} could be separators, decimal commas or thousands marks. "
            f"Give just {_names(fields)}, in numbers such as 1234.5."
        )
    if len(cells) != len(fields):
        found = f"{len(cells)} field{'s' * (len(cells) != 1)}"
        raise LineError(f"found {found} in {shown((separator or ' ').join(cells))}. Give just {_names(fields)}.")
    return [field.parse(cell) for field, cell in zip(fields, cells, strict=True)]


def is_heading(cells: Sequence[str]) -> bool:
    """Whether no cell could be a number, even a mistyped or a missing one."""
    return not any(_LIKE_DATA.fullmatch(cell) for cell in cells)


def check_heading(line: str, fields: Sequence[Field]) -> None:
    """Refuse a header, commented or not, that names the two columns the other way round."""
    without_units = re.sub(r"\([^()]*\)|\[[^][]*\]|_?deg(?:rees)?\b|_?j?2000|_?icrs", "", line.lower())
    words = re.findall(r"[a-z]+", without_units)
    if len(words) == len(fields) == 2 and all(
        word in (field.name, *field.aliases) for word, field in zip(words, reversed(fields), strict=True)
    ):
        raise LineError(f"the header puts {words[0]} before {words[1]}. Give {fields[0].name} first.")


def shown(text: str) -> str:
    return repr(text if len(text) <= _SHOWN_LENGTH else text[:_SHOWN_LENGTH] + "...")


def _has_commas_in_numbers(cells: Sequence[str], expected: int) -> bool:
    if len(cells) > expected:
        return all(re.fullmatch(r"[-+0-9\s]+", cell) for cell in cells) or _is_spaced(cells)
    return _is_spaced(cells)


def _is_spaced(cells: Sequence[str]) -> bool:
    return any(re.search(r"[0-9]\s+[-+0-9]", cell) for cell in cells)


def _names(fields: Sequence[Field]) -> str:
    return " and ".join(field.name for field in fields)
