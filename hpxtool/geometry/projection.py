"""The family of HEALPix projections, with one for each number H of facets around a pole.

Angles and plane coordinates are in degrees. Two quantities do not depend on H:

    height   y in half-facets: 0 at the equator, +-1 at the transition latitudes, +-2 at the poles
    sigma    the fraction of a parallel's full width that it has on the map: min(1, 2 - |height|)
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpxtool.errors import InputError, OptionError
from hpxtool.limits import MAX_H

Floats = NDArray[np.float64]

TRANSITION_LATITUDE = math.degrees(math.asin(2 / 3))

_RADIAN = math.pi / 180
_SQRT6 = math.sqrt(6)
_EDGE_SLACK = 1e-12  # degrees; rounding can push a point of the map's edge this far out
_BLOCK_SIZE = 16384  # the temporary arrays of one block stay in the processor's cache


@dataclass(frozen=True)
class Projection:
    """The equal-area HEALPix projection with `h` facets around each pole.

    The methods take numbers or arrays in degrees, broadcast them, and pass NaN through.

    Parameters
    ----------
    h : int
        The number of facets around each pole. HEALPix itself has 4.
    y_scale : float
        A factor that stretches the plane vertically. At 1 the facets are squares, as in FITS.

    Examples
    --------
    >>> x, y = hpxtool.Projection().sky_to_plane(45, 90)
    >>> float(x), float(y)
    (45.0, 90.0)
    """

    h: int = 4
    _: KW_ONLY
    y_scale: float = 1.0

    transition_latitude: ClassVar[float] = TRANSITION_LATITUDE

    def __post_init__(self) -> None:
        object.__setattr__(self, "h", whole_number("H", self.h, MAX_H))
        _check_y_scale(self.y_scale)

    def sky_to_plane(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
        """Project positions onto the plane.

        Parameters
        ----------
        lon, lat : array_like
            Degrees. A position on a seam belongs to the facet on its east, and longitude +180 to the last facet.

        Returns
        -------
        x, y : numpy.ndarray
            Plane coordinates in degrees.
        """
        x, y = in_blocks(self._forward, sky_positions(lon, lat), (np.float64, np.float64))
        return x, y

    def plane_to_sky(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Find the positions of points in the plane.

        Parameters
        ----------
        x, y : array_like
            Plane coordinates in degrees.

        Returns
        -------
        lon, lat : numpy.ndarray
            Degrees, with longitudes from -180 to 180. Both are NaN for a point outside the projection.
        """
        lon, lat = in_blocks(self._inverse, _degree_pair(x, y), (np.float64, np.float64))
        return lon, lat

    @property
    def jacobian(self) -> float:
        """The ratio of an area in the plane to the same area on the sphere, which is the same everywhere."""
        return 3 * math.pi * self.y_scale / (2 * self.h)

    @property
    def conformal_latitude(self) -> float:
        """The latitude at which the equatorial zone's cylindrical projection preserves shape, or NaN if there is none.

        The map itself preserves shape there only if this latitude is below the transition latitude.
        """
        return math.degrees(math.acos(self.jacobian**-0.5)) if self.jacobian >= 1 else math.nan

    def local_scale(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
        """Return the ratio of a length in the plane to the same length on the sphere.

        Parameters
        ----------
        lon, lat : array_like
            Degrees.

        Returns
        -------
        along_parallel, along_meridian : numpy.ndarray
            The ratio in each of the two directions.
        """
        lon, lat = sky_positions(lon, lat)
        lon = _native_longitude(lon)
        along_parallel = np.where(np.isnan(lon), np.nan, _parallel_scale(lat))[()]
        # A polar meridian leans towards the middle of its facet.
        lean = 1.5 * _RADIAN * (lon - self._facet_middle(lon)) * (np.abs(lat) > TRANSITION_LATITUDE)
        return along_parallel, np.hypot(self.jacobian, lean) / along_parallel

    @staticmethod
    def best_h(lat: ArrayLike, *, y_scale: float = 1.0) -> Floats:
        """Return the H that would preserve shape at a latitude, on the central meridian of a facet.

        Parameters
        ----------
        lat : array_like
            Degrees.
        y_scale : float
            The vertical stretch of the plane.

        Returns
        -------
        numpy.ndarray
            H, which is not rounded to a whole number.
        """
        _check_y_scale(y_scale)
        return 1.5 * math.pi * y_scale / _parallel_scale(sky_positions(0, lat)[1]) ** 2

    @property
    def _half_height(self) -> float:
        return 180 * self.y_scale / self.h

    def _facet_middle(self, lon: Floats) -> Floats:
        facet = np.clip(np.floor((lon + 180) * self.h / 360), 0, self.h - 1)
        middle: Floats = (2 * facet + 1 - self.h) * 180 / self.h
        return middle

    def _forward(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        lon = _native_longitude(lon)
        height, sigma = latitude_to_height(lat)
        x = lon + (self._facet_middle(lon) - lon) * (1 - sigma)
        y = height * self._half_height
        y[np.isnan(x)] = np.nan
        return x, y

    def _inverse(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        half_width, top = 180 / self.h, 2 * self._half_height
        within_frame = (np.abs(x) <= 180 + _EDGE_SLACK) & (np.abs(y) <= top + _EDGE_SLACK)
        x, height = np.clip(x, -180, 180), np.clip(y, -top, top) / self._half_height
        sigma = np.minimum(2 - np.abs(height), 1)
        middle = self._facet_middle(x)
        offset, reach = x - middle, half_width * sigma
        on_map = within_frame & (np.abs(offset) <= reach + _EDGE_SLACK)
        polar_lon = middle + np.clip(offset, -reach, reach) / np.maximum(sigma, 1e-300)
        lon = np.where(sigma < 1, np.clip(polar_lon, -180, 180), x)
        return np.where(on_map, lon, np.nan), np.where(on_map, height_to_latitude(height), np.nan)


def latitude_to_height(lat: Floats) -> tuple[Floats, Floats]:
    """Return the height and sigma of each latitude."""
    size = np.abs(lat)
    polar = size > TRANSITION_LATITUDE
    # 1 - sin(lat) cancels near a pole; the sine of half the colatitude does not.
    sine = np.sin(np.where(polar, 45 - 0.5 * size, size) * _RADIAN)
    sigma = np.where(polar, _SQRT6 * sine, 1)
    sigma[np.isnan(sine)] = np.nan
    return np.copysign(np.where(polar, 2 - sigma, 1.5 * sine), lat), sigma


def height_to_latitude(height: Floats) -> Floats:
    size = np.abs(height)
    polar = size > 1
    angle = np.arcsin(np.where(polar, (2 - size) / _SQRT6, size / 1.5)) / _RADIAN
    lat: Floats = np.copysign(np.where(polar, 90 - 2 * angle, angle), height)
    return lat


def sky_positions(lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats]:
    """Return longitudes and latitudes as float arrays of one shape.

    Raise InputError for invalid values other than NaN.
    """
    lon, lat = _degree_pair(lon, lat)
    beyond = (lat > 90) | (lat < -90)
    if beyond.any():
        raise InputError(f"Latitude {lat[beyond][0]} is outside -90 to 90 degrees. Longitude comes first.")
    if np.isinf(lon).any():
        raise InputError("A longitude is infinite, but must be a finite number of degrees.")
    return lon, lat


def in_blocks(
    function: Callable[..., Sequence[NDArray[Any]]], arrays: Sequence[NDArray[Any]], types: Sequence[type]
) -> list[NDArray[Any]]:
    """Apply an element-wise `function` to arrays of one shape, in blocks that fit in the CPU cache."""
    flat = [array.reshape(-1) for array in arrays]
    results: list[NDArray[Any]] = [np.empty(flat[0].size, each) for each in types]
    for start in range(0, flat[0].size, _BLOCK_SIZE):
        block = slice(start, start + _BLOCK_SIZE)
        for result, part in zip(results, function(*(array[block] for array in flat)), strict=True):
            result[block] = part
    return [result.reshape(arrays[0].shape)[()] for result in results]


def whole_number(name: str, value: object, limit: int) -> int:
    """Return an argument as an int. Raise OptionError unless it is a whole number from 1 to `limit`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= limit:
        raise OptionError(f"{name} is {value!r}, but must be a whole number from 1 to {limit:,}.")
    return int(value)


def _check_y_scale(y_scale: object) -> None:
    if not isinstance(y_scale, Real) or not 0 < float(y_scale) < math.inf:
        raise OptionError(f"y_scale is {y_scale!r}, but must be a positive number.")


def _degree_pair(first: ArrayLike, second: ArrayLike) -> tuple[Floats, Floats]:
    try:
        one, other = np.broadcast_arrays(_degrees(first), _degrees(second))
    except (TypeError, ValueError) as error:
        raise InputError(f"Coordinates must be degrees, in shapes that broadcast: {error}") from error
    return one, other


def _degrees(values: Any) -> Floats:
    # A plain cast would silently drop an astropy unit, a mask or an imaginary part.
    if getattr(values, "unit", None) is not None:
        values = getattr(values, "quantity", values).to_value("deg")
    if np.ma.isMaskedArray(values):
        values = np.where(values.mask, np.nan, values.data)
    return np.asarray(values).astype(np.float64, casting="same_kind", copy=False)


def _native_longitude(lon: Floats) -> Floats:
    """Bring longitudes into -180 to 180 without rounding, keeping +180 and -180 apart."""
    if (np.abs(lon) >= 540).any():
        lon = np.fmod(lon, 360)
    native: Floats = lon - np.copysign(360, lon) * (np.abs(lon) > 180)
    return native


def _parallel_scale(lat: Floats) -> Floats:
    """Return sigma / cos(lat), computed in a way that also works at the poles."""
    size = np.abs(lat) * _RADIAN
    polar = np.abs(lat) > TRANSITION_LATITUDE
    return np.where(polar, np.sqrt(3 / (1 + np.sin(size))), 1 / np.cos(size))
