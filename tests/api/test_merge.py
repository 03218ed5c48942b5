"""`merge`."""

import resource
from functools import partial

import healpy
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.reprojection import merging
from tests import arrays, support
from tests.reprojection.skies import full_map, image_header, write_image
from tests.support import UNSEEN, noise, table_bytes, write_map, write_partial


@pytest.mark.parametrize("seed", range(6))
def test_cut_outs_return_the_map_bit_for_bit(workspace, tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(merging, "_TILE_BYTES", int(random.choice([20_000, 1 << 24])))
    nside, ordering = int(random.choice([2, 8, 32])), str(random.choice(["RING", "NESTED"]))
    types = random.choice(["f4", "f8", "i2", "i8", "u1"], 3)
    columns = {f"C{at}": arrays.any_bits(12 * nside**2, np.dtype(each), seed + at) for at, each in enumerate(types)}
    for values in (each for each in columns.values() if each.dtype.kind == "f"):
        values[random.random(len(values)) < 0.2] = random.choice([UNSEEN, np.nan])
    write_map(workspace.map, columns, ORDERING=ordering, COORDSYS="G")
    paths = [tmp_path / f"tile{facet}.fits" for facet in random.permutation(12)]
    for facet, path in enumerate(paths):
        hpxtool.grid(workspace.map, path, region=(*healpy.pix2ang(1, facet, lonlat=True), random.uniform(50, 70)))
    hpxtool.merge(paths, workspace.back)
    assert table_bytes(workspace.back) == table_bytes(workspace.map)


def test_an_edited_cut_out_is_pasted_back(workspace):
    values = noise(16, np.float32)
    write_map(workspace.map, {"T": values}, COORDSYS="G")
    hpxtool.grid(workspace.map, workspace.image, region=(20, 10, 15))
    with fits.open(workspace.image, "update") as hdus:
        old, hdus[0].data[4, 4], hdus[0].data[5, 5] = hdus[0].data[4, 4], 99, np.nan
    with pytest.raises(
        hpxtool.InputError, match=f"image.fits overlaps.*ring pixel {np.argmax(values == old)}.*overlap="
    ):
        hpxtool.merge([workspace.map, workspace.image], workspace.back)
    assert not workspace.back.exists()
    hpxtool.merge([workspace.map, workspace.image], workspace.back, overlap="last")
    assert_array_equal(full_map(workspace.back), np.where(values == old, 99, values))


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@pytest.mark.parametrize(
    ("overlap", "middle"), {"first": 6, "last": 3, "mean": 7, "sum": 21, "min": 3, "max": 12, "or": 15}.items()
)
@pytest.mark.parametrize("as_lists", [False, True])
def test_overlap_rules(workspace, tmp_path, monkeypatch, as_lists, dtype, overlap, middle):
    monkeypatch.setattr(merging, "_SPARSE", 0 if as_lists else 99)
    paths = [tmp_path / f"{name}.fits" for name in "abc"]
    for at, (path, value) in enumerate(zip(paths, (6, 12, 3), strict=True)):
        pixels, ordering = np.array([at, 20]), "NESTED" if at == 1 else "RING"
        write_partial(
            path, 2, healpy.ring2nest(2, pixels) if at == 1 else pixels, np.full(2, value, dtype), ORDERING=ordering
        )
    if (overlap, dtype) == ("or", np.float32):
        with pytest.raises(hpxtool.InputError, match="does not hold integers"):
            hpxtool.merge(paths, workspace.back, overlap=overlap)
        return
    hpxtool.merge(paths, workspace.back, overlap=overlap)
    assert fits.getdata(workspace.back).tolist() == [[0, 6], [1, 12], [2, 3], [20, middle]]


def test_counts_of_a_job_array_add_up_and_stay_extensive(workspace, tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(f"ra,dec\n10,20\n{ord(name) * 3},-50\n")
        hpxtool.bin(tmp_path / f"{name}.csv", tmp_path / f"{name}.fits", nside=64, partial=name == "a")
    hpxtool.merge([tmp_path / "a.fits", tmp_path / "b.fits"], workspace.back, overlap="sum", nside=1)
    assert_array_equal(
        full_map(workspace.back),
        np.bincount(healpy.ang2pix(1, [10, 10, 291, 294], [20, 20, -50, -50], lonlat=True), minlength=12),
    )


@pytest.mark.parametrize("unit", ["K", "Jy/pixel"])
def test_a_mosaic_is_weighted_by_coverage(workspace, tmp_path, unit):
    values = 2 + np.random.default_rng(0).random((40, 80))
    for name, columns, shift in (("whole", slice(80), 0), ("a", slice(33), 23.5), ("b", slice(33, 80), -16.5)):
        header = image_header("TAN", values[:, columns].shape, 0.25, BUNIT=unit)
        header["CRPIX1"] += shift
        write_image(workspace.image, values[:, columns], header)
        hpxtool.reproject(workspace.image, tmp_path / f"{name}.fits", nside=32, coverage=True)
    hpxtool.merge([tmp_path / "a.fits", tmp_path / "b.fits"], workspace.back, overlap="mean")
    assert_allclose(
        fits.getdata(workspace.back).tolist(), fits.getdata(tmp_path / "whole.fits").tolist(), rtol=0.01, atol=2e-3
    )


def test_types_are_widened_and_nulls_are_not_confused(workspace, tmp_path):
    write_partial(tmp_path / "a.fits", 1, [0, 1], np.array([5, -9], np.int16), TNULL2=-9)
    write_partial(tmp_path / "b.fits", 1, [2, 3], np.array([-9, 2**20], np.int32))
    hpxtool.merge([tmp_path / "a.fits", tmp_path / "b.fits"], workspace.back)
    assert fits.getdata(workspace.back).tolist() == [[0, 5], [2, -9], [3, 2**20]]
    assert hpxtool.info(workspace.back, stats=True)["columns"][0]["valid_pixels"] == 3


def test_a_lower_nside_is_applied_across_the_edges_of_tiles(workspace, tmp_path):
    for name, pixels in (("a", [0, 1, 2]), ("b", [3])):
        write_partial(tmp_path / f"{name}.fits", 2, pixels, np.array(pixels, float), ORDERING="NESTED")
    write_partial(tmp_path / "c.fits", 1, [5], np.array([8.0]), ORDERING="NESTED")
    hpxtool.merge([tmp_path / "a.fits", tmp_path / "b.fits"], workspace.back, nside=1)
    assert fits.getdata(workspace.back).tolist() == [[0, 1.5]]
    hpxtool.merge([tmp_path / "a.fits", tmp_path / "c.fits"], workspace.map, nside=1)
    assert fits.getdata(workspace.map).tolist() == [[0, 1], [5, 8]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"COORDSYS": "C"}, "frame"),
        ({"TUNIT1": "mK"}, "unit"),
        ({"POLCCONV": "IAU"}, "POLCCONV"),
        ({"TTYPE1": "X"}, "columns"),
    ],
)
def test_inputs_that_differ_are_refused(workspace, change, message):
    columns = {"Q_STOKES": noise(2), "U_STOKES": noise(2)}
    write_map(workspace.map, columns, COORDSYS="G")
    write_map(workspace.image, columns, COORDSYS="G")
    with fits.open(workspace.image, "update") as hdus:
        hdus[1].header.update(change)
    with pytest.raises(hpxtool.InputError, match=f"image.fits.*{message}"):
        hpxtool.merge([workspace.map, workspace.image], workspace.back)


def test_cubes_need_the_same_axes_and_nside(workspace, tmp_path):
    values = np.arange(96, dtype=np.float32).reshape(2, 48)
    for name, levels, part in (("a", [1, 2], values < 30), ("b", [1, 2], values >= 30), ("c", [1, 3], True)):
        arrays.save(arrays.dataset(np.where(part, values, np.nan), level=levels), tmp_path / f"{name}.nc")
    hpxtool.merge([tmp_path / "a.nc", tmp_path / "b.nc"], tmp_path / "out.nc")
    assert_array_equal(arrays.load(tmp_path / "out.nc").tas, values)
    with pytest.raises(hpxtool.InputError, match="axes"):
        hpxtool.merge([tmp_path / "a.nc", tmp_path / "c.nc"], workspace.back)
    with pytest.raises(hpxtool.InputError, match="Pass `nside`"):
        hpxtool.merge(
            [write_map(workspace.map, {"T": noise(1)}), write_map(workspace.image, {"T": noise(2)})], workspace.back
        )


def test_many_tiles_need_few_files_and_the_last_is_never_overwritten(tmp_path):
    paths = [write_partial(tmp_path / f"t{at:03}.fits", 4, [at], np.array([at], float)) for at in range(192)]
    before = paths[-1].read_bytes()
    for flags in ([], ["--overwrite"]):
        assert support.run_here("merge", *flags, *paths).returncode == 1
    assert paths[-1].read_bytes() == before
    for _ in range(2):
        limit = partial(resource.setrlimit, resource.RLIMIT_NOFILE, (32, 32))
        result = support.run(
            "merge", "--overwrite", *paths[:-1], "-", tmp_path / "all.fits", stdin=before, preexec_fn=limit
        )
        assert result.returncode == 0, result.stderr
    assert_array_equal(healpy.read_map(tmp_path / "all.fits"), np.arange(192))


def binned(tmp_path, name, rows, **options):
    np.savetxt(catalogue := tmp_path / f"{name}.csv", rows, "%.6f", ",", header="ra,dec,z", comments="")
    hpxtool.bin(catalogue, path := tmp_path / f"{name}.fits", nside=4, **options)
    return path


@pytest.mark.parametrize("is_partial", [False, True])
def test_a_sum_of_binned_maps_keeps_the_minima_and_maxima(workspace, tmp_path, is_partial):
    rows = np.random.default_rng(0).uniform([0, -90, -1], [360, 90, 1], (300, 3))
    options = {"reduce": ["z=min", "z=max", "z=sum"], "partial": is_partial}
    parts = [binned(tmp_path, f"part{at}", rows[at::3], **options) for at in range(3)]
    hpxtool.merge(parts, workspace.back, overlap="sum")
    merged, whole = fits.getdata(workspace.back), fits.getdata(binned(tmp_path, "whole", rows, **options))
    for name in whole.names:
        assert_allclose(merged[name], whole[name], atol=1e-12)


def test_the_means_of_binned_maps_are_never_added(workspace, tmp_path):
    rows = {"first": (10, 20, 1), "apart": (200, -20, 2), "same_pixel": (10, 20, 3)}
    first, apart, same_pixel = (binned(tmp_path, name, [row], reduce="z=mean") for name, row in rows.items())
    hpxtool.merge([first, apart, same_pixel, same_pixel, same_pixel], workspace.back, overlap="sum")
    counts, means = healpy.read_map(workspace.back, field=None)
    assert (counts[counts > 0].tolist(), means[counts > 0].tolist()) == ([4, 1], [2.5, 2])


def test_scattered_pixels_merge_at_any_nside(workspace, tmp_path):
    random = np.random.default_rng(0)
    pool, paths = random.integers(0, 12 * 4**29, 30_000), [tmp_path / f"{name}.fits" for name in "abc"]
    lists = [random.choice(pool, size, replace=False) for size in (20_000, 1, 9000)]
    for path, pixels in zip(paths, lists, strict=True):
        write_partial(path, 1 << 29, pixels, np.ones(len(pixels), np.int32), ORDERING="NESTED")
    hpxtool.merge(paths, workspace.back, overlap="sum")
    assert_array_equal(
        np.transpose(fits.getdata(workspace.back).tolist()), np.unique(np.concatenate(lists), return_counts=True)
    )


def test_planes_in_other_calendars_are_not_merged(tmp_path):
    paths = [tmp_path / f"{calendar}.nc" for calendar in ("noleap", "360_day")]
    for path in paths:
        time = ("time", [3600.0], {"units": "days since 2000-01-01", "calendar": path.stem})
        arrays.save(arrays.dataset(np.zeros((1, 1, 12)), time=time), path)
    with pytest.raises(hpxtool.InputError, match="calendars"):
        hpxtool.merge(paths, tmp_path / "out.nc", overlap="mean")
