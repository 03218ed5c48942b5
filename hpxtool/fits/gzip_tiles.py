"""The tiles of the lossless methods GZIP_1 and GZIP_2. The second groups the pixels' bytes in planes."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hpxtool.io import deflate
from hpxtool.io.descriptors import Chunk
from hpxtool.types import Array

_NOISE_MARGIN = 0.25
_LEAST_PLANE = 2048  # a shorter one does not repay a code table of its own


def packed(tile: Array) -> bytes:
    """By GZIP_2. The pixels are unsigned integers, so that every bit of a NaN counts."""
    first = tile[:1, :1]
    if first == tile[-1, -1] and (tile == first).all():
        return _packed_constant(first.tobytes(), tile.size)
    return _packed_planes(np.ascontiguousarray(_bytes_of(tile).transpose(2, 0, 1)).reshape(tile.itemsize, -1))


def unpack(contents: Sequence[Chunk], out: Array, *, shuffled: bool) -> None:
    """Fill the big-endian `out` with a tile at each first index. ValueError says that one is damaged."""
    count = out[0].size
    tiles = [deflate.inflated(content, 8 * count) for content in contents]
    width = len(tiles[0]) // count
    # CFITSIO once widened short integers to four bytes.
    if not (width == out.itemsize or width == 4 > out.itemsize) or any(len(each) != width * count for each in tiles):
        raise ValueError(f"a tile of {count} pixels has the wrong size")
    plain = np.frombuffer(b"".join(tiles), np.uint8)
    if not shuffled:
        out[...] = plain.view(out.dtype if width == out.itemsize else ">i4").reshape(out.shape)
        return
    planes = plain.reshape(len(out), width, *out.shape[1:]).swapaxes(0, 1)
    for place, plane in enumerate(planes[-out.itemsize :]):
        _bytes_of(out)[..., place] = plane


def _bytes_of(pixels: Array) -> Array:
    return pixels[..., None].view(np.uint8)


@lru_cache(maxsize=16)
def _packed_constant(pixel: bytes, count: int) -> bytes:
    return _packed_planes(np.repeat(np.frombuffer(pixel, np.uint8)[:, None], count, axis=1))


def _packed_planes(planes: Array) -> bytes:
    """The low bytes of measured values are noise. Stored as they are, they cost no time, now or when read."""
    parts: list[Chunk] = [deflate.GZIP_HEADER]
    for plane in planes if planes.shape[1] >= _LEAST_PLANE else planes.reshape(1, -1):
        parts += deflate.stored(plane.data) if _is_noise(plane) else [deflate.deflated(plane.data)]
    return b"".join([*parts, deflate.gzip_trailer(deflate.checksum(planes.reshape(-1).data), planes.size)])


def _is_noise(plane: Array) -> bool:
    """In noise, one byte in 256 equals the next. Runs and common values make that more, and ramps less."""
    return bool(abs(256 * np.count_nonzero(plane[1:] == plane[:-1]) / plane.size - 1) < _NOISE_MARGIN)
