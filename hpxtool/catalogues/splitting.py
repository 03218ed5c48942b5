"""Splitting lines of text into rows and cells, and quoting cells for output."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import cache

from hpxtool.catalogues.cell_parsing import SPREADSHEET_ERROR, LineError, is_missing, is_number, shown
from hpxtool.errors import counted

SPACE = " "
"""As a separator, this means any run of white space."""
SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", SPACE: "spaces"}

OPEN_QUOTE = "a quote opens here, and is never closed."

_NOT_AN_ERROR = rf"(?!{SPREADSHEET_ERROR})"  # a cell such as #N/A does not start a comment
_COMMENT = re.compile(rf"\s*{_NOT_AN_ERROR}#")
_TRAILING_COMMENT = re.compile(rf"\s*{_NOT_AN_ERROR}#.*")
_BLANK = re.compile(r'(?:[\s,;|]|"")*+|\s*```\w*\s*')
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_ALIGNED = re.compile(r"\s{2,}|\t")
_SIX_PARTS = re.compile(r"\s*([0-9]{1,2} +[0-9]{1,2} +[0-9.]+)\s+([+-]?[0-9]{1,2} +[0-9]{1,2} +[0-9.]+)\s*")
_FORMULA_START = re.compile(r"\0(?:\s*[=+\-@]|[\t\r])")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]|[0-9.,]+(?:[eE][0-9]+)?$")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_blank(line: str) -> bool:
    """Return whether a line is empty, holds only separators as spreadsheets write them, or is a Markdown code fence."""
    return _BLANK.fullmatch(line) is not None


def is_empty_row(line: str, separator: str) -> bool:
    """Return whether a blank line has cells. pandas writes a row of missing values so, and a spreadsheet a spacer."""
    return is_blank(line) and ('"' in line or (separator != SPACE and separator in line))


def strip_marks(line: str) -> str:
    """Remove the byte-order marks that concatenated files contain, and the Ctrl-Z that ends a DOS file."""
    return line.strip("\ufeff\x1a")


def without_comment(line: str) -> str:
    return _TRAILING_COMMENT.sub("", line)


def split_row(row: str, separator: str, width: int | None = None) -> list[str]:
    """Return the cells of a row, without quotes or padding. `width` is the expected number of cells."""
    if separator == SPACE:
        return _split_at_spaces(row, width)
    if '"' not in row:
        return [cell.strip() for cell in row.split(separator)]
    try:
        return [cell.strip() for cell in next(csv.reader([row], delimiter=separator, skipinitialspace=True))]
    except csv.Error as error:
        raise LineError(f"its quotes cannot be read: {error}.") from error


def _split_at_spaces(row: str, width: int | None) -> list[str]:
    cells = row.split()
    if '"' in row:
        cells = [plain or quoted.replace('""', '"').strip() for quoted, plain in _SPACED_CELL.findall(row)]
    if width is None or len(cells) <= width:
        return cells
    # In aligned columns, one space may stand within a name or an angle.
    if len(aligned := _ALIGNED.split(row.strip())) == width:
        return aligned
    return list(parts.groups()) if width == 2 and (parts := _SIX_PARTS.fullmatch(row)) else cells


def trimmed(cells: Sequence[str], least: int = 0) -> list[str]:
    """Remove the empty cells with which spreadsheets pad the end of a row."""
    count = len(cells)
    while count > least and not cells[count - 1]:
        count -= 1
    return list(cells[:count])


def whole_rows(number: int, lines: Sequence[str], separators: str) -> Iterator[tuple[int, str, bool]]:
    """Yield each row's line number, its text, and whether it is complete. A quoted cell may contain line breaks."""
    at = 0
    while at < len(lines):
        start, is_open = at, '"' in lines[at] and not is_comment(lines[at]) and _ends_in_quotes(lines[at], separators)
        while is_open and at + 1 < len(lines):
            at += 1
            is_open = _ends_in_quotes('"' + lines[at], separators)
        at += 1
        yield number + start, "\n".join(lines[start:at]), not is_open


def _ends_in_quotes(line: str, separators: str) -> bool:
    return _open_quote(separators).fullmatch(line) is not None


@cache
def _open_quote(separators: str) -> re.Pattern[str]:
    """Return a pattern for a line that ends inside quotes.

    Only a quote at the start of a cell counts, unlike that in 22°00'52.
    """
    marks = r"\s" if separators == SPACE else re.escape(separators)
    quoted = r' *+"(?:[^"]++|"")*+'
    return re.compile(rf'(?:(?:{quoted}"|(?! *"))[^{marks}]*+[{marks}])*+{quoted}')


def quoted_cells(cells: list[str], separator: str) -> list[str]:
    """Return the cells, with quotes around those that need them."""
    special = re.compile(r'[\s"]|^$|^#' if separator == SPACE else rf'[{re.escape(separator)}"\n\r]|^#', re.MULTILINE)
    if not special.search(("\n" if separator == SPACE else "\0").join(cells).replace("\0#", '"')):
        return cells
    return ['"' + cell.replace('"', '""') + '"' if special.search(cell) else cell for cell in cells]


def as_text(name: str) -> str:
    """Prefix an apostrophe to a name that a spreadsheet would read as a formula or a number."""
    return f"'{name}" if _FORMULA.match(name) else name


def without_formulas(cells: list[str]) -> list[str]:
    """Prefix an apostrophe to each cell that a spreadsheet would run as a formula. Numbers and angles stay."""
    if not _FORMULA_START.search("\0" + "\0".join(cells)):
        return cells
    return [
        f"'{cell}" if _FORMULA_START.match(f"\0{cell}") and not (is_number(cell) or is_missing(cell)) else cell
        for cell in cells
    ]


def width_error(row: str, separator: str, width: int, rule: str) -> LineError:
    """Return the error for a row that does not have `width` cells."""
    own = separator_in(row)
    cells = trimmed(split_row(row, separator if separator in row else own))
    if own == ",":
        parts = trimmed(split_row(row, own))
        is_spaced = any(re.fullmatch(r"[-+0-9.]+\s+[-+0-9.]+", part) for part in parts)
        if is_spaced or (len(parts) > width and all(re.fullmatch(r"[-+0-9\s]+", part) for part in parts)):
            return LineError(
                f"the commas in {shown(row)} could be separators, decimal commas or thousands marks. "
                "Write numbers such as 1234.5, or separate the cells with semicolons."
            )
    if own != separator and len(trimmed(split_row(row, own))) == width:
        return LineError(
            f"it is split by {SEPARATORS[own]}, but earlier rows by {SEPARATORS[separator]}. Use one separator."
        )
    return LineError(f"found {counted(len(cells), 'field')} in {shown(row)}. {rule}")


def separator_in(row: str) -> str:
    """Guess the separator from one row alone."""
    unquoted = re.sub(r'"[^"]*"', "", row)
    return next((each for each in ";|,\t" if each in unquoted), SPACE)
