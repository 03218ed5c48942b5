"""Joining maps of the same nside. They are pasted one after another into a store, so only one need be open."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from hpxtool.choices import Overlap
from hpxtool.errors import InputError
from hpxtool.geometry.facets import FACETS, Box, merge_by_square, pixel_count, pixels_to_indices, whole_facets
from hpxtool.io import buffers
from hpxtool.model.blanks import unused_value
from hpxtool.model.cells import Cells, CellSource, cells_at_own_nside, keys_to_pixels, pixels_to_keys, same_cells
from hpxtool.model.column_groups import start_shared_reads
from hpxtool.model.meaning import absent_value
from hpxtool.model.overlap_rules import MergedColumn, overlap_rule_of
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.source import Source
from hpxtool.reprojection.tile_store import TileStore
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.types import Array, DType, Indices

_MEMORY_BYTES = 160 << 20
_BLOCK_SIDE = 512
_BLOCK_BYTES = 16 << 20
_SMALLEST_WEIGHT = 1e-30
_TILE_SIDE = 64
_SPARSE = 8  # cells are scattered if the tiles around them have this many times their number of pixels
_REMEDY = "Pass --overlap first, last, mean, sum, min, max or 'or'."
_REMEDY_FOR_MEANS = "Means cannot be added. Make sums with `bin --reduce COLUMN=sum`, and divide by COUNT afterwards."


class Merger(ABC):
    """Pastes maps whose columns have the types of those of `first`."""

    def __init__(self, first: SkyMap, overlap: Overlap | None) -> None:
        buffers.retain_freed_memory()
        self._nside, self._overlap = first.nside, overlap
        self._columns: list[MergedColumn] = []
        self._layer_kinds: list[tuple[DType, float]] = []
        for column in first.columns:
            self._columns.append(MergedColumn(column, overlap_rule_of(column, first, overlap), len(self._layer_kinds)))
            self._layer_kinds += self._columns[-1].layers

    @abstractmethod
    def paste(self, sky: SkyMap) -> None: ...

    @abstractmethod
    def covers_sky(self) -> bool:
        """Return whether the parts of the sky that the inputs occupied leave no gap."""

    @abstractmethod
    def _source(self, merged: MergedColumn) -> Source: ...

    def columns(self) -> list[Column]:
        """Return the columns of the result."""
        return [replace(merged.column, source=self._source(merged)) for merged in self._columns]

    def _paste_values(
        self, sky: SkyMap, values: list[Array], layers: list[Array], key_at: Callable[[int], int]
    ) -> None:
        """Paste each column's `values` into the `layers` of the same pixels. `key_at` finds a pixel for an error."""
        weights = None
        for merged, column, stored in zip(self._columns, sky.columns, values, strict=True):
            if merged.is_coverage:
                weights = np.fmax(column.decode_floats(stored).astype(np.float64), _SMALLEST_WEIGHT)
        for merged, column, new in zip(self._columns, sky.columns, values, strict=True):
            differs = merged.paste(merged.own(layers), column, new, None if merged.is_coverage else weights)
            if differs is not None:
                pixels = keys_to_pixels(sky.nside, np.array([key_at(int(differs.argmax()))]))
                # With --overlap, only the means of binned maps can still disagree.
                remedy = _REMEDY_FOR_MEANS if self._overlap else _REMEDY
                raise InputError(
                    f"{sky.name} overlaps an earlier input, and has another value of {column.name} in {sky.ordering} "
                    f"pixel {pixels_to_indices(sky.nside, sky.ordering, *pixels).item()}. {remedy}"
                )

    def _stored_type(
        self, merged: MergedColumn, values_with_data: Callable[[], Iterable[Array]]
    ) -> tuple[DType, int | None]:
        """Keep the first input's null, unless it has none or another input has that value as data."""
        source = merged.column.source
        if source.dtype.kind == "f" or absent_value(merged.column) is not None:
            return source.dtype, source.null
        if source.null is not None and not any((values == source.null).any() for values in values_with_data()):
            return source.dtype, source.null
        if sum(map(len, values_with_data())) == pixel_count(self._nside):
            return source.dtype, None
        return unused_value(source.dtype, values_with_data, merged.column.scaling)


def listed_keys(sky: SkyMap) -> Indices | None:
    """Return the keys of a map's pixels, if all its columns are the same list of pixels."""
    first = sky.columns[0].source
    cells = cells_at_own_nside(first)
    return cells.keys if cells and all(same_cells(first, column.source) for column in sky.columns) else None


def is_scattered(sky: SkyMap) -> bool:
    """Return whether a map is a list of pixels that would leave the tiles of a `TileMerger` nearly empty."""
    if (keys := listed_keys(sky)) is None:
        return False
    facets, rows, cols = keys_to_pixels(sky.nside, keys)
    tiles = np.unique(pixels_to_keys(sky.nside, facets, rows // _TILE_SIDE, cols // _TILE_SIDE))
    return len(tiles) * min(_TILE_SIDE, sky.nside) ** 2 >= _SPARSE * len(keys)


class ListMerger(Merger):
    """For maps that have `listed_keys`. Its memory follows the number of pixels, at any nside."""

    def __init__(self, first: SkyMap, overlap: Overlap | None) -> None:
        super().__init__(first, overlap)
        self._keys = np.empty(0, np.int64)
        self._layers = [np.empty(0, dtype) for dtype, _ in self._layer_kinds]

    def paste(self, sky: SkyMap) -> None:
        lists = [cells for column in sky.columns if (cells := cells_at_own_nside(column.source))]
        keys = lists[0].keys
        places = self._keys.searchsorted(keys)
        is_new = np.append(self._keys, -1)[places] != keys
        self._keys = np.insert(self._keys, places[is_new], keys[is_new])
        for at, (_, initial) in enumerate(self._layer_kinds):
            self._layers[at] = np.insert(self._layers[at], places[is_new], initial)
        places += np.cumsum(is_new) - is_new
        layers = [layer[places] for layer in self._layers]
        self._paste_values(sky, [cells.values for cells in lists], layers, lambda at: int(keys[at]))
        for layer, values in zip(self._layers, layers, strict=True):
            layer[places] = values

    def covers_sky(self) -> bool:
        return len(self._keys) == pixel_count(self._nside)

    def _source(self, merged: MergedColumn) -> Source:
        layers = merged.own(self._layers)
        dtype, null = self._stored_type(merged, lambda: [layers[0][layers[1]]])
        return CellSource(
            self._nside, dtype, null, [Cells(self._nside, self._keys, merged.finish(layers, dtype, null))]
        )


class TileMerger(Merger):
    """For any maps. The tiles that exceed its memory go to a temporary file."""

    def __init__(self, first: SkyMap, overlap: Overlap | None) -> None:
        super().__init__(first, overlap)
        self._grid, self._store = HealpixGrid(first.nside), TileStore(self._layer_kinds, _MEMORY_BYTES)
        pixels = _BLOCK_BYTES // sum(dtype.itemsize for dtype, _ in self._layer_kinds)
        self._side = min(max(1 << int(pixels**0.5).bit_length() - 1, self._store.side), _BLOCK_SIDE)
        self._boxes: list[list[Box]] = [[] for _ in FACETS]

    def paste(self, sky: SkyMap) -> None:
        sources = [column.source for column in sky.columns]
        for facet in whole_facets(self._nside):
            occupied = {box for source in sources for box in source.occupied(facet) if box}
            for box in (tile for part in merge_by_square(occupied, self._side) for tile in _tiles(part, self._side)):
                self._paste_box(sky, box)

    def covers_sky(self) -> bool:
        return all(map(_is_covered, whole_facets(self._nside), self._boxes))

    def _paste_box(self, sky: SkyMap, box: Box) -> None:
        def key_at(place: int) -> int:
            row, col = divmod(place, len(box.cols))
            return (box.facet * self._nside + box.rows[row]) * self._nside + box.cols[col]

        sources, window = [column.source for column in sky.columns], self._grid.window_of(box)
        layers = [self._store.read(number, window) for number in range(len(self._layer_kinds))]
        start_shared_reads(sources)
        self._paste_values(sky, [source.read(box) for source in sources], layers, key_at)
        self._store.write(window, layers)
        self._boxes[box.facet].append(box)

    def _source(self, merged: MergedColumn) -> Source:
        boxes = [merge_by_square(each, _BLOCK_SIDE) for each in self._boxes]

        def layers_of(box: Box) -> list[Array]:
            return [self._store.read(at, self._grid.window_of(box)) for at in merged.layer_numbers]

        def values_with_data() -> Iterator[Array]:
            return (values[has_data] for each in boxes for values, has_data in map(layers_of, each))

        return _MergedSource(self._nside, *self._stored_type(merged, values_with_data), merged, layers_of, boxes)


def _is_covered(facet: Box, boxes: list[Box]) -> bool:
    edges = np.array([(box.rows.start, box.rows.stop, box.cols.start, box.cols.stop) for box in (facet, *boxes)])
    # Only the order of the edges matters, so each is replaced by its rank.
    rows, cols = (np.unique(pairs, return_inverse=True)[1].reshape(-1, 2) for pairs in (edges[:, :2], edges[:, 2:]))
    is_covered = np.zeros((rows.max(), cols.max()), bool)
    for (top, bottom), (left, right) in zip(rows[1:], cols[1:], strict=True):
        is_covered[top:bottom, left:right] = True
    return bool(is_covered.all())


def _tiles(box: Box, side: int) -> Iterator[Box]:
    """A small box stays whole, even if it crosses the edge of an aligned square."""
    return iter([box]) if max(box.shape) <= side else box.tiles(side)


class _MergedSource(Source):
    def __init__(
        self,
        nside: int,
        dtype: DType,
        null: int | None,
        merged: MergedColumn,
        layers_of: Callable[[Box], list[Array]],
        boxes: list[list[Box]],
    ) -> None:
        super().__init__(nside, dtype, null)
        self._merged, self._layers_of, self._boxes = merged, layers_of, boxes

    def occupied(self, box: Box) -> Iterator[Box]:
        return filter(None, (box & each for each in self._boxes[box.facet]))

    def strip_height(self, facet: int) -> int:
        return 256

    def read_into(self, box: Box, out: Array) -> None:
        for block in box.tiles(_BLOCK_SIDE):
            out[block.within(box)] = self._merged.finish(self._layers_of(block), self.dtype, self.null)
