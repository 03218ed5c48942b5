"""The cells of many shapes in ICRS, which mocpy finds, and the level at which their area is right.

mocpy includes every cell that a shape touches, so the area is too large by a strip along the edges. The strip is half
as wide at each level.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpxtool.errors import InputError
from hpxtool.geometry.facets import level_of, pixel_size
from hpxtool.io.stopping import check_stop
from hpxtool.limits import MAX_LEVEL, MAX_SHAPE_EDGE_CELLS
from hpxtool.sky.range_set import RangeSet
from hpxtool.types import Array

_TOLERANCE = 0.02
_SMALLEST_RADIUS = 0.1 / 3600  # degrees: mocpy loses a smaller shape in rounding, below the next level
_DEEPEST_SAFE_LEVEL = 22
_STRIP_WIDTH = 0.7  # in cells
_LEVELS_PER_PIXEL = 4  # so that the strip seldom decides whether a shape covers half of a pixel
_QUICK_EDGE_CELLS = 1 << 19  # about a second
_DISCS_AT_ONCE = 4096


class Outline(NamedTuple):
    """One shape, or several discs."""

    radii: Array
    """About how far each reaches from its centre, in degrees."""
    moc: Callable[[int], Any]
    """Returns the `mocpy.MOC` at a level."""


def disc_outlines(lon: Array, lat: Array, radii: Array) -> list[Outline]:
    """Return discs in batches, between which a command can be stopped. All angles are degrees."""
    from astropy.units import deg
    from mocpy import MOC

    def moc(part: slice, level: int) -> Any:
        if radii[part].max() >= 180:
            return MOC.new_empty(level).complement()
        lons, lats = lon[part] * deg, lat[part] * deg
        # The first is for discs of a few cells, and would list every cell inside a large one.
        strategy = "small_cones" if radii[part].max() < 8 * pixel_size(1 << level) else "large_cones"
        return MOC.from_cones(lons, lats, radius=radii[part] * deg, max_depth=level, union_strategy=strategy)

    parts = [slice(start, start + _DISCS_AT_ONCE) for start in range(0, len(radii), _DISCS_AT_ONCE)]
    return [Outline(radii[part], partial(moc, part)) for part in parts]


def cells_of_moc(moc: Any) -> RangeSet:
    """Return the cells of a `mocpy.MOC`."""
    level = int(moc.max_order)
    starts, stops = (moc.to_depth29_ranges.view(np.int64) >> 2 * (MAX_LEVEL - level)).reshape(-1, 2).T
    return RangeSet(level, starts.copy(), stops.copy())


@dataclass(frozen=True)
class Shapes:
    """The union of some shapes, or else the whole sky, without the excluded shapes."""

    name: str
    included: Sequence[Outline]
    excluded: Sequence[Outline] = ()
    aim: float = 0.95 * _TOLERANCE
    """The error to aim for. That of discs can be predicted closely, but mocpy adds more around other shapes."""

    def cells(self, level: int) -> RangeSet:
        """Return the cells at this level. Raise InputError if there would be too many."""
        if level > (deepest := self._deepest_level(MAX_SHAPE_EDGE_CELLS)):
            raise InputError(
                f"The edges of the shapes in {self.name} would have too many cells at nside {1 << level}. Pass an "
                f"--nside of at most {1 << deepest}."
            )
        if level > _DEEPEST_SAFE_LEVEL and self._radii([*self.included, *self.excluded]).min() < _SMALLEST_RADIUS:
            raise InputError(f"{self.name} has a shape with a radius below 0.1 arcsec, which is too small for mocpy.")
        kept = _union(self.included, level) if self.included else RangeSet.whole_sky(level)
        return kept.intersection(_union(self.excluded, level).complement()) if self.excluded else kept

    def cells_for(self, nside: int | None) -> tuple[RangeSet, str]:
        """Return cells whose area is right to 2%, or else a note too. If it is quick, they are finer than `nside`."""
        radii = self._radii(self.included or self.excluded)
        deepest, quick = self._deepest_level(MAX_SHAPE_EDGE_CELLS), self._deepest_level(_QUICK_EDGE_CELLS)
        # This is the level that discs would need. Narrow shapes and holes need more, which the first result shows.
        level = math.ceil(math.log2(2 * _STRIP_WIDTH * pixel_size(1) * radii.sum() / (radii**2).sum() / self.aim))
        if nside is not None:
            level = max(level, min(level_of(nside) + _LEVELS_PER_PIXEL, quick))
        while True:
            cells = self.cells(level := min(max(level, 1), deepest))
            # One level up, the strip is twice as wide.
            measured = cells if self.included else cells.complement()
            strip = measured.at_level(level - 1).count * 4 - measured.count
            error = strip / measured.count if measured.count else math.inf if level < quick else 0
            if error <= self.aim or (error <= _TOLERANCE and level == deepest):
                return cells, ""
            if level == deepest:
                return cells, (
                    f"The shapes in {self.name} are too many or too narrow for cells finer than nside {1 << level}, so "
                    f"their area is wrong by about {error:.0%}."
                )
            level = quick if error == math.inf else level + math.ceil(math.log2(error / self.aim))

    def _deepest_level(self, edge_cells: int) -> int:
        """Return the level at which the edges pass through at most this many cells."""
        length = 2 * math.pi * self._radii([*self.included, *self.excluded]).sum()
        return min(max(math.floor(math.log2(edge_cells * pixel_size(1) / length)), 1), MAX_LEVEL)

    @staticmethod
    def _radii(outlines: Sequence[Outline]) -> Array:
        # A disc that is wider than a hemisphere has the edge of the smaller disc that it leaves.
        radii = np.concatenate([outline.radii for outline in outlines])
        return np.asarray(np.minimum(radii, np.maximum(180 - radii, 1)))


def _union(outlines: Sequence[Outline], level: int) -> RangeSet:
    def cells_of(outline: Outline) -> RangeSet:
        check_stop()
        return cells_of_moc(outline.moc(level))

    return RangeSet.union(level, map(cells_of, outlines))
