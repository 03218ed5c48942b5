"""The credible regions of a probability map, for the contours of a plot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpxtool.errors import OptionError
from hpxtool.geometry.facets import pixel_size
from hpxtool.limits import MAX_CONTOURS
from hpxtool.model.cells import cells_where
from hpxtool.model.converted import as_floats
from hpxtool.model.skymap import Column
from hpxtool.sky.credible import credible_thresholds
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import Rotation
from hpxtool.types import Array

_SMALL_AREA = 50  # square degrees
_MAX_SPOTS = 2000


@dataclass(frozen=True)
class Contour:
    percent: float
    level: float
    area: float
    """In square degrees."""
    spots: Array
    """The longitudes and latitudes of some of its pixels, if it is so small that averaging for the plot might hide it.
    """

    @property
    def label(self) -> str:
        area, unit = (self.area, "deg²") if self.area >= 0.1 else (self.area * 3600, "arcmin²")
        return f"{self.percent:g}%: {area:,.0f} {unit}" if area >= 100 else f"{self.percent:g}%: {area:.3g} {unit}"


def parse_percents(given: Sequence[float] | float | str | None) -> list[float]:
    if given is None:
        return []
    try:
        listed = given.replace("%", "").split(",") if isinstance(given, str) else np.atleast_1d(given).tolist()
        percents = sorted(set(map(float, listed)))
    except ValueError:
        percents = [math.nan]
    if len(percents) > MAX_CONTOURS or not all(0 < each <= 100 for each in percents):
        raise OptionError(
            f"--contours is {given}, but must be up to {MAX_CONTOURS} percentages above 0, such as 50,90."
        )
    return percents


def credible_contours(column: Column, percents: list[float], rotation: Rotation) -> tuple[list[Contour], list[str]]:
    """Return the contours, computed from the map's own pixels, and any notes. `rotation` leads to the plot's frame."""
    source, levels = as_floats(column).source, credible_thresholds(column, percents)
    counts = np.zeros(len(levels))
    for values, pixels in source.valid_values():
        counts += [np.count_nonzero(values >= level) * float(pixels) for level in levels]
    area = pixel_size(source.nside) ** 2
    notes = []
    if percents[-1] < 1:
        notes.append(f"--contours takes percentages, so {percents[-1]:g} is less than a hundredth of the total.")
    areas = (counts * area).tolist()
    spots = (
        _spots(column, level, rotation) if size < _SMALL_AREA else np.empty((2, 0))
        for level, size in zip(levels, areas, strict=True)
    )
    return list(map(Contour, percents, levels, areas, spots)), notes


def _spots(column: Column, level: float, rotation: Rotation) -> Array:
    parts = [
        Discs.around_cells(cells.nside, *(each[:: len(each) // _MAX_SPOTS + 1] for each in cells.pixels()))
        for cells in cells_where(column.source, lambda stored: column.decode_floats(stored) >= level)
    ]
    return np.array(rotation(Directions.of_vectors(Discs.concatenate(parts).centres)).degrees())
