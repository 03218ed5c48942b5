"""A list of values in `at` takes those planes, in its order, as xarray's `sel` does."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import arrays
from tests.support import messages_of, read, table_hdu, write_hdus

LEVELS = [1000.0, 850, 700, 500, 300, 200, 100]
DAYS = pd.date_range("2020-01-01", periods=9)
PLACES = [[6, 0, 3], [1, 2, 3], [4, 3, 5, 0, 2, 1, 6], [5]]


def weather():
    values = np.random.default_rng(0).normal(size=(9, 7, 48)).astype("f4")
    made = arrays.dataset(values, time=DAYS, level=("level", LEVELS, {"units": "hPa", "bounds": "edges"}))
    return made.assign(edges=(("level", "two"), np.add.outer(LEVELS, [10, -10])))


@pytest.fixture(scope="module", params=["plain.nc", "chunked.nc", "chunked.zarr", "table.fits", "cube.fits"])
def source(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("lists") / request.param
    encodings = {"chunked.nc": {"chunksizes": (4, 3, 16), "zlib": True}, "chunked.zarr": {"chunks": (4, 3, 16)}}
    if path.suffix != ".fits":
        return arrays.save(weather(), path, encoding={"tas": encodings.get(path.name, {})})
    made = arrays.save(weather(), path.with_suffix(".nc"))
    hpxtool.grid(made, path, cube=True) if path.stem == "cube" else hpxtool.convert(made, path)
    return path


def chosen(source, folder, suffix=".nc", **options):
    target = folder / f"chosen{suffix}"
    hpxtool.convert(source, target, overwrite=True, **options)
    if suffix == ".fits":
        hpxtool.convert(target, target := folder / "back.nc", overwrite=True)
    return np.load(target) if suffix == ".npy" else arrays.load(target)


@pytest.mark.parametrize(
    ("places", "suffix"), [*zip(PLACES, [".nc", ".zarr", ".fits", ".nc"], strict=True), (PLACES[0], ".fits")]
)
def test_values_coordinates_and_bounds_equal_xarray(source, tmp_path, places, suffix):
    at = {"level": [LEVELS[place] + 20 * (place > 0) for place in places], "time": DAYS[[7, 2]]}
    found, expected = chosen(source, tmp_path, suffix, at=at), weather().sel(at, method="nearest")
    for name in ("tas", "time", "level"):
        assert_array_equal(found[name], expected[name])
    assert_array_equal(found[found.level.attrs["bounds"]], expected.edges)


def test_other_outputs_and_steps_get_the_same_planes(source, tmp_path):
    at, expected = {"level": [100, 1000, 500]}, weather().tas[:, [6, 0, 3]]
    assert_array_equal(chosen(source, tmp_path, ".npy", at=at), expected)
    assert_allclose(chosen(source, tmp_path, at=at, collapse="level=sum").tas[:, 0], expected.sum("level"), atol=1e-6)
    assert_allclose(chosen(source, tmp_path, at=at, nside=1).tas, expected.coarsen(cell=4).mean(), atol=1e-6)
    hpxtool.grid(source, image := tmp_path / "image.fits", at=at, cube=True)
    found = chosen(image, tmp_path)
    assert_array_equal(found.tas, expected)
    assert_array_equal(found.level, at["level"])


def test_planes_keep_their_numbers(source):
    facts = hpxtool.info(source, stats=True, at={"level": [100, 1000, 500]}, select={"time": 4})
    assert [each["plane"] for each in facts["columns"]] == [{"time": 4, "level": at} for at in (6, 0, 3)]


def test_a_mask_with_the_same_axis_follows_the_planes(source, tmp_path):
    mask = arrays.save(weather()[["tas"]] > 0, tmp_path / "mask.nc")
    for places in PLACES[::2]:
        found, expected = (
            chosen(source, tmp_path, at={"level": np.take(LEVELS, places)}, mask=mask),
            weather().tas[:, places],
        )
        assert_array_equal(found.tas, expected.where(expected > 0))


@pytest.mark.parametrize("places", PLACES[:3])
@pytest.mark.parametrize("is_vector", [False, True])
def test_the_bands_of_a_gamma_ray_cube_follow_its_planes(tmp_path, places, is_vector):
    values, energies = np.random.default_rng(1).normal(size=(7, 48)), 2.0 ** np.arange(8)
    columns = {f"CHANNEL{at}": plane for at, plane in enumerate(values)}
    table = table_hdu([fits.Column("FLUX", "7D", array=values.T)] if is_vector else columns, BANDSHDU="EBOUNDS")
    edges = [fits.Column(name, "D", "GeV", array=energies[at : at + 7]) for at, name in enumerate(["E_MIN", "E_MAX"])]
    source = write_hdus(tmp_path / "cube.fits", table, fits.BinTableHDU.from_columns(edges, name="EBOUNDS"))
    hpxtool.convert(source, target := tmp_path / "part.fits", at={"energy": energies[places] * 1500 * units.MeV})
    rows = read(target, 1)[0]
    found = rows["FLUX"].reshape(48, -1).T if is_vector else [rows[name] for name in rows.dtype.names]
    assert_array_equal(found, values[places])
    assert_array_equal(fits.getdata(target, "EBOUNDS")["E_MIN"], energies[places])
    hpxtool.convert(target, tmp_path / "last.npy", at={"energy": 1.5 * energies[places[-1]]})
    assert_array_equal(np.load(tmp_path / "last.npy").ravel(), values[places[-1]])


def test_every_kind_of_array_lists_values_but_a_list_of_two_is_a_range(tmp_path):
    source, whole = arrays.save(weather(), tmp_path / "weather.nc"), weather()
    two = whole.time[[5, 1]]
    for times in (two, two.values, two.to_index(), np.array(["2020-01-06", "2020-01-02"])):
        assert_array_equal(chosen(source, tmp_path, at={"time": times}).tas, whole.tas[[5, 1]])
    assert_array_equal(chosen(source, tmp_path, at={"time": two[0]}).tas, whole.tas[[5]])
    assert_array_equal(chosen(source, tmp_path, at={"time": list(whole.time[[5, 1, 2]])}).tas, whole.tas[[5, 1, 2]])
    with pytest.warns(hpxtool.HpxWarning, match=r'at=\{"level": \(850, 500\)\}'):
        assert_array_equal(chosen(source, tmp_path, at={"level": [850, 500]}).level, [850, 700, 500])


def test_many_inexact_values_give_one_note_and_a_count(tmp_path):
    source = arrays.save(weather(), tmp_path / "weather.nc")
    notes = messages_of(hpxtool.convert, source, tmp_path / "out.nc", at={"level": [880, 520, 120]})
    assert notes.count("nearest plane") == 1
    assert "2 more of the values of level" in notes


@pytest.mark.parametrize(
    ("levels", "cause"),
    [
        ([850, 500, 849], r"850 and 849 of `at` both take level 1 \(850 hPa\)"),
        ([850, 500, 5], "outside the axis"),
        ([], "one or more single values"),
        ([850, 500, (100, 200)], "single values"),
        ([850, 500, "100..200"], "single values"),
        ([850, 500, None], "single values"),
        (xr.DataArray([[850, 500]]), "single values"),
        ((850, 500, 100), "neither"),
    ],
)
def test_bad_lists_are_refused(tmp_path, levels, cause):
    with pytest.raises(hpxtool.HpxError, match=cause):
        hpxtool.info(arrays.save(weather(), tmp_path / "weather.nc"), at={"level": levels})
