"""Zarr to faces and back, compared with a plain copy and with the usual method of indexing whole planes."""

import shutil
import sys

from harness import print_heading, print_row
from processes import HPXTOOL, measure

# As in nextGEMS data: nested float32 at nside 512, in Blosc chunks of 20 times and 4^8 cells. 80 times are 1 GB.
_MAKE = """
import numcodecs, numpy as np, sys, zarr
path, times, ordering, cells = sys.argv[1], int(sys.argv[2]), sys.argv[3], 12 * 512**2
group = zarr.create_group(path, zarr_format=2)
grid = {"grid_mapping_name": "healpix", "healpix_nside": 512, "healpix_order": ordering, "_ARRAY_DIMENSIONS": []}
group.create_array("crs", shape=(), dtype="i4", attributes=grid)
array = group.create_array(
    "tas", shape=(times, cells), dtype="f4", chunks=(20, 4**8), fill_value=np.nan,
    compressors=numcodecs.Blosc("lz4", 5, 1), attributes={"_ARRAY_DIMENSIONS": ["time", "cell"]},
)
random = np.random.default_rng(0)
for time in range(0, times, 20):
    for cell in range(0, cells, 4**8):
        array[time : time + 20, cell : cell + 4**8] = 280 + random.random((20, 4**8), np.float32)
"""
_OPEN = """
import dask.array as da, numpy as np, sys, zarr
old = zarr.open_array(sys.argv[1] + "/tas", mode="r")
def store(values):
    new = zarr.create_array(
        sys.argv[2], shape=values.shape, dtype=old.dtype, chunks=values.chunksize, compressors=old.compressors,
        zarr_format=2,
    )
    da.store(values, new, lock=False)
"""
_COPY = _OPEN + "store(da.from_zarr(old))"
_INDEX = (
    _OPEN
    + """
import healpy
face, row, col = np.indices((12, 512, 512))
table = healpy.xyf2pix(512, 511 - col, row, face, nest=True)
planes = da.from_zarr(old).rechunk({1: -1})
faces = planes.map_blocks(lambda block: block[:, table], chunks=(20, *table.shape), new_axis=[2, 3], dtype=old.dtype)
store(faces.rechunk((20, 1, 256, 256)))
"""
)


def zarr_to_faces(bench):
    print_heading("Zarr, nside 512", "GB", "s", "times a copy", "MB")
    store, faces, out = (bench.folder / f"{name}.zarr" for name in ("map", "faces", "out"))
    for times, ordering in ((80, "nested"), (320, "nested"), (80, "ring")):
        measure([sys.executable, "-c", _MAKE, store, times, ordering])
        commands = {
            "a chunk-for-chunk copy with Dask": [sys.executable, "-c", _COPY, store, out],
            f"`cubeface`, {ordering}": [*HPXTOOL, "cubeface", "--orientation", "dlwp", store, faces],
            f"`ungrid` of those faces, {ordering}": [*HPXTOOL, "ungrid", faces, out],
        }
        if (times, ordering) == (80, "nested"):
            commands["indexing whole planes with Dask"] = [sys.executable, "-c", _INDEX, store, out]
        results = bench.time_alternately(commands, repeats=1 if times > 80 else None)
        copy, size = next(iter(results.values()))[0], f"{times * 48 * 512**2 / 1e9:.0f}"
        for name, (seconds, peak) in results.items():
            is_ours = name.startswith("`")
            ratio = bench.at_most(seconds / copy, 1.5) if is_ours and ordering == "nested" else seconds / copy
            print_row(name, size, seconds, ratio, bench.megabytes(peak) if is_ours else f"{peak:.0f}")
        for path in (store, faces, out):
            shutil.rmtree(path)


SECTIONS = {"zarr": zarr_to_faces}
