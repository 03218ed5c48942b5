"""Maps that are held in memory whole, and reading a map into one."""

from functools import partial

import numpy as np

from hpxtool.geometry.facets import Box, whole_facets
from hpxtool.io.threads import ordered_map
from hpxtool.model.cells import pixels_to_keys
from hpxtool.model.source import BLOCK_SIDE, Source
from hpxtool.types import Array, Indices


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
    """Return a source with the same values in memory."""
    result = MemorySource(np.empty((12, source.nside, source.nside), source.dtype), source.null)
    squares = (square for facet in whole_facets(source.nside) for square in facet.tiles(BLOCK_SIDE))
    list(ordered_map((partial(source.read_into, square, result.view(square)) for square in squares), 2))
    return result
