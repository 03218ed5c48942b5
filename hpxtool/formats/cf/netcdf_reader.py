"""Reading netCDF files of every version as variables of stored (packed) values."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpxtool.errors import InputError, require_extra
from hpxtool.formats.arrays.encoding import with_declared_sign
from hpxtool.formats.arrays.variables import (
    CHUNK_BYTES,
    Dataset,
    Spans,
    Variable,
    check_chunk_fits,
    spans_to_slices,
)
from hpxtool.formats.cf.names import CONVENTION
from hpxtool.formats.registry import OpenInput
from hpxtool.geometry.ranges import contiguous_chunks, split
from hpxtool.io.sizes import format_size
from hpxtool.io.temporary import temporary_errors, temporary_folder
from hpxtool.types import Array, DType

# The netCDF and HDF5 libraries are not thread-safe, even for different files.
LIBRARY_LOCK = threading.RLock()

_COPIED_BYTES = 4 << 20
_FILTERS = ("zlib", "zstd", "bzip2", "szip", "blosc", "shuffle", "fletcher32")


def open_file(opened: OpenInput) -> dict[str, Callable[[], Dataset]]:
    root, remote_arrays = _open_partly(opened) or (_open_root(opened, _path_of(opened)), {})
    groups = dict(_groups(root))
    if root.data_model.startswith("NETCDF3"):
        _check_length(opened, root)
    elif any(dim.startswith("phony_dim_") for group in groups.values() for dim in group.dimensions):
        names = [f"{path}/{name}".lstrip("/") for path, group in groups.items() for name in group.variables]
        raise InputError(
            f"{opened.name} is an HDF5 file but not netCDF: its arrays ({', '.join(names[:6])}) have no named "
            "dimensions. Read the map with h5py, and save it with numpy.save."
        )
    return {path: partial(_dataset, opened.name, group, remote_arrays) for path, group in groups.items()}


def _open_root(opened: OpenInput, path: Path) -> Any:
    with _reading(opened.name), warnings.catch_warnings(action="ignore"):  # netCDF4 warns about types that numpy lacks
        root = netCDF4.Dataset(path)
        opened.stack.callback(_close, root)
        root.set_auto_maskandscale(False)
        root.set_auto_chartostring(False)
    return root


def _open_partly(opened: OpenInput) -> tuple[Any, dict[str, Any]] | None:
    """Open a remote netCDF-4 file without its values, and return its root and h5py's arrays by path.

    Return None for any other file, and wherever the two libraries might disagree. All of the file is then fetched.
    """
    file = opened.file
    if not (file.is_remote and file.read(0, 4) == b"\x89HDF"):
        return None
    require_extra("remote", f"{opened.name} is a netCDF file at a URL", "h5py")
    from hpxtool.remote.hdf5 import numeric_arrays

    if (arrays := numeric_arrays(file, opened.stack)) is None:
        return None
    with suppress(InputError):
        root = _open_root(opened, _named_copy(opened, file.fetched_spans()))
        with _reading(opened.name):
            variables = [each for _, group in _groups(root) for each in group.variables.values()]
            # netCDF pads an array that is shorter than its unlimited dimension, and renames some arrays.
            if all(
                _hdf5_path(each) not in arrays or arrays[_hdf5_path(each)].shape == each.shape for each in variables
            ):
                return None if any("_nc4_non_coord_" in path for path in arrays) else (root, arrays)
    return None


def _hdf5_path(stored: Any) -> str:
    return f"{stored.group().path.rstrip('/')}/{stored.name}"


def _path_of(opened: OpenInput) -> Path:
    """Return a path to the input. HDF5 needs one, so a pipe or a gzipped file is copied to a named temporary file."""
    file = opened.file
    with suppress(OSError, UnicodeError):
        path = Path(opened.name).resolve()
        if os.path.samestat(path.stat(), os.fstat(file.file.fileno())) and str(path).encode():
            return path
    file.fetch(range(file.size))
    return _named_copy(opened, [range(file.size)])


def _named_copy(opened: OpenInput, spans: list[range]) -> Path:
    """Copy some bytes of the input to a temporary file of the same size."""
    file, size = opened.file, sum(map(len, spans))
    path = opened.stack.enter_context(temporary_folder(opened.name, size, InputError)) / "input.nc"
    with temporary_errors(opened.name, InputError), path.open("wb") as copy:
        copy.truncate(file.size)
        for part in (part for span in spans for part in split(span, _COPIED_BYTES)):
            copy.seek(part.start)
            copy.write(file.read(part.start, len(part)))
    return path


def _close(root: Any) -> None:
    with LIBRARY_LOCK:
        root.close()


def _groups(group: Any) -> Iterator[tuple[str, Any]]:
    yield group.path.strip("/"), group
    for child in group.groups.values():
        yield from _groups(child)


def _dataset(owner: str, group: Any, remote_arrays: dict[str, Any]) -> Dataset:
    """Return a group's variables, together with the coordinates that it inherits from its parent groups."""
    with _reading(owner):
        parent = _dataset(owner, group.parent, remote_arrays) if group.parent else Dataset({}, {})
        own = {
            name: _variable(owner, each, remote_arrays.get(_hdf5_path(each), each))
            for name, each in group.variables.items()
        }
        unlimited = frozenset(name for name, dim in group.dimensions.items() if dim.isunlimited())
        return Dataset(own, group.__dict__, unlimited).inherit_from(parent)


def _variable(owner: str, stored: Any, values: Any) -> Variable:
    """Describe a netCDF variable. Its values are read from `values`: `stored` itself, or h5py's remote array."""
    attributes, shape = dict(stored.__dict__), tuple(stored.shape)
    is_plain = isinstance(stored.datatype, np.dtype | netCDF4.EnumType)
    dtype = np.dtype(stored.dtype).newbyteorder("=") if is_plain else np.dtype(object if stored.dtype is str else "V1")
    if dtype == np.int8 and str(attributes.get("dtype")) == "bool":  # as xarray writes booleans
        dtype = np.dtype(attributes.pop("dtype"))
    filters, chunking = stored.filters() or {}, stored.chunking()
    if isinstance(chunking, list):
        # `ChunkCache` holds the chunks, and the library would add a cache for each variable.
        stored.set_var_chunk_cache(size=0)
    is_chunked = isinstance(chunking, list) and any(filters.get(name) for name in _FILTERS)
    name, chunk_bytes = stored.name, prod(chunking) * dtype.itemsize if is_chunked else 0

    def read(spans: Spans) -> Array:
        check_chunk_fits(owner, name, chunk_bytes)
        with _reading(owner):
            return np.asarray(values[spans_to_slices(spans) or ...])

    chunks, storage = contiguous_chunks(shape, dtype.itemsize, CHUNK_BYTES), {}
    if is_chunked:
        chunks = tuple(max(min(size, length), 1) for size, length in zip(chunking, shape, strict=True))
        level = min(filters["complevel"], 9) if filters["zlib"] else 1
        storage = {"netcdf": {"compression": "zlib", "complevel": level, "shuffle": filters["shuffle"]}}
    variable = Variable(name, stored.dimensions, shape, dtype, read, chunks, attributes, storage, is_chunked)
    return with_declared_sign(replace(variable, default_fill=_default_fill(stored, dtype), masks_invalid=True))


def _default_fill(stored: Any, dtype: DType) -> int | None:
    """Return the integer that netCDF4 masks although no attribute names it, or None if there is none."""
    # A byte has too few values to spare one.
    if dtype.kind not in "iu" or dtype.itemsize == 1 or "_FillValue" in stored.ncattrs():
        return None
    # hpxtool writes without prefilling, and every value in its files is data.
    if stored.get_fill_value() is None and str(stored.group().__dict__.get("Conventions")).startswith(CONVENTION):
        return None
    return int(netCDF4.default_fillvals[dtype.str[1:]])


def _check_length(opened: OpenInput, root: Any) -> None:
    """Check that a classic file is long enough for its header and data.

    The library would read missing bytes as zeros.
    """
    word = 8 if root.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if root.data_model == "NETCDF3_CLASSIC" else 8

    def padded(size: int) -> int:
        return size + -size % 4

    def named(name: str) -> int:
        return word + padded(len(name.encode()))

    def attributes(owner: Any) -> int:
        sizes = {key: len(each) if isinstance(each, str | bytes) else each.nbytes for key, each in vars(owner).items()}
        return 4 + word + sum(named(key) + 4 + word + padded(size) for key, size in sizes.items())

    size = 4 + word + 2 * (4 + word) + attributes(root) + sum(named(name) + word for name in root.dimensions)
    for name, each in root.variables.items():
        size += named(name) + word * (2 + each.ndim) + attributes(each) + 4 + offset
        size += int(each.size) * each.dtype.itemsize
    if size > opened.file.size:
        raise InputError(
            f"{opened.name} declares {format_size(size)} of netCDF, but lacks the last "
            f"{format_size(size - opened.file.size)}. The file may be cut short."
        )


@contextmanager
def _reading(owner: str) -> Iterator[None]:
    try:
        with LIBRARY_LOCK:
            yield
    except (OSError, RuntimeError, ValueError, AttributeError, KeyError, IndexError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {owner} as netCDF ({reason}). It may be damaged or cut short.") from error
