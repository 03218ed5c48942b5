"""Rotating positions, and the Stokes parameters Q and U, from one celestial frame to another."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from hpxtool.choices import FrameName
from hpxtool.errors import InputError
from hpxtool.headers.frames import EQUATORIAL_SYSTEMS
from hpxtool.model.skymap import SkyFrame
from hpxtool.sky.directions import Directions
from hpxtool.types import Array

_NAMED: dict[FrameName, SkyFrame] = {
    "galactic": SkyFrame("galactic"),
    "equatorial": SkyFrame("equatorial", "ICRS"),
    "ecliptic": SkyFrame("ecliptic", "ICRS"),
    **EQUATORIAL_SYSTEMS,
    "earth": SkyFrame("earth"),
}

# astropy's matrices from ICRS to the usual frames. Importing astropy.coordinates would take longer than many a job.
_FROM_ICRS: dict[SkyFrame, Array] = {
    _NAMED["icrs"]: np.eye(3),
    _NAMED["fk5"]: np.array(
        [
            [0.9999999999999929, -1.1102233297408331e-07, -4.4118044980967715e-08],
            [1.1102233723050045e-07, 0.9999999999999892, 9.64779224601013e-08],
            [4.4118034269763294e-08, -9.647792751958128e-08, 0.9999999999999944],
        ]
    ),
    _NAMED["galactic"]: np.array(
        [
            [-0.0548756577125917, -0.8734370519556163, -0.4838350736167155],
            [0.49410943719272743, -0.4448297212232954, 0.7469821839866677],
            [-0.8676661375596587, -0.19807633727300059, 0.4559838136873017],
        ]
    ),
    _NAMED["ecliptic"]: np.array(
        [
            [0.9999999999999942, -7.078368960971557e-08, 8.056213977613186e-08],
            [3.289700407741965e-08, 0.9174821299149585, 0.39777699944404793],
            [-1.0207044725484357e-07, -0.3977769994440431, 0.9174821299149556],
        ]
    ),
}

_ASTROPY_LOCK = threading.Lock()  # astropy.coordinates caches results in shared objects, and promises no thread safety


def frame_named(name: FrameName | None, default: SkyFrame) -> SkyFrame:
    return default if name is None or name == default.name == "earth" else _NAMED[name]


def frame_title(frame: SkyFrame) -> str:
    """Return a frame's name for messages, such as `galactic`, `ICRS` or `FK4 1950`."""
    name, system, equinox = _canonical(frame)
    if name == "equatorial":
        return system if equinox is None else f"{system} {equinox:g}"
    return (name or "unknown") if equinox in (None, 2000) else f"{name} {equinox:g}"


@dataclass(frozen=True)
class Rotation:
    """Converts positions from the frame `start` to the frame `end`. On the Earth, only the kind of latitude changes."""

    start: SkyFrame
    end: SkyFrame

    @classmethod
    def between(cls, start: SkyFrame, end: SkyFrame, owner: str) -> "Rotation":
        """Return the rotation, or raise InputError if a frame is not tied to the stars. `owner` is the input's name."""
        rotation = cls(start, end)
        for frame, other in ((start, end), (end, start)) if _canonical(start) != _canonical(end) else ():
            consequence = f"so it cannot be related to {frame_title(other)} coordinates"
            if frame.name is None:
                raise InputError(f"{owner} has no known frame, {consequence}. Name its frame with --frame.")
            if frame.name == "earth" and other.name is not None:
                raise InputError(
                    f"The earth frame is not fixed on the sky, {consequence}. If {owner} is in another frame, pass "
                    "--frame."
                )
            if frame.system == "GAPPT":
                raise InputError(f"{owner} has apparent places (GAPPT), {consequence}.")
        return rotation

    def __bool__(self) -> bool:
        """Whether the two frames differ."""
        return _canonical(self.start) != _canonical(self.end) or self.start.ellipsoid != self.end.ellipsoid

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
        if self.start.name == "earth":
            return self._on_earth(vectors)
        flat = vectors.reshape(3, -1)
        # FK4 positions include the E-terms of aberration, which a matrix cannot remove.
        is_linear = "FK4" not in (_canonical(self.start)[1], _canonical(self.end)[1])
        return (self.matrix @ flat if is_linear else self._by_astropy(flat)).reshape(vectors.shape)

    def qu_factors(self, directions: Directions, convention: Literal["COSMO", "IAU"]) -> tuple[Array, Array]:
        """Return the cosine and sine that `rotate_qu` needs, at `directions` in the frame `start`."""
        return qu_factors_towards(self._end_pole, directions, convention)

    @cached_property
    def matrix(self) -> Array:
        """The rotation matrix. For FK4 it ignores the E-terms of aberration, which reach a third of an arcsecond."""
        if self.start.name == "earth" or not self:
            return np.eye(3)
        start, end = _matrix_from_icrs(self.start), _matrix_from_icrs(self.end)
        return self._by_astropy(np.eye(3)) if start is None or end is None else end @ start.T

    @cached_property
    def _end_pole(self) -> Array:
        return self.inverse.rotate_vectors(np.array([0.0, 0.0, 1.0]))

    def _on_earth(self, vectors: Array) -> Array:
        across = np.hypot(vectors[0], vectors[1])
        latitudes = np.arctan2(vectors[2], across)
        if self.start.ellipsoid:
            latitudes = self.start.ellipsoid.to_geodetic(latitudes)
        if self.end.ellipsoid:
            latitudes = self.end.ellipsoid.to_authalic(latitudes)
        scale = np.cos(latitudes) / np.where(across > 0, across, 1)
        return np.array([vectors[0] * scale, vectors[1] * scale, np.sin(latitudes)])

    def _by_astropy(self, vectors: Array) -> Array:
        from astropy.coordinates import CartesianRepresentation

        with _ASTROPY_LOCK, np.errstate(invalid="ignore"):
            start, end = self._astropy_frames
            moved: Array = start.realize_frame(CartesianRepresentation(vectors)).transform_to(end).cartesian.xyz.value
            unit: Array = moved / np.sqrt((moved * moved).sum(axis=0))
        return unit

    @cached_property
    def _astropy_frames(self) -> tuple[Any, Any]:
        return _astropy_frame(self.start), _astropy_frame(self.end)


def qu_factors_towards(pole: Array, directions: Directions, convention: Literal["COSMO", "IAU"]) -> tuple[Array, Array]:
    """Return the factors for `rotate_qu` that make Q and U refer to the direction of the unit vector `pole`."""
    x, y, z = pole
    longitude = directions.quarters * (np.pi / 2)
    cosine, sine = np.cos(longitude), np.sin(longitude)
    # The direction of the new north pole, as seen from each position.
    east = y * cosine - x * sine
    north = z * directions.across - (x * cosine + y * sine) * directions.z
    doubled = np.arctan2(east, north) * (-2 if convention == "IAU" else 2)
    return np.cos(doubled), np.sin(doubled)


def rotate_qu(q: Array, u: Array, qu_factors: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return Q and U relative to the new north. Where either is blank, both results are blank."""
    cosine, sine = qu_factors
    with np.errstate(invalid="ignore"):
        return q * cosine - u * sine, q * sine + u * cosine


def _canonical(frame: SkyFrame) -> tuple[str | None, str, float | None]:
    """Return the name, system and equinox that determine positions, with the defaults of the FITS standard."""
    if frame.name not in ("equatorial", "ecliptic"):
        return frame.name, "", None
    system = frame.system or "ICRS"
    equinox = None if system == "ICRS" else frame.equinox or (1950.0 if system.startswith("FK4") else 2000.0)
    return (frame.name, system, equinox) if frame.name == "equatorial" else (frame.name, "", equinox or 2000.0)


def _matrix_from_icrs(frame: SkyFrame) -> Array | None:
    if frame.system.startswith("FK4"):  # an ecliptic of B2000 is not that of J2000
        return None
    return next((matrix for usual, matrix in _FROM_ICRS.items() if _canonical(usual) == _canonical(frame)), None)


def _astropy_frame(frame: SkyFrame) -> Any:
    from astropy import coordinates
    from astropy.time import Time

    name, system, year = _canonical(frame)
    if year is None:
        return coordinates.Galactic() if name == "galactic" else coordinates.ICRS()
    # In terrestrial time, astropy needs no table of leap seconds, and so fetches none.
    equinox = Time(year, format="byear" if frame.system.startswith("FK4") else "jyear", scale="tt")
    frames = {"FK5": coordinates.FK5, "FK4": coordinates.FK4, "FK4-NO-E": coordinates.FK4NoETerms}
    return frames.get(system, coordinates.BarycentricMeanEcliptic)(equinox=equinox)
