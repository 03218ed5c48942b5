"""`reproject` to and from netCDF on a grid of latitudes and longitudes."""

from functools import partial

import healpy
import numpy as np
import pytest
import xarray
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import support
from tests.reprojection.skies import centres, full_map, reprojected, smooth
from tests.support import UNSEEN, index_map, noise, write_map


def opened(workspace, source=None, **options):
    return xarray.load_dataset(reprojected(workspace, source, workspace.folder / "latlon.nc", **options))


@pytest.mark.parametrize("options", [{}, {"region": (355, 50, 20)}, {"pixel_size": 7}], ids=str)
def test_each_value_stands_at_its_coordinates(workspace, options):
    values = np.where(noise(16) > 1, UNSEEN, noise(16)).astype(np.float32)
    write_map(
        workspace.map, {"N": index_map(16, np.uint16), "lat": values, "a/b": noise(16) > 0}, TUNIT2="K", ORIGIN="here"
    )
    found = opened(workspace, method="nearest", **options)
    assert (np.diff(found.lon) > 0).all()
    assert (np.diff(found.lat) > 0).all()
    assert_allclose(found.lon_bnds.mean("bnds"), found.lon)
    assert abs(found.lat_bnds).max() == 90 or "region" in options
    # Centres on the edge of a pixel may fall to either side.
    pixels = [healpy.ang2pix(16, *np.meshgrid(found.lon + nudge, found.lat), lonlat=True) for nudge in (-1e-9, 1e-9)]
    assert np.equal(pixels, found.N.values).any(axis=0).all()
    assert_array_equal(found.lat_, np.where(values < -1e30, np.nan, values)[found.N])
    assert_array_equal(found.a_b, (noise(16) > 0)[found.N])
    assert (found.N.dtype, found.lat_.units, found.ORIGIN, found.lon.units) == ("uint16", "K", "here", "degrees_east")
    assert "reprojected to CAR" in found.history


def test_climate_data_keeps_its_axes_and_attributes(workspace):
    source = support.corpus("arrays/cdo_levels.nc")
    before, after = xarray.load_dataset(source), opened(workspace, source, pixel_size=10, method="area")
    weights = np.sin(np.radians(after.lat_bnds)).diff("bnds").squeeze()
    assert (after.Conventions, after.lat.standard_name) == ("CF-1.13", "latitude")
    for name in ("P", "T"):
        old, new = before[name], after[name]
        assert (new.dims, new.attrs.get("units")) == ((*old.dims[:-1], "lat", "lon"), old.attrs.get("units"))
        assert "grid_mapping" not in new.attrs
        assert_allclose(new.weighted(weights).mean(["lat", "lon"]), old.mean(old.dims[-1]), rtol=1e-3, atol=1e-3)
        for dim in old.dims[:-1]:
            assert_array_equal(new[dim], old[dim])


def test_coordinates_beside_the_axes_are_kept(workspace):
    crs = ((), 0, {"grid_mapping_name": "healpix", "healpix_nside": 1, "healpix_order": "nest"})
    values = (("time", "cell"), np.ones((2, 12)), {"grid_mapping": "crs"})
    coordinates = {"time": [5, 6], "height": ((), 2.0, {"units": "m"}), "step": ("time", [1.5, np.nan])}
    xarray.Dataset({"tas": values, "crs": crs}, coordinates).to_netcdf(workspace.folder / "map.nc")
    found = opened(workspace, workspace.folder / "map.nc").tas
    assert (found.height, found.height.units) == (2, "m")
    assert_array_equal(found.step, [1.5, np.nan])


def test_every_plane_of_a_long_series_keeps_its_place(workspace):
    np.save(workspace.folder / "series.npy", np.arange(40.0).reshape(2, 20, 1) + np.zeros(48))
    options = {"source": workspace.folder / "series.npy", "ordering": "ring", "frame": "earth"}
    expected = np.arange(40.0).reshape(2, 20, 1, 1) + np.zeros((6, 12))
    (found,) = (each for each in opened(workspace, **options).data_vars.values() if each.ndim == 4)
    assert_allclose(found, expected)
    for name in ("image.fits", "image.fits.gz", "image.fits.fz"):
        cube, _ = support.read(
            reprojected(workspace, target=workspace.folder / name, **options), name.endswith("fz") * 1
        )
        assert_allclose(cube, expected)


def test_only_a_graticule_goes_to_netcdf(workspace):
    write_map(workspace.map, noise(1))
    with pytest.raises(hpxtool.OptionError, match="each row must have one latitude"):
        opened(workspace, projection="MOL")
    with pytest.raises(hpxtool.OptionError, match='projection="healpix"'):
        reprojected(workspace, target=workspace.folder / "image.npy")


def write_grid(path, lon, lat, dims=("time", "latitude", "longitude"), **more):
    """As a reanalysis is: float32 coordinates, and packed values."""
    values = smooth(*np.meshgrid(lon, lat)) + np.array([0, 10])[:, None, None]
    coordinates = {"time": ("time", [6, 18], {"units": "hours since 2020-01-01"})}
    coordinates |= {"latitude": np.float32(lat), "longitude": np.float32(lon)}
    variables = {"t2m": (("time", "latitude", "longitude"), values, {"units": "K"}), **more}
    dataset = xarray.Dataset(variables, coordinates, {"title": "weather"}).transpose(*dims)
    packing = {"t2m": {"dtype": "i2", "scale_factor": 5e-4, "add_offset": 8.0, "_FillValue": -32767}}
    (dataset.to_netcdf if path.suffix == ".nc" else partial(dataset.to_zarr, zarr_format=2))(path, encoding=packing)
    return path


GRIDS = {
    "rows on the poles, from the north": (np.arange(0, 360, 1.2), np.linspace(90, -90, 151)),
    "from the date line": (np.arange(-179, 180, 2), np.arange(-89.25, 90, 1.5)),
    "westwards, with a meridian twice": (np.linspace(360, 0, 271), np.linspace(-90, 90, 136)),
    "numbered anew at longitude 0": (np.arange(181, 540, 2) % 360, np.arange(-89, 90, 2)),
}


@pytest.mark.parametrize("method", ["nearest", "bilinear", "area"])
@pytest.mark.parametrize("name", GRIDS)
def test_a_grid_becomes_a_whole_map(workspace, name, method):
    source = write_grid(workspace.folder / "grid.nc", *GRIDS[name])
    found = xarray.load_dataset(reprojected(workspace, source, workspace.folder / "map.nc", nside=16, method=method))
    expected = healpy.ud_grade(smooth(*centres(64)), 16) if method == "area" else smooth(*centres(16))
    allowed = {"nearest": 0.05, "bilinear": 1e-3, "area": 6e-3}[method]
    assert_allclose(found.t2m, [expected, expected + 10], atol=allowed)
    assert (found.t2m.units, found.title, found.crs.indexing_scheme) == ("K", "weather", "ring")
    assert_array_equal(found.time, xarray.load_dataset(source).time)
    assert hpxtool.info(workspace.folder / "map.nc")["frame"] == "earth"


def test_a_region_of_a_store_becomes_a_partial_map(workspace):
    lon, lat, dims = np.arange(-20.0, 31), np.arange(70.0, 29, -1), ("longitude", "time", "latitude")
    source = write_grid(workspace.folder / "grid.zarr", lon, lat, dims, zonal=("latitude", lat))
    with pytest.warns(hpxtool.HpxNotice, match="Left out zonal"):
        found = full_map(reprojected(workspace, source, workspace.back, nside=32, select="time=1", method="bilinear"))
    lons, lats = centres(32)
    is_inside = (np.abs((lons + 180) % 360 - 185) < 25.5) & (np.abs(lats - 50) < 20.5)
    assert_array_equal(np.isfinite(found), is_inside)
    assert_allclose(found[is_inside], 10 + smooth(lons, lats)[is_inside], atol=0.02)


def test_a_sky_returns_with_what_its_values_mean(workspace):
    columns = {"Q_STOKES": smooth(*centres(16)), "U_STOKES": np.ones(3072), "PROB": np.full(3072, 1 / 3072)}
    write_map(workspace.map, columns, COORDSYS="C", RADESYS="FK4", POLCCONV="IAU")
    direct = reprojected(workspace, target=workspace.folder / "direct.fits", projection="healpix", to_frame="galactic")
    grid = reprojected(workspace, target=workspace.folder / "grid.nc", pixel_size=1, method="bilinear")
    with pytest.warns(hpxtool.HpxNotice, match="PROB is still per pixel"):
        back = reprojected(workspace, grid, workspace.back, nside=16, to_frame="galactic", method="bilinear")
    for column in (0, 1):
        assert np.median(np.abs(full_map(back, column) - full_map(direct, column))) < 1e-3
    assert full_map(back, 2).sum() == pytest.approx(1)
    header = fits.getheader(back, 1)
    assert (header["POLCCONV"], header["COORDSYS"], str(header["HISTORY"]).count("reprojected")) == ("IAU", "G", 2)


def test_grids_that_are_not_even_or_not_true_are_refused(workspace):
    lon, gaussian = np.arange(0, 360, 3.75), np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))
    workspace.refuses("uneven ones", hpxtool.reproject, write_grid(workspace.folder / "gauss.nc", lon, gaussian))
    workspace.refuses("too few", hpxtool.reproject, write_grid(workspace.folder / "row.nc", lon, [10.0]))
    workspace.refuses(
        "beyond the sphere", hpxtool.reproject, write_grid(workspace.folder / "over.nc", lon, np.arange(0, 180, 5))
    )
    even = write_grid(workspace.folder / "even.nc", lon, np.arange(-80, 81, 5))
    workspace.refuses("`hpxtool.reproject` converts it to a map", hpxtool.grid, even)
    rotated = xarray.load_dataset(even).assign(pole=((), 0, {"grid_mapping_name": "rotated_latitude_longitude"}))
    rotated.t2m.attrs["grid_mapping"] = "pole"
    rotated.to_netcdf(workspace.folder / "rotated.nc")
    workspace.refuses("not geographic coordinates", hpxtool.reproject, workspace.folder / "rotated.nc")
