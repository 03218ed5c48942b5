"""The projections that hpxtool computes itself give wcslib's positions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpxtool.fits.cards import make_card
from hpxtool.headers.image_wcs import frame_of_wcs
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.reprojection.wcs_transforms import EquatorialTransform, WcslibTransform


def transforms(code, seed, axes=("GLON", "GLAT"), **more):
    random = np.random.default_rng(seed)
    step = random.choice([0.25, 1, 60 / 128, 7.5, random.uniform(0.1, 3)])
    shape = (round(190 / step), round(370 / step))
    cards = {"CTYPE1": f"{axes[0]}-{code}", "CTYPE2": f"{axes[1]}-{code}", "CRVAL2": 0.0, "CDELT2": step}
    cards |= {"CRVAL1": random.choice([0, 180, 90, 270, random.uniform(0, 360)]), "CDELT1": step * (-1) ** seed}
    cards |= {"CRPIX1": (shape[1] + 1) / 2, "CRPIX2": (shape[0] + 1) / 2, **more}
    own = WcsGrid.of_cards("test", [make_card(*each) for each in cards.items()], shape).transform
    assert isinstance(own, EquatorialTransform)
    lattice = np.meshgrid(*(np.arange(0, side, 3.5) for side in shape), indexing="ij")
    return own, WcslibTransform(own.wcs, shape), lattice


@pytest.mark.parametrize("seed", range(16))
def test_plate_carree_has_every_bit_of_wcslib(seed):
    own, wcslib, lattice = transforms("CAR", seed)
    assert_array_equal(own.to_sky(*lattice), wcslib.to_sky(*lattice))
    lon, lat = np.meshgrid(np.arange(0, 360.1, 2.5), np.linspace(-90, 90, 38))
    assert_array_equal(own.to_pixels(lon, lat), wcslib.to_pixels(lon, lat))


@pytest.mark.parametrize("seed", range(8))
def test_mollweide_agrees_with_wcslib(seed):
    own, wcslib, lattice = transforms("MOL", seed)
    assert_allclose(own.to_sky(*lattice), wcslib.to_sky(*lattice), rtol=0, atol=1e-12)
    lon, lat = np.meshgrid(np.arange(0, 360.1, 2.5), np.r_[np.linspace(-90, 90, 37), 90 - 0.3 ** np.arange(7)])
    assert_allclose(own.to_pixels(lon, lat), wcslib.to_pixels(lon, lat), rtol=0, atol=1e-5)


@pytest.mark.parametrize("axes", [("RA--", "DEC-"), ("ELON", "ELAT"), ("GLON", "GLAT"), ("XLON", "XLAT")])
@pytest.mark.parametrize("system", [None, "ICRS", "FK5", "FK4", "FK4-NO-E", "GAPPT"])
def test_the_frame_has_the_defaults_of_wcslib(axes, system):
    for equinox in (None, 1975.0, 2010.0):
        given = {key: value for key, value in {"RADESYS": system, "EQUINOX": equinox}.items() if value}
        own = transforms("CAR", 1, axes, **given)[0]
        assert own.frame == frame_of_wcs(own.wcs)
