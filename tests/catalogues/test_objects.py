"""Catalogues as objects, in and out: compared with their files, with healpy and with astropy.coordinates."""

import copy
import subprocess
import sys
import warnings

import astropy.units as u
import healpy
import numpy as np
import pandas
import pyarrow
import pytest
from astropy.coordinates import (
    FK4,
    FK5,
    Angle,
    BarycentricMeanEcliptic,
    BaseCoordinateFrame,
    EarthLocation,
    FK4NoETerms,
    SkyCoord,
    SphericalRepresentation,
)
from astropy.io import fits
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet

import hpxtool
from hpxtool import HpxNotice, HpxWarning, InputError, OptionError, OutputError
from tests.support import ROOT, assert_verifies, index_map, write_map

NSIDE = 64
BIG = 2**60 + 1  # no float holds it
FORMATS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".tbl": "ascii.ipac", ".vot": "votable", ".fits": "fits"}


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    """An ICRS map whose N is BIG plus the pixel's index, and whose T is the index, but blank in every third pixel."""
    index = index_map(NSIDE, np.int64)
    columns = {"N": index + BIG, "T": np.where(index % 3, index, np.nan).astype(np.float32)}
    path = tmp_path_factory.mktemp("map") / "sky.fits"
    return write_map(path, columns, COORDSYS="C", TUNIT2="K")


def positions(count=24, seed=0):
    rng = np.random.default_rng(seed)
    return SkyCoord(rng.uniform(0, 360, count) * u.deg, np.degrees(np.arcsin(rng.uniform(-1, 1, count))) * u.deg)


def pixels(coordinates):
    return healpy.ang2pix(NSIDE, coordinates.icrs.ra.deg, coordinates.icrs.dec.deg, lonlat=True)


def cells(catalogue, *target, **options):
    return hpxtool.locate(catalogue, *target, scheme="healpix", resolution=NSIDE, **options)


def loaded(path):
    with warnings.catch_warnings(action="ignore"):
        return Table.read(path, format=FORMATS[path.suffix])


def saved(table, path):
    with warnings.catch_warnings(action="ignore"):
        table.write(path, format=FORMATS.get(path.suffix, "parquet"))
    return path


def listed(column):
    """Return the values of any column as a list, with None for each kind of gap."""
    if isinstance(column, SkyCoord):
        return [column.frame.name, listed(column.data.lon), listed(column.data.lat)]
    if isinstance(column, Time):
        return column.isot.tolist()
    if isinstance(column, pandas.Series):
        values, gaps = column.tolist(), column.isna().tolist()
    else:
        values = np.asarray(getattr(column, "unmasked", column)).tolist()
        gaps = np.broadcast_to(getattr(column, "mask", False), column.shape).reshape(len(column), -1).all(axis=1)
    values = [each.decode() if isinstance(each, bytes) else each for each in values]
    return [None if is_gap or each != each or each == "" else each for each, is_gap in zip(values, gaps, strict=True)]


def assert_same_table(found, expected, *, is_exact):
    """Compare names, values and units. With `is_exact`, also compare classes, types and metadata."""
    assert list(found.columns) == expected.colnames
    for name in expected.colnames:
        own, other = found[name], expected[name]
        assert listed(own) == listed(other), name
        if not isinstance(found, pandas.DataFrame):
            assert own.info.unit == other.info.unit, name
        if is_exact:
            for attribute in ("dtype", "description", "format", "meta"):
                assert getattr(own.info, attribute, None) == getattr(other.info, attribute, None), (name, attribute)
            assert type(own) is type(other), name
    if is_exact:
        assert (type(found), dict(found.meta)) == (type(expected), dict(expected.meta))


def random_table(seed):
    """Return a table with gaps in its positions and in other columns."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(8, 30))
    where = positions(count, seed)

    def gaps():
        return np.arange(count) % 4 == rng.integers(4)

    return Table(
        {
            "id": MaskedColumn(rng.integers(BIG, 2 * BIG, count), mask=gaps(), fill_value=-1),
            "name": rng.choice(["Crab", "M 31", "a,b"], count),
            "ra": MaskedColumn(where.ra.deg, unit="deg", mask=gaps(), description="Right ascension"),
            "dec": Column(where.dec.deg, unit="deg"),
            "flux": Column(rng.integers(0, 99, count).astype(np.float32) / 4, unit="Jy"),
            "is_star": rng.random(count) < 0.5,
        }
    )


def with_mixins(table):
    where = SkyCoord(np.asarray(table["ra"]), np.asarray(table["dec"]), unit="deg", frame=FK4(equinox="B1900"))
    times = Time("2020-01-01T00:00:00", scale="tt") + np.arange(len(table)) * u.day
    vectors = np.arange(3 * len(table)).reshape(-1, 3)
    return QTable({"where": where, "when": times, "flux": table["flux"], "vector": vectors})


def as_frame(table):
    """astropy's `to_pandas` is not used, because some versions round a masked integer."""
    types = {"id": "Int64", "flux": "float32"}
    return pandas.DataFrame({name: pandas.Series(listed(table[name]), dtype=types.get(name)) for name in table.columns})


def as_arrow(table):
    return pyarrow.table({name: listed(table[name]) for name in table.columns})


def bare_text(table, folder):
    np.savetxt(path := folder / "in.txt", np.transpose([np.asarray(table["ra"]), table["dec"]]))
    return path


OBJECTS = {
    "Table": lambda table, _: table,
    "QTable": lambda table, _: QTable(table),
    "mixins": lambda table, _: with_mixins(table),
    "DataFrame": lambda table, _: as_frame(table),
    "pyarrow": lambda table, _: as_arrow(table),
    "SkyCoord": lambda table, _: with_mixins(table)["where"],
    "BinTableHDU": lambda table, _: fits.table_to_hdu(table),
    "HDUList": lambda table, _: fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(table)]),
    "TableHDU": lambda table, _: fits.TableHDU.from_columns(
        [fits.Column(name, "D25.17", array=np.asarray(table[name])) for name in ("ra", "dec")]
    ),
}
FILES = {
    **{end: lambda table, folder, end=end: saved(table, folder / f"in{end}") for end in (*FORMATS, ".parquet")},
    "mixins.ecsv": lambda table, folder: saved(with_mixins(table), folder / "in.ecsv"),
    "mixins.fits": lambda table, folder: saved(with_mixins(table)["where", "vector"], folder / "in.fits"),
    "bare": bare_text,
}


@pytest.mark.parametrize("function", ["sample", "locate", "project"])
@pytest.mark.parametrize("kind", [*OBJECTS, *FILES])
def test_the_returned_table_equals_the_written_file(sky, tmp_path, kind, function):
    call = {"sample": lambda *given: hpxtool.sample(sky, *given), "locate": cells, "project": hpxtool.project}[function]
    catalogue = (OBJECTS | FILES)[kind](random_table(sum(map(ord, kind + function))), tmp_path)
    is_fits = kind in ("BinTableHDU", "HDUList") or kind.endswith(".fits")
    target = tmp_path / ("out.fits" if is_fits else "out.ecsv")
    returned = call(catalogue)
    assert call(catalogue, target) == len(returned)
    assert isinstance(returned, pandas.DataFrame if kind == "DataFrame" else Table)
    assert_same_table(returned, loaded(target), is_exact=kind in FILES and not is_fits)


@pytest.mark.parametrize("kind", ["Table", "QTable", "DataFrame", "pyarrow", "BinTableHDU"])
def test_values_are_those_of_healpy_and_gaps_are_masked(sky, kind):
    table = random_table(1)
    rows = hpxtool.sample(sky, OBJECTS[kind](table, None))
    index = healpy.ang2pix(NSIDE, np.asarray(table["ra"]), table["dec"], lonlat=True).tolist()
    index = [None if is_gap else each for each, is_gap in zip(index, table["ra"].mask, strict=True)]
    assert listed(rows["N"]) == [each and each + BIG for each in index]
    assert listed(rows["T"]) == [each if each and each % 3 else None for each in index]
    assert listed(rows["id"]) == listed(table["id"])
    if kind == "DataFrame":
        assert (rows["N"].dtype, rows["T"].dtype) == ("Int64", np.float32)
    else:
        assert (rows["T"].unit, rows["T"].dtype) == (u.K, np.float32)
        assert rows["T"].mask.sum() == np.isnan(np.asarray(rows["T"])).sum() > rows["N"].mask.sum() > 0


def test_integers_with_a_unit_stay_exact_in_a_qtable(tmp_path):
    counts = write_map(tmp_path / "counts.fits", {"N": index_map(NSIDE, np.int64) + BIG}, COORDSYS="C", TUNIT1="count")
    where = positions(2)
    table = QTable({"ra": [where.ra.deg[0], np.nan] * u.deg, "dec": where.dec})
    for catalogue in (table, saved(table, tmp_path / "in.ecsv")):
        rows = hpxtool.sample(counts, catalogue)
        assert isinstance(rows, QTable) == (catalogue is table)
        assert (rows["N"].unit, listed(rows["N"])) == (u.count, [pixels(where)[0] + BIG, None])


@pytest.mark.parametrize("suffix", [".csv", ".vot", ".fits"])
@pytest.mark.parametrize("kind", ["QTable", "DataFrame", "pyarrow", "HDUList"])
def test_an_object_is_written_in_every_format_without_a_temporary_file(sky, tmp_path, monkeypatch, kind, suffix):
    monkeypatch.delattr("hpxtool.catalogues.column_types.temporary_file")
    table = random_table(2)
    hpxtool.sample(sky, OBJECTS[kind](table, None), target := tmp_path / f"out{suffix}")
    written, expected = loaded(target), hpxtool.sample(sky, table)
    for name in ("id", "name", "ra", "flux", "N", "T"):
        assert listed(written[name]) == listed(expected[name]), name
    if suffix == ".fits":
        assert_verifies(target)


def test_a_catalogue_from_stdin_is_returned():
    code = "import hpxtool; print(hpxtool.locate('-', scheme='healpix', resolution=64).as_array().tolist())"
    done = subprocess.run([sys.executable, "-c", code], input=b"83.5 22\n", capture_output=True, cwd=ROOT, check=True)
    assert done.stdout.decode().strip() == f"[(83.5, 22, {healpy.ang2pix(64, 83.5, 22, lonlat=True)})]"


def test_rows_keep_their_order_across_batches():
    where = positions(40_000)
    columns = {"ra": where.ra.deg, "dec": where.dec.deg}
    pieces = pyarrow.Table.from_batches(pyarrow.table(columns).to_batches(7000))
    for catalogue in (where, Table({"where": where}), pandas.DataFrame(columns), pieces):
        assert_array_equal(cells(catalogue)["cell"], pixels(where))


def test_the_inverses_read_a_returned_table():
    where = positions()
    nested = cells(where, ordering="nested")[["cell"]]
    centres = cells(nested, inverse=True)  # the column's description gives the ordering
    assert_allclose([centres["lon"], centres["lat"]], healpy.pix2ang(NSIDE, pixels(where), lonlat=True), atol=1e-9)
    back = hpxtool.project(hpxtool.project(where)["x", "y"], inverse=True)
    assert SkyCoord(back["lon"], back["lat"]).separation(where).deg.max() < 1e-9


# Frames and units

OWN_FRAMES = ["icrs", "galactic", "fk5", FK5(equinox="J1975"), "fk4", FK4(equinox="B1900"), FK4NoETerms()]
OWN_FRAMES += ["barycentricmeanecliptic", BarycentricMeanEcliptic(equinox="J1900")]
CONVERTED_FRAMES = ["supergalactic", "barycentrictrueecliptic", FK5(equinox="J1500"), FK4(obstime="J2020")]


@pytest.mark.parametrize("frame", OWN_FRAMES + CONVERTED_FRAMES, ids=lambda frame: getattr(frame, "name", frame))
def test_the_frame_of_a_skycoord_decides_and_is_read_back(sky, tmp_path, frame):
    where = positions(200)
    with warnings.catch_warnings(record=True, action="always") as notes:
        rows = hpxtool.sample(sky, given := where.transform_to(frame), columns="N")
    assert_array_equal(rows["N"] - BIG, pixels(where))
    is_converted = any(frame is each for each in CONVERTED_FRAMES)
    assert any("converted to ICRS" in str(each.message) for each in notes) == is_converted
    lon, lat, _ = rows.itercols()
    expected = (where if is_converted else given).spherical
    assert (type(lon), lon.unit, lat.unit) == (Column, u.deg, u.deg)
    assert_allclose([lon, lat], [expected.lon.deg, expected.lat.deg], atol=1e-7, rtol=0)

    hpxtool.sample(sky, given, tmp_path / "out.fits", columns="N")
    for again in (rows, saved(rows, tmp_path / "rows.fits"), tmp_path / "out.fits"):
        assert_array_equal(hpxtool.sample(sky, again, columns="N")["N_2"], rows["N"])


def test_a_skycoord_may_have_any_shape_and_representation():
    where = positions()
    cartesian = SkyCoord(where.cartesian * (3 * u.kpc), frame="icrs", representation_type="cartesian")
    assert_array_equal(cells(cartesian)["cell"], pixels(where))
    assert_array_equal(cells(where[3])["cell"], pixels(where[3:4]))
    assert_array_equal(cells(where.reshape(4, 6).T)["cell"], pixels(where).reshape(4, 6).T.ravel())
    assert len(cells(where[:0])) == 0


def test_a_skycoord_that_astropy_cannot_convert_is_refused():
    class Detector(BaseCoordinateFrame):
        default_representation = SphericalRepresentation

    with pytest.raises(InputError, match="<SkyCoord> is in the frame detector, and astropy cannot convert it"):
        cells(SkyCoord(Detector(1 * u.deg, 2 * u.deg)))


def test_a_contradicting_frame_is_refused():
    for catalogue in (positions(), Table({"where": positions()})):
        with pytest.raises(InputError, match=r"equatorial, but .* galactic"):
            cells(catalogue, catalogue_frame="galactic")


def declared_tables(where):
    old, galactic = where.transform_to(FK4()), where.galactic
    gaps = np.zeros(len(where), bool)
    yield Table({"ra": old.ra.deg, "dec": old.dec.deg}, meta={"RADESYS": "FK4"})
    yield Table({"lon": galactic.l.deg, "lat": galactic.b.deg}, meta={"COORDSYS": "G"})
    yield Table({"ra": Angle(where.ra.hour, "hourangle"), "dec": where.dec.to("arcmin")})
    yield QTable({"ra": Masked(where.ra.to("rad"), gaps), "dec": where.dec.to("mas")})
    yield QTable({"target": old, "site": EarthLocation.from_geodetic(np.zeros(len(where)), 0)})
    yield Table({"ra": where.ra.to_string("hour", sep=":"), "dec": where.dec.to_string(sep=":")})
    yield Table({"ra": where.ra.deg.astype(">f8"), "dec": where.dec.deg.astype("S20")})
    pairs = (("p", galactic.l.deg, "pos.galactic.lon"), ("q", galactic.b.deg, "pos.galactic.lat"))
    yield Table([Column(values, name, meta={"ucd": ucd}) for name, values, ucd in pairs])


def test_a_table_declares_what_its_file_declares(sky, tmp_path):
    where = positions()
    for number, table in enumerate(declared_tables(where)):
        hpxtool.sample(sky, table, written := tmp_path / f"out{number}.ecsv")
        for catalogue in (table, saved(table, tmp_path / f"{number}.ecsv"), written):
            rows = hpxtool.sample(sky, catalogue, columns="N")
            assert_array_equal(np.asarray(rows.columns[-1]) - BIG, pixels(where), f"table {number}")


def test_a_pyarrow_table_declares_what_its_file_declares(sky, tmp_path):
    where = positions()
    fields = [pyarrow.field(name, pyarrow.float64(), metadata={"unit": "rad"}) for name in ("ra", "dec")]
    in_radians = pyarrow.table([where.ra.rad, where.dec.rad], schema=pyarrow.schema(fields))
    of_astropy = parquet.read_table(saved(Table({"where": where.fk4}), tmp_path / "in.parquet"))
    for catalogue in (in_radians, of_astropy):
        rows = hpxtool.sample(sky, hpxtool.sample(sky, catalogue, columns="T"), columns="N")
        assert_array_equal(rows["N"] - BIG, pixels(where))


def test_the_frame_of_a_primary_header_stays_with_the_returned_table(sky):
    where, primary = positions(), fits.PrimaryHDU(header=fits.Header({"EQUINOX": 1950}))
    table = fits.table_to_hdu(Table({"ra": where.fk4.ra.deg, "dec": where.fk4.dec.deg}))
    rows = hpxtool.sample(sky, fits.HDUList([primary, table]), columns="T")
    assert_array_equal(hpxtool.sample(sky, rows, columns="N")["N"] - BIG, pixels(where))


def test_an_hdu_is_chosen_only_in_fits():
    tables = [Table({"ra": [ra], "dec": [0]}, meta={"EXTNAME": name}) for ra, name in ((10, "A"), (20, "B"))]
    hdus = fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)])
    assert cells(hdus, catalogue_hdu="B")["ra"].tolist() == [20]
    with pytest.raises(InputError, match="<Table> is not FITS, so it has no HDU"):
        cells(tables[0], catalogue_hdu="A")


# The user's own columns


class Unprintable:
    def __str__(self):
        raise AssertionError("A column that is not needed was converted.")


def test_other_columns_pass_through_unconverted():
    where, thing = positions(3), Unprintable()
    table = Table({"ra": where.ra.deg, "dec": where.dec.deg, "thing": [thing] * 3}, meta={"note": thing})
    frame = pandas.DataFrame({name: list(table[name]) for name in table.columns})
    for catalogue in (table, frame):
        rows = cells(catalogue)
        assert_array_equal(rows["cell"], pixels(where))
        assert all(isinstance(each, Unprintable) for each in rows["thing"])


def test_metadata_that_ecsv_cannot_hold_is_named(tmp_path):
    with pytest.raises(InputError, match="<Table> has metadata that ECSV cannot hold"):
        cells(Table({"ra": [1], "dec": [2]}, meta={"note": object()}), tmp_path / "out.ecsv")
    assert not list(tmp_path.iterdir())


def test_pyarrow_columns_keep_their_types():
    times = np.array(["2020-01-01T00:00:00.000000001", "NaT"], "M8[ns]")
    columns = {"ra": [1, 2], "dec": [3, 4], "when": pyarrow.array(times, from_pandas=True), "list": [[1], [2, 3]]}
    rows = cells(pyarrow.table(columns | {"band": pyarrow.array(["é", None]).dictionary_encode()}))
    assert (rows["when"][0], rows["when"].mask.tolist()) == (times[0], [False, True])
    assert (rows["list"][1].tolist(), rows["band"].tolist()) == ([2, 3], ["é", None])


@pytest.mark.parametrize("kind", ["Table", "QTable", "mixins", "DataFrame", "pyarrow", "SkyCoord", "BinTableHDU"])
def test_neither_the_call_nor_a_change_to_its_result_changes_the_input(sky, tmp_path, kind):
    def state():
        if kind == "BinTableHDU":
            return catalogue.header.tostring(), catalogue.data.dtype, catalogue.data.tobytes()
        if kind in ("SkyCoord", "pyarrow"):
            return listed(catalogue) if kind == "SkyCoord" else catalogue.to_pydict()
        meta = copy.deepcopy(catalogue.attrs if kind == "DataFrame" else catalogue.meta)
        return meta, {name: listed(catalogue[name]) for name in catalogue.columns}

    table = random_table(3)
    table.meta["HISTORY"] = ["made"]
    catalogue = OBJECTS[kind](table, None)
    before = state()
    hpxtool.sample(sky, catalogue, tmp_path / "out.ecsv")
    rows = hpxtool.sample(sky, catalogue)
    if kind == "DataFrame":
        rows.iloc[0] = rows.iloc[1]
    else:
        rows.meta.setdefault("HISTORY", []).append("changed")
        for column in rows.itercols():
            column[:4] = column[4:8]
    assert state() == before


def test_a_dataframe_keeps_its_index_its_labels_and_its_types(tmp_path):
    where = positions(4)
    frame = pandas.DataFrame(
        {
            "ra": pandas.array([*where.ra.deg[:3], None], "Float64"),
            "dec": pandas.Categorical(where.dec.deg),
            7: pandas.Categorical([BIG, None, BIG, 1]),
            "when": pandas.to_datetime(["2020-01-02", None, "2020-01-03", "2020-01-04"], utc=True),
            "sparse": pandas.arrays.SparseArray([0, 0, BIG, 0]),
            "arrow": pandas.array([BIG, None, 2, 3], "int64[pyarrow]"),
            "flag": pandas.array([True, None, False, True], "boolean"),
        }
    ).set_axis(pandas.MultiIndex.from_arrays([list("bbaa"), [1, 1, 0, 0]], names=["field", None]))
    rows = cells(frame)
    pandas.testing.assert_frame_equal(rows.iloc[:, :-1], frame)
    assert listed(rows["cell"]) == [*pixels(where[:3]), None]

    cells(frame, tmp_path / "out.ecsv")
    written = loaded(tmp_path / "out.ecsv")
    for label in (7, "sparse", "arrow", "flag"):
        assert listed(written[str(label)]) == listed(frame[label].astype("category" if label == 7 else object)), label
    assert listed(written["when"])[:2] == ["2020-01-02 00:00:00+00:00", None]
    assert written["field"].tolist() == list("bbaa")


def test_a_dataframe_may_be_big_endian_and_gain_many_columns(tmp_path):
    wide = write_map(tmp_path / "wide.fits", {f"C{at}": np.full(12, at) for at in range(120)}, COORDSYS="C")
    frame = pandas.DataFrame({"ra": np.array([1, np.nan], ">f8"), "dec": np.array([1, 2], ">i4")})
    assert hpxtool.sample(wide, frame).iloc[0, 2:].tolist() == list(range(120))


def test_no_real_cell_becomes_a_gap_when_a_returned_table_is_saved(tmp_path):
    lon, lat = healpy.pix2ang(512, 999_999, lonlat=True)  # astropy's default fill value
    rows = hpxtool.locate(Table({"ra": [lon, np.nan], "dec": [lat, 0]}), scheme="healpix", resolution=512)
    assert listed(loaded(saved(rows, tmp_path / "rows.fits"))["cell"]) == [999_999, None]


def test_positions_are_found_in_an_index_and_under_any_labels():
    where = positions()
    values = np.transpose([np.zeros(len(where)), where.ra.deg, where.dec.deg])
    levels = pandas.MultiIndex.from_tuples([("cell", "old"), ("target", "ra"), ("target", "dec")])
    in_index = pandas.DataFrame(values, columns=["z", "ra", "dec"]).set_index(["ra", "dec"])
    for frame in (in_index, pandas.DataFrame(values, columns=levels)):
        assert_array_equal(cells(frame).iloc[:, -1], pixels(where))
    assert_array_equal(cells(pandas.DataFrame(values[:, 1:]), lon=0, lat=1)["cell"], pixels(where))
    with pytest.warns(HpxNotice, match="taken as labels"):
        assert_array_equal(cells(pandas.DataFrame(values), lon=1, lat=2)["cell"], pixels(where))


def test_a_dataframe_needs_no_pyarrow():
    code = (
        "import sys; sys.modules['pyarrow'] = None; import hpxtool, pandas;"
        "frame = pandas.DataFrame({'ra': [83.5], 'dec': ['22']});"
        "print(hpxtool.locate(frame, scheme='healpix', resolution=64).cell[0])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=ROOT, check=True)
    assert int(done.stdout) == healpy.ang2pix(64, 83.5, 22, lonlat=True)


# Bad input

MAKERS = [Table, pandas.DataFrame, pyarrow.table]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({}, "has no columns, so it is not a catalogue"),
        ({"a": [1], "b": [2]}, "has no columns with names such as ra and dec"),
        ({"ra": ["1", "Crab"], "dec": ["1", "2"]}, "row 2: longitude is 'Crab', which is not a number"),
        ({"ra": [1.0, 2.0], "dec": [1.0, 91.0]}, "row 2: latitude is '91.0', but must be from -90 to 90"),
        ({"ra": [np.inf], "dec": [1.0]}, "row 1: longitude is 'inf', but must be a finite number"),
        ({"ra": [[1.0, 2.0]], "dec": [1.0]}, "row 1: longitude is .* not a number"),
    ],
)
def test_bad_positions_are_refused(make, columns, message):
    with pytest.raises(InputError, match=f"<(Table|DataFrame)>.*{message}"):
        cells(make(columns))


@pytest.mark.parametrize("make", MAKERS)
def test_no_rows_and_missing_positions_give_empty_results(sky, make):
    rows = hpxtool.sample(sky, make({"ra": np.zeros(0), "dec": np.zeros(0)}))
    assert (len(rows), list(rows.columns), rows["N"].dtype) == (0, ["ra", "dec", "N", "T"], np.int64)
    with pytest.warns(HpxNotice, match="Rows without a position got an empty result: 1 of 2"):
        rows = cells(make({"ra": [np.nan, 10], "dec": [0.0, 5]}))
    assert listed(rows["cell"]) == [None, healpy.ang2pix(NSIDE, 10, 5, lonlat=True)]


@pytest.mark.parametrize("make", MAKERS)
def test_a_new_column_never_replaces_one_of_the_users(make):
    with pytest.warns(HpxNotice, match="the new one is cell_2"):
        rows = cells(make({"ra": [10], "dec": [5], "CELL": ["mine"]}))
    assert (rows["CELL"][0], rows["cell_2"][0]) == ("mine", healpy.ang2pix(NSIDE, 10, 5, lonlat=True))


def test_a_new_column_avoids_the_name_of_a_skycoord_or_an_array(tmp_path):
    where = positions()
    with_array = fits.table_to_hdu(Table({"ra": where.ra, "dec": where.dec, "cell": np.ones((len(where), 2))}))
    for catalogue, name, written in ((Table({"cell": where}), "cell_2", "a.ecsv"), (with_array, "cell_3", "b.fits")):
        cells(catalogue, tmp_path / written)
        for rows in (cells(catalogue), loaded(tmp_path / written)):
            assert rows.colnames[-2:] == ["cell", name]
            assert_array_equal(rows[name], pixels(where))


def test_duplicate_names_are_refused_where_they_matter():
    assert list(cells(pandas.DataFrame([[1, 2, 3, 4]], columns=["ra", "dec", "z", "z"])).iloc[0, :4]) == [1, 2, 3, 4]
    with pytest.raises(InputError, match="<DataFrame> has several positions"):
        cells(pandas.DataFrame([[1, 2, 3]], columns=["ra", "dec", "ra"]))
    with pytest.raises(InputError, match="two columns of the same name"):
        cells(pyarrow.table([[1], [2], [3]], names=["ra", "dec", "ra"]))


def test_a_unit_that_is_no_angle_gives_the_warning_of_a_file():
    with pytest.warns(HpxWarning, match="ra in <QTable> has the unit 'm', but was read as degrees"):
        cells(QTable({"ra": [1] * u.m, "dec": [2] * u.deg}))


def test_the_size_limit_and_the_inputs_are_guarded(sky):
    with pytest.raises(OutputError, match="above the limit"):
        hpxtool.sample(sky, positions(), max_size=100)
    with pytest.raises(OutputError, match="is the input file"):
        hpxtool.sample(sky, positions(), sky, overwrite=True)


@pytest.mark.parametrize("kind", ["QTable", "DataFrame", "pyarrow", "BinTableHDU"])
def test_bin_and_stamps_take_an_object_as_they_take_its_file(sky, tmp_path, kind):
    table, outputs = random_table(4), []
    for catalogue in (OBJECTS[kind](table, None), saved(table, tmp_path / "in.fits")):
        hpxtool.bin(catalogue, tmp_path / "bin.fits", nside=1, reduce=["id=max", "flux=sum"], overwrite=True)
        hpxtool.stamps(sky, catalogue, tmp_path / "stamps.npy", size=2, columns="T", overwrite=True)
        binned = loaded(tmp_path / "bin.fits")
        outputs.append([*map(listed, binned.itercols()), (tmp_path / "stamps.npy").read_bytes()])
    assert outputs[0] == outputs[1]
    assert np.max(binned["id_max"]) == table["id"][~table["ra"].mask].max()


def test_a_radius_is_an_angle_or_a_column(tmp_path):
    table = QTable({"ra": [10] * u.deg, "dec": [20] * u.deg, "size": [30] * u.arcmin})

    def discs(radius):
        hpxtool.moc(table, path := tmp_path / "discs.fits", radius=radius, nside=NSIDE, overwrite=True)
        return fits.getdata(path).tolist()

    assert discs(0.5) == discs(30 * u.arcmin) == discs("size") != discs(1)
    with pytest.raises(OptionError, match="angle"):
        discs(30 * u.m)
