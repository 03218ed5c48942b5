"""Find the fields (columns) of a binary table, and access their values."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.keywords import Keywords
from hpxtool.io.long_arrays import LongArray, MemoryArray, StoredArray
from hpxtool.types import DType

# The stored type for each numeric TFORM code. A logical value is read as a byte, and a complex value as two floats.
DTYPES: dict[str, DType] = {
    "B": np.dtype("u1"),
    "I": np.dtype(">i2"),
    "J": np.dtype(">i4"),
    "K": np.dtype(">i8"),
    "E": np.dtype(">f4"),
    "D": np.dtype(">f8"),
    "L": np.dtype("u1"),
    "C": np.dtype(">f4"),
    "M": np.dtype(">f8"),
}
INTEGER_CODES = ("B", "I", "J", "K")
COMPLEX_CODES = ("C", "M")

# The size of one value, for the codes whose size DTYPES does not give.
_BITS_PER_VALUE = {"X": 1, "A": 8, "C": 64, "M": 128, "P": 64, "Q": 128}

_ASTROPY_FILL_VALUE = 999999
_MAX_LOADED_BYTES = 8 << 20


def has_astropy_null(keywords: Keywords, number: int, code: str) -> bool:
    """Return whether the TNULL of an integer column is astropy's default fill value, cut to the size of the column.

    astropy writes TNULL as a physical value, whereas the standard wants the stored one. The two differ if TZERO makes
    the column unsigned.
    """
    is_shifted = keywords.real(f"TSCAL{number}", 1) == 1 and keywords.real(f"TZERO{number}", 0) != 0
    return is_shifted and keywords.integer(f"TNULL{number}") == _ASTROPY_FILL_VALUE % 256 ** DTYPES[code].itemsize


def code_of(dtype: DType) -> str:
    """Return the TFORM code that stores `dtype`."""
    return next(code for code, stored in DTYPES.items() if stored == dtype.newbyteorder(">"))


@dataclass(frozen=True)
class FieldPosition:
    """What the header says about a column's position in a row.

    `number` counts from 1, `code` and `repeat` come from TFORM, and `offset` is in bytes from the start of the row.
    """

    number: int
    name: str
    code: str
    repeat: int
    offset: int


@dataclass(frozen=True)
class TableField(FieldPosition):
    """A column of a binary table in a file."""

    hdu: Hdu
    content: bytes | None = field(default=None, repr=False)
    """The rows of the whole table, if they have been loaded."""

    @property
    def is_numeric(self) -> bool:
        return self.code in DTYPES and self.repeat > 0

    @property
    def width(self) -> int:
        """The number of values in each row. A complex number counts as two."""
        return self.repeat * (2 if self.code in COMPLEX_CODES else 1)

    @property
    def rows(self) -> int:
        return self.hdu.stored_axes[1]

    def flattened(self) -> LongArray:
        """Return all values of the column, row after row."""
        return self._array(self.width, 0)

    def element(self, index: int) -> LongArray:
        """Return the value at `index` in each row."""
        return self._array(1, index)

    def _array(self, repeat: int, first: int) -> LongArray:
        dtype, row_size = DTYPES[self.code], self.hdu.stored_axes[0]
        offset = self.offset + first * dtype.itemsize
        if self.content:
            return MemoryArray(np.ndarray((self.rows, repeat), dtype, self.content, offset, (row_size, dtype.itemsize)))
        return StoredArray(self.hdu.file, dtype, self.rows * repeat, self.hdu.data_offset + offset, repeat, row_size)


def loaded(fields: list[TableField]) -> list[TableField]:
    """Prepare to read all of a table. A small one is read in one call, which costs less than a call for each column."""
    hdu = fields[0].hdu
    hdu.check_readable()
    if hdu.data_size > _MAX_LOADED_BYTES:
        return fields
    content = hdu.file.read(hdu.data_offset, hdu.data_size)
    return [replace(each, content=content) for each in fields] if len(content) == hdu.data_size else fields


def read_fields(hdu: Hdu) -> list[TableField]:
    """Return the columns of a binary table."""
    return [TableField(**vars(position), hdu=hdu) for position in row_layout(hdu.keywords)]


def row_layout(keywords: Keywords) -> list[FieldPosition]:
    """Return the position of each column, and check that the columns fill a row exactly."""
    file_name = keywords.owner
    if keywords.count("NAXIS") != 2 or keywords.integer("BITPIX") != 8:
        raise InputError(
            f"{file_name} has a table whose NAXIS is not 2 or whose BITPIX is not 8, so its header is damaged."
        )
    if keywords.flag("ZTABLE"):
        raise InputError(f"{file_name} holds a tile-compressed table. Unpack it with funpack first.")
    positions = []
    offset = 0
    for number in range(1, keywords.count("TFIELDS") + 1):
        form = keywords.word(f"TFORM{number}")
        # The standard allows any text after the letter, as in E15.7.
        match = re.match(r"(\d*) *([LXBIJKEDCMAPQ])", form)
        if match is None:
            raise InputError(f"{file_name} has TFORM{number} = {form!r}, which is not a FITS column type.")
        repeat, code = int(match[1] or 1), match[2]
        name = keywords.text(f"TTYPE{number}") or f"COLUMN{number}"
        positions.append(FieldPosition(number, name, code, repeat, offset))
        bits = repeat * (_BITS_PER_VALUE.get(code) or 8 * DTYPES[code].itemsize)
        offset += (bits + 7) // 8
    if offset != keywords.count("NAXIS1"):
        raise InputError(
            f"{file_name} has rows of {keywords.count('NAXIS1')} bytes but columns that add up to {offset}, "
            "so its header is damaged."
        )
    return positions
