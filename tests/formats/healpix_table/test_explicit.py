"""Partial, multi-order and healsparse maps."""

import healpy
import healsparse
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import support
from tests.support import UNSEEN, assert_shows_map, fits_column, index_map, read, write_map, write_partial

PIXELS = np.random.default_rng(1).permutation(768)[:200]


def filled(pixels, values, count=768):
    full = np.full(count, np.nan)
    full[pixels] = values
    return full


def assert_reads(workspace, full, *, nest=False, number=0, **options):
    image, header = read(workspace.grid(**options), number)
    if header.get("BLANK") == 0:  # astropy 6 overlooks that value
        image = np.where(image == 0, np.nan, image)
    assert_array_equal(assert_shows_map(image, header, full, nest=nest), np.flatnonzero(~np.isnan(full)))


@pytest.mark.parametrize("nest", [False, True])
def test_healpys_partial_maps(workspace, nest):
    full = filled(PIXELS, PIXELS + 0.5)
    healpy.write_map(workspace.map, np.nan_to_num(full, nan=UNSEEN), nest=nest, partial=True, dtype=np.float32)
    assert_reads(workspace, full, nest=nest)
    assert support.table_bytes(workspace.ungrid()) == support.table_bytes(workspace.map)
    assert_array_equal(healpy.read_map(workspace.back, nest=None), healpy.read_map(workspace.map, nest=None))
    support.assert_verifies(workspace.back)


@pytest.mark.parametrize(
    ("name", "dtype", "per_row", "keywords"),
    [
        ("PIXEL", "i4", 1, {"OBJECT": "PARTIAL", "GRAIN": 1}),
        ("PIX", "i8", 1, {"INDXSCHM": "EXPLICIT", "NSIDE": None, "ORDER": 3}),
        ("HPIX", "u4", 1, {"PIXTYPE": None}),
        ("ipix", "u8", 1, {"INDXSCHM": "IMPLICIT"}),
        ("WHERE", "i2", 8, {"INDXSCHM": "explicit"}),
    ],
)
def test_index_columns_of_other_producers(workspace, name, dtype, per_row, keywords):
    columns = {name: PIXELS.astype(dtype), "SIGNAL": PIXELS * 2.0, "N_OBS": PIXELS.astype("i2")}
    write_map(workspace.map, columns, per_row, **{"NSIDE": 8} | keywords)
    assert_reads(workspace, filled(PIXELS, PIXELS * 2))
    assert_reads(workspace, filled(PIXELS, PIXELS), columns=[3])


def test_a_shuffled_list_of_every_pixel_is_not_taken_for_a_plain_map(workspace):
    order = np.random.default_rng(2).permutation(48)
    write_map(workspace.map, {"VALUE": order * 1.0, "PIXEL": order})
    assert_reads(workspace, index_map(2))


def test_a_full_sky_of_counts_is_not_taken_for_a_list_by_its_name(workspace):
    write_map(workspace.map, {"PIXELS": index_map(2, np.int32) % 3, "HPX": support.noise(2)})
    assert_reads(workspace, index_map(2) % 3)
    assert_reads(workspace, support.noise(2), number=1)


@pytest.mark.parametrize(
    ("pixels", "keywords", "message"),
    [
        ([1, 48], {}, "pixel 48, which is out of range"),
        ([-1, 4], {}, "pixel -1, which is out of range"),
        ([7, 3, 7], {}, "7 is listed more than once"),
        ([1, 2], {"NSIDE": None}, "no NSIDE"),
        ([1, 2], {"NSIDE": 3, "ORDERING": "NESTED"}, "power of two"),
        ([1, 2], {"INDXSCHM": "SPARSE"}, "SPARSE"),
        ([1, 2], {"GRAIN": 2}, "GRAIN"),
    ],
)
def test_bad_partial_maps_are_refused(workspace, pixels, keywords, message):
    workspace.refuses(message, source=write_partial(workspace.map, 2, pixels, np.ones(len(pixels)), **keywords))


def test_bands_of_different_nside_are_refused(workspace):
    bands = fits.BinTableHDU.from_columns([fits_column("NSIDE", [1, 2])], name="BANDS")
    support.write_hdus(
        workspace.map, support.table_hdu({"A": index_map(2), "B": index_map(2)}, BANDSHDU="BANDS"), bands
    )
    workspace.refuses("bands of different nside")


def multi_order(workspace, keep=slice(None)):
    """A map split at random down to nside 16. Returns the cell that holds each pixel, and the cells' densities."""
    random, cells, uniq = np.random.default_rng(3), np.arange(12), []
    for level in range(5):
        split = (random.random(len(cells)) < 0.5) & (level < 4)
        uniq += list(4 * 4**level + cells[~split])
        cells = (4 * cells[split, None] + np.arange(4)).ravel()
    uniq = random.permutation(uniq)[keep]
    levels = (np.log2(uniq) // 2 - 1).astype(int)
    owner = np.full(12 * 16**2, -1)
    for row, (level, cell) in enumerate(zip(levels, uniq - 4 * 4**levels, strict=True)):
        owner[cell * 4 ** (4 - level) :][: 4 ** (4 - level)] = row
    density = random.random(len(uniq))
    columns = [
        fits_column("UNIQ", uniq),
        fits_column("PROBDENSITY", density, unit="sr-1"),
        fits_column("PROB", density * 4.0 ** (4 - levels), unit="pix-1"),
        fits_column("DISTMU", density + 1, unit="Mpc"),
    ]
    write_map(workspace.map, columns, ORDERING="NUNIQ", NSIDE=None, MOCORDER=4)
    return np.where(owner < 0, np.nan, density[owner])


@pytest.mark.parametrize("keep", [slice(None), slice(150)])
def test_multi_order_maps_are_drawn_at_their_finest_level(workspace, keep):
    full = multi_order(workspace, keep)
    for number, expected in enumerate([full, full, full + 1]):
        assert_reads(workspace, expected, nest=True, number=number)
    table, header = read(workspace.ungrid(), 1)
    assert (header["ORDERING"], len(table), "MOCORDER" in header) == ("NESTED", np.isfinite(full).sum(), False)


@pytest.mark.parametrize("nside", [1, 4, 32])
def test_at_another_nside_densities_stay_densities_and_probability_is_conserved(workspace, nside):
    full = multi_order(workspace)
    workspace.grid(nside=nside)
    table = read(workspace.ungrid(), 1)[0]
    assert table.names == ["PROBDENSITY", "PROB"] + ["DISTMU"] * (nside > 16)
    assert_allclose(table["PROBDENSITY"], healpy.ud_grade(full, nside, order_in="NESTED"))
    assert_allclose(table["PROB"], healpy.ud_grade(full, nside, order_in="NESTED", power=-2))


def test_a_cell_at_the_deepest_level_costs_no_more_than_any_other(workspace):
    write_map(
        workspace.map, {"UNIQ": np.array([4, 4**30 + 4**29]), "V": np.array([2.0, 3.0])}, ORDERING="NUNIQ", NSIDE=None
    )
    assert_reads(workspace, filled([0, 1], [2, 3], 12), nside=1)
    assert hpxtool.info(workspace.map, stats=True)["columns"][0]["valid_pixels"] == 4**29 + 1


@pytest.mark.parametrize(
    ("uniq", "message"), [([4, 17], "overlapping"), ([20, 20], "overlapping"), ([3, 5], "UNIQ 3"), ([2**62], "range")]
)
def test_bad_multi_order_maps_are_refused(workspace, uniq, message):
    write_map(workspace.map, {"UNIQ": np.array(uniq), "V": np.ones(len(uniq))}, ORDERING="NUNIQ", NSIDE=None)
    workspace.refuses(message)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(("dtype", "sentinel"), [("f4", None), ("f8", -1.0), ("i2", None), ("u1", None), ("i8", -5)])
def test_healsparse_images(workspace, compressed, dtype, sentinel):
    sparse = healsparse.HealSparseMap.make_empty(2, 8, dtype, sentinel=sentinel)
    sparse[PIXELS[:20]] = np.arange(1, 21).astype(dtype)
    sparse.write(str(workspace.map), nocompress=not compressed, format="fits")
    assert_reads(workspace, filled(PIXELS[:20], np.arange(1, 21)), nest=True)
    table = read(workspace.ungrid(), 1)[0]
    assert (table["PIXEL"].tolist(), table.field(1).dtype.name) == (sorted(PIXELS[:20]), np.dtype(dtype).name)
    support.assert_verifies(workspace.back)


def test_healsparse_records_have_data_where_their_primary_field_has(workspace):
    kind = [("count", "u1"), ("depth", "f4"), ("width", "f8")]
    sparse = healsparse.HealSparseMap.make_empty(2, 8, kind, primary="depth")
    sparse.update_values_pix(PIXELS, np.array([(pixel % 3, pixel, -pixel) for pixel in PIXELS], kind))
    sparse.write(str(workspace.map), format="fits")
    for number, values in enumerate([PIXELS % 3, PIXELS, -PIXELS]):
        assert_reads(workspace, filled(PIXELS, values), nest=True, number=number)
    assert_reads(workspace, filled(PIXELS, PIXELS % 3), nest=True, columns=["count"])


def test_a_fine_healsparse_map_is_cropped_and_reduced_without_visiting_the_sky(workspace):
    sparse = healsparse.HealSparseMap.make_empty(128, 2**17, np.float32)
    pixels = 7 * 2**34 + np.arange(1000, 3000)
    sparse[pixels] = np.float32(3)
    sparse.write(str(workspace.map), format="fits")
    workspace.grid(crop=True)
    assert read(workspace.ungrid(), 1)[0].tolist() == [[pixel, 3] for pixel in pixels]
    assert_reads(workspace, filled([7], [6000], 12), nside=1, reduce="sum")


@pytest.mark.parametrize("packed", [False, True])
def test_a_healsparse_mask_is_false_where_it_is_absent(workspace, packed):
    sparse = healsparse.HealSparseMap.make_empty(2, 8, bool, bit_packed=packed)
    sparse[PIXELS] = True
    sparse.write(str(workspace.map), format="fits")
    assert hpxtool.info(workspace.map)["columns"][0] == {"name": "SPARSE", "type": "bool", "unit": None, "kind": "mask"}
    assert_reads(workspace, filled(PIXELS, 1), nest=True)
    back = healsparse.HealSparseMap.read(str(workspace.ungrid()), nside_coverage=2)
    assert sorted(back.valid_pixels) == sorted(PIXELS)
    plain = healsparse.HealSparseMap.make_empty(2, 8, bool)
    plain[PIXELS] = True
    fraction = plain.fracdet_map(4)[np.arange(192)]
    # The meaning survives the image, and the table that comes of it.
    for source in (workspace.map, workspace.image, workspace.back):
        hpxtool.ungrid(source, workspace.folder / "low.fits", nside=4, overwrite=True)
        table = read(workspace.folder / "low.fits", 1)[0]
        assert_array_equal(filled(table["PIXEL"], table["SPARSE"], 192), np.where(fraction, fraction, np.nan))
    assert_reads(workspace, np.where(fraction == 1, 1, np.nan), nest=True, nside=4, reduce="min")
    assert_array_equal(read(workspace.ungrid(workspace.map, partial=False), 1)[0]["SPARSE"], filled(PIXELS, 1) == 1)


def test_the_bytes_of_a_wide_mask_are_its_values(workspace):
    sparse = healsparse.HealSparseMap.make_empty(2, 8, healsparse.WIDE_MASK, wide_mask_maxbits=20)
    sparse.set_bits_pix(PIXELS[:150], [0, 3])
    sparse.set_bits_pix(PIXELS[100:], list(range(16, 24)))
    sparse.write(str(workspace.map), format="fits")
    for byte in range(3):
        assert_reads(workspace, filled(PIXELS, sparse[PIXELS][:, byte]), nest=True, number=byte)
    assert_array_equal(read(workspace.ungrid(), 1)[0]["SPARSE"], sparse[np.sort(PIXELS)])
    with pytest.warns(hpxtool.HpxNotice, match="bit flags"):
        workspace.grid(nside=4)


def test_a_healsparse_record_whose_primary_is_nan_is_still_a_record(workspace):
    kind = [("depth", "f4"), ("count", "i4")]
    sparse = healsparse.HealSparseMap.make_empty(2, 8, kind, primary="depth")
    sparse.update_values_pix(np.array([3, 4]), np.array([(np.nan, 7), (1, 8)], kind))
    sparse.write(str(workspace.map), format="fits")
    assert_reads(workspace, filled([3, 4], [7, 8]), nest=True, number=1)
    table = read(workspace.ungrid(), 1)[0]
    assert_array_equal([table[name] for name in table.names], [[3, 4], [np.nan, 1], [7, 8]])


def test_a_logical_map_as_healsparse_exports_it(workspace):
    write_partial(workspace.map, 8, PIXELS, np.ones(200, bool), BAD_DATA=False)
    assert_reads(workspace, filled(PIXELS, 1))


def test_explicit_indexing_without_an_index_is_a_full_sky(workspace):
    for values in (index_map(2), index_map(2, np.int32)):
        write_map(workspace.map, values, INDXSCHM="EXPLICIT")
        with pytest.warns(hpxtool.HpxNotice, match="Read it as a full-sky map"):
            assert_reads(workspace, index_map(2))


@pytest.mark.parametrize("ordering", ["ring", "nested"])
@pytest.mark.parametrize("form", ["table", "healsparse"])
def test_scattered_pixels_at_a_very_high_nside_are_reordered_without_visiting_the_sky(workspace, form, ordering):
    nside = 2**15
    pixels = np.sort(np.random.default_rng(4).choice(12 * nside**2, 60, replace=False))
    if form == "table":
        write_partial(workspace.map, nside, pixels, np.arange(60, dtype="u1"), ORDERING="NESTED")
    else:
        sparse = healsparse.HealSparseMap.make_empty(128, nside, np.int16)
        sparse.update_values_pix(pixels, np.arange(60, dtype="i2"), check_unique=False)  # the check visits the sky
        sparse.write(str(workspace.map), format="fits", nocompress=True)
    expected = healpy.nest2ring(nside, pixels) if ordering == "ring" else pixels
    table = read(workspace.ungrid(workspace.map, ordering=ordering), 1)[0]
    assert_array_equal([table["PIXEL"], table.field(1)], [np.sort(expected), np.argsort(expected)])


def test_a_huge_partial_table_is_refused_at_once(workspace):
    write_map(workspace.map, {"UNIQ": np.array([4, 4**30 + 4**29]), "V": np.ones(2)}, ORDERING="NUNIQ", NSIDE=None)
    workspace.refuses("lower `nside`", hpxtool.ungrid, error=hpxtool.OutputError)
