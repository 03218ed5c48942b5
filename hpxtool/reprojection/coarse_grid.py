"""Mapping a lattice of points from one grid to another, while computing few of them exactly.

An exact position costs far more than the value that is read there. So a block of the lattice is interpolated by a
polynomial through a coarse grid of exact points. The polynomial is then checked between those points, and at every
point of the block's border, which any seam or edge of a projection has to cross. If the whole lattice fails, it is
divided into small blocks, and those that fail are computed exactly.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from hpxtool.types import Array, Indices

MAX_ERROR = 1e-3
"""The bound, in pixels, on the error of an interpolated position. The manual states it."""
_MAX_CHECKED_ERROR = MAX_ERROR / 10
_NODE_COUNT = 9  # along each side
_MIN_SIDE = 32
_BLOCK_SIDE = 64
# Chebyshev points, from 0 to 1, through which a polynomial does not oscillate.
_NODES = (1 - np.cos(np.linspace(0, np.pi, _NODE_COUNT))) / 2
_MIDDLES = np.array(np.meshgrid(*[(_NODES[:-1] + _NODES[1:]) / 2] * 2))

PointMapping = Callable[[Array, Array], tuple[Array, Array]]
"""A function from y and x on one grid, which broadcast, to y and x on another."""


class LatticeBlocks(NamedTuple):
    """A mapped lattice in blocks of one shape. Neighbours share at least one row or column of points."""

    origins: list[tuple[int, int]]
    """The first row and column of each block."""
    points: Array
    """The y and x in the shape (2, block, row, column)."""
    is_exact: Array
    """Whether each block was computed point by point, because no polynomial fits it."""

    def joined(self, blocks: Array) -> Array:
        """Join values for the points or the squares of the blocks, which run along the third axis from the end."""
        if len(self.origins) == 1:
            return blocks[..., 0, :, :]
        (height, width), (last_top, last_left) = blocks.shape[-2:], self.origins[-1]
        whole = np.empty((*blocks.shape[:-3], last_top + height, last_left + width), blocks.dtype)
        for number, (top, left) in enumerate(self.origins):
            whole[..., top : top + height, left : left + width] = blocks[..., number, :, :]
        return whole


def map_lattice(mapping: PointMapping, ys: Array, xs: Array) -> Array:
    """Map every pair of the evenly spaced `ys` and `xs`, to within MAX_ERROR. The shape is (2, len(ys), len(xs))."""
    blocks = map_blocks(mapping, ys, xs)
    return blocks.joined(blocks.points)


def map_blocks(mapping: PointMapping, ys: Array, xs: Array, *, may_interpolate: bool = True) -> LatticeBlocks:
    """Return the points of `map_lattice` as one block, or else as many small blocks."""
    shorter_side = min(len(ys), len(xs)) if may_interpolate else 0
    if shorter_side >= _MIN_SIDE:
        points, fits = _interpolated(mapping, ys[None], xs[None])
        if fits.all():
            return LatticeBlocks([(0, 0)], points, ~fits)
    if shorter_side < 2 * _BLOCK_SIDE:
        return LatticeBlocks([(0, 0)], np.array(mapping(ys[None, :, None], xs)), np.ones(1, bool))
    # All blocks are computed together, because threads gain nothing on many small arrays.
    last_origins = (len(side) - 1 - _BLOCK_SIDE for side in (ys, xs))
    tops, lefts = ([*range(0, last, _BLOCK_SIDE), last] for last in last_origins)
    origins = list(product(tops, lefts))
    rows, cols = np.array(origins).T[..., None] + np.arange(_BLOCK_SIDE + 1)
    points, fits = _interpolated(mapping, ys[rows], xs[cols])
    if not fits.all():
        points[:, ~fits] = mapping(ys[rows[~fits]][:, :, None], xs[cols[~fits]][:, None])
    return LatticeBlocks(origins, points, ~fits)


def map_lattice_to_pixels(mapping: PointMapping, ys: Array, xs: Array, edge_tolerance: float) -> Array:
    """Return the points of `map_lattice`, each in the same pixel as its exact position.

    A point is also exact if it may lie within `edge_tolerance` of a pixel's edge.
    """
    points = map_lattice(mapping, ys, xs)
    with np.errstate(invalid="ignore"):
        distances = np.rint(points)
        distances -= points
    is_near_edge = np.abs(distances, out=distances) < MAX_ERROR + edge_tolerance
    rows, cols = np.divmod(np.flatnonzero(is_near_edge[0] | is_near_edge[1]), len(xs))
    if rows.size:
        points[:, rows, cols] = mapping(ys[rows], xs[cols])
    return points


def _interpolated(mapping: PointMapping, ys: Array, xs: Array) -> tuple[Array, Array]:
    """Interpolate a block for each row of `ys` and `xs`. Return the points, and whether each block is accurate."""
    (count, height), width = ys.shape, xs.shape[1]
    rows, cols = _checked_points(height, width)
    node_ys, node_xs = (side[:, :1] + (side[:, -1:] - side[:, :1]) * _NODES for side in (ys, xs))
    exact_ys = np.hstack([node_ys.repeat(_NODE_COUNT, axis=1), ys[:, rows]])
    exact = np.array(mapping(exact_ys, np.hstack([np.tile(node_xs, _NODE_COUNT), xs[:, cols]])))
    nodes, checked = exact[..., : _NODE_COUNT**2].reshape(2, count, _NODE_COUNT, -1), exact[..., _NODE_COUNT**2 :]
    with np.errstate(invalid="ignore"):
        points: Array = _polynomial_weights(height) @ (nodes @ _polynomial_weights(width).T)
        return points, np.abs(points[..., rows, cols] - checked).max(axis=(0, 2)) <= _MAX_CHECKED_ERROR


def _checked_points(height: int, width: int) -> tuple[Indices, Indices]:
    """Return the rows and columns of a block's border, and of the points midway between its nodes."""
    down, across = np.arange(height), np.arange(width)
    middle_rows, middle_cols = (_MIDDLES * [[[height]], [[width]]]).astype(np.int64).reshape(2, -1)
    rows = [0 * across, 0 * across + (height - 1), down, down, middle_rows]
    cols = [across, across, 0 * down, 0 * down + (width - 1), middle_cols]
    return np.concatenate(rows), np.concatenate(cols)


@lru_cache(maxsize=256)
def _polynomial_weights(count: int) -> Array:
    """Return the weight of each node at each of `count` evenly spaced points, by Lagrange's formula."""
    positions, weights = np.linspace(0, 1, count), np.ones((count, _NODE_COUNT))
    for node, other in product(range(_NODE_COUNT), repeat=2):
        if node != other:
            weights[:, node] *= (positions - _NODES[other]) / (_NODES[node] - _NODES[other])
    return weights
