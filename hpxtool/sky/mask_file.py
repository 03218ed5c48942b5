"""A file of `--mask` or `--exclude` as one map sees it: its column, its frame, and its plane for each of the map's."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hpxtool.errors import warn
from hpxtool.geometry.facets import SKY_SQUARE_DEGREES, is_power_of_two, level_of, pixel_count
from hpxtool.model.axes import Axis
from hpxtool.model.masks import sky_fraction, true_pixels
from hpxtool.model.planes import planes_by_variable
from hpxtool.model.skymap import Column, SkyFrame, SkyMap
from hpxtool.sky.frames import frame_title
from hpxtool.sky.mask_region import MaskRegion

_UNNAMED_AXIS = re.compile(r"element|axis\d+")  # of a plain array
_AREA_TOLERANCE = 0.05
_MANY_PIXELS = 100_000  # so many pixel centres measure the area of a mask to much better than that


class MaskFile:
    """The first variable of `mask`, which keeps the pixels of `sky` where it is true or above zero."""

    def __init__(self, mask: SkyMap, sky: SkyMap, has_selected_planes: bool) -> None:
        self._name, self._sky = mask.name, sky
        first, planes = mask.columns[0], next(planes_by_variable(mask))
        self.notes: list[str] = []
        if len(mask.variables()) > 1:
            advice = "pass it alone" if mask.name.startswith("<") else f"write '{mask.name}[NAME]'"
            self.notes.append(f"The mask is {first.variable}, the first column of {mask.name}. For another, {advice}.")
        if (sky.frame.name is None) != (mask.frame.name is None):
            unnamed, named = (mask, sky) if mask.frame.name is None else (sky, mask)
            self.notes.append(
                f"{unnamed.name} names no frame, so that of {named.name} was assumed: {frame_title(named.frame)}."
            )
        frames = (mask.frame, sky.frame) if mask.frame.name and sky.frame.name else (SkyFrame(), SkyFrame())
        self.region: Callable[[int], MaskRegion] = lru_cache(1)(
            lambda plane: MaskRegion(true_pixels(planes[plane]), mask.name, *frames)
        )
        """Returns the region of one plane of the mask."""

        # For each axis of the mask: the map's axes that match it, and the place of each of their planes.
        self._axes = first.plane.axes if first.plane else ()
        is_bare = all(_UNNAMED_AXIS.fullmatch(own.name) and not own.is_described for own in self._axes)
        if is_bare and [own.length for own in self._axes] == [axis.length for axis in sky.axes]:
            self._axes = tuple(replace(own, name=axis.name) for own, axis in zip(self._axes, sky.axes, strict=True))
        self._places = [
            {axis: places for axis in sky.axes if (places := _places(axis, own, has_selected_planes))}
            for own in self._axes
        ]
        self.differs_by_plane = any(own.length > 1 and self._places[at] for at, own in enumerate(self._axes))
        variables = [each[0] for each in sky.variables() if not each[0].field.is_helper]
        for own, matches in zip(self._axes, self._places, strict=True):
            lacking = [each for each in variables if not (each.plane and matches.keys() & set(each.plane.axes))]
            if own.length > 1 and lacking:
                warn(
                    f"{lacking[0].variable} in {sky.name} does not have the same {own.name} axis as {mask.name}, so "
                    f"only the first plane of that mask was used for it: {own.label(0)}. Choose the plane of the mask "
                    "beforehand, or mask the map before you select or collapse its planes."
                )

    def plane_for(self, column: Column) -> int:
        """Return the number of the mask's plane for a column of the map."""
        position = dict(zip(column.plane.axes, column.plane.index, strict=True)) if column.plane else {}
        index = [next((each[axis][at] for axis, at in position.items() if axis in each), 0) for each in self._places]
        return int(np.ravel_multi_index(index, [axis.length for axis in self._axes])) if index else 0

    def area_note(self, *, is_removed: bool) -> str:
        """Return a note if the map's whole pixels have quite another area than a finer mask."""
        region, nside = self.region(self.plane_for(self._sky.columns[0])), self._sky.nside
        if region.mask.nside <= nside:
            return ""
        own = sky_fraction(region.mask)
        # Where the mask is removed, a small remainder matters as much as a small mask.
        smaller = min(own, 1 - own) if is_removed else own
        if region.has_grid_of(nside):
            found = sky_fraction(region.pixels(nside))
        elif smaller * pixel_count(nside) > _MANY_PIXELS:
            return ""
        elif is_power_of_two(nside):
            found = region.cells(level_of(nside)).sky_fraction
        else:
            found = sky_fraction(region.pixels(nside))
        if abs(found - own) <= _AREA_TOLERANCE * smaller:
            return ""
        return (
            f"{self._name} covers {own * SKY_SQUARE_DEGREES:.6g} square degrees, but in whole pixels of nside {nside} "
            f"it covers {found * SKY_SQUARE_DEGREES:.6g}. For a closer match, first raise the map's nside with "
            "`hpxtool convert --nside`, or that of a footprint with `hpxtool moc --nside`."
        )


def _places(axis: Axis, own: Axis, has_selected_planes: bool) -> list[int] | None:
    """Return the place on the mask's axis `own` of each plane of the map's `axis`, or None unless all have one."""
    if axis.collapsed_by or (axis.name.lower() != own.name.lower() and not (axis.has_dates and own.has_dates)):
        return None
    if not (axis.is_described and own.is_described):
        numbers = [axis.number(at) for at in range(axis.length)]
        if axis.length == own.length:
            return numbers if sorted(numbers) == list(range(own.length)) else list(range(axis.length))
        return numbers if has_selected_planes and max(numbers) < own.length else None

    # As text, dates are equal whatever their units, and numbers whatever their precision.
    wanted, present = ([each.value_text(at) for at in range(each.length)] for each in (axis, own))
    if wanted == present:
        return list(range(axis.length))
    place_of = {text: at for at, text in enumerate(present)}
    if len(place_of) < len(present) or not place_of.keys() >= set(wanted):
        return None
    return [place_of[text] for text in wanted]
