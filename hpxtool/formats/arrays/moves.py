"""Making one block of an output array, in any arrangement, from another array or from any sources."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, product

import numpy as np

from hpxtool.formats.arrays.arrangement import Arrangement, square_move
from hpxtool.formats.arrays.chunk_cache import Chunked
from hpxtool.formats.arrays.plane_sources import Decoding, StoredPlane, plane_source
from hpxtool.formats.arrays.variables import Shape, Spans, shape_of, slices_of, whole
from hpxtool.geometry.facets import Box, ring_start
from hpxtool.numerics.ranges import hull, numbers, split, within
from hpxtool.numerics.types import Array, DType, Indices
from hpxtool.sources.cells import indices_to_pixels, own_cells, pixels_to_keys
from hpxtool.sources.source import Source
from hpxtool.writing.runs import read_rings

SMALL_SKY = 1 << 20
"""Up to this many pixels, one table moves a whole plane."""

_GATHERED_SIDE = 256


@dataclass(frozen=True)
class FromSources:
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
class FromArray:
    """The stored values only change places, so that they stay bit for bit."""

    chunked: Chunked
    stored: Arrangement
    target: Arrangement
    fill: object

    def read(self, spans: Spans) -> Array:
        count = len(spans) - len(self.target.shape)
        planes, piece, dtype = spans[:count], spans[count:], self.chunked.variable.dtype
        if self.stored.matches(self.target):
            return self.chunked.read_once(spans)
        if piece == whole(self.target.shape) and self.stored.count <= SMALL_SKY:
            places = _places(self.stored, self.target)
            values = self._moved(planes, whole(self.stored.shape), places, piece)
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
            out[slices_of(whole(shape_of(planes))) + tuple(map(within, place, piece))] = values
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
        starts = ring_start(n, numbers(range(1, 4 * n)))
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
