"""FITS images on a HEALPix grid, as `grid` and `cubeface` write them."""

from contextlib import suppress
from dataclasses import replace

from hpxtool.errors import InputError
from hpxtool.fits.hdus import hdus_to_read
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput
from hpxtool.headers.frames import described_frame, relabelled
from hpxtool.headers.hpx_wcs import is_grid_image
from hpxtool.model.skymap import SkyMap
from hpxtool.steps.columns import Candidate
from hpxtool.steps.selection import select_planes


def can_open(opened: OpenInput, options: ReadOptions) -> bool:
    """Return whether the first HDU with data is an image by hpxtool, or any image in the HPX or XPH projection."""
    hdus = hdus_to_read(opened.fits, options.hdu)
    is_by_hpxtool = bool(hdus) and hdus[0].is_image and any(each in hdus[0].keywords for each in ("HPXVER", "HPXMETH"))
    return is_by_hpxtool or (bool(hdus) and is_grid_image(hdus[0]))


def open_map(opened: OpenInput, options: ReadOptions) -> SkyMap:
    """Read the images as a map."""
    from hpxtool.formats.hpx_image.reader import read_images, warn_of_disagreements

    ordering = options.to_ordering or options.ordering
    sky = read_images(opened.fits, options.hdu, ordering=ordering, trust_wcs=options.trust_wcs, whole=opened.whole)
    candidates = [Candidate(at, each.field.name, each.name, each.field) for at, each in enumerate(sky.columns, 1)]
    columns = [replace(sky.columns[at], field=field) for at, field in options.choose_columns(opened.name, candidates)]
    keywords = hdus_to_read(opened.fits, options.hdu)[0].keywords
    options.check_frame(opened.name, sky.frame.name, keywords)
    sky = replace(sky, columns=columns)
    if name := options.frame or (None if sky.frame.name else options.default_frame):
        sky = relabelled(sky, described_frame(name, keywords))

    def check_whole() -> None:
        planes_to_read = sky
        with suppress(InputError):  # the axis may come from a bands table, which is applied later
            planes_to_read = select_planes(sky, options.selection) if options.selection else sky
        warn_of_disagreements(planes_to_read)

    if not opened.whole:
        return replace(sky, check_whole=check_whole)
    check_whole()
    return sky
