"""Maps that are held in memory whole, and reading a map into one."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hpxtool.geometry.facets import CENTRE_RING, Box, ring_start, whole_facets
from hpxtool.io.long_arrays import LoadedRange
from hpxtool.io.threads import ordered_map
from hpxtool.model.cells import pixels_to_keys
from hpxtool.model.full_sky import RingSource
from hpxtool.model.resolution import ReducedSource
from hpxtool.model.source import BLOCK_SIDE, Source
from hpxtool.types import Array, Indices

_BAND_BYTES = 32 << 20
_MIN_BAND_SIDE = 128  # smaller squares cost more in Python than they save in system calls


class MemorySource(Source):
    """An array of the shape (12, nside, nside), in either byte order."""

    def __init__(self, facets: Array, null: int | None) -> None:
        super().__init__(facets.shape[1], facets.dtype.newbyteorder(">"), null)
        self.facets = facets

    def strip_height(self, facet: int) -> int:
        return 256

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        return np.asarray(self.facets.take(pixels_to_keys(self.nside, facets, rows, cols)))

    def take_cost(self, *, scattered: bool) -> float:
        return 0

    def view(self, box: Box) -> Array:
        return self.facets[box.facet, box.rows.start : box.rows.stop, box.cols.start : box.cols.stop]

    def read_into(self, box: Box, out: Array) -> None:
        out[...] = self.view(box)


def read_whole_map(source: Source) -> Source:
    """Return a source with the same values in memory.

    A ring-ordered map, at its own nside or a lower one, is read in bands of whole rings, each of which holds a row of
    squares around the sky. Reading each square by itself would take a system call for every ring.
    """
    stored = source.source if isinstance(source, ReducedSource) else source
    factor = stored.nside // source.nside
    result = MemorySource(np.empty((12, source.nside, source.nside), source.dtype), source.null)
    # A map that is not reduced leaves less memory for the bands.
    band_side = _BAND_BYTES // (1 if factor > 1 else 2) // (8 * stored.nside * stored.dtype.itemsize)
    by_bands = isinstance(stored, RingSource) and band_side >= max(_MIN_BAND_SIDE, factor)
    side = max((min(band_side, BLOCK_SIDE) if by_bands else BLOCK_SIDE) // factor, 1)
    side = min(side, source.nside)
    rows: dict[int, list[Box]] = {}
    for square in (square for facet in whole_facets(source.nside) for square in facet.tiles(side)):
        middle_ring = CENTRE_RING[square.facet] * source.nside + square.cols.start - square.rows.start
        rows.setdefault(middle_ring, []).append(square)

    def read_row(middle_ring: int, squares: Sequence[Box]) -> None:
        reader = source
        if by_bands and isinstance(stored, RingSource):
            rings = np.clip(factor * np.array([middle_ring - side, middle_ring + side]), 1, 4 * stored.nside)
            band = LoadedRange(stored.values, range(*ring_start(stored.nside, rings).tolist()), 2 * BLOCK_SIDE)
            reader = RingSource(stored.nside, band, stored.null)
            if isinstance(source, ReducedSource):
                reader = ReducedSource(reader, source.nside, source.merging)
        for square in squares:
            reader.read_into(square, result.view(square))

    list(ordered_map((partial(read_row, *row) for row in sorted(rows.items())), 2))
    return result
