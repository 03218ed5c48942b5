"""The xarray backend, and lazy results for Dask arrays, on threads and on a cluster."""

import subprocess
import sys
from importlib.util import find_spec

import dask
import dask.array
import healpy
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests.support import ROOT, SAMPLES, need, write_map

IQU = SAMPLES / "iqu_ring.fits"
GRID = {"grid_mapping_name": "healpix", "refinement_level": 3, "indexing_scheme": "nested"}


def climate(calendar="standard"):
    """Return six months of floats with blanks, flags and a field without time."""
    random = np.random.default_rng(0)
    edges = xarray.date_range("2020-01-01", periods=7, freq="MS", calendar=calendar, use_cftime=calendar != "standard")
    tas = np.where(random.random((6, 768)) < 0.1, np.nan, random.normal(280, 9, (6, 768))).astype("f4")
    return xarray.Dataset(
        {
            "tas": (("time", "cell"), tas, {"units": "K"}),
            "flags": (("cell", "time"), random.integers(0, 256, (768, 6)).astype("u1")),
            "height": ("cell", random.random(768), {"units": "m"}),
            "spread": ("time", np.arange(6.0)),
            "time_bnds": (("time", "bnds"), np.stack([edges[:-1], edges[1:]], axis=1)),
        },
        {"time": ("time", edges[:-1], {"bounds": "time_bnds"}), "crs": ((), 0, GRID)},
    )


def never(*_, **__):
    raise AssertionError("Dask was asked to compute something.")


def test_xarray_opens_a_fits_map_and_reads_any_part_of_it():
    expected = healpy.read_map(IQU, field=1)
    with xarray.open_dataset(IQU, engine="hpxtool", cache=False, drop_variables="I_STOKES") as dataset:
        assert list(dataset) == ["Q_STOKES", "U_STOKES"]
        for key in (7, -1, slice(None), slice(900, 5, -7), slice(3, 3), [40000, 2, 2, 9]):
            assert_array_equal(dataset.Q_STOKES[key], expected[key])
    assert_array_equal(dataset.Q_STOKES, expected)  # which opens the file again
    small = xarray.open_dataset(IQU, engine="hpxtool", nside=4, columns="Q_STOKES", chunks={})
    assert float(small.Q_STOKES.mean()) == pytest.approx(expected.mean(dtype=float), rel=1e-5)


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
def test_a_large_map_is_read_across_its_chunks(tmp_path, ordering):
    values = np.arange(12 * 512**2, dtype="f4")
    path = write_map(tmp_path / "map.fits", {"A": values, "B": -values}, ORDERING=ordering, COORDSYS="G")
    dataset = xarray.open_dataset(path, engine="hpxtool", cache=False)
    for key in (slice(1048570, 2097160, 3), [5, 3000000, 1048576]):
        assert_array_equal(dataset.B[key], -values[key])
    assert xarray.open_dataset(path, engine="hpxtool", chunks={}).A.chunks == ((1 << 20,) * 3,)


def test_the_backend_leaves_netcdf_and_zarr_alone_and_imports_little():
    backend = xarray.backends.list_engines()["hpxtool"]
    assert not any(map(backend.guess_can_open, [SAMPLES / "recipes" / "weather.nc", "store.zarr", b"CDF\x01", 3]))
    script = "import sys, xarray; xarray.backends.list_engines(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split()
    assert "astropy" not in modules
    assert {name for name in modules if name.startswith("hpxtool.")} == {
        "hpxtool.api",
        "hpxtool.api.xarray_backend",
        "hpxtool.errors",
    }


@pytest.mark.parametrize("keep_attrs", [True, False])
def test_the_result_of_arithmetic_is_still_a_map(keep_attrs):
    counts = hpxtool.Map.from_array({"N": np.ones(192)}, ordering="nested", frame="fk5").to_nside(2, reduce="sum")
    depth = hpxtool.Map.from_array({"DEPTH": np.full(48, 2.0)}, ordering="nested", frame="fk5")
    with xarray.set_options(keep_attrs=keep_attrs):
        ratio = counts.to_xarray().N / depth.to_xarray().DEPTH
    sky = hpxtool.open(ratio.isel(cell=slice(8, None)))
    assert repr(sky) == "<hpxtool.Map of nside 2, nested, partial, FK5 2000: VALUE>"
    assert_array_equal(sky.to_nside(1).to_numpy(), [np.nan, np.nan, *[2] * 10])  # a ratio is no longer a sum
    rotated = hpxtool.reproject(depth.to_xarray(), projection="healpix", to_frame="galactic")
    assert hpxtool.open(rotated.DEPTH * 2).frame == "galactic"


def test_values_in_memory_win_over_the_encoding_of_their_file():
    dataset = climate()[["tas"]]
    dataset.tas.encoding = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    assert_array_equal(hpxtool.open(dataset).to_numpy(), dataset.tas)
    dataset.tas.encoding = {"dtype": "i2", "_FillValue": -1}
    with pytest.raises(hpxtool.InputError, match="drop_encoding"):
        hpxtool.open(dataset).to_numpy()


def test_an_xdggs_dataset_is_read():
    need(find_spec("xdggs"), "xdggs")
    import xdggs

    attributes = {"grid_name": "healpix", "level": 2, "indexing_scheme": "ring"}
    dataset = xdggs.decode(xarray.Dataset({"a": ("cells", [1.0, 2])}, {"cell_ids": ("cells", [50, 3], attributes)}))
    for source in (dataset, dataset.chunk()):
        found = hpxtool.open(source).to_xarray()
        assert found.a.sel(cell=[50, 3]).values.tolist() == [1, 2]


SOUTH = np.arange(768) >= 300
LAZY_CALLS = {
    "lower": lambda data: hpxtool.open(data).to_nside(2, reduce={"flags": "or"}).to_xarray(),
    "higher": lambda data: hpxtool.open(data).to_nside(1).to_nside(16).to_xarray(),
    "ring": lambda data: hpxtool.convert(data, to_ordering="ring").to_xarray(),
    "masked": lambda data: hpxtool.open(data).mask(SOUTH).select(["flags", "tas"]).to_xarray(),
    "weighted": lambda data: hpxtool.open(data).to_nside(4, weight="height", coverage=True).to_nside(1).to_xarray(),
    "region": lambda data: hpxtool.open(data, region=(10, 20, 30)).to_xarray(),
    "latlon": lambda data: hpxtool.reproject(data, pixel_size=15),
    "like": lambda data: hpxtool.reproject(data, like=xarray.Dataset(coords={"lat": [30, 0, -20], "lon": [5, 20]})),
    "there and back": lambda data: hpxtool.reproject(hpxtool.reproject(data, pixel_size=15), nside=2),
    "a region and back": lambda data: hpxtool.reproject(hpxtool.reproject(data, box=(0, 90, 0, 60)), nside=4),
}


@pytest.mark.filterwarnings("ignore::hpxtool.HpxWarning")
@pytest.mark.parametrize("name", LAZY_CALLS)
@pytest.mark.parametrize(("chunks", "calendar"), [({"time": 2}, "standard"), ({"time": 4, "cell": 100}, "noleap")])
def test_nothing_is_computed_early(name, chunks, calendar):
    dataset = climate(calendar)
    with dask.config.set(scheduler=never):
        lazy = LAZY_CALLS[name](dataset.chunk(chunks))
        repr(lazy)
    assert all(lazy[key].chunks for key in ("tas", "flags", "time_bnds"))
    expected = LAZY_CALLS[name](dataset)
    xarray.testing.assert_allclose(lazy.compute(), expected.compute())
    assert lazy.time.attrs["bounds"] == "time_bnds"


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_planes_are_chosen_and_collapsed_in_dask_arrays(calendar):
    dataset = climate(calendar)[["tas", "time_bnds"]]
    sky = hpxtool.open(dataset.chunk(time=2), select={"time": slice(1, None)}).to_nside(4)
    sky = sky.select(at={"time": np.array(["2020-05-01", "2020-03-01", "2020-04-01"])})
    expected = dataset.isel(time=[4, 2, 3]).coarsen(cell=4).mean()
    found = sky.to_xarray()
    assert_allclose(found.tas, expected.tas, rtol=1e-6)
    assert_array_equal(found.time_bnds, expected.time_bnds)
    highest = sky.collapse("time=max").to_xarray()
    assert_allclose(highest.tas[0], expected.tas.max("time"), rtol=1e-6)


@pytest.mark.parametrize("data_vars", ["all", "minimal"])
def test_monthly_files_are_joined_by_xarray(tmp_path, data_vars):
    dataset = climate()[["tas", "time_bnds"]].reset_coords("crs")
    dataset.time.encoding["units"] = "days since 2020-01-01"
    for month in range(6):
        dataset.isel(time=[month]).to_netcdf(tmp_path / f"{month}.nc")
    with xarray.open_mfdataset(f"{tmp_path}/*.nc", data_vars=data_vars, compat="equals") as joined:
        with dask.config.set(scheduler=never):
            lazy = hpxtool.open(joined).to_nside(4).to_xarray()
        assert_allclose(lazy.tas, dataset.tas.coarsen(cell=4).mean(), rtol=1e-6)
        assert_array_equal(lazy.time_bnds, dataset.time_bnds)
        hpxtool.convert(joined, tmp_path / "year.zarr")
    assert_array_equal(hpxtool.open(tmp_path / "year.zarr").to_numpy(), dataset.tas)


def test_a_task_computes_only_the_input_that_it_needs():
    computed = []

    def block(values, block_id, name):
        computed.append((name, *block_id))
        return values

    dataset = climate()[["tas"]].chunk(time=2, cell=64)
    dataset["pr"] = dataset.tas
    for name in ("tas", "pr"):
        values = dataset[name].data.map_blocks(
            lambda x, block_id=None, name=name: block(x, block_id, name), name=name, meta=np.empty((0, 0), "f4")
        )
        dataset[name] = dataset[name].copy(data=values)
    hpxtool.open(dataset).to_nside(2).to_xarray().pr[3, 4:8].compute()
    assert computed == [("pr", 1, 1)]
    hpxtool.reproject(dataset, pixel_size=30).tas.data.blocks[0].compute()
    assert {name for name, _, _ in computed[1:]} == {"tas"}


def test_q_and_u_are_rotated_together_in_dask_arrays():
    dataset, options = hpxtool.open(IQU, nside=8).to_xarray(), {"to_frame": "icrs", "pixel_size": 10}
    expected = [hdu.data[:, ::-1] for hdu in hpxtool.reproject(IQU, nside=8, **options)]
    assert_allclose(
        hpxtool.reproject(dataset.chunk(), **options)[["I_STOKES", "Q_STOKES", "U_STOKES"]].to_array(),
        expected,
        atol=1e-7,
    )


def test_a_dask_array_is_a_map():
    values = np.arange(768.0)
    sky = hpxtool.open(dask.array.from_array(values, chunks=100), ordering="nested")
    assert_array_equal(sky.to_nside(1).to_numpy(), values.reshape(12, -1).mean(axis=1))


def test_the_tasks_run_on_a_cluster_of_processes(tmp_path):
    script = ROOT / "tests" / "api" / "on_local_cluster.py"
    climate()[["tas"]].to_netcdf(tmp_path / "climate.nc")
    result = subprocess.run([sys.executable, script, IQU], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout == "The workers gave the right values.\n", result.stderr
    assert not (tmp_path / "blocked").exists()


@pytest.mark.parametrize("form", ["file", "dataset", "dask"])
@pytest.mark.parametrize("has_region", [False, True])
def test_masked_planes_of_integers_stay_one_variable_whatever_their_values(tmp_path, form, has_region):
    values = np.ones((3, 768), "u1")
    values[1, ::2], values[2, ::2] = 255, 254  # the values that the other planes would choose for their blanks
    given = xarray.Dataset({"kind": (("time", "cell"), values)}, {"crs": ((), 0, GRID)})
    is_kept = np.arange(768) > 100
    options = {"pixel_size": 10, "method": "nearest", "mask": hpxtool.Map.from_array(is_kept, ordering="nested")}
    options |= {"box": (0, 90, 0, 80)} if has_region else {}
    if form == "file":
        hpxtool.reproject(given, tmp_path / "out.nc", **options)
        result = xarray.load_dataset(tmp_path / "out.nc")
    else:
        result = hpxtool.reproject(given.chunk(time=2) if form == "dask" else given, **options)
    pixels = healpy.ang2pix(8, *np.meshgrid(result.lon, result.lat), nest=True, lonlat=True)
    assert np.mean(np.isclose(result.kind, np.where(is_kept, values, np.nan)[:, pixels], equal_nan=True)) > 0.9
    assert_array_equal(result.kind.max(["lat", "lon"]), [1, 255, 254])


@pytest.mark.usefixtures("small_batches")
def test_a_later_batch_of_integers_that_contains_the_blank_is_refused(tmp_path):
    values = np.ones((30, 48), "i8")
    values[-1] = np.iinfo("i8").min
    given = xarray.Dataset({"kind": (("time", "cell"), values)}, {"crs": ((), 0, GRID | {"refinement_level": 1})})
    with pytest.raises(hpxtool.InputError, match="marks the blanks"):
        hpxtool.reproject(given, tmp_path / "out.nc", mask=hpxtool.Map.from_array(np.arange(48) > 9, ordering="nested"))
