"""Beside Hipsgen, the publisher's own program."""

import shutil

import healpy
import numpy as np
import pytest
from astropy.io import fits

from tests.formats.hips.folders import hipsgen, properties, tiles
from tests.support import noise, read, write_map, write_partial

# Hipsgen's tiles lack their padding.
pytestmark = pytest.mark.filterwarnings("ignore:File may have been truncated")


@pytest.mark.parametrize("form", ["ring", "nested", "partial"])
def test_tiles_equal_hipsgen_s_and_its_own_read_back(workspace, tiled, form):
    values = noise(64, np.float32)
    pixels = np.arange(len(values))
    if form == "partial":
        pixels = np.sort(healpy.query_disc(64, healpy.ang2vec(100, 35, lonlat=True), 0.4, nest=True))
        write_partial(workspace.map, 64, pixels, values[pixels], ORDERING="NESTED", COORDSYS="C", OBJECT="PARTIAL")
    else:
        write_map(workspace.map, values, 1024, ORDERING=form.upper())
    theirs, ours = workspace.folder / "theirs", tiled()
    assert "MAPTILES done" in hipsgen(f"in={workspace.map}", f"out={theirs}", "creator_did=EXA/P/test", "MAPTILES")
    for key in ("hips_order", "hips_tile_width", "hips_frame", "hips_pixel_bitpix"):
        assert properties(ours)[key] == properties(theirs)[key]
    np.testing.assert_equal(tiles(ours), tiles(theirs))
    for name in ("Norder3/Allsky.fits", "Norder0/Dir0/Npix1.fits"):
        np.testing.assert_allclose(fits.getdata(ours / name), fits.getdata(theirs / name), atol=1e-6)

    table = read(workspace.ungrid(theirs, ordering="ring" if form == "ring" else "nested", partial=True), 1)[0]
    np.testing.assert_array_equal([table.field(0), table.field(1)], [pixels, values[pixels]])


@pytest.mark.parametrize(("nside", "kind"), [(64, "f8"), (1, "u1")])
def test_lint_finds_no_error(workspace, tiled, nside, kind):
    write_map(workspace.map, np.abs(noise(nside)).astype(kind), COORDSYS="C")
    folder = tiled(format="both")
    report = hipsgen(f"out={folder}", "LINT")
    assert "is IVOA HiPS 1.0 compatible" in report
    assert "ERROR" not in report
    # Only without these does it look at the tiles, and then the lack of a MOC is its one error.
    bare = shutil.copytree(folder, workspace.folder / "bare", ignore=shutil.ignore_patterns("Moc.fits", "Allsky.*"))
    lines = hipsgen(f"out={bare}", "LINT").splitlines()
    assert any("tile test hierarchy" in line and line.endswith("ok") for line in lines)
    assert [line for line in lines if "ERROR" in line and "Moc.fits" not in line] == []
