"""The double pixelisation: a square cell centred on every HEALPix pixel centre and pixel corner.

Rings 0 and 4N are the poles. Ring r holds 8 min(r, N, 4N - r) points, the first at longitude 0.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from hpxtool.geometry.pixelisations.base import Integers, Pixelisation
from hpxtool.geometry.pixelisations.outlines import along_edges, polygons_to_sky
from hpxtool.geometry.pixelisations.rings import Rings
from hpxtool.geometry.projection import Floats, height_to_latitude, latitude_to_height
from hpxtool.limits import MAX_NSIDE

_SQUARE = ((0.5, 0.5), (-0.5, 0.5), (-0.5, -0.5), (0.5, -0.5))


@dataclass(frozen=True)
class Double(Pixelisation):
    """24 N^2 + 2 cells. The eight cells at which three facets meet have 3/4 of the area of the others."""

    _max_resolution: ClassVar[int] = MAX_NSIDE

    @property
    def cell_count(self) -> int:
        return 24 * self.resolution**2 + 2

    def refined(self, index: ArrayLike) -> Integers:
        """Return the index of the cell with the same centre at twice the resolution."""
        index = self._checked(index)
        ring, place = self._split(index.reshape(-1))
        return Double(2 * self.resolution)._join(2 * ring, 2 * place).reshape(index.shape)[()]

    @property
    def _rings(self) -> Rings:
        # The poles count as empty rings here. `_join` and `_split` add their two cells.
        n = self.resolution
        return Rings(cap_rings=n, first_size=0, growth=8, belt_rings=2 * n + 1, belt_size=8 * n)

    def _join(self, ring: Integers, place: Integers) -> Integers:
        return self._rings.start(ring) + place + (ring > 0)

    def _split(self, index: Integers) -> tuple[Integers, Integers]:
        ring, place = self._rings.split(np.clip(index - 1, 0, self.cell_count - 3))
        north, south = index == 0, index == self.cell_count - 1
        ring[north], ring[south], place[north | south] = 0, 4 * self.resolution, 0
        return ring, place

    def _half_facet(self, ring: Integers) -> Integers:
        """Return the number of steps from the middle of a facet to its edge, on each ring."""
        return np.minimum(self._rings.from_pole(ring), self.resolution)

    def _locate(self, lon: Floats, lat: Floats) -> Integers:
        n = self.resolution
        height, sigma = latitude_to_height(lat)
        ring = ((2 - height) * n + 0.5).astype(np.int64)
        half = self._half_facet(ring)
        facet = (lon / 90).astype(np.int64)
        offset = np.floor((lon / 45 - (2 * facet + 1)) * sigma * n + 0.5).astype(np.int64)
        place = (2 * facet + 1) * half + np.clip(offset, -half, half)
        return self._join(ring, np.where(place == 8 * half, 0, place))

    def _center(self, index: Integers) -> tuple[Floats, Floats]:
        ring, place = self._split(index)
        height = (2 * self.resolution - ring) / self.resolution
        return 45 * place / np.maximum(self._half_facet(ring), 1), height_to_latitude(height)

    def _outline(self, index: Integers, points_per_edge: int) -> tuple[Floats, Floats]:
        n = self.resolution
        ring, place = self._split(index)
        half = self._half_facet(ring)
        facet, from_edge = np.divmod(place, np.maximum(2 * half, 1))
        across, height = 2 * facet + 1 + (from_edge - half) / n, (2 * n - ring) / n
        x, y = along_edges(_SQUARE, points_per_edge)
        lon, lat = polygons_to_sky(across, height, (x / n, y / n), h=4, aspect=1)
        # A pole's cell is the tips of four facets: a cap, bounded by a parallel.
        pole = half == 0
        hemisphere = np.sign(height[pole, None])
        lon[pole] = hemisphere * np.linspace(0, 360, x.size, endpoint=False)
        lat[pole] = height_to_latitude(hemisphere * (2 - 0.5 / n))
        return lon, lat

    def _area(self, index: Integers) -> Floats:
        n = self.resolution
        ring, place = self._split(index)
        three_facets_meet = (self._rings.from_pole(ring) == n) & (place % (2 * n) == 0)
        return np.where(three_facets_meet, 0.75, 1) * (math.pi / (6 * n**2))
