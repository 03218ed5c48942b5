"""The page in Chromium: what the screenshot shows, and what it says under the pointer."""

import os
import re
import signal
import subprocess
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import healpy
import numpy as np
import pytest

import hpxtool
from hpxtool.viewer.page import PUBLISHED_SCRIPT
from tests.support import HPXTOOL, fits_column, index_map, replace_card, write_map, write_partial
from tests.viewer.browser import ALADIN, BACKGROUND, Tab, centres, colour, published_script, running, served


def test_a_galactic_float64_map(browser, workspace):
    lon, lat = healpy.pix2ang(32, np.arange(12288), lonlat=True)
    values = np.sin(np.radians(lon)) * np.cos(np.radians(lat)) + lat / 180 + 1e-9 * lon
    title, unit = '<img src="x" onerror="document.title=1">', "<i>K</i>"
    write_map(workspace.map, [fits_column("T", values, unit=unit)])
    replace_card(workspace.map, "TTYPE1", "TTYPE1  = '</script>'")
    places = centres(32, [45, 100, 200, 310, 345, 20], [15, -50, 10, 48, -15, -72], "galactic")
    with (
        served(workspace.map, aladin=ALADIN, vmin=-1.5, vmax=1.5, title=title) as server,
        Tab(browser, server.url) as tab,
    ):
        tab.assert_shows({place: colour(values[pixel] / 3 + 0.5) for pixel, place in places.items()})
        for pixel, place in places.items():
            assert tab.value_at(*place) == f"{values[pixel].item()!r} {unit}"
        shown = [float(each) for each in re.fullmatch(r"l (.*)° +b (.*)°", tab.text("position")).groups()]
        np.testing.assert_allclose(shown, [lon[pixel], lat[pixel]], atol=0.01)
        assert (tab.page.title(), tab.text("title"), tab.text("unit")) == (title, title, unit)
        assert tab.text("column") == "</script> · nside 32 · Galactic"
        assert tab.page.evaluate("aladin.getGridOptions().enabled")
        # The colour bar has the colour of 1 above its tick.
        tick, bar = (tab.page.locator(each).bounding_box() for each in ('#ticks >> text="1"', "#bar"))
        seen = tab.screenshot()[round(bar["y"] + 5), round(tick["x"] + tick["width"] / 2)]
        assert np.abs(seen - colour(2.5 / 3)).max() <= 6
        assert (tab.outside, tab.errors) == ([], [])


def test_an_equatorial_partial_map_starts_on_its_data(browser, workspace):
    nside = 2**14
    pixels = np.sort(healpy.query_disc(nside, healpy.ang2vec(0.03, -62.03, lonlat=True), np.radians(0.1)))
    values = healpy.pix2ang(nside, pixels, lonlat=True)[1].astype(np.float32)
    write_partial(workspace.map, nside, pixels, values, COORDSYS="C")
    places = centres(nside, [359.93, 0.11, 0.04], [-62.06, -61.97, -62.11])
    inside = {place: values[pixels.searchsorted(pixel)] for pixel, place in places.items()}
    with served(workspace.map, aladin=ALADIN, vmin=-62.2, vmax=-61.9) as server, Tab(browser, server.url) as tab:
        assert 0.2 < tab.page.evaluate("aladin.getFov()")[1] < 0.3
        outside = (0.31, -62.04)
        tab.assert_shows({outside: BACKGROUND} | {at: colour((value + 62.2) / 0.3) for at, value in inside.items()})
        assert [np.float32(tab.value_at(*place)) for place in inside] == list(inside.values())
        assert tab.value_at(*outside) == "no data"
        assert (tab.outside, tab.errors) == ([], [])


def test_an_integer_mask_from_its_folder(browser, workspace):
    mask = (np.abs(healpy.pix2ang(64, np.arange(49152), lonlat=True)[1]) > 20).astype(np.uint8)
    hpxtool.hips(write_map(workspace.map, mask), workspace.folder / "tiles", cmap="cool")
    places = centres(64, [45, 290, 100, 260], [10, -12, 42, -50], "galactic")
    with served(workspace.folder / "tiles", aladin=ALADIN) as server, Tab(browser, server.url) as tab:
        tab.assert_shows({place: colour(mask[pixel], "cool") for pixel, place in places.items()})
        assert [tab.value_at(*place) for place in places.values()] == ["0", "0", "1", "1"]
        assert not tab.page.is_visible("#column-menu")
        tab.page.select_option("#cmap", "magma")
        tab.assert_shows({place: colour(mask[pixel], "magma") for pixel, place in places.items()})
        assert (tab.outside, tab.errors) == ([], [])


def test_nside_1_on_the_earth_with_values_beyond_a_float_s_precision(browser, workspace):
    values = index_map(1, np.uint64) * np.uint64(2**60) + np.uint64(1)
    write_map(workspace.map, values, COORDSYS="TERRESTRIAL")
    lon, lat = healpy.pix2ang(1, np.arange(12), lonlat=True)
    places = list(zip(lon - 12, lat + 7, strict=True))
    with served(workspace.map, aladin=ALADIN) as server, Tab(browser, server.url) as tab:
        tab.assert_shows({place: colour(pixel / 11) for pixel, place in enumerate(places)})
        assert [int(tab.value_at(*place)) for place in places] == values.tolist()
        assert tab.place_of(30, 0)[0] > tab.place_of(0, 0)[0]
        assert (tab.outside, tab.errors) == ([], [])


@pytest.mark.parametrize("kind", ["f8", "i8"])
def test_a_folder_s_own_page_asks_for_the_pinned_script_alone(browser, workspace, kind):
    values = index_map(16).astype(kind) + 1
    hpxtool.hips(
        write_map(workspace.map, values, COORDSYS="E"), workspace.folder / "tiles", format="fits", vmin=0, vmax=3072
    )
    places = centres(16, [45, 290, 100], [10, -45, 42])
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(re.sub(r"\d+\.fits", "", self.path.rpartition("/")[2]))

    handler = partial(Handler, directory=workspace.folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, running(server):
        address = f"http://127.0.0.1:{server.server_port}/tiles/index.html"
        with Tab(browser, address, published_script()) as tab:
            tab.assert_shows({place: colour(values[pixel] / 3072) for pixel, place in places.items()}, tolerance=14)
            assert [float(tab.value_at(*place)) for place in places.values()] == values[list(places)].tolist()
            assert tab.text("column").endswith("ecliptic")
            # It has no server, and its frame is one that Aladin Lite cannot convert.
            shown = [name for name in ("controls", "frame", "grid", "zoom-in") if tab.page.is_visible(f"#{name}")]
            assert shown == ["grid", "zoom-in"]
            tab.page.keyboard.press("+")
            tab.wait_for("() => /^.lon=0&lat=0&fov=[\\d.]+$/.test(location.search)")
            assert (tab.outside, tab.errors) == ([PUBLISHED_SCRIPT], [])
    assert asked.index("Npix") < asked.index("Allsky.fits")


def test_the_default_start_and_what_it_can_reach(browser, workspace):
    write_map(workspace.map, index_map(4))
    opener = workspace.folder / "opener"
    opener.write_text('#!/bin/sh\necho "opened $1"\n')
    opener.chmod(0o755)
    command, environment = [*HPXTOOL, "view", workspace.map], os.environ | {"BROWSER": str(opener)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            printed, opened = (process.stdout.readline().split()[-1] for _ in range(2))
            assert printed == opened
            with Tab(browser, opened, published_script()) as tab:
                page, ((pixel, place),) = tab.page, centres(4, [50], [20], "galactic").items()
                assert tab.value_at(*place) == str(pixel)

                # Aladin Lite's menu has entries that ask SIMBAD and hips2fits. A long touch opens it too.
                page.mouse.click(*tab.place_of(*place), button="right")
                page.evaluate(
                    """async () => {
                        const target = document.querySelector(".aladin-catalogCanvas");
                        const touches = [new Touch({ identifier: 1, target, clientX: 300, clientY: 200 })];
                        target.dispatchEvent(new TouchEvent("touchstart", { touches, targetTouches: touches, changedTouches: touches }));
                        await new Promise((resolve) => setTimeout(resolve, 900)); // its own timer of 800 ms ends first
                    }"""  # noqa: E501
                )
                assert page.locator(".aladin-context-menu-item").count() == 0
                assert page.locator("#sky :is(button, select, input):visible").count() == 0
                assert page.evaluate("[...document.links].map((link) => link.href)") == [
                    "https://aladin.cds.unistra.fr/"
                ]
                for button in page.locator("button:visible").all():
                    button.click()
                assert (tab.outside, tab.errors, page.context.pages) == ([PUBLISHED_SCRIPT], [], [page])

                process.send_signal(signal.SIGTERM)
                tab.wait_for_text("reason", "The server does not answer")
        finally:
            process.terminate()


def test_it_says_when_the_script_cannot_be_loaded(browser, workspace):
    with served(write_map(workspace.map, index_map(1))) as server, Tab(browser, server.url) as tab:
        assert re.match(rf"Aladin Lite could not be loaded from {PUBLISHED_SCRIPT}.*--aladin", tab.text("message"))
        assert tab.page.is_visible("#message")
        assert tab.outside == [PUBLISHED_SCRIPT]
