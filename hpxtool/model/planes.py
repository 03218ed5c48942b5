"""Loading the planes of a map whose columns are only the first plane of each variable."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from hpxtool.errors import InputError
from hpxtool.geometry.ranges import contiguous_chunks, split
from hpxtool.io.cache import BlockCache
from hpxtool.limits import MANY_PLANES, MAX_ARRAY_PLANES
from hpxtool.model.axes import Axis
from hpxtool.model.skymap import Column, SkyMap, plane_count

PLANES_PER_BATCH = 1024


def first_planes(sky: SkyMap) -> SkyMap:
    """Return the map with the first plane of each variable ready to be read. Other planes can still be loaded."""
    if sky.load_planes is None:
        return sky
    return replace(sky, columns=sky.load_planes(lambda _, axes: (range(1),) * len(axes)))


def every_plane(sky: SkyMap) -> SkyMap:
    """Return the map with a column for each of its planes."""
    if sky.load_planes is None:
        return sky
    if (count := total_planes(sky)) > MAX_ARRAY_PLANES:
        listed = ", ".join(f"{axis.name} {axis.length:,}" for axis in sky.axes)
        raise InputError(
            f"{sky.name} has {count:,} planes ({listed}), but this command reads at most {MAX_ARRAY_PLANES:,}. "
            "Choose some with --at, --select or --column."
        )
    columns = sky.load_planes(lambda _, axes: tuple(range(axis.length) for axis in axes))
    return replace(sky, columns=columns, load_planes=None)


def total_planes(sky: SkyMap) -> int:
    return sum(map(plane_count, sky.variables())) if sky.load_planes else len(sky.columns)


def has_many_planes(sky: SkyMap) -> bool:
    return sky.load_planes is not None and total_planes(sky) > MANY_PLANES


class VariablePlanes(Sequence[Column]):
    """All planes of one variable, with the last axis varying fastest. They are loaded a batch at a time."""

    def __init__(self, sky: SkyMap, first: Column) -> None:
        self._sky, self._first = sky, first
        self._axes = first.plane.axes if first.plane else ()
        self._shape = tuple(axis.length for axis in self._axes)
        self._batch_shape = contiguous_chunks(self._shape, 1, PLANES_PER_BATCH)
        self._batches: BlockCache[tuple[range, ...], list[Column]] = BlockCache(1, size_of=lambda _: 1)

    def __len__(self) -> int:
        return prod(self._shape)

    def __iter__(self) -> Iterator[Column]:
        return (column for spans in self.batches() for column in self._columns(spans))

    def __getitem__(self, number: Any) -> Any:
        index = np.unravel_index(number, self._shape)
        starts = (int(at) // size * size for at, size in zip(index, self._batch_shape, strict=True))
        spans = tuple(map(range, starts, self._shape))
        spans = tuple(span[:size] for span, size in zip(spans, self._batch_shape, strict=True))
        return self._columns(spans)[number - np.ravel_multi_index([span.start for span in spans], self._shape)]

    def batches(self) -> Iterator[tuple[range, ...]]:
        return product(*map(split, map(range, self._shape), self._batch_shape))

    def load(self, spans: tuple[range, ...]) -> list[Column]:
        """Return these planes of the variable and of those that it may need, and one plane of each other variable."""
        assert self._sky.load_planes is not None
        span_of, first = dict(zip(self._axes, spans, strict=True)), self._first
        # COVERAGE is computed from the first variable. A weight or a partner may be a helper, which the map has lost.
        others = {each.variable for each in self._sky.columns[1:] if not each.meaning.stokes}
        others -= {first.variable, *(each.meaning.weight for each in self._sky.columns)}

        def choose(variable: str, axes: tuple[Axis, ...]) -> tuple[range, ...]:
            return tuple(span_of.get(axis, range(1))[: 1 if variable in others else None] for axis in axes)

        return self._sky.load_planes(choose)

    def _columns(self, spans: tuple[range, ...]) -> list[Column]:
        return self._batches.get(spans, partial(self._load_columns, spans))

    def _load_columns(self, spans: tuple[range, ...]) -> list[Column]:
        return [column for column in self.load(spans) if column.variable == self._first.variable]


def planes_by_variable(sky: SkyMap) -> Iterator[Sequence[Column]]:
    """Yield the columns of each variable, with those that are not loaded yet."""
    for planes in sky.variables():
        yield VariablePlanes(sky, planes[0]) if sky.load_planes and plane_count(planes) > len(planes) else planes


def in_batches(sky: SkyMap) -> Iterator[SkyMap]:
    """Yield maps that together hold every plane. In each, all columns but those of one variable are helpers."""
    if sky.load_planes is None:
        yield sky
        return
    for first in (column for column in sky.columns if not column.field.is_helper):
        planes = VariablePlanes(sky, first)
        yield from (with_only(sky, first, spans) for spans in planes.batches())


def with_only(sky: SkyMap, first: Column, spans: tuple[range, ...]) -> SkyMap:
    """Return the map of some planes of the variable that begins with `first`. Any other column is a helper."""
    span_of = dict(zip(first.plane.axes, spans, strict=True)) if first.plane else {}

    def is_in_spans(column: Column) -> bool:
        places = zip(column.plane.axes, column.plane.index, strict=True) if column.plane else ()
        return all(at in span_of.get(axis, [at]) for axis, at in places)

    own, helpers = [], []
    for column in VariablePlanes(sky, first).load(spans) if sky.load_planes else sky.columns:
        is_own = column.variable == first.variable and (column.plane is not None or column.name == first.name)
        if is_own and is_in_spans(column):
            own.append(column)
        elif is_in_spans(column) or (is_own and column.meaning.stokes):
            helpers.append(column.as_helper())
    return replace(sky, columns=own + helpers, load_planes=None)
