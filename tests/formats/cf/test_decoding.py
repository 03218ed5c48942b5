"""Values, indices, ellipsoids and coordinates of datasets, against netCDF4, xarray, pyproj and CDO."""

import shutil
import subprocess

import healpy
import netCDF4
import numcodecs
import numpy as np
import pyproj
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests.arrays import dataset, load, save, through_fits
from tests.reprojection.skies import full_map, reprojected
from tests.support import index_map, messages_of, need, noise, read

GRID = {"grid_mapping_name": "healpix", "refinement_level": 1, "indexing_scheme": "nested"}
WGS84 = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
LAT_LON = {"lat": np.arange(-75.0, 90, 30), "lon": np.arange(15.0, 360, 30)}


def write_random_encoding(path, rng, *, is_healpix=True):
    dtype = np.dtype(rng.choice(["i1", "u1", "i2", "u2", "i4", "f4", "f8"]))
    shape = {"cell": 48} if is_healpix else {name: len(values) for name, values in LAT_LON.items()}
    stored = rng.integers(0 if dtype.kind == "u" else -9, 20, tuple(shape.values())).astype(dtype)
    stored[stored == -1] = 0  # as an unsigned number, netCDF4 would mask it in the output
    stored.flat[:2] = netCDF4.default_fillvals[dtype.str[1:]] if rng.random() < 0.5 else 0
    choices = {"scale_factor": 0.25, "add_offset": 100.0, "missing_value": dtype.type(7)}
    choices |= {"valid_range": np.array([2, 15], dtype)} if rng.random() < 0.5 else {"valid_max": dtype.type(17)}
    choices |= {"valid_min": dtype.type(1)} | ({"_Unsigned": "true"} if dtype.kind == "i" else {})
    attributes = {name: value for name, value in choices.items() if rng.random() < 0.4}
    # netCDF4 takes a default fill value of floats for data if there is another fill value. hpxtool never does.
    has_fill = rng.random() < 0.4 and (dtype.kind != "f" or not stored.flat[0])
    with netCDF4.Dataset(path, "w") as file:
        for name, length in shape.items():
            file.createDimension(name, length)
            if not is_healpix:
                file.createVariable(name, "f8", name)[:] = LAT_LON[name]
        if is_healpix:
            file.createVariable("crs", "i4").setncatts(GRID)
        variable = file.createVariable("tas", dtype, tuple(shape), fill_value=5 if has_fill else None)
        variable[:] = stored
        variable.setncatts(attributes)
    return path


def by_netcdf4(path):
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file["tas"][:].astype(np.float64), np.nan)


@pytest.mark.parametrize("seed", range(50))
def test_packing_fill_values_and_valid_ranges_equal_netcdf4s(tmp_path, seed):
    source = write_random_encoding(tmp_path / "a.nc", np.random.default_rng(seed))
    expected = by_netcdf4(source)
    assert_array_equal(through_fits(source, tmp_path), [expected])
    hpxtool.ungrid(source, tmp_path / "b.zarr")
    hpxtool.ungrid(tmp_path / "b.zarr", tmp_path / "c.nc")
    assert_array_equal(by_netcdf4(tmp_path / "c.nc"), expected)
    hpxtool.ungrid(source, tmp_path / "mean.nc", nside=1)
    means = np.ma.masked_invalid(expected).reshape(12, 4).mean(1)
    assert_allclose(by_netcdf4(tmp_path / "mean.nc"), means.filled(np.nan), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(15))
def test_so_they_do_on_a_latitude_longitude_grid(workspace, seed):
    source = write_random_encoding(workspace.folder / "a.nc", np.random.default_rng(seed), is_healpix=False)
    target = reprojected(
        workspace, source, workspace.folder / "b.nc", projection="CAR", method="nearest", pixel_size=30
    )
    assert_array_equal(by_netcdf4(target), np.roll(by_netcdf4(source), 6, axis=1))


def test_unsigned_in_zarr_equals_xarrays(tmp_path):
    attributes = {"_Unsigned": "true", "scale_factor": 0.5}
    source = save(dataset({"tas": ("cell", np.arange(-24, 24, dtype=np.int8), attributes)}), tmp_path / "a.zarr")
    assert_array_equal(through_fits(source, tmp_path), [load(source)["tas"]])
    assert load(source)["tas"][0] == 116


@pytest.mark.parametrize("group", [None, "data"])
def test_coordinates_names_the_index(tmp_path, group):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("cell", 4)
        file.createVariable("crs", "i4").setncatts(GRID)
        for name, cells in (("other", [0, 1, 2, 3]), ("own", [15, 11, 7, 3])):
            file.createVariable(name, "i4", "cell").standard_name = "healpix_index"
            file[name][:] = cells
        variable = (file.createGroup(group) if group else file).createVariable("tas", "f4", "cell")
        variable.setncatts({"grid_mapping": "crs", "coordinates": "own"})
        variable[:] = [1, 2, 3, 4]
    assert_array_equal(through_fits(tmp_path / "a.nc", tmp_path)[0, [15, 11, 7, 3]], [1, 2, 3, 4])


def authalic(latitudes):
    """Return authalic latitudes on WGS84, from the northings of an equal-area projection."""
    northing = pyproj.Proj(proj="cea", ellps="WGS84")
    return np.degrees(np.arcsin(northing(0 * latitudes, latitudes)[1] / northing(0, 90)[1]))


@pytest.mark.parametrize(
    "attributes",
    [
        WGS84,
        {"semi_major_axis": 6378137.0, "semi_minor_axis": 6356752.314245},
        {"reference_ellipsoid_name": "WGS 84"},
        {"crs_wkt": pyproj.CRS(4326).to_wkt()},
    ],
    ids=["flattening", "axes", "name", "wkt"],
)
def test_an_ellipsoid_is_honoured_and_preserved(workspace, attributes):
    made = dataset(index_map(128))
    made["crs"].attrs |= attributes
    source, back = save(made, workspace.folder / "a.nc"), workspace.folder / "b.nc"
    lon, lat = np.random.default_rng(0).uniform([0, -90], [360, 90], (300, 2)).T
    np.savetxt(workspace.folder / "in.txt", np.transpose([lon, lat]))
    hpxtool.ungrid(workspace.ungrid(workspace.grid(source)), back)
    assert load(back)["crs"].inverse_flattening == pytest.approx(WGS84["inverse_flattening"])
    for path in (source, workspace.image, back):
        hpxtool.sample(path, workspace.folder / "in.txt", workspace.folder / "out.txt", overwrite=True)
        expected = healpy.ang2pix(128, lon, authalic(lat), nest=True, lonlat=True)
        assert_array_equal(np.loadtxt(workspace.folder / "out.txt")[:, 2], expected)


def test_reproject_and_regions_use_geodetic_latitudes(workspace):
    made = dataset(healpy.pix2ang(256, np.arange(12 * 256**2), nest=True, lonlat=True)[1])
    made["crs"].attrs |= WGS84
    source = save(made, workspace.folder / "a.nc")
    found = load(reprojected(workspace, source, workspace.folder / "b.nc", pixel_size=10, method="bilinear"))
    assert_allclose(found["tas"][:, 3], authalic(found["lat"].values), atol=1e-3)
    cut_out = read(workspace.grid(source, region=(10, 45, 3)))[0]
    assert np.nanmean(cut_out) == pytest.approx(authalic(np.array(45.0)), abs=0.04)


def test_an_index_that_may_be_meant_as_a_value_gets_a_note(workspace):
    made = dataset(np.ones((3, 48)), level=[1000, 850, 500])
    assert "level = 850 to 500" in messages_of(
        workspace.ungrid, save(made, workspace.folder / "a.nc"), select="level=1:850"
    )
    made = dataset(np.ones((3, 48)), level=[1, 2, 3])
    assert "level = 3" in messages_of(workspace.ungrid, save(made, workspace.folder / "a.nc"), select="level=2")


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_labels_flags_and_climatologies_reach_a_latitude_longitude_grid(workspace, suffix):
    flags = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "sea land"}
    made = dataset(
        {"ta": (("member", "time", "cell"), np.ones((2, 1, 48))), "lsm": ("cell", np.ones(48, np.int8), flags)},
        member=["r1", "r2"],
        time=("time", [15.0], {"units": "days since 1961-01-01", "climatology": "clim"}),
    ).assign(clim=(("time", "nv"), [[0.0, 10988]]))
    source = save(made, workspace.folder / f"a{suffix}")
    found = load(reprojected(workspace, source, workspace.folder / "b.nc", projection="CAR"), raw=True)
    assert (list(found["member"]), list(found["lsm"].flag_values)) == (["r1", "r2"], [0, 1])
    assert_array_equal(found[found["time"].climatology], [[0, 10988]])


@pytest.mark.parametrize("units", [("degrees_N", "degrees_E"), ("degreeN", "degree_east")])
def test_every_cf_spelling_of_degrees_is_read(workspace, units):
    axes = {
        name: (name, values, {"units": unit}) for name, values, unit in zip("ab", LAT_LON.values(), units, strict=True)
    }
    source = save(xr.Dataset({"t": (("a", "b"), np.ones((6, 12)))}, axes), workspace.folder / "a.nc")
    assert_allclose(full_map(reprojected(workspace, source, workspace.back)), 1)


def test_a_fill_value_of_zero_gets_a_note_on_a_latitude_longitude_grid(workspace):
    made = xr.Dataset({"pr": (("lat", "lon"), np.eye(6, 12))}, LAT_LON)
    source = save(made, workspace.folder / "a.zarr", zarr_format=2, encoding={"pr": {"_FillValue": 0.0}})
    assert "0 is the fill value" in messages_of(reprojected, workspace, source, workspace.back, nside=1)


def test_a_store_that_is_removed_during_the_run_gives_no_output(workspace, monkeypatch):
    source, read_chunk = save(dataset(noise(4)), workspace.folder / "a.zarr"), zarr.Array.__getitem__

    def remove_then_read(array, index):
        if array.basename == "tas":
            shutil.rmtree(source / "tas", ignore_errors=True)
        return read_chunk(array, index)

    monkeypatch.setattr(zarr.Array, "__getitem__", remove_then_read)
    workspace.refuses("was removed", hpxtool.cubeface, source)


@pytest.mark.parametrize("order", ["nest", "ring"])
def test_cdo_reads_what_is_made_from_its_dialect(workspace, order):
    need(shutil.which("cdo"), "CDO")
    made = dataset({"tas": ("cell", noise(4), {"grid_mapping": "crs"})}).reset_coords("crs")
    made["crs"].attrs = {"grid_mapping_name": "healpix", "healpix_nside": np.int32(4), "healpix_order": order}
    source, target = save(made, workspace.folder / "a.nc"), workspace.folder / "b.nc"
    hpxtool.ungrid(source, target, to_ordering="nested")
    for operator in ("-fldmean", "-remapnn,r7x4"):
        before, after = (
            subprocess.check_output(["cdo", "-s", "-outputf,%.6f", operator, each]) for each in (source, target)
        )
        assert before == after


def test_a_zarr_filter_is_decoded_and_dropped(tmp_path):
    encoding = {"tas": {"filters": [numcodecs.Delta("<i4")]}}
    source = save(dataset(index_map(2, np.int32)), tmp_path / "a.zarr", zarr_format=2, encoding=encoding)
    hpxtool.ungrid(source, tmp_path / "b.zarr")
    written = zarr.open_array(tmp_path / "b.zarr" / "tas")
    assert (written[:].tolist(), written.filters) == (list(range(48)), ())
