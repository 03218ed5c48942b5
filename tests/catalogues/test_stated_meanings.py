"""What a catalogue says about its positions, its indices and its gaps, and which of its rows are data."""

import healpy
import numpy as np
import pandas
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose

import hpxtool
from tests.support import messages_of

CELL = healpy.ang2pix(64, 83.6, 22.0, lonlat=True)
PIXELS = np.arange(540, 544)


@pytest.fixture
def located(tmp_path):
    """Return a function that gives the output of `locate` as a table, and the messages as one text."""

    def locate(source, **options):
        options = {"scheme": "healpix", "resolution": 64, "overwrite": True} | options
        messages = messages_of(hpxtool.locate, source, tmp_path / "out.ecsv", **options)
        return Table.read(tmp_path / "out.ecsv"), messages

    return locate


@pytest.mark.parametrize("suffix", [".fits", ".ecsv", ".vot"])
@pytest.mark.parametrize("names", ["dec ra DEC RA", "ra RA dec DEC", "RA dec ra DEC", "DEC ra dec RA"])
def test_a_pair_with_units_is_preferred(located, tmp_path, suffix, names):
    values = {"RA": [83.6], "DEC": [22.0], "ra": np.radians([83.6]), "dec": np.radians([22.0])}
    table = Table({name: values[name] for name in names.split()}, units={"RA": "deg", "DEC": "deg"})
    table.write(tmp_path / f"in{suffix}", format="votable" if suffix == ".vot" else None)
    found, messages = located(tmp_path / f"in{suffix}")
    assert found["cell"][0] == CELL
    assert "Positions are from RA and DEC, not from ra and dec" in messages


@pytest.mark.parametrize(
    "text",
    [
        "Dec,RA,dec,ra\n22,83.6,1,1",
        "DEC,dec,RA,ra\n22,1,83.6,1",
        "RAJ2000,RA_ICRS,DE_ICRS,DEJ2000\n83.6,1,1,22",
        "ra,dec,ra_deg,dec_deg\n1,1,83.6,22",
        "RA_ICRS,ra,dec\n1,83.6,22",
        "obs_id,s_ra,s_dec,s_fov\na,83.6,22,1",
        "ra,dec,s_ra,s_dec\n83.6,22,1,1",
    ],
)
def test_columns_that_are_spelt_alike_are_a_pair(located, tmp_path, text):
    (tmp_path / "in.csv").write_text(text)
    assert located(tmp_path / "in.csv")[0]["cell"][0] == CELL


def partial_map(path, nest):
    values = np.full(12 * 64**2, healpy.UNSEEN)
    values[PIXELS] = 1
    healpy.write_map(path, values, nest=nest, partial=True, dtype="f4", column_names=["T"])
    return path


def assert_centres(found, nest, nside=64, pixels=PIXELS):
    assert_allclose([found["lon"], found["lat"]], healpy.pix2ang(nside, pixels, nest=nest, lonlat=True))


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("suffix", [".fits", ".ecsv", ".parquet"])
def test_indices_have_the_ordering_of_the_header(located, tmp_path, nest, suffix):
    source = tmp_path / f"in{suffix}"
    Table.read(partial_map(tmp_path / "map.fits", nest)).write(source)
    assert_centres(located(source, inverse=True)[0], nest)
    found, messages = located(source, inverse=True, ordering="ring" if nest else "nested")
    assert_centres(found, not nest)
    assert "overrides that" in messages
    with pytest.raises(hpxtool.InputError, match="PIXEL has healpix cells of resolution 64, but"):
        located(source, inverse=True, resolution=128)


def test_bin_checks_its_options_against_the_header(tmp_path):
    paths = partial_map(tmp_path / "in.fits", True), tmp_path / "o.fits"
    with pytest.raises(hpxtool.InputError, match="resolution 64, but"):
        hpxtool.bin(*paths, nside=128, pixel_column="PIXEL", ordering="nested")
    with pytest.warns(hpxtool.HpxWarning, match="PIXEL is nested"):
        hpxtool.bin(*paths, nside=64, pixel_column="PIXEL", ordering="ring")


def test_the_header_describes_only_the_index_of_the_map(located, tmp_path):
    table = Table.read(partial_map(tmp_path / "map.fits", True))
    table["parent"] = PIXELS // 4
    table.write(tmp_path / "in.fits")
    found, messages = located(tmp_path / "in.fits", inverse=True, lon="parent", resolution=32)
    assert_centres(found, False, 32, PIXELS // 4)
    assert not messages


def test_the_indices_of_a_multi_order_map_are_refused(located, tmp_path):
    Table({"UNIQ": PIXELS, "P": PIXELS}, meta={"ORDERING": "NUNIQ"}).write(tmp_path / "in.fits")
    with pytest.raises(hpxtool.InputError, match="neither ring nor nested"):
        located(tmp_path / "in.fits", inverse=True, lon="UNIQ", ordering="nested")


@pytest.mark.parametrize("suffix", [".fits", ".ecsv", ".vot"])
def test_the_output_of_locate_states_its_ordering(located, tmp_path, suffix):
    Table(healpy.pix2ang(64, PIXELS, nest=True, lonlat=True), names=["ra", "dec"]).write(tmp_path / "in.csv")
    cells = tmp_path / f"cells{suffix}"
    hpxtool.locate(tmp_path / "in.csv", cells, scheme="healpix", resolution=64, ordering="nested")
    hpxtool.project(cells, tmp_path / "projected.fits")
    for source in (cells, tmp_path / "projected.fits"):
        assert_centres(located(source, inverse=True)[0], True)
    assert "The options were used" in located(cells, inverse=True, resolution=128)[1]


def summed(source, tmp_path):
    messages = messages_of(hpxtool.bin, source, tmp_path / "map.fits", nside=1, reduce="n=sum")
    return fits.getdata(tmp_path / "map.fits")["n_sum"].sum(), messages


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "u4", "u8"])
@pytest.mark.parametrize("fill", [None, 0, 99, "large"])
def test_a_masked_integer_of_astropy_is_a_gap(tmp_path, dtype, fill):
    fill = min(np.iinfo(dtype).max, 2**32 - 1) if fill == "large" else fill  # astropy cannot write 2^64 - 1
    column = MaskedColumn(np.array([1, 2, 3], dtype), mask=[False, True, False], fill_value=fill)
    Table({"ra": [10.0] * 3, "dec": [10.0] * 3, "n": column}).write(tmp_path / "in.fits")
    total, messages = summed(tmp_path / "in.fits", tmp_path)
    assert total == 4
    assert not messages or (fill is not None and f"The value {fill} was read as a gap" in messages)


@pytest.mark.parametrize("dtype", ["u2", "u4", "u8"])
def test_a_masked_integer_of_astropy_is_blank_in_a_map(tmp_path, dtype):
    column = MaskedColumn(np.ones(12, dtype), mask=np.arange(12) < 2)
    Table({"n": column}, meta={"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 1}).write(tmp_path / "in.fits")
    assert hpxtool.info(tmp_path / "in.fits", stats=True)["columns"][0]["sum"] == 10


@pytest.mark.parametrize(
    ("null", "values", "total", "is_doubtful"),
    [
        (32767, [1, 65535, 32767], 32768, False),
        (-32768, [1, 0, 3], 4, False),
        (100, [1, 32868, 3], 4, False),
        (100, [1, 32868, 100], 101, True),
    ],
)
def test_a_tnull_that_follows_the_standard_is_a_stored_value(tmp_path, null, values, total, is_doubtful):
    columns = [fits.Column(name, "D", array=[10.0] * 3) for name in ("ra", "dec")]
    columns.append(fits.Column("n", "I", null=null, bzero=32768, array=np.array(values, "u2")))
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "in.fits")
    found, messages = summed(tmp_path / "in.fits", tmp_path)
    assert (found, bool(messages)) == (total, is_doubtful)


@pytest.mark.parametrize(
    ("row", "is_data", "note"),
    [
        ("Total Eclipse field,83.6,22", True, ""),
        ("Total,83.6,22", True, "Rows named Total were read as data"),
        ("Total,83.6,220", False, "without a position"),
        ("Total,836,22", False, "without a position"),
        ("TOTAL,,", False, "without a position"),
    ],
)
def test_a_row_with_a_valid_position_is_data(located, tmp_path, row, is_data, note):
    (tmp_path / "in.csv").write_text(f"name,ra,dec\na,83.6,22\n{row}\n")
    found, messages = located(tmp_path / "in.csv")
    assert found["cell"].tolist() == [CELL, CELL if is_data else None]
    assert note in messages if note else not messages


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("count", [3, 1000])
def test_empty_rows_are_counted_wherever_they_are(tmp_path, monkeypatch, separator, count):
    monkeypatch.setattr("hpxtool.catalogues.text_stream._BLOCK_SIZE", 1000)
    monkeypatch.setattr("hpxtool.catalogues.text_stream._TEXT_BLOCK_SIZE", 1000)
    rows = pandas.DataFrame({"ra": [83.6] * (count + 2), "dec": 22.0})
    rows.iloc[[0, 2, -1]] = np.nan
    rows.to_csv(tmp_path / "in.csv", sep=separator, index=False)
    messages = messages_of(hpxtool.bin, tmp_path / "in.csv", tmp_path / "map.fits", nside=1)
    assert messages == "Note: Rows whose cells are all empty were left out: 3."
    assert healpy.read_map(tmp_path / "map.fits").sum() == count - 1


def test_blank_lines_and_spacers_above_the_header_get_no_note(located, tmp_path):
    (tmp_path / "in.csv").write_text(",,\nn,ra,dec\n\na,83.6,22\n  \n\n")
    assert not located(tmp_path / "in.csv")[1]


@pytest.mark.parametrize("form", ["ascii.ecsv", "ascii.ipac"])
def test_a_row_of_gaps_is_a_row_in_a_declared_format(located, tmp_path, form):
    columns = {"ra": np.ma.masked_invalid([np.nan, 83.6, np.nan]), "dec": np.ma.masked_invalid([np.nan, 22, np.nan])}
    Table(columns).write(tmp_path / "in.txt", format=form)
    assert located(tmp_path / "in.txt")[0]["cell"].tolist() == [None, CELL, None]
