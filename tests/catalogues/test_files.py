"""Catalogues as people save them, through `sample`, `project` and `locate`."""

import codecs
import csv
import gzip
import io
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.testing import assert_allclose

import hpxtool
from hpxtool.catalogues import text_stream as text_lines
from tests import support

RA, DEC = np.array([83.625, 266.5, 0.25]), np.array([22.5, -29.25, -0.5])
PLAIN = 'id,name,ra,dec\n007,"Crab, M1",83.625,22.5\n2,Müller,266.5,-29.25\n3,,0.25,-0.5\n'
SEMICOLONS = "id;name;ra;dec\n007;Crab, M1;83,625;22,5\n2;Müller;266,5;-29,25\n3;;0,25;-0,5\n"
FORMS = {
    "plain": PLAIN,
    "title": f"Sources of 2023, 2024 by ra and dec\n,,,\nNames,,Places,\n{PLAIN}",
    "comments": f"# ra and dec are ICRS\n{PLAIN}# end\n",
    "excel": codecs.BOM_UTF8 + f"sep=;\n{SEMICOLONS};;;\n".replace("\n", "\r\n").encode(),
    "unicode text": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "code page": SEMICOLONS.encode("cp1252"),
    "gzip": gzip.compress(PLAIN.replace("\n", "\r").encode()),
    "quoted": '"Dec.", "R.A."\t, "n"\n"22,5", "83,625", "a\nb"\n"\u221229,25", "266,5", "c"\n"-0,5", "0,25", "\n"\n',
    "sexagesimal": "n,RAJ2000,DEJ2000\na,05:34:30,+22:30:00\nb,17 46 00.0,-29 15 00\nc,00:01:00,-00:30:00\n",
    "letters": "Right Ascension,Declination,n\n5h34m30s,22°30'00\",a\n266d30m,29.25 S,b\n00 01.0,-00 30,c\n",
    "aligned": '# name ra dec\nM 1  05 34 30  +22 30 00\nx 266.5 -29.25 # centre\n"y z" 0.25 -0.5\n',
    "hours": f"RA (h)|decl|n\n5.575|22.5|a\n{266.5 / 15}|-29.25|b\n{0.25 / 15}|-0.5|c\n",
    "errors beside": "ra_err,pmra,ra,alpha,dec,e_dec\n1,1,83.625,1,22.5,1\n1,1,266.5,1,-29.25\n1,1,0.25,1,-0.5,1,,\n",
    "joined": "id,ra,dec\n1,83.625,22.5\n\ufeffid,ra,dec\n2,266.5,-29.25\n3,0.25,-0.5",
    "ipac": "\\rows = 3\n|  n |  ra |  dec |\n|char|double|double|\n|null|null|null|\n"
    " a 83.625 22.5\n b 266.5 -29.25\n c .25 -.5",
    "ecsv": "# %ECSV 1.0\n# - {name: c.ra, unit: hourangle, datatype: float64}\nn c.ra c.dec\n"
    + "".join(f'"" {lon / 15} {lat}\n' for lon, lat in zip(RA, DEC, strict=True)),
    "units": "n\tra\tdec\n\trad\trad\n--\t--\t--\n"
    + "".join(f"a\t{lon}\t{lat}\n" for lon, lat in np.radians([RA, DEC]).T),
}


@pytest.fixture
def through(tmp_path):
    def run(content, command=hpxtool.project, name="out.txt", **options):
        source = tmp_path / "in.txt"
        source.write_bytes(content.encode() if isinstance(content, str) else content)
        command(source, tmp_path / name, overwrite=True, **options)
        return tmp_path / name

    return run


@pytest.mark.parametrize("block_size", [5, 2**18])
@pytest.mark.parametrize("form", FORMS)
def test_each_way_of_saving_gives_one_result(through, workspace, monkeypatch, form, block_size):
    def last(path, count=1):
        rows = list(csv.reader(io.StringIO(path.read_text(errors="replace")), delimiter="\t"))[-3:]
        return [[float(cell.replace(",", ".")) for cell in row[-count:]] for row in rows]

    def sample(*paths, **options):
        hpxtool.sample(support.SAMPLES / "iqu_ring.fits", *paths, columns=1, **options)

    monkeypatch.setattr(text_lines, "_BLOCK_SIZE", block_size)
    monkeypatch.setattr("hpxtool.catalogues.text_reader._LINES_BEFORE_ARROW", 0)
    plane = support.wcslib(4).wcs_world2pix(np.c_[RA, DEC], 1)
    assert_allclose(last(through(FORMS[form], name="out.tsv"), 2), plane, atol=1e-9)
    cells = through(FORMS[form], hpxtool.locate, "out.tsv", scheme="healpix", resolution=512)
    assert last(cells) == healpy.ang2pix(512, RA, DEC, lonlat=True)[:, None].tolist()
    sky, galactic = healpy.read_map(support.SAMPLES / "iqu_ring.fits"), SkyCoord(RA, DEC, unit="deg").galactic
    expected = sky[healpy.ang2pix(healpy.get_nside(sky), galactic.l.deg, galactic.b.deg, lonlat=True)]
    assert np.float32(last(through(FORMS[form], sample, "out.tsv")))[:, 0].tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (
            b'Bright\nid,ra,dec,m\n"a, b",10,0, 8.40\n007,20,0,\n',
            b'id,ra,dec,m,x,y\n"a, b",10,0, 8.40,10.0,0.0\n007,20,0,,20.0,0.0\n',
        ),
        (b"n;ra;dec\r\n\xe9;10,5;0\r\n", b"n;ra;dec;x;y\n\xe9;10,5;0;10,5;0,0\n"),
        ("n,l,b\né,1,0\n".encode("utf-16"), "n,l,b,x,y\né,1,0,1.0,0.0\n".encode("utf-8-sig")),
        (b"n,ra,dec\n,deg,deg\na,1,0\nTotal,1,99\n", b"n,ra,dec,x,y\n,deg,deg,deg,deg\na,1,0,1.0,0.0\nTotal,1,99,,\n"),
        (b"x,ra,dec\nNGC #5,1,0\n", b"x,ra,dec,x_2,y\nNGC #5,1,0,1.0,0.0\n"),
        (b"n,ra,dec\n", b"n,ra,dec,x,y\n"),
        (b"Declination,Right Ascension\n0,83.633\n", b"83.633 0\n"),
        (b"nan nan\n1,\t0\n".replace(b"nan ", b"nan,"), b"nan nan\n1 0\n"),
    ],
)
def test_other_cells_pass_through_as_typed(through, given, expected):
    assert through(given).read_bytes() == expected


def test_rows_without_a_position_are_kept_and_counted(through):
    text = "n,ra,dec\na,,\nb,1,0\nc,NaN,0\n#N/A,#N/A,0\ne,1,n/a\nf\n"
    with pytest.warns(hpxtool.HpxNotice, match="without a position .*: 5 of 6"):
        rows = through(text, hpxtool.locate, scheme="healpix", resolution=1).read_text().splitlines()
    assert rows[1:] == ["a,,,", "b,1,0,4", "c,NaN,0,", "#N/A,#N/A,0,", "e,1,n/a,", "f,,,"]
    assert through("ra dec\nnan 0\n1 0\n", hpxtool.locate, scheme="healpix", resolution=1).read_text() == "nan\n4\n"


@pytest.mark.parametrize(
    ("text", "options", "lon"),
    [
        ("l,b,ra,dec\n1,0,2,0", {}, 2),
        ("l,b,ra,dec\n1,0,2,0", {"catalogue_frame": "galactic"}, 1),
        ("n,target_dec,target_ra\na,0,2", {}, 2),
        ("ra_hms,dec_dms,RAdeg,DEdeg\n0:0:0,0:0:0,2,0", {}, 2),
        ("My list here\nn p q\na 0 2", {"lon": "Q", "lat": "p"}, 2),
        ("a,0,2", {"lon": 3, "lat": 2}, 2),
        ("n,lat,lon\na,0:00:00,2:30:00", {"catalogue_frame": "earth"}, 2.5),
        ("n,GLON,GLAT\na,2:30:00,0:00:00", {}, 2.5),
        ("02 30 00 +00 00 00", {}, 37.5),
    ],
)
def test_the_position_is_found_by_name_or_by_option(through, text, options, lon):
    assert float(through(text, **options).read_text().replace(",", " ").split()[-2]) == lon


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("a,b,c\nx,1,2", {}, "`lon` and `lat` among a, b, c"),
        ("x,1,2", {}, "numbers of the columns"),
        ("ra1,dec1,ra2,dec2\n1,2,3,4", {}, "several positions"),
        ("n,ra,dec\na,1,2", {"catalogue_frame": "galactic"}, "are equatorial"),
        ("n,ra,dec\na,1,2", {"lon": "dec", "lat": "ra"}, "Swap them"),
        ("n,ra,dec\na,1,2", {"lon": "p", "lat": "dec"}, "no column p"),
        ("n,ra,dec\na,1,2", {"lon": "ra"}, "give both"),
        ("n,lon,lat\na,12:30:00,1", {}, "hours or degrees"),
        ("n,ra,dec\na,83:37:59,1", {}, "cannot be hours"),
        ("n,ra,dec\na,1,10:61:00", {}, "minutes or seconds"),
        ("ra_hr,ra_min,ra_sec,dec_deg\n5,34,32,22", {}, "separate columns"),
        ("n,ra,dec\n1,83,6,22,0", {}, "line 2: the commas"),
        ("n,ra,dec\na,1,2\nM1, 5,83.6,22", {}, "line 3: found 4 fields"),
        ("n,ra,dec\na,1,2\nb;1;2", {}, "line 3: it is split by semicolons"),
        ('n,ra,dec\na,1,2\n"b,1,2\nc,1,2', {}, "line 3: a quote opens"),
        ("n,ra,dec\na,about 1,2", {}, "line 2: longitude is 'about 1'"),
        ("1 2", {"name": "out.png"}, "Cannot write PNG"),
        ("1 2", {"h": "4"}, "whole number"),
    ],
)
def test_a_true_ambiguity_or_fault_is_named(through, text, options, cause):
    with pytest.raises(hpxtool.HpxError, match=cause):
        through(text, **options)


def test_right_ascensions_that_look_like_hours_get_a_note(through):
    with pytest.warns(hpxtool.HpxNotice, match="If hours"):
        through("n,ra,dec\n" + "".join(f"a,{hour + 0.5},{hour * 3}\n" for hour in range(24)))


def test_the_inverses_take_what_was_added(through):
    back = Table.read(through(through(PLAIN).read_bytes(), name="out.csv", inverse=True), encoding="utf-8")
    assert_allclose([back["lon"] % 360, back["lat"]], [RA, DEC])
    cells = {"scheme": "healpix", "resolution": 2**29}
    found = through(PLAIN + "4,x,,\n", hpxtool.locate, **cells).read_bytes()
    back = Table.read(through(found, hpxtool.locate, "out.fits", inverse=True, **cells))
    assert_allclose([back["lon"][:3], back["lat"][:3]], [RA, DEC], atol=1e-6)
    assert back["lon"].mask.tolist() == [False, False, False, True]


def test_a_long_text_keeps_its_rows_in_order_and_its_line_numbers(through, monkeypatch):
    monkeypatch.setattr(text_lines, "_BLOCK_SIZE", 100)
    monkeypatch.setattr("hpxtool.catalogues.text_reader._LINES_BEFORE_ARROW", 1)
    monkeypatch.setattr("hpxtool.catalogues.catalogue._MIN_ROWS_FOR_THREADS", 1)
    names = {50: '"a' + "\nb,1,2" * 50 + '"', 90: "é 100%", 150: '"c, d"'}
    rows = [f"{names.get(lon, 'n')},{lon},{'' if lon == 70 else 0}" for lon in range(170)]
    text = "n,ra,dec\n" + "".join(row + {30: "\n\n", 120: "\n# c,1,2\n"}.get(at, "\n") for at, row in enumerate(rows))
    expected = [
        row + ("," if lon == 70 else f",{healpy.ang2pix(64, lon, 0, lonlat=True)}") for lon, row in enumerate(rows)
    ]
    found = through(text, hpxtool.locate, scheme="healpix", resolution=64).read_text()
    assert found == "\n".join(["n,ra,dec,cell", *expected, ""])
    with pytest.raises(hpxtool.InputError, match="line 224: latitude is '91'"):
        through(text + "n,1,91\n")


def test_sample_answers_a_pipe_that_pauses_after_many_rows(tmp_path):
    support.write_map(tmp_path / "map.fits", support.index_map(1))
    command, pipes = (
        [*support.HPXTOOL, "sample", tmp_path / "map.fits"],
        dict.fromkeys(["stdin", "stdout"], subprocess.PIPE),
    )
    with subprocess.Popen(command, **pipes) as process, ThreadPoolExecutor(1) as feeder:
        feeder.submit(os.write, process.stdin.fileno(), b"n,l,b\n" + b"a,90,0\n" * 100_000)
        assert {process.stdout.readline() for _ in range(100_001)} == {b"n,l,b,T\n", b"a,90,0,5.0\n"}
    assert process.returncode == 0


def test_a_non_blocking_stdin_loses_no_line():
    reader, writer = os.pipe()
    os.set_blocking(reader, False)
    with subprocess.Popen([*support.HPXTOOL, "project"], stdin=reader, stdout=subprocess.PIPE) as process:
        os.write(writer, b"n,ra,dec\na,1,0\n")
        assert [process.stdout.readline() for _ in "12"] == [b"n,ra,dec,x,y\n", b"a,1,0,1.0,0.0\n"]
        time.sleep(0.2)  # so that it finds the pipe empty
        os.write(writer, b"b,2,0\n")
        os.close(writer)
        assert process.stdout.read() == b"b,2,0,2.0,0.0\n"
    os.close(reader)
    assert process.returncode == 0
