"""Discs and boxes on the sky, and masks that are decided by the centre of each pixel."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpxtool.geometry.facets import Box, whole_facets
from hpxtool.model.masks import MASK_DTYPE
from hpxtool.model.source import Source
from hpxtool.sky.directions import Directions, separation
from hpxtool.sky.discs import Discs, tiles_near
from hpxtool.sky.frames import Rotation
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import pixel_centres
from hpxtool.types import Array, Indices

_ON_THE_EDGE = 1e-11  # degrees: a pixel centre that is this close to an edge is inside
_MAX_DISCS = 1024
_LATTICE_POINTS = 181
_BLOCK_SIDE = 256
_MIN_TILE_SIDE = 32


@dataclass(frozen=True)
class DiscArea:
    """A disc, which is given in one frame and used in another. `rotation` leads from the first to the second."""

    rotation: Rotation
    lon: float
    lat: float
    radius: float

    def contains(self, directions: Directions) -> Array:
        centre = Directions.of_degrees(self.lon, self.lat).vectors().reshape(3, *[1] * len(directions.shape))
        distances = separation(self.rotation.inverse(directions).vectors(), centre)
        return distances <= math.radians(self.radius + _ON_THE_EDGE)

    def discs(self) -> Discs:
        return Discs.of_degrees(self.lon, self.lat, self.radius).rotate(self.rotation)


@dataclass(frozen=True)
class BoxArea:
    """The area from `west` eastwards over `width` degrees of longitude, between two latitudes."""

    rotation: Rotation
    """From the frame in which it is given to the frame in which it is used."""
    west: float
    width: float
    south: float
    north: float

    def centre(self) -> tuple[float, float]:
        lon, lat = np.array([self.west + self.width / 2]), np.array([(self.south + self.north) / 2])
        lons, lats = self.rotation.of_degrees(lon, lat)
        return lons.item() % 360, lats.item()

    def lattice(self) -> Array:
        """Return unit vectors all over the box, to just inside its edges."""
        steps = np.linspace(1e-12, 1 - 1e-12, _LATTICE_POINTS)
        own = Directions.of_degrees(
            self.west + self.width * steps, self.south + (self.north - self.south) * steps[:, None]
        )
        return self.rotation.rotate_vectors(own.vectors().reshape(3, -1))

    def contains(self, directions: Directions) -> Array:
        lon, lat = self.rotation.inverse(directions).degrees()
        is_between_parallels = (lat >= self.south - _ON_THE_EDGE) & (lat <= self.north + _ON_THE_EDGE)
        return np.asarray(
            is_between_parallels & ((lon - self.west + _ON_THE_EDGE) % 360 <= self.width + 2 * _ON_THE_EDGE)
        )

    def discs(self) -> Discs:
        """Return discs that cover the area."""
        height = self.north - self.south
        longest_parallel = self.width * math.cos(math.radians(max(self.south, -self.north, 0)))
        side = max(math.sqrt(longest_parallel * height / _MAX_DISCS), max(longest_parallel, height) / _MAX_DISCS)
        across, up = (max(math.ceil(length / side), 1) for length in (longest_parallel, height))
        lon = self.west + self.width * (np.arange(across) + 0.5) / across
        lat = self.south + height * (np.arange(up)[:, None] + 0.5) / up
        radius = (longest_parallel / across + height / up) / 2
        return Discs.of_degrees(lon, lat, radius).rotate(self.rotation)


class CentreMask(Source):
    """The mask of the pixels whose centres pass a test. All such centres lie in `discs`."""

    def __init__(self, nside: int, contains: Callable[[Directions], Array], discs: Discs) -> None:
        super().__init__(nside, MASK_DTYPE, 0)
        self._grid, self._contains, self._discs = HealpixGrid(nside), contains, discs

    def occupied(self, box: Box) -> Iterable[Box]:
        return filter(None, (box & tile for tile in self._tiles[box.facet]))

    def read_into(self, box: Box, out: Array) -> None:
        out[...] = 0
        for block in (block for part in self.occupied(box) for block in part.tiles(_BLOCK_SIDE)):
            out[block.within(box)] = self._contains(self._grid.directions(*pixel_centres(self._grid.window_of(block))))

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        ys, xs = self._grid.from_facets(facets, rows, cols)
        return self._contains(self._grid.directions(ys + 0.5, xs + 0.5)).astype(MASK_DTYPE)

    def take_cost(self, *, scattered: bool) -> float:
        return 0

    @cached_property
    def _tiles(self) -> list[list[Box]]:
        """The tiles of each facet that the discs touch. Their size grows with the area, so that they stay few."""
        width = math.sqrt(min(float((self._discs.radii**2).sum()), 1)) * self.nside
        side = 1 << max(int(width / 8), _MIN_TILE_SIDE).bit_length() - 1
        tiles = tiles_near(self.nside, whole_facets(self.nside), self._discs, side)
        return [[tile for tile in tiles if tile.facet == facet] for facet in range(12)]
