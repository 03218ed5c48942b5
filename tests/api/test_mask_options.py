"""Masks that combine: several masks, `--exclude`, a chosen column, a mask for each plane, and exact statistics."""

import healpy
import numpy as np
import pytest
import xarray as xr
from astropy import units
from astropy.table import Table
from mocpy import MOC
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import arrays, support
from tests.reprojection.skies import centres, full_map, moved
from tests.support import SAMPLES, messages_of, noise, write_map

EVENT = SAMPLES / "recipes" / "event.multiorder.fits"
LON, LAT = centres(16)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_map("ones.fits", np.ones(len(LON)))
    write_map("masks.fits", {"NORTH": LAT > 0, "EAST": LON < 180, "CAP": LAT > 60})
    return tmp_path


def kept(*words):
    result = support.run_here("convert", "--overwrite", *words, "ones.fits", "out.fits")
    assert result.returncode == 0, result.stderr
    return np.isfinite(full_map("out.fits")), result.stderr.decode()


def saved(moc, path):
    moc.save(str(path), overwrite=True)
    return path


def cones(lon, lat, radius, depth):
    lon, lat = np.atleast_1d(lon) * units.deg, np.atleast_1d(lat) * units.deg
    return MOC.from_cones(lon, lat, radius=radius * units.deg, max_depth=depth, union_strategy="large_cones")


def statistics(source, **options):
    return hpxtool.info(source, stats=True, **options)["columns"][0]


BOTH = ["--mask", "masks.fits[NORTH]", "--mask", "masks.fits[2]"]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (BOTH, (LAT > 0) & (LON < 180)),
        ([*BOTH, "--invert-mask"], ~((LAT > 0) & (LON < 180))),
        (["--exclude", "masks.fits[cap]", "--exclude", "masks.fits[EAST]"], (LAT <= 60) & (LON >= 180)),
        (["--mask", "masks.fits[EAST]", "--invert-mask", "--exclude", "masks.fits[CAP]"], (LAT <= 60) & (LON >= 180)),
    ],
)
def test_masks_combine(folder, words, expected):
    found, messages = kept(*words)
    assert_array_equal(found, expected)
    assert messages == ""


def test_a_file_with_brackets_in_its_name_wins(folder):
    assert "The mask is NORTH, the first column of masks.fits" in kept("--mask", "masks.fits")[1]
    write_map("masks.fits[CAP]", {"OK": LAT < 0})
    assert_array_equal(kept("--mask", "masks.fits[CAP]")[0], LAT < 0)
    with pytest.raises(hpxtool.InputError, match=r"no value column SOUTH\. Its value columns are 1 \(NORTH"):
        hpxtool.info("ones.fits", mask="masks.fits[SOUTH]")


@pytest.mark.parametrize("option", ["mask", "exclude"])
def test_no_mask_is_overwritten(folder, option):
    (folder / "in.csv").write_text("l,b\n0,0\n")
    for function, inputs in ((hpxtool.convert, []), (hpxtool.sample, ["in.csv"])):
        with pytest.raises(hpxtool.OutputError, match="is the input"):
            function("ones.fits", *inputs, "masks.fits", overwrite=True, **{option: ["ones.fits", "masks.fits[CAP]"]})


@pytest.mark.parametrize(
    "command", ["cubeface M o.fits", "merge M o.fits", "hips M o", "resample --scheme triangular M o.fits"]
)
def test_a_region_works_wherever_a_box_does(folder, command):
    write_map("M", LAT)
    assert support.run_here(*command.split(), "--region", "0,90,30").returncode == 0
    assert 55 < statistics(command.split()[-1])["min"] < 65


def test_a_region_in_sample_and_stamps_is_in_the_frame_of_the_map(folder):
    (folder / "in.csv").write_text("l,b\n10,5\n100,5\n")
    assert "taken" not in messages_of(hpxtool.sample, "ones.fits", "in.csv", "o.csv", region=(10, 0, 20))
    assert Table.read("o.csv")["T"].tolist() == [1, None]
    note = 'region="10,0,20" is taken in the frame of ones.fits, galactic, and not in that of the output'
    options = {"region": (10, 0, 20), "to_frame": "icrs", "size": 1, "overwrite": True}
    assert note in messages_of(hpxtool.stamps, "ones.fits", "in.csv", "o.npy", **options)
    assert_array_equal(np.load("o.npy").ravel(), [1, np.nan])
    assert "taken" not in messages_of(
        hpxtool.stamps, "ones.fits", "in.csv", "o.npy", region_frame="galactic", **options
    )
    assert note in messages_of(hpxtool.moc, "ones.fits", "o.fits", region=(10, 0, 20))


def test_a_region_that_is_smaller_than_a_pixel_gets_a_note(folder):
    for region, outcome in (("53,21,5arcmin", "none has data"), ((LON[700], LAT[700], 0.1), "keeps a whole pixel")):
        (note,) = hpxtool.info("ones.fits", stats=True, region=region)["assumptions"]
        assert "is smaller than a pixel" in note
        assert outcome in note


@pytest.fixture
def days(folder):
    """Five days of ones on two levels, and a mask of ice that grows by eight cells a day."""
    times = xr.date_range("2020-01-01", periods=5)
    arrays.save(arrays.dataset(np.ones((5, 2, 48), "f4"), time=times, level=[850, 500]), folder / "ts.nc")
    ice = arrays.dataset({"ice": (("time", "cell"), np.arange(48) < np.arange(8, 48, 8)[:, None])}, time=times)
    arrays.save(ice, folder / "ice.zarr", encoding={"time": {"units": "hours since 1900-01-01"}})
    return ice


@pytest.mark.parametrize(
    ("options", "counts"),
    [({}, [8, 16, 24, 32, 40]), ({"at": "time=2020-01-03..2020-01-04"}, [24, 32]), ({"select": "time=4"}, [40])],
)
@pytest.mark.parametrize("source", ["ts.nc", "ts.fits"])
def test_each_plane_has_its_own_mask(days, folder, source, options, counts):
    hpxtool.convert("ts.nc", "ts.fits")
    assert "first" not in messages_of(hpxtool.convert, source, "o.nc", mask="ice.zarr", **options)
    assert_array_equal(arrays.load(folder / "o.nc").tas.count("cell").T, [counts, counts])
    found = hpxtool.info(source, stats=True, exclude="ice.zarr", **options)["columns"]
    assert [48 - each["valid_pixels"] for each in found] == np.repeat(counts, 2).tolist()


@pytest.mark.usefixtures("small_batches")
def test_planes_that_are_written_in_batches_have_their_own_masks(folder):
    mask = np.random.default_rng(0).random((21, 12)) < 0.5
    times = xr.date_range("2020-01-01", periods=21)
    arrays.save(arrays.dataset({"t": (("time", "cell"), np.ones(mask.shape))}, time=times), folder / "t.nc")
    arrays.save(arrays.dataset({"ok": (("time", "cell"), mask[::-1])}, time=times[::-1]), folder / "m.nc")
    hpxtool.convert("t.nc", "o.nc", mask="m.nc")
    assert_array_equal(arrays.load(folder / "o.nc").t.notnull(), mask)


@pytest.mark.parametrize("change", ["collapse", "other dates", "no axis"])
def test_without_the_same_axis_a_warning_names_the_plane(days, folder, change):
    made = arrays.load(folder / "ts.nc")
    made = made.assign_coords(time=made.time + np.timedelta64(2, "D")) if change == "other dates" else made
    arrays.save(made.isel(time=0, drop=True) if change == "no axis" else made, folder / "in.nc")
    options = {"collapse": "time=max"} if change == "collapse" else {}
    with pytest.warns(hpxtool.HpxWarning, match=r"only the first plane of that mask .* time 0 \(2020-01-01\)"):
        hpxtool.convert("in.nc", "o.nc", mask="ice.zarr", **options)
    assert_array_equal(arrays.load(folder / "o.nc").tas.count("cell"), 8)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("form", ["multi-order", "flat", "raised"])
def test_the_probability_inside_small_fields_equals_that_of_mocpy(tmp_path, seed, form):
    random = np.random.default_rng(seed)
    fields, stars = (
        cones(*random.normal((196, -13), 2, (count, 2)).T, radius, int(random.integers(6, 15)))
        for count, radius in ((30, 10 ** random.uniform(-1.5, 0)), (100, 0.1))
    )
    source, options, total = EVENT, {"nside": 256} if form == "raised" else {}, "integral"
    if form == "flat":
        hpxtool.convert(EVENT, source := tmp_path / "flat.fits", columns="PROB", to_ordering="ring")
        total = "sum"
    paths = saved(fields, tmp_path / "fields.fits"), saved(stars, tmp_path / "stars.fits")
    for more, moc in (
        ({"mask": paths[0]}, fields),
        ({"mask": paths}, fields & stars),
        ({"mask": paths[0], "exclude": paths[1]}, fields - stars),
        ({"mask": paths, "invert_mask": True}, (fields & stars).complement()),
    ):
        found = statistics(source, **options | more)
        assert found[total] == pytest.approx(moc.probability_in_multiordermap(Table.read(EVENT)), rel=1e-9)
        assert found["coverage"] == pytest.approx(moc.sky_fraction, rel=1e-9)


@pytest.mark.parametrize("nside", [16, 12])
@pytest.mark.parametrize(("frame", "letter"), [("equatorial", "C"), ("galactic", "G")])
@pytest.mark.parametrize("centre", [(0, 0), (10, 90), (200, -41.8)])
def test_a_finer_mask_weights_the_pixels_on_any_grid(tmp_path, nside, frame, letter, centre):
    values, moc = 2 + noise(nside) / 4, cones(*centre, 5, 9)
    lon, lat = healpy.pix2ang(512, moc.flatten().astype(int), nest=True, lonlat=True)
    expected = values[healpy.ang2pix(nside, *moved(lon, lat, "equatorial", frame), lonlat=True)].mean()
    found = statistics(write_map(tmp_path / "map.fits", values, COORDSYS=letter), mask=saved(moc, tmp_path / "m.fits"))
    assert (found["mean"], found["coverage"]) == pytest.approx((expected, moc.sky_fraction), rel=0.01)


def test_a_finer_full_sky_mask_weights_integers_with_blanks(tmp_path):
    counts, is_true = np.arange(192, dtype="i2") % 7, noise(16) > 0
    source = write_map(tmp_path / "map.fits", [support.fits_column("N", counts, null=3)], ORDERING="NESTED")
    found = statistics(source, mask=write_map(tmp_path / "mask.fits", {"OK": is_true}, ORDERING="NESTED"))
    weights = is_true.reshape(192, 16).mean(axis=1) * (counts != 3)
    assert found["valid_pixels"] == np.count_nonzero(weights)
    assert_allclose(
        [found["sum"], found["mean"], found["coverage"]],
        [counts @ weights, np.average(counts, weights=weights), weights.mean()],
    )


@pytest.mark.parametrize("letter", ["C", "G"])
@pytest.mark.parametrize("option", ["mask", "exclude"])
@pytest.mark.parametrize(("radius", "has_note"), [(0.2, True), (40, False)])
def test_writing_pixels_gives_a_note_if_their_area_is_not_that_of_the_mask(tmp_path, letter, option, radius, has_note):
    source, mask = (
        write_map(tmp_path / "map.fits", LAT, COORDSYS=letter),
        saved(cones(7, 3, radius, 9), tmp_path / "m.fits"),
    )
    notes = messages_of(hpxtool.convert, source, tmp_path / "out.fits", **{option: mask})
    assert ("in whole pixels of nside 16 it covers 0." in notes) if has_note else notes == ""
