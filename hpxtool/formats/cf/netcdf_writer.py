"""Writing netCDF-4 files. Every netCDF output goes through `create_netcdf`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import ceil, prod
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpxtool.errors import InputError, OutputError
from hpxtool.formats.arrays.batching import BlockWriter, write_all_blocks
from hpxtool.formats.arrays.encoding import FILL_ATTRIBUTES
from hpxtool.formats.arrays.variables import CHUNK_BYTES, Attributes, Dataset, Spans, Variable, spans_to_slices
from hpxtool.formats.cf.names import legal_name
from hpxtool.formats.cf.netcdf_reader import LIBRARY_LOCK
from hpxtool.formats.registry import WriteTarget
from hpxtool.geometry.ranges import contiguous_chunks
from hpxtool.types import Array, DType

_RESERVED_ATTRIBUTES = ("NAME", "CLASS", "DIMENSION_LIST", "REFERENCE_LIST")  # by HDF5
_MIN_CHUNK_BYTES = 64 << 10
_TIME_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds", "ms": "milliseconds", "us": "microseconds"}


@contextmanager
def create_netcdf(dataset: Dataset, path: Path, name: str) -> Iterator[BlockWriter]:
    """Create a file that declares the dataset, and yield a function with which any thread may write a block.

    Messages call the file `name`. Nothing is prefilled or packed, so every value must be written as it is stored.
    """

    def write_block(variable: Variable, spans: Spans, values: Array) -> None:
        with _writing(name):
            root.variables[variable.name][spans_to_slices(spans) or ...] = values

    with _writing(name):
        root = netCDF4.Dataset(path, "x", format="NETCDF4")
    try:
        with _writing(name):
            root.set_fill_off()
            _set_attributes(root, dataset.attributes)
            for variable in dataset.variables.values():
                _declare(root, variable, dataset.unlimited_dims)
        yield write_block
    except BaseException:
        with suppress(OutputError), _writing(name):
            root.close()
        raise
    with _writing(name):
        root.close()


def write_file(dataset: Dataset, target: WriteTarget, notes: list[str], advice: str) -> None:
    """Write a whole dataset."""
    dataset = replace(dataset, variables={key: storable(variable) for key, variable in dataset.variables.items()})
    target.begin(dataset.nbytes, notes, advice)
    with target.output.open_path() as path, create_netcdf(dataset, path, target.output.name) as write_block:
        write_all_blocks(dataset, write_block, progress=target.progress)


def storable(variable: Variable) -> Variable:
    """Return the variable in a type that netCDF has, with attributes from which xarray restores its type."""
    dtype, attributes = variable.dtype, dict(variable.attributes)
    if dtype.kind == "c":
        raise InputError(f"{variable.name} holds complex numbers, which netCDF has no type for. Write .zarr or .npy.")
    if dtype.kind == "b":
        return replace(variable, dtype=np.dtype(np.int8), attributes=attributes | {"dtype": "bool"})
    if dtype.kind in "mM":
        unit, multiple = np.datetime_data(dtype)
        unit = unit if multiple == 1 and unit in (*_TIME_UNITS, "ns") else "s"
        attributes["units"] = _TIME_UNITS.get(unit, "nanoseconds") + (" since 1970-01-01" if dtype.kind == "M" else "")
        counted = variable.astype(np.dtype(f"{dtype.kind}8[{unit}]")).astype(np.dtype(np.int64))
        return replace(counted, attributes=attributes)
    if dtype.kind == "U" or (dtype.kind == "S" and dtype.itemsize > 1):
        return variable.astype(np.dtype(object), lambda values: values.astype(str))
    return replace(variable, dtype=np.dtype(np.float32)) if dtype == np.float16 else variable


def _declare(root: Any, variable: Variable, unlimited_dims: frozenset[str]) -> None:
    for dim, length in variable.lengths.items():
        if dim not in root.dimensions:
            root.createDimension(dim, None if dim in unlimited_dims else length)
    attributes = _with_typed_attributes(variable.attributes, variable.dtype)
    compression = variable.storage.get("netcdf") if variable.dims and variable.is_numeric else None
    storage = {**compression, "chunksizes": variable.chunks} if compression else {}
    if not compression and unlimited_dims.intersection(variable.dims):
        storage = {"chunksizes": _plain_chunks(variable)}
    datatype, fill = str if variable.dtype.hasobject else variable.dtype, attributes.pop("_FillValue", None)
    array = root.createVariable(variable.name, datatype, variable.dims, fill_value=fill, **storage)
    array.set_auto_maskandscale(False)
    array.set_auto_chartostring(False)
    if storage:
        array.set_var_chunk_cache(size=0)  # a compressed chunk is written whole, and any other is written in place
    _set_attributes(array, attributes)


def _plain_chunks(variable: Variable) -> list[int]:
    """Return chunks for an uncompressed variable that has an unlimited dimension, and so cannot be contiguous.

    A chunk holds one step, or several if they are small. The library's own choice makes writing slow.
    """
    step_bytes = prod(variable.shape[1:]) * variable.dtype.itemsize
    largest = contiguous_chunks(
        variable.shape, variable.dtype.itemsize, min(max(step_bytes, _MIN_CHUNK_BYTES), CHUNK_BYTES)
    )
    # The last chunk takes its full size in the file, so all are made about equal.
    return [
        ceil(length / ceil(length / size)) if length else 1
        for length, size in zip(variable.shape, largest, strict=True)
    ]


def _set_attributes(owner: Any, attributes: Attributes) -> None:
    names = (f"{key}_" if key in _RESERVED_ATTRIBUTES else legal_name(key, ()) for key in attributes)
    owner.setncatts(dict(zip(names, map(_storable_attribute, attributes.values()), strict=True)))


def _with_typed_attributes(attributes: Attributes, dtype: DType) -> dict[str, Any]:
    """Give fill values and flags the type of their variable, which CF requires and Zarr's JSON does not preserve."""
    typed = {key: _storable_attribute(value) for key, value in attributes.items()}
    for key in typed.keys() & {*FILL_ATTRIBUTES, "flag_values", "flag_masks"} if dtype.kind in "iuf" else ():
        with suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
            values = np.asarray(typed[key]).astype(dtype)
            if dtype.kind == "f" or np.array_equal(values, typed[key]):
                typed[key] = values
    return typed


def _storable_attribute(value: Any) -> Any:
    """Return a value that netCDF can store. Other values, which come from Zarr's JSON, are stored as JSON text."""
    if isinstance(value, list) and value and all(isinstance(item, str) for item in value):
        return value
    with suppress(ValueError):
        if isinstance(value, str | bytes) or np.asarray(value).dtype.kind in "iuf":
            return value
    return json.dumps(value, default=str)


@contextmanager
def _writing(name: str) -> Iterator[None]:
    try:
        with LIBRARY_LOCK:
            yield
    except (RuntimeError, AttributeError, TypeError, ValueError) as error:
        hint = " The disk may be full." if "HDF error" in str(error) else ""
        raise OutputError(f"Cannot write {name}: {error}.{hint}") from error
