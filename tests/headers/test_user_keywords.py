"""The user's keywords go to the image and come back."""

import numpy as np
import pytest
from astropy.io import fits

import hpxtool
from tests import support
from tests.support import assert_verifies, fits_column, index_map, read, write_map

LONG_TEXT = "It's a long 'quoted' text, " * 9 + "the end"


def cards(header, ignored=("TFORM1", "TFORM2", "LONGSTRN")):
    return sorted((card.keyword, repr(card.value)) for card in header.cards if card.keyword not in ignored)


@pytest.mark.parametrize("options", [{}, {"cube": True}, {"faces": 6}, {"faces": 12, "extensions": True}], ids=str)
def test_both_headers_return_as_they_were(workspace, options):
    table = support.table_hdu(
        [fits_column("A", index_map(2), unit="K"), fits_column("B", index_map(2), disp="F8.3")],
        **{"INDXSCHM": "IMPLICIT", "FIRSTPIX": 0, "LASTPIX": 47, "OBJECT": "FULLSKY", "EXTNAME": "MAP", "NPIX": 48},
        **{"POLCCONV": "COSMO", "TELESCOP": "table's", "NOTE": LONG_TEXT, "TLMIN2": -1.5, "RECORD": "band: 3"},
        **{"CRVAL1": 12.0, "BUNIT": "stray", "EQUINOX": 2000.0, "HPXVER": "mine", "HIERARCH ESO DET GAIN": 1.25},
    )
    table.header["COMMENT"], table.header["HISTORY"] = "a comment", "a history"
    support.write_hdus(
        workspace.map,
        table,
        primary={
            "TELESCOP": "primary's",
            "OBSERVER": "x",
            "HISTORY": "first",
            "BUNIT": "K",
            "COORDS": "12h +30",
            "NSIDE": 2,
        },
    )
    header = read(workspace.draw(**options))[1]
    assert [header[key] for key in ("TELESCOP", "OBSERVER", "POLCCONV", "NOTE")] == ["table's", "x", "COSMO", LONG_TEXT]
    assert (header["ESO DET GAIN"], list(header["HISTORY"])) == (1.25, ["first", "a history"])
    assert not {"PIXTYPE", "NSIDE", "ORDERING", "NPIX", "TLMIN2", "EQUINOX", "OBJECT"} & set(header)
    assert header.get("CRVAL1") != 12
    workspace.ungrid()
    for number in (0, 1):
        assert cards(read(workspace.back, number)[1]) == cards(read(workspace.map, number)[1])
    assert_verifies(workspace.image)


def test_checksums_are_dropped_since_they_would_be_false(workspace):
    fits.HDUList([fits.PrimaryHDU(), support.table_hdu(index_map(1))]).writeto(workspace.map, checksum=True)
    assert b"CHECKSUM" in workspace.map.read_bytes()
    assert b"CHECKSUM" not in workspace.grid().read_bytes() + workspace.ungrid().read_bytes()


def test_a_columns_keywords_follow_it_to_its_new_number(workspace):
    write_map(workspace.map, {"A": index_map(1), "B": index_map(1)}, TLMAX1=1, TLMAX2=2, TTYPE2=("B", "the second"))
    workspace.grid(columns=["B"])
    header = read(workspace.ungrid(), 1)[1]
    assert (header["TLMAX1"], header.comments["TTYPE1"], "TLMAX2" in header) == (2, "the second", False)


def test_keywords_that_describe_the_map_follow_a_change(workspace):
    primary = {"ORDERING": "RING", "NSIDE": 4, "SKYCOORD": "Galactic"}
    write_map(workspace.map, index_map(4), primary=primary, NPIX=192, NEST=False, ORDER=2, OBJECT="FULLSKY")
    with pytest.warns(hpxtool.HpxWarning, match="says galactic"):
        workspace.grid(nside=2, frame="ecliptic")
    first, header = (read(workspace.ungrid(ordering="nested", partial=True), number)[1] for number in (0, 1))
    assert [first[key] for key in primary] == ["NESTED", 2, "E"]
    assert [header[key] for key in ("NPIX", "NEST", "ORDER", "OBJECT", "COORDSYS")] == [48, True, 1, "PARTIAL", "E"]


def test_a_keyword_added_to_the_image_reaches_the_table(workspace):
    write_map(workspace.map, index_map(1), primary={"OBSERVER": "x"})
    fits.setval(workspace.grid(), "SMOOTHED", value=True)
    assert read(workspace.ungrid(), 1)[1]["SMOOTHED"] is True


def test_header_numbers_keep_every_digit(workspace):
    support.write_partial(workspace.map, 2**29, [5], np.ones(1), BAD_DATA=0)
    support.replace_card(workspace.map, "BAD_DATA", "BAD_DATA= -1.2345678901234567E-105")
    header = read(workspace.grid(crop=True))[1]
    assert (header["CDELT2"], header["HPXBAD"]) == (90 / (2**29 * np.sqrt(2)), -1.2345678901234567e-105)


@pytest.mark.parametrize("name", ["a b/c", "it's", "'" * 33, "x" * 68, "END", "$x^2$", "SIMPLE  = T", "7", "a: 1"])
@pytest.mark.parametrize("options", [{}, {"faces": 6, "extensions": True}], ids=str)
def test_odd_column_names_stay_text(workspace, name, options):
    write_map(workspace.map, {"A": index_map(1), "B": index_map(1)})
    support.replace_card(workspace.map, "TTYPE2", "TTYPE2  = '{}'".format(name.replace("'", "''")))
    assert_verifies(workspace.draw(**options))
    assert fits.getheader(workspace.ungrid(), 1).cards["TTYPE2"].rawvalue == name


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_letters_outside_ascii_are_escaped(workspace, encoding):
    write_map(workspace.map, [fits_column("T", index_map(1), unit="K")])
    support.replace_card(workspace.map, "TUNIT1", "TUNIT1  = 'µK'".encode(encoding))
    support.replace_card(workspace.map, "TTYPE1", f"TTYPE1  = '{'é' * 30}'".encode(encoding))
    assert read(workspace.grid())[1]["BUNIT"] == r"\xb5K"
    assert_verifies(workspace.image)
    assert fits.getval(workspace.ungrid(), "TTYPE1", 1) == r"\xe9" * 30


def test_columns_of_one_name_stay_apart(workspace):
    write_map(workspace.map, {"A": index_map(1), "B": -index_map(1)})
    support.replace_card(workspace.map, "TTYPE2", "TTYPE2  = 'A'")
    assert_verifies(workspace.grid())
    table = read(workspace.ungrid(), 1)[0]
    assert (table.names, table["A_2"].min()) == (["A", "A_2"], -11)
