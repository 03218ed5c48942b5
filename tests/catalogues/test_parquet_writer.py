"""Parquet outputs, as pyarrow, pandas, astropy and hpxtool read them."""

import datetime
import decimal
import io

import healpy
import numpy as np
import pandas
import pyarrow
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from pyarrow import parquet

import hpxtool
from hpxtool.catalogues import parquet_writer
from tests import support

RA, DEC = np.array([10.0, 200.0, 300.0]), np.array([70.0, 5.0, -60.0])
PIXELS = healpy.ang2pix(8, RA, DEC, lonlat=True)
CELLS = {"scheme": "healpix", "resolution": 2**29}
VOTABLE_KEY = b"IVOA.VOTable-Parquet.content"


@pytest.fixture
def source(tmp_path):
    return tmp_path / "in.parquet"


@pytest.fixture
def sampled(tmp_path):
    """Return a function that samples a map whose T is the pixel's index, and blank at the second position."""
    values = np.arange(768, dtype="f4")
    values[PIXELS[1]] = support.UNSEEN
    healpy.write_map(tmp_path / "map.fits", values, coord="C", column_names=["T"], column_units="K", dtype="f4")

    def sample(catalogue, name="out.parquet", **options):
        hpxtool.sample(tmp_path / "map.fits", catalogue, tmp_path / name, **options)
        return tmp_path / name

    return sample


@pytest.mark.parametrize("count", [3, 0])
@pytest.mark.parametrize("is_file", [True, False])
def test_types_nulls_and_metadata_are_preserved(sampled, source, count, is_file):
    table = pyarrow.table(
        {
            "ra": RA,
            "dec": DEC.astype("f4"),
            "id": pyarrow.array([2**64 - 1, None, 0], pyarrow.uint64()),
            "band": pyarrow.array(["g", None, "g"]).dictionary_encode(),
            "seen": pyarrow.array([1, None, 2**60 + 1], pyarrow.timestamp("ns", "Europe/Paris")),
            "day": [datetime.date(2020, 2, 29), None, None],
            "price": [decimal.Decimal("1.10"), None, decimal.Decimal("-3.25")],
            "curve": [[1.5, None], None, []],
            "source": [{"b": 1, "B": "x"}, None, {"b": None, "B": ""}],
            "b": [b"\xff", None, b""],
            "B": [True, None, False],
            "t": [None, None, None],
        }
    )
    ra = pyarrow.field("ra", pyarrow.float64(), False, {"unit": "deg", "origin": "fit"})
    stated = {"survey": "Größe", "org.apache.spark.sql.parquet.row.metadata": "{}"}
    parquet.write_table(table.cast(table.schema.set(0, ra).with_metadata(stated))[:count], source)
    given = parquet.read_table(source)
    found = parquet.read_table(sampled(source if is_file else given))
    assert found.drop_columns("T_2").equals(given)
    assert found["T_2"].to_pylist() == [PIXELS[0], None, PIXELS[2]][:count]
    assert found.schema.field("T_2").equals(pyarrow.field("T_2", "float32", metadata={"unit": "K"}), True)
    assert found.schema.field("ra").equals(ra, check_metadata=True)
    assert found.schema.metadata.keys() == {b"survey", b"pandas", b"table_meta_yaml"}
    assert found.schema.metadata[b"survey"] == "Größe".encode()


@pytest.mark.parametrize(
    "index",
    [
        pandas.RangeIndex(3),
        pandas.RangeIndex(5, 11, 2),
        pandas.RangeIndex(5, 11, 2, name="id"),
        pandas.RangeIndex(3, name="n"),
        pandas.Index([7, 3, 4]),
        pandas.Index(["a", "b", "c"], name="name"),
        pandas.MultiIndex.from_arrays([[1, 1, 2], ["a", "b", "a"]], names=["field", None]),
    ],
)
def test_pandas_reads_its_index_and_types(sampled, source, index):
    frame = pandas.DataFrame({"ra": RA, "dec": DEC, "n": pandas.array([1, None, 2**62 + 1])}, index)
    frame["grade"] = pandas.Categorical(["low", "high", "low"], ["low", "middle", "high"], ordered=True)
    frame.attrs["survey"] = "deep"
    frame.to_parquet(source)
    for catalogue in (source, frame):
        found = pandas.read_parquet(sampled(catalogue, overwrite=True))
        assert_frame_equal(found, frame.assign(T=np.float32([PIXELS[0], np.nan, PIXELS[2]])))
        assert found.attrs == frame.attrs


@pytest.mark.parametrize("labels", [[10, 20], pandas.MultiIndex.from_tuples([("a", "x"), ("a", "y")])])
def test_pandas_reads_a_new_name_beside_labels_that_are_not_text(sampled, source, labels):
    pandas.DataFrame(np.c_[RA, DEC], columns=labels).to_parquet(source)
    assert pandas.read_parquet(sampled(source, lon=1, lat=2))["T"][0] == PIXELS[0]


def test_many_row_groups_keep_the_order_of_rows_and_of_categories(source, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_writer, "_GROUP_ROWS", 1)
    numbers = np.arange(40_000)
    names = pandas.Categorical.from_codes(numbers % 9000, [f"name {-each}" for each in range(10_000)], ordered=True)
    frame = pandas.DataFrame({"ra": numbers / 200, "dec": np.where(numbers % 7, 10.0, np.nan), "name": names})
    frame.to_parquet(source)
    hpxtool.locate(source, tmp_path / "out.pq", **CELLS)
    cells = pandas.array(healpy.ang2pix(2**29, numbers / 200, 10.0, lonlat=True))
    cells[::7] = None
    assert_frame_equal(pandas.read_parquet(tmp_path / "out.pq"), frame.assign(cell=cells))
    assert parquet.ParquetFile(tmp_path / "out.pq").num_row_groups > 1


@pytest.mark.parametrize("form", ["parquet", "ecsv", "table"])
def test_astropy_reads_its_objects_masks_and_metadata(sampled, tmp_path, form):
    table = Table({"T": SkyCoord(RA, DEC, unit="deg").galactic, "name": ["a", "Müller", ""]}, meta={"survey": [1]})
    table["flux"] = MaskedColumn([1, 2, 3], mask=[0, 1, 0], unit="Jy", description="Flux", dtype="f4")
    table["motion"] = np.arange(6.0).reshape(3, 2) * units.mas
    table["hits"] = [np.arange(count) for count in (2, 1, 3)]
    if form != "table":
        table.write(tmp_path / f"in.{form}")
    found = Table.read(sampled(table if form == "table" else tmp_path / f"in.{form}"))
    assert found.colnames == ["T", "name", "flux", "motion", "hits", "T_2"]
    assert_array_equal(found["motion"].quantity, table["motion"].quantity)
    if form != "table":  # in memory, nothing declares the type of a column of objects
        assert [list(each) for each in found["hits"]] == [[0, 1], [0], [0, 1, 2]]
    assert_array_equal(found["T"].l, table["T"].l)
    assert_array_equal(np.ma.filled(found["flux"], np.nan), [1, np.nan, 3])
    assert (found["flux"].unit, found["flux"].description, found["T_2"].unit) == ("Jy", "Flux", "K")
    assert (found["name"].tolist(), found.meta) == (["a", "Müller", ""], {"survey": [1]})
    assert_array_equal(found["T_2"], [PIXELS[0], np.nan, PIXELS[2]])


@pytest.mark.parametrize("name", ["größe \U0001f52d", "a\x85b: 'c'", "a\x01"])
def test_astropy_reads_the_units_of_fields(sampled, source, name):
    field = pyarrow.field(name, "float64", metadata={"units": "mag", "description": "1e3"})
    parquet.write_table(pyarrow.table({"ra": RA, "dec": DEC}).append_column(field, [RA]), source)
    found = Table.read(sampled(source))
    assert (found[name].unit, found[name].description, found["T"].unit) == ("mag", "1e3", "K")


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "votable", "ascii.ipac"])
def test_other_formats_keep_their_types_units_and_gaps(sampled, tmp_path, form):
    table = Table({"ra": RA, "dec": DEC, "name": ["007", "b", "c d"]}, units={"ra": "deg", "dec": "deg"})
    table["id"] = MaskedColumn([2**62 + 1, 0, -5], mask=[0, 1, 0], unit="ct")
    table.write(tmp_path / "in", format=form)
    target = sampled(tmp_path / "in")
    assert parquet.read_table(target).to_pydict() == {
        **{name: table[name].tolist() for name in table.colnames},
        "T": [PIXELS[0], None, PIXELS[2]],
    }
    assert [each.unit for each in Table.read(target).itercols()] == ["deg", "deg", None, "ct", "K"]
    assert pandas.read_parquet(target)["id"][0] == 2**62 + 1


def test_the_last_row_of_a_long_text_can_decide_a_type(sampled, tmp_path):
    rows = b"10,70,1,1,1,,1\n" * 20_000 + b"10,70,2.5,A\xe9,007,3,\n"
    (tmp_path / "in.csv").write_bytes(b"ra,dec,real,word,code,late,gap\n" + rows)
    found = parquet.read_table(sampled(tmp_path / "in.csv"))
    assert list(map(str, found.schema.types)) == [*["int64"] * 2, "double", *["string"] * 2, *["int64"] * 2, "float"]
    assert list(found.to_pylist()[0].values()) == [10, 70, 1, "1", "1", None, 1, PIXELS[0]]
    assert list(found.to_pylist()[-1].values()) == [10, 70, 2.5, "A\\xe9", "007", 3, None, PIXELS[0]]


def test_repeated_names_become_distinct(sampled, tmp_path):
    (tmp_path / "in.csv").write_text("T,T,T_2,ra,dec\n1,2,3,10,70\n")
    found = parquet.read_table(sampled(tmp_path / "in.csv")).to_pylist()
    assert found == [{"T": 1, "T_3": 2, "T_2": 3, "ra": 10, "dec": 70, "T_4": PIXELS[0]}]


def test_a_text_without_rows_gives_a_table_without_rows(sampled, tmp_path):
    (tmp_path / "in.csv").write_text("ra,dec\n")
    found = Table.read(sampled(tmp_path / "in.csv"))
    assert (len(found), found.colnames, found["T"].unit) == (0, ["ra", "dec", "T"], "K")


def write_fits(path, lon, lat):
    header = fits.Header({"COORDSYS": "C", "RADESYS": "FK4", "EQUINOX": 1950})
    fits.BinTableHDU(Table({"lon": lon, "lat": lat}), header).writeto(path)


def write_voparquet(path, lon, lat):
    xml = """<VOTABLE version="1.4"><RESOURCE><COOSYS ID="old" system="eq_FK4" equinox="B1950"/><TABLE>
    <FIELD name="p" datatype="double" unit="rad" ucd="pos.eq.ra" ref="old"/>
    <FIELD name="q" datatype="double" unit="rad" ucd="pos.eq.dec" ref="old"/></TABLE></RESOURCE></VOTABLE>"""
    table = pyarrow.table({"p": np.radians(lon), "q": np.radians(lat)}, metadata={VOTABLE_KEY: xml})
    parquet.write_table(table, path)


@pytest.mark.parametrize("write", [write_fits, write_voparquet])
def test_hpxtool_reads_the_frame_and_the_ordering_of_its_output(tmp_path, write):
    old = SkyCoord(RA, DEC, unit="deg").fk4
    write(tmp_path / "in", old.ra.deg, old.dec.deg)
    hpxtool.locate(tmp_path / "in", target := tmp_path / "out.parquet", ordering="nested", **CELLS)
    sky = hpxtool.Map.from_array(np.arange(12 * 128**2), ordering="ring", frame="icrs")
    assert_array_equal(hpxtool.sample(sky, target).columns[-1], healpy.ang2pix(128, RA, DEC, lonlat=True))
    np.testing.assert_allclose(hpxtool.locate(target, inverse=True, **CELLS).columns[-1], old.dec.deg, atol=1e-6)
    if write is write_voparquet:
        header = votable.parse(io.BytesIO(parquet.read_schema(target).metadata[VOTABLE_KEY]))
        assert [each.name for each in header.get_first_table().fields] == ["p", "q", "cell"]


def test_the_metadata_of_one_file_is_not_applied_to_a_folder(sampled, tmp_path):
    folder = tmp_path / "stars"
    for at, (key, name, count) in enumerate([("Npix=7/f=007", "a", np.int8(1)), ("Npix=8/f=8", "longer", 2**40)]):
        (folder / key).mkdir(parents=True)
        frame = pandas.DataFrame({"ra": RA[:1], "dec": DEC[:1], "name": name, "n": pandas.array(np.array([count]))})
        table = pyarrow.table(frame.set_axis(pandas.RangeIndex(at + 5, at + 6, name="id")))
        stated = {"table::len::name": str(len(name)), "part": key, "survey": "deep"}
        parquet.write_table(table.replace_schema_metadata(table.schema.metadata | stated), folder / key / "0.parquet")
    target = sampled(folder)
    assert pandas.read_parquet(target)[["n", "Npix", "f"]].to_dict("index") == {
        5: {"n": 1, "Npix": 7, "f": "007"},
        6: {"n": 2**40, "Npix": 8, "f": "8"},
    }
    assert Table.read(target)["name"].tolist() == ["a", "longer"]
    assert parquet.read_schema(target).metadata.keys() & {b"part", b"survey"} == {b"survey"}
    with pytest.raises(hpxtool.OutputError, match="a part of the input"):
        sampled(folder, "stars/Npix=7/f=007/0.parquet", overwrite=True)


def test_the_position_that_a_hats_catalogue_states_is_recorded(sampled, tmp_path):
    (pixel := tmp_path / "stars/dataset/Norder=0/Dir=0").mkdir(parents=True)
    (tmp_path / "stars/hats.properties").write_text("hats_col_ra=p\nhats_col_dec=q\n")
    parquet.write_table(pyarrow.table({"q": DEC, "p": RA}), pixel / "Npix=0.parquet")
    again = parquet.read_table(sampled(sampled(tmp_path / "stars"), "again.parquet"))
    assert again.column_names == ["q", "p", "Norder", "Dir", "T", "T_2"]
    assert again["T_2"].to_pylist() == [PIXELS[0], None, PIXELS[2]]


def test_a_failure_leaves_no_output(sampled, source, tmp_path, monkeypatch):
    table = pyarrow.table({"ra": RA, "dec": DEC})
    with pytest.raises(hpxtool.OutputError, match="above the limit"):
        sampled(table, max_size=100)
    with pytest.raises(hpxtool.InputError, match="row 2: latitude"):
        sampled(pyarrow.table({"ra": DEC, "dec": RA}), lon="ra", lat="dec")
    with pytest.raises(hpxtool.OutputError, match=r"Cannot write .* as Parquet"):
        sampled(table.append_column("nothing", [[{}, {}, {}]]))
    monkeypatch.setattr("hpxtool.errors.find_spec", lambda _: None)
    with pytest.raises(hpxtool.OutputError, match=r"needs pyarrow.*hpxtool\[parquet\]"):
        sampled(table)
    assert [each.name for each in tmp_path.iterdir()] == ["map.fits"]
