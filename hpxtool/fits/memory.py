"""astropy's HDUs as the bytes of the FITS file that they would be saved as, so that the readers of files read them."""

import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.io import fits

from hpxtool.errors import as_input_error
from hpxtool.fits.cards import BLOCK_SIZE
from hpxtool.io.input import MemoryFile, Spooler
from hpxtool.objects import AnyHdu, HDUList
from hpxtool.types import Array

Part = bytes | memoryview | Array


def file_of_hdus(name: str, hdus: HDUList | AnyHdu | list[AnyHdu], spooler: Spooler) -> MemoryFile:
    """Return one HDU, or a list of them, as a file in memory. The HDUs are left as they are."""
    with (
        as_input_error(lambda error: f"astropy cannot read {name}, whose file may be closed or cut short: {error}"),
        warnings.catch_warnings(action="ignore"),
    ):
        listed = list(hdus) if isinstance(hdus, list) else [hdus]
        if not (listed and isinstance(listed[0], fits.PrimaryHDU)):
            listed.insert(0, fits.PrimaryHDU())
        return MemoryFile(name, [part for at, hdu in enumerate(listed) for part in parts_of(hdu, at)], spooler)


def parts_of(hdu: Any, number: int) -> Iterator[Part]:
    """Yield the header, the data and the padding of the HDU at this place in a file."""
    is_primary = not number
    is_unread = "data" not in vars(hdu) and not isinstance(hdu, fits.CompImageHDU)
    if is_unread and isinstance(hdu, fits.PrimaryHDU) == is_primary and (place := hdu.fileinfo()):
        # Asking for the data would make astropy scale it, turn integers with blanks into floats, and edit the header.
        yield hdu.header.tostring().encode()
        if size := hdu.size:
            yield place["file"].readarray(offset=place["datLoc"], dtype=np.uint8, shape=(size,))
            yield bytes(-size % BLOCK_SIZE)
        return
    # Writing swaps the bytes of an array in place and updates the header, so a copy is written.
    if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not isinstance(hdu, fits.CompImageHDU):
        copy = type(hdu)(None if hdu.data is None else hdu.data.copy(), hdu.header.copy())
    else:
        data = None if hdu.data is None else np.broadcast_to(hdu.data, hdu.data.shape)  # a read-only view
        copy = (fits.PrimaryHDU if is_primary else fits.ImageHDU)(data, hdu.header.copy())
    content = io.BytesIO()
    fits.HDUList([copy] if is_primary else [fits.PrimaryHDU(), copy]).writeto(content, output_verify="ignore")
    yield content.getbuffer()[0 if is_primary else BLOCK_SIZE :]
