"""Reuse the memory of large arrays. The system must zero fresh memory, which costs as much as a copy."""

import threading
import weakref
from math import prod

import numpy as np

from hpxtool.types import Array, DType

_MIN_POOLED_BYTES = 1 << 20
_RETAINED_HEAP_BYTES = 30 << 20

_thread_state = threading.local()


class BufferPool:
    """Spare memory that several threads share."""

    def __init__(self) -> None:
        self._spares: list[Array] = []
        self._lock = threading.RLock()

    def serve_this_thread(self) -> None:
        """Make `empty` allocate from this pool in the calling thread."""
        _thread_state.pool = self

    def allocate(self, size: int) -> Array:
        """Return an array of `size` bytes. Its memory returns to the pool once the array and all its views are gone."""
        with self._lock:
            suitable = [index for index, spare in enumerate(self._spares) if size <= len(spare) <= 2 * size]
            if suitable:
                memory = self._spares.pop(suitable[-1])
            else:
                # The work has moved on to other sizes, so the oldest spare is the least likely to fit again.
                del self._spares[:1]
                memory = np.empty(size + size // 16, np.uint8)
        array = np.frombuffer(memory.data, np.uint8, size)
        weakref.finalize(array, self._release, memory)
        return array

    def _release(self, memory: Array) -> None:
        with self._lock:
            self._spares.append(memory)


def empty(shape: tuple[int, ...], dtype: DType) -> Array:
    """Return an uninitialised array like `numpy.empty`, from this thread's pool if the thread has a pool."""
    size = prod(shape) * dtype.itemsize
    pool: BufferPool | None = getattr(_thread_state, "pool", None)
    if pool is None or size < _MIN_POOLED_BYTES:
        return np.empty(shape, dtype)
    return pool.allocate(size).view(dtype).reshape(shape)


def retain_freed_memory() -> None:
    """Make the process reuse the memory of its temporary arrays, before work that makes very many of them."""
    # glibc returns freed memory to the system, which must zero it again, until a block this large has been freed.
    np.empty(_RETAINED_HEAP_BYTES, np.uint8)


def padded_length(length: int) -> int:
    """Return a row length of at least `length` that is not a multiple of 64.

    Rows whose length is a multiple of a large power of two compete for the same lines of the CPU cache.
    """
    return length + 16 if length % 64 == 0 else length
