"""The controls for the column, the plane and the colours, and the address that holds them."""

import re

import numpy as np
import pytest

from tests.support import fits_column, index_map, write_map
from tests.viewer.browser import ALADIN, Tab, centres, colour, served
from tests.viewer.maps import NSIDE, air, write_climate

PLACES = centres(NSIDE, [22, 338], [24, -14])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    path = write_climate(tmp_path_factory.mktemp("climate") / "model.nc", empty_day=3)
    with served(path, aladin=ALADIN, at={"level": 500}) as server:
        yield server.url


@pytest.fixture
def tab(browser, site):
    with Tab(browser, f"{site}?lon=3&lat=4&fov=150&grid=off") as opened:
        yield opened
        assert (opened.outside, opened.errors) == ([], [])


def enter(tab, label, text):
    box = tab.page.get_by_role("textbox", name=label, exact=True)
    box.fill(text)
    box.press("Enter")
    tab.wait_for_view()


def choose(tab, label, option):
    tab.page.get_by_role("combobox", name=label).select_option(label=option)
    tab.wait_for_view()


def press(tab, label):
    tab.page.get_by_role("button", name=label).click()
    tab.wait_for_view()


def assert_has(tab, values, unit):
    assert [tab.value_at(*place) for place in PLACES.values()] == [f"{values[pixel]} {unit}" for pixel in PLACES]


def test_columns_and_planes(tab):
    page, where = tab.page, "[...aladin.getRaDec(), aladin.getFov()[0]]"
    before, time = page.evaluate(where), page.get_by_role("textbox", name="time")
    assert page.locator("#column-menu option").all_inner_texts() == ["air", "rain", "height"]
    assert_has(tab, air(0, 1), "K")

    press(tab, "Next time")
    assert_has(tab, air(1, 1), "K")
    assert time.input_value() == "2020-01-02"
    press(tab, "Previous level")
    enter(tab, "time", "2020-01-05")
    assert_has(tab, air(4, 0), "K")
    enter(tab, "level", "21000 Pa")
    assert page.get_by_role("textbox", name="level").input_value() == "200 hPa"
    page.get_by_role("slider", name="Index of time").fill("2")
    tab.wait_for_view()
    assert_has(tab, air(2, 2), "K")

    # An empty plane is refused, and the next step goes past it.
    press(tab, "Next time")
    assert "has no pixel with data" in tab.text("reason")
    assert "2020-01-03" in tab.text("column")
    press(tab, "Next time")
    assert not page.is_visible("#problem")
    assert_has(tab, air(4, 2), "K")
    enter(tab, "time", "1999-01-01")
    assert tab.text("reason").startswith("time=1999-01-01 is outside the axis.")
    press(tab, "Undo")
    assert time.input_value() == "2020-01-05"

    # A still pointer gets the value of the new column, and the time stays.
    last = list(PLACES)[-1]
    tab.value_at(*PLACES[last])
    page.select_option("#column-menu", "height")
    tab.wait_for_text("value", f"{-last} m")
    assert page.locator(".axis").count() == 0
    tab.assert_shows({place: colour(1 - pixel / 767) for pixel, place in PLACES.items()})
    choose(tab, "Column", "rain")
    assert_has(tab, (np.arange(768) + 4) % 3, "mm")
    choose(tab, "Column", "air")
    assert_has(tab, air(4, 2), "K")
    np.testing.assert_allclose(page.evaluate(where), before, atol=1e-6)
    assert tab.place_of(30, 0)[0] > tab.place_of(0, 0)[0]  # east is still to the right

    # Every control has a name, and all fit in a narrow window.
    page.set_viewport_size({"width": 390, "height": 600})
    controls = re.findall(
        r"- (?:button|combobox|textbox|slider|checkbox|link)(.*)", page.locator("body").aria_snapshot()
    )
    assert len(controls) > 18
    assert [each for each in controls if not re.match(r' "\w', each)] == []
    boxes = [each.bounding_box() for each in page.locator(":is(button, select, input):visible").all()]
    assert all(box["x"] >= 0 and box["x"] + box["width"] <= 390 and box["width"] > 10 for box in boxes)


def test_colours_and_the_address(tab):
    page, low, high = tab.page, *map(tab.page.locator, ("#min", "#max"))
    assert (low.input_value(), low.get_attribute("placeholder")) == ("", "1002")
    press(tab, "Next level")
    assert low.get_attribute("placeholder") == "2002"
    page.check("#hold")
    tab.wait_for_view()
    press(tab, "Previous level")
    assert (low.input_value(), high.input_value()) == ("2002", "2765")

    # The keys edit the text, and leave the sky alone.
    low.fill("")
    low.press_sequentially("-1")
    low.press("ArrowLeft")
    low.press("Enter")
    tab.wait_for_view()
    choose(tab, "Scale", "log")
    assert tab.text("reason").startswith("The log scale needs Min and Max above 0.")
    enter(tab, "Min", "1000")
    enter(tab, "Max", "2e3")
    choose(tab, "Colours", "magma")
    expected = {place: colour(np.log2(air(0, 1)[pixel] / 1000), "magma") for pixel, place in PLACES.items()}
    tab.assert_shows(expected)
    assert tab.text("unit") == "K · log scale"

    choose(tab, "Column", "height")
    assert (low.input_value(), page.input_value("#scale"), page.input_value("#cmap")) == ("", "", "magma")
    choose(tab, "Column", "air")
    view = "column=air&select=time=0&select=level=1&min=1000&max=2000&scale=log&cmap=magma"
    assert page.url.partition("?")[2] == f"{view}&lon=3&lat=4&fov=150&grid=off"

    page.reload()
    tab.wait_for_start()
    tab.assert_shows(expected)
    assert (low.input_value(), page.input_value("#scale"), page.input_value("#cmap")) == ("1000", "log", "magma")


def test_a_bad_link_gives_the_reason_and_the_first_view(browser, site):
    with Tab(browser, f"{site}?column=<b>snow</b>&lat=91&lon=0") as tab:
        assert "has no value column <b>snow</b>." in tab.text("reason")
        assert "lat is “91”, but must be a number from -90 to 90" in tab.text("reason")
        assert_has(tab, air(0, 1), "K")
        press(tab, "Next time")
        assert not tab.page.is_visible("#problem")
        assert_has(tab, air(1, 1), "K")


def test_a_tab_of_an_earlier_run_shows_no_value_of_the_new_map(browser, workspace):
    write_map(workspace.map, [fits_column("I", index_map(8), unit="K"), fits_column("Q", -index_map(8), unit="K")])
    ((pixel, place),) = centres(8, [40], [20], "galactic").items()
    with served(workspace.map, aladin=ALADIN) as first:
        tab = Tab(browser, f"{first.url}?lon=30&lat=10&fov=120")
    with tab, served(workspace.map, aladin=ALADIN, column="Q", port=first.port):
        tab.page.mouse.move(*tab.place_of(*place))
        tab.page.wait_for_selector("#restarted")
        tab.next_frames()
        assert (tab.text("value"), tab.text("column")[0]) == ("", "I")
        with tab.page.expect_navigation():
            tab.page.click("#new-map")
        tab.wait_for_start()
        assert (tab.value_at(*place), tab.text("column")[0]) == (f"{-pixel} K", "Q")
        assert tab.page.evaluate("aladin.getFov()[0]") == pytest.approx(120)
