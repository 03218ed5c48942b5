"""Chains of commands and combinations of options on the sky, each with a result that is known from the mathematics."""

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.plotting import figure
from tests import support
from tests.laws.forms import read
from tests.reprojection.skies import image_header, write_image
from tests.support import fits_column, messages_of, write_map

pytestmark = pytest.mark.filterwarnings("ignore::hpxtool.HpxNotice")

NSIDE = 16
LON, LAT = healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), nest=True, lonlat=True)
BURST = np.exp(30 * healpy.ang2vec(LON, LAT, lonlat=True) @ healpy.ang2vec(40, 20, lonlat=True))
BURST /= BURST.sum()


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def nested(path, columns, **keywords):
    return write_map(path, columns, **{"ORDERING": "NESTED", "COORDSYS": "C"} | keywords)


def write_moc(path, nside, pixels):
    return nested(path, {"UNIQ": 4 * nside**2 + pixels}, ORDERING="NUNIQ", NSIDE=None, MOCORDER=nside.bit_length() - 1)


def write_rows(path, **columns):
    Table(columns).write(path)
    return path


def facts(path, **options):
    return {column["name"]: column for column in hpxtool.info(path, stats=True, **options)["columns"]}


def test_a_masked_density_gives_the_probability_inside_the_mask():
    nested("density.fits", [fits_column("PROBDENSITY", BURST / healpy.nside2pixarea(NSIDE), unit="sr-1")])
    nested("field.fits", {"MASK": (inside := (LON > 38) & (LAT > 15))})
    hpxtool.ungrid("density.fits", "masked.fits", mask="field.fits", nside=2, columns="PROB")
    assert facts("masked.fits")["PROB"]["sum"] == pytest.approx(BURST[inside].sum())
    hpxtool.ungrid("density.fits", "part.fits", credible=50)
    hpxtool.ungrid("part.fits", "coarse.fits", nside=2, columns="PROB")
    totals = np.cumsum(np.sort(BURST)[::-1])
    assert facts("coarse.fits")["PROB"]["sum"] == pytest.approx(totals[totals.searchsorted(0.5)])


@pytest.mark.parametrize("suffix", ["nc", "fits"])
def test_a_probability_keeps_its_unit_and_total_through_an_image(suffix):
    hpxtool.ungrid(support.SAMPLES / "recipes" / "event.multiorder.fits", f"a.{suffix}", nside=32)
    hpxtool.reproject(f"a.{suffix}", f"b.{suffix}", columns="PROB", pixel_size=2)
    hpxtool.reproject(f"b.{suffix}", "c.fits", nside=8)
    assert [facts(path)["PROB"]["unit"] for path in (f"b.{suffix}", "c.fits")] == ["pix-1", "pix-1"]
    assert facts("c.fits")["PROB"]["sum"] == pytest.approx(1)


@pytest.mark.parametrize(("command", "options"), [(hpxtool.ungrid, {}), (hpxtool.reproject, {"projection": "healpix"})])
def test_a_probability_that_was_averaged_is_never_summed(command, options):
    command(nested("prob.fits", {"PROB": BURST}), "a.fits", nside=8, reduce="mean", **options)
    hpxtool.ungrid("a.fits", "b.fits", nside=4)
    assert facts("b.fits")["PROB"]["sum"] == pytest.approx(1 / 16)


def test_a_part_of_a_probability_gets_a_warning():
    hpxtool.ungrid(nested("prob.fits", {"PROB": BURST}), "part.fits", credible=90)
    write_rows("rows.csv", ra=[40], dec=[20])
    for path, is_warned in (("part.fits", True), ("prob.fits", False)):
        for messages in (
            messages_of(hpxtool.sample, path, "rows.csv", "o.csv", credible_level=True, overwrite=True),
            messages_of(hpxtool.info, path, credible=50),
            messages_of(hpxtool.moc, path, "o.fits", credible=50, overwrite=True),
        ):
            assert ("Warning: PROB adds up to 0.9" in messages) == is_warned


def write_exposure(path, lon, flags):
    header = image_header("TAN", (40, 40), 0.2, (lon, 10), ("RA--", "DEC-"))
    science = fits.ImageHDU(np.random.default_rng(0).random((40, 40)) ** 8, header, name="SCI")
    return support.write_hdus(path, science, fits.ImageHDU(np.full((40, 40), flags, np.int32), header, name="FLAGS"))


def test_coverage_keeps_the_flux_of_an_image_at_a_lower_nside():
    hpxtool.reproject(write_exposure("image.fits", 30, 1), "fine.fits", nside=64, coverage=True)
    hpxtool.ungrid("fine.fits", "coarse.fits", nside=8, coverage=True)
    table = fits.getdata("coarse.fits")
    flux = (table["SCI"] * table["COVERAGE"]).sum() * healpy.nside2pixarea(8, degrees=True)
    assert flux == pytest.approx(fits.getdata("image.fits", "SCI").sum() * 0.2**2, rel=0.01)


@pytest.mark.parametrize("overlap", [["mean", "FLAGS=or"], ["FL*=or", "mean"], {"": "mean", "flags": "or"}])
def test_flags_get_their_own_rule_in_a_mosaic(overlap):
    for name, lon, flags in (("a", 30, 1), ("b", 33, 4)):
        hpxtool.reproject(write_exposure("image.fits", lon, flags), f"{name}.fits", nside=64, coverage=True)
    assert 'overlap={"FLAGS": "or"}' in messages_of(hpxtool.merge, ["a.fits", "b.fits"], "mean.fits", overlap="mean")
    assert not messages_of(hpxtool.merge, ["a.fits", "b.fits"], "or.fits", overlap=overlap)
    assert {flags for flags in fits.getdata("or.fits")["FLAGS"] if flags > 0} == {1, 4, 5}
    assert_array_equal(fits.getdata("or.fits")["SCI"], fits.getdata("mean.fits")["SCI"])


def test_the_minimum_of_two_mocs_is_their_intersection():
    paths = [write_moc("a.fits", 4, np.arange(30)), write_moc("b.fits", 4, np.arange(21, 70))]
    hpxtool.merge(paths, "both.fits", overlap="min", partial=False)
    assert np.flatnonzero(fits.getdata("both.fits")["MASK"]).tolist() == list(range(21, 30))


def test_q_is_rotated_although_u_is_not_chosen(monkeypatch):
    ones = np.ones(len(LON))
    nested("iqu.fits", {"I_STOKES": ones, "Q_STOKES": ones, "U_STOKES": 0 * ones}, COORDSYS="G")
    place = SkyCoord(150, 40, unit="deg")
    north = place.galactic.directional_offset_by(0, 1e-5 * place.ra.unit)
    expected = pytest.approx(np.cos(2 * place.position_angle(north).rad), abs=0.01)
    options = {"columns": "Q_STOKES", "to_frame": "equatorial"}
    write_rows("rows.csv", ra=[150], dec=[40])

    hpxtool.sample("iqu.fits", "rows.csv", "o.csv", **options)
    assert Table.read("o.csv").colnames == ["ra", "dec", "Q_STOKES"]
    assert Table.read("o.csv")["Q_STOKES"][0] == expected
    hpxtool.stamps("iqu.fits", "rows.csv", "o.npy", size=3, **options)
    assert np.load("o.npy")[0, 1, 1] == expected
    hpxtool.reproject("iqu.fits", "o.fits", region=(150, 40, 3), pixel_size=1, **options)
    assert np.median(fits.getdata("o.fits")) == expected
    scenes = []
    monkeypatch.setattr(figure, "render", lambda scene, *_, **__: scenes.append(scene) or b"")
    hpxtool.plot("iqu.fits", "o.png", region=(150, 40, 3), **options)
    assert np.nanmedian(scenes[0].panels[0].values) == expected


def test_the_advice_on_a_wrong_ordering_repairs_the_map():
    smooth = np.sin(np.radians(LAT)) + np.cos(np.radians(LON)) * np.cos(np.radians(LAT))
    nested("wrong.fits", smooth, ORDERING="RING")
    assert '`hpxtool.convert(..., ordering="nested")`' in messages_of(hpxtool.info, "wrong.fits", stats=True)
    assert support.run_here("convert", "--ordering", "nested", "wrong.fits", "right.fits").returncode == 0
    assert_array_equal(healpy.read_map("right.fits", nest=True), smooth)
    assert not messages_of(hpxtool.info, "right.fits", stats=True)


def test_three_unnamed_columns_get_the_note_on_stokes():
    nested("unnamed.fits", {"A": LON, "B": LON, "C": LON})
    for number in "123":
        support.replace_card("unnamed.fits", f"TTYPE{number}", "")
    options = {"projection": "healpix", "to_frame": "ecliptic"}
    assert 'pass stokes="IQU"' in messages_of(hpxtool.reproject, "unnamed.fits", "o.fits", **options)


def moc_pixels(source, **options):
    hpxtool.moc(source, "moc.fits", overwrite=True, **options)
    hpxtool.convert("moc.fits", "dense.fits", partial=False, overwrite=True, nside=options.get("nside"))
    return np.flatnonzero(fits.getdata("dense.fits")["MASK"]).tolist()


def test_a_mask_does_not_become_the_whole_sky():
    cap = LAT > 60
    assert moc_pixels(nested("cap.fits", {"OK": cap}), nside=8) == np.unique(np.flatnonzero(cap) // 4).tolist()
    planes = np.zeros((48, 2), bool)
    planes[[5, 17], [0, 1]] = True
    assert moc_pixels(nested("planes.fits", {"OK": planes}), collapse="element=max") == [5, 17]


def test_a_true_pixel_among_negative_pixels_is_not_lost():
    assert moc_pixels(nested("mask.fits", {"MASK": np.where(np.arange(48) == 9, 1, -1)}), nside=1) == [2]


def test_a_stack_and_a_resampled_image_count_the_outside_of_a_moc_as_false():
    cap = LAT > 60
    write_rows("four.csv", ra=[0, 90, 180, 270], dec=[85, 0, 0, -40])
    images = []
    for path in (nested("cap.fits", {"MASK": cap}), write_moc("moc.fits", NSIDE, np.flatnonzero(cap))):
        hpxtool.stamps(path, "four.csv", "stack.fits", size=3, pixel_size=1, stack=True, overwrite=True)
        assert_array_equal(support.read("stack.fits")[0], np.full((3, 3), 0.25))
        hpxtool.resample(path, "image.fits", scheme="triangular", resolution=1, overwrite=True)
        images.append(support.read("image.fits")[0])
    assert_array_equal(*images)
    assert np.nanmean(images[1]) == pytest.approx(cap.mean(), rel=0.05)


@pytest.mark.parametrize("columns", [None, "z_max"])
def test_a_binned_maximum_is_neither_added_nor_averaged(columns):
    write_rows("rows.csv", ra=[40, 50], dec=[30, 45], z=[3.0, 1.0])
    hpxtool.bin("rows.csv", "binned.fits", nside=8, reduce=["z=max", "z=mean"])
    hpxtool.merge(["binned.fits"] * 2, "merged.fits", overlap="sum", columns=columns)
    hpxtool.ungrid("binned.fits", "coarse.fits", nside=1, columns=columns)
    hpxtool.reproject("binned.fits", "image.fits", pixel_size=90, columns=columns)
    assert [facts(f"{name}.fits", hdu=None)["z_max"]["max"] for name in ("merged", "coarse", "image")] == [3, 3, 3]
    assert columns or facts("merged.fits")["z_mean"]["max"] == 3


@pytest.mark.parametrize("weight", [None, "COUNT"])
def test_rows_without_a_value_do_not_weight_a_binned_mean(weight):
    z = np.ma.masked_invalid([1, np.nan, np.nan, np.nan, 3])
    write_rows("gaps.csv", ra=[40, 40, 40, 40, 50], dec=[30, 30, 30, 30, 45], z=z)
    hpxtool.bin("gaps.csv", "binned.fits", nside=8, reduce="z=mean")
    hpxtool.ungrid("binned.fits", "coarse.fits", nside=1, weight=weight)
    assert (facts("coarse.fits")["z_mean"]["max"], facts("coarse.fits")["COUNT"]["sum"]) == (2, 5)


@pytest.mark.parametrize("weight", ["obs_count", "COUNT"])
def test_the_name_of_a_weight_does_not_make_a_column_binned(weight):
    values, observations, counts = np.random.default_rng(0).uniform(1, 9, (3, 192))
    nested("map.fits", {"T": values, "obs_count": observations, "COUNT": counts})
    hpxtool.convert("map.fits", "weighted.fits", nside=2, weight=weight)
    values, counts = (fits.getdata("weighted.fits")[name].reshape(12, 4) for name in ("T", "COUNT"))
    hpxtool.merge(["weighted.fits"] * 2, "sum.fits", overlap="sum")
    assert_allclose(fits.getdata("sum.fits")["T"].ravel(), 2 * values.ravel())
    hpxtool.convert("weighted.fits", "coarse.fits", nside=1, weight="COUNT")
    assert_allclose(fits.getdata("coarse.fits")["T"].ravel(), np.average(values, axis=1, weights=counts))


def test_a_large_identifier_is_exact_or_gets_a_warning():
    for suffix in ("fits", "csv"):
        path = write_rows(f"ids.{suffix}", ra=[40], dec=[30], id=[5853498713190525697], n=[7])
        messages = messages_of(hpxtool.bin, path, f"{suffix}.fits", nside=1, reduce=["id=max", "n=max"])
        assert ("Warning: id in ids.csv has numbers above 2^53" in messages) == (suffix == "csv")
    assert facts("fits.fits")["id_max"]["max"] == 5853498713190525697
    assert (facts("csv.fits")["n_max"]["max"], facts("csv.fits")["n_max"]["type"]) == (7, "float64")


def test_counts_and_means_share_one_numpy_array():
    hpxtool.bin(write_rows("rows.csv", ra=[40, 40], dec=[30, 30], z=[1, 2]), "o.npy", nside=4, reduce="z=mean")
    array = np.load("o.npy")
    assert (array.dtype, array[:, healpy.ang2pix(4, 40, 30, lonlat=True)].tolist()) == (np.float64, [2, 1.5])


def test_signed_and_unsigned_identifiers_merge_exactly_or_are_refused():
    ids = 2**60 + np.arange(48)
    paths = [nested("signed.fits", ids), nested("unsigned.fits", ids.astype(np.uint64))]
    hpxtool.merge(paths, "same.fits")
    assert_array_equal(fits.getdata("same.fits")["T"], ids)
    with pytest.raises(hpxtool.InputError, match="another value of T"):
        hpxtool.merge([paths[0], nested("other.fits", ids.astype(np.uint64) + 1)], "o.fits")
    with pytest.raises(hpxtool.InputError, match="9223372036854775809, which int64 cannot hold"):
        hpxtool.merge([nested("high.fits", np.full(48, 2**63 + 1, np.uint64))], "o.fits", overlap="sum")


def test_a_blank_that_unsigned_integers_cannot_hold_has_no_effect():
    nested("map.fits", np.arange(48, dtype=np.uint64))
    assert "blank=-99.9 has no effect" in messages_of(hpxtool.ungrid, "map.fits", "o.fits", blank=-99.9)
    assert facts("o.fits")["T"]["valid_pixels"] == 48


def test_columns_that_differ_only_in_case_stay_apart():
    ones = np.ones(48)
    paths = [nested("a.fits", {"z": ones, "Z": 100 * ones}), nested("b.fits", {"Z": 100 * ones, "z": ones})]
    hpxtool.merge(paths, "o.fits", overlap="sum")
    assert {name: column["max"] for name, column in facts("o.fits").items()} == {"z": 2, "Z": 200}


@pytest.mark.parametrize("order", [1, -1])
def test_the_mean_of_an_infinity_is_infinite(order):
    paths = [nested("inf.fits", np.r_[np.inf, np.ones(47)]), nested("ones.fits", np.ones(48))]
    hpxtool.merge(paths[::order], "o.fits", overlap="mean")
    assert fits.getdata("o.fits")["T"][:2].tolist() == [np.inf, 1]


def test_a_weight_of_zero_acts_alike_in_a_multi_order_map(tmp_path):
    values, weights = np.arange(1.0, 46), np.r_[0, np.ones(44)]
    uniq, cell_of_pixel = np.r_[16 + np.arange(44), 4 + 11], np.minimum(np.arange(48), 44)
    nested("multi.fits", {"UNIQ": uniq, "T": values, "W": weights}, ORDERING="NUNIQ", NSIDE=None)
    nested("flat.fits", {"T": values[cell_of_pixel], "W": weights[cell_of_pixel]})
    for nside, first in ((2, 1), (1, 3)):
        for name in ("multi", "flat"):
            hpxtool.ungrid(f"{name}.fits", "o.fits", nside=nside, weight="W", overwrite=True)
            assert read(tmp_path / "o.fits")["T"][0, [0, -1]].tolist() == [first, 45]


@pytest.mark.parametrize("nside", [2, 4])
def test_a_masked_pixel_never_enters_a_merged_mean(nside):
    support.write_partial("hot.fits", 2, range(4), np.array([1000.0, 1, 1, 1]), ORDERING="NESTED", COORDSYS="C")
    pixels = np.arange(nside**2, 12 * nside**2)
    support.write_partial("tile.fits", nside, pixels, np.ones(len(pixels)), ORDERING="NESTED", COORDSYS="C")
    nested("mask.fits", {"MASK": np.arange(48) > 0})
    hpxtool.merge(["hot.fits", "tile.fits"], "o.fits", nside=1, mask="mask.fits")
    assert fits.getdata("o.fits")["T"].tolist() == [1] * 12


def test_the_mean_of_an_image_leaves_out_the_pixels_off_the_sky():
    header = image_header("AIT", (60, 120), 3)
    is_on_sky = np.isfinite(support.pixel_positions(header, (60, 120))[0])
    write_image("aitoff.fits", is_on_sky.astype(np.float32), header)
    (column,) = facts("aitoff.fits").values()
    assert_allclose([column["mean"], column["valid_pixels"]], [1, is_on_sky.sum()], rtol=1e-3)


def test_a_tie_in_the_mode_goes_to_the_smallest_value():
    nested("map.fits", np.tile(np.array([7, 3, 7, 3, 9, 1, 9, 2], np.int16), 6))
    for rule, expected, dtype in (("mode", [3, 9], ">i2"), ("median", [5, 5.5], ">f8")):
        hpxtool.convert("map.fits", f"{rule}.fits", nside=1, reduce=rule)
        found = fits.getdata(f"{rule}.fits")["T"]
        assert (found.tolist(), found.dtype) == (expected * 6, dtype)
    with pytest.raises(hpxtool.OptionError, match=r"Apply it first, with `hpxtool\.convert"):
        hpxtool.reproject("map.fits", "image.fits", reduce="mode")


@pytest.mark.parametrize(("rule", "expected"), [("mode", [0, 0, 1, 1]), ("median", [0, 0.5, 1, 1])])
def test_the_mode_and_the_median_of_a_moc_count_its_outside_as_false(rule, expected):
    write_moc("moc.fits", 2, np.array([0, 4, 5, 8, 9, 10, 12, 13, 14, 15]))
    hpxtool.convert("moc.fits", "out.npy", nside=1, reduce=rule)
    assert np.load("out.npy").tolist() == expected + [0] * 8


@pytest.mark.parametrize(("rule", "expected"), [("mode", [-4, -1]), ("median", [-2.5, -1.5])])
def test_the_mode_and_the_median_follow_the_values_of_a_negative_scale(rule, expected):
    path = nested("packed.fits", {"V": np.r_[1, 1, 4, 4, 1, 1, 2, 3, np.zeros(40)].astype(np.int16)})
    fits.setval(path, "TSCAL1", value=-1.0, ext=1)
    hpxtool.convert(path, "out.npy", nside=1, reduce=rule)
    assert np.load("out.npy")[:2].tolist() == expected


@pytest.mark.parametrize(("rule", "expected"), [("mode", 1), ("median", 1.5)])
def test_the_mode_and_the_median_keep_a_large_cell_of_a_multi_order_map(rule, expected):
    cells = {"UNIQ": np.r_[64 + np.arange(4), 17, 18, 19, 5:16], "V": np.r_[1.0, 1, 2, 9, 7, 7, 7, 11:22]}
    hpxtool.convert(nested("cells.fits", cells, ORDERING="NUNIQ", NSIDE=None), "out.npy", nside=2, reduce=rule)
    assert np.load("out.npy").tolist() == [expected, 7, 7, 7, *np.repeat(np.arange(11, 22), 4)]


def test_a_median_of_medians_gets_a_note():
    hpxtool.convert(nested("map.fits", {"V": BURST}), "medians.fits", nside=4, reduce="median")
    assert "their median is not that of" in messages_of(hpxtool.convert, "medians.fits", "out.fits", nside=1)


def test_a_mean_whose_weight_was_left_out_gets_a_warning():
    hpxtool.convert(nested("map.fits", {"V": BURST, "W": LON}), "means.fits", nside=4, weight="W", columns="V")
    assert "Warning: The means of V need W" in messages_of(hpxtool.convert, "means.fits", "out.fits", nside=1)


def test_scattered_pixels_of_a_wider_type_merge_exactly():
    keywords = {"NSIDE": 1024, "INDXSCHM": "EXPLICIT"}
    nested("a.fits", {"PIXEL": np.array([5, 900_000]), "V": np.array([1, 2], np.int16)}, **keywords)
    nested("b.fits", {"PIXEL": np.array([5, 7_000_000]), "V": np.array([2**40, 3])}, **keywords)
    for inputs in (["a.fits", "b.fits"], ["b.fits", "a.fits"]):
        hpxtool.merge(inputs, "out.fits", overlap="max", overwrite=True)
        assert fits.getdata("out.fits").tolist() == [[5, 2**40], [900_000, 2], [7_000_000, 3]]


@pytest.mark.parametrize("faces", [6, 12])
def test_the_outside_of_a_moc_is_false_in_an_array_of_faces(faces):
    hpxtool.cubeface(write_moc("moc.fits", 4, np.array([5])), "moc.npy", nside=2, faces=faces)
    hpxtool.cubeface(nested("mask.fits", {"MASK": np.arange(192) == 5}), "mask.npy", nside=2, faces=faces)
    assert_array_equal(np.load("moc.npy"), np.load("mask.npy"))


def test_the_variance_of_copied_pixels_is_the_same_for_a_partial_map_as_for_a_full_one():
    pixels = np.arange(5, 192)
    values = np.random.default_rng(0).uniform(1, 9, len(pixels))
    support.write_partial("partial.fits", 4, pixels, values, ORDERING="NESTED", COORDSYS="C")
    write_map("full.fits", {"T": np.r_[[np.nan] * 5, values].repeat(4)}, ORDERING="NESTED", COORDSYS="C")
    hpxtool.reproject("partial.fits", "found.fits", nside=8, pixel_size=20, reduce="variance")
    hpxtool.reproject("full.fits", "expected.fits", pixel_size=20, reduce="variance")
    assert_allclose(fits.getdata("found.fits"), fits.getdata("expected.fits"), rtol=2e-3)
