import gzip
from importlib.util import find_spec

import healpy
import healsparse
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import hpxtool
from tests.formats.hips.folders import set_properties
from tests.support import (
    UNSEEN,
    assert_shows_map,
    fits_column,
    index_map,
    messages_of,
    need,
    noise,
    read,
    table_bytes,
    write_map,
    write_partial,
)

TYPES = ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "b1"]


def any_values(kind, count):
    """From the type's whole range."""
    random = np.random.default_rng(0)
    if kind == "b1":
        return random.random(count) < 0.5
    values = np.frombuffer(random.bytes(count * int(kind[1])), kind).copy()
    if kind[0] == "f":
        values[np.isnan(values)] = np.inf
    else:
        values[:2] = np.iinfo(kind).min, np.iinfo(kind).max
    return values


def foreign(folder, values, width=4, leaving_out=(), **cards):
    """As another program would write a nested map: bare tiles of one order, without padding."""
    order = (len(values) // 12 // width**2).bit_length() // 2
    (folder / f"Norder{order}/Dir0").mkdir(parents=True)
    x, y, _ = healpy.pix2xyf(width, np.arange(width**2), nest=True)
    for index, run in enumerate(values.reshape(-1, width**2)):
        hdu = fits.PrimaryHDU(np.empty((width, width), values.dtype.newbyteorder(">")))
        hdu.data[width - 1 - x, y] = run
        hdu.header.update(cards)
        if index not in leaving_out:
            (folder / f"Norder{order}/Dir0/Npix{index}.fits").write_bytes(
                hdu.header.tostring().encode() + hdu.data.tobytes()
            )
    (folder / "properties").write_text(f"# A survey\r\nhips_order={order}\r\nhips_frame = galactic\r\n")
    return folder


@pytest.mark.parametrize("kind", TYPES)
def test_every_type_returns_bit_for_bit(workspace, tiled, kind):
    write_map(workspace.map, [fits_column("T", any_values(kind, 768), unit="K")])
    assert table_bytes(workspace.ungrid(tiled(format="both"))) == table_bytes(workspace.map)
    before, after = (read(path, 1)[1] for path in (workspace.map, workspace.back))
    for keyword in ("TTYPE1", "TUNIT1", "TZERO1", "TNULL1", "ORDERING", "COORDSYS"):
        assert before.get(keyword) == after.get(keyword)


@pytest.mark.parametrize("kind", TYPES)
def test_every_type_of_partial_map_returns(workspace, tiled, kind):
    values = np.arange(300).astype(kind) if kind[1] == "1" else any_values(kind, 300)
    write_partial(workspace.map, 16, np.arange(300) * 2 + 40, values)
    assert table_bytes(workspace.ungrid(tiled())) == table_bytes(workspace.map)


@pytest.mark.parametrize("blank", [UNSEEN, np.nan, -999.0])
def test_blanks_return_as_they_were_even_from_tiles_left_out(workspace, tiled, blank):
    values = noise(8, np.float32)
    values[30:200] = blank
    write_map(workspace.map, values, ORDERING="NESTED", BAD_DATA=-999.0)
    folder = tiled()
    assert len(list(folder.rglob("Npix*"))) == 10
    assert table_bytes(workspace.ungrid(folder)) == table_bytes(workspace.map)


def test_scaling_nulls_and_keywords_return(workspace, tiled):
    keywords = {"TSCAL1": 0.5, "TZERO1": 10, "TNULL1": 3, "POLCCONV": "IAU", "COORDSYS": "C", "RADESYS": "FK5"}
    write_map(workspace.map, index_map(4, np.int16), primary={"OBSERVER": "A. " * 40 + "Person"}, **keywords)
    assert table_bytes(workspace.ungrid(tiled())) == table_bytes(workspace.map)
    assert {key: read(workspace.back, 1)[1][key] for key in keywords} == keywords
    assert read(workspace.back)[1]["OBSERVER"].endswith("A. Person")


def test_a_deep_healsparse_map_returns(workspace, tiled):
    sparse = healsparse.HealSparseMap.make_empty(128, 2**15, np.int32)
    pixels = np.r_[5_000_000:5_000_900, 7_000_000]
    sparse[pixels] = np.arange(901, dtype=np.int32)
    sparse.write(workspace.map)
    table = read(workspace.ungrid(tiled(frame="equatorial", tile_width=64)), 1)[0]
    np.testing.assert_array_equal([table.field(0), table.field(1)], [pixels, np.arange(901)])


def test_every_command_reads_it(workspace, tiled):
    values = index_map(32)
    folder = foreign(workspace.folder / "survey", values, 16)
    assert len(assert_shows_map(*read(workspace.grid(folder)), values, nest=True)) == len(values)
    shown = assert_shows_map(*read(workspace.grid(folder, region=(45, 40, 8))), values, nest=True)
    assert set(healpy.query_disc(32, healpy.ang2vec(45, 40, lonlat=True), np.radians(8), nest=True)) <= set(shown)
    ring = read(workspace.ungrid(folder, ordering="ring", nside=8), 1)[0].field(0)
    np.testing.assert_array_equal(ring, healpy.ud_grade(values, 8, order_in="NESTED", order_out="RING"))
    assert hpxtool.info(tiled(folder, tile_width=32), stats=True)["columns"][0]["max"] == values[-1]


def test_a_region_reads_only_its_tiles(workspace):
    folder = foreign(workspace.folder / "survey", index_map(8))
    (folder / "Norder1/Dir0/Npix47.fits").write_bytes(b"lost")
    workspace.grid(folder, region=(45, 40, 5))
    workspace.refuses(r"Npix47.fits is not a FITS file", source=folder)


def test_tiles_may_be_missing_trimmed_gzipped_or_compressed(workspace):
    values = index_map(8, np.int16)
    folder = foreign(workspace.folder / "survey", values, leaving_out=[5], BLANK=-1)
    first, second, third = (folder / f"Norder1/Dir0/Npix{index}.fits" for index in range(3))
    tile = np.frombuffer(first.read_bytes()[2880:], ">i2").reshape(4, 4)
    cards = {"BLANK": -1, "TRIM1": 1, "TRIM2": 2, "ONAXIS1": 4, "ONAXIS2": 4}
    fits.writeto(first, tile[2:, 1:3], fits.Header(cards), overwrite=True)
    second.write_bytes(gzip.compress(second.read_bytes()))
    packed = np.frombuffer(third.read_bytes()[2880:], ">i2").reshape(4, 4)
    fits.CompImageHDU(packed.astype("i2"), fits.Header({"BLANK": -1})).writeto(f"{third}.fz")
    third.unlink()
    table = read(workspace.ungrid(folder), 1)[0]
    expected = sorted([*tile[2:, 1:3].ravel(), *range(16, 80), *range(96, 768)])
    assert table["PIXEL"].tolist() == table["VALUE"].tolist() == expected


def test_missing_integer_tiles_are_blank_even_without_a_blank_keyword(workspace):
    values = index_map(8, np.uint8)
    table = read(workspace.ungrid(foreign(workspace.folder / "survey", values, leaving_out=[0])), 1)[0]
    np.testing.assert_array_equal([table["PIXEL"], table["VALUE"]], [np.arange(16, 768), values[16:]])


def test_an_incomplete_copy_is_a_warning(workspace, tiled):
    write_map(workspace.map, noise(16))
    folder = tiled()
    (folder / "Norder1/Dir0/Npix9.fits").unlink()
    with pytest.warns(hpxtool.HpxWarning, match="lacks 1 of the 48 deepest tiles"):
        workspace.ungrid(folder)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hips_tile_format": "jpeg png"}, "only JPEG and PNG tiles, which hold colours"),
        ({"dataproduct_type": "catalog"}, "type catalog"),
        ({"hips_order": None}, "no hips_order"),
        ({"hips_order": "deep"}, "should be a whole number"),
        ({"hips_order": 5}, "no FITS tile in Norder5"),
        ({"hips_tile_width": 512}, "4 pixels wide, but hips_tile_width is 512"),
    ],
)
def test_other_kinds_are_refused(workspace, changes, message):
    folder = foreign(workspace.folder / "survey", noise(4))
    set_properties(folder, **changes)
    workspace.refuses(message, source=folder)


def test_tiles_that_disagree_or_are_cut_short_are_refused(workspace):
    folder = foreign(workspace.folder / "survey", noise(4))
    last = folder / "Norder0/Dir0/Npix11.fits"
    last.write_bytes(last.read_bytes()[:-8])
    workspace.refuses("cut short", source=folder)
    fits.writeto(last, np.zeros((4, 4), np.int16), overwrite=True)
    workspace.refuses("differs from the first tile", source=folder)
    fits.writeto(last, np.zeros((2, 4)), overwrite=True)
    workspace.refuses("4 x 2 pixels", source=folder)


@pytest.mark.filterwarnings("ignore")
def test_a_hips_from_reproject_has_each_value_where_its_image_had(workspace):
    need(find_spec("reproject"), "reproject")
    from reproject import reproject_interp
    from reproject.hips import reproject_to_hips

    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30, "CRVAL2": 20, "CRPIX1": 10, "CRPIX2": 10})
    lon, lat = wcs.wcs_pix2world(*np.indices((20, 20))[::-1], 0)
    options = {"coord_system_out": "equatorial", "reproject_function": reproject_interp, "level": 1, "tile_size": 32}
    reproject_to_hips((lon + 3 * lat, wcs), output_directory=workspace.folder / "survey", **options)
    table = read(workspace.ungrid(workspace.folder / "survey"), 1)[0]
    lon, lat = healpy.pix2ang(64, table["PIXEL"], nest=True, lonlat=True)
    assert len(table) > 400
    assert np.median(np.abs(table.field(1) - lon - 3 * lat)) < 0.01


def test_fields_that_end_at_a_lower_order_get_a_warning(workspace, tiled):
    write_partial(workspace.map, 256, [0, 700_000], np.ones(2, np.float32), ORDERING="NESTED")
    folder = tiled(tile_width=64)
    properties = folder / "properties"
    properties.write_text(properties.read_text().replace("hpxtool", "another"))
    assert "Warning" not in messages_of(workspace.ungrid, folder)
    (folder / "Norder2" / "Dir0" / "Npix0.fits").unlink()
    assert "fields that end at order 1, in 1 tile" in messages_of(workspace.ungrid, folder)
