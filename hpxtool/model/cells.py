"""Maps that are held in memory as lists of cells: partial maps, and multi-order maps, whose cells differ in size."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.geometry.facets import FACETS, Box, nested_to_pixels, pixel_count, pixels_to_indices, ring_to_pixels
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.ranges import concatenate_ranges, range_to_array
from hpxtool.limits import MAX_LEVEL
from hpxtool.model.source import BLOCK_SIDE, LOOKUP_COST, Source
from hpxtool.types import Array, DType, Indices

_CELLS_AT_ONCE = 1 << 20
_CACHED_CELLS = 1 << 15  # the temporary arrays for so many fit in the CPU cache
_MAX_LARGE_CELLS = 1 << 16


@dataclass(frozen=True)
class Cells:
    """Cells of one size and their values, sorted by key. A cell's key is `(facet * nside + row) * nside + col`."""

    nside: int
    keys: Indices
    values: Array

    def parts(self) -> Iterator["Cells"]:
        """Yield the cells in batches, to bound the memory of temporary arrays."""
        for start in range(0, len(self.keys), _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            yield Cells(self.nside, self.keys[part], self.values[part])

    def pixels(self) -> tuple[Indices, Indices, Indices]:
        """Return the facet, row and column of each cell."""
        return keys_to_pixels(self.nside, self.keys)

    def where(self, is_kept: Array) -> "Cells":
        kept = np.flatnonzero(is_kept)
        return Cells(self.nside, self.keys[kept], self.values[kept])

    def ends_of_runs(self, length: int) -> "Cells":
        """Return the first and the last cell in each aligned part of a row, which suffice to find bounding boxes."""
        if length < self.nside and self.nside % length:
            return self
        is_change = np.diff(self.keys // min(length, self.nside)) != 0
        is_end = np.r_[True, is_change] | np.r_[is_change, True]
        return Cells(self.nside, self.keys[is_end], self.values[is_end])

    def values_at(self, keys: Indices, blank: float, dtype: DType) -> Array:
        """Return the value for each of `keys`, or `blank`. The keys must be sorted and include all of `self.keys`."""
        if keys is self.keys:
            return self.values.astype(dtype, copy=False)
        values = np.full(len(keys), blank, dtype)
        values[np.searchsorted(keys, self.keys)] = self.values
        return values

    def paint(self, box: Box, out: Array) -> None:
        """Copy the cells that lie in `box` into `out`, and leave the other pixels unchanged."""
        row_keys = pixels_to_keys(self.nside, np.int64(box.facet), range_to_array(box.rows), np.int64(box.cols.start))
        starts = np.searchsorted(self.keys, row_keys)
        counts = np.searchsorted(self.keys, row_keys + len(box.cols)) - starts
        for rows in np.array_split(np.flatnonzero(counts), counts.sum() // _CELLS_AT_ONCE + 1):
            found, row = concatenate_ranges(starts[rows], counts[rows]), np.repeat(rows, counts[rows])
            out[row, self.keys[found] - row_keys[row]] = self.values[found]


class CellSource(Source):
    """A source whose data are lists of cells. Pixels outside the cells are blank."""

    def __init__(self, nside: int, dtype: DType, null: int | None, levels: list[Cells]) -> None:
        """`levels` run from coarse to fine, and none is finer than `nside`. No two cells may overlap."""
        super().__init__(nside, dtype, null)
        self.levels = levels

    def read_into(self, box: Box, out: Array) -> None:
        # Each level is copied onto an enlarged copy of the coarser levels, so only the last step is full size.
        canvas, factor = np.full((1, 1), self.blank, self.dtype), self.nside
        for cells in self.levels:
            finer = self.nside // cells.nside
            canvas = enlarged(canvas, box.coarser(finer), factor // finer)
            cells.paint(box.coarser(finer), canvas)
            factor = finer
        out[...] = enlarged(canvas, box, factor)

    def occupied(self, box: Box) -> Iterable[Box]:
        boxes = self._boxes[box.facet]
        near = (boxes[0] < box.rows.stop) & (boxes[1] > box.rows.start)
        near &= (boxes[2] < box.cols.stop) & (boxes[3] > box.cols.start)
        return [box & Box(box.facet, range(*edges[:2]), range(*edges[2:])) for edges in boxes[:, near].T.tolist()]

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        values = np.full(len(facets), self.blank, self.dtype)
        for cells in self.levels:
            if len(cells.keys):
                factor = self.nside // cells.nside
                keys = pixels_to_keys(cells.nside, facets, rows // factor, cols // factor)
                places = np.minimum(np.searchsorted(cells.keys, keys), len(cells.keys) - 1)
                np.copyto(values, cells.values[places], where=cells.keys[places] == keys, casting="unsafe")
        return values

    def take_cost(self, *, scattered: bool) -> float:
        # One search for keys that are nearly sorted is quicker than filling a box.
        return 0 if cells_at_own_nside(self) and not scattered else LOOKUP_COST

    @cached_property
    def _boxes(self) -> list[Indices]:
        """For each facet, disjoint boxes that hold all cells, as row start, row stop, column start and column stop."""
        found: list[list[Indices]] = [[np.empty((4, 0), np.int64)] for _ in FACETS]
        # A large cell has its own box. Smaller cells share a box with the others in the same aligned square.
        # If very many cells are large, nothing can read all their pixels, and a few loose boxes serve better.
        large_count = sum(len(cells.keys) for cells in self.levels if cells.nside * BLOCK_SIDE <= self.nside)
        square = BLOCK_SIDE if large_count <= _MAX_LARGE_CELLS else 1 << max(self.nside >> 6, BLOCK_SIDE).bit_length()
        for cells in self.levels:
            side = self.nside // cells.nside
            for part in cells.parts():
                facets, rows, cols = part.ends_of_runs(max(square // side, 1)).pixels()
                edges = np.stack([rows, rows + 1, cols, cols + 1]) * side
                for facet in np.unique(facets).tolist():
                    found[facet].append(_merged(edges[:, facets == facet], square))
        return [_merged(np.hstack(parts), square) for parts in found]

    def valid_values(self) -> Iterator[tuple[Array, int]]:
        for cells in self.levels:
            for part in cells.parts():
                yield part.values[self.has_data(part.values)], (self.nside // cells.nside) ** 2

    def add_to_footprint(self, footprint: Footprint) -> None:
        for cells in self.levels:
            for part in cells.parts():
                facets, rows, cols = (each[self.has_data(part.values)] for each in part.pixels())
                for facet in np.unique(facets).tolist():
                    here = facets == facet
                    footprint.add_squares(facet, rows[here], cols[here], self.nside // cells.nside)


class SparseSource(Source):
    """A full-sky source that is 0 everywhere except in its cells."""

    def __init__(self, cells: Cells, null: int | None) -> None:
        super().__init__(cells.nside, cells.values.dtype, null)
        self._cells = cells

    def read_into(self, box: Box, out: Array) -> None:
        out[...] = 0
        self._cells.paint(box, out)


def cells_at_own_nside(source: Source) -> Cells | None:
    """Return the cells of a source if they all have the source's nside, and otherwise None."""
    levels = source.levels if isinstance(source, CellSource) else []
    return levels[0] if [cells.nside for cells in levels] == [source.nside] else None


def has_large_cells(source: Source) -> bool:
    """Return whether a source lists cells that each stand for several of its pixels."""
    return isinstance(source, CellSource) and any(cells.nside < source.nside for cells in source.levels)


def cells_where(source: Source, is_chosen: Callable[[Array], Array]) -> Iterator[Cells]:
    """Yield batches of the cells or the pixels whose stored values pass a test."""
    if isinstance(source, CellSource):
        yield from (part.where(is_chosen(part.values)) for cells in source.levels for part in cells.parts())
        return
    for block in source.blocks():
        values = source.read(block)
        rows, cols = np.nonzero(is_chosen(values))
        keys = pixels_to_keys(source.nside, np.int64(block.facet), rows + block.rows.start, cols + block.cols.start)
        yield Cells(source.nside, keys, values[rows, cols])


def same_cells(first: Source, second: Source) -> bool:
    """Return whether two sources list the same cells, or neither lists cells."""
    if not (isinstance(first, CellSource) and isinstance(second, CellSource)):
        return not (isinstance(first, CellSource) or isinstance(second, CellSource))
    return len(first.levels) == len(second.levels) and all(
        one.nside == other.nside and (one.keys is other.keys or np.array_equal(one.keys, other.keys))
        for one, other in zip(first.levels, second.levels, strict=True)
    )


def _merged(edges: Indices, square: int) -> Indices:
    """Merge the boxes that begin in the same aligned square into one box that encloses them."""
    if not edges.size:
        return edges
    squares = (edges[0] // square << 32) + edges[2] // square
    order = np.argsort(squares, kind="stable")
    starts = np.flatnonzero(np.diff(squares[order], prepend=-1))
    extremes = (np.minimum, np.maximum) * 2
    return np.stack([pick.reduceat(each[order], starts) for pick, each in zip(extremes, edges, strict=True)])


def enlarged(coarse: Array, box: Box, factor: int) -> Array:
    """Return the values of `box`, by repeating the values `coarse` of `box.coarser(factor)`."""
    if factor == 1:
        return coarse
    rows, cols = (range_to_array(span) // factor - span.start // factor for span in (box.rows, box.cols))
    return coarse.take(cols, axis=1).take(rows, axis=0)


def pixels_to_keys(nside: int, facets: Indices | np.int64, rows: Indices, cols: Indices | np.int64) -> Indices:
    return (facets * nside + rows) * nside + cols


def keys_to_pixels(nside: int, keys: Indices) -> tuple[Indices, Indices, Indices]:
    stacked_rows = keys // nside  # several times as fast as `divmod`
    facets = stacked_rows // nside
    return facets, stacked_rows - facets * nside, keys - stacked_rows * nside


def indices_to_pixels(nside: int, ordering: Ordering, indices: Indices) -> tuple[Indices, Indices, Indices]:
    """Return the facet, row and column of each HEALPix index."""
    return (nested_to_pixels if ordering == "nested" else ring_to_pixels)(nside, indices)


def indices_to_keys(nside: int, ordering: Ordering, indices: Indices) -> Indices:
    return _in_batches(lambda part: pixels_to_keys(nside, *indices_to_pixels(nside, ordering, part)), indices)


def keys_to_indices(nside: int, ordering: Ordering, keys: Indices) -> Indices:
    return _in_batches(lambda part: pixels_to_indices(nside, ordering, *keys_to_pixels(nside, part)), keys)


def _in_batches(convert: Callable[[Indices], Indices], numbers: Indices) -> Indices:
    out = np.empty(len(numbers), np.int64)
    for start in range(0, len(numbers), _CACHED_CELLS):
        part = slice(start, start + _CACHED_CELLS)
        out[part] = convert(numbers[part])
    return out


def sorted_keys(keys: Indices) -> tuple[Indices, Indices]:
    """Return the keys in ascending order, and the place in `keys` that each came from."""
    bits, lowest = len(keys).bit_length(), int(keys.min()) if len(keys) else 0
    if (int(keys.max(initial=0)) - lowest).bit_length() + bits > 63:
        places = np.argsort(keys)
        return keys[places], places
    # Sorting numbers is several times as fast as `argsort`, so each key carries its place in its low bits.
    packed = keys - lowest
    packed <<= bits
    packed |= np.arange(len(keys))
    packed.sort()
    places = packed & (1 << bits) - 1
    packed >>= bits
    packed += lowest
    return packed, places


_FIRST_OF_LEVEL = 4 ** np.arange(1, MAX_LEVEL + 3, dtype=np.int64)


class MultiOrderCells:
    """The cells of a multi-order map, decoded from their NUNIQ or ZUNIQ numbers.

    Check `invalid` first: the other attributes are meaningful only if it is empty.
    """

    def __init__(self, numbers: Indices, scheme: str = "nuniq") -> None:
        if scheme == "nuniq":
            level = np.searchsorted(_FIRST_OF_LEVEL, numbers, side="right").clip(1, MAX_LEVEL + 1) - 1
            nested, is_marked = numbers - _FIRST_OF_LEVEL[level], np.True_
        else:
            lowest_bit = numbers & -numbers
            level = (MAX_LEVEL - np.searchsorted(_FIRST_OF_LEVEL, lowest_bit, side="right")).clip(0)
            nested = numbers >> 2 * (MAX_LEVEL - level) + 1
            is_marked = lowest_bit == 1 << 2 * (MAX_LEVEL - level)
        self._numbers, self._level, self._nested = numbers, level, nested
        self._areas = 1 << 2 * (level.max() - level)
        self.invalid = numbers[~(is_marked & (nested >= 0) & (nested < 12 << 2 * level))]
        self.nside = 1 << int(level.max())
        self.starts = nested * self._areas
        """The first nested index of each cell at `nside`."""
        self.is_complete = int(self._areas.sum()) == pixel_count(self.nside)

    def overlapping(self) -> list[int]:
        """Return the numbers of two cells that overlap, or an empty list if no cells do."""
        order = np.argsort(self.starts)
        clash = np.flatnonzero(np.diff(self.starts[order]) < self._areas[order[:-1]])
        return self._numbers[order[clash[0] : clash[0] + 2]].tolist() if clash.size else []

    @cached_property
    def levels(self) -> list[Cells]:
        """The cells of each size, from coarse to fine. Each cell's value is its position in `numbers`."""
        levels = []
        for level in np.unique(self._level).tolist():
            places = np.flatnonzero(self._level == level)
            keys, order = sorted_keys(indices_to_keys(1 << level, "nested", self._nested[places]))
            levels.append(Cells(1 << level, keys, places[order]))
        return levels
