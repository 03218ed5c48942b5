"""The HEALPix pixelisation itself. It uses healpy, which is imported only when needed, because that is slow."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.errors import OptionError, check_choice
from hpxtool.geometry.pixelisations.base import Integers, Pixelisation
from hpxtool.geometry.projection import TRANSITION_LATITUDE, Floats
from hpxtool.limits import MAX_NSIDE


@dataclass(frozen=True)
class Healpix(Pixelisation):
    """12 N^2 diamonds, where N is the resolution."""

    ordering: Ordering = "ring"

    _max_resolution: ClassVar[int] = MAX_NSIDE

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("ordering", self.ordering, Ordering)
        if self._nested and self.resolution.bit_count() != 1:
            raise OptionError(f"The resolution is {self.resolution}, but nested ordering needs a power of 2.")

    @property
    def cell_count(self) -> int:
        return 12 * self.resolution**2

    @property
    def _nested(self) -> bool:
        return self.ordering == "nested"

    def _locate(self, lon: Floats, lat: Floats) -> Integers:
        import healpy

        # At a pixel corner within rounding of the transition latitude, healpy can name a distant pixel.
        at_transition = np.abs(np.abs(lat) - TRANSITION_LATITUDE) < 1e-12
        lat = np.where(at_transition, np.copysign(TRANSITION_LATITUDE + 1e-12, lat), lat)
        index: Integers = healpy.ang2pix(self.resolution, lon, lat, nest=self._nested, lonlat=True)
        return index

    def _center(self, index: Integers) -> tuple[Floats, Floats]:
        import healpy

        lon, lat = healpy.pix2ang(self.resolution, index, nest=self._nested, lonlat=True)
        return lon, lat

    def _outline(self, index: Integers, points_per_edge: int) -> tuple[Floats, Floats]:
        import healpy

        vectors = healpy.boundaries(self.resolution, index, points_per_edge, self._nested)
        x, y, z = np.reshape(vectors, (index.size, 3, 4 * points_per_edge)).swapaxes(0, 1)
        # healpy.vec2ang takes an arc cosine, which is coarse near the poles.
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
