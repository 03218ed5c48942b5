"""`--like` with the latitudes and longitudes of a dataset."""

import shutil
import subprocess

import healpy
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import arrays, support
from tests.support import noise

GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(16)[0]))
GRIDS = {
    "gaussian": (GAUSSIAN[::-1], np.arange(32) * 11.25 + 0.01),
    "float32, with the poles": (np.linspace(-90, 90, 14, dtype="f4"), np.linspace(-179.9, 170.1, 36, dtype="f4")),
    "stretched, across 0": (np.array([-40.0, -12, -3, 1, 3.5, 9]), np.array([301.0, 340, 355, 359, 2, 7])),
    "narrow and westwards": (np.array([50.0, 57, 61, 70]), np.array([41.0, 30, 24, 11])),
}


def reprojected(folder, lat, lon, values, name="out.nc", attributes=None, **options):
    xr.Dataset(coords={"latitude": lat, "longitude": lon}).to_netcdf(folder / "grid.nc")
    source = arrays.save(arrays.dataset({"tas": ("cell", values, attributes or {"units": "K"})}), folder / "map.nc")
    hpxtool.reproject(source, folder / name, like=folder / "grid.nc", overwrite=True, **options)
    return arrays.load(folder / name) if name.endswith(".nc") else support.read(folder / name)


@pytest.mark.parametrize("grid", GRIDS)
def test_values_equal_healpy_at_the_very_same_coordinates(tmp_path, grid):
    (lat, lon), values = GRIDS[grid], noise(16)
    lons, lats = np.meshgrid(lon.astype(float), lat.astype(float))
    found = reprojected(tmp_path, lat, lon, values, method="nearest")
    arrays.assert_same_bits(found.latitude, lat)
    arrays.assert_same_bits(found.longitude, lon)
    assert_array_equal(found.tas, values[healpy.ang2pix(16, lons, lats, nest=True, lonlat=True)])
    found = reprojected(tmp_path, lat, lon, values, method="bilinear")
    assert_allclose(found.tas, healpy.get_interp_val(values, lons, lats, nest=True, lonlat=True), atol=1e-9)


@pytest.mark.parametrize("grid", GRIDS)
def test_a_total_is_divided_among_the_cells_by_their_areas(tmp_path, grid):
    pixel_area = healpy.nside2pixarea(64)
    found = reprojected(
        tmp_path, *GRIDS[grid], np.full(12 * 64**2, pixel_area), attributes={"cell_methods": "area: sum"}
    )
    heights, widths = np.diff(np.sin(np.radians(found.latitude_bnds))), np.diff(np.radians(found.longitude_bnds))
    is_global = len(heights) > 10  # the overlaps with a narrow grid are found to 0.003 of a cell along each edge
    assert_allclose(found.tas, np.abs(heights * widths.T), rtol=1e-5 if is_global else 6e-3)
    if is_global:
        assert found.tas.sum() == pytest.approx(4 * np.pi, 1e-9)


def test_a_meridian_at_both_ends_counts_once(tmp_path):
    found = reprojected(
        tmp_path, GAUSSIAN, np.linspace(0, 360, 13), np.ones(3072), attributes={"cell_methods": "area: sum"}
    )
    assert found.tas.sum() == pytest.approx(3072)


def test_cdo_sees_its_own_gaussian_grid(tmp_path):
    support.need(shutil.which("cdo"), "CDO")
    subprocess.run(["cdo", "-s", "-f", "nc", "const,1,n16", tmp_path / "grid.nc"], check=True)
    hpxtool.reproject(support.SAMPLES / "recipes/weather.nc", tmp_path / "out.nc", like=tmp_path / "grid.nc")
    described = subprocess.run(
        ["cdo", "-s", "griddes", tmp_path / "out.nc"], capture_output=True, text=True, check=True
    )
    assert "gridtype  = gaussian" in described.stdout


def test_an_even_grid_can_be_a_fits_image(tmp_path):
    values = noise(16)
    image, header = reprojected(
        tmp_path, np.arange(80.0, -81, -20), np.arange(0.5, 360, 10), values, "out.fits", method="nearest"
    )
    lon, lat = support.pixel_positions(header, image.shape)
    assert_allclose(lat[:, 0], np.arange(-80, 81, 20), atol=1e-9)
    assert_array_equal(image, values[healpy.ang2pix(16, lon, lat, nest=True, lonlat=True)])


@pytest.mark.parametrize(
    ("lat", "name", "message"),
    [
        (GAUSSIAN, "out.fits", "ends in .nc"),
        ([0.0, 20, 10], "out.nc", "ascend or descend"),
        ([80.0, 100], "out.nc", "beyond the sphere"),
    ],
)
def test_grids_that_cannot_be_used(tmp_path, lat, name, message):
    with pytest.raises(hpxtool.InputError, match=message):
        reprojected(tmp_path, lat, [0.0, 10], noise(2), name)
    assert not (tmp_path / name).exists()
