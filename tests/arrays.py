"""Making datasets with xarray, and the faces that healpy says they have."""

import warnings

import healpy
import numpy as np
import pytest
import xarray as xr

import hpxtool

# Where each has HEALPix (x, y), as earth2grid has it. M is N-1.
PLACES = {
    "south-ccw": lambda x, y, m: (y, x),
    "south-cw": lambda x, y, m: (x, y),
    "east-ccw": lambda x, y, m: (m - x, y),
    "east-cw": lambda x, y, m: (m - y, x),
    "north-ccw": lambda x, y, m: (m - y, m - x),
    "north-cw": lambda x, y, m: (m - x, m - y),
    "west-ccw": lambda x, y, m: (x, m - y),
    "west-cw": lambda x, y, m: (y, m - x),
}


def true_faces(values, ordering, orientation="west-cw"):
    nside = healpy.npix2nside(values.shape[-1])
    x, y, face = healpy.pix2xyf(nside, np.arange(values.shape[-1]), nest=ordering == "nested")
    faces = np.empty((*values.shape[:-1], 12, nside, nside), values.dtype)
    faces[(..., face, *PLACES[orientation](x, y, nside - 1))] = values
    return faces


def reordered(values, old, new):
    nside, pixels = healpy.npix2nside(values.shape[-1]), np.arange(values.shape[-1])
    return (
        values if old == new else values[..., (healpy.ring2nest if new == "ring" else healpy.nest2ring)(nside, pixels)]
    )


def any_bits(shape, dtype, seed=0):
    """Among floats these have NaNs of many kinds."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    bits = np.frombuffer(np.random.default_rng(seed).bytes(size), np.uint8)
    return (bits % 2 if np.dtype(dtype) == bool else bits.copy()).view(dtype).reshape(shape)


def assert_same_bits(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    assert found.tobytes() == expected.tobytes()


def dataset(variables, ordering="nested", nside=None, **coordinates):
    """`variables` is one array with up to two leading axes, or what xarray takes."""
    if not isinstance(variables, dict):
        variables = {"tas": (("time", "level", "cell")[-variables.ndim :], variables, {"units": "K"})}
    made = xr.Dataset(variables, coordinates)
    level = (nside or healpy.npix2nside(made.sizes["cell"])).bit_length() - 1
    grid = {"grid_mapping_name": "healpix", "refinement_level": level, "indexing_scheme": ordering}
    return made.assign_coords(crs=((), 0, grid))


def save(made, path, **options):
    with warnings.catch_warnings(action="ignore"):
        made.to_zarr(path, mode="w", **options) if path.suffix == ".zarr" else made.to_netcdf(path, **options)
    return path


def load(path, *, raw=False):
    """Warnings are errors, so xarray must have nothing to say of it."""
    return xr.load_dataset(path, engine="zarr" if path.suffix == ".zarr" else "netcdf4", decode_cf=not raw)


def notes_of(convert, *arguments, **options):
    with pytest.warns(hpxtool.HpxNotice) as caught:
        convert(*arguments, **options)
    return " ".join(str(each.message) for each in caught)


def through_fits(source, folder, **options):
    """The planes of a map as healpy reads them from `ungrid`'s table, nested, with NaN for a blank."""
    from astropy.io import fits

    hpxtool.ungrid(source, folder / "planes.fits", ordering="nested", partial=False, overwrite=True, **options)
    with fits.open(folder / "planes.fits", memmap=False) as hdus:
        table, planes = hdus[1].data, []
        for column in table.columns:
            values = table[column.name].astype(np.float64).reshape(len(table), -1)
            is_null = table.view(np.ndarray)[column.name].reshape(values.shape) == column.null
            planes += list(np.where(is_null | healpy.mask_bad(values), np.nan, values).T)
    return np.array(planes)
