"""Making one block of an output array, in any arrangement, from another array or from any sources.

The variables of an output, whose blocks are made only as they are written, and the shape of those blocks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise, product
from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.formats.arrays.arrangement import LARGEST_SQUARE, Arrangement, square_move
from hpxtool.formats.arrays.array_map import ArrayMap, all_sources, unchanged_arrays
from hpxtool.formats.arrays.chunk_cache import CachedVariable
from hpxtool.formats.arrays.encoding import Packing, with_room_for_blanks
from hpxtool.formats.arrays.plane_sources import Decoding, StoredPlane, plane_source
from hpxtool.formats.arrays.variables import (
    CHUNK_BYTES,
    Shape,
    Spans,
    Variable,
    even_chunks,
    full_spans,
    shape_of,
    slices_of,
)
from hpxtool.geometry.facets import Box, ring_start
from hpxtool.geometry.ranges import hull, range_to_array, split, within
from hpxtool.io.output import Output
from hpxtool.model.cells import indices_to_pixels, own_cells, pixels_to_keys
from hpxtool.model.column_groups import ColumnGroup
from hpxtool.model.skymap import SkyMap
from hpxtool.model.source import Source
from hpxtool.types import Array, DType, Indices
from hpxtool.writing.partial_pixels import listing, pixels_to_visit
from hpxtool.writing.table_order import read_rings

SMALL_SKY = 1 << 20
"""Up to this many pixels, one table moves a whole plane."""

_GATHERED_SIDE = 256


@dataclass(frozen=True)
class BlocksFromSources:
    sources: Sequence[Source]
    """One for each plane, with the last axis running fastest."""
    leading: Shape
    dtype: DType
    target: Arrangement

    def read(self, spans: Spans) -> Array:
        planes, piece = spans[: len(self.leading)], spans[len(self.leading) :]
        sources = [
            self.sources[int(np.ravel_multi_index(index, self.leading)) if index else 0] for index in product(*planes)
        ]
        return _read_piece(sources, self.dtype, self.target, piece).reshape(shape_of(spans))


@dataclass(frozen=True)
class BlocksFromArray:
    """The stored values only change places, so that they stay bit for bit."""

    chunked: CachedVariable
    stored: Arrangement
    target: Arrangement
    fill: object

    def read(self, spans: Spans) -> Array:
        count = len(spans) - len(self.target.shape)
        planes, piece, dtype = spans[:count], spans[count:], self.chunked.variable.dtype
        if self.stored.matches(self.target):
            return self.chunked.read_once(spans)
        if piece == full_spans(self.target.shape) and self.stored.count <= SMALL_SKY:
            places = _places(self.stored, self.target)
            values = self._moved(planes, full_spans(self.stored.shape), places, piece)
            if self.stored.has_gaps:
                values.reshape(-1, len(places))[:, places < 0] = self.fill
            return values
        if self.stored.kind == self.target.kind == "listed":
            places = _places(self.stored, self.target)[slices_of(piece)]
            values = np.stack([StoredPlane(self.chunked, at).take(places.clip(0)) for at in product(*planes)])
            values[:, places < 0] = self.fill
            return values.reshape(shape_of(spans))
        if not (self.stored.has_squares and self.target.has_squares):
            decoding = Decoding(dtype, absent=self.fill)
            sources = [plane_source(self.stored, StoredPlane(self.chunked, at), decoding) for at in product(*planes)]
            return _read_piece(sources, dtype, self.target, piece).reshape(shape_of(spans))
        out = np.empty(shape_of(spans), dtype)
        for square, place in self.target.squares(piece):
            move = square_move(self.stored.order, self.target.order, len(square.rows))
            values = self._moved(planes, self.stored.spans_of(square), move, place)
            if place == piece:
                return values
            out[slices_of(full_spans(shape_of(planes))) + tuple(map(within, place, piece))] = values
        return out

    def _moved(self, planes: Spans, old: Spans, places: Indices, new: Spans) -> Array:
        values = self.chunked.read_once((*planes, *old)).reshape(*shape_of(planes), -1)
        return values.take(places, axis=-1, mode="wrap").reshape(shape_of((*planes, *new)))  # the fastest mode


@lru_cache(maxsize=1)
def _places(stored: Arrangement, target: Arrangement) -> Indices:
    return stored.places_of(target)


def _read_piece(sources: Sequence[Source], dtype: DType, target: Arrangement, piece: Spans) -> Array:
    """Each box is taken from every source before the next, as the columns of one table like it."""
    out, n = np.empty((len(sources), *shape_of(piece)), dtype), target.nside
    if target.kind == "faces":
        for at, facet in enumerate(piece[0]):
            box = target.turn.box_at(n, facet, *piece[1:])
            for source, plane in zip(sources, out, strict=True):
                plane[at] = target.turn.apply(source.read(box))
    elif target.kind == "nested":
        for square, (run,) in target.squares(piece):
            move = square_move("west-cw", "nested", len(square.rows))
            for source, plane in zip(sources, out, strict=True):
                plane[within(run, piece[0])] = source.read(square).take(move, mode="wrap")
    elif target.kind == "ring":
        starts = ring_start(n, range_to_array(range(1, 4 * n)))
        rings = hull(np.searchsorted(starts, [piece[0][0], piece[0][-1]], side="right").tolist())
        first = piece[0].start - int(starts[rings.start - 1])
        for source, plane in zip(sources, out, strict=True):
            plane[:] = read_rings(rings, source)[first : first + len(plane)]
    else:
        for cells in split(piece[0], _GATHERED_SIDE**2, piece[0].start):
            _gather(sources, target, cells, out[:, within(cells, piece[0])])
    return out


def _gather(sources: Sequence[Source], target: Arrangement, cells: range, out: Array) -> None:
    assert target.indices is not None
    facets, rows, cols = indices_to_pixels(target.nside, target.ordering, target.indices[cells.start : cells.stop])
    if all(own := [own_cells(source) for source in sources]):
        keys = pixels_to_keys(target.nside, facets, rows, cols)
        for source, held, plane in zip(sources, filter(None, own), out, strict=True):
            plane[:] = held.look_up(keys, source.blank)
        return
    tiles = (facets * target.nside + rows // _GATHERED_SIDE) * target.nside + cols // _GATHERED_SIDE
    order = np.argsort(tiles, kind="stable")
    for start, stop in pairwise([*np.flatnonzero(np.diff(tiles[order], prepend=-1)).tolist(), len(order)]):
        here = order[start:stop]
        spans = (range(int(each[here].min()), int(each[here].max()) + 1) for each in (rows, cols))
        box = Box(int(facets[here[0]]), *spans)
        places = (rows[here] - box.rows.start) * len(box.cols) + cols[here] - box.cols.start
        for source, plane in zip(sources, out, strict=True):
            plane[here] = source.read(box).take(places)


_LARGEST_BLOCK = 16 << 20
_LEAST_PIXELS = 64 * 64
_INDEX_BYTES = 4  # at the least
_ADVICE = "For less, use a lower --nside."


def bundles_of(sky: SkyMap) -> list[ColumnGroup]:
    return list(dict.fromkeys(column.source.bundle for column in sky.columns if column.source.bundle))


def cell_arrangement(sky: SkyMap, output: Output, *, partial: bool) -> Arrangement:
    """A list of cells stays that list. Otherwise a partial map lists the cells where any plane has data."""
    if not partial:
        return Arrangement(sky.nside, sky.ordering)
    held = unchanged_arrays(sky)
    if held and held.arrangement.indices is not None and held.arrangement.has_gaps:
        if held.arrangement.order == sky.ordering:
            return held.arrangement
        import healpy

        renumber = healpy.ring2nest if sky.ordering == "nested" else healpy.nest2ring
        return Arrangement(sky.nside, sky.ordering, np.sort(renumber(sky.nside, held.arrangement.indices)))
    sources = all_sources(held) if held else [column.source for column in sky.columns]
    if (pixels := pixels_to_visit(sources)) > output.max_size:  # even counting them would take too long
        output.check_size(pixels * _INDEX_BYTES, _ADVICE)
    listed = listing(sources, sky.ordering, lists_blanks=sky.lists_blanks)
    output.check_size(listed.rows * _INDEX_BYTES, _ADVICE)
    if not listed.rows:
        raise InputError(f"{sky.name} has no pixel with data, so a partial map would list none. Pass --full.")
    return Arrangement(sky.nside, sky.ordering, np.concatenate([rows()[0] for rows in listed.parts(SMALL_SKY)]))


def moved(held: ArrayMap, variable: Variable, target: Arrangement, dims: tuple[str, ...], *, in_runs: bool) -> Variable:
    """`in_runs` is for a file that has no chunks, where a block should be few long runs."""
    stored, leading = held.arrangement, held.leading(variable)
    if stored.has_gaps and target.kind != "listed":
        variable = with_room_for_blanks(held.owner, variable)
    blocks = BlocksFromArray(
        CachedVariable(variable, held.cache), stored, target, Packing.of(held.owner, variable).fill
    )
    lengths, depths, itemsize = tuple(leading.values()), variable.chunks[: len(leading)], variable.dtype.itemsize
    is_local = stored.matches(target) or (stored.has_squares and target.has_squares)
    follows = "zarr" in variable.storage and not in_runs  # a chunk of netCDF may be too small for a file of its own
    tract = None
    if is_local:
        room = (_LARGEST_BLOCK if variable.is_chunked else CHUNK_BYTES) // itemsize // prod(depths)
        pixels = min(prod(variable.chunks[len(leading) :]), LARGEST_SQUARE**2) if follows else room
        piece = target.piece_shape(min(pixels, max(room, _LEAST_PIXELS)), in_runs=in_runs)
    else:
        piece = target.piece_shape(SMALL_SKY, in_runs=in_runs)
        tract = (*depths, *target.shape)
    is_by_table = piece == target.shape and stored.count <= SMALL_SKY
    plane_bytes = itemsize * (max(stored.count, target.count) if is_by_table else prod(piece))
    depths = _divided(depths, plane_bytes, _LARGEST_BLOCK if is_local or is_by_table else CHUNK_BYTES)
    if not follows and is_by_table and depths == variable.chunks[: len(leading)]:
        counts = tuple(-(-length // depth) for length, depth in zip(lengths, depths, strict=True))
        times = even_chunks(counts, plane_bytes * prod(depths))
        depths, tract = tuple(min(a * b, length) for a, b, length in zip(depths, times, lengths, strict=True)), None
    shape, chunks = (*lengths, *target.shape), (*depths, *piece)
    return replace(variable, dims=(*leading, *dims), shape=shape, blocks=blocks, chunks=chunks, tract=tract)


def drawn(
    name: str,
    sources: Sequence[Source],
    leading: dict[str, int],
    dtype: DType,
    target: Arrangement,
    dims: tuple[str, ...],
    *,
    in_runs: bool,
    bundles: Sequence[ColumnGroup],
) -> Variable:
    """Where columns are `bundles`, every variable has the same pieces, and a block holds all planes of one."""
    lengths = tuple(leading.values())
    pixels = min(
        [_LARGEST_BLOCK // 8 if in_runs else SMALL_SKY]
        + [min(each.pixels_at_once, each.block_side**2) // len(bundles) or 1 for each in bundles]
    )
    piece = target.piece_shape(pixels, in_runs=in_runs)
    depths = even_chunks(lengths, prod(piece) * dtype.itemsize, *[4 * _LARGEST_BLOCK] * bool(bundles))
    blocks = BlocksFromSources(sources, lengths, dtype, target)
    return Variable(name, (*leading, *dims), (*lengths, *target.shape), dtype, blocks, (*depths, *piece))


def _divided(depths: Shape, plane_bytes: int, budget: int) -> Shape:
    """Divisors, so that no block lies across two chunks."""
    fitting = even_chunks(depths, plane_bytes, budget)
    return tuple(
        next(each for each in range(most, 0, -1) if depth % each == 0)
        for depth, most in zip(depths, fitting, strict=True)
    )
