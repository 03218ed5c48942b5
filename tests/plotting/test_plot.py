import io
import subprocess
import sys

import healpy
import numpy as np
import pytest
from matplotlib import colormaps, colors, image

import hpxtool
from hpxtool.geometry.charts import Chart
from hpxtool.geometry.layouts import Panel
from hpxtool.io.long_arrays import MemoryArray
from hpxtool.model.full_sky import RingSource
from hpxtool.model.skymap import Column, Field, Scaling, SkyFrame, SkyMap
from hpxtool.plotting import figure, graticule, scenes
from hpxtool.plotting.colours import BLANK_COLOUR, Colouring
from tests import support
from tests.support import SAMPLES, UNSEEN, fits_column, index_map, write_map

LOW, HIGH = colormaps["viridis"](0.0), colormaps["viridis"](1.0)


@pytest.fixture(autouse=True)
def small_scenes(monkeypatch):
    monkeypatch.setattr(scenes, "MAX_SIDE", 600)
    monkeypatch.setitem(figure._DOTS_PER_INCH, "png", 100)


def drawn(workspace, source=None, **options):
    hpxtool.plot(source or workspace.map, workspace.folder / "sky.png", overwrite=True, **options)
    return image.imread(workspace.folder / "sky.png")


def where(picture, colour):
    """The places of a colour above the colour bar, as fractions of the picture from its top left."""
    matches = np.abs(picture[: -len(picture) // 6, :, :3] - colors.to_rgb(colour)).max(axis=2) < 0.01
    return np.argwhere(matches) / picture.shape[:2]


def scene_of(values, chart):
    column = Column(Field("T", "D"), RingSource(chart.nside, MemoryArray(values), None), Scaling())
    return scenes.map_scene(
        SkyMap("", "", chart.nside, "ring", SkyFrame(), [column]), [Panel(chart, chart.window)], None
    )


def test_north_is_up_east_is_left_and_blanks_are_grey(workspace):
    lon, lat = healpy.pix2ang(16, np.arange(3072), lonlat=True)
    values = np.where((lat > 10) & (lon < 180), 1.0, 0.0)
    values[(lat < -10) & (lon > 180)] = UNSEEN
    picture = drawn(workspace, write_map(workspace.map, values))
    assert (np.median(where(picture, HIGH), axis=0) < 0.4).all()
    assert (np.median(where(picture, BLANK_COLOUR), axis=0) > 0.5).all()
    assert len(where(picture, BLANK_COLOUR)) == pytest.approx(len(where(picture, HIGH)), rel=0.1)


@pytest.mark.parametrize(
    "options",
    [{"facet4": "split"}, {"layout": "south"}, {"layout": "upright"}, {"faces": 6}, {"faces": 12, "extensions": True}],
    ids=str,
)
def test_every_image_form_is_drawn_with_true_areas(workspace, options):
    write_map(workspace.map, {"A": np.zeros(12 * 32**2), "B": (index_map(32) < 3 * 32**2).astype(np.uint8)})
    picture = drawn(workspace, workspace.draw(**options), column="B", facets=True)
    assert len(where(picture, LOW)) / len(where(picture, HIGH)) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(("scheme", "resolution"), [("triangular", 8), ("hexagonal", 32), ("hexagonal", 200)])
@pytest.mark.usefixtures("thick_strips")
def test_resampled_images_are_drawn(workspace, scheme, resolution):
    write_map(workspace.map, (index_map(32) < 6 * 32**2).astype(float))
    hpxtool.resample(workspace.map, workspace.image, scheme=scheme, resolution=resolution)
    picture = drawn(workspace, workspace.image)
    assert where(picture, HIGH)[:, 0].max() < where(picture, LOW)[:, 0].min()
    assert len(where(picture, HIGH)) == pytest.approx(len(where(picture, LOW)), rel=0.1)


@pytest.mark.parametrize("nside", [1, 3, 301, 256])
def test_a_map_of_any_size_is_brought_to_the_pictures(nside):
    lon, lat = healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    (tile,) = scene_of(np.sin(np.radians(lat)), Chart(nside)).panels
    x, y = ((tile.sky_to_pixels(lon[::97], lat[::97]) + 0.5) // tile.step).astype(int)
    assert 300 <= max(tile.values.shape) <= 630
    assert np.nanmax(np.abs(tile.values[y, x] - np.sin(np.radians(lat[::97])))) < 0.02


@pytest.mark.parametrize("chart", [Chart(8), Chart(8, "north", 90), Chart(8, doubled=True, center=180)], ids=repr)
def test_the_graticule_breaks_at_the_interruptions(chart):
    (tile,) = scene_of(index_map(8), chart).panels
    lines = graticule.whole_sky_lines(tile)
    assert [line.label for line in lines if not line.is_meridian] == ["\u221260°", "\u221230°", "0°", "+30°", "+60°"]
    assert len(lines) == 17
    for line in lines:
        assert np.nanmax(np.hypot(*np.diff(line.pixels))) < 0.005 * max(tile.shape)


def test_partial_and_probability_maps_are_zoomed_in_on(workspace):
    pixels = healpy.query_disc(2**16, healpy.ang2vec(180, 0, lonlat=True), 5e-4)
    support.write_partial(workspace.map, 2**16, pixels, np.ones(len(pixels)))
    with pytest.warns(hpxtool.HpxNotice, match="Zoomed in on the data"):
        picture = drawn(workspace, vmin=0, vmax=1)
    assert 0.5 < len(where(picture, HIGH)) / len(where(picture, BLANK_COLOUR)) < 2
    write_map(workspace.map, {"PROB": np.float32(index_map(32) == 5000)})
    with pytest.warns(hpxtool.HpxNotice, match="99% of the probability"):
        drawn(workspace)


@pytest.mark.parametrize("scale", [None, "linear", "log", "asinh", "hist"])
def test_each_scale_ascends_between_robust_limits(scale):
    values = np.exp(2 * support.noise(16))
    values[:3] = 1e30, np.nan, np.inf
    stretch = Colouring(scale=scale).stretch(values, is_probability=False)
    assert stretch.high < 1000
    shades = stretch.positions(np.linspace(stretch.low, stretch.high, 50))
    assert (shades[0], shades[-1], (np.diff(shades) > 0).all()) == (pytest.approx(0), pytest.approx(1), True)
    if scale == "hist":
        assert stretch.positions(np.nanmedian(values, keepdims=True)) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("scale", [None, "log", "asinh", "hist"])
@pytest.mark.parametrize("value", [2.5, 1e300, 1e-300])
def test_a_constant_map_is_drawn_in_one_colour(workspace, value, scale):
    picture = drawn(workspace, write_map(workspace.map, np.full(12, value)), scale=scale)
    middle = picture[len(picture) // 3, :, :3]
    assert np.ptp(np.median(middle, axis=0)) > 0.2


@pytest.mark.parametrize("lat", [90, -90])
def test_a_field_round_a_pole_is_drawn_in_one_piece(workspace, lat):
    pixels = healpy.query_disc(64, healpy.ang2vec(0, lat, lonlat=True), 0.3)
    picture = drawn(workspace, support.write_partial(workspace.map, 64, pixels, np.ones(len(pixels))), vmin=0, vmax=1)
    middle = picture[len(picture) * 3 // 10 : len(picture) // 2, picture.shape[1] * 2 // 5 : picture.shape[1] * 3 // 5]
    assert np.median(middle, axis=(0, 1)) == pytest.approx(HIGH, abs=0.01)


def test_a_wide_region_of_the_finest_map_is_drawn(workspace):
    support.write_partial(workspace.map, 2**29, [0], np.ones(1))
    assert len(where(drawn(workspace, region=(0, 0, 10)), BLANK_COLOUR)) > 10**5


def test_a_map_without_data_is_all_grey(workspace):
    picture = drawn(workspace, write_map(workspace.map, np.full(12, np.nan)))
    assert len(where(picture, BLANK_COLOUR)) > 0.4 * picture[..., 0].size


@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_user_text_stays_text_and_one_call_gives_the_same_bytes(workspace, suffix, start):
    source = write_map(
        workspace.folder / "$\\frac$ <b>天\udcff.fits", [fits_column("T", index_map(1), unit="$\\mu$K & $^$")]
    )
    pictures = [workspace.folder / f"{name}.{suffix}" for name in "ab"]
    for picture in pictures:
        hpxtool.plot(source, picture)
    assert pictures[0].read_bytes() == pictures[1].read_bytes()
    assert pictures[0].read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cmap": "plaid"}, "colour map"),
        ({"vmin": 2, "vmax": 1}, "smaller"),
        ({"scale": "log", "vmin": 0}, "above 0"),
        ({}, "end in"),
    ],
)
def test_bad_options_say_why(workspace, options, message):
    workspace.refuses(message, hpxtool.plot, SAMPLES / "mask.fits", hpxtool.OptionError, **options)


def test_a_pipe_gets_png():
    result = support.run("plot", stdin=(SAMPLES / "mask.fits").read_bytes())
    assert len(where(image.imread(io.BytesIO(result.stdout)), HIGH)) > 10**5


def test_without_matplotlib_a_message_gives_the_install_command(workspace):
    script = "import sys; sys.modules['matplotlib'] = None; from hpxtool.cli.main import main; main()"
    result = subprocess.run(
        [sys.executable, "-c", script, "plot", SAMPLES / "mask.fits"], capture_output=True, text=True
    )
    assert (result.returncode, "pip install" in result.stderr, "Traceback" in result.stderr) == (1, True, False)
