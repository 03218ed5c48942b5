"""Reads and writes on file descriptors that block, even if another process has made a shared pipe non-blocking."""

import io
import os
import select
from collections.abc import Sequence
from typing import TYPE_CHECKING

from hpxtool.errors import HpxError
from hpxtool.io.stopping import check_stop

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

Chunk = bytes | memoryview

_CHUNKS_PER_CALL = 1024  # IOV_MAX on Linux and macOS


def check_system() -> None:
    """Raise an error on a system that lacks the calls with which hpxtool reads and writes."""
    if not all(hasattr(os, name) for name in ("pread", "preadv", "writev")):
        raise HpxError("hpxtool reads and writes files only on Linux and macOS. On Windows, run it in WSL.")


class BlockingFile(io.RawIOBase):
    """A file that waits until it is ready. It does not change the descriptor's mode, which other processes share."""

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
            _wait_until_ready(self.fileno(), select.POLLIN)
        return count

    def write(self, buffer: "ReadableBuffer") -> int:
        return _write_some(self.fileno(), [memoryview(buffer)])


def write_all(descriptor: int, chunks: Sequence[Chunk]) -> None:
    """Write every byte of `chunks` at the current position."""
    for start in range(0, len(chunks), _CHUNKS_PER_CALL):
        batch = list(chunks[start : start + _CHUNKS_PER_CALL])
        while (written := _write_some(descriptor, batch)) < sum(map(len, batch)):
            while written >= len(batch[0]):
                written -= len(batch.pop(0))
            batch[0] = memoryview(batch[0])[written:]


def write_at(descriptor: int, data: memoryview, offset: int) -> None:
    """Write every byte of `data` at `offset` in a file. Any thread may call this function."""
    while data:
        written = os.pwrite(descriptor, data, offset)
        data, offset = data[written:], offset + written


def _write_some(descriptor: int, chunks: Sequence[Chunk]) -> int:
    """Write as much as the descriptor accepts in one call, and return the number of bytes."""
    while True:
        check_stop()
        try:
            return os.writev(descriptor, chunks)
        except BlockingIOError:
            _wait_until_ready(descriptor, select.POLLOUT)


def _wait_until_ready(descriptor: int, event: int) -> None:
    poller = select.poll()
    poller.register(descriptor, event)
    poller.poll()
