"""Reading any list of pixels from several sources, with reads that are as few and as small as possible."""

import math
from collections.abc import Sequence

import numpy as np

from hpxtool.geometry.facets import Box
from hpxtool.model.column_groups import start_shared_reads
from hpxtool.model.source import Source, take_by_class
from hpxtool.types import Array, Indices

_MAX_BOX_BYTES = 24 << 20
_TILE_SIDES = (1024, 128, 32)

# Costs, in pixels of a large box, as for `Source.take_cost`.
_BOX_COST = 20_000
_SORT_COST = 8


def take_pixels(
    sources: Sequence[Source], facets: Indices, rows: Indices, cols: Indices, *, scattered: bool = False
) -> list[Array]:
    """Return each source's stored values at the pixels that three 1-D arrays give.

    Pixels that lie close together are picked from a box around them, and the others come from `Source.take`.
    `scattered` says that they lie all over the map in no order, so that one sweep through a table's file is best.
    """
    if not len(facets):
        return [np.empty(0, source.dtype) for source in sources]
    costs = [source.take_cost(scattered=scattered) for source in sources]
    direct = [source for source, cost in zip(sources, costs, strict=True) if not cost]
    boxed = [source for source, cost in zip(sources, costs, strict=True) if cost]
    from_direct = iter(take_by_class(direct, facets, rows, cols))
    from_boxes = iter(_BoxReader(boxed, max(costs), facets, rows, cols).read() if boxed else [])
    return [next(from_boxes if cost else from_direct) for cost in costs]


def is_worth_one_read(sources: Sequence[Source], area: int, count: int, pixel_cost: float = _SORT_COST) -> bool:
    """Return whether to read `area` pixels for the sake of `count`, which would otherwise cost `pixel_cost` each."""
    max_area = _MAX_BOX_BYTES // sum(source.dtype.itemsize for source in sources)
    return area <= min(pixel_cost * count + _BOX_COST, max_area)


class _BoxReader:
    """Sorts pixels into ever smaller tiles, until those of a tile are worth one box or are best taken singly.

    The facets are stacked, so that a pixel has only two coordinates: `y = facet * facet_height + row`, and its column.
    """

    def __init__(self, sources: list[Source], take_cost: float, facets: Indices, rows: Indices, cols: Indices) -> None:
        self._sources = sources
        self._take_cost = take_cost
        self._pixels = facets, rows, cols
        self._facet_height = (int(rows.max()) // _TILE_SIDES[0] + 1) * _TILE_SIDES[0]  # no tile spans two facets
        self._results = [np.empty(len(facets), source.dtype) for source in sources]

    def read(self) -> list[Array]:
        facets, rows, cols = self._pixels
        self._read_region(slice(None), facets * self._facet_height + rows, cols, _TILE_SIDES, _SORT_COST)
        return self._results

    def _read_region(
        self, places: Indices | slice, ys: Indices, xs: Indices, sides: Sequence[int], cost: float
    ) -> None:
        """Fill `places` of the results. `cost` is the price per pixel of splitting into tiles of `sides[0]`."""
        top, bottom, left, right = int(ys.min()), int(ys.max()) + 1, int(xs.min()), int(xs.max()) + 1
        facet, row = divmod(top, self._facet_height)
        box = Box(facet, range(row, row + bottom - top), range(left, right))
        is_in_one_facet = box.rows.stop <= self._facet_height
        if not sides or (is_in_one_facet and is_worth_one_read(self._sources, math.prod(box.shape), len(ys), cost)):
            offsets = ys * len(box.cols)
            offsets += xs
            offsets -= top * len(box.cols) + left
            start_shared_reads(self._sources)
            for source, result in zip(self._sources, self._results, strict=True):
                result[places] = source.read_no_copy(box).take(offsets, mode="wrap")  # the fastest mode; nothing wraps
            return

        side = sides[0]
        tiles = (ys // side - top // side) * (len(box.cols) // side + 1) + (xs - left) // side
        order = np.argsort(tiles.astype(np.min_scalar_type(int(tiles.max()))), kind="stable")
        ys, xs, tiles = ys[order], xs[order], tiles[order]
        places = order if isinstance(places, slice) else places[order]
        edges = np.r_[0, np.flatnonzero(tiles[1:] != tiles[:-1]) + 1, len(tiles)]
        starts, counts = edges[:-1], np.diff(edges)
        if self._take_cost < math.inf:
            is_sparse = counts * self._take_cost < _extents(ys, starts) * _extents(xs, starts) + _BOX_COST
            if (singles := places[np.repeat(is_sparse, counts)]).size:
                found = take_by_class(self._sources, *(coordinate[singles] for coordinate in self._pixels))
                for result, values in zip(self._results, found, strict=True):
                    result[singles] = values
            starts, counts = starts[~is_sparse], counts[~is_sparse]
        for start, stop in zip(starts.tolist(), (starts + counts).tolist(), strict=True):
            tile = slice(start, stop)
            self._read_region(places[tile], ys[tile], xs[tile], sides[1:], min(self._take_cost, _BOX_COST))


def _extents(coordinates: Indices, starts: Indices) -> Indices:
    """Return how many pixels the coordinates span, for each run that begins at one of `starts`."""
    extents: Indices = np.maximum.reduceat(coordinates, starts) - np.minimum.reduceat(coordinates, starts) + 1
    return extents
