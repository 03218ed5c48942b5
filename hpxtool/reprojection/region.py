"""The part of the sky that `--region` or `--credible` asks for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypedDict

import numpy as np

from hpxtool.errors import OptionError
from hpxtool.geometry.footprints import Footprint
from hpxtool.reprojection.angles import is_bare_sexagesimal, parse_angle
from hpxtool.reprojection.credible import credible_levels, probability_column
from hpxtool.reprojection.directions import Directions
from hpxtool.reprojection.extents import Discs, cells_from, mark_from
from hpxtool.reprojection.names import FrameName
from hpxtool.reprojection.rotation import Rotation, frame_named, frame_title
from hpxtool.sources.cells import keys_to_pixels, pixels_to_keys
from hpxtool.sources.skymap import Column, SkyFrame, SkyMap
from hpxtool.vocabulary import check_choice

Disc = tuple[float, float, float]
"""Longitude, latitude and radius, in degrees."""

_MOST_CELLS = 4096


class RegionOptions(TypedDict, total=False):
    region: Sequence[float | str] | str | None
    region_frame: FrameName | None
    credible: float | None


@dataclass(frozen=True, kw_only=True)
class RegionChoice:
    region: Sequence[float | str] | str | None = None
    region_frame: FrameName | None = None
    credible: float | None = None

    @classmethod
    def of(cls, options: RegionOptions) -> Self:
        given: dict[str, Any] = {key: value for key, value in options.items() if key in cls.__dataclass_fields__}
        return cls(**given)

    def __post_init__(self) -> None:
        check_choice("--region-frame", self.region_frame, FrameName)
        if self.region is None:
            if self.region_frame:
                raise OptionError("--region-frame says which frame --region is in, so it needs --region.")
        elif self.credible is not None:
            raise OptionError("--region and --credible each choose the region, so give only one.")
        else:
            self._typed_disc(hours=False)
        if self.credible is not None and not 0 < self.credible <= 100:
            raise OptionError(f"--credible is {self.credible:g}, but must be a percentage above 0 and up to 100.")

    @property
    def has_region(self) -> bool:
        return self.region is not None or self.credible is not None

    @property
    def radius(self) -> float | None:
        """That of `--region`."""
        return None if self.region is None else self._typed_disc(hours=False)[2]

    def disc(self, sky: SkyMap, frame: SkyFrame) -> Disc | None:
        """In `frame`, the output's. For `--credible`, it is the disc round that region."""
        if self.credible is not None:
            round_all = _outline(*self._credible_part(sky)).enclosing()
            centre = Rotation.between(sky.frame, frame, sky.name)(Directions.of_vectors(round_all.centres))
            lon, lat = (each.item() for each in centre.degrees())
            return lon, lat, min(math.degrees(round_all.radii.item()), 180)
        if self.region is None:
            return None
        own = frame_named(self.region_frame, frame)
        lon, lat, radius = self._typed_disc(hours=own.name == "equatorial")
        lons, lats = Rotation.between(own, frame, sky.name).of_degrees(np.array([lon]), np.array([lat]))
        return lons.item(), lats.item(), radius

    def mark(self, footprint: Footprint, sky: SkyMap) -> None:
        """Add the region's pixels."""
        if self.credible is not None:
            mark_from(footprint, *self._credible_part(sky))
        elif disc := self.disc(sky, sky.frame):
            footprint.add_disc(*disc)

    def notes(self, frame: SkyFrame) -> list[str]:
        """What the user should hear, if the output is in `frame`."""
        if self.credible is not None and self.credible < 1:
            return [f"--credible is a percentage, so {self.credible:g} takes less than a hundredth of the total."]
        if self.region is None or self.region_frame or frame.name in ("equatorial", "earth"):
            return []
        lon = self._angles()[0]
        if not is_bare_sexagesimal(lon) and "h" not in str(lon):
            return []
        return [
            f"--region {lon} is read as {parse_angle(lon, '--region'):.5g} degrees of {frame_title(frame)} longitude. "
            "For a right ascension, add --region-frame equatorial."
        ]

    def _credible_part(self, sky: SkyMap) -> tuple[Column, float]:
        assert self.credible is not None
        column = probability_column(sky, "--credible")
        return column, credible_levels(column, [self.credible])[0]

    def _angles(self) -> Sequence[float | str]:
        assert self.region is not None
        return self.region.split(",") if isinstance(self.region, str) else self.region

    def _typed_disc(self, *, hours: bool) -> Disc:
        if len(angles := self._angles()) != 3:
            raise OptionError(
                f"--region is {self.region!r}, but must be three numbers or angles, "
                "such as 83.6,22.0,1.5 or 05:34:32,+22:00:52,30arcmin."
            )
        lon, lat, radius = (parse_angle(each, "--region", hours=hours and not at) for at, each in enumerate(angles))
        if not all(map(math.isfinite, (lon, lat, radius))):
            raise OptionError(f"--region is {self.region}, but must be three finite numbers.")
        if abs(lat) > 90 or not 0 < radius <= 180:
            raise OptionError("--region needs a latitude from -90 to 90, and a radius above 0 and up to 180 degrees.")
        return lon, lat, radius


def _outline(column: Column, least: float) -> Discs:
    """Discs that cover the cells from `least` upwards, few enough for any map."""
    parts = []
    for nside, *pixels in cells_from(column, least):
        facets, rows, cols = pixels
        while len(rows) > _MOST_CELLS and nside % 2 == 0:
            nside //= 2
            facets, rows, cols = keys_to_pixels(nside, np.unique(pixels_to_keys(nside, facets, rows // 2, cols // 2)))
        parts.append(Discs.of_cells(nside, facets, rows, cols))
    return Discs.joined(parts)
