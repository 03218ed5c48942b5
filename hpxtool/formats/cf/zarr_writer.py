"""A dataset as a Zarr store. Its chunks are the tasks of a Dask graph, for local threads or for a cluster."""

import base64
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import dask.threaded
import numcodecs
import numpy as np
import zarr

from hpxtool.formats.arrays.batching import Batch, batches, store_batch
from hpxtool.formats.arrays.encoding import held_by
from hpxtool.formats.arrays.variables import Attributes, Dataset, Spans, Variable, slices_of
from hpxtool.formats.cf.zarr_reader import DIMENSIONS, SEQUENCE
from hpxtool.formats.registry import ZARR, WriteTarget
from hpxtool.io.output import open_folder
from hpxtool.io.progress import byte_progress
from hpxtool.io.threads import usable_cores
from hpxtool.model.column_groups import ColumnGroup
from hpxtool.types import Array

_WORKING_BYTES = 256 << 20
_COPIES_OF_A_BLOCK = 6


@dataclass(frozen=True)
class _Chunks:
    """Stores whole chunks, so a task that is run twice, as after the loss of a worker, does no harm."""

    arrays: dict[str, Any]

    def __call__(self, variable: Variable, spans: Spans, values: Array) -> None:
        self.arrays[variable.name][slices_of(spans)] = values


def write_store(
    dataset: Dataset, bundles: Sequence[ColumnGroup], delivery: WriteTarget, notes: list[str], advice: str
) -> None:
    """A store keeps its version of Zarr. A new one is version 2, which the most programs read."""
    version = max(each.storage.get("zarr", {}).get("version", 2) for each in dataset.variables.values())
    with ExitStack() as stack:
        cluster = None
        if delivery.scheduler is not None:
            from hpxtool.formats.cf.dask_cluster import connected

            cluster = stack.enter_context(connected(delivery.scheduler))
        delivery.begin(dataset.size, [*notes, *(cluster.notes() if cluster else [])], advice)
        folder = stack.enter_context(open_folder(delivery.output, ZARR))
        with warnings.catch_warnings(action="ignore"):  # that version 3 has no standard for text, or for consolidating
            maps = [name for name, each in dataset.variables.items() if each.text("grid_mapping")]
            attributes = _as_json(dataset.attributes) | ({} if maps == sorted(maps) else {SEQUENCE: maps})
            group = zarr.create_group(folder, zarr_format=version, attributes=attributes)
            chunks = _Chunks({name: _declare(group, each, version) for name, each in dataset.variables.items()})
            zarr.consolidate_metadata(folder)
        advance = stack.enter_context(byte_progress("Writing", dataset.size, shown=delivery.progress))
        if cluster:
            cluster.run(dataset, chunks, folder, advance)
        else:
            task = partial(store_batch, dataset, bundles, chunks)
            _run_here(lambda batch: advance(task(batch)), batches(dataset, bundles), _thread_count(dataset, bundles))


def _run_here(task: Callable[[Batch], object], work: list[Batch], threads: int) -> None:
    graph = {f"chunks-{number:09}": (partial(task, batch),) for number, batch in enumerate(work)}
    # Our own pool, so that no thread still writes when a failed store is removed.
    with ThreadPoolExecutor(threads) as pool:
        dask.threaded.get(graph, list(graph), pool=pool)


def _thread_count(dataset: Dataset, bundles: Sequence[ColumnGroup]) -> int:
    cores = usable_cores()
    variables = dataset.variables.values()
    if bundles or any(each.tract for each in variables):  # these hold much more than their blocks
        return min(cores, 2)
    block = max(prod(each.chunks) * each.dtype.itemsize for each in variables)
    return max(min(cores, _WORKING_BYTES // (_COPIES_OF_A_BLOCK * block), 16), 1)


def _declare(group: Any, variable: Variable, version: int) -> Any:
    attributes, dtype = dict(variable.attributes), variable.dtype
    fill = attributes.pop("_FillValue", None)
    if fill is not None:
        fill = held_by(dtype, fill) if variable.is_numeric else None
        fill = np.nan if fill is None and dtype.kind in "fc" else fill
    compressors = variable.storage.get("zarr", {}).get("compressors")
    if version == 2:
        attributes[DIMENSIONS] = list(variable.dims)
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
        # A chunk that only equals the fill value, as -0.0 or another NaN may, must not be left out.
        config={"write_empty_chunks": True},
        **settings | ({} if compressors is None else {"compressors": compressors or None}),
    )


def _encoded_fill(value: Any) -> Any:
    """As xarray has it in version 3."""
    if value.dtype.kind == "c":
        return [_encoded_fill(value.real), _encoded_fill(value.imag)]
    return base64.standard_b64encode(np.array(value, "<f8").tobytes()).decode() if value.dtype.kind == "f" else value


def _as_json(attributes: Attributes) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    return {key: plain(value) for key, value in attributes.items()}
