"""Applying `--mask`, and the region options of the commands that keep exactly the pixels of a region."""

from dataclasses import replace

import numpy as np

from hpxtool.geometry.facets import is_power_of_two, whole_facets
from hpxtool.model.masks import inverted, mask_at_nside, masked, true_pixels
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
from hpxtool.sky.regions import RegionSettings
from hpxtool.types import Array

_J2000 = ("ICRS", "FK5 2000")  # these differ by 0.02 arcseconds, and files seldom tell them apart


def with_mask(sky: SkyMap, mask: SkyMap, *, is_inverted: bool) -> SkyMap:
    """Return the map, blank except where the first column of `mask` is true or above zero."""
    column, notes = mask.columns[0], []
    if len(mask.columns) > 1:
        notes.append(f"The mask is {column.name}, the first column of {mask.name}.")
    if (sky.frame.name is None) != (mask.frame.name is None):
        unnamed, named = (mask, sky) if mask.frame.name is None else (sky, mask)
        notes.append(f"{unnamed.name} names no frame, so that of {named.name} was assumed: {frame_title(named.frame)}.")
    frames = (mask.frame, sky.frame) if mask.frame.name and sky.frame.name else (SkyFrame(), SkyFrame())
    kept = mask_on_grid(true_pixels(column), *frames, sky.nside, mask.name)
    history = f"blanked where a mask is {'true' if is_inverted else 'false'}."
    sky = masked(sky, inverted(kept) if is_inverted else kept)
    return replace(sky, is_masked=True).with_history(history).with_notes(*notes)


def mask_on_grid(mask: Source, old_frame: SkyFrame, frame: SkyFrame, nside: int, owner: str) -> Source:
    """Return a mask at another nside or in another frame. `owner` names its file.

    A pixel is kept if the mask covers half of it or, where the two grids share no edges, if the mask holds its centre.
    """
    is_same_frame = frame_title(old_frame) in _J2000 and frame_title(frame) in _J2000
    rotation = Rotation.between(old_frame, old_frame if is_same_frame else frame, owner)
    low, high = sorted((nside, mask.nside))
    if not rotation and high % low == 0 and is_power_of_two(high // low):
        return mask_at_nside(mask, nside)
    grid = HealpixGrid(mask.nside)

    def contains(directions: Directions) -> Array:
        pixels = grid.nearest(rotation.inverse(directions).flattened())
        (values,) = pixel_lookup(grid, [[mask]], *pixels).read([mask])
        return np.asarray(values.reshape(directions.shape))

    boxes = [box for facet in whole_facets(mask.nside) for box in mask.occupied(facet)]
    return CentreMask(nside, contains, Discs.around_boxes(mask.nside, boxes).rotate(rotation))


def within_region(sky: SkyMap, region: RegionSettings, unmasked: SkyMap) -> SkyMap:
    """Return a partial map of exactly the pixels of a region. A credible region is that of `unmasked`."""
    if area := region.area(sky, sky.frame):
        kept: Source = CentreMask(sky.nside, area.contains, area.discs())
    else:
        assert region.credible is not None
        kept = credible_mask(probability_column(unmasked, "--credible"), region.credible)
    if not any(values.size for values, _ in kept.valid_values()):
        sky = sky.with_notes(f"No pixel of {sky.name} has its centre in {region.description}, so none has data.")
    sky = masked(sky, kept).with_history(f"kept only the pixels of {region.description}.")
    return replace(sky, index=sky.index or Field("PIXEL", "K")).with_notes(*region.notes(sky.frame))
