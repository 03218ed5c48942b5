"""`--points` and `--outline`: markers and lines stand where astropy.wcs and healpy put them."""

import re
from itertools import pairwise

import healpy
import numpy as np
import pytest
import regions
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from click.testing import CliRunner
from matplotlib import colors, image
from matplotlib.legend import Legend
from matplotlib.path import Path
from mocpy import MOC
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import hpxtool
from hpxtool.cli.main import main
from hpxtool.plotting import overlays, scenes
from hpxtool.reprojection.output_grids import PROJECTIONS
from hpxtool.sky import mask_edges
from tests import support
from tests.arrays import dataset, save
from tests.plotting.test_drawing import draw, new_axes
from tests.reprojection.skies import image_header, write_image
from tests.support import index_map, messages_of, noise, write_map

PLACES = SkyCoord([83.63, 266.4, 10.68, 350.0, 187.7, 0.2], [22.01, -28.9, 41.27, 40.0, 12.4, -88.0], unit="deg")


@pytest.fixture(autouse=True)
def small_scenes(monkeypatch):
    monkeypatch.setattr(scenes, "MAX_SIDE", 300)


@pytest.fixture
def sky(workspace):
    return write_map(workspace.map, index_map(4))


def markers(drawn, number=0):
    line = drawn.ax.lines[number]
    return (line.get_transform() - drawn.ax.transData).transform(line.get_xydata())


def pieces(drawn, number=0):
    """The unbroken parts of an outline, in the data coordinates of the axes."""
    line = drawn.ax.lines[number]
    path = (line.get_transform() - drawn.ax.transData).transform_path(line.get_path())
    return np.split(path.vertices, np.flatnonzero(path.codes == Path.MOVETO)[1:])


def filled_in(parts, spacing):
    """Points along some lines, at most `spacing` apart."""
    return np.vstack(
        [
            np.linspace(start, stop, int(np.linalg.norm(stop - start) / spacing) + 2)
            for part in parts
            for start, stop in pairwise(part)
        ]
    )


def healpy_edge(mask, steps):
    """Unit vectors along each side that parts a true pixel of a ring map from a false one."""
    nside, pixels = healpy.get_nside(mask), np.flatnonzero(mask)
    # The boundary begins at the north corner and goes west, so its sides are NW, SW, SE and NE.
    sides = healpy.boundaries(nside, pixels, steps).reshape(len(pixels), 3, 4, steps).transpose(0, 2, 3, 1)
    beyond = healpy.get_all_neighbours(nside, pixels)[[2, 0, 6, 4]].T
    return sides[mask[beyond] == 0].reshape(-1, 3)


def sky_coord(vectors, frame):
    return SkyCoord(*healpy.vec2ang(vectors, lonlat=True), unit="deg", frame=frame)


def disc_mask(nside, lon, lat, radius):
    mask = np.zeros(12 * nside**2, np.uint8)
    mask[healpy.query_disc(nside, healpy.ang2vec(lon, lat, lonlat=True), np.radians(radius))] = 1
    return mask


def assert_same_curve(found, expected, tolerance):
    assert KDTree(found).query(expected)[0].max() < tolerance
    assert KDTree(expected).query(found)[0].max() < tolerance


@pytest.mark.parametrize("nside", [1, 2, 3, 6, 16])
def test_the_edge_of_any_mask_is_that_of_healpy_s_pixels(workspace, monkeypatch, nside):
    monkeypatch.setattr(mask_edges, "_TILE_SIDE", 4)
    mask = (np.random.default_rng(nside).random(12 * nside**2) < 0.5).astype(np.uint8)
    drawn = draw(write_map(workspace.map, index_map(1)), outline=write_map(workspace.folder / "mask.fits", mask))
    (overlay,) = drawn._scene.overlays
    parts = np.split(overlay.positions.T, np.flatnonzero(np.isnan(overlay.positions[0])))
    parts = [healpy.ang2vec(*part[~np.isnan(part[:, 0])].T, lonlat=True) for part in parts[:-1]]
    assert_same_curve(filled_in(parts, 0.002), healpy_edge(mask, 600 // nside), 0.006)


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_markers_and_outlines_are_at_the_pixels_of_astropy_in_every_projection(bare, workspace, sky, projection):
    frame = ("icrs", "galactic", "fk4")[PROJECTIONS.index(projection) % 3]
    view = {"projection": projection, "to_frame": frame, "region": (352, 38, 35), "region_frame": "icrs"}
    hpxtool.reproject(sky, workspace.image, pixel_size=0.5, **view)
    wcs = WCS(fits.getheader(workspace.image))
    mask = disc_mask(16, 110, -20, 12)
    near = PLACES[[2, 3]]
    drawn = draw(workspace.image, points=near, outline=write_map(workspace.folder / "mask.fits", mask))
    assert_allclose(markers(drawn), np.transpose(wcs.world_to_pixel(near)), atol=1e-3)
    expected = np.transpose(wcs.world_to_pixel(sky_coord(healpy_edge(mask, 100), "galactic")))
    assert_same_curve(filled_in(pieces(drawn, 1), 0.1), expected, 0.3)


@pytest.mark.parametrize("layout", ["diagonal", "upright", "north"])
def test_markers_are_at_the_pixels_of_astropy_in_a_healpix_layout(bare, workspace, layout):
    write_map(workspace.map, index_map(64))
    options = {"layout": layout, **({"facet4": "split"} if layout == "diagonal" else {})}
    wcs = WCS(fits.getheader(workspace.grid(**options)))
    drawn = draw(workspace.image, points=PLACES)
    found = (markers(drawn) + 0.5) / np.ptp([drawn.ax.get_xlim(), drawn.ax.get_ylim()], axis=1)
    assert_allclose(found, (np.transpose(wcs.world_to_pixel(PLACES)) + 0.5) / wcs.pixel_shape, atol=2e-3)


def test_the_pixels_of_a_png_have_a_marker_and_an_outline_where_astropy_puts_them(workspace):
    header = image_header("TAN", (40, 60), 0.5)
    wcs = WCS(header)
    write_image(workspace.image, np.zeros((40, 60), np.float32), header)
    place, centre = wcs.pixel_to_world(10, 30), wcs.pixel_to_world(40, 15)
    Table({"ra": [place.icrs.ra.deg], "dec": [place.icrs.dec.deg]}).write(workspace.folder / "one.csv")
    (workspace.folder / "disc.reg").write_text(f"icrs\ncircle({centre.icrs.ra.deg},{centre.icrs.dec.deg},4)\n")
    arguments = ["--points", "one.csv", "--outline", "disc.reg", "--cmap", "winter", "--min", "0", "--max", "1"]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(workspace.folder)
        assert CliRunner().invoke(main, ["plot", *arguments, str(workspace.image), "sky.png"]).exit_code == 0
    picture = image.imread(workspace.folder / "sky.png")[..., :3]
    is_map = (picture == [0, 0, 1]).all(axis=2)
    rows, cols = (np.flatnonzero(is_map.mean(axis) > 0.5) for axis in (1, 0))
    shown = picture[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1][::-1]

    def pixels_of(colour):
        ys, xs = np.nonzero(np.abs(shown - colors.to_rgb(colour)).max(axis=2) < 0.01)
        return np.c_[(xs + 0.5) * 60 / len(shown[0]) - 0.5, (ys + 0.5) * 40 / len(shown) - 0.5]

    assert_allclose(pixels_of(overlays._BRIGHT[0]).mean(axis=0), [10, 30], atol=0.1)
    circle = centre.directional_offset_by(np.arange(0, 360, 0.5) * units.deg, 4 * units.deg)
    assert_same_curve(pixels_of(overlays._BRIGHT[1]), np.transpose(wcs.world_to_pixel(circle)), 0.35)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"center": 180},
        {"layout": "north"},
        {"layout": "diagonal"},
        *(
            {"projection": code, "to_frame": "icrs"}
            for code in ("MOL", "AIT", "CAR", "ZEA", "TSC", "HPX", "XPH", "COE")
        ),
        {"projection": "SIN", "region": (0, 0, 90)},
        {"faces": 6},
        {"faces": 12},
    ],
    ids=str,
)
def test_an_outline_never_crosses_a_seam(bare, workspace, sky, options):
    # These discs lie across longitudes 0, 90 and 180, and around a pole.
    discs = [(180, 10, 25), (0, -60, 15), (90, 60, 12), (300, 85, 20)]
    mask = write_map(workspace.folder / "mask.fits", np.maximum.reduce([disc_mask(32, *each) for each in discs]))
    drawn = draw(workspace.draw(**options), outline=mask) if "faces" in options else draw(sky, outline=mask, **options)
    parts, width = pieces(drawn), np.ptp(drawn.ax.get_xlim())
    assert len(parts) > 2
    assert max(np.linalg.norm(np.diff(part, axis=0), axis=1).max() for part in parts) < 0.04 * width


def test_every_form_of_a_mask_has_the_same_outline(bare, workspace, sky):
    mask = disc_mask(16, 200, 30, 20)
    nested = np.sort(healpy.ring2nest(16, np.flatnonzero(mask)))
    write_map(sky, index_map(16), COORDSYS="C")
    path = write_map(workspace.folder / "mask.fits", {"OTHER": 1 - mask[::-1], "MASK": mask}, COORDSYS="C")
    moc = MOC.from_healpix_cells(nested, 4, 4)
    moc.save(workspace.folder / "moc.json", "json")
    support.write_partial(workspace.folder / "partial.fits", 16, np.flatnonzero(mask), mask[mask > 0], COORDSYS="C")
    forms = [f"{path}[MASK]", mask > 0, moc, workspace.folder / "moc.json", workspace.folder / "partial.fits"]
    drawn = draw(sky, projection="MOL", outline=forms)
    for number in range(1, len(forms)):
        assert_same_curve(*(filled_in(pieces(drawn, each), 0.1) for each in (0, number)), 0.2)
    (legend,) = drawn.ax.findobj(Legend)
    assert [text.get_text() for text in legend.texts] == ["mask MASK", "outline 2", "outline 3", "moc", "partial"]


@pytest.mark.parametrize("form", ["mask.nc", "mask.zarr", "mask.npy", "image.fits", "mask.fits.gz", "tiles"])
def test_an_outline_is_the_same_from_every_format(bare, workspace, sky, form):
    mask, other = write_map(workspace.folder / "mask.fits", disc_mask(16, 200, 50, 30)), workspace.folder / form
    {"image.fits": hpxtool.grid, "tiles": hpxtool.hips}.get(form, hpxtool.convert)(mask, other)
    drawn = draw(sky, projection="MOL", outline=[mask, other], default_ordering="ring")
    assert_same_curve(*(np.vstack(pieces(drawn, each)) for each in (0, 1)), 1e-6)


@pytest.mark.parametrize("column", ["T", "COUNT", "PROB", "Q_STOKES"])
@pytest.mark.parametrize("step", ["nside", "mask", "invert_mask", "exclude", "blank"])
def test_the_options_for_reading_the_map_leave_the_overlays_alone(bare, workspace, column, step):
    values = {"T": noise(8), "COUNT": index_map(8, np.int32), "PROB": np.full(768, 1 / 768)}
    write_map(workspace.map, values | {"Q_STOKES": noise(8, seed=1), "U_STOKES": noise(8, seed=2)})
    half = write_map(workspace.folder / "half.fits", disc_mask(8, 180, 0, 90))
    options = {"nside": {"nside": 2}, "invert_mask": {"mask": half, "invert_mask": True}, "blank": {"blank": 1}}
    view = {"projection": "AIT", "to_frame": "icrs", "points": PLACES, "outline": disc_mask(8, 100, 20, 40) > 0}
    plain, drawn = (
        draw(workspace.map, **view),
        draw(workspace.map, column=column, **view, **options.get(step, {step: half})),
    )
    assert_allclose(markers(drawn), markers(plain))
    assert_allclose(np.vstack(pieces(drawn, 1)), np.vstack(pieces(plain, 1)))


@pytest.mark.parametrize("radius", [10, 1 / 60, 1 / 3600])
def test_a_circle_of_any_size_is_round_in_its_field_and_a_dot_on_the_whole_sky(bare, sky, radius):
    centre = PLACES[2]
    circle = regions.CircleSkyRegion(centre, radius * units.deg)
    (overlay,) = draw(sky, projection="TAN", region=(centre, 2 * radius), outline=circle)._scene.overlays
    edge = SkyCoord(*overlay.positions[:, np.isfinite(overlay.positions[0])], unit="deg")
    assert_allclose(edge.separation(centre).deg, radius, rtol=0.025)
    assert np.diff(np.sort(centre.position_angle(edge).deg)).max() < 3
    drawn = draw(sky, projection="MOL", points=centre, outline=circle)
    assert_allclose(np.vstack(pieces(drawn, 1)).mean(axis=0), markers(drawn)[0], atol=1)


def test_the_side_of_a_large_pixel_crosses_a_tiny_field_in_the_right_place(bare, sky):
    corner = sky_coord(healpy.boundaries(4, 7, 7)[:, [10]].T, "galactic")[0]
    drawn = draw(sky, projection="TAN", region=(corner, 0.01), points=corner.reshape(1), outline=index_map(4) == 7)
    assert KDTree(filled_in(pieces(drawn, 1), 1)).query(markers(drawn))[0] < 1


def test_the_outline_follows_the_plane_of_the_map(bare, workspace):
    masks = np.array([disc_mask(8, 0, 0, 20), disc_mask(8, 90, 30, 20)])
    time = ("time", [0, 31], {"units": "days since 2020-1-1"})
    cube, mask = (
        save(dataset(values[:, None].astype("f4"), "ring", time=time), workspace.folder / name)
        for values, name in ((masks + noise(8), "a.nc"), (masks, "mask.nc"))
    )
    drawn = draw(cube, at="time=2020-02-01", projection="CAR", outline=mask, coastlines=False)
    expected = draw(cube, at="time=2020-02-01", projection="CAR", outline=masks[1] > 0, coastlines=False)
    assert_allclose(np.vstack(pieces(drawn)), np.vstack(pieces(expected)))


def test_a_catalogue_may_have_any_form_frame_and_column_names(bare, workspace, sky):
    galactic = PLACES.galactic
    Table({"l": galactic.l.deg, "b": galactic.b.deg}).write(workspace.folder / "a.fits")
    Table({"ra": PLACES.ra.deg, "dec": PLACES.dec.deg}).write(workspace.folder / "b.csv")
    forms = [PLACES, PLACES.fk4, workspace.folder / "a.fits", str(workspace.folder / "b.csv")]
    drawn = draw(sky, projection="AIT", to_frame="ecliptic", points=forms)
    expected = (drawn.transform("icrs") - drawn.ax.transData).transform(np.c_[PLACES.ra.deg, PLACES.dec.deg])
    for number in range(len(forms)):
        assert_allclose(markers(drawn, number), expected, atol=1e-3)
    assert len({(line.get_marker(), line.get_color()) for line in drawn.ax.lines}) == len(forms)

    table = Table({"name": list("abcdef"), "p": galactic.l.deg, "q": galactic.b.deg})
    with pytest.warns(hpxtool.HpxNotice, match="the map's was assumed: galactic"):
        drawn = draw(sky, projection="AIT", to_frame="ecliptic", points=table, lon="p", lat="q")
    assert_allclose(markers(drawn), expected, atol=1e-3)


def test_overlays_are_drawn_on_a_wcs_axes_and_on_a_resampled_image(bare, workspace, sky):
    wcs = WCS(image_header("AIT", (40, 80), 4.1))
    wcs.pixel_shape = (80, 40)
    drawn = hpxtool.plot(sky, ax=new_axes(projection=wcs), points=PLACES)
    assert_allclose(markers(drawn), np.transpose(wcs.world_to_pixel(PLACES)), atol=1e-3)
    hpxtool.resample(sky, workspace.image, scheme="hexagonal", resolution=4)
    drawn = draw(workspace.image, points=PLACES, outline=regions.CircleSkyRegion(PLACES[1], 10 * units.deg))
    assert Path(pieces(drawn, 1)[0]).contains_points(markers(drawn)).tolist() == [False, True, *[False] * 4]


def test_very_many_points_keep_one_for_each_pixel_of_the_picture(bare, sky, monkeypatch):
    monkeypatch.setattr(overlays, "_MANY_POINTS", 100)
    crowd = np.random.default_rng(1).normal(40, 2, (2, 5000))
    points = SkyCoord(*np.c_[crowd, [300, -50]], unit="deg", frame="galactic")
    drawn = draw(sky, projection="CAR", points=points)
    everyone = (drawn.transform() - drawn.ax.transData).transform(np.c_[points.l.deg, points.b.deg])
    assert len(markers(drawn)) < 200
    assert_same_curve(markers(drawn), everyone, 1.2)


def test_a_note_says_what_the_picture_does_not_show(bare, workspace, sky):
    (workspace.folder / "far.csv").write_text("l,b\n180,0\n5,\n")
    mask = write_map(workspace.folder / "far.fits", disc_mask(16, 180, 0, 10))
    found = messages_of(draw, sky, region=(0, 0, 20), points=workspace.folder / "far.csv", outline=mask)
    assert re.search("far.csv were left out: 1 of 2.*No position of .*far.csv lies.*No edge of .*far.fits", found, re.S)


def test_only_the_part_of_a_mask_near_the_picture_is_followed(bare, workspace, sky, monkeypatch):
    monkeypatch.setattr(mask_edges, "MAX_OUTLINE_SIDES", 2000)
    mask = write_map(workspace.folder / "noise.fits", (noise(32) > 0).astype(np.uint8))
    assert pieces(draw(sky, region=(0, 0, 10), outline=mask))
    with pytest.raises(hpxtool.InputError, match=r"noise.fits is so ragged.*2,000 sides"):
        draw(sky, outline=mask)


def test_what_has_no_place_in_the_picture_is_refused(workspace, sky):
    hpxtool.stamps(sky, PLACES, workspace.image, size=5, stack=True)
    with pytest.raises(hpxtool.InputError, match=r"offsets.*`points` cannot"):
        draw(workspace.image, points=PLACES)
    with pytest.raises(hpxtool.OptionError, match="`lon` describes a catalogue"):
        draw(sky, lon="a", lat="b")
    with pytest.raises(hpxtool.OptionError, match="one input can come from stdin"):
        draw("-", points="-")
    earth = write_map(workspace.folder / "earth.fits", index_map(1), COORDSYS="TERRESTRIAL")
    for options in ({"points": PLACES}, {"outline": sky}):
        with pytest.raises(hpxtool.InputError, match="not fixed on the sky"):
            draw(earth, **options)


@pytest.mark.parametrize("option", ["points", "outline"])
def test_the_picture_replaces_no_overlay(workspace, sky, option):
    (workspace.folder / "a.svg").write_text("ra,dec\n1,2\n")
    with pytest.raises(hpxtool.HpxError, match="input"):
        hpxtool.plot(sky, workspace.folder / "a.svg", overwrite=True, **{option: workspace.folder / "a.svg"})
    assert (workspace.folder / "a.svg").read_text() == "ra,dec\n1,2\n"
