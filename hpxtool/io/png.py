"""Writing PNG files. Pillow takes several times as long for a noisy picture, and `view` must work without it."""

import struct
import zlib

import numpy as np

from hpxtool.io.deflate import zlib_stream
from hpxtool.types import Array

_RGBA, _PALETTE = 6, 3
_NO_FILTER, _DIFFERENCE_FROM_ABOVE = 0, 2
_METRES_PER_INCH = 0.0254


def palette_png(indices: Array, colours: Array) -> bytes:
    """Return a picture, top row first, in which index 0 is transparent and the others are the RGB `colours`."""
    chunks = {b"PLTE": bytes(3) + colours.tobytes(), b"tRNS": bytes(1)}
    return _png(indices, indices.shape[1], _PALETTE, _NO_FILTER, chunks)


def rgba_png(pixels: Array, dots_per_inch: float) -> bytes:
    """Return a picture from bytes of the shape (height, width, 4)."""
    rows, dots_per_metre = pixels.reshape(len(pixels), -1), round(dots_per_inch / _METRES_PER_INCH)
    chunks = {b"pHYs": struct.pack(">IIB", dots_per_metre, dots_per_metre, 1)}
    return _png(np.diff(rows, axis=0, prepend=np.uint8(0)), pixels.shape[1], _RGBA, _DIFFERENCE_FROM_ABOVE, chunks)


def _png(rows: Array, width: int, colour_type: int, filter_type: int, other_chunks: dict[bytes, bytes]) -> bytes:
    content = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
    content[:, 0], content[:, 1:] = filter_type, rows
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, len(rows), 8, colour_type, 0, 0, 0),
        **other_chunks,
        b"IDAT": zlib_stream(content.reshape(-1).data),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(_chunk(*item) for item in chunks.items())


def _chunk(tag: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + tag + content + struct.pack(">I", zlib.crc32(content, zlib.crc32(tag)))
