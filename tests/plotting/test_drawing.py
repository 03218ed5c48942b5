"""`plot` without a target: the axes, the image, and the transform for drawing on the picture."""

import io
import subprocess
import sys

import healpy
import matplotlib
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from matplotlib import colors, patches
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.path import Path
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.plotting import figure, scenes
from hpxtool.reprojection.output_grids import PROJECTIONS
from tests import support
from tests.reprojection.skies import FRAMES, centres, image_header, moved, positions, smooth, write_image
from tests.support import UNSEEN, fits_column, index_map, noise, write_map

NSIDE = 4
LON, LAT = centres(NSIDE)
EQUATORIAL = ("RA--", "DEC-")


@pytest.fixture(autouse=True)
def small_scenes(monkeypatch):
    monkeypatch.setattr(scenes, "MAX_SIDE", 300)


@pytest.fixture
def indices(workspace):
    return write_map(workspace.map, index_map(NSIDE))


def new_axes(**options):
    return FigureCanvasAgg(Figure()).figure.add_subplot(**options)


def draw(source, **options):
    return hpxtool.plot(source, ax=new_axes(), **options)


def values_at(drawn, lon, lat, frame=None):
    """The value that matplotlib shows under each transformed position, or NaN."""
    dots = drawn.transform(frame).transform(np.column_stack([lon, lat]))
    found = np.full(len(dots), np.nan)
    for image in (each for each in drawn.ax.images if each.get_array().ndim == 2):
        values, (left, right, low, high) = image.get_array().filled(np.nan), image.get_extent()
        fractions = (image.get_transform().inverted().transform(dots) - (left, low)) / (right - left, high - low)
        inside = ((fractions >= 0) & (fractions < 1)).all(axis=1)
        x, y = (fractions[inside] * values.shape[::-1]).astype(int).T
        found[inside] = values[y, x]
    return found


def pieces(drawn, lon, lat):
    """The unbroken parts of a line, as fractions of the axes."""
    path = (drawn.transform() - drawn.ax.transAxes).transform_path(Path(np.column_stack([lon, lat])))
    return np.split(path.vertices, np.flatnonzero(path.codes == Path.MOVETO)[1:])


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_a_marker_is_on_its_pixel_or_absent_in_every_projection(bare, indices, projection):
    drawn = draw(indices, projection=projection, to_frame="icrs", region=(350, 40, 50))
    lon, lat = moved(LON, LAT, "galactic", "equatorial")
    dots = drawn.transform().transform(np.column_stack([lon, lat]))
    is_shown = np.isfinite(dots[:, 0])
    assert is_shown[SkyCoord(lon, lat, unit="deg").separation(SkyCoord(350, 40, unit="deg")).deg < 49].all()
    assert not is_shown.all()
    found = values_at(drawn, lon, lat)[is_shown]
    has_value = np.isfinite(found)  # at the edge of the sky, the centre of the picture's pixel may be off the sky
    assert has_value.mean() > 0.95
    assert_array_equal(found[has_value], np.flatnonzero(is_shown)[has_value])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"center": 90},
        {"layout": "north"},
        {"layout": "south", "center": 270},
        *({"facet4": name, "center": 90} for name in ("duplicate", "join", "join-upper-right")),
        {"projection": "MOL", "center": 180},
        {"projection": "CAR", "to_frame": "ecliptic"},
        {"projection": "TSC", "to_frame": "fk4"},
    ],
    ids=str,
)
def test_every_pixel_of_the_whole_sky_is_found(bare, indices, options):
    # The offset avoids the seams, on which some centres lie.
    assert_array_equal(values_at(draw(indices, **options), LON + 2, LAT + 0.5, "galactic"), index_map(NSIDE))


@pytest.mark.parametrize("options", [{"faces": 6}, {"faces": 12}, {"facet4": "split"}], ids=str)
def test_every_pixel_of_an_image_is_found(bare, workspace, indices, options):
    drawn = draw(workspace.draw(**options))
    assert_array_equal(values_at(drawn, LON + 2, LAT + 0.5), index_map(NSIDE))


@pytest.mark.parametrize("options", [{}, {"layout": "diagonal", "center": 0}, {"layout": "north"}], ids=str)
def test_a_cut_out_shows_its_own_pixels_and_no_others(bare, workspace, options):
    lon, lat = centres(16)
    drawn = draw(write_map(workspace.map, index_map(16)), region=(183, 5, 15), **options)
    found = values_at(drawn, lon + 0.3, lat + 0.1)
    assert np.isfinite(found[healpy.query_disc(16, healpy.ang2vec(183, 5, lonlat=True), 0.24)]).all()
    assert_array_equal(found[np.isfinite(found)], np.flatnonzero(np.isfinite(found)))


def test_the_half_of_a_facet_beyond_the_edge_of_the_projection_is_found(bare, workspace):
    write_map(workspace.map, index_map(16))
    drawn = draw(workspace.grid(region=(180, 0, 10), facet4="join", center=0))
    lon, lat = np.array([174.3, 185.7]), np.array([0.2, 0.2])
    assert_array_equal(values_at(drawn, lon, lat), healpy.ang2pix(16, lon, lat, lonlat=True))


def test_positions_may_be_in_any_frame_and_any_turn_of_longitude(bare, indices):
    drawn = draw(indices, projection="AIT", to_frame="fk5")
    expected = drawn.transform("galactic").transform(np.column_stack([LON, LAT]))
    for frame in FRAMES:
        lon, lat = moved(LON, LAT, "galactic", frame)
        points = np.column_stack([lon + 360 * (np.arange(len(lon)) % 3 - 1), lat])
        assert_allclose(drawn.transform(frame).transform(points), expected, atol=1e-4)
    assert np.isnan(drawn.transform("fk4").transform([(10, 91), (np.nan, 0), (np.inf, 0)])).all()
    assert np.isfinite(drawn.transform().transform([(180, 0), (-180, 30), (0, 90), (0, -90)])).all()


@pytest.mark.parametrize("options", [{}, {"projection": "TAN"}], ids=str)
def test_latitudes_on_an_ellipsoid_are_geodetic(bare, workspace, options):
    pixels = healpy.query_disc(1024, healpy.ang2vec(20, 45, lonlat=True), 0.003)
    cards = {"COORDSYS": "TERRESTRIAL", "HPXELLA": 6378137.0, "HPXELLF": 298.257223563}
    support.write_partial(workspace.map, 1024, pixels, pixels.astype(float), **cards)
    drawn = draw(workspace.map, region=(20, 45, 0.5), coastlines=False, **options)
    lon, authalic = healpy.pix2ang(1024, pixels, lonlat=True)
    geodetic = authalic + 0.12830 * np.sin(np.radians(2 * authalic))  # the first term of the series for WGS 84
    assert_array_equal([values_at(drawn, lon, geodetic, frame) for frame in ("earth", None)], [pixels] * 2)


@pytest.mark.parametrize(
    "header",
    [
        image_header("TAN", (30, 40), 1, (10, 60), EQUATORIAL, CROTA2=30.0, CDELT2=0.5),
        image_header("SIN", (30, 40), 2, (200, -20)),
        image_header("CAR", (18, 36), 10, CRPIX1=36.5),
    ],
    ids=["TAN", "SIN", "CAR"],
)
def test_an_ordinary_image_has_markers_where_astropy_has_its_pixels(bare, workspace, header):
    shape = header["NAXIS2"], header["NAXIS1"]
    values = np.arange(np.prod(shape), dtype=float).reshape(shape)
    drawn = draw(write_image(workspace.image, values, header))
    lon, lat = (each.ravel() for each in positions(header))
    if "CAR" in header["CTYPE1"]:  # wcslib stops at 180 degrees from the reference point
        lon, lat = (each.ravel() for each in np.meshgrid(np.arange(355, 0, -10), np.arange(-85, 90, 10)))
    else:
        assert np.isnan(drawn.transform().transform(np.column_stack([lon + 180, -lat]))).all()
    assert_array_equal(values_at(drawn, lon, lat), values.ravel())


@pytest.mark.parametrize(("scheme", "resolution"), [("triangular", 8), ("hexagonal", 16)])
@pytest.mark.usefixtures("thick_strips")
def test_a_resampled_image_has_markers_on_its_values(bare, workspace, scheme, resolution):
    write_map(workspace.map, smooth(*centres(8)))
    hpxtool.resample(workspace.map, workspace.image, scheme=scheme, resolution=resolution)
    drawn = draw(workspace.image)
    assert np.isfinite(drawn.transform().transform(np.column_stack([LON, LAT]))).all()
    errors = np.abs(values_at(drawn, LON + 4, LAT) - smooth(LON + 4, LAT))
    assert np.isfinite(errors).mean() > 0.9
    assert np.nanmax(errors) < 0.3


def test_a_line_reaches_a_seam_from_both_sides_and_does_not_cross_the_picture(bare, indices):
    drawn = draw(indices, projection="CAR")
    east, west = pieces(drawn, [150, -150], [0, 0])
    assert_allclose([east[[0, -1], 0], west[[0, -1], 0]], [[1 / 12, 0], [1, 11 / 12]], atol=1e-6)
    (across_zero,) = pieces(drawn, [350, 10], [0, 0])
    assert np.ptp(across_zero[:, 0]) == pytest.approx(20 / 360)
    (along_seam,) = pieces(drawn, [180, 180], [-90, 90])
    assert_allclose(np.ptp(along_seam, axis=0), [0, 1], atol=1e-6)
    (great_circle,) = pieces(drawn, [-45, 45], [45, 45])
    assert great_circle[:, 1].max() * 180 - 90 == pytest.approx(np.degrees(np.arctan(2**0.5)), abs=0.01)
    assert len(pieces(drawn, [0, 10, np.nan, 30, 40], [0] * 5)) == 2
    assert len(pieces(draw(indices), [1, 89, 179, 269, 359], [60] * 5)) == 4


def test_a_line_is_cut_at_the_horizon_and_crosses_a_field_that_holds_neither_end(bare, indices):
    (near_side,) = pieces(draw(indices, projection="SIN", region=(0, 0, 90)), [-170, -60, 60, 170], [0] * 4)
    assert_allclose(near_side[[0, -1]], [[1, 0.5], [0, 0.5]], atol=1e-3)
    (line,) = pieces(draw(indices, projection="TAN", region=(10, 0, 0.001)), [-50, 120], [0, 0])
    assert line[:, 0].min() < 0 < 1 < line[:, 0].max()


def test_a_long_line_crosses_a_distorted_image_once(bare, workspace):
    header = image_header("TPV", (20, 20), 0.01, (10, 0), EQUATORIAL, PV1_1=1.0, PV2_1=1.0, PV1_7=-0.5, PV2_7=-0.5)
    header.update(CD1_1=header.pop("CDELT1"), CD2_2=header.pop("CDELT2"))
    (line,) = pieces(draw(write_image(workspace.image, np.zeros((20, 20)), header)), [-50, 120], [0, 0])
    assert line[:, 0].min() < 0 < 1 < line[:, 0].max()
    assert_allclose(line[:, 1], 0.5, atol=1e-6)


def test_a_circle_on_a_seam_is_filled_on_both_sides(bare, indices):
    drawn = draw(indices, projection="CAR")
    circle = patches.Circle((175, 0), 10, transform=drawn.transform())
    parts = circle.get_transform().transform_path(circle.get_path()).to_polygons()
    in_degrees = (each.T * 360 / drawn.ax.bbox.width for each in parts)
    areas = [abs(np.sum(x[:-1] * y[1:] - x[1:] * y[:-1])) / 2 for x, y in in_degrees]
    assert (len(areas), sum(areas)) == (2, pytest.approx(np.pi * 100, rel=0.02))


def test_markers_and_text_are_drawn_at_their_place_and_leave_the_limits_alone(indices):
    drawn = draw(indices, projection="SIN", region=(0, 0, 40), cmap="gray", title="")
    ax, sky, limits = drawn.ax, drawn.transform("icrs"), drawn.ax.axis()
    (ra,), (dec,) = moved(np.array([20.0]), np.array([0.0]), "galactic", "equatorial")
    far = [ra + 180, -dec]
    ax.scatter([ra, far[0]], [dec, far[1]], c="red", transform=sky)
    ax.plot(*far, "o", color="red", transform=sky)
    texts = [ax.text(ra, dec, " ", transform=sky), ax.annotate(" ", (ra, dec), xycoords=sky)]
    ax.text(*far, "far", color="red", transform=sky)
    ax.annotate("far", far, (9, 9), xycoords=sky, textcoords="offset points", color="red", arrowprops={})
    drawn.figure.get_tightbbox()
    drawn.figure.canvas.draw()
    y, x = np.nonzero((np.asarray(drawn.figure.canvas.buffer_rgba())[::-1] == (255, 0, 0, 255)).all(axis=2))
    expected = ax.transAxes.transform((0.5 - np.sin(np.radians(20)) / np.sin(np.radians(40)) / 2, 0.5))
    assert np.hypot(x - expected[0], y - expected[1]).max() < 6
    assert all(text.get_window_extent().padded(1).contains(*expected) for text in texts)
    assert ax.axis() == limits


@pytest.mark.parametrize(
    ("cards", "frame", "message"),
    [({}, "earth", "not fixed on the sky"), ({"COORDSYS": None}, "icrs", "no known frame"), ({}, "b1950", "b1950")],
)
def test_a_frame_that_cannot_be_related_is_refused(bare, workspace, cards, frame, message):
    drawn = draw(write_map(workspace.map, index_map(NSIDE), **cards), projection="MOL")
    assert values_at(drawn, LON[:1], LAT[:1]) == 0
    with pytest.raises(hpxtool.HpxError, match=message):
        drawn.transform(frame)


def test_a_stack_takes_offsets_and_no_frame(bare, workspace, indices):
    (catalogue := workspace.folder / "places.csv").write_text("glon,glat\n10,20\n50,-5\n")
    hpxtool.stamps(indices, catalogue, workspace.image, size=9, pixel_size=0.1, stack=True)
    drawn = draw(workspace.image)
    assert_allclose((drawn.transform() - drawn.ax.transData).transform([-0.2, 0.1]), [6, 5], atol=1e-3)
    with pytest.raises(hpxtool.InputError, match="offsets"):
        drawn.transform("galactic")


@pytest.mark.parametrize("scale", ["linear", "log", "asinh", "hist", "mask", "constant"])
def test_the_image_has_the_colours_of_the_file(bare, workspace, monkeypatch, scale):
    values = {"mask": np.digitize(noise(NSIDE), [0, 1]) ** 3.0, "constant": np.full(192, -2.0)}.get(scale, noise(NSIDE))
    values[:20], values[50] = UNSEEN, np.inf if scale == "linear" else values[50]
    options = {"projection": "MOL", "scale": None if scale in ("mask", "constant") else scale}
    saved = []
    monkeypatch.setattr(figure, "_saved", lambda page, _: saved.append(page) or b"")
    hpxtool.plot(write_map(workspace.map, values), workspace.folder / "sky.png", **options)
    drawn = draw(workspace.map, **options)
    grey, shown = drawn.ax.images[0].get_array(), drawn.image.to_rgba(drawn.image.get_array(), bytes=True)
    shown, expected = np.where(shown[..., 3:] > 0, shown, grey), saved[0].axes[0].images[0].get_array()
    assert_array_equal(shown[..., 3], expected[..., 3])
    assert_allclose(shown[shown[..., 3] > 0], expected[shown[..., 3] > 0], atol=3)


def test_the_colour_bar_and_every_face_follow_the_image(workspace, indices):
    def ticks():
        (bar,) = drawn.ax.child_axes
        return dict(zip((each.get_text() for each in bar.get_xticklabels()), bar.get_xticks(), strict=True))

    drawn = draw(workspace.cubeface(faces=6), scale="linear")
    drawn.image.set(clim=(1000, 2000), cmap="magma")
    assert ticks()["1400"] == pytest.approx(0.4)
    assert {(each.get_clim(), each.cmap.name) for each in drawn.ax.images} == {((1000, 2000), "magma")}
    drawn.image.set_norm(colors.LogNorm(1, 100))
    (bar,) = drawn.ax.child_axes
    assert (bar.get_xscale(), bar.get_xlim()) == ("log", pytest.approx((1, 100)))
    assert drawn.figure.colorbar(drawn.image).ax.get_ylim() == pytest.approx((1, 100))


@pytest.mark.parametrize(
    ("shape", "layout", "in_subfigures"), [((1, 2), None, False), ((2, 1), None, False), ((2, 1), "constrained", True)]
)
def test_two_panels_do_not_overlap_or_leave_the_figure(indices, shape, layout, in_subfigures):
    page = FigureCanvasAgg(Figure(layout=layout)).figure
    panels = [each.add_subplot() for each in page.subfigures(*shape)] if in_subfigures else page.subplots(*shape)
    for ax, options in zip(panels, ({"projection": "MOL"}, {"projection": "TAN", "region": (0, 0, 9)}), strict=True):
        drawn = hpxtool.plot(indices, ax=ax, **options)
        assert (drawn.ax is ax, drawn.figure is page, ax.get_title()) == (True, True, "map.fits")
    page.draw_without_rendering()
    first, second = (ax.get_tightbbox() for ax in panels)
    assert not first.overlaps(second)
    assert all(page.bbox.padded(1).contains(*corner) for box in (first, second) for corner in box.corners())
    for ax in panels:
        assert not any(text.get_window_extent().overlaps(ax.child_axes[0].bbox) for text in ax.texts)


def test_an_object_is_drawn_and_has_a_title_only_if_it_reads_a_file(bare, indices):
    drawn = draw(index_map(NSIDE), ordering="ring", projection="CAR")
    assert_array_equal(values_at(drawn, LON + 2, LAT + 0.5), index_map(NSIDE))
    assert drawn.ax.get_title() == ""
    with hpxtool.open(indices) as sky:
        assert draw(sky, projection="CAR").ax.get_title() == "map.fits"


def test_drawing_again_takes_no_more_room(bare, indices):
    ax = draw(indices, projection="MOL").ax
    position = ax.get_position(original=True).bounds
    ax.clear()
    assert hpxtool.plot(indices, ax=ax, projection="MOL").ax.get_position(original=True).bounds == position


@pytest.mark.parametrize("limits", [None, ((70.2, -20), (-9, 30)), ((-400, 500), (0, 40))], ids=str)
def test_wcs_axes_keep_their_projection(bare, workspace, limits):
    wcs = WCS(image_header("TAN", (40, 60), 0.2, (83, 22), EQUATORIAL, CROTA2=20.0))
    ax = new_axes(projection=wcs)
    if limits:
        ax.set(xlim=limits[0], ylim=limits[1])
    drawn = hpxtool.plot(write_map(workspace.map, index_map(16)), ax=ax)
    assert (ax.get_xlim(), ax.get_ylim()) == (limits or ((-0.5, 59.5), (-0.5, 39.5)))

    values, (left, right, low, high) = drawn.image.get_array(), drawn.image.get_extent()
    y, x = (each.ravel() + 0.5 for each in np.indices(values.shape))
    dots = drawn.image.get_transform().transform(np.column_stack([left + x, low + y]))
    assert (right - left, high - low) == values.shape[::-1]
    places = wcs.pixel_to_world(*ax.transData.inverted().transform(dots).T).galactic
    points = np.column_stack([places.l.deg, places.b.deg])
    assert np.mean(values.ravel() == healpy.ang2pix(16, *points.T, lonlat=True)) > 0.995
    assert_allclose(drawn.transform("galactic").transform(points), ax.get_transform("galactic").transform(points))


def test_wcs_axes_rotate_q_and_take_an_ordinary_image(bare, workspace):
    header = image_header("TAN", (20, 30), 1, (20, 0), EQUATORIAL)
    angle = SkyCoord(*centres(32), unit="deg", frame="galactic").position_angle(SkyCoord(0, 90, unit="deg")).rad
    write_map(workspace.map, {"Q": np.cos(2 * angle), "U": np.sin(2 * angle)}, POLCCONV="IAU")
    assert hpxtool.plot(workspace.map, ax=new_axes(projection=WCS(header))).image.get_array().min() > 0.98
    values = np.arange(600, dtype=np.int16).reshape(20, 30)
    write_image(workspace.image, values, header)
    header["CRPIX1"] += 5
    shown = hpxtool.plot(workspace.image, ax=new_axes(projection=WCS(header))).image.get_array()
    assert_array_equal(shown[:, 5:], values[:, :-5])
    assert shown[:, :5].mask.all()


FIELD = WCS(image_header("TAN", (4, 6), 1))
SHAPELESS = WCS(FIELD.to_header())


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ({"projection": "mollweide"}, {}, "'mollweide'.*plt.subplots"),
        ({"projection": "polar"}, {}, "'polar'"),
        ({"xscale": "log"}, {}, "nonlinear"),
        ({}, {"target": "sky.png"}, "not both"),
        ({"projection": SHAPELESS}, {}, "set_xlim"),
        ({"projection": WCS(naxis=2)}, {}, "a longitude and a latitude"),
        ({"projection": FIELD, "slices": ("y", "x")}, {}, "without slices"),
        *(
            ({"projection": FIELD}, {name: value}, f"own projection.*{name[-5:]}")
            for name, value in [("projection", "MOL"), ("to_frame", "icrs"), ("center", 0), ("box", (0, 9, 0, 9))]
        ),
    ],
)
def test_unsuitable_axes_are_refused_and_left_empty(indices, kind, options, message):
    ax = new_axes(**kind)
    with pytest.raises(hpxtool.OptionError, match=message):
        hpxtool.plot(indices, ax=ax, **options)
    assert not ax.has_data()


def test_user_text_stays_plain_when_the_figure_is_drawn_later(workspace):
    write_map(workspace.map, [fits_column("T", index_map(1), unit="$\\mu$K $^$")])
    before = dict(matplotlib.rcParams.copy())
    drawn = draw(workspace.map, projection="MOL", title="$\\frac$")
    assert dict(matplotlib.rcParams.copy()) == before
    for norm in (drawn.image.norm, colors.LogNorm(1, 10)):
        drawn.image.set_norm(norm)
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            drawn.figure.savefig(picture := io.StringIO(), format="svg")
        assert ">$\\frac$<" in picture.getvalue()
        assert ">T [$\\mu$K $^$]<" in picture.getvalue()


_SESSION = """
import sys, hpxtool, matplotlib
from hpxtool.plotting import scenes

scenes.MAX_SIDE = 100
source, target = sys.argv[1:]
before = dict(dict.items(matplotlib.rcParams))
hpxtool.plot(source, target, projection="MOL")
assert "matplotlib.pyplot" not in sys.modules
assert dict(dict.items(matplotlib.rcParams)) == before

from matplotlib import pyplot
from hpxtool.plotting import axes

drawn = hpxtool.plot(source, projection="MOL")
assert (pyplot.gcf(), pyplot.gca(), repr(drawn)) == (drawn.figure, drawn.ax, "<Plot of T>")
assert [name for name in dir(drawn) if name[0] != "_"] == ["ax", "figure", "image", "transform"]
assert matplotlib.get_backend() == "svg"
axes.draw_lines = None
for options in ({"column": "absent"}, {"projection": "MOL"}):
    try:
        hpxtool.plot(source, **options)
    except (hpxtool.HpxError, TypeError):
        pass
assert len(pyplot.get_fignums()) == 1
assert dict(dict.items(matplotlib.rcParams)) == before
"""


def test_only_a_plot_without_a_target_uses_pyplot_and_no_setting_changes(workspace, indices, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "svg")
    command = [sys.executable, "-c", _SESSION, indices, workspace.folder / "sky.png"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
