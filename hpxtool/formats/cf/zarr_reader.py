"""Reading Zarr stores of version 2 or 3 as variables of stored (packed) values, with the conventions of xarray."""

import base64
import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from hpxtool.errors import InputError, as_input_error
from hpxtool.formats.arrays.encoding import with_declared_sign
from hpxtool.formats.arrays.variables import Dataset, Spans, Variable, check_chunk_fits, spans_to_slices
from hpxtool.formats.cf.zarr_chunks import with_checked_chunks
from hpxtool.io.folders import Folder, LocalFolder
from hpxtool.io.urls import base_name
from hpxtool.types import Array

DIMENSIONS_ATTRIBUTE = "_ARRAY_DIMENSIONS"
ORDER_ATTRIBUTE = "healpix_variables"
"""The attribute that lists the map's variables, if their order is not alphabetical. A store has no order of its own."""

MASKS_INVALID_ATTRIBUTE = "healpix_masks_invalid"
"""The attribute that marks a variable from a netCDF file, whose values outside the valid range are still blanks."""
_MAX_SHARD_BYTES = 16 << 20


def open_store(folder: Folder) -> dict[str, Callable[[], Dataset]]:
    with _opening(folder.name):
        if isinstance(folder, LocalFolder):
            root = _open_local(folder.path)
        else:
            from hpxtool.remote.zarr_store import open_remote_store

            root = open_remote_store(folder)
        if isinstance(root, zarr.Array):
            variable = _variable(folder.name, Path(base_name(folder.name)).stem, root)
            return {"": partial(Dataset, {variable.name: variable}, {})}
        return dict(_groups(folder.name, root, partial(Dataset, {}, {})))


def _open_local(folder: Path) -> Any:
    described = folder / "zarr.json"
    is_array = (folder / ".zarray").is_file() or (
        described.is_file() and json.loads(described.read_bytes()).get("node_type") == "array"
    )
    # Consolidated metadata goes stale when a store is edited, and on a disk it saves little.
    store = zarr.storage.LocalStore(folder.resolve(), read_only=True)
    return zarr.open(store, mode="r", **({} if is_array else {"use_consolidated": False}))


def _groups(owner: str, group: Any, parent: Callable[[], Dataset]) -> Iterator[tuple[str, Callable[[], Dataset]]]:
    attributes = dict(group.attrs)
    listed = attributes.pop(ORDER_ATTRIBUTE, None)
    ranks = {str(name): at for at, name in enumerate(listed if isinstance(listed, list) else [])}
    members = sorted(group.members(), key=lambda member: (ranks.get(member[0], len(ranks)), member[0]))

    def dataset() -> Dataset:
        with _opening(owner):
            own = {name: _variable(owner, name, each) for name, each in members if isinstance(each, zarr.Array)}
            return Dataset(own, dict(attributes)).inherit_from(parent())

    yield group.path, dataset
    for _, member in members:
        if isinstance(member, zarr.Group):
            yield from _groups(owner, member, dataset)


def _variable(owner: str, name: str, stored: Any) -> Variable:
    attributes = {key: value for key, value in stored.attrs.items() if not key.lower().startswith("_nc")}
    version, shape = stored.metadata.zarr_format, tuple(stored.shape)
    dtype = np.dtype(object) if stored.dtype.kind == "T" else stored.dtype.newbyteorder("=")
    named = attributes.pop(DIMENSIONS_ATTRIBUTE, None) or getattr(stored.metadata, "dimension_names", None) or ()
    is_named = len(named) == len(shape) and all(named)
    dims = tuple(map(str, named)) if is_named else tuple(f"axis{at}_{length}" for at, length in enumerate(shape))
    # In version 2, xarray treats the store's fill value as a blank. In version 3 it uses an attribute.
    if version == 2 and is_named and stored.fill_value is not None and dtype.kind in "iufc":
        attributes["_FillValue"] = stored.fill_value
    elif dtype.kind in "fc" and "_FillValue" in attributes:
        attributes["_FillValue"] = _decoded_fill(attributes["_FillValue"])
    is_small = stored.shards and prod(stored.shards) * dtype.itemsize <= _MAX_SHARD_BYTES
    chunks = tuple(max(min(pair), 1) for pair in zip(stored.shards if is_small else stored.chunks, shape, strict=True))
    storage = {"zarr": {"version": version, "compressors": stored.compressors}}
    masks_invalid = bool(attributes.pop(MASKS_INVALID_ATTRIBUTE, False))
    is_local = isinstance(stored.store, zarr.storage.LocalStore)
    description = stored.store.root / stored.path / (".zarray" if version == 2 else "zarr.json") if is_local else None
    folder, threads = (
        (LocalFolder(owner, stored.store.root), None) if is_local else (stored.store.folder, stored.store.threads)
    )
    reader = _ZarrReader(owner, with_checked_chunks(stored, folder, threads), description)
    variable = Variable(name, dims, shape, dtype, reader.read, chunks, attributes, storage, is_chunked=True)
    start_fetch = None if is_local else reader.start_fetch
    return with_declared_sign(replace(variable, masks_invalid=masks_invalid, start_fetch=start_fetch))


def _decoded_fill(value: Any) -> Any:
    if isinstance(value, list):
        return complex(*map(_decoded_fill, value))
    is_encoded = isinstance(value, str) and value.endswith("=")
    return np.frombuffer(base64.standard_b64decode(value), "<f8")[0] if is_encoded else float(value)


@dataclass(frozen=True)
class _ZarrReader:
    """Reads blocks of one array. It can be pickled for a Dask worker, which opens the store by its path."""

    owner: str
    stored: Any
    description: Path | None
    """The file that describes the array, if the store is on a disk."""
    requested: set[tuple[int, ...]] = field(default_factory=set, compare=False)

    @property
    def _name(self) -> str:
        return str(self.stored.path or "the array")

    def _check_chunk_fits(self) -> None:
        check_chunk_fits(self.owner, self._name, prod(self.stored.chunks) * self.stored.dtype.itemsize)

    def start_fetch(self, spans: Spans) -> None:
        from hpxtool.remote.zarr_store import start_fetch

        self._check_chunk_fits()
        start_fetch(self.stored, spans, self.requested)

    def read(self, spans: Spans) -> Array:
        self._check_chunk_fits()
        with _reading(f"{self._name} in {self.owner}"):
            try:
                values = np.asarray(self.stored[spans_to_slices(spans)])
            except ExceptionGroup as failures:  # zarr 3.4 reads the parts of a shard as a group of tasks
                raise failures.exceptions[0] from None
        # zarr reads a missing chunk as fill values, even if the whole store is missing.
        if self.description and not self.description.is_file():
            raise InputError(
                f"Cannot find {self.description}. The store was removed while it was being read, or a worker of the "
                "cluster cannot see it. All workers must share the file system."
            )
        return values


@contextmanager
def _opening(owner: str) -> Iterator[None]:
    # Zarr warns about stray files and unofficial codecs.
    with _reading(owner), warnings.catch_warnings(action="ignore"):
        yield


def _reading(what: str) -> AbstractContextManager[None]:
    return as_input_error(lambda error: f"Cannot read {what} as Zarr ({error}). The store may be damaged.")
