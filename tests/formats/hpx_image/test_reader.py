"""`ungrid` on images that others wrote or edited."""

import warnings

import healpy
import numpy as np
import pytest
from astropy.convolution import Gaussian2DKernel, convolve
from astropy.io import fits
from astropy.nddata import Cutout2D
from astropy.wcs import WCS
from numpy.testing import assert_array_equal

import hpxtool
from tests import support
from tests.support import UNSEEN, index_map, read, write_map

LAYOUTS = [{"facet4": mode} for mode in ("duplicate", "split", "join", "join-upper-right")] + [
    {"layout": name} for name in ("north", "south", "upright")
]


def save(path, data, header):
    fits.PrimaryHDU(data, header).writeto(path, overwrite=True)


def column(path):
    return read(path, 1)[0].field(-1)


@pytest.mark.parametrize("flags", [[], ["-q1"], ["-q2"], ["-xn"], ["-xn", "-q3"], ["-xs"], ["-xs", "-q1"]], ids=str)
@pytest.mark.parametrize(("nside", "ordering"), [(1, "RING"), (6, "RING"), (64, "NESTED")])
def test_images_by_hpxcvt_return_to_their_map(workspace, flags, nside, ordering):
    values = index_map(nside, np.float32)
    values[3] = UNSEEN
    support.hpxcvt(write_map(workspace.map, values, ORDERING=ordering), workspace.image, *flags)
    assert_array_equal(column(workspace.ungrid()), values)
    assert [read(workspace.back, 1)[1][key] for key in ("ORDERING", "COORDSYS")] == [ordering, "G"]


def test_the_correction_of_hpxcvt_is_announced_optional_and_made_once(workspace):
    support.hpxcvt(write_map(workspace.map, index_map(1, np.float32)), workspace.image, "-xn")
    assert_array_equal(column(workspace.ungrid(trust_wcs=True)), [2, 3, 0, 1, 6, 7, 4, 5, 10, 11, 8, 9])
    with pytest.warns(hpxtool.HpxNotice, match="180 degrees"):
        workspace.ungrid()
    fits.setval(workspace.back, "COMMENT", value="once made by HPXcvt", ext=1)
    workspace.grid(workspace.back, layout="north")
    assert_array_equal(column(workspace.ungrid()), index_map(1))


@pytest.mark.parametrize("options", LAYOUTS, ids=str)
@pytest.mark.parametrize("digits", [4, 17])
def test_the_wcs_alone_is_enough_even_if_rounded(workspace, options, digits):
    write_map(workspace.map, index_map(6))
    image, header = read(workspace.grid(center=270, **options))
    bare = WCS(header).to_header()
    bare.update({key: float(f"{value:.{digits}g}") for key, value in bare.items() if key[:2] in ("CD", "PC")})
    save(workspace.image, image, bare)
    assert_array_equal(column(workspace.ungrid()), index_map(6))


@pytest.mark.parametrize("faces", [6, 12])
@pytest.mark.parametrize("extensions", [False, True])
def test_faces_are_recognised_without_the_private_keywords(workspace, faces, extensions):
    write_map(workspace.map, {"A": index_map(4), "B": index_map(4, np.int32)})
    with fits.open(workspace.cubeface(faces=faces, extensions=extensions), "update") as hdus:
        for hdu in hdus:
            del hdu.header["HPX*"]
    assert support.table_bytes(workspace.ungrid()) == support.table_bytes(workspace.map)


@pytest.mark.parametrize("options", [{}, {"layout": "south"}, {"layout": "upright"}], ids=str)
@pytest.mark.parametrize("form", ["flipped", "transposed", "axes swapped", "CD", "CROTA2"])
def test_equivalent_headers_give_the_same_map(workspace, options, form):
    write_map(workspace.map, index_map(4))
    image, header = read(workspace.grid(**options))
    wcs = WCS(header)
    matrix = wcs.pixel_scale_matrix
    if form == "flipped":
        image, matrix = image[:, ::-1], matrix * [-1, 1]
    elif form == "transposed":
        image, matrix, wcs.wcs.crpix = image.T, matrix[:, ::-1], wcs.wcs.crpix[::-1].copy()
    elif form == "axes swapped":
        wcs = wcs.swapaxes(0, 1)
        image, matrix = image.T, wcs.pixel_scale_matrix
    bare = wcs.to_header()
    del bare["PC*"], bare["CDELT*"]
    if form == "CROTA2":
        bare.update(CDELT1=header["CDELT1"], CDELT2=header["CDELT2"], CROTA2=0 if options else 45)
    else:
        bare.update({f"CD{i + 1}_{j + 1}": matrix[i, j] for i in (0, 1) for j in (0, 1)})
    save(workspace.image, image, bare)
    assert_array_equal(column(workspace.ungrid()), index_map(4))


@pytest.mark.parametrize(
    "change",
    [
        {"CRPIX1": 20.8},
        {"CRVAL1": 10.0},
        {"CRVAL1": 45.0},
        {"CRVAL2": 5.0},
        {"CDELT1": -8.0, "CDELT2": 8.0},
        {"CDELT1": 0.0},
        {"PC1_2": 0.7},
        {"PV2_1": 6},
        {"LONPOLE": 180.0},
        {"LATPOLE": -90.0},
        {"CUNIT1": "rad"},
        {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"},
        {"CTYPE1": "X", "CTYPE2": "Y"},
    ],
    ids=str,
)
def test_an_image_off_the_grid_is_refused(workspace, change):
    write_map(workspace.map, index_map(8))
    image, header = read(workspace.grid())
    header.update(change)
    save(workspace.image, image, header)
    workspace.refuses("not on a HEALPix grid", hpxtool.ungrid, workspace.image)


def test_other_things_that_are_no_grid_are_refused(workspace):
    write_map(workspace.map, index_map(3))
    workspace.refuses("power of two", hpxtool.ungrid, workspace.grid(), ordering="nested")
    fits.setval(workspace.image, "HPXVER", value=3)
    workspace.refuses("Upgrade hpxtool", hpxtool.ungrid, workspace.image)
    stack, header = read(workspace.cubeface())
    save(workspace.image, stack[3], header)
    workspace.refuses("not 6 whole faces", hpxtool.ungrid, workspace.image)
    save(workspace.image, stack, support.celestial(header).to_header())
    workspace.refuses("no CTYPE3", hpxtool.ungrid, workspace.image)


def test_a_pixel_blanked_by_hand_returns_unseen_beside_a_true_nan(workspace):
    values = index_map(2, np.float32)
    values[1] = np.nan
    write_map(workspace.map, values)
    with fits.open(workspace.grid(), "update") as hdus:
        hdus[0].data[hdus[0].data == 5] = np.nan
        hdus[0].data[hdus[0].data == 7] = 70
    values[[5, 7]] = UNSEEN, 70
    assert_array_equal(column(workspace.ungrid()), values)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "u2", "?"])
def test_integers_that_astropy_saved_as_floats_are_narrowed_again(workspace, dtype):
    values = (index_map(8, int) % 256).astype(dtype)
    write_map(workspace.map, values)
    image, header = read(workspace.grid())
    if image.dtype.kind == "f":
        header.remove("BLANK", ignore_missing=True)
    save(workspace.image, image, header)
    assert support.table_bytes(workspace.ungrid()) == support.table_bytes(workspace.map)


@pytest.mark.parametrize(("new", "form"), [(np.nan, "B"), (0.5, "E"), (300, "E")])
def test_edited_integers_lose_nothing(workspace, new, form):
    write_map(workspace.map, index_map(1, np.uint8))
    image, header = read(workspace.grid())
    header.remove("BLANK", ignore_missing=True)
    save(workspace.image, np.where(image == 2, np.float32(new), image), header)
    table, header = read(workspace.ungrid(), 1)
    assert (header["TFORM1"], table["T"][2]) == (form, header["TNULL1"] if np.isnan(new) else new)


@pytest.mark.parametrize(
    ("y", "x", "new", "kept"),
    [
        (0, 0, -1, False),
        (3, 3, -1, True),
        (16, 16, -1, True),
        (0, 3, -1, True),
        (16, 19, -1, False),
        (3, 3, np.nan, True),
    ],
)
def test_the_copy_with_sky_coordinates_decides(workspace, y, x, new, kept):
    write_map(workspace.map, index_map(4))
    image, header = read(workspace.grid())
    expected, pixel = index_map(4), int(image[y, x])
    image[y, x] = new
    save(workspace.image, image, header)
    with pytest.warns(hpxtool.HpxWarning, match="^1 pixel of T had copies that disagree"):
        workspace.ungrid()
    if kept:
        expected[pixel] = np.nan_to_num(new, nan=UNSEEN)
    assert_array_equal(column(workspace.back), expected)


def test_disagreements_on_shared_edges_are_counted(workspace):
    write_map(workspace.map, index_map(4))
    stack, header = read(workspace.cubeface())
    stack[1, -1] = -1
    save(workspace.image, stack, header)
    with pytest.warns(hpxtool.HpxWarning, match="^4 pixels"):
        assert_array_equal(column(workspace.ungrid()), index_map(4))


@pytest.mark.parametrize("options", [{"facet4": "split"}, {"layout": "north"}, {"layout": "upright"}], ids=str)
@pytest.mark.parametrize("ordering", ["ring", "nested"])
@pytest.mark.usefixtures("any_band_size")
def test_a_cutout2d_becomes_a_partial_map(workspace, options, ordering):
    write_map(workspace.map, index_map(16), ORDERING=ordering)
    image, header = read(workspace.grid(**options))
    cut = Cutout2D(image, (30, 41), (27, 38), WCS(header))
    save(workspace.image, cut.data, cut.wcs.to_header())
    header.update(cut.wcs.to_header())
    expected = support.assert_shows_map(cut.data, header, index_map(16), nest=ordering == "nested")
    table, header = read(workspace.ungrid(ordering=ordering), 1)
    assert_array_equal([table["PIXEL"], table.field(1)], [expected, expected])
    full = np.where(np.isin(index_map(16), expected), index_map(16), UNSEEN)
    assert_array_equal(healpy.read_map(workspace.back, nest=None), full)
    assert_array_equal(column(workspace.ungrid(ordering=ordering, partial=False)), full)


def test_one_face_of_integers_is_a_partial_map(workspace):
    write_map(workspace.map, index_map(2, np.int16), ORDERING="NESTED")
    workspace.cubeface(faces=12, extensions=True)
    assert read(workspace.ungrid(hdu="T_FACE6"), 1)[0].tolist() == [[pixel, pixel] for pixel in range(24, 28)]
    table, header = read(workspace.ungrid(hdu=7, partial=False), 1)
    assert np.flatnonzero(table["T"] != header["TNULL1"]).tolist() == [24, 25, 26, 27]


@pytest.mark.parametrize(("dtype", "kind"), [("f4", "GZIP_2"), ("i4", "RICE_1")])
@pytest.mark.parametrize("options", [{}, {"faces": 6}], ids=str)
def test_tile_compressed_images_are_read(workspace, dtype, kind, options):
    write_map(workspace.map, index_map(8, dtype), TELESCOP="mine")
    image, header = read(workspace.draw(**options), raw=True)
    support.write_hdus(workspace.image, fits.CompImageHDU(image, header, compression_type=kind, quantize_level=0))
    assert support.table_bytes(workspace.ungrid()) == support.table_bytes(workspace.map)
    assert read(workspace.back, 1)[1]["TELESCOP"] == "mine"
    support.assert_verifies(workspace.back)


def test_a_foreign_stokes_cube_becomes_named_columns_in_its_own_system(workspace):
    write_map(workspace.map, {"Q": index_map(2), "U": -index_map(2)}, COORDSYS="C")
    cube, header = read(workspace.grid(cube=True))
    del header["HPX*"]
    header.update(RADESYS="FK4", EQUINOX=1950.0)
    save(workspace.image, cube, header)
    table, header = read(workspace.ungrid(), 1)
    assert (table.names, header["RADESYS"], header["EQUINOX"]) == (["Q_STOKES", "U_STOKES"], "FK4", 1950)
    assert_array_equal(table["U_STOKES"], -index_map(2))


def test_integers_edited_beyond_their_type_keep_the_wider_one(workspace):
    write_map(workspace.map, (index_map(8, int) % 256).astype(np.uint8))
    with fits.open(workspace.grid(facet4="join"), "update", do_not_scale_image_data=True) as hdus:
        hdus[0].data[hdus[0].data == 7] = 700
    with pytest.warns(hpxtool.HpxNotice, match="keeps the image's type"):
        assert_array_equal(column(workspace.ungrid()), np.where(index_map(8) % 256 == 7, 700, index_map(8) % 256))


def test_missing_columns_and_foreign_hdus_do_not_pass_in_silence(workspace):
    write_map(workspace.map, {"A": index_map(1), "B": index_map(1)})
    content = workspace.grid().read_bytes()
    for size in (len(content) - 2800, len(content) // 2 + 800):
        workspace.image.write_bytes(content[:size])
        workspace.refuses("cut short", hpxtool.ungrid, workspace.image)
    workspace.image.write_bytes(content[: len(content) // 2])
    with pytest.warns(hpxtool.HpxWarning, match="written with 2 columns but has 1"):
        workspace.ungrid()
    workspace.image.write_bytes(content)
    fits.append(workspace.image, np.zeros((3, 3)))
    with pytest.warns(hpxtool.HpxNotice, match="Left out HDU 2"):
        assert read(workspace.ungrid(), 1)[0].names == ["A", "B"]


@pytest.mark.parametrize("copied", [0, 1])
def test_an_added_image_comes_last_under_its_own_name(workspace, copied):
    write_map(workspace.map, {"I": index_map(2), "Q": index_map(2) + 1, "U": index_map(2) + 2})
    image, header = read(workspace.grid(), copied)
    with fits.open(workspace.image, "append") as hdus:
        hdus.append(fits.ImageHDU(image + 50, header, name="P"))
    table = read(workspace.ungrid(), 1)[0]
    assert (table.names, list(table[0])) == (["I", "Q", "U", "P"], [0, 1, 2, 50 + copied])


def test_a_smoothed_masked_map_is_read_but_a_shifted_one_is_not(workspace):
    latitude = healpy.pix2ang(32, np.arange(12288), lonlat=True)[1]
    write_map(workspace.map, np.where(np.abs(latitude) > 25, support.noise(32), UNSEEN))
    image, header = read(workspace.grid(facet4="join"))
    with warnings.catch_warnings(action="ignore"):
        save(workspace.image, convolve(image, Gaussian2DKernel(1), fill_value=np.nan), header)
    with pytest.warns(hpxtool.HpxWarning, match="data off the sky"):
        assert (column(workspace.ungrid())[np.abs(latitude) > 25] != UNSEEN).all()
    for shift in ((0, 2), (2, 0), (1, 1)):
        save(workspace.image, np.roll(image, shift, (0, 1)), header)
        workspace.refuses("trust_wcs=True", hpxtool.ungrid, workspace.image)
