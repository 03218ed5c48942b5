"""FITS images of triangular or hexagonal cells, as `resample` writes them."""

from hpxtool.fits.hdus import hdus_to_read
from hpxtool.formats.entry import Entry
from hpxtool.formats.fits_cells.cell_reader import is_resampled, read_resampled
from hpxtool.formats.request import Request, chosen
from hpxtool.sources.cell_image import Resampled


def open_resampled(entry: Entry, request: Request) -> list[Resampled]:
    """The chosen images, or none if the input is anything else."""
    hdus = hdus_to_read(entry.fits, request.hdu) if entry.is_fits else []
    if not hdus or not is_resampled(hdus[0]):
        return []
    images = [read_resampled(hdu) for hdu in hdus if is_resampled(hdu)]
    labels = [(number, image.field.name, image.field.name) for number, image in enumerate(images, 1)]
    return [images[at] for at in chosen(entry.name, labels, request.choices)]
