"""Faces in memory."""

import subprocess
import sys

import dask.array as da
import healpy
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import hpxtool
from hpxtool import faces_to_map, map_to_faces
from hpxtool.api import faces as module
from tests.arrays import PLACES, any_bits, assert_same_bits, true_faces
from tests.support import ROOT, UNSEEN, corpus, index_map


@pytest.mark.parametrize("orientation", PLACES)
@pytest.mark.parametrize(("nside", "ordering"), [(1, "ring"), (6, "ring"), (1, "nested"), (8, "nested")])
@pytest.mark.parametrize("is_large", [False, True])
def test_each_pixel_stands_where_healpy_says_and_returns(orientation, nside, ordering, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(module, "_MAX_TABLE_NSIDE", 0)
        monkeypatch.setattr(module, "_STRIP_PIXELS", 30)
    values, options = any_bits((2, 3, 12 * nside**2), "f4"), {"ordering": ordering, "orientation": orientation}
    assert_same_bits(map_to_faces(values, **options), true_faces(values, ordering, orientation))
    assert_same_bits(faces_to_map(map_to_faces(values, pad=1, **options), pad=1, **options), values)


def test_the_default_is_west_cw_and_dlwp_is_north_cw():
    assert map_to_faces(range(48), ordering="nested")[0].tolist() == [[1, 0], [3, 2]]
    assert map_to_faces(range(48), ordering="nested", orientation="dlwp")[0].tolist() == [[3, 1], [2, 0]]


@pytest.mark.parametrize("dtype", ["?", "u1", "i8", "f2", ">f8", "c8", "U3", "M8[s]", "O", "i2,f4"])
def test_any_dtype_stays(dtype):
    values = index_map(2, int).astype(dtype)
    faces = map_to_faces(values, ordering="ring", pad=2)
    assert faces.dtype == values.dtype
    assert_array_equal(faces[:, 2:-2, 2:-2], true_faces(values, "ring"))
    assert_array_equal(faces_to_map(faces, ordering="ring", pad=2), values, strict=True)


@pytest.mark.parametrize(("nside", "pad"), [(2, 1), (4, 2), (8, 3), (8, 8)])
def test_halos_equal_earth2grids(nside, pad):
    with np.load(corpus("arrays/earth2grid_pad_ref.npz")) as reference:
        expected = reference[f"n{nside}_p{pad}"]
    assert_array_equal(map_to_faces(index_map(nside), ordering="nested", orientation="dlwp", pad=pad), expected)
    turned = map_to_faces(index_map(nside), ordering="nested", orientation="south-ccw", pad=pad)
    assert_array_equal(turned, expected[:, ::-1, ::-1].swapaxes(1, 2))


@pytest.mark.parametrize("orientation", PLACES)
def test_a_halo_of_one_holds_each_pixels_neighbours(orientation):
    faces = map_to_faces(index_map(4, int), ordering="ring", orientation=orientation, pad=1)
    for face, y, x in np.ndindex(12, 4, 4):
        pixel = faces[face, y + 1, x + 1]
        assert set(faces[face, y : y + 3, x : x + 3].flat) == {pixel, *healpy.get_all_neighbours(4, pixel)} - {-1}


def test_a_mean_with_a_blank_is_a_blank():
    values = np.where(index_map(1) == 0, UNSEEN, 1)
    assert set(map_to_faces(values, ordering="ring", pad=1).flat) == {1, UNSEEN}
    masked = map_to_faces(np.ma.masked_equal(np.where(values == 1, 1.0, 7), 7), ordering="ring", pad=1)
    assert set(masked.compressed()) == {1}


def test_a_mask_stays_with_what_lies_under_it():
    values = np.ma.array(any_bits((2, 192), "i2"), mask=any_bits((2, 192), bool, 1), fill_value=-5)
    faces = map_to_faces(values, ordering="nested", orientation="east-cw")
    assert_array_equal(faces.mask, true_faces(values.mask, "nested", "east-cw"))
    back = faces_to_map(faces, ordering="nested", orientation="east-cw")
    assert_same_bits(back.data, values.data)
    assert (back.mask.tolist(), back.fill_value) == (values.mask.tolist(), -5)


@pytest.mark.parametrize(("ordering", "pad"), [("nested", 0), ("nested", 2), ("ring", 0)])
@pytest.mark.parametrize("shape", [(192,), (3, 2, 192)])
def test_dask_arrays_stay_lazy(ordering, pad, shape):
    values, seen = np.ma.masked_less(any_bits(shape, "i2"), 0), []
    lazy = da.from_array(values, chunks=(2, 1, 50)[-len(shape) :])
    lazy = lazy.map_blocks(lambda block: seen.append(1) or block, meta=lazy._meta)
    options = {"ordering": ordering, "orientation": "north-cw", "pad": pad}
    faces = map_to_faces(lazy, **options)
    back = faces_to_map(faces, **options)
    assert (seen, faces.shape, back.shape) == ([], (*shape[:-1], 12, 4 + 2 * pad, 4 + 2 * pad), shape)
    assert map_to_faces(xr.DataArray(da.zeros(shape)), **options).chunks
    assert faces.compute().tolist() == map_to_faces(values, **options).tolist()
    assert back.compute().tolist() == values.tolist()


@pytest.mark.parametrize(
    ("convert", "shape", "options", "message"),
    [
        (map_to_faces, (48, 2), {}, "last axis"),
        (map_to_faces, (), {}, "last axis"),
        (map_to_faces, (108,), {}, "power of two"),
        (map_to_faces, (48,), {"pad": 3}, "no wider"),
        (map_to_faces, (48,), {"pad": -1}, "negative"),
        (map_to_faces, (48,), {"pad": 1.5}, "whole number"),
        (map_to_faces, (48,), {"orientation": "up"}, "one of"),
        (faces_to_map, (6, 4, 4), {}, "12, N, N"),
        (faces_to_map, (12, 4, 4), {"pad": 2}, r"N \+ 4"),
    ],
)
def test_bad_arguments_say_why(convert, shape, options, message):
    with pytest.raises(hpxtool.HpxError, match=message):
        convert(np.zeros(shape), ordering="nested", **options)


def test_numpy_is_all_that_arrays_need(tmp_path):
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['astropy', 'healpy', 'dask', 'xarray', 'zarr', 'netCDF4']))\n"
        "import hpxtool, numpy\n"
        "numpy.save(sys.argv[1] + '/faces.npy', hpxtool.map_to_faces(numpy.arange(48), ordering='ring'))\n"
        "hpxtool.ungrid(sys.argv[1] + '/faces.npy', sys.argv[1] + '/map.npy')\n"
        "try: hpxtool.ungrid(sys.argv[1] + '/faces.npy', sys.argv[1] + '/map.zarr')\n"
        "except hpxtool.OutputError as error: print(error)"
    )
    result = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=ROOT, capture_output=True, text=True)
    assert "pip install 'hpxtool[xarray]'" in result.stdout, result.stderr
    assert np.load(tmp_path / "map.npy").tolist() == list(range(48))
