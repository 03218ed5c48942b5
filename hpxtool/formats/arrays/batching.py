"""The blocks of an output in batches, which any thread or worker can make and store by itself."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod

import numpy as np

from hpxtool.formats.arrays.output_blocks import BlocksFromSources
from hpxtool.formats.arrays.variables import Dataset, Spans, Variable, full_spans
from hpxtool.geometry.ranges import split
from hpxtool.io.progress import byte_progress
from hpxtool.model.column_groups import ColumnGroup
from hpxtool.types import Array
from hpxtool.writing.pipeline import in_order

Store = Callable[[Variable, Spans, Array], None]

_BATCH_BYTES = 16 << 20
_MOST_BATCHES = 20_000


@dataclass(frozen=True)
class BlockRange:
    """Some of the blocks in a region of one variable, counted with the last axis running fastest."""

    name: str
    region: Spans
    numbers: range


Batch = list[BlockRange]


def batches(dataset: Dataset, bundles: Sequence[ColumnGroup] = (), *, keeps_tracts: bool = False) -> list[Batch]:
    """`keeps_tracts` is for workers that share no cache."""
    budget = max(_BATCH_BYTES, dataset.size // _MOST_BATCHES)
    found: dict[object, Batch] = {}
    for variable in (each for each in dataset.variables.values() if each.size):
        step = max(budget // (prod(variable.chunks) * variable.dtype.itemsize), 1)
        tract, sky_axes = variable.tract or variable.shape, 0
        if bundles and isinstance(variable.blocks, BlocksFromSources):
            sky_axes = len(variable.blocks.target.shape)
            tract = (*variable.blocks.leading, *variable.chunks[-sky_axes:])
        for region in product(*map(split, full_spans(variable.shape), tract)):
            count = prod(_counts(variable, region))
            for numbers in split(range(count), count if keeps_tracts and variable.tract else step):
                # The columns of a table share a batch wherever they have the same piece of the sky.
                key = region[-sky_axes:] if sky_axes else len(found)
                found.setdefault(key, []).append(BlockRange(variable.name, region, numbers))
    return list(found.values())


def store_batch(dataset: Dataset, bundles: Sequence[ColumnGroup], store: Store, batch: Batch) -> int:
    """Return how many bytes that was."""
    for bundle in bundles:
        bundle.start_turn()
    size = 0
    for stretch in batch:
        variable = dataset.variables[stretch.name]
        for spans in _blocks(variable, stretch):
            values = variable.read(spans)
            store(variable, spans, values)
            size += values.nbytes
    return size


def store_all(dataset: Dataset, bundles: Sequence[ColumnGroup], store: Store, *, progress: bool) -> None:
    jobs = (partial(store_batch, dataset, bundles, store, batch) for batch in batches(dataset, bundles))
    with byte_progress("Writing", dataset.size, shown=progress) as advance, closing(in_order(jobs, 2)) as sizes:
        for size in sizes:
            advance(size)


def _counts(variable: Variable, region: Spans) -> list[int]:
    return [-(-len(span) // size) for span, size in zip(region, variable.chunks, strict=True)]


def _blocks(variable: Variable, stretch: BlockRange) -> Iterator[Spans]:
    counts = _counts(variable, stretch.region)
    for number in stretch.numbers:
        places = zip(stretch.region, np.unravel_index(number, counts), variable.chunks, strict=True)
        yield tuple(span[at * size : (at + 1) * size] for span, at, size in places)
