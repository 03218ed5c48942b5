"""Projections, frames, contours and the colour bar. Most tests stop at the scene, since drawing is slow."""

import re

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from click.testing import CliRunner
from matplotlib import colormaps, image
from matplotlib.figure import Figure
from matplotlib.legend import Legend

import hpxtool
from hpxtool.cli.main import main
from hpxtool.plotting import figure, graticule, scenes
from hpxtool.plotting.colour_bar import Palette
from hpxtool.plotting.colours import Colouring
from hpxtool.plotting.scenes import Quantity
from tests import support
from tests.arrays import dataset, save
from tests.reprojection.skies import image_header, write_image
from tests.support import index_map, noise, write_map

NSIDE = 64
LON, LAT = healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
DISTANCES = SkyCoord(LON, LAT, unit="deg").separation(SkyCoord(100, 30, unit="deg")).deg
BURST = np.exp(-0.5 * (DISTANCES / 5) ** 2) / np.exp(-0.5 * (DISTANCES / 5) ** 2).sum()


@pytest.fixture(autouse=True)
def small_scenes(monkeypatch):
    monkeypatch.setattr(scenes, "MAX_SIDE", 400)
    monkeypatch.setitem(figure._DOTS_PER_INCH, "png", 50)


@pytest.fixture
def staged(workspace, monkeypatch):
    def scene_of(source=None, **options):
        found = []
        monkeypatch.setattr(figure, "render", lambda scene, *_, **__: found.append(scene) or b"")
        hpxtool.plot(source or workspace.map, workspace.folder / "sky.png", overwrite=True, **options)
        return found[0]

    return scene_of


def texts(workspace, source=None, **options):
    hpxtool.plot(source or workspace.map, workspace.folder / "sky.svg", overwrite=True, **options)
    return re.findall("<!-- (.*) -->", (workspace.folder / "sky.svg").read_text())


@pytest.mark.parametrize("south", [-1, 1])
def test_the_default_view_has_no_gap_in_a_footprint(workspace, staged, south):
    def is_projected(west, east):
        inside = np.flatnonzero(((LON - west) % 360 < east - west) & (south * LAT > -5) & (south * LAT < 65))
        support.write_partial(workspace.map, NSIDE, inside, LON[inside])
        return "MOL" in support.messages_of(staged)

    assert [is_projected(*span) for span in ((-60, 100), (70, 110), (100, 170))] == [True, True, False]


def test_a_diverging_colour_map_is_centred_on_zero_if_the_data_have_both_signs():
    def limits(values, cmap):
        stretch = Palette.of(Quantity("T"), values, Colouring(cmap=cmap)).stretch
        return stretch.low, stretch.high

    low, high = limits(noise(8) + 1, "RdBu_r")
    assert -low == high > 2
    assert limits(noise(8) + 9, "RdBu_r") == limits(noise(8) + 9, "viridis")
    assert "0" in bar_labels(noise(8) + 1, cmap="coolwarm")[0]


def test_zea_is_centred_on_the_data_and_the_legend_covers_no_text(workspace, monkeypatch):
    figures = []
    savefig = Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda self, *more, **named: figures.append(self) or savefig(self, *more, **named)
    )
    write_map(workspace.map, {"PROB": BURST}, COORDSYS="C")
    texts(workspace, projection="ZEA", contours=[50, 90])
    axes = figures[0].axes[0]
    shown = axes.images[0].get_array()
    assert shown[shown.shape[0] // 2, shown.shape[1] // 2].tolist() != shown[0, 0].tolist()
    (legend,) = figures[0].findobj(Legend)
    others = [axes.bbox, figures[0].axes[1].bbox, *(text.get_window_extent() for text in axes.texts)]
    assert not any(legend.get_window_extent().overlaps(box) for box in others)


def test_the_corners_of_an_image_that_are_off_the_sky_are_not_drawn(workspace):
    write_image(workspace.image, np.zeros((40, 80), np.float32), image_header("AIT", (40, 80), 4.1))
    hpxtool.plot(workspace.image, workspace.folder / "sky.png", cmap="autumn", vmin=0, vmax=1)
    is_red = (image.imread(workspace.folder / "sky.png")[..., :3] == [1, 0, 0]).all(axis=2)
    rows, cols = (np.flatnonzero(is_red.mean(axis) > 0.05) for axis in (1, 0))
    top = is_red[rows[0] : rows[0] + 15, cols[0] : cols[-1]]
    assert top.mean() > 0.1
    assert not top[:, :15].any()


def test_a_time_is_shown_as_a_date(workspace):
    made = dataset(noise(2)[None, None], time=("time", [59], {"units": "days since 2020-1-1", "calendar": "360_day"}))
    assert any("2020-02-30" in text for text in texts(workspace, save(made, workspace.folder / "a.nc")))


@pytest.mark.parametrize("command", ["plot", "hips", "view"])
def test_several_columns_are_refused(workspace, command):
    write_map(workspace.map, {"R": noise(1), "G": noise(1)})
    result = CliRunner().invoke(main, [command, "-C", "R", "-C", "G", str(workspace.map)])
    assert (result.exit_code, "takes one column" in result.output) == (2, True)


def bar_labels(values, few=(), **options):
    axes = Figure().add_subplot()
    Palette.of(Quantity("T", few_values=list(few)), values, Colouring(**options)).draw(axes, 36)
    return [label.get_text() for label in axes.get_xticklabels()], axes.get_xlabel()


@pytest.mark.parametrize(
    "options",
    [
        {"projection": "mol"},
        {"projection": "AIT", "center": 180},
        {"projection": "CAR"},
        {"region": "05:34:32,+22:00:52,20"},
        {"projection": "ZEA", "region": (0, -90, 40), "region_frame": "galactic"},
    ],
    ids=str,
)
def test_each_pixel_shows_the_map_at_its_position(workspace, staged, options):
    write_map(workspace.map, index_map(8))
    (tile,) = staged(to_frame="equatorial", **options).panels
    y, x = np.nonzero(np.isfinite(tile.values))
    place = tile.transform.wcs.pixel_to_world(x[::7], y[::7]).galactic
    assert np.mean(tile.values[y, x][::7] == healpy.ang2pix(8, place.l.deg, place.b.deg, lonlat=True)) > 0.999


@pytest.mark.parametrize("projection", [None, "MOL"])
@pytest.mark.parametrize(("frame", "is_right"), [("galactic", False), ("earth", True)])
def test_east_is_left_on_the_sky_and_right_on_the_earth(workspace, projection, frame, is_right):
    write_map(workspace.map, ((LON < 180) & (LAT > 0)).astype("u1"), COORDSYS=None)
    hpxtool.plot(workspace.map, workspace.folder / "sky.png", frame=frame, projection=projection)
    picture = image.imread(workspace.folder / "sky.png")
    y, x = np.nonzero(np.abs(picture[: len(picture) * 3 // 4] - colormaps["viridis"](1.0)).max(axis=2) < 0.01)
    assert (np.median(x) > picture.shape[1] / 2, np.median(y) < len(picture) / 2) == (is_right, True)


def test_q_turns_with_the_frame_though_it_alone_is_drawn(workspace, staged):
    angle = SkyCoord(LON, LAT, unit="deg", frame="galactic").position_angle(SkyCoord(0, 90, unit="deg")).rad
    write_map(workspace.map, {"I": BURST, "Q": np.cos(2 * angle), "U": np.sin(2 * angle)}, POLCCONV="IAU")
    (tile,) = staged(column="Q", to_frame="equatorial", region=(20, 0, 20)).panels
    assert tile.values.min() > 0.98


@pytest.mark.parametrize("options", [{}, {"projection": "TAN"}, {"credible": 99, "column": "T"}], ids=str)
def test_contours_hold_their_share_of_the_probability(workspace, staged, options):
    write_map(workspace.map, {"PROB": BURST, "T": noise(NSIDE)})
    scene = staged(contours="90,50", **options)
    (tile,), totals = scene.probabilities, np.cumsum(np.sort(BURST)[::-1])
    assert scene.is_cut_out
    for contour, share in zip(scene.contours, (0.5, 0.9), strict=True):
        pixels = np.searchsorted(totals, share) + 1
        assert contour.area == pytest.approx(pixels * healpy.nside2pixarea(NSIDE, degrees=True))
        assert np.nansum(tile.values[tile.within(contour)]) / np.nansum(tile.values) == pytest.approx(share, abs=0.02)


def test_the_legend_gives_the_areas_and_a_part_of_a_probability_is_noted(workspace):
    write_map(workspace.map, {"PROB": BURST / 2}, COORDSYS="C")
    with pytest.warns(hpxtool.HpxWarning, match="adds up to 0.5"):
        found = texts(workspace, projection="MOL", contours=[50, 90])
    assert {"50%: 109 deg²", "Right ascension and declination (ICRS)"} <= set(found)
    assert "6ʰ" in [
        text.get_text() for text in hpxtool.plot(workspace.map, projection="MOL", ax=Figure().gca()).ax.texts
    ]


def test_a_region_smaller_than_a_dot_is_still_outlined(workspace, staged):
    support.write_partial(workspace.map, 2**16, [5, 10**9], {"PROB": np.array([0.4, 0.6])})
    scene = staged(projection="MOL", contours=50)
    (tile,) = scene.probabilities
    (y,), (x,) = np.nonzero(tile.within(scene.contours[0]))
    assert tile.sky_to_pixels(*healpy.pix2ang(2**16, [10**9], lonlat=True))[:, 0] == pytest.approx([x, y], abs=0.5)


def test_a_field_is_labelled_in_sexagesimal(workspace, staged):
    (tile,) = staged(write_map(workspace.map, noise(4), COORDSYS="C"), projection="TAN", region="0,0,3arcmin").panels
    labels = {line.label for line in graticule.cut_out_lines(tile, "hours")}
    assert {"23ʰ59ᵐ50ˢ", "0ʰ00ᵐ05ˢ", "\u22120°02\u2032"} <= labels


def test_the_first_plane_is_drawn_and_named(workspace, staged):
    source = support.corpus("fermi_ccube_galdiffuse.fits")
    with pytest.warns(hpxtool.HpxNotice, match='first of 12 planes: energy 0 .*select=."energy": INDEX'):
        assert "SKYMAP [counts], energy 0 (100 to 177.8 MeV)" in texts(workspace, source)
    assert staged(source, select="energy=4").quantity.plane == "energy 4 (1 to 1.778 GeV)"


def test_a_very_high_nside_only_shares_out_the_values(workspace, staged):
    write_map(workspace.map, {"PROB": np.full(48, 1 / 48), "T": index_map(2)})
    for source in (workspace.map, workspace.grid()):
        assert np.nanmax(staged(source, nside=2**29).panels[0].values) == pytest.approx(1 / 12 / 4**29, abs=0, rel=1e-9)
        assert np.nanmax(staged(source, nside=2**29, column="T").panels[0].values) == 47
    assert np.nanmax(staged(workspace.image, nside=1).panels[0].values) == pytest.approx(1 / 12)


def test_what_reproject_writes_is_drawn_as_it_is(workspace, staged):
    hpxtool.reproject(write_map(workspace.map, noise(8)), workspace.image, projection="AIT", to_frame="ecliptic")
    assert "Ecliptic longitude and latitude" in texts(workspace, workspace.image)
    np.testing.assert_array_equal(staged(workspace.image).panels[0].values, support.read(workspace.image)[0])
    with pytest.raises(hpxtool.OptionError, match="ordinary image"):
        staged(workspace.image, contours=90)


@pytest.mark.parametrize("scale", ["linear", "log", "asinh", "hist"])
@pytest.mark.parametrize(
    ("middle", "spread"), [(1, 1e-6), (2.7255, 1e-12), (1e9, 1), (1e-20, 1e-29), (1, 3e-16), (5, 0)]
)
def test_a_bar_never_repeats_a_label(middle, spread, scale):
    labels, _ = bar_labels(middle + spread * noise(4), scale=scale)
    assert len(set(labels)) == len(labels) > 1
    assert max(map(len, labels)) <= 11


def test_a_common_part_goes_to_the_bars_title():
    assert bar_labels(np.zeros(1), vmin=2.5 - 2.1e-11, vmax=2.5 + 1.1e-11) == (
        ["\u22122\u00d710⁻¹¹", "\u221210⁻¹¹", "0", "10⁻¹¹"],
        "T \u2212 2.5",
    )


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_a_masks_bar_shows_its_few_values_even_where_they_are_averaged(workspace, staged, dtype):
    scene = staged(write_map(workspace.map, (np.digitize(noise(128), [0, 1]) ** 3).astype(dtype)))
    assert len(np.unique(scene.panels[0].values)) > 5
    assert bar_labels(scene.panels[0].values, scene.quantity.few_values)[0] == ["0", "1", "8"]
    assert staged(write_map(workspace.map, noise(4))).quantity.few_values == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"projection": "XYZ"}, "must be one of"),
        ({"projection": "TAN"}, "cannot show the whole sky"),
        ({"projection": "MOL", "layout": "north"}, "HEALPix layouts"),
        ({"contours": "50;90"}, "percentages"),
        ({"contours": [0]}, "percentages"),
        ({"contours": 90}, "negative values"),
    ],
)
def test_what_cannot_be_drawn_is_refused(workspace, staged, options, message):
    with pytest.raises(hpxtool.HpxError, match=message):
        staged(write_map(workspace.map, noise(2)), **options)
