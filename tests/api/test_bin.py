"""`bin`, compared with `healpy.ang2pix` and `numpy.bincount`."""

import gzip
import warnings

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.catalogues import binning, text_stream
from tests import support
from tests.reprojection.skies import full_map, moved

RULES = ["z=mean", "z=sum", "z=min", "z=max"]


def galaxies(count=3000):
    random = np.random.default_rng(0)
    ra = np.r_[random.uniform(0, 360, count), 0, 0, 360, 45, 90, 0].round(6)
    dec = np.r_[np.degrees(np.arcsin(random.uniform(-1, 1, count))), 90, -90, 0, 0, 30, 60].round(6)
    z = MaskedColumn(random.normal(size=len(ra)).round(4), mask=random.random(len(ra)) < 0.2)
    return Table({"ra": ra, "dec": dec, "z": z})


def expected_columns(pixels, z, size):
    known, values = pixels[~z.mask], z.data.compressed()
    low, high, sums = np.full(size, np.nan), np.full(size, np.nan), np.bincount(known, values, size)
    np.fmin.at(low, known, values)
    np.fmax.at(high, known, values)
    with np.errstate(invalid="ignore"):
        return [np.bincount(pixels, minlength=size), sums / np.bincount(known, minlength=size), sums, low, high]


def assert_is_binned(path, table, nside):
    pixels = healpy.ang2pix(nside, table["ra"], table["dec"], lonlat=True)
    assert_allclose(
        [full_map(path, at) for at in range(5)], expected_columns(pixels, table["z"], 12 * nside**2), atol=1e-12
    )


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits", "vot", "parquet"])
@pytest.mark.parametrize("nside", [1, 6, 16])
def test_every_format_gives_the_map_of_healpy(workspace, tmp_path, suffix, nside):
    path = tmp_path / f"in.{suffix}"
    with warnings.catch_warnings(action="ignore"):
        galaxies().write(path, format="votable" if suffix == "vot" else None)
    hpxtool.bin(path, workspace.map, nside=nside, reduce=RULES)
    assert_is_binned(workspace.map, galaxies(), nside)
    support.assert_verifies(workspace.map)
    assert fits.getdata(workspace.map).names == ["COUNT", "z_mean", "z_sum", "z_min", "z_max", "z_count"]


SAVED = {
    "plain": lambda text: text,
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",\n", ",nan\n").replace(",", " "),
    "aligned": lambda text: text.replace(",\n", ",nan\n").replace(",", "   "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "title and capitals": lambda text: "My galaxies\n\n" + text.upper(),
    "empty rows": lambda text: text.replace("7\n", "7\n,,\n\n"),
    "comments": lambda text: text.replace("77\n", "77\n# 1,2,3\n"),
    "joined files": lambda text: text.replace("777\n", "777\nra,dec,z\n"),
    "windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "quoted": lambda text: "".join(
        f'"a, ""b""\nc",{line}\n' if "77" in line else f"name,{line}\n" for line in text.split()
    ),
    "NA": lambda text: text.replace(",\n", ",NA\n").rstrip(),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("has_arrow", [True, False])
def test_text_gives_the_same_map_however_it_was_saved(workspace, tmp_path, monkeypatch, how, has_arrow):
    monkeypatch.setattr(text_stream, "_BLOCK_SIZE", 4000)
    monkeypatch.setattr(text_stream, "_TEXT_BLOCK_SIZE", 700)
    monkeypatch.setattr("hpxtool.catalogues.text_reader.find_spec", lambda _: has_arrow)
    galaxies().write(tmp_path / "plain.csv")
    (tmp_path / "in.txt").write_bytes(SAVED[how]((tmp_path / "plain.csv").read_text()).encode())
    notes = support.messages_of(hpxtool.bin, tmp_path / "in.txt", workspace.map, nside=4, reduce=RULES)
    assert_is_binned(workspace.map, galaxies(), 4)
    assert "without a position" not in notes


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("10,95,1", "line 30002.*95"),
        ("10,x,1", "line 30002"),
        ("10,5,y", "row 30001.*z"),
        ("1,2,3,4", "line 30002"),
        ('1,2,"1,234"', "thousands"),
    ],
)
def test_a_bad_row_is_named_and_leaves_no_output(workspace, tmp_path, row, message):
    (tmp_path / "in.csv").write_text("ra,dec,z\n" + "10.125,-20.125,0.5\n" * 30000 + f"{row}\n1,2,3\n")
    with pytest.raises(hpxtool.InputError, match=f"in.csv.*{message}"):
        hpxtool.bin(tmp_path / "in.csv", workspace.map, nside=4, reduce="z=sum")
    assert not workspace.map.exists()


def test_a_pipe_works_and_rows_without_a_position_are_reported(workspace):
    text = b"ra,dec\n" + b"10.5,20.5\n" * 40000 + b",5\nnan,nan\n"
    result = support.run("bin", "--nside", 2, stdin=gzip.compress(text))
    workspace.map.write_bytes(result.stdout)
    assert b"were left out: 2 of 40,002" in result.stderr
    assert_array_equal(full_map(workspace.map), np.bincount([healpy.ang2pix(2, 10.5, 20.5, lonlat=True)], [40000], 48))


def test_positions_are_rotated_and_counts_are_summed_later(workspace, tmp_path):
    galaxies().write(tmp_path / "in.csv")
    hpxtool.bin(tmp_path / "in.csv", workspace.map, nside=32, to_frame="galactic", to_ordering="nested")
    hpxtool.ungrid(workspace.map, workspace.back, nside=4)
    pixels = healpy.ang2pix(4, *moved(galaxies()["ra"], galaxies()["dec"], "equatorial", "galactic"), lonlat=True)
    assert_array_equal(full_map(workspace.back), np.bincount(pixels))
    assert hpxtool.info(workspace.back)["frame"] == "galactic"


@pytest.mark.parametrize("nside", [8, 4096, 1 << 29])
def test_a_partial_map_lists_the_occupied_pixels(workspace, tmp_path, monkeypatch, nside):
    monkeypatch.setattr(binning, "_MIN_PENDING_ROWS", 1)
    table = galaxies()[np.arange(6000) % 2500]
    table.write(tmp_path / "in.csv")
    hpxtool.bin(tmp_path / "in.csv", workspace.map, nside=nside, reduce=RULES, partial=nside == 8 or None)
    occupied, ranks = np.unique(healpy.ang2pix(nside, table["ra"], table["dec"], lonlat=True), return_inverse=True)
    found = fits.getdata(workspace.map)
    assert_array_equal(found["PIXEL"], occupied)
    columns = [np.where(found.field(at) == support.UNSEEN, np.nan, found.field(at)) for at in range(1, 6)]
    assert_allclose(columns, expected_columns(ranks, table["z"], len(occupied)), atol=1e-12)


@pytest.mark.parametrize("nside", [2, 64])
def test_a_list_of_pixels_gives_the_same_full_map(workspace, tmp_path, monkeypatch, nside):
    monkeypatch.setattr(binning, "_ALWAYS_DENSE_PIXELS", 0)
    monkeypatch.setattr(binning, "_MIN_PENDING_ROWS", 1)
    monkeypatch.setattr(text_stream, "_BLOCK_SIZE", 4000)
    galaxies().write(tmp_path / "in.csv")
    hpxtool.bin(tmp_path / "in.csv", workspace.map, nside=nside, reduce=RULES)
    assert_is_binned(workspace.map, galaxies(), nside)


@pytest.mark.parametrize("nside", [2, 8192])
def test_an_empty_catalogue_gives_an_empty_map(workspace, tmp_path, nside):
    (tmp_path / "in.csv").write_text("ra,dec,z\n")
    assert "no rows" in support.messages_of(hpxtool.bin, tmp_path / "in.csv", workspace.map, nside=nside, reduce=RULES)
    assert fits.getdata(workspace.map)["COUNT"].tolist() == ([0] * 48 if nside == 2 else [])


@pytest.mark.parametrize("suffix", ["csv", "fits"])
@pytest.mark.parametrize("ordering", ["ring", "nested"])
def test_indices_never_pass_through_a_float(workspace, tmp_path, suffix, ordering):
    indices = np.array([12 * 4**29 - 1, 2**53 + 1, 2**53 + 1, 0])
    Table({"hpx": indices, "n": [1, 2, 3, 4]}).write(tmp_path / f"in.{suffix}")
    hpxtool.bin(
        tmp_path / f"in.{suffix}", workspace.map, nside=1 << 29, pixel_column="hpx", ordering=ordering, reduce="n=sum"
    )
    assert fits.getdata(workspace.map).tolist() == [[0, 1, 4], [2**53 + 1, 2, 5], [12 * 4**29 - 1, 1, 1]]


def test_integers_are_exact_or_refused(workspace, tmp_path):
    Table({"ra": [1, 1], "dec": [2, 2], "n": [2**60 + 1, 2], "huge": [2**62, 2**62]}).write(tmp_path / "in.fits")
    hpxtool.bin(tmp_path / "in.fits", workspace.map, nside=1, reduce=["n=sum", "n=min", "n=max"])
    columns = hpxtool.info(workspace.map, stats=True)["columns"][1:]
    assert [(each["sum"], each["valid_pixels"]) for each in columns] == [(2**60 + 3, 12), (2, 1), (2**60 + 1, 1)]
    with pytest.raises(hpxtool.InputError, match="too large"):
        hpxtool.bin(tmp_path / "in.fits", workspace.back, nside=1, reduce="huge=sum")


def test_a_separate_mask_column_and_mixed_equinoxes_are_refused(workspace):
    path = workspace.folder / "rows.csv"
    path.write_text("ra,dec,z,z.mask\n1,2,1,False\n1,2,99,True\n")
    workspace.refuses("z.mask", hpxtool.bin, path, nside=1, reduce="z=mean")
    path.write_text("RAB1950,DEJ2000\n1,2\n")
    workspace.refuses("different equinoxes", hpxtool.bin, path, nside=1)


def test_an_ecliptic_equinox_in_the_names_is_honoured(workspace):
    (path := workspace.folder / "rows.csv").write_text("elon_B1950,elat_B1950\n10,20\n")
    hpxtool.bin(path, workspace.map, nside=4096, to_frame="ecliptic", to_ordering="ring")
    lon, lat = healpy.pix2ang(4096, fits.getdata(workspace.map, 1)["PIXEL"][0], lonlat=True)
    assert (lon, lat) == pytest.approx((10.698, 20), abs=0.02)  # the equinox moves by 50.3 arcseconds a year


def test_a_lower_nside_gives_the_map_that_is_binned_at_that_nside(workspace, tmp_path):
    catalogue, reduce = support.SAMPLES / "recipes" / "galaxies.csv", ["z=min", "z=max", "z=mean", "z=sum"]
    hpxtool.bin(catalogue, workspace.map, nside=16, reduce=reduce)
    hpxtool.bin(catalogue, direct := tmp_path / "direct.fits", nside=4, reduce=reduce)
    for weight in ("COUNT", None):
        lowered, expected = fits.getdata(workspace.ungrid(workspace.map, nside=4, weight=weight)), fits.getdata(direct)
        for name in expected.names:
            assert_allclose(lowered[name], expected[name], rtol=1e-12)
