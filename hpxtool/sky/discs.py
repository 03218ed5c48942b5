"""Discs on the sky: the disc that encloses a region, and the tiles of a map that lie near some discs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hpxtool.geometry.facets import Box, nested_to_pixels, pixel_size
from hpxtool.geometry.footprints import Footprint
from hpxtool.model.cells import cells_where, keys_to_pixels, pixels_to_keys
from hpxtool.model.source import Source
from hpxtool.sky.directions import Directions, separation
from hpxtool.sky.frames import Rotation
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.range_set import RangeSet
from hpxtool.types import Array, Indices

Disc = tuple[float, float, float]
"""Longitude, latitude and radius, in degrees."""

_CELL_RADIUS = 1.07  # radians at nside 1: no corner of a cell is further from its centre
_MAX_SEARCHED_DISCS = 20_000
_SAMPLED_CELLS = 2048
_MAX_COVERING_CELLS = 4096


@dataclass(frozen=True)
class Discs:
    """An array of discs, which together cover some region."""

    centres: Array
    """Unit vectors, with x, y and z along the first axis."""
    radii: Array
    """In radians."""

    @classmethod
    def of_degrees(cls, lon: Array | float, lat: Array | float, radius: float) -> "Discs":
        centres = Directions.of_degrees(lon, lat).vectors().reshape(3, -1)
        return cls(centres, np.full(centres.shape[1], math.radians(radius)))

    @classmethod
    def around_rectangles(
        cls, nside: int, facets: Indices, top: Indices, bottom: Indices, left: Indices, right: Indices
    ) -> "Discs":
        """Return a disc around each rectangle of pixels. Row `bottom` and column `right` are excluded."""
        grid = HealpixGrid(nside)
        centres = grid.directions(*grid.from_facets(facets, (top + bottom) / 2, (left + right) / 2)).vectors()
        return cls.around_cell_centres(centres, nside / np.maximum(bottom - top, right - left))

    @classmethod
    def around_cell_centres(cls, centres: Array, nsides: Array | float) -> "Discs":
        """Return a disc around each cell, given its centre as a unit vector and its nside."""
        return cls(centres, np.broadcast_to(_CELL_RADIUS / nsides, centres.shape[1:]))

    @classmethod
    def around_cells(cls, nside: int, facets: Indices, rows: Indices, cols: Indices) -> "Discs":
        return cls.around_rectangles(nside, facets, rows, rows + 1, cols, cols + 1)

    @classmethod
    def around_mask(cls, mask: Source) -> "Discs":
        """Return discs around the pixels of a mask. Pixels are merged to keep the discs few."""
        parts = []
        for cells in cells_where(mask, mask.has_data):
            nside, (facets, rows, cols) = cells.nside, cells.pixels()
            while len(rows) > _MAX_COVERING_CELLS and nside % 2 == 0:
                nside //= 2
                keys = np.sort(pixels_to_keys(nside, facets, rows // 2, cols // 2))  # `unique` is far slower
                facets, rows, cols = keys_to_pixels(nside, keys[np.diff(keys, prepend=-1) > 0])
            parts.append(cls.around_cells(nside, facets, rows, cols))
        return cls.concatenate(parts)

    @classmethod
    def around_boxes(cls, nside: int, boxes: Iterable[Box]) -> "Discs":
        return cls.around_rectangles(nside, *_box_edges(boxes))

    @classmethod
    def around_footprint(cls, footprint: Footprint) -> "Discs":
        nside = footprint.nside
        return cls.concatenate(
            [cls.around_cells(nside, np.full(len(rows), facet), rows, cols) for facet, rows, cols in footprint]
        )

    @classmethod
    def whole_sky(cls) -> "Discs":
        return cls(np.array([[1.0], [0.0], [0.0]]), np.array([np.pi]))

    @classmethod
    def concatenate(cls, parts: list["Discs"]) -> "Discs":
        centres = np.hstack([np.empty((3, 0)), *(part.centres for part in parts)])
        return cls(centres, np.hstack([np.empty(0), *(part.radii for part in parts)]))

    @property
    def safe_radii(self) -> Array:
        """Radii that hold the discs in any frame. A change of the kind of latitude on the Earth stretches them."""
        return 1.01 * self.radii

    def rotate(self, rotation: Rotation) -> "Discs":
        return Discs(rotation.rotate_vectors(self.centres), self.radii)

    def overlaps(self, other: "Discs") -> Array:
        """Return whether each disc touches its counterpart in `other`, which may also be a single disc."""
        is_near: Array = separation(self.centres, other.centres) <= self.radii + other.radii
        return is_near

    def enclosing(self) -> "Discs":
        """Return one disc around all the discs, within a few per cent of the smallest possible."""
        stride = len(self.radii) // _MAX_SEARCHED_DISCS + 1
        centres, radii, centre = self.centres[:, ::stride], self.radii[::stride], self.centres[:, :1]
        # Take ever shorter steps towards the furthest disc.
        for step in range(2, 200):
            furthest = centres[:, [(separation(centres, centre) + radii).argmax()]]
            moved = centre + (furthest - centre) / step
            centre = moved / length if (length := np.linalg.norm(moved)) > 1e-6 else centre
        return Discs(centre, (separation(self.centres, centre) + self.radii).max(keepdims=True))

    def to_degrees(self, rotation: Rotation) -> Disc:
        """Return a single disc in degrees, in the frame that `rotation` leads to."""
        lon, lat = rotation(Directions.of_vectors(self.centres)).degrees()
        return lon.item(), lat.item(), min(math.degrees(self.radii.item()), 180)


def rough_enclosing_disc(cells: RangeSet) -> Disc | None:
    """Return a disc around a sample of `cells`, or None if they surround the sphere's centre evenly.

    The disc is centred on the sample's bounding box in x, y and z, so it is wider than that of `Discs.enclosing`.
    It is kept because its numbers are written into the properties of a HiPS.
    """
    nside = 1 << cells.level
    ends = np.r_[cells.starts, cells.stops - 1]  # so that a small island is not missed
    sample = np.r_[cells.sample_cells(_SAMPLED_CELLS), ends[:: len(ends) // _SAMPLED_CELLS + 1]]
    points = Discs.around_cells(nside, *nested_to_pixels(nside, sample)).centres
    centre = (points.min(axis=1, keepdims=True) + points.max(axis=1, keepdims=True)) / 2
    if not (length := np.linalg.norm(centre)):
        return None
    radius = np.degrees(separation(points, centre / length).max()) + pixel_size(nside)
    lon, lat = Directions.of_vectors(centre / length).degrees()
    return lon.item(), lat.item(), float(radius)


def tiles_near(nside: int, boxes: Iterable[Box], discs: Discs, side: int) -> list[Box]:
    """Return the aligned tiles of `side` pixels in which one of `boxes` may touch one of `discs`, sorted by facet."""
    edges, count = _box_edges(boxes), len(discs.radii)
    # Each column pairs a rectangle (facet, top, bottom, left, right) with the index of a disc.
    # Rectangles that touch their disc are halved until each lies in one tile.
    pairs = np.vstack([np.repeat(edges, count, axis=1), np.tile(np.arange(count), edges.shape[1])])
    found = [np.empty((3, 0), np.int64)]
    while pairs.size:
        paired_discs = Discs(discs.centres[:, pairs[5]], discs.radii[pairs[5]])
        pairs = pairs[:, Discs.around_rectangles(nside, *pairs[:5]).overlaps(paired_discs)]
        in_one_tile = (pairs[[1, 3]] // side == (pairs[[2, 4]] - 1) // side).all(axis=0)
        found.append(np.unique(pairs[[0, 1, 3]][:, in_one_tile] // [[1], [side], [side]], axis=1))
        pairs = _halve_spans(_halve_spans(pairs[:, ~in_one_tile], 1, side), 3, side)
    return [
        Box(facet, range(row, min(row + side, nside)), range(col, min(col + side, nside)))
        for facet, row, col in (np.unique(np.hstack(found), axis=1).T * [1, side, side]).tolist()
    ]


def _halve_spans(pairs: Indices, start_row: int, side: int) -> Indices:
    """Split each span that crosses a multiple of `side`. Its start is in `start_row` of `pairs`, and its stop below."""
    first, last = pairs[start_row] // side, (pairs[start_row + 1] - 1) // side
    crosses = first < last
    lower, upper = pairs.copy(), pairs[:, crosses]
    lower[start_row + 1, crosses] = upper[start_row] = (first + last + 1)[crosses] // 2 * side
    return np.hstack([lower, upper])


def _box_edges(boxes: Iterable[Box]) -> Indices:
    """Return the facet, top, bottom, left and right of the boxes that are not empty, as five rows."""
    edges = [(box.facet, box.rows.start, box.rows.stop, box.cols.start, box.cols.stop) for box in boxes if box]
    return np.array(edges, np.int64).reshape(-1, 5).T
