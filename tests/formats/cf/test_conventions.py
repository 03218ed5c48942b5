"""`--convention`: CDO 2.5 and xdggs can each read a map that is written for them."""

import re
import shutil
import subprocess
import warnings
from importlib.util import find_spec
from pathlib import Path

import healpy
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import arrays, support

INSTALLED_CDO = Path(__file__).parents[3] / "build/cdo/bin/cdo"  # by .ci/cdo
LATITUDES = healpy.pix2ang(8, np.arange(768), nest=True, lonlat=True)[1]
RINGS = np.unique(LATITUDES.round(9))
CDO_GRID = {"grid_mapping_name": "healpix", "healpix_nside": np.int32(8), "healpix_order": "nest"}


@pytest.fixture
def cdo():
    """Return a function that runs CDO 2.5 or later, which must have no warning."""
    program = INSTALLED_CDO if INSTALLED_CDO.exists() else shutil.which("cdo")
    shown = program and subprocess.run([program, "--version"], capture_output=True, text=True)
    version = shown and re.search(r"version (\d+)\.(\d+)", shown.stdout + shown.stderr)
    support.need(version and tuple(map(int, version.groups())) >= (2, 5), "CDO 2.5")

    def run(*arguments):
        result = subprocess.run([program, "-s", *arguments], capture_output=True, text=True, check=True)
        assert "warning" not in result.stderr.lower()

    return run


@pytest.fixture
def libraries():
    support.need(find_spec("xdggs") and find_spec("easygems"), "xdggs or easygems")
    with warnings.catch_warnings(action="ignore"):
        import easygems.healpix
        import xdggs
    return xdggs, easygems.healpix


def write_latitudes(command, target, *options):
    """Write a map of nside 8 whose variable `t` is the latitude."""
    source = target.with_name("in.nc")
    if command == "reproject":
        lat = xr.DataArray(np.arange(-89.5, 90), dims="lat", attrs={"units": "degrees_north"})
        lon = xr.DataArray(np.arange(0.0, 360, 10), dims="lon", attrs={"units": "degrees_east"})
        xr.Dataset({"t": (lat + 0 * lon).drop_attrs()}, {"lat": lat, "lon": lon}).to_netcdf(source)
        options += ("--nside", "8", "--method", "bilinear")
    elif command == "bin":
        rows = np.transpose([*healpy.pix2ang(8, np.arange(768), nest=True, lonlat=True), LATITUDES])
        np.savetxt(source := target.with_name("in.csv"), rows, delimiter=",", header="ra,dec,t", comments="")
        options += ("--nside", "8", "--reduce", "t=mean")
    else:
        arrays.save(arrays.dataset({"t": ("cell", LATITUDES)}), source)
    result = support.run_here(command, *options, source, target)
    assert result.returncode == 0, result.stderr
    return "t_mean" if command == "bin" else "t"


@pytest.mark.parametrize(
    ("command", "ordering"),
    [("convert", "ring"), ("ungrid", "nested"), ("merge", "ring"), ("reproject", "nested"), ("bin", "nested")],
)
def test_cdo_takes_zonal_means(tmp_path, cdo, libraries, command, ordering):
    name = write_latitudes(command, target := tmp_path / "out.nc", "--convention", "cdo", "--to-ordering", ordering)
    cdo("zonmean", target, tmp_path / "zonal.nc")
    zonal = arrays.load(tmp_path / "zonal.nc")
    assert_allclose(np.sort(zonal.lat), RINGS, atol=1e-6)
    assert_allclose(zonal[name].squeeze(), zonal.lat, atol=1e-4)
    found = libraries[1].attach_coords(arrays.load(target))
    assert_allclose(found[name], found.lat, atol=1e-4)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_xdggs_reads_what_is_made_from_a_file_for_cdo(tmp_path, libraries, name):
    made = xr.Dataset({"t": ("cell", LATITUDES, {"grid_mapping": "crs"}), "crs": ((), 0, CDO_GRID | {"note": "x"})})
    source = arrays.save(made, tmp_path / "in.nc")
    assert "Left out note from" in support.messages_of(hpxtool.convert, source, tmp_path / name, convention="cf")
    found = arrays.load(tmp_path / name)
    assert_allclose(libraries[0].decode(found, convention="cf").dggs.cell_centers().latitude, found.t, atol=1e-9)
    hpxtool.convert(source, tmp_path / name, overwrite=True)
    assert CDO_GRID.items() <= arrays.load(tmp_path / name).crs.attrs.items()


def test_cdo_gets_the_full_sky_and_bounds_in_the_unit_of_the_time(tmp_path, cdo):
    edges = xr.date_range("2020-01-01", periods=4).values
    values = np.arange(3.0)[:, None] + LATITUDES[100:300]
    cells = ("cell", np.arange(100, 300), {"standard_name": "healpix_index"})
    made = arrays.dataset({"t": (("time", "cell"), values)}, nside=8, cell=cells, time=edges[:-1] + np.diff(edges) / 2)
    made["time_bnds"] = ("time", "nv"), np.c_[edges[:-1], edges[1:]]
    made.time.attrs["bounds"] = "time_bnds"
    source = arrays.save(made, tmp_path / "in.nc", unlimited_dims=["time"])
    hpxtool.convert(source, tmp_path / "out.nc", convention="cdo")
    assert_array_equal(arrays.load(tmp_path / "out.nc").time_bnds, made.time_bnds)
    cdo("timmean", tmp_path / "out.nc", tmp_path / "mean.nc")
    cdo("zonmean", tmp_path / "mean.nc", tmp_path / "zonal.nc")
    zonal = arrays.load(tmp_path / "zonal.nc").dropna("lat")
    assert_allclose(np.sort(zonal.t.squeeze()), np.unique(LATITUDES[100:300].round(9)) + 1, atol=1e-4)
    assert_array_equal(zonal.time_bnds, [edges[[0, -1]]])


@pytest.mark.parametrize(
    ("convert", "name", "options", "message"),
    [
        (hpxtool.convert, "out.fits", {"convention": "cf"}, "needs a `target` that ends in .nc or .zarr"),
        (hpxtool.convert, "out.nc", {"convention": "cdo", "partial": True}, "cannot be used with partial=True"),
        (hpxtool.convert, "out.nc", {"convention": "cf"}, "CF cannot describe nside 3"),
        (hpxtool.convert, "out.nc", {"convention": "nextgems"}, "must be one of"),
        (hpxtool.reproject, "out.nc", {"convention": "cdo"}, 'need projection="healpix"'),
    ],
)
def test_a_convention_that_cannot_apply_is_refused(workspace, convert, name, options, message):
    with pytest.raises(hpxtool.OptionError, match=message):
        convert(support.write_map(workspace.map, np.zeros(108)), workspace.folder / name, **options)
    assert not (workspace.folder / name).exists()
