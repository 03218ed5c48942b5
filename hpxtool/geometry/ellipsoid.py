"""Ellipsoids, and the two kinds of latitude on them.

People and maps use geodetic latitude. A HEALPix grid on an ellipsoid uses authalic latitude, which keeps the areas of
its cells equal. On the Earth the two differ by up to 0.13 degrees.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpxtool.types import Array

_TERMS = 12
_FITTED_LATITUDES = np.radians(np.arange(1.0, 89))


@dataclass(frozen=True)
class Ellipsoid:
    semi_major_axis: float
    """In metres."""
    inverse_flattening: float
    name: str = field(default="", compare=False)

    def to_authalic(self, geodetic: Array) -> Array:
        """Convert latitudes in radians."""
        return geodetic + _sum_of_sines(geodetic, self._coefficients[0])

    def to_geodetic(self, authalic: Array) -> Array:
        """Convert latitudes in radians."""
        return authalic + _sum_of_sines(authalic, self._coefficients[1])

    def area_ratio(self, sine: Array) -> Array:
        """Return the solid angle in authalic over that in geodetic coordinates, at the sines of geodetic latitudes."""
        squared = self._eccentricity**2
        ratio: Array = 2 / (1 - squared * sine**2) ** 2 / self._zone_area(np.array(1.0))
        return ratio

    @property
    def _eccentricity(self) -> float:
        return math.sqrt(2 - 1 / self.inverse_flattening) / math.sqrt(self.inverse_flattening)

    def _zone_area(self, sine: Array) -> Array:
        """Return a quantity that is proportional to the area from the equator to a geodetic latitude."""
        scaled = self._eccentricity * sine
        area: Array = sine / (1 - scaled**2) + np.arctanh(scaled) / self._eccentricity
        return area

    @cached_property
    def _coefficients(self) -> list[Array]:
        """Return a Fourier series for each direction. Unlike the exact formula, these are precise at the poles."""
        geodetic = _FITTED_LATITUDES
        authalic = np.arcsin(self._zone_area(np.sin(geodetic)) / self._zone_area(np.array(1.0)))
        return [
            np.linalg.lstsq(np.sin(2 * np.outer(start, np.arange(1, _TERMS + 1))), end - start, rcond=None)[0]
            for start, end in ((geodetic, authalic), (authalic, geodetic))
        ]


def _sum_of_sines(latitudes: Array, coefficients: Array) -> Array:
    total = np.zeros(latitudes.shape)
    for number, coefficient in enumerate(coefficients, 1):
        if abs(coefficient) > 1e-14:
            total += coefficient * np.sin(2 * number * latitudes)
    return total
