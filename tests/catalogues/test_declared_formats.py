"""ECSV, IPAC, VOTable, Parquet and FITS catalogues, made by astropy and pyarrow and compared with what they read."""

import gzip
import io
import warnings

import astropy.units as u
import healpy
import numpy as np
import pyarrow
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import votable
from astropy.table import MaskedColumn, QTable, Table
from numpy.testing import assert_array_equal
from pyarrow import parquet

import hpxtool
from tests.support import assert_verifies, index_map, run, write_map

NSIDE = 256
FORMATS = {".ecsv": "ascii.ecsv", ".tbl": "ascii.ipac", ".vot": "votable", ".parquet": "parquet", ".fits": "fits"}
FRAMES = ["icrs", "galactic", "barycentricmeanecliptic", FK4(), FK4(equinox="B1900"), FK5(equinox="J1975")]


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    return write_map(tmp_path_factory.mktemp("map") / "index.fits", {"N": index_map(NSIDE, np.int32)}, COORDSYS="C")


@pytest.fixture
def sampled(index, tmp_path):
    """Return a function that samples the index map at a file or a table, and returns what astropy reads back."""

    def sample(source, saved_as=".ecsv", written_as=".fits", **options):
        if isinstance(source, Table):
            source = saved(source, tmp_path / f"in{saved_as}")
        target = tmp_path / f"out{written_as}"
        hpxtool.sample(index, source, target, overwrite=True, **options)
        return loaded(target)

    return sample


def saved(table, path):
    with warnings.catch_warnings(action="ignore"):
        table.write(path, format=FORMATS[path.suffix], overwrite=True)
    return path


def loaded(path):
    with warnings.catch_warnings(action="ignore"):
        return Table.read(path, format=FORMATS.get(path.suffix, "ascii.csv"))


def text_file(path, text):
    path.write_text(text)
    return path


def positions(count=30, seed=0):
    rng = np.random.default_rng(seed)
    return SkyCoord(rng.uniform(0, 360, count) * u.deg, np.arcsin(rng.uniform(-1, 1, count)) * u.rad)


def pixels(coordinates):
    return healpy.ang2pix(NSIDE, coordinates.icrs.ra.deg, coordinates.icrs.dec.deg, lonlat=True)


def random_table(rng, coordinates):
    count, unit = len(coordinates), rng.choice(["deg", "rad", "mas", "arcmin"])
    words = np.array(["NGC 55", "a", "007", "x,y", "<b>&", "12"])
    columns = {"ra": coordinates.ra.to_value(unit), "dec": coordinates.dec.to_value(unit)}
    table = Table(columns, units={"ra": unit, "dec": unit})
    table["name"] = rng.choice(words, count)
    table["digits"] = rng.integers(1, 99, count).astype(str)
    for dtype in ("i2", "i8", "f4", "f8"):
        values = (rng.normal(size=count) * (2**55 if dtype == "i8" else 1000)).astype(dtype)
        table[dtype] = MaskedColumn(values, mask=rng.random(count) < 0.3, unit="mJy")
    return table[list(rng.permutation(table.colnames))]


@pytest.mark.parametrize("saved_as", FORMATS)
@pytest.mark.parametrize("written_as", [".fits", ".ecsv", ".vot"])
def test_names_types_units_and_gaps_equal_astropys(sampled, tmp_path, saved_as, written_as):
    for seed in range(3):
        coordinates = positions(seed=seed)
        found = sampled(random_table(np.random.default_rng(seed), coordinates), saved_as, written_as)
        expected = loaded(tmp_path / f"in{saved_as}")
        assert found.colnames == [*expected.colnames, "N"]
        assert_array_equal(found["N"], pixels(coordinates))
        if written_as == ".fits":
            assert_verifies(tmp_path / "out.fits")
        for name in expected.colnames:
            assert found[name].unit == expected[name].unit
            assert found[name].tolist() == expected[name].tolist(), name
            assert found[name].dtype.kind in (expected[name].dtype.kind if name[1].isdigit() else "fOSU")


@pytest.mark.parametrize("saved_as", [".ecsv", ".parquet", ".fits"])
@pytest.mark.parametrize("frame", FRAMES, ids=str)
def test_the_frame_of_a_skycoord_is_honoured(sampled, saved_as, frame):
    table = QTable({"id": np.arange(30), "pos": positions().transform_to(frame)})
    with warnings.catch_warnings(action="error"):
        assert_array_equal(sampled(table, saved_as)["N"], pixels(positions()))


@pytest.mark.parametrize("written_as", [".ecsv", ".vot", ".fits"])
@pytest.mark.parametrize("frame", FRAMES, ids=str)
def test_the_frame_is_still_known_in_the_output(sampled, tmp_path, written_as, frame):
    sampled(QTable({"pos": positions().transform_to(frame)}), written_as=written_as)
    first = (tmp_path / f"out{written_as}").rename(tmp_path / f"first{written_as}")
    assert_array_equal(sampled(first)["N_2"], pixels(positions()))
    if written_as == ".ecsv":
        assert loaded(first)["pos"].is_equivalent_frame(positions().transform_to(frame))
    elif written_as == ".vot":
        votable.parse(first, verify="exception")


def test_a_pipe_keeps_the_ecsv_header_only_if_the_positions_need_it(index, tmp_path, capfd):
    plain = Table({"id": np.arange(30), "ra": positions().ra, "dec": positions().dec})
    hpxtool.sample(index, saved(plain, tmp_path / "a.ecsv"), "-")
    assert capfd.readouterr().out.startswith("id ra dec N\n")
    hpxtool.sample(index, saved(QTable({"id": np.arange(30), "p": positions().fk4}), tmp_path / "a.ecsv"), "-")
    piped = run("sample", index, stdin=capfd.readouterr().out.encode())
    second = Table.read(piped.stdout.decode(), format="ascii.ecsv")
    assert_array_equal(second["N_2"], pixels(positions()))


def test_an_unsupported_or_contradicted_frame_is_refused(sampled):
    with pytest.raises(hpxtool.InputError, match="frame supergalactic"):
        sampled(QTable({"pos": positions().supergalactic}))
    with pytest.raises(hpxtool.InputError, match="as galactic, but `catalogue_frame` says equatorial"):
        sampled(QTable({"pos": positions().galactic}), catalogue_frame="icrs")


@pytest.mark.parametrize("saved_as", [".ecsv", ".vot"])
def test_ucds_identify_the_position_and_its_frame(sampled, saved_as):
    table = Table({"first": positions().galactic.b.rad, "second": positions().galactic.l.rad, "other": np.zeros(30)})
    for name, ucd in (("first", "pos.galactic.lat"), ("second", "pos.galactic.lon")):
        table[name].unit, table[name].meta = "rad", {"ucd": ucd}
    assert_array_equal(sampled(table, saved_as)["N"], pixels(positions()))


@pytest.mark.parametrize("form", ["tabledata", "binary", "binary2"])
@pytest.mark.parametrize("reference", [None, "old"])
def test_a_votable_has_the_frame_of_its_coosys(sampled, tmp_path, form, reference):
    old = positions().fk4
    document = votable.from_table(Table({"ra": old.ra.deg, "dec": old.dec.deg, "flux": np.ones((30, 2))}))
    document.coordinate_systems.append(votable.tree.CooSys(ID="old", system="eq_FK4", equinox="B1950"))
    for field in document.get_first_table().fields[:2]:
        field.ref = reference
    content = io.BytesIO()
    document.to_xml(content, tabledata_format=form)
    (tmp_path / "a.vot.gz").write_bytes(gzip.compress(content.getvalue()))
    found = sampled(tmp_path / "a.vot.gz")
    assert_array_equal(found["N"], pixels(positions()))
    assert found["flux"][0] == "[1.0,1.0]"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<TABLE><DATA><FITS><STREAM href="rows.fits"/></FITS></DATA></TABLE>', "another file"),
        ('<INFO name="QUERY_STATUS" value="ERROR">No such table</INFO>', "No such table"),
        ("", "with 0 tables"),
        ("<TABLE>", "cannot be read as a VOTable"),
    ],
)
def test_a_votable_without_its_rows_is_refused(sampled, tmp_path, content, message):
    with pytest.raises(hpxtool.InputError, match=message):
        sampled(text_file(tmp_path / "a.vot", f"<VOTABLE><RESOURCE>{content}</RESOURCE></VOTABLE>"))


def test_ipac_cells_are_found_by_their_place(sampled, tmp_path):
    lines = [
        "\\EQUINOX = 'B1950'",
        "|   name|      ra|     dec|     z|",
        "|   char|  double|  double|double|",
        "|       |     deg|     deg|      |",
        "|   null|    -999|    null|  -9.9|",
        "    Crab  83.6330  22.0140   -9.9 ",
        "  NGC 55   3.7233 -39.1966        ",
        "             -999     null    1.5 ",
    ]
    found = sampled(text_file(tmp_path / "a.tbl", "\n".join(lines)), written_as=".ecsv")
    expected = pixels(SkyCoord([83.633, 3.7233], [22.014, -39.1966], unit="deg", frame="fk4"))
    assert found["N"].tolist() == [*expected, None]
    assert (found["name"].tolist(), found["z"].tolist()) == (["Crab", "NGC 55", None], [None, None, 1.5])


def test_null_is_a_gap_in_a_declared_type_but_other_words_make_it_text(sampled, tmp_path):
    header = "".join(f"# -\n#   name: {name}\n#   datatype: float64\n" for name in ("ra", "dec", "plx", "odd"))
    text = f"# %ECSV 1.0\n# ---\n# delimiter: ','\n# datatype:\n{header}ra,dec,plx,odd\n1,2,null,1\n3,4,5,high\n"
    found = sampled(text_file(tmp_path / "gaia.csv", text))
    assert (found["plx"].tolist(), found["plx"].dtype.kind, list(found["odd"])) == ([None, 5], "f", ["1", "high"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# datatype: [\nra dec\n", "cannot be read as ECSV"),
        ("# datatype:\n# - {name: RA, unit: rad}\nra dec\n1 1\n", "describes the column RA"),
        ("# datatype:\n", "cut short"),
    ],
)
def test_a_damaged_ecsv_header_is_refused(sampled, tmp_path, text, message):
    with pytest.raises(hpxtool.InputError, match=message):
        sampled(text_file(tmp_path / "a.ecsv", f"# %ECSV 1.0\n# ---\n{text}"))


def test_a_folder_of_parquet_files_is_one_catalogue(sampled, tmp_path):
    columns = {"ra": positions().ra.deg, "dec": positions().dec.deg, "band": ["g"] * 10 + ["r i"] * 20}
    columns |= {"id": [None, *range(2**60, 2**60 + 29)], "day": np.arange(30).astype("M8[s]"), "good": [True] * 30}
    parquet.write_to_dataset(pyarrow.table(columns), tmp_path / "folder", partition_cols=["band"])
    (tmp_path / "folder" / "_metadata").write_text("not data")
    found = sampled(tmp_path / "folder", written_as=".ecsv")
    assert_array_equal(found["N"], pixels(positions()))
    assert all(found[name].tolist() == columns[name] for name in ("band", "id", "good"))
    assert found["day"][1].startswith("1970-01-01 00:00:01")
    parquet.write_table(pyarrow.table({"ra": [1.0], "dec": [1.0]}), tmp_path / "folder" / "other.parquet")
    with pytest.raises(hpxtool.InputError, match="differ in the column day"):
        sampled(tmp_path / "folder")


def test_parquet_comes_through_a_pipe_and_damage_is_refused(index, sampled, tmp_path):
    path = saved(Table({"ra": [83.633], "dec": [22.014]}), tmp_path / "a.parquet")
    expected = healpy.ang2pix(NSIDE, 83.633, 22.014, lonlat=True)
    assert run("sample", index, stdin=path.read_bytes()).stdout.decode() == f"ra,dec,N\n83.633,22.014,{expected}\n"
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(hpxtool.InputError, match="cannot be read as Parquet"):
        sampled(path)


@pytest.mark.parametrize("saved_as", FORMATS)
@pytest.mark.parametrize("written_as", [".fits", ".ecsv", ".vot"])
def test_an_empty_catalogue_keeps_its_columns(sampled, tmp_path, saved_as, written_as):
    source = saved(Table({"id": [1], "ra": [1.0], "dec": [2.0]})[:0], tmp_path / f"in{saved_as}")
    if saved_as == ".tbl":
        source.write_text("\\empty\n" + source.read_text())
    found = sampled(source, written_as=written_as)
    assert (found.colnames, len(found)) == (["id", "ra", "dec", "N"], 0)


def test_positions_that_look_like_radians_get_a_note(sampled, tmp_path):
    rows = "".join(f"{each.ra.rad},{each.dec.rad}\n" for each in positions())
    with pytest.warns(hpxtool.HpxNotice, match=r"within 2 pi by pi / 2.*'ra \(rad\)'"):
        sampled(text_file(tmp_path / "a.csv", f"ra,dec\n{rows}"))
    with warnings.catch_warnings(action="error"):
        found = sampled(text_file(tmp_path / "a.csv", f"ra (rad),dec (rad)\n{rows}"))
    assert_array_equal(found["N"], pixels(positions()))


@pytest.mark.parametrize("saved_as", [".fits", ".vot", ".parquet", ".ecsv"])
def test_a_formula_becomes_text_in_csv_unless_it_was_typed_as_text(sampled, saved_as):
    formulas, others = ["=1+1", "@SUM(A1)", "-2+3", "+cmd"], ["-05:47:04", "-1.5e3", "+22d00m52s", "a=b"]
    found = sampled(Table({"ra": np.ones(8), "dec": np.ones(8), "note": formulas + others}), saved_as, ".csv")
    assert list(found["note"]) == [("" if saved_as == ".ecsv" else "'") + each for each in formulas] + others


@pytest.mark.parametrize("written_as", [".ecsv", ".vot"])
def test_any_text_stays_text_in_ecsv_and_votable(sampled, tmp_path, written_as):
    text = 'ra,dec,"a: <b> #",\n1,2,"é ""x"" &\nline",1\n3,4,#\x01,2\n'
    found = sampled(text_file(tmp_path / "a.csv", text), written_as=written_as)
    assert list(found.columns[2]) == ['é "x" &\nline', "#\\x01"]
