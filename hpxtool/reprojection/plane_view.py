"""One column of a map as a projected image in memory, for a picture."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpxtool.errors import warn
from hpxtool.numerics.types import Array
from hpxtool.reprojection.computing import computed
from hpxtool.reprojection.healpix_grid import HealpixGrid
from hpxtool.reprojection.interpolation import true_floats
from hpxtool.reprojection.pixel_grid import centres
from hpxtool.reprojection.region import Disc
from hpxtool.reprojection.regridding import Regridding
from hpxtool.reprojection.rotation import Rotation, frame_title
from hpxtool.reprojection.sky_fields import Field
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sources.converted import as_floats
from hpxtool.sources.meaning import stokes_pairs
from hpxtool.sources.rescaled import rescaled
from hpxtool.sources.skymap import Column, SkyFrame, SkyMap


@dataclass(frozen=True)
class View:
    values: Array
    """The true values, with row 0 at the bottom and NaN for blanks."""
    on_sky: Array
    grid: WcsGrid
    notes: list[str]

    @property
    def wcs(self) -> Any:
        return self.grid.wcs


def view_of(
    sky: SkyMap, column: Column, *, projection: str | None, frame: SkyFrame, disc: Disc | None, width: int
) -> View:
    """`width` is the longer side. Pixels of the map show as they are, or as means where they are too small to see."""
    field = Field(projection, frame, disc)
    grid = field.grid(field.width / width, holds_all=disc is None)
    pairs, stranded = stokes_pairs(sky.columns) if Rotation.between(sky.frame, frame, sky.name) else ([], [])
    at = next(at for at, each in enumerate(sky.columns) if each is column)
    if at in stranded:
        warn(f"{column.name} is not a Q with its U, so it still refers to {frame_title(sky.frame)} north.")
    partners = [sky.columns[q + u - at] for q, u in pairs if at in (q, u)]
    nside = sky.nside
    while nside % 2 == 0 and HealpixGrid(nside // 2).pixel_size < 1.4 * grid.pixel_size:
        nside //= 2
    shown = rescaled(replace(sky, columns=[column, *partners]), nside, "mean", keep_all=True)
    shown = replace(shown, columns=[as_floats(each) if grid.has_rim else each for each in shown.columns])
    regridding = Regridding(shown, HealpixGrid(nside, sky.frame), grid, "nearest")
    with ExitStack() as stack:
        regridding.prepare(stack, progress=False)
        bands = stack.enter_context(
            computed(partial(regridding.read, each) for each in regridding.bands(range(len(shown.columns))))
        )
        values = np.concatenate(
            [true_floats(regridding.recipes[0].result, band[0]).astype(np.float64) for band in bands]
        )
    on_sky = grid.is_on_sky(*centres(grid.window)) if grid.has_rim else np.ones(grid.shape, bool)
    return View(values, on_sky, grid, field.notes)
