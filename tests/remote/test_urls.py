"""An input at a URL gives the bytes of a local run, or a clear error and no output."""

import shutil
import socket
import traceback
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import hpxtool
from hpxtool.cli.main import main
from hpxtool.remote import client
from tests import arrays
from tests.remote.inputs import REGION, assert_refused, convert, is_data, make, planes
from tests.support import messages_of, noise, write_map, write_partial

SECRET = "s3cr3t"


KINDS = ["nested.fits", "v2.zarr", "map.nc", "hips"]
ALL = [
    *KINDS,
    "ring.fits",
    "map.fits.gz",
    "image.fits.fz",
    "map.npy",
    "v3.zarr",
    "shards.zarr",
    "store",
    "plain.nc",
    "classic.nc",
]


@pytest.mark.parametrize("name", ALL)
def test_every_format_gives_the_bytes_of_a_local_run(site, tmp_path, name):
    path = make(name, site.folder)
    whole, part = convert(path, tmp_path), convert(path, tmp_path, **REGION)
    assert convert(site.url(name), tmp_path) == whole
    assert convert(site.url(name), tmp_path, **REGION) == part
    site.fault = lambda request: "ignore range"
    assert convert(site.url(name), tmp_path, **REGION) == part
    site.fault = lambda request: None if request.query else f"redirect /{request.path}?moved"
    site.sends_etags = False
    assert convert(site.url(name), tmp_path, **REGION) == part


@pytest.mark.parametrize("name", KINDS)
def test_failures_that_pass_are_retried(site, tmp_path, name, monkeypatch):
    expected, attempts = convert(make(name, site.folder), tmp_path, **REGION), {}

    def fail_four_times(request):
        faults = attempts.setdefault((request.path, request.headers.get("Range")), [429, 500, "short body", "hang up"])
        return faults.pop() if faults else None

    site.fault = fail_four_times
    assert convert(site.url(name), tmp_path, **REGION) == expected


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (429, r"after 5 attempts: the server answered 429 \(Too Many"),
        (500, "answered 500"),
        (403, r"answered 403 \(Forbidden\)"),
        ("short body", "connection closed before the answer was complete"),
        ("redirect file:///no/such/map.fits", "neither http nor https"),
    ],
)
def test_a_failure_that_lasts_never_becomes_a_blank(site, tmp_path, name, fault, message):
    make(name, site.folder)
    site.fault = lambda request: fault if is_data(request) else None
    assert_refused(site.url(name), tmp_path, message)


@pytest.mark.parametrize(
    ("name", "fault", "message"),
    [
        ("nested.fits", "stall", "did not answer for 0.3 s"),
        ("v2.zarr", "stall", "did not answer for 0.3 s"),
        ("nested.fits", "drip", "less than 1 KiB a second"),
        ("nested.fits", "wrong range", "other bytes than were asked for"),
        ("nested.fits", "honest half", "incomplete answer"),
        ("nested.fits", "ignore range", "stopped honouring"),
        ("nested.fits", "redirect /nested.fits", "redirects more than 10 times"),
        ("nested.fits", 404, "changed or removed"),
        ("v2.zarr", "honest half", "may be damaged"),
        ("hips", "honest half", "cut short"),
    ],
)
def test_a_server_that_stalls_or_sends_the_wrong_bytes(site, tmp_path, monkeypatch, name, fault, message):
    monkeypatch.setenv("HPXTOOL_TIMEOUT", "0.3" if fault in ("stall", "drip") else "20")
    make(name, site.folder)
    site.fault = lambda request: fault if is_data(request) else None
    assert_refused(site.url(name), tmp_path, message)


@pytest.mark.parametrize("sends_etags", [True, False])
def test_a_file_that_changes_between_requests_is_refused(site, tmp_path, sends_etags):
    path, site.sends_etags = make("nested.fits", site.folder), sends_etags
    new = write_map(tmp_path / "new.fits", noise(64, "f4", seed=1), ORDERING="NESTED")
    site.fault = lambda request: shutil.copy(new, path) and None if request.number == 2 else None
    assert_refused(site.url(path.name), tmp_path, "changed or removed on the server")


@pytest.mark.parametrize("name", ["v2.zarr", "hips"])
def test_only_a_404_in_a_folder_that_is_still_there_is_a_blank(site, tmp_path, name):
    path = make(name, site.folder)
    (path / ("tas/0.0.3" if name == "v2.zarr" else "Norder1/Dir0/Npix7.fits")).unlink()
    outputs = [tmp_path / "local.fits", tmp_path / "remote.fits"]
    for source, output in zip((path, site.url(name)), outputs, strict=True):
        assert ("lacks" in messages_of(hpxtool.grid, source, output)) == (name == "hips")
    np.testing.assert_array_equal(*map(fits.getdata, outputs))
    site.requests.clear()
    site.fault = lambda request: 404 if request.number > 10 else None
    assert_refused(site.url(name), tmp_path, "changed or removed")


def test_what_is_no_map(site, tmp_path):
    (site.folder / "listing").mkdir()
    (site.folder / "empty.fits").touch()
    arrays.save(planes(), site.folder / "loose.zarr", consolidated=False)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert_refused(f"http://127.0.0.1:{unused.getsockname()[1]}/a.fits", tmp_path, "Connection refused")
    assert_refused(site.url("none.fits"), tmp_path, r"none.fits: the server answered 404")
    assert_refused(site.url("listing"), tmp_path, "is a web page")
    assert_refused(site.url("empty.fits"), tmp_path, "is empty")
    assert_refused(site.url("loose.zarr"), tmp_path, "no consolidated metadata")
    assert_refused("s3://bucket/map.fits", tmp_path, "only http and https")
    assert_refused(site.url("a.fits").replace("http", "https"), tmp_path, "secure connection failed")


@pytest.mark.parametrize("name", ["v2.zarr", "v3.zarr"])
def test_one_time_step_fetches_its_own_chunks_once(site, tmp_path, name):
    path = make(name, site.folder)
    hpxtool.ungrid(site.url(name), tmp_path / "step.nc", at="time=2020-01-04")
    expected = "tas/1.0.{}" if name == "v2.zarr" else "tas/c/1/0/{}"
    assert site.paths("tas/") == sorted(f"{name}/{expected.format(number)}" for number in range(12))
    np.testing.assert_array_equal(arrays.load(tmp_path / "step.nc").tas, arrays.load(path).tas[3:4])
    site.requests.clear()
    convert(site.url(name), tmp_path, region=(45, 45, 3), collapse="time=mean", at="time=2020-01-02..2020-01-03")
    assert len(site.paths("tas/")) == 2


def test_a_part_costs_bytes_in_proportion(site, tmp_path):
    path = write_map(site.folder / "large.fits", noise(512, "f4"), ORDERING="NESTED")
    hpxtool.hips(path, site.folder / "hips", format="fits", tile_width=128)
    arrays.save(planes(128, 20), site.folder / "large.nc")
    cases = {"large.fits": REGION, "hips": REGION, "large.nc": {"select": "time=7"}}
    for name, options in cases.items():
        site.requests.clear()
        assert convert(site.url(name), tmp_path, **options) == convert(site.folder / name, tmp_path, **options)
        assert site.bytes_sent < path.stat().st_size / (10 if name == "large.nc" else 30), name
    site.requests.clear()
    assert hpxtool.info(site.url("large.fits"))["nside"] == 512
    assert site.bytes_sent < 40_000


def test_a_whole_ring_map_takes_few_requests(site, tmp_path, monkeypatch):
    path = write_map(site.folder / "ring.fits", noise(512, "f4"))
    monkeypatch.setattr(client, "LARGE_TRANSFER_BYTES", 1 << 20)
    notes = messages_of(hpxtool.grid, site.url("ring.fits"), tmp_path / "image.fits")
    assert notes == f"Note: Downloading up to 12 MiB from {site.url('ring.fits')}."
    assert len(site.requests) < 20
    assert site.bytes_sent == path.stat().st_size


@pytest.mark.parametrize("name", KINDS)
def test_max_size_limits_the_download(site, tmp_path, name):
    make(name, site.folder)
    with pytest.raises(hpxtool.InputError, match="download more than the limit of 64 KiB"):
        hpxtool.info(site.url(name), stats=True, max_size=64 << 10)


@pytest.mark.parametrize("has_moc", [True, False])
def test_a_partial_hips(site, tmp_path, has_moc):
    partial = write_partial(tmp_path / "part.fits", 64, np.arange(30000, 31000), np.arange(1000.0), ORDERING="NESTED")
    hpxtool.hips(partial, site.folder / "hips", format="fits", tile_width=16)
    if not has_moc:
        (site.folder / "hips" / "Moc.fits").unlink()
    assert convert(site.url("hips/"), tmp_path, crop=True) == convert(site.folder / "hips", tmp_path, crop=True)


def test_masks_templates_and_catalogues(site, tmp_path):
    sky, mask = make("nested.fits", site.folder), write_map(site.folder / "mask.fits", noise(64, "f4", seed=2))
    xr.Dataset(coords={"lat": [-10.0, 0, 15], "lon": [0.0, 10, 20]}).to_netcdf(site.folder / "grid.nc")
    (site.folder / "stars.csv").write_text("glon,glat\n10,20\n30,40\n")
    results = []
    for number, place in enumerate((site.folder.joinpath, site.url)):
        hpxtool.reproject(sky, tmp_path / f"{number}.nc", like=place("grid.nc"), mask=place(mask.name))
        hpxtool.sample(place(sky.name), place("stars.csv"), tmp_path / f"{number}.csv")
        results.append(
            (arrays.load(tmp_path / f"{number}.nc")["T"].values.tobytes(), (tmp_path / f"{number}.csv").read_text())
        )
    assert results[0] == results[1]


def test_secrets_reach_the_server_and_nothing_else(site, tmp_path, capfd, monkeypatch):
    for name in ("nested.fits", "v2.zarr", "hips"):
        make(name, site.folder)
    sky, store, tiles, missing = (
        site.url(f"{name}?token={SECRET}#{SECRET}", f"{SECRET}:{SECRET}@")
        for name in ("nested.fits", "v2.zarr", "hips", "no.fits")
    )
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path / "out")
    succeeding = [
        ["grid", "--mask", sky, tiles, "a.fits"],
        ["ungrid", "--nside", "8", store, "b.nc"],
        ["hips", "--format", "fits", "--nside", "8", sky, "c"],
        ["plot", "--nside", "4", sky, "d.svg"],
        ["merge", sky, sky, "e.fits"],
        ["info", "--json", store],
        ["grid", "--into", "f", "--jobs", "1", sky],
    ]
    failing = [
        ["grid", missing, "g.fits"],
        ["grid", "--into", "f", missing],
        ["grid", "--into", "f", sky, sky],
        ["grid", sky, sky],
        ["hips", sky, sky.replace("?", "#")],
        ["info", sky, sky.replace("?", "?a=b c&")],
        ["grid", "a", "b", sky],
        ["reproject", "--like", sky, sky, "h.fits"],
        ["info", sky.replace(f":{SECRET}@", f":{SECRET}/{SECRET}@")],
    ]
    for arguments in succeeding + failing:
        with pytest.raises(SystemExit) as stop:
            main(arguments, prog_name="hpxtool")
        assert (stop.value.code == 0) == (arguments in succeeding), arguments
    assert SECRET not in "".join(capfd.readouterr())
    written = [path for path in Path().rglob("*") if path.is_file()]
    assert Path("f/nested.fits") in written
    assert not [path for path in written if SECRET in str(path) or SECRET.encode() in path.read_bytes()]
    assert all(each.query == f"token={SECRET}" and "Authorization" in each.headers for each in site.requests)

    site.fault = lambda request: "hang up"
    with pytest.raises(hpxtool.InputError) as caught:
        hpxtool.info(sky)
    assert SECRET not in "".join(traceback.format_exception(caught.value))
