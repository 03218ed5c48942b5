"""Writing a dataset as a Zarr store. Its chunks are written by local threads or by a Dask cluster."""

import base64
import warnings
from contextlib import ExitStack
from functools import partial
from math import prod
from typing import Any

import numcodecs
import numpy as np
import zarr

from hpxtool.formats.arrays.batching import write_all_blocks
from hpxtool.formats.arrays.encoding import RANGE_ATTRIBUTES, cast_fill_value
from hpxtool.formats.arrays.variables import Attributes, Dataset, Spans, Variable, spans_to_slices
from hpxtool.formats.cf.zarr_reader import DIMENSIONS_ATTRIBUTE, MASKS_INVALID_ATTRIBUTE, ORDER_ATTRIBUTE
from hpxtool.formats.registry import ZARR, WriteTarget
from hpxtool.io.output import open_folder
from hpxtool.io.threads import usable_cores
from hpxtool.types import Array

_WORKING_BYTES = 256 << 20
_COPIES_OF_A_BLOCK = 6


def write_store(dataset: Dataset, target: WriteTarget, notes: list[str], advice: str) -> None:
    """Write a whole dataset. The Zarr version is that of the input, or else 2, which the most programs read."""
    version = max(each.storage.get("zarr", {}).get("version", 2) for each in dataset.variables.values())
    with ExitStack() as stack:
        cluster = None
        if target.scheduler is not None:
            from hpxtool.formats.cf.dask_cluster import connected

            cluster = stack.enter_context(connected(target.scheduler))
        target.begin(dataset.nbytes, [*notes, *(cluster.notes() if cluster else [])], advice)
        folder = stack.enter_context(open_folder(target.output, ZARR))
        # Zarr warns that version 3 has no standard for text or for consolidated metadata.
        with warnings.catch_warnings(action="ignore"):
            maps = [name for name, each in dataset.variables.items() if each.get_text("grid_mapping")]
            attributes = _as_json(dataset.attributes) | ({} if maps == sorted(maps) else {ORDER_ATTRIBUTE: maps})
            group = zarr.create_group(folder, zarr_format=version, attributes=attributes)
            arrays = {name: _declare(group, each, version) for name, each in dataset.variables.items()}
            zarr.consolidate_metadata(folder)
        write_block = partial(_write_chunk, arrays)
        if cluster:
            cluster.run(dataset, write_block, folder, progress=target.progress)
        else:
            write_all_blocks(dataset, write_block, progress=target.progress, threads=_thread_count(dataset))


def _write_chunk(arrays: dict[str, Any], variable: Variable, spans: Spans, values: Array) -> None:
    """Write a whole chunk, so that a task does no harm if it is run twice, as after the loss of a worker."""
    arrays[variable.name][spans_to_slices(spans)] = values


def _thread_count(dataset: Dataset) -> int:
    cores = usable_cores()
    variables = dataset.variables.values()
    if any(each.region_shape for each in variables):  # these need much more memory than their blocks
        return min(cores, 2)
    block = max(prod(each.chunks) * each.dtype.itemsize for each in variables)
    return max(min(cores, _WORKING_BYTES // (_COPIES_OF_A_BLOCK * block), 16), 1)


def _declare(group: Any, variable: Variable, version: int) -> Any:
    attributes, dtype = dict(variable.attributes), variable.dtype
    fill = attributes.pop("_FillValue", None)
    if fill is not None:
        fill = cast_fill_value(dtype, fill) if variable.is_numeric else None
        fill = np.nan if fill is None and dtype.kind in "fc" else fill
    if variable.masks_invalid and attributes.keys() & RANGE_ATTRIBUTES:
        attributes[MASKS_INVALID_ATTRIBUTE] = 1
    compressors = variable.storage.get("zarr", {}).get("compressors")
    if version == 2:
        attributes[DIMENSIONS_ATTRIBUTE] = list(variable.dims)
        settings = {"compressors": numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE)}
    else:
        attributes |= {} if fill is None else {"_FillValue": _encoded_fill(dtype.type(fill))}
        settings = {"dimension_names": variable.dims}
    return group.create_array(
        variable.name,
        shape=variable.shape,
        dtype=str if dtype.hasobject else dtype,
        chunks=variable.chunks,
        fill_value=np.nan if fill is None and version == 3 and dtype.kind == "f" else fill,
        attributes=_as_json(attributes),
        # A chunk that merely compares equal to the fill value, as -0.0 or another NaN may, must still be written.
        config={"write_empty_chunks": True},
        **settings | ({} if compressors is None else {"compressors": compressors or None}),
    )


def _encoded_fill(value: Any) -> Any:
    """Encode a fill value as xarray does in version 3."""
    if value.dtype.kind == "c":
        return [_encoded_fill(value.real), _encoded_fill(value.imag)]
    return base64.standard_b64encode(np.array(value, "<f8").tobytes()).decode() if value.dtype.kind == "f" else value


def _as_json(attributes: Attributes) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    return {key: plain(value) for key, value in attributes.items()}
