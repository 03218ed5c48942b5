"""Full-sky tables and 1-D images, as their producers write them."""

import healpy
import numpy as np
import pytest
from astropy.io import fits

import hpxtool
from tests import support
from tests.support import assert_shows_map, fits_column, index_map, read, replace_card, table_hdu, write_hdus, write_map

SILENT = dict.fromkeys(["PIXTYPE", "ORDERING", "NSIDE", "COORDSYS"])


def assert_reads(workspace, values, *, nest=False, **options):
    assert len(assert_shows_map(*read(workspace.grid(**options)), values, nest=nest)) == np.count_nonzero(
        ~np.isnan(values)
    )


@pytest.mark.parametrize(
    ("keywords", "nest"),
    [
        ({"ORDERING": "NEST"}, True),
        ({"ORDERING": "  nested "}, True),
        ({"ORDERING": "Ring", "PIXTYPE": "Healpix"}, False),
        ({"ORDERING": None, "NEST": True}, True),
        ({"ORDERING": None, "PIXTYPE": None, "NEST": 0}, False),
        ({"NSIDE": None}, False),
        ({"NSIDE": "4"}, False),
        ({"NSIDE": 4.0}, False),
        ({"NPIX": 7}, False),
        ({"FIRSTPIX": 1, "LASTPIX": 192}, False),
        ({"FIRSTPIX": 0, "LASTPIX": 192}, False),
        ({"BAD_DATA": "NaN"}, False),
    ],
    ids=str,
)
def test_spellings_and_slips_of_producers(workspace, keywords, nest):
    write_map(workspace.map, index_map(4), **keywords)
    assert_reads(workspace, index_map(4), nest=nest)


def test_keywords_in_the_primary_header_find_the_map_among_other_tables(workspace):
    bands = fits.BinTableHDU.from_columns([fits_column("ENERGY", np.ones(3))])
    primary = {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "NSIDE": 2, "COORDSYS": "E"}
    write_hdus(workspace.map, bands, table_hdu(index_map(2), **SILENT), primary=primary)
    with pytest.warns(hpxtool.HpxNotice, match="Skipped HDU 1"):
        assert_reads(workspace, index_map(2), nest=True)
    assert read(workspace.image)[1]["CTYPE1"] == "ELON-HPX"


@pytest.mark.parametrize("keyword", ["COORDSYS", "SKYCOORD", "COORDTYP"])
@pytest.mark.parametrize(
    ("words", "axis"),
    [
        ("G GAL galactic", "GLON"),
        ("C Q cel EQU Equatorial ICRS CELESTIAL", "RA--"),
        ("E ECL ecliptic", "ELON"),
        ("O GEO CAMERA EARTH unknown QUADCUBE", "XLON"),
    ],
)
def test_frames_are_named_by_whole_words(workspace, keyword, words, axis):
    for word in words.split():
        write_map(workspace.map, index_map(1), **{"COORDSYS": None, "RADECSYS": "FK5", keyword: word})
        assert read(workspace.grid())[1]["CTYPE1"] == f"{axis}-HPX"


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [({}, ("ICRS", None)), ({"RADECSYS": "FK5", "EQUINOX": 2000}, ("FK5", 2000)), ({"EQUINOX": 1950}, ("FK4", 1950))],
)
def test_equatorial_is_icrs_unless_the_file_says_otherwise(workspace, keywords, expected):
    write_map(workspace.map, index_map(1), COORDSYS="C", **keywords)
    for _ in range(2):
        header = read(workspace.grid())[1]
        assert (header["RADESYS"], header.get("EQUINOX")) == expected
        workspace.ungrid().replace(workspace.map)


def test_options_override_the_header_and_defaults_only_fill_its_silence(workspace):
    write_map(workspace.map, index_map(2), COORDSYS="SPACECRAFT")
    assert_reads(workspace, index_map(2), default_ordering="nested", default_frame="galactic")
    assert read(workspace.image)[1]["CTYPE1"] == "XLON-HPX"
    with pytest.warns(hpxtool.HpxWarning, match='says ring.*to_ordering="nested"'):
        assert_reads(workspace, index_map(2), nest=True, ordering="nested", frame="ecliptic")
    assert read(workspace.image)[1]["CTYPE1"] == "ELON-HPX"
    write_map(workspace.map, index_map(2), **SILENT)
    assert_reads(workspace, index_map(2), nest=True, default_ordering="nested", default_frame="galactic")
    assert read(workspace.image)[1]["CTYPE1"] == "GLON-HPX"


@pytest.mark.parametrize(("first", "count", "keywords"), [(40, 100, {}), (0, 50, {}), (0, 48, {"OBJECT": "PARTIAL"})])
def test_a_true_range_of_pixels(workspace, first, count, keywords):
    values = np.where((index_map(4) >= first) & (index_map(4) < first + count), index_map(4), np.nan)
    write_map(workspace.map, values[~np.isnan(values)], NSIDE=4, FIRSTPIX=first, LASTPIX=first + count - 1, **keywords)
    assert_reads(workspace, values)


def test_a_padded_last_row(workspace):
    write_map(workspace.map, {"A": np.arange(2048.0), "B": np.zeros(2048)}, 1024, NSIDE=10)
    assert_reads(workspace, index_map(10))


def test_without_nside_rows_of_1024_are_pixels_and_other_rows_may_be_ambiguous(workspace):
    write_map(workspace.map, index_map(32), 1024, NSIDE=None)
    assert_reads(workspace, index_map(32))
    write_map(workspace.map, index_map(2), 4, NSIDE=None, NPIX=48)
    assert_reads(workspace, index_map(2))
    workspace.refuses(
        "one map of nside 2 or 4 maps of nside 1", source=write_map(workspace.map, index_map(2), 4, NSIDE=None)
    )


def test_a_column_without_a_name_is_read(workspace):
    replace_card(write_map(workspace.map, index_map(2)), "TTYPE1", "")
    assert_reads(workspace, index_map(2), columns=["COLUMN1"])


def test_columns_that_are_not_numbers_are_left_out_with_a_notice(workspace):
    text = fits.Column("LABEL", "5A", array=["x"] * 12)
    lists = fits.Column("LIST", "PJ()", array=[[1, 2]] * 12)
    write_map(
        workspace.map, [text, lists, fits.Column("BITS", "3X", array=np.ones((12, 3))), fits_column("T", index_map(1))]
    )
    with pytest.warns(hpxtool.HpxNotice, match="Left out column") as notices:
        assert_reads(workspace, index_map(1))
    assert len(notices) == 3
    workspace.refuses("LABEL .* holds text", columns=["label"])


def test_the_first_of_several_maps_is_read_unless_another_is_named(workspace):
    write_hdus(workspace.map, table_hdu(index_map(1), EXTNAME="ONE"), table_hdu(-index_map(2), EXTNAME="TWO"))
    with pytest.warns(hpxtool.HpxNotice, match=r"more maps in HDU 2 \(TWO\)"):
        assert_reads(workspace, index_map(1))
    for choice in ("two", 2, "2"):
        assert_reads(workspace, -index_map(2), hdu=choice)
    workspace.refuses(r"no HDU THREE. Its HDUs are 0, 1 \(ONE\), 2 \(TWO\)", hdu="THREE")
    workspace.refuses("no data in HDU 0", hdu=0)


@pytest.mark.parametrize("kind", ["primary", "extension", "one row", "compressed"])
@pytest.mark.parametrize("dtype", ["f4", "i2", "u2"])
def test_maps_stored_as_images(workspace, kind, dtype):
    values, header = index_map(4, dtype), fits.Header({"ORDERING": "NESTED", "BUNIT": "K", "OBSERVER": "x"})
    if kind == "primary":
        fits.PrimaryHDU(values, header).writeto(workspace.map)
    elif kind == "compressed":
        write_hdus(
            workspace.map,
            fits.CompImageHDU(values, header, compression_type="GZIP_2", quantize_level=0, tile_shape=(50,)),
        )
    else:
        write_hdus(workspace.map, fits.ImageHDU(values[None] if kind == "one row" else values, header))
    workspace.grid()
    table, header = read(workspace.ungrid(), 1)
    assert (table.field(0).dtype.name, table.field(0).tolist()) == (values.dtype.name, values.tolist())
    assert [header[key] for key in ("ORDERING", "TUNIT1", "OBSERVER")] == ["NESTED", "K", "x"]
    support.assert_verifies(workspace.back)


def test_a_bare_array_needs_its_ordering(workspace):
    fits.PrimaryHDU(index_map(2)).writeto(workspace.map)
    workspace.refuses('bare array of 48 values.*ordering="ring" or ordering="nested"')
    assert_reads(workspace, index_map(2), nest=True, ordering="nested")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ORDERING": None}, "no ORDERING keyword.*ordering="),
        ({"ORDERING": None, "PIXTYPE": None}, "no ORDERING keyword.*ordering="),
        ({"ORDERING": "RINGS"}, "neither RING nor NESTED"),
        ({"NEST": True}, "disagree"),
        ({"NSIDE": 4}, r"NSIDE 4 \(192 pixels\) but holds 432"),
        ({"NSIDE": 12, "FIRSTPIX": 0, "LASTPIX": 431}, "NSIDE may be wrong"),
        ({"NSIDE": 2**29}, "but holds 432"),
        ({"NSIDE": 0}, "from 1 to 2"),
        ({"NSIDE": 6.5}, "whole number"),
        ({"ORDERING": "NESTED"}, "power of two"),
        ({"PIXTYPE": "GLESP"}, "GLESP"),
        ({"SKYCOORD": "Ecliptic"}, "contradict.*`frame`"),
        ({"INDXSCHM": "LOCAL"}, "LOCAL"),
        ({"BAD_DATA": "none"}, "should be a number"),
    ],
    ids=str,
)
def test_contradictions_are_refused(workspace, keywords, message):
    workspace.refuses(message, source=write_map(workspace.map, index_map(6), **keywords))


def test_a_wrong_nside_does_not_turn_pixels_into_columns(workspace):
    workspace.refuses("but holds 12,288", source=write_map(workspace.map, index_map(32), 1024, NSIDE=1))
    workspace.refuses("but holds 48", source=write_map(workspace.map, index_map(2), 4, NSIDE=1, FIRSTPIX=0, LASTPIX=47))


@pytest.mark.parametrize("options", [{}, {"ordering": "ring"}], ids=str)
def test_other_healpix_products_are_named(workspace, options):
    healpy.write_alm(workspace.map, np.ones(300, complex))
    workspace.refuses("harmonic coefficients", **options)
    healpy.write_cl(workspace.map, np.ones((4, 48)), overwrite=True)
    workspace.refuses("power spectrum", **options)
    write_map(workspace.map, {"TEMPERATURE_WEIGHTS": np.ones(12)}, NSIDE=6, ORDERING=None)
    workspace.refuses("weights", **options)
    fits.PrimaryHDU(np.ones((12, 4))).writeto(workspace.map, overwrite=True)
    workspace.refuses("ordinary 4 x 12 image", **options)
