"""Public files from many producers, with results that were computed without hpxtool."""

import csv

import healpy
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hpxtool
from tests import support
from tests.support import CORPUS, corpus, read

EXPECTED = CORPUS / "expected.tsv"
ROWS = list(csv.DictReader(EXPECTED.read_text().splitlines(), delimiter="\t")) if EXPECTED.exists() else [{"file": "?"}]
CAUSES = {
    "gadf_sparse_multi_nside.fits": "SPARSE",
    "planck_header_10rows.fits": "NSIDE 1024 (12,582,912 pixels) but holds 10",
    "img_hpx_1904-66.fits": "image",
    "not_csc_quadcube_image.fits": "CSC",
    "not_alm_f90.fits": "harmonic coefficients",
    "not_cl_ascii_table.fits": "power spectrum",
    "not_cl_image_3072.fits": "--ordering",
}


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["file"])
def test_each_file_gives_its_expected_result(workspace, row):
    source = corpus(row["file"])
    if row["result"] == "ungrid":
        assert_array_equal(healpy.read_map(workspace.ungrid(source, ordering="nested"), nest=True), np.arange(49152))
        return
    result = support.run_here("grid", *row["options"].split(), source, workspace.image)
    if row["result"] == "refuse":
        assert (result.returncode, result.stderr.count(b"\n"), list(workspace.folder.iterdir())) == (1, 1, [])
        assert CAUSES.get(row["file"], "") in result.stderr.decode()
        workspace.refuses(source.name, hpxtool.ungrid, source)
        return
    assert result.returncode == 0, result.stderr
    image, header = read(workspace.image)
    assert header["CTYPE1"].startswith(row["axis"])
    x, y = np.rint(support.celestial(header).wcs_world2pix(float(row["probe_lon"]), float(row["probe_lat"]), 0))
    assert image[int(y), int(x)] == float(row["probe_value"]) == image[np.isfinite(image)].max()
    facts = hpxtool.info(workspace.image, stats=True, columns=[1])
    assert (facts["nside"], facts["columns"][0]["valid_pixels"]) == (int(row["nside"]), int(row["valid_pixels"]))


@pytest.mark.parametrize(
    "name",
    [
        "wmap7_iqu_healpy_ring32.fits",
        "wmap7_unseen_no_bad_data.fits",
        "wmap9_official_nest64_f64.fits",
        "bayestar_nest512_1024E.fits.gz",
        "fermi_ltcube_vector_per_pixel.fits",
        "gadf_cube_explicit.fits",
        "hats_int64_1024K.fits",
    ],
)
def test_real_maps_return_bit_for_bit_and_are_not_taken_for_mislabelled(workspace, name):
    workspace.grid(corpus(name))
    assert support.table_bytes(workspace.ungrid()) == support.table_bytes(corpus(name))
    assert hpxtool.info(workspace.back, stats=True)["warnings"] == []


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("wmap7_iqu_healpy_ring32.fits", "nested"),
        ("wmap9_official_nest64_f64.fits", "ring"),
        ("bayestar_nest512_1024E.fits.gz", "ring"),
    ],
)
def test_real_maps_in_the_wrong_ordering_are_noticed(name, wrong):
    source = corpus(name)
    with pytest.warns(hpxtool.HpxWarning, match="to_ordering="), pytest.warns(hpxtool.HpxWarning, match="mislabelled"):
        hpxtool.info(source, stats=True, ordering=wrong)
