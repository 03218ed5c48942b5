"""Mapping a lattice of points from one grid to another, while computing few of them exactly.

An exact position costs far more than the value that is read there. So a block of the lattice is interpolated by a
polynomial through a coarse grid of exact points. The polynomial is then checked between those points, and at every
point of the block's border, which any seam or edge of a projection has to cross. A block that fails is quartered, and a
small block that fails is computed exactly.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import product

import numpy as np

from hpxtool.types import Array, Indices

MAX_ERROR = 1e-3
"""The bound, in pixels, on the error of an interpolated position. The manual states it."""
_MAX_CHECKED_ERROR = MAX_ERROR / 10
_NODE_COUNT = 9  # along each side
_MIN_SIDE = 32
_MIN_QUARTERED_SIDE = 128
# Chebyshev points, from 0 to 1, through which a polynomial does not oscillate.
_NODES = (1 - np.cos(np.linspace(0, np.pi, _NODE_COUNT))) / 2

PointMapping = Callable[[Array, Array], tuple[Array, Array]]
"""A function from y and x on one grid, which broadcast, to y and x on another."""


def map_lattice(mapping: PointMapping, ys: Array, xs: Array) -> tuple[Array, bool]:
    """Map every pair of the evenly spaced `ys` and `xs`, to within MAX_ERROR.

    Return an array of the shape (2, len(ys), len(xs)), and whether one polynomial gave all of it.
    """
    shorter_side = min(len(ys), len(xs))
    if shorter_side >= _MIN_SIDE and (points := _checked_polynomial(mapping, ys, xs)) is not None:
        return points, True
    points = np.empty((2, len(ys), len(xs)))
    if shorter_side < _MIN_QUARTERED_SIDE:
        points[0], points[1] = mapping(ys[:, None], xs)
        return points, False
    halves = ((slice(len(side) // 2), slice(len(side) // 2, None)) for side in (ys, xs))
    for rows, cols in product(*halves):
        points[:, rows, cols] = map_lattice(mapping, ys[rows], xs[cols])[0]
    return points, False


def map_lattice_to_pixels(mapping: PointMapping, ys: Array, xs: Array, edge_tolerance: float) -> Array:
    """Return the points of `map_lattice`, each in the same pixel as its exact position.

    A point is also exact if it may lie within `edge_tolerance` of a pixel's edge.
    """
    points = map_lattice(mapping, ys, xs)[0]
    with np.errstate(invalid="ignore"):
        distances = np.rint(points)
        distances -= points
    is_near_edge = np.abs(distances, out=distances) < MAX_ERROR + edge_tolerance
    rows, cols = np.divmod(np.flatnonzero(is_near_edge[0] | is_near_edge[1]), len(xs))
    if rows.size:
        points[:, rows, cols] = mapping(ys[rows], xs[cols])
    return points


def _checked_polynomial(mapping: PointMapping, ys: Array, xs: Array) -> Array | None:
    """Return the interpolated lattice, or None if it differs from the exact points that are checked."""
    rows, cols = _checked_points(len(ys), len(xs))
    node_ys, node_xs = (side[0] + (side[-1] - side[0]) * _NODES for side in (ys, xs))
    exact = np.array(
        mapping(np.r_[node_ys.repeat(_NODE_COUNT), ys[rows]], np.r_[np.tile(node_xs, _NODE_COUNT), xs[cols]])
    )
    if not np.isfinite(exact).all():
        return None
    nodes, checked = exact[:, : _NODE_COUNT**2].reshape(2, _NODE_COUNT, -1), exact[:, _NODE_COUNT**2 :]
    points: Array = _polynomial_weights(len(ys)) @ (nodes @ _polynomial_weights(len(xs)).T)
    return points if np.abs(points[:, rows, cols] - checked).max() <= _MAX_CHECKED_ERROR else None


@lru_cache(maxsize=32)
def _checked_points(height: int, width: int) -> tuple[Indices, Indices]:
    """Return the rows and columns of a block's border, and of the points midway between its nodes."""
    is_checked = np.ones((height, width), bool)
    is_checked[1:-1, 1:-1] = False
    middles = (_NODES[:-1] + _NODES[1:]) / 2
    is_checked[np.ix_((middles * height).astype(int), (middles * width).astype(int))] = True
    rows, cols = np.nonzero(is_checked)
    return rows, cols


@lru_cache(maxsize=32)
def _polynomial_weights(count: int) -> Array:
    """Return the weight of each node at each of `count` evenly spaced points, by Lagrange's formula."""
    positions, weights = np.linspace(0, 1, count), np.ones((count, _NODE_COUNT))
    for node, other in product(range(_NODE_COUNT), repeat=2):
        if node != other:
            weights[:, node] *= (positions - _NODES[other]) / (_NODES[node] - _NODES[other])
    return weights
