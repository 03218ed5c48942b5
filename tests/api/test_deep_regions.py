"""Masks and regions at level 29, where nothing may visit every pixel. A test that does so ends at pytest's timeout."""

import numpy as np
import pytest
from astropy import units
from mocpy import MOC

import hpxtool
from tests.support import messages_of, write_map

DEEPEST = 1 << 29


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A MOC of the northern sky that declares level 29, as those of real surveys do, and has one such cell."""
    monkeypatch.chdir(tmp_path)
    north = MOC.from_healpix_cells(np.arange(8), 0, 29) | MOC.from_lonlat(0 * units.deg, -70 * units.deg, max_norder=29)
    north.save("deep.fits")
    write_map("ones.fits", np.ones(48), COORDSYS="C")
    (tmp_path / "in.csv").write_text("ra,dec\n15,15\n")
    return tmp_path


def coverage(source, **options):
    return hpxtool.info(source, stats=True, **options)["columns"][0]["coverage"]


@pytest.mark.parametrize(
    ("options", "fraction"),
    [
        ({"box": "0,90,0,60"}, np.sin(np.radians(60)) / 8),
        ({"region": "180,30,5"}, np.sin(np.radians(2.5)) ** 2),
        ({"region": "120,30,5", "region_frame": "galactic"}, np.sin(np.radians(2.5)) ** 2),
    ],
)
def test_a_shape_in_a_deep_moc(folder, options, fraction):
    assert "so it was followed to within" in messages_of(hpxtool.moc, "deep.fits", "out.fits", **options)
    assert MOC.from_fits("out.fits").sky_fraction == pytest.approx(fraction, rel=1e-4)
    hpxtool.moc("ones.fits", "out.fits", nside=DEEPEST, overwrite=True, **options)
    assert coverage("out.fits") == pytest.approx(fraction, rel=1e-4)


def test_a_small_cell_on_the_edge_of_a_large_shape_is_tested_by_itself(folder):
    lon, lat = [30, 30] * units.deg, [60 - 1e-6, 60 + 1e-6] * units.deg
    (MOC.from_healpix_cells(np.arange(4, 12), 0, 29) | MOC.from_lonlat(lon, lat, max_norder=29)).save("two.fits")
    hpxtool.moc("two.fits", "out.fits", box="0,300,-20,60")
    assert MOC.from_fits("out.fits").contains_lonlat(lon, lat).tolist() == [True, False]


@pytest.mark.parametrize("letter", ["C", "G"])
def test_a_mask_of_a_deep_multi_order_map(folder, letter):
    cells = {"UNIQ": np.array([*range(4, 15), 4 * DEEPEST**2 + 11 * DEEPEST**2]), "T": np.ones(12)}
    write_map("multi.fits", cells, ORDERING="NUNIQ", NSIDE=None, COORDSYS="C")
    write_map("mask.fits", {"OK": np.arange(48) != 0}, ORDERING="NESTED", COORDSYS=letter)
    assert coverage("multi.fits", mask="mask.fits") == pytest.approx(43 / 48, rel=1e-4)
    assert coverage("multi.fits", exclude="deep.fits") == pytest.approx(3 / 12)


def test_a_wide_deep_moc_is_plotted(folder):
    assert hpxtool.plot("deep.fits", "out.png", projection="MOL").size > 10_000


@pytest.mark.parametrize("options", [{"box": "10,20,10,20"}, {"region": "15,15,5"}, {"mask": "deep.fits"}])
def test_what_is_too_large_is_refused(folder, options):
    for call in (
        lambda **more: hpxtool.ungrid("ones.fits", "out.fits", **more),
        lambda **more: hpxtool.stamps("ones.fits", "in.csv", "out.fits", pixel_size=1, **more),
        lambda **more: hpxtool.reproject("ones.fits", "out.fits", pixel_size=1, **more),
    ):
        with pytest.raises(hpxtool.HpxError, match="a lower `nside`"):
            call(nside=DEEPEST, **options)
    hpxtool.sample("ones.fits", "in.csv", "out.csv", nside=DEEPEST, **options)
    assert (folder / "out.csv").read_text().split()[1] == "15,15,1.0"


def test_statistics_at_the_highest_nside(folder):
    assert coverage("ones.fits", nside=DEEPEST) == 1
    with pytest.raises(hpxtool.InputError, match="one by one, which is too many"):
        coverage("ones.fits", nside=DEEPEST, box="10,20,10,20")
