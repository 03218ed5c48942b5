"""Every pixel of another program's image is placed where astropy.wcs places it."""

import gzip
import io
import re
import warnings
from pathlib import Path

import astropy.wcs
import healpy
import numpy as np
import pytest
from astropy.coordinates import FK4, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS, DistortionLookupTable
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.headers.image_wcs import quiet_astropy
from tests.reprojection.skies import FRAMES, centres, full_map, image_header, reprojected, write_image
from tests.support import assert_verifies, messages_of, read, run, write_hdus

SHAPE = (30, 40)
ASTROPY_DATA = Path(astropy.wcs.__file__).parent / "tests" / "data"
SYSTEMS = [
    (("RA--", "DEC-"), {}),
    (("RA--", "DEC-"), {"RADESYS": "FK5", "EQUINOX": 1975.0}),
    (("RA--", "DEC-"), {"EPOCH": 1950.0}),
    (("RA--", "DEC-"), {"RADECSYS": "FK4-NO-E"}),
    (("GLON", "GLAT"), {}),
    (("ELON", "ELAT"), {}),
]


def plain_header(**more):
    return image_header("TAN", SHAPE, 0.01, (83.6, 22), ("RA--", "DEC-"), **more)


def numbered(shape=SHAPE):
    return np.arange(np.prod(shape), dtype=np.int32).reshape(shape)


def by_astropy(path, hdu=0):
    with quiet_astropy(), fits.open(path) as hdus:
        try:
            return WCS(hdus[hdu].header, hdus).celestial
        except ValueError:  # the fault may be in another axis
            return WCS(hdus[hdu].header, hdus, naxis=[1, 2])


def sky_positions(wcs, x, y):
    world = wcs.all_pix2world(x, y, 0)
    # astropy takes ecliptic axes for ICRS.
    is_ecliptic = wcs.wcs.lngtyp == "ELON"
    frame = FRAMES["ecliptic"] if is_ecliptic else astropy.wcs.utils.wcs_to_celestial_frame(wcs)
    return SkyCoord(world[wcs.wcs.lng], world[wcs.wcs.lat], unit="deg", frame=frame).icrs


def sampled(path, folder, positions, **options):
    Table({"ra": positions.ra.deg, "dec": positions.dec.deg}).write(folder / "in.csv", overwrite=True)
    hpxtool.sample(path, folder / "in.csv", folder / "out.csv", overwrite=True, catalogue_frame="icrs", **options)
    return np.ma.filled(Table.read(folder / "out.csv").columns[2], -1)


def assert_placed_by(wcs, path, folder, **options):
    """Assert that `sample` finds each pixel at its position, up to 0.01 pixel from its corner."""
    y, x = np.indices(SHAPE).reshape(2, -1)
    dx, dy = np.random.default_rng(0).choice([-0.49, 0.49], (2, len(x)))
    assert_array_equal(sampled(path, folder, sky_positions(wcs, x + dx, y + dy), **options), numbered().ravel())


def random_header(rng):
    code = rng.choice(["TAN", "SIN", "ARC", "STG", "ZEA", "CAR", "AIT", "MOL", "SFL", "MER", "CEA", "PAR", "PCO"])
    names, system = SYSTEMS[rng.integers(len(SYSTEMS))]
    step, centre = 10 ** rng.uniform(-4, -0.5), (rng.uniform(0, 360), rng.uniform(-89, 89))
    header = image_header(code, SHAPE, step, centre, names, **system)
    angle, spelling = (
        rng.uniform(0, 2 * np.pi),
        rng.choice(["PC{}_{}", "CD{}_{}", "PC00{}00{}", "PC0{}_0{}", "CD0{}_0{}", ""]),
    )
    matrix = np.array([[np.cos(angle), -1.3 * np.sin(angle)], [np.sin(angle), 1.3 * np.cos(angle)]])
    if not spelling:
        header["CROTA2"] = np.degrees(angle)
    for (row, col), value in np.ndenumerate(matrix) if spelling else ():
        header[spelling.format(row + 1, col + 1)] = value * (step if spelling.startswith("CD") else 1)
    if spelling.startswith("CD"):
        del header["CDELT?"]
    if rng.random() < 0.3:
        for stem in ("CTYPE", "CRVAL"):
            header[f"{stem}1"], header[f"{stem}2"] = header[f"{stem}2"], header[f"{stem}1"]
    if (distortion := rng.choice(["", "SIP", "TPD"])) == "SIP":
        header.update(CTYPE1=f"{header['CTYPE1']}-SIP", CTYPE2=f"{header['CTYPE2']}-SIP", A_ORDER=2, B_ORDER=2)
        header.update(A_2_0=rng.normal(0, 2e-3), B_1_1=rng.normal(0, 2e-3))
    elif distortion == "TPD":
        for axis in (1, 2):
            header[f"CQDIS{axis}"] = "TPD"
            terms = {"NAXES": 2, "AXIS.1": axis, "AXIS.2": 3 - axis, "TPD.FWD.1": 1, "TPD.FWD.4": rng.normal(0, 1e-3)}
            header.extend([(f"DQ{axis}", f"{name}: {value}") for name, value in terms.items()])
    return header


@pytest.mark.parametrize("seed", range(30))
def test_random_headers_agree_with_astropy(workspace, seed):
    write_image(workspace.map, numbered(), random_header(np.random.default_rng(seed)))
    wcs = by_astropy(workspace.map)
    assert_placed_by(wcs, workspace.map, workspace.folder)
    # The output of `reproject` shows the same sky, and keeps no card of the input's WCS.
    values, header = read(reprojected(workspace, projection="ZEA", to_frame="galactic", method="nearest"))
    assert not [key for key in header if re.match(r"[AB]_|CQDIS|DQ\d|CROTA|(PC|CD)0|EPOCH|RADECSYS", key)]
    y, x = np.nonzero(np.nan_to_num(values, nan=-1) >= 0)
    assert len(x) > 0.9 * numbered().size
    found = sampled(workspace.map, workspace.folder, sky_positions(WCS(header), x, y))
    assert np.mean(found == values[y, x]) > 0.999


@pytest.mark.parametrize(
    ("odd", "meant", "note"),
    [
        ({"RADESYS": "icrs"}, {}, ""),
        ({"RADESYS": "fk4"}, {"RADESYS": "FK4"}, ""),
        ({"RADESYS": "GSC1"}, {}, "'GSC1', which is unknown"),
        ({"EQUINOX": "B1950"}, {"EQUINOX": 1950.0}, ""),
        ({"CUNIT1": "degree", "CUNIT2": "DEG"}, {}, ""),
        ({"CUNIT1": "Degrees", "CUNIT2": "ARCSEC", "CDELT2": 36.0, "CRVAL2": 79200.0}, {}, ""),
        ({"CTYPE1": "ra---tan", "CRVAL1": "83.6"}, {}, ""),
        ({"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 2e-3}, {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 2e-3}, "no -SIP"),
    ],
)
def test_other_spellings_mean_the_same(workspace, odd, meant, note):
    wcs = by_astropy(write_image(workspace.image, numbered(), plain_header(**meant)))
    write_image(workspace.map, numbered(), plain_header(**odd))
    messages = messages_of(assert_placed_by, wcs, workspace.map, workspace.folder)
    assert note in messages if note else not messages
    # As a target, it has the same positions too.
    hpxtool.reproject(workspace.image, workspace.back, like=workspace.map, method="nearest")
    assert_array_equal(read(workspace.back)[0], numbered())


def test_nothing_but_data_goes_to_stdout(workspace):
    write_image(workspace.map, numbered(), plain_header(A_ORDER=2, B_ORDER=2, A_2_0=1e-4))
    result = run("reproject", "--projection", "TAN", workspace.map)
    assert result.stdout.startswith(b"SIMPLE  =")
    assert result.stderr.count(b"\n") == result.stderr.count(b"Note: ")


def test_an_extension_inherits_its_frame(workspace):
    write_hdus(workspace.map, fits.ImageHDU(numbered(), plain_header(INHERIT=True)), primary={"EQUINOX": 1950.0})
    wcs = WCS(plain_header(EQUINOX=1950.0))
    assert astropy.wcs.utils.wcs_to_celestial_frame(wcs).is_equivalent_frame(FK4())
    assert_placed_by(wcs, workspace.map, workspace.folder)


@pytest.mark.parametrize("kind", ["det2im", "cpdis"])
def test_lookup_tables_are_applied_and_do_not_reach_the_output(workspace, kind):
    wcs = WCS(plain_header())
    for axis, shift in ((1, 3), (2, -2)):
        shifts = np.linspace(0, shift, 12, dtype=np.float32).reshape(3, 4)
        setattr(wcs, f"{kind}{axis}", DistortionLookupTable(shifts, (1, 1), (1, 1), (15, 15)))
    hdus = wcs.to_fits()
    hdus[0].data = numbered()
    hdus.writeto(workspace.map)
    assert not messages_of(assert_placed_by, by_astropy(workspace.map), workspace.map, workspace.folder)
    assert_verifies(reprojected(workspace, projection="TAN", method="nearest"))
    assert not re.search("D2IM|DP1|CPDIS|WCSDVARR", workspace.image.read_bytes().decode("latin-1"))


def test_a_plate_solution_needs_no_ctype(workspace):
    with quiet_astropy():
        header = fits.getheader(ASTROPY_DATA / "dss.14.29.56-62.41.05.fits.gz")
    cards = [card for card in header.cards if re.match("PLT|PPO|AMD|CNPIX|[XY]PIXELS|EQUINOX", card.keyword)]
    write_image(workspace.map, numbered(), fits.Header(cards))
    assert_placed_by(by_astropy(workspace.map), workspace.map, workspace.folder)


@pytest.mark.parametrize("order", [(2, 0, 1), (0, 2, 1), (1, 2, 0)])
def test_the_celestial_axes_may_be_any_two(workspace, order):
    wcs = WCS(plain_header(NAXIS=3, NAXIS3=2, CTYPE3="VRAD", CUNIT3="m/s", CRVAL3=5.0, CDELT3=2.0, CRPIX3=1))
    cube = np.stack([numbered() + 9999, numbered()]).T.transpose(order).T
    write_image(workspace.map, cube, wcs.sub([axis + 1 for axis in order]).to_header())
    assert_placed_by(wcs.celestial, workspace.map, workspace.folder, select="velocity=1")
    assert WCS(read(reprojected(workspace, projection="TAN"))[1]).spectral.pixel_to_world_values(1) == 7


def test_a_bad_ctype_is_named(workspace):
    write_image(workspace.map, numbered(), plain_header(CTYPE1="GLON---TAN", CTYPE2="GLAT---TAN"))
    workspace.refuses("GLON---TAN", hpxtool.reproject)


def hdus_of(path):
    content = (
        gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes() if path.is_file() else b""
    )
    return fits.open(io.BytesIO(content)) if content.startswith(b"SIMPLE") and path.suffix != ".hdr" else []


def astropys_celestial_headers():
    for path in sorted(ASTROPY_DATA.rglob("*")):
        with quiet_astropy():
            if path.suffix == ".hdr":
                text = path.read_text("latin-1")
                headers = [fits.Header.fromstring(text, "\n" if "\n" in text[:81] else "")]
            else:
                headers = [hdu.header for hdu in hdus_of(path)]
            for number, header in enumerate(headers):
                if re.search(r"CTYPE\d *= '(RA--|GLON)", "".join(card.image for card in header.cards)):
                    yield pytest.param(path, number, header, id=f"{path.name}[{number}]")


@pytest.mark.parametrize(("path", "number", "header"), list(astropys_celestial_headers()))
def test_astropys_own_files_are_placed_alike_or_refused_with_the_cause(workspace, path, number, header):
    # Many have no pixels, so each header gets an image of numbered pixels, beside its lookup tables.
    with quiet_astropy():
        axes = max(int(key[5]) for key in header if re.fullmatch(r"CTYPE\d", key))
        sky_axes = [axis for axis in range(1, axes + 1) if re.match("RA|DEC|GL", header.get(f"CTYPE{axis}", ""))]
        lengths = dict(zip(sky_axes, SHAPE[::-1], strict=False))
        values = numbered().reshape([lengths.get(axis, 1) for axis in range(axes, 0, -1)])
        own = fits.Header([card for card in header.copy().cards if card.keyword not in ("BSCALE", "BZERO", "BLANK")])
        tables = [hdu for hdu in hdus_of(path) if re.match("WCS|D2IM", hdu.name)]
        fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(values, own), *tables]).writeto(workspace.map, "ignore")
        try:
            wcs = by_astropy(workspace.map, 1)
            y, x = np.indices(SHAPE).reshape(2, -1)
            offset = 0 if "CSC" in path.name else 0.4  # the inverse of CSC is only approximate
            positions = sky_positions(wcs, x + offset, y - offset)
        except (ValueError, MemoryError, LookupError):
            wcs = None
    if wcs is None:
        workspace.refuses("wcslib refuses|axes|CTYPE", hpxtool.reproject, hdu=1)
        return
    on_sky = np.isfinite(positions.dec.deg)
    with warnings.catch_warnings(action="ignore"):
        assert_array_equal(sampled(workspace.map, workspace.folder, positions[on_sky], hdu=1), values.ravel()[on_sky])


def test_an_old_car_grid_is_read_as_it_was_meant_but_a_valid_oblique_one_follows_the_standard(workspace):
    old = image_header("CAR", (91, 180), 2, (180, -90), CRPIX1=1, CRPIX2=1)
    write_image(workspace.map, np.repeat(np.linspace(-90, 90, 91)[:, None], 180, axis=1), old)
    assert "plain grid" in messages_of(reprojected, workspace, target=workspace.back, nside=8, method="bilinear")
    assert_allclose(full_map(workspace.back), centres(8)[1], atol=1e-6)
    write_image(workspace.map, numbered(), image_header("CAR", SHAPE, 4, (30, -60)))
    assert not messages_of(assert_placed_by, by_astropy(workspace.map), workspace.map, workspace.folder)


def test_a_whole_sky_with_latitude_first_covers_every_pixel(workspace):
    header = image_header("CAR", (36, 18), 10, axes=("GLAT", "GLON"), CRPIX2=0.5)
    write_image(workspace.map, np.ones((36, 18)), header)
    assert_allclose(full_map(reprojected(workspace, target=workspace.back, nside=8, partial=False)), 1)


def test_a_face_of_a_cube_projection_is_found_on_either_side(workspace):
    header = image_header("QSC", (16, 16), 5.625, CRPIX1=-7.5)
    write_image(workspace.map, np.ones((16, 16)), header)
    found = full_map(reprojected(workspace, target=workspace.back, nside=8, partial=False, method="nearest"))
    assert (np.isfinite(found).sum(), found[healpy.ang2pix(8, 270, 1, lonlat=True)]) == (pytest.approx(128, abs=8), 1)
    header.update(CTYPE3="CUBEFACE")
    write_image(workspace.map, np.ones((6, 16, 16)), header)
    workspace.refuses("CUBEFACE", hpxtool.reproject)


def test_info_describes_an_image_and_other_commands_name_reproject(workspace):
    write_image(workspace.map, numbered(), plain_header())
    facts = hpxtool.info(workspace.map, stats=True)
    assert (facts["form"], facts["frame"], facts["nside"]) == ("40 x 30 TAN image", "equatorial", None)
    assert facts["pixel_size_deg"] == pytest.approx(0.01)
    assert facts["columns"][0]["mean"] == pytest.approx(numbered().mean(), rel=1e-9)
    for command in (hpxtool.grid, hpxtool.hips):
        with pytest.raises(hpxtool.InputError, match=r'hpxtool.reproject.*projection="healpix"'):
            command(workspace.map, workspace.folder / "out")
