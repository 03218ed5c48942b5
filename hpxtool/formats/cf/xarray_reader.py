"""An xarray Dataset or DataArray as the variables that its netCDF file would give. No values are read or packed."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas
import xarray
from xarray.indexes import PandasIndex

from hpxtool.errors import InputError, as_input_error, emit_notes, short_list
from hpxtool.formats.arrays.encoding import (
    FILL_ATTRIBUTES,
    RANGE_ATTRIBUTES,
    SCALE_ATTRIBUTES,
    cast_fill_value,
    with_declared_sign,
)
from hpxtool.formats.arrays.meaning_attributes import RECORD_ATTRIBUTES
from hpxtool.formats.arrays.variables import CHUNK_BYTES, Dataset, Spans, Variable, memory_chunks, spans_to_slices
from hpxtool.formats.cf.cell_coordinates import CENTRE_ATTRIBUTES, count_up
from hpxtool.geometry.ranges import contiguous_chunks
from hpxtool.types import Array

_REFERENCES = ("bounds", "climatology", "grid_mapping")  # decode_coords="all" moves these into the encoding


def as_dataset(given: Any) -> Any:
    """Return a DataArray as a Dataset of one variable."""
    if isinstance(given, xarray.Dataset):
        return given
    if given.name is not None and given.name not in given.coords:
        return given.to_dataset()
    # Arithmetic between two variables gives no name, but keeps attributes that say what only one of them meant.
    dataset = given.to_dataset(name="VALUE").copy()
    attributes = dataset.variables["VALUE"].attrs
    outdated = [key for key in RECORD_ATTRIBUTES.values() if key in attributes]
    outdated += ["cell_methods"] if "sum" in str(attributes.get("cell_methods")) else []
    for key in outdated:
        del attributes[key]
    if outdated:
        emit_notes(
            [
                f"<DataArray> has no name, as after arithmetic, so its {short_list(outdated)} was ignored. If it holds "
                "totals per pixel, give it a name or pass --reduce sum."
            ]
        )
    return dataset


def read_dataset(owner: str, given: Any) -> Dataset:
    dataset = as_dataset(given)
    centres = [key for key, own in CENTRE_ATTRIBUTES.items() if key in dataset.coords and dataset[key].attrs == own]
    variables = _centres_to_check(dataset, centres)
    dataset = dataset.drop_vars(centres)  # `Map.to_xarray` computed them, and would again

    auxiliary = {str(name): set(each.dims) for name, each in dataset.coords.items() if name not in dataset.dims}
    for name, each in dataset.variables.items():
        variable = read_variable(owner, str(name), each, dataset.xindexes.get(name))
        if name in dataset.data_vars and (own := [key for key, dims in auxiliary.items() if dims <= set(each.dims)]):
            variable = replace(variable, attributes={**variable.attributes, "coordinates": " ".join(own)})
        # Arithmetic drops the encoding of a variable, but keeps the attributes that say what it meant before.
        variables[variable.name] = replace(variable, is_recomputed=each.dtype.kind in "fb" and not each.encoding)
    named = {name for each in variables.values() for name in each.names_in("coordinates")}
    attributes = {str(key): value for key, value in dataset.attrs.items()}
    attributes |= {"coordinates": " ".join(rest)} if (rest := [name for name in auxiliary if name not in named]) else {}
    return Dataset(variables, attributes, frozenset(dataset.encoding.get("unlimited_dims") or ()))


def _centres_to_check(dataset: Any, names: list[str]) -> dict[str, Variable]:
    """Return the centres that `Map.to_xarray` added, which show if arithmetic has mixed maps of two orderings."""
    if "crs" not in dataset.variables or any(each.chunks for each in dataset.variables.values()):
        return {}
    try:
        dataset[names].head(1).compute()
    except InputError:  # their Map has been closed
        return {}
    centres = {name: read_variable("", name, dataset.variables[name]) for name in names}
    return {name: replace(each, attributes=CENTRE_ATTRIBUTES[name]) for name, each in centres.items()}


def read_variable(owner: str, name: str, given: Any, index: Any = None) -> Variable:
    with as_input_error(lambda error: f"xarray cannot express the times in {name} of {owner} as numbers: {error}"):
        given = _with_times_as_numbers(given)
    dims, encoding = tuple(map(str, given.dims)), given.encoding
    attributes = {key: encoding[key] for key in _REFERENCES if key in encoding} | {
        str(key): value for key, value in given.attrs.items()
    }
    if hasattr(index, "grid_info"):  # xdggs moves the grid from the attributes into its index
        attributes |= index.grid_info.to_dict()
    dtype = given.dtype.newbyteorder("=") if isinstance(given.dtype, np.dtype) else np.dtype(object)
    chunks = (
        tuple(map(max, given.chunks)) if given.chunks else contiguous_chunks(given.shape, dtype.itemsize, CHUNK_BYTES)
    )
    variable = Variable(name, dims, given.shape, dtype, partial(_block_of, given), chunks, attributes)

    labels = index.index if isinstance(index, PandasIndex) else None
    if isinstance(labels, pandas.RangeIndex) and (labels.start, labels.step) == (0, 1):
        variable = replace(variable, reader=count_up)
    elif given.chunks:
        variable = replace(variable, is_chunked=True)
    elif given._in_memory:
        variable = replace(variable, chunks=memory_chunks(given.shape, dtype), is_memory_mapped=True)
    elif preferred := encoding.get("preferred_chunks"):  # those of the file that xarray has not read yet
        sizes = (np.max(preferred.get(dim, length)).clip(1, length or 1) for dim, length in given.sizes.items())
        variable = replace(variable, chunks=(chunks := tuple(map(int, sizes))), is_chunked=True)

    if dtype.kind != "f" or index is not None or attributes.keys() & {*FILL_ATTRIBUTES, *SCALE_ATTRIBUTES}:
        return with_declared_sign(variable)
    if encoding.keys() & SCALE_ATTRIBUTES:  # the valid range is that of the packed numbers
        return replace(variable, attributes={**variable.attributes_except(*RANGE_ATTRIBUTES), "_FillValue": np.nan})
    # xarray turns integers into floats to make room for NaN. Flags and counts need to be integers again.
    stored = np.dtype(encoding.get("dtype", dtype)).newbyteorder("=")
    fill = cast_fill_value(stored, encoding.get("_FillValue", encoding.get("missing_value")))
    if stored.kind in "iu" and fill is not None and "_Unsigned" not in encoding:
        variable = variable.astype(stored, partial(_integers, f"{name} of {owner}", fill))
        return replace(variable, attributes={**attributes, "_FillValue": fill}, is_memory_mapped=False, chunks=chunks)
    return replace(variable, attributes={**attributes, "_FillValue": dtype.type(np.nan)}) if dims else variable


def _with_times_as_numbers(given: Any) -> Any:
    kind = given.dtype.kind if isinstance(given.dtype, np.dtype) else "other"  # such as the intervals of pandas
    if kind not in ("M", "O") or (kind == "O" and given.chunks and "calendar" not in given.encoding):
        return given
    # An integer type would be right for the times that were read, but perhaps not for those computed since.
    given = given.to_base_variable().copy(deep=False)
    given.encoding = {key: value for key, value in given.encoding.items() if key != "dtype"}
    if given.chunks and "units" in given.encoding:
        given.encoding["dtype"] = np.dtype(np.float64)
    with warnings.catch_warnings():
        # xarray warns when it chooses floats for times that are not whole numbers of their unit, which is intended.
        warnings.filterwarnings("ignore", "Times can't be serialized faithfully")
        return xarray.coders.CFDatetimeCoder().encode(given)


def _block_of(variable: Any, spans: Spans) -> Array:
    # Indexing first keeps xarray from loading all of the user's variable.
    block = np.asarray(variable[spans_to_slices(spans)].values)
    return np.broadcast_to(block, block.shape)  # a read-only view


def _integers(title: str, fill: Any, values: Array) -> Array:
    is_blank = np.isnan(values)
    with np.errstate(invalid="ignore"):
        integers: Array = values.astype(fill.dtype)
    if (is_lost := ~is_blank & ((integers != values) | (integers == fill))).any():
        raise InputError(
            f"{title} has the value {values[is_lost][0]:g}, but its encoding says that it is {fill.dtype} with the "
            f"fill value {fill}. Call its drop_encoding() first."
        )
    integers[is_blank] = fill
    return integers
