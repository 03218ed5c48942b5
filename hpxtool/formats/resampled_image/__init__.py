"""FITS images of triangular or hexagonal cells, as `resample` writes them.

Reading the images of `resample`.
"""

from math import prod

from hpxtool.errors import InputError, OptionError
from hpxtool.fits.hdus import Hdu, hdus_to_read
from hpxtool.fits.images import image_pixels
from hpxtool.formats.read_options import ReadOptions, choose_columns
from hpxtool.formats.registry import OpenInput
from hpxtool.geometry.pixelisations.overlaps import CELL_KINDS
from hpxtool.headers.hpx_wcs import image_frame
from hpxtool.headers.image_cards import image_field
from hpxtool.headers.records import read_map_record
from hpxtool.model.resampled_image import ResampledImage


def open_resampled(entry: OpenInput, request: ReadOptions) -> list[ResampledImage]:
    """The chosen images, or none if the input is anything else."""
    hdus = hdus_to_read(entry.fits, request.hdu) if entry.is_fits else []
    if not hdus or not is_resampled(hdus[0]):
        return []
    images = [read_resampled(hdu) for hdu in hdus if is_resampled(hdu)]
    labels = [(number, image.field.name, image.field.name) for number, image in enumerate(images, 1)]
    return [images[at] for at in choose_columns(entry.name, labels, request.choices)]


def is_resampled(hdu: Hdu) -> bool:
    return "HPXRESAM" in hdu.keywords


def read_resampled(hdu: Hdu) -> ResampledImage:
    if not hdu.is_image or len(hdu.axes) != 2 or not prod(hdu.axes):
        raise InputError(f"{hdu.owner} says that it was resampled, but HDU {hdu.title} is not such an image.")
    pixels = image_pixels(hdu)
    field = image_field(hdu.keywords, pixels.dtype, hdu.name)
    scheme = read_map_record(hdu.keywords).resampled_to
    try:
        cells = CELL_KINDS[scheme](hdu.keywords.count("HPXRESOL"))
    except (KeyError, OptionError) as error:
        raise InputError(f"{hdu.owner} has an HPXRESAM or HPXRESOL that hpxtool never writes.") from error
    return ResampledImage(
        hdu.keywords, scheme, cells, image_frame(hdu.keywords), field, (hdu.axes[1], hdu.axes[0]), pixels
    )
