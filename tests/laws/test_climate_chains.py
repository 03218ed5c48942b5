"""Combinations of options on netCDF and Zarr files that xarray wrote."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.model import planes
from tests.arrays import dataset, load, save

pytestmark = pytest.mark.filterwarnings("ignore::hpxtool.HpxNotice")


@pytest.fixture
def model(tmp_path):
    random = np.random.default_rng(0)
    basins = {"flag_values": np.array([1, 2, 5], np.int8), "flag_meanings": "atlantic pacific indian"}
    variables = {
        "tas": (("time", "cell"), random.random((2, 192)), {"units": "K", "cell_methods": "area: mean time: mean"}),
        "sftlf": ("cell", random.random(192), {"units": "1", "standard_name": "land_area_fraction"}),
        "basin": ("cell", random.choice(basins["flag_values"], 192), basins),
    }
    return save(dataset(variables), tmp_path / "model.nc")


def converted(source, command=hpxtool.ungrid, name="out.nc", **options):
    command(source, target := source.with_name(name), overwrite=True, **options)
    return load(target)


def test_categories_are_never_averaged(model):
    basin = converted(model, nside=2).basin
    assert basin.values.tolist() == [np.bincount(each).argmax() for each in load(model).basin.values.reshape(48, 4)]
    assert basin.attrs["flag_meanings"] == "atlantic pacific indian"
    assert np.unique(converted(model, hpxtool.reproject, pixel_size=60).basin).tolist() == [1, 2, 5]
    assert "flag_values" not in converted(model, nside=2, reduce="basin=mean").basin.attrs


def test_attributes_are_true_of_the_output(model):
    weighted, given = converted(model, nside=2, weight="sftlf"), load(model)
    assert_allclose(weighted.sftlf, given.sftlf.coarsen(cell=4).mean())
    assert_allclose(weighted.tas, (given.tas * given.sftlf).coarsen(cell=4).mean() / weighted.sftlf.values)
    assert weighted.tas.cell_methods == "time: mean area: mean (comment: weighted by sftlf)"
    assert converted(model, nside=2, reduce="tas=max").tas.cell_methods == "time: mean area: maximum"
    assert "standard_name" not in converted(model, nside=2, reduce="sftlf=sum").sftlf.attrs


def test_each_plane_has_its_own_coverage(tmp_path):
    values = np.ones((2, 48))
    values[1, np.arange(48) % 4 > 0] = np.nan
    source = save(dataset({"sst": (("time", "cell"), values)}), tmp_path / "cloudy.nc")
    coverage = converted(source, nside=1, coverage=True).COVERAGE
    assert (coverage.dims, coverage.values.tolist()) == (("time", "cell"), [[1] * 12, [0.25] * 12])


def test_the_mean_of_a_latitude_longitude_grid_is_weighted_by_area(tmp_path):
    lat, lon = np.arange(-89.5, 90), np.arange(0.5, 360)
    values = (300 - 60 * np.sin(np.radians(lat)) ** 2)[:, None] + 0 * lon
    coordinates = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    source = save(xr.Dataset({"t2m": (("lat", "lon"), values)}, coordinates), tmp_path / "latlon.nc")
    assert hpxtool.info(source, stats=True)["columns"][0]["mean"] == pytest.approx(280, abs=0.01)


def test_arrays_may_have_more_planes_than_a_fits_file(tmp_path, monkeypatch):
    monkeypatch.setattr(planes, "MAX_ARRAY_PLANES", 2_000)  # the true limit would make the test slow
    values = np.random.default_rng(0).random((60, 37, 48), np.float32)
    source = save(dataset(values), tmp_path / "year.zarr")
    with pytest.raises(hpxtool.InputError, match="2,220 planes"):
        hpxtool.ungrid(source, tmp_path / "out.fits", nside=1)
    assert_allclose(converted(source, name="out.zarr", nside=1).tas, values.reshape(-1, 37, 12, 4).mean(-1), rtol=1e-6)
    image = converted(source, hpxtool.reproject, pixel_size=90)
    assert_allclose(image.tas.mean(["lat", "lon"]), values.mean(-1), rtol=1e-3)


@pytest.mark.parametrize(
    ("command", "options"),
    [
        (hpxtool.convert, {"nside": 1, "coverage": True}),
        (hpxtool.convert, {"nside": 1, "weight": "w", "columns": "tas"}),
        (hpxtool.convert, {"region": (40, 20, 50), "to_ordering": "ring"}),
        (hpxtool.convert, {"blank": 3, "nside": 4}),
        (hpxtool.convert, {"collapse": "level=max", "nside": 1, "reduce": "n=mode"}),
        (hpxtool.reproject, {"pixel_size": 30}),
        (hpxtool.reproject, {"pixel_size": 90, "coverage": True, "select": "time=1:4"}),
        (hpxtool.reproject, {"projection": "healpix", "nside": 1, "method": "area"}),
    ],
)
@pytest.mark.filterwarnings("ignore::hpxtool.HpxWarning")
def test_planes_in_batches_equal_planes_that_are_read_at_once(tmp_path, monkeypatch, command, options):
    random, dims = np.random.default_rng(0), ("time", "level", "cell")
    values = np.where(random.random((5, 3, 48)) < 0.2, np.nan, random.random((5, 3, 48)))
    variables = {
        "tas": (dims, values),
        "n": (dims, random.integers(0, 5, (5, 3, 48), np.int16)),
        "w": (("time", "cell"), random.random((5, 48))),
    }
    source = save(dataset(variables, time=np.arange(5.0)), tmp_path / "in.nc")
    names = ["out.nc"] if "pixel_size" in options else ["out.nc", "out.zarr"]  # an image cannot be Zarr
    expected = {name: converted(source, command, name, **options) for name in names}
    monkeypatch.setattr(planes, "MANY_PLANES", 1)
    monkeypatch.setattr(planes, "PLANES_PER_BATCH", 2)
    for name in names:
        xr.testing.assert_equal(converted(source, command, name, **options), expected[name])


def test_unsigned_integers_with_a_fill_value_are_summed(tmp_path):
    values = np.arange(48, dtype=np.uint64)
    source = save(dataset({"V": ("cell", values, {"_FillValue": np.uint64(2**64 - 2)})}), tmp_path / "in.nc")
    hpxtool.merge([source, source], tmp_path / "out.nc", overlap="sum")
    assert_array_equal(load(tmp_path / "out.nc").V, 2 * values)


@pytest.mark.parametrize("dtype", [np.int8, np.uint16])
@pytest.mark.usefixtures("small_batches")
def test_integers_in_many_planes_can_be_masked_although_they_use_every_value(tmp_path, dtype):
    limits = np.iinfo(dtype)
    values = np.resize(np.arange(limits.min, limits.max + 1).astype(dtype), (30, 3072))
    source = save(dataset({"count": (("time", "cell"), values, {"units": "K"})}), tmp_path / "counts.zarr")
    mask = save(dataset({"mask": ("cell", np.arange(3072) < 1280)}), tmp_path / "mask.nc")
    masked = converted(source, hpxtool.convert, mask=mask, partial=False)["count"]
    assert_array_equal(masked, np.where(np.arange(3072) < 1280, values, np.nan))
