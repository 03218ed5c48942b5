"""Large arrays whose memory is used again. Fresh memory must be zeroed by the system, which costs as much as a copy."""

import threading
import weakref
from math import prod
from typing import Any

import numpy as np

from hpxtool.types import Array

_LEAST_BYTES = 1 << 20

_thread = threading.local()


class BufferPool:
    def __init__(self) -> None:
        self._spares: list[Array] = []
        self._lock = threading.RLock()

    def serve_this_thread(self) -> None:
        _thread.pool = self

    def take(self, size: int) -> Array:
        """`size` bytes, which return to the pool once they and every view of them are gone."""
        with self._lock:
            fitting = [at for at, spare in enumerate(self._spares) if size <= len(spare) <= 2 * size]
            if fitting:
                memory = self._spares.pop(fitting[-1])
            else:
                # The work has moved on to other sizes, so the longest unused is the least likely to fit again.
                del self._spares[:1]
                memory = np.empty(size + size // 16, np.uint8)
        lent = np.frombuffer(memory.data, np.uint8, size)
        weakref.finalize(lent, self._give_back, memory)
        return lent

    def _give_back(self, memory: Array) -> None:
        with self._lock:
            self._spares.append(memory)


def empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Like `numpy.empty`, from the pool that serves this thread if there is one."""
    size = prod(shape) * dtype.itemsize
    pool: BufferPool | None = getattr(_thread, "pool", None)
    if pool is None or size < _LEAST_BYTES:
        return np.empty(shape, dtype)
    return pool.take(size).view(dtype).reshape(shape)


def unaligned(length: int) -> int:
    """At least `length`, but no multiple of a large power of two: such rows compete for the same cache lines."""
    return length + 16 * (length % 64 == 0)
