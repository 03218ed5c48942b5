"""Write a climate model's output for the benchmarks: float32 temperatures at nside 256, with a time axis.

python benchmarks/make_planes.py PATH.nc|PATH.zarr PLANES ring|nested [blanks]

With `blanks`, a third of each plane is missing, in patches that move from plane to plane as clouds do.
"""

import sys

import healpy
import numpy as np
import xarray

NSIDE = 256


def planes(count, ordering, has_blanks):
    x, y, z = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2), nest=ordering == "nested")
    random, values = np.random.default_rng(0), np.empty((count, len(x)), np.float32)
    smooth, pattern = 300 - 40 * z * z + 5 * x * y, np.exp(1j * (23 * x + 31 * y * z)) * np.cos(17 * z)
    for time, plane in enumerate(values):
        plane[:] = smooth + time / count + random.random(len(x), np.float32)
        if has_blanks:
            plane[(pattern * np.exp(1j * time)).real > 0.18] = np.nan
    return values


def main(path, count, ordering, blanks=""):
    grid = {"grid_mapping_name": "healpix", "healpix_nside": NSIDE, "healpix_order": ordering}
    values = planes(int(count), ordering, bool(blanks))
    dataset = xarray.Dataset(
        {"tas": (("time", "cells"), values, {"units": "K", "grid_mapping": "crs"}), "crs": ((), np.int32(0), grid)},
        {"time": ("time", np.arange(float(count)), {"units": "hours since 2020-01-01", "standard_name": "time"})},
    )
    if path.endswith(".zarr"):
        # These are the chunks of the nextGEMS stores, which are compressed with Blosc.
        dataset.to_zarr(path, zarr_format=2, encoding={"tas": {"chunks": (24, 4**8)}})
    else:
        dataset.to_netcdf(path, encoding={"tas": {"_FillValue": -9e33}})


if __name__ == "__main__":
    main(*sys.argv[1:])
