"""Sinks: the objects that receive the bytes of an output."""

import io
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial

from hpxtool.io import deflate
from hpxtool.io.descriptors import Chunk, write_all
from hpxtool.io.threads import OrderedPool, compression_workers

_GZIP_BLOCK_BYTES = 1 << 20


class Sink(ABC):
    """A destination for bytes."""

    can_seek = False

    @abstractmethod
    def write(self, chunks: Sequence[Chunk]) -> None:
        """Write `chunks`. The sink keeps no reference to them, so the caller may reuse their memory."""

    def seek(self, offset: int) -> None:
        """Continue writing at `offset`. Only a sink with `can_seek` supports this."""
        raise NotImplementedError


class FileSink(Sink):
    """A sink that writes to a file descriptor."""

    def __init__(self, descriptor: int, *, can_seek: bool) -> None:
        self.can_seek = can_seek
        self._descriptor = descriptor

    def write(self, chunks: Sequence[Chunk]) -> None:
        write_all(self._descriptor, chunks)

    def seek(self, offset: int) -> None:
        os.lseek(self._descriptor, offset, os.SEEK_SET)


class MemorySink(Sink):
    """A sink that writes to memory."""

    can_seek = True

    def __init__(self, content: io.BytesIO) -> None:
        self._content = content

    def write(self, chunks: Sequence[Chunk]) -> None:
        self._content.writelines(chunks)

    def seek(self, offset: int) -> None:
        self._content.seek(offset)


class BlockSplitter:
    """Regroups a stream of chunks into blocks of `size` bytes. The caller may change `size` after each block."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._chunks: list[Chunk] = []
        self._pending_bytes = 0

    def feed(self, chunks: Sequence[Chunk]) -> Iterator[bytes]:
        """Add `chunks`, and yield a copy of each block that they complete."""
        copied_count = len(self._chunks)
        for chunk in chunks:
            while len(chunk) >= (room := self.size - self._pending_bytes):
                self._chunks.append(memoryview(chunk)[:room])
                chunk, copied_count = memoryview(chunk)[room:], 0
                yield self.flush()
            self._chunks.append(chunk)
            self._pending_bytes += len(chunk)
        # Copy the remainder, because the caller may reuse the memory of its chunks.
        self._chunks[copied_count:] = [b"".join(self._chunks[copied_count:])]

    def flush(self) -> bytes:
        """Return the pending bytes as a block, and start a new block."""
        block = b"".join(self._chunks)
        self._chunks, self._pending_bytes = [], 0
        return block


class GzipSink(Sink):
    """A sink that compresses blocks on threads and writes a single gzip member, as CFITSIO requires.

    The bytes that it writes do not depend on the number of threads.
    """

    def __init__(self, file: Sink) -> None:
        self._file = file
        self._splitter = BlockSplitter(_GZIP_BLOCK_BYTES)
        self._pool = OrderedPool[bytes](compression_workers(), small_jobs=True)
        self._crc = self._size = 0
        file.write([deflate.GZIP_HEADER])

    def write(self, chunks: Sequence[Chunk]) -> None:
        for block in self._splitter.feed(chunks):
            self._compress(block)

    def finish(self) -> None:
        """Write the last block and the gzip trailer."""
        self._compress(self._splitter.flush())
        for compressed in self._pool.drain():
            self._file.write([compressed])
        self._file.write([deflate.gzip_trailer(self._crc, self._size)])

    def close(self) -> None:
        self._pool.close()

    def _compress(self, block: bytes) -> None:
        self._crc = deflate.crc32(block, self._crc)
        self._size += len(block)
        for compressed in self._pool.submit(partial(deflate.deflated, block)):
            self._file.write([compressed])
