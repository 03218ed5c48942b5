"""Decompress tiles with astropy: those compressed with Rice, HCOMPRESS or PLIO, and all quantised tiles."""

import io
import threading
import warnings

import numpy as np
from astropy.io import fits

from hpxtool.errors import InputError
from hpxtool.fits.cards import format_header
from hpxtool.fits.hdus import Hdu, padded
from hpxtool.types import Array

_VALID_RICE_SETTINGS = {"BLOCKSIZE": (16, 32), "BYTEPIX": (1, 2, 4, 8)}


class AstropyTileReader:
    """Reads sections of a compressed image, from any thread."""

    def __init__(self, hdu: Hdu) -> None:
        # astropy's C decoders trust these settings, and can hang or crash on invalid values.
        for number in range(1, 10):
            name = hdu.keywords.word(f"ZNAME{number}")
            if name in _VALID_RICE_SETTINGS and hdu.keywords.count(f"ZVAL{number}") not in _VALID_RICE_SETTINGS[name]:
                raise InputError(f"{hdu.owner} has a compressed image whose {name} is damaged.")
        with warnings.catch_warnings(action="ignore"):
            # The HDU list is never closed, because `_SingleHduFile` holds no resources.
            self._hdus = fits.open(_SingleHduFile(hdu), memmap=False, do_not_scale_image_data=True, uint=False)
            self._section = self._hdus[1].section
            # astropy initialises itself on the first read, which must not happen on two threads at once.
            self._section[(0,) * len(hdu.axes)]

    def read(self, slab: tuple[slice, ...]) -> Array:
        return np.asarray(self._section[slab])


class _SingleHduFile(io.RawIOBase):
    """A virtual FITS file that holds just one extension, and keeps a separate position for each thread.

    A memory map would be simpler, but its pages would count as resident memory.
    """

    def __init__(self, hdu: Hdu) -> None:
        self._hdu = hdu
        self._headers: bytes = fits.PrimaryHDU().header.tostring().encode() + format_header(hdu.keywords.cards)
        self._size = len(self._headers) + padded(hdu.data_size)
        self._thread_state = threading.local()

    def tell(self) -> int:
        return int(getattr(self._thread_state, "position", 0))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._thread_state.position = offset + (0, self.tell(), self._size)[whence]
        return self.tell()

    def read(self, size: int = -1) -> bytes:
        start = self.tell()
        size = max(self._size - start if size < 0 else min(size, self._size - start), 0)
        header_part = self._headers[start : start + size]
        data = self._hdu.file.read(self._hdu.data_offset + max(start - len(self._headers), 0), size - len(header_part))
        self.seek(start + size)
        return (header_part + data).ljust(size, b"\0")
