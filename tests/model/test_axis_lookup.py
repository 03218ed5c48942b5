"""`--at` chooses the planes that xarray and gammapy choose."""

import numpy as np
import pytest
import xarray as xr
from astropy import units
from numpy.testing import assert_array_equal

import hpxtool
from tests import arrays
from tests.support import SAMPLES, messages_of, noise, write_map

LEVELS = [100000.0, 85000.0, 50000.0, 20000.0, 1000.0]


def weather(path, calendar="360_day", frequency="12h", **options):
    times = xr.date_range("2020-02-20", periods=100, freq=frequency, calendar=calendar, use_cftime=True)
    values = np.random.default_rng(0).normal(size=(100, 5, 12)).astype("f4")
    return arrays.save(arrays.dataset(values, time=times, level=("level", LEVELS, {"units": "Pa"})), path, **options)


def chosen(source, at, **options):
    target = source.with_name("chosen.nc")
    notes = messages_of(hpxtool.ungrid, source, target, at=at, overwrite=True, **options)
    return arrays.load(target), notes


@pytest.mark.parametrize("name", ["weather.nc", "weather.zarr"])
@pytest.mark.parametrize("calendar", ["360_day", "noleap", "standard"])
def test_values_and_ranges_equal_xarray(tmp_path, name, calendar):
    whole = arrays.load(source := weather(tmp_path / name, calendar))
    cases = [
        ("level=85000", {"level": [85000]}),
        ("LEVEL=850hPa", {"level": [85000]}),
        ("level=200..850 mbar", {"level": slice(85000, 20000)}),
        ("level=9e4..1e4", {"level": slice(9e4, 1e4)}),
        ("level=..50000", {"level": slice(50000, None)}),
        ("time=2020-03", {"time": "2020-03"}),
        ("time=2020", {"time": "2020"}),
        ("time=2020-02-27..2020-03-02", {"time": slice("2020-02-27", "2020-03-02")}),
        ("time=2020-03..2020-02", {"time": slice("2020-02", "2020-03")}),
        ("time=2020-03-02T06:00..", {"time": slice("2020-03-02T06:00", None)}),
        ("time=2020-03-01T12:00", {"time": slice("2020-03-01T12", "2020-03-01T12")}),
        ({"level": (85000, 100000), "time": slice("2020-04", None)}, {"level": LEVELS[:2], "time": "2020-04"}),
        ({"level": 500 * units.hPa}, {"level": [50000]}),
    ]
    for at, selection in cases:
        found, notes = chosen(source, at)
        xr.testing.assert_equal(found.tas.drop_vars(["cell", "crs"]), whole.tas.sel(selection).drop_vars("crs"))
        assert notes == "", at


def test_one_value_takes_the_nearest_plane_with_a_note(tmp_path):
    whole = arrays.load(source := weather(tmp_path / "weather.nc"))
    for value in (80000, 67500, 35000, 1001):
        found, notes = chosen(source, {"level": value})
        assert found.level == whole.level.sel(level=value, method="nearest")
    assert notes == 'Note: at={"level": 1001} takes the nearest plane: level 4 (1000 Pa).'
    found, notes = chosen(source, "time=2020-02-30")
    assert_array_equal(found.tas, whole.tas[20:21])
    assert 'For all 2 planes of that day, pass at={"time": ("2020-02-30", "2020-02-30")}.' in notes
    assert "time 21 (2020-02-30T12:00:00)" in chosen(source, "time=2020-02-30T10:30")[1]


def test_a_date_takes_a_plane_of_that_day_or_the_band_that_holds_it(tmp_path):
    made = arrays.dataset(np.zeros((3, 1, 12)), time=("time", [0.5, 1.5, 2.5], {"units": "days since 2020-03-01"}))
    source = arrays.save(made, tmp_path / "noon.nc")
    for day in (1, 2, 3):
        assert chosen(source, f"time=2020-03-0{day}")[0].time.dt.day == day
    # Some models stamp a monthly mean with the end of its month.
    ends = ("time", [31, 60], {"units": "days since 2020-01-01", "bounds": "edges"})
    made = arrays.dataset(np.zeros((2, 1, 12)), time=ends).assign(edges=(("time", "two"), [[0, 31], [31, 60]]))
    assert "the band that holds it: time 1 (2020-03-01)" in chosen(arrays.save(made, source), "time=2020-02-03")[1]
    assert "1 band from 2020-02-01 to 2020-03-01" in chosen(source, "time=2020-03")[1]


def test_nanoseconds_and_float32_days_are_dates(tmp_path):
    for values, unit in ((np.arange(3) * 3600 * 10**9, "nanoseconds"), (np.arange(3, dtype="f4") / 24, "days")):
        made = arrays.dataset(np.zeros((3, 1, 12)), time=("time", values, {"units": f"{unit} since 2020-03-01"}))
        source = arrays.save(made, tmp_path / "hours.nc")
        axis = hpxtool.info(source, at="time=2020-03-01T01:00..2020-03-01T02:00")["axes"][0]
        assert (axis["first_label"], axis["last_label"]) == ("2020-03-01T01:00:00", "2020-03-01T02:00:00")


@pytest.mark.parametrize(
    ("at", "message"),
    [
        (
            "level=850",
            r"outside the axis. In \S+, level has the values 100000 Pa, 85000 Pa, 50000 Pa, 20000 Pa, 1000 Pa",
        ),
        ("time=2021-01-01", "time has 100 values from 2020-02-20 to 2020-04-09T12:00:00"),
        ("level=60000..70000", "matches no plane"),
        ("time=2020-03-31", "is not a date of the 360_day calendar"),
        ("time=01/03/2020", "needs a date"),
        ("time=2020-03-01T00:00+02:00", "needs a date"),
        ("level=5km", "has the unit km, which cannot be converted to Pa"),
        ("level=850,500", "needs a number"),
        ("level=nan", "needs a number"),
        ("depth=1", "no axis depth for `at`. Its axes are time, level"),
        ("level", "neither AXIS=VALUE nor"),
        ("level=1..2..3", "neither AXIS=VALUE nor"),
        (["level=1000", "Level=2000"], "names Level twice"),
    ],
)
def test_what_cannot_be_found_is_an_error(tmp_path, at, message):
    with pytest.raises(hpxtool.HpxError, match=message):
        hpxtool.info(weather(tmp_path / "weather.nc"), at=at)


def test_names_unsorted_values_and_axes_without_values(tmp_path):
    made = arrays.dataset(np.zeros((4, 3, 12)), time=[1, 5, 2, 2], level=["low", "Middle", "high"])
    source = arrays.save(made, tmp_path / "odd.nc")
    assert chosen(source, "level=middle..high")[0].level.values.tolist() == ["Middle", "high"]
    vector = write_map(tmp_path / "vector.fits", np.stack([noise(1)] * 2, axis=1))
    for path, at, message in (
        (source, "time=1..2", "not sorted"),
        (source, "time=2", "matches the planes 2 and 3"),
        (source, "level=top", "has the values low, Middle, high"),
        (vector, "element=1", "has no values that `at` can use"),
    ):
        with pytest.raises(hpxtool.InputError, match=message):
            hpxtool.info(path, at=at)


def test_energy_bands_equal_gammapy(tmp_path, gammapy):
    axis = gammapy.MapAxis.from_energy_bounds("100 MeV", "100 GeV", nbin=6)
    cube = gammapy.HpxNDMap.create(nside=2, axes=[axis], frame="galactic")
    cube.data = np.random.default_rng(0).poisson(5, cube.data.shape).astype("f4")
    cube.write(source := tmp_path / "cube.fits")
    hpxtool.grid(source, image := tmp_path / "image.fits", cube=True)
    cases = {
        "1GeV..10GeV": slice(2, 4),
        "1..10GeV": slice(2, 4),
        "900..12000MeV": slice(2, 4),
        "0.01TeV..": slice(4, 6),
    }
    for text in ("1.1 GeV", "3 GeV", "101 MeV", "0.099 TeV"):
        index = axis.coord_to_idx(units.Quantity(text)).item()
        cases[text] = slice(index, index + 1)
    cases |= {"1GeV": slice(2, 3), "100GeV": slice(5, 6)}
    for path in (source, image):
        for text, bands in cases.items():
            hpxtool.ungrid(path, tmp_path / "out.fits", at={"energy": text}, overwrite=True)
            found, expected = gammapy.Map.read(tmp_path / "out.fits"), cube.slice_by_idx({"energy": bands})
            assert_array_equal(found.data, expected.data)
            assert units.allclose(found.geom.axes[0].edges, expected.geom.axes[0].edges)
    notes = messages_of(hpxtool.grid, source, tmp_path / "cut.fits", at="energy=900..12000MeV")
    assert "whose coordinate lies in that range: 2 bands from 1 GeV to 10 GeV" in notes


def test_a_wavelength_chooses_an_energy():
    assert hpxtool.info(SAMPLES / "recipes/counts.fits", at="energy=1e-15m")["axes"][0]["length"] == 1


def test_absolute_times_and_native_dates(tmp_path):
    import zarr

    absolute = ("time", [20200130.5, 20200131.5, 20200201.5], {"units": "day as %Y%m%d.%f"})
    made = arrays.dataset(np.arange(3.0)[:, None, None] + np.zeros(12), time=absolute)
    store = zarr.open_group(arrays.save(made, tmp_path / "native.zarr", zarr_format=2), use_consolidated=False)
    dates = np.array(["2020-01-30T12", "2020-01-31T12", "2020-02-01T12"], "M8[ns]")
    store.create_array("time", data=dates, attributes={"_ARRAY_DIMENSIONS": ["time"]}, overwrite=True)
    for source in (arrays.save(made, tmp_path / "absolute.nc"), tmp_path / "native.zarr"):
        found, _ = chosen(source, "time=2020-01-31..", collapse="time=mean")
        assert (found.time.values[0], found.tas.values.max()) == (np.datetime64("2020-02-01T00:00"), 1.5)
