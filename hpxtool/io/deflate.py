"""Compress and decompress gzip with ISA-L, which is several times as fast as zlib, or with zlib if ISA-L is absent."""

import io
import struct
import zlib
from typing import Any

from hpxtool.io.descriptors import Chunk

try:
    from isal import isal_zlib
except ImportError:
    isal_zlib = None  # type: ignore[assignment]

GZIP_MAGIC = b"\x1f\x8b"
GZIP_HEADER = GZIP_MAGIC + b"\x08\0\0\0\0\0\0\xff"  # no name and no time, so that equal content gives equal bytes

_COMPRESSION_LEVEL = 1  # sky values are mostly noise, so more effort gains little
_MAX_UNCOMPRESSED_BLOCK = 0xFFFF
_FINAL_BLOCK = b"\x03\0"
_ZLIB_HEADER = b"\x78\x01"
_GZIP_WBITS = zlib.MAX_WBITS + 16


def _library() -> Any:
    return isal_zlib or zlib


def read_exceptions() -> tuple[type[Exception], ...]:
    """Return the exception types that reading a plain or gzipped file can raise."""
    return OSError, EOFError, zlib.error, _library().error


def deflated(block: Chunk) -> bytes:
    """Compress `block` into a part of a deflate stream.

    The part ends on a byte boundary and refers to no earlier data, so such parts can be concatenated.
    """
    compressor = _library().compressobj(_COMPRESSION_LEVEL, wbits=-zlib.MAX_WBITS)
    compressed: bytes = compressor.compress(block) + compressor.flush(zlib.Z_SYNC_FLUSH)
    return compressed


def zlib_stream(block: Chunk) -> bytes:
    """Compress `block` into a whole stream in the zlib format."""
    return _ZLIB_HEADER + deflated(block) + _FINAL_BLOCK + struct.pack(">I", _library().adler32(block))


def wrap_uncompressed(block: memoryview) -> list[Chunk]:
    """Return `block` as a part of a deflate stream, without compressing it."""
    chunks: list[Chunk] = []
    for start in range(0, len(block), _MAX_UNCOMPRESSED_BLOCK):
        part = block[start : start + _MAX_UNCOMPRESSED_BLOCK]
        chunks += (struct.pack("<BHH", 0, len(part), len(part) ^ 0xFFFF), part)
    return chunks


def decompress(stream: Chunk, max_size: int) -> bytes:
    """Return the content of one gzip or zlib stream, which must be complete and hold at most `max_size` bytes."""
    decompressor = _library().decompressobj(_GZIP_WBITS if stream[:2] == GZIP_MAGIC else zlib.MAX_WBITS)
    content: bytes = decompressor.decompress(stream, max_size + 1)
    if not decompressor.eof:
        raise EOFError("a gzip stream is cut short or too long")
    return content


def crc32(block: Chunk, previous: int = 0) -> int:
    return int(_library().crc32(block, previous))


def gzip_trailer(crc: int, size: int) -> bytes:
    """Return the bytes that end a gzip stream whose content has this checksum and size."""
    return _FINAL_BLOCK + struct.pack("<II", crc, size % 2**32)


def open_gzip(file: io.BufferedIOBase) -> io.BufferedIOBase:
    """Return a file that reads the decompressed content of `file`."""
    if isal_zlib is None:
        from gzip import GzipFile
    else:
        from isal.igzip import GzipFile  # type: ignore[no-redef]
    return GzipFile(fileobj=file, mode="rb")
