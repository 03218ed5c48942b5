"""Decoded chunks, kept so that none is decompressed again and again, in whatever order they are asked for."""

import mmap
import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from hpxtool.errors import InputError
from hpxtool.formats.arrays.variables import Shape, Spans, Variable, shape_of
from hpxtool.geometry.ranges import coarser, overlap, within
from hpxtool.io.descriptors import write_all
from hpxtool.io.temporary import temporary_errors, temporary_file
from hpxtool.types import Array, DType
from hpxtool.writing.plans import raw

MEMORY_BYTES = 96 << 20
_SHELF_BYTES = 8 << 30
_SHARE_OF_FREE_SPACE = 4
_REMEMBERED_KEYS = 1 << 17
_WHAT = "the unpacked chunks"


class ChunkCache:
    """The latest chunks stay in memory. Once one has been decoded twice, those that leave go to a temporary file.

    So work that passes once never touches the disk, and work that returns, as for each plane of a chunk of
    thirty, decodes few chunks twice. A second, older file lets the oldest chunks go, and so bounds the space.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._held: OrderedDict[Hashable, Array] = OrderedDict()
        self._size = 0
        self._dropped: set[Hashable] = set()
        self._shelves: list[_SpillFile] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkCache, ()  # a worker starts with an empty one

    def get(self, key: Hashable, decode: Callable[[], Array]) -> Array:
        with self._lock:
            if key in self._held:
                self._held.move_to_end(key)
                return self._held[key]
            for shelf in self._shelves:
                if key in shelf.places:
                    return shelf.fetch(key)
            if key in self._dropped and not self._shelves:
                self._shelves = [_SpillFile()]
            while self._size > MEMORY_BYTES:
                self._evict()
            self._held[key] = values = decode()
            self._size += values.nbytes
            return values

    def _evict(self) -> None:
        key, values = self._held.popitem(last=False)
        self._size -= values.nbytes
        if not self._shelves:
            if len(self._dropped) < _REMEMBERED_KEYS:
                self._dropped.add(key)
            return
        if self._shelves[0].is_full:
            self._shelves = [_SpillFile(), self._shelves[0]]
        self._shelves[0].store(key, values)


class _SpillFile:
    def __init__(self) -> None:
        stack = ExitStack()
        weakref.finalize(self, stack.close)
        self._file = stack.enter_context(temporary_file(_WHAT, error=InputError))
        disk = os.fstatvfs(self._file.fileno())
        self._room = min(disk.f_bavail * disk.f_frsize // _SHARE_OF_FREE_SPACE, _SHELF_BYTES)
        self.places: dict[Hashable, tuple[int, Shape, DType]] = {}

    @property
    def is_full(self) -> bool:
        return self._file.tell() > self._room

    def store(self, key: Hashable, values: Array) -> None:
        offset = self._file.seek(-self._file.tell() % mmap.ALLOCATIONGRANULARITY, os.SEEK_CUR)
        with temporary_errors(_WHAT, InputError):
            write_all(self._file.fileno(), [raw(np.ascontiguousarray(values))])
        self.places[key] = offset, values.shape, values.dtype

    def fetch(self, key: Hashable) -> Array:
        """Mapped anew each time, so that its pages count as memory only while they are in use."""
        offset, shape, dtype = self.places[key]
        size = dtype.itemsize * int(np.prod(shape))
        return np.ndarray(shape, dtype, mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_READ, offset=offset))


@dataclass(frozen=True)
class CachedVariable:
    """A variable that is read through a cache."""

    variable: Variable
    cache: ChunkCache

    def chunk(self, numbers: Shape) -> Array:
        variable = self.variable
        if variable.is_mapped:
            return variable.blocks.read(self._spans_of(numbers))
        return self.cache.get((variable, numbers), lambda: variable.read(self._spans_of(numbers)))

    def read(self, spans: Spans) -> Array:
        out = np.empty(shape_of(spans), self.variable.dtype)
        for numbers in product(*map(coarser, spans, self.variable.chunks)):
            held = self._spans_of(numbers)
            common = tuple(map(overlap, spans, held))
            out[tuple(map(within, common, spans))] = self.chunk(numbers)[tuple(map(within, common, held))]
        return out

    def read_once(self, spans: Spans) -> Array:
        """For a block that nobody will ask for again: whole chunks then need no keeping."""
        variable = self.variable
        is_whole = all(
            span.start % size == 0 and (span.stop % size == 0 or span.stop == length)
            for span, size, length in zip(spans, variable.chunks, variable.shape, strict=True)
        )
        return variable.read(spans) if is_whole else self.read(spans)

    def _spans_of(self, numbers: Shape) -> Spans:
        sizes = zip(numbers, self.variable.chunks, self.variable.shape, strict=True)
        return tuple(range(number * size, min((number + 1) * size, length)) for number, size, length in sizes)
