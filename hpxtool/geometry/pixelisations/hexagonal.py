"""The hexagonal pixelisation, on the projection with H = 3.

The map is three hexagons, centred on longitudes 0, 120 and 240. The cells are a honeycomb at 1/n of
their size. Row j of it has height 3j/n, and its centres are 120/n degrees of x apart, with a half
step's shift if j is odd. The edges of the map run along edges of cells or through centres, and a cell
that a seam halves is completed on the seam's other side.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpxtool.errors import OptionError
from hpxtool.geometry.pixelisations.base import OFF_MAP, Integers, Lattice, Pixelisation, edge_longitudes
from hpxtool.geometry.pixelisations.outlines import along_edges, polygons_to_sky
from hpxtool.geometry.pixelisations.rings import Rings
from hpxtool.geometry.projection import Floats, height_to_latitude, latitude_to_height

_HEXAGON = ((0, 2), (-1, 1), (-1, -1), (0, -2), (1, -1), (1, 1))

# Centres on a seam must not round into the gap, where wcslib gives no position. This moves them 1e-11 deg.
_INSET = 1 - 1e-13


@dataclass(frozen=True)
class Hexagonal(Pixelisation):
    """3 n^2 hexagons of equal area, where n is not a multiple of 3."""

    def __post_init__(self) -> None:
        super().__post_init__()
        n = self.resolution
        if n % 3 == 0:
            raise OptionError(
                f"The hexagonal resolution is {n}, a multiple of 3, which would centre cells of unequal "
                f"area on the corners of the three base hexagons. Use {n - 1} or {n + 1}."
            )

    @classmethod
    def nearest_to_nside(cls, nside: int) -> Self:
        """Return the pixelisation whose cells are closest in area to the HEALPix pixels."""
        # 2 * nside matches exactly. If that is a multiple of 3, the next finer resolution is the closest in area.
        return cls(2 * nside + (nside % 3 == 0))

    @property
    def cell_count(self) -> int:
        return 3 * self.resolution**2

    @property
    def lattice(self) -> Lattice:
        """The sheared image whose pixel centres are the cell centres."""
        n, top, belt = self.resolution, self._top_row, self.resolution // 3
        # The shear is widest in the last equatorial row or the first polar one.
        reach = max((3 * n + belt) // 2, 2 * n - belt - 1)
        return Lattice(
            h=3,
            shape=(2 * top + 1, 2 * reach + 1),
            crpix=(reach + 1.0, top + 1.0),
            cdelt=(-120 / n, 180 / n * _INSET),
            pc=((1.0, -0.5), (0.0, 1.0)),
        )

    def lattice_cells(self, start: int, stop: int) -> Integers:
        """Return the cell of each pixel in image rows `start` up to `stop`, counted from the bottom, or -1 off the map.

        A cell that a seam or longitude 180 cuts in half appears only once, so that the mean of the image is the mean of
        the sky. It appears on the side where wcslib looks for its centre: east of a seam, and at +180.
        """
        n, (rows, columns) = self.resolution, self.lattice.shape
        row = np.arange(start, min(stop, rows))[:, None] - self._top_row
        half_steps = row - 2 * (np.arange(columns) - columns // 2)
        hexagon = np.clip((half_steps + n) // (2 * n), -1, 1)
        offset, width = half_steps - 2 * n * hexagon, self._width(row)
        is_duplicate = np.where(np.abs(hexagon * width + offset) == 2 * width, hexagon < 0, offset == width)
        on_map = (np.abs(offset) <= width) & ~is_duplicate
        return np.where(on_map, self._join(row, 2 * hexagon * width + offset), OFF_MAP)

    def lattice_heights(self, start: int, stop: int) -> range:
        """Return the range of heights, in units of 1/n, that the cells of these image rows cover."""
        n, low, high = self.resolution, start - self._top_row, stop - 1 - self._top_row
        return range(max(3 * low - 2, -2 * n), min(3 * high + 2, 2 * n))

    def cells_along(self, height: float) -> tuple[Floats, Integers]:
        """Return the longitudes, from 0 to 360, at which a parallel crosses cell edges, and the cells between them."""
        n = self.resolution
        row, above = divmod(height * n / 3, 1)
        edges = edge_longitudes(3, 0, n, height, parity=int(row) % 2, half_width=min(max(2 - 3 * above, 0), 1))
        return edges, self._locate((edges[1:] + edges[:-1]) / 2, height_to_latitude(np.full(1, height)))

    @property
    def _top_row(self) -> int:
        return 2 * self.resolution // 3

    @property
    def _rings(self) -> Rings:
        n, top, belt = self.resolution, self._top_row, self.resolution // 3
        return Rings(
            cap_rings=top - belt,
            first_size=3 * (2 * n - 3 * top),
            growth=9,
            belt_rings=2 * belt + 1,
            belt_size=3 * n,
        )

    def _width(self, row: Integers) -> Integers:
        """Return the number of steps across one base hexagon in each row."""
        width: Integers = np.minimum(2 * self.resolution - 3 * np.abs(row), self.resolution)
        return width

    def _join(self, row: Integers, half_steps: Integers) -> Integers:
        """Return the index of the cell whose centre lies `half_steps` along its ring from longitude 0."""
        return self._rings.start(self._top_row - row) + (half_steps >> 1) % (3 * self._width(row))

    def _split(self, index: Integers) -> tuple[Integers, Integers]:
        ring, place = self._rings.split(index)
        row = self._top_row - ring
        return row, 2 * place + (row & 1)

    def _locate(self, lon: Floats, lat: Floats) -> Integers:
        n = self.resolution
        height, sigma = latitude_to_height(lat)
        hexagon = (lon / 120 + 0.5).astype(np.int64)
        offset = (lon / 60 - 2 * hexagon) * sigma * n
        rise = height * (n / 3)
        below = np.floor(rise).astype(np.int64)
        (low_row, low, low_distance), (high_row, high, high_distance) = (
            self._nearest_in_row(row, offset, rise) for row in (below, below + 1)
        )
        higher = high_distance < low_distance
        row = np.where(higher, high_row, low_row)
        return self._join(row, 2 * hexagon * self._width(row) + np.where(higher, high, low))

    def _nearest_in_row(self, row: Integers, offset: Floats, rise: Floats) -> tuple[Integers, Integers, Floats]:
        """Find the nearest cell centre in a row. Return the row, the offset in half steps and the squared distance."""
        row = np.clip(row, -self._top_row, self._top_row)
        odd, width = row & 1, self._width(row)
        nearest = 2 * np.floor((np.clip(offset, -width, width) - odd) * 0.5 + 0.5).astype(np.int64) + odd
        return row, nearest, (offset - nearest) ** 2 + 3 * (rise - row) ** 2

    def _center(self, index: Integers) -> tuple[Floats, Floats]:
        row, half_steps = self._split(index)
        return 60 * half_steps / self._width(row), height_to_latitude(3 * row / self.resolution)

    def _outline(self, index: Integers, points_per_edge: int) -> tuple[Floats, Floats]:
        n = self.resolution
        row, half_steps = self._split(index)
        width = self._width(row)
        hexagon, from_edge = np.divmod(half_steps + width, 2 * width)
        across = 2 * hexagon + 1 + (from_edge - width) / n
        x, y = along_edges(_HEXAGON, points_per_edge)
        lon, lat = polygons_to_sky(across, 3 * row / n, (x / n, y / n), h=3, aspect=math.sqrt(3))
        return lon - 60, lat
