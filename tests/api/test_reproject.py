"""`reproject`: positions, polarisation, images in and out, and what is refused."""

from itertools import cycle, permutations

import healpy
import numpy as np
import pytest
from astropy import coordinates
from astropy import units as u
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.io.input import InputFile
from hpxtool.reprojection import read_cache, regridding
from hpxtool.reprojection.output_grids import PROJECTIONS
from tests import support
from tests.reprojection import skies
from tests.reprojection.skies import centres, full_map, image_header, moved, positions, reprojected, smooth, write_image
from tests.support import UNSEEN, index_map, noise, read, write_map, write_partial

FIELDS = [(0, 90, 20), (180, 3, 30), (0, -90, 9), (359, -50, 25), (77, 80, 40)]
PAIRS = [*permutations(skies.FRAMES, 2), *((name, name) for name in skies.FRAMES)]
CASES = [
    *zip(PROJECTIONS, cycle(FIELDS), cycle(PAIRS)),
    *zip(
        ("CAR", "MOL", "AIT", "ZEA", "SFL", "CEA", "MER", "SIN", "HPX", "XPH", "TSC", "BON"), cycle([None]), PAIRS[::-2]
    ),
]


@pytest.mark.parametrize(("projection", "region", "frames"), CASES, ids=str)
def test_nearest_and_bilinear_are_healpys_at_each_pixels_position(workspace, projection, region, frames):
    values, (start, end) = noise(16), frames
    write_map(workspace.map, {"N": index_map(16, np.int32), "T": values}, **skies.FRAME_CARDS[start])
    reprojected(workspace, projection=projection, region=region, to_frame=end)
    (nearest, header), (bilinear, other) = read(workspace.image), read(workspace.image, 1)
    assert (header["CTYPE1"][-3:], header["HPXMETH"], other["HPXMETH"]) == (projection, "nearest", "bilinear")
    lon, lat = positions(header)
    on_sky = np.isfinite(lat)
    assert_array_equal([np.isfinite(nearest), np.isfinite(bilinear)], [on_sky, on_sky])
    lon, lat = moved(lon[on_sky], lat[on_sky], end, start)
    assert_array_equal(nearest[on_sky], healpy.ang2pix(16, lon, lat, lonlat=True))
    assert_allclose(bilinear[on_sky], healpy.get_interp_val(values, lon, lat, lonlat=True), atol=1e-8)
    # The image reaches to the rim of what was asked for.
    if projection not in ("SIN", "MER"):
        lon, lat, radius = region or (0, 0, 180)
        inner = healpy.query_disc(8, healpy.ang2vec(lon, lat, lonlat=True), np.radians(radius * 0.85))
        x, y = support.celestial(header).wcs_world2pix(*healpy.pix2ang(8, inner, lonlat=True), 0)
        assert np.all((x >= -0.501) & (x <= nearest.shape[1] - 0.499) & (y >= -0.501) & (y <= nearest.shape[0] - 0.499))


def test_the_defaults_are_a_tan_field_and_a_car_sky(workspace):
    write_map(workspace.map, noise(32))
    _, header = read(reprojected(workspace))
    assert [header[key] for key in ("CTYPE1", "NAXIS1", "NAXIS2", "CDELT1")] == ["GLON-CAR", 192, 96, -1.875]
    _, header = read(reprojected(workspace, region="83.6,22,1", pixel_size="1arcmin", to_frame="fk4"))
    assert [header[key] for key in ("CTYPE2", "NAXIS1", "NAXIS2", "RADESYS")] == ["DEC--TAN", 120, 120, "FK4"]
    assert_allclose(support.celestial(header).wcs_pix2world(59.5, 59.5, 0), (83.6, 22))
    assert "PIXAR_SR" not in header
    support.assert_verifies(workspace.image)
    assert read(reprojected(workspace, pixel_size=10))[1]["HPXMETH"] == "area"


def polarised(lon, lat, frame):
    """Q + iU by the IAU's convention, of headless vectors that are fixed in Galactic space and seen on the sky."""
    field = skies.unit_vectors(*moved(np.array([40.0]), np.array([25.0]), "galactic", frame))[:, 0]
    north, east = skies.unit_vectors(lon, lat + 90).T @ field, skies.unit_vectors(lon + 90, 0 * lat).T @ field
    return ((north + 1j * east) ** 2).T


@pytest.mark.parametrize(("convention", "sign"), [("IAU", 1), ("COSMO", -1), (None, -1)])
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"projection": "healpix", "nside": 16, "method": "bilinear"}, 0.006),
        ({"projection": "CAR", "pixel_size": 4}, 0.02),
        ({"projection": "TAN", "region": (0, 80, 15), "pixel_size": 0.7, "method": "area"}, 0.05),
        ({"projection": "ZEA", "region": (0, 80, 15), "method": "nearest"}, 0.05),
    ],
    ids=str,
)
def test_an_analytic_polarised_field_keeps_its_true_q_and_u(workspace, convention, sign, options, error):
    stokes = polarised(*centres(64), "galactic")
    write_map(workspace.map, {"Q_STOKES": stokes.real, "U_STOKES": sign * stokes.imag}, POLCCONV=convention)
    result = reprojected(workspace, to_frame="equatorial", **options)
    if options["projection"] == "healpix":
        found, (lon, lat) = np.array([full_map(result, 0), full_map(result, 1)]), centres(16)
        assert read(result, 1)[1]["COORDSYS"] == "C"
    else:
        found, (lon, lat) = np.array([read(result, 0)[0], read(result, 1)[0]]), positions(read(result)[1])
        assert read(result, 1)[1]["POLCCONV"] == (convention or "COSMO")
    stokes, is_clear = polarised(lon, lat, "equatorial"), abs(moved(lon, lat, "equatorial", "galactic")[1]) < 80
    assert_allclose(found[:, is_clear], [stokes.real[is_clear], sign * stokes.imag[is_clear]], atol=error)


def test_columns_that_cannot_follow_the_frame_get_a_warning(workspace):
    write_map(workspace.map, {"I": noise(2), "Q": noise(2), "QU_COV": noise(2)})
    reprojected(workspace)
    with pytest.warns(hpxtool.HpxWarning, match="Q, QU_COV cannot be rotated.*galactic north"):
        reprojected(workspace, to_frame="ecliptic")


@pytest.mark.parametrize(("method", "error"), [("bilinear", 0.03), ("area", 0.1), ("nearest", 0.2)])
@pytest.mark.parametrize("projection", ["CAR", "MOL"])
def test_a_map_returns_from_an_image_smooth_and_whole(workspace, projection, method, error):
    write_map(workspace.map, smooth(*centres(16)), TELESCOP="mine")
    reprojected(workspace, projection=projection, to_frame="equatorial", method=method)
    reprojected(workspace, workspace.image, workspace.back, to_frame="galactic", method=method)
    assert_allclose(full_map(workspace.back), smooth(*centres(16)), atol=error if projection == "CAR" else 0.35)
    header = read(workspace.back, 1)[1]
    assert [header[key] for key in ("TTYPE1", "INDXSCHM", "COORDSYS", "TELESCOP")] == ["T", "IMPLICIT", "G", "mine"]
    assert "".join(header["HISTORY"]).count("reprojected") == 2
    support.assert_verifies(workspace.back)


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"CRPIX1": 0.5, "CDELT1": 4},
        {"CRPIX1": 1, "CRVAL1": 100.0, "NAXIS1": 91},
        {"NAXIS2": 46, "CRPIX2": 23.5, "NAXIS1": 91},
    ],
    ids=["centred", "from 0 to 360", "from 100", "through the poles"],
)
@pytest.mark.parametrize("method", ["bilinear", "area"])
def test_a_grid_of_longitudes_has_no_seam_wherever_it_starts(workspace, cards, method):
    header = image_header("CAR", (45, 90), 4, **cards)
    lat, lon = (
        header[f"CRVAL{axis}"] + header[f"CDELT{axis}"] * (pixels + 1 - header[f"CRPIX{axis}"])
        for axis, pixels in zip((2, 1), np.indices((header["NAXIS2"], header["NAXIS1"])), strict=True)
    )
    reprojected(
        workspace, write_image(workspace.image, smooth(lon, lat), header), workspace.back, nside=32, method=method
    )
    assert_allclose(full_map(workspace.back), smooth(*centres(32)), atol=0.01 if method == "bilinear" else 0.12)


SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 2e-3, "A_1_1": -1e-3, "B_0_2": 3e-3, "CROTA2": 30.0}


@pytest.mark.parametrize("method", ["nearest", "bilinear", "area"])
def test_a_distorted_image_gives_a_partial_map_and_returns(workspace, method):
    header = image_header("TAN-SIP", (60, 80), 0.01, (359.9, 60), ("RA--", "DEC-"), **SIP)

    def slope(lon, lat):
        return 100 * (lat - 60) + 30 * ((lon + 180) % 360 - 180)

    write_image(workspace.map, slope(*positions(header)), header)
    table, told = read(reprojected(workspace, target=workspace.back, method=method, to_frame="galactic", nside=8192), 1)
    assert (told["INDXSCHM"], told["COORDSYS"]) == ("EXPLICIT", "G")
    assert len(table) == pytest.approx(60 * 80 * 1e-4 / healpy.nside2pixarea(8192, degrees=True), rel=0.06)
    errors = table["VALUE"] - slope(
        *moved(*healpy.pix2ang(8192, table["PIXEL"], lonlat=True), "galactic", "equatorial")
    )
    assert np.median(abs(errors)) < (1e-3 if method == "bilinear" else 0.4)
    assert abs(errors).max() < 1.5
    image, returned = read(reprojected(workspace, workspace.back, like=workspace.map, method=method))
    assert_array_equal(positions(returned), positions(header))
    assert_allclose(image[1:-1, 1:-1], slope(*positions(header))[1:-1, 1:-1], atol=1.5)


def test_ecliptic_axes_are_not_taken_for_icrs(workspace):
    header = image_header("CAR", (45, 90), 4, axes=("ELON", "ELAT"))
    write_image(workspace.image, smooth(*moved(*positions(header), "ecliptic", "galactic")), header)
    reprojected(workspace, workspace.image, workspace.back, to_frame="galactic")
    assert_allclose(full_map(workspace.back), smooth(*centres(16)), atol=0.01)


def test_like_takes_a_text_header_with_latitude_first_and_its_own_equinox(workspace):
    header = image_header("SIN", (9, 7), 2, (50, 10), ("DEC-", "RA--"), EQUINOX=1900.0)
    header.totextfile(workspace.folder / "like.txt")
    write_map(workspace.map, index_map(64, np.int32))
    image, _ = read(reprojected(workspace, like=workspace.folder / "like.txt"))
    dec, ra = positions(header)
    places = coordinates.FK4(ra * u.deg, dec * u.deg, equinox="B1900").transform_to(coordinates.Galactic())
    assert_array_equal(image, healpy.ang2pix(64, places.l.deg, places.b.deg, lonlat=True))


def test_a_cube_with_stokes_and_frequency_axes_keeps_both(workspace):
    axes = {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": 1e9, "CDELT3": 1e6, "CRPIX3": 1, "BUNIT": "Jy/beam"}
    header = image_header("CAR", (45, 90), 4, **axes, CTYPE4="STOKES", CRVAL4=1, CDELT4=1, CRPIX4=1)
    stokes = polarised(*positions(header), "galactic")
    cube = np.array([[each * gain for gain in (1, 2, 3)] for each in (abs(stokes), stokes.real, stokes.imag)])
    write_image(workspace.map, cube, header)
    options = {"projection": "TAN", "region": (20, 30, 10), "to_frame": "equatorial", "select": "frequency=1:3"}
    values, header = read(reprojected(workspace, **options), "U_STOKES")
    assert [header[key] for key in ("CTYPE3", "CRVAL3", "BUNIT", "POLCCONV")] == ["FREQ", 1.001e9, "Jy/beam", "IAU"]
    expected = polarised(*positions(header), "equatorial").imag
    assert_allclose(values, [2 * expected, 3 * expected], atol=0.03)
    support.assert_verifies(workspace.image)
    assert read(reprojected(workspace, target=workspace.back, nside=2), 1)[0]["Q_STOKES"].shape == (48, 3)


def test_compressed_integers_with_blanks_and_several_hdus(workspace):
    header = image_header("TAN", (20, 20), 1, (0, 0.3), BLANK=-1)
    flags = fits.CompImageHDU(np.where(np.indices((20, 20))[0] < 10, -1, 7).astype(np.int16), header, name="FLAGS")
    header = image_header("TAN", (20, 20), 1, (0, 0.3))
    scaled = fits.ImageHDU(np.full((20, 20), 2.5), header, name="FLUX")
    scaled.scale("int16", bscale=0.5, bzero=1)
    support.write_hdus(workspace.map, flags, scaled, fits.ImageHDU(np.ones((3, 3)), header, name="OTHER"))
    with pytest.warns(hpxtool.HpxNotice, match=r"Left out HDU 3 \(OTHER\)"):
        table, told = read(reprojected(workspace, target=workspace.back), 1)
    is_north = healpy.pix2ang(told["NSIDE"], table["PIXEL"], lonlat=True)[1] > 0
    assert_array_equal(table["FLAGS"], np.where(is_north, 7, told["TNULL2"]))
    assert_allclose(table["FLUX"], 2.5)


@pytest.mark.parametrize("method", ["nearest", "bilinear", "area"])
def test_a_partial_map_stays_partial_at_any_nside(workspace, method):
    pixels = healpy.query_disc(2**20, healpy.ang2vec(0, 89.9995, lonlat=True), np.radians(0.002), nest=True)
    write_partial(workspace.map, 2**20, pixels, np.full(len(pixels), 4.0), ORDERING="NESTED")
    table, header = read(reprojected(workspace, projection="healpix", to_frame="ecliptic", method=method), 1)
    assert (header["ORDERING"], len(table)) == ("NESTED", pytest.approx(len(pixels), rel=0.08))
    assert_allclose(table["T"], 4)
    lon, lat = moved(*healpy.pix2ang(2**20, table["PIXEL"], nest=True, lonlat=True), "ecliptic", "galactic")
    assert healpy.rotator.angdist((0, 89.9995), (lon, lat), lonlat=True).max() < np.radians(0.00215)


@pytest.mark.parametrize("projection", ["TAN", "healpix"])
@pytest.mark.parametrize("method", ["nearest", "bilinear", "area"])
def test_a_region_that_misses_the_data_gets_a_note(workspace, projection, method):
    write_partial(workspace.map, 16, [0, 1], np.ones(2))
    with pytest.warns(hpxtool.HpxNotice, match="No pixel of .* has data"):
        reprojected(workspace, projection=projection, region=(0, -60, 9), method=method)


def test_a_region_of_a_map_is_a_partial_map_of_that_disc(workspace):
    write_map(workspace.map, index_map(32, np.int16))
    table, _ = read(reprojected(workspace, projection="healpix", region=(1, 50, 12)), 1)
    pixels = healpy.query_disc(32, healpy.ang2vec(1, 50, lonlat=True), np.radians(12))
    assert_array_equal([table["PIXEL"], table["T"]], [pixels, pixels])
    assert len(read(reprojected(workspace, projection="healpix", region=(1, 50, 12), partial=False), 1)[0]) == 12288


def test_many_bands_a_pipe_and_gzip_give_the_same_bytes(workspace, monkeypatch):
    write_map(
        workspace.map,
        {"I": noise(8), "Q": noise(8, seed=1), "U": np.where(noise(8) > 1, UNSEEN, 1), "PROB": noise(8) ** 2},
    )
    expected = reprojected(workspace, projection="CAR", to_frame="fk5").read_bytes()
    piped = support.run("reproject", "--projection", "car", "--to-frame", "fk5", stdin=workspace.map.read_bytes())
    assert piped.stdout == expected
    monkeypatch.setattr(regridding, "_BAND_BYTES", 5000)
    monkeypatch.setattr(regridding, "_BLOCK_PIXELS", 50)
    packed = reprojected(workspace, target=workspace.folder / "image.fits.gz", projection="CAR", to_frame="fk5")
    for number in range(4):
        assert_allclose(read(packed, number)[0], read(workspace.image, number)[0], rtol=1e-12)


def test_keeping_squares_of_a_ring_map_changes_no_value(workspace, monkeypatch):
    write_map(workspace.map, {"T": noise(24), "N": index_map(24, np.int32)})
    expected = reprojected(workspace, to_frame="ecliptic").read_bytes()
    monkeypatch.setattr(regridding, "_MIN_PIXELS_FOR_CACHE", 0)
    monkeypatch.setattr(read_cache, "_SIDES", (7,))
    assert reprojected(workspace, to_frame="ecliptic").read_bytes() == expected


def test_a_field_reads_only_its_part_of_the_map(workspace, monkeypatch):
    write_map(workspace.map, {"T": noise(256, np.float32), "PROB": np.ones(12 * 256**2, np.float32)}, ORDERING="NESTED")
    sizes, read_pieces = [], InputFile.read_pieces
    monkeypatch.setattr(InputFile, "read_pieces", lambda *given: (sizes.append(given[4].sum()), read_pieces(*given)))
    reprojected(workspace, region=(10, 10, 1), to_frame="fk5")
    assert 0 < sum(sizes) < workspace.map.stat().st_size / 8


def test_distance_parameters_are_never_averaged(workspace):
    write_map(workspace.map, {"PROB": np.ones(192), "DISTMU": index_map(4)})
    with pytest.warns(hpxtool.HpxNotice) as notes:
        distances, _ = read(reprojected(workspace, pixel_size=45), "DISTMU")
    assert any("from the nearest pixel" in str(note.message) for note in notes)
    assert np.isin(distances, index_map(4)).all()
    with fits.open(reprojected(workspace, pixel_size=45, method="area")) as hdus:
        assert [hdu.name for hdu in hdus] == ["PROB"]


def test_a_gamma_ray_cube_returns_with_its_channels_bands_and_total(workspace):
    source = support.corpus("fermi_ccube_galdiffuse.fits")
    cube, header = read(reprojected(workspace, source, pixel_size=10, reduce="sum", to_frame="equatorial"))
    assert (cube.shape, cube.sum(), header["CTYPE3"][:4]) == ((12, 18, 36), pytest.approx(2885), "ENER")
    with (
        fits.open(reprojected(workspace, workspace.image, workspace.back, reduce="sum")) as back,
        fits.open(source) as original,
    ):
        assert [hdu.name for hdu in back] == [hdu.name for hdu in original]
        assert back[1].columns.names == original[1].columns.names
        assert sum(back[1].data[name].sum() for name in back[1].columns.names) == pytest.approx(2885)


def test_an_exact_image_is_read_as_its_map_and_an_interpolated_one_is_not(workspace):
    write_map(workspace.map, noise(8))
    expected, _ = read(reprojected(workspace, projection="MOL"))
    exact = workspace.grid().rename(workspace.folder / "exact.fits")
    assert_array_equal(read(reprojected(workspace, exact, projection="MOL"))[0], expected)
    for options in ({"projection": "HPX"}, {"like": exact}):
        workspace.refuses("reproject", hpxtool.ungrid, reprojected(workspace, **options))
        assert np.isfinite(full_map(reprojected(workspace, workspace.image, workspace.back))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"projection": "FLAT"}, "must be one of TAN"),
        ({"projection": "TAN"}, "whole sky.*`region`"),
        ({"projection": "TAN", "region": (0, 0, 90)}, "below 90"),
        ({"pixel_size": 0}, "`pixel_size`"),
        ({"pixel_size": "fine"}, "not an angle"),
        ({"like": "other.fits", "to_frame": "fk5"}, "`like`.*`to_frame`"),
        ({"projection": "healpix", "nside": 4, "pixel_size": 1}, "only one"),
        ({"method": "cubic"}, "nearest, bilinear, area"),
    ],
    ids=str,
)
def test_bad_options_are_refused(workspace, options, message):
    workspace.refuses(message, hpxtool.reproject, write_map(workspace.map, noise(1)), hpxtool.OptionError, **options)


def test_bad_inputs_are_refused(workspace):
    write_map(workspace.map, noise(1), COORDSYS=None)
    assert read(reprojected(workspace))[1]["CTYPE1"] == "XLON-CAR"
    workspace.refuses("no known frame.*`frame`", hpxtool.reproject, to_frame="galactic")
    workspace.refuses("no image with a celestial WCS", hpxtool.reproject, like=workspace.map)
    for cards, message in (
        ({"CDELT1": 0}, "wcslib refuses"),
        ({"CRVAL1": "x"}, "a number"),
        ({"CTYPE2": "FREQ"}, "pair"),
    ):
        write_image(workspace.image, np.ones((4, 4)), image_header("TAN", (4, 4), 1, **cards))
        workspace.refuses(message, hpxtool.reproject, workspace.image)


@pytest.mark.parametrize("options", [{"method": "bilinear"}, {"reduce": "mean"}], ids=str)
def test_a_sampled_probability_is_not_added_up_on_its_way_back(workspace, options):
    write_map(workspace.map, {"PROB": np.full(768, 1 / 768)})
    hpxtool.reproject(workspace.map, workspace.image, pixel_size=2, **options)
    with pytest.warns(hpxtool.HpxNotice, match="still per pixel of the map"):
        hpxtool.reproject(workspace.image, workspace.back, nside=8)
    assert healpy.read_map(workspace.back).sum() == pytest.approx(1)


def test_polarisation_that_no_name_shows_is_not_left_unturned_in_silence(workspace):
    write_map(workspace.map, dict.fromkeys("ABC", np.ones(48)), POLAR=True)
    with pytest.warns(hpxtool.HpxWarning, match="marked as polarised"):
        hpxtool.reproject(workspace.map, workspace.image, to_frame="ecliptic")
    columns = [support.fits_column(name, np.ones(48), unit="Jy/beam m/s") for name in ("Q_STOKES", "U_STOKES")]
    assert [each["kind"] for each in hpxtool.info(write_map(workspace.map, columns))["columns"]] == ["Q", "U"]


def test_a_field_goes_to_another_frame_without_a_region(workspace):
    write_map(workspace.map, np.ones(768))
    hpxtool.reproject(workspace.map, workspace.image, region=(30, 40, 0.01), pixel_size="2arcsec")
    hpxtool.reproject(workspace.image, workspace.back, projection="TAN", to_frame="equatorial")
    (before, _), (after, _) = read(workspace.image), read(workspace.back)
    assert max(after.shape) < 2 * max(before.shape)
    assert np.nansum(after) == pytest.approx(before.sum(), rel=0.03)


@pytest.mark.parametrize("centre", [(100, 41), (45, 60), (184.55, -5.78)])
def test_a_default_zea_field_keeps_the_flux_of_a_barely_resolved_source(workspace, centre):
    cosines = healpy.ang2vec(*centre, lonlat=True) @ healpy.pix2vec(64, np.arange(49152))
    values = np.exp(-0.5 * (np.arccos(np.minimum(cosines, 1)) / (2.5 / 2.355 * healpy.nside2resol(64))) ** 2)
    hpxtool.reproject(write_map(workspace.map, values), workspace.image, projection="ZEA", region=(*centre, 8))
    image, header = read(workspace.image)
    assert image.sum() * header["PIXAR_SR"] == pytest.approx(values.sum() * healpy.nside2pixarea(64), rel=0.01)


def test_the_sign_convention_may_stand_only_in_the_table_of_u(tmp_path):
    results = []
    for first in ("IAU", None):
        tables = [
            support.table_hdu({"SIGNAL": support.noise(4, seed=seed)}, EXTNAME=name, POLCCONV=convention)
            for seed, (name, convention) in enumerate(
                [("T", first), ("Q_POLARISATION", "IAU"), ("U_POLARISATION", "IAU")]
            )
        ]
        source, image = support.write_hdus(tmp_path / "map.fits", *tables), tmp_path / "image.fits"
        hpxtool.reproject(source, image, to_frame="icrs", overwrite=True)
        assert fits.getval(image, "POLCCONV", ext=2) == "IAU"
        hpxtool.reproject(image, tmp_path / "back.fits", to_frame="ecliptic", overwrite=True)
        results.append(support.table_bytes(tmp_path / "back.fits"))
    assert results[0] == results[1]


def test_q_and_u_need_one_rule_and_a_stamp_needs_both_in_the_input(workspace):
    source = support.SAMPLES / "iqu_ring.fits"
    workspace.refuses("the same rule", hpxtool.reproject, source, to_frame="icrs", reduce="U_STOKES=sum")
    hpxtool.convert(source, workspace.map, columns="Q_STOKES")
    paths = workspace.map, support.SAMPLES / "recipes/sources.csv", workspace.image
    assert "Q_STOKES cannot be rotated" in support.messages_of(hpxtool.stamps, *paths, size=3)


def test_a_total_that_was_sampled_onto_other_pixels_is_not_summed_later(workspace):
    support.write_map(workspace.map, {"PROB": np.ones(192)}, TUNIT1="pix-1")
    hpxtool.reproject(workspace.map, workspace.image, projection="healpix", nside=8, method="nearest")
    assert set(fits.getdata(workspace.ungrid(nside=4), 1)["PROB"].ravel()) == {1}


def test_info_gives_the_coverage_of_an_image_by_area(workspace):
    hpxtool.reproject(support.SAMPLES / "dust_nested.fits", workspace.image, box=(0, 360, 60, 90), pixel_size=2)
    (column,) = hpxtool.info(workspace.image, stats=True)["columns"]
    assert column["coverage"] == pytest.approx((1 - 3**0.5 / 2) / 2, 1e-3)
