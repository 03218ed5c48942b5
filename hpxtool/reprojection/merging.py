"""Joining maps of the same nside. They are pasted one after another into a store, so only one need be open."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from hpxtool.errors import InputError
from hpxtool.geometry.facets import FACETS, Box, merge_by_square, pixel_count, pixels_to_indices, whole_facets
from hpxtool.io import buffers
from hpxtool.model.blanks import unused_value
from hpxtool.model.cells import Cells, CellSource, cells_at_own_nside, keys_to_pixels, pixels_to_keys, same_cells
from hpxtool.model.column_groups import start_shared_reads
from hpxtool.model.meaning import COVERAGE
from hpxtool.model.merged_column import MergedColumn
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.source import Source
from hpxtool.model.weights import WeightFinder, is_coverage, weight_values
from hpxtool.reprojection.tile_store import StoredSource, TileStore
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.types import Array, DType, Indices

_MEMORY_BYTES = 160 << 20
_BLOCK_SIDE = 512
_BLOCK_BYTES = 16 << 20
_TILE_SIDE = 64
_SPARSE = 8  # cells are scattered if the tiles around them have this many times their number of pixels

_LayerTypes = list[tuple[DType, float]]
"""The type and the initial value of each layer."""
_Paste = Callable[[list[Array], list[Array], Callable[[int], int]], None]
"""A function that adds the values of some sources to the layers. Its last argument gives the key of a pixel."""


class Merger:
    """Pastes maps of one nside. Its types widen, and its list of pixels becomes tiles, when an input needs that."""

    def __init__(self, first: SkyMap, columns: list[MergedColumn]) -> None:
        buffers.retain_freed_memory()
        self._nside, self._columns = first.nside, columns
        self._layers: _ListedLayers | _TiledLayers = (_ListedLayers if is_scattered(first) else _TiledLayers)(
            first.nside, [layer for column in columns for layer in column.layers]
        )

    def paste(self, sky: SkyMap, columns: list[Column | None]) -> None:
        """Paste the columns of `sky` that match the merged columns. A helper that the map lacks is None."""
        self._make_room(sky, columns)
        finder = WeightFinder(sky.columns)
        parts = [
            (merged, place, column, _weight_of(column, finder) if merged.rule == "mean" else None)
            for merged, place, column in zip(self._columns, self._places(), columns, strict=True)
            if column
        ]
        for merged, _, column, _ in parts:
            merged.mask_count += column.meaning.absent is not None
        sources = list(dict.fromkeys(each.source for _, _, *pair in parts for each in pair if each))

        def paste_values(values: list[Array], layers: list[Array], key_at: Callable[[int], int]) -> None:
            stored = dict(zip(sources, values, strict=True))
            for merged, place, column, weight in parts:
                weights = weight_values(weight, stored[weight.source]) if weight else None
                if (differs := merged.paste(layers[place], column, stored[column.source], weights)) is not None:
                    pixels = keys_to_pixels(sky.nside, np.array([key_at(int(differs.argmax()))]))
                    raise InputError(
                        f"{sky.name} overlaps an earlier input, and has another value of {column.name} in "
                        f"{sky.ordering} pixel {pixels_to_indices(sky.nside, sky.ordering, *pixels).item()}. "
                        "Pass --overlap first, last, mean, sum, min, max or 'or'."
                    )

        self._layers.paste(sources, paste_values)

    def covers_sky(self) -> bool:
        """Return whether the parts of the sky that the inputs occupied leave no gap."""
        return self._layers.covers_sky()

    def columns(self) -> list[Column]:
        """Return the columns of the result."""
        columns = []
        for merged, place in zip(self._columns, self._places(), strict=True):
            dtype, null = self._stored_type(merged, place)
            source = self._layers.source(place, dtype, null, partial(merged.finish, dtype=dtype, null=null))
            columns.append(replace(merged.result, source=source))
        return columns

    def _places(self) -> list[slice]:
        """Return the place of each column's layers among all the layers."""
        return [slice(*ends) for ends in pairwise(accumulate((len(each.layers) for each in self._columns), initial=0))]

    def _make_room(self, sky: SkyMap, columns: list[Column | None]) -> None:
        old_columns, old_places = self._columns, self._places()
        self._columns = [old.widened_for(new) if new else old for old, new in zip(old_columns, columns, strict=True)]
        is_listed = isinstance(self._layers, _ListedLayers) and listed_keys(sky) is not None
        if self._columns == old_columns and (is_listed or isinstance(self._layers, _TiledLayers)):
            return

        def convert(layers: list[Array]) -> list[Array]:
            parts = zip(old_columns, old_places, self._columns, strict=True)
            return [
                each
                for old, place, new in parts
                for each in (layers[place] if new is old else new.converted_layers(old, layers[place]))
            ]

        types = [layer for column in self._columns for layer in column.layers]
        if is_listed and isinstance(self._layers, _ListedLayers):
            self._layers.types, self._layers.arrays = types, convert(self._layers.arrays)
            return
        old, self._layers = self._layers, _TiledLayers(self._nside, types)
        for box in old.boxes():
            self._layers.write(box, convert(old.read(box)))

    def _stored_type(self, merged: MergedColumn, place: slice) -> tuple[DType, int | None]:
        """Keep the first input's null, unless it has none or another input has that value as data."""
        source, scaling = merged.result.source, merged.result.scaling
        if source.dtype.kind == "f" or (merged.column.meaning.absent is not None and source.null is not None):
            return source.dtype, source.null

        def values_with_data() -> Iterator[Array]:
            return (
                merged.finish(each, source.dtype, None)[merged.has_data(each)] for each in self._layers.parts(place)
            )

        if source.null is not None and not any((values == source.null).any() for values in values_with_data()):
            return source.dtype, source.null
        if sum(map(len, values_with_data())) == pixel_count(self._nside):
            return source.dtype, None
        return unused_value(source.dtype, values_with_data, scaling)


def _weight_of(column: Column, finder: WeightFinder) -> Column | None:
    """Return the weight of a column in a mean of maps. Unlike in a mean of pixels, COVERAGE weights every column."""
    weight = finder.find(column.meaning.weight or COVERAGE, column)
    return weight if weight and weight is not column and (column.meaning.weight or is_coverage(weight)) else None


def listed_keys(sky: SkyMap) -> Indices | None:
    """Return the keys of a map's pixels, if all its columns are the same list of pixels."""
    first = sky.columns[0].source
    cells = cells_at_own_nside(first)
    return cells.keys if cells and all(same_cells(first, column.source) for column in sky.columns) else None


def is_scattered(sky: SkyMap) -> bool:
    """Return whether a map is a list of pixels that would leave the tiles of `_TiledLayers` nearly empty."""
    if (keys := listed_keys(sky)) is None:
        return False
    facets, rows, cols = keys_to_pixels(sky.nside, keys)
    tiles = np.unique(pixels_to_keys(sky.nside, facets, rows // _TILE_SIDE, cols // _TILE_SIDE))
    return len(tiles) * min(_TILE_SIDE, sky.nside) ** 2 >= _SPARSE * len(keys)


class _ListedLayers:
    """The layers of maps that have `listed_keys`. Their memory follows the number of pixels, at any nside."""

    def __init__(self, nside: int, types: _LayerTypes) -> None:
        self._nside, self._keys = nside, np.empty(0, np.int64)
        self.types, self.arrays = types, [np.empty(0, dtype) for dtype, _ in types]

    def paste(self, sources: list[Source], paste_values: _Paste) -> None:
        lists = [cells for source in sources if (cells := cells_at_own_nside(source))]
        keys = lists[0].keys
        places = self._keys.searchsorted(keys)
        is_new = np.append(self._keys, -1)[places] != keys
        self._keys = np.insert(self._keys, places[is_new], keys[is_new])
        for at, (_, initial) in enumerate(self.types):
            self.arrays[at] = np.insert(self.arrays[at], places[is_new], initial)
        places += np.cumsum(is_new) - is_new
        layers = [array[places] for array in self.arrays]
        paste_values([cells.values for cells in lists], layers, lambda at: int(keys[at]))
        for array, values in zip(self.arrays, layers, strict=True):
            array[places] = values

    def covers_sky(self) -> bool:
        return len(self._keys) == pixel_count(self._nside)

    def boxes(self) -> Iterator[Box]:
        return CellSource(self._nside, self._keys.dtype, None, [Cells(self._nside, self._keys, self._keys)]).blocks()

    def read(self, box: Box) -> list[Array]:
        layers = [np.full(box.shape, initial, dtype) for dtype, initial in self.types]
        for array, layer in zip(self.arrays, layers, strict=True):
            Cells(self._nside, self._keys, array).paint(box, layer)
        return layers

    def parts(self, place: slice) -> Iterable[list[Array]]:
        return [self.arrays[place]]

    def source(self, place: slice, dtype: DType, null: int | None, finish: Callable[[list[Array]], Array]) -> Source:
        return CellSource(self._nside, dtype, null, [Cells(self._nside, self._keys, finish(self.arrays[place]))])


class _TiledLayers:
    """The layers of any maps. The tiles that exceed its memory go to a temporary file."""

    def __init__(self, nside: int, types: _LayerTypes) -> None:
        self._nside, self._numbers = nside, range(len(types))
        self._grid, self._store = HealpixGrid(nside), TileStore(types, _MEMORY_BYTES)
        pixels = _BLOCK_BYTES // sum(dtype.itemsize for dtype, _ in types)
        self._side = min(max(1 << int(pixels**0.5).bit_length() - 1, self._store.side), _BLOCK_SIDE)
        self._boxes: list[list[Box]] = [[] for _ in FACETS]

    def paste(self, sources: list[Source], paste_values: _Paste) -> None:
        def key_at(box: Box, place: int) -> int:
            row, col = divmod(place, len(box.cols))
            return (box.facet * self._nside + box.rows[row]) * self._nside + box.cols[col]

        for facet in whole_facets(self._nside):
            occupied = {box for source in sources for box in source.occupied(facet) if box}
            for part in merge_by_square(occupied, self._side):
                # A small box stays whole, even if it crosses the edge of an aligned square.
                for box in [part] if max(part.shape) <= self._side else part.tiles(self._side):
                    layers = self.read(box)
                    start_shared_reads(sources)
                    paste_values([source.read(box) for source in sources], layers, partial(key_at, box))
                    self.write(box, layers)

    def covers_sky(self) -> bool:
        return all(map(_is_covered, whole_facets(self._nside), self._boxes))

    def boxes(self) -> Iterator[Box]:
        return (box for boxes in self._boxes for box in dict.fromkeys(boxes))

    def read(self, box: Box, place: slice = slice(None)) -> list[Array]:
        return [self._store.read(number, self._grid.window_of(box)) for number in self._numbers[place]]

    def write(self, box: Box, layers: list[Array]) -> None:
        self._store.write(self._grid.window_of(box), layers)
        self._boxes[box.facet].append(box)

    def parts(self, place: slice) -> Iterable[list[Array]]:
        return (self.read(box, place) for boxes in self._boxes for box in merge_by_square(boxes, _BLOCK_SIDE))

    def source(self, place: slice, dtype: DType, null: int | None, finish: Callable[[list[Array]], Array]) -> Source:
        boxes = [box for each in self._boxes for box in merge_by_square(each, _BLOCK_SIDE)]
        return StoredSource(self._nside, dtype, null, lambda box: finish(self.read(box, place)), boxes)


def _is_covered(facet: Box, boxes: list[Box]) -> bool:
    edges = np.array([(box.rows.start, box.rows.stop, box.cols.start, box.cols.stop) for box in (facet, *boxes)])
    # Only the order of the edges matters, so each is replaced by its rank.
    rows, cols = (np.unique(pairs, return_inverse=True)[1].reshape(-1, 2) for pairs in (edges[:, :2], edges[:, 2:]))
    is_covered = np.zeros((rows.max(), cols.max()), bool)
    for (top, bottom), (left, right) in zip(rows[1:], cols[1:], strict=True):
        is_covered[top:bottom, left:right] = True
    return bool(is_covered.all())
