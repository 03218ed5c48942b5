"""FITS images on a HEALPix grid, as `grid` and `cubeface` write them."""

from contextlib import suppress
from dataclasses import replace

from hpxtool.errors import InputError
from hpxtool.fits.hdus import hdus_to_read
from hpxtool.formats.read_options import ReadOptions, choose_columns
from hpxtool.formats.registry import OpenInput
from hpxtool.headers.frames import described_frame
from hpxtool.headers.hpx_wcs import is_grid_image
from hpxtool.model.selection import selected
from hpxtool.model.skymap import SkyMap


def can_open(entry: OpenInput, request: ReadOptions) -> bool:
    hdus = hdus_to_read(entry.fits, request.hdu)
    is_ours = bool(hdus) and hdus[0].is_image and any(each in hdus[0].keywords for each in ("HPXVER", "HPXMETH"))
    return is_ours or (bool(hdus) and is_grid_image(hdus[0]))


def open_map(entry: OpenInput, request: ReadOptions) -> SkyMap:
    from hpxtool.formats.hpx_image.reader import read_images, warn_of_disagreements

    ordering = request.output_ordering or request.ordering
    sky = read_images(entry.fits, request.hdu, ordering=ordering, trust_wcs=request.trust_wcs, whole=entry.whole)
    labels = [(number, column.field.name, column.name) for number, column in enumerate(sky.columns, 1)]
    columns = [sky.columns[at] for at in choose_columns(entry.name, labels, request.choices)]
    keywords = hdus_to_read(entry.fits, request.hdu)[0].keywords
    request.check_frame(entry.name, sky.frame.name)
    name = request.frame or (None if sky.frame.name else request.default_frame)
    sky = replace(sky, columns=columns, frame=described_frame(name, keywords) if name else sky.frame)
    if entry.whole:
        warn_of_disagreements(_planes_to_read(sky, request))
    return sky


def _planes_to_read(sky: SkyMap, request: ReadOptions) -> SkyMap:
    with suppress(InputError):  # the door may yet find the axis in a bands table
        return selected(sky, request.selection) if request.selection else sky
    return sky
