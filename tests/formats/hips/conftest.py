import pytest

import hpxtool


@pytest.fixture
def tiled(shop):
    """Writes a map as a HiPS, by default of FITS tiles alone."""

    def write(source=None, name="tiles", **options):
        hpxtool.hips(source or shop.map, shop.folder / name, **{"format": "fits", "overwrite": True} | options)
        return shop.folder / name

    return write
