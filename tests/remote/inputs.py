"""Inputs to serve, and their conversion."""

import gzip

import numpy as np
import pytest

import hpxtool
from tests import arrays
from tests.support import noise, write_map

REGION = {"region": (83.6, 22, 3)}


def planes(nside=32, count=6):
    values = np.random.default_rng(1).normal(size=(count, 12 * nside**2)).astype(np.float32)
    return arrays.dataset(values[:, None], time=("time", np.arange(count), {"units": "days since 2020-01-01"}))


def make(name, folder):
    path, chunks = folder / name, (2, 1, 1024)
    if name in ("ring.fits", "nested.fits"):
        return write_map(path, noise(64, "f4"), ORDERING=path.stem.upper())
    if name == "map.fits.gz":
        path.write_bytes(gzip.compress(make("ring.fits", folder).read_bytes(), 1))
    elif name == "image.fits.fz":
        hpxtool.grid(make("nested.fits", folder), path)
    elif name == "map.npy":
        np.save(path, noise(64, "f4"))
    elif name in ("v2.zarr", "v3.zarr", "store"):
        encoding = {"tas": {"chunks": chunks}}
        saved = arrays.save(planes(), folder / "new.zarr", encoding=encoding, zarr_format=3 if "3" in name else 2)
        saved.rename(path)
    elif name == "shards.zarr":
        arrays.save(planes(), path, encoding={"tas": {"chunks": (1, 1, 1024), "shards": (6, 1, 4096)}}, zarr_format=3)
    elif name == "map.nc":
        labelled = planes().assign_coords(level=["surface"])
        arrays.save(labelled, path, encoding={"tas": {"chunksizes": chunks, "zlib": True}}, unlimited_dims=["time"])
    elif name in ("plain.nc", "classic.nc"):
        arrays.save(planes(), path, format="NETCDF4" if name == "plain.nc" else "NETCDF3_64BIT")
    elif name == "hips":
        hpxtool.hips(make("nested.fits", folder), path, format="fits", tile_width=32)
    return path


def convert(source, folder, **options):
    target = folder / "out" / "image.fits"
    target.parent.mkdir(exist_ok=True)
    hpxtool.grid(source, target, default_ordering="nested", **options)
    content = target.read_bytes()
    target.unlink()
    return content


def assert_refused(url, folder, message, **options):
    with pytest.raises(hpxtool.InputError, match=message):
        convert(url, folder, **options)
    assert list((folder / "out").iterdir()) == []


def is_data(request):
    return (
        "/tas/" in request.path or "Npix" in request.path or request.headers.get("Range", "bytes=0-")[:8] != "bytes=0-"
    )
