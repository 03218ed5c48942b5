import signal
import subprocess
from http.client import HTTPConnection

import numpy as np
import pytest
from astropy.io import fits

import hpxtool
from hpxtool.api.view import viewing
from hpxtool.formats.hips import served_files
from tests.formats.hips.folders import contents, decoded, set_properties
from tests.formats.hips.test_writer import holed, multi_order
from tests.support import HPXTOOL, noise, write_map
from tests.viewer.browser import served


def get(port, path, host=None):
    connection = HTTPConnection("127.0.0.1", port)
    try:
        connection.request("GET", path, headers={"Host": host} if host else {})
        with connection.getresponse() as response:
            return response.status, response.read()
    finally:
        connection.close()


@pytest.fixture
def folder(workspace):
    write_map(workspace.map, holed(16), ORDERING="NESTED")
    hpxtool.hips(workspace.map, workspace.folder / "tiles", cmap="magma")
    return workspace.folder / "tiles"


def test_it_answers_only_to_its_own_names_but_on_any_port(folder):
    with served(folder) as server:
        assert server.socket.getsockname()[0] == "127.0.0.1"
        for host in ("localhost:9999", "127.0.0.1", "[::1]:80"):
            assert get(server.port, "/properties", host)[0] == 200
        for host in ("example.invalid", f"localhost.example.invalid:{server.port}", "127.0.0.1.example.invalid"):
            assert get(server.port, "/properties", host)[0] == 403


def test_it_serves_nothing_but_the_hips_and_its_own_page(workspace, folder):
    (folder / "notes.txt").write_text("private")
    (folder / "index.html").write_text("another page")
    (folder / "Norder0/Dir0/Npix0.fits").symlink_to(workspace.map)
    with served(folder) as server:
        assert b"Content-Security-Policy" in get(server.port, "/?a=b")[1]
        for name in ("Norder1/Dir0/Npix40.png", "Norder3/Allsky.png", "Moc.fits", "properties"):
            assert get(server.port, f"/{name}") == (200, (folder / name).read_bytes())
        for name in ("notes.txt", "../map.fits", "%2e%2e/map.fits", "Norder1/", "Norder0/Dir0/Npix0.fits", "aladin.js"):
            assert get(server.port, f"/{name}")[0] == 404


@pytest.mark.parametrize("kept", [12 << 20, 0])
def test_tiles_made_on_demand_are_those_that_hips_writes(workspace, folder, monkeypatch, kept):
    monkeypatch.setattr(served_files, "_KEPT_BYTES", kept)
    written = {str(path): content for path, content in contents(folder).items()}
    wanted = [name for name in written if name.endswith(".png") or name.startswith(("Norder1", "Moc"))]
    assert len(wanted) > 80
    with viewing(workspace.map, cmap="magma") as server:
        assert [name for name in wanted if decoded(server.content(name)) != written[name]] == []
        for name in ("Norder1/Dir0/Npix0.png", "Norder1/Dir0/Npix48.png", "Norder2/Dir0/Npix40.png"):
            assert server.content(name) is None


def test_a_multi_order_map_of_any_depth_opens(workspace):
    multi_order(workspace.map, 29)
    with viewing(workspace.map) as server:
        assert b"hips_data_range      = 0.0 98.0" in server.content("properties")
        assert server.content("Norder9/Dir0/Npix0.png").startswith(b"\x89PNG")
        tile = fits.HDUList.fromstring(server.content("Norder20/Dir0/Npix0.fits"))[0].data
    assert tile[-1, 0] == 98


def test_a_large_hips_opens_by_its_lower_orders(folder, monkeypatch):
    monkeypatch.setattr(served_files, "_SAMPLED_PIXELS", 1000)
    set_properties(folder, hpxtool_column=None, hips_pixel_cut="-7 7")
    (folder / "Norder1/Dir0/Npix40.fits").write_bytes(b"lost")
    with served(folder) as server:
        assert b"hips_pixel_cut       = -7.0 7.0" in server.content("properties")
        assert get(server.port, "/Norder1/Dir0/Npix41.png")[0] == 200
        with pytest.warns(hpxtool.HpxWarning, match="Npix40.fits is not a FITS file"):
            assert get(server.port, "/Norder1/Dir0/Npix40.png")[0] == 500


def test_a_hips_of_pictures_alone_is_shown_as_it_is(folder):
    set_properties(folder, hips_tile_format="png")
    with pytest.warns(hpxtool.HpxNotice, match="no values"), viewing(folder, title="New") as server:
        assert b"obs_title            = New" in server.content("properties")
    with pytest.raises(hpxtool.InputError, match="only PNG tiles"), viewing(folder, vmax=3):
        pass


def test_a_taken_port_and_a_wrong_script_are_refused(workspace, folder):
    with viewing(folder) as server, pytest.raises(hpxtool.OutputError, match="--port"):
        viewing(folder, port=server.port).__enter__()
    for script in (workspace.map, workspace.folder / "none.js"):
        with pytest.raises(hpxtool.InputError, match=script.name):
            viewing(folder, aladin=script).__enter__()


def test_the_command_opens_the_browser_and_leaves_nothing_after_ctrl_c(workspace, monkeypatch):
    write_map(workspace.map, noise(4, np.float32))
    scratch, browser = workspace.folder / "scratch", workspace.folder / "browser"
    scratch.mkdir()
    browser.write_text('#!/bin/sh\necho "opened $1"\n')
    browser.chmod(0o755)
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setenv("BROWSER", str(browser))
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    # A test run in the background would pass on its deafness to Ctrl-C.
    heeding = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen([*HPXTOOL, "view"], **pipes, **heeding) as process:
        try:
            process.stdin.write(workspace.map.read_bytes())
            process.stdin.close()
            address = process.stdout.readline()
            assert get(int(address.strip(b"/\n").rpartition(b":")[2]), "/Norder2/Dir0/Npix7.fits")[0] == 200
            assert process.stdout.readline() == b"opened " + address
        finally:
            process.send_signal(signal.SIGINT)
        assert (process.wait(), process.stderr.read()) == (130, b"")
    assert not list(scratch.iterdir())
