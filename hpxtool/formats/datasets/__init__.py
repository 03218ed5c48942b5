"""netCDF files and Zarr stores, which need the extra `xarray`."""

from importlib.util import find_spec
from pathlib import Path

from hpxtool.errors import HpxError, InputError
from hpxtool.formats.entry import Entry
from hpxtool.formats.request import Request
from hpxtool.sources.skymap import SkyMap


def open_map(entry: Entry, request: Request) -> SkyMap:
    from hpxtool.formats.datasets.dataset_reader import read_groups

    if isinstance(entry.content, Path):
        _require(f"{entry.name} is a Zarr store", InputError, "zarr")
        from hpxtool.formats.datasets.zarr_stores import open_store

        return read_groups(entry.name, "Zarr", open_store(entry.name, entry.content), request)
    _require(f"{entry.name} is a netCDF or HDF5 file", InputError, "netCDF4")
    from hpxtool.formats.datasets.netcdf_files import open_file

    return read_groups(entry.name, "netCDF", open_file(entry), request)


def _require(reason: str, error: type[HpxError], *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise error(f"{reason}, which needs {module}. Install it with: pip install 'hpxtool[xarray]'")
