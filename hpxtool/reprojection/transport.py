"""Carrying Q and U from the centre of an input pixel to the centre of each output pixel that it shares in.

Near a pole of either grid, north differs so much between the two centres that one angle for both would not do.
"""

from typing import Literal

import numpy as np

from hpxtool.numerics.types import Array
from hpxtool.reprojection.directions import Directions
from hpxtool.reprojection.pixel_grid import PixelGrid, centres, window_round
from hpxtool.reprojection.sharing import Overlay, Shares


def turning_of(
    overlay: Overlay, middles: tuple[Array, Array], shares: Shares, convention: Literal["COSMO", "IAU"]
) -> tuple[Array, Array]:
    """For each share, the cosine and sine that `rotation.turned` takes. `middles` are those of the owners."""
    old_north = _north_and_east(overlay.source.directions(*middles).flattened())[0]
    old_north = (overlay.rotation.matrix @ old_north).take(shares.owners, axis=1)
    north, east = (np.einsum("ij,ij->j", old_north, each) for each in _at_pixels(overlay.target, shares))
    size = np.maximum(north * north + east * east, 1e-300)
    return (north * north - east * east) / size, north * east / size * (2 if convention == "IAU" else -2)


def _at_pixels(grid: PixelGrid, shares: Shares) -> Array:
    ys, xs = shares.ys, shares.xs
    window = window_round(ys, xs)
    height, width = window.shape
    if height * width > len(ys):
        return _north_and_east(grid.directions(ys + 0.5, xs + 0.5))
    places = (ys - window.ys.start) * width + (xs - window.xs.start)
    return _north_and_east(grid.directions(*centres(window)).flattened()).take(places, axis=2)


def _north_and_east(directions: Directions) -> Array:
    longitude = directions.quarters * (np.pi / 2)
    cosine, sine = np.cos(longitude), np.sin(longitude)
    return np.array([(-directions.z * cosine, -directions.z * sine, directions.across), (-sine, cosine, 0 * sine)])
