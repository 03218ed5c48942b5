"""FITS images of triangular or hexagonal cells, as `resample` writes them."""

from math import prod

from hpxtool.errors import InputError, OptionError
from hpxtool.fits.hdus import Hdu, hdus_to_read
from hpxtool.fits.images import image_pixels
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput
from hpxtool.geometry.pixelisations.overlaps import CELL_CLASSES
from hpxtool.headers.hpx_wcs import image_frame
from hpxtool.headers.image_cards import image_field
from hpxtool.headers.records import read_map_record
from hpxtool.model.resampled_image import ResampledImage
from hpxtool.steps.columns import Candidate


def open_resampled(opened: OpenInput, options: ReadOptions) -> list[ResampledImage]:
    """Return the images that the user chose, or an empty list if `resample` did not write the input."""
    hdus = hdus_to_read(opened.fits, options.hdu) if opened.is_fits else []
    if not hdus or "HPXRESAM" not in hdus[0].keywords:
        return []
    images = [read_resampled(hdu) for hdu in hdus if "HPXRESAM" in hdu.keywords]
    candidates = [Candidate(at, each.field.name, each.field.name, each.field) for at, each in enumerate(images, 1)]
    return [images[at] for at, _ in options.choose_columns(opened.name, candidates)]


def read_resampled(hdu: Hdu) -> ResampledImage:
    if not hdu.is_image or len(hdu.axes) != 2 or not prod(hdu.axes):
        raise InputError(f"{hdu.owner} has the keyword HPXRESAM, but HDU {hdu.title} is not a 2-D image.")
    pixels = image_pixels(hdu)
    field = image_field(hdu.keywords, pixels.dtype, hdu.name)
    scheme = read_map_record(hdu.keywords).resampled_to
    try:
        cells = CELL_CLASSES[scheme](hdu.keywords.count("HPXRESOL"))
    except (KeyError, OptionError) as error:
        raise InputError(f"{hdu.owner} has an invalid HPXRESAM or HPXRESOL.") from error
    return ResampledImage(
        hdu.keywords, scheme, cells, image_frame(hdu.keywords), field, (hdu.axes[1], hdu.axes[0]), pixels
    )
