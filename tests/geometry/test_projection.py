"""The projections against wcslib, and against the figures in Calabretta's paper."""

import math

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Column
from numpy.testing import assert_allclose, assert_array_equal

from hpxtool.errors import InputError, OptionError
from hpxtool.geometry.projection import Projection
from tests.support import wcslib

every_h = pytest.mark.parametrize("h", range(1, 9))


def random_sky(count):
    random = np.random.default_rng(1)
    return random.uniform(-180, 180, count), np.degrees(np.arcsin(random.uniform(-1, 1, count)))


def assert_near(found, expected, tolerance=1e-9):
    assert_allclose(found, expected, rtol=0, atol=tolerance)


def assert_same_longitude(found, expected):
    assert_array_equal(np.isnan(found), np.isnan(expected))
    assert np.nanmax(np.abs((found - expected + 180) % 360 - 180)) < 1e-9


@every_h
def test_forward_agrees_with_wcslib(h):
    lon, lat = random_sky(40_000)
    assert_near(Projection(h).sky_to_plane(5 * lon, lat), wcslib(h).wcs_world2pix(5 * lon, lat, 1))


@every_h
def test_inverse_agrees_with_wcslib_on_and_off_the_map(h):
    x, y = np.random.default_rng(2).uniform(-1.1, 1.1, (2, 40_000)) * [[180], [360 / h]]
    lon, lat = Projection(h).plane_to_sky(x, y)
    expected_lon, expected_lat = wcslib(h).wcs_pix2world(x, y, 1)
    assert 0.3 < np.isnan(lon).mean() < 0.5
    assert_same_longitude(lon, expected_lon)
    assert_near(lat, expected_lat)


@every_h
@pytest.mark.parametrize("pole", [90, -90])
def test_a_pole_is_the_tip_of_every_facet(h, pole):
    middles = -180 + (np.arange(h) + 0.5) * 360 / h
    x, y = Projection(h).sky_to_plane(middles + 10, pole)
    assert_near(x, middles)
    assert_near(y, 4 * pole / h)
    lon, lat = Projection(h).plane_to_sky(x, y)
    assert_near(lon, middles)
    assert_array_equal(lat, pole)
    assert np.isnan(Projection(h).plane_to_sky(x + 1e-6, y)).all()


@pytest.mark.parametrize("colatitude", [2.0**-10, 2.0**-20, 2.0**-30])
def test_precision_is_kept_near_a_pole(colatitude):
    x, y = Projection().sky_to_plane(10, 90 - colatitude)
    sigma = math.sqrt(1.5) * math.radians(colatitude)
    assert_near([x, y], [45 - 35 * sigma, 90 - 45 * sigma], 1e-13)
    assert_near(Projection().plane_to_sky(x, y)[1], 90 - colatitude, 1e-13)


@every_h
def test_both_sides_of_a_seam_agree_with_wcslib(h):
    seams = -180 + np.arange(h + 1) * 360 / h
    lon, lat = np.meshgrid(np.concatenate([seams - 1e-10, seams + 1e-10]), [-89, -60, -42, 0, 42, 60, 89])
    x, y = Projection(h).sky_to_plane(lon, lat)
    assert_near([x, y], wcslib(h).wcs_world2pix(lon, lat, 1))
    assert_same_longitude(Projection(h).plane_to_sky(x, y)[0], lon)


@every_h
def test_a_point_on_a_seam_stays_on_the_map(h):
    lon, lat = np.meshgrid(np.linspace(-180, 180, h + 1), np.linspace(-89.9, 89.9, 999))
    assert_near(Projection(h).plane_to_sky(*Projection(h).sky_to_plane(lon, lat)), [lon, lat])


def test_a_seam_belongs_to_the_facet_on_its_east():
    lon = np.array([-90.0, 0, 90])
    x, _ = Projection().sky_to_plane(lon, 60)
    assert (x > lon + 10).all()


@every_h
def test_longitudes_180_and_minus_180_are_the_two_edges(h):
    lon, lat = np.meshgrid([-540.0, -180, 180, 540], [-70.0, 0, 70])
    x, y = Projection(h).sky_to_plane(lon, lat)
    assert_near([x, y], wcslib(h).wcs_world2pix(lon, lat, 1))
    assert_near(Projection(h).plane_to_sky(x, y)[0], 180 * np.sign(lon))
    assert np.isnan(Projection(h).plane_to_sky(x + 1e-6 * np.sign(lon), y)).all()


@pytest.mark.parametrize("projection", [Projection(1), Projection(4), Projection(6, y_scale=math.sqrt(3))])
def test_scales_and_jacobian_match_finite_differences(projection):
    lon, lat = random_sky(500)
    step = 1e-6
    here = np.array(projection.sky_to_plane(lon, lat))
    east = (projection.sky_to_plane(lon + step, lat) - here) / (step * np.cos(np.radians(lat)))
    north = (projection.sky_to_plane(lon, lat + step) - here) / step
    assert_allclose(projection.local_scale(lon, lat), [np.hypot(*east), np.hypot(*north)], rtol=1e-5)
    assert_allclose(east[0] * north[1] - east[1] * north[0], projection.jacobian, rtol=1e-5)
    assert_near(projection.plane_to_sky(*here), [lon, lat])


def test_transition_latitude_of_the_paper():
    assert round(Projection.transition_latitude, 4) == 41.8103
    assert_near(Projection().plane_to_sky(0, 45)[1], Projection.transition_latitude)


def test_conformal_latitudes_of_the_paper():
    assert [round(Projection(h).conformal_latitude, 2) for h in (1, 2, 3, 4)] == [62.57, 49.35, 37.07, 22.88]
    assert round(Projection(6, y_scale=math.sqrt(3)).conformal_latitude, 2) == 30.98
    assert math.isnan(Projection(5).conformal_latitude)
    assert math.isnan(Projection(3, y_scale=1 / math.sqrt(3)).conformal_latitude)
    assert_near(*Projection().local_scale(0, Projection().conformal_latitude))


@pytest.mark.parametrize(
    ("y_scale", "expected"),
    [
        (1, [4.7, 4.4, 3.5, 2.6, 2.7, 2.9, 3.1, 3.1]),
        (math.sqrt(3), [8.2, 7.6, 6.1, 4.5, 4.6, 5.1, 5.3, 5.4]),
        (1 / math.sqrt(3), [2.7, 2.5, 2.0, 1.5, 1.5, 1.7, 1.8, 1.8]),
    ],
)
def test_best_h_of_the_paper(y_scale, expected):
    lat = np.array([0, 15, 30, Projection.transition_latitude, 45, 60, 75, 90])
    assert Projection.best_h([lat, -lat], y_scale=y_scale).round(1).tolist() == [expected, expected]


def test_the_map_fills_48_percent_of_its_rotated_frame():
    x, y = Projection().sky_to_plane(*np.meshgrid(np.linspace(-180, 180, 73), np.linspace(-90, 90, 37)))
    frame = np.ptp(x + y) * np.ptp(x - y) / 2
    assert 4 * math.pi * math.degrees(1) ** 2 * Projection().jacobian / frame == pytest.approx(0.48)


def test_shapes_broadcast_and_numbers_stay_numbers():
    assert Projection().sky_to_plane(np.zeros((3, 1)), np.zeros(2))[0].shape == (3, 2)
    assert Projection().plane_to_sky([], [])[0].shape == (0,)
    for method in (Projection().sky_to_plane, Projection().plane_to_sky, Projection().local_scale):
        assert all(isinstance(value, float) for value in method(10, 20))


def test_nan_and_masked_positions_give_nan():
    lon = np.ma.array([np.nan, 1, 1], mask=[False, False, True])
    assert np.isnan(Projection().sky_to_plane(lon, [1, np.nan, 1])).all()
    assert np.isnan(Projection().local_scale(lon, [1, np.nan, 1])).all()
    assert np.isnan(Projection().plane_to_sky([np.nan, 0, np.inf, 0], [0, np.nan, 0, -1e308])).all()


def test_astropy_units_are_converted():
    found = Projection().sky_to_plane(2 * u.hourangle, Column([math.pi / 6], unit="rad"))
    assert_near(found, [[30], [33.75]])


@pytest.mark.parametrize(
    ("lon", "lat", "cause"),
    [
        (0, [0, 90.5], "Latitude 90.5 is outside"),
        (np.inf, 0, "infinite"),
        ([1, 2], [1, 2, 3], "broadcast"),
        ("east", 0, "must be degrees"),
        (1j, 0, "must be degrees"),
        (3 * u.m, 0, "must be degrees"),
    ],
)
def test_what_is_no_position_is_refused(lon, lat, cause):
    with pytest.raises(InputError, match=cause):
        Projection().sky_to_plane(lon, lat)


@pytest.mark.parametrize("options", [{"h": 0}, {"h": 2.5}, {"h": True}, {"y_scale": 0}, {"y_scale": np.nan}])
def test_bad_parameters_are_refused(options):
    with pytest.raises(OptionError, match="but must be"):
        Projection(**options)
