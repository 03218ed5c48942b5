"""Storage for output planes of any size.

Only the tiles in use exist, and those that exceed memory go to a temporary file.
"""

import os
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate, product
from math import prod
from typing import BinaryIO

import numpy as np

from hpxtool.geometry.facets import FACETS, Box
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import split, within
from hpxtool.io.descriptors import write_at
from hpxtool.io.temporary import temporary_errors, temporary_file
from hpxtool.model.source import Source
from hpxtool.types import Array, DType, Indices

MEMORY_BYTES = 64 << 20

_DESCRIPTION = "the values of the output"
_MIN_SLOTS = 64
_BLOCK_SIDE = 512

Key = tuple[int, int]


class TileStore:
    """Several layers on the same grid. One thread fills the store, and then any thread may read it.

    Its temporary file lasts as long as the store.
    """

    def __init__(self, layers: Sequence[tuple[DType, float]], memory_bytes: int | None = None) -> None:
        """Each layer is given by its type and its initial value."""
        pixel_bytes = sum(dtype.itemsize for dtype, _ in layers)
        memory_bytes = memory_bytes or MEMORY_BYTES
        self.side = 64 if pixel_bytes * 64**2 * _MIN_SLOTS <= memory_bytes else 16
        self._capacity = max(memory_bytes // (pixel_bytes * self.side**2), 1)
        self._arrays = [np.empty((self._capacity, self.side, self.side), dtype) for dtype, _ in layers]
        self._starts = list(accumulate((array[0].nbytes for array in self._arrays), initial=0))
        self._initial_values = [initial for _, initial in layers]
        self._slots: OrderedDict[Key, int] = OrderedDict()
        self._offsets: dict[Key, int] = {}
        self._stack = ExitStack()
        weakref.finalize(self, self._stack.close)
        self._file: BinaryIO | None = None

    def layer(self, number: int) -> Array:
        """Return the flat array of a layer, which `positions` indexes."""
        return self._arrays[number].reshape(-1)

    def positions(self, ys: Indices, xs: Indices) -> Iterator[tuple[Indices | slice, Indices]]:
        """Yield batches of these pixels with their positions in `layer`, which are valid until the next batch."""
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
            starts = np.array([self._slot_for((top + row, left + col)) for row, col in pairs]) << 2 * shift
            is_all = len(batch) == len(tiles)
            chosen = slice(None) if is_all else np.flatnonzero((numbers >= batch.start) & (numbers < batch.stop))
            yield chosen, starts.take(numbers[chosen] - batch.start) + inner[chosen]

    def write(self, window: Window, layers: Sequence[Array]) -> None:
        for key, inner, outer in self._tiles(window):
            slot = self._slot_for(key)
            for array, values in zip(self._arrays, layers, strict=True):
                array[slot][inner] = values[outer]

    def read(self, number: int, window: Window) -> Array:
        array = self._arrays[number]
        out = np.empty(window.shape, array.dtype)
        for key, inner, outer in self._tiles(window):
            if (slot := self._slots.get(key)) is not None:
                out[outer] = array[slot][inner]
            elif key in self._offsets:
                out[outer] = self._read_spilled(key, number)[inner]
            else:
                out[outer] = self._initial_values[number]
        return out

    def _tiles(self, window: Window) -> Iterator[tuple[Key, tuple[slice, slice], tuple[slice, slice]]]:
        """Yield each tile that the window touches, with the slices of their common part in each of the two."""
        side = self.side
        spans = (
            [
                (part.start // side, slice(part.start % side, part[-1] % side + 1), within(part, span))
                for part in split(span, side)
            ]
            for span in (window.ys, window.xs)
        )
        return (((y[0], x[0]), (y[1], x[1]), (y[2], x[2])) for y, x in product(*spans))

    def _slot_for(self, key: Key) -> int:
        if key in self._slots:
            self._slots.move_to_end(key)
            return self._slots[key]
        slot = self._slots[key] = len(self._slots) if len(self._slots) < self._capacity else self._evict()
        for number, array in enumerate(self._arrays):
            array[slot] = self._read_spilled(key, number) if key in self._offsets else self._initial_values[number]
        return slot

    def _evict(self) -> int:
        key, slot = self._slots.popitem(last=False)
        self._file = self._file or self._stack.enter_context(temporary_file(_DESCRIPTION))
        tile = memoryview(b"".join(array[slot].tobytes() for array in self._arrays))
        with temporary_errors(_DESCRIPTION):
            write_at(self._file.fileno(), tile, self._offsets.setdefault(key, len(self._offsets) * len(tile)))
        return slot

    def _read_spilled(self, key: Key, number: int) -> Array:
        assert self._file is not None
        start, stop = self._starts[number : number + 2]
        with temporary_errors(_DESCRIPTION):
            content = os.pread(self._file.fileno(), stop - start, self._offsets[key] + start)
        return np.frombuffer(content, self._arrays[number].dtype).reshape(self.side, self.side)


class ImageStore:
    """What a `TileStore` offers to running sums, for an image that fits in memory. Its positions cost far less."""

    def __init__(self, layers: Sequence[tuple[DType, float]], shape: tuple[int, int]) -> None:
        self._width, self._arrays = shape[1], [np.full(shape, initial, dtype) for dtype, initial in layers]

    def layer(self, number: int) -> Array:
        return self._arrays[number].reshape(-1)

    def positions(self, ys: Indices, xs: Indices) -> Iterator[tuple[Indices | slice, Indices]]:
        yield slice(None), ys * self._width + xs

    def read(self, number: int, window: Window) -> Array:
        return self._arrays[number][window.ys.start : window.ys.stop, window.xs.start : window.xs.stop].copy()


def store_for(layers: Sequence[tuple[DType, float]], image: Window | None) -> TileStore | ImageStore:
    """Return a store for the pixels of an image, or else of a map."""
    if image is not None and prod(image.shape) * sum(dtype.itemsize for dtype, _ in layers) <= MEMORY_BYTES:
        return ImageStore(layers, image.shape)
    return TileStore(layers)


class StoredSource(Source):
    """A map whose values `values_of` takes from a `TileStore`. It has data only in `boxes`, which are disjoint."""

    def __init__(
        self, nside: int, dtype: DType, null: int | None, values_of: Callable[[Box], Array], boxes: list[Box]
    ) -> None:
        super().__init__(nside, dtype, null)
        self._values_of, self._boxes = values_of, [[box for box in boxes if box.facet == facet] for facet in FACETS]

    def occupied(self, box: Box) -> Iterator[Box]:
        return filter(None, (box & each for each in self._boxes[box.facet]))

    def strip_height(self, facet: int) -> int:
        return 256

    def read_into(self, box: Box, out: Array) -> None:
        for block in box.tiles(_BLOCK_SIDE):
            out[block.within(box)] = self._values_of(block)
