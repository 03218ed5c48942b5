"""Reading an IPAC table, whose header astropy interprets. Bars in the header mark the boundaries of the columns."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from hpxtool.catalogues.cell_parsing import is_missing
from hpxtool.catalogues.declarations import Declarations, DeclaredColumn, frame_keywords, library_errors
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.catalogues.preamble import Preamble, Row
from hpxtool.catalogues.splitting import SPACE, is_comment, quoted_cells, strip_marks
from hpxtool.catalogues.text_stream import Block, leading_lines
from hpxtool.errors import InputError
from hpxtool.types import DType

_MAX_BARRED_LINES = 4  # names, types, units and null values


def read_ipac_preamble(
    owner: str, blocks: Iterator[Block], spec: PositionSpec
) -> tuple[Preamble | None, Iterator[Block]]:
    """Return the preamble of an IPAC table and the blocks of its rows, or None and all blocks if it is other text."""
    barred: list[str] = []

    def is_header(line: str) -> bool:
        barred.extend([line] if line.startswith("|") else [])
        return len(barred) <= _MAX_BARRED_LINES and (line.startswith(("\\", "|")) or not line.strip())

    header, rows = leading_lines(blocks, is_header)
    number, lines = next(rows, (len(header) + 1, []))
    rows = chain([(number, lines)], rows)
    # In a Markdown table, the rows have bars too. Without rows, only a keyword line shows that this is IPAC.
    has_barred_rows = any(line.startswith("|") or line.count("|") > 1 for line in lines[:1])
    is_like_ipac = not has_barred_rows if lines else header[0].startswith("\\")
    if not (barred and is_like_ipac and (parsed := _parse_header(owner, header))):
        return None, chain([(1, header)], rows)
    declared, spans, nulls = parsed
    choice = declared.choose(owner, spec, may_be_bare=True)
    names = Row(header.index(barred[0]) + 1, SPACE.join(quoted_cells(declared.names, SPACE)))
    blocks = ((number, [_delimited(line, spans, nulls) for line in lines]) for number, lines in rows)
    return Preamble(SPACE, declared, choice, len(spans) <= len(spec.fields), names), blocks


def _parse_header(owner: str, header: list[str]) -> tuple[Declarations, list[slice], list[str]] | None:
    """Return the declarations, and each column's place and null value. Return None if this is no IPAC header."""
    from astropy.io import ascii

    reader = ascii.get_reader(reader_cls=ascii.Ipac)
    try:
        with library_errors(owner, "an IPAC table"):
            table = reader.read(header)
    except InputError:
        return None
    has_types = sum(line.startswith("|") for line in header) > 1
    columns = [
        DeclaredColumn(each.name, getattr(each, "unit", None) or "", _dtype(table[each.name]) if has_types else None)
        for each in reader.header.cols
    ]
    meta = {key: entry["value"] for key, entry in table.meta["keywords"].items()}
    nulls = {name: null for null, _, name in (entry for entry in reader.data.fill_values if len(entry) == 3)}
    return (
        Declarations(columns, frame_keywords(owner, meta), ecsv_meta=meta),
        [slice(each.start, each.end) for each in reader.header.cols],
        [nulls.get(each.name, "") for each in columns],
    )


def _dtype(column: Any) -> DType:
    return np.dtype("U" if column.dtype.kind in "SU" else column.dtype)


def _delimited(line: str, spans: Sequence[slice], nulls: Sequence[str]) -> str:
    """Return a row that can be split at spaces. It is rewritten only if a cell is blank, is null or has a space."""
    line = strip_marks(line)
    if line.startswith(("\\", "|")) or is_comment(line):
        return line if is_comment(line) else ""
    cells, words = [line[span].strip() for span in spans], line.split()
    is_aligned = "".join(cells).replace(" ", "") == "".join(words)
    if not is_aligned and len(words) != len(spans):
        return line
    cells = [
        "" if cell == null and not is_missing(cell) else cell
        for cell, null in zip(cells if is_aligned else words, nulls, strict=True)
    ]
    return line if not words or (cells == words and '"' not in line) else SPACE.join(quoted_cells(cells, SPACE))
