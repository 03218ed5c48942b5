"""A long series of planes shares its positions, and is read from its stored chunks."""

import subprocess
import sys

import healpy
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.reprojection import tile_store
from tests import arrays

NSIDE, PLANES = 16, 40
STORAGE = {
    "netCDF": ("in.nc", {}),
    "packed": ("in.nc", {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -99, "zlib": True, "chunksizes": (3, 500)}),
    "Zarr": ("in.zarr", {"chunks": (18, 256)}),
}


def series(tmp_path, ordering, storage):
    """Write planes whose blanks all differ, and return the path and the values in ring ordering."""
    random = np.random.default_rng(0)
    values = random.integers(0, 400, (PLANES, 12 * NSIDE**2)).astype(np.float32) / 4
    values[random.random(values.shape) < np.linspace(0, 0.6, PLANES)[:, None]] = np.nan
    made = arrays.dataset({"tas": (("time", "cell"), arrays.reordered(values, "ring", ordering))}, ordering)
    name, encoding = STORAGE[storage]
    arrays.save(made, tmp_path / name, encoding={"tas": encoding})
    return tmp_path / name, values


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("ordering", ["ring", "nested"])
def test_each_plane_has_the_values_of_healpy(tmp_path, ordering, storage):
    path, values = series(tmp_path, ordering, storage)
    for method in ("nearest", "bilinear"):
        hpxtool.reproject(path, tmp_path / f"{method}.nc", pixel_size=3, method=method)
    nearest, bilinear = (arrays.load(tmp_path / name) for name in ("nearest.nc", "bilinear.nc"))
    lon, lat = np.meshgrid(nearest.lon, nearest.lat)
    own = values[:, healpy.ang2pix(NSIDE, lon, lat, lonlat=True)]
    assert_array_equal(nearest.tas, own)
    pixels, weights = healpy.get_interp_weights(NSIDE, lon, lat, lonlat=True)
    around = np.ma.masked_invalid(values[:, pixels])
    means = np.ma.average(around, axis=1, weights=np.broadcast_to(weights, around.shape)).filled(np.nan)
    assert_allclose(bilinear.tas, np.where(np.isnan(own), np.nan, means), rtol=1e-6)


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("ordering", ["ring", "nested"])
def test_a_lower_nside_is_the_mean_of_the_children_with_data(tmp_path, ordering, storage):
    path, values = series(tmp_path, ordering, storage)
    hpxtool.ungrid(path, tmp_path / "out.nc", nside=4)
    children = np.ma.masked_invalid(arrays.reordered(values, "ring", "nested").reshape(PLANES, -1, 16))
    expected = arrays.reordered(children.mean(axis=2).filled(np.nan), "nested", ordering)
    assert_allclose(arrays.load(tmp_path / "out.nc").tas, expected, rtol=1e-6)


@pytest.mark.parametrize("output", ["out.nc", "out.fits"])
def test_area_keeps_the_total_of_each_plane(tmp_path, output):
    path, values = series(tmp_path, "nested", "Zarr")
    hpxtool.reproject(path, tmp_path / output, pixel_size=12, reduce="sum")
    found = arrays.load(tmp_path / output).tas if output == "out.nc" else fits.getdata(tmp_path / output)
    assert_allclose(np.nansum(found, axis=(1, 2), dtype=float), np.nansum(values, axis=1, dtype=float), rtol=1e-6)


@pytest.mark.parametrize("memory", [0, 1 << 26])
@pytest.mark.parametrize("options", [{}, {"method": "area"}, {"region": (10, 40, 35)}, {"nside": 24}], ids=str)
def test_each_plane_of_a_grid_becomes_the_map_that_it_gives_alone(tmp_path, monkeypatch, options, memory):
    hpxtool.reproject(series(tmp_path, "ring", "netCDF")[0], grid := tmp_path / "grid.nc", pixel_size=5)
    options = {"nside": 8, "method": "bilinear", "partial": False} | options
    expected = [hpxtool.reproject(grid, select={"time": at}, **options).to_numpy() for at in (0, 17, PLANES - 1)]
    monkeypatch.setattr(tile_store, "MEMORY_BYTES", memory)
    hpxtool.reproject(grid, tmp_path / "map.nc", **options)
    assert_allclose(arrays.load(tmp_path / "map.nc").tas[[0, 17, -1]], np.squeeze(expected), rtol=1e-6)


@pytest.mark.parametrize(
    "call", ["reproject(path, 'o.nc')", "ungrid(path, 'o.nc', nside=4)", "plot(path, 'o.png', projection='MOL')"]
)
def test_a_climate_file_needs_no_astronomy_library(tmp_path, call):
    path = series(tmp_path, "nested", "netCDF")[0]
    script = f"import sys, hpxtool; path = sys.argv[1]; hpxtool.{call}; print(*sys.modules)"
    script = script.replace("'o.", f"'{tmp_path}/o.")
    modules = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=True).stdout
    assert not {"astropy", "healpy", "xarray", "zarr"} & set(modules.split())
