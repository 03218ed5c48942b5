"""DS9 region files, MOCs as text and `moc --radius`, compared with `regions` and mocpy."""

import gzip
import re

import healpy
import numpy as np
import pytest
import regions
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS
from mocpy import MOC

import hpxtool
from hpxtool.sky import shape_cells
from tests import support
from tests.reprojection.skies import centres, full_map
from tests.support import messages_of, write_map

DEG = units.deg
FRAMES = ("icrs", "fk5", "fk4", "galactic", "barycentricmeanecliptic")
KINDS = ("circle", "ellipse", "box", "annulus", "ellipse annulus", "box annulus", "polygon")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def as_moc(source, **options):
    hpxtool.moc(source, "out.fits", overwrite=True, **options)
    return MOC.from_fits("out.fits")


def disc_fraction(radius):
    return np.sin(np.radians(radius) / 2) ** 2


def random_shape(random, kind, centre):
    width, height = random.uniform(0.3, 1.5, 2) * DEG
    angle = random.uniform(-180, 360) * DEG
    if kind == "polygon":
        bearings = (np.arange(7) + random.random(7)) * 360 / 7 * random.choice([-1, 1])
        return regions.PolygonSkyRegion(centre.directional_offset_by(bearings * DEG, random.uniform(0.2, 1, 7) * DEG))
    if kind == "circle":
        return regions.CircleSkyRegion(centre, width / 2)
    if kind == "annulus":
        return regions.CircleAnnulusSkyRegion(centre, width / 3, width / 2)
    if kind in ("ellipse", "box"):
        return (regions.EllipseSkyRegion if kind == "ellipse" else regions.RectangleSkyRegion)(
            centre, width, height, angle
        )
    annulus = regions.EllipseAnnulusSkyRegion if kind == "ellipse annulus" else regions.RectangleAnnulusSkyRegion
    return annulus(centre, width / 2, width, height / 2, height, angle)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_a_shape_holds_the_positions_that_regions_says(folder, kind, seed):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    lon, lat = [(0, random.uniform(-60, 60)), (70, 89.7), (300, -89.9), random.uniform((0, -80), (360, 80))][seed % 4]
    centre = SkyCoord(lon * DEG, lat * DEG, frame=FRAMES[seed % 5])
    random_shape(random, kind, centre).write("in.reg", format="ds9")
    # An angle refers to the north of the shape's own frame, but from version 0.12 `contains` refers it to that of the
    # image. So `regions` is asked about the same numbers in ICRS, for which the two agree.
    as_icrs = re.sub(r"(?m)^(j2000|b1950|galactic|ecliptic)$", "icrs", (folder / "in.reg").read_text())
    (shape,) = regions.Regions.parse(as_icrs, format="ds9")

    tangent = WCS(naxis=2)
    tangent.wcs.ctype, tangent.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-0.005, 0.005]
    tangent.wcs.crval = lon, lat
    points = tangent.pixel_to_world(*random.uniform(-220, 220, (2, 60_000)))
    expected, moc = shape.contains(points, tangent), as_moc("in.reg")
    found = moc.contains_skycoords(SkyCoord(points.ra, points.dec, frame=centre.frame))
    assert (expected & ~found).sum() <= 0.003 * expected.sum()
    assert (found & ~expected).sum() <= 0.025 * expected.sum()
    assert moc.sky_fraction * 41252.96 == pytest.approx(shape.to_pixel(tangent).area * 0.005**2, rel=0.02)


@pytest.mark.parametrize(
    ("text", "fraction"),
    [
        ('fk5\ncircle(10,-30,1800")', disc_fraction(0.5)),
        ("icrs; circle(0,0,2); galactic; circle(0,0,1)", disc_fraction(2) + disc_fraction(1)),
        ("icrs; -circle(0,90,1.9); circle(0,90,2)", disc_fraction(2) - disc_fraction(1.9)),
        ("global include=1\nicrs\ncircle(0,0,2)\ncircle(0,0,1) # include=0", disc_fraction(2) - disc_fraction(1)),
        ("icrs; -circle(0,0,100)", 1 - disc_fraction(100)),
        ("icrs; circle(0,0,180)", 1),
        ("icrs; circle(0,0,1); -circle(0,0,2)", 0),
        ("icrs; annulus(5,5,1,2,3)", disc_fraction(3) - disc_fraction(1)),
        ("icrs; box(5,5,2,0.01,30)", 0.02 / 41252.96),
        ("icrs; box(5,5,1,1,2,2,3,3,30)", 8 / 41252.96),
        ('icrs; circle(5,5,0.5")', disc_fraction(0.5 / 3600)),
    ],
)
def test_the_area_is_right_to_two_per_cent(folder, text, fraction):
    (folder / "in.reg").write_text(text)
    assert as_moc("in.reg").sky_fraction == pytest.approx(fraction, rel=0.02, abs=0)


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbf# Region file format: DS9 version 4.1\r\nfk5\r\ncircle(00:40:00,-30:00:00,30')\r\n",
        b"\n# " + b"A long comment. " * 30 + b"\n# Caf\xe9\nFK5;CIRCLE 10 -30 0.5d # text={a;b} color=nonsense\n",
        b"# Region file format: DS9\rfk5\rcircle(10,-30,0.5)\r",
        gzip.compress(b"J2000\ncircle(10,-30,0.5)", mtime=0),
    ],
)
def test_a_region_file_as_people_save_it(folder, content):
    (folder / "clean.reg").write_text("fk5\ncircle(10,-30,0.5)\n")
    if content.startswith(b"\x1f\x8b"):
        result = support.run("moc", "-", "found.fits", stdin=content)
    else:
        (folder / "saved").write_bytes(content)  # like a pipe, it has no suffix
        result = support.run_here("moc", "saved", "found.fits")
    assert (result.returncode, result.stderr) == (0, b"")
    assert MOC.from_fits("found.fits") == as_moc("clean.reg")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image; circle(10,10,5)", r"Shape 1 of in.reg \(circle\) is in image coordinates"),
        ("icrs; circle(1,1,1); point(10,10)", r"Shape 2 of in.reg \(point\) has no area"),
        ("icrs; line(1,1,2,2)", r"\(line\) has no area"),
        ("icrs; text(1,1) # text={M31}", r"\(text\) has no area"),
        ("icrs; polygon(1,1,2,2,1,1)", "fewer than three corners"),
        ('icrs; circle(5,5,0.01")', "too small for mocpy"),
        ("physical; circle(10,10,5)", '"physical"'),
        ("circle(10,10,5)", "frame was not found"),
        ("icrs; circle(1,1,1); panda(1,1,0,360,4,0,1,1)", '"panda"'),
        ("icrs; circle(1,1,1); cirle(1,1,1)", '"cirle"'),
        ("icrs; circle(1,1,1); circle(2,2,5p)", "Cannot parse"),
        ("icrs; circle(1,100,1)", "cannot be read as a DS9 region file"),
        ("icrs; circle(1,1,0)", "cannot be read as a DS9 region file"),
        ("icrs; circle(1,1,1); circle(nan,1,1)", "Shape 2 .* not a number"),
        ("icrs; polygon(1,1,2,2,3,1,nan,3)", "not a number"),
        ("icrs\ncircle(1,1,1)circle(9,9,1)", "Line 2 of in.reg has several shapes"),
        ("icrs; box(1,1,1,1,nand)", "not a number"),
        ("icrs; circle(1,1)", "cannot be read as a DS9 region file"),
        ("icrs; box(1,1,200,1,0)", "180 degrees wide"),
        ("# Region file format: DS9 version 4.1\nfk5\n", "has no shapes"),
        ("3/10-20 x", "cannot be read as a MOC"),
        ("0/12", "cannot be read as a MOC"),
        ('{"3": [1], "30": [2]}', "'30' is repeated, or is not an order"),
        ('{"3": [1], "3": [2]}', "'3' is repeated"),
        *[
            (f'{{"3": {cells}}}', "not a list of cell numbers")
            for cells in ("1", "[1, 2.0]", '[1, "2"]', "[1, null]", "[1, -2]", "[1, [2, 5]]", "[true]", [1 << 64])
        ],
        ("3/5-2", "cannot be read as a MOC"),
        ("30/1", "cannot be read as a MOC"),
        ('{"3": [1, 2', "cannot be read as a MOC"),
        ('{"0": [12]}', "cannot be read as a MOC"),
    ],
)
def test_what_has_no_area_on_the_sky_is_refused_by_name(folder, text, message):
    (folder / "in.reg").write_text(text)
    with pytest.raises(hpxtool.InputError, match=message):
        hpxtool.info("in.reg")


@pytest.mark.parametrize(("letter", "frame"), [("C", "icrs"), ("G", "galactic")])
def test_as_a_mask_a_large_shape_is_as_sharp_as_the_map(folder, letter, frame):
    (folder / "in.reg").write_text("fk5; circle(10,80,40)")
    hpxtool.convert(write_map("map.fits", np.ones(12 * 256**2), COORDSYS=letter), "out.fits", mask="in.reg")
    beyond = SkyCoord(*centres(256), unit="deg", frame=frame).separation(SkyCoord(10, 80, unit="deg")).deg - 40
    is_wrong = np.isfinite(full_map("out.fits")) != (beyond < 0)
    assert np.abs(beyond[is_wrong]).max(initial=0) < 0.1 * healpy.nside2resol(256, arcmin=True) / 60


@pytest.mark.parametrize("form", ["ascii", "json"])
@pytest.mark.parametrize("depth", [0, 6, 29])
def test_a_moc_as_text(folder, form, depth):
    moc = MOC.from_cone(0 * DEG, 80 * DEG, radius=20 * DEG, max_depth=min(depth, 6)) | MOC.new_empty(depth)
    moc.save("in.moc", format=form)
    facts = hpxtool.info("in.moc", stats=True)
    assert (facts["nside"], facts["frame"], facts["assumptions"]) == (1 << depth, "equatorial", [])
    assert facts["columns"][0]["coverage"] == pytest.approx(moc.sky_fraction)
    assert as_moc("in.moc") == moc


def test_without_the_extra_the_error_says_how_to_install_it(folder, monkeypatch):
    monkeypatch.setattr("hpxtool.errors.find_spec", lambda _: None)
    for text in ("3/1", "icrs; circle(1,1,1)"):
        (folder / "in.txt").write_text(text)
        with pytest.raises(hpxtool.InputError, match=r"hpxtool\[regions\]"):
            hpxtool.info("in.txt")


@pytest.mark.parametrize(
    ("name", "names", "frame"),
    [
        ("in.fits", ("ra", "dec"), "icrs"),
        ("in.ecsv", ("glon", "glat"), "galactic"),
        ("in.parquet", ("glon", "glat"), "galactic"),
    ],
)
def test_discs_from_a_catalogue_equal_those_of_mocpy(folder, monkeypatch, name, names, frame):
    monkeypatch.setattr(shape_cells, "_DISCS_AT_ONCE", 16)
    lon, lat, radii = np.random.default_rng(0).uniform((0, -90, 1), (360, 90, 30), (50, 3)).T
    lon[:3], lat[:3] = (0, 359.99, 5), (0, 90, -90)
    Table({names[0]: lon * DEG, names[1]: lat * DEG, "size": radii * units.arcmin}).write(name)
    icrs = SkyCoord(lon, lat, unit="deg", frame=frame).icrs
    for radius, angles in (("size", radii * units.arcmin), ("20arcmin", np.full(50, 20) * units.arcmin)):
        expected = MOC.from_cones(icrs.ra, icrs.dec, radius=angles, max_depth=10, union_strategy="small_cones")
        assert messages_of(hpxtool.moc, name, "out.fits", radius=radius, nside=1024, overwrite=True) == ""
        assert MOC.from_fits("out.fits") == expected
        assert 1 < as_moc(name, radius=radius).sky_fraction / disc_fraction(angles.to_value(DEG)).sum() < 1.02
    support.assert_verifies("out.fits")


@pytest.mark.parametrize(("column", "scale"), [("r (arcmin)", 60), ("r_arcsec", 3600), ("r", 1)])
def test_the_unit_and_the_gaps_of_a_radius_column(folder, column, scale):
    (folder / "in.csv").write_text(f"ra,dec,{column}\n1,1,{scale}\n9,9,\n20,20,0\n,,1\n")
    notes = messages_of(hpxtool.moc, "in.csv", "out.fits", radius=column)
    assert MOC.from_fits("out.fits").sky_fraction == pytest.approx(disc_fraction(1), rel=0.02)
    assert "without a position were left out: 1 of 4" in notes
    assert "missing or 0 were left out: 2 of 4" in notes
    assert ("read as degrees" in notes) == (scale == 1)


def test_discs_take_masks_and_regions(folder):
    (folder / "in.csv").write_text("ra,dec\n10,0\n100,0\n")
    (folder / "in.reg").write_text("icrs; circle(100,0,1)")
    assert as_moc("in.csv", radius=2, exclude="in.reg", box="0,360,0,90").sky_fraction == pytest.approx(
        disc_fraction(2) - disc_fraction(1) / 2, rel=0.02
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": 0}, "above 0"),
        ({"radius": "nan"}, "above 0"),
        ({"radius": "size"}, "size"),
        ({"radius": "r"}, "a radius of -1 degrees"),
        ({"radius": 1, "nside": 12}, "power of two"),
        ({"radius": 9, "nside": 1 << 29}, "`nside` of at most"),
        ({"radius": 9, "credible": 90}, "`credible` applies to a map"),
        ({"lon": "ra"}, "needs `radius`"),
    ],
)
def test_bad_discs_are_refused(folder, options, message):
    (folder / "in.csv").write_text("ra,dec,r\n10,0,-1\n")
    with pytest.raises(hpxtool.HpxError, match=message):
        hpxtool.moc("in.csv", "out.fits", **options)
    assert not (folder / "out.fits").exists()


def test_too_many_shapes_get_larger_cells_and_a_note(folder, monkeypatch):
    monkeypatch.setattr(shape_cells, "MAX_SHAPE_EDGE_CELLS", 150)
    (folder / "in.csv").write_text("ra,dec\n10,0\n")
    notes = messages_of(hpxtool.moc, "in.csv", "out.fits", radius=1)
    excess = MOC.from_fits("out.fits").sky_fraction / disc_fraction(1) - 1
    assert float(notes.split()[-1].removesuffix("%.")) == pytest.approx(100 * excess, rel=0.4)
