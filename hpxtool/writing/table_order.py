"""A source's values in the sequence of a table, one part at a time."""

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
    gathered,
    nested_sequence,
    nested_square,
    pixels_to_nested,
    pixels_to_ring,
    ring_start,
    whole_facets,
)
from hpxtool.geometry.ranges import ends, hull, overlap, range_to_array, split
from hpxtool.io import buffers
from hpxtool.model.full_sky import NESTED_TILE
from hpxtool.model.source import Source
from hpxtool.types import Array, Indices

Reader = Callable[[Source], Array]

_MAX_RINGS = 1024
_TABLED_PIXELS = 1 << 16


@dataclass(frozen=True)
class PartialRows:
    """Some pixels of a partial table, in no order. Every one of a later part has a higher index."""

    read: Reader
    indices: Callable[[], Indices]


def full_sky_parts(nside: int, ordering: Ordering, pixels: int) -> Iterator[Reader]:
    """Readers of consecutive runs of about `pixels` each."""
    if ordering == "ring":
        for rings in split(range(1, 4 * nside), min(max(pixels // (4 * nside), 1), _MAX_RINGS)):
            yield partial(read_rings, rings)
    else:
        for square in _in_nested_order(nside, whole_facets(nside), _side_for(pixels, nside)):
            yield partial(_read_square, square)


def partial_parts(nside: int, ordering: Ordering, boxes: list[Box], pixels: int) -> Iterator[PartialRows]:
    """Parts that hold the pixels of `boxes`, which for ring ordering are one to a facet."""
    if ordering == "nested":
        for box in _in_nested_order(nside, boxes, _side_for(pixels, nside)):
            rows, cols = range_to_array(box.rows)[:, None], range_to_array(box.cols)
            yield PartialRows(partial(_read_box, box), partial(_flat, pixels_to_nested, nside, box.facet, rows, cols))
        return
    spans = [_rings_of(nside, box) for box in boxes]
    count = min(max(pixels // max(sum(len(box.rows) for box in boxes), 1), 1), _MAX_RINGS)
    for band in sorted({rings.start // count for span in spans for rings in split(span, count)}):
        rings = range(band * count, (band + 1) * count)
        slices = [
            _Slice.of(nside, box, overlap(rings, span))
            for box, span in zip(boxes, spans, strict=True)
            if overlap(rings, span)
        ]
        yield PartialRows(partial(_read_slices, slices), partial(_index_slices, nside, slices))


def _side_for(pixels: int, nside: int) -> int:
    return min(1 << (max(pixels, 1).bit_length() - 1) // 2, nside, 2048)


def _in_nested_order(nside: int, boxes: list[Box], side: int) -> Iterator[Box]:
    for facet in FACETS:
        tiles = [
            tile for box in gathered((box for box in boxes if box.facet == facet), side) for tile in box.tiles(side)
        ]
        rows, cols = (
            np.array([(tile.rows.start // side, tile.cols.start // side) for tile in tiles], np.int64).reshape(-1, 2).T
        )
        yield from (tiles[index] for index in np.argsort(pixels_to_nested(nside // side, 0, rows, cols)))


def _read_square(square: Box, source: Source) -> Array:
    tile = min(len(square.rows), NESTED_TILE)
    count = len(square.rows) // tile
    out = buffers.empty((count * count, tile * tile), source.dtype)
    # Strips stay in the cache from the read to the last copy.
    for strip in split(square.rows, max(source.strip_height(square.facet), tile)):
        values = source.read(Box(square.facet, strip, square.cols))
        first = (strip.start - square.rows.start) // tile
        for row, tiles in enumerate(values.reshape(-1, tile, count, tile), first):
            runs = tiles.swapaxes(0, 1).reshape(count, -1)
            out[nested_square(count)[row]] = runs.take(nested_sequence(tile), axis=1, mode="wrap")
    return out.reshape(-1)


def read_rings(rings: range, source: Source) -> Array:
    n = source.nside
    if len(rings) * 4 * n <= _TABLED_PIXELS:
        # A step for each ring would cost more than its few pixels, over and again if there are many planes.
        count, gathers = _ring_gathers(n, rings)
        out = np.empty(count, source.dtype)
        for piece, inside, places in gathers:
            out[places] = source.read_diagonals(piece.box.facet, piece.diagonals, piece.box.rows)[inside]
        return out
    runs: dict[tuple[int, int], Array] = {}
    for facet in FACETS:
        middle, step = CENTRE_RING[facet] * n, CENTRE_STEP[facet]
        diagonals = range(rings.start - middle, rings.stop - middle)
        for diagonal, easting, values in source.ring_runs(facet, diagonals, range(-n, n)):
            if step == 0:
                # The half west of longitude 0 ends the ring.
                runs[middle + diagonal, 8], values = values[: (1 - easting) // 2], values[(1 - easting) // 2 :]
            runs[middle + diagonal, step] = values
    first, stop = ring_start(n, np.array([rings.start, rings.stop])).tolist()
    return np.concatenate([runs[key] for key in sorted(runs)], out=buffers.empty((stop - first,), source.dtype))


@lru_cache(maxsize=4)
def _ring_gathers(nside: int, rings: range) -> tuple[int, list[tuple["_Slice", Array, Indices]]]:
    """How many pixels the rings have and, for each facet, which of its diagonals' values go where."""
    first, stop = ring_start(nside, np.array([rings.start, rings.stop])).tolist()
    crossed = ((box, overlap(rings, _rings_of(nside, box))) for box in whole_facets(nside))
    pieces = [_Slice.of(nside, box, own) for box, own in crossed if own]
    return stop - first, [(piece, piece.pixels()[2], _index_slices(nside, [piece]) - first) for piece in pieces]


def _read_box(box: Box, source: Source) -> Array:
    return source.read(box).reshape(-1)


def _flat(
    index: Callable[[int, int, Indices, Indices], Indices],
    nside: int,
    facet: int,
    rows: Indices,
    cols: Indices,
) -> Indices:
    return index(nside, facet, rows, cols).reshape(-1)


def _rings_of(nside: int, box: Box) -> range:
    return hull(CENTRE_RING[box.facet] * nside + diagonal for diagonal in ends(box.diagonals))


@dataclass(frozen=True)
class _Slice:
    """The pixels of a box that lie on some of its diagonals."""

    box: Box
    diagonals: range

    @classmethod
    def of(cls, nside: int, box: Box, rings: range) -> "_Slice":
        middle = CENTRE_RING[box.facet] * nside
        diagonals = range(rings.start - middle, rings.stop - middle)
        rows = overlap(box.rows, range(box.cols.start - diagonals[-1], box.cols.stop - diagonals[0]))
        return cls(Box(box.facet, rows, box.cols), diagonals)

    def pixels(self) -> tuple[Indices, Indices, Array]:
        """Row, column, and whether that is in the box, laid out as `Source.read_diagonals` has them."""
        rows = range_to_array(self.box.rows)[::-1]
        cols = range_to_array(self.diagonals)[:, None] + rows
        return (
            np.broadcast_to(rows, cols.shape),
            cols,
            (cols >= self.box.cols.start) & (cols < self.box.cols.stop),
        )


def _read_slices(slices: list[_Slice], source: Source) -> Array:
    values = [source.read_diagonals(each.box.facet, each.diagonals, each.box.rows)[each.pixels()[2]] for each in slices]
    return np.concatenate(values, dtype=source.dtype)


def _index_slices(nside: int, slices: list[_Slice]) -> Indices:
    indices = []
    for each in slices:
        rows, cols, inside = each.pixels()
        indices.append(pixels_to_ring(nside, each.box.facet, rows[inside], cols[inside]))
    return np.concatenate(indices)
