"""A cache of decompressed chunks, so that no order of reading decompresses the same chunk many times."""

import mmap
import os
import threading
import weakref
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from hpxtool.errors import InputError
from hpxtool.formats.arrays.variables import Shape, Spans, Variable, spans_to_shape
from hpxtool.geometry.ranges import coarser, intersection, within
from hpxtool.io.cache import BlockCache
from hpxtool.io.descriptors import write_all
from hpxtool.io.temporary import temporary_errors, temporary_file
from hpxtool.types import Array, DType
from hpxtool.writing.plans import raw_bytes

MEMORY_BYTES = 96 << 20
_MAX_SPILL_FILE_BYTES = 8 << 30
_FREE_SPACE_DIVISOR = 4  # a spill file takes at most a quarter of the free disk space
_MAX_EVICTED_KEYS = 1 << 17
_SPILL_DESCRIPTION = "the decompressed chunks"


class ChunkCache:
    """Keeps recent chunks in memory and, once an evicted chunk is needed again, spills older chunks to disk.

    So a single pass over the input never touches the disk. Work that returns to its chunks, such as once for each of
    the thirty time steps in a chunk, decompresses only a few of them twice.
    """

    def __init__(self) -> None:
        # The lock guards the spill files. It also lets only one chunk be decompressed at a time, which bounds memory.
        self._lock = threading.RLock()
        self._disk = _DiskCache()
        self._memory: BlockCache[Hashable, Array] = BlockCache(MEMORY_BYTES, on_evict=self._disk.add)

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkCache, ()  # a Dask worker starts with an empty cache

    def get(self, key: Hashable, load: Callable[[], Array]) -> Array:
        """Return the chunk for `key` from memory, from disk, or else from `load()`."""
        with self._lock:
            if key not in self._memory and (chunk := self._disk.find(key)) is not None:
                return chunk
            return self._memory.get(key, load)


class _DiskCache:
    """The chunks that were evicted from memory. Until one of them is needed again, only their keys are kept.

    Disk use is bounded by keeping two files: when the newer file is full, the older file is deleted.
    """

    def __init__(self) -> None:
        self._evicted_keys: set[Hashable] = set()
        self._files: list[_SpillFile] = []  # the newest first

    def add(self, key: Hashable, chunk: Array) -> None:
        if self._files:
            if self._files[0].is_full:
                self._files = [_SpillFile(), self._files[0]]
            self._files[0].write(key, chunk)
        elif len(self._evicted_keys) < _MAX_EVICTED_KEYS:
            self._evicted_keys.add(key)

    def find(self, key: Hashable) -> Array | None:
        """Return the chunk if it is on disk. The first request for a discarded chunk starts the spilling."""
        for file in self._files:
            if key in file.locations:
                return file.read(key)
        if key in self._evicted_keys and not self._files:
            self._files = [_SpillFile()]
        return None


class _SpillFile:
    def __init__(self) -> None:
        stack = ExitStack()
        weakref.finalize(self, stack.close)
        self._file = stack.enter_context(temporary_file(_SPILL_DESCRIPTION, error=InputError))
        disk = os.fstatvfs(self._file.fileno())
        self._max_bytes = min(disk.f_bavail * disk.f_frsize // _FREE_SPACE_DIVISOR, _MAX_SPILL_FILE_BYTES)
        self.locations: dict[Hashable, tuple[int, Shape, DType]] = {}

    @property
    def is_full(self) -> bool:
        return self._file.tell() > self._max_bytes

    def write(self, key: Hashable, chunk: Array) -> None:
        padding = -self._file.tell() % mmap.ALLOCATIONGRANULARITY
        offset = self._file.seek(padding, os.SEEK_CUR)
        with temporary_errors(_SPILL_DESCRIPTION, InputError):
            write_all(self._file.fileno(), [raw_bytes(np.ascontiguousarray(chunk))])
        self.locations[key] = offset, chunk.shape, chunk.dtype

    def read(self, key: Hashable) -> Array:
        """Return a chunk as a new memory map, so that its pages count as memory only while they are in use."""
        offset, shape, dtype = self.locations[key]
        memory = mmap.mmap(self._file.fileno(), dtype.itemsize * prod(shape), access=mmap.ACCESS_READ, offset=offset)
        return np.ndarray(shape, dtype, memory)


@dataclass(frozen=True)
class CachedVariable:
    """A variable that is read through a `ChunkCache`."""

    variable: Variable
    cache: ChunkCache

    def read_chunk(self, chunk_index: Shape) -> Array:
        variable = self.variable
        if variable.is_memory_mapped:
            return variable.reader(self._chunk_spans(chunk_index))
        return self.cache.get((variable, chunk_index), lambda: variable.read(self._chunk_spans(chunk_index)))

    def read(self, spans: Spans) -> Array:
        """Return any block, assembled from the chunks that it overlaps."""
        self.variable.prefetch(spans)
        out = np.empty(spans_to_shape(spans), self.variable.dtype)
        for chunk_index in product(*map(coarser, spans, self.variable.chunks)):
            chunk_spans = self._chunk_spans(chunk_index)
            common = tuple(map(intersection, spans, chunk_spans))
            in_block, in_chunk = tuple(map(within, common, spans)), tuple(map(within, common, chunk_spans))
            out[in_block] = self.read_chunk(chunk_index)[in_chunk]
        return out

    def read_once(self, spans: Spans) -> Array:
        """Return a block that will not be needed again. A block that consists of whole chunks bypasses the cache."""
        variable = self.variable
        is_whole_chunks = all(
            span.start % size == 0 and (span.stop % size == 0 or span.stop == length)
            for span, size, length in zip(spans, variable.chunks, variable.shape, strict=True)
        )
        return variable.read(spans) if is_whole_chunks else self.read(spans)

    def _chunk_spans(self, chunk_index: Shape) -> Spans:
        axes = zip(chunk_index, self.variable.chunks, self.variable.shape, strict=True)
        return tuple(range(number * size, min((number + 1) * size, length)) for number, size, length in axes)
