"""The regions of `--region` and `--box`: a disc, and the area between two meridians and two parallels."""

import math
from dataclasses import dataclass

import numpy as np

from hpxtool.geometry.facets import is_power_of_two, level_of
from hpxtool.geometry.footprints import Footprint
from hpxtool.sky.directions import Directions, separation
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import Rotation
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.region import CentreRegion
from hpxtool.types import Array, Indices

_ON_THE_EDGE = 1e-11  # degrees: a pixel centre that is this close to an edge is inside
_MAX_DISCS = 1024
_LATTICE_POINTS = 181


@dataclass(frozen=True)
class Shape(CentreRegion):
    """A region that is given in one frame and used in another. `rotation` leads from the first to the second."""

    rotation: Rotation

    @property
    def own_centre(self) -> tuple[float, float]:
        raise NotImplementedError

    def centre(self) -> tuple[float, float]:
        """Return the longitude and the latitude of the centre, in the frame in which the shape is used."""
        lons, lats = self.rotation.of_degrees(*np.array(self.own_centre)[:, None])
        return lons.item(), lats.item()

    def _central_pixel(self, nside: int) -> tuple[Indices, Indices, Indices]:
        grid = HealpixGrid(nside)
        return grid.to_facets(*grid.nearest(Directions.of_degrees(*self.centre()).flattened()))

    def is_empty_at(self, nside: int) -> bool:
        mask = self.pixels(nside)
        return not (mask.take(*self._central_pixel(nside)).any() or any(found.size for found, _ in mask.valid_values()))

    def add_to_footprint(self, footprint: Footprint) -> None:
        """Add the pixels of the shape, and the pixel under its centre, since a small shape may have no others."""
        nside = footprint.nside
        facets, rows, cols = self._central_pixel(nside)
        footprint.add(facets.item(), rows, cols)
        mask = self.cells(level_of(nside)).to_mask() if is_power_of_two(nside) else self.pixels(nside)
        mask.add_to_footprint(footprint)


@dataclass(frozen=True)
class DiscRegion(Shape):
    name = "--region"

    lon: float
    lat: float
    radius: float

    @property
    def own_centre(self) -> tuple[float, float]:
        return self.lon, self.lat

    def contains(self, directions: Directions) -> Array:
        return self._distances(directions) <= math.radians(self.radius + _ON_THE_EDGE)

    def relation_to(self, discs: Discs) -> tuple[Array, Array]:
        beyond = self._distances(Directions.of_vectors(discs.centres)) - math.radians(self.radius)
        return beyond <= discs.safe_radii, beyond < -discs.safe_radii

    def discs(self) -> Discs:
        return Discs.of_degrees(self.lon, self.lat, self.radius).rotate(self.rotation)

    def _distances(self, directions: Directions) -> Array:
        centre = Directions.of_degrees(self.lon, self.lat).vectors().reshape(3, *[1] * len(directions.shape))
        return separation(self.rotation.inverse(directions).vectors(), centre)


@dataclass(frozen=True)
class BoxRegion(Shape):
    """The area from `west` eastwards over `width` degrees of longitude, between two latitudes."""

    name = "--box"

    west: float
    width: float
    south: float
    north: float

    @property
    def own_centre(self) -> tuple[float, float]:
        return self.west + self.width / 2, (self.south + self.north) / 2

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

    def relation_to(self, discs: Discs) -> tuple[Array, Array]:
        lon, lat = self.rotation.inverse(Directions.of_vectors(discs.centres)).degrees()
        radii = np.degrees(discs.safe_radii)
        lowest, highest = np.maximum(lat - radii, -90), np.minimum(lat + radii, 90)
        # A disc reaches this far to the east and to the west. One that holds a pole has every longitude.
        sine = np.minimum(np.sin(discs.safe_radii) / np.cos(np.radians(lat)), 1)
        reach = np.where(np.abs(lat) + radii < 90, np.degrees(np.arcsin(sine)), 360)
        from_middle = np.abs((lon - self.own_centre[0] + 180) % 360 - 180)
        is_touched = (highest >= self.south) & (lowest <= self.north) & (from_middle - reach <= self.width / 2)
        is_between_meridians = np.minimum(from_middle + reach, 180) <= self.width / 2
        return is_touched, (lowest >= self.south) & (highest <= self.north) & is_between_meridians

    def discs(self) -> Discs:
        height = self.north - self.south
        longest_parallel = self.width * math.cos(math.radians(max(self.south, -self.north, 0)))
        side = max(math.sqrt(longest_parallel * height / _MAX_DISCS), max(longest_parallel, height) / _MAX_DISCS)
        across, up = (max(math.ceil(length / side), 1) for length in (longest_parallel, height))
        lon = self.west + self.width * (np.arange(across) + 0.5) / across
        lat = self.south + height * (np.arange(up)[:, None] + 0.5) / up
        radius = (longest_parallel / across + height / up) / 2
        return Discs.of_degrees(lon, lat, radius).rotate(self.rotation)
