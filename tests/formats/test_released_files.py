"""Files that released versions wrote still open. Never write these files anew: add a folder for a new version.

The folders versionN are for the versions of the image format, and NAME-FORM there is an image of the map NAME. Release
0.1 wrote version 1, and later releases write version 2. The folders releaseN have what a release added besides.
"""

import tarfile
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import support
from tests.formats.hpx_image.maps import opened

FOLDER = Path(__file__).parent
NUMBERS = np.arange(192)  # the nested pixels at nside 4, from which the files in releaseN were made


@pytest.fixture
def released(tmp_path):
    """Returns the path of a release's file. A Zarr store or a HiPS is unpacked first."""

    def path_of(release, name):
        path = FOLDER / f"release{release}" / name
        if path.exists():
            return path
        with tarfile.open(f"{path}.tar.gz") as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)  # which Python 3.11.3 lacks
            archive.extractall(tmp_path)
        return tmp_path / name

    return path_of


def nested_values(source, **options):
    with hpxtool.open(source, **options) as sky:
        return sky.to_numpy("nested")


@pytest.mark.parametrize("image", sorted(FOLDER.glob("*/*-*.fits.gz")), ids=lambda path: str(path.relative_to(FOLDER)))
def test_a_released_image_gives_back_its_map(workspace, image):
    original = image.with_name(image.name.split("-")[0] + ".fits.gz")
    assert support.table_bytes(workspace.ungrid(image)) == support.table_bytes(original)
    with fits.open(workspace.back) as returned, fits.open(original) as hdus:
        assert len(returned) == len(hdus)
        for back, hdu in zip(returned, hdus, strict=True):
            assert set(back.header.items()) >= set(hdu.header.items())
            assert hdu.data is None or back.data.tobytes() == hdu.data.tobytes()


@pytest.mark.parametrize("name", ["full-cube", "full-north", "full-twelve", "partial-crop"])
def test_the_check_pixels_of_format_2_still_detect_a_flip(workspace, name):
    with fits.open(FOLDER / "version2" / f"{name}.fits.gz") as hdus:
        hdus[0].data = hdus[0].data[..., ::-1, ::-1]
        hdus.writeto(workspace.image)
    workspace.refuses("was rotated", hpxtool.ungrid, workspace.image)


@pytest.mark.parametrize("form", ["cube", "diagonal", "twelve"])
def test_the_axes_of_format_2_still_return(form):
    with opened(FOLDER / "version2" / f"bands-{form}.fits.gz") as (sky, _):
        (axis,) = sky.axes
        assert (axis.name, axis.unit, axis.values.tolist()) == ("energy", "GeV", [2, 8, 32])
        assert axis.bounds.tolist() == [[1, 4], [4, 16], [16, 64]]


@pytest.mark.parametrize(("scheme", "cells"), [("triangular", 36), ("hexagonal", 48)])
def test_a_released_resampled_image_is_still_described(scheme, cells):
    facts = hpxtool.info(FOLDER / "version1" / f"{scheme}.fits.gz", stats=True)
    assert (facts["columns"][0]["valid_pixels"], facts["columns"][0]["mean"]) == (cells, pytest.approx(23.5))


def test_the_ellipsoid_and_the_names_of_planes_still_return():
    """Release 0.3 added these keywords to format 2."""
    for name in ("earth", "earth-cube", "earth-diagonal"):
        facts = hpxtool.info(FOLDER / "version2" / f"{name}.fits.gz", at="member=warm")
        assert (facts["axes"][0]["first_label"], facts["columns"][0]["kind"]) == ("warm", "amount")
        with opened(FOLDER / "version2" / f"{name}.fits.gz") as (sky, _):
            assert sky.frame.ellipsoid.inverse_flattening == 298.257223563


@pytest.mark.parametrize("name", ["binned.fits.gz", "binned.nc"])
def test_a_map_that_release_0_3_binned_keeps_its_values_and_its_rules(workspace, name):
    """It has no record of the rules, so they come from the names of its columns."""
    catalogue, reduce = support.SAMPLES / "recipes" / "galaxies.csv", ["z=mean", "z=max", "z=sum"]
    for nside in (2, 1):
        hpxtool.bin(catalogue, workspace.map, nside=nside, reduce=reduce, overwrite=True)
        messages = support.messages_of(workspace.ungrid, FOLDER / "version2" / name, nside=nside)
        assert ("assumed to come from `bin`" in messages) == (nside == 1)
        found, expected = fits.getdata(workspace.back), fits.getdata(workspace.map)
        assert found.names == expected.names
        assert_allclose(found.tolist(), expected.tolist(), rtol=1e-12)


@pytest.mark.parametrize("name", ["rules.fits.gz", "rules-diagonal.fits.gz", "rules.nc"])
def test_recorded_rules_and_weights_are_still_applied(workspace, name):
    """Release 0.4 added these keywords. The map at nside 4 had PROB = T = n and W = n % 3 + 1 in nested pixel n."""
    found, numbers = fits.getdata(workspace.ungrid(FOLDER / "version2" / name, nside=1)), np.arange(192).reshape(12, 16)
    assert_allclose(found["PROB"], numbers.max(axis=1))
    assert_allclose(found["T"], np.average(numbers, axis=1, weights=numbers % 3 + 1))
    assert found["CLASS"].dtype == ">i2"


@pytest.mark.parametrize("release", ["0.2", "0.3"])
@pytest.mark.parametrize("form", ["fits.gz", "image.fits.gz", "nc", "faces.nc", "zarr", "hips"])
def test_every_format_keeps_its_values_and_its_kind(released, release, form):
    """T = n, without the first facet, was summed to nside 2. Only for 0.3 did the input say that T is a total."""
    path, values = released(release, f"sums.{form}"), np.where(NUMBERS < 16, np.nan, NUMBERS)
    sums = values.reshape(48, 4).sum(axis=1)
    with hpxtool.open(path) as sky:
        assert (sky.names, sky.frame, sky.ordering) == (["T"], "equatorial", "nested")
        assert_array_equal(sky.to_numpy(), sums)
        assert_array_equal(sky.to_nside(1).to_numpy(), sums.reshape(12, 4).sum(axis=1) / (1 if release == "0.3" else 4))
        header = hpxtool.grid(sky)[0].header
    assert (header["BUNIT"], header["RADESYS"], header["OBSERVER"]) == ("K", "ICRS", "Ada")


@pytest.mark.parametrize(("release", "is_total"), [("0.2", False), ("0.3", True)])
def test_a_reprojected_image_keeps_its_kind(released, release, is_total):
    path = released(release, "sums.car.fits.gz")
    image, back = fits.getdata(path), hpxtool.reproject(path, nside=1, method="area").to_numpy()
    if is_total:
        assert np.nansum(back) == pytest.approx(np.nansum(image), rel=1e-4)
    else:
        assert np.nanmin(image) <= np.nanmin(back) < np.nanmax(back) <= np.nanmax(image)


def test_a_mask_of_release_0_2_is_false_where_it_is_absent(released):
    is_true = (NUMBERS >= 10) & (NUMBERS < 60)
    assert_array_equal(nested_values(released("0.2", "mask.nc"), nside=1), is_true.reshape(12, 16).mean(axis=1))


@pytest.mark.parametrize("form", ["fits.gz", "image.fits.gz", "nc", "hips"])
def test_a_mask_of_fractions_is_true_where_it_is_absent(released, form):
    """A healsparse mask that is true by default, and false in pixels 10 to 59, was averaged to nside 2."""
    path, is_true = released("0.4", f"mask.{form}"), (NUMBERS < 10) | (NUMBERS >= 60)
    assert hpxtool.info(path)["columns"][0]["kind"] == "mask"
    for nside in (2, 1):
        assert_array_equal(nested_values(path, nside=nside), is_true.reshape(12 * nside**2, -1).mean(axis=1))


@pytest.mark.parametrize(
    ("name", "values", "rule"),
    [("maxima.hips", NUMBERS / NUMBERS.sum(), np.max), ("medians.zarr", NUMBERS % 5, np.median)],
)
def test_the_rule_of_a_hips_or_a_store_is_applied_again(released, name, values, rule):
    path, halfway = released("0.4", name), rule(values.reshape(48, 4), axis=1)
    assert_array_equal(nested_values(path), halfway)
    assert_array_equal(nested_values(path, nside=1), rule(halfway.reshape(12, 4), axis=1))


def test_a_hips_names_its_weight(released):
    """T = n was averaged with the weight W = n % 3 + 1. A HiPS holds one column, so only the name of W is left."""
    path, weights = released("0.4", "weighted.hips"), NUMBERS.reshape(48, 4) % 3 + 1
    assert_allclose(nested_values(path), np.average(NUMBERS.reshape(48, 4), axis=1, weights=weights))
    with opened(path) as (sky, _):
        assert sky.columns[0].meaning.weight == "W"


def test_a_reprojected_image_passes_its_rules_and_weights_on(released):
    """T is weighted by W, which is a total, and PROB has the rule max."""
    sky = hpxtool.reproject(released("0.4", "rules.car.fits.gz"), nside=2)
    (fine, coarse) = (
        {name: each.select(name).to_numpy("nested") for name in sky.names} for each in (sky, sky.to_nside(1))
    )
    assert_array_equal(coarse["PROB"], fine["PROB"].reshape(12, 4).max(axis=1))
    assert_allclose(coarse["T"], np.average(fine["T"].reshape(12, 4), axis=1, weights=fine["W"].reshape(12, 4)))


@pytest.mark.parametrize("form", ["fits.gz", "image.fits.gz"])
def test_a_category_is_reduced_to_its_mode(released, form):
    path, classes = released("0.4", f"category.{form}"), NUMBERS % 5
    assert_array_equal(nested_values(path), classes)
    assert_array_equal(nested_values(path, nside=1), [np.bincount(each).argmax() for each in classes.reshape(12, 16)])


@pytest.mark.parametrize("form", ["fits.gz", "image.fits.gz"])
def test_escaped_letters_return(released, form):
    path = released("0.4", f"letters.{form}")
    (column,) = hpxtool.info(path)["columns"]
    assert (column["name"], column["unit"]) == ("Größe", "µm")
    assert_array_equal(nested_values(path), NUMBERS)


def test_the_sign_of_u_survives_without_the_fits_header(released, workspace):
    """xarray saved this result of `Map.to_xarray` without its global attributes."""
    workspace.ungrid(released("0.4", "stokes.nc"))
    assert fits.getval(workspace.back, "POLCCONV", 1) == "IAU"
    assert_array_equal(healpy.read_map(workspace.back, field=None, nest=True), [NUMBERS, 2 * NUMBERS, 3 * NUMBERS])
