"""The margin that each face takes from its neighbours, as earth2grid, PhysicsNeMo and DLWP-HPX pad theirs.

All of it is in the orientation north-cw, where a face has these neighbours:

                 above-left (north)   above   above-right (east)
                 left                 FACE    right
                 below-left (west)    below   below-right (south)
"""

from collections.abc import Callable

import numpy as np

from hpxtool.numerics.types import Array

_NORTH, _EQUATOR, _SOUTH = 0, 4, 8

# For each zone, row by row: the neighbour's zone, how many facets further east it is, and its quarter turns.
_NEIGHBOURS = {
    _NORTH: (
        ((_NORTH, 2, 2), (_NORTH, 1, 1), (_NORTH, 1, 0)),
        ((_NORTH, -1, -1), None, (_EQUATOR, 1, 0)),
        ((_NORTH, -1, 0), (_EQUATOR, 0, 0), (_SOUTH, 0, 0)),
    ),
    _EQUATOR: (
        (None, (_NORTH, 0, 0), (_EQUATOR, 1, 0)),
        ((_NORTH, -1, 0), None, (_SOUTH, 0, 0)),
        ((_EQUATOR, -1, 0), (_SOUTH, -1, 0), None),
    ),
    _SOUTH: (
        ((_NORTH, 0, 0), (_EQUATOR, 1, 0), (_SOUTH, 1, 0)),
        ((_EQUATOR, 0, 0), None, (_SOUTH, 1, -1)),
        ((_SOUTH, -1, 0), (_SOUTH, -1, 1), (_SOUTH, 2, 2)),
    ),
}

Blend = Callable[[Array, Array], Array]


def fill_halos(padded: Array, pad: int, blend: Blend) -> None:
    """Fill the outer `pad` cells of faces whose middles hold the sky. `blend` makes a cell that lies between two."""
    faces = padded[..., pad:-pad, pad:-pad]
    margins = (slice(None, pad), slice(pad, -pad), slice(-pad, None))
    nearest = (slice(-pad, None), slice(None), slice(None, pad))
    for facet in range(12):
        for row, neighbours in enumerate(_NEIGHBOURS[facet - facet % 4]):
            for col, neighbour in enumerate(neighbours):
                if neighbour:
                    zone, east, turns = neighbour
                    turned = np.rot90(faces[..., zone + (facet + east) % 4, :, :], turns, axes=(-2, -1))
                    padded[..., facet, margins[row], margins[col]] = turned[..., nearest[row], nearest[col]]
    belt = padded[..., _EQUATOR:_SOUTH, :, :]
    _fill_corner(belt, pad, blend)
    _fill_corner(belt[..., ::-1, ::-1], pad, blend)


def _fill_corner(padded: Array, pad: int, blend: Blend) -> None:
    """Only three facets meet above an equatorial one, so the two margins there are sheared until they meet."""
    for out in range(1, pad + 1):
        at = pad - out
        padded[..., at, at + 1 : pad] = padded[..., at, pad : pad + out - 1]
        padded[..., at + 1 : pad, at] = padded[..., pad : pad + out - 1, at]
        padded[..., at, at] = blend(padded[..., at, pad], padded[..., pad, at])
