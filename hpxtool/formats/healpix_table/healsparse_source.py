"""Sources for healsparse maps, which are nested maps of which only some large squares (coverage pixels) are stored."""

from collections.abc import Iterator

import numpy as np

from hpxtool.geometry.facets import Box, pixel_count
from hpxtool.io.long_arrays import LongArray
from hpxtool.model.cells import indices_to_pixels
from hpxtool.model.full_sky import NestedSource
from hpxtool.types import Array, Indices


class HealsparseSource(NestedSource):
    """A nested map that is blank outside its stored squares."""

    def __init__(self, nside: int, stored: LongArray, null: int | None, side: int, starts: Indices) -> None:
        """`starts` has the index in `stored` of each square of `side` by `side` pixels. The square at 0 is blank."""
        super().__init__(nside, _FullSkyView(stored, pixel_count(nside), side**2, starts), null)
        self.run_ordering = None  # a run must lie within one stored square
        self._side = side
        self._squares = indices_to_pixels(nside // side, "nested", np.flatnonzero(starts))

    @property
    def tile_side(self) -> int:
        return min(super().tile_side, self._side)

    def occupied(self, box: Box) -> Iterator[Box]:
        facets, rows, cols = self._squares
        wanted = box.coarser(self._side)
        near = (facets == box.facet) & (rows >= wanted.rows.start) & (rows < wanted.rows.stop)
        near &= (cols >= wanted.cols.start) & (cols < wanted.cols.stop)
        for row, col in zip(rows[near].tolist(), cols[near].tolist(), strict=True):
            yield box & Box(box.facet, range(row, row + 1), range(col, col + 1)).finer(self._side)

    def read_into(self, box: Box, out: Array) -> None:
        if next(self.occupied(box), None) is None:
            out[...] = self.blank
        else:
            super().read_into(box, out)


class _FullSkyView(LongArray):
    """The stored squares as one full-sky array in nested ordering. A run must lie within one square."""

    def __init__(self, stored: LongArray, size: int, square_size: int, starts: Indices) -> None:
        self.dtype = stored.dtype
        self.size = size
        self._stored = stored
        self._square_size = square_size
        self._starts = starts

    def read_into(self, starts: Indices, out: Array) -> None:
        squares, places = np.divmod(starts, self._square_size)
        self._stored.read_into(self._starts[squares] + places, out)
