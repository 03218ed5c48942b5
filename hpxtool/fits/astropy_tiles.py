"""Decompress tiles with astropy: those compressed with Rice, HCOMPRESS or PLIO, and all quantised tiles.

astropy's decoders release the GIL. Those for Rice and PLIO keep no state, but the other two do:

- The HCOMPRESS decoder keeps its position in global variables, so only one thread may use it at a time.
- The table of random numbers for dithering is filled on first use, and another thread could see it half filled.
"""

import io
import threading
import warnings
from contextlib import nullcontext
from functools import cache

import numpy as np
from astropy.io import fits

from hpxtool.errors import InputError
from hpxtool.fits.cards import format_header
from hpxtool.fits.hdus import Hdu, padded
from hpxtool.io.input import VirtualFile
from hpxtool.types import Array

_VALID_RICE_SETTINGS = {"BLOCKSIZE": (16, 32), "BYTEPIX": (1, 2, 4, 8)}

_HCOMPRESS_LOCK = threading.Lock()
_SET_UP_LOCK = threading.Lock()  # the tiles of a HiPS are opened on several threads


class AstropyTileReader:
    """Reads sections of a compressed image, from any thread."""

    def __init__(self, hdu: Hdu) -> None:
        # astropy's C decoders trust these settings, and can hang or crash on invalid values.
        for number in range(1, 10):
            name = hdu.keywords.word(f"ZNAME{number}")
            if name in _VALID_RICE_SETTINGS and hdu.keywords.count(f"ZVAL{number}") not in _VALID_RICE_SETTINGS[name]:
                raise InputError(f"{hdu.owner} has a compressed image whose {name} is damaged.")
        method = hdu.keywords.word("ZCMPTYPE")
        self._lock = _HCOMPRESS_LOCK if method == "HCOMPRESS_1" else nullcontext()
        # PLIO cannot store negative numbers, so CFITSIO stores uint16 without the offset that BZERO declares.
        self._lacks_offset = (method, hdu.keywords.get("ZBITPIX"), hdu.keywords.get("BZERO")) == ("PLIO_1", 16, 1 << 15)
        with _SET_UP_LOCK, warnings.catch_warnings(action="ignore"):
            if hdu.keywords.word("ZQUANTIZ").startswith("SUBTRACTIVE_DITHER"):
                _fill_dither_table()
            # The HDU list is never closed, because a `VirtualFile` holds no resources.
            self._hdus = fits.open(_single_hdu_file(hdu), memmap=False, do_not_scale_image_data=True, uint=False)
            self._section = self._hdus[1].section
            # astropy initialises itself on the first read, which must not happen on two threads at once.
            self.read((slice(0, 1),) * len(hdu.axes))

    def read(self, slab: tuple[slice, ...]) -> Array:
        with self._lock:
            pixels = np.asarray(self._section[slab])
        return pixels ^ np.int16(-(1 << 15)) if self._lacks_offset else pixels


@cache
def _fill_dither_table() -> None:
    """Make astropy fill its table of random numbers, by dithering a tiny image."""
    image = np.random.default_rng(0).normal(size=(4, 16)).astype(np.float32)
    fits.CompImageHDU(image, quantize_method=1, dither_seed=1).writeto(io.BytesIO())


def _single_hdu_file(hdu: Hdu) -> VirtualFile:
    """Return a FITS file that holds just one extension."""
    headers: bytes = fits.PrimaryHDU().header.tostring().encode() + format_header(hdu.keywords.cards)

    def read(offset: int, count: int) -> bytes:
        header_part = headers[offset : offset + count]
        data = hdu.file.read(hdu.data_offset + max(offset - len(headers), 0), count - len(header_part))
        return (header_part + data).ljust(count, b"\0")

    return VirtualFile(read, len(headers) + padded(hdu.data_size))
