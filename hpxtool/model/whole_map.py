"""Reading the whole of a map into memory, once it has been reduced to the size of a picture."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hpxtool.geometry.facets import CENTRE_RING, Box, ring_start, whole_facets
from hpxtool.io.long_arrays import LoadedRange
from hpxtool.io.threads import ordered_map
from hpxtool.model.full_sky import RingSource
from hpxtool.model.reduction import ReducedSource
from hpxtool.model.source import BLOCK_SIDE, Source
from hpxtool.types import Array

_BAND_BYTES = 32 << 20
_MIN_BAND_SIDE = 128  # smaller squares cost more in Python than they save in system calls


class _MemorySource(Source):
    def __init__(self, like: Source) -> None:
        super().__init__(like.nside, like.dtype, like.null)
        self.facets = np.empty((12, like.nside, like.nside), like.dtype)

    def view(self, box: Box) -> Array:
        return self.facets[box.facet, box.rows.start : box.rows.stop, box.cols.start : box.cols.stop]

    def read_into(self, box: Box, out: Array) -> None:
        out[...] = self.view(box)


def read_reduced_map(source: ReducedSource) -> Source:
    """Return a source with the same values in memory.

    A ring-ordered input is read in bands of whole rings, each of which holds a row of squares around the sky. Reading
    each square by itself would take a system call for every ring.
    """
    stored, result = source.source, _MemorySource(source)
    band_side = _BAND_BYTES // (8 * stored.nside * stored.dtype.itemsize)
    by_bands = isinstance(stored, RingSource) and band_side >= max(_MIN_BAND_SIDE, source.factor)
    side = max((min(band_side, BLOCK_SIDE) if by_bands else BLOCK_SIDE) // source.factor, 1)
    side = min(side, source.nside)
    rows: dict[int, list[Box]] = {}
    for square in (square for facet in whole_facets(source.nside) for square in facet.tiles(side)):
        middle_ring = CENTRE_RING[square.facet] * source.nside + square.cols.start - square.rows.start
        rows.setdefault(middle_ring, []).append(square)

    def read_row(middle_ring: int, squares: Sequence[Box]) -> None:
        reader = source
        if by_bands and isinstance(stored, RingSource):
            rings = np.clip(source.factor * np.array([middle_ring - side, middle_ring + side]), 1, 4 * stored.nside)
            band = LoadedRange(stored.values, range(*ring_start(stored.nside, rings).tolist()), 2 * BLOCK_SIDE)
            reader = ReducedSource(RingSource(stored.nside, band, stored.null), source.nside, source.reduction)
        for square in squares:
            reader.read_into(square, result.view(square))

    list(ordered_map((partial(read_row, *row) for row in sorted(rows.items())), 2))
    return result
