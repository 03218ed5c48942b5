"""A dataset as an xarray Dataset whose values are computed only when they are needed."""

import pickle
import uuid
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas
import xarray
from xarray.core import indexing

from hpxtool.errors import InputError
from hpxtool.formats.arrays.batching import read_at
from hpxtool.formats.arrays.variables import Dataset, Variable
from hpxtool.formats.cf.cell_coordinates import count_up
from hpxtool.types import Array


class LazyDataset:
    """A dataset, and how to make it again, since its open files and closures cannot be pickled.

    `remaker` returns a function that can be pickled. `check_open` raises an error if the dataset's files are closed.
    """

    def __init__(
        self, dataset: Dataset, remaker: Callable[[], Callable[[], Dataset]], check_open: Callable[[], object]
    ) -> None:
        self._dataset: Dataset | None = dataset
        self._remaker, self.check_open = remaker, check_open

    @property
    def dataset(self) -> Dataset:
        self.check_open()
        dataset = self._dataset = self._dataset or self._remaker()()
        return dataset

    def close(self) -> None:
        """Let go of the files. As with xarray's own engines, reading a value later opens them again."""
        self._dataset, self.check_open = None, bool

    def __deepcopy__(self, memo: object) -> "LazyDataset":
        """Return this object, since nothing can change its values. xarray would otherwise copy it by pickling."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _PickledDataset, self._pickled

    @cached_property
    def _pickled(self) -> tuple[str, bytes]:
        return uuid.uuid4().hex, pickle.dumps(self._remaker())


class _PickledDataset:
    """A `LazyDataset` in another process. A Dask scheduler unpickles it too, and need not see the files."""

    def __init__(self, key: str, remake: bytes) -> None:
        self._key, self._remake = key, remake

    def close(self) -> None:
        """Do nothing, since the tasks of this process share the files."""

    @property
    def dataset(self) -> Dataset:
        return _remade(self._key, self._remake)


@lru_cache(maxsize=8)
def _remade(key: str, remake: bytes) -> Dataset:
    """Open the files once for all the tasks of a worker."""
    dataset: Dataset = pickle.loads(remake)()
    return dataset


class _LazyArray(xarray.backends.BackendArray):  # type: ignore[misc]
    def __init__(self, owner: LazyDataset, variable: Variable) -> None:
        self._owner, self._name, self.shape, self.dtype = owner, variable.name, variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        variable = self._owner.dataset.variables.get(self._name)
        if variable is None or (variable.shape, variable.dtype) != (self.shape, self.dtype):
            raise InputError(f"The input of {self._name} has changed since it was opened. Open it again.")
        wanted = [
            range(length)[each] if isinstance(each, slice) else np.atleast_1d(each)
            for each, length in zip(key, self.shape, strict=True)
        ]
        values = read_at(variable, wanted)
        return values[(*(slice(None) if isinstance(each, slice) or np.ndim(each) else 0 for each in key), ...)]


def decoded_xarray(lazy: LazyDataset, dropped: Any, decoders: dict[str, Any]) -> Any:
    """Return the dataset as xarray would open it from a netCDF file, with the options of `xarray.decode_cf`."""
    variables, counters = {}, {}
    for name, variable in lazy.dataset.variables.items():
        if variable.reader is count_up and variable.is_dimension_coordinate:
            # Any other index would hold a number for each cell.
            index = pandas.RangeIndex(variable.shape[0])
            counters[name] = xarray.IndexVariable(name, index, variable.attributes, {"dtype": variable.dtype})
            continue
        if variable.dtype.kind in "OUS" or not variable.dims:
            values = variable.read()
        else:
            values = indexing.LazilyIndexedArray(_LazyArray(lazy, variable))
        chunks = {"preferred_chunks": dict(zip(variable.dims, variable.chunks, strict=True))}
        attributes = dict(variable.attributes)
        if variable.dtype.kind == "f" and "_FillValue" in attributes:
            attributes["_FillValue"] = variable.dtype.type(attributes["_FillValue"])
        variables[name] = xarray.Variable(variable.dims, values, attributes, chunks)
    stored = xarray.Dataset(variables, attrs=dict(lazy.dataset.attributes))
    dataset = xarray.decode_cf(stored, drop_variables=dropped, **decoders)
    dataset = dataset.assign_coords(counters).drop_vars(dropped or [], errors="ignore")
    dataset.encoding["unlimited_dims"] = set(lazy.dataset.unlimited_dims)
    return dataset
