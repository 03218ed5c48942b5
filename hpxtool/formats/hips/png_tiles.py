"""The PNG files of a HiPS, which hold colours: an index for each pixel, where 0 is transparent.

They are not left to Pillow, which takes many times as long over a noisy tile, and which `view` can then do without.
"""

import struct
import zlib
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from hpxtool.formats.hips.pyramid import Tile
from hpxtool.numerics.types import Array
from hpxtool.pictures.colours import Colouring, Stretch
from hpxtool.streams.deflate import deflated
from hpxtool.writing.pipeline import raw

_ZLIB_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\0"
_COLOURS = 255
_VIRIDIS = bytes.fromhex("440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725")
"""Enough of it to do without matplotlib."""


@dataclass(frozen=True)
class PngTiles:
    stretch: Stretch
    colours: Array
    """The red, green and blue bytes of each index from 1."""

    suffix = "png"

    @classmethod
    def of(cls, colouring: Colouring, sample: Array, *, is_probability: bool) -> "PngTiles":
        stretch = colouring.stretch(sample, is_probability=is_probability)
        if find_spec("matplotlib") is None:
            return cls.plain(stretch)
        colormap = colouring.colormap(is_probability=is_probability)
        return cls(stretch, colormap(np.linspace(0, 1, _COLOURS), bytes=True)[:, :3])

    @classmethod
    def plain(cls, stretch: Stretch) -> "PngTiles":
        anchors = np.frombuffer(_VIRIDIS, np.uint8).reshape(-1, 3)
        places = np.linspace(0, len(anchors) - 1, _COLOURS)
        colours = [np.interp(places, range(len(anchors)), channel) for channel in anchors.T]
        return cls(stretch, np.rint(colours).astype(np.uint8).T)

    def tile(self, tile: Tile) -> bytes:
        return self.allsky(tile.values)

    def allsky(self, values: Array) -> bytes:
        height, width = values.shape
        indices = self.stretch.shares(values[::-1])
        indices *= _COLOURS - 1e-9
        indices += 1
        rows = np.zeros((height, 1 + width), np.uint8)  # each begins with its filter, which is none
        rows[:, 1:] = np.fmax(indices, 0, out=indices)
        chunks = {
            b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),
            b"PLTE": bytes(3) + self.colours.tobytes(),
            b"tRNS": bytes(1),
            b"IDAT": _ZLIB_HEADER + deflated(raw(rows)) + _LAST_BLOCK + struct.pack(">I", zlib.adler32(raw(rows))),
            b"IEND": b"",
        }
        return b"\x89PNG\r\n\x1a\n" + b"".join(_chunk(*item) for item in chunks.items())


def _chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(content, zlib.crc32(kind)))
