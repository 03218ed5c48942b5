"""The labels of the graticule and of the colour bar."""

from itertools import combinations

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from matplotlib.figure import Figure
from matplotlib.text import Text

import hpxtool
from hpxtool.plotting import figure, labels, scenes
from tests.plotting.test_drawing import draw
from tests.reprojection.skies import centres, image_header, write_image
from tests.support import UNSEEN, messages_of, noise, write_map


@pytest.fixture(autouse=True)
def small_scenes(monkeypatch):
    monkeypatch.setattr(scenes, "MAX_SIDE", 200)
    monkeypatch.setitem(figure._DOTS_PER_INCH, "png", 72)


@pytest.fixture
def saved(workspace, monkeypatch):
    """Returns the figure that `plot` would save."""

    def figure_of(source, **options):
        found = []
        monkeypatch.setattr(figure, "_saved", lambda drawn, _: found.append(drawn) or b"")
        hpxtool.plot(source, workspace.folder / "sky.png", overwrite=True, **options)
        return found[0]

    return figure_of


def bar_of(drawn):
    return drawn.axes[1] if isinstance(drawn, Figure) else drawn.ax.child_axes[0]


def tick_values(bar):
    return [float(label.get_text().replace("\N{MINUS SIGN}", "-")) for label in bar.get_xticklabels()]


@pytest.fixture
def sides_of(saved, monkeypatch):
    """Returns the labels below, to the left, above, to the right, and on the picture."""

    found = []
    monkeypatch.setattr(labels.Graticule, "_name_axes", lambda self: found.append(self.sides))

    def sides(source, **options):
        saved(source, **options)
        order = (labels._BELOW, labels._LEFT, labels._ABOVE, labels._RIGHT, labels._ON)
        return [[line.label for line in found[-1][side]] for side in order]

    return sides


@pytest.mark.parametrize("region", [(30, -65, 25), (30, -60, 20), (200, 75, 15), (0, 90, 20), (9, -50, 55)], ids=str)
def test_no_side_mixes_hours_and_degrees(workspace, sides_of, region):
    *sides, inside = sides_of(write_map(workspace.map, noise(2), COORDSYS="C"), projection="TAN", region=region)
    assert all("ʰ" in label for label in sides[0])
    assert all(len({"ʰ" in label for label in side}) <= 1 for side in sides)
    every = [label for side in (*sides, inside) for label in side]
    assert min(sum(mark in label for label in every) for mark in "ʰ°") >= 3


def test_a_thin_strip_has_labels_along_its_length(workspace, sides_of):
    write_map(workspace.map, noise(2))
    assert len(sides_of(workspace.map, box=(0, 360, -1, 1))[0]) == 12
    assert len(sides_of(workspace.map, box=(10, 10.5, -60, 60))[1]) >= 5


def test_an_image_on_its_side_has_the_hours_on_the_left(workspace, sides_of):
    header = image_header("TAN", (40, 40), 0.1, axes=("RA--", "DEC-"))
    header["CROTA2"] = 80
    below, left, *_ = sides_of(write_image(workspace.image, np.zeros((40, 40), np.float32), header))
    assert {"ʰ" in label for label in below} == {False}
    assert {"ʰ" in label for label in left} == {True}


def test_an_equatorial_stack_has_offsets(workspace, sides_of):
    write_map(workspace.map, noise(4), COORDSYS="C")
    hpxtool.stamps(
        workspace.map, SkyCoord([1, 2], [3, 4], unit="deg"), workspace.image, stack=True, pixel_size="1arcmin"
    )
    below, left, *_ = sides_of(workspace.image)
    assert sorted(below) == sorted(left)
    assert {"+10\N{PRIME}", "\N{MINUS SIGN}10\N{PRIME}"} < set(below)


@pytest.mark.parametrize("options", [{}, {"projection": "MOL"}, {"layout": "north"}], ids=str)
def test_labels_on_the_sky_are_outlined_and_have_no_box(workspace, saved, options):
    texts = [text for text in saved(write_map(workspace.map, noise(2)), **options).findobj(Text) if text.get_text()]
    assert not any(text.get_bbox_patch() for text in texts)
    assert all(text.get_path_effects() for text in texts if text.get_text() in ("120°", "300°"))


def test_a_label_is_dark_on_a_light_colour_and_light_on_a_dark_one(workspace, saved):
    lon, _ = centres(8)
    write_map(workspace.map, np.select([lon < 105, lon < 225], [0, np.nan], 1))
    colours = {text.get_text(): text.get_color() for text in saved(workspace.map, projection="MOL").findobj(Text)}
    assert [colours[label] for label in ("60°", "150°", "300°")] == ["white", labels.INK, labels.INK]


@pytest.mark.parametrize("scale", [None, "asinh", "hist"])
def test_symmetric_limits_give_symmetric_ticks_and_a_named_scale(workspace, saved, scale):
    drawn = draw(write_map(workspace.map, noise(8) * 0.005 + 0.002), vmin=-0.3, vmax=0.3, scale=scale)
    for bar in bar_of(drawn), bar_of(saved(workspace.map, vmin=-0.3, vmax=0.3, scale=scale)):
        ticks = tick_values(bar)
        assert len(ticks) >= 3
        assert ticks == [-each for each in reversed(ticks)]
        np.testing.assert_allclose(bar.get_xticks() + bar.get_xticks()[::-1], 1, atol=0.01)
        assert bar.get_xlabel().endswith(", histogram-equalised scale" if scale == "hist" else ", asinh scale")


@pytest.mark.parametrize("scale", ["linear", "log", "asinh", "hist"])
@pytest.mark.parametrize(("middle", "spread"), [(2.7255, 1e-5), (-1.234e-7, 1e-11), (123456, 1), (1.5e12, 1e8)])
def test_no_labels_of_the_bar_overlap(workspace, saved, middle, spread, scale):
    values = (abs(middle) if scale == "log" else middle) + spread * noise(4, np.float64)
    drawn = saved(write_map(workspace.map, values), scale=scale, region=(0, 0, 60), layout="north")
    boxes = [label.get_window_extent() for label in bar_of(drawn).get_xticklabels()]
    assert len(boxes) >= 2
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_the_user_s_label_stays_text_and_keeps_what_the_ticks_need(workspace, saved):
    write_map(workspace.map, noise(4, np.float64))
    assert bar_of(saved(workspace.map, label="$\\bad{$ [µK]")).get_xlabel() == "$\\bad{$ [µK]"
    assert bar_of(saved(workspace.map, label="")).get_xlabel() == ""
    assert bar_of(draw(workspace.map, label="T", scale="log")).get_xlabel() == "T, log scale"
    narrow = {"vmin": 2.5 - 2e-11, "vmax": 2.5 + 1e-11}
    assert bar_of(saved(workspace.map, label="T", **narrow)).get_xlabel() == "T \N{MINUS SIGN} 2.5"
    assert bar_of(saved(workspace.map, label="", **narrow)).get_xlabel() == "value \N{MINUS SIGN} 2.5"


@pytest.mark.parametrize("projection", ["TAN", "ZEA", "SIN", "STG"])
@pytest.mark.parametrize("blank", [np.nan, UNSEEN, 0])
def test_a_zenithal_projection_zooms_in_on_the_data_of_a_full_sky_table(workspace, projection, blank):
    lon, lat = centres(16)
    is_kept = (np.abs(lon - 60) < 15) & (np.abs(lat + 30) < 10)
    write_map(workspace.map, {"T" if blank else "COUNTS": np.where(is_kept, -lat.round(), blank)})
    found = []
    assert "Zoomed in on the data" in messages_of(lambda: found.append(draw(workspace.map, projection=projection)))
    places = (found[0].transform() - found[0].ax.transAxes).transform(np.c_[lon, lat][is_kept])
    assert np.ptp(places[:, 0]) > 0.5
    assert np.abs(places - 0.5).max() < 0.5


def test_zea_of_a_map_with_data_everywhere_is_centred_on_the_origin(workspace):
    drawn = draw(write_map(workspace.map, noise(4)), projection="ZEA")
    np.testing.assert_allclose((drawn.transform() - drawn.ax.transAxes).transform((0, 0)), 0.5, atol=0.01)
