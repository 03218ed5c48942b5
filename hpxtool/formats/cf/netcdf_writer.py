"""A dataset as a netCDF-4 file."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import netCDF4
import numpy as np

from hpxtool.errors import InputError, OutputError
from hpxtool.formats.arrays.batching import store_all
from hpxtool.formats.arrays.encoding import MARK_ATTRIBUTES
from hpxtool.formats.arrays.variables import Attributes, Dataset, Spans, Variable, slices_of
from hpxtool.formats.cf.netcdf_reader import LIBRARY_LOCK
from hpxtool.formats.registry import WriteTarget
from hpxtool.model.column_groups import ColumnGroup
from hpxtool.types import Array

_TIME_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds", "ms": "milliseconds", "us": "microseconds"}


def write_file(
    dataset: Dataset, bundles: Sequence[ColumnGroup], delivery: WriteTarget, notes: list[str], advice: str
) -> None:
    name = delivery.output.name
    dataset = replace(dataset, variables={key: _storable(each) for key, each in dataset.variables.items()})
    delivery.begin(dataset.size, notes, advice)
    with delivery.output.open_path() as path:
        with _writing(name):
            root = netCDF4.Dataset(path, "x", format="NETCDF4")
        try:
            with _writing(name):
                root.set_fill_off()  # every value will be written
                root.setncatts(_attributes(dataset.attributes))
                arrays = {key: _declare(root, variable) for key, variable in dataset.variables.items()}

            def store(variable: Variable, spans: Spans, values: Array) -> None:
                with _writing(name):
                    arrays[variable.name][slices_of(spans) or ...] = values

            store_all(dataset, bundles, store, progress=delivery.progress)
        except BaseException:
            with suppress(OutputError), _writing(name):
                root.close()
            raise
        with _writing(name):
            root.close()


def _storable(variable: Variable) -> Variable:
    """In a type that netCDF has, with the attributes by which xarray restores the old one."""
    dtype, attributes = variable.dtype, dict(variable.attributes)
    if dtype.kind == "c":
        raise InputError(f"{variable.name} holds complex numbers, which netCDF has no type for. Write .zarr or .npy.")
    if dtype.kind == "b":
        return replace(variable, dtype=np.dtype(np.int8), attributes=attributes | {"dtype": "bool"})
    if dtype.kind in "mM":
        unit, multiple = np.datetime_data(dtype)
        unit = unit if multiple == 1 and unit in (*_TIME_UNITS, "ns") else "s"
        attributes["units"] = _TIME_UNITS.get(unit, "nanoseconds") + " since 1970-01-01" * (dtype.kind == "M")
        counted = variable.converted(np.dtype(f"{dtype.kind}8[{unit}]")).converted(np.dtype(np.int64))
        return replace(counted, attributes=attributes)
    if dtype.kind == "U" or (dtype.kind == "S" and dtype.itemsize > 1):
        return variable.converted(np.dtype(object), lambda values: values.astype(str))
    return replace(variable, dtype=np.dtype(np.float32)) if dtype == np.float16 else variable


def _declare(root: Any, variable: Variable) -> Any:
    for dim, length in zip(variable.dims, variable.shape, strict=True):
        if dim not in root.dimensions:
            root.createDimension(dim, length)
    attributes = _attributes(variable.attributes)
    for key in (key for key in MARK_ATTRIBUTES if key in attributes and variable.is_numeric):
        # CF wants them in the variable's type, which JSON does not keep.
        with suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
            marks = np.asarray(attributes[key]).astype(variable.dtype)
            if variable.dtype.kind == "f" or np.array_equal(marks, attributes[key]):
                attributes[key] = marks
    storage = variable.storage.get("netcdf") if variable.dims and variable.is_numeric else None
    array = root.createVariable(
        variable.name,
        str if variable.dtype.hasobject else variable.dtype,
        variable.dims,
        fill_value=attributes.pop("_FillValue", None),
        **({**storage, "chunksizes": variable.chunks} if storage else {}),
    )
    array.set_auto_maskandscale(False)
    array.set_auto_chartostring(False)
    array.setncatts(attributes)
    if storage:
        array.set_var_chunk_cache(size=0)  # each chunk is written whole, and once
    return array


def _attributes(attributes: Attributes) -> dict[str, Any]:
    """What Zarr's JSON holds and netCDF cannot becomes that JSON."""

    def plain(value: Any) -> Any:
        if isinstance(value, list) and value and all(isinstance(each, str) for each in value):
            return value
        with suppress(ValueError):
            if isinstance(value, str | bytes) or np.asarray(value).dtype.kind in "iuf":
                return value
        return json.dumps(value, default=str)

    return {key: plain(value) for key, value in attributes.items()}


@contextmanager
def _writing(name: str) -> Iterator[None]:
    try:
        with LIBRARY_LOCK:
            yield
    except (RuntimeError, AttributeError, TypeError, ValueError) as error:
        hint = " The disk may be full." if "HDF error" in str(error) else ""
        raise OutputError(f"Cannot write {name}: {error}.{hint}") from error
