"""`--mask`, `--box`, `--region` and `--credible`, and the sums and areas of `info --stats`."""

import healpy
import healsparse
import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.cli.main import main
from tests import arrays, support
from tests.reprojection.skies import centres, full_map, image_header, moved, positions, write_image
from tests.support import UNSEEN, noise, write_map, write_partial

NSIDE = 16
BOXES = ["10,50,-20,35", "350,20,-10,10", "170,-170,40,90", "0,360,-90,-61", "-100,170,3,4", "0,90,0,30"]


def kept(workspace, **options):
    """Return which pixels of the map are left, in ring ordering."""
    hpxtool.ungrid(workspace.map, workspace.back, to_ordering="ring", partial=False, overwrite=True, **options)
    return np.isfinite(full_map(workspace.back))


def in_box(text, lon, lat):
    west, east, south, north = map(float, text.split(","))
    lon, lat = np.round(lon, 9), np.round(lat, 9)
    return ((lon - west) % 360 <= ((east - west) % 360 or 360)) & (lat >= south) & (lat <= north)


@pytest.fixture
def mask(workspace, tmp_path):
    write_map(workspace.map, {"T": noise(NSIDE)}, COORDSYS="G")
    return tmp_path / "mask.fits"


@pytest.mark.parametrize("nside", [4, 16, 64])
@pytest.mark.parametrize("is_partial", [False, True])
@pytest.mark.parametrize("invert", [False, True])
def test_a_mask_keeps_the_pixels_of_which_it_covers_half(workspace, mask, nside, is_partial, invert):
    values = np.random.default_rng(1).choice([0, -1, UNSEEN, 0.2, 1, 7], 12 * nside**2)
    if is_partial:
        write_partial(mask, nside, np.flatnonzero(values != 0), values[values != 0], COORDSYS="G")
    else:
        write_map(mask, {"M": values}, COORDSYS="G")
    expected = healpy.ud_grade((values > 0).astype(float), NSIDE) >= 0.5
    assert_array_equal(kept(workspace, mask=mask, invert_mask=invert), expected ^ invert)
    assert_array_equal(full_map(workspace.back)[expected ^ invert], noise(NSIDE)[expected ^ invert])


@pytest.mark.parametrize(("nside", "letter", "frame"), [(32, "C", "equatorial"), (12, "G", "galactic")])
def test_on_another_grid_the_centre_of_a_pixel_decides(workspace, mask, nside, letter, frame):
    pixels = healpy.query_disc(nside, (1, 0, 1), 0.7)
    write_partial(mask, nside, pixels, np.ones(len(pixels)), COORDSYS=letter)
    under = healpy.ang2pix(nside, *moved(*centres(NSIDE), "galactic", frame), lonlat=True)
    assert_array_equal(kept(workspace, mask=mask), np.isin(under, pixels))


def test_a_healsparse_mask_can_be_true_outside_its_pixels(workspace, tmp_path, mask):
    made = healsparse.HealSparseMap.make_empty(4, NSIDE, bool, sentinel=True)
    made[np.arange(100, 140)] = False
    made.write(tmp_path / "mask.hsp")
    expected = ~np.isin(healpy.ring2nest(NSIDE, np.arange(12 * NSIDE**2)), np.arange(100, 140))
    write_map(workspace.map, {"T": noise(NSIDE)}, COORDSYS="C")
    assert_array_equal(kept(workspace, mask=tmp_path / "mask.hsp"), expected)


def test_masked_pixels_do_not_enter_a_mean(workspace, mask):
    is_kept = noise(NSIDE, seed=3) > 0.5
    write_map(mask, {"M": is_kept}, COORDSYS="G")
    hpxtool.ungrid(workspace.map, workspace.back, mask=mask, nside=8)
    expected = healpy.ud_grade(np.where(is_kept, noise(NSIDE), UNSEEN), 8)
    assert_allclose(healpy.read_map(workspace.back), expected)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int64, bool])
def test_masked_integers_get_a_null_that_the_data_lacks(workspace, mask, dtype):
    values, is_kept = np.arange(12 * NSIDE**2).astype(dtype), noise(NSIDE) > 0
    write_map(workspace.map, {"N": values}, COORDSYS="G")
    write_map(mask, {"M": is_kept}, COORDSYS="G")
    hpxtool.grid(workspace.map, workspace.image, mask=mask)
    hpxtool.ungrid(workspace.image, workspace.back, partial=True)
    table = fits.getdata(workspace.back)
    assert_array_equal([table["PIXEL"], table["N"]], [np.flatnonzero(is_kept), values[is_kept]])


def test_a_mask_applies_to_every_plane_of_an_array(tmp_path, mask):
    values = np.arange(5 * 12 * NSIDE**2, dtype=np.float32).reshape(5, -1)
    arrays.save(arrays.dataset(values, "ring"), tmp_path / "in.nc")
    write_map(mask, {"M": noise(NSIDE)}, COORDSYS="EARTH")
    hpxtool.ungrid(tmp_path / "in.nc", tmp_path / "out.nc", mask=mask)
    assert_array_equal(arrays.load(tmp_path / "out.nc").tas, np.where(noise(NSIDE) > 0, values, np.nan))


@pytest.mark.parametrize(
    "command",
    ["grid M o.fits", "cubeface M o.fits", "reproject M o.fits", "resample --scheme triangular M o.fits", "hips M o"],
)
@pytest.mark.parametrize("option", ["--mask mask.fits", "--box 0,360,0.1,90"])
def test_other_commands_take_masks_and_boxes(workspace, tmp_path, monkeypatch, mask, command, option):
    monkeypatch.chdir(tmp_path)
    write_map(workspace.map, {"T": centres(NSIDE)[1]}, COORDSYS="G")
    write_map(mask, {"M": centres(NSIDE)[1] > 0}, COORDSYS="G")
    words = [str(workspace.map) if word == "M" else word for word in f"{command} {option}".split()]
    assert CliRunner().invoke(main, words).exit_code == 0
    column = hpxtool.info(command.split()[-1], stats=True)["columns"][0]
    is_rectangle = command.startswith("grid") and "box" in option
    assert column["max"] > 80
    assert is_rectangle or column["min"] > -1


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("frame", ["galactic", "equatorial"])
def test_a_box_keeps_exactly_the_centres_inside(workspace, mask, box, frame):
    expected = in_box(box, *moved(*centres(NSIDE), "galactic", frame))
    assert_array_equal(kept(workspace, box=box, region_frame=frame), expected)
    # A cut-out holds at least those pixels.
    hpxtool.grid(workspace.map, workspace.image, box=box, region_frame=frame)
    hpxtool.ungrid(workspace.image, workspace.back, partial=False, overwrite=True)
    assert np.isfinite(full_map(workspace.back))[expected].all()


@pytest.mark.parametrize("box", BOXES)
def test_a_box_is_reprojected_to_its_own_meridians_and_parallels(workspace, mask, box):
    hpxtool.reproject(workspace.map, workspace.image, box=box, pixel_size=0.5, method="nearest")
    image, header = support.read(workspace.image)
    (west, east, south, north), (lon, lat) = map(float, box.split(",")), positions(header)
    assert image.shape == (2 * (north - south), 2 * ((east - west) % 360 or 360))
    assert in_box(box, lon, lat).all()
    assert_array_equal(image, noise(NSIDE)[healpy.ang2pix(NSIDE, lon, lat, lonlat=True)])
    hpxtool.reproject(workspace.map, workspace.back, box=box, projection="healpix", nside=32, partial=False)
    assert_array_equal(np.isfinite(full_map(workspace.back)), in_box(box, *centres(32)))


@pytest.mark.parametrize("disc", [(0, 0, 20), (123, 90, 33), (359, -80, 100), (40, 10, 0.1)])
def test_a_region_keeps_the_pixels_of_query_disc(workspace, mask, disc):
    notes = support.messages_of(hpxtool.ungrid, workspace.map, workspace.back, region=disc)
    expected = healpy.query_disc(NSIDE, healpy.ang2vec(*disc[:2], lonlat=True), np.radians(disc[2]))
    assert_array_equal(fits.getdata(workspace.back)["PIXEL"], expected)
    assert ("none has data" in notes) == (not expected.size)


@pytest.mark.parametrize("percent", [0.01, 50, 90, 100])
@pytest.mark.parametrize("is_partial", [False, True])
@pytest.mark.filterwarnings("ignore:PROB adds up to")
def test_a_credible_region_has_the_fewest_pixels_even_among_equal_ones(workspace, percent, is_partial):
    values = np.random.default_rng(0).integers(0, 5, 12 * NSIDE**2).astype(float)
    if is_partial:
        write_partial(workspace.map, NSIDE, np.arange(len(values)), values)
    else:
        write_map(workspace.map, {"PROB": values})
    is_kept, descending = kept(workspace, credible=percent), np.sort(values)[::-1]
    count = np.searchsorted(np.cumsum(descending), values.sum() * percent / 100) + 1
    assert_array_equal(np.sort(values[is_kept])[::-1], descending[:count])


def test_info_gives_sums_integrals_and_areas(workspace):
    values, counts = noise(NSIDE), np.arange(12 * NSIDE**2) + 2**53
    values[:100] = UNSEEN
    write_map(workspace.map, {"T": values, "N": counts})
    first, second = hpxtool.info(workspace.map, stats=True)["columns"]
    assert first["sum"] == pytest.approx(values[100:].sum())
    assert first["integral"] == pytest.approx(values[100:].sum() * healpy.nside2pixarea(NSIDE))
    assert first["area_deg2"] == pytest.approx((len(values) - 100) * healpy.nside2pixarea(NSIDE, degrees=True))
    assert second["sum"] == sum(counts.tolist())


def test_the_integral_of_an_image_allows_for_the_areas_of_its_pixels(workspace):
    header = image_header("CAR", (180, 360), 1)
    write_image(workspace.image, np.sin(np.radians(positions(header)[1])) ** 2, header)
    (column,) = hpxtool.info(workspace.image, stats=True)["columns"]
    assert (column["integral"], column["area_deg2"]) == pytest.approx((4 * np.pi / 3, 41253), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"invert_mask": True}, "needs `mask`"),
        ({"mask": "-"}, "cannot come from stdin"),
        ({"mask": "absent.fits"}, "absent.fits"),
        ({"box": "1,2,3"}, "LON1,LON2,LAT1,LAT2"),
        ({"box": "5,5,0,1"}, "give 0,360"),
        ({"box": "0,5,0,91"}, "from -90 to 90"),
        ({"box": "0,5,0,nan"}, "from -90 to 90"),
        ({"box": "0,5,0,1", "region": "1,2,3"}, "only one"),
    ],
)
def test_bad_options_are_refused(workspace, mask, options, message):
    with pytest.raises(hpxtool.HpxError, match=message):
        hpxtool.ungrid(workspace.map, workspace.back, **options)
    assert not workspace.back.exists()


def test_the_mask_is_never_overwritten(workspace, mask):
    write_map(mask, {"M": noise(NSIDE)})
    with pytest.raises(hpxtool.OutputError, match="is the input"):
        hpxtool.ungrid(workspace.map, mask, mask=mask, overwrite=True)
