"""`--nside` and `--reduce`."""

import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import support
from tests.support import UNSEEN, fits_column, index_map, noise, read, write_map, write_partial


def result(workspace, **options):
    workspace.cubeface(faces=12, **options)
    return read(workspace.ungrid(ordering="nested", partial=False), 1)[0]


@pytest.mark.parametrize("form", ["RING", "NESTED", "partial"])
@pytest.mark.parametrize(("nside", "lower"), [(16, 8), (16, 1), (512, 1)])
def test_reductions_ignore_blanks(workspace, form, nside, lower):
    values = np.ma.masked_where((noise(nside, seed=1) > 0) | (index_map(nside) < nside**2), noise(nside))
    if form == "partial":
        write_partial(workspace.map, nside, np.flatnonzero(~values.mask), values.compressed(), ORDERING="NESTED")
    else:
        stored = values.filled(UNSEEN)
        write_map(workspace.map, stored if form == "NESTED" else healpy.reorder(stored, n2r=True), ORDERING=form)
    for how in ("mean", "sum", "min", "max"):
        expected = getattr(values.reshape(12 * lower**2, -1), how)(axis=1).filled(UNSEEN)
        assert_allclose(result(workspace, nside=lower, reduce=how)["T"], expected, rtol=1e-11, err_msg=how)


@pytest.mark.parametrize(
    ("dtype", "how", "expected_type", "first"),
    [
        ("f4", None, "float32", 201.5),
        ("u1", None, "float64", 201.5),
        ("u1", "sum", "int64", 806),
        ("u2", "sum", "int64", 806),
        ("u8", "mean", "float64", 201.5),
        ("u2", "max", "uint16", 203),
        ("?", "min", "bool", True),
        ("?", "sum", "int64", 4),
    ],
)
def test_the_type_suits_the_reduction(workspace, dtype, how, expected_type, first):
    write_map(workspace.map, (index_map(2) + 200).astype(dtype), ORDERING="NESTED")
    values = result(workspace, nside=1, reduce=how)["T"]
    assert (values.dtype.name, values[0]) == (expected_type, first)


def test_sums_of_large_integers_are_exact_or_refused(workspace):
    write_map(workspace.map, np.full(48, 2**60 + 1))
    assert result(workspace, nside=1, reduce="sum")["T"].tolist() == [2**62 + 4] * 12
    workspace.refuses("too large", source=write_map(workspace.map, np.full(48, 2**62)), nside=1, reduce="sum")


@pytest.mark.parametrize("unit", ["pix-1", "count/pixel", "ct pix^-1"])
@pytest.mark.parametrize("nside", [1, 4, 32])
def test_per_pixel_quantities_are_conserved_either_way(workspace, unit, nside):
    write_map(
        workspace.map, [fits_column("P", index_map(4, np.int32), unit=unit), fits_column("T", index_map(4), unit="K")]
    )
    table = result(workspace, nside=nside)
    assert table["P"].sum() == index_map(4).sum()
    assert_allclose(table["T"], healpy.ud_grade(index_map(4), nside, order_out="NESTED"))


def test_a_ring_map_of_any_nside_changes_by_powers_of_two(workspace):
    write_map(workspace.map, index_map(6, np.int16))
    lon, lat = healpy.pix2ang(12, np.arange(12 * 12**2), lonlat=True)
    fine = healpy.ang2pix(6, lon, lat, lonlat=True)
    assert len(support.assert_shows_map(*read(workspace.grid(nside=12)), fine)) == len(fine)
    workspace.ungrid().replace(workspace.map)
    workspace.grid(nside=6)
    assert_array_equal(read(workspace.ungrid(), 1)[0]["T"], index_map(6))
    workspace.refuses("must be a power of two", nside=4)


@pytest.mark.parametrize("how", ["mean", "sum"])
def test_a_crop_at_a_far_higher_nside_follows_the_data(workspace, how):
    write_map(workspace.map, np.where(index_map(64) == 20000, 4096.0**2, UNSEEN))
    image, _ = read(workspace.grid(nside=64 * 256, reduce=how, crop=True))
    assert_array_equal(image, np.full((256, 256), 4096.0**2 if how == "mean" else 256))


def test_distances_are_left_out_unless_named(workspace):
    write_map(workspace.map, dict.fromkeys(["PROB", "DISTMU", "DISTSIGMA", "DISTNORM"], index_map(2)))
    with pytest.warns(hpxtool.HpxNotice, match="Left out DISTMU, DISTSIGMA, DISTNORM"):
        assert result(workspace, nside=1).names == ["PROB"]
    assert result(workspace, nside=1, columns=["DISTMU"]).names == ["DISTMU"]
