"""Which part of the sky a column fills, and which part of a map lies near some discs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpxtool.geometry.facets import FACETS, Box
from hpxtool.geometry.footprints import Footprint
from hpxtool.numerics.types import Array, Indices
from hpxtool.reprojection.directions import separation
from hpxtool.reprojection.healpix_grid import HealpixGrid
from hpxtool.reprojection.interpolation import true_floats
from hpxtool.sources.cells import CellSource
from hpxtool.sources.skymap import Column

CELL_RADIUS = 1.07  # radians, times the nside: no corner of a cell is further from its centre


@dataclass(frozen=True)
class Discs:
    centres: Array
    """Unit vectors, with x, y and z along the first axis."""
    radii: Array
    """In radians."""

    @classmethod
    def of_cells(cls, nside: int, facets: Indices, rows: Indices, cols: Indices) -> "Discs":
        grid = HealpixGrid(nside)
        centres = grid.directions(*grid.from_facets(facets, rows + 0.5, cols + 0.5)).vectors()
        return cls(centres, np.full(len(rows), CELL_RADIUS / nside))

    @classmethod
    def joined(cls, parts: list["Discs"]) -> "Discs":
        centres = np.hstack([np.empty((3, 0)), *(part.centres for part in parts)])
        return cls(centres, np.hstack([np.empty(0), *(part.radii for part in parts)]))

    def enclosing(self) -> "Discs":
        """One disc round them all, within a few per cent of the smallest."""
        centre = self.centres[:, :1]
        # Ever shorter steps towards whatever is furthest.
        for step in range(2, 200):
            furthest = self.centres[:, [(separation(self.centres, centre) + self.radii).argmax()]]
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


def boxes_near(nside: int, discs: Discs, side: int) -> list[Box]:
    """The tiles of `side` pixels, a power of two, that may touch any of `discs`, in nested order."""
    grid, size = HealpixGrid(nside), max(1 << (nside - 1).bit_length(), side)
    which = np.repeat(np.arange(len(discs.radii)), len(FACETS))
    facets = np.tile(FACETS, len(discs.radii))
    rows = cols = np.zeros_like(facets)
    while True:
        middles = ((starts + np.minimum(starts + size, nside)) / 2 for starts in (rows, cols))
        centres = grid.directions(*grid.from_facets(facets, *middles)).vectors()
        reach = discs.radii[which] + CELL_RADIUS * min(size / nside, 1)
        near = (separation(centres, discs.centres[:, which]) <= reach) & (rows < nside) & (cols < nside)
        which, facets, rows, cols = which[near], facets[near], rows[near], cols[near]
        if size == side:
            break
        size //= 2
        which, facets = np.repeat(which, 4), np.repeat(facets, 4)
        rows, cols = (rows[:, None] + [0, 0, size, size]).ravel(), (cols[:, None] + [0, size, 0, size]).ravel()
    return [
        Box(facet, range(row, min(row + side, nside)), range(col, min(col + side, nside)))
        for facet, row, col in dict.fromkeys(zip(facets.tolist(), rows.tolist(), cols.tolist(), strict=True))
    ]
