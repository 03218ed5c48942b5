"""The values of any pixels of a plane, from as few and as small reads as will do.

The values of pixels that lie all over a map, as a catalogue's do, from one sweep through its file.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpxtool.geometry.facets import pixels_to_indices
from hpxtool.io.long_arrays import StoredArray, TranslatedArray
from hpxtool.model.cells import CellSource, pixels_to_keys
from hpxtool.model.column_groups import ungrouped
from hpxtool.model.full_sky import FullSkySource
from hpxtool.model.source import Source
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid, bounding_window
from hpxtool.types import Array, Indices

_WINDOW_BYTES = 24 << 20
_TILE_SIDES = (1024, 128, 32)
# Costs, in units of one pixel of a large read.
_WINDOW_COST = 20_000
_SINGLE_COST = 200
_SORTING_COST = 8


def look_up(grid: PixelGrid, sources: Sequence[Source], ys: Indices, xs: Indices) -> list[Array]:
    """For each source, its stored values in the shape of `ys`, in the machine's byte order."""
    found = [np.empty(ys.size, source.dtype) for source in sources]
    if ys.size:
        _fill(grid, list(zip(sources, found, strict=True)), slice(None), ys.reshape(-1), xs.reshape(-1), _TILE_SIDES)
    return [values.astype(values.dtype.newbyteorder("=")).reshape(ys.shape) for values in found]


def _fill(
    grid: PixelGrid,
    targets: list[tuple[Source, Array]],
    places: Indices | slice,
    ys: Indices,
    xs: Indices,
    sides: Sequence[int],
) -> None:
    """Read one window round all the pixels or, if that would be wasteful, sort them into tiles of `sides[0]`."""
    window = bounding_window(ys, xs)
    height, width = window.shape
    reads_singly = all(isinstance(ungrouped(source), CellSource | FullSkySource) for source, _ in targets)
    worth = _SORTING_COST if len(sides) == len(_TILE_SIDES) else _SINGLE_COST if reads_singly else _WINDOW_COST
    most = _WINDOW_BYTES // sum(source.dtype.itemsize for source, _ in targets)
    if not sides or height * width <= min(worth * len(ys) + _WINDOW_COST, most):
        flat = ys * width
        flat += xs
        flat -= window.ys.start * width + window.xs.start
        for (_, out), values in zip(targets, grid.read([source for source, _ in targets], window), strict=True):
            out[places] = values.take(flat, mode="wrap")  # the fastest mode; nothing wraps
        return
    side = sides[0]
    tiles = (ys - window.ys.start) // side * (width // side + 1) + (xs - window.xs.start) // side
    order = np.argsort(tiles.astype(np.min_scalar_type(int(tiles.max()))), kind="stable")
    ys, xs, tiles = ys[order], xs[order], tiles[order]
    places = order if isinstance(places, slice) else places[order]
    edges = np.r_[0, np.flatnonzero(tiles[1:] != tiles[:-1]) + 1, len(tiles)]
    starts, counts = edges[:-1], np.diff(edges)
    if reads_singly and isinstance(grid, HealpixGrid):
        heights, widths = (
            np.maximum.reduceat(each, starts) - np.minimum.reduceat(each, starts) + 1 for each in (ys, xs)
        )
        is_sparse = counts * _SINGLE_COST < heights * widths + _WINDOW_COST
        if (single := np.flatnonzero(np.repeat(is_sparse, counts))).size:
            pixels = grid.to_facets(ys[single], xs[single])
            for source, out in targets:
                out[places[single]] = _read_singly(ungrouped(source), *pixels)
        starts, counts = starts[~is_sparse], counts[~is_sparse]
    for start, stop in zip(starts.tolist(), (starts + counts).tolist(), strict=True):
        _fill(grid, targets, places[start:stop], ys[start:stop], xs[start:stop], sides[1:])


def _read_singly(source: Source, facets: Indices, rows: Indices, cols: Indices) -> Array:
    if isinstance(source, FullSkySource):
        indices = pixels_to_indices(source.nside, source.ordering, facets, rows, cols)
        # In order, so that neighbours take one read and a disk need not jump back.
        wanted, places = np.unique(indices, return_inverse=True)
        return source.values.read_runs(wanted, 1).take(places)
    assert isinstance(source, CellSource)
    values = np.full(len(facets), source.blank, source.dtype)
    for cells in (cells for cells in source.levels if len(cells.keys)):
        factor = source.nside // cells.nside
        keys = pixels_to_keys(cells.nside, facets, rows // factor, cols // factor)
        places = np.minimum(np.searchsorted(cells.keys, keys), len(cells.keys) - 1)
        is_listed = cells.keys[places] == keys
        values[is_listed] = cells.values[places[is_listed]]
    return values


_SWEEP_WINDOW_BYTES = 1 << 20
_BYTES_PER_READ = 6000  # one more system call costs as much as reading this much more


class _Stored(NamedTuple):
    place: int
    source: FullSkySource
    array: StoredArray

    def shares_rows_with(self, other: "_Stored") -> bool:
        mine, theirs = (
            (source.ordering, array.file, array.row_size, array.repeat, array.repeat > 1 and array.dtype.itemsize)
            for _, source, array in (self, other)
        )
        return mine == theirs and abs(self.array.offset - other.array.offset) < min(
            self.array.row_size, _SWEEP_WINDOW_BYTES
        )


def look_up_scattered(grid: PixelGrid, sources: Sequence[Source], ys: Indices, xs: Indices) -> list[Array]:
    """As `look_up`, which still serves for all but the columns of a full-sky table."""
    found: dict[int, Array] = {}
    in_order: dict[str, tuple[Indices, Indices]] = {}
    for table in _tables(sources) if ys.size else []:
        assert isinstance(grid, HealpixGrid)
        if (ordering := table[0].source.ordering) not in in_order:
            indices = pixels_to_indices(grid.nside, ordering, *grid.to_facets(ys.reshape(-1), xs.reshape(-1)))
            order = np.argsort(indices)
            in_order[ordering] = order, indices[order]
        order, indices = in_order[ordering]
        for (at, source, _), values in zip(table, _gathered([each.array for each in table], indices), strict=True):
            if isinstance(source.values, TranslatedArray):
                source.values.translate(values)
            found[at] = np.empty(ys.shape, values.dtype.newbyteorder("="))
            found[at].reshape(-1)[order] = values
    if rest := [at for at in range(len(sources)) if at not in found]:
        found |= zip(rest, look_up(grid, [sources[at] for at in rest], ys, xs), strict=True)
    return [found[at] for at in range(len(sources))]


def _tables(sources: Sequence[Source]) -> list[list[_Stored]]:
    tables: list[list[_Stored]] = []
    for at, source in enumerate(sources):
        alone = ungrouped(source)
        if not isinstance(alone, FullSkySource):
            continue
        array = alone.values.stored if isinstance(alone.values, TranslatedArray) else alone.values
        if isinstance(array, StoredArray):
            column = _Stored(at, alone, array)
            if not (tables and tables[-1][0].shares_rows_with(column)):
                tables.append([])
            tables[-1].append(column)
    return tables


def _gathered(arrays: list[StoredArray], indices: Indices) -> list[Array]:
    """A window of the file at a time: all of it where that is cheaper than a read for each value."""
    first, start = arrays[0], min(array.offset for array in arrays)
    span = max(array.offset + array.dtype.itemsize for array in arrays) - start
    rows, within = np.divmod(indices, first.repeat)
    offsets = start + rows * first.row_size + within * first.dtype.itemsize
    results = [np.empty(len(indices), array.dtype) for array in arrays]
    staged = np.empty(_SWEEP_WINDOW_BYTES + span, np.uint8)
    # A value may begin at any byte.
    views = [
        np.ndarray(_SWEEP_WINDOW_BYTES + 1, array.dtype, staged, array.offset - start, strides=(1,)) for array in arrays
    ]

    def read(chosen: slice | Indices, places: Indices, *pieces: Indices) -> None:
        first.file.read_pieces(staged, *pieces)
        for result, view in zip(results, views, strict=True):
            result[chosen] = view[places]

    edges = np.r_[0, np.flatnonzero(np.diff(offsets // _SWEEP_WINDOW_BYTES)) + 1, len(offsets)]
    counts, sizes = np.diff(edges), offsets[edges[1:] - 1] - offsets[edges[:-1]] + span
    is_dense = sizes < counts * (_BYTES_PER_READ + span) - _BYTES_PER_READ
    for at in np.flatnonzero(is_dense).tolist():
        part = slice(edges[at], edges[at + 1])
        read(part, offsets[part] - offsets[part][0], np.zeros(1, np.int64), offsets[part][:1], sizes[at : at + 1])
    sparse, step = np.flatnonzero(np.repeat(~is_dense, counts)), _SWEEP_WINDOW_BYTES // span + 1
    for at in range(0, len(sparse), step):
        chosen = sparse[at : at + step]
        places = np.arange(len(chosen)) * span
        read(chosen, places, places, offsets[chosen], np.full(len(chosen), span))
    return results
