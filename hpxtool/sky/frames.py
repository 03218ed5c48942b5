"""From one celestial frame to another."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from hpxtool.choices import FrameName
from hpxtool.errors import InputError
from hpxtool.model.skymap import SkyFrame
from hpxtool.sky.directions import Directions
from hpxtool.types import Array

_NAMED: dict[FrameName, SkyFrame] = {
    "galactic": SkyFrame("galactic"),
    "equatorial": SkyFrame("equatorial", "ICRS"),
    "ecliptic": SkyFrame("ecliptic", "ICRS"),
    "icrs": SkyFrame("equatorial", "ICRS"),
    "fk5": SkyFrame("equatorial", "FK5", 2000.0),
    "fk4": SkyFrame("equatorial", "FK4", 1950.0),
    "earth": SkyFrame("earth"),
}


def frame_named(name: FrameName | None, default: SkyFrame) -> SkyFrame:
    return default if name is None else _NAMED[name]


def frame_title(frame: SkyFrame) -> str:
    """Such as `galactic`, `ICRS` or `FK4 1950`."""
    name, system, equinox = _essence(frame)
    if name == "equatorial":
        return system if equinox is None else f"{system} {equinox:g}"
    return (name or "unknown") if equinox in (None, 2000) else f"{name} {equinox:g}"


@dataclass(frozen=True)
class Rotation:
    """Takes positions in the frame `start` to the same places in the frame `end`."""

    start: SkyFrame
    end: SkyFrame

    @classmethod
    def between(cls, start: SkyFrame, end: SkyFrame, owner: str) -> "Rotation":
        """`owner` names the input, for the error if either frame is not tied to the stars."""
        rotation = cls(start, end)
        for frame, other in ((start, end), (end, start)) if rotation else ():
            wanted = f"so it cannot be related to {frame_title(other)} coordinates"
            if frame.name is None:
                raise InputError(f"{owner} has no known frame, {wanted}. Say which it is with --frame.")
            if frame.name == "earth" and other.name is not None:
                raise InputError(f"The earth frame turns under the sky, {wanted}. If {owner} has another, use --frame.")
            if frame.system == "GAPPT":
                raise InputError(f"{owner} has apparent places (GAPPT), {wanted}.")
        return rotation

    def __bool__(self) -> bool:
        """Whether it moves anything."""
        return _essence(self.start) != _essence(self.end)

    @cached_property
    def inverse(self) -> "Rotation":
        return Rotation(self.end, self.start)

    def __call__(self, directions: Directions) -> Directions:
        return Directions.of_vectors(self.rotate_vectors(directions.vectors())) if self else directions

    def of_degrees(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        return self(Directions.of_degrees(lon, lat)).degrees() if self else (lon, lat)

    def rotate_vectors(self, vectors: Array) -> Array:
        if not self:
            return vectors
        flat = vectors.reshape(3, -1)
        # FK4 positions include a part of the aberration, which no matrix can take out.
        is_linear = "FK4" not in (_essence(self.start)[1], _essence(self.end)[1])
        return (self.matrix @ flat if is_linear else self._by_astropy(flat)).reshape(vectors.shape)

    def turning(self, directions: Directions, convention: Literal["COSMO", "IAU"]) -> tuple[Array, Array]:
        """The cosine and sine by which Q and U turn, at `directions` of the frame `start`. See `rotate_qu`."""
        x, y, z = self._far_pole
        longitude = directions.quarters * (np.pi / 2)
        cosine, sine = np.cos(longitude), np.sin(longitude)
        # Where the new north lies, as seen from each position.
        east = y * cosine - x * sine
        north = z * directions.across - (x * cosine + y * sine) * directions.z
        doubled = np.arctan2(east, north) * (-2 if convention == "IAU" else 2)
        return np.cos(doubled), np.sin(doubled)

    @cached_property
    def matrix(self) -> Array:
        """For FK4, it is right only to the size of the aberration's E-terms, a third of an arcsecond."""
        return self._by_astropy(np.eye(3))

    @cached_property
    def _far_pole(self) -> Array:
        return self.inverse.rotate_vectors(np.array([0.0, 0.0, 1.0]))

    def _by_astropy(self, vectors: Array) -> Array:
        from astropy.coordinates import CartesianRepresentation

        start, end = self._astropy_frames
        with np.errstate(invalid="ignore"):
            moved: Array = start.realize_frame(CartesianRepresentation(vectors)).transform_to(end).cartesian.xyz.value
            unit: Array = moved / np.sqrt((moved * moved).sum(axis=0))
        return unit

    @cached_property
    def _astropy_frames(self) -> tuple[Any, Any]:
        return _astropy_frame(self.start), _astropy_frame(self.end)


def rotate_qu(q: Array, u: Array, turning: tuple[Array, Array]) -> tuple[Array, Array]:
    """Q and U about the new north. Where one is blank, so are both."""
    cosine, sine = turning
    with np.errstate(invalid="ignore"):
        return q * cosine - u * sine, q * sine + u * cosine


def _essence(frame: SkyFrame) -> tuple[str | None, str, float | None]:
    """What decides the positions, with the defaults of the FITS standard filled in."""
    if frame.name not in ("equatorial", "ecliptic"):
        return frame.name, "", None
    system = frame.system or "ICRS"
    equinox = None if system == "ICRS" else frame.equinox or (1950.0 if system.startswith("FK4") else 2000.0)
    return (frame.name, system, equinox) if frame.name == "equatorial" else (frame.name, "", equinox or 2000.0)


def _astropy_frame(frame: SkyFrame) -> Any:
    from astropy import coordinates
    from astropy.time import Time

    name, system, year = _essence(frame)
    if year is None:
        return coordinates.Galactic() if name == "galactic" else coordinates.ICRS()
    # In terrestrial time, astropy needs no table of leap seconds, and so fetches none.
    equinox = Time(year, format="byear" if frame.system.startswith("FK4") else "jyear", scale="tt")
    frames = {"FK5": coordinates.FK5, "FK4": coordinates.FK4, "FK4-NO-E": coordinates.FK4NoETerms}
    return frames.get(system, coordinates.BarycentricMeanEcliptic)(equinox=equinox)
