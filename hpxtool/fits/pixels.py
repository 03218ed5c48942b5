"""The pixels of an image HDU, plain or tile-compressed."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.tables import read_fields
from hpxtool.numerics.ranges import split
from hpxtool.numerics.types import Array, DType
from hpxtool.streams.long_arrays import StoredArray
from hpxtool.streams.sizes import format_size

_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_RICE_SETTINGS = {"BLOCKSIZE": (16, 32), "BYTEPIX": (1, 2, 4, 8)}
_UNPACK_BYTES = 16 << 20
_MAX_TILE_BYTES = 2 << 30


def bitpix_of(dtype: DType) -> int:
    return 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)


def image_dtype(hdu: Hdu) -> DType:
    bitpix = hdu.keywords.integer("ZBITPIX" if hdu.is_compressed else "BITPIX")
    if bitpix not in _DTYPES:
        raise InputError(f"{hdu.owner} has {bitpix} bits per pixel in HDU {hdu.number}, so its header is damaged.")
    return np.dtype(_DTYPES[bitpix])


def image_pixels(hdu: Hdu) -> StoredArray:
    """All pixels in file order, unscaled."""
    hdu.check_readable()
    dtype, size = image_dtype(hdu), prod(hdu.axes)
    if not hdu.is_compressed:
        return StoredArray.contiguous(hdu.file, dtype, size, hdu.data_offset)
    _check_decoder_input(hdu)
    tile = _tile_shape(hdu, dtype)
    unpacked = hdu.file.spooler.copy(hdu.owner, _unpack(hdu, dtype, tile), size * dtype.itemsize)
    return StoredArray.contiguous(unpacked, dtype, size, 0)


def image_planes(hdu: Hdu, plane_size: int) -> list[StoredArray]:
    pixels = image_pixels(hdu)
    return [
        replace(pixels, size=plane_size, offset=pixels.offset + start * pixels.dtype.itemsize)
        for start in range(0, pixels.size, plane_size)
    ]


def _check_decoder_input(hdu: Hdu) -> None:
    """astropy and its C decoders trust these counts, and can hang or crash on wild ones."""
    read_fields(hdu)
    for number in range(1, 10):
        name = hdu.keywords.word(f"ZNAME{number}")
        if name in _RICE_SETTINGS and hdu.keywords.count(f"ZVAL{number}") not in _RICE_SETTINGS[name]:
            raise InputError(f"{hdu.owner} has a compressed image whose {name} is damaged.")


def _tile_shape(hdu: Hdu, dtype: DType) -> list[int]:
    """The tile's axes, checked here because astropy allocates whatever the header asks for."""
    tile = [
        min(hdu.keywords.count(f"ZTILE{axis}", length if axis == 1 else 1), length)
        for axis, length in enumerate(hdu.axes, 1)
    ]
    if 0 in tile or prod(-(-length // side) for length, side in zip(hdu.axes, tile, strict=True)) != (
        hdu.keywords.count("NAXIS2")
    ):
        raise InputError(f"{hdu.owner} has compressed tiles that do not fill its image, so its header is damaged.")
    if prod(tile) * dtype.itemsize > _MAX_TILE_BYTES:
        raise InputError(
            f"{hdu.owner} has compressed tiles above {format_size(_MAX_TILE_BYTES)}. Unpack it with funpack first."
        )
    return tile


def _unpack(hdu: Hdu, dtype: DType, tile: list[int]) -> Iterator[bytes]:
    shape, tile = hdu.axes[::-1], tile[::-1]
    # Take whole tiles along the slowest axis on which a tile is more than one pixel deep.
    axis = next((axis for axis, side in enumerate(tile[:-2]) if side > 1), max(len(shape) - 2, 0))
    step = tile[axis] * max(_UNPACK_BYTES // (tile[axis] * prod(shape[axis + 1 :]) * dtype.itemsize), 1)
    for outer in np.ndindex(*shape[:axis]):
        for part in split(range(shape[axis]), step):
            yield _section(hdu, (*outer, slice(part.start, part.stop))).astype(dtype).tobytes()


def _section(hdu: Hdu, index: tuple[int | slice, ...]) -> Array:
    from astropy.io import fits  # slow to import, and plain images never need it

    # The file is opened anew each time: closing it drops the memory map, whose pages count as resident.
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            os.fdopen(os.dup(hdu.file.file.fileno()), "rb") as file,
        ):
            file.seek(0)
            with fits.open(file, do_not_scale_image_data=True, uint=False) as hdus:
                return np.asarray(hdus[hdu.number].section[index])
    except Exception as error:  # the decoders raise many kinds, some with no base but Exception
        raise InputError(f"{hdu.owner} has a compressed image that cannot be unpacked: {error}") from error
