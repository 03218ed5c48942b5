"""Reads and writes that wait their turn, even where another process has made a shared pipe non-blocking."""

import io
import os
import select
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

Chunk = bytes | memoryview

_CHUNKS_PER_CALL = 1024  # IOV_MAX on Linux and macOS


class PatientFile(io.RawIOBase):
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
