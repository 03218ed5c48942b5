"""The pixels that a partial table lists, sorted by pixel number."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from math import prod
from typing import NamedTuple

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.geometry.facets import (
    Box,
    enclosing,
    merge_by_square,
    pixel_count,
    pixels_to_ring,
    whole_facets,
)
from hpxtool.geometry.ranges import split
from hpxtool.model.blanks import is_listed
from hpxtool.model.full_sky import FullSkySource
from hpxtool.model.listed_pixels import are_lists, in_table_order
from hpxtool.model.source import BLOCK_SIDE, Source
from hpxtool.types import Array, Indices
from hpxtool.writing.table_order import PartialRows, Reader, partial_parts

Rows = Callable[[], tuple[Indices, Reader]]
"""A function that returns some sorted pixel numbers, and a reader that gets those pixels from any of the sources."""

_SPARSE = 8  # if the enclosing boxes are this many times larger than the data, the data is sorted in memory instead
_COUNTED_AT_ONCE = 1 << 18
_MAX_SORTED_IN_MEMORY = 1 << 23


class PixelList(NamedTuple):
    """The pixels that have a row in a partial table. `rows` is their number."""

    rows: int
    parts: Callable[[int], Iterable[Rows]]
    """Gives the rows in parts, each of which reads about this many pixels unless few of them have a row."""


def list_pixels(sources: Sequence[Source], ordering: Ordering, *, lists_blanks: bool) -> PixelList:
    """List the pixels where any source has data.

    With `lists_blanks`, blanks that had a row in the input are listed too.
    """
    has_row = is_listed if lists_blanks else Source.has_data

    def rows_among(read: Reader) -> Array:
        """Return a mask of the pixels that have a row, among those that `read` gives."""
        return reduce(np.logical_or, (has_row(source, read(source)) for source in sources))

    if are_lists(sources):
        indices, columns = in_table_order(sources, ordering)
        values = dict(zip(sources, columns, strict=True))
        return _list_runs(indices, lambda run, source: values[source][run.start : run.stop], rows_among)
    if all(isinstance(source, FullSkySource) and source.run_ordering == ordering for source in sources):
        return _list_runs(range(pixel_count(sources[0].nside)), lambda run, source: source.read_run(run), rows_among)
    return _list_boxes(sources, ordering, rows_among)


def pixels_to_visit(sources: Sequence[Source]) -> int:
    """Return the number of pixels that `list_pixels` would have to read."""
    if are_lists(sources):
        return 0
    return _area([box for facet in whole_facets(sources[0].nside) for box in sources[0].occupied(facet)])


def _list_runs(
    indices: Indices | range, read_run: Callable[[range, Source], Array], rows_among: Callable[[Reader], Array]
) -> PixelList:
    """List the pixels of sources that hold `indices` in ascending order. `read_run` takes places in that order."""

    def read(run: range, source: Source) -> Array:
        return read_run(run, source).astype(source.dtype, copy=False)

    def rows_of(run: range) -> tuple[Indices, Reader]:
        listed = np.flatnonzero(rows_among(partial(read, run)))
        numbers = listed + run.start if isinstance(indices, range) else indices[run.start : run.stop][listed]
        return numbers, lambda source: read(run, source)[listed]

    places = range(len(indices))
    count = sum(int(np.count_nonzero(rows_among(partial(read, run)))) for run in split(places, _COUNTED_AT_ONCE))
    return PixelList(count, lambda pixels: (partial(rows_of, run) for run in split(places, max(pixels, 1))))


def _list_boxes(sources: Sequence[Source], ordering: Ordering, rows_among: Callable[[Reader], Array]) -> PixelList:
    """List the pixels of any sources, by reading the boxes that may hold data."""
    nside = sources[0].nside
    by_facet = [
        merge_by_square({part for source in sources for part in source.occupied(facet)}, BLOCK_SIDE)
        for facet in whole_facets(nside)
    ]
    side = min(source.group.block_side if source.group else BLOCK_SIDE for source in sources)
    tiles = [tile for boxes in by_facet for box in boxes for tile in box.tiles(side)]
    boxes_to_read = tiles if ordering == "nested" else [box for boxes in by_facet for box in enclosing(boxes)]
    count = sum(int(np.count_nonzero(rows_among(partial(Source.read, box=tile)))) for tile in tiles)

    def rows_of(part: PartialRows) -> tuple[Indices, Reader]:
        listed = np.flatnonzero(rows_among(part.read))
        indices = part.indices()[listed] if listed.size else listed
        order = np.argsort(indices)
        return indices[order], lambda source: part.read(source)[listed[order]]

    def sorted_in_memory() -> tuple[Indices, Reader]:
        places = [(tile, np.nonzero(rows_among(partial(Source.read, box=tile)))) for tile in tiles]
        indices = np.concatenate(
            [
                pixels_to_ring(nside, tile.facet, rows + tile.rows.start, cols + tile.cols.start)
                for tile, (rows, cols) in places
            ]
        )
        order = np.argsort(indices)

        def read(source: Source) -> Array:
            return np.concatenate([source.read(tile)[place] for tile, place in places], dtype=source.dtype)[order]

        return indices[order], read

    def parts(pixels: int) -> Iterable[Rows]:
        is_sparse = ordering == "ring" and _area(boxes_to_read) > _SPARSE * _area(tiles)
        if is_sparse and count <= _MAX_SORTED_IN_MEMORY:
            return [sorted_in_memory]
        return (partial(rows_of, part) for part in partial_parts(nside, ordering, boxes_to_read, pixels))

    return PixelList(count, parts)


def _area(boxes: list[Box]) -> int:
    return sum(prod(box.shape) for box in boxes)
