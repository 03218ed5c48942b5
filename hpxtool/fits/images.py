"""Access the pixels of an image HDU, whether it is tile-compressed or not."""

from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.hdus import Hdu
from hpxtool.io.long_arrays import StoredArray
from hpxtool.types import DType

_DTYPES_BY_BITPIX = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def bitpix_of(dtype: DType) -> int:
    return 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)


def image_dtype(hdu: Hdu) -> DType:
    bitpix = hdu.keywords.integer("ZBITPIX" if hdu.is_compressed else "BITPIX")
    if bitpix not in _DTYPES_BY_BITPIX:
        raise InputError(f"{hdu.owner} has {bitpix} bits per pixel in HDU {hdu.number}, so its header is damaged.")
    return np.dtype(_DTYPES_BY_BITPIX[bitpix])


def image_pixels(hdu: Hdu) -> StoredArray:
    """Return all pixels in file order, without applying BSCALE or BZERO."""
    hdu.check_readable()
    dtype, size = image_dtype(hdu), prod(hdu.axes)
    if not hdu.is_compressed:
        return StoredArray.contiguous(hdu.file, dtype, size, hdu.data_offset)
    from hpxtool.fits.decompression import DecompressedImage

    image = DecompressedImage(hdu, dtype)
    return StoredArray.contiguous(image, dtype, size, image.start)


def image_planes(hdu: Hdu, plane_size: int) -> list[StoredArray]:
    """Return the pixels as consecutive planes of `plane_size` pixels each."""
    pixels = image_pixels(hdu)
    return [
        replace(pixels, size=plane_size, offset=pixels.offset + start * pixels.dtype.itemsize)
        for start in range(0, pixels.size, plane_size)
    ]
