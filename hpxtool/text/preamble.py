"""What the top of a delimited file says: its titles, header and units, and where the position stands."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from hpxtool.errors import InputError
from hpxtool.text.fields import LineError, is_missing, is_sexagesimal, shown
from hpxtool.text.lines import Block
from hpxtool.text.position_names import angle_unit
from hpxtool.text.splitting import OPEN_QUOTE, SPACE, quoted_cells, split_row, trimmed, why_not_width
from hpxtool.text.top_rows import Header, Row, TopRows, is_like_data, is_subheader, plain_cells
from hpxtool.text.wanted import Choice, Wanted


@dataclass(frozen=True)
class Preamble:
    separator: str
    names: list[str]
    units: list[str]
    choice: Choice
    is_bare: bool
    """Whether the rows hold nothing but the position."""
    header: Row | None = None
    subheaders: list[Row] = field(default_factory=list)
    """The rows of units or dashes below the header."""
    notes: list[str] = field(default_factory=list)


def read_preamble(owner: str, blocks: Iterator[Block], wanted: Wanted) -> tuple[Preamble, Block]:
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


def _interpreted(owner: str, top: TopRows, wanted: Wanted) -> tuple[Preamble, list[Row]]:
    """The preamble, and those of the top rows that belong to the table."""
    header, separator = top.header_and_separator()
    count = len(wanted.fields)
    if header is None and top.first is None:
        choice = Choice(tuple(range(count)), wanted.frame)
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
    rows: list[Row], header: Header | None, separator: str, places: tuple[int, ...]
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


def _cells(row: Row, header: Header | None, separator: str) -> list[str]:
    if header is None or header.separator == separator:
        return split_row(row.text, separator)
    # IPAC tables have bars round the cells of their header rows alone.
    return split_row(row.text.strip().removeprefix("|"), header.separator)


def _padded(cells: list[str], width: int) -> list[str]:
    return [*cells, *[""] * width][:width]


def _skipped(owner: str, titles: Sequence[Row]) -> list[str]:
    more = f", with {len(titles) - 1} more line{'s' * (len(titles) > 2)}" if titles[1:] else ""
    return [f"{owner}, line {row.number}: {shown(row.text)} was skipped as a title{more}." for row in titles[:1]]
