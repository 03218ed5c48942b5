"""Reads and writes that wait their turn, even where another process has made a shared pipe non-blocking.

Copying many pieces of a file into an array.
"""

import io
import os
import select
from collections.abc import Sequence
from itertools import repeat
from typing import TYPE_CHECKING

import numpy as np

from hpxtool.types import Array, Indices

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

Chunk = bytes | memoryview

_CHUNKS_PER_CALL = 1024  # IOV_MAX on Linux and macOS


class BlockingFile(io.RawIOBase):
    """It waits, and leaves the descriptor's mode alone: that belongs to every process that shares it."""

    def __init__(self, file: io.FileIO) -> None:
        self._file = file

    def fileno(self) -> int:
        return self._file.fileno()

    def isatty(self) -> bool:
        return self._file.isatty()

    def readable(self) -> bool:
        return self._file.readable()

    def writable(self) -> bool:
        return self._file.writable()

    def close(self) -> None:
        self._file.close()
        super().close()

    def readinto(self, buffer: "WriteableBuffer") -> int:
        while (count := self._file.readinto(buffer)) is None:
            _wait(self.fileno(), select.POLLIN)
        return count

    def write(self, buffer: "ReadableBuffer") -> int:
        return _write_some(self.fileno(), [memoryview(buffer)])


def write_all(descriptor: int, chunks: Sequence[Chunk]) -> None:
    for start in range(0, len(chunks), _CHUNKS_PER_CALL):
        batch = list(chunks[start : start + _CHUNKS_PER_CALL])
        while (written := _write_some(descriptor, batch)) < sum(map(len, batch)):
            while written >= len(batch[0]):
                written -= len(batch.pop(0))
            batch[0] = memoryview(batch[0])[written:]


def write_at(descriptor: int, data: memoryview, offset: int) -> None:
    """To a file, from any thread."""
    while data:
        written = os.pwrite(descriptor, data, offset)
        data, offset = data[written:], offset + written


def _write_some(descriptor: int, chunks: Sequence[Chunk]) -> int:
    while True:
        try:
            return os.writev(descriptor, chunks)
        except BlockingIOError:
            _wait(descriptor, select.POLLOUT)


def _wait(descriptor: int, event: int) -> None:
    watcher = select.poll()
    watcher.register(descriptor, event)
    watcher.poll()


_CACHED_BYTES = 1 << 18


def read_from_file(descriptor: int, out: Array, positions: Indices, offsets: Indices, sizes: Indices) -> bool:
    """Whether the file had them all. `out` is flat bytes."""
    # Pieces that follow each other in both places need only one call.
    follows = (offsets[1:] == (offsets + sizes)[:-1]) & (positions[1:] == (positions + sizes)[:-1])
    if follows.any():
        firsts = np.flatnonzero(np.concatenate([[True], ~follows]))
        positions, offsets, sizes = positions[firsts], offsets[firsts], np.add.reduceat(sizes, firsts)
    targets = map(out.data.__getitem__, map(slice, positions.tolist(), (positions + sizes).tolist()))
    # A ring table takes some 10^5 reads, so the loop is left to `map`, which runs in C.
    return bool(sum(map(os.preadv, repeat(descriptor), zip(targets), offsets.tolist())) == sizes.sum())


def copy_from_memory(content: Array, out: Array, positions: Indices, offsets: Indices, size: int) -> None:
    """The same for pieces of one size, with no call for each."""
    sources, targets = (np.ndarray(len(each) - size + 1, f"V{size}", each, strides=1) for each in (content, out))
    step = max(_CACHED_BYTES // size, 1)
    for start in range(0, len(offsets), step):
        targets[positions[start : start + step]] = sources[offsets[start : start + step]]
