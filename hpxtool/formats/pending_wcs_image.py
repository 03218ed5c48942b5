"""The functions of the format `wcs_image`, until they move to its own module."""

from dataclasses import replace

from hpxtool.errors import InputError
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput, OrdinaryImage, WriteTarget, read_map
from hpxtool.formats.wcs_image import METHOD_KEYWORD
from hpxtool.formats.wcs_image.reader import first_sky_image, read_sky_image
from hpxtool.headers.hpx_wcs import is_grid_image
from hpxtool.model.skymap import SkyMap
from hpxtool.reprojection.regridding import Regridding
from hpxtool.reprojection.wcs_grid import WcsGrid


def open_image(input_: OpenInput, options: ReadOptions) -> OrdinaryImage | None:
    hdu = first_sky_image(input_, options)
    if hdu is None or ("HPXVER" in hdu.keywords and is_grid_image(hdu)):
        return None
    note = ""
    if is_grid_image(hdu) and METHOD_KEYWORD not in hdu.keywords:
        # Another program's image in the HEALPix projection may hold an exact map. Only reading it tells.
        try:
            read_map(replace(input_, whole=False), replace(options, nside=None, frame=None), merges=True)
            return None
        except InputError as error:
            note = f"The input is read as an ordinary image, by its WCS alone, since it holds no exact map: {error}"
    sky, grid = read_sky_image(input_, options, hdu)
    return sky.noting(note), grid


def check_image(sky: SkyMap, grid: WcsGrid, target: WriteTarget) -> list[str]:
    return []  # FITS can store every grid and every table


def write_image(sky: SkyMap, regridding: Regridding, grid: WcsGrid, target: WriteTarget) -> int:
    from hpxtool.formats.wcs_image.writer import plan_sky_images

    return target.write(plan_sky_images(sky, regridding, grid), [], "For less, use --region or a larger --pixel-size.")
