"""The search down a delimited file for its first position, and for the header and the separator that fit it.

What the top of a delimited file says: its titles, header and units, and where the position stands.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hpxtool.catalogues.cell_parsing import LineError, is_missing, is_number, is_sexagesimal, shown
from hpxtool.catalogues.position_columns import PositionColumns, PositionSpec, angle_unit
from hpxtool.catalogues.splitting import (
    OPEN_QUOTE,
    SEPARATORS,
    SPACE,
    is_blank,
    is_comment,
    quoted_cells,
    separator_in,
    split_row,
    tidied,
    trimmed,
    whole_rows,
    why_not_width,
    without_remark,
)
from hpxtool.catalogues.text_stream import Block
from hpxtool.errors import InputError

_MOST_ROWS = 200
_DELIMITERS = "".join(SEPARATORS).replace(SPACE, "")
_EXCEL_HINT = re.compile(r'\W*sep=."?\W*', re.IGNORECASE)
_LIKE_DATA = re.compile(r"\W*\d.*|[+-]?inf(?:inity)?", re.IGNORECASE)
_RULE = re.compile(r":?[-=]+:?")
_TYPE = re.compile(r"double|float\d*|real|int\d*|long|char|string|[JB]\d{4}", re.IGNORECASE)
_ECSV_UNIT = re.compile(r"# - \{name: '?([^,']+)'?, unit: '?([^,'}]+)")
_COMMENT_START = re.compile(r"^\s*#+(?: *\w+: )?")
# Between spaces, a unit in brackets and these first words are not names of their own.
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
    places: tuple[int, ...] = ()
    """Where its names put the position, if they do."""

    @property
    def is_comment(self) -> bool:
        return is_comment(self.row.text)


class TopRows:
    def __init__(self, wanted: PositionSpec) -> None:
        self._wanted, self._count = wanted, len(wanted.fields)
        self.rows: list[Row] = []
        """Those that are neither blank nor comments, down to the first with a position."""
        self.open_quote: int | None = None
        """The line where a quoted cell begins, whose end has not come."""
        self.declared_units: dict[str, str] = {}
        """By column, as the comments of astropy's ECSV give them."""
        self._separator: str | None = None
        self._headers: list[HeaderRow] = []
        self._seen = 0

    def take(self, start: int, lines: list[str]) -> bool:
        """Go on through `lines`, some of which may have been seen, and say whether they are enough."""
        for number, text, is_complete in whole_rows(start, lines, _DELIMITERS):
            row, self.open_quote = Row(number, tidied(text)), None if is_complete else number
            if not is_complete:
                return text.count("\n") > _MOST_ROWS
            if number <= self._seen or is_blank(row.text) or _EXCEL_HINT.fullmatch(row.text):
                continue
            self._seen = number
            if declared := _ECSV_UNIT.match(row.text):
                self.declared_units[declared[1]] = declared[2]
            elif not is_comment(row.text):
                self.rows.append(row)
                separators = dict.fromkeys([*(each.separator for each in self._headers[::-1]), *SEPARATORS])
                self._separator = next((each for each in separators if self._holds_position(row, each)), None)
                if self._separator or len(self.rows) > _MOST_ROWS:
                    return True
            self._headers = [*self._headers, *self._as_headers(row)][-_MOST_ROWS:]
        return False

    @property
    def first(self) -> Row | None:
        """The first row with a position or, failing that, a row whose fault is worth telling."""
        if self._separator:
            return self.rows[-1]
        last_header = max((each.row.number for each in self._headers if not each.is_comment), default=0)
        rows = [row for row in self.rows if row.number > last_header]
        return rows[-1] if rows and (last_header or rows[1:] or not self._is_words(plain_cells(rows[0]))) else None

    def first_cells(self, separator: str, width: int) -> list[str]:
        text = self.first.text if self.first else ""
        cells = trimmed(split_row(without_remark(text), separator, width))
        return cells if all(map(is_number, cells)) else trimmed(split_row(text, separator, width))

    def header_and_separator(self) -> tuple[HeaderRow | None, str]:
        """A header must have a name for each cell. One that names the position comes before one that does not."""
        named = sorted(self._headers, key=lambda each: (not each.is_comment, each.row.number))[::-1]
        surest = next((each for each in named if not each.is_comment), None)
        if (row := self.first) is None:
            return surest, surest.separator if surest else SPACE
        separator = self._separator or (surest.separator if surest else separator_in(without_remark(row.text)))
        for header in [*named, *self._unnamed_headers(row, separator)]:
            names = header.names if header.separator == separator else list(filter(None, header.names))
            filled = len(self.first_cells(separator, len(names)))
            is_sure = header is surest and header.separator == separator and filled > self._count
            if (
                is_sure
                or len(trimmed(names)) == filled
                or len(names) == len(split_row(row.text, separator, len(names)))
            ):
                return header._replace(names=names), separator
        # Above a bare position, words such as `ra dec of my sources` are a title.
        if surest and (surest.separator == separator != SPACE or surest.places != tuple(sorted(surest.places))):
            return surest, separator
        return None, separator

    def _holds_position(self, row: Row, separator: str) -> bool:
        with suppress(LineError):
            text = without_remark(row.text)
            cells = trimmed(split_row(text, separator, self._count))
            if len(cells) >= self._count and all(map(is_number, cells)):
                # Only a header can vouch for decimal commas between spaces, or in a single column.
                is_doubtful = "," in text and separator not in text.strip().replace(SPACE, "")
                return not is_doubtful or any(each.separator == separator for each in self._headers)
            for names in [each.names for each in self._headers] or [[]]:
                known = list(filter(None, names)) if separator == SPACE else names
                places = self._wanted.numbered or self._wanted.places_in(known)
                cells = split_row(row.text, separator, len(known) or None)
                if places and max(places) < len(cells) and all(is_number(cells[at]) for at in places):
                    return True
        return False

    def _as_headers(self, row: Row) -> Iterator[HeaderRow]:
        for separator in reversed(SEPARATORS):
            names = _names(row.text, separator) if separator == SPACE or separator in row.text else []
            if places := self._wanted.places_in(names):
                yield HeaderRow(row, separator, names, places)

    def _unnamed_headers(self, first: Row, separator: str) -> Iterator[HeaderRow]:
        for row in (each for each in self.rows[::-1] if each.number < first.number):
            for own in (separator, separator_in(row.text)):
                if self._is_words(names := _names(row.text, own)) and not is_subheader(names, ()):
                    yield HeaderRow(row, own, names)

    def _is_words(self, cells: list[str]) -> bool:
        """Whether they cannot be a row, not even one that is mistyped or has no position."""
        chosen = [cells[at] for at in self._wanted.numbered if at < len(cells)] or trimmed(cells)
        return not is_like_data(cells) and not all(map(is_missing, chosen))


def plain_cells(row: Row) -> list[str]:
    return trimmed(_names(row.text, separator_in(row.text)))


def is_like_data(cells: Sequence[str]) -> bool:
    return any(_LIKE_DATA.fullmatch(cell) for cell in cells)


def is_subheader(cells: Sequence[str], places: tuple[int, ...]) -> bool:
    """Whether it gives units or types, or underlines the header."""
    chosen = [cells[at] for at in places if at < len(cells)] or cells
    is_rule = all(_RULE.fullmatch(cell) or not cell for cell in cells)
    is_described = any(angle_unit(cell) or _TYPE.fullmatch(cell) for cell in chosen)
    return is_rule or (is_described and not any(map(is_number, cells)))


def _names(text: str, separator: str) -> list[str]:
    text = _COMMENT_START.sub("", text) if is_comment(text) else text
    if separator == SPACE:
        return [quoted or plain for quoted, plain in _SPACED_NAME.findall(without_remark(text))]
    with suppress(LineError):
        return split_row(text, separator)
    return []


@dataclass(frozen=True)
class Preamble:
    separator: str
    names: list[str]
    units: list[str]
    choice: PositionColumns
    is_bare: bool
    """Whether the rows hold nothing but the position."""
    header: Row | None = None
    subheaders: list[Row] = field(default_factory=list)
    """The rows of units or dashes below the header."""
    notes: list[str] = field(default_factory=list)


def read_preamble(owner: str, blocks: Iterator[Block], wanted: PositionSpec) -> tuple[Preamble, Block]:
    """It waits for no more than the first position, and gives back the lines that it took beyond the preamble."""
    top, start, held = TopRows(wanted), 1, list[str]()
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
        preamble, body = _interpreted(owner, top, wanted)
    except LineError as error:
        raise InputError(f"{owner}, line {top.rows[-1].number}: {error}") from None
    first = body[0].number if body else start + len(held)
    return preamble, (first, held[first - start :])


def _interpreted(owner: str, top: TopRows, wanted: PositionSpec) -> tuple[Preamble, list[Row]]:
    """The preamble, and those of the top rows that belong to the table."""
    header, separator = top.header_and_separator()
    count = len(wanted.fields)
    if header is None and top.first is None:
        choice = PositionColumns(tuple(range(count)), wanted.frame)
        return Preamble(SPACE, [""] * count, [""] * count, choice, True, notes=_skipped(owner, top.rows)), []
    names = header.names if header else []
    cells = top.first_cells(separator, len(names) or count)
    if is_bare := max(len(trimmed(names)), len(cells)) <= count:
        names = _padded(names, count)
    elif top.first and not header:
        if not wanted.given:
            needed = " and ".join(each.name for each in wanted.fields)
            rule = f"Give just {needed}, or a header, or the numbers of the columns with {wanted.options}."
            raise why_not_width(top.first.text, separator, count, rule)
        names = [""] * len(split_row(top.first.text, separator))
    choice = wanted.choose(owner, names, may_be_bare=True)

    titles, subheaders, body = _parts(top.rows, header, separator, choice.places)
    described = (_cells(row, header, separator) for row in subheaders)
    units = _padded(next((each for each in described if any(map(angle_unit, each))), []), len(names))
    units = [unit or top.declared_units.get(name, "") for name, unit in zip(names, units, strict=True)]
    notes = _skipped(owner, titles)
    if header and header.is_comment and not (is_bare and choice.places == tuple(range(count))):
        notes.append(f"{owner}, line {header.row.number}: the comment {shown(header.row.text)} was taken as a header.")
    if wanted.kind == "sky":
        stated = (angle_unit(units[at]) or own for at, own in zip(choice.places, choice.units, strict=True))
        choice, lon = replace(choice, units=tuple(stated)), _padded(cells, len(names))[choice.places[0]]
        if choice.frame is None and not (header and header.places) and is_sexagesimal(lon):
            notes.append(f"{shown(lon)} was taken for right ascension in hours. If not, pass --catalogue-frame.")
            choice = replace(choice, frame="equatorial")
    row = header.row if header else None
    if header and header.separator != separator:
        row, subheaders = Row(header.row.number, separator.join(quoted_cells(names, separator))), []
    return Preamble(separator, names, units, choice, is_bare, row, subheaders, notes), body


def _parts(
    rows: list[Row], header: HeaderRow | None, separator: str, places: tuple[int, ...]
) -> tuple[list[Row], list[Row], list[Row]]:
    """The titles, the subheaders, and the rows of the table."""
    titles = [row for row in rows if header and row.number < header.row.number]
    rest = [row for row in rows if not header or row.number > header.row.number]
    subheaders = []
    while header and rest:
        is_barred = header.separator == "|" != separator and rest[0].text.startswith("|")
        if not (is_barred or is_subheader(_cells(rest[0], header, separator), places)):
            break
        subheaders.append(rest.pop(0))
    while not header and rest[1:] and not _may_be_row(rest[0], rest[-1], separator):
        titles.append(rest.pop(0))
    return titles, subheaders, rest


def _may_be_row(row: Row, other: Row, separator: str) -> bool:
    """A mistyped first row must be an error, and not be skipped as a title."""
    cells = split_row(row.text, separator)
    is_as_wide = len(cells) == len(split_row(other.text, separator))
    return is_like_data(plain_cells(row)[:1]) or (is_as_wide and (is_like_data(cells) or any(map(is_missing, cells))))


def _cells(row: Row, header: HeaderRow | None, separator: str) -> list[str]:
    if header is None or header.separator == separator:
        return split_row(row.text, separator)
    # IPAC tables have bars round the cells of their header rows alone.
    return split_row(row.text.strip().removeprefix("|"), header.separator)


def _padded(cells: list[str], width: int) -> list[str]:
    return [*cells, *[""] * width][:width]


def _skipped(owner: str, titles: Sequence[Row]) -> list[str]:
    more = f", with {len(titles) - 1} more line{'s' * (len(titles) > 2)}" if titles[1:] else ""
    return [f"{owner}, line {row.number}: {shown(row.text)} was skipped as a title{more}." for row in titles[:1]]
