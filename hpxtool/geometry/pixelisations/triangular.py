r"""The triangular pixelisation, on the projection with H = 6.

A ring is a row of triangles that point alternately up and down. One of the six sectors at resolution 2:

          /\          ring 0
         /__\
        /\  /\        ring 1
       /__\/__\
      /\  /\  /       ring 2, the first of the 2n rings of the equatorial zone
     /__\/__\/

A triangle's `column` is the x of its axis in half-bases east of longitude 0.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hpxtool.choices import Centers
from hpxtool.errors import OptionError, check_choice
from hpxtool.geometry.pixelisations.base import OFF_MAP, Integers, Lattice, Pixelisation, edge_longitudes
from hpxtool.geometry.pixelisations.outlines import along_edges, facet_middle, facet_to_sky
from hpxtool.geometry.pixelisations.rings import Rings
from hpxtool.geometry.projection import Floats, height_to_latitude, latitude_to_height

_UPWARD_TRIANGLE = ((0, 0.5), (-1, -0.5), (1, -0.5))


@dataclass(frozen=True)
class Triangular(Pixelisation):
    """36 n^2 triangles of equal area.

    `centers` puts each centre at the centroid in the plane, or halfway from base to apex.
    """

    centers: Centers = "centroid"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("centers", self.centers, Centers)

    @classmethod
    def nearest_to_nside(cls, nside: int) -> Self:
        """Return the pixelisation whose cells are closest in area to the HEALPix pixels, with halfway centres."""
        below = max(math.isqrt(nside**2 // 3), 1)
        return cls(min(below, below + 1, key=lambda n: abs(nside**2 / (3 * n**2) - 1)), "halfway")

    @property
    def cell_count(self) -> int:
        return 36 * self.resolution**2

    def parent(self, index: ArrayLike) -> Integers:
        """Return the index of the triangle at half the resolution that contains each triangle."""
        if self.resolution % 2:
            raise OptionError(f"The resolution is {self.resolution}, but only an even one has parents.")
        # A centroid is far from every edge, so rounding cannot move it to another cell.
        centroids = Triangular(self.resolution).index_to_sky(index)
        return Triangular(self.resolution // 2).sky_to_index(*centroids)

    def children(self, index: ArrayLike) -> Integers:
        """Return the sorted indices of each triangle's four parts at twice the resolution, along a new last axis."""
        finer = Triangular(2 * self.resolution)
        index = self._checked(index)
        ring, column = self._split(index.reshape(-1, 1))
        up = self._points_up(ring, column)
        # One child lies at the apex, and three along the base.
        child_ring = 2 * ring + np.where([True, False, False, False], 1 - up, up)
        child_column = (2 * column + np.array([0, -1, 0, 1])) % (12 * finer.resolution)
        return np.sort(finer._join(child_ring, child_column)).reshape(*index.shape, 4)

    @property
    def lattice(self) -> Lattice:
        """The image whose pixel centres are the halfway centres. It holds each cell once."""
        n = self.resolution
        return Lattice(h=6, shape=(4 * n, 12 * n), crpix=(6 * n + 1.0, 2 * n + 0.5), cdelt=(-30 / n, 30 / n))

    def lattice_cells(self, start: int, stop: int) -> Integers:
        """Return the cell of each pixel in image rows `start` up to `stop` from the bottom, or -1 off the map."""
        n = self.resolution
        ring = 4 * n - 1 - np.arange(start, min(stop, 4 * n))[:, None]
        column = (6 * n - np.arange(12 * n)) % (12 * n)
        on_map = np.abs(column % (2 * n) - n) <= self._rings.from_pole(ring)
        return np.where(on_map, self._join(ring, column), OFF_MAP)

    def lattice_heights(self, start: int, stop: int) -> range:
        """Return the range of heights, in units of 1/n, that the cells of these image rows cover."""
        return range(start - 2 * self.resolution, stop - 2 * self.resolution)

    def cells_along(self, height: float) -> tuple[Floats, Integers]:
        """Return the longitudes, from 0 to 360, at which a parallel crosses cell edges, and the cells between them."""
        n = self.resolution
        ring, below_top = divmod((2 - height) * n, 1)
        edges = edge_longitudes(6, 30, n, height, parity=int(ring) % 2, half_width=below_top)
        return edges, self._locate((edges[1:] + edges[:-1]) / 2, height_to_latitude(np.full(1, height)))

    @property
    def _rings(self) -> Rings:
        n = self.resolution
        return Rings(cap_rings=n, first_size=6, growth=12, belt_rings=2 * n, belt_size=12 * n)

    def _margin(self, ring: Integers) -> tuple[Integers, Integers]:
        """Return how many columns of a sector are off the map: those west of its triangles, and the total."""
        west = np.maximum(self.resolution - self._rings.from_pole(ring), 0)
        return west, np.maximum(2 * west - 1, 0)

    def _join(self, ring: Integers, column: Integers) -> Integers:
        west, per_sector = self._margin(ring)
        place: Integers = column - west - column // (2 * self.resolution) * per_sector
        return self._rings.start(ring) + place

    def _split(self, index: Integers) -> tuple[Integers, Integers]:
        ring, place = self._rings.split(index)
        west, per_sector = self._margin(ring)
        return ring, place + west + place // (2 * self.resolution - per_sector) * per_sector

    def _points_up(self, ring: Integers, column: Integers) -> Integers:
        """Return 1 for a triangle whose apex is to the north, and otherwise 0."""
        up: Integers = (ring + column + self.resolution + 1) & 1
        return up

    def _locate(self, lon: Floats, lat: Floats) -> Integers:
        n = self.resolution
        height, sigma = latitude_to_height(lat)
        down = (2 - height) * n
        ring = np.minimum(down.astype(np.int64), 4 * n - 1)
        middle = 2 * (lon / 60).astype(np.int64) + 1
        offset = (lon / 30 - middle) * sigma * n
        # Between two neighbouring axes runs one slanted edge; find the side of it.
        west = np.floor(offset)
        column = middle * n + west.astype(np.int64)
        below_top = down - ring
        column += offset - west >= np.where(self._points_up(ring, column), below_top, 1 - below_top)
        reach = self._rings.from_pole(ring)
        column = np.clip(column, middle * n - reach, middle * n + reach)
        return self._join(ring, np.where(column == 12 * n, 0, column))

    def _center(self, index: Integers) -> tuple[Floats, Floats]:
        n = self.resolution
        ring, column = self._split(index)
        rise = 2 * n - ring - 0.5
        if self.centers == "centroid":
            rise += (1 - 2 * self._points_up(ring, column)) / 6
        middle = 2 * (column // (2 * n)) + 1
        reach = np.minimum(2 * n - np.abs(rise), n)
        return 30 * (middle * reach + (column - middle * n)) / reach, height_to_latitude(rise / n)

    def _outline(self, index: Integers, points_per_edge: int) -> tuple[Floats, Floats]:
        n = self.resolution
        ring, column = self._split(index[:, None])
        x, y = along_edges(_UPWARD_TRIANGLE, points_per_edge)
        direction = 2 * self._points_up(ring, column) - 1
        middle = facet_middle(column / n)
        offset = (column - middle * n + direction * x) / n
        return facet_to_sky(middle, offset, (2 * n - ring - 0.5 + direction * y) / n, h=6)
