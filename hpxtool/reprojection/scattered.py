"""The values of pixels that lie all over a map, as a catalogue's do, from one sweep through its file."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpxtool.geometry.facets import pixels_to_indices
from hpxtool.numerics.types import Array, Indices
from hpxtool.reprojection.healpix_grid import HealpixGrid
from hpxtool.reprojection.lookup import look_up
from hpxtool.reprojection.pixel_grid import PixelGrid
from hpxtool.sources.bundles import unbundled
from hpxtool.sources.fullsky import FullSkySource
from hpxtool.sources.source import Source
from hpxtool.streams.long_arrays import StoredArray, TranslatedArray

_WINDOW_BYTES = 1 << 20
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
        return mine == theirs and abs(self.array.offset - other.array.offset) < min(self.array.row_size, _WINDOW_BYTES)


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
        alone = unbundled(source)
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
    staged = np.empty(_WINDOW_BYTES + span, np.uint8)
    # A value may begin at any byte.
    views = [np.ndarray(_WINDOW_BYTES + 1, array.dtype, staged, array.offset - start, strides=(1,)) for array in arrays]

    def read(chosen: slice | Indices, places: Indices, *pieces: Indices) -> None:
        first.file.read_pieces(staged, *pieces)
        for result, view in zip(results, views, strict=True):
            result[chosen] = view[places]

    edges = np.r_[0, np.flatnonzero(np.diff(offsets // _WINDOW_BYTES)) + 1, len(offsets)]
    counts, sizes = np.diff(edges), offsets[edges[1:] - 1] - offsets[edges[:-1]] + span
    is_dense = sizes < counts * (_BYTES_PER_READ + span) - _BYTES_PER_READ
    for at in np.flatnonzero(is_dense).tolist():
        part = slice(edges[at], edges[at + 1])
        read(part, offsets[part] - offsets[part][0], np.zeros(1, np.int64), offsets[part][:1], sizes[at : at + 1])
    sparse, step = np.flatnonzero(np.repeat(~is_dense, counts)), _WINDOW_BYTES // span + 1
    for at in range(0, len(sparse), step):
        chosen = sparse[at : at + step]
        places = np.arange(len(chosen)) * span
        read(chosen, places, places, offsets[chosen], np.full(len(chosen), span))
    return results
