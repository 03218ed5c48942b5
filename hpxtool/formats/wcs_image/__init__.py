"""Ordinary FITS images with a celestial WCS, which hold no exact HEALPix map."""

from contextlib import ExitStack

from hpxtool.errors import InputError
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput, OrdinaryImage, WriteTarget
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.reprojection.regridding import RegriddingPlan
from hpxtool.reprojection.wcs_grid import WcsGrid


def open_image(opened: OpenInput, options: ReadOptions) -> OrdinaryImage | None:
    from hpxtool.formats.wcs_image.reader import read_ordinary_image

    return read_ordinary_image(opened, options)


def open_template(opened: OpenInput, frame: SkyFrame, *, needs_wcs: bool) -> WcsGrid:
    from hpxtool.formats.wcs_image.grids import template_grid

    grid = template_grid(opened.file)
    if grid.frame.name is None and frame.name is not None:
        raise InputError(
            f"--like {opened.name} has {grid.transform.wcs.wcs.ctype[0]} axes, whose frame hpxtool does not know."
        )
    return grid


def check_image(sky: SkyMap, grid: WcsGrid, target: WriteTarget) -> list[str]:
    named = [axis.name for axis in sky.axes if axis.labels]
    return [f"The image does not record the names of the planes of {name}. Choose them by index." for name in named]


def write_image(sky: SkyMap, plan: RegriddingPlan, grid: WcsGrid, target: WriteTarget) -> int:
    from hpxtool.formats.wcs_image.writer import plan_wcs_images

    advice = "For a smaller output, use --region or a larger --pixel-size."
    with ExitStack() as stack:
        return target.write_plan(plan_wcs_images(sky, plan.start(stack, progress=target.progress), grid), [], advice)
