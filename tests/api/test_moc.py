"""MOCs as output, as input and as masks, compared with mocpy."""

import warnings
from importlib.util import find_spec

import healpy
import healsparse
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from numpy.testing import assert_array_equal

import hpxtool
from tests import support
from tests.reprojection.skies import centres, full_map, moved
from tests.support import UNSEEN, noise, write_map, write_partial


@pytest.fixture
def mocpy():
    support.need(find_spec("mocpy"), "mocpy")
    with warnings.catch_warnings(action="ignore"):
        import mocpy

    return mocpy


def cone(mocpy, lon, lat, radius, depth):
    return mocpy.MOC.from_cone(lon * units.deg, lat * units.deg, radius=radius * units.deg, max_depth=depth)


@pytest.mark.parametrize("nside", [1, 8, 512])
@pytest.mark.parametrize("form", ["blanks", "boolean", "partial", "named mask"])
def test_a_moc_has_the_pixels_with_data(workspace, mocpy, nside, form):
    is_in = (noise(nside) > 1.5) | (centres(nside, nest=True)[1] > 20)
    cards = {"ORDERING": "NESTED", "COORDSYS": "C"}
    if form == "partial":
        write_partial(workspace.map, nside, np.flatnonzero(is_in), np.zeros(is_in.sum()), **cards)
    else:
        column = {
            "blanks": {"T": np.where(is_in, 0, UNSEEN)},
            "boolean": {"OK": is_in},
            "named mask": {"MASK": 1.0 * is_in},
        }
        write_map(workspace.map, column[form], **cards)
    hpxtool.moc(workspace.map, workspace.back)
    support.assert_verifies(workspace.back)
    assert_array_equal(mocpy.MOC.from_fits(workspace.back).flatten(), np.flatnonzero(is_in))
    if nside == 8:
        assert_array_equal(
            np.sort(healsparse.HealSparseMap.read(workspace.back, 2).valid_pixels), np.flatnonzero(is_in)
        )


def test_a_galactic_map_gives_a_moc_in_icrs(workspace, mocpy):
    write_map(workspace.map, {"OK": np.abs(centres(32)[1]) < 15}, COORDSYS="G")
    hpxtool.moc(workspace.map, workspace.back)
    under = healpy.ang2pix(32, *moved(*centres(32, nest=True), "equatorial", "galactic"), lonlat=True)
    assert_array_equal(
        mocpy.MOC.from_fits(workspace.back).flatten(), np.flatnonzero(np.abs(centres(32)[1][under]) < 15)
    )


def test_an_empty_moc_is_written_and_read(workspace, tmp_path, mocpy):
    write_map(workspace.map, {"OK": np.zeros(48, bool)}, COORDSYS="C")
    assert "is empty" in support.messages_of(hpxtool.moc, workspace.map, workspace.back)
    assert mocpy.MOC.from_fits(workspace.back).empty()
    assert hpxtool.info(workspace.map, stats=True, mask=workspace.back)["columns"][0]["valid_pixels"] == 0


@pytest.mark.parametrize("is_version_1", [False, True])
@pytest.mark.parametrize("depth", [3, 5, 9, 14])
def test_a_moc_of_any_version_is_a_mask(workspace, tmp_path, mocpy, is_version_1, depth):
    moc, path = cone(mocpy, 0, 75, 20, depth), tmp_path / "moc.fits"
    moc.save(str(path), v1_compatible=is_version_1)
    (column,) = hpxtool.info(path, stats=True)["columns"]
    assert column["coverage"] == pytest.approx(moc.sky_fraction, rel=1e-12)
    write_map(workspace.map, {"T": noise(32)}, ORDERING="NESTED", COORDSYS="C")
    hpxtool.ungrid(workspace.map, workspace.back, mask=path)
    edges = np.arange(12 * 32**2 + 1, dtype=np.uint64) << np.uint64(48)
    starts, stops = moc.to_depth29_ranges.T
    covered = np.diff([(np.clip(edge, starts, stops) - starts).sum() for edge in edges[: 4 * 32**2 + 1]])
    assert_array_equal(
        np.flatnonzero(healpy.read_map(workspace.back, nest=True) != UNSEEN), np.flatnonzero(covered >= 2**47)
    )


def test_a_deep_moc_is_never_expanded(workspace, tmp_path, mocpy):
    moc, path = cone(mocpy, 10, -20, 40, 4) | cone(mocpy, 200, 30, 1e-6, 29), tmp_path / "moc.fits"
    moc.save(str(path))
    hpxtool.moc(path, workspace.back)
    assert mocpy.MOC.from_fits(workspace.back) == moc
    (tmp_path / "in.csv").write_text("ra,dec\n200,30\n200,30.00001\n10,-20\n")
    hpxtool.sample(path, tmp_path / "in.csv", tmp_path / "out.csv")
    assert [line[-1] for line in (tmp_path / "out.csv").read_text().split()[1:]] == ["1", "0", "1"]
    with pytest.raises(hpxtool.OutputError, match="--nside"):
        hpxtool.grid(path, workspace.image)
    hpxtool.ungrid(path, workspace.map, nside=16, partial=False)
    assert np.nansum(full_map(workspace.map)) / (12 * 16**2) == pytest.approx(moc.sky_fraction)


def test_a_moc_of_times_is_refused(tmp_path):
    column = fits.Column("RANGE", "K", array=[0, 100])
    support.write_hdus(
        tmp_path / "t.fits",
        fits.BinTableHDU.from_columns([column], fits.Header({"ORDERING": "RANGE", "MOCDIM": "TIME"})),
    )
    with pytest.raises(hpxtool.InputError, match="MOC of TIME"):
        hpxtool.info(tmp_path / "t.fits")
