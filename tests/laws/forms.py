"""Writing the model's maps in every form, and reading outputs, with astropy, healpy and netCDF4 where possible."""

import io
import os
import warnings
from itertools import count

import healpy
import netCDF4
import numpy as np
import pytest
import xarray
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose

import hpxtool
from tests.laws.model import FLOATS
from tests.support import OFFSET_FORMS, UNSEEN, fits_column, write_map

FORMS = ("ring", "nested", "partial", "multi-order", "image", "nc", "zarr", "memory", "memory")
BETWEEN = ("fits", "nc", "zarr", "image", "memory", "memory")
"""The formats that can lie between two steps."""
IN_MEMORY = ("Map", "HDUList", "read HDUList", "Table", "Dataset", "Dask")
NULL = 200

seeds = pytest.mark.parametrize("seed", range(int(os.environ.get("HPXTOOL_LAW_SEEDS", 10))))


class Folder:
    def __init__(self, path, random):
        self._path, self._numbers, self.random = path, count(), random

    def new(self, suffix):
        return self._path / f"{next(self._numbers)}.{suffix}"

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def write(self, columns, form=None):
        """Write a map in the equatorial frame. Its planes lie on the axis `element`."""
        form = form or self.pick(FORMS)
        if form == "memory":
            return self.in_memory(columns, self.pick(IN_MEMORY))
        if form in ("nc", "zarr"):
            return _write_dataset(self.new(form), columns)
        if form == "image":
            return self.run(hpxtool.grid, self.write(columns, "ring"), "fits")
        nside = next(iter(columns.values())).nside
        rows, index = np.arange(12 * nside**2), []
        keywords = {"ORDERING": "NESTED", "NSIDE": nside, "COORDSYS": "C"}
        if form == "ring":
            rows, keywords["ORDERING"] = healpy.ring2nest(nside, rows), "RING"
        elif form != "nested":
            has_data = np.any([~np.isnan(each.values).all(axis=0) for each in columns.values()], axis=0)
            rows = self.random.permutation(np.flatnonzero(has_data | (rows == 0)))
            if form == "partial":
                index, keywords["INDXSCHM"] = [fits_column("PIXEL", rows)], "EXPLICIT"
            else:
                index, keywords = [fits_column("UNIQ", rows + 4 * nside**2)], keywords | {"ORDERING": "NUNIQ"}
        table = [_table_column(name, column, rows) for name, column in columns.items()]
        return write_map(self.new("fits"), index + table, **keywords)

    def in_memory(self, columns, kind):
        """Return a map as another library's object, or as a Map."""
        if kind == "Map":
            return hpxtool.open(self.write(columns))
        if kind in ("Dataset", "Dask"):
            dataset = xarray.decode_cf(_dataset(columns))
            return self.chunked(dataset) if kind == "Dask" else dataset
        path = self.write(columns, self.pick(("ring", "nested", "partial", "multi-order")))
        if kind == "Table":
            return _table(path, columns)
        hdus = fits.open(io.BytesIO(path.read_bytes()))
        assert kind == "HDUList" or hdus[1].data is not None
        return hdus

    def chunked(self, dataset):
        return dataset.chunk(
            {dim: self.pick((-1, 16 if dim == "cell" else 1, 2 + length // 3)) for dim, length in dataset.sizes.items()}
        )

    def write_mask(self, mask):
        """Write a boolean array as a map of booleans, of numbers, or as a MOC."""
        nside, form = healpy.npix2nside(len(mask)), self.pick(("b1", "f4", "moc"))
        if form != "moc":
            return write_map(self.new("fits"), {"MASK": mask.astype(form)}, ORDERING="NESTED", COORDSYS="C")
        return self.write_moc(np.flatnonzero(mask), nside)

    def write_moc(self, pixels, nside):
        keywords = {"ORDERING": "NUNIQ", "COORDSYS": "C", "NSIDE": None, "MOCORDER": nside.bit_length() - 1}
        return write_map(self.new("fits"), {"UNIQ": pixels + 4 * nside**2}, **keywords)

    def run(self, command, source, suffix, **options):
        command(source, target := self.new(suffix), **options)
        return target

    def step(self, source, **options):
        """Apply options, and write the result in any format."""
        between = self.pick(BETWEEN)
        is_whole = "region" not in options and "box" not in options
        if between == "memory":
            if is_whole and self.random.random() < 0.2:
                return hpxtool.grid(source, **options)
            sky, kind = hpxtool.convert(source, **options), self.pick(("Map", "Map", "Table", "Dataset", "Dask"))
            if kind == "Table":
                return table if len(table := sky.to_table()) else sky
            return sky if kind == "Map" else self.chunked(sky.to_xarray()) if kind == "Dask" else sky.to_xarray()
        if between == "image" and is_whole:
            return self.run(hpxtool.grid, source, "fits", **options)
        return self.run(hpxtool.convert, source, between.replace("image", "fits"), **options)

    def result(self, source, command=None, **options):
        """Return the values that a command writes, by name, as the model holds them."""
        options |= {"partial": False, "to_ordering": "nested"}
        command, form = command or hpxtool.convert, self.pick(("fits", "nc", "memory"))
        if form == "memory":
            return self.values(command(source, **options))
        return read(self.run(command, source, form, **options))

    def values(self, result):
        """Return the values of a nested full-sky Map or Dataset, by name."""
        if isinstance(result, hpxtool.Map) and self.random.random() < 0.5:
            arrays = {name: result.select(name).to_numpy() for name in result.names}
        else:
            dataset = result.to_xarray() if isinstance(result, hpxtool.Map) else result
            arrays = {name: each.values for name, each in dataset.items() if "cell" in each.dims}
        return {
            name: _floats(np.ma.filled(each.astype(float), np.nan), each.shape[-1]) for name, each in arrays.items()
        }


def _table(path, columns):
    """Return a table as a user would build it, with masks and units."""
    header = fits.getheader(path, 1)
    table = Table(meta={key: header[key] for key in ("ORDERING", "NSIDE", "COORDSYS", "INDXSCHM") if key in header})
    for name, values in read(path).items():
        if name in columns:
            stored = np.where(np.isnan(values), 0, values).T.squeeze().astype(columns[name].dtype)
            table[name] = MaskedColumn(stored, mask=np.isnan(values.T.squeeze()), unit=columns[name].unit or None)
        else:
            table[name] = values[0].astype(int)
    return table


def _table_column(name, column, rows):
    values = column.values[:, rows].T
    values = values[:, 0] if values.shape[1] == 1 else values
    stored = np.where(np.isnan(values), UNSEEN if column.dtype in FLOATS else NULL, values).astype(column.dtype)
    has_null = column.dtype not in FLOATS and np.isnan(values).any()
    null = NULL - OFFSET_FORMS.get(column.dtype, (0, 0))[1] if has_null else None
    return fits_column(name, stored, unit=column.unit or None, null=null)


def _dataset(columns):
    first = next(iter(columns.values()))
    grid = {"grid_mapping_name": "healpix", "refinement_level": first.nside.bit_length() - 1}
    dataset = xarray.Dataset(
        coords={"crs": ((), 0, grid | {"indexing_scheme": "nested"})}, attrs={"healpix_frame": "equatorial"}
    )
    for name, column in columns.items():
        attributes, values = {"grid_mapping": "crs"} | ({"units": column.unit} if column.unit else {}), column.values
        if column.dtype not in FLOATS and np.isnan(values).any():
            values, attributes["_FillValue"] = np.nan_to_num(values, nan=NULL), np.dtype(column.dtype).type(NULL)
        variable = xarray.Variable(("element", "cell"), values.astype(column.dtype), attributes)
        dataset[name] = variable if len(values) > 1 else variable[0]
    return dataset


def _write_dataset(path, columns):
    dataset = _dataset(columns)
    with warnings.catch_warnings(action="ignore"):
        dataset.to_netcdf(path) if path.suffix == ".nc" else dataset.to_zarr(path, zarr_format=2)
    return path


def read(path):
    if path.suffix == ".nc":
        with netCDF4.Dataset(path) as file:
            maps = {name: each for name, each in file.variables.items() if "grid_mapping" in each.ncattrs()}
            return {
                name: _floats(each[...].astype(float).filled(np.nan), each.shape[-1]) for name, each in maps.items()
            }
    # astropy warns of the blanks in a logical column, which are found here from the stored bytes.
    with fits.open(path, memmap=False) as hdus, warnings.catch_warnings(action="ignore"):
        table, columns = hdus[1], {}
        for column in table.columns:
            stored, values = table.data.view(np.ndarray)[column.name], table.data[column.name].astype(float)
            null = 0 if column.format.endswith("L") else column.null
            is_blank = (values < -1e30) | (null is not None and stored == null)
            is_blank |= (values == table.header.get("BAD_DATA")) & (stored.dtype.kind == "f")
            columns[column.name] = _floats(np.where(is_blank, np.nan, values).T, len(values))
        return columns


def _floats(values, pixels):
    return values.reshape(-1, pixels)


def assert_same(found, expected, rtol=3e-6, atol=1e-6):
    assert sorted(found) == sorted(expected)  # the arrays of a Zarr store have no order
    for name, values in expected.items():
        assert_allclose(found[name], getattr(values, "values", values), rtol=rtol, atol=atol, err_msg=name)
