"""Long 1-D arrays that are read a few runs at a time. A run is a sequence of consecutive values.

The values keep the byte order in which they are stored.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain

import numpy as np

from hpxtool.geometry.ranges import concatenate_ranges, split
from hpxtool.io import buffers
from hpxtool.io.input import InputFile
from hpxtool.types import Array, DType, Indices

_RUN_BYTES = 1 << 19  # the length of the runs in which `read` reads a range
_ROW_BUFFER_BYTES = 1 << 21
_WIDE_ROW_BYTES = 2048  # in wider rows, one more system call costs less than reading the other columns
_CPU_CACHE_BYTES = 1 << 19
_TABLE_READ_BYTES = 1 << 23


class LongArray(ABC):
    """A 1-D array that may be too large for memory."""

    dtype: DType
    size: int
    chunk_length = 0
    """The length of the chunks in which the array is cached, if it defines `take_from_chunks`."""

    @abstractmethod
    def read_into(self, starts: Indices, out: Array) -> None:
        """Fill row i of the contiguous array `out` with the run that begins at index `starts[i]`.

        A run may extend beyond either end of the array. The values there are undefined.
        """

    def read_runs(self, starts: Indices, length: int) -> Array:
        """Return a row of `length` values for each of `starts`."""
        out = buffers.empty((len(starts), length), self.dtype)
        self.read_into(starts, out)
        return out

    def take_from_chunks(self, numbers: Sequence[int], offsets: Indices) -> Array:
        """Join the chunks with these numbers, and return the values at `offsets`, in either byte order."""
        raise NotImplementedError

    def read(self, span: range) -> Array:
        """Return the values at a range of indices."""
        out = buffers.empty((len(span),), self.dtype)
        for part in split(span, max(_RUN_BYTES // self.dtype.itemsize, 1), span.start):
            self.read_into(np.array([part.start]), out[None, part.start - span.start : part.stop - span.start])
        return out

    def read_no_copy(self, span: range) -> Array:
        """Return the values of `read` in either byte order, in an array that must not be changed."""
        return self.read(span)


@dataclass(frozen=True)
class StoredArray(LongArray):
    """An array in a file, such as a table column: `repeat` values at `offset`, and again every `row_size` bytes."""

    file: InputFile
    dtype: DType
    size: int
    offset: int
    repeat: int
    row_size: int

    @classmethod
    def contiguous(cls, file: InputFile, dtype: DType, size: int, offset: int) -> "StoredArray":
        """Return an array whose values follow each other without gaps."""
        return cls(file, dtype, size, offset, 1, dtype.itemsize)

    def read_into(self, starts: Indices, out: Array) -> None:
        length, itemsize = out.shape[1], self.dtype.itemsize
        # The part of each run that lies inside the array, and the flat index in `out` where that part goes.
        begins, ends = starts, starts + length
        if len(starts) and (starts.min() < 0 or ends.max() > self.size):
            begins, ends = np.clip(begins, 0, self.size), np.clip(ends, 0, self.size)
            out[ends - begins < length] = np.zeros((), self.dtype)
        targets = np.arange(len(starts)) * length + begins - starts
        if self.row_size == self.repeat * itemsize:
            self.file.read_pieces(out, targets * itemsize, self.offset + begins * itemsize, (ends - begins) * itemsize)
        elif self.row_size >= _WIDE_ROW_BYTES:
            self._read_cell_by_cell(out, targets, begins, ends)
        else:
            run_bytes = (length // self.repeat + 1) * self.row_size
            step = max(_ROW_BUFFER_BYTES // run_bytes, 1)
            for first in range(0, len(starts), step):
                self._read_whole_rows(starts[first : first + step], out[first : first + step])

    def _read_cell_by_cell(self, out: Array, targets: Indices, begins: Indices, ends: Indices) -> None:
        """Read this column's part of each row separately."""
        row_counts = np.where(ends > begins, (ends - 1) // self.repeat - begins // self.repeat + 1, 0)
        rows = concatenate_ranges(begins // self.repeat, row_counts)
        targets, begins, ends = (np.repeat(per_run, row_counts) for per_run in (targets, begins, ends))
        cell_begins, cell_ends = np.maximum(rows * self.repeat, begins), np.minimum((rows + 1) * self.repeat, ends)
        itemsize = self.dtype.itemsize
        positions = (targets + cell_begins - begins) * itemsize
        offsets = self.offset + rows * self.row_size + (cell_begins - rows * self.repeat) * itemsize
        self.file.read_pieces(out, positions, offsets, (cell_ends - cell_begins) * itemsize)

    def _read_whole_rows(self, starts: Indices, out: Array) -> None:
        """Read whole rows, and extract this column while they are in the CPU cache."""
        run_count, length = out.shape
        itemsize = self.dtype.itemsize
        rows_per_run = (length + 2 * self.repeat - 2) // self.repeat
        byte_count = (-(-self.size // self.repeat) - 1) * self.row_size + self.repeat * itemsize
        table_bytes = StoredArray.contiguous(self.file, np.dtype(np.uint8), byte_count, self.offset)
        row_bytes = table_bytes.read_runs(starts // self.repeat * self.row_size, rows_per_run * self.row_size)
        shape, strides = (run_count, rows_per_run, self.repeat), (rows_per_run * self.row_size, self.row_size, itemsize)
        values = np.ndarray(shape, self.dtype, row_bytes, strides=strides).reshape(run_count, -1)
        if self.repeat > 1:
            windows = np.lib.stride_tricks.sliding_window_view(values, length, axis=1)
            values = windows[np.arange(run_count), starts % self.repeat]
        out[...] = values


class MemoryArray(LongArray):
    """A numpy array, read as big-endian values like those in a FITS file."""

    def __init__(self, values: Array) -> None:
        self._values = values.reshape(-1)
        self.dtype = values.dtype.newbyteorder(">")
        self.size = values.size

    def read_into(self, starts: Indices, out: Array) -> None:
        for start, run in zip(starts.tolist(), out, strict=True):
            inside = self._values[max(start, 0) : max(start + len(run), 0)]
            if len(inside) < len(run):
                run[:] = 0
            run[max(-start, 0) :][: len(inside)] = inside


class AlternateArray(LongArray):
    """The values `stored[first::step]`, such as the real parts of complex numbers or one byte of a wide mask."""

    def __init__(self, stored: LongArray, first: int, step: int = 2) -> None:
        self._stored = stored
        self._first = first
        self._step = step
        self.dtype = stored.dtype
        self.size = stored.size // step

    def read_into(self, starts: Indices, out: Array) -> None:
        out[...] = self._stored.read_runs(self._step * starts, self._step * out.shape[1])[:, self._first :: self._step]


class NonZero(LongArray):
    """A byte for each group of `width` values in `stored`: 1 if any value of the group is non-zero, otherwise 0."""

    def __init__(self, stored: LongArray, width: int = 1) -> None:
        self._stored = stored
        self._width = width
        self.dtype = np.dtype(np.uint8)
        self.size = stored.size // width

    def read_into(self, starts: Indices, out: Array) -> None:
        values = self._stored.read_runs(self._width * starts, self._width * out.shape[1])
        out[...] = reduce(np.bitwise_or, (values[:, first :: self._width] for first in range(self._width))) != 0


class PackedBits(LongArray):
    """A byte for each bit in the byte array `stored`, with the least significant bit first."""

    def __init__(self, stored: LongArray) -> None:
        self._stored = stored
        self.dtype = np.dtype(np.uint8)
        self.size = stored.size * 8

    def read_into(self, starts: Indices, out: Array) -> None:
        length = out.shape[1]
        bits = np.unpackbits(self._stored.read_runs(starts // 8, length // 8 + 2), axis=1, bitorder="little")
        out[...] = np.lib.stride_tricks.sliding_window_view(bits, length, axis=1)[np.arange(len(starts)), starts % 8]


class TranslatedArray(LongArray):
    """The values of `stored`, which the function `translate` modifies in place after each read."""

    def __init__(self, stored: LongArray, translate: Callable[[Array], None]) -> None:
        self.stored = stored
        self.translate = translate
        self.dtype = stored.dtype
        self.size = stored.size

    def read_into(self, starts: Indices, out: Array) -> None:
        self.stored.read_into(starts, out)
        self.translate(out)


class Interleaved:
    """Columns that have one value in each row of the same table, so that one read serves them all.

    `arrays` must be one of the groups that `interleaved_groups` finds.
    """

    def __init__(self, arrays: Sequence[LongArray]) -> None:
        columns = [column for array in arrays if (column := stored_array(array))]
        start = min(column.offset for column in columns)
        width = max(column.offset + column.dtype.itemsize for column in columns) - start
        self.rows = replace(columns[0], dtype=np.dtype(f"V{width}"), offset=start)
        """The part of each row that holds the columns, as one opaque value."""
        # Adjacent columns of one type are extracted in one step, which matters when there are hundreds of columns.
        self._group_offsets: list[int] = []
        self._groups: list[list[LongArray]] = []
        next_adjacent = None
        for array, column in zip(arrays, columns, strict=True):
            if (column.dtype, column.offset) != next_adjacent:
                self._group_offsets.append(column.offset - start)
                self._groups.append([])
            self._groups[-1].append(array)
            next_adjacent = (column.dtype, column.offset + column.dtype.itemsize)

    def split_columns(self, rows: Array) -> list[Array]:
        """Split values that were read from `self.rows` into an array of the same shape for each column."""
        flat, width = np.ascontiguousarray(rows).reshape(-1), rows.itemsize
        blocks = [
            buffers.empty((len(group), buffers.padded_length(len(flat))), group[0].dtype) for group in self._groups
        ]
        views = [
            np.ndarray((len(block), len(flat)), block.dtype, flat, offset, (block.itemsize, width))
            for block, offset in zip(blocks, self._group_offsets, strict=True)
        ]
        for span in split(range(len(flat)), max(_CPU_CACHE_BYTES // width, 64)):
            for block, view in zip(blocks, views, strict=True):
                block[:, span.start : span.stop] = view[:, span.start : span.stop]
        columns = [values for block in blocks for values in block[:, : len(flat)]]
        for values, array in zip(columns, chain(*self._groups), strict=True):
            if isinstance(array, TranslatedArray):
                array.translate(values)
        return [values.reshape(rows.shape) for values in columns]


def interleaved_groups(arrays: Sequence[LongArray]) -> list[list[int]]:
    """Return the indices in `arrays` of each group of two or more columns that share the rows of a table."""
    groups: dict[object, list[int]] = {}
    offsets_by_shape: dict[object, list[int]] = {}
    for index, array in enumerate(arrays):
        column = stored_array(array)
        if column and column.repeat == 1 and column.row_size > column.dtype.itemsize:
            shape = (column.file, column.size, column.row_size)
            # Two tables of the same shape lie at least a header apart, so offsets within a row belong to one table.
            offsets = offsets_by_shape.setdefault(shape, [])
            table_offset = next((offset for offset in offsets if abs(offset - column.offset) < column.row_size), None)
            if table_offset is None:
                table_offset = column.offset
                offsets.append(table_offset)
            groups.setdefault((shape, table_offset), []).append(index)
    return [group for group in groups.values() if len(group) > 1]


def read_whole(arrays: Sequence[LongArray]) -> list[Array]:
    """Return all values of each array. Columns that share the rows of a table are read in one pass."""
    values: dict[int, Array] = {}
    for group in interleaved_groups(arrays):
        table = Interleaved([arrays[index] for index in group])
        values |= {index: np.empty(arrays[index].size, arrays[index].dtype) for index in group}
        for span in split(range(table.rows.size), max(_TABLE_READ_BYTES // table.rows.row_size, 1)):
            for index, part in zip(group, table.split_columns(table.rows.read(span)), strict=True):
                values[index][span.start : span.stop] = part
    return [values[index] if index in values else array.read(range(array.size)) for index, array in enumerate(arrays)]


def stored_array(array: LongArray) -> StoredArray | None:
    """Return the array in a file that `array` is or translates, or None if `array` is of another kind."""
    inner = array.stored if isinstance(array, TranslatedArray) else array
    return inner if isinstance(inner, StoredArray) else None
