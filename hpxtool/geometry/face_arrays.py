"""Facets as square arrays: their eight orientations, and the margins (halos) that they take from their neighbours.

An orientation is named for the corner at `[0, 0]` and for whether the other corners follow clockwise.

The halos are the same as in earth2grid, PhysicsNeMo and DLWP-HPX. They are computed in the orientation north-cw, in
which a face has these neighbours:

                 above-left (north)   above   above-right (east)
                 left                 FACE    right
                 below-left (west)    below   below-right (south)
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpxtool.choices import Orientation
from hpxtool.geometry.facets import Box
from hpxtool.types import Array

DEFAULT_ORIENTATION: Orientation = "west-cw"


@dataclass(frozen=True)
class FaceTransform:
    """The flips, followed by a transposition, that convert a facet's `[row, col]` to a face.

    They act on the last two axes.
    """

    row_step: int
    col_step: int
    swaps: bool

    def apply(self, facets: Array) -> Array:
        flipped = facets[..., :: self.row_step, :: self.col_step]
        return flipped.swapaxes(-1, -2) if self.swaps else flipped

    def undo(self, faces: Array) -> Array:
        return (faces.swapaxes(-1, -2) if self.swaps else faces)[..., :: self.row_step, :: self.col_step]

    def spans_of(self, nside: int, box: Box) -> tuple[range, range]:
        """Return the ranges that `box` occupies in its face."""
        rows, cols = self._flipped(nside, box.rows, box.cols)
        return (cols, rows) if self.swaps else (rows, cols)

    def box_at(self, nside: int, facet: int, ys: range, xs: range) -> Box:
        """Return the box of a facet that occupies these ranges of its face."""
        return Box(facet, *self._flipped(nside, *((xs, ys) if self.swaps else (ys, xs))))

    def _flipped(self, nside: int, rows: range, cols: range) -> tuple[range, range]:
        def flipped(span: range, step: int) -> range:
            return span if step == 1 else range(nside - span.stop, nside - span.start)

        return flipped(rows, self.row_step), flipped(cols, self.col_step)


# Each comment gives the array index of the HEALPix pixel (x, y), with M = N-1.
FACE_TRANSFORMS: dict[Orientation, FaceTransform] = {
    "west-cw": FaceTransform(1, 1, swaps=False),  # [y, M-x]
    "west-ccw": FaceTransform(-1, -1, swaps=True),  # [x, M-y]
    "north-cw": FaceTransform(-1, 1, swaps=True),  # [M-x, M-y]
    "north-ccw": FaceTransform(-1, 1, swaps=False),  # [M-y, M-x]
    "east-cw": FaceTransform(-1, -1, swaps=False),  # [M-y, x]
    "east-ccw": FaceTransform(1, 1, swaps=True),  # [M-x, y]
    "south-cw": FaceTransform(1, -1, swaps=True),  # [x, y]
    "south-ccw": FaceTransform(1, -1, swaps=False),  # [y, x]
}


def canonical_orientation(orientation: Orientation | None) -> Orientation:
    return "north-cw" if orientation == "dlwp" else orientation or DEFAULT_ORIENTATION


_NORTH, _EQUATOR, _SOUTH = 0, 4, 8

# The 3 x 3 neighbours of a facet in each zone: the neighbour's zone, how many facets further east it is, and the number
# of 90-degree rotations that align it.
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
    """Fill the outer `pad` cells of each face from its neighbours.

    `blend` combines two cells into the cell between them.
    """
    faces = padded[..., pad:-pad, pad:-pad]
    margins = (slice(None, pad), slice(pad, -pad), slice(-pad, None))
    nearest = (slice(-pad, None), slice(None), slice(None, pad))
    for facet in range(12):
        for row, neighbours in enumerate(_NEIGHBOURS[facet - facet % 4]):
            for col, neighbour in enumerate(neighbours):
                if neighbour:
                    zone, east, rotations = neighbour
                    rotated = np.rot90(faces[..., zone + (facet + east) % 4, :, :], rotations, axes=(-2, -1))
                    padded[..., facet, margins[row], margins[col]] = rotated[..., nearest[row], nearest[col]]
    belt = padded[..., _EQUATOR:_SOUTH, :, :]
    _fill_corner(belt, pad, blend)
    _fill_corner(belt[..., ::-1, ::-1], pad, blend)


def _fill_corner(padded: Array, pad: int, blend: Blend) -> None:
    """Fill a corner at which only three facets meet, by shearing the two adjacent margins until they touch."""
    for out in range(1, pad + 1):
        at = pad - out
        padded[..., at, at + 1 : pad] = padded[..., at, pad : pad + out - 1]
        padded[..., at + 1 : pad, at] = padded[..., pad : pad + out - 1, at]
        padded[..., at, at] = blend(padded[..., at, pad], padded[..., pad, at])
