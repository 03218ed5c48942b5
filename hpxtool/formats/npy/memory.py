"""Arrays in memory, as the variables that a .npy file of them would give."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpxtool.errors import InputError, as_input_error
from hpxtool.formats.arrays.variables import Shape, Spans, Variable, memory_chunks, spans_to_slices
from hpxtool.model.blanks import filled
from hpxtool.objects import DaskArray
from hpxtool.types import Array, Indices


@dataclass(frozen=True)
class NamedArrays:
    """Arrays of one shape, each of which is a column of the same map."""

    arrays: Mapping[str, Any]

    @classmethod
    def of(cls, name: str, given: Any) -> "NamedArrays":
        """Take one array, a list of arrays, or a dictionary of them. Each field of a structured array is a column."""
        if isinstance(given, list | tuple):
            given = {f"VALUE_{number}": row for number, row in enumerate(given, 1)}
        elif not isinstance(given, Mapping):
            given = {field: given[field] for field in given.dtype.names or ()} or {"VALUE": given}
        if len(shapes := dict.fromkeys(each.shape for each in given.values())) != 1:
            raise InputError(f"{name} must be arrays of one shape, but has {', '.join(map(str, shapes)) or 'none'}.")
        return cls(dict(given))

    @property
    def shape(self) -> Shape:
        return tuple(next(iter(self.arrays.values())).shape)

    def reshaped(self, shape: Shape) -> "NamedArrays":
        return NamedArrays({name: values.reshape(shape) for name, values in self.arrays.items()})

    def variables(self, dims: tuple[str, ...]) -> list[Variable]:
        """Return a variable for each array. Only an array with masked values is copied."""
        variables = []
        for name, given in self.arrays.items():
            values: Any
            values, null = (given, None) if isinstance(given, DaskArray) else filled(given)
            attributes: dict[str, Any] = {} if null is None else {"_FillValue": values.dtype.type(null)}
            attributes |= {"healpix_kind": "mask"} if given.dtype == bool and null is not None else {}
            attributes |= {"units": unit} if (unit := str(getattr(given, "unit", None) or "")) else {}
            dtype, is_lazy = values.dtype.newbyteorder("="), isinstance(values, DaskArray)
            chunks = values.chunksize if is_lazy else memory_chunks(self.shape, dtype)
            variable = Variable(name, dims, self.shape, dtype, partial(_block_of, values), chunks, attributes)
            variables.append(replace(variable, is_chunked=is_lazy, is_memory_mapped=not is_lazy))
        return variables


def named_rows(given: Any) -> dict[str, Any]:
    """Return the values of `Map.from_array` as 1-D arrays by name."""
    if not isinstance(given, Mapping):
        # The rows of a list are converted one by one, since they may differ in type and unit.
        is_list_of_rows = isinstance(given, list | tuple) and any(_as_array(row).ndim for row in given[:1])
        rows = given if is_list_of_rows else _as_array(given)
        if not is_list_of_rows and (rows.ndim > 2 or (rows.ndim == 2 and rows.shape[0] > 12 > rows.shape[1])):
            raise InputError(
                f"`values` has shape {rows.shape}, but must be one map, or one map in each row. For more axes, use "
                "hpxtool.open."
            )
        rows = list(map(_as_array, rows)) if is_list_of_rows or rows.ndim == 2 else rows
        given = NamedArrays.of("`values`", rows).arrays
    columns = NamedArrays.of("`values`", {name: _as_array(values) for name, values in given.items()})
    if len(columns.shape) != 1:
        raise InputError(f"Each array in `values` must have one axis, and not the shape {columns.shape}.")
    return dict(columns.arrays)


def pixel_indices(given: Any, count: int) -> Indices:
    """Return a copy of the indices of a partial map that has `count` values."""
    indices = _as_array(given)
    if indices.dtype.kind not in "iu" or indices.shape != (count,) or np.ma.is_masked(indices) or not count:
        raise InputError(
            f"`pixels` is {indices.dtype} of shape {indices.shape}, but must be one integer for each of the {count:,} "
            "values, and at least one."
        )
    return np.array(indices, np.int64)


def _as_array(given: Any) -> Any:
    with as_input_error(lambda error: f"The values cannot be converted to a numpy array: {error}"):
        return given if isinstance(given, DaskArray) else np.asanyarray(given)


def _block_of(values: Any, spans: Spans) -> Array:
    block = values[spans_to_slices(spans)]
    if isinstance(block, DaskArray):
        block, null = filled(block.compute())
        if null is not None:
            raise InputError("A Dask array of masked integers has no value that marks its blanks. Make them floats.")
    return np.broadcast_to(block, block.shape)  # a read-only view, since the array is the user's
