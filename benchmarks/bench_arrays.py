"""Zarr to faces and back, beside a plain copy."""

import sys

import agreement
import numpy as np
from harness import print_heading, print_row, remove
from processes import HPXTOOL

# As in nextGEMS data: nested float32 at nside 512, in Blosc chunks of 20 times and 4^8 cells. 320 times are 4 GB.
NSIDE, TIMES, CHUNKS = 512, 320, (20, 4**8)

_COPY = """
import dask.array as da, sys, zarr
old = zarr.open_array(sys.argv[1] + "/tas", mode="r")
new = zarr.create_array(
    sys.argv[2] + "/tas", shape=old.shape, dtype=old.dtype, chunks=old.chunks, compressors=old.compressors,
    zarr_format=2,
)
da.store(da.from_zarr(old), new, lock=False)
"""


def make_store(path):
    import numcodecs
    import zarr

    group = zarr.create_group(path, zarr_format=2)
    grid = {"grid_mapping_name": "healpix", "healpix_nside": NSIDE, "healpix_order": "nested", "_ARRAY_DIMENSIONS": []}
    group.create_array("crs", shape=(), dtype="i4", attributes=grid)
    array = group.create_array(
        "tas",
        shape=(TIMES, 12 * NSIDE**2),
        dtype="f4",
        chunks=CHUNKS,
        fill_value=np.nan,
        compressors=numcodecs.Blosc("lz4", 5, 1),
        attributes={"_ARRAY_DIMENSIONS": ["time", "cell"]},
    )
    noise = 280 + np.random.default_rng(0).random((CHUNKS[0], array.shape[1]), np.float32)
    for time in range(0, TIMES, len(noise)):
        array[time : time + len(noise)] = noise + time / TIMES


def some_planes(path):
    import zarr

    return zarr.open_array(path / "tas", mode="r").oindex[[0, TIMES // 2 + 1, TIMES - 1]]


def zarr_to_faces(bench):
    import healpy

    print_heading("4 GB of nested Zarr, nside 512", "s", "times a copy", "MB")
    store, faces, out = (bench.folder / f"{name}.zarr" for name in ("map", "faces", "out"))
    make_store(store)
    planes = some_planes(store)
    face, row, col = np.indices((12, NSIDE, NSIDE))
    cells = healpy.xyf2pix(NSIDE, NSIDE - 1 - row, NSIDE - 1 - col, face, nest=True)

    copy, peak = bench.time_alternately({"": [sys.executable, "-c", _COPY, store, out]}, repeats=1)[""]
    print_row("a chunk-for-chunk copy with Dask", copy, 1.0, f"{peak:.0f}")
    bench.check_agreement("The copy and the map", agreement.differences(some_planes(out), planes).max(), 0)
    remove(out)
    for name, arguments, expected in (
        ("`cubeface`", ["cubeface", "--orientation", "dlwp", store, faces], planes[:, cells]),
        ("`ungrid` of those faces", ["ungrid", faces, out], planes),
    ):
        seconds, peak = bench.time_alternately({"": [*HPXTOOL, *arguments]}, repeats=1)[""]
        print_row(name, seconds, bench.at_most(seconds / copy, 1.5), bench.megabytes(peak))
        difference = agreement.differences(some_planes(arguments[-1]), expected).max()
        bench.check_agreement(f"{name} and the map", difference, 0)


SECTIONS = {"zarr": zarr_to_faces}
