"""`merge` gives the same map in each of its stores, and when its result moves from one to another."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.reprojection import merged_layers, merging
from tests.support import UNSEEN, write_map, write_partial

NSIDE = 32
PIXELS = 12 * NSIDE**2
LIMITS = {
    "lists": {"_FULL_SKY_BYTES": 0},
    "whole sky": {},
    "whole sky, until a type widens": {"_FULL_SKY_BYTES": 9 * PIXELS},
    "tiles in a file": {"_FULL_SKY_BYTES": 0, "_LIST_BYTES": 20_000, "_TILE_BYTES": 40_000},
}


@pytest.fixture(params=LIMITS)
def store(request, monkeypatch):
    monkeypatch.setattr(merged_layers, "_PIXELS_AT_ONCE", 1000)
    for name, value in LIMITS[request.param].items():
        monkeypatch.setattr(merging, name, value)


@pytest.mark.usefixtures("store")
@pytest.mark.parametrize(
    ("rule", "has_full_map"),
    [("first", False), ("last", True), ("mean", False), ("mean", True), ("sum", False), ("max", True)],
)
def test_random_tables_merge_as_in_numpy(tmp_path, rule, has_full_map):
    random = np.random.default_rng([len(rule), has_full_map])
    paths, layers = [], np.full((12, PIXELS), np.nan)
    for at, layer in enumerate(layers):
        size = 0 if at == 3 else int(random.choice([1, 300, 2500]))
        pixels = random.choice(PIXELS, size, replace=False) if at % 2 else np.arange(size) + random.integers(9000)
        layer[pixels] = np.where(random.random(size) < 0.1, np.nan, random.integers(-99, 99, size))
        floats = np.nan_to_num(layer, nan=UNSEEN).astype("f4" if at < 6 else "f8")
        columns = {"T": floats, "N": np.nan_to_num(layer, nan=-999).astype("i2" if at < 8 else "i4")}
        paths.append(tmp_path / f"{at}.fits")
        if has_full_map and at == 5:
            write_map(paths[-1], columns, ORDERING="RING", TNULL2=-999)
            continue
        ordering = str(random.choice(["RING", "NESTED"]))
        numbers = healpy.ring2nest(NSIDE, pixels) if ordering == "NESTED" else pixels
        columns = {name: values[pixels] for name, values in columns.items()}
        write_partial(paths[-1], NSIDE, numbers, columns, ORDERING=ordering, TNULL3=-999)
    masked = np.ma.masked_invalid(layers if rule != "last" else layers[::-1])
    is_copy = rule in ("first", "last")
    expected = masked[masked.mask.argmin(axis=0), np.arange(PIXELS)] if is_copy else getattr(masked, rule)(axis=0)

    hpxtool.merge(paths, tmp_path / "all.fits", overlap=rule, partial=True)
    table, header = fits.getdata(tmp_path / "all.fits", header=True)
    assert (np.diff(table["PIXEL"]) > 0).all()
    table = table[table["T"] > -1e30]
    pixels = healpy.nest2ring(NSIDE, table["PIXEL"]) if header["ORDERING"] == "NESTED" else table["PIXEL"]
    assert_array_equal(np.sort(pixels), np.flatnonzero(~expected.mask))
    for name in "TN":
        assert_allclose(table[name], expected[pixels], rtol=1e-6)
    for ordering in ("ring", "nested"):
        values = hpxtool.merge(paths, overlap=rule, columns=["T"]).to_numpy(ordering)
        values = healpy.reorder(values, n2r=True) if ordering == "nested" else values
        assert_allclose(values, expected.filled(np.nan), rtol=1e-6)


@pytest.mark.usefixtures("store")
@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
@pytest.mark.parametrize("lacks_a_pixel", [False, True])
def test_the_output_is_partial_unless_the_tables_cover_the_sky(tmp_path, ordering, lacks_a_pixel):
    pixels = np.delete(np.arange(PIXELS), [777] * lacks_a_pixel)
    paths = [tmp_path / f"{at}.fits" for at in range(5)]
    for path, own in zip(paths, np.array_split(pixels, 5)[::-1], strict=True):
        write_partial(path, NSIDE, own, own.astype("i4"), ORDERING=ordering)
    hpxtool.merge(paths, tmp_path / "all.fits")
    table = fits.getdata(tmp_path / "all.fits")
    assert table.names == (["PIXEL", "T"] if lacks_a_pixel else ["T"])
    assert_array_equal(table["T"], pixels)


@pytest.mark.usefixtures("store")
def test_a_conflict_names_the_pixel_in_the_ordering_of_its_input(tmp_path):
    ring, nested = tmp_path / "ring.fits", tmp_path / "nested.fits"
    write_partial(ring, NSIDE, np.arange(9000), np.zeros(9000), ORDERING="RING")
    pixels = healpy.ring2nest(NSIDE, np.arange(4000, 10_000))
    write_partial(nested, NSIDE, pixels, 1.0 * (pixels == pixels[4321]), ORDERING="NESTED")
    with pytest.raises(hpxtool.InputError, match=f"nested pixel {pixels[4321]}\\."):
        hpxtool.merge([ring, nested], tmp_path / "all.fits")
