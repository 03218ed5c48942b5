"""The three stores in which `merge` keeps its running result. Each has a value in every layer for every pixel.

`ListedLayers` and `FullLayers` are in the order of the output's pixel numbers, so they take the rows of partial tables
as they are. `TiledLayers` takes any map, and is not limited by memory.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, reduce

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.geometry.facets import FACETS, Box, merge_by_square, pixel_count, whole_facets
from hpxtool.io.long_arrays import LongArray, MemoryArray
from hpxtool.io.stopping import check_stop
from hpxtool.model.cells import indices_to_pixels, keys_to_pixels, pixels_to_keys
from hpxtool.model.full_sky import full_sky_source
from hpxtool.model.listed_pixels import ListedPixels, ListedSource
from hpxtool.model.source import Source
from hpxtool.reprojection.tile_store import StoredSource, TileStore
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.types import Array, DType, Indices

_PIXELS_AT_ONCE = 1 << 17
_LIST_RATIO = 2
_FILTER_SIZE = 33_554_393  # a prime, so that regular pixel numbers spread evenly
_BLOCK_SIDE = 512
_BLOCK_BYTES = 16 << 20
_TILE_SIDE = 64
_SPARSE = 8  # pixels are scattered if the tiles around them hold this many times as many

_Types = list[tuple[DType, float]]
"""The type and the initial value of each layer."""
_Rows = tuple[Indices, list[Array]]
"""Ascending pixel numbers, and their values in each layer."""
_Edits = Iterator[tuple[Indices | slice, list[Array]]]
_Finish = Callable[[list[Array]], Array]
_Convert = Callable[[list[Array]], list[Array]]


class Layers(ABC):
    """A method that takes `place` concerns only those layers, which are the layers of one column."""

    def __init__(self, nside: int, ordering: Ordering, types: _Types) -> None:
        self._nside, self._ordering, self._types = nside, ordering, types

    @abstractmethod
    def edit(self, indices: Indices) -> _Edits:
        """Yield some places in the ascending `indices` with their layers, and keep what the caller changes there."""

    @abstractmethod
    def may_cover_sky(self) -> bool: ...

    @abstractmethod
    def parts(self, place: slice) -> Iterable[list[Array]]:
        """Yield the layers of all pixels that were edited, and perhaps of others."""

    @abstractmethod
    def source(self, place: slice, dtype: DType, null: int | None, finish: _Finish) -> Source:
        """Return the values that `finish` makes of the layers. Nothing may be edited afterwards."""

    def fill_from(self, old: "Layers", convert: _Convert) -> None:
        assert isinstance(old, ListedLayers | FullLayers)  # tiles only ever become other tiles
        for indices, old_layers in old.rows():
            values = convert(old_layers)
            for chosen, layers in self.edit(indices):
                for layer, own in zip(layers, values, strict=True):
                    layer[...] = own[chosen]

    def _initial(self, length: int) -> list[Array]:
        return [np.full(length, initial, dtype) for dtype, initial in self._types]


def batches(indices: Indices, arrays: list[Array]) -> Iterator[_Rows]:
    """Yield pixel numbers and their values a few at a time, to bound the memory of temporary arrays."""
    for part in _slices(len(indices)):
        yield indices[part], [array[part] for array in arrays]


def _slices(length: int) -> Iterator[slice]:
    for start in range(0, length, _PIXELS_AT_ONCE):
        check_stop()
        yield slice(start, start + _PIXELS_AT_ONCE)


class ListedLayers(Layers):
    """Only the pixels that were edited. Their memory follows their number, at any nside.

    Inserting each input into one sorted list would take quadratic time. So there are several lists without a common
    pixel, each much shorter than the one before, and two are joined when that is no longer so.
    """

    def __init__(self, nside: int, ordering: Ordering, types: _Types) -> None:
        super().__init__(nside, ordering, types)
        self._lists: list[_Rows] = []
        self._is_remainder_listed = np.zeros(_FILTER_SIZE, bool)

    @property
    def count(self) -> int:
        return sum(len(indices) for indices, _ in self._lists)

    def edit(self, indices: Indices) -> _Edits:
        while len(self._lists) > 1 and len(self._lists[-2][0]) < _LIST_RATIO * len(self._lists[-1][0]):
            self._join_last_lists()
        layers, is_new, found = self._initial(len(indices)), np.ones(len(indices), bool), []
        # Searching long lists is slow, and a pixel is surely new if no listed pixel has the same remainder.
        remainders = indices % _FILTER_SIZE
        doubtful = np.flatnonzero(self._is_remainder_listed[remainders])
        self._is_remainder_listed[remainders] = True
        for listed, arrays in self._lists if len(doubtful) else ():
            places = listed.searchsorted(indices[doubtful])
            is_found = listed.take(places, mode="clip") == indices[doubtful]
            places, chosen = places[is_found], doubtful[is_found]
            is_new[chosen] = False
            found += [(array, places, layer, chosen) for array, layer in zip(arrays, layers, strict=True)]
        for array, places, layer, chosen in found:
            layer[chosen] = array[places]
        yield slice(None), layers
        for array, places, layer, chosen in found:
            array[places] = layer[chosen]
        if is_new.any():
            self._lists.append((indices[is_new], [layer[is_new] for layer in layers]))

    def may_cover_sky(self) -> bool:
        return self.count == pixel_count(self._nside)

    def rows(self) -> Iterator[_Rows]:
        return (batch for rows in self._lists for batch in batches(*rows))

    def parts(self, place: slice) -> Iterable[list[Array]]:
        return (layers[place] for _, layers in self.rows())

    def source(self, place: slice, dtype: DType, null: int | None, finish: _Finish) -> Source:
        pixels = self._pixels
        values = np.empty(len(pixels.indices), dtype)
        for part, layers in zip(_slices(len(values)), self.parts(place), strict=True):
            values[part] = finish(layers)
        return ListedSource(pixels, values, dtype, null)

    @cached_property
    def _pixels(self) -> ListedPixels:
        while len(self._lists) > 1:
            self._join_last_lists()
        return ListedPixels(self._nside, self._ordering, self._lists[0][0] if self._lists else np.empty(0, np.int64))

    def _join_last_lists(self) -> None:
        (short, short_layers), (long, long_layers) = self._lists.pop(), self._lists.pop()
        indices = np.concatenate([long, short])
        del short, long  # each array is freed as soon as it is copied
        order = indices.argsort(kind="stable")  # which takes linear time for two sorted runs
        indices = indices[order]
        layers = [
            np.concatenate([long_layers.pop(0), short_layers.pop(0)], dtype=each)[order] for each, _ in self._types
        ]
        self._lists.append((indices, layers))


class FullLayers(Layers):
    """Every pixel of the sky, in memory."""

    def __init__(self, nside: int, ordering: Ordering, types: _Types) -> None:
        super().__init__(nside, ordering, types)
        self._arrays = self._initial(pixel_count(nside))

    def edit(self, indices: Indices) -> _Edits:
        first, last = int(indices[0]), int(indices[-1])
        if last - first + 1 == len(indices):  # one run, which can be edited in place
            yield slice(None), [array[first : last + 1] for array in self._arrays]
            return
        layers = [array.take(indices, mode="wrap") for array in self._arrays]  # the fastest mode; nothing wraps
        yield slice(None), layers
        for array, layer in zip(self._arrays, layers, strict=True):
            array[indices] = layer

    def may_cover_sky(self) -> bool:
        return True

    def rows(self) -> Iterator[_Rows]:
        """Yield the pixels in which any bit has changed."""
        for part in _slices(pixel_count(self._nside)):
            layers = [array[part] for array in self._arrays]
            changes = (
                layer.view(f"u{layer.itemsize}") != initial.view(f"u{layer.itemsize}")
                for layer, initial in zip(layers, self._initial(1), strict=True)
            )
            if (changed := np.flatnonzero(reduce(np.logical_or, changes))).size:
                yield changed + part.start, [layer[changed] for layer in layers]

    def parts(self, place: slice) -> Iterable[list[Array]]:
        return ([array[part] for array in self._arrays[place]] for part in _slices(pixel_count(self._nside)))

    def source(self, place: slice, dtype: DType, null: int | None, finish: _Finish) -> Source:
        return full_sky_source(self._nside, self._ordering, _FinishedArray(self._arrays[place], dtype, finish), null)


class _FinishedArray(LongArray):
    """The values that `finish` makes of some layers, as they are read."""

    def __init__(self, layers: list[Array], dtype: DType, finish: _Finish) -> None:
        self._layers, self._finish, self.dtype, self.size = layers, finish, dtype, len(layers[0])

    def read_into(self, starts: Indices, out: Array) -> None:
        out[...] = self._finish([MemoryArray(layer).read_runs(starts, out.shape[1]) for layer in self._layers])

    def read_no_copy(self, span: range) -> Array:
        if len(self._layers) > 1:
            return self.read(span)  # in short runs, since `finish` makes temporary arrays
        return self._finish([self._layers[0][span.start : span.stop]])


class TiledLayers(Layers):
    """The square tiles that were edited. Those that exceed `memory_bytes` go to a temporary file."""

    def __init__(self, nside: int, ordering: Ordering, types: _Types, memory_bytes: int) -> None:
        super().__init__(nside, ordering, types)
        self._grid, self._store = HealpixGrid(nside), TileStore(types, memory_bytes)
        pixels = _BLOCK_BYTES // sum(dtype.itemsize for dtype, _ in types)
        self._side = min(max(1 << int(pixels**0.5).bit_length() - 1, self._store.side), _BLOCK_SIDE)
        # What was edited: whole boxes, and the keys of the tiles around single pixels.
        self._edited_boxes: dict[Box, None] = {}
        self._edited_tiles: set[int] = set()

    def edit(self, indices: Indices) -> _Edits:
        pixels = indices_to_pixels(self._nside, self._ordering, indices)
        self._edited_tiles.update(_tiles_around(self._nside, *pixels))
        arrays = [self._store.layer(number) for number in range(len(self._types))]
        for chosen, positions in self._store.positions(*self._grid.from_facets(*pixels)):
            layers = [array.take(positions) for array in arrays]
            yield chosen, layers
            for array, layer in zip(arrays, layers, strict=True):
                array[positions] = layer

    def edit_boxes(self, sources: list[Source]) -> Iterator[tuple[Box, list[Array]]]:
        """Do as `edit` does, for the boxes in which any of the sources may have data."""
        for facet in whole_facets(self._nside):
            occupied = {box for source in sources for box in source.occupied(facet) if box}
            for part in merge_by_square(occupied, self._side):
                # A small box stays whole, even if it crosses the edge of an aligned square.
                for box in [part] if max(part.shape) <= self._side else part.tiles(self._side):
                    layers = self._read(box)
                    yield box, layers
                    self._write(box, layers)

    def may_cover_sky(self) -> bool:
        return all(map(_is_covered, whole_facets(self._nside), self._boxes))

    def parts(self, place: slice) -> Iterable[list[Array]]:
        return (self._read(box, place) for box in self._blocks)

    def source(self, place: slice, dtype: DType, null: int | None, finish: _Finish) -> Source:
        return StoredSource(self._nside, dtype, null, lambda box: finish(self._read(box, place)), self._blocks)

    def fill_from(self, old: Layers, convert: _Convert) -> None:
        if not isinstance(old, TiledLayers):
            super().fill_from(old, convert)
            return
        for box in (box for boxes in old._boxes for box in boxes):
            self._write(box, convert(old._read(box)))

    def _read(self, box: Box, place: slice = slice(None)) -> list[Array]:
        return [self._store.read(number, self._grid.window_of(box)) for number in range(len(self._types))[place]]

    def _write(self, box: Box, layers: list[Array]) -> None:
        self._store.write(self._grid.window_of(box), layers)
        self._edited_boxes[box] = None

    @cached_property
    def _boxes(self) -> list[list[Box]]:
        """For each facet, boxes that hold all that was edited. They may overlap."""
        nside, boxes = self._nside, list(self._edited_boxes)
        corners = np.transpose(keys_to_pixels(nside, np.array(sorted(self._edited_tiles), np.int64)))
        for facet, row, col in corners.tolist():
            boxes.append(Box(facet, range(row, min(row + _TILE_SIDE, nside)), range(col, min(col + _TILE_SIDE, nside))))
        return [[box for box in boxes if box.facet == facet] for facet in FACETS]

    @cached_property
    def _blocks(self) -> list[Box]:
        """Disjoint boxes that hold all that was edited."""
        return [box for boxes in self._boxes for box in merge_by_square(boxes, _BLOCK_SIDE)]


def is_scattered(nside: int, ordering: Ordering, parts: Iterable[Indices]) -> bool:
    """Return whether some pixels, given in batches, would leave the tiles of `TiledLayers` nearly empty."""
    pixels = tiles = 0
    for indices in parts:
        pixels += len(indices)
        tiles += len(_tiles_around(nside, *indices_to_pixels(nside, ordering, indices)))
    return tiles * min(_TILE_SIDE, nside) ** 2 >= _SPARSE * pixels


def _tiles_around(nside: int, facets: Indices, rows: Indices, cols: Indices) -> set[int]:
    """Return the key of the first pixel of each tile that holds any of these pixels."""
    keys = pixels_to_keys(nside, facets, rows & -_TILE_SIDE, cols & -_TILE_SIDE)
    return set(keys[np.diff(keys, prepend=-1) != 0].tolist())


def _is_covered(facet: Box, boxes: list[Box]) -> bool:
    edges = np.array([(box.rows.start, box.rows.stop, box.cols.start, box.cols.stop) for box in (facet, *boxes)])
    # Only the order of the edges matters, so each is replaced by its rank.
    rows, cols = (np.unique(pairs, return_inverse=True)[1].reshape(-1, 2) for pairs in (edges[:, :2], edges[:, 2:]))
    is_covered = np.zeros((rows.max(), cols.max()), bool)
    for (top, bottom), (left, right) in zip(rows[1:], cols[1:], strict=True):
        is_covered[top:bottom, left:right] = True
    return bool(is_covered.all())
