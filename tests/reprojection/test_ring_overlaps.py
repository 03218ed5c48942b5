"""The `area` method from a map to a grid of parallels and meridians, where the overlaps are exact."""

import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpxtool.reprojection import input_pieces
from tests import support
from tests.reprojection.skies import image_header, positions, reprojected, write_image

# The projection, the shape, the pixel size and the central longitude.
GRIDS = [("CAR", (18, 36), 10, 0), ("CAR", (9, 18), 20, 123.4), ("CEA", (11, 19), 9.7, 350), ("MER", (12, 10), 13, 180)]


def area(workspace, tmp_path, values, grid, ordering="RING", **options):
    code, shape, step, centre = grid
    stored = healpy.reorder(values, r2n=True) if ordering == "NESTED" else values
    support.write_map(workspace.map, {"T": stored}, COORDSYS="G", ORDERING=ordering)
    header = image_header(code, shape, step, (centre, 0))
    like = write_image(tmp_path / "like.fits", np.zeros(shape), header)
    return support.read(reprojected(workspace, like=like, method="area", **options))[0], header


def edges(header):
    """Return the longitudes of the column edges and the sines of the latitudes of the row edges."""
    wcs, (height, width) = support.celestial(header), (header["NAXIS2"], header["NAXIS1"])
    lon = header["CRVAL1"] + header["CDELT1"] * (np.arange(width + 1) - width / 2)
    return lon, np.sin(np.radians(wcs.all_pix2world(width / 2, np.arange(height + 1) - 0.5, 0)[1]))


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("nside", "ordering"), [(1, "RING"), (3, "RING"), (8, "NESTED"), (32, "RING")])
def test_means_are_those_of_dense_samples(workspace, tmp_path, grid, nside, ordering):
    values = support.noise(nside)
    found, header = area(workspace, tmp_path, values, grid, ordering)
    # A Fibonacci lattice in each cell, which is even in longitude and in the sine of the latitude.
    (lons, sines), steps = edges(header), np.arange(1597)
    lon = lons[:-1, None] + np.diff(lons)[:, None] * (steps + 0.5) / 1597
    z = sines[:-1, None] + np.diff(sines)[:, None] * (steps * 987 % 1597 + 0.5) / 1597
    expected = values[healpy.ang2pix(nside, lon, np.degrees(np.arcsin(z))[:, None], lonlat=True)].mean(axis=2)
    assert_allclose(found, expected, atol=0.03)


@pytest.mark.parametrize("grid", [*GRIDS, ("CAR", (4, 60), 1.5, 45)])
@pytest.mark.parametrize("nside", [1, 2, 5, 64])
def test_the_shares_of_the_pixels_add_up_to_the_exact_area_of_each_cell(workspace, tmp_path, monkeypatch, grid, nside):
    monkeypatch.setattr(input_pieces, "_CELLS_AT_ONCE", 300)
    found, header = area(workspace, tmp_path, np.ones(12 * nside**2), grid, reduce="sum")
    lons, sines = edges(header)
    assert_allclose(found * healpy.nside2pixarea(nside), np.outer(np.diff(sines), np.radians(-np.diff(lons))), 1e-10)


@pytest.mark.parametrize("rule", ["mean", "sum", "min", "max", "variance", "quadrature", "fraction", "or"])
def test_every_rule_agrees_with_the_method_for_other_grids(workspace, tmp_path, monkeypatch, rule):
    values = 1 << np.arange(12 * 32**2) // 500 if rule == "or" else 5 + support.noise(32)
    if rule != "or":
        values[healpy.query_disc(32, (1, 0, 0.7), 0.6)] = healpy.UNSEEN
    found = area(workspace, tmp_path, values, GRIDS[2], reduce=rule)[0]
    monkeypatch.setattr(input_pieces, "has_ring_overlaps", lambda _: False)
    expected = area(workspace, tmp_path, values, GRIDS[2], reduce=rule)[0]
    assert np.isclose(found, expected, rtol=0.01, equal_nan=True).mean() > 0.97


def test_no_value_crosses_an_edge_that_the_grids_share(workspace, tmp_path):
    facets = healpy.ring2nest(16, np.arange(12 * 16**2)) // 16**2
    found, header = area(workspace, tmp_path, facets.astype(float), GRIDS[0], reduce="max")
    lon, lat = positions(header)
    assert_array_equal(found[lat > 50], lon[lat > 50] // 90)
