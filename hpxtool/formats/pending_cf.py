"""The image functions of the format `cf`, until they move to its own module."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from hpxtool.errors import HpxError, OptionError
from hpxtool.formats.cf import open_groups
from hpxtool.formats.cf import open_map as open_map
from hpxtool.formats.cf import write_faces as write_faces
from hpxtool.formats.cf import write_map as write_map
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput, OrdinaryImage, WriteTarget
from hpxtool.model.skymap import SkyMap

if TYPE_CHECKING:
    from hpxtool.reprojection.regridding import Regridding
    from hpxtool.reprojection.wcs_grid import WcsGrid


def open_image(input_: OpenInput, options: ReadOptions) -> OrdinaryImage | None:
    from hpxtool.formats.cf.latlon_reader import read_latlon

    return read_latlon(input_.name, open_groups(input_), options)


def check_image(sky: SkyMap, grid: "WcsGrid", target: WriteTarget) -> list[str]:
    if find_spec("netCDF4") is None:
        raise HpxError("netCDF output needs the extra hpxtool[xarray]. Install it with: pip install 'hpxtool[xarray]'")
    if not grid.is_graticule:
        raise OptionError(
            f"A .nc image needs rows of one latitude, as CAR has, and this {grid.projection} grid has none."
        )
    names = ", ".join(table.name for table in sky.companions)
    return [f"netCDF has no place for the table {names}."] if sky.companions else []


def write_image(sky: SkyMap, regridding: "Regridding", grid: "WcsGrid", target: WriteTarget) -> int:
    from hpxtool.formats.cf.latlon_writer import write_latlon

    return write_latlon(sky, regridding, grid, target)
