"""One plane of a variable as a source."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.chunk_cache import CachedVariable
from hpxtool.formats.arrays.variables import Shape, Spans, full_spans, shape_of
from hpxtool.geometry.facets import Box
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.ranges import concatenated, split
from hpxtool.io import buffers
from hpxtool.io.long_arrays import LongArray
from hpxtool.model.cells import Cells, CellSource
from hpxtool.model.full_sky import FullSkySource, NestedSource, RingSource, full_sky_source
from hpxtool.model.source import Source
from hpxtool.types import Array, DType, Indices

_SMALL_NSIDE = 128
_CELLS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Decoding:
    """What a source makes of the stored values."""

    dtype: DType
    null: int | None = None
    convert: Callable[[Array], Array] = np.asarray
    absent: Any = 0
    """Its value for a cell that is not listed."""


@dataclass(frozen=True)
class StoredPlane:
    chunked: CachedVariable
    index: Shape

    def read(self, spans: Spans) -> Array:
        return self.chunked.read((*(range(at, at + 1) for at in self.index), *spans)).reshape(shape_of(spans))

    def chunk(self, number: int) -> Array:
        """This plane's part of that chunk of cells."""
        places = [divmod(at, depth) for at, depth in zip(self.index, self.chunked.variable.chunks, strict=False)]
        values: Array = self.chunked.chunk((*(outer for outer, _ in places), number))[
            tuple(inner for _, inner in places)
        ]
        return values

    def by_chunk(self, numbers: Indices) -> Iterator[tuple[Indices, Array]]:
        """For each chunk among `numbers`: the places where it is named, and its values."""
        order = np.argsort(numbers, kind="stable")
        for start, stop in pairwise([*np.flatnonzero(np.diff(numbers[order], prepend=-1)).tolist(), len(order)]):
            yield order[start:stop], self.chunk(int(numbers[order[start]]))

    def take(self, places: Indices) -> Array:
        variable = self.chunked.variable
        numbers, inside = np.divmod(places, variable.chunks[-1])
        out = np.empty(len(places), variable.dtype)
        for named, chunk in self.by_chunk(numbers):
            out[named] = chunk[inside[named]]
        return out


def plane_source(arrangement: Arrangement, plane: StoredPlane, decoding: Decoding) -> Source:
    if arrangement.kind == "faces":
        return _FacesSource(arrangement, plane, decoding)
    if arrangement.kind == "listed":
        return _ListedSource(arrangement, plane, decoding)
    if arrangement.nside <= _SMALL_NSIDE and plane.chunked.variable.chunks[-1] == arrangement.count:
        return (_SmallRingSource if arrangement.kind == "ring" else _SmallNestedSource)(arrangement, plane, decoding)
    return full_sky_source(arrangement.nside, arrangement.ordering, PlaneArray(plane, decoding), decoding.null)


def loaded_source(nside: int, levels: list[Cells], plane: StoredPlane, decoding: Decoding) -> Source:
    """Cells with their values in memory. The values of `levels` are places in the plane."""
    values = decoding.convert(plane.read(full_spans(plane.chunked.variable.shape[-1:]))).astype(decoding.dtype)
    return CellSource(
        nside, decoding.dtype, decoding.null, [replace(each, values=values[each.values]) for each in levels]
    )


class PlaneArray(LongArray):
    def __init__(self, plane: StoredPlane, decoding: Decoding, first: int = 0) -> None:
        self._plane = plane
        self._first = first
        self._convert = decoding.convert
        self.dtype = decoding.dtype
        self.size = plane.chunked.variable.shape[-1] - first

    def read_into(self, starts: Indices, out: Array) -> None:
        variable, length = self._plane.chunked.variable, out.shape[1]
        starts = starts + self._first
        if length == 1:
            out[:, 0] = self._convert(self._plane.take(starts.clip(0, variable.shape[-1] - 1)))
            return
        size, stored = variable.chunks[-1], buffers.empty(out.shape, variable.dtype)
        first, last = starts.clip(0, variable.shape[-1]), (starts + length).clip(0, variable.shape[-1])
        stored[last - first < length] = 0
        # Each run is cut where one chunk ends and the next begins.
        counts = np.where(last > first, (last - 1) // size - first // size + 1, 0)
        numbers, runs = concatenated(first // size, counts), np.repeat(np.arange(len(starts)), counts)
        begins, ends = np.maximum(numbers * size, first[runs]), np.minimum((numbers + 1) * size, last[runs])
        pieces = np.stack([runs * length + begins - starts[runs], begins - numbers * size, ends - begins], axis=1)
        flat = stored.reshape(-1)
        for named, chunk in self._plane.by_chunk(numbers):
            for place, offset, count in pieces[named].tolist():
                flat[place : place + count] = chunk[offset : offset + count]
        out[...] = self._convert(stored)


class _SmallSource(FullSkySource):
    """Small maps come in thousands of planes, so each read must cost little: one table places every pixel."""

    def __init__(self, arrangement: Arrangement, plane: StoredPlane, decoding: Decoding) -> None:
        super().__init__(arrangement.nside, PlaneArray(plane, decoding), decoding.null)
        self._arrangement = arrangement
        self._plane = plane
        self._convert = decoding.convert

    def read_into(self, box: Box, out: Array) -> None:
        places = self._arrangement.table[box.facet, box.rows.start : box.rows.stop, box.cols.start : box.cols.stop]
        out[...] = self._convert(self._plane.chunk(0).take(places).astype(self._plane.chunked.variable.dtype))

    def samples(self) -> Iterator[tuple[Array, int]]:
        values = self._convert(self._plane.read((range(self._arrangement.count),))).astype(self.dtype)
        yield values[self.has_data(values)], 1


class _SmallRingSource(_SmallSource, RingSource):
    reads_short_runs = False


class _SmallNestedSource(_SmallSource, NestedSource):
    pass


class _PlaneSource(Source):
    def __init__(self, arrangement: Arrangement, plane: StoredPlane, decoding: Decoding) -> None:
        super().__init__(arrangement.nside, decoding.dtype, decoding.null)
        self._arrangement = arrangement
        self._plane = plane
        self._decoding = decoding


class _FacesSource(_PlaneSource):
    def strip_height(self, facet: int) -> int:
        return 256

    def read_into(self, box: Box, out: Array) -> None:
        stored = self._plane.read(self._arrangement.spans_of(box))[0]
        out[...] = self._arrangement.turn.undo(self._decoding.convert(stored))


class _ListedSource(_PlaneSource):
    """The planes share the list of cells, and their values stay in the file."""

    def read_into(self, box: Box, out: Array) -> None:
        out[...] = self._decoding.absent
        for rows in split(box.rows, max(_CELLS_AT_ONCE // len(box.cols), 1), box.rows.start):
            strip = Box(box.facet, rows, box.cols)
            places = np.full(strip.shape, -1, np.int64)
            self._arrangement.cells.paint(strip, places)
            if (is_listed := places >= 0).any():
                out[strip.within(box)][is_listed] = self._decoding.convert(self._plane.take(places[is_listed]))

    def occupied(self, box: Box) -> Iterable[Box]:
        return self._arrangement.coverage.occupied(box)

    def samples(self) -> Iterator[tuple[Array, int]]:
        count, size = self._arrangement.count, self._plane.chunked.variable.chunks[-1]
        for start in range(0, count, size):
            stored = self._plane.read((range(start, min(start + size, count)),))
            values = self._decoding.convert(stored).astype(self.dtype)
            yield values[self.has_data(values)], 1

    def mark(self, footprint: Footprint) -> None:
        cells = self._arrangement.cells
        for start in range(0, len(cells.keys), _CELLS_AT_ONCE):
            part = Cells(self.nside, *(each[start : start + _CELLS_AT_ONCE] for each in (cells.keys, cells.values)))
            values = self._decoding.convert(self._plane.take(part.values)).astype(self.dtype)
            CellSource(self.nside, self.dtype, self.null, [replace(part, values=values)]).mark(footprint)
