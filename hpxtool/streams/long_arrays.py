"""Long 1-D arrays that are read a few runs at a time, as stored, with no byte swapping."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from hpxtool.numerics import buffers
from hpxtool.numerics.ranges import concatenated, split
from hpxtool.numerics.types import Array, DType, Indices
from hpxtool.streams.input import InputFile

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
