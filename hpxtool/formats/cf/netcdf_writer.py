"""Writing netCDF-4 files. Every netCDF output goes through `NetcdfFile`."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpxtool.errors import InputError, OutputError
from hpxtool.formats.arrays.batching import write_all_blocks
from hpxtool.formats.arrays.encoding import FILL_ATTRIBUTES
from hpxtool.formats.arrays.variables import Attributes, Dataset, Spans, Variable, spans_to_slices
from hpxtool.formats.cf.names import legal_name
from hpxtool.formats.cf.netcdf_reader import LIBRARY_LOCK
from hpxtool.formats.registry import WriteTarget
from hpxtool.model.source import ColumnGroup
from hpxtool.types import Array, DType

_RESERVED_ATTRIBUTES = ("NAME", "CLASS", "DIMENSION_LIST", "REFERENCE_LIST")  # by HDF5
_TIME_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds", "ms": "milliseconds", "us": "microseconds"}


class NetcdfFile:
    """A netCDF-4 file that is being written. Any thread may use it. Values are stored as given, without packing."""

    def __init__(self, root: Any, name: str) -> None:
        self._root = root
        self._name = name

    @property
    def variables(self) -> set[str]:
        return set(self._root.variables)

    def add_dimension(self, name: str, length: int) -> None:
        with _writing(self._name):
            if name not in self._root.dimensions:
                self._root.createDimension(name, length)

    def add_variable(self, name: str, dtype: DType, dims: Sequence[str], fill: Any = None, **storage: Any) -> None:
        """Declare a variable. `fill` is its _FillValue, and `storage` has netCDF4's options for compression."""
        with _writing(self._name):
            datatype = str if dtype.hasobject else dtype.newbyteorder("=")
            array = self._root.createVariable(name, datatype, tuple(dims), fill_value=fill, **storage)
            array.set_auto_maskandscale(False)
            array.set_auto_chartostring(False)
            if storage:
                array.set_var_chunk_cache(size=0)  # each chunk is written whole, and only once

    def copy_variable(self, variable: Variable) -> None:
        """Declare and write a whole variable."""
        variable = _storable(variable)
        _declare(self, variable)
        for spans, values in variable.read_chunks():
            self.write(variable.name, values, spans_to_slices(spans))

    def set_attributes(self, attributes: Attributes, variable: str | None = None) -> None:
        """Set the attributes of a variable, or else the global attributes."""
        with _writing(self._name):
            owner = self._root if variable is None else self._root.variables[variable]
            names = (f"{key}_" if key in _RESERVED_ATTRIBUTES else legal_name(key, ()) for key in attributes)
            owner.setncatts(dict(zip(names, map(_storable_attribute, attributes.values()), strict=True)))

    def write(self, variable: str, values: Array, index: tuple[int | slice, ...] = ()) -> None:
        """Write a part of a variable, or all of it if `index` is empty."""
        with _writing(self._name):
            self._root.variables[variable][index or ...] = values


@contextmanager
def create_netcdf(path: Path, name: str) -> Iterator[NetcdfFile]:
    """Create a file at `path`, which messages call `name`. Nothing is prefilled, so every value must be written."""
    with _writing(name):
        root = netCDF4.Dataset(path, "x", format="NETCDF4")
    try:
        with _writing(name):
            root.set_fill_off()
        yield NetcdfFile(root, name)
    except BaseException:
        with suppress(OutputError), _writing(name):
            root.close()
        raise
    with _writing(name):
        root.close()


def write_file(
    dataset: Dataset, groups: Sequence[ColumnGroup], target: WriteTarget, notes: list[str], advice: str
) -> None:
    """Write a whole dataset."""
    dataset = replace(dataset, variables={key: _storable(variable) for key, variable in dataset.variables.items()})
    target.begin(dataset.nbytes, notes, advice)
    with target.output.open_path() as path, create_netcdf(path, target.output.name) as file:
        file.set_attributes(dataset.attributes)
        for variable in dataset.variables.values():
            _declare(file, variable)

        def write_block(variable: Variable, spans: Spans, values: Array) -> None:
            file.write(variable.name, values, spans_to_slices(spans))

        write_all_blocks(dataset, groups, write_block, progress=target.progress)


def _storable(variable: Variable) -> Variable:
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


def _declare(file: NetcdfFile, variable: Variable) -> None:
    for dim, length in variable.lengths.items():
        file.add_dimension(dim, length)
    attributes = with_typed_attributes(variable.attributes, variable.dtype)
    compression = variable.storage.get("netcdf") if variable.dims and variable.is_numeric else None
    storage = {**compression, "chunksizes": variable.chunks} if compression else {}
    file.add_variable(variable.name, variable.dtype, variable.dims, attributes.pop("_FillValue", None), **storage)
    file.set_attributes(attributes, variable.name)


def with_typed_attributes(attributes: Attributes, dtype: DType) -> dict[str, Any]:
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
