"""What a column means decides what happens to it, and a guess is never silent."""

import warnings

import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import support
from tests.support import UNSEEN, fits_column, index_map, noise, read, run_here, write_map, write_partial


def notes_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    return "\n".join(str(each.message) for each in caught)


def table(workspace, **options):
    workspace.grid(**options)
    return read(workspace.ungrid(partial=False), 1)


@pytest.mark.parametrize(
    ("kind", "names", "units"),
    [
        (
            "amount",
            "PROB PROBABILITY prob Probability_2",
            ["pix-1", "count/pixel", "Jy / pix", "ct per pixel", "ph / (cm2 s pix)", "1 / (pix s)"],
        ),
        ("counts", "HITS Hit N_OBS NOBS NHITS COUNTS HIT_MAP QQ_HITS NHITS_Q", ["count", "counts", "ct", "photon"]),
        ("variance", "II_COV QU_COV VARIANCE I_VAR VAR_Q COV_II", []),
        ("Q", "Q Q_STOKES Q_POLARISATION Q-POLARISATION STOKES_Q Q_STOKES_INP Q_ML_FULL", []),
        ("U", "U U_STOKES u_polarization", []),
        ("distance", "DISTMU DISTNORM", []),
        (
            "other",
            "T SIGNIFICANCE PROBDENSITY Q_ERR INV_VAR I_INV_COV FRAC_COV QUALITY FLUX",
            ["K", "count/sr", "counts s-1"],
        ),
    ],
)
def test_info_shows_each_columns_kind(workspace, kind, names, units):
    columns = [fits_column(name, np.ones(12)) for name in names.split()]
    columns += [fits_column(f"X{at}", np.ones(12), unit=unit) for at, unit in enumerate(units)]
    found = {each["name"]: each["kind"] for each in hpxtool.info(write_map(workspace.map, columns))["columns"]}
    assert found == dict.fromkeys(found, kind)


@pytest.mark.parametrize("nside", [2, 32])
def test_a_probability_without_a_unit_keeps_its_total(workspace, nside):
    write_map(workspace.map, {"PROBABILITY": np.full(768, 1 / 768), "SIGNIFICANCE": np.linspace(0, 1, 768)})
    assert "PROBABILITY is assumed to be extensive" in notes_of(workspace.grid, nside=nside, facet4="join")
    assert np.nansum(read(workspace.image)[0]) == pytest.approx(1)
    assert 0 <= np.nanmin(read(workspace.image, 1)[0]) < np.nanmax(read(workspace.image, 1)[0]) <= 1


@pytest.mark.parametrize("unit", ["sr-1", "steradian^-1", "1 / deg2", "rad-2", "1/sq deg", "per square degree"])
def test_a_probability_per_area_is_a_density(workspace, unit):
    write_map(workspace.map, [fits_column("PROB", np.full(48, 3.0), unit=unit)])
    assert_array_equal(table(workspace, nside=1)[0]["PROB"], 3)


def test_hits_and_variances_are_means_with_a_note_unless_told(workspace):
    write_map(
        workspace.map, {"I_STOKES": np.full(3072, 5.0), "HITS": np.full(3072, 300, "i4"), "II_COV": np.ones(3072)}
    )
    notes = notes_of(workspace.grid, nside=2)
    assert ('reduce={"HITS": "sum"}' in notes, 'reduce={"II_COV": "variance"}' in notes) == (True, True)
    assert list(read(workspace.ungrid(), 1)[0][0]) == [5, 300, 1]
    result = run_here(
        "ungrid",
        "--nside",
        2,
        "--reduce",
        "hits=sum",
        "--reduce",
        "II_COV=variance",
        "--overwrite",
        workspace.map,
        workspace.back,
    )
    assert (result.stderr, list(read(workspace.back, 1)[0][0])) == (b"", [5, 19200, 1 / 64])
    assert list(table(workspace, nside=2, reduce=["max", "HITS=sum"])[0][0]) == [5, 19200, 1]
    assert list(table(workspace, nside=2, reduce={"II_COV": "variance"})[0][0]) == [5, 300, 1 / 64]
    workspace.refuses("`reduce` names HIT, but", nside=2, reduce="HIT=sum")
    workspace.refuses("must be one of", nside=2, reduce="HITS=total", error=hpxtool.OptionError)
    workspace.refuses("needs `nside`", reduce="sum", error=hpxtool.OptionError)


@pytest.mark.parametrize("partial", [False, True])
def test_the_variance_of_a_mean_counts_only_the_pixels_with_data(workspace, partial):
    values = np.ma.masked_where(noise(4) > 0.5, 1 + index_map(4))
    if partial:
        write_partial(workspace.map, 4, np.flatnonzero(~values.mask), values.compressed(), ORDERING="NESTED")
    else:
        write_map(workspace.map, values.filled(UNSEEN), ORDERING="NESTED")
    groups = values.reshape(12, -1)
    assert_allclose(
        table(workspace, nside=1, reduce="variance")[0]["T"], groups.sum(axis=1) / groups.count(axis=1) ** 2
    )


def test_cells_of_several_sizes_are_copied_with_a_note_or_shared_out(workspace):
    uniq = np.r_[5:16, 16:20]
    write_map(workspace.map, {"UNIQ": uniq, "CONTENTS": np.ones(15)}, ORDERING="NUNIQ", NSIDE=None)
    assert "copied from cells of several sizes" in notes_of(workspace.grid, facet4="join")
    assert np.nansum(read(workspace.image)[0]) == 48
    assert notes_of(workspace.grid, facet4="join", reduce="sum") == ""
    assert np.nansum(read(workspace.image)[0]) == 15
    workspace.refuses("use grid's `region` or a lower `nside`", error=hpxtool.OutputError, max_size=10)


def test_a_change_of_nside_is_on_record(workspace):
    size = healpy.nside2resol(32, arcmin=True)
    write_map(workspace.map, index_map(32), RESOLUTN=5, PIXSIZE=round(size, 1), RESOLN=33.3, TLMAX1=12287.0)
    header = table(workspace, nside=8, reduce="sum")[1]
    assert [header["RESOLUTN"], header["PIXSIZE"], header["RESOLN"]] == [3, pytest.approx(4 * size, 1e-3), 33.3]
    assert "from nside 32 to nside 8: T merged by sum" in str(header["HISTORY"])
    assert "TLMAX1" not in header
    assert "HISTORY" not in table(workspace, nside=32)[1]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_what_healpy_takes_for_unseen_is_blank_and_returns_bit_for_bit(workspace, dtype):
    values = (UNSEEN * (1 + np.linspace(-1.2e-5, 1.2e-5, 768))).astype(dtype)
    values[::3] = 1
    write_map(workspace.map, values, ORDERING="NESTED")
    is_bad = healpy.mask_bad(values.astype("f8"))
    assert hpxtool.info(workspace.map, stats=True)["columns"][0]["valid_pixels"] == 768 - is_bad.sum() < 400
    workspace.grid()
    assert support.table_bytes(workspace.ungrid()) == support.table_bytes(workspace.map)
    assert_array_equal(table(workspace, nside=4)[0]["T"][20:-20], 1)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "i8"])
@pytest.mark.parametrize("partial", [False, True])
def test_an_undeclared_sentinel_is_suggested_left_out_and_declared(workspace, dtype, partial):
    values = np.where(index_map(4) % 4, 7 + index_map(4) // 96, -32768).astype(dtype)
    if partial:
        write_partial(workspace.map, 4, np.arange(192), values, ORDERING="NESTED")
    else:
        write_map(workspace.map, {"T": values, "OTHER": values}, ORDERING="NESTED")
    assert (
        "in 48 pixels, far from the rest. If those are gaps, pass --blank -32768."
        in hpxtool.info(workspace.map, stats=True)["assumptions"][0]
    )
    facts = hpxtool.info(workspace.map, stats=True, blank=-32768)
    assert (facts["columns"][0]["valid_pixels"], facts["assumptions"]) == (144, [])
    assert_array_equal(table(workspace, nside=2, blank=-32768)[0]["T"], np.repeat([7, 8], 24))
    data, header = table(workspace, blank=-32768)
    assert (data["T"].tolist(), header["BAD_DATA"]) == (values.tolist(), -32768)


def test_a_blank_that_no_column_can_hold_is_noted(workspace):
    write_map(workspace.map, index_map(1, "u1"))
    assert "has no effect" in notes_of(workspace.grid, blank=-0.5)


def test_masks_and_skies_suggest_no_sentinel():
    for name in ("mask", "dust_nested", "iqu_ring"):
        assert hpxtool.info(support.SAMPLES / f"{name}.fits", stats=True)["assumptions"] == []


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_a_mean_that_equals_the_old_mark_for_gaps_is_no_gap(workspace, dtype):
    write_map(workspace.map, np.tile(np.array([1, -1, 0, 0], dtype), 48), ORDERING="NESTED", BAD_DATA=0)
    assert "BAD_DATA = 0 is dropped" in notes_of(workspace.ungrid, workspace.map, nside=2)
    assert hpxtool.info(workspace.back, stats=True)["columns"][0]["valid_pixels"] == 48
    assert read(workspace.ungrid(workspace.map), 1)[1]["BAD_DATA"] == 0


def test_a_rule_for_all_columns_spares_distances(workspace):
    write_map(workspace.map, {"PROB": np.ones(48), "DISTMU": np.full(48, 100.0)})
    assert table(workspace, nside=1, reduce="sum")[0].names == ["PROB"]
    assert list(table(workspace, nside=4, reduce="sum")[0][0]) == [0.25, 100]
    assert list(table(workspace, nside=1, reduce="DISTMU=max")[0][0]) == [4, 100]


def test_noise_per_pixel_is_summed_only_with_a_note(workspace):
    write_map(workspace.map, [fits_column("NOISE", np.ones(48), unit="uK/pix")])
    assert 'reduce="mean"' in notes_of(workspace.grid, nside=1)


def test_blank_finds_its_value_among_packed_integers(workspace):
    write_map(workspace.map, np.where(index_map(2) % 4, 100, -9999).astype("i2"), TSCAL1=0.01, TZERO1=273.15)
    assert hpxtool.info(workspace.map, stats=True, blank=173.16)["columns"][0]["mean"] == pytest.approx(274.15)
