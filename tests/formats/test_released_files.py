"""Files that released versions wrote still open. Never write these files anew: add a folder for a new version.

Each folder has a full and a partial map, and images that the release made of them.
"""

from pathlib import Path

import pytest
from astropy.io import fits

import hpxtool
from tests import support

FOLDER = Path(__file__).parent


@pytest.mark.parametrize("image", sorted(FOLDER.glob("*/*-*.fits.gz")), ids=lambda path: str(path.relative_to(FOLDER)))
def test_a_released_image_gives_back_its_map(shop, image):
    original = image.with_name(image.name.split("-")[0] + ".fits.gz")
    assert support.table_bytes(shop.ungrid(image)) == support.table_bytes(original)
    for number in (0, 1):
        assert set(fits.getheader(shop.back, number).items()) >= set(fits.getheader(original, number).items())


@pytest.mark.parametrize(("scheme", "cells"), [("triangular", 36), ("hexagonal", 48)])
def test_a_released_resampled_image_is_still_described(scheme, cells):
    facts = hpxtool.info(FOLDER / "version1" / f"{scheme}.fits.gz", stats=True)
    assert (facts["columns"][0]["valid_pixels"], facts["columns"][0]["mean"]) == (cells, pytest.approx(23.5))
