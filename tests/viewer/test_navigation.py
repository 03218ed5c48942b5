"""Moving about the sky, and what the footer says under a pointer that stays still."""

import re
from itertools import pairwise

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from tests.support import noise, write_map
from tests.viewer.browser import ALADIN, Tab, served

NSIDE = 64
VALUES = noise(NSIDE) * -1e-100  # nearly all have 16 or 17 digits
SIZE = {"width": 720, "height": 520}


@pytest.fixture(scope="module")
def shared_tab(browser, tmp_path_factory):
    path = write_map(tmp_path_factory.mktemp("noise") / "map.fits", VALUES)
    # With these limits, the whole sky is white.
    with served(path, aladin=ALADIN, cmap="gray", vmin=-2, vmax=-1) as server, Tab(browser, server.url) as tab:
        yield tab


@pytest.fixture
def tab(shared_tab):
    resize(shared_tab, **SIZE)
    shared_tab.page.select_option("#frame", "galactic")
    shared_tab.page.click("#home")
    yield shared_tab
    assert (shared_tab.outside, shared_tab.errors) == ([], [])


def resize(tab, width, height):
    tab.page.set_viewport_size({"width": width, "height": height})
    tab.wait_for("(width) => aladin.getSize()[0] === width", width)
    wait_until_still(tab)


def wait_until_still(tab):
    tab.page.evaluate(
        """async () => {
            const state = () => String([aladin.getRaDec(), aladin.getFov(), document.querySelector("#pointer").innerText]);
            for (let last, same = 0; same < 5; last = state(), await new Promise(requestAnimationFrame)) {
                same = state() === last && !last.includes("…") ? same + 1 : 0;
            }
        }"""  # noqa: E501
    )


def checked_position(tab, x, y):
    """Assert that the footer has the position at this pixel of the window, and healpy's value there."""
    wait_until_still(tab)
    top = tab.page.locator("#sky").bounding_box()["y"]
    drawn = SkyCoord(*tab.page.evaluate("([x, y]) => aladin.pix2world(x, y, 'ICRS')", [x, y - top]), unit="deg")
    name, lon, lat = re.fullmatch(r"(l|RA) (\S+)° +(?:b|Dec) (\S+)°", tab.text("position")).groups()
    said = SkyCoord(float(lon), float(lat), unit="deg", frame="galactic" if name == "l" else "icrs")
    assert said.separation(drawn).deg < 0.001
    assert (
        float(tab.text("value"))
        == VALUES[healpy.ang2pix(NSIDE, drawn.galactic.l.deg, drawn.galactic.b.deg, lonlat=True)]
    )
    return drawn


def field_of_view(tab):
    return tab.page.evaluate("aladin.getFov()[0]")


@pytest.mark.parametrize("pointer", [(523.5, 171.75), (391, 66)], ids=["anywhere", "near the pole"])
def test_the_wheel_zooms_about_the_pointer(tab, pointer):
    tab.page.mouse.move(*pointer)
    first = checked_position(tab, *pointer)
    for turn in (-700, -700, 300):
        before = field_of_view(tab)
        tab.page.mouse.wheel(0, turn)
        tab.wait_for("([before, turn]) => (aladin.getFov()[0] - before) * turn > 0", [before, turn])
        assert checked_position(tab, *pointer).separation(first).deg < 0.01


def test_the_footer_follows_a_drag_the_keys_the_buttons_and_the_window(tab):
    page, pointer = tab.page, (431, 203)
    page.click("#zoom-in")
    page.mouse.move(300, 260)
    page.mouse.down()
    page.mouse.move(*pointer, steps=4)
    page.mouse.up()
    seen = [checked_position(tab, *pointer)]

    for key in ("ArrowLeft", "ArrowUp", "+", "ArrowRight", "ArrowDown", "-"):
        page.keyboard.press(key)
        seen.append(checked_position(tab, *pointer))
    for button, change in (("Zoom in", -1), ("Zoom out", 1)):
        before = field_of_view(tab)
        page.get_by_role("button", name=button).press("Enter")
        seen.append(checked_position(tab, *pointer))
        assert np.sign(field_of_view(tab) - before) == change
    resize(tab, 640, 480)
    seen.append(checked_position(tab, *pointer))
    assert all(one.separation(other).deg > 0.5 for one, other in pairwise(seen))


def test_the_footer_follows_the_inertia_of_a_drag(tab):
    pointer = (400, 250)
    tab.page.click("#zoom-in")
    tab.page.mouse.move(*pointer)
    # Real events come too slowly on a busy machine for Aladin Lite to take them for a throw.
    is_thrown = tab.page.evaluate(
        """async () => {
            const canvas = document.querySelector(".aladin-catalogCanvas");
            const send = (kind, clientX) => canvas.dispatchEvent(new MouseEvent(kind, { clientX, clientY: 250, bubbles: true }));
            for (let tries = 0; tries < 50 && !aladin.view.wasm.isInerting(); tries++) {
                send("mousedown", 200);
                for (let x = 220; x <= 400; x += 20) {
                    send("mousemove", x);
                    for (const end = performance.now() + 2; performance.now() < end; );
                    aladin.view.wasm.moveMouse(x - 20, 250, x, 250);
                    aladin.view.wasm.goFromTo(x - 20, 250, x, 250);
                }
                send("mouseup", 400);
            }
            return aladin.view.wasm.isInerting();
        }"""  # noqa: E501
    )
    assert is_thrown
    tab.wait_for("() => !aladin.view.wasm.isInerting()")
    checked_position(tab, *pointer)


def test_the_arrow_keys_go_their_own_way(tab):
    for key, expected in (("ArrowLeft", (1, 0)), ("ArrowRight", (-1, 0)), ("ArrowUp", (0, 1)), ("ArrowDown", (0, -1))):
        tab.page.keyboard.press("Home")
        tab.page.keyboard.press(key)
        centre = SkyCoord(*tab.page.evaluate("[...aladin.getRaDec()]"), unit="deg").galactic
        assert tuple(np.sign(np.round([centre.l.wrap_at("180d").deg, centre.b.deg]))) == expected


def test_the_frame_menu_changes_the_footer_and_a_link_restores_the_view(tab):
    page, pointer = tab.page, (431, 203)
    page.mouse.move(*pointer)
    assert tab.text("position").startswith("l ")
    page.select_option("#frame", "icrs")
    page.select_option("#projection", "SIN")
    page.evaluate("aladin.setRotation(20)")
    for key in ("+", "ArrowUp"):
        page.keyboard.press(key)
    before = checked_position(tab, *pointer)
    assert tab.text("position").startswith("RA ")
    tab.wait_for(
        "() => Math.abs(new URLSearchParams(location.search).get('lat') - aladin.getRaDec()[1]) < 0.001 "
        "&& location.search.endsWith('frame=icrs&projection=SIN')"
    )
    tab.open(page.evaluate("location.href"))
    page.mouse.move(0, 0)
    page.mouse.move(*pointer)
    assert checked_position(tab, *pointer).separation(before).deg < 0.01
    page.select_option("#projection", "AIT")


def test_a_position_that_rounds_to_zero_is_written_as_zero(tab):
    near = SkyCoord(359.9999, -0.0001, unit="deg", frame="galactic").icrs
    tab.page.evaluate("([ra, dec]) => { aladin.gotoRaDec(ra, dec); aladin.setFoV(0.02); }", [near.ra.deg, near.dec.deg])
    tab.value_at(near.ra.deg, near.dec.deg)
    assert tab.text("position") == "l 0.000°  b 0.000°"


@pytest.mark.parametrize("width", [390, 640, 900])
def test_the_footer_is_steady_and_has_every_digit(tab, width):
    resize(tab, width, 520)
    tab.page.mouse.move(0, 0)
    boxes = [tab.page.locator(name).bounding_box() for name in ("#bar", "#sky")]
    lengths = []
    for x in range(150, 250, 20):
        tab.page.mouse.move(x, 270)
        checked_position(tab, x, 270)
        lengths.append(len(tab.text("value")))
        assert [tab.page.locator(name).bounding_box() for name in ("#bar", "#sky")] == boxes
        assert tab.page.eval_on_selector("#value", "(value) => value.scrollWidth <= value.clientWidth")
    assert max(lengths) >= 23


def test_the_labels_of_the_grid_have_both_black_and_white(tab):
    tab.page.click("#zoom-in")
    tab.assert_shows({(280, -20): (255, 255, 255)})
    greys = tab.page.evaluate(
        """() => {
            const canvas = document.querySelector(".aladin-catalogCanvas");
            const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            return [...data.filter((_, at) => at % 4 === 0 && data[at + 3] > 240)];
        }"""
    )
    assert min(np.sum(np.array(greys) < 30), np.sum(np.array(greys) > 200)) > 100
