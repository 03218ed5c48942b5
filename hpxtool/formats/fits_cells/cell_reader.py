"""Reading the images of `resample`."""

from math import prod

from hpxtool.errors import InputError, OptionError
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.pixels import image_pixels
from hpxtool.geometry.overlaps import CELL_KINDS
from hpxtool.headers.recognition import image_frame
from hpxtool.headers.records import read_map_record
from hpxtool.headers.values import image_field
from hpxtool.sources.cell_image import Resampled


def is_resampled(hdu: Hdu) -> bool:
    return "HPXRESAM" in hdu.keywords


def read_resampled(hdu: Hdu) -> Resampled:
    if not hdu.is_image or len(hdu.axes) != 2 or not prod(hdu.axes):
        raise InputError(f"{hdu.owner} says that it was resampled, but HDU {hdu.title} is not such an image.")
    pixels = image_pixels(hdu)
    field = image_field(hdu.keywords, pixels.dtype, hdu.name)
    scheme = read_map_record(hdu.keywords).resampled_to
    try:
        cells = CELL_KINDS[scheme](hdu.keywords.count("HPXRESOL"))
    except (KeyError, OptionError) as error:
        raise InputError(f"{hdu.owner} has an HPXRESAM or HPXRESOL that hpxtool never writes.") from error
    return Resampled(hdu.keywords, scheme, cells, image_frame(hdu.keywords), field, (hdu.axes[1], hdu.axes[0]), pixels)
