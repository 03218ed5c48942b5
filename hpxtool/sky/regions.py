"""The part of the sky that `--region` or `--credible` asks for, and angles as people type them."""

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
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.sky.credible import credible_region_discs, mark_credible_region, probability_column
from hpxtool.sky.discs import Disc
from hpxtool.sky.frames import Rotation, frame_named, frame_title

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_WITH_UNIT = re.compile(rf"({_NUMBER}) *(d|deg|degrees?|°|arcmin|'|arcsec|\"|mas|rad)", re.IGNORECASE)
_UNITS_PER_DEGREE = {"arcmin": 60, "'": 60, "arcsec": 3600, '"': 3600, "mas": 3_600_000, "rad": math.pi / 180}
_BARE_SEXAGESIMAL = re.compile(r"[+\u2212-]? *\d+([: ] *[\d.]+){1,2}")


class RegionOptions(TypedDict, total=False):
    """The keyword arguments that choose a region."""

    region: Sequence[float | str] | str | None
    region_frame: FrameName | None
    credible: float | None


@dataclass(frozen=True, kw_only=True)
class RegionSettings:
    """`RegionOptions`, checked and with their defaults."""

    region: Sequence[float | str] | str | None = None
    region_frame: FrameName | None = None
    credible: float | None = None

    @classmethod
    def of(cls, options: RegionOptions) -> Self:
        """Pick this class's fields out of a command's keyword arguments."""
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
            self._parse_region(hours=False)
        if self.credible is not None and not 0 < self.credible <= 100:
            raise OptionError(f"--credible is {self.credible:g}, but must be a percentage above 0 and up to 100.")

    @property
    def has_region(self) -> bool:
        return self.region is not None or self.credible is not None

    @property
    def radius(self) -> float | None:
        """The radius of `--region`, in degrees."""
        return None if self.region is None else self._parse_region(hours=False)[2]

    def disc(self, sky: SkyMap, frame: SkyFrame) -> Disc | None:
        """Return the region in the output's `frame`. For `--credible`, return the disc that encloses it."""
        if self.credible is not None:
            discs = credible_region_discs(probability_column(sky, "--credible"), self.credible)
            return discs.enclosing().to_degrees(Rotation.between(sky.frame, frame, sky.name))
        if self.region is None:
            return None
        region_frame = frame_named(self.region_frame, frame).geodetic
        lon, lat, radius = self._parse_region(hours=region_frame.name == "equatorial")
        lons, lats = Rotation.between(region_frame, frame, sky.name).of_degrees(np.array([lon]), np.array([lat]))
        return lons.item(), lats.item(), radius

    def add_to_footprint(self, footprint: Footprint, sky: SkyMap) -> None:
        """Add the region's pixels to `footprint`."""
        if self.credible is not None:
            mark_credible_region(footprint, probability_column(sky, "--credible"), self.credible)
        elif disc := self.disc(sky, sky.frame):
            footprint.add_disc(*disc)

    def notes(self, frame: SkyFrame) -> list[str]:
        """Return notes on likely mistakes in the options, for an output in `frame`."""
        if self.credible is not None and self.credible < 1:
            return [f"--credible is a percentage, so {self.credible:g} takes less than a hundredth of the total."]
        if self.region is None or self.region_frame or frame.name in ("equatorial", "earth"):
            return []
        lon = self._split_region()[0]
        if not _is_bare_sexagesimal(lon) and "h" not in str(lon):
            return []
        return [
            f"--region {lon} is read as {parse_angle(lon, '--region'):.5g} degrees of {frame_title(frame)} longitude. "
            "For a right ascension, add --region-frame equatorial."
        ]

    def _split_region(self) -> Sequence[float | str]:
        assert self.region is not None
        return self.region.split(",") if isinstance(self.region, str) else self.region

    def _parse_region(self, *, hours: bool) -> Disc:
        """Return `--region` in degrees, in its own frame. `hours` applies to the longitude, as in `parse_angle`."""
        if len(angles := self._split_region()) != 3:
            raise OptionError(
                f"--region is {self.region!r}, but must be three numbers or angles, "
                "such as 83.6,22.0,1.5 or 05:34:32,+22:00:52,30arcmin."
            )
        lon = parse_angle(angles[0], "--region", hours=hours)
        lat, radius = parse_angle(angles[1], "--region"), parse_angle(angles[2], "--region")
        if not all(map(math.isfinite, (lon, lat, radius))):
            raise OptionError(f"--region is {self.region}, but must be three finite numbers.")
        if abs(lat) > 90 or not 0 < radius <= 180:
            raise OptionError("--region needs a latitude from -90 to 90, and a radius above 0 and up to 180 degrees.")
        return lon, lat, radius


def parse_angle(angle: float | str, option: str, *, hours: bool = False) -> float:
    """Return an angle in degrees. With `hours`, a form without a unit such as 05:34:32 is a right ascension."""
    degrees = _text_to_degrees(angle.strip(), hours=hours) if isinstance(angle, str) else float(angle)
    if degrees is None and hours and _is_bare_sexagesimal(angle):
        raise OptionError(f"{option} has {angle!r}, but a right ascension of that form is in hours, up to 24:00:00.")
    if degrees is None:
        raise OptionError(f"{option} has {angle!r}, which is not an angle such as 1.5, 30arcmin or -22:00:52.")
    return degrees


def _is_bare_sexagesimal(angle: float | str) -> bool:
    """Return whether `angle` is text such as 05:34:32, which could mean hours or degrees."""
    return isinstance(angle, str) and _BARE_SEXAGESIMAL.fullmatch(angle.strip()) is not None


def _text_to_degrees(text: str, *, hours: bool) -> float | None:
    with suppress(ValueError):
        return float(text.replace("\u2212", "-"))
    if match := _WITH_UNIT.fullmatch(text):
        return float(match[1]) / _UNITS_PER_DEGREE.get(match[2].lower(), 1)
    from astropy.coordinates import Angle  # slow to import, and plain numbers never need it
    from astropy.units import UnitsError

    try:
        with warnings.catch_warnings(action="ignore"):
            return float(Angle(text, unit="hourangle" if hours and _is_bare_sexagesimal(text) else "deg").degree)
    except (ValueError, UnitsError, OverflowError):
        return None
