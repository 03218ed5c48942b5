"""Tiles that astropy unpacks for us: Rice, HCOMPRESS, PLIO, and any that were quantised."""

import io
import threading
import warnings

import numpy as np
from astropy.io import fits

from hpxtool.errors import InputError
from hpxtool.fits.cards import format_header
from hpxtool.fits.hdus import Hdu, padded
from hpxtool.types import Array

_RICE_SETTINGS = {"BLOCKSIZE": (16, 32), "BYTEPIX": (1, 2, 4, 8)}


class AstropyTiles:
    def __init__(self, hdu: Hdu) -> None:
        # astropy's C decoders trust these counts, and can hang or crash on wild ones.
        for number in range(1, 10):
            name = hdu.keywords.word(f"ZNAME{number}")
            if name in _RICE_SETTINGS and hdu.keywords.count(f"ZVAL{number}") not in _RICE_SETTINGS[name]:
                raise InputError(f"{hdu.owner} has a compressed image whose {name} is damaged.")
        with warnings.catch_warnings(action="ignore"):
            # Closing the list would close only the view, which holds nothing.
            self._hdus = fits.open(_SingleHduFile(hdu), memmap=False, do_not_scale_image_data=True, uint=False)
            self._section = self._hdus[1].section
            self._section[(0,) * len(hdu.axes)]  # what astropy sets up on first use must not happen on two threads

    def read(self, slab: tuple[slice, ...]) -> Array:
        return np.asarray(self._section[slab])


class _SingleHduFile(io.RawIOBase):
    """A file of this HDU alone, with a position for each thread. A memory map's pages would count as resident."""

    def __init__(self, hdu: Hdu) -> None:
        self._hdu = hdu
        self._front: bytes = fits.PrimaryHDU().header.tostring().encode() + format_header(hdu.keywords.cards)
        self._size = len(self._front) + padded(hdu.data_size)
        self._thread = threading.local()

    def tell(self) -> int:
        return int(getattr(self._thread, "position", 0))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._thread.position = offset + (0, self.tell(), self._size)[whence]
        return self.tell()

    def read(self, size: int = -1) -> bytes:
        start = self.tell()
        size = max(self._size - start if size < 0 else min(size, self._size - start), 0)
        front = self._front[start : start + size]
        data = self._hdu.file.read(self._hdu.data_offset + max(start - len(self._front), 0), size - len(front))
        self.seek(start + size)
        return (front + data).ljust(size, b"\0")
