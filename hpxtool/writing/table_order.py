"""Reading a source's values in the order of a table, ring or nested, one part at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.geometry.facets import (
    CENTRE_RING,
    CENTRE_STEP,
    FACETS,
    Box,
    merge_by_square,
    nested_sequence,
    nested_square,
    pixels_to_nested,
    pixels_to_ring,
    quarter_length,
    ring_start,
    square_to_nested,
    whole_facets,
)
from hpxtool.geometry.ranges import bounding_range, ends, intersection, range_to_array, split
from hpxtool.io import buffers
from hpxtool.model.full_sky import NESTED_TILE
from hpxtool.model.source import Source
from hpxtool.types import Array, Indices

Reader = Callable[[Source], Array]
"""A function that reads one part of the map from any source."""

_MAX_RINGS = 1024
_SMALL_PART_PIXELS = 1 << 16


@dataclass(frozen=True)
class PartialRows:
    """A part of a partial table. Its pixels are unsorted, but all have lower numbers than those of later parts."""

    read: Reader
    indices: Callable[[], Indices]


def full_sky_parts(nside: int, ordering: Ordering, pixels: int) -> Iterator[Reader]:
    """Yield readers for consecutive runs of about `pixels` pixels each."""
    if ordering == "ring":
        for rings in split(range(1, 4 * nside), min(max(pixels // (4 * nside), 1), _MAX_RINGS)):
            yield partial(read_rings, rings)
    else:
        for square in _in_nested_order(nside, whole_facets(nside), _side_for(pixels, nside)):
            yield partial(_read_square, square)


def partial_parts(nside: int, ordering: Ordering, boxes: list[Box], pixels: int) -> Iterator[PartialRows]:
    """Yield parts that together hold the pixels of `boxes`. For ring ordering, each facet may have only one box."""
    if ordering == "nested":
        for box in _in_nested_order(nside, boxes, _side_for(pixels, nside)):
            yield PartialRows(partial(_read_box, box), partial(_nested_indices, nside, box))
        return
    spans = [bounding_range(CENTRE_RING[box.facet] * nside + each for each in ends(box.diagonals)) for box in boxes]
    count = min(max(pixels // max(sum(len(box.rows) for box in boxes), 1), 1), _MAX_RINGS)
    for band in sorted({rings.start // count for span in spans for rings in split(span, count)}):
        bands = _bands_on(nside, boxes, range(band * count, (band + 1) * count))
        yield PartialRows(partial(_read_bands, bands), partial(_band_indices, nside, bands))


def _side_for(pixels: int, nside: int) -> int:
    return min(1 << (max(pixels, 1).bit_length() - 1) // 2, nside, 2048)


def _in_nested_order(nside: int, boxes: list[Box], side: int) -> Iterator[Box]:
    for facet in FACETS:
        tiles = [
            tile
            for box in merge_by_square((box for box in boxes if box.facet == facet), side)
            for tile in box.tiles(side)
        ]
        rows, cols = (
            np.array([(tile.rows.start // side, tile.cols.start // side) for tile in tiles], np.int64).reshape(-1, 2).T
        )
        yield from (tiles[index] for index in np.argsort(pixels_to_nested(nside // side, 0, rows, cols)))


def _read_square(square: Box, source: Source) -> Array:
    if source.run_ordering == "nested":
        return source.read_run(square_to_nested(source.nside, square)).astype(source.dtype)
    tile = min(len(square.rows), NESTED_TILE)
    count = len(square.rows) // tile
    out = buffers.empty((count * count, tile * tile), source.dtype)
    # A strip is small enough to stay in the CPU cache from the read to the last copy.
    for strip in split(square.rows, max(source.strip_height(square.facet), tile)):
        values = source.read(Box(square.facet, strip, square.cols))
        first = (strip.start - square.rows.start) // tile
        for row, tiles in enumerate(values.reshape(-1, tile, count, tile), first):
            runs = tiles.swapaxes(0, 1).reshape(count, -1)
            out[nested_square(count)[row]] = runs.take(nested_sequence(tile), axis=1, mode="wrap")
    return out.reshape(-1)


def read_rings(rings: range, source: Source) -> Array:
    """Return the values of whole rings, in ring ordering."""
    n = source.nside
    first, stop = ring_start(n, np.array([rings.start, rings.stop])).tolist()
    if source.run_ordering == "ring":
        return source.read_run(range(first, stop)).astype(source.dtype)
    out = buffers.empty((stop - first,), source.dtype)
    if len(rings) * 4 * n <= _SMALL_PART_PIXELS:
        # For small maps a loop over rings costs more than their pixels, so cached index arrays are used.
        for band, inside, places in _ring_gathers(n, rings, first):
            out[places] = source.read_diagonals(band.box.facet, band.diagonals, band.box.rows)[inside]
        return out
    numbers = range_to_array(rings)
    starts, quarters = (ring_start(n, numbers) - first).tolist(), quarter_length(n, numbers).tolist()
    for facet in FACETS:
        middle, step = CENTRE_RING[facet] * n, CENTRE_STEP[facet]
        diagonals = range(rings.start - middle, rings.stop - middle)
        for diagonal, easting, values in source.ring_runs(facet, diagonals, range(-n, n)):
            at = diagonal - diagonals.start
            start = starts[at] + (step * quarters[at] + easting) // 2  # as in `position_on_ring`
            if (western := starts[at] - start) > 0:
                # The pixels west of longitude 0 end the ring.
                out[start + 4 * n : start + 4 * n + western] = values[:western]
                start, values = starts[at], values[western:]
            out[start : start + len(values)] = values
    return out


@lru_cache(maxsize=4)
def _ring_gathers(nside: int, rings: range, first: int) -> list[tuple["_DiagonalBand", Array, Indices]]:
    """Return, for each facet, where the values of its diagonals go among the pixels from number `first` on."""
    bands = _bands_on(nside, whole_facets(nside), rings)
    return [(band, band.pixels()[2], _band_indices(nside, [band]) - first) for band in bands]


def _read_box(box: Box, source: Source) -> Array:
    return source.read(box).reshape(-1)


def _nested_indices(nside: int, box: Box) -> Indices:
    return pixels_to_nested(nside, box.facet, range_to_array(box.rows)[:, None], range_to_array(box.cols)).reshape(-1)


@dataclass(frozen=True)
class _DiagonalBand:
    """The pixels of a box that lie on some of its diagonals."""

    box: Box
    diagonals: range

    def pixels(self) -> tuple[Indices, Indices, Array]:
        """Return the rows, the columns and a mask of the pixels in the box, arranged as by `read_diagonals`."""
        rows = range_to_array(self.box.rows)[::-1]
        cols = range_to_array(self.diagonals)[:, None] + rows
        return np.broadcast_to(rows, cols.shape), cols, (cols >= self.box.cols.start) & (cols < self.box.cols.stop)


def _bands_on(nside: int, boxes: list[Box], rings: range) -> list[_DiagonalBand]:
    """Return the pixels that each box has on these rings. A box that has none is left out."""
    bands = []
    for box in boxes:
        middle = CENTRE_RING[box.facet] * nside
        if diagonals := intersection(box.diagonals, range(rings.start - middle, rings.stop - middle)):
            rows = intersection(box.rows, range(box.cols.start - diagonals[-1], box.cols.stop - diagonals[0]))
            bands.append(_DiagonalBand(Box(box.facet, rows, box.cols), diagonals))
    return bands


def _read_bands(bands: list[_DiagonalBand], source: Source) -> Array:
    values = [source.read_diagonals(each.box.facet, each.diagonals, each.box.rows)[each.pixels()[2]] for each in bands]
    return np.concatenate(values, dtype=source.dtype)


def _band_indices(nside: int, bands: list[_DiagonalBand]) -> Indices:
    indices = []
    for each in bands:
        rows, cols, inside = each.pixels()
        indices.append(pixels_to_ring(nside, each.box.facet, rows[inside], cols[inside]))
    return np.concatenate(indices)
