"""What servers and proxies may do, and the logins that they are sent."""

import base64
import gzip
import socket
import threading
import time
from email.utils import formatdate

import numpy as np
import pytest
import requests
import zarr

import hpxtool
from hpxtool.remote import client
from tests.remote.conftest import Site
from tests.remote.inputs import REGION, assert_refused, convert, is_data, make
from tests.support import messages_of, noise, write_partial

# A server that answers 403 for a missing file


@pytest.mark.parametrize("name", ["v2.zarr", "v3.zarr", "store", "hips"])
def test_a_server_that_refuses_missing_files(site, tmp_path, name):
    path, site.missing_status = make(name, site.folder), 403
    assert convert(site.url(name), tmp_path) == convert(path, tmp_path)
    assert messages_of(hpxtool.info, site.url(name)) == messages_of(hpxtool.info, path)
    chunk = {"hips": "Norder1/Dir0/Npix7.fits", "v3.zarr": "tas/c/0/0/3"}.get(name, "tas/0.0.3")
    site.fault = lambda request: 403 if request.path.endswith(chunk) else None
    assert_refused(site.url(name), tmp_path, f"{chunk}: the server answered 403")
    site.fault = lambda request: 403 if is_data(request) else None
    assert_refused(site.url(name), tmp_path, "the server answered 403")


def test_a_hips_without_optional_files_and_with_gzipped_tiles(site, tmp_path):
    path, site.missing_status = make("hips", site.folder), 403
    for name in ("Moc.fits", "metadata.txt"):
        (path / name).unlink()
    for tile in list(path.rglob("Npix*.fits")):
        tile.with_suffix(".fits.gz").write_bytes(gzip.compress(tile.read_bytes(), 1))
        tile.unlink()
    for options in ({}, REGION):
        assert convert(site.url("hips"), tmp_path, **options) == convert(path, tmp_path, **options)
    for index in (0, 7):
        site.fault = lambda request, index=index: 403 if f"Npix{index}." in request.path else None
        assert_refused(site.url("hips"), tmp_path, f"Npix{index}.fits.gz: the server answered 403")


def test_a_partial_hips_needs_no_missing_tile(site, tmp_path):
    partial = write_partial(tmp_path / "part.fits", 64, np.arange(30000, 31000), np.arange(1000.0), ORDERING="NESTED")
    hpxtool.hips(partial, site.folder / "hips", format="fits", tile_width=16)
    site.missing_status = 403
    assert convert(site.url("hips"), tmp_path, crop=True) == convert(site.folder / "hips", tmp_path, crop=True)


def test_attributes_are_absent_only_if_the_server_refuses_other_missing_files(site, tmp_path):
    path = site.folder / "array.zarr"
    zarr.create_array(path, shape=(192,), dtype="f8", zarr_format=2)[:] = noise(4)
    site.fault = lambda request: 403 if request.path.endswith(".zattrs") else None
    assert_refused(site.url(path.name), tmp_path, r"\.zattrs: the server answered 403")
    site.missing_status = 403
    assert convert(site.url(path.name), tmp_path) == convert(path, tmp_path)


# Ranges and pauses


@pytest.mark.parametrize("name", ["nested.fits", "map.npy", "map.nc", "shards.zarr"])
def test_short_ranges_and_ranges_without_a_size(site, tmp_path, monkeypatch, name):
    monkeypatch.setattr("hpxtool.formats.cf.zarr_reader._MAX_SHARD_BYTES", 0)
    expected = convert(make(name, site.folder), tmp_path, **REGION)
    site.longest_range = 3000
    for fault in (
        lambda request: None,
        lambda request: "no size",
        lambda request: "no size" if is_data(request) and request.headers.get("Range", "-")[6:7] != "-" else None,
        lambda request: "short body" if request.number % 7 == 6 else None,
    ):
        site.fault = fault
        assert convert(site.url(name), tmp_path, **REGION) == expected


def test_a_file_that_changes_within_a_range_is_refused(site, tmp_path):
    path, site.longest_range = make("nested.fits", site.folder), 3000
    site.fault = lambda request: path.write_bytes(path.read_bytes()[::-1]) and None if request.number == 1 else None
    assert_refused(site.url(path.name), tmp_path, "changed or removed")


@pytest.mark.parametrize("spelling", ["date", "seconds", "nonsense"])
def test_retry_after(site, tmp_path, monkeypatch, spelling):
    monkeypatch.setattr(time, "time", lambda: 2e9)
    expected, pauses = convert(make("nested.fits", site.folder), tmp_path), []
    monkeypatch.setattr(client.Client, "_pause", lambda _, seconds: pauses.append(seconds))
    site.retry_after = {"date": formatdate(2e9 + 7, usegmt=True), "seconds": "7", "nonsense": "soon"}[spelling]
    site.fault = lambda request: 503 if request.number == 0 else None
    assert convert(site.url("nested.fits"), tmp_path) == expected
    assert pauses == [0.001 if spelling == "nonsense" else 7]
    site.fault, site.retry_after = lambda request: 429, formatdate(2e9 + 3600, usegmt=True)
    assert_refused(site.url("nested.fits"), tmp_path, "asked for a pause of 3600 s")


# Logins


def logins(site):
    headers = (request.headers.get("Authorization", "Basic ") for request in site.requests)
    return {base64.b64decode(header.removeprefix("Basic ")).decode() for header in headers}


@pytest.mark.parametrize("entry", ["default", "machine 127.0.0.1"])
@pytest.mark.parametrize(("in_url", "sent"), [("ann:p%40ss@", "ann:p@ss"), ("", "bob:made-up")])
def test_a_login_in_the_url_comes_before_netrc(site, tmp_path, entry, in_url, sent):
    (tmp_path / "netrc").write_text(f"{entry} login bob password made-up\n")
    make("v2.zarr", site.folder)
    site.fault = lambda request: None if request.query else f"redirect /{request.path}?moved"
    assert hpxtool.info(site.url("v2.zarr", in_url))["nside"] == 32
    assert logins(site) == {sent}


def test_a_login_does_not_follow_a_redirect_to_another_server(site):
    make("nested.fits", site.folder)
    with Site(site.folder) as other:
        threading.Thread(target=other.serve_forever, args=[0.01], daemon=True).start()
        site.fault = lambda request: f"redirect {other.url(request.path)}"
        hpxtool.info(site.url("nested.fits", "ann:made-up@"))
        other.shutdown()
    assert (logins(site), logins(other)) == ({"ann:made-up"}, {""})


# Proxies and certificates


def use_proxy(monkeypatch, address):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "")
    for name in ("http_proxy", "https_proxy"):
        monkeypatch.setenv(name, address)


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_proxy_that_wants_a_login(site, tmp_path, monkeypatch, scheme):
    use_proxy(monkeypatch, site.url(""))
    site.fault = lambda request: 407
    message = rf"the proxy answered 407 \(Proxy Authentication Required\). Give its login in {scheme}_proxy"
    assert_refused(site.url("map.fits").replace("http", scheme), tmp_path, message)
    assert len(site.requests) == 1


def test_a_proxy_that_cannot_be_used(site, tmp_path, monkeypatch):
    url = site.url("map.fits")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"ann:made-up@127.0.0.1:{unused.getsockname()[1]}"
        use_proxy(monkeypatch, f"http://{address}")
        assert_refused(url, tmp_path, r"the proxy failed \(Connection refused\)\.$")
        use_proxy(monkeypatch, f"ftp://{address}")
        assert_refused(url, tmp_path, "the address of the proxy")
        use_proxy(monkeypatch, f"socks5://{address}")
        has_pysocks = isinstance(requests.adapters.SOCKSProxyManager, type)
        assert_refused(url, tmp_path, "the proxy failed" if has_pysocks else "SOCKS proxy, which needs PySocks")


@pytest.mark.parametrize("content", [None, "", "no certificate"])
def test_a_ca_bundle_that_cannot_be_used(site, tmp_path, monkeypatch, content):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "bundle.pem"))
    if content is not None:
        (tmp_path / "bundle.pem").write_text(content)
    message = r"map.fits: the CA bundle \S+bundle.pem, which REQUESTS_CA_BUNDLE names, is missing or holds no cert"
    assert_refused(site.url("map.fits").replace("http", "https"), tmp_path, message)
