import healpy
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import hpxtool
from tests import support
from tests.support import UNSEEN, noise, read, write_map

pytestmark = pytest.mark.parametrize("scheme", ["triangular", "hexagonal"])


def resampled(workspace, scheme, **options):
    hpxtool.resample(workspace.map, workspace.image, scheme=scheme, overwrite=True, **options)
    image, header = read(workspace.image)
    lon, lat = support.pixel_positions(header, image.shape)
    filled = ~np.isnan(image)
    return image[filled], lon[filled], lat[filled]


def smooth_sky(lon, lat):
    x, y, z = healpy.ang2vec(lon, lat, lonlat=True).T
    return 3 + x + 0.5 * y * z - z**3


@pytest.mark.parametrize(("nside", "resolution"), [(1, None), (3, None), (1, 20), (16, 1), (16, 7), (16, None)])
@pytest.mark.usefixtures("thick_strips")
def test_a_constant_stays_constant_and_even_a_point_keeps_its_flux(workspace, scheme, nside, resolution):
    write_map(workspace.map, np.full(12 * nside**2, 0.1))
    values, *_ = resampled(workspace, scheme, resolution=resolution)
    assert set(values) == {0.1}
    assert len(values) == hpxtool.pixelisation(scheme, read(workspace.image)[1]["HPXRESOL"]).cell_count
    spiky = np.exp(6 * noise(nside))
    write_map(workspace.map, spiky)
    assert resampled(workspace, scheme, resolution=resolution)[0].mean() == pytest.approx(spiky.mean(), rel=1e-10)


def test_a_smooth_sky_matches_its_function_through_astropy(workspace, scheme):
    write_map(
        workspace.map, smooth_sky(*healpy.pix2ang(64, np.arange(49152), nest=True, lonlat=True)), ORDERING="NESTED"
    )
    values, lon, lat = resampled(workspace, scheme)
    assert len(values) == pytest.approx(49152, rel=0.03)
    assert_allclose(values, smooth_sky(lon, lat), atol=0.02)  # a pixel is 0.016 radians wide


def test_each_cell_is_the_mean_of_fine_samples_that_have_data(workspace, scheme):
    values = np.where(noise(4, seed=1) > 1, np.nan, noise(4))
    write_map(workspace.map, np.nan_to_num(values, nan=UNSEEN))
    cells = hpxtool.pixelisation(scheme, 2 if scheme == "triangular" else 7)
    positions = healpy.pix2ang(512, np.arange(12 * 512**2), lonlat=True)
    samples = values[healpy.ang2pix(4, *positions, lonlat=True)]
    index, samples = cells.sky_to_index(*positions)[~np.isnan(samples)], samples[~np.isnan(samples)]
    means, lon, lat = resampled(workspace, scheme, resolution=cells.resolution)
    assert_allclose(means, (np.bincount(index, samples) / np.bincount(index))[cells.sky_to_index(lon, lat)], atol=0.02)


@pytest.mark.usefixtures("thick_strips")
def test_bands_join_without_a_trace(workspace, scheme, monkeypatch):
    write_map(workspace.map, noise(12))
    whole = resampled(workspace, scheme)[0]
    monkeypatch.setattr("hpxtool.formats.resampled_image.writer._BAND_PIXELS", 300)
    assert_allclose(resampled(workspace, scheme)[0], whole, rtol=1e-12)


@pytest.mark.usefixtures("thick_strips")
def test_the_file_is_valid_says_what_it_is_and_cannot_be_ungridded(workspace, scheme):
    write_map(
        workspace.map,
        [support.fits_column("T", noise(4, "f4"), unit="K"), support.fits_column("N", np.ones(192, "i2"))],
    )
    resampled(workspace, scheme)
    header = read(workspace.image)[1]
    assert (header["PV2_1"], header["BUNIT"], header["BITPIX"]) == (6 if scheme == "triangular" else 3, "K", -32)
    assert "not kept exactly" in str(header["COMMENT"])
    workspace.refuses("was resampled", hpxtool.ungrid, workspace.image)
    facts = hpxtool.info(workspace.image, stats=True)
    assert (scheme in facts["form"], facts["columns"][1]["coverage"], facts["columns"][1]["mean"]) == (True, 1, 1)
    support.assert_verifies(workspace.image)


@pytest.mark.usefixtures("thick_strips")
def test_the_true_area_of_a_cell_and_the_maps_tables_are_in_the_file(workspace, scheme):
    times = fits.BinTableHDU.from_columns([support.fits_column("START", [1.0])], name="GTI")
    support.write_hdus(workspace.map, support.table_hdu(np.ones(48)), times)
    hpxtool.resample(workspace.map, workspace.image, scheme=scheme, resolution=4)
    image, header = read(workspace.image)
    assert np.nansum(image) * header["PIXAR_SR"] == pytest.approx(4 * np.pi)
    assert read(workspace.image, "GTI")[0].tolist() == [[1]]
