"""MOCs as output, as input and as masks, compared with mocpy."""

import healpy
import healsparse
import mocpy
import numpy as np
import pytest
import xarray
from astropy import units
from astropy.io import fits
from numpy.testing import assert_array_equal

import hpxtool
from tests import support
from tests.reprojection.skies import centres, full_map, moved
from tests.support import UNSEEN, noise, write_map, write_partial


def cone(lon, lat, radius, depth):
    return mocpy.MOC.from_cone(lon * units.deg, lat * units.deg, radius=radius * units.deg, max_depth=depth)


@pytest.mark.parametrize("nside", [1, 8, 512])
@pytest.mark.parametrize("form", ["blanks", "boolean", "partial", "named mask"])
def test_a_moc_has_the_pixels_with_data(workspace, nside, form):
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


@pytest.mark.parametrize(
    ("nside", "letter", "frame"), [(32, "G", "galactic"), (2, "E", "ecliptic"), (12, "C", "equatorial")]
)
@pytest.mark.parametrize("form", ["one pixel", "scattered", "band"])
def test_the_moc_of_a_map_on_another_grid_holds_the_map(workspace, nside, letter, frame, form):
    lon, lat = centres(nside)
    is_in = {"one pixel": np.arange(len(lat)) == 1, "scattered": noise(nside) > 1.5, "band": np.abs(lat) < 15}[form]
    write_map(workspace.map, {"OK": is_in}, COORDSYS=letter)
    assert support.messages_of(hpxtool.moc, workspace.map, workspace.back) == ""
    moc = mocpy.MOC.from_fits(workspace.back)

    def holds(lon, lat):
        return moc.contains_lonlat(*(each * units.deg for each in moved(lon, lat, frame, "equatorial")))

    assert_array_equal(holds(lon, lat), is_in)
    assert moc.sky_fraction == pytest.approx(is_in.mean(), rel=0.02)
    fine = centres(11 * nside)
    assert holds(*(each[is_in[healpy.ang2pix(nside, *fine, lonlat=True)]] for each in fine)).mean() >= 0.95


def test_a_moc_that_cannot_hold_the_map_gets_a_warning(workspace, monkeypatch):
    monkeypatch.setattr("hpxtool.sky.mask_region.MAX_ROTATED_TESTS", 12 * 64**2)
    with pytest.warns(hpxtool.HpxWarning, match="may miss 2.% of their area"):
        hpxtool.moc(write_map(workspace.map, {"OK": noise(32) > 2}, COORDSYS="G"), workspace.back)


def test_an_empty_moc_is_written_and_read(workspace, tmp_path):
    write_map(workspace.map, {"OK": np.zeros(48, bool)}, COORDSYS="C")
    assert "is empty" in support.messages_of(hpxtool.moc, workspace.map, workspace.back)
    assert mocpy.MOC.from_fits(workspace.back).empty()
    assert hpxtool.info(workspace.map, stats=True, mask=workspace.back)["columns"][0]["valid_pixels"] == 0


@pytest.mark.parametrize("is_version_1", [False, True])
@pytest.mark.parametrize("depth", [3, 5, 9, 14])
def test_a_moc_of_any_version_is_a_mask(workspace, tmp_path, is_version_1, depth):
    moc, path = cone(0, 75, 20, depth), tmp_path / "moc.fits"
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


def test_a_deep_moc_is_never_expanded(workspace, tmp_path):
    moc, path = cone(10, -20, 40, 4) | cone(200, 30, 1e-6, 29), tmp_path / "moc.fits"
    moc.save(str(path))
    hpxtool.moc(path, workspace.back)
    assert mocpy.MOC.from_fits(workspace.back) == moc
    (tmp_path / "in.csv").write_text("ra,dec\n200,30\n200,30.00001\n10,-20\n")
    hpxtool.sample(path, tmp_path / "in.csv", tmp_path / "out.csv")
    assert [line[-1] for line in (tmp_path / "out.csv").read_text().split()[1:]] == ["1", "0", "1"]
    with pytest.raises(hpxtool.OutputError, match="`nside`"):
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


@pytest.mark.parametrize("suffix", ["npy", "nc", "zarr"])
def test_the_cells_outside_a_moc_stay_false_when_its_netcdf_file_is_copied_to_the_full_sky(tmp_path, suffix):
    hpxtool.convert(mocpy.MOC.from_healpix_cells(np.arange(20, 70, dtype="u8"), 2, 2), tmp_path / "listed.nc")
    hpxtool.convert(tmp_path / "listed.nc", target := tmp_path / f"full.{suffix}", partial=False)
    values = np.load(target) if suffix == "npy" else xarray.load_dataset(target).MASK.values
    assert values.dtype == bool
    assert np.flatnonzero(values).tolist() == list(range(20, 70))
