"""`Region`, the one kind of object for a disc, a box, a credible region, a mask, a MOC or a region file.

A region gives its pixels in two ways. `pixels` tests them as they are read, in flat memory. `cells` lists them at a
cost that follows the region's edge, which suits a map of large cells and any depth.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce

import numpy as np

from hpxtool.errors import emit_notes
from hpxtool.geometry.facets import Box, is_power_of_two, level_of, nested_to_pixels, pixel_size, whole_facets
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.ranges import range_to_array
from hpxtool.io.stopping import check_stop
from hpxtool.limits import MAX_EDGE_SQUARES
from hpxtool.model.cells import has_large_cells
from hpxtool.model.masks import MASK_DTYPE, inverted, masked_source
from hpxtool.model.source import Source
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs, tiles_near
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import pixel_centres
from hpxtool.sky.range_set import RangeSet
from hpxtool.types import Array, Indices

_SQUARE_LEVELS = 3  # testing the 64 pixels of a square is quicker than dividing it further
_ENOUGH_SQUARES = 1 << 16  # for an edge that cannot be followed to the last level anyway
_TESTS_AT_ONCE = 1 << 16
_BLOCK_SIDE = 128
_MIN_TILE_SIDE = 32


class Region(ABC):
    """A part of the sky, as the pixels of maps in one frame see it."""

    @abstractmethod
    def pixels(self, nside: int) -> Source:
        """Return the mask of the pixels that belong to the region."""

    @abstractmethod
    def cells(self, level: int, within: RangeSet | None = None) -> RangeSet:
        """Return the same pixels as ranges. Those outside `within` may be wrong, which saves the work of finding them.

        If the edge is too long to follow to `level`, a note says how closely it was followed.
        """

    def mask_for(self, source: Source) -> Source:
        """Return the mask to apply to a source. For a list of large cells it is a list, so that none is expanded."""
        if has_large_cells(source) and is_power_of_two(source.nside):
            return self.cells(level_of(source.nside), RangeSet.of_mask(source)).to_mask()
        return self.pixels(source.nside)

    def add_to_footprint(self, footprint: Footprint) -> None:
        self.pixels(footprint.nside).add_to_footprint(footprint)


class Intersection(Region):
    """The pixels that belong to each of several regions."""

    def __init__(self, regions: Sequence[Region]) -> None:
        self._regions = regions

    def pixels(self, nside: int) -> Source:
        return reduce(masked_source, (region.pixels(nside) for region in self._regions))

    def cells(self, level: int, within: RangeSet | None = None) -> RangeSet:
        common = within or RangeSet.whole_sky(level)
        for region in self._regions:
            common = common.intersection(region.cells(level, common))
        return common


class Complement(Region):
    """The pixels that do not belong to a region."""

    def __init__(self, region: Region) -> None:
        self._region = region

    def pixels(self, nside: int) -> Source:
        return inverted(self._region.pixels(nside))

    def cells(self, level: int, within: RangeSet | None = None) -> RangeSet:
        return self._region.cells(level, within).complement()


class CentreRegion(Region):
    """A region to which a pixel belongs if its centre does."""

    name: str
    """How a message refers to the region."""
    has_quick_relation = True
    """Whether `relation_to` needs no preparation that would cost more than testing the pixels of a small cut-out."""

    @abstractmethod
    def contains(self, directions: Directions) -> Array:
        """Return whether each position lies in the region. This is the only test of membership."""

    @abstractmethod
    def relation_to(self, discs: Discs) -> tuple[Array, Array]:
        """Return whether each disc may touch the region, and whether it surely lies inside. This only saves tests."""

    @abstractmethod
    def discs(self) -> Discs:
        """Return discs that cover the region."""

    def pixels(self, nside: int) -> Source:
        return _CentreMask(nside, self)

    def cells(self, level: int, within: RangeSet | None = None) -> RangeSet:
        # The squares on the edge are divided level by level, and those inside or outside are settled at once.
        parts, edge = [RangeSet.union(0, [])], np.arange(12, dtype=np.int64)
        last, coarsest = max(level - _SQUARE_LEVELS, 0), level
        for now in range(last + 1):
            is_wanted, is_whole = (within or RangeSet.whole_sky(0)).relation_to(now, edge)
            edge, is_whole = edge[is_wanted], is_whole[is_wanted]
            is_touched, is_inside = self._relation_to_cells(now, edge)
            parts.append(RangeSet.from_cells(now, edge[is_inside]))
            edge, is_whole = edge[is_touched & ~is_inside], is_whole[is_touched & ~is_inside]

            # An edge has twice as many squares at each level. If they would be too many, stop dividing, except
            # where `within` has smaller cells.
            if len(edge) > _ENOUGH_SQUARES and len(edge) << last - now > MAX_EDGE_SQUARES:
                coarsest = min(coarsest, now + _SQUARE_LEVELS)
            is_done = (now == last) | (is_whole & (coarsest < level))
            parts += self._tested(now, edge[is_done], min(now + _SQUARE_LEVELS, level))
            edge = _children(edge[~is_done], 1)
        if coarsest < level:
            emit_notes(
                [
                    f"The edge of {self.name} has too many pixels at nside {1 << level}, so it was followed to within "
                    f"{3600 * pixel_size(1 << coarsest):.3g} arcsec."
                ]
            )
        return RangeSet.union(level, parts)

    def _relation_to_cells(self, level: int, cells: Indices) -> Array:
        found = [np.empty((2, 0), bool)]
        for start in range(0, len(cells), _TESTS_AT_ONCE):
            check_stop()
            pixels = nested_to_pixels(1 << level, cells[start : start + _TESTS_AT_ONCE])
            found.append(np.array(self.relation_to(Discs.around_cells(1 << level, *pixels))))
        return np.hstack(found)

    def _tested(self, level: int, squares: Indices, pixel_level: int) -> Iterable[RangeSet]:
        """Yield the pixels of some squares whose centres lie in the region."""
        mask, step = _CentreMask(1 << pixel_level, self), _TESTS_AT_ONCE >> 2 * _SQUARE_LEVELS
        for start in range(0, len(squares), step):
            check_stop()
            pixels = _children(squares[start : start + step], pixel_level - level)
            is_kept = mask.take(*nested_to_pixels(mask.nside, pixels)).astype(bool)
            yield RangeSet.from_cells(pixel_level, pixels[is_kept])


def _children(cells: Indices, levels: int) -> Indices:
    """Return the nested indices of the parts of some cells, a number of levels deeper."""
    return ((cells[:, None] << 2 * levels) + np.arange(1 << 2 * levels)).reshape(-1)


class _CentreMask(Source):
    """The mask of the pixels whose centres lie in a region."""

    def __init__(self, nside: int, region: CentreRegion) -> None:
        super().__init__(nside, MASK_DTYPE, 0)
        self._grid, self._region = HealpixGrid(nside), region

    def occupied(self, box: Box) -> Iterable[Box]:
        return filter(None, (box & tile for tile in self._tiles[box.facet]))

    def read_into(self, box: Box, out: Array) -> None:
        out[...] = 0
        blocks = [block for part in self.occupied(box) for block in part.tiles(_BLOCK_SIDE)]
        is_touched, is_inside = np.ones(len(blocks), bool), np.zeros(len(blocks), bool)
        if self._region.has_quick_relation and self.nside > _BLOCK_SIDE and blocks:
            is_touched, is_inside = self._region.relation_to(Discs.around_boxes(self.nside, blocks))
        for block, touches, lies_inside in zip(blocks, is_touched, is_inside, strict=True):
            if lies_inside:
                out[block.within(box)] = 1
            elif touches:
                centres = self._grid.directions(*pixel_centres(self._grid.window_of(block)))
                out[block.within(box)] = self._region.contains(centres)

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        if len(diagonals) > _BLOCK_SIDE or not self._region.has_quick_relation:
            return super().read_diagonals(facet, diagonals, rows)
        # The boxes around a few diagonals would hold many times their pixels.
        eastwards = range_to_array(rows)[::-1]
        cols = np.clip(range_to_array(diagonals)[:, None] + eastwards, 0, self.nside - 1)
        return self.take(np.array([facet]), eastwards, cols)

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        ys, xs = self._grid.from_facets(facets, rows, cols)
        return self._region.contains(self._grid.directions(ys + 0.5, xs + 0.5)).astype(MASK_DTYPE)

    def take_cost(self, *, scattered: bool) -> float:
        return 0

    @cached_property
    def _tiles(self) -> list[list[Box]]:
        """The tiles of each facet that the region may touch. Their size grows with its area, so that they stay few."""
        discs = self._region.discs()
        width = math.sqrt(min(float((discs.radii**2).sum()), 1)) * self.nside
        side = 1 << max(int(width / 8), _MIN_TILE_SIDE).bit_length() - 1
        tiles = tiles_near(self.nside, whole_facets(self.nside), discs, side)
        return [[tile for tile in tiles if tile.facet == facet] for facet in range(12)]
