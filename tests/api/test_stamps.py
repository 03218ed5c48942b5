"""`stamps`, compared with `astropy.wcs` and healpy."""

import healpy
import numpy as np
import pandas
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


def test_an_empty_row_that_has_no_plane_is_counted(workspace, tmp_path):
    pandas.DataFrame({"ra": [150, None, 30], "dec": [40, None, -20]}).to_csv(tmp_path / "in.csv", index=False)
    write_map(workspace.map, {"T": noise(2)}, COORDSYS="C")
    with pytest.warns(hpxtool.HpxNotice, match="all empty were left out: 1"):
        hpxtool.stamps(workspace.map, tmp_path / "in.csv", tmp_path / "o.npy", size=3)
    assert len(np.load(tmp_path / "o.npy")) == 2


@pytest.fixture
def cube(workspace, catalogue):
    write_map(workspace.map, {"T": smooth(*centres(64)), "OTHER": noise(64)}, COORDSYS="C")
    hpxtool.stamps(workspace.map, catalogue, workspace.image, size=21, pixel_size=0.5, method="bilinear")
    return workspace.image


@pytest.mark.parametrize("row", range(len(CENTRES)))
def test_one_stamp_is_read_at_its_position(cube, tmp_path, row):
    hpxtool.reproject(cube, tmp_path / "back.fits", select={"row": row}, nside=64, method="bilinear", partial=True)
    back = fits.getdata(tmp_path / "back.fits")
    assert healpy.ang2pix(64, *CENTRES[row], lonlat=True) in back["PIXEL"]
    assert_allclose(back["T"].ravel(), smooth(*healpy.pix2ang(64, back["PIXEL"], lonlat=True)), atol=0.02)


@pytest.mark.parametrize("convention", ["IAU", "COSMO"])
@pytest.mark.parametrize("columns", [None, "Q_STOKES", "U_STOKES"])
def test_the_q_and_u_of_one_stamp_return_to_the_local_north(workspace, catalogue, tmp_path, convention, columns):
    values = {"Q_STOKES": 1.0, "U_STOKES": 0.5}
    constants = {name: np.full(3072, value) for name, value in values.items()}
    write_map(workspace.map, constants, COORDSYS="C", POLCCONV=convention)
    hpxtool.stamps(workspace.map, catalogue, workspace.image, size=21, pixel_size=1, method="nearest")
    hpxtool.reproject(workspace.image, tmp_path / "o.fits", select="row=2", nside=32, method="nearest", columns=columns)
    back = fits.getdata(tmp_path / "o.fits")
    for name in [columns] if columns else values:
        assert_allclose(back[name], values[name], rtol=1e-6)


@pytest.mark.parametrize("choice", [{"select": "row=1"}, {"select": "row=1:2"}, {"at": "row=2"}])
def test_a_reprojected_stamp_is_an_ordinary_image(cube, tmp_path, catalogue, choice):
    field = tmp_path / "field.fits"
    hpxtool.reproject(cube, field, projection="TAN", region=(0, 0, 2), **choice)
    assert "POSITIONS" not in repr(fits.getheader(field))
    for source, options in ((cube, choice), (field, {})):
        hpxtool.sample(source, catalogue, tmp_path / "o.fits", method="bilinear", overwrite=True, **options)
        values = fits.getdata(tmp_path / "o.fits").field(2)
        assert np.isfinite(values).tolist() == [at == 1 for at in range(6)]
        assert_allclose(values[1], smooth(*CENTRES[1]), atol=0.01)


@pytest.mark.parametrize(
    ("is_stack", "options", "cause"),
    [
        (False, {}, "6 positions. Choose one with select="),
        (False, {"select": "row=5"}, "has no position"),
        (False, {"collapse": "row=mean"}, "has offsets, but no position"),
        (True, {}, "has offsets, but no position"),
    ],
)
def test_stamps_without_one_position_are_not_put_on_the_sky(workspace, cube, catalogue, is_stack, options, cause):
    if is_stack:
        hpxtool.stamps(workspace.map, catalogue, cube, size=5, stack=True, overwrite=True)
    target = cube.with_name("o.fits")
    for method in ("nearest", "bilinear", "area"):
        for grid in ({"nside": 8}, {"projection": "CAR", "box": (-5, 5, -5, 5)}, {"region": (0, 0, 2), "nside": 64}):
            with pytest.raises(hpxtool.InputError, match=cause):
                hpxtool.reproject(cube, target, method=method, **grid, **options)
    for function in (hpxtool.sample, hpxtool.stamps):
        with pytest.raises(hpxtool.InputError, match=cause):
            function(cube, catalogue, target, **options)
    with pytest.raises(hpxtool.InputError, match="holds stamps"):
        hpxtool.reproject(workspace.map, target, like=cube)
    assert hpxtool.info(cube, stats=True, **options)["columns"]


def test_a_plot_has_the_position_of_a_stamp_and_the_offsets_of_a_stack(workspace, cube, catalogue, monkeypatch):
    def labels(**options):
        figures = []
        monkeypatch.setattr("hpxtool.plotting.figure._saved", lambda figure, _: figures.append(figure) or b"")
        hpxtool.plot(cube, cube.with_name("o.png"), overwrite=True, **options)
        return {text.get_text().replace("\N{MINUS SIGN}", "-") for text in figures[0].axes[0].texts}

    assert {"Declination", "+22°"} <= labels()
    assert {"Declination", "-44°"} <= labels(select="row=2")
    assert {"Offset to the east", "-2°", "0°", "+2°"} <= labels(collapse="row=mean")
    hpxtool.stamps(workspace.map, catalogue, cube, size=9, pixel_size=0.1, stack=True, overwrite=True)
    assert {"Offset to the north", "-20\N{PRIME}", "+20\N{PRIME}"} <= labels()
