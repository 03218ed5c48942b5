"""The part of the sky that `--region`, `--box` or `--credible` asks for, and angles as people type them."""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from hpxtool.choices import FrameName
from hpxtool.errors import OptionError
from hpxtool.limits import MIN_PIXEL_SIZE
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.model.source import Source
from hpxtool.objects import Angle, BoxArgument, Quantity, RegionArgument, SkyCoord
from hpxtool.shared_options import RegionOptions
from hpxtool.sky.credible import probability_column
from hpxtool.sky.credible_pixels import credible_mask
from hpxtool.sky.discs import Disc, Discs
from hpxtool.sky.frames import Rotation, frame_named, frame_title
from hpxtool.sky.mask_region import MaskRegion
from hpxtool.sky.region import Region
from hpxtool.sky.shapes import BoxRegion, DiscRegion, Shape

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_WITH_UNIT = re.compile(rf"({_NUMBER}) *(d|deg|degrees?|°|arcmin|'|arcsec|\"|mas|rad)", re.IGNORECASE)
_UNITS_PER_DEGREE = {"arcmin": 60, "'": 60, "arcsec": 3600, '"': 3600, "mas": 3_600_000, "rad": math.pi / 180}
_BARE_SEXAGESIMAL = re.compile(r"[+\u2212-]? *\d+([: ] *[\d.]+){1,2}")
# The frames of astropy that an option can name. A position in any other is converted to ICRS.
_FRAME_NAMES: dict[str, FrameName] = {
    "icrs": "icrs",
    "fk5": "fk5",
    "fk4": "fk4",
    "galactic": "galactic",
    "barycentricmeanecliptic": "ecliptic",
}


@dataclass(frozen=True, kw_only=True)
class RegionSettings:
    """The keywords that choose a region, checked. Objects of astropy become degrees and a `region_frame`."""

    region: RegionArgument | None = None
    box: BoxArgument | None = None
    region_frame: FrameName | None = None
    credible: float | None = None
    shown: str = field(default="", compare=False)
    """The angles of `region` or `box`, as messages and HISTORY show them."""

    @classmethod
    def of(cls, options: RegionOptions) -> Self:
        """Pick this class's fields out of a command's keyword arguments."""
        given: dict[str, Any] = {key: value for key, value in options.items() if key in cls.__dataclass_fields__}
        return cls(**given)

    def __post_init__(self) -> None:
        if len(given := self.given_options) > 1:
            raise OptionError(f"{given[0]} and {given[1]} each choose the region, so give only one.")
        if self.region is not None:
            self._store_angles("region", self.region)
            self._parse_region(hours=False)
        elif self.box is not None:
            self._store_angles("box", self.box)
            self._parse_box(hours=False)
        elif self.region_frame:
            raise OptionError("--region-frame says which frame a region is in, so it needs --region or --box.")
        if self.credible is not None and not 0 < self.credible <= 100:
            raise OptionError(f"--credible is {self.credible:g}, but must be a percentage above 0 and up to 100.")

    def _store_angles(self, name: str, given: Any) -> None:
        """Replace the field `name` with plain numbers and text, which can be compared, pickled and printed."""
        option, frame_text = f"--{name}", ""
        if getattr(given, "unit", None) is not None:
            given = getattr(given, "quantity", given)  # the items of a table's column would have no unit
        angles = [given] if getattr(given, "shape", None) == () else list(_split(given))
        if name == "region" and len(angles) == 2 and isinstance(angles[0], SkyCoord):
            lon, lat, frame = _position_of(angles[0], self.region_frame)
            object.__setattr__(self, "region_frame", frame)
            angles, frame_text = [lon, lat, angles[1]], f" ({frame_title(frame_named(frame, SkyFrame()))})"
        plain = [parse_angle(each, option) if isinstance(each, Quantity) else each for each in angles]
        texts = (
            f"{new:.9g}" if isinstance(old, Quantity) else str(old).strip()
            for old, new in zip(angles, plain, strict=True)
        )
        object.__setattr__(self, "shown", self.shown or ",".join(texts) + frame_text)
        if not isinstance(given, str):
            object.__setattr__(self, name, tuple(each if isinstance(each, str) else float(each) for each in plain))

    @property
    def given_options(self) -> list[str]:
        values = {"--region": self.region, "--box": self.box, "--credible": self.credible}
        return [name for name, value in values.items() if value is not None]

    @property
    def description(self) -> str:
        if self.credible is not None:
            return f"the {self.credible:g}% credible region"
        return f"{self.given_options[0]} {self.shown}"

    @property
    def sky_fraction(self) -> float:
        """The fraction of the sky that `--region` or `--box` covers, and 0 without them."""
        if self.box is None:
            radius = 0 if self.region is None else self._parse_region(hours=False)[2]
            return math.sin(math.radians(radius) / 2) ** 2
        _, width, south, north = self._parse_box(hours=False)
        return width / 720 * (math.sin(math.radians(north)) - math.sin(math.radians(south)))

    def shape(self, sky: SkyMap, frame: SkyFrame) -> Shape | None:
        """Return the disc of `--region` or the box of `--box`, for an output in `frame`."""
        if self.region is None and self.box is None:
            return None
        own_frame = frame_named(self.region_frame, frame).geodetic
        rotation, hours = Rotation.between(own_frame, frame, sky.name), own_frame.name == "equatorial"
        if self.box is None:
            return DiscRegion(rotation, *self._parse_region(hours=hours))
        return BoxRegion(rotation, *self._parse_box(hours=hours))

    def box_region(self, sky: SkyMap, frame: SkyFrame) -> BoxRegion | None:
        shape = self.shape(sky, frame)
        return shape if isinstance(shape, BoxRegion) else None

    def on_map(self, sky: SkyMap) -> Region:
        """Return the region for the map's own pixels."""
        return self.shape(sky, sky.frame) or MaskRegion(self._credible_mask(sky))

    def disc(self, sky: SkyMap, frame: SkyFrame) -> Disc | None:
        """Return the region in the output's `frame`. For `--box` and `--credible`, return a disc around it."""
        if self.credible is not None:
            discs = Discs.around_mask(self._credible_mask(sky))
            return discs.enclosing().to_degrees(Rotation.between(sky.frame, frame, sky.name))
        shape = self.shape(sky, frame)
        if isinstance(shape, DiscRegion):
            return *shape.centre(), shape.radius
        return shape.discs().enclosing().to_degrees(Rotation(frame, frame)) if shape else None

    def _credible_mask(self, sky: SkyMap) -> Source:
        assert self.credible is not None
        return credible_mask(probability_column(sky, "--credible"), self.credible)

    def frame_notes(self, sky: SkyMap, output_frame: SkyFrame) -> list[str]:
        """Return a note if a shape that is taken in the map's frame could have been meant in that of the output."""
        if self.credible is not None or self.region_frame or sky.frame.name in (None, output_frame.name):
            return []
        return [
            f"{self.description} is taken in the frame of {sky.name}, {frame_title(sky.frame)}, and not in that of the "
            "output. For another frame, pass --region-frame."
        ]

    def notes(self, frame: SkyFrame) -> list[str]:
        """Return notes on likely mistakes in the options, for an output in `frame`."""
        if self.credible is not None and self.credible < 1:
            return [f"--credible is a percentage, so {self.credible:g} takes less than a hundredth of the total."]
        angles = self.region if self.box is None else self.box
        if angles is None or self.region_frame or frame.name in ("equatorial", "earth"):
            return []
        lon, (option,) = _split(angles)[0], self.given_options
        if not _is_bare_sexagesimal(lon) and "h" not in str(lon):
            return []
        return [
            f"{option} {lon} is read as {parse_angle(lon, option):.5g} degrees of {frame_title(frame)} longitude. "
            "For a right ascension, add --region-frame equatorial."
        ]

    def _parse_box(self, *, hours: bool) -> tuple[float, float, float, float]:
        """Return the western edge of `--box`, its width, and its southern and northern edge, in degrees."""
        assert self.box is not None
        if len(angles := _split(self.box)) != 4:
            raise OptionError(f"--box is {self.box!r}, but must be LON1,LON2,LAT1,LAT2, such as -10,40,35,70.")
        west, east = (parse_angle(angle, "--box", hours=hours) for angle in angles[:2])
        south, north = sorted(parse_angle(angle, "--box") for angle in angles[2:])
        if not (all(map(math.isfinite, (west, east))) and -90 <= south < north <= 90):
            raise OptionError("--box needs two finite longitudes, and then two different latitudes from -90 to 90.")
        if west == east or abs(east - west) > 360:
            raise OptionError("--box needs two longitudes that differ by up to 360 degrees. For all, give 0,360.")
        return west, (east - west) % 360 or 360, south, north

    def _parse_region(self, *, hours: bool) -> Disc:
        """Return `--region` in degrees, in its own frame. `hours` applies to the longitude, as in `parse_angle`."""
        assert self.region is not None
        if len(angles := _split(self.region)) != 3:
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


def _split(angles: Any) -> Sequence[Any]:
    return angles.split(",") if isinstance(angles, str) else list(angles)


def _position_of(centre: SkyCoord, named_frame: FrameName | None) -> tuple[Quantity, Quantity, FrameName]:
    """Return the longitude and latitude of a region's centre, and their frame. astropy applies any other equinox."""
    from astropy.coordinates import UnitSphericalRepresentation

    own, name = centre.frame, _FRAME_NAMES.get(centre.frame.name)
    if not centre.isscalar:
        raise OptionError(f"--region has a SkyCoord of shape {centre.shape}, but a region has one centre.")
    if named_frame not in (None, name, name and frame_named(name, SkyFrame()).name):
        raise OptionError(
            f"--region has a SkyCoord in the frame {own.name}, which --region-frame {named_frame} contradicts. Leave "
            "out --region-frame."
        )
    standard = type(own)() if name else "icrs"
    # A distance is dropped where possible, or the Moon in GCRS would be seen from the centre of the Solar System.
    for position in (own.realize_frame(own.represent_as(UnitSphericalRepresentation)), own):
        try:
            moved = type(centre)(position).transform_to(standard, merge_attributes=False)
        except Exception as error:  # each pair of frames has its own exception types
            failure = error
            continue
        direction = moved.represent_as(UnitSphericalRepresentation)
        return direction.lon, direction.lat, name or "icrs"
    raise OptionError(f"--region has a SkyCoord that astropy cannot convert from {own.name}: {failure}") from failure


def parse_angle(angle: Angle, option: str, *, hours: bool = False) -> float:
    """Return an angle in degrees. With `hours`, a form without a unit such as 05:34:32 is a right ascension."""
    if isinstance(angle, Quantity):
        if not angle.isscalar:
            raise OptionError(f"{option} has a Quantity of shape {angle.shape} where it needs one angle.")
        if not angle.unit.is_equivalent("deg", None) or angle.dtype.kind == "c" or getattr(angle, "mask", False):
            raise OptionError(f"{option} has the Quantity {angle}, which is not an angle.")
        return float(angle.astype(float).to_value("deg"))
    degrees = _text_to_degrees(angle.strip(), hours=hours) if isinstance(angle, str) else float(angle)
    if degrees is None and hours and _is_bare_sexagesimal(angle):
        raise OptionError(f"{option} has {angle!r}, but a right ascension of that form is in hours, up to 24:00:00.")
    if degrees is None:
        raise OptionError(f"{option} has {angle!r}, which is not an angle such as 1.5, 30arcmin or -22:00:52.")
    return degrees


def parse_pixel_size(angle: Angle) -> float:
    degrees = parse_angle(angle, "--pixel-size")
    if not MIN_PIXEL_SIZE <= degrees <= 180:
        raise OptionError(f"--pixel-size is {degrees:g} degrees, but must be from 1e-9 to 180.")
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
