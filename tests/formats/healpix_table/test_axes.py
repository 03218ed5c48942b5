"""Axes in FITS maps, and through them."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import support
from tests.support import read, run_here, write_map

SPECTRA = np.arange(48 * 5, dtype="f4").reshape(48, 5)


def frequencies(path):
    header = read(path)[1]
    return WCS(header).spectral.pixel_to_world_values(np.arange(header["NAXIS3"]))


@pytest.mark.parametrize("form", ["stack", "column", "table"])
def test_a_spectral_wcs_gives_an_axis_that_survives_a_table_and_a_choice(workspace, form):
    wcs = {"CTYPE": "FREQ", "CUNIT": "MHz", "CRPIX": 2.0, "CRVAL": 1400.0, "CDELT": 0.5}
    if form == "stack":
        header = fits.Header({f"{key}2": value for key, value in wcs.items()} | {"ORDERING": "RING", "NSIDE": 2})
        fits.PrimaryHDU(SPECTRA.T, header).writeto(workspace.map)
    else:
        keys = ["1CTYP1", "1CUNI1", "1CRPX1", "1CRVL1", "1CDLT1"] if form == "column" else [f"{key}3" for key in wcs]
        write_map(workspace.map, {"DATA": SPECTRA}, **dict(zip(keys, wcs.values(), strict=True)))
    expected = 1e6 * (1399.5 + 0.5 * np.arange(5))
    assert hpxtool.info(workspace.map)["axes"] == [
        {"name": "frequency", "length": 5, "unit": "MHz", "first": 1399.5, "last": 1401.5}
    ]
    assert_allclose(frequencies(workspace.grid(cube=True)), expected)
    workspace.grid(cube=True, select={"frequency": slice(2, None)})
    assert_allclose(frequencies(workspace.image), expected[2:])
    data, header = read(workspace.ungrid(), 1)
    assert_array_equal(data.field(0), SPECTRA[:, 2:])
    assert not {"CRVAL2", "CRVAL3", "1CRVL1"} & set(header)
    assert_allclose(frequencies(workspace.grid(workspace.back, cube=True)), expected[2:])
    assert hpxtool.info(workspace.back)["tables"] == []
    support.assert_verifies(workspace.back)


def test_a_vector_column_has_an_axis_of_elements(workspace):
    write_map(workspace.map, {"V": SPECTRA, "T": np.ones(48)})
    assert b"V (element)  float32" in run_here("info", workspace.map).stdout
    data = read(workspace.ungrid(workspace.map, select="element=-1"), 1)[0]
    assert (data.names, data["V"].tolist()) == (["V", "T"], SPECTRA[:, -1].tolist())
    assert read(workspace.grid(cube=True))[1]["CTYPE3"] == "COLUMN"
    for wrong in ("element", "element=1:2:3", ["element=0", "ELEMENT=1"]):
        workspace.refuses("^`?select", select=wrong, error=hpxtool.OptionError)


def test_the_fermi_cube_has_energies_within_its_bands(workspace):
    source = support.corpus("fermi_ccube_galdiffuse.fits")
    header, bands = read(workspace.grid(source, cube=True))[1], read(source, 2)[0]
    energies = WCS(header).spectral.pixel_to_world(np.arange(12)).to_value("keV")
    assert ((bands["E_MIN"] < energies) & (energies < bands["E_MAX"])).all()
    with fits.open(workspace.ungrid()) as hdus:
        assert [hdu.name for hdu in hdus[1:]] == ["SKYMAP", "EBOUNDS", "GTI"]
