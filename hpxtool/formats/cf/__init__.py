"""netCDF files and Zarr stores, which need the extra `xarray`."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from hpxtool.choices import Orientation
from hpxtool.errors import HpxError, InputError, OptionError, OutputError
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import unchanged_arrays
from hpxtool.formats.arrays.variables import Dataset
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput, WriteTarget
from hpxtool.model.skymap import SkyMap

_ADVICE = "--select, --column or a lower --nside."


def open_map(entry: OpenInput, request: ReadOptions) -> SkyMap:
    from hpxtool.formats.cf.healpix_reader import read_groups

    return read_groups(entry.name, "Zarr" if isinstance(entry.content, Path) else "netCDF", open_groups(entry), request)


def open_groups(entry: OpenInput) -> dict[str, Callable[[], Dataset]]:
    """A function that gives each group, by its path. That of the root is empty."""
    if isinstance(entry.content, Path):
        _require(f"{entry.name} is a Zarr store", InputError, "zarr")
        from hpxtool.formats.cf.zarr_reader import open_store

        return open_store(entry.name, entry.content)
    _require(f"{entry.name} is a netCDF or HDF5 file", InputError, "netCDF4")
    from hpxtool.formats.cf.netcdf_reader import open_file

    return open_file(entry)


def write_map(sky: SkyMap, delivery: WriteTarget, *, partial: bool) -> int:
    from hpxtool.formats.arrays.output_blocks import cell_arrangement

    _check_writer(sky, delivery)
    return _write(sky, delivery, cell_arrangement(sky, delivery.output, partial=partial))


def write_faces(sky: SkyMap, delivery: WriteTarget, orientation: Orientation) -> int:
    _check_writer(sky, delivery)
    return _write(sky, delivery, Arrangement(sky.nside, orientation))


def _check_writer(sky: SkyMap, delivery: WriteTarget) -> None:
    name, is_store = delivery.output.name, delivery.output.suffix == ".zarr"
    if not is_store:
        return _require(f"{name} would be a netCDF file", OutputError, "netCDF4")
    _require(f"{name} would be a Zarr store", OutputError, "zarr", "dask")
    if delivery.scheduler is not None:
        _require("--scheduler names a Dask cluster", OutputError, "distributed")
        if (arrays := unchanged_arrays(sky)) is None or "zarr" not in arrays.values[0].storage:
            raise OptionError("--scheduler is for a Zarr input whose values only move, so without --nside or --blank.")
    return None


def _write(sky: SkyMap, delivery: WriteTarget, target: Arrangement) -> int:
    from hpxtool.formats.arrays.output_blocks import bundles_of
    from hpxtool.formats.cf.healpix_writer import cf_dataset

    is_store = delivery.output.suffix == ".zarr"
    advice = f"For less, use {'--partial, ' * (sky.index is not None and target.kind in ('ring', 'nested'))}{_ADVICE}"
    delivery.output.check_size(target.count, advice)  # before anything is read to choose a type
    dataset, notes = cf_dataset(sky, target, in_runs=not is_store)
    if is_store:
        from hpxtool.formats.cf.zarr_writer import write_store

        write_store(dataset, bundles_of(sky), delivery, [*sky.notes, *notes], advice)
    else:
        from hpxtool.formats.cf.netcdf_writer import write_file

        write_file(dataset, bundles_of(sky), delivery, [*sky.notes, *notes], advice)
    return dataset.size


def _require(reason: str, error: type[HpxError], *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise error(f"{reason}, which needs {module}. Install it with: pip install 'hpxtool[xarray]'")
