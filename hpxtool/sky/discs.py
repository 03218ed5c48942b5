"""Which part of the sky a column fills, and which part of a map lies near some discs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hpxtool.geometry.facets import Box
from hpxtool.geometry.footprints import Footprint
from hpxtool.model.cells import CellSource
from hpxtool.model.skymap import Column
from hpxtool.reprojection.interpolation import true_floats
from hpxtool.sky.directions import separation
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.types import Array, Indices

_MOST_SEARCHED = 20_000
_CELL_RADIUS = 1.07  # radians, times the nside: no corner of a cell is further from its centre


@dataclass(frozen=True)
class Discs:
    centres: Array
    """Unit vectors, with x, y and z along the first axis."""
    radii: Array
    """In radians."""

    @classmethod
    def of_rectangles(
        cls, nside: int, facets: Indices, top: Indices, bottom: Indices, left: Indices, right: Indices
    ) -> "Discs":
        """Each stops before its row `bottom` and its column `right`."""
        grid = HealpixGrid(nside)
        centres = grid.directions(*grid.from_facets(facets, (top + bottom) / 2, (left + right) / 2)).vectors()
        return cls.round_cells(centres, nside / np.maximum(bottom - top, right - left))

    @classmethod
    def round_cells(cls, centres: Array, nsides: Array | float) -> "Discs":
        return cls(centres, np.broadcast_to(_CELL_RADIUS / nsides, centres.shape[1:]))

    @classmethod
    def of_cells(cls, nside: int, facets: Indices, rows: Indices, cols: Indices) -> "Discs":
        return cls.of_rectangles(nside, facets, rows, rows + 1, cols, cols + 1)

    @classmethod
    def of_boxes(cls, nside: int, boxes: Iterable[Box]) -> "Discs":
        return cls.of_rectangles(nside, *_edges(boxes))

    @classmethod
    def whole_sky(cls) -> "Discs":
        return cls(np.array([[1.0], [0.0], [0.0]]), np.array([np.pi]))

    @classmethod
    def joined(cls, parts: list["Discs"]) -> "Discs":
        centres = np.hstack([np.empty((3, 0)), *(part.centres for part in parts)])
        return cls(centres, np.hstack([np.empty(0), *(part.radii for part in parts)]))

    def touch(self, other: "Discs") -> Array:
        """Whether each touches its counterpart in `other`, or the only one there."""
        is_near: Array = separation(self.centres, other.centres) <= self.radii + other.radii
        return is_near

    def enclosing(self) -> "Discs":
        """One disc round them all, within a few per cent of the smallest."""
        stride = len(self.radii) // _MOST_SEARCHED + 1
        centres, radii, centre = self.centres[:, ::stride], self.radii[::stride], self.centres[:, :1]
        # Ever shorter steps towards whatever is furthest.
        for step in range(2, 200):
            furthest = centres[:, [(separation(centres, centre) + radii).argmax()]]
            moved = centre + (furthest - centre) / step
            centre = moved / length if (length := np.linalg.norm(moved)) > 1e-6 else centre
        return Discs(centre, (separation(self.centres, centre) + self.radii).max(keepdims=True))


def cells_from(column: Column, least: float = -np.inf) -> Iterator[tuple[int, Indices, Indices, Indices]]:
    """The cells whose true value is at least `least`, some at a time: their nside, facets, rows and columns."""
    source = column.source
    if isinstance(source, CellSource):
        for part in (part for cells in source.levels for part in cells.parts()):
            chosen = true_floats(column, part.values) >= least
            facets, rows, cols = (each[chosen] for each in part.pixels())
            yield part.nside, facets, rows, cols
        return
    for block in source.blocks():
        rows, cols = np.nonzero(true_floats(column, source.read(block)) >= least)
        yield source.nside, np.full(len(rows), block.facet), rows + block.rows.start, cols + block.cols.start


def mark_from(footprint: Footprint, column: Column, least: float) -> None:
    for nside, facets, rows, cols in cells_from(column, least):
        for facet in np.unique(facets).tolist():
            here = facets == facet
            footprint.add_squares(facet, rows[here], cols[here], footprint.nside // nside)


def tiles_near(nside: int, boxes: Iterable[Box], discs: Discs, side: int) -> list[Box]:
    """The aligned tiles of `side` pixels in which some of `boxes` may touch one of `discs`, facet by facet."""
    edges, count = _edges(boxes), len(discs.radii)
    # Each column is a rectangle and the number of a disc. Those that touch are halved until they lie in one tile.
    pairs = np.vstack([np.repeat(edges, count, axis=1), np.tile(np.arange(count), edges.shape[1])])
    found = [np.empty((3, 0), np.int64)]
    while pairs.size:
        own = Discs(discs.centres[:, pairs[5]], discs.radii[pairs[5]])
        pairs = pairs[:, Discs.of_rectangles(nside, *pairs[:5]).touch(own)]
        is_done = (pairs[[1, 3]] // side == (pairs[[2, 4]] - 1) // side).all(axis=0)
        found.append(np.unique(pairs[[0, 1, 3]][:, is_done] // [[1], [side], [side]], axis=1))
        pairs = _halved(_halved(pairs[:, ~is_done], 1, side), 3, side)
    return [
        Box(facet, range(row, min(row + side, nside)), range(col, min(col + side, nside)))
        for facet, row, col in (np.unique(np.hstack(found), axis=1).T * [1, side, side]).tolist()
    ]


def _halved(pairs: Indices, at: int, side: int) -> Indices:
    """Cut each span from row `at` to the next at a multiple of `side`, if it crosses one."""
    first, last = pairs[at] // side, (pairs[at + 1] - 1) // side
    lower, upper = pairs.copy(), pairs[:, first < last]
    lower[at + 1, first < last] = upper[at] = (first + last + 1)[first < last] // 2 * side
    return np.hstack([lower, upper])


def _edges(boxes: Iterable[Box]) -> Indices:
    listed = [(box.facet, box.rows.start, box.rows.stop, box.cols.start, box.cols.stop) for box in boxes if box]
    return np.array(listed, np.int64).reshape(-1, 5).T
