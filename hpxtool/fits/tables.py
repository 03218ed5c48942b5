"""The fields of a binary table."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.keywords import Keywords
from hpxtool.io.long_arrays import StoredArray
from hpxtool.types import DType

# A complex value is read as two floats.
DTYPES: dict[str, DType] = {
    code: np.dtype(name)
    for code, name in zip("BIJKEDLCM", ("u1", ">i2", ">i4", ">i8", ">f4", ">f8", "u1", ">f4", ">f8"), strict=True)
}
INTEGER_CODES = ("B", "I", "J", "K")
COMPLEX_CODES = ("C", "M")

_BITS = {"X": 1, "A": 8, "C": 64, "M": 128, "P": 64, "Q": 128}


def code_of(dtype: DType) -> str:
    return next(code for code, known in DTYPES.items() if known == dtype.newbyteorder(">"))


@dataclass(frozen=True)
class TableField:
    hdu: Hdu
    number: int
    name: str
    code: str
    repeat: int
    offset: int

    @property
    def is_numeric(self) -> bool:
        return self.code in DTYPES and self.repeat > 0

    @property
    def width(self) -> int:
        """Values in each row. A complex number counts as two."""
        return self.repeat * (2 if self.code in COMPLEX_CODES else 1)

    @property
    def rows(self) -> int:
        return self.hdu.stored_axes[1]

    def flattened(self) -> StoredArray:
        """Every value, row after row."""
        return self._array(self.width, 0)

    def element(self, index: int) -> StoredArray:
        """One value of each row."""
        return self._array(1, index)

    def _array(self, repeat: int, first: int) -> StoredArray:
        dtype = DTYPES[self.code]
        offset = self.hdu.data_offset + self.offset + first * dtype.itemsize
        return StoredArray(self.hdu.file, dtype, self.rows * repeat, offset, repeat, self.hdu.stored_axes[0])


class FieldPosition(NamedTuple):
    """A column's place in a row."""

    number: int
    name: str
    code: str
    repeat: int
    offset: int


def read_fields(hdu: Hdu) -> list[TableField]:
    return [TableField(hdu, *slot) for slot in row_layout(hdu.keywords)]


def row_layout(keywords: Keywords) -> list[FieldPosition]:
    owner = keywords.owner
    if keywords.count("NAXIS") != 2 or keywords.integer("BITPIX") != 8:
        raise InputError(f"{owner} has a table whose NAXIS is not 2 or BITPIX not 8, so its header is damaged.")
    if keywords.flag("ZTABLE"):
        raise InputError(f"{owner} holds a tile-compressed table. Unpack it with funpack first.")
    slots = []
    offset = 0
    for number in range(1, keywords.count("TFIELDS") + 1):
        form = keywords.word(f"TFORM{number}")
        # The standard allows any text after the letter, as in E15.7.
        match = re.match(r"(\d*) *([LXBIJKEDCMAPQ])", form)
        if match is None:
            raise InputError(f"{owner} has TFORM{number} = {form!r}, which is not a FITS column type.")
        repeat, code = int(match[1] or 1), match[2]
        slots.append(FieldPosition(number, keywords.text(f"TTYPE{number}") or f"COLUMN{number}", code, repeat, offset))
        offset += -(-repeat * (_BITS.get(code) or 8 * DTYPES[code].itemsize) // 8)
    if offset != keywords.count("NAXIS1"):
        raise InputError(
            f"{owner} has rows of {keywords.count('NAXIS1')} bytes but columns that add up to {offset}, "
            "so its header is damaged."
        )
    return slots
