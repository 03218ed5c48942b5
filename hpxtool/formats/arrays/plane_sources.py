"""Sources that read one plane of a variable, with one class for each way in which an array can hold the sky."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import floordiv
from typing import Any

import numpy as np

from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.chunk_cache import CachedVariable
from hpxtool.formats.arrays.variables import Shape, Spans, Variable, full_spans, spans_to_shape
from hpxtool.geometry.facets import Box
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.ranges import concatenate_ranges, split
from hpxtool.io import buffers
from hpxtool.io.long_arrays import LongArray
from hpxtool.model.cells import Cells, CellSource
from hpxtool.model.full_sky import FullSkySource, NestedSource, RingSource, full_sky_source
from hpxtool.model.source import Source
from hpxtool.types import Array, DType, Indices

_MAX_SMALL_NSIDE = 256
_CELLS_PER_READ = 1 << 18


@dataclass(frozen=True)
class StoredPlane:
    """The values of a variable at one index of its leading axes, such as one time and level."""

    cached: CachedVariable
    index: Shape
    dtype: DType
    null: int | None = None
    convert: Callable[[Array], Array] = np.asarray
    """`dtype` and `null` are those of the plane's source, and `convert` turns stored values into that type."""
    unlisted_value: Any = 0
    """The source's value for a cell that a partial array does not list."""

    @property
    def variable(self) -> Variable:
        return self.cached.variable

    def read(self, sky_spans: Spans) -> Array:
        """Return the converted values of a block of the sky axes."""
        return self.convert(self.cached.read(self.spans(sky_spans)).reshape(spans_to_shape(sky_spans)))

    def spans(self, sky_spans: Spans) -> Spans:
        return *(range(index, index + 1) for index in self.index), *sky_spans

    def read_chunk(self, number: int) -> Array:
        """Return this plane's stored values in one chunk of a one-dimensional sky axis."""
        pairs = [divmod(index, size) for index, size in zip(self.index, self.variable.chunks, strict=False)]
        chunk = self.cached.read_chunk((*(chunk_number for chunk_number, _ in pairs), number))
        values: Array = chunk[tuple(offset for _, offset in pairs)]
        return values

    def prefetch_chunks(self, numbers: Iterable[int]) -> None:
        """Say that these chunks of a one-dimensional sky axis are about to be read."""
        length = self.variable.chunks[-1]
        for number in numbers if self.variable.start_fetch else ():
            span = range(self.variable.shape[-1])[number * length : (number + 1) * length]
            self.variable.prefetch(self.spans((span,)))

    def group_by_chunk(self, chunk_numbers: Indices) -> Iterator[tuple[Indices, Array]]:
        """Yield, for each distinct chunk, where its number occurs in `chunk_numbers`, and the chunk's values."""
        sorter = np.argsort(chunk_numbers, kind="stable")
        starts = np.flatnonzero(np.diff(chunk_numbers[sorter], prepend=-1)).tolist()
        self.prefetch_chunks(chunk_numbers[sorter[starts]].tolist())
        for start, stop in pairwise([*starts, len(sorter)]):
            yield sorter[start:stop], self.read_chunk(int(chunk_numbers[sorter[start]]))

    def take(self, positions: Indices) -> Array:
        """Return the converted values at `positions` of a one-dimensional sky axis."""
        chunk_numbers, offsets = np.divmod(positions, self.variable.chunks[-1])
        out = np.empty(len(positions), self.variable.dtype)
        for group, chunk in self.group_by_chunk(chunk_numbers):
            out[group] = chunk[offsets[group]]
        return self.convert(out)


def make_plane_source(arrangement: Arrangement, plane: StoredPlane) -> Source:
    """Return a source that reads the plane from its file on demand."""
    source: Source
    if arrangement.structure == "faces":
        source = _FacesSource(arrangement, plane)
    elif arrangement.structure == "listed":
        source = _PartialPlaneSource(arrangement, plane)
    elif arrangement.nside <= _MAX_SMALL_NSIDE and plane.variable.chunks[-1] == arrangement.cell_count:
        source = (_SmallRingSource if arrangement.structure == "ring" else _SmallNestedSource)(arrangement, plane)
    else:
        source = full_sky_source(arrangement.nside, arrangement.ordering, PlaneArray(plane), plane.null)
    source.chunk_key = plane.variable, tuple(map(floordiv, plane.index, plane.variable.chunks))
    return source


def load_plane_source(nside: int, levels: list[Cells], plane: StoredPlane) -> Source:
    """Read a plane of listed cells into memory. The values of `levels` are the cells' positions in the plane."""
    values = plane.read(full_spans(plane.variable.shape[-1:])).astype(plane.dtype)
    loaded_levels = [replace(cells, values=values[cells.values]) for cells in levels]
    return CellSource(nside, plane.dtype, plane.null, loaded_levels)


class PlaneArray(LongArray):
    """A plane with a one-dimensional sky axis, from position `first` onwards, as a `LongArray`."""

    def __init__(self, plane: StoredPlane, first: int = 0) -> None:
        self._plane = plane
        self._first = first
        self.dtype = plane.dtype
        self.size = plane.variable.shape[-1] - first
        self.chunk_length = 0 if first else plane.variable.chunks[-1]

    def take_from_chunks(self, numbers: Sequence[int], offsets: Indices) -> Array:
        self._plane.prefetch_chunks(numbers)
        chunks = [self._plane.read_chunk(number) for number in numbers]
        joined = np.concatenate(chunks) if len(chunks) > 1 else chunks[0]
        return self._native_values(joined.take(offsets, mode="wrap"))  # the fastest mode; nothing wraps

    def read_no_copy(self, span: range) -> Array:
        spans = self._plane.spans((range(self._first + span.start, self._first + span.stop),))
        return self._native_values(self._plane.cached.read_once(spans).reshape(-1))

    def _native_values(self, stored: Array) -> Array:
        values = self._plane.convert(stored.astype(self._plane.variable.dtype, copy=False))
        return values.astype(self.dtype.newbyteorder("="), copy=False)

    def read_into(self, starts: Indices, out: Array) -> None:
        variable, run_length = self._plane.variable, out.shape[1]
        plane_length, chunk_length = variable.shape[-1], variable.chunks[-1]
        starts = starts + self._first
        if run_length == 1:
            out[:, 0] = self._plane.take(starts.clip(0, plane_length - 1))
            return
        are_inside = starts.size and starts.min() >= 0 and starts.max() + run_length <= plane_length
        if are_inside and chunk_length == plane_length:
            # One call gathers all the runs of an array in memory, twice as fast as the loop below.
            runs = np.lib.stride_tricks.sliding_window_view(self._plane.read_chunk(0), run_length)[starts]
            out[...] = self._plane.convert(runs.astype(variable.dtype, copy=False))
            return
        stored = buffers.empty(out.shape, variable.dtype)
        run_starts, run_stops = starts.clip(0, plane_length), (starts + run_length).clip(0, plane_length)
        stored[run_stops - run_starts < run_length] = 0

        # Split each run into segments that lie within one chunk.
        first_chunks, last_chunks = run_starts // chunk_length, (run_stops - 1) // chunk_length
        segment_counts = np.where(run_stops > run_starts, last_chunks - first_chunks + 1, 0)
        chunk_numbers = concatenate_ranges(first_chunks, segment_counts)
        runs = np.repeat(np.arange(len(starts)), segment_counts)
        chunk_starts = chunk_numbers * chunk_length
        segment_starts = np.maximum(chunk_starts, run_starts[runs])
        lengths = np.minimum(chunk_starts + chunk_length, run_stops[runs]) - segment_starts
        out_offsets = runs * run_length + segment_starts - starts[runs]
        segments = np.stack([out_offsets, segment_starts - chunk_starts, lengths], axis=1)

        flat = stored.reshape(-1)
        for group, chunk in self._plane.group_by_chunk(chunk_numbers):
            for out_offset, chunk_offset, length in segments[group].tolist():
                flat[out_offset : out_offset + length] = chunk[chunk_offset : chunk_offset + length]
        out[...] = self._plane.convert(stored)


class _SmallSource(FullSkySource):
    """A small full sky in one chunk. Such maps come in thousands of planes, so each read is one table lookup."""

    def __init__(self, arrangement: Arrangement, plane: StoredPlane) -> None:
        super().__init__(arrangement.nside, PlaneArray(plane), plane.null)
        self._arrangement = arrangement
        self._plane = plane

    def read_into(self, box: Box, out: Array) -> None:
        table = self._arrangement.position_table
        positions = table[box.facet, box.rows.start : box.rows.stop, box.cols.start : box.cols.stop]
        out[...] = self.take_from_chunks([0], positions)

    def valid_values(self) -> Iterator[tuple[Array, int]]:
        values = self._plane.read((range(self._arrangement.cell_count),)).astype(self.dtype)
        yield values[self.has_data(values)], 1


class _SmallRingSource(_SmallSource, RingSource):
    reads_short_runs = False


class _SmallNestedSource(_SmallSource, NestedSource):
    pass


class _PlaneSource(Source):
    def __init__(self, arrangement: Arrangement, plane: StoredPlane) -> None:
        super().__init__(arrangement.nside, plane.dtype, plane.null)
        self._arrangement = arrangement
        self._plane = plane


class _FacesSource(_PlaneSource):
    """A plane of shape (12, nside, nside)."""

    def strip_height(self, facet: int) -> int:
        return 256

    def read_into(self, box: Box, out: Array) -> None:
        values = self._plane.read(self._arrangement.box_to_spans(box))[0]
        out[...] = self._arrangement.face_transform.undo(values)


class _PartialPlaneSource(_PlaneSource):
    """A plane of listed cells. All planes share the list in memory, while their values stay in the file."""

    def read_into(self, box: Box, out: Array) -> None:
        out[...] = self._plane.unlisted_value
        for rows in split(box.rows, max(_CELLS_PER_READ // len(box.cols), 1), box.rows.start):
            strip = Box(box.facet, rows, box.cols)
            positions = np.full(strip.shape, -1, np.int64)
            self._arrangement.listed_cells.paint(strip, positions)
            is_listed = positions >= 0
            if is_listed.any():
                out[strip.within(box)][is_listed] = self._plane.take(positions[is_listed])

    def occupied(self, box: Box) -> Iterable[Box]:
        return self._arrangement.position_source.occupied(box)

    def valid_values(self) -> Iterator[tuple[Array, int]]:
        for span in split(range(self._arrangement.cell_count), self._plane.variable.chunks[-1]):
            values = self._plane.read((span,)).astype(self.dtype)
            yield values[self.has_data(values)], 1

    def add_to_footprint(self, footprint: Footprint) -> None:
        cells = self._arrangement.listed_cells
        for start in range(0, len(cells.keys), _CELLS_PER_READ):
            part = slice(start, start + _CELLS_PER_READ)
            values = self._plane.take(cells.values[part]).astype(self.dtype)
            loaded = CellSource(self.nside, self.dtype, self.null, [Cells(self.nside, cells.keys[part], values)])
            loaded.add_to_footprint(footprint)
