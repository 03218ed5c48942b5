"""`stamps`, compared with `astropy.wcs` and healpy."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import support
from tests.reprojection.skies import blob, centres, image_header, moved, positions, smooth, unit_vectors, write_image
from tests.support import UNSEEN, noise, write_map

CENTRES = [(83.6, 22.0), (0.0, 0.3), (359.9, -45.0), (10.0, 90.0), (200.0, -90.0)]


@pytest.fixture
def catalogue(tmp_path):
    (tmp_path / "in.csv").write_text("ra,dec\n" + "".join(f"{lon},{lat}\n" for lon, lat in CENTRES) + ",4\n")
    return tmp_path / "in.csv"


def positions_of_planes(path):
    """Return the longitudes and latitudes of every stamp's pixels, as the file tells a reader to find them."""
    header, found = fits.getheader(path), []
    for centre in fits.getdata(path, "POSITIONS").tolist()[: len(CENTRES)]:
        header["CRVAL1"], header["CRVAL2"] = centre
        found.append(WCS(header).celestial.all_pix2world(*np.indices((header["NAXIS1"],) * 2)[::-1], 0))
    return np.moveaxis(found, 1, 0)


@pytest.mark.parametrize("size", [8, 15, 101])
@pytest.mark.parametrize("frame", ["galactic", "equatorial"])
@pytest.mark.parametrize("method", ["nearest", "bilinear"])
def test_each_plane_shows_the_map_where_its_wcs_says(workspace, catalogue, size, frame, method):
    values = noise(64)
    write_map(workspace.map, {"T": values}, COORDSYS="G")
    hpxtool.stamps(workspace.map, catalogue, workspace.image, size=size, pixel_size=0.37, method=method, to_frame=frame)
    support.assert_verifies(workspace.image)
    (cube, header), (lon, lat) = (
        support.read(workspace.image),
        moved(*positions_of_planes(workspace.image), frame, "galactic"),
    )
    assert (header["CRPIX1"], header["CDELT1"], header["CDELT2"]) == ((size + 1) / 2, -0.37, 0.37)
    assert_allclose(
        np.array(fits.getdata(workspace.image, "POSITIONS").tolist()[:3]).T,
        moved(*np.array(CENTRES[:3]).T, "equatorial", frame),
        atol=1e-9,
    )
    if method == "nearest":
        assert_array_equal(cube[:-1], values[healpy.ang2pix(64, lon, lat, lonlat=True)])
    else:
        assert_allclose(cube[:-1], healpy.get_interp_val(values, lon, lat, lonlat=True), atol=1e-8)
    assert np.isnan(cube[-1]).all()


def test_a_stack_divides_each_pixel_by_its_own_count(workspace, tmp_path, catalogue):
    write_map(
        workspace.map, {"T": np.where(noise(16) > 0, noise(16), UNSEEN), "N": np.arange(3072, dtype="i2")}, COORDSYS="C"
    )
    for name, stack in (("cubes.npy", False), ("stack.fits", True), ("stack.npy", True)):
        hpxtool.stamps(workspace.map, catalogue, tmp_path / name, size=7, stack=stack)
    cubes = np.ma.masked_invalid(np.load(tmp_path / "cubes.npy"))
    expected = np.stack([cubes.mean(axis=1).filled(np.nan), cubes.count(axis=1)], axis=1)
    assert cubes.shape == (2, 6, 7, 7)
    assert expected[0, 1].min() < expected[1, 1].min() == 5
    assert_allclose(np.load(tmp_path / "stack.npy"), expected)
    found = [fits.getdata(tmp_path / "stack.fits", name) for name in ("T", "T_COUNT", "N", "N_COUNT")]
    assert_allclose(found, expected.reshape(4, 7, 7))


@pytest.mark.parametrize("method", ["bilinear", "area"])
@pytest.mark.parametrize("convention", ["IAU", "COSMO"])
def test_q_and_u_refer_to_the_axes_of_the_stamp(workspace, tmp_path, method, convention):
    """The polarisation is radial around a point near the map's pole, where north turns quickly."""
    (lon, lat), centre = centres(256), (30, 84)
    east, north = (unit_vectors(*centre) @ unit_vectors(*each) for each in ((lon + 90, 0 * lat), (lon, lat + 90)))
    doubled, sign = 2 * np.arctan2(east, north), 1 if convention == "IAU" else -1
    write_map(
        workspace.map,
        {"Q_STOKES": np.cos(doubled), "U_STOKES": sign * np.sin(doubled)},
        COORDSYS="G",
        POLCCONV=convention,
    )
    (tmp_path / "in.csv").write_text("glon,glat\n30,84\n")
    hpxtool.stamps(
        workspace.map,
        tmp_path / "in.csv",
        tmp_path / "o.npy",
        size=11,
        pixel_size=0.7,
        method=method,
        to_frame="equatorial",
    )
    ys, xs = np.indices((11, 11)) - 5
    expected, is_outer = 2 * np.arctan2(-xs, ys), np.hypot(ys, xs) > 3
    assert_allclose(
        np.load(tmp_path / "o.npy")[:, 0, is_outer],
        np.array([np.cos(expected), sign * np.sin(expected)])[:, is_outer],
        atol=0.03,
    )


def test_an_extensive_column_keeps_its_total(workspace, catalogue):
    blobs = np.array([blob(*centres(128), centre, 1) for centre in CENTRES]) * healpy.nside2pixarea(128)
    write_map(workspace.map, {"PROB": blobs.sum(axis=0)}, COORDSYS="C")
    hpxtool.stamps(workspace.map, catalogue, workspace.image, size=13, pixel_size=1)
    assert_allclose(fits.getdata(workspace.image)[:-1].sum(axis=(1, 2)), blobs.sum(axis=1), rtol=1e-5)


def test_an_ordinary_image_gives_stamps_too(workspace, catalogue):
    header = image_header("TAN", (80, 80), 0.2, CENTRES[0], ("RA--", "DEC-"))
    write_image(workspace.map, smooth(*positions(header)), header)
    hpxtool.stamps(workspace.map, catalogue, workspace.image, size=9)
    cube = fits.getdata(workspace.image)
    assert_allclose(cube[0], smooth(*positions_of_planes(workspace.image)[:, 0]), atol=1e-4)
    assert np.isnan(cube[1:]).all()


def test_an_empty_catalogue_is_refused(workspace, tmp_path):
    (tmp_path / "in.csv").write_text("ra,dec\n")
    with pytest.raises(hpxtool.InputError, match="has no rows"):
        hpxtool.stamps(write_map(workspace.map, {"T": noise(2)}, COORDSYS="C"), tmp_path / "in.csv", workspace.image)
