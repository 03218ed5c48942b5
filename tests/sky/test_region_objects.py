"""An angle may be a Quantity, and the centre of a region a SkyCoord."""

import healpy
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK4, FK5, GCRS, Angle, SkyCoord
from astropy.io import fits
from astropy.table import Column
from astropy.utils.masked import Masked

import hpxtool
from hpxtool.sky.region_options import RegionSettings, parse_angle, parse_pixel_size
from tests.support import read, write_map

NSIDE = 32
CRAB = SkyCoord(83.633, 22.014, unit="deg")


@pytest.fixture
def sky(tmp_path):
    return write_map(tmp_path / "map.fits", np.ones(12 * NSIDE**2))


def kept(sky, **options):
    target = sky.with_name("kept.fits")
    hpxtool.convert(sky, target, partial=True, overwrite=True, **options)
    return sorted(read(target, 1)[0]["PIXEL"])


def disc(centre, degrees):
    """The map is in the Galactic frame."""
    vector = healpy.ang2vec(centre.galactic.l.deg, centre.galactic.b.deg, lonlat=True)
    return sorted(healpy.query_disc(NSIDE, vector, np.radians(degrees)))


@pytest.mark.parametrize(
    "centre",
    [
        CRAB,
        CRAB.galactic,
        CRAB.supergalactic,
        CRAB.barycentricmeanecliptic,
        SkyCoord(80, 20, unit="deg", frame=FK5(equinox="J1800")),
        SkyCoord(80, 20, unit="deg", frame=FK4(equinox="B1875")),
        SkyCoord(80, 20, unit="deg", frame="barycentricmeanecliptic", equinox="J1800"),
        SkyCoord(x=1, y=2, z=-3, unit="kpc", representation_type="cartesian"),
        SkyCoord(x=1 * u.kpc, y=2 * u.kpc, z=3 * u.kpc, frame="galactocentric"),
    ],
    ids=lambda centre: centre.frame.name,
)
def test_a_region_lies_around_its_sky_coord(sky, centre):
    assert kept(sky, region=(centre, 0.1 * u.rad)) == disc(centre, np.degrees(0.1))


def test_a_nearby_body_is_seen_from_its_own_observer(sky):
    frame = GCRS(obstime="J2000")
    moon = SkyCoord(30 * u.deg, 10 * u.deg, 384_400 * u.km, frame=frame)
    assert kept(sky, region=(moon, 5)) == disc(SkyCoord(30 * u.deg, 10 * u.deg, frame=frame), 5)


def test_quantities_equal_degrees(sky):
    expected = disc(SkyCoord(30, -10, unit="deg", frame="galactic"), 5)
    in_radians = ([30, -10, 5] * u.deg).to("rad")
    for region in (in_radians, Column(in_radians), (Angle("2h"), "-10", 300 * u.arcmin)):
        assert kept(sky, region=region) == expected
    assert kept(sky, box=([10, 50, -20, 5] * u.deg).to("rad")) == kept(sky, box=(10, 50, -20, 5))
    assert parse_pixel_size(90 * u.arcsec) == pytest.approx(0.025)


def test_a_cut_out_and_the_history_take_the_objects(sky):
    hpxtool.grid(sky, image := sky.with_name("image.fits"), region=(CRAB, 300 * u.arcmin), region_frame="equatorial")
    hpxtool.grid(sky, plain := sky.with_name("plain.fits"), region=(83.633, 22.014, 5), region_frame="icrs")
    assert fits.FITSDiff(image, plain).identical
    kept(sky, region=(CRAB, 310 * u.arcmin))
    history = " ".join(
        line for hdu in (0, 1) for line in fits.getheader(sky.with_name("kept.fits"), hdu).get("HISTORY", [])
    )
    assert "83.633,22.014,5.16666667" in history
    assert "(ICRS)" in history


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"region": (10, 20, 5 * u.m)}, "5.0 m, which is not an angle"),
        ({"region": u.Quantity([10, 20, 5])}, "not an angle"),
        ({"region": (10, 20, Masked(5 * u.deg, True))}, "not an angle"),
        ({"region": 5 * u.deg}, "three numbers"),
        ({"region": (10, 20, [1, 2] * u.deg)}, "needs one angle"),
        ({"box": np.ones((4, 2)) * u.deg}, "needs one angle"),
        ({"region": (SkyCoord([1, 2], [3, 4], unit="deg"), 5)}, "one centre"),
        ({"region": (CRAB, 5), "region_frame": "galactic"}, 'icrs, which region_frame="galactic" contradicts'),
        ({"region": (CRAB, 5), "region_frame": "fk4"}, "contradicts"),
        ({"region": (CRAB.supergalactic, 5), "region_frame": "icrs"}, "contradicts"),
        ({"region": (SkyCoord(1, 2, unit="deg", frame="altaz"), 5)}, "cannot convert from altaz"),
    ],
)
def test_bad_objects_are_refused(options, cause):
    with pytest.raises(hpxtool.OptionError, match=cause):
        RegionSettings(**options)


def test_an_equivalency_does_not_make_a_bare_number_an_angle():
    with u.set_enabled_equivalencies(u.dimensionless_angles()), pytest.raises(hpxtool.OptionError):
        parse_angle(u.Quantity(0.1), "--radius")
