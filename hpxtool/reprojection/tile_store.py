"""Planes of any size, of which only the tiles in use exist. Those that memory has no room for wait in a file."""

import os
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate, product
from typing import BinaryIO

import numpy as np

from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import split, within
from hpxtool.io.descriptors import write_at
from hpxtool.io.temporary import temporary_errors, temporary_file
from hpxtool.types import Array, DType, Indices

MEMORY_BYTES = 64 << 20

_WHAT = "the reprojected values"
_LEAST_SLOTS = 64

Key = tuple[int, int]


class TileStore:
    """One thread fills it, and then any may read."""

    def __init__(self, layers: Sequence[tuple[DType, float]], stack: ExitStack) -> None:
        """A layer is a type, and the value that it has at first."""
        pixel_bytes = sum(dtype.itemsize for dtype, _ in layers)
        self.side = 64 if pixel_bytes * 64**2 * _LEAST_SLOTS <= MEMORY_BYTES else 16
        self._capacity = max(MEMORY_BYTES // (pixel_bytes * self.side**2), 1)
        self._arenas = [np.empty((self._capacity, self.side, self.side), dtype) for dtype, _ in layers]
        self._starts = list(accumulate((arena[0].nbytes for arena in self._arenas), initial=0))
        self._firsts = [first for _, first in layers]
        self._slots: OrderedDict[Key, int] = OrderedDict()
        self._offsets: dict[Key, int] = {}
        self._stack = stack
        self._file: BinaryIO | None = None

    def layer(self, number: int) -> Array:
        """The flat array that `places` points into."""
        return self._arenas[number].reshape(-1)

    def places(self, ys: Indices, xs: Indices) -> Iterator[tuple[Indices | slice, Indices]]:
        """Some of these pixels at a time, and where they are in each layer until the next step."""
        shift = self.side.bit_length() - 1
        rows, cols = ys >> shift, xs >> shift
        top, left = int(rows.min()), int(cols.min())
        width = int(cols.max()) - left + 1
        keys = (rows - top) * width + (cols - left)
        if keys.max() < len(keys):
            tiles = np.flatnonzero(is_used := np.bincount(keys) > 0)
            numbers = (np.cumsum(is_used) - 1).take(keys)
        else:
            tiles, numbers = np.unique(keys, return_inverse=True)
        inner = (ys & self.side - 1) << shift | xs & self.side - 1
        for batch in split(range(len(tiles)), self._capacity):
            pairs = (divmod(tile, width) for tile in tiles[batch.start : batch.stop].tolist())
            starts = np.array([self._claim((top + row, left + col)) for row, col in pairs]) << 2 * shift
            is_all = len(batch) == len(tiles)
            chosen = slice(None) if is_all else np.flatnonzero((numbers >= batch.start) & (numbers < batch.stop))
            yield chosen, starts.take(numbers[chosen] - batch.start) + inner[chosen]

    def write(self, window: Window, layers: Sequence[Array]) -> None:
        for key, inner, outer in self._tiles(window):
            slot = self._claim(key)
            for arena, values in zip(self._arenas, layers, strict=True):
                arena[slot][inner] = values[outer]

    def read_into(self, number: int, window: Window, out: Array) -> None:
        arena = self._arenas[number]
        for key, inner, outer in self._tiles(window):
            if (slot := self._slots.get(key)) is not None:
                out[outer] = arena[slot][inner]
            elif key in self._offsets:
                out[outer] = self._stored(key, number)[inner]
            else:
                out[outer] = self._firsts[number]

    def read(self, number: int, window: Window) -> Array:
        out = np.empty(window.shape, self._arenas[number].dtype)
        self.read_into(number, window, out)
        return out

    def _tiles(self, window: Window) -> Iterator[tuple[Key, tuple[slice, slice], tuple[slice, slice]]]:
        """Each tile that the window touches, and where their common part lies in the tile and in the window."""
        side = self.side
        spans = (
            [
                (part.start // side, slice(part.start % side, part[-1] % side + 1), within(part, span))
                for part in split(span, side)
            ]
            for span in (window.ys, window.xs)
        )
        return (((y[0], x[0]), (y[1], x[1]), (y[2], x[2])) for y, x in product(*spans))

    def _claim(self, key: Key) -> int:
        if key in self._slots:
            self._slots.move_to_end(key)
            return self._slots[key]
        slot = self._slots[key] = len(self._slots) if len(self._slots) < self._capacity else self._evict()
        for number, arena in enumerate(self._arenas):
            arena[slot] = self._stored(key, number) if key in self._offsets else self._firsts[number]
        return slot

    def _evict(self) -> int:
        key, slot = self._slots.popitem(last=False)
        self._file = self._file or self._stack.enter_context(temporary_file(_WHAT))
        tile = memoryview(b"".join(arena[slot].tobytes() for arena in self._arenas))
        with temporary_errors(_WHAT):
            write_at(self._file.fileno(), tile, self._offsets.setdefault(key, len(self._offsets) * len(tile)))
        return slot

    def _stored(self, key: Key, number: int) -> Array:
        assert self._file is not None
        start, stop = self._starts[number : number + 2]
        with temporary_errors(_WHAT):
            content = os.pread(self._file.fileno(), stop - start, self._offsets[key] + start)
        return np.frombuffer(content, self._arenas[number].dtype).reshape(self.side, self.side)
