"""The faces and the double pixelisation."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import support
from tests.support import UNSEEN, assert_shows_map, assert_verifies, index_map, noise, read, write_map

SIZES = [(1, False), (2, True), (3, False), (8, False), (64, True)]


def write(workspace, values, nest=False):
    write_map(workspace.map, values, ORDERING="NESTED" if nest else "RING")


def labels(lon, lat):
    """One hashable label for each distinct point of the sphere."""
    return list(map(tuple, np.rint(healpy.ang2vec(lon, lat, lonlat=True) * 1e6 + 0.123).astype(int).tolist()))


def points(path):
    """The label and the value of every filled or on-sky pixel of every image in a file."""
    with fits.open(path, memmap=False) as hdus:
        for hdu in (hdu for hdu in hdus if hdu.data is not None):
            lon, lat = support.pixel_positions(hdu.header, hdu.data.shape)
            on_sky = np.isfinite(lat)
            assert on_sky[~np.isnan(hdu.data)].all()
            yield from zip(labels(lon[on_sky], lat[on_sky]), hdu.data[on_sky].tolist(), strict=True)


def touching(nside, nest):
    """The pixels that touch each corner."""
    corners = healpy.boundaries(nside, np.arange(12 * nside**2), nest=nest).transpose(0, 2, 1).reshape(-1, 3)
    found = {}
    for at, label in enumerate(labels(*healpy.vec2ang(corners, lonlat=True))):
        found.setdefault(label, []).append(at // 4)
    return found


def test_the_planes_at_nside_1(workspace):
    write(workspace, index_map(1))
    planes = np.nan_to_num(read(workspace.cubeface(fill="blank"))[0], nan=-1)[:, ::-1]
    # The top, left, right and bottom of each.
    assert planes.reshape(6, 9)[:, 1::2].tolist() == [
        [2, 1, 3, 0], [0, 5, 4, 8], [1, 6, 5, 9], [2, 7, 6, 10], [3, 4, 7, 11], [8, 9, 11, 10],
    ]  # fmt: skip
    assert (planes.reshape(6, 9)[:, ::2] == -1).all()


@pytest.mark.parametrize(("nside", "nest"), SIZES)
@pytest.mark.parametrize("options", [{"faces": 6, "extensions": True}, {"layout": "upright", "center": 90}], ids=str)
def test_corners_are_the_mean_of_what_touches_them_and_flux_is_conserved(workspace, nside, nest, options):
    values = noise(nside) + 5
    write(workspace, values, nest)
    distinct = {}
    for label, value in points(workspace.draw(**options)):
        assert distinct.setdefault(label, value) == value
    assert len(distinct) == 24 * nside**2 + 2
    corners = touching(nside, nest)
    assert_allclose([distinct[label] for label in corners], [values[each].mean() for each in corners.values()], 1e-14)
    weighted = sum(value * len(corners.get(label, "four")) / 4 for label, value in distinct.items())
    assert weighted / 2 == pytest.approx(values.sum(), rel=1e-12)


@pytest.mark.parametrize("options", [{"faces": 6, "extensions": True}, {"layout": "upright"}], ids=str)
@pytest.mark.usefixtures("any_band_size")
def test_means_ignore_blanks_and_do_not_overflow(workspace, options):
    values = np.where(noise(6) > 0, np.nan, np.abs(noise(6, seed=1)) * 1e307 + 1.4e308)
    write(workspace, np.nan_to_num(values, nan=UNSEEN))
    corners = touching(6, False)
    for label, value in points(workspace.draw(**options)):
        if label in corners:
            valid = values[corners[label]][~np.isnan(values[corners[label]])]
            assert value == pytest.approx((valid / len(valid)).sum() if len(valid) else np.nan, nan_ok=True)


@pytest.mark.parametrize("nside", [1, 2, 5])
@pytest.mark.parametrize("options", [{"faces": 6, "extensions": True}, {"layout": "upright", "center": 180}], ids=str)
def test_integers_copy_the_pixel_to_the_west(workspace, nside, options):
    write(workspace, index_map(nside, np.int32))
    distinct = dict(points(workspace.draw(**options)))
    assert read(workspace.image, -1, raw=True)[1]["BITPIX"] == 32
    lon, lat = healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    on_ring = np.array([np.count_nonzero(lat == each) for each in lat])
    assert [distinct[label] for label in labels(lon + 180 / on_ring, lat)] == list(range(12 * nside**2))
    assert [distinct[label] for label in labels(np.zeros(2), np.array([90, -90]))] == [0, 12 * nside**2 - 4]


@pytest.mark.parametrize(("nside", "nest"), SIZES)
@pytest.mark.parametrize("faces", [6, 12])
def test_extensions_are_the_planes_of_the_stack_each_with_a_complete_wcs(workspace, nside, nest, faces):
    values = index_map(nside)
    write(workspace, values, nest)
    stack, _ = read(workspace.cubeface(faces=faces))
    assert_verifies(workspace.image)
    assert_verifies(workspace.cubeface(faces=faces, extensions=True))
    seen = set()
    for number, plane in enumerate(stack):
        image, header = read(workspace.image, number + 1)
        assert_array_equal(image, plane)
        assert np.isfinite(support.pixel_positions(header, image.shape)).all()
        seen.update(assert_shows_map(image, header, values, nest=nest))
    assert len(seen) == len(values)


@pytest.mark.parametrize("nside", [1, 3, 8])
def test_the_stacks_wcs_is_right_or_nan_and_the_alternates_cover_the_poles(workspace, nside):
    write(workspace, index_map(nside))
    stack, header = read(workspace.cubeface())
    workspace.cubeface(extensions=True)
    y, x = np.indices(stack.shape[1:]).reshape(2, -1)
    for plane, key in enumerate("N    S"):
        true = np.array(support.pixel_positions(read(workspace.image, plane + 1)[1], stack.shape[1:])).reshape(2, -1)
        lon, lat, _ = WCS(header).wcs_pix2world(x, y, np.full(len(x), plane), 0)
        known = np.isfinite(lat)
        assert known.all() if key == " " else nside**2 <= known.sum() < len(known)
        assert labels(lon[known], lat[known]) == labels(*true[:, known])
        assert labels(*WCS(header, key=key).wcs_pix2world(x, y, np.full(len(x), plane), 0)[:2]) == labels(*true)


def test_twelve_faces_are_the_base_pixels_with_nothing_added(workspace):
    write(workspace, index_map(4, np.int16), nest=True)
    stack, header = read(workspace.cubeface(faces=12))
    facet, row, col = np.indices((12, 4, 4))
    assert_array_equal(stack, healpy.xyf2pix(4, 3 - col, row, facet, nest=True))
    assert (stack.dtype.name, "BLANK" in header, WCS(header).has_celestial) == ("int16", False, False)


@pytest.mark.parametrize("dtype", ["f4", "f8", "u1", "i1", "u2", "i4", "u8", "?"])
@pytest.mark.parametrize("faces", [6, 12])
def test_npy_holds_the_true_values_in_native_order(workspace, dtype, faces):
    write(workspace, index_map(2, dtype))
    hpxtool.cubeface(workspace.map, workspace.folder / "faces.npy", faces=faces)
    array = np.load(workspace.folder / "faces.npy")
    assert array.dtype == np.dtype(dtype)
    assert_array_equal(array, read(workspace.cubeface(faces=faces))[0])


def test_npy_stacks_columns_in_a_type_that_holds_them_all(workspace):
    mask = support.fits_column("MASK", index_map(1, np.uint8), null=3)
    write(workspace, [support.fits_column("T", index_map(1, np.float32)), mask])
    hpxtool.cubeface(workspace.map, workspace.folder / "faces.npy", faces=12)
    array = np.load(workspace.folder / "faces.npy")
    assert (array.shape, array.dtype) == ((2, 12, 1, 1), np.float32)
    assert_array_equal(array.reshape(2, 12), [range(12), np.where(index_map(1) == 3, np.nan, index_map(1))])
    write(workspace, {"T": index_map(1), "N": index_map(1, np.int64) + 2**60})
    with pytest.raises(hpxtool.InputError, match="cannot hold exactly"):
        hpxtool.cubeface(workspace.map, workspace.folder / "other.npy")


def test_a_mean_that_would_round_integers_is_refused(workspace):
    write(workspace, index_map(1, np.int64) + 2**53)
    workspace.refuses('fill="copy"', hpxtool.cubeface, fill="mean")


def test_options_that_do_not_go_together_say_why(workspace):
    write(workspace, index_map(1))
    workspace.refuses("no added points", hpxtool.cubeface, error=hpxtool.OptionError, faces=12, fill="copy")
    with pytest.raises(hpxtool.OptionError, match="one array"):
        hpxtool.cubeface(workspace.map, workspace.folder / "faces.npy", extensions=True)
