"""Angles as people type them.

The part of the sky that `--region` or `--credible` asks for.
"""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self, TypedDict

import numpy as np

from hpxtool.choices import FrameName, check_choice
from hpxtool.errors import OptionError
from hpxtool.geometry.footprints import Footprint
from hpxtool.model.cells import keys_to_pixels, pixels_to_keys
from hpxtool.model.skymap import Column, SkyFrame, SkyMap
from hpxtool.sky.credible import credible_levels, probability_column
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs, cells_from, mark_from
from hpxtool.sky.frames import Rotation, frame_named, frame_title

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_WITH_UNIT = re.compile(rf"({_NUMBER}) *(d|deg|degrees?|°|arcmin|'|arcsec|\"|mas|rad)", re.IGNORECASE)
_PER_DEGREE = {"arcmin": 60, "'": 60, "arcsec": 3600, '"': 3600, "mas": 3_600_000, "rad": math.pi / 180}
_BARE_SEXAGESIMAL = re.compile(r"[+\u2212-]? *\d+([: ] *[\d.]+){1,2}")


def parse_angle(given: float | str, what: str, *, hours: bool = False) -> float:
    """Degrees. `hours` says that a form such as 05:34:32, which names no unit, is a right ascension."""
    degrees = _degrees(given.strip(), hours=hours) if isinstance(given, str) else float(given)
    if degrees is None and hours and is_bare_sexagesimal(given):
        raise OptionError(f"{what} has {given!r}, but a right ascension of that form is in hours, up to 24:00:00.")
    if degrees is None:
        raise OptionError(f"{what} has {given!r}, which is not an angle such as 1.5, 30arcmin or -22:00:52.")
    return degrees


def is_bare_sexagesimal(given: float | str) -> bool:
    """Whether it could mean hours as well as degrees."""
    return isinstance(given, str) and _BARE_SEXAGESIMAL.fullmatch(given.strip()) is not None


def _degrees(text: str, *, hours: bool) -> float | None:
    with suppress(ValueError):
        return float(text.replace("\u2212", "-"))
    if match := _WITH_UNIT.fullmatch(text):
        return float(match[1]) / _PER_DEGREE.get(match[2].lower(), 1)
    from astropy.coordinates import Angle  # slow to import, and plain numbers never need it
    from astropy.units import UnitsError

    try:
        with warnings.catch_warnings(action="ignore"):
            return float(Angle(text, unit="hourangle" if hours and is_bare_sexagesimal(text) else "deg").degree)
    except (ValueError, UnitsError, OverflowError):
        return None


Disc = tuple[float, float, float]
"""Longitude, latitude and radius, in degrees."""

_MOST_CELLS = 4096


class RegionOptions(TypedDict, total=False):
    region: Sequence[float | str] | str | None
    region_frame: FrameName | None
    credible: float | None


@dataclass(frozen=True, kw_only=True)
class RegionSettings:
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
