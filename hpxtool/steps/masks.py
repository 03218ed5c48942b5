"""The steps that make a map blank outside a mask (`--mask`) or a region (`--region`, `--box` and `--credible`)."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from hpxtool.geometry.facets import is_power_of_two, whole_facets
from hpxtool.model.converted import converted
from hpxtool.model.masks import inverted, is_true, mask_at_nside, masked_columns, true_pixels
from hpxtool.model.planes import total_planes
from hpxtool.model.skymap import Field, SkyFrame, SkyMap
from hpxtool.model.source import Source
from hpxtool.sky.areas import CentreMask
from hpxtool.sky.credible import probability_column
from hpxtool.sky.credible_pixels import credible_mask
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import Rotation, frame_title
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.lookup import pixel_lookup
from hpxtool.sky.range_set import RangeSet
from hpxtool.sky.regions import RegionSettings
from hpxtool.steps import step
from hpxtool.steps.nside import flattened
from hpxtool.types import Array

_MAX_ROTATED_NSIDE = 2048
_J2000 = ("ICRS", "FK5 2000")  # these differ by 0.02 arcseconds, and files seldom tell them apart


def with_mask(sky: SkyMap, mask: SkyMap, *, is_inverted: bool) -> SkyMap:
    """Return the map, blank except where the first column of `mask` is true or above zero."""
    column, notes = mask.columns[0], []
    if total_planes(mask) > 1:
        notes.append(f"The mask is {column.name}, the first column of {mask.name}.")
    if (sky.frame.name is None) != (mask.frame.name is None):
        unnamed, named = (mask, sky) if mask.frame.name is None else (sky, mask)
        notes.append(f"{unnamed.name} names no frame, so that of {named.name} was assumed: {frame_title(named.frame)}.")
    frames = (mask.frame, sky.frame) if mask.frame.name and sky.frame.name else (SkyFrame(), SkyFrame())

    @cache
    def kept_at(nside: int) -> Source:
        if not sky.has_multi_order_input:
            kept = mask_on_grid(true_pixels(column), *frames, nside, mask.name)
            return inverted(kept) if is_inverted else kept
        # A multi-order map has far too many pixels at its finest nside to test each, so the mask becomes cells too.
        is_same_grid = _has_same_grid(*frames, mask.nside, nside, mask.name)
        tested = min(nside, mask.nside if is_same_grid else max(1 << mask.nside.bit_length() - 1, _MAX_ROTATED_NSIDE))
        cells = RangeSet.of_mask(mask_on_grid(true_pixels(column), *frames, tested, mask.name), lambda _: None)
        return mask_at_nside((cells.complement() if is_inverted else cells).to_mask(), nside)

    history = f"blanked where a mask is {'true' if is_inverted else 'false'}."
    return _masked(flattened(sky), kept_at).with_history(history).with_notes(*notes)


@step
def _masked(sky: SkyMap, kept_at: Callable[[int], Source]) -> SkyMap:
    return replace(sky, columns=masked_columns(sky.columns, kept_at))


@step
def as_truth_values(sky: SkyMap) -> SkyMap:
    """Replace the values of each mask by 1 where they are above 0, and otherwise by 0, so that no mean hides a 1."""
    columns = []
    for column in sky.columns:
        if column.meaning.is_mask and column.field.code != "L" and column.meaning.rule != "or":
            source = converted(column.source, np.dtype(">f4"), None, partial(is_true, column))
            column = column.with_values(source, column.meaning)
        columns.append(column)
    return replace(sky, columns=columns)


def _rotation(old_frame: SkyFrame, frame: SkyFrame, owner: str) -> Rotation:
    is_same_frame = frame_title(old_frame) in _J2000 and frame_title(frame) in _J2000
    return Rotation.between(old_frame, old_frame if is_same_frame else frame, owner)


def _has_same_grid(old_frame: SkyFrame, frame: SkyFrame, old_nside: int, nside: int, owner: str) -> bool:
    """Return whether the pixels of one grid are made of whole pixels of the other."""
    low, high = sorted((nside, old_nside))
    return not _rotation(old_frame, frame, owner) and high % low == 0 and is_power_of_two(high // low)


def mask_on_grid(mask: Source, old_frame: SkyFrame, frame: SkyFrame, nside: int, owner: str) -> Source:
    """Return a mask at another nside or in another frame. `owner` names its file.

    A pixel is kept if the mask covers half of it or, where the two grids share no edges, if the mask holds its centre.
    """
    if _has_same_grid(old_frame, frame, mask.nside, nside, owner):
        return mask_at_nside(mask, nside)
    grid, rotation = HealpixGrid(mask.nside), _rotation(old_frame, frame, owner)

    def contains(directions: Directions) -> Array:
        pixels = grid.nearest(rotation.inverse(directions).flattened())
        (values,) = pixel_lookup(grid, [[mask]], *pixels).read([mask])
        return np.asarray(values.reshape(directions.shape))

    boxes = [box for facet in whole_facets(mask.nside) for box in mask.occupied(facet)]
    return CentreMask(nside, contains, Discs.around_boxes(mask.nside, boxes).rotate(rotation))


def within_region(sky: SkyMap, region: RegionSettings) -> SkyMap:
    """Return a partial map of exactly the pixels of a region."""
    if area := region.area(sky, sky.frame):
        kept: Source = CentreMask(sky.nside, area.contains, area.discs())
    else:
        assert region.credible is not None
        kept = credible_mask(probability_column(sky, "--credible"), region.credible)
    if not any(values.size for values, _ in kept.valid_values()):
        sky = sky.with_notes(f"No pixel of {sky.name} has its centre in {region.description}, so none has data.")
    sky = _masked(sky, lambda _: kept).with_history(f"kept only the pixels of {region.description}.")
    return replace(sky, index=sky.index or Field("PIXEL", "K")).with_notes(*region.notes(sky.frame))
