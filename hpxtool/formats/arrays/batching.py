"""Divide the blocks of an output dataset into batches, which threads or Dask workers can write independently.

`read_at` computes only the blocks that hold some indices.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from hpxtool.formats.arrays.variables import Dataset, Spans, Variable, full_spans
from hpxtool.geometry.ranges import split
from hpxtool.io.progress import byte_progress
from hpxtool.io.threads import ordered_map
from hpxtool.types import Array, Indices

BlockWriter = Callable[[Variable, Spans, Array], None]
"""A function that writes one block of a variable to the output."""

_BATCH_BYTES = 16 << 20
_MAX_BATCHES = 20_000


@dataclass(frozen=True)
class BlockRange:
    """Consecutive blocks in one region of a variable. Blocks are numbered in C order within the region."""

    variable_name: str
    region: Spans
    block_numbers: range


BlockBatch = list[BlockRange]


def make_batches(dataset: Dataset, *, whole_regions: bool = False) -> list[BlockBatch]:
    """Return batches that together hold every block of the dataset.

    With `whole_regions`, blocks that read the same input chunks stay in one batch. Workers that share no cache need
    that to decompress each chunk only once.
    """
    batch_bytes = max(_BATCH_BYTES, dataset.nbytes // _MAX_BATCHES)
    batches: dict[object, BlockBatch] = {}
    for variable in dataset.variables.values():
        if not variable.nbytes:
            continue
        blocks_per_batch = max(batch_bytes // (prod(variable.chunks) * variable.dtype.itemsize), 1)
        regions = product(*map(split, full_spans(variable.shape), variable.region_shape or variable.shape))
        for region_number, region in enumerate(regions):
            block_count = prod(_block_counts(variable, region))
            step = block_count if whole_regions and variable.region_shape else blocks_per_batch
            for block_numbers in split(range(block_count), step):
                # Columns that are read together share one batch for each part of the sky.
                key = ("sky", region_number) if variable.column_groups else len(batches)
                batches.setdefault(key, []).append(BlockRange(variable.name, region, block_numbers))
    return list(batches.values())


def write_batch(dataset: Dataset, write_block: BlockWriter, batch: BlockBatch) -> int:
    """Compute and write the blocks of one batch, and return their size in bytes."""
    for group in dataset.variables[batch[0].variable_name].column_groups:
        group.start_shared_read()
    nbytes = 0
    for block_range in batch:
        variable = dataset.variables[block_range.variable_name]
        counts = _block_counts(variable, block_range.region)
        for number in block_range.block_numbers:
            axes = zip(block_range.region, np.unravel_index(number, counts), variable.chunks, strict=True)
            spans = tuple(span[index * size : (index + 1) * size] for span, index, size in axes)
            values = variable.read(spans)
            write_block(variable, spans, values)
            nbytes += values.nbytes
    return nbytes


def write_all_blocks(dataset: Dataset, write_block: BlockWriter, *, progress: bool, threads: int = 2) -> None:
    """Compute and write the whole dataset. No thread is still writing when this returns or fails."""
    jobs = (partial(write_batch, dataset, write_block, batch) for batch in make_batches(dataset))
    with (
        byte_progress("Writing", dataset.nbytes, shown=progress) as advance,
        closing(ordered_map(jobs, threads, small_jobs=True)) as sizes,
    ):
        for size in sizes:
            advance(size)


def _block_counts(variable: Variable, region: Spans) -> list[int]:
    """Return the number of blocks along each axis of the region."""
    return [-(-len(span) // size) for span, size in zip(region, variable.chunks, strict=True)]


def read_at(variable: Variable, wanted: Sequence[range | Indices]) -> Array:
    """Return the values at some ascending indices of each axis. A computed variable gives only whole chunks."""
    out = np.empty(tuple(map(len, wanted)), variable.dtype)

    def copy(parts: tuple[tuple[range, Any, slice], ...]) -> None:
        spans: Spans = tuple(span for span, _, _ in parts)
        values = variable.read(spans)
        for axis, (_, in_chunk, _) in enumerate(parts):
            values = values[(slice(None),) * axis + (in_chunk,)]
        out[tuple(in_out for _, _, in_out in parts)] = values

    jobs = [partial(copy, parts) for parts in product(*map(_by_chunk, wanted, variable.chunks, variable.shape))]
    if len(jobs) == 1:
        jobs[0]()
    else:
        list(ordered_map(jobs, 2))
    return out


def _by_chunk(indices: range | Indices, size: int, length: int) -> Iterator[tuple[range, Any, slice]]:
    """Yield each chunk that holds some of the indices, their places in that chunk, and their places among all."""
    start = 0
    while start < len(indices):
        first = int(indices[start]) // size * size
        stop = bisect_left(indices, first + size, start)
        part = indices[start:stop]
        in_chunk = slice(part[0] - first, part[-1] + 1 - first, part.step) if isinstance(part, range) else part - first
        yield range(first, min(first + size, length)), in_chunk, slice(start, stop)
        start = stop
