"""What the bytes of an output are handed to."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial

from hpxtool.io import deflate
from hpxtool.io.descriptors import Chunk, write_all
from hpxtool.io.threads import OrderedPool, compression_workers

_GZIP_BLOCK = 1 << 20


class Sink(ABC):
    can_seek = False

    @abstractmethod
    def write(self, chunks: Sequence[Chunk]) -> None:
        """It keeps no hold on `chunks`, so their memory can be used again."""

    def seek(self, offset: int) -> None:
        """Go on at another place, if it `can_seek`."""
        raise NotImplementedError


class FileSink(Sink):
    def __init__(self, descriptor: int, *, can_seek: bool) -> None:
        self.can_seek = can_seek
        self._descriptor = descriptor

    def write(self, chunks: Sequence[Chunk]) -> None:
        write_all(self._descriptor, chunks)

    def seek(self, offset: int) -> None:
        os.lseek(self._descriptor, offset, os.SEEK_SET)


class BlockSplitter:
    """Copies of a stream in blocks of `size`, however it was cut into chunks. The size may change after each."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._chunks: list[Chunk] = []
        self._count = 0

    def filled_by(self, chunks: Sequence[Chunk]) -> Iterator[bytes]:
        kept = len(self._chunks)
        for chunk in chunks:
            while len(chunk) >= (room := self.size - self._count):
                self._chunks.append(memoryview(chunk)[:room])
                chunk, kept = memoryview(chunk)[room:], 0
                yield self.rest()
            self._chunks.append(chunk)
            self._count += len(chunk)
        self._chunks[kept:] = [b"".join(self._chunks[kept:])]

    def rest(self) -> bytes:
        block = b"".join(self._chunks)
        self._chunks, self._count = [], 0
        return block


class GzipSink(Sink):
    """One gzip member, as CFITSIO needs, whose blocks are packed on threads. Their number changes no byte."""

    def __init__(self, file: Sink) -> None:
        self._file = file
        self._blocks = BlockSplitter(_GZIP_BLOCK)
        self._pool = OrderedPool[bytes](compression_workers(), small_jobs=True)
        self._crc = self._size = 0
        file.write([deflate.GZIP_HEADER])

    def write(self, chunks: Sequence[Chunk]) -> None:
        for block in self._blocks.filled_by(chunks):
            self._add(block)

    def finish(self) -> None:
        self._add(self._blocks.rest())
        for compressed in self._pool.drain():
            self._file.write([compressed])
        self._file.write([deflate.gzip_trailer(self._crc, self._size)])

    def close(self) -> None:
        self._pool.close()

    def _add(self, block: bytes) -> None:
        self._crc, self._size = deflate.checksum(block, self._crc), self._size + len(block)
        for compressed in self._pool.submit(partial(deflate.deflated, block)):
            self._file.write([compressed])
