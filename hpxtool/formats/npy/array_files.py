"""The array of a .npy file, as variables that are read a block at a time."""

import io
import mmap
import warnings
from dataclasses import dataclass
from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.formats.arrays.variables import Shape, Spans, Variable, even_chunks, slices_of
from hpxtool.numerics.types import Array, DType
from hpxtool.streams.input import InputFile, read_errors
from hpxtool.streams.sizes import format_size

_LONGEST_HEADER = 1 << 17


@dataclass(frozen=True)
class ArrayFile:
    file: InputFile
    offset: int
    shape: Shape
    dtype: DType
    is_fortran: bool

    @classmethod
    def of(cls, file: InputFile) -> "ArrayFile":
        head = io.BytesIO(file.read(0, _LONGEST_HEADER))
        try:
            version = np.lib.format.read_magic(head)
            read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            with warnings.catch_warnings(action="ignore"):  # about the headers of Python 2
                shape, is_fortran, dtype = read(head)
        except Exception as error:  # numpy lets those of Python's own parser through
            raise InputError(f"{file.name} begins as a numpy array, but its header is damaged.") from error
        if dtype.hasobject:
            raise InputError(
                f"{file.name} holds pickled Python objects, which hpxtool never loads. Save plain numbers."
            )
        size = head.tell() + prod(shape) * dtype.itemsize
        if size > file.size or min(shape, default=0) < 0:
            raise InputError(
                f"{file.name} declares an array of shape {shape}, which takes {format_size(size)}, but has "
                f"{format_size(file.size)}. The file may be cut short."
            )
        return cls(file, head.tell(), shape, dtype, is_fortran)

    def variables(self, dims: tuple[str, ...]) -> list[Variable]:
        """One, or one for each field of a record."""
        step = -1 if self.is_fortran else 1
        chunks = even_chunks(self.shape[::step], self.dtype.itemsize)[::step]
        dtypes = {name: self.dtype[name] for name in self.dtype.names or ()} or {"": self.dtype}
        return [
            Variable(
                name or "VALUE", dims, self.shape, dtype.newbyteorder("="), _Mapped(self, name), chunks, is_mapped=True
            )
            for name, dtype in dtypes.items()
        ]


@dataclass(frozen=True)
class _Mapped:
    array: ArrayFile
    field: str

    def read(self, spans: Spans) -> Array:
        """The file is mapped anew for each block, so that only the pages in use count as memory."""
        array = self.array
        with read_errors(array.file.name):
            memory = mmap.mmap(array.file.file.fileno(), 0, access=mmap.ACCESS_READ)
        if len(memory) < array.file.size:
            raise InputError(f"{array.file.name} became shorter while it was being read.")
        values: Array = np.ndarray(
            array.shape, array.dtype, memory, array.offset, order="F" if array.is_fortran else "C"
        )
        return (values[self.field] if self.field else values)[slices_of(spans)]
