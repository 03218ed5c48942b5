"""gzip by ISA-L, which is several times as fast as zlib, or by zlib where ISA-L is not installed."""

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

_LEVEL = 1  # sky values are mostly noise, so more effort gains little
_MOST_STORED = 0xFFFF
_LAST_BLOCK = b"\x03\0"


def _library() -> Any:
    return isal_zlib or zlib


def read_failures() -> tuple[type[Exception], ...]:
    return OSError, EOFError, zlib.error, _library().error


def deflated(block: Chunk) -> bytes:
    """A stretch of a deflate stream that ends on a byte and refers to nothing before it, so any such can be joined."""
    packer = _library().compressobj(_LEVEL, wbits=-zlib.MAX_WBITS)
    packed: bytes = packer.compress(block) + packer.flush(zlib.Z_SYNC_FLUSH)
    return packed


def stored(block: memoryview) -> list[Chunk]:
    """The same, with no attempt to compress."""
    parts = (block[at : at + _MOST_STORED] for at in range(0, len(block), _MOST_STORED))
    return [chunk for part in parts for chunk in (struct.pack("<BHH", 0, len(part), len(part) ^ 0xFFFF), part)]


def inflated(member: Chunk, limit: int) -> bytes:
    """The content of one gzip or zlib stream, which must be whole and of at most `limit` bytes."""
    unpacker = _library().decompressobj(zlib.MAX_WBITS + 16 * (member[:2] == GZIP_MAGIC))
    content: bytes = unpacker.decompress(member, limit + 1)
    if not unpacker.eof:
        raise EOFError("a gzip stream is cut short or too long")
    return content


def checksum(block: Chunk, so_far: int = 0) -> int:
    return int(_library().crc32(block, so_far))


def gzip_trailer(crc: int, size: int) -> bytes:
    return _LAST_BLOCK + struct.pack("<II", crc, size % 2**32)


def gunzipped(file: io.BufferedIOBase) -> io.BufferedIOBase:
    """The content of a gzip stream, as a file."""
    if isal_zlib is None:
        from gzip import GzipFile
    else:
        from isal.igzip import GzipFile  # type: ignore[no-redef]
    return GzipFile(fileobj=file, mode="rb")
