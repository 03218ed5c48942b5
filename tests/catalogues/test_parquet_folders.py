"""Folders of Parquet files, as pyarrow, pandas and HATS lay them out."""

import healpy
import numpy as np
import pandas
import pyarrow
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.testing import assert_array_equal
from pyarrow import parquet

import hpxtool
from tests.support import messages_of

RNG = np.random.default_rng(0)
ROWS = pandas.DataFrame({"id": np.arange(60), "ra": RNG.uniform(0, 360, 60), "dec": RNG.uniform(-80, 80, 60)})


def write(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(pyarrow.Table.from_pandas(rows, preserve_index=False), path)


def write_hats(folder, rows=ROWS, ra="ra", dec="dec", suffix=".parquet", name="hats.properties"):
    """Write the files that hats-import 0.11 does, and a thumbnail where earlier versions put it."""
    for pixel, part in rows.groupby(healpy.ang2pix(1, rows[ra], rows[dec], nest=True, lonlat=True)):
        write(folder / f"dataset/Norder=0/Dir=0/Npix={pixel}{'/part0.parquet' if suffix == '/' else suffix}", part)
    for extra in ("data_thumbnail.parquet", "dataset/data_thumbnail.parquet", "dataset/_common_metadata"):
        write(folder / extra, rows[:5])
    write(folder / "per_partition_statistics.parquet", pandas.DataFrame({"Norder": [0]}))
    entries = {"col_ra": ra, "col_dec": dec, "nrows": len(rows), "npix_suffix": suffix}
    (folder / name).write_text("#HATS catalog\n" + "".join(f"hats_{key}={each}\n" for key, each in entries.items()))
    return folder


@pytest.fixture
def located(tmp_path):
    """Return a function that gives the rows of a folder in the order of their ids, and the messages."""

    def locate(folder, **options):
        target = tmp_path / "out.ecsv"
        messages = messages_of(
            hpxtool.locate, folder, target, scheme="healpix", resolution=64, overwrite=True, **options
        )
        found = Table.read(target)
        return found[np.argsort(found["id"])], messages

    return locate


def assert_has_each_row_once(found, messages):
    assert_array_equal(found["id"], ROWS["id"])
    assert_array_equal(found["cell"], healpy.ang2pix(64, ROWS["ra"], ROWS["dec"], lonlat=True))
    assert not messages


@pytest.mark.parametrize("suffix", [".parquet", "/", ".snappy.pqt"])
@pytest.mark.parametrize("name", ["hats.properties", "properties"])
def test_only_the_pixels_of_the_main_hats_catalogue_are_data(located, tmp_path, suffix, name):
    collection = tmp_path / "collection"
    write_hats(collection / "stars", suffix=suffix, name=name)
    write_hats(collection / "margin", ROWS[:20])
    (collection / "collection.properties").write_text("hats_primary_table_url = stars\nall_margins=margin\n")
    for given in ("", "stars", "stars/dataset"):
        assert_has_each_row_once(*located(collection / given))


def test_hats_states_the_position_unless_the_user_chooses(located, tmp_path):
    rows = ROWS.rename(columns={"ra": "first", "dec": "second"}).assign(ra=1.0, dec=2.0, glon=3.0, glat=4.0)
    folder = write_hats(tmp_path / "stars", rows, "first", "second")
    assert_has_each_row_once(*located(folder))
    for options, position in (({"lon": "ra", "lat": "dec"}, (1, 2)), ({"catalogue_frame": "galactic"}, (3, 4))):
        assert set(located(folder, **options)[0]["cell"]) == {healpy.ang2pix(64, *position, lonlat=True)}
    hpxtool.bin(folder, tmp_path / "map.fits", nside=4, to_frame="galactic")
    galactic = SkyCoord(ROWS["ra"], ROWS["dec"], unit="deg").galactic
    pixels = healpy.ang2pix(4, galactic.l.deg, galactic.b.deg, lonlat=True)
    assert_array_equal(healpy.read_map(tmp_path / "map.fits"), np.bincount(pixels, minlength=192))


def test_an_incomplete_hats_catalogue_gets_a_warning(located, tmp_path):
    (write_hats(tmp_path / "stars") / "dataset/Norder=0/Dir=0/Npix=4.parquet").unlink()
    found, messages = located(tmp_path / "stars")
    assert f"holds {len(found)} rows, but its properties say 60" in messages


def test_a_folder_around_hats_catalogues_is_refused(located, tmp_path):
    write_hats(tmp_path / "all" / "stars")
    write_hats(tmp_path / "all" / "margin", ROWS[:20])
    with pytest.raises(hpxtool.InputError, match="not a HATS catalogue itself"):
        located(tmp_path / "all")
    (tmp_path / "all" / "collection.properties").write_text("hats_primary_table_url=absent")
    with pytest.raises(hpxtool.InputError, match="main catalogue absent is not a folder"):
        located(tmp_path / "all")


def test_links_are_followed_and_each_file_is_read_once(located, tmp_path):
    folder = tmp_path / "rows"
    write(folder / "year=2020/a.parquet", ROWS[:20])
    write(tmp_path / "disk/a.parquet", ROWS[20:])
    (folder / "year=2021").symlink_to(tmp_path / "disk")
    (folder / "latest").symlink_to("year=2020")
    found, messages = located(folder)
    assert_has_each_row_once(found, messages)
    assert found["year"].tolist() == [2020] * 20 + [2021] * 40
    (tmp_path / "disk").rename(tmp_path / "unmounted")
    with pytest.raises(hpxtool.InputError, match=r"year=2021 is a link to .*disk, which does not exist"):
        located(folder)


def test_a_null_key_is_a_gap_and_other_keys_stay_as_written(located, tmp_path):
    keys = {"year": [2020, None, 2021] * 20, "the field": ["007", "010"] * 30, "never": [None] * 60}
    table = pyarrow.table({**ROWS.to_dict("list"), **keys, "never": pyarrow.nulls(60, pyarrow.int32())})
    parquet.write_to_dataset(table, tmp_path / "rows", partition_cols=list(keys))
    found, messages = located(tmp_path / "rows")
    assert_has_each_row_once(found, messages)
    assert {name: found[name].tolist() for name in keys} == keys
    hpxtool.bin(tmp_path / "rows", tmp_path / "map.fits", nside=1, reduce="year=sum")
    assert healpy.read_map(tmp_path / "map.fits", field=1).sum() == 20 * (2020 + 2021)


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize("names", ["ab", "ba"])
def test_pandas_may_save_its_index_in_only_some_files(located, tmp_path, is_named, names):
    rows = ROWS.drop(columns="id").rename_axis("id") if is_named else ROWS
    (tmp_path / "rows").mkdir()
    rows[:50].to_parquet(tmp_path / "rows" / f"{names[0]}.parquet")
    rows.iloc[[59, 50, 52, 51, *range(53, 59)]].to_parquet(tmp_path / "rows" / f"{names[1]}.parquet")
    found, messages = located(tmp_path / "rows")
    assert_has_each_row_once(found, messages)
    assert sorted(found.colnames) == ["cell", "dec", "id", "ra"]


def test_files_are_recognised_by_content_and_none_is_skipped_in_silence(located, tmp_path):
    folder = tmp_path / "rows"
    write(folder / "000000_0", ROWS[:20])
    write(folder / "b.parquet", ROWS[20:])
    (folder / "README").write_text("Not data.")
    (folder / "rows.csv").write_text("ra,dec\n1,2\n")
    assert_has_each_row_once(*located(folder))
    write(folder / "b.parquet.bak", ROWS[20:])
    found, messages = located(folder)
    assert (len(found), "Left out b.parquet.bak" in messages) == (60, True)
    (folder / "c.parquet").write_bytes(b"")
    with pytest.raises(hpxtool.InputError, match=r"c\.parquet cannot be read as Parquet"):
        located(folder)
