"""Sources for full-sky maps, which are stored as one long array in ring or nested ordering."""

from collections.abc import Sequence
from functools import lru_cache
from math import isqrt
from typing import Self

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.geometry.facets import (
    CENTRE_RING,
    CENTRE_STEP,
    Box,
    nested_square,
    pixels_to_indices,
    pixels_to_nested,
    position_on_ring,
    ring_start,
)
from hpxtool.geometry.ranges import coarser, range_to_array, split, within
from hpxtool.io import buffers
from hpxtool.io.long_arrays import LongArray
from hpxtool.model.source import LOOKUP_COST, ChunkLayout, Source
from hpxtool.model.table_sweep import can_sweep, read_elements
from hpxtool.types import Array, Indices

NESTED_TILE = 64

_FEW_PIXELS = 32
_TILE_BYTES = 1 << 16
_RING_ROWS = 1024
_RING_COLS = 8192
_CACHED_COLS = 512
_CACHED_PIXELS = 1 << 18


class FullSkySource(Source):
    """The base class of the sources for the two orderings."""

    ordering: Ordering

    def __init__(self, nside: int, values: LongArray, null: int | None) -> None:
        super().__init__(nside, values.dtype, null)
        self.values = values
        self.run_ordering = self.ordering
        self.chunk_layout = ChunkLayout(nside, self.ordering, values.chunk_length) if values.chunk_length else None

    def read_run(self, indices: range) -> Array:
        return self.values.read_no_copy(indices)

    def take_from_chunks(self, numbers: Sequence[int], offsets: Indices) -> Array:
        return self.values.take_from_chunks(numbers, offsets)

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        return self.take_together([self], facets, rows, cols)[0]

    @classmethod
    def take_together(cls, sources: Sequence[Self], facets: Indices, rows: Indices, cols: Indices) -> list[Array]:
        nside = sources[0].nside
        if len(facets) <= _FEW_PIXELS:
            indices = _few_indices(nside, cls.ordering, *facets.tolist(), *rows.tolist(), *cols.tolist())
            return [source.values.read_runs(indices, 1)[:, 0] for source in sources]
        # In ascending order, neighbours share a read and a disk need not seek back.
        indices = pixels_to_indices(nside, cls.ordering, facets, rows, cols)
        order = np.argsort(indices)
        results = read_elements([source.values for source in sources], indices[order])
        for values in results:
            values[order] = values.copy()
        return results

    def take_cost(self, *, scattered: bool) -> float:
        return 0 if scattered and can_sweep(self.values) else LOOKUP_COST


class RingSource(FullSkySource):
    """A map in ring ordering.

    A ring is a diagonal of a facet, so a box is read as one run from each ring, and then viewed with skewed strides.
    """

    ordering = "ring"
    reads_short_runs = True

    def strip_height(self, facet: int) -> int:
        return _RING_ROWS

    def read_into(self, box: Box, out: Array) -> None:
        # The runs of a tall, narrow box would lie mostly outside it.
        for rows in split(box.rows, min(max(len(box.cols), 32), _RING_ROWS), box.rows.start):
            for cols in split(box.cols, _RING_COLS, box.cols.start):
                part = Box(box.facet, rows, cols)
                self._read_part(part, out[part.within(box)])

    def _read_part(self, box: Box, out: Array) -> None:
        height = buffers.padded_length(len(box.rows)) if self.dtype.kind != "V" else len(box.rows)
        padded_rows = range(box.rows.stop - height, box.rows.stop)
        runs = self.read_diagonals(box.facet, box.diagonals, padded_rows)
        pitch, itemsize = runs.strides[0], runs.itemsize
        skewed = np.ndarray(
            box.shape,
            self.dtype,
            runs,
            offset=(len(box.rows) - 1) * (pitch + itemsize),
            strides=(-pitch - itemsize, pitch),
        )
        for start in range(0, len(box.cols), _CACHED_COLS):
            out[:, start : start + _CACHED_COLS] = skewed[:, start : start + _CACHED_COLS]

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        n = self.nside
        rings = CENTRE_RING[facet] * n + range_to_array(diagonals)
        places = position_on_ring(n, facet, rings, n - 1 - range_to_array(diagonals) - 2 * rows[-1])
        starts = ring_start(n, rings) + places
        runs = self.values.read_runs(starts, len(rows))
        if CENTRE_STEP[facet] == 0 and (wrapped := np.flatnonzero(places < 0)).size:
            # West of longitude 0 lie the last pixels of the same ring.
            wraps = slice(wrapped[0], wrapped[-1] + 1)
            western = self.values.read_runs(starts[wraps] + 4 * n, len(rows))
            for run, west, count in zip(runs[wraps], western, (-places[wraps]).tolist(), strict=True):
                run[:count] = west[:count]
        return runs


class NestedSource(FullSkySource):
    """A map in nested ordering.

    Each aligned square (a tile) is one run of values, and the same small lookup table arranges every such run in rows.
    """

    ordering = "nested"

    @property
    def tile_side(self) -> int:
        # Wide values (whole table rows) are read in thin bands, for which large tiles would read too much.
        widest = 1 << max(isqrt(_TILE_BYTES // self.dtype.itemsize).bit_length() - 1, 0)
        return min(self.nside, NESTED_TILE, widest)

    def read_into(self, box: Box, out: Array) -> None:
        side = self.tile_side
        tiles = box.coarser(side)
        covered = tiles.finer(side)
        starts = self._tile_starts(box.facet, range_to_array(tiles.rows)[:, None], range_to_array(tiles.cols))
        for rows, strip_starts in zip(split(covered.rows, side), starts, strict=True):
            squares = self._arranged(strip_starts, side**2, nested_square(side)).swapaxes(0, 1)
            wanted = box & Box(box.facet, rows, box.cols)
            place, squares = out[wanted.within(box)], squares[within(wanted.rows, rows)]
            if box.cols == covered.cols:
                place.reshape(squares.shape)[...] = squares  # splitting an axis never copies
            else:
                place[...] = squares.reshape(len(place), -1)[:, within(box.cols, covered.cols)]

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        side = self.tile_side
        tile_rows = coarser(rows, side)
        # The diagonals cross every row of tiles in the same way, so one lookup table serves all rows.
        crossed = coarser(range(diagonals.start, diagonals.stop + side - 1), side)
        table = _diagonal_table(side, diagonals.start % side, len(diagonals))
        out = buffers.empty((len(diagonals), len(tile_rows), side), self.dtype)
        for some in split(tile_rows, max(_CACHED_PIXELS // (len(crossed) * side**2), 1), tile_rows.start):
            downwards = range_to_array(some)[::-1, None]
            cols = np.clip(downwards + range_to_array(crossed), 0, self.nside // side - 1)
            starts = self._tile_starts(facet, downwards, cols).reshape(-1)
            arranged = self._arranged(starts, len(crossed) * side**2, table)
            out[:, tile_rows.stop - some.stop : tile_rows.stop - some.start] = arranged.swapaxes(0, 1)
        skipped = tile_rows.stop * side - rows.stop
        return out.reshape(len(diagonals), -1)[:, skipped : skipped + len(rows)]

    def _tile_starts(self, facet: int, rows: Indices, cols: Indices) -> Indices:
        return self.tile_side**2 * pixels_to_nested(self.nside // self.tile_side, facet, rows, cols)

    def _arranged(self, starts: Indices, group: int, table: Indices) -> Array:
        """Read the tiles at `starts`, and index each `group` of consecutive values with `table`."""
        runs = self.values.read_runs(starts, self.tile_side**2).reshape(-1, group)
        out = buffers.empty((len(runs), *table.shape), self.dtype)
        return runs.take(table, axis=1, out=out, mode="wrap")  # the fastest mode; nothing wraps


class IndexSource(Source):
    """A map in which the value of each pixel is its index."""

    def __init__(self, nside: int, ordering: Ordering) -> None:
        super().__init__(nside, np.dtype(np.int64), None)
        self._ordering = ordering

    def read_into(self, box: Box, out: Array) -> None:
        rows, cols = range_to_array(box.rows), range_to_array(box.cols)
        out[...] = pixels_to_indices(self.nside, self._ordering, box.facet, rows[:, None], cols)

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        return pixels_to_indices(self.nside, self._ordering, facets, rows, cols)

    def take_cost(self, *, scattered: bool) -> float:
        return 0


@lru_cache(maxsize=8)
def _few_indices(nside: int, ordering: Ordering, *coordinates: int) -> Indices:
    """Return the indices for facets, then rows, then columns. Thousands of planes may ask for the same check pixels."""
    return pixels_to_indices(nside, ordering, *np.array(coordinates, np.int64).reshape(3, -1))


@lru_cache(maxsize=8)
def _diagonal_table(side: int, first: int, count: int) -> Indices:
    """Return the positions of `count` diagonals in a row of tiles that are read one after another.

    Each runs from its last row to its first.
    """
    rows = range_to_array(range(side))[::-1]
    tiles, cols = np.divmod(range_to_array(range(first, first + count))[:, None] + rows, side)
    table: Indices = tiles * side**2 + nested_square(side)[rows, cols]
    return table


def full_sky_source(nside: int, ordering: Ordering, values: LongArray, null: int | None) -> FullSkySource:
    return (RingSource if ordering == "ring" else NestedSource)(nside, values, null)
