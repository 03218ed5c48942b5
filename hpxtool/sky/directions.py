"""Positions on the sphere, in the coordinates from which HEALPix computes its pixels."""

from dataclasses import dataclass

import numpy as np

from hpxtool.types import Array


@dataclass(frozen=True)
class Directions:
    """An array of positions. The three arrays broadcast against each other, and NaN means a point off the sky."""

    quarters: Array
    """The longitude in units of 90 degrees, from 0 up to 4."""
    z: Array
    """The sine of the latitude."""
    across: Array
    """The cosine of the latitude, which stays precise near the poles, where `z` does not."""

    @classmethod
    def of_degrees(cls, lon: Array | float, lat: Array | float) -> "Directions":
        # This is healpy's arithmetic, so that a position on a pixel's very edge falls to the same side.
        colatitude = np.pi / 2 - np.radians(np.asarray(lat, np.float64))
        with np.errstate(invalid="ignore"):
            radians = np.asarray(np.radians(np.asarray(lon, np.float64)))
            # The remainder is slow, and most longitudes are in range already.
            np.remainder(radians, 2 * np.pi, out=radians, where=(radians <= 0) | (radians >= 2 * np.pi))
            quarters = radians * (2 / np.pi)
            return cls(np.where(quarters >= 4, 0, quarters), np.cos(colatitude), np.sin(colatitude))

    @classmethod
    def of_vectors(cls, vectors: Array) -> "Directions":
        """Return the directions of unit vectors, which have x, y and z along the first axis."""
        x, y, z = vectors
        # Measuring from the opposite direction saves a pass to wrap negative longitudes.
        quarters = np.arctan2(y, -x) * (-2 / np.pi) + 2
        return cls(np.where(quarters >= 4, 0, quarters), z, np.sqrt(x * x + y * y))

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.quarters.shape, self.z.shape)

    def vectors(self) -> Array:
        out, longitude = np.empty((3, *self.shape)), self.quarters * (np.pi / 2)
        np.multiply(self.across, np.cos(longitude), out=out[0, ...])
        np.multiply(self.across, np.sin(longitude), out=out[1, ...])
        out[2] = self.z
        return out

    def degrees(self) -> tuple[Array, Array]:
        flat = self.flattened()
        lat = np.degrees(np.arctan2(flat.z, flat.across))
        return (flat.quarters * 90).reshape(self.shape), lat.reshape(self.shape)

    def flattened(self) -> "Directions":
        return Directions(*(each.reshape(-1) for each in np.broadcast_arrays(self.quarters, self.z, self.across)))

    def __getitem__(self, chosen: Array | slice) -> "Directions":
        """Return a subset. The directions must have been `flattened`."""
        return Directions(self.quarters[chosen], self.z[chosen], self.across[chosen])


def separation(first: Array, second: Array) -> Array:
    """Return the angle in radians between unit vectors. It is precise even for tiny angles."""
    chord = np.sqrt(((first - second) ** 2).sum(axis=0))
    angle: Array = 2 * np.arcsin(np.minimum(chord / 2, 1))
    return angle
