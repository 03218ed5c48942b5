"""The views that the server offers: what it accepts, what it refuses, and how much it keeps."""

import gc
import gzip
import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits

import hpxtool
from hpxtool.api.view import viewing
from hpxtool.formats.hips import served_files, served_views
from tests.formats.hips.folders import decoded, set_properties
from tests.support import corpus, fits_column, index_map, noise, write_map
from tests.viewer.browser import served
from tests.viewer.maps import write_climate
from tests.viewer.test_server import get

pytestmark = pytest.mark.filterwarnings("ignore::hpxtool.HpxNotice")


def described(server, query=""):
    return json.loads(server.content(f"view.json?{query}"))


def files_of(server, query=""):
    """The properties of a view without its identifier, its picture, and some of its tiles of values."""
    tiles = described(server, query)["tiles"]
    lines = (line.partition("=") for line in server.content(f"{tiles}properties").decode().splitlines())
    properties = {key.strip(): value.strip() for key, _, value in lines if not key.startswith("creator_did")}
    order = int(properties["hips_order"])
    names = ["Norder3/Allsky.png", *(f"Norder{order}/Dir0/Npix{index}.fits" for index in range(12))]
    return properties, [decoded(server.content(tiles + name)) for name in names]


def assert_as_on_the_command_line(source, query, chosen, first=None, **options):
    with viewing(source, **options, **first or {}) as server, viewing(source, **options, **chosen) as expected:
        assert described(server, query)["tiles"]
        assert files_of(server, query) == files_of(expected)
        assert described(expected)["query"] == described(server, query)["query"]


@pytest.fixture(scope="module")
def climate(tmp_path_factory):
    return write_climate(tmp_path_factory.mktemp("climate") / "model.nc", empty_day=3)


@pytest.fixture(scope="module")
def server(climate):
    with served(climate) as started:
        yield started


@pytest.mark.parametrize("first", [{}, {"column": "height"}, {"column": "air", "at": {"time": "2020-01-02"}}])
@pytest.mark.parametrize("options", [{}, {"nside": 4, "reduce": "max", "blank": 42_005}, {"region": (20, 30, 60)}])
def test_any_plane_of_an_array_is_read_as_on_the_command_line(climate, first, options):
    chosen = {"column": "air", "select": {"time": 4, "level": 2}}
    assert_as_on_the_command_line(climate, "column=AIR&at=time=2020-01-05&select=level=-1", chosen, first, **options)


def test_zarr_and_gzip(climate, tmp_path):
    hpxtool.convert(climate, tmp_path / "model.zarr")
    (tmp_path / "model.nc.gz").write_bytes(gzip.compress(climate.read_bytes()))
    for name in ("model.zarr", "model.nc.gz"):
        assert_as_on_the_command_line(tmp_path / name, "column=2&select=time=1", {"column": "rain", "select": "time=1"})


def test_a_collapsed_axis_keeps_its_selection(climate):
    chosen, first = {"column": "air", "select": "level=1"}, {"column": "rain"}
    options = {"collapse": {"time": "sum"}, "at": "time=2020-01-02..2020-01-03"}
    assert_as_on_the_command_line(climate, "column=air&select=level=1", chosen, first, **options)
    with viewing(climate, **options) as server:
        assert [axis["name"] for axis in described(server)["axes"]] == ["level"]
        assert files_of(server, "column=height")[0]["hips_data_range"] == "-767.0 0.0"


@pytest.mark.parametrize("days", [range(5), [1, 2]], ids=["every day", "some days"])
def test_each_plane_gets_its_own_plane_of_a_mask(climate, tmp_path, days):
    mask = f"{write_climate(tmp_path / 'mask.nc', days)}[rain]"
    chosen, first = {"select": "time=2"}, {"select": "time=1"}
    assert_as_on_the_command_line(climate, "select=time=2", chosen, first, column="air", mask=mask)


@pytest.mark.parametrize("options", [{}, {"nside": 4}, {"nside": 4, "weight": "W"}, {"blank": 7}])
def test_the_columns_and_vectors_of_a_table(workspace, options):
    values = {"T": noise(8), "N": index_map(8, np.int32), "W": noise(8, seed=1) ** 2, "COUNT": index_map(8, np.int32)}
    vector = fits_column("V", np.stack([noise(8, seed=seed) for seed in (2, 3, 4)], axis=1))
    write_map(workspace.map, [*(fits_column(*each) for each in values.items()), vector])
    assert_as_on_the_command_line(workspace.map, "column=N", {"column": "N"}, **options)
    assert_as_on_the_command_line(workspace.map, "column=T", {"column": "T"}, {"column": "V_2"}, **options)
    assert_as_on_the_command_line(workspace.map, "select=element=2", {"column": "V_3"}, {"column": "V_2"}, **options)


def test_a_fermi_cube_is_one_column_with_an_axis():
    cube = corpus("fermi_ccube_galdiffuse.fits")
    assert_as_on_the_command_line(cube, "at=energy=2GeV", {"at": "energy=2GeV"}, {"column": "CHANNEL7"}, nside=16)
    with viewing(cube) as server:
        assert [column["name"] for column in described(server)["columns"]] == ["SKYMAP"]
        assert described(server)["axes"] == [{"name": "energy", "length": 12, "index": 0, "value": "133352.1 keV"}]


@pytest.mark.parametrize("options", [{"nside": 32}, {"nside": 32, "reduce": "max"}])
def test_the_columns_of_a_multi_order_map(options):
    event = corpus("nuniq_bayestar.fits")
    assert_as_on_the_command_line(event, "column=DISTMU", {"column": "DISTMU"}, **options)
    assert_as_on_the_command_line(event, "column=PROBDENSITY", {}, {"column": "PROB"}, **options)


def test_columns_are_offered_only_as_far_as_the_options_allow(workspace):
    write_map(workspace.map, {"A": noise(2), "B": noise(2, seed=1)})
    with viewing(workspace.map, column="B", stokes="Q") as server:
        assert [column["name"] for column in described(server)["columns"]] == ["Q_STOKES"]
    write_map(workspace.map, {"2": index_map(2), "1": -index_map(2)})
    with viewing(workspace.map) as server:
        first, second = described(server)["columns"]
        assert files_of(server, f"column={second['key']}")[0]["hpxtool_column"] == second["name"] != first["name"]


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("colour=red", "There is no parameter 'colour'"),
        ("min=1&min=2", "min takes one value"),
        ("min=low", "Min is 'low', but must be a number"),
        ("min=nan", "Min and Max must be finite"),
        ("max=1e999", "Min and Max must be finite"),
        ("min=2&max=2", "Min the smaller"),
        ("min=-1.7e308&max=1.7e308", "too far apart"),
        ("min=1.7e308", "too far apart"),
        ("min=1e100&max=1.0000000000000002e100&scale=log", "too close together"),
        ("min=0&scale=log", "The log scale needs Min and Max above 0"),
        ("column=height&scale=log", "no value above 0, so the log scale"),
        ("scale=sqrt", "must be one of linear, log, asinh, hist"),
        ("cmap=sunset", "sunset is not a matplotlib colour map"),
        ("column=snow", "has no value column snow"),
        ("column=", "has no value column"),
        (f"column={'9' * 5000}", "more than 1,000 characters"),
        ("select=time=5", "matches no plane of time"),
        ("select=time", "neither AXIS=INDEX"),
        ("select=time=1&at=time=2020-01-01", "names time twice"),
        ("select=time=3", "has no pixel with data in air."),
        ("column=height&select=time=1", "has no axis time."),
        ("at=time=noon", "time=noon needs a date"),
        ("at=level=1e999", "is outside the axis"),
        ("at=%ff=%00", "has no axis"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_parameter_is_refused_with_its_reason(server, query, reason):
    status, text = get(server.port, f"/view.json?{query}")
    assert status == 400
    assert reason in text.decode()
    assert "--" not in text.decode()


def test_the_paths_of_tiles_are_checked_too(server):
    for path in ("tiles/!/properties", "tiles/a/properties", "tiles/bWluPW5hbg/properties", "properties?min=1"):
        assert get(server.port, f"/{path}")[0] == 400
    assert get(server.port, f"/{server.run_path}properties") == get(server.port, "/properties")
    assert get(server.port, "/run/0123/properties")[0] == 410


def test_an_empty_parameter_is_automatic_and_a_missing_one_is_as_on_the_command_line(climate):
    with viewing(climate, vmin=-5, vmax=5, cmap="magma", select="level=2") as server:
        view = described(server, "max=&select=time=1")
        assert view["query"] == "column=air&select=time%3D1&select=level%3D2&min=-5&max=&cmap=magma"
        assert described(server, view["query"]) == view


def test_without_matplotlib_there_is_no_colour_map_to_choose(server, monkeypatch):
    for module in ("errors", "formats.hips.served_views"):
        monkeypatch.setattr(f"hpxtool.{module}.find_spec", lambda _: None)
    assert described(server)["cmaps"] == []
    assert get(server.port, "/view.json?cmap=magma")[0] == 400


def test_a_hips_can_be_coloured_again_unless_it_has_only_pictures(workspace):
    folder = workspace.folder / "tiles"
    hpxtool.hips(write_map(workspace.map, index_map(8)), folder, vmin=1, vmax=900, scale="log")
    with viewing(folder) as server:
        assert (described(server)["query"], described(server)["tiles"]) == ("min=1&max=900&scale=log", "")
        properties, (_, tile, *_) = files_of(server, "max=500")
        assert (properties["hips_pixel_cut"], properties["hpxtool_scale"]) == ("1.0 500.0", "log")
        assert (fits.HDUList.fromstring(tile)[0].data == fits.getdata(folder / "Norder0/Dir0/Npix0.fits")).all()
    set_properties(folder, hips_tile_format="png")
    with served(folder) as server:
        assert "colours" not in described(server)
        assert get(server.port, "/view.json?max=500")[0] == 400


def test_new_colours_do_not_read_the_map_again(climate, monkeypatch):
    with viewing(climate) as server:
        monkeypatch.delattr(served_files.Pyramid, "_walk")
        assert server.content(described(server, "scale=hist&cmap=gray")["tiles"] + "Norder0/Dir0/Npix3.png")


def test_many_views_at_once_leave_few_in_memory_and_no_open_files(tmp_path):
    path = write_climate(tmp_path / "long.nc", range(40))
    mask = write_map(tmp_path / "mask.fits", np.ones(12), COORDSYS=None)

    def lowest_value(day):
        return files_of(server, f"select=time={day}&min={day}")[0]["hips_data_range"].split()[0]

    def count(kind):
        return sum(type(each) is kind for each in gc.get_objects())

    gc.collect()
    with viewing(path, mask=mask) as server, ThreadPoolExecutor(3) as pool:
        planes, colourings = count(served_files.LiveTiles), count(served_views.PngTiles)
        descriptors = len(os.listdir("/dev/fd"))  # noqa: PTH208
        assert list(pool.map(lowest_value, range(40))) == [f"{10_000.0 * day}" for day in range(40)]
        assert count(served_files.LiveTiles) - planes <= 6
        assert count(served_views.PngTiles) - colourings <= 18
        assert len(os.listdir("/dev/fd")) <= descriptors  # noqa: PTH208
