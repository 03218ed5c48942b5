"""Credible areas and levels, on public gravitational-wave maps and on a small multi-order map."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

import hpxtool
from tests.reprojection.skies import full_map
from tests.support import SAMPLES, corpus, write_map

EVENT = SAMPLES / "recipes" / "event.multiorder.fits"
# From `crossmatch` of ligo.skymap 2.5.4, which cannot be installed beside the newest numpy: the 50% and 90% areas,
# and some positions with 100 times their `searched_prob`.
LIGO = {
    "bayestar_nest512_1024E.fits.gz": (
        [90.9021, 327.3805],
        [
            (275.713, -27.616, 0.01352),
            (289.248, -24.133, 30.00585),
            (219.902, -4.182, 80.00173),
            (206.016, 20.424, 99.00042),
        ],
    ),
    "ligo_nest1024_4xD.fits.gz": (
        [4.7562, 23.0843],
        [
            (12.832, -25.241, 0.05212),
            (12.217, -24.256, 30.02277),
            (14.414, -24.542, 80.00122),
            (21.973, -34.591, 99.00101),
        ],
    ),
    "nuniq_bayestar.fits": (
        [10.1654, 53.0518],
        [(318.34, 4.574, 0.0061), (317.856, 4.182, 30.01292), (318.428, 0.895, 80.00789), (309.199, 24.624, 99.00059)],
    ),
}


@pytest.mark.parametrize("name", LIGO)
def test_areas_and_levels_are_those_of_ligo_skymap(tmp_path, name):
    (areas, rows), path = LIGO[name], corpus(name)
    for percent, area in zip((50, 90), areas, strict=True):
        facts = hpxtool.info(path, stats=True, credible=percent, columns=["PROB"])
        # ligo.skymap counts only a part of the last pixel.
        assert 0 <= facts["columns"][0]["area_deg2"] - area + 1e-3 <= facts["pixel_size_deg"] ** 2 + 2e-3
    Table(rows=rows, names=["ra", "dec", "expected"]).write(tmp_path / "in.csv")
    hpxtool.sample(path, tmp_path / "in.csv", tmp_path / "out.csv", credible_level=True)
    table = Table.read(tmp_path / "out.csv")
    assert_allclose(table["CREDIBLE_LEVEL"], table["expected"], atol=1e-4)


def event_per_pixel(nside=128):
    table, values = fits.getdata(EVENT), np.empty(12 * nside**2)
    for uniq, density in zip(table["UNIQ"].tolist(), table["PROBDENSITY"], strict=True):
        level = (uniq.bit_length() - 3) // 2
        count = (nside >> level) ** 2
        values[(uniq - (4 << 2 * level)) * count :][:count] = density * healpy.nside2pixarea(nside)
    return healpy.reorder(values, n2r=True)


@pytest.mark.parametrize("nside", [None, 32])
def test_prob_is_made_from_the_density(workspace, nside):
    hpxtool.ungrid(EVENT, workspace.back, columns=["PROB"], nside=nside)
    assert fits.getdata(workspace.back).names == ["PROB"]
    assert_allclose(full_map(workspace.back), healpy.ud_grade(event_per_pixel(), nside or 128, power=-2), atol=1e-300)


@pytest.mark.parametrize("invert", [False, True])
def test_the_probability_in_a_footprint(workspace, invert):
    is_in = healpy.pix2ang(256, np.arange(12 * 256**2), lonlat=True)[1] > -13
    hpxtool.moc(write_map(workspace.map, {"OK": is_in}, COORDSYS="C"), workspace.back)
    (column,) = hpxtool.info(EVENT, stats=True, mask=workspace.back, invert_mask=invert)["columns"]
    assert column["integral"] == pytest.approx(event_per_pixel() @ healpy.ud_grade(1.0 * (is_in ^ invert), 128))
    assert 0.1 < column["integral"] < 0.9


def test_a_level_is_of_the_whole_map_and_includes_its_own_pixel(tmp_path):
    lon, lat = np.random.default_rng(0).normal((196, -13), 4, (50, 2)).T
    Table({"ra": lon, "dec": lat}).write(tmp_path / "in.csv")
    hpxtool.sample(EVENT, tmp_path / "in.csv", tmp_path / "out.csv", credible_level=True, box="0,360,-13,90")
    values = event_per_pixel()
    expected = [100 * values[values >= own].sum() for own in values[healpy.ang2pix(128, lon, lat, lonlat=True)]]
    assert_allclose(Table.read(tmp_path / "out.csv")["CREDIBLE_LEVEL"], expected, rtol=1e-6)
