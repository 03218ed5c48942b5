import pytest

import hpxtool


@pytest.fixture
def tiled(workspace):
    """Writes a map as a HiPS, by default of FITS tiles alone."""

    def write(source=None, name="tiles", **options):
        hpxtool.hips(
            source or workspace.map, workspace.folder / name, **{"format": "fits", "overwrite": True} | options
        )
        return workspace.folder / name

    return write
