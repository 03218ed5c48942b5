"""Reading and writing lines of numbers."""

import codecs
import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from hpxtool.catalogues import text_stream as text_lines
from hpxtool.catalogues.catalogue import RowBatch, RowProcessor
from hpxtool.catalogues.files import open_catalogue
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.catalogues.text_writer import format_rows
from hpxtool.errors import HpxNotice, InputError, emit_notes

SKY = PositionSpec(cell_count=12)
INDEX = PositionSpec("cells", cell_count=2**62 + 1)
TEXT = "# Größe in °\n10.5 -20\n\n400 3e1\n"
ROWS = [[10.5, -20], [400, 30]]


@pytest.fixture
def read(tmp_path):
    def read_rows(content, fields=SKY):
        path = tmp_path / "in.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with open_catalogue(path, fields, 2**30) as catalogue:
            catalogue.skip_header()
            answers = RowProcessor(catalogue, lambda *_: [])
            positions = [row for batch in catalogue.batches(1) for row in batch.positions.tolist()]
        emit_notes(answers.notes())
        return positions

    return read_rows


@pytest.fixture(params=[1, 7, 2**18])
def _any_block_size(request, monkeypatch):
    monkeypatch.setattr(text_lines, "_BLOCK_SIZE", request.param)


@pytest.mark.usefixtures("_any_block_size")
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings_line_ends_and_gzip(read, newline, pack):
    text = TEXT.replace("\n", newline)
    for encoding in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]:
        assert read(pack(text.encode(encoding))) == ROWS
    assert read(pack(codecs.BOM_UTF16_BE + text.encode("utf-16-be"))) == ROWS
    with pytest.raises(InputError, match="line 5: latitude is 'x'"):
        read(pack((text + "1 x").encode("utf-16")))


@pytest.mark.usefixtures("_any_block_size")
@pytest.mark.parametrize(
    "text",
    [
        "10.5\t-20\n400 \t 30",
        "  10.5   -20  # Crab; maybe, or not\n   \n+400. .3E2\n# end",
        "10.5,-20\n400 , 30\n",
        "10.5;-20;;\n;;;\n400;30;;\n",
        '"10.5", "-20"\n"400","30"\n',
        '"10.5"\t"-20"\n"400"\t"30"\n',
        "sep=;\n10.5;-20\n400;30\n",
        "10.5\xa0\u221220\n\ufeff400 30\n\x1a",
    ],
)
def test_separators_quotes_and_padding(read, text):
    assert read(text) == ROWS


@pytest.mark.parametrize("header", ["ra dec", '"RA (J2000)","Dec (J2000)"', "Länge;Breite", "col1 col2"])
def test_a_header_is_skipped_with_a_notice(read, header):
    with pytest.warns(HpxNotice, match="line 2: .* was skipped as a header"):
        assert read(f"# a list\n{header}\n{TEXT}") == ROWS


@pytest.mark.parametrize("text", ["", "\n\n", "# nothing\n"])
def test_no_lines_give_no_rows_and_a_notice(read, text):
    with pytest.warns(HpxNotice, match="has no rows of numbers"):
        assert read(text) == []


BAD_POSITIONS = [
    ("1,5 2,5", "decimal commas"),
    ("1,5,2,5", "decimal commas"),
    ("1.234,5;2", "thousands mark|'5;2'"),
    ("1 2 3", "found 3 fields"),
    ("1.5,2.5,3.5", "found 3 fields"),
    ("1", "found 1 field in"),
    ("1;", "found 1 field in|latitude is missing"),
    (";2", "longitude is missing"),
    ("1 90.001", "must be from -90 to 90"),
    ("1e999 0", "finite"),
    ("nan nan", "is 'nan'"),
    ("#N/A,2", "is '#N/A'"),
    ("#DIV/0!\t2", "is '#DIV/0!'"),
    ("NA NA", "is 'NA'"),
    ("1_0 2", "not a number"),
    ("1O 2O", "not a number"),
    ("\u0661 2", "not a number"),
]


@pytest.mark.parametrize(("line", "cause"), BAD_POSITIONS)
@pytest.mark.parametrize(("before", "number"), [("", 1), ("1 2\n\n" * 3, 7), ("1,2\n", 2), ("1;2\n", 2)])
def test_a_bad_line_is_named_with_its_cause(read, line, cause, before, number):
    with pytest.raises(InputError, match=f"in.txt, line {number}: .*({cause}|split by)"):
        read(f"{before}{line}\n")


def test_line_numbers_hold_across_blocks(read):
    with pytest.raises(InputError, match="line 100001: "):
        read("10.5 20.5\r\n" * 100_000 + "1 91\r\n")


def test_a_change_of_separator_is_refused(read):
    with pytest.raises(InputError, match="line 2: it is split by commas, but earlier rows by spaces"):
        read("1 2\n3,4\n")


@pytest.mark.parametrize("header", ["Dec,RA", "# latitude longitude", "dec_deg ra_deg", "Dec (J2000);RA (J2000)"])
def test_a_header_with_latitude_first_is_honoured(read, header):
    assert read(f"{header}\n1 2\n") == [[2, 1]]


@pytest.mark.parametrize("title", ["My sources\nra dec", "\nSurvey of 2024", "2024 survey\nra dec", "# by dec, ra"])
def test_a_title_is_skipped(read, title):
    assert read(f"{title}\n1 2\n") == [[1, 2]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2\nra dec\n", "line 2: .*not a number"),
        ("1 x\n1 2\n", "line 1: .*not a number"),
        ("1 2\n05:34:32 +22:00:52\n", "line 2: .*hours or degrees"),
        ("theta phi\n1 2\n", "theta before phi"),
        ('"My sources\nra,dec\n1,2\n', "line 1: a quote opens"),
    ],
)
def test_other_text_is_not_taken_for_a_header(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.usefixtures("_any_block_size")
def test_indices_are_read_exactly(read):
    text = f"{2**62 - 1}\n  7\n\n8.0 # eight\n1.200000000000000000e+01\n0.000000000000000000e+00\n3,\n"
    assert read(text, INDEX) == [[2**62 - 1], [7], [8], [12], [0], [3]]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1.5", "whole number"),
        ("1e-" + "9" * 30, "whole number"),
        ("-1", "from 0 to"),
        (str(2**62 + 1), "from 0 to"),
        (str(2**70), "from 0 to"),
        ("9" * 5000, "from 0 to"),
        ("nan", "may have gaps"),
        ("1,234", "thousands"),
        ("1.000", "thousands"),
        ("1 234", "not a number"),
        ("1_000", "not a number"),
        ("1.23457E+11", "rounded"),
        ("9.007199254740992000e+15", "rounded"),
    ],
    ids=lambda value: value[:25],
)
def test_a_doubtful_index_is_refused(read, line, cause):
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        read(f"1\n{line}\n", INDEX)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"SIMPLE  =                    T", "cut short"),
        (b"PK\x03\x04....", "spreadsheet"),
        (b"1 2\n\0\0\0", "NUL bytes"),
        (gzip.compress(b"1 2\n" * 99)[:-9], "cut short"),
        (b"1 " * 2**20, "line 1: over a million characters"),
        (b"1 2\xff\n", "line 1: .*not a number"),
    ],
    ids=["fits", "zip", "nul", "gzip", "long", "undecodable"],
)
def test_what_is_not_text_is_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("name", "cause"), [("absent.txt", "Cannot read .*No such file"), ("", "folder without Parquet")]
)
def test_an_unreadable_path_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause), open_catalogue(tmp_path / name, SKY, 0):
        pass


@pytest.mark.parametrize(
    ("fields", "first"),
    [
        (SKY, "1 2"),
        (SKY, "1,2"),
        (INDEX, "1"),
        (INDEX, "a,cell\nb,1"),
        (SKY, "ra,dec\n1,2"),
        (SKY, "ra,a,dec\n1,b,2"),
        (SKY, "a ra dec\nb 1 2"),
        (SKY, "ra;dec;a\n1,5;2;b"),
    ],
)
def test_numpy_and_pyarrow_read_a_block_as_single_rows_are_read(tmp_path, monkeypatch, fields, first):
    random = np.random.default_rng(1)
    separator = next((each for each in ";, " if each in first), " ")
    width = first.partition("\n")[0].count(separator) + 1
    pieces = [*'111222 ,.e-+;#_""\t\xa0\x0c\n', "nan", "0x", "", "01:02:03", "-00 02 03"]

    def cell():
        return "".join(random.choice(pieces, random.choice([1, 1, 1, 2, 3])))

    (tmp_path / "in.txt").write_text(first + "\n")
    with open_catalogue(tmp_path / "in.txt", fields, 2**30) as catalogue:
        texts = [separator.join(cell() for _ in range(width)) for _ in range(400)]
        found = [(text, catalogue._read_in_bulk(text.split("\n"))) for text in texts]
        if fields is SKY:
            found += [(text, catalogue._arrow_job(1, text + "\n", [])()[2]) for text in texts]
        monkeypatch.setattr(catalogue, "_read_in_bulk", lambda _: None)
        accepted = [(text, batch) for text, batch in found if batch is not None]
        assert len(accepted) > 10
        for text, batch in accepted:
            expected = catalogue._read(1, text.split("\n"))
            rows = batch.rows if isinstance(batch, RowBatch) else filter(None, text.split("\n"))
            assert list(map(str.strip, rows)) == list(map(str.strip, expected.rows))
            assert_array_equal(batch.positions, expected.positions, repr(text))


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.floats() | st.floats(-360, 360), min_size=1))
def test_written_numbers_read_back_the_same(values):
    lines = format_rows([np.array(values), np.array(values[::-1])]).splitlines()
    assert_array_equal([[float(word) for word in line.split()] for line in lines], np.c_[values, values[::-1]])
