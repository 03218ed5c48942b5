"""A catalogue written as text, with columns added."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from hpxtool.text.catalogue import Addition, Catalogue, Results, Values
from hpxtool.text.digits import format_cells, format_rows
from hpxtool.text.lines import encoded
from hpxtool.text.rows import TextCatalogue
from hpxtool.text.splitting import SPACE, as_text, quoted_cells, split_row, without_remark

_CELLS_AT_ONCE = 1 << 16


def bare_lines(results: Results) -> Iterator[bytes]:
    """The added numbers alone, with `nan` for a gap."""
    for _, added in results:
        if added[0].numbers.dtype.kind == "f":
            yield format_rows([np.where(gaps, np.nan, numbers) for numbers, gaps in added])
        elif added[0].gaps.any():
            yield _lines([_typed(each, SPACE) for each in added], SPACE)
        else:
            yield format_rows([numbers for numbers, _ in added])


def appended_lines(catalogue: TextCatalogue, additions: Sequence[Addition], results: Results) -> Iterator[bytes]:
    """Each row as it was typed, and then its new cells in the same style."""
    preamble, width = catalogue.preamble, len(catalogue.names)
    separator = preamble.separator
    if preamble.header:
        yield _extended(preamble.header.text, separator, width, [as_text(each.name) for each in additions])
    for _, row in preamble.subheaders:
        rule = re.search(r"[-=]+", row) if re.fullmatch(r"\W*", row) else None
        yield _extended(row, separator, width, [rule[0] if rule else as_text(each.unit) for each in additions])
    for rows, added in _in_parts(results, len(additions)):
        columns = [_typed(each, separator, has_decimal_commas=catalogue.has_decimal_commas) for each in added]
        yield _lines([rows, *columns], separator)


def delimited_lines(
    catalogue: Catalogue, additions: Sequence[Addition], results: Results, separator: str
) -> Iterator[bytes]:
    """The cells of any catalogue, with another separator."""
    if any(catalogue.names):
        names = [*catalogue.names, *(each.name for each in additions)]
        yield _lines([quoted_cells([as_text(name)], separator) for name in names], separator)
    for rows, added in _in_parts(results, len(catalogue.names) + len(additions)):
        columns = [quoted_cells(cells, separator) for cells in catalogue.cells(rows)]
        columns += [_typed(each, separator, has_decimal_commas=catalogue.has_decimal_commas) for each in added]
        yield _lines(columns, separator)


def cells_of(values: Values, gap: str = "") -> list[str]:
    cells = format_cells(np.where(values.gaps, values.numbers.dtype.type(0), values.numbers))
    for at in np.flatnonzero(values.gaps).tolist():
        cells[at] = gap
    return cells


def _typed(values: Values, separator: str, *, has_decimal_commas: bool = False) -> list[str]:
    cells = cells_of(values, "nan" if separator == SPACE else "")
    if has_decimal_commas:
        return quoted_cells("\n".join(cells).replace(".", ",").split("\n"), separator)
    return cells


def _extended(row: str, separator: str, width: int, cells: list[str]) -> bytes:
    if separator == SPACE:
        row = row[0] + without_remark(row[1:]) if not row.lstrip().startswith("#") else row
    elif (surplus := len(split_row(row, separator)) - width) != 0:
        row = row.rsplit(separator, surplus)[0] if surplus > 0 else row + separator * -surplus
    return encoded(separator.join([row, *quoted_cells(cells, separator)]) + "\n")


def _in_parts(results: Results, width: int) -> Results:
    """Text takes far more memory than numbers do."""
    step = max(_CELLS_AT_ONCE // width, 256)
    for rows, added in results:
        for at in range(0, len(rows), step):
            part = slice(at, at + step)
            yield rows[part], [Values(numbers[part], gaps[part]) for numbers, gaps in added]


def _lines(columns: Sequence[Sequence[str]], separator: str) -> bytes:
    return encoded("\n".join(map(separator.join, zip(*columns, strict=True))) + "\n")
