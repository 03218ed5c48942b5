"""Long 1-D arrays that are read a few runs at a time, as stored, with no byte swapping.

Arrays that lie side by side in the rows of a file, one value of each in a row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain

import numpy as np

from hpxtool.geometry.ranges import concatenated, split
from hpxtool.io import buffers
from hpxtool.io.input import InputFile
from hpxtool.types import Array, DType, Indices

_BYTES_AT_ONCE = 1 << 18
_STAGED_BYTES = 1 << 21
_WIDE_ROW_BYTES = 2048  # beyond this, one more system call costs less than reading the other columns


class LongArray(ABC):
    dtype: DType
    size: int

    @abstractmethod
    def read_into(self, starts: Indices, out: Array) -> None:
        """Fill each row of the contiguous `out` with the run that begins at the matching start.

        A run may hang over either end of the array. What it holds there means nothing.
        """

    def read_runs(self, starts: Indices, length: int) -> Array:
        out = buffers.empty((len(starts), length), self.dtype)
        self.read_into(starts, out)
        return out

    def read(self, span: range) -> Array:
        out = np.empty(len(span), self.dtype)
        for part in split(span, max(_BYTES_AT_ONCE // self.dtype.itemsize, 1), span.start):
            self.read_into(np.array([part.start]), out[None, part.start - span.start : part.stop - span.start])
        return out


@dataclass(frozen=True)
class StoredArray(LongArray):
    """Values in a file: `repeat` of them at `offset`, and as many again every `row_size` bytes."""

    file: InputFile
    dtype: DType
    size: int
    offset: int
    repeat: int
    row_size: int

    @classmethod
    def contiguous(cls, file: InputFile, dtype: DType, size: int, offset: int) -> "StoredArray":
        return cls(file, dtype, size, offset, 1, dtype.itemsize)

    def read_into(self, starts: Indices, out: Array) -> None:
        length, itemsize = out.shape[1], self.dtype.itemsize
        first, last = starts, starts + length
        if len(starts) and (starts.min() < 0 or last.max() > self.size):
            first, last = np.clip(first, 0, self.size), np.clip(last, 0, self.size)
            out[last - first < length] = np.zeros((), self.dtype)
        places = np.arange(len(starts)) * length + first - starts
        if self.row_size == self.repeat * itemsize:
            self.file.read_pieces(out, places * itemsize, self.offset + first * itemsize, (last - first) * itemsize)
        elif self.row_size >= _WIDE_ROW_BYTES:
            self._read_cell_by_cell(out, places, first, last)
        else:
            for batch in _batches(len(starts), (length // self.repeat + 1) * self.row_size):
                self._read_through_rows(starts[batch], out[batch])

    def _read_cell_by_cell(self, out: Array, places: Indices, first: Indices, last: Indices) -> None:
        counts = np.where(last > first, (last - 1) // self.repeat - first // self.repeat + 1, 0)
        rows = concatenated(first // self.repeat, counts)
        places, first, last = (np.repeat(each, counts) for each in (places, first, last))
        begin, end = np.maximum(rows * self.repeat, first), np.minimum((rows + 1) * self.repeat, last)
        itemsize = self.dtype.itemsize
        offsets = self.offset + rows * self.row_size + (begin - rows * self.repeat) * itemsize
        self.file.read_pieces(out, (places + begin - first) * itemsize, offsets, (end - begin) * itemsize)

    def _read_through_rows(self, starts: Indices, out: Array) -> None:
        """Read whole rows, and pick this column out of them while they are in the cache."""
        runs, length = out.shape
        itemsize = self.dtype.itemsize
        rows = (length + 2 * self.repeat - 2) // self.repeat
        extent = (-(-self.size // self.repeat) - 1) * self.row_size + self.repeat * itemsize
        as_bytes = StoredArray.contiguous(self.file, np.dtype(np.uint8), extent, self.offset)
        staged = as_bytes.read_runs(starts // self.repeat * self.row_size, rows * self.row_size)
        strides = (rows * self.row_size, self.row_size, itemsize)
        values = np.ndarray((runs, rows, self.repeat), self.dtype, staged, strides=strides).reshape(runs, -1)
        if self.repeat > 1:
            windows = np.lib.stride_tricks.sliding_window_view(values, length, axis=1)
            values = windows[np.arange(runs), starts % self.repeat]
        out[...] = values


class MemoryArray(LongArray):
    def __init__(self, values: Array) -> None:
        self._values = values.reshape(-1)
        self.dtype = values.dtype.newbyteorder(">")
        self.size = values.size

    def read_into(self, starts: Indices, out: Array) -> None:
        for start, run in zip(starts.tolist(), out, strict=True):
            present = self._values[max(start, 0) : max(start + len(run), 0)]
            if len(present) < len(run):
                run[:] = 0
            run[max(-start, 0) :][: len(present)] = present


class AlternateArray(LongArray):
    """Every `step`th value of another array, from `first`: the real parts, or one byte of a wide mask."""

    def __init__(self, stored: LongArray, first: int, step: int = 2) -> None:
        self._stored = stored
        self._first = first
        self._step = step
        self.dtype = stored.dtype
        self.size = stored.size // step

    def read_into(self, starts: Indices, out: Array) -> None:
        out[...] = self._stored.read_runs(self._step * starts, self._step * out.shape[1])[:, self._first :: self._step]


class NonZero(LongArray):
    """Whether each `width` values of another array hold anything but 0, as a byte."""

    def __init__(self, stored: LongArray, width: int = 1) -> None:
        self._stored = stored
        self._width = width
        self.dtype = np.dtype(np.uint8)
        self.size = stored.size // width

    def read_into(self, starts: Indices, out: Array) -> None:
        values = self._stored.read_runs(self._width * starts, self._width * out.shape[1])
        out[...] = reduce(np.bitwise_or, (values[:, first :: self._width] for first in range(self._width))) != 0


class PackedBits(LongArray):
    """The bits of an array of bytes, the lowest first, each as a byte."""

    def __init__(self, stored: LongArray) -> None:
        self._stored = stored
        self.dtype = np.dtype(np.uint8)
        self.size = stored.size * 8

    def read_into(self, starts: Indices, out: Array) -> None:
        length = out.shape[1]
        bits = np.unpackbits(self._stored.read_runs(starts // 8, length // 8 + 2), axis=1, bitorder="little")
        out[...] = np.lib.stride_tricks.sliding_window_view(bits, length, axis=1)[np.arange(len(starts)), starts % 8]


class TranslatedArray(LongArray):
    """Another array, changed in place by `translate` as each few runs arrive."""

    def __init__(self, stored: LongArray, translate: Callable[[Array], None]) -> None:
        self.stored = stored
        self.translate = translate
        self.dtype = stored.dtype
        self.size = stored.size

    def read_into(self, starts: Indices, out: Array) -> None:
        self.stored.read_into(starts, out)
        self.translate(out)


def _batches(runs: int, run_bytes: int) -> list[slice]:
    step = max(_STAGED_BYTES // run_bytes, 1)
    return [slice(start, start + step) for start in range(0, runs, step)]


_CACHED_BYTES = 1 << 19
_READ_BYTES = 1 << 23


class Interleaved:
    def __init__(self, arrays: Sequence[LongArray]) -> None:
        """`arrays` are one of the `interleaved_groups`."""
        stored = [each for array in arrays if (each := _stored(array))]
        start = min(each.offset for each in stored)
        width = max(each.offset + each.dtype.itemsize for each in stored) - start
        self.rows = replace(stored[0], dtype=np.dtype(f"V{width}"), offset=start)
        """The stretch of each row that holds them, as one value."""
        # Neighbours of one type are parted in one step, which matters where there are hundreds.
        self._stretches: list[tuple[int, list[LongArray]]] = []
        for at, (array, each) in enumerate(zip(arrays, stored, strict=True)):
            last = stored[at - 1]
            if at and (each.dtype, each.offset) == (last.dtype, last.offset + last.dtype.itemsize):
                self._stretches[-1][1].append(array)
            else:
                self._stretches.append((each.offset - start, [array]))

    def parted(self, rows: Array) -> list[Array]:
        """The values of each array, in the shape of `rows`, which may be changed."""
        flat, width = np.ascontiguousarray(rows).reshape(-1), rows.itemsize
        blocks = [
            buffers.empty((len(arrays), buffers.unaligned(len(flat))), arrays[0].dtype) for _, arrays in self._stretches
        ]
        views = [
            np.ndarray((len(block), len(flat)), block.dtype, flat, offset, (block.itemsize, width))
            for block, (offset, _) in zip(blocks, self._stretches, strict=True)
        ]
        steps = [[_translation(array) for array in arrays] for _, arrays in self._stretches]
        # Rows of one type are translated whole, a part at a time, which brings that part into the cache as well.
        is_alike = len(steps) == 1 and len(set(steps[0])) == 1
        for span in split(range(len(flat)), max(_CACHED_BYTES // width, 64)):
            if is_alike and (translate := steps[0][0]):
                translate(flat[span.start : span.stop].view(blocks[0].dtype))
            for block, view in zip(blocks, views, strict=True):
                block[:, span.start : span.stop] = view[:, span.start : span.stop]
        parted = [values for block in blocks for values in block[:, : len(flat)]]
        for values, translate in () if is_alike else zip(parted, chain(*steps), strict=True):
            if translate:
                translate(values)
        return [values.reshape(rows.shape) for values in parted]


def interleaved_groups(arrays: Sequence[LongArray]) -> list[list[int]]:
    """The places of the arrays that share rows, where two or more do."""
    groups: dict[object, list[int]] = {}
    starts: dict[object, list[int]] = {}
    for at, array in enumerate(arrays):
        if (stored := _stored(array)) and stored.repeat == 1 and stored.row_size > stored.dtype.itemsize:
            shape = (stored.file, stored.size, stored.row_size)
            # Two tables of one shape lie at least a header apart.
            known = starts.setdefault(shape, [])
            start = next((each for each in known if abs(each - stored.offset) < stored.row_size), stored.offset)
            known += [start] * (start not in known)
            groups.setdefault((shape, start), []).append(at)
    return [group for group in groups.values() if len(group) > 1]


def read_whole(arrays: Sequence[LongArray]) -> list[Array]:
    """All of each array, in one pass over those that share rows."""
    results: dict[int, Array] = {}
    for group in interleaved_groups(arrays):
        columns = Interleaved([arrays[at] for at in group])
        results |= {at: np.empty(arrays[at].size, arrays[at].dtype) for at in group}
        for span in split(range(columns.rows.size), max(_READ_BYTES // columns.rows.row_size, 1)):
            for at, values in zip(group, columns.parted(columns.rows.read(span)), strict=True):
                results[at][span.start : span.stop] = values
    return [results[at] if at in results else array.read(range(array.size)) for at, array in enumerate(arrays)]


def _translation(array: LongArray) -> Callable[[Array], None] | None:
    return array.translate if isinstance(array, TranslatedArray) else None


def _stored(array: LongArray) -> StoredArray | None:
    inner = array.stored if isinstance(array, TranslatedArray) else array
    return inner if isinstance(inner, StoredArray) else None
