"""The region of a mask, a MOC, a region file or a credible region, on a grid that need not be its own."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from hpxtool.geometry.facets import is_power_of_two, level_of, pixel_count, pixels_to_nested, whole_facets
from hpxtool.limits import MAX_LEVEL, MAX_ROTATED_TESTS
from hpxtool.model.cells import CellSource
from hpxtool.model.masks import mask_at_nside
from hpxtool.model.skymap import SkyFrame
from hpxtool.model.source import Source
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import Rotation, frame_title
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.lookup import pixel_lookup
from hpxtool.sky.range_set import RangeSet
from hpxtool.sky.region import CentreRegion
from hpxtool.types import Array

_UNNAMED = SkyFrame()
_J2000 = ("ICRS", "FK5 2000")  # these differ by 0.02 arcseconds, and files seldom tell them apart
_CELL_WIDTH = 0.68  # radians at nside 1: no cell is narrower

# When a region is put on another grid by the centres of its cells, these hold for each cell's length of its edge:
_LOST_CELLS = 1 / 8  # the area that falls outside, while as much is gained
_TESTED_CELLS = 40  # the number of centres that are tested
_MIN_CELLS = 1 << 12  # enough for the area of a small region to be right to a per cent


def grid_rotation(own_frame: SkyFrame, frame: SkyFrame, owner: str) -> Rotation:
    """Return the rotation of a mask's pixels from their own frame to another."""
    is_same_frame = frame_title(own_frame) in _J2000 and frame_title(frame) in _J2000
    return Rotation.between(own_frame, own_frame if is_same_frame else frame, owner)


class MaskRegion(CentreRegion):
    """The pixels that a mask covers by half or, where the two grids share no edges, those whose centres it holds."""

    def __init__(
        self, mask: Source, name: str = "the mask", own_frame: SkyFrame = _UNNAMED, frame: SkyFrame = _UNNAMED
    ) -> None:
        """`frame` is the frame in which the mask is used."""
        self.mask, self.name = mask, name
        self._rotation = grid_rotation(own_frame, frame, name)
        self._at_nside: Callable[[int], Source] = cache(partial(mask_at_nside, mask))
        self.has_quick_relation = isinstance(mask, CellSource) and is_power_of_two(mask.nside)

    def has_grid_of(self, nside: int) -> bool:
        """Return whether the pixels of one of the two grids are made of whole pixels of the other."""
        low, high = sorted((nside, self.mask.nside))
        return not self._rotation and high % low == 0 and is_power_of_two(high // low)

    def pixels(self, nside: int) -> Source:
        return self._at_nside(nside) if self.has_grid_of(nside) else super().pixels(nside)

    def cells(self, level: int, within: RangeSet | None = None) -> RangeSet:
        if not self.has_grid_of(1 << level):
            return super().cells(level, within)
        if 1 << level < self.mask.nside:
            return RangeSet.of_mask(self.pixels(1 << level))
        return self._ranges.at_level(level)

    def close_cells(self, extra_levels: int, max_loss: float) -> tuple[RangeSet, float]:
        """Return the mask as cells of the frame in which it is used, and about what fraction of its area they miss.

        On another grid, the cells are `extra_levels` deeper than the mask's own, or more if they would miss more than
        `max_loss`. They are larger if there would be too many.
        """
        own = self._ranges
        if self.has_grid_of(1) or not own.count:
            return own, 0
        # Lengths are in sides of a facet. The cells of any one size are about as many as would line the edge.
        counts = np.sum([[len(cells) for _, cells in batch.largest_cells()] for batch in own.batches()], axis=0)
        edge = max(4 * count / 2**level for level, count in enumerate(reversed(counts.tolist())))
        area = own.count / 4**own.level
        enough = max(math.log2(_LOST_CELLS * edge / area / max_loss), math.log2(_MIN_CELLS / area) / 2)
        level = min(max(math.ceil(enough), own.deepest_level + extra_levels), MAX_LEVEL)
        while min(_TESTED_CELLS * edge * 2**level, pixel_count(1 << level)) > MAX_ROTATED_TESTS:
            level -= 1
        return self.cells(level), _LOST_CELLS * edge / 2**level / area

    def contains(self, directions: Directions) -> Array:
        grid = HealpixGrid(self.mask.nside)
        pixels = grid.nearest(self._rotation.inverse(directions).flattened())
        (values,) = pixel_lookup(grid, [[self.mask]], *pixels).read([self.mask])
        return np.asarray(values.reshape(directions.shape))

    def relation_to(self, discs: Discs) -> tuple[Array, Array]:
        import healpy  # slow to import, and a mask on the map's own grid never needs it

        # A disc lies in the cell under its centre and that cell's neighbours, if no cell is narrower than its radius.
        level = math.floor(math.log2(_CELL_WIDTH / discs.safe_radii.max()))
        level = min(level, MAX_LEVEL if is_power_of_two(self.mask.nside) else self._ranges.level - 2)
        if level < 0:
            return np.ones(len(discs.radii), bool), np.zeros(len(discs.radii), bool)
        grid, centres = HealpixGrid(1 << level), self._rotation.inverse(Directions.of_vectors(discs.centres))
        under = pixels_to_nested(grid.nside, *grid.to_facets(*grid.nearest(centres)))
        under, places = np.unique(under, return_inverse=True)
        around = healpy.get_all_neighbours(grid.nside, under, nest=True)
        is_touched, is_inside = self._ranges.relation_to(level, np.vstack([under, np.where(around < 0, under, around)]))
        return np.take(is_touched.any(axis=0), places), np.take(is_inside.all(axis=0), places)

    def discs(self) -> Discs:
        """Return discs around the mask's cells, or else around the boxes where it may be true, without reading it."""
        if isinstance(self.mask, CellSource):
            return Discs.around_mask(self.mask).rotate(self._rotation)
        boxes = [box for facet in whole_facets(self.mask.nside) for box in self.mask.occupied(facet)]
        return Discs.around_boxes(self.mask.nside, boxes).rotate(self._rotation)

    @cached_property
    def _ranges(self) -> RangeSet:
        """The mask in its own frame. If its nside is no power of two, these are finer cells that lie close to it."""
        if is_power_of_two(self.mask.nside):
            return RangeSet.of_mask(self.mask)
        return RangeSet.of_mask(MaskRegion(self.mask).pixels(4 << level_of(self.mask.nside)))
