"""Files that released versions wrote still open. Never write these files anew: add a folder for a new version.

Each folder has some maps, and images that the release made of them: NAME-FORM is an image of NAME.
"""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import hpxtool
from tests import support
from tests.formats.hpx_image.maps import opened

FOLDER = Path(__file__).parent


@pytest.mark.parametrize("image", sorted(FOLDER.glob("*/*-*.fits.gz")), ids=lambda path: str(path.relative_to(FOLDER)))
def test_a_released_image_gives_back_its_map(workspace, image):
    original = image.with_name(image.name.split("-")[0] + ".fits.gz")
    assert support.table_bytes(workspace.ungrid(image)) == support.table_bytes(original)
    with fits.open(workspace.back) as returned, fits.open(original) as hdus:
        assert len(returned) == len(hdus)
        for back, hdu in zip(returned, hdus, strict=True):
            assert set(back.header.items()) >= set(hdu.header.items())
            assert hdu.data is None or back.data.tobytes() == hdu.data.tobytes()


@pytest.mark.parametrize("name", ["full-cube", "full-north", "full-twelve", "partial-crop"])
def test_the_check_pixels_of_format_2_still_detect_a_flip(workspace, name):
    with fits.open(FOLDER / "version2" / f"{name}.fits.gz") as hdus:
        hdus[0].data = hdus[0].data[..., ::-1, ::-1]
        hdus.writeto(workspace.image)
    workspace.refuses("was rotated", hpxtool.ungrid, workspace.image)


@pytest.mark.parametrize("form", ["cube", "diagonal", "twelve"])
def test_the_axes_of_format_2_still_return(form):
    with opened(FOLDER / "version2" / f"bands-{form}.fits.gz") as (sky, _):
        (axis,) = sky.axes
        assert (axis.name, axis.unit, axis.values.tolist()) == ("energy", "GeV", [2, 8, 32])
        assert axis.bounds.tolist() == [[1, 4], [4, 16], [16, 64]]


@pytest.mark.parametrize(("scheme", "cells"), [("triangular", 36), ("hexagonal", 48)])
def test_a_released_resampled_image_is_still_described(scheme, cells):
    facts = hpxtool.info(FOLDER / "version1" / f"{scheme}.fits.gz", stats=True)
    assert (facts["columns"][0]["valid_pixels"], facts["columns"][0]["mean"]) == (cells, pytest.approx(23.5))


def test_the_ellipsoid_and_the_names_of_planes_still_return():
    """Release 0.3 added these keywords to format 2."""
    for name in ("earth", "earth-cube", "earth-diagonal"):
        facts = hpxtool.info(FOLDER / "version2" / f"{name}.fits.gz", at="member=warm")
        assert (facts["axes"][0]["first_label"], facts["columns"][0]["kind"]) == ("warm", "amount")
        with opened(FOLDER / "version2" / f"{name}.fits.gz") as (sky, _):
            assert sky.frame.ellipsoid.inverse_flattening == 298.257223563


@pytest.mark.parametrize("name", ["binned.fits.gz", "binned.nc"])
def test_a_map_that_release_0_3_binned_keeps_its_values_and_its_rules(workspace, name):
    """It has no record of the rules, so they come from the names of its columns."""
    catalogue, reduce = support.SAMPLES / "recipes" / "galaxies.csv", ["z=mean", "z=max", "z=sum"]
    for nside in (2, 1):
        hpxtool.bin(catalogue, workspace.map, nside=nside, reduce=reduce, overwrite=True)
        messages = support.messages_of(workspace.ungrid, FOLDER / "version2" / name, nside=nside)
        assert ("assumed to come from `bin`" in messages) == (nside == 1)
        found, expected = fits.getdata(workspace.back), fits.getdata(workspace.map)
        assert found.names == expected.names
        assert_allclose(found.tolist(), expected.tolist(), rtol=1e-12)


@pytest.mark.parametrize("name", ["rules.fits.gz", "rules-diagonal.fits.gz", "rules.nc"])
def test_recorded_rules_and_weights_are_still_applied(workspace, name):
    """Release 0.4 added these keywords. The map at nside 4 had PROB = T = n and W = n % 3 + 1 in nested pixel n."""
    found, numbers = fits.getdata(workspace.ungrid(FOLDER / "version2" / name, nside=1)), np.arange(192).reshape(12, 16)
    assert_allclose(found["PROB"], numbers.max(axis=1))
    assert_allclose(found["T"], np.average(numbers, axis=1, weights=numbers % 3 + 1))
    assert found["CLASS"].dtype == ">i2"
