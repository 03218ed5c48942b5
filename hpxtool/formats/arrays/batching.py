"""Divide the blocks of an output dataset into batches, which threads or Dask workers can write independently."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod

import numpy as np

from hpxtool.formats.arrays.variables import Dataset, Spans, Variable, full_spans
from hpxtool.geometry.ranges import split
from hpxtool.io.progress import byte_progress
from hpxtool.io.threads import ordered_map
from hpxtool.types import Array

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
