"""Compress and decompress the tiles of the lossless FITS methods GZIP_1 and GZIP_2.

GZIP_2 shuffles the bytes into byte planes: the first byte of every pixel, then the second byte, and so on.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hpxtool.io import deflate
from hpxtool.io.descriptors import Chunk
from hpxtool.types import Array

_NOISE_TOLERANCE = 0.25
_MIN_PLANE_BYTES = 2048  # a shorter byte plane is not worth its own Huffman table


def compress_tile(tile: Array) -> bytes:
    """Compress a tile with GZIP_2. View the pixels as unsigned integers first, so that NaNs compare bit for bit."""
    first = tile[:1, :1]
    if first == tile[-1, -1] and (tile == first).all():
        return _compress_constant(first.tobytes(), tile.size)
    return _compress_planes(np.ascontiguousarray(_byte_view(tile).transpose(2, 0, 1)).reshape(tile.itemsize, -1))


def decompress_tiles(compressed: Sequence[Chunk], out: Array, *, shuffled: bool) -> None:
    """Decompress tile i into `out[i]`, which is big-endian. Raise ValueError if a tile has the wrong size."""
    pixel_count = out[0].size
    tiles = [deflate.decompress(stream, 8 * pixel_count) for stream in compressed]
    pixel_bytes = len(tiles[0]) // pixel_count
    # Old versions of CFITSIO widened short integers to four bytes.
    is_valid_width = pixel_bytes == out.itemsize or (pixel_bytes == 4 and out.itemsize < 4)
    if not is_valid_width or any(len(tile) != pixel_bytes * pixel_count for tile in tiles):
        raise ValueError(f"a tile of {pixel_count} pixels has the wrong size")
    data = np.frombuffer(b"".join(tiles), np.uint8)
    if not shuffled:
        out[...] = data.view(out.dtype if pixel_bytes == out.itemsize else ">i4").reshape(out.shape)
        return
    planes = data.reshape(len(out), pixel_bytes, *out.shape[1:]).swapaxes(0, 1)
    for byte_index, plane in enumerate(planes[-out.itemsize :]):
        _byte_view(out)[..., byte_index] = plane


def _byte_view(pixels: Array) -> Array:
    """Return a view with a new last axis that runs over the bytes of each pixel."""
    return pixels[..., None].view(np.uint8)


@lru_cache(maxsize=16)
def _compress_constant(pixel: bytes, count: int) -> bytes:
    return _compress_planes(np.repeat(np.frombuffer(pixel, np.uint8)[:, None], count, axis=1))


def _compress_planes(planes: Array) -> bytes:
    """Return byte planes as one gzip stream.

    The low bytes of measured values are noise. They are left uncompressed, which saves time in writing and in reading.
    """
    if planes.shape[1] < _MIN_PLANE_BYTES:
        planes = planes.reshape(1, -1)
    parts: list[Chunk] = [deflate.GZIP_HEADER]
    for plane in planes:
        parts += deflate.wrap_uncompressed(plane.data) if _is_noise(plane) else [deflate.deflated(plane.data)]
    return b"".join([*parts, deflate.gzip_trailer(deflate.crc32(planes.reshape(-1).data), planes.size)])


def _is_noise(plane: Array) -> bool:
    """Return whether about one byte in 256 equals the next. Runs and common values give more, and ramps give fewer."""
    return bool(abs(256 * np.count_nonzero(plane[1:] == plane[:-1]) / plane.size - 1) < _NOISE_TOLERANCE)
