"""Writing a catalogue as text, with numbers in digits that read back as exactly the same values.

`format_rows` writes a float as by `%.15g` if it is below 999 and has at most 12 decimals, so that 0.1 stays short, and
otherwise as by `%.17g`. `format_cells` writes the fewest digits. Python's own formatting would take longer than the
rest of a command, so angles and float32 are formatted with array operations.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from hpxtool.catalogues.catalogue import Catalogue, ColumnContent, MaskedValues, NewColumn, Results
from hpxtool.catalogues.splitting import SPACE, as_text, quoted_cells, split_row, without_comment, without_formulas
from hpxtool.catalogues.text_reader import TextCatalogue
from hpxtool.catalogues.text_stream import encoded
from hpxtool.types import Array, Indices

_DECIMALS = 18
_GROUPS = _DECIMALS // 3
_POWERS = 10 ** np.arange(_DECIMALS + 1, dtype=np.int64)
_SPLITTER = 2.0**27 + 1
_CELLS_AT_ONCE = 1 << 16


def format_rows(columns: Sequence[Array]) -> bytes:
    values = np.stack(columns, axis=1).ravel() + 0.0  # no negative zero
    size = np.abs(values)
    is_angle = (size >= 0.01) & (size < 999) | (size == 0)
    is_short = np.clip(values, -999, 999).round(12) == values
    # Each number has a slot of four-byte cells, padded with NULs that are dropped at the end.
    slots = np.empty((len(values), _GROUPS + 2), "S4")
    _write_angles(np.where(is_angle, values, 0), is_short, slots)
    others = zip(values[~is_angle].tolist(), is_short[~is_angle].tolist(), strict=True)
    texts = np.array([(b"%.15g" if short else b"%.17g") % value for value, short in others], f"S{4 * (_GROUPS + 1)}")
    slots[~is_angle, :-1] = texts.view("S4").reshape(-1, _GROUPS + 1)
    slots[:, -1] = b" "
    slots[len(columns) - 1 :: len(columns), -1] = b"\n"
    return slots.tobytes().translate(None, b"\0")


def format_cells(values: Array) -> list[str]:
    """Format each number in the fewest digits that read back as the same value of its type."""
    if values.dtype != np.float32:
        return list(map(repr, (values.view(np.uint8) if values.dtype.kind == "b" else values).tolist()))
    is_plain = np.isfinite(values) & (np.abs(values) >= np.finfo(np.float32).smallest_normal)
    digits, exponent = _shortest_decimals(np.where(is_plain, np.abs(values), 1))
    digits[values == 0] = 0
    is_scientific = (exponent < -3) | (exponent > 2)
    # Nine digits, of which up to three stand before the point.
    decimals = np.where(is_scientific, 8, 8 - exponent)
    whole, fraction = np.divmod(digits, _POWERS[decimals])
    slots = np.empty((len(values), 7), "S4")
    _write_decimals(whole + 1000 * np.signbit(values), fraction * _POWERS[12 - decimals], slots[:, :5])
    slots[:, 5], slots[:, 6] = _exponents()[np.where(is_scientific, exponent, 0)], b"\n"
    cells = slots.tobytes().translate(None, b"\0").decode().split("\n")[:-1]
    others = np.flatnonzero(~(is_plain | (values == 0)) | ((exponent > 2) & (exponent < 7)))
    for at, cell in zip(others.tolist(), values[others].astype(str).tolist(), strict=True):
        cells[at] = cell.removesuffix(".0")
    return cells


def _shortest_decimals(sizes: Array) -> tuple[Indices, Indices]:
    """Return nine digits, with as many trailing zeros as float32 allows, and the power of ten of the first digit."""
    exact = sizes.astype(np.float64)
    exponent = np.floor(np.log10(exact)).astype(np.int64)
    scale = 10.0 ** np.arange(-40, 50)[48 - exponent]
    exact *= scale
    digits = np.rint(exact)
    for step in (10, 100, 1000):
        shorter = np.rint(exact / step) * step
        # A decimal within rounding error of a tie might be read either way.
        with np.errstate(over="ignore"):
            low, high = ((shorter / scale * margin).astype(np.float32) for margin in (1 - 1e-15, 1 + 1e-15))
        digits = np.where((low == sizes) & (high == sizes), shorter, digits)
    has_carried = digits >= 1e9
    return np.where(has_carried, digits / 10, digits).astype(np.int64), exponent + has_carried


def _write_angles(values: Array, is_short: Array, slots: Array) -> None:
    size = np.abs(values)
    decimals = np.where(is_short, 12, _DECIMALS - np.searchsorted([0.1, 1, 10, 100], size, side="right"))
    whole, fraction = np.divmod(_rounded_product(size, _POWERS[decimals].astype(np.float64)), _POWERS[decimals])
    fraction *= _POWERS[_DECIMALS - decimals]
    _write_decimals(whole + 1000 * (values < 0), fraction, slots[:, :-1])


def _write_decimals(whole: Indices, fraction: Indices, slots: Array) -> None:
    """Write the text of decimal numbers into `slots`.

    `whole` has 1000 added if the number is negative, and `fraction` has three digits for each slot after the first.
    """
    wholes, first_groups, later_groups = _digit_tables()
    slots[:, 0] = wholes[whole]
    groups = slots.shape[1] - 1
    for group in range(groups):
        # Division by a constant is several times as fast as np.divmod.
        digits = fraction // (power := _POWERS[3 * (groups - group - 1)])
        fraction = fraction - digits * power
        slots[:, group + 1] = (later_groups if group else first_groups)[digits + 1000 * (fraction == 0)]


def _rounded_product(first: Array, second: Array) -> Indices:
    """Return the integer nearest to the exact product.

    Halves of 26 bits multiply exactly, which gives the rounding error.
    """
    product = first * second
    first_high, second_high = (each * _SPLITTER - (each * _SPLITTER - each) for each in (first, second))
    first_low, second_low = first - first_high, second - second_high
    error = (
        first_high * second_high - product + first_high * second_low + first_low * second_high + first_low * second_low
    )
    nearest = np.rint(product)
    rounded: Indices = nearest.astype(np.int64) + np.rint(product - nearest + error).astype(np.int64)
    return rounded


@cache
def _exponents() -> Array:
    """Return the text of each exponent, with the negative exponents at negative indices."""
    return np.array([b"e%+03d" % power if power else b"" for power in (*range(50), *range(-50, 0))], "S4")


@cache
def _digit_tables() -> tuple[Array, Array, Array]:
    """Return the text of 0 to 999 as the whole part, as the first three decimals and as later decimals.

    The second thousand entries are the negative whole parts, and the decimals without trailing zeros.
    """
    wholes = [b"%s%d" % (sign, number) for sign in (b"", b"-") for number in range(1000)]
    groups = [b"%03d" % number for number in range(1000)]
    groups += [group.rstrip(b"0") for group in groups]
    return (
        np.array(wholes, "S4"),
        np.array([b"." + group if group else b"" for group in groups], "S4"),
        np.array(groups, "S4"),
    )


def bare_lines(results: Results) -> Iterator[bytes]:
    """Yield lines of only the new values, with `nan` for a gap."""
    for _, added in results:
        if added[0].numbers.dtype.kind == "f":
            yield format_rows([np.where(gaps, np.nan, numbers) for numbers, gaps in added])
        else:
            yield joined_lines([cells_of(each, "nan") for each in added], SPACE)


def appended_lines(catalogue: TextCatalogue, new_columns: Sequence[NewColumn], results: Results) -> Iterator[bytes]:
    """Yield each row as it was read, followed by its new cells in the same style."""
    preamble, width = catalogue.preamble, len(catalogue.names)
    separator = preamble.separator
    if preamble.header:
        yield _extended(preamble.header.text, separator, width, [as_text(each.name) for each in new_columns])
    for _, row in preamble.subheaders:
        rule = re.search(r"[-=]+", row) if re.fullmatch(r"\W*", row) else None
        yield _extended(row, separator, width, [rule[0] if rule else as_text(each.unit) for each in new_columns])
    for rows, added in _formatted_batches(catalogue, results, separator, len(new_columns)):
        yield joined_lines([rows, *added], separator)


def delimited_lines(
    catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results, separator: str
) -> Iterator[bytes]:
    """Yield the cells of any catalogue with the given separator."""
    if any(catalogue.names):
        names = [*catalogue.names, *(each.name for each in new_columns)]
        yield joined_lines([quoted_cells([as_text(name)], separator) for name in names], separator)
    for rows, added in _formatted_batches(catalogue, results, separator, len(catalogue.names) + len(new_columns)):
        own = [_own_cells(catalogue, cells, separator) for cells in catalogue.cells(rows)]
        yield joined_lines([*own, *added], separator)


def _own_cells(catalogue: Catalogue, cells: ColumnContent, separator: str) -> list[str]:
    if isinstance(cells, MaskedValues):
        return cells_of(cells)
    # The cells of a text file stay as they were typed.
    return quoted_cells(cells if isinstance(catalogue, TextCatalogue) else without_formulas(cells), separator)


def cells_of(values: MaskedValues, gap: str = "") -> list[str]:
    cells = format_cells(np.where(values.gaps, values.numbers.dtype.type(0), values.numbers))
    for at in np.flatnonzero(values.gaps).tolist():
        cells[at] = gap
    return cells


def _extended(row: str, separator: str, width: int, cells: list[str]) -> bytes:
    if separator == SPACE:
        row = row[0] + without_comment(row[1:]) if not row.lstrip().startswith("#") else row
    elif (surplus := len(split_row(row, separator)) - width) != 0:
        row = row.rsplit(separator, surplus)[0] if surplus > 0 else row + separator * -surplus
    return encoded(separator.join([row, *quoted_cells(cells, separator)]) + "\n")


def _formatted_batches(
    catalogue: Catalogue, results: Results, separator: str, width: int
) -> Iterator[tuple[Any, list[list[str]]]]:
    """Yield a few rows at a time, with the text of their new cells in the style of the catalogue."""
    gap = "nan" if separator == SPACE else ""
    for rows, added in results:
        for part in row_slices(len(rows), width):
            columns = [cells_of(MaskedValues(numbers[part], gaps[part]), gap) for numbers, gaps in added]
            if catalogue.has_decimal_commas:
                columns = [quoted_cells("\n".join(each).replace(".", ",").split("\n"), separator) for each in columns]
            yield rows[part], columns


def row_slices(row_count: int, width: int) -> Iterator[slice]:
    """Split a batch of `width` columns into parts to format, because text takes far more memory than numbers."""
    step = max(_CELLS_AT_ONCE // width, 256)
    return (slice(at, at + step) for at in range(0, row_count, step))


def joined_lines(columns: Sequence[Sequence[str]], separator: str) -> bytes:
    # One join of all cells is twice as fast as one for each line.
    step = 2 * len(columns)
    pieces = [*[separator] * (step - 1), "\n"] * len(columns[0])
    for at, cells in enumerate(columns):
        pieces[2 * at :: step] = cells
    return encoded("".join(pieces))
