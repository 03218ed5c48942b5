"""Frames, against astropy.coordinates."""

from itertools import permutations

import numpy as np
import pytest
from astropy import coordinates
from astropy import units as u
from numpy.testing import assert_allclose

import hpxtool
from hpxtool.model.skymap import SkyFrame
from hpxtool.sky.directions import Directions
from hpxtool.sky.frames import Rotation, rotate_qu

FRAMES = {
    SkyFrame("galactic"): coordinates.Galactic(),
    SkyFrame("equatorial", "ICRS"): coordinates.ICRS(),
    SkyFrame("equatorial", "FK5"): coordinates.FK5(),
    SkyFrame("equatorial", "FK5", 1975): coordinates.FK5(equinox="J1975"),
    SkyFrame("equatorial", "FK4"): coordinates.FK4(),
    SkyFrame("equatorial", "FK4-NO-E", 1900): coordinates.FK4NoETerms(equinox="B1900"),
    SkyFrame("ecliptic", "ICRS"): coordinates.BarycentricMeanEcliptic(),
}
LON, LAT = np.random.default_rng(0).uniform((0, -89), (360, 89), (50, 2)).T


@pytest.mark.parametrize(("start", "end"), list(permutations(FRAMES, 2)))
def test_positions_and_polarisation_move_as_in_astropy(start, end):
    rotation, here = Rotation.between(start, end, "map"), FRAMES[start].realize_frame
    places = coordinates.SkyCoord(here(coordinates.UnitSphericalRepresentation(LON * u.deg, LAT * u.deg)))
    moved, tips = (
        each.transform_to(FRAMES[end], merge_attributes=False)
        for each in (places, places.directional_offset_by(0.4, 1 * u.arcsec))
    )
    assert_allclose(
        rotation.of_degrees(LON, LAT), [moved.spherical.lon.deg, moved.spherical.lat.deg], atol=1e-9, rtol=0
    )
    angle = moved.position_angle(tips).rad
    for convention, sign in (("IAU", 1), ("COSMO", -1)):
        turning = rotation.qu_factors(Directions.of_degrees(LON, LAT), convention)
        found = rotate_qu(np.cos(0.8), sign * np.sin(0.8), turning)
        assert_allclose(found, [np.cos(2 * angle), sign * np.sin(2 * angle)], atol=2e-3)


@pytest.mark.parametrize("name", [None, "earth"])
def test_a_frame_that_is_not_tied_to_the_stars_cannot_turn(name):
    assert not Rotation.between(SkyFrame(name), SkyFrame(name), "map")
    for pair in permutations([SkyFrame(name), SkyFrame("galactic")]):
        with pytest.raises(hpxtool.InputError, match="`frame`"):
            Rotation.between(*pair, "map")
