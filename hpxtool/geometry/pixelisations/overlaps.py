"""The area that each HEALPix pixel shares with each cell of another pixelisation.

The sphere is cut into strips of latitude, at every vertex of either grid. On a strip's middle parallel the
shared lengths are exact, and an edge is straight within a strip, so every pixel's and every cell's total area is
exact too: flux is conserved. Only the division between neighbours is approximate, where two edges cross.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpxtool.geometry.facets import quarter_length, ring_start
from hpxtool.geometry.pixelisations.base import edge_longitudes
from hpxtool.geometry.pixelisations.hexagonal import Hexagonal
from hpxtool.geometry.pixelisations.triangular import Triangular
from hpxtool.geometry.projection import Floats
from hpxtool.types import Indices

ImageCells = Triangular | Hexagonal
CELL_CLASSES: dict[str, type[ImageCells]] = {"triangular": Triangular, "hexagonal": Hexagonal}

_FINE_ENOUGH = 1024  # coarse grids get about this many strips per unit of height, which costs little
_MAX_PARTS = 16
_ROUNDING_DEGREES = 1e-12  # where the grids share an edge, a cell must not take a value from across it


@dataclass(frozen=True)
class OverlapStrip:
    """A thin strip of latitude."""

    height: float
    thickness: float
    ring: int
    """The HEALPix ring just north of the strip. The pixels that the strip crosses belong to this ring and the next."""


def strips(nside: int, n: int, heights: range) -> Iterator[OverlapStrip]:
    """Yield the strips between `heights`, which are in units of 1/n, from south to north."""
    low, high = heights.start * nside, heights.stop * nside
    edges = np.union1d(np.arange(low, high + 1, nside), np.arange(-(-low // n) * n, high + 1, n)).tolist()
    parts = min(max(_FINE_ENOUGH // (n + nside), 1), _MAX_PARTS)
    for south, north in pairwise(edges):
        thickness = (north - south) / (parts * n * nside)
        for part in range(parts):
            yield OverlapStrip(south / (n * nside) + (part + 0.5) * thickness, thickness, 2 * nside - 1 - south // n)


def shared_areas(nside: int, cells: ImageCells, strip: OverlapStrip) -> tuple[Indices, Indices, Floats]:
    """Return three arrays: a pixel's ring index, a cell's index, and the area within the strip that the two share."""
    pixel_edges, pixels = _pixels_along(nside, strip)
    cell_edges, indices = cells.cells_along(strip.height)
    edges = np.concatenate([pixel_edges[:-1], cell_edges[1:]])
    order = np.argsort(edges, kind="stable")
    pixel = np.cumsum(order[:-1] < len(pixels)) - 1
    cell = np.arange(len(pixel)) - pixel
    widths = np.diff(edges[order])
    widths[widths < _ROUNDING_DEGREES] = 0
    areas = widths * (strip.thickness * min(2 - abs(strip.height), 1))
    return pixels[pixel], indices[cell], areas


def _pixels_along(nside: int, strip: OverlapStrip) -> tuple[Floats, Indices]:
    below = (2 - strip.height) * nside - strip.ring
    edges = edge_longitudes(4, 45, nside, strip.height, parity=(strip.ring + 1) % 2, half_width=1 - below)
    gores, across = np.divmod((edges[1:] + edges[:-1]) / 180, 1)
    eastings = (2 * across - 1) * nside * min(2 - abs(strip.height), 1)
    # The pixels of the northern ring lie at the eastings of one parity, and those of the southern ring at the other.
    from_northern = np.abs((eastings + strip.ring) % 2 - 1)
    is_southern = from_northern > 1 - below
    rings = np.array([strip.ring, strip.ring + 1])
    quarter, start = (
        each[is_southern.astype(np.intp)] for each in (quarter_length(nside, rings), ring_start(nside, rings))
    )
    nearest = 2 * np.floor((eastings + strip.ring + is_southern) / 2).astype(np.int64) + 1 - strip.ring - is_southern
    places = ((2 * gores.astype(np.int64) + 1) * quarter + nearest) // 2
    return edges, start + places % (4 * quarter)
