"""The FITS files of a HiPS, which hold the values."""

import numpy as np

from hpxtool.fits.cards import BLOCK_SIZE, format_header, make_card
from hpxtool.fits.hdus import padded
from hpxtool.fits.pixels import bitpix_of
from hpxtool.formats.hips.pyramid import Tile
from hpxtool.numerics.types import Array, DType
from hpxtool.sources.skymap import Column, Scaling

_INT32 = np.iinfo(np.int32)
_UINT64 = Scaling(1, 2**63)


class FitsTiles:
    """Every order has the column's own type, since a viewer expects but one."""

    suffix = "fits"

    def __init__(self, column: Column, width: int) -> None:
        self._column = column
        self._header = self._header_of(column.source.dtype, (width, width), column.source.null)
        self.tile_size = len(self._header) + padded(width**2 * column.source.dtype.itemsize)

    def tile(self, tile: Tile) -> bytes:
        return _file(self._header, self._stored(tile.values) if tile.stored is None else tile.stored)

    def allsky(self, values: Array) -> bytes:
        """In 32 bits at most, if they suffice: Aladin Lite takes tiles of 64, but then draws nothing from this file."""
        stored, null = self._stored(values), self._column.source.null
        if stored.dtype.kind == "f":
            with np.errstate(over="ignore"):
                stored = stored.astype(">f4")
        elif stored.itemsize == 8 and not self._column.scaling and not (np.abs(values) > _INT32.max).any():
            null = None if null is None else _INT32.min
            stored = np.where(np.isnan(values), null or 0, stored).astype(">i4")
        return _file(self._header_of(stored.dtype, stored.shape, null), stored)

    def _header_of(self, dtype: DType, shape: tuple[int, ...], null: int | None) -> bytes:
        scaling = self._column.scaling
        facts: dict[str, str | float | None] = {"SIMPLE": True, "BITPIX": bitpix_of(dtype), "NAXIS": 2}
        facts |= {"NAXIS1": shape[1], "NAXIS2": shape[0]}
        if scaling:
            facts |= {"BSCALE": scaling.scale, "BZERO": scaling.zero}
        facts |= {"BLANK": null, "BUNIT": self._column.field.unit or None}
        return format_header(make_card(keyword, value) for keyword, value in facts.items() if value is not None)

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
            # A mean must not pass for a blank.
            stored[stored == source.null] = source.null + (1 if source.null <= 0 else -1)
        stored[np.isnan(means)] = source.blank
        return stored


def _rounded(values: Array, dtype: DType) -> Array:
    limits = np.iinfo(dtype)
    return np.clip(np.rint(values), limits.min, np.nextafter(limits.max + 1.0, 0)).astype(dtype)


def _file(header: bytes, stored: Array) -> bytes:
    return b"".join([header, np.ascontiguousarray(stored).data, bytes(-stored.nbytes % BLOCK_SIZE)])
