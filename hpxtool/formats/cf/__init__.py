"""netCDF files, Zarr stores and xarray objects that follow the CF conventions. They need the extra `xarray`."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from hpxtool.choices import Orientation
from hpxtool.errors import OptionError, OutputError, require_extra
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import unchanged_arrays
from hpxtool.formats.arrays.variables import Dataset
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import InMemory, OpenInput, OrdinaryImage, WriteTarget
from hpxtool.io.folders import Folder
from hpxtool.io.urls import is_url
from hpxtool.model.skymap import SkyFrame, SkyMap

if TYPE_CHECKING:
    from hpxtool.reprojection.regridding import RegriddingPlan
    from hpxtool.reprojection.wcs_grid import WcsGrid


def open_map(opened: OpenInput, options: ReadOptions) -> SkyMap:
    from hpxtool.formats.cf.healpix_reader import read_groups

    content = opened.content
    form = "Zarr" if isinstance(content, Folder) else "xarray" if isinstance(content, InMemory) else "netCDF"
    return read_groups(
        opened.name, form, open_groups(opened), options, whole=opened.whole and not options.selects_pixels
    )


def open_groups(opened: OpenInput) -> dict[str, Callable[[], Dataset]]:
    """Return a function for each group that reads its metadata, keyed by the group's path. The root's path is ""."""
    if isinstance(opened.content, InMemory):
        if isinstance(given := opened.content.value, Dataset):
            return {"": lambda: given}
        from hpxtool.formats.cf.xarray_reader import read_dataset

        return {"": lambda: read_dataset(opened.name, given)}
    if isinstance(opened.content, Folder):
        require_extra("xarray", f"{opened.name} is a Zarr store", "zarr")
        from hpxtool.formats.cf.zarr_reader import open_store

        return open_store(opened.content)
    require_extra("xarray", f"{opened.name} is a netCDF or HDF5 file", "netCDF4")
    from hpxtool.formats.cf.netcdf_reader import open_file

    return open_file(opened)


def write_map(sky: SkyMap, target: WriteTarget, *, partial: bool) -> int:
    from hpxtool.formats.arrays.output_blocks import cell_arrangement

    _check_writer(sky, target)
    return _write(sky, target, cell_arrangement(sky, target.output, partial=partial))


def write_faces(sky: SkyMap, target: WriteTarget, orientation: Orientation) -> int:
    _check_writer(sky, target)
    return _write(sky, target, Arrangement(sky.nside, orientation))


def open_image(opened: OpenInput, options: ReadOptions) -> OrdinaryImage | None:
    from hpxtool.formats.cf.latlon_reader import read_latlon

    return read_latlon(opened.name, open_groups(opened), options, whole=opened.whole)


def open_template(opened: OpenInput, frame: SkyFrame, *, needs_wcs: bool) -> "WcsGrid":
    from hpxtool.formats.cf.latlon_reader import read_template

    return read_template(opened.name, open_groups(opened)[""](), frame, needs_wcs=needs_wcs)


def check_image(sky: SkyMap, grid: "WcsGrid", target: WriteTarget) -> list[str]:
    require_extra("xarray", f"{target.output.name} would be a netCDF file", "netCDF4", error=OutputError)
    if not grid.transform.is_graticule:
        raise OptionError(
            f"Cannot write this {grid.projection} grid to netCDF: each row must have one latitude, as in CAR."
        )
    names = ", ".join(table.name for table in sky.auxiliary_tables)
    return [f"Left out the table {names}, which netCDF cannot hold."] if sky.auxiliary_tables else []


def write_image(sky: SkyMap, plan: "RegriddingPlan", grid: "WcsGrid", target: WriteTarget) -> int:
    from hpxtool.formats.cf.latlon_writer import write_latlon

    return write_latlon(sky, plan, grid, target)


def _check_writer(sky: SkyMap, target: WriteTarget) -> None:
    name, is_store = target.output.name, target.output.suffix == ".zarr"
    if not is_store:
        return require_extra("xarray", f"{name} would be a netCDF file", "netCDF4", error=OutputError)
    require_extra("xarray", f"{name} would be a Zarr store", "zarr", error=OutputError)
    if target.scheduler is not None:
        require_extra("xarray", "--scheduler names a Dask cluster", "distributed", error=OutputError)
        arrays = unchanged_arrays(sky)
        if arrays is None or "zarr" not in arrays.values[0].storage or is_url(sky.name):
            raise OptionError(
                "--scheduler needs a Zarr input on a disk, whose values are only rearranged. So it cannot be used with "
                "--nside, --blank or a URL."
            )
    return None


def _write(sky: SkyMap, target: WriteTarget, arrangement: Arrangement) -> int:
    from hpxtool.formats.cf.healpix_writer import cf_dataset

    is_store = target.output.suffix == ".zarr"
    could_be_partial = sky.is_partial and arrangement.structure in ("ring", "nested") and target.convention != "cdo"
    advice = (
        f"For a smaller output, use {'--partial, ' if could_be_partial else ''}--select, --column or a lower --nside."
    )
    target.output.check_size(arrangement.cell_count, advice)  # before anything is read to choose a type
    dataset, notes = cf_dataset(sky, arrangement, target.convention, contiguous=not is_store)
    if is_store:
        from hpxtool.formats.cf.zarr_writer import write_store

        write_store(dataset, target, [*sky.notes, *notes], advice)
    else:
        from hpxtool.formats.cf.netcdf_writer import write_file

        write_file(dataset, target, [*sky.notes, *notes], advice)
    return dataset.nbytes
