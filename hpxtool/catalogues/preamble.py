"""Reading the top of a delimited text file: its titles, header, units and separator, up to the first position."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hpxtool.catalogues.cell_parsing import LineError, is_missing, is_number, is_sexagesimal, shown
from hpxtool.catalogues.declarations import Declarations, DeclaredColumn
from hpxtool.catalogues.position_columns import PositionColumns, PositionSpec, angle_unit
from hpxtool.catalogues.splitting import (
    OPEN_QUOTE,
    SEPARATORS,
    SPACE,
    is_blank,
    is_comment,
    is_empty_row,
    quoted_cells,
    separator_in,
    split_row,
    strip_marks,
    trimmed,
    whole_rows,
    width_error,
    without_comment,
)
from hpxtool.catalogues.text_stream import Block
from hpxtool.errors import InputError, counted

_MAX_ROWS = 200
_DELIMITERS = "".join(SEPARATORS).replace(SPACE, "")
_EXCEL_HINT = re.compile(r'\W*sep=."?\W*', re.IGNORECASE)
_LIKE_DATA = re.compile(r"\W*\d.*|[+-]?inf(?:inity)?", re.IGNORECASE)
_RULE = re.compile(r":?[-=]+:?")
_TYPE = re.compile(r"double|float\d*|real|int\d*|long|char|string|[JB]\d{4}", re.IGNORECASE)
_COMMENT_START = re.compile(r"^\s*#+(?: *\w+: )?")
# In a header that is split at spaces, a unit in brackets and these first words are parts of a longer name.
_SPACED_NAME = re.compile(
    r'"([^"]*)"|((?:(?:right|galactic|ecliptic) )?\S+(?: ?(?:\([^()]*\)|\[[^][]*\]))*)', re.IGNORECASE
)


class Row(NamedTuple):
    number: int
    text: str


class HeaderRow(NamedTuple):
    row: Row
    separator: str
    names: list[str]
    indices: tuple[int, ...] = ()
    """The indices of the position columns, if the names identify them."""

    @property
    def is_comment(self) -> bool:
        return is_comment(self.row.text)


class TopRows:
    """Examines the rows of a file until it finds the first position."""

    def __init__(self, spec: PositionSpec) -> None:
        self._spec, self._count = spec, len(spec.fields)
        self.rows: list[Row] = []
        """The rows that are neither blank nor comments, up to the first that has a position."""
        self.blank_rows: set[Row] = set()
        """The rows among them that are blank, but have separators or quotes."""
        self.open_quote: int | None = None
        """The number of the line on which an unfinished quoted cell begins."""
        self._separator: str | None = None
        self._headers: list[HeaderRow] = []
        self._seen = 0

    def take(self, start: int, lines: list[str]) -> bool:
        """Examine `lines`, some of which may have been seen before, and return whether enough has been read."""
        for number, text, is_complete in whole_rows(start, lines, _DELIMITERS):
            row, self.open_quote = Row(number, strip_marks(text)), None if is_complete else number
            if not is_complete:
                return text.count("\n") > _MAX_ROWS
            if row.text and is_blank(row.text):
                self.blank_rows.add(row)
            if number <= self._seen or is_blank(row.text) or _EXCEL_HINT.fullmatch(row.text):
                continue
            self._seen = number
            if not is_comment(row.text):
                self.rows.append(row)
                separators = dict.fromkeys([*(each.separator for each in self._headers[::-1]), *SEPARATORS])
                self._separator = next((each for each in separators if self._holds_position(row, each)), None)
                if self._separator or len(self.rows) > _MAX_ROWS:
                    return True
            self._headers = [*self._headers, *self._as_headers(row)][-_MAX_ROWS:]
        return False

    @property
    def first(self) -> Row | None:
        """The first row with a position or, if there is none, a row whose error is worth reporting."""
        if self._separator:
            return self.rows[-1]
        last_header = max((each.row.number for each in self._headers if not each.is_comment), default=0)
        rows = [row for row in self.rows if row.number > last_header]
        return rows[-1] if rows and (last_header or rows[1:] or not self._is_words(plain_cells(rows[0]))) else None

    def first_cells(self, separator: str, width: int) -> list[str]:
        text = self.first.text if self.first else ""
        cells = trimmed(split_row(without_comment(text), separator, width))
        return cells if all(map(is_number, cells)) else trimmed(split_row(text, separator, width))

    def header_and_separator(self) -> tuple[HeaderRow | None, str]:
        """Return the header and the separator.

        A header needs a name for each cell, and is preferred if it names the position.
        """
        named = sorted(self._headers, key=lambda each: (not each.is_comment, each.row.number))[::-1]
        best_header = next((each for each in named if not each.is_comment), None)
        if (row := self.first) is None:
            return best_header, best_header.separator if best_header else SPACE
        separator = self._separator or (
            best_header.separator if best_header else separator_in(without_comment(row.text))
        )
        for header in [*named, *self._unnamed_headers(row, separator)]:
            names = header.names if header.separator == separator else list(filter(None, header.names))
            filled = len(self.first_cells(separator, len(names)))
            is_certain = header is best_header and header.separator == separator and filled > self._count
            if (
                is_certain
                or len(trimmed(names)) == filled
                or len(names) == len(split_row(row.text, separator, len(names)))
            ):
                return header._replace(names=names), separator
        # Above a bare position, words such as `ra dec of my sources` are a title.
        if best_header and (
            best_header.separator == separator != SPACE or best_header.indices != tuple(sorted(best_header.indices))
        ):
            return best_header, separator
        return None, separator

    def _holds_position(self, row: Row, separator: str) -> bool:
        with suppress(LineError):
            text = without_comment(row.text)
            cells = trimmed(split_row(text, separator, self._count))
            if len(cells) >= self._count and all(map(is_number, cells)):
                # Decimal commas between spaces, or in a single column, are accepted only if a header confirms the
                # separator.
                is_doubtful = "," in text and separator not in text.strip().replace(SPACE, "")
                return not is_doubtful or any(each.separator == separator for each in self._headers)
            for names in [each.names for each in self._headers] or [[]]:
                known = list(filter(None, names)) if separator == SPACE else names
                indices = self._spec.numbered or self._spec.indices_in(known)
                cells = split_row(row.text, separator, len(known) or None)
                if indices and max(indices) < len(cells) and all(is_number(cells[at]) for at in indices):
                    return True
        return False

    def _as_headers(self, row: Row) -> Iterator[HeaderRow]:
        for separator in reversed(SEPARATORS):
            names = _names(row.text, separator) if separator == SPACE or separator in row.text else []
            if indices := self._spec.indices_in(names):
                yield HeaderRow(row, separator, names, indices)

    def _unnamed_headers(self, first: Row, separator: str) -> Iterator[HeaderRow]:
        for row in (each for each in self.rows[::-1] if each.number < first.number):
            for own in (separator, separator_in(row.text)):
                if self._is_words(names := _names(row.text, own)) and not is_subheader(names, ()):
                    yield HeaderRow(row, own, names)

    def _is_words(self, cells: list[str]) -> bool:
        """Return whether the cells cannot be a row of data, not even one that is mistyped or has no position."""
        chosen = [cells[at] for at in self._spec.numbered if at < len(cells)] or trimmed(cells)
        return not is_like_data(cells) and not all(map(is_missing, chosen))


def plain_cells(row: Row) -> list[str]:
    return trimmed(_names(row.text, separator_in(row.text)))


def is_like_data(cells: Sequence[str]) -> bool:
    return any(_LIKE_DATA.fullmatch(cell) for cell in cells)


def is_subheader(cells: Sequence[str], indices: tuple[int, ...]) -> bool:
    """Return whether a row gives units or types, or underlines the header."""
    chosen = [cells[at] for at in indices if at < len(cells)] or cells
    is_rule = all(_RULE.fullmatch(cell) or not cell for cell in cells)
    is_described = any(angle_unit(cell) or _TYPE.fullmatch(cell) for cell in chosen)
    return is_rule or (is_described and not any(map(is_number, cells)))


def _names(text: str, separator: str) -> list[str]:
    text = _COMMENT_START.sub("", text) if is_comment(text) else text
    if separator == SPACE:
        return [quoted or plain for quoted, plain in _SPACED_NAME.findall(without_comment(text))]
    with suppress(LineError):
        return split_row(text, separator)
    return []


@dataclass(frozen=True)
class Preamble:
    separator: str
    declared: Declarations
    choice: PositionColumns
    is_bare: bool
    """Whether the rows hold nothing but the position."""
    header: Row | None = None
    subheaders: list[Row] = field(default_factory=list)
    """The rows of units or dashes below the header."""
    notes: list[str] = field(default_factory=list)
    is_ecsv: bool = False
    empty_rows: int = 0
    """The number of rows of empty cells between the header and the first row of data."""


def read_preamble(owner: str, blocks: Iterator[Block], spec: PositionSpec) -> tuple[Preamble, Block]:
    """Read up to the first position. Return the preamble, and the lines after it that were already read."""
    top, start, held = TopRows(spec), 1, list[str]()
    for number, lines in blocks:
        # However many comments come first, they are not kept.
        if not top.rows and not top.open_quote:
            start, held = number, []
        held += lines
        if top.take(start, held):
            break
    if top.open_quote:
        raise InputError(f"{owner}, line {top.open_quote}: {OPEN_QUOTE}")
    try:
        preamble, body = _interpret(owner, top, spec)
    except LineError as error:
        raise InputError(f"{owner}, line {top.rows[-1].number}: {error}") from None
    first = body[0].number if body else start + len(held)
    return preamble, (first, held[first - start :])


def _interpret(owner: str, top: TopRows, spec: PositionSpec) -> tuple[Preamble, list[Row]]:
    """Return the preamble, and those of the examined rows that are data."""
    header, separator = top.header_and_separator()
    count = len(spec.fields)
    if header is None and top.first is None:
        choice = PositionColumns(tuple(range(count)), spec.frame)
        return Preamble(
            SPACE, Declarations([DeclaredColumn("")] * count), choice, True, notes=_skipped(owner, top.rows)
        ), []
    names = header.names if header else []
    cells = top.first_cells(separator, len(names) or count)
    if is_bare := max(len(trimmed(names)), len(cells)) <= count:
        names = _padded(names, count)
    elif top.first and not header:
        if not spec.given:
            needed = " and ".join(each.name for each in spec.fields)
            rule = f"Give just {needed}, or a header, or the numbers of the columns with {spec.options}."
            raise width_error(top.first.text, separator, count, rule)
        names = [""] * len(split_row(top.first.text, separator))
    choice = spec.choose(owner, names, may_be_bare=True)

    titles, subheaders, body = _parts(top.rows, header, separator, choice.indices)
    described = (_cells(row, header, separator) for row in subheaders)
    units = _padded(next((each for each in described if any(map(angle_unit, each))), []), len(names))
    notes = _skipped(owner, titles)
    if header and header.is_comment and not (is_bare and choice.indices == tuple(range(count))):
        notes.append(f"{owner}, line {header.row.number}: the comment {shown(header.row.text)} was taken as a header.")
    if spec.space == "sky":
        stated = (angle_unit(units[at]) or own for at, own in zip(choice.indices, choice.units, strict=True))
        choice, lon = replace(choice, units=tuple(stated)), _padded(cells, len(names))[choice.indices[0]]
        if choice.frame is None and not (header and header.indices) and is_sexagesimal(lon):
            notes.append(f"{shown(lon)} was read as a right ascension in hours. If not, pass --catalogue-frame.")
            choice = replace(choice, frame="equatorial")
    row = header.row if header else None
    if header and header.separator != separator:
        row, subheaders = Row(header.row.number, separator.join(quoted_cells(names, separator))), []
    declared = Declarations(list(map(DeclaredColumn, names, units)))
    start = max((each.number for each in (*titles, row, *subheaders) if each), default=0)
    end = body[0].number if body else math.inf
    empty_rows = sum(start < each.number < end and is_empty_row(each.text, separator) for each in top.blank_rows)
    return Preamble(separator, declared, choice, is_bare, row, subheaders, notes, empty_rows=empty_rows), body


def _parts(
    rows: list[Row], header: HeaderRow | None, separator: str, indices: tuple[int, ...]
) -> tuple[list[Row], list[Row], list[Row]]:
    """Divide the rows into titles, subheaders and data."""
    titles = [row for row in rows if header and row.number < header.row.number]
    rest = [row for row in rows if not header or row.number > header.row.number]
    subheaders = []
    while header and rest:
        is_barred = header.separator == "|" != separator and rest[0].text.startswith("|")
        if not (is_barred or is_subheader(_cells(rest[0], header, separator), indices)):
            break
        subheaders.append(rest.pop(0))
    while not header and rest[1:] and not _may_be_row(rest[0], rest[-1], separator):
        titles.append(rest.pop(0))
    return titles, subheaders, rest


def _may_be_row(row: Row, other: Row, separator: str) -> bool:
    """Return whether a row may be data. A mistyped first row must give an error, and not be skipped as a title."""
    cells = split_row(row.text, separator)
    is_as_wide = len(cells) == len(split_row(other.text, separator))
    return is_like_data(plain_cells(row)[:1]) or (is_as_wide and (is_like_data(cells) or any(map(is_missing, cells))))


def _cells(row: Row, header: HeaderRow | None, separator: str) -> list[str]:
    if header is None or header.separator == separator:
        return split_row(row.text, separator)
    # Some tables imitate IPAC, and have bars around the cells of their header rows only.
    return split_row(row.text.strip().removeprefix("|"), header.separator)


def _padded(cells: list[str], width: int) -> list[str]:
    return [*cells, *[""] * width][:width]


def _skipped(owner: str, titles: Sequence[Row]) -> list[str]:
    more = f", with {counted(len(titles) - 1, 'more line')}" if titles[1:] else ""
    return [f"{owner}, line {row.number}: {shown(row.text)} was skipped as a title{more}." for row in titles[:1]]
