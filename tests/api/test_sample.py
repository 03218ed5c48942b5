"""`sample` beside healpy and astropy, and catalogues in FITS tables."""

import gzip
import tracemalloc

import healpy
import healsparse
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.catalogues import sampler
from hpxtool.model import table_sweep
from tests import support
from tests.support import UNSEEN, fits_column, index_map, noise, write_map

RANDOM = np.random.default_rng(1)
LON = np.r_[RANDOM.uniform(0, 360, 400), 0, 180, 360, 10, 20]
LAT = np.r_[np.degrees(np.arcsin(RANDOM.uniform(-1, 1, 400))), 1, 1, 1, 90, -90]
FRAMES = {"G": "galactic", "C": "icrs", "E": "barycentricmeanecliptic"}


def sampled(workspace, names="glon,glat", lon=LON, lat=LAT, suffix="fits", **options):
    catalogue, target = workspace.folder / "in.csv", workspace.folder / f"out.{suffix}"
    np.savetxt(catalogue, np.c_[lon, lat], delimiter=",", header=names, comments="")
    assert hpxtool.sample(workspace.map, catalogue, target, overwrite=True, **options) == len(lon)
    return Table.read(target, unit_parse_strict="silent") if suffix == "fits" else target.read_text().splitlines()


@pytest.mark.parametrize("letter", FRAMES)
@pytest.mark.parametrize(
    ("names", "frame"),
    [("l,b", "galactic"), ("ra,dec", "icrs"), ("elon,elat", FRAMES["E"]), ("RAB1950,DEB1950", "fk4")],
)
def test_values_are_healpys_in_every_pair_of_frames(workspace, letter, names, frame):
    values, nest = noise(32), letter == "C"
    write_map(workspace.map, values, COORDSYS=letter, ORDERING="NESTED" if nest else "RING")
    place = SkyCoord(LON, LAT, unit="deg", frame=frame).transform_to(FRAMES[letter]).spherical
    where = {"theta": place.lon.deg, "phi": place.lat.deg, "nest": nest, "lonlat": True}
    assert_array_equal(sampled(workspace, names)["T"], values[healpy.ang2pix(32, **where)])
    assert_allclose(
        sampled(workspace, names, method="bilinear")["T"], healpy.get_interp_val(values, **where), atol=1e-9
    )


def test_every_type_is_exact_in_text_and_in_fits(workspace):
    columns = {
        kind: RANDOM.integers(np.iinfo(kind).min + 1, np.iinfo(kind).max, 192, kind)
        for kind in ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8")
    }
    columns |= {"f4": noise(4, "f4"), "f8": noise(4), "b1": noise(4) > 0}
    write_map(workspace.map, columns)
    pixels = healpy.ang2pix(4, LON, LAT, lonlat=True)
    table, (_, *rows) = sampled(workspace), sampled(workspace, suffix="csv")
    support.assert_verifies(workspace.folder / "out.fits")
    for at, (kind, values) in enumerate(columns.items(), 2):
        assert table[kind].tolist() == values[pixels].tolist()
        cells = [(float if "f" in kind else int)(row.split(",")[at]) for row in rows]
        assert_array_equal(np.array(cells, kind), values[pixels])


def test_blanks_are_empty_and_counted(workspace):
    write_map(
        workspace.map,
        [fits_column("T", np.r_[UNSEEN, 1:12].astype("f4")), fits_column("N", index_map(1, "i2"), null=4)],
    )
    with pytest.warns(hpxtool.HpxNotice, match="no data .*: 2 of 4"):
        rows = sampled(workspace, lon=[45, 0, 90, np.nan], lat=[50, 0, 0, 0], suffix="csv")
    assert [row.split(",", 2)[2] for row in rows] == ["T,N", ",0", "4,", "5,5", ","]
    assert sampled(workspace, lon=[45, 0, 90, np.nan], lat=[50, 0, 0, 0])["N"].tolist() == [0, None, 5, None]


def test_a_fine_partial_map_and_every_plane_are_read(workspace):
    pixels = healpy.ang2pix(2**20, LON[:9], LAT[:9], lonlat=True)
    planes = np.arange(27.0).reshape(9, 3)
    support.write_partial(workspace.map, 2**20, pixels, {"E": planes})
    table = sampled(workspace)
    assert [list(row)[2:] for row in table[:9]] == planes.tolist()
    assert table.columns[2].mask[9:].all()


@pytest.mark.parametrize(("convention", "sign"), [("IAU", 1), ("COSMO", -1)])
def test_q_and_u_stay_as_stored_with_a_note_or_turn_when_asked(workspace, convention, sign):
    # Polarised along the equatorial meridians, so that there Q is 1 and U is 0.
    centres = SkyCoord(*healpy.pix2ang(16, np.arange(3072), lonlat=True), unit="deg", frame="galactic")
    angle = centres.position_angle(SkyCoord(0, 90, unit="deg")).rad
    write_map(workspace.map, {"Q": np.cos(2 * angle), "U": sign * np.sin(2 * angle)}, POLCCONV=convention)
    where = {"names": "ra,dec", "lon": centres.icrs.ra.deg, "lat": centres.icrs.dec.deg}
    with pytest.warns(hpxtool.HpxNotice, match="map's galactic north.*to_frame=.equatorial"):
        assert_array_equal(sampled(workspace, **where)["Q"], np.cos(2 * angle))
    assert fits.getheader(workspace.folder / "out.fits", 1).comments["TTYPE3"] == "galactic frame"
    table = sampled(workspace, **where, to_frame="equatorial")
    assert_allclose([table["Q"], table["U"]], np.broadcast_to([[1], [0]], (2, 3072)), atol=1e-9)


def test_frames_are_never_guessed_in_silence(workspace):
    write_map(workspace.map, index_map(1))
    with pytest.warns(hpxtool.HpxNotice, match="the map's was assumed: galactic"):
        assert sampled(workspace, "lon,lat", [90], [0])["T"][0] == 5
    with pytest.raises(hpxtool.OptionError, match="`catalogue_frame`"):
        sampled(workspace, to_frame="equatorial")
    write_map(workspace.map, index_map(1), COORDSYS=None)
    with pytest.raises(hpxtool.InputError, match="`frame`"):
        sampled(workspace, "ra,dec")


def test_added_names_stay_text_in_a_spreadsheet(workspace):
    with pytest.warns(fits.verify.VerifyWarning):
        write_map(workspace.map, dict.fromkeys(["=1+1", "@x", "a,b", "1E5", "glon"], index_map(1)))
    assert sampled(workspace, suffix="csv")[0] == "glon,glat,'=1+1,'@x,\"a,b\",'1E5,glon_2"


def test_text_becomes_typed_fits_columns(workspace):
    source = workspace.folder / "in.csv"
    source.write_text(f"id;n;gaia;m;name;ra;dec\n007;1;{2**62 + 1};1,5;é;1,5;2\n8;;3;;M 1;3;4\n")
    hpxtool.project(source, workspace.back)
    support.assert_verifies(workspace.back)
    rows = [list(row)[:7] for row in Table.read(workspace.back).filled(-1)]
    assert rows == [["007", 1, 2**62 + 1, 1.5, "\\xe9", 1.5, 2], ["8", -1, 3, -1, "M 1", 3, 4]]


def test_a_fits_catalogue_keeps_all_that_it_had(workspace):
    write_map(workspace.map, index_map(8))
    place = SkyCoord([10, 200], [20, -30], unit="deg", frame="fk4")
    columns = [
        fits.Column("NAME", "6A", array=["a, b", "c"]),
        fits.Column("DEC", "D", "rad", array=place.dec.rad),
        fits.Column("RA", "D", "rad", array=place.ra.rad),
        fits.Column("CURVE", "PJ()", array=[[1, 2, 3], [4]]),
        fits.Column("PAIR", "2I", array=[[1, 2], [3, -9]], null=-9),
    ]
    table = fits.BinTableHDU.from_columns(columns, fits.Header({"RADESYS": "FK4", "OBSERVER": "me"}))
    other = fits.BinTableHDU.from_columns([fits_column("START", [1.0])])
    source = support.write_hdus(workspace.folder / "in.fits", other, table, other.copy(), primary={"OBJECT": "x"})
    expected = healpy.ang2pix(8, place.galactic.l.deg, place.galactic.b.deg, lonlat=True)
    hpxtool.sample(workspace.map, source, workspace.back)
    support.assert_verifies(workspace.back)
    with fits.open(workspace.back) as hdus:
        assert (len(hdus), hdus[0].header["OBJECT"], hdus[2].header["OBSERVER"]) == (4, "x", "me")
        assert [each.tolist() for each in hdus[2].data["CURVE"]] == [[1, 2, 3], [4]]
        assert_array_equal(hdus[2].data["T"], expected)
    assert (
        support.run("sample", workspace.map, stdin=gzip.compress(source.read_bytes())).stdout
        == workspace.back.read_bytes()
    )
    with pytest.warns(hpxtool.HpxNotice, match="Left out CURVE"):
        hpxtool.sample(workspace.map, source, workspace.folder / "out.csv")
    text = Table.read(workspace.folder / "out.csv")
    assert [text[name].tolist() for name in ("NAME", "PAIR_2", "T")] == [["a, b", "c"], [2, None], expected.tolist()]
    with pytest.raises(hpxtool.InputError, match="among START"):
        hpxtool.sample(workspace.map, source, workspace.image, catalogue_hdu=1)


def test_an_ascii_table_with_sexagesimal_text_is_read(workspace):
    cells = {"RAJ2000": ("A8", ["01 00 00", "02 00 00"]), "DEJ2000": ("F6.2", [0, 95]), "N": ("I3", [1, 2])}
    table = fits.TableHDU.from_columns([fits.Column(name, form, array=each) for name, (form, each) in cells.items()])
    with pytest.raises(hpxtool.InputError, match=r"row 2: latitude is '95.00'"):
        hpxtool.project(support.write_hdus(workspace.map, table), workspace.back)
    table.data["DEJ2000"][1] = 0
    hpxtool.project(support.write_hdus(workspace.map, table), workspace.back)
    assert [Table.read(workspace.back)[name].tolist() for name in "Nx"] == [[1, 2], [15, 30]]


def test_an_ascii_table_may_leave_its_decimal_points_out(workspace):
    columns = [fits.Column(name, "I6", array=each) for name, each in {"RA": [1550, 5], "DEC": [0, 0]}.items()]
    support.write_hdus(workspace.map, fits.TableHDU.from_columns(columns))
    support.replace_card(workspace.map, "TFORM1", "TFORM1  = 'F6.2'")
    hpxtool.project(workspace.map, workspace.folder / "plane.txt")
    assert np.loadtxt(workspace.folder / "plane.txt", delimiter=",", skiprows=1)[:, 2].tolist() == [15.5, 0.05]


def test_no_input_is_overwritten(workspace):
    write_map(workspace.map, index_map(1))
    with pytest.raises(hpxtool.OutputError, match="is the input file"):
        hpxtool.sample(workspace.map, workspace.folder / "in.csv", workspace.map, overwrite=True)
    with pytest.raises(hpxtool.OptionError, match="both come from stdin"):
        hpxtool.sample("-", "-", workspace.back)


def test_memory_does_not_grow_with_the_catalogue(workspace, monkeypatch):
    def peak(count):
        source = workspace.folder / "in.csv"
        source.write_text("n,l,b\n" + f"{'a' * 200},1,2\n" * count)
        tracemalloc.start()
        try:
            hpxtool.sample(workspace.map, source, workspace.back, overwrite=True)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    monkeypatch.setattr(sampler, "_MAX_ROWS", 1000)
    write_map(workspace.map, index_map(1))
    assert peak(5000) * 1.2 > peak(25_000)


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
@pytest.mark.parametrize("per_row", [1, 1024])
@pytest.mark.parametrize("window", [64, 4096, 2**20])
def test_sparse_and_dense_reads_of_a_table_agree_with_healpy(workspace, monkeypatch, ordering, per_row, window):
    monkeypatch.setattr(table_sweep, "_WINDOW_BYTES", window)
    monkeypatch.setattr(table_sweep, "_BYTES_PER_READ", 200)
    columns = {"A": noise(32, "f4"), "B": index_map(32, "u1"), "C": noise(32, "f4", 1), "D": noise(32, "f8")}
    write_map(workspace.map, columns, per_row, ORDERING=ordering)
    table, pixels = sampled(workspace), healpy.ang2pix(32, LON, LAT, nest=ordering == "NESTED", lonlat=True)
    for name, values in columns.items():
        assert_array_equal(table[name], values[pixels])


def test_a_healsparse_mask_is_false_where_it_lists_nothing(workspace):
    mask = healsparse.HealSparseMap.make_empty(4, 64, bool)
    mask[healpy.ang2pix(64, LON[:50], LAT[:50], nest=True, lonlat=True)] = True
    mask.write(workspace.map)
    for method in ("nearest", "bilinear"):
        assert (
            sampled(workspace, "lon,lat", method=method).columns[2].tolist() == mask.get_values_pos(LON, LAT).tolist()
        )
