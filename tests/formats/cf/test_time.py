"""Time axes as xarray and climate models write them: bounds, years, cell methods and unlimited dimensions."""

import ast
import re

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import arrays
from tests.support import messages_of

DAYS = "days since 2020-01-01"


def steps(times, edges=None, *, key="bounds", is_latlon=False, **attributes):
    """Return a dataset whose values are the number of their step."""
    numbers = np.arange(len(times[1] if isinstance(times, tuple) else times), dtype="f4")
    if is_latlon:
        lat, lon = (
            ("lat", [-60.0, 0, 60], {"units": "degrees_north"}),
            ("lon", [0.0, 90, 180, 270], {"units": "degrees_east"}),
        )
        values = (("time", "lat", "lon"), numbers[:, None, None] + np.zeros((3, 4), "f4"), attributes)
        made = xr.Dataset({"tas": values}, {"time": times, "lat": lat, "lon": lon})
    else:
        made = arrays.dataset(
            {"tas": (("time", "cell"), numbers[:, None] + np.zeros(48, "f4"), attributes)}, time=times
        )
    if edges is not None:
        made["time_bnds"] = edges if isinstance(edges, tuple) else (("time", "nv"), np.c_[edges[:-1], edges[1:]])
        made.time.attrs[key] = "time_bnds"
    return made


def means(frequency, count, start="2020-01-01", **options):
    """Return means that are stamped in the middle. xarray then gives the times and their bounds different units."""
    edges = xr.date_range(start, periods=count + 1, freq=frequency).values
    return steps(edges[:-1] + np.diff(edges) / 2, edges, **options)


def converted(source, convert=hpxtool.convert, **options):
    target = source.with_name("out.nc")
    notes = messages_of(convert, source, target, overwrite=True, **options)
    return arrays.load(target), notes


def chosen_steps(source, at):
    target = source.with_name("chosen.nc")
    notes = messages_of(hpxtool.convert, source, target, at=at, overwrite=True)
    return arrays.load(target, raw=True).tas[:, 0].values.tolist(), notes


def dates(*texts):
    return np.array(texts, "M8[ns]")


def merge_alone(source, target, **options):
    target.unlink(missing_ok=True)  # merge replaces only what it wrote
    hpxtool.merge([source], target, **options)


@pytest.mark.parametrize("name", ["in.nc", "in.zarr"])
@pytest.mark.parametrize("uses_dask", [False, True])
@pytest.mark.parametrize(
    ("convert", "is_latlon"),
    [(hpxtool.ungrid, False), (merge_alone, False), (hpxtool.reproject, False), (hpxtool.reproject, True)],
)
def test_bounds_have_their_own_units(tmp_path, name, uses_dask, convert, is_latlon):
    made = means("MS", 12, is_latlon=is_latlon)
    source = arrays.save(made.chunk(time=5) if uses_dask else made, tmp_path / name)
    stored = arrays.load(source, raw=True)
    assert stored.time_bnds.units != stored.time.units
    found, _ = converted(source, convert, at="time=2020-01-25")
    assert_array_equal(found.tas, 0)
    assert_array_equal(found.time_bnds, [dates("2020-01-01", "2020-02-01")])
    found, notes = converted(source, convert, at="time=2020-07..2020-08", collapse="time=mean")
    assert_allclose(found.tas, 6.5)
    assert_array_equal(found.time_bnds, [dates("2020-07-01", "2020-09-01")])
    assert "time" not in notes


@pytest.mark.parametrize("write", [hpxtool.convert, lambda *paths: hpxtool.grid(*paths, cube=True)])
def test_bounds_return_through_fits(tmp_path, write):
    made = means("D", 3)
    write(arrays.save(made, tmp_path / "in.nc"), table := tmp_path / "map.fits")
    found, _ = converted(table)
    assert_array_equal(found[found.time.bounds], made.time_bnds)
    assert chosen_steps(table, "time=2020-01-02")[0] == [1]


EDGES = np.array([[58, 59], [60, 61]])  # 28 February and 1 March


@pytest.mark.parametrize(
    "bounds",
    [
        (("time", "nv"), EDGES),
        (("nv", "time"), EDGES.T),
        (("time", "nv"), EDGES, {"units": "days"}),
        (("time", "nv"), EDGES * 24, {"units": "hours"}),
        (("time", "nv"), (EDGES + 1) * 86400 * 10**9, {"units": "nanoseconds since 2019-12-31"}),
        (("time", "nv"), np.array([[20200228.0, 20200229], [20200301, 20200302]]), {"units": "day as %Y%m%d.%f"}),
        (("time", "nv"), np.array([[58, 59], [59, 60]]), {"calendar": "noleap"}),
    ],
)
def test_other_ways_to_write_bounds(tmp_path, bounds):
    source = arrays.save(steps(("time", [58.5, 60.5], {"units": DAYS}), bounds), tmp_path / "in.nc")
    found, notes = converted(source, collapse="time=max")
    assert_array_equal(found.time_bnds, [dates("2020-02-28", "2020-03-02")])
    assert notes == ""
    assert "the band that holds it: time 1" in chosen_steps(source, "time=2020-03-01T23:00")[1]


def test_bounds_of_other_axes_and_bounds_that_cannot_be_used(tmp_path):
    made = steps(("time", [900.0, 500], {"units": "hPa"}), np.array([1e5, 8e4, 2e4])).rename(time="level")
    made.time_bnds.attrs["units"] = "Pa"
    assert chosen_steps(arrays.save(made, tmp_path / "in.nc"), "level=790")[0] == [1]
    made.time_bnds.attrs["units"] = "m"
    found, notes = chosen_steps(arrays.save(made, tmp_path / "in.nc"), "level=790")
    assert found == [0]
    assert "not used as the bounds of level" in notes


def test_a_missing_date_is_left_out_of_the_bounds(tmp_path):
    source = arrays.save(steps(dates("NaT", "2020-01-02", "2020-01-03")), tmp_path / "in.nc")
    assert chosen_steps(source, "time=..2020-01-02")[0] == [1]
    found, _ = converted(source, collapse="time=max")
    assert_array_equal(found[found.time.bounds], [dates("2020-01-02", "2020-01-03")])


def test_a_group_inherits_the_bounds_of_its_time(tmp_path):
    made = means("MS", 3)
    source = arrays.save(made[["time_bnds"]], tmp_path / "in.nc")
    made[["tas"]].drop_vars("time").to_netcdf(source, group="atmosphere", mode="a")
    found, _ = converted(source, at="time=2020-02-01")
    assert_array_equal(found.tas, 1)
    assert_array_equal(found.time_bnds, made.time_bnds[1:2])


def test_a_climatology_keeps_its_bounds_and_is_chosen_by_its_stamps(tmp_path):
    edges = np.c_[dates("1991-01-01", "1991-07-01"), dates("2020-07-01", "2021-01-01")]
    methods = "time: mean within years time: mean over years"
    made = steps(dates("2005-04-01", "2005-10-01"), (("time", "nv"), edges), key="climatology", cell_methods=methods)
    source = arrays.save(made, tmp_path / "in.nc")
    notes = messages_of(hpxtool.convert, source, table := tmp_path / "map.fits")
    assert "time_bnds" not in notes
    found, _ = converted(table)
    assert "bounds" not in found.time.attrs
    assert_array_equal(found[found.time.climatology], edges)
    for path in (table, source):
        assert chosen_steps(path, "time=2005-04-20")[0] == [0]
        found, _ = converted(path, collapse="time=mean")
        assert "climatology" not in found.time.attrs
        assert_array_equal(found[found.time.bounds], [dates("1991-01-01", "2021-01-01")])
    assert re.findall(r"time: \w+", found.tas.cell_methods) == ["time: mean"]


@pytest.fixture
def hours(tmp_path):
    """100 days, stored as the hours 0 to 2376."""
    made = steps(xr.date_range("2020-01-01", periods=100))
    return arrays.save(made, tmp_path / "in.nc", encoding={"time": {"units": "hours since 2020-01-01"}})


@pytest.mark.parametrize(
    ("typed", "expected", "note"),
    [
        ("720..1440", range(30, 61), ""),
        ("1200..1440", range(50, 61), ""),
        ("1200", [50], ""),
        ("24..2376", range(1, 100), ""),
        ("..1200", range(51), ""),
        ("1992.0..2040", range(83, 86), ""),
        ("2020-02..2020", range(31, 100), ""),
        ("1200..", range(50, 100), 'is read as hours since 2020-01-01. Pass at={"time": ("1200-01", None)} for years.'),
        ("2020-01-05..1440", range(5), "has a date at one end, so 1440 is read as a year."),
    ],
)
def test_both_ends_are_numbers_or_both_are_dates(hours, typed, expected, note):
    found, notes = chosen_steps(hours, f"time={typed}")
    assert found == list(expected)
    assert re.sub(r'^Note: at=\{"time": \(.*?\)\} ', "", notes) == note


@pytest.mark.parametrize("typed", ["2020", "2020..", "..2020", "2040..1992"])
def test_a_number_with_two_meanings_is_refused_with_both_spellings(hours, typed):
    with pytest.raises(hpxtool.InputError, match="has two meanings") as error:
        hpxtool.info(hours, at=f"time={typed}")
    as_years, as_hours = map(ast.literal_eval, re.findall(r"at=(\{[^}]*\}) for", str(error.value)))
    assert chosen_steps(hours, as_years) == (list(range(100)), "")
    expected = {"2020": [84], "2020..": range(85, 100), "..2020": range(85), "2040..1992": range(83, 86)}[typed]
    assert chosen_steps(hours, as_hours)[0] == list(expected)


def test_a_date_and_a_number_make_no_range(hours):
    with pytest.raises(hpxtool.InputError, match="needs a date at both ends, or a number at both"):
        hpxtool.info(hours, at="time=2020-01-05..720")


def test_early_years_need_no_leading_zero_unless_they_are_ambiguous(tmp_path):
    made = steps(xr.date_range("0850-01-01", periods=20, freq="YS", calendar="noleap", use_cftime=True))
    source = arrays.save(made, tmp_path / "in.nc")
    assert chosen_steps(source, "time=0851..0852") == ([1, 2], "")
    with pytest.raises(hpxtool.InputError, match=r'"0851-01", "0851-12"\)\} for years'):
        hpxtool.info(source, at="time=851")
    arrays.save(made, source, encoding={"time": {"units": "days since 0001-01-01"}})
    assert chosen_steps(source, "time=851..852") == ([1, 2], "")


def test_the_unit_of_the_first_end_applies_to_the_second(tmp_path):
    made = steps(("time", [100.0, 1000, 10000, 100000], {"units": "MeV"})).rename(time="energy")
    found, notes = chosen_steps(arrays.save(made, tmp_path / "in.nc"), "energy=1GeV..10")
    assert found == [1, 2]
    assert "with the unit GeV at both ends" in notes


@pytest.mark.parametrize(
    "attributes", [{"units": "days since 2015-01-01", "calendar": "utc"}, {"units": "months since 1850-01-01"}]
)
def test_times_that_cftime_cannot_read_are_numbers(tmp_path, attributes):
    source = arrays.save(steps(("time", np.arange(300) * 10.0, attributes)), tmp_path / "in.nc")
    found, notes = chosen_steps(source, "time=2000..2010")
    assert found == [200, 201]
    assert "is read as numbers, and not as years" in notes
    assert chosen_steps(source, "time=20") == ([2], "")
    with pytest.raises(hpxtool.InputError, match="needs a number, since cftime cannot"):
        hpxtool.info(source, at="time=2020-03")


def test_means_that_are_stamped_with_their_end(tmp_path):
    edges = xr.date_range("2001-01-01", periods=13, freq="MS", calendar="noleap", use_cftime=True).values
    source = arrays.save(steps(edges[1:], edges), tmp_path / "in.nc")
    found, notes = converted(source, at="time=2001", collapse="time=mean")
    assert_array_equal(found.tas, 5)
    assert "The band from 2001-12-01 to 2002-01-01 is left out, since its coordinate is 2002-01-01." in notes
    assert "The steps of time differ in length" in notes
    assert "which covers 2001-01-01 to 2001-02-01" in chosen_steps(source, "time=2001-02-01")[1]


def test_even_steps_get_no_note(tmp_path):
    hourly = steps(("time", 60000 + np.arange(48, dtype="f4") / 24, {"units": "days since 1850-01-01"}))
    edges = xr.date_range("2020-01-01", periods=61).values
    for made, at in ((means("YS", 8), "time=2021..2024"), (steps(edges[:-1], edges), "time=2020-01"), (hourly, None)):
        assert converted(arrays.save(made, tmp_path / "in.nc"), at=at, collapse="time=mean")[1] == ""


@pytest.mark.parametrize(
    ("methods", "rule", "expected"),
    [
        ("area: time: mean", "mean", "area: time: mean"),
        ("area: mean time: point", "mean", "area: mean time: mean"),
        ("time: sum (interval: 1 hour)", "sum", "time: sum (interval: 1 hour)"),
        ("area: mean where land", "min", "area: mean where land time: minimum"),
        ("area: time: mean", "max", "area: mean time: maximum (comment: of the mean in each original step)"),
        ("time: mean lev: sum", "mean", "lev: sum time: mean (comment: of the mean in each original step)"),
    ],
)
def test_cell_methods_name_the_time_once(tmp_path, methods, rule, expected):
    source = arrays.save(means("MS", 12, cell_methods=methods), tmp_path / "in.nc")
    assert converted(source, collapse={"time": rule})[0].tas.cell_methods == expected


@pytest.mark.parametrize("encoding", [{}, {"zlib": True}])
@pytest.mark.parametrize(
    ("convert", "is_latlon", "options"),
    [
        (hpxtool.ungrid, False, {}),
        (hpxtool.convert, False, {"nside": 1, "collapse": "time=max"}),
        (hpxtool.cubeface, False, {}),
        (merge_alone, False, {}),
        (hpxtool.reproject, False, {}),
        (hpxtool.reproject, True, {}),
    ],
)
def test_an_unlimited_dimension_stays_unlimited(tmp_path, convert, is_latlon, options, encoding):
    made = means("D", 31, is_latlon=is_latlon)
    source = arrays.save(made, tmp_path / "in.nc", unlimited_dims=list(made.tas.dims), encoding={"tas": encoding})
    found, _ = converted(source, convert, **options)
    assert_allclose(found.tas.values.reshape(found.sizes["time"], -1).mean(axis=1), 30 if options else range(31), 1e-6)
    with netCDF4.Dataset(tmp_path / "out.nc") as written:
        assert [name for name, dim in written.dimensions.items() if dim.isunlimited()] == ["time"]


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (means("D", 29, "2020-02-01"), r"31 planes \(2020-01-01T12:00:00 to .*\) against 29 planes \(2020-02-01"),
        (means("D", 31, "2020-03-01"), "plane 0 is at 2020-01-01T12:00:00 against 2020-03-01T12:00:00"),
        (
            steps(means("D", 31).time.values, xr.date_range("2020-01-01T12", periods=32).values),
            "plane 0 covers 2020-01-01 to 2020-01-02 against 2020-01-01T12:00:00 to",
        ),
    ],
)
def test_merge_does_not_join_times(tmp_path, other, difference):
    sources = [arrays.save(means("D", 31), tmp_path / "jan.nc"), arrays.save(other, tmp_path / "other.nc")]
    with pytest.raises(hpxtool.InputError, match=f"along the axis time: {difference}.* use xarray.open_mfdataset"):
        hpxtool.merge(sources, tmp_path / "out.nc")


def test_merge_takes_the_same_dates_in_another_unit(tmp_path):
    made, encoding = means("D", 3), {"time": {"units": "hours since 1900-01-01"}}
    north = arrays.save(made.assign(tas=made.tas.where(made.cell < 20)), tmp_path / "north.nc")
    south = arrays.save(made.assign(tas=made.tas.where(made.cell >= 20)), tmp_path / "south.zarr", encoding=encoding)
    hpxtool.merge([north, south], tmp_path / "out.nc")
    found = arrays.load(tmp_path / "out.nc")
    assert_array_equal(found.tas, made.tas)
    assert_array_equal(found.time_bnds, made.time_bnds)


@pytest.mark.parametrize("name", ["in.nc", "in.zarr"])
@pytest.mark.parametrize("uses_dask", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_at_and_collapse_equal_xarray_with_its_default_encodings(tmp_path, name, uses_dask, seed):
    random = np.random.default_rng([seed, uses_dask, len(name)])
    calendar = random.choice(["standard", "standard", "noleap", "360_day", "julian"]).item()
    start, frequency = f"{random.integers(1900, 2100)}-{random.integers(1, 13):02}-01", random.choice(["6h", "D", "MS"])
    edges = xr.date_range(start, periods=25, freq=frequency.item(), calendar=calendar).values
    stamps = [edges[:-1], edges[:-1] + np.diff(edges) / 2, edges[1:]][random.integers(3)]
    made = steps(stamps, edges)
    made["tas"] = made.tas.copy(data=random.normal(size=made.tas.shape)).where(random.random(made.tas.shape) > 0.1)
    whole = arrays.load(source := arrays.save(made.chunk(time=7) if uses_dask else made, tmp_path / name))

    form = random.choice(["%Y-%m", "%Y-%m-%d", "%Y-%m-%dT%H:%M"]).item()
    low, high = whole.time[np.sort(random.integers(24, size=2))].dt.strftime(form).values
    expected, at = whole.sel(time=slice(low, high)), f"time={low}..{high}"
    found, _ = converted(source, at=at)
    for variable in ("tas", "time", "time_bnds"):
        assert_array_equal(found[variable], expected[variable])

    rule = random.choice(["mean", "sum", "min", "max"]).item()
    found, _ = converted(source, at=at, collapse={"time": rule})
    assert_allclose(found.tas[0], getattr(expected.tas, rule)("time", **({"min_count": 1} if rule == "sum" else {})))
    assert_array_equal(found.time_bnds[0], expected.time_bnds.values.ravel()[[0, -1]])

    step = random.integers(24)
    inside = xr.DataArray([edges[step] + (edges[step + 1] - edges[step]) / 4]).dt.strftime("%Y-%m-%dT%H:%M").item()
    assert_array_equal(converted(source, at={"time": inside})[0].tas[0], whole.tas[step])
