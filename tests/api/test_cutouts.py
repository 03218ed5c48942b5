"""`--crop` and `--region`."""

import healpy
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import hpxtool
from tests import support
from tests.support import UNSEEN, index_map, look_up, read, write_map, write_partial

DISCS = st.tuples(st.floats(-400, 400), st.floats(-90, 90), st.floats(0.01, 100))
NAMED = [{"layout": name} for name in ("diagonal", "north", "south", "upright")] + [{}, {"center": 90}]


def disc(nside, lon, lat, radius, nest=False):
    return healpy.query_disc(nside, healpy.ang2vec(lon, lat, lonlat=True), np.radians(radius), nest=nest)


def assert_is_tight(image, wanted):
    assert all(np.isin(edge, wanted).any() for edge in (image[0], image[-1], image[:, 0], image[:, -1]))


@settings(max_examples=120)
@given(DISCS, st.sampled_from(NAMED), st.sampled_from([(16, True), (7, False), (1, False)]))
@example((180, 0, 20), {"center": 0}, (16, True))
@example((0, 90, 30), {}, (16, True))
@example((10, -85, 180), {}, (7, False))
def test_a_region_is_the_smallest_exact_cut_out_that_holds_the_disc(workspace, region, options, size):
    (nside, nest), (lon, lat, radius) = size, region
    write_map(workspace.map, index_map(nside), ORDERING="NESTED" if nest else "RING")
    fill = {"fill": "blank"} if options.get("layout") == "upright" else {}
    image, header = read(workspace.grid(region=region, **options, **fill))
    seen = support.assert_shows_map(image, header, index_map(nside), nest=nest)
    assert np.isin(disc(nside, lon, lat, radius - 1e-6, nest), seen).all()
    holders = healpy.query_disc(nside, healpy.ang2vec(lon, lat, lonlat=True), 1e-6, inclusive=True, fact=64, nest=nest)
    assert np.isin(holders, seen).any()
    assert_is_tight(image, np.r_[disc(nside, lon, lat, radius + 1e-6, nest), holders])


@settings(max_examples=60)
@given(DISCS, st.sampled_from(NAMED[:3] + NAMED[4:] + [{"facet4": "join"}]), st.sampled_from(["partial", "full"]))
def test_a_crop_is_the_smallest_cut_out_that_holds_the_data(workspace, region, options, form):
    pixels = np.union1d(disc(16, *region), [healpy.ang2pix(16, *region[:2], lonlat=True)])
    if form == "partial":
        write_partial(workspace.map, 16, pixels[::-1], pixels[::-1].astype(float))
    else:
        write_map(workspace.map, np.where(np.isin(index_map(16), pixels), index_map(16), UNSEEN))
    image, header = read(workspace.grid(crop=True, **options))
    support.assert_shows_map(image, header, index_map(16))
    assert_is_tight(image, pixels)
    assert_array_equal(read(workspace.ungrid(partial=True), 1)[0].tolist(), np.c_[pixels, pixels])


@pytest.mark.parametrize(
    ("lon", "lat", "projection"), [(180, 5, "HPX"), (30, 90, "XPH"), (90, -60, "XPH"), (0, 0, "HPX")]
)
@pytest.mark.parametrize(("nside", "nest"), [(262144, True), (2**29, False), (2**29, True), (100001, False)])
def test_a_small_field_at_any_nside_comes_out_in_one_piece_and_returns(workspace, lon, lat, projection, nside, nest):
    radius = 40 * 58.6 / nside
    vector = healpy.ang2vec(lon, lat, lonlat=True)
    # healpy.query_disc loses precision on so small a disc.
    nearby = vector + np.random.default_rng(1).uniform(-1, 1, (60000, 3)) * np.radians(radius)
    pixels = np.unique(healpy.vec2pix(nside, *nearby.T, nest=nest))
    write_partial(
        workspace.map, nside, pixels, np.arange(len(pixels), dtype=np.int32), ORDERING="NESTED" if nest else "RING"
    )
    image, header = read(workspace.grid(crop=True))
    assert (header["CTYPE1"][-3:], max(image.shape) < 220) == (projection, True)
    assert support.table_bytes(workspace.ungrid()) == support.table_bytes(workspace.map)
    if nside < 2**29:
        centres = healpy.pix2ang(nside, pixels, nest=nest, lonlat=True)
        assert_array_equal(look_up(image, header, *centres), np.arange(len(pixels)))
    image, _ = read(workspace.grid(region=(lon, lat, radius / 2)))
    assert 30 <= min(image.shape) <= max(image.shape) < 70
    assert np.isfinite(image).mean() > 0.9


@pytest.mark.parametrize("region", [(90, 60, 9), (200, -88, 5), (181, 41, 7), (10, 10, 0.1)])
@pytest.mark.parametrize("dtype", ["f8", "u1"])
def test_an_upright_cut_out_equals_that_part_of_the_whole(workspace, region, dtype):
    write_map(workspace.map, (support.noise(16) * 30 + 128).astype(dtype))
    whole, whole_header = read(workspace.grid(layout="upright", center=0))
    part, header = read(workspace.grid(layout="upright", center=0, region=region))
    x, y = (round(whole_header[key] - header[key]) for key in ("CRPIX1", "CRPIX2"))
    assert_array_equal(part, whole[y : y + part.shape[0], x : x + part.shape[1]])


def test_a_value_copied_across_a_seam_is_never_taken_for_blank(workspace):
    lon, _ = healpy.pix2ang(64, np.arange(49152), lonlat=True)
    write_map(workspace.map, np.where(lon < 90, 255, 1).astype(np.uint8))
    image, _ = read(workspace.grid(layout="upright", region=(96, 70, 2)))
    assert set(image[~np.isnan(image)]) == {1, 255}


def test_partial_rows_without_data_return_as_rows(workspace):
    write_partial(workspace.map, 4, [3, 50, 51, 190], np.float32([1, UNSEEN, np.nan, 4]))
    workspace.grid()
    assert support.table_bytes(workspace.ungrid()) == support.table_bytes(workspace.map)
    assert np.count_nonzero(read(workspace.ungrid(partial=False), 1)[0]["T"] == np.float32(UNSEEN)) == 189


def test_a_map_without_data_cannot_be_cropped(workspace):
    workspace.refuses("nothing to crop", source=write_map(workspace.map, np.full(12, UNSEEN)), crop=True)


@pytest.mark.parametrize("options", [{}, {"region": (0, 0, 10)}, {"crop": True}], ids=str)
def test_an_enormous_image_is_refused_at_once(workspace, options):
    write_partial(workspace.map, 2**29, [0, 2**60, 3 * 2**60 - 1], np.ones(3, np.int16))
    workspace.refuses(r"64 GiB.*`max_size`.*crop=True.*`region`.*`nside`", error=hpxtool.OutputError, **options)


CRAB = (184.55745, -5.78436)


@pytest.mark.parametrize(
    ("region", "frame"),
    [
        ("05:34:31.94,+22:00:52.2,300arcmin", "equatorial"),
        ("5h34m31.94s, 22d00m52.2s, 5deg", "icrs"),
        (("5 31 31.4", "21 58 54", "18000 arcsec"), "fk4"),
        ((84.0976, -1.2944, "5:00"), "ecliptic"),
        ("184:33:26.8,-05:47:03.7,5", "galactic"),
    ],
)
def test_a_region_may_be_in_any_frame_and_notation(workspace, region, frame):
    write_map(workspace.map, index_map(64))
    expected, _ = read(workspace.grid(region=(*CRAB, 5)))
    assert_array_equal(read(workspace.grid(region=region, region_frame=frame))[0], expected)


def test_a_likely_right_ascension_on_a_galactic_map_gets_a_note(workspace):
    write_map(workspace.map, index_map(4))
    with pytest.warns(hpxtool.HpxNotice, match='5.5756 degrees of galactic longitude.*region_frame="equatorial"'):
        workspace.grid(region="05:34:32,+22:00:52,1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "1,2,wide"}, "'wide', which is not an angle"),
        ({"region": "1,10:70:00,1"}, "not an angle"),
        ({"region": "1,2,3km"}, "not an angle"),
        ({"region": "83:37:59,22,1", "region_frame": "fk5"}, "in hours"),
        ({"region_frame": "galactic"}, "needs `region`"),
        ({"region": "1,2,3", "credible": 90}, "only one"),
        ({"crop": True, "credible": 90}, "only one"),
        ({"credible": 101}, "percentage"),
    ],
)
def test_a_bad_region_is_refused(workspace, options, message):
    workspace.refuses(message, source=write_map(workspace.map, index_map(1)), error=hpxtool.OptionError, **options)


@pytest.mark.parametrize("percent", [10, 50, 90, 99.9])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_credible_cut_out_holds_the_most_probable_pixels(workspace, percent, dtype):
    nearness = healpy.ang2vec(40, 20, lonlat=True) @ healpy.pix2vec(32, np.arange(12288))
    probability = (np.exp(100 * (nearness - 1)) * (2 + np.tanh(support.noise(32)))).astype(dtype)
    write_map(workspace.map, {"N": index_map(32), "PROB": probability})
    order = np.argsort(-probability)
    totals = np.cumsum(probability[order], dtype=float)
    wanted = order[: np.searchsorted(totals, totals[-1] * percent / 100) + 1]
    with pytest.warns(hpxtool.HpxWarning, match="PROB adds up to 122, not 1"):
        image, _ = read(workspace.grid(credible=percent))
    assert np.isin(wanted, image).all()
    assert_is_tight(image, wanted)


@pytest.mark.filterwarnings("ignore:PROBDENSITY adds up to")
def test_a_credible_region_weighs_the_cells_of_a_multi_order_map_by_their_area(workspace):
    # The denser cell, of level 20, holds next to nothing.
    uniq, density = [4 * 4**20, 4 * 4**17 + 10**9], [50.0, 1.0]
    write_map(workspace.map, {"UNIQ": np.array(uniq), "PROBDENSITY": np.array(density)}, ORDERING="NUNIQ", NSIDE=None)
    assert read(workspace.grid(credible=40))[0].tolist() == [[50]]
    workspace.refuses("limit", error=hpxtool.OutputError, credible=50, max_size=10**6)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"T": support.noise(2)}, "negative"),
        ({"A": np.ones(12), "B": np.ones(12)}, "`columns`"),
        (np.zeros(12), "above 0"),
    ],
)
def test_only_a_probability_has_a_credible_region(workspace, columns, message):
    workspace.refuses(message, source=write_map(workspace.map, columns), credible=90)
