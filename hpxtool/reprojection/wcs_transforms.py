"""Converting between an image's pixel coordinates, as `PixelGrid` counts them, and longitudes and latitudes."""

import threading
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from hpxtool.fits.keywords import Keywords
from hpxtool.headers.frames import frame_of_axis
from hpxtool.headers.image_wcs import parse_celestial_wcs
from hpxtool.model.skymap import SkyFrame
from hpxtool.types import Array

CYLINDRICAL = ("CAR", "CEA", "MER", "CYP")
_ROUNDING = 1e-6  # of a pixel
_WCSLIB_TOLERANCE = 1e-13  # degrees by which a point may lie beyond the edge of a projection
_RADIUS = 180 / np.pi  # of the sphere, in the units of the plane
_MOLLWEIDE_POLE = 2**0.5 * _RADIUS
_NEWTON_STEPS = 4


class WcsTransform(ABC):
    """The celestial WCS of an image. Any thread may use it. All angles are in degrees."""

    wcs: Any
    """The same WCS as an `astropy.wcs.WCS`."""
    projection: str
    steps: Array
    """The matrix that converts an offset in x and y to an offset in the projection's plane."""
    reference_pixel: tuple[float, float]
    """The y and x of the reference point."""
    reference_longitude: float
    reference_latitude = 0.0

    is_distorted = False
    """Whether pixels do not map linearly to the projection's plane."""
    has_lookup_tables = False
    """Whether a distortion is tabulated, so that it may differ from each pixel to the next."""
    is_upright = True
    """Whether x and y are the axes of the projection's plane, without rotation or distortion."""
    is_graticule = True
    """Whether the columns are meridians and the rows are parallels."""
    has_true_longitudes = True
    """Whether, in a graticule, the plane's x equals the longitude."""

    @property
    def pixel_size(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.steps))))

    @abstractmethod
    def to_sky(self, ys: Array, xs: Array) -> tuple[Array, Array]:
        """Return the longitudes and latitudes for two arrays that broadcast. Both are NaN off the sky."""

    @abstractmethod
    def to_pixels(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        """Return the y and x for two arrays of the same shape, or NaN where the projection has no such position."""


class WcslibTransform(WcsTransform):
    """Any WCS, computed by astropy and wcslib."""

    def __init__(self, wcs: Any, shape: tuple[int, int]) -> None:
        parameters = wcs.wcs
        self.wcs, self._shape = wcs, shape
        self._copies, self._copying = threading.local(), threading.Lock()
        self.projection = parameters.ctype[0][5:8]
        self.steps = np.array(wcs.pixel_scale_matrix)
        self.reference_pixel = (parameters.crpix[1] - 0.5, parameters.crpix[0] - 0.5)
        self.reference_longitude, self.reference_latitude = parameters.crval[[parameters.lng, parameters.lat]].tolist()
        # astropy applies some distortions, and wcslib the others.
        self.is_distorted = wcs.has_distortion or self._is_distorted_by_wcslib()
        self.has_lookup_tables = any(each is not None for each in (wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2))
        self.is_upright = bool(parameters.lng == 0 == self.steps[0, 1] == self.steps[1, 0] and not self.is_distorted)
        has_true_poles = abs(parameters.cel.euler[1]) < 1e-12
        self.is_graticule = bool(self.projection in CYLINDRICAL and self.is_upright and has_true_poles)
        # This parameter of CYP scales the longitudes.
        self.has_true_longitudes = all(value == 1 for *index, value in parameters.get_pv() if index == [2, 2])

    def to_sky(self, ys: Array, xs: Array) -> tuple[Array, Array]:
        ys, xs = np.broadcast_arrays(ys, xs)
        if not ys.size:
            return np.empty(ys.shape), np.empty(ys.shape)
        wcs, pixels = self._thread_wcs(), np.stack([xs.reshape(-1), ys.reshape(-1)], axis=1) + 0.5
        world = wcs.wcs.p2s(wcs.pix2foc(pixels, 1) if wcs.has_distortion else pixels, 1)["world"]
        return world[:, wcs.wcs.lng].reshape(ys.shape), world[:, wcs.wcs.lat].reshape(ys.shape)

    def to_pixels(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        if not lon.size:
            return np.empty(lon.shape), np.empty(lon.shape)
        wcs, world = self._thread_wcs(), np.empty((lon.size, 2))
        world[:, wcs.wcs.lng], world[:, wcs.wcs.lat] = lon.reshape(-1), lat.reshape(-1)
        pixels = wcs.wcs.s2p(world, 1)["pixcrd"]
        pixels[np.isnan(lon + lat).reshape(-1)] = np.nan  # wcslib gives NaN a place in some projections
        if wcs.has_distortion:
            # SIP polynomials diverge far from the image, where it is enough to know that a point is outside.
            corners = wcs.pix2foc(np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * self._shape[::-1] + 0.5, 1)
            near = np.flatnonzero((np.abs(pixels - corners.mean(0)) < 0.75 * np.ptp(corners, 0) + 16).all(axis=1))
            if near.size:
                found = wcs.all_world2pix(world[near], 1, tolerance=1e-7, maxiter=50, quiet=True)
                with np.errstate(all="ignore"):
                    is_converged = np.abs(wcs.pix2foc(found, 1) - pixels[near]).max(axis=1) < 1e-3
                pixels[near] = np.where(is_converged[:, None], found, np.nan)
        return (pixels[:, 1] - 0.5).reshape(lon.shape), (pixels[:, 0] - 0.5).reshape(lon.shape)

    def _thread_wcs(self) -> Any:
        """Return this thread's copy of the WCS, since wcslib modifies its parameters as it works."""
        if not hasattr(self._copies, "wcs"):
            with self._copying:
                self._copies.wcs = self.wcs.deepcopy()
        return self._copies.wcs

    def _is_distorted_by_wcslib(self) -> bool:
        pixels = np.array(self._shape[::-1]) * np.array([(0.1, 0.2), (0.5, 0.6), (0.9, 0.3)])
        linear = (pixels - self.wcs.wcs.crpix) @ self.steps.T
        return bool((np.abs(self.wcs.wcs.p2s(pixels, 1)["imgcrd"] - linear) > _ROUNDING * self.pixel_size).any())


class EquatorialTransform(WcsTransform):
    """The CAR or the MOL projection, from cards that hpxtool made, with its reference point on the equator.

    Importing astropy would take longer than most conversions to such a grid. The arithmetic follows wcslib's rounding,
    so that a position on the very edge of a pixel falls to the same side for every program that reads the cards.
    """

    def __init__(self, keywords: Keywords) -> None:
        self._keywords, self.projection = keywords, keywords.word("CTYPE1")[5:]
        self.is_graticule = self.projection == "CAR"
        self._crpix = (keywords.real("CRPIX2", 0), keywords.real("CRPIX1", 0))
        self.steps = np.diag([keywords.real("CDELT1", 1), keywords.real("CDELT2", 1)])
        self.reference_pixel = (self._crpix[0] - 0.5, self._crpix[1] - 0.5)
        self.reference_longitude = keywords.real("CRVAL1", 0)
        # wcslib measures from the meridian opposite the reference point.
        self._opposite = self.reference_longitude - 180
        self._opposite += 360 if self._opposite < 0 else 0

    @cached_property
    def wcs(self) -> Any:
        return parse_celestial_wcs(self._keywords.owner, self._keywords.cards)

    @property
    def frame(self) -> SkyFrame:
        """The frame of the cards, with the defaults of the FITS standard."""
        name, equinox = frame_of_axis(self._keywords.word("CTYPE1")[:4]), self._keywords.number("EQUINOX")
        if name not in ("equatorial", "ecliptic"):
            return SkyFrame(name)
        system = self._keywords.word("RADESYS") or ("ICRS" if equinox is None else "FK4" if equinox < 1984 else "FK5")
        if system in ("ICRS", "GAPPT"):
            return SkyFrame(name, system)
        return SkyFrame(name, system, equinox or (2000.0 if system == "FK5" else 1950.0))

    def to_sky(self, ys: Array, xs: Array) -> tuple[Array, Array]:
        x, y = self.steps[0, 0] * (xs + 0.5 - self._crpix[1]), self.steps[1, 1] * (ys + 0.5 - self._crpix[0])
        eastwards, lat = (x, y) if self.projection == "CAR" else _from_mollweide(x, y)
        is_on_sky = (np.abs(eastwards) <= 180 + _WCSLIB_TOLERANCE) & (np.abs(lat) <= 90 + _WCSLIB_TOLERANCE)
        lon = np.clip(eastwards, -180, 180) + (self._opposite + 180) % 360
        lon = np.where(lon < 0, lon + 360, np.where(lon > 360, lon - 360, lon))
        return np.where(is_on_sky, lon, np.nan), np.where(is_on_sky, np.clip(lat, -90, 90), np.nan)

    def to_pixels(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        eastwards = np.fmod(lon + np.fmod(-180 - self._opposite, 360), 360)
        eastwards = np.where(eastwards > 180, eastwards - 360, np.where(eastwards < -180, eastwards + 360, eastwards))
        x, y = (eastwards, lat) if self.projection == "CAR" else _to_mollweide(eastwards, lat)
        return y / self.steps[1, 1] + self._crpix[0] - 0.5, x / self.steps[0, 0] + self._crpix[1] - 0.5


def _from_mollweide(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the longitudes from the reference point, and the latitudes. Off the sky they are out of range.

    The equations, here and in `_to_mollweide`, are those of Calabretta & Greisen (2002), section 5.3.3.
    """
    height = y / _RADIUS
    with np.errstate(all="ignore"):
        width = np.sqrt(np.maximum(2 - height * height, 0))
        sine = np.arcsin(y * (1 / _MOLLWEIDE_POLE)) * (2 / np.pi) + height * width / np.pi
        eastwards = np.where(x == 0, 0, 90 / _RADIUS * x * (1 / width))
        return eastwards, np.arcsin(np.clip(sine, -1, 1)) * _RADIUS


def _to_mollweide(eastwards: Array, lat: Array) -> tuple[Array, Array]:
    # Solve angle - sin(angle) = depth by Newton's method. Near a pole, the series is more precise.
    depth = 2 * np.pi * np.sin(np.radians(90 - np.abs(lat)) / 2) ** 2
    first_term = np.cbrt(6 * depth)
    angle = series = first_term * (1 + first_term**2 / 60)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            angle = angle - (angle - np.sin(angle) - depth) / (1 - np.cos(angle))
    half = np.where(series < 5e-3, series, angle) / 2
    return eastwards * np.sin(half) * (_MOLLWEIDE_POLE / 90), np.sign(lat) * np.cos(half) * _MOLLWEIDE_POLE
