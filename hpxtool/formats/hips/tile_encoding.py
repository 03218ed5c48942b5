"""Encoding the tiles of a HiPS: FITS tiles hold the values, and PNG tiles hold palette colours, with 0 transparent."""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from hpxtool.fits.cards import BLOCK_SIZE, format_header
from hpxtool.fits.hdus import padded
from hpxtool.formats.hips.pyramid import HipsTile
from hpxtool.headers.image_cards import bare_image_header
from hpxtool.io.png import palette_png
from hpxtool.model.skymap import Column, Scaling
from hpxtool.plotting.colours import Colouring, Stretch
from hpxtool.types import Array, DType

_INT32 = np.iinfo(np.int32)
_UINT64 = Scaling(1, 2**63)


class FitsTiles:
    """Encodes FITS tiles. Every order has the column's own type, because viewers expect a single type."""

    def __init__(self, column: Column, width: int) -> None:
        self._column = column
        self._header = format_header(bare_image_header(column, column.source.dtype, (width, width), column.source.null))
        self.tile_size = len(self._header) + padded(width**2 * column.source.dtype.itemsize)

    def tile(self, tile: HipsTile) -> bytes:
        return _file(self._header, self._stored(tile.values) if tile.stored is None else tile.stored)

    def allsky(self, values: Array) -> bytes:
        """Encode the Allsky file, in at most 32 bits if they suffice.

        Aladin Lite draws nothing from a 64-bit Allsky file.
        """
        stored, null = self._stored(values), self._column.source.null
        if stored.dtype.kind == "f":
            with np.errstate(over="ignore"):
                stored = stored.astype(">f4")
        elif stored.itemsize == 8 and not self._column.scaling and not (np.abs(values) > _INT32.max).any():
            null = None if null is None else _INT32.min
            stored = np.where(np.isnan(values), null or 0, stored).astype(">i4")
        return _file(format_header(bare_image_header(self._column, stored.dtype, stored.shape[::-1], null)), stored)

    def _stored(self, means: Array) -> Array:
        source, scaling = self._column.source, self._column.scaling
        with np.errstate(all="ignore"):
            if source.dtype.kind == "f":
                return ((means - scaling.zero) / scaling.scale if scaling else means).astype(source.dtype)
            if scaling == _UINT64 and source.dtype.itemsize == 8:
                # In floats, the offset would swamp small values.
                stored = (_rounded(means, np.dtype(np.uint64)) ^ np.uint64(2**63)).astype(source.dtype)
            else:
                stored = _rounded((means - scaling.zero) / scaling.scale, source.dtype)
        if source.null is not None:
            # A mean must not equal the value that marks a blank.
            stored[stored == source.null] = source.null + (1 if source.null <= 0 else -1)
        stored[np.isnan(means)] = source.blank
        return stored


def _rounded(values: Array, dtype: DType) -> Array:
    limits = np.iinfo(dtype)
    return np.clip(np.rint(values), limits.min, np.nextafter(limits.max + 1.0, 0)).astype(dtype)


def _file(header: bytes, stored: Array) -> bytes:
    return b"".join([header, np.ascontiguousarray(stored).data, bytes(-stored.nbytes % BLOCK_SIZE)])


_COLOURS = 255
_VIRIDIS = bytes.fromhex("440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725")
"""Nine colours of viridis, which are interpolated if matplotlib is not installed."""


@dataclass(frozen=True)
class PngTiles:
    stretch: Stretch
    colours: Array
    """The red, green and blue bytes of each palette index from 1."""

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

    def tile(self, tile: HipsTile) -> bytes:
        return self.allsky(tile.values)

    def allsky(self, values: Array) -> bytes:
        indices = self.stretch.positions(values[::-1])
        indices *= _COLOURS - 1e-9
        indices += 1
        return palette_png(np.fmax(indices, 0, out=indices), self.colours)
