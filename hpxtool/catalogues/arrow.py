"""Converting between pyarrow and numpy, and parsing delimited text with pyarrow, which is faster than numpy."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow
from pyarrow import csv

from hpxtool.catalogues.catalogue import MaskedValues
from hpxtool.catalogues.cell_parsing import PositionColumn, checked_values
from hpxtool.catalogues.splitting import SPACE
from hpxtool.catalogues.text_stream import encoded
from hpxtool.types import Array, DType

_MAX_BYTES = 16 << 20  # so that a text is parsed in one piece
_MISSING = ["", "NA", "N/A", "NULL", "null", "None", "--"]
_UNEVEN_SPACES = ("  ", "\n ", " \n", *"\t\v\f\x1c\x1d\x1e\x1f")


def arrow_numbers(array: Any, dtype: DType) -> MaskedValues:
    """Return the numbers of a pyarrow array, with 0 for a null. Its own `to_numpy` would import pandas."""
    validity, data = array.buffers()
    places = slice(array.offset, array.offset + len(array))

    def bits(buffer: Any) -> Array:
        return np.unpackbits(np.frombuffer(buffer, np.uint8), count=places.stop, bitorder="little")[places].view(bool)

    if not len(array):
        return MaskedValues(np.empty(0, dtype), np.empty(0, bool))
    numbers = bits(data) if dtype.kind == "b" else np.frombuffer(data, dtype, places.stop)[places]
    if not array.null_count:
        return MaskedValues(numbers, np.zeros(len(array), bool))
    gaps = ~bits(validity)
    return MaskedValues(np.where(gaps, dtype.type(0), numbers), gaps)


def arrow_array(values: MaskedValues) -> Any:
    """Return numbers, or text in UTF-8, as a pyarrow array. `pyarrow.array` would import pandas.

    A gap becomes a null, but empty text stays empty, because astropy would read a null there as the word None.
    """
    cells, gaps = np.ascontiguousarray(values.numbers, values.numbers.dtype.newbyteorder("=")), values.gaps
    if cells.dtype.kind == "S":
        lengths = np.char.str_len(cells)
        text = cells.view(np.uint8)[(np.arange(cells.itemsize) < lengths[:, None]).ravel()]
        offsets = np.r_[0, lengths.cumsum()].astype(np.int32)
        return pyarrow.StringArray.from_buffers(len(cells), pyarrow.py_buffer(offsets), pyarrow.py_buffer(text))
    data = np.packbits(cells, bitorder="little") if cells.dtype.kind == "b" else cells
    buffers = [pyarrow.py_buffer(np.packbits(~gaps, bitorder="little")), pyarrow.py_buffer(data)]
    return pyarrow.Array.from_buffers(pyarrow.from_numpy_dtype(cells.dtype), len(cells), buffers)


def _floats(column: Any) -> Array:
    parts = (arrow_numbers(chunk, np.dtype(np.float64)) for chunk in column.chunks)
    return np.concatenate([np.empty(0), *(np.where(gaps, np.nan, numbers) for numbers, gaps in parts)])


def read_numbers(
    text: str, separator: str, width: int, columns: Sequence[tuple[int, PositionColumn]], decimal_mark: str
) -> list[Array] | None:
    """Return each column's numbers, with NaN for a missing one. `text` has whole lines.

    Return None for an irregular block, which is left to the reader of single rows, so the results never differ.
    """
    if separator == SPACE and (
        text[0] == " " or not text.isascii() or any(each in text for each in ('"', ",", *_UNEVEN_SPACES))
    ):
        return None
    types = {str(index): pyarrow.float64() for index, _ in columns}
    try:
        table = csv.read_csv(
            pyarrow.py_buffer(encoded(text)),
            csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=False, block_size=_MAX_BYTES),
            csv.ParseOptions(delimiter=separator, quote_char='"' in text and '"'),
            csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=_MISSING, decimal_point=decimal_mark
            ),
        )
        numbers = [checked_values(field, _floats(table[str(index)])) for index, field in columns]
    except (ValueError, pyarrow.ArrowException):
        return None
    if '"' in text and (len(table) != text.count("\n") or text.count('"') % 2 or ' "' in text):
        return None  # a quoted cell may span lines
    has_gaps = all(column.null_count for column in table.columns)
    has_blank_row = has_gaps and re.search(rf'\n[\s"{re.escape(separator)}]+\n', "\n" + text)
    return None if has_blank_row else numbers
