"""`reproject` to netCDF on a grid of latitudes and longitudes."""

import healpy
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import support
from tests.reprojection.skies import reprojected
from tests.support import UNSEEN, index_map, noise, write_map


def opened(shop, source=None, **options):
    return xarray.load_dataset(reprojected(shop, source, shop.folder / "latlon.nc", **options))


@pytest.mark.parametrize("options", [{}, {"region": (355, 50, 20)}, {"pixel_size": 7}], ids=str)
def test_each_value_stands_at_its_coordinates(shop, options):
    values = np.where(noise(16) > 1, UNSEEN, noise(16)).astype(np.float32)
    write_map(shop.map, {"N": index_map(16, np.uint16), "lat": values, "a/b": noise(16) > 0}, TUNIT2="K", ORIGIN="here")
    found = opened(shop, method="nearest", **options)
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


def test_climate_data_keeps_its_axes_and_attributes(shop):
    source = support.corpus("arrays/cdo_levels.nc")
    before, after = xarray.load_dataset(source), opened(shop, source, pixel_size=10, method="area")
    weights = np.sin(np.radians(after.lat_bnds)).diff("bnds").squeeze()
    assert (after.Conventions, after.lat.standard_name) == ("CF-1.13", "latitude")
    for name in ("P", "T"):
        old, new = before[name], after[name]
        assert (new.dims, new.attrs.get("units")) == ((*old.dims[:-1], "lat", "lon"), old.attrs.get("units"))
        assert "grid_mapping" not in new.attrs
        assert_allclose(new.weighted(weights).mean(["lat", "lon"]), old.mean(old.dims[-1]), rtol=1e-3, atol=1e-3)
        for dim in old.dims[:-1]:
            assert_array_equal(new[dim], old[dim])


def test_coordinates_beside_the_axes_are_kept(shop):
    crs = ((), 0, {"grid_mapping_name": "healpix", "healpix_nside": 1, "healpix_order": "nest"})
    values = (("time", "cell"), np.ones((2, 12)), {"grid_mapping": "crs"})
    coordinates = {"time": [5, 6], "height": ((), 2.0, {"units": "m"}), "step": ("time", [1.5, np.nan])}
    xarray.Dataset({"tas": values, "crs": crs}, coordinates).to_netcdf(shop.folder / "map.nc")
    found = opened(shop, shop.folder / "map.nc").tas
    assert (found.height, found.height.units) == (2, "m")
    assert_array_equal(found.step, [1.5, np.nan])


def test_every_plane_of_a_long_series_keeps_its_place(shop):
    np.save(shop.folder / "series.npy", np.arange(40.0).reshape(2, 20, 1) + np.zeros(48))
    options = {"source": shop.folder / "series.npy", "ordering": "ring", "frame": "earth"}
    expected = np.arange(40.0).reshape(2, 20, 1, 1) + np.zeros((6, 12))
    (found,) = (each for each in opened(shop, **options).data_vars.values() if each.ndim == 4)
    assert_allclose(found, expected)
    for name in ("image.fits", "image.fits.gz", "image.fits.fz"):
        cube, _ = support.read(reprojected(shop, target=shop.folder / name, **options), name.endswith("fz") * 1)
        assert_allclose(cube, expected)


def test_only_a_graticule_goes_to_netcdf(shop):
    write_map(shop.map, noise(1))
    with pytest.raises(hpxtool.OptionError, match="rows of one latitude"):
        opened(shop, projection="MOL")
    with pytest.raises(hpxtool.OptionError, match="--projection healpix"):
        reprojected(shop, target=shop.folder / "image.npy")
