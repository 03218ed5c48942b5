"""Stamps by area, and stamps that are computed in bands, compared with healpy at many points of each pixel."""

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import support
from tests.reprojection.skies import image_header, moved, positions

NSIDE = 64
# Inside a facet, at longitude 0, where the belt meets a cap, where three facets meet, on a polar seam, at a pole.
CENTRES = [(40, 5), (0.2, -10), (130, 41.8), (90, 42), (180.3, -65), (359, 70), (77, 89.5)]


def stamps_of(source, centres, **options):
    catalogue = SkyCoord(centres, unit="deg", frame="galactic")
    return hpxtool.stamps(source, catalogue, **options)


def fine_positions(centre, size, step, factor):
    return positions(image_header("TAN", (size * factor,) * 2, step / factor, centre))


def block_means(values, size):
    return values.reshape(size, -1, size, len(values) // size).mean(axis=(1, 3))


@pytest.mark.parametrize(("size", "step"), [(9, 0.2), (9, 0.7), (9, 1.3), (13, 2.6), (7, 6)])
def test_area_gives_the_mean_of_the_map_in_each_pixel(size, step):
    values = support.noise(NSIDE)
    sky = hpxtool.open(values, ordering="ring", frame="galactic")
    cube = stamps_of(sky, CENTRES, size=size, pixel_size=step, method="area")[0].data
    for centre, stamp in zip(CENTRES, cube, strict=True):
        lon, lat = fine_positions(centre, size, step, 40)
        assert_allclose(stamp, block_means(values[healpy.ang2pix(NSIDE, lon, lat, lonlat=True)], size), atol=0.04)


@pytest.mark.parametrize("rule", ["mean", "sum", "variance"])
@pytest.mark.parametrize("step", [0.15, 2.6])
def test_a_partial_map_gives_the_stamps_of_the_full_map_with_blanks(rule, step):
    values = support.noise(NSIDE) ** 2
    pixels = np.flatnonzero(support.noise(NSIDE) > -0.3)
    partial = hpxtool.Map.from_array(values[pixels], ordering="ring", frame="galactic", pixels=pixels, nside=NSIDE)
    full = hpxtool.Map.from_array(partial.to_numpy(), ordering="ring", frame="galactic")
    found, expected = (stamps_of(sky, CENTRES, size=7, pixel_size=step, reduce=rule)[0].data for sky in (partial, full))
    assert_allclose(found, expected, rtol=0.01)


@pytest.mark.parametrize("code", ["CAR", "AIT", "MOL"])
def test_area_stamps_of_a_whole_sky_image_cross_its_edges(code):
    header = image_header(code, (90, 180), 2)
    lon, lat = positions(header)
    image = np.sin(np.radians(lat)) + np.cos(np.radians(lat)) * np.sin(np.radians(lon))
    centres = [(40, 5), (178, 10), (183, -30), (100, 86)]
    cube = stamps_of((image, support.celestial(header)), centres, size=5, pixel_size=4)[0].data
    for centre, stamp in zip(centres, cube, strict=True):
        lon, lat = np.radians(fine_positions(centre, 5, 4, 4))
        assert_allclose(stamp, block_means(np.sin(lat) + np.cos(lat) * np.sin(lon), 5), atol=0.03)


def test_a_stamp_of_several_bands_is_whole():
    values, size, step = support.noise(NSIDE), 300, 0.05
    sky, options = hpxtool.open(values, ordering="ring", frame="equatorial"), {"size": size, "pixel_size": step}
    options["to_frame"] = "galactic"
    lon, lat = moved(
        *np.moveaxis([fine_positions(each, size, step, 1) for each in CENTRES[:2]], 1, 0), "galactic", "equatorial"
    )
    expected = values[healpy.ang2pix(NSIDE, lon, lat, lonlat=True)]
    assert_array_equal(stamps_of(sky, CENTRES[:2], method="nearest", **options)[0].data, expected)
    stack = stamps_of(sky, CENTRES[:2], method="nearest", stack=True, **options)
    assert_allclose(stack[0].data, expected.mean(axis=0))
    assert (stack[1].data == 2).all()
    # Most of these small pixels lie inside one pixel of the map.
    assert np.isclose(stamps_of(sky, CENTRES[:2], method="area", **options)[0].data, expected).mean(axis=2).min() > 0.6
