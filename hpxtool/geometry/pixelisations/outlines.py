"""Converting a cell's polygon from the plane to the sphere, even if a seam cuts the cell.

`across` is x in half-facets east of the first facet's western edge, so the seams start at its even
values. `height` is y in half-facets.
"""

from collections.abc import Sequence

import numpy as np

from hpxtool.geometry.projection import Floats, height_to_latitude


def along_edges(corners: Sequence[tuple[float, float]], points_per_edge: int) -> tuple[Floats, Floats]:
    """Return evenly spaced points along the edges of a polygon."""
    closed = np.array([*corners, corners[0]], dtype=np.float64)
    steps = np.arange(len(corners) * points_per_edge) / points_per_edge
    x, y = (np.asarray(np.interp(steps, np.arange(len(closed)), side)) for side in closed.T)
    return x, y


def facet_middle(across: Floats) -> Floats:
    middle: Floats = 2 * np.floor(across / 2) + 1
    return middle


def facet_to_sky(middle: Floats, offset: Floats, height: Floats, h: int) -> tuple[Floats, Floats]:
    """Return the longitude, counted from the first facet's edge, and the latitude.

    A point in a gap moves onto the seam.
    """
    height = np.clip(height, -2, 2)
    sigma = np.minimum(2 - np.abs(height), 1)
    polar_offset = np.clip(offset, -sigma, sigma) / np.maximum(sigma, 1e-300)
    return (middle + np.where(sigma < 1, polar_offset, offset)) * 180 / h, height_to_latitude(height)


def polygons_to_sky(
    across: Floats, height: Floats, polygon: tuple[Floats, Floats], *, h: int, aspect: float
) -> tuple[Floats, Floats]:
    """Outline the cells with these centres. `aspect` is the x : y scale that makes `polygon` regular.

    A polar cell that a seam cuts is its own mirror image in that seam, in the plane and on the sphere.
    So a point in the gap is mirrored back into the facet, and its longitude is mirrored out again.
    """
    polar = (np.abs(height) > 1)[:, None]
    point_across, point_height = across[:, None] + polygon[0], height[:, None] + polygon[1]
    middle = facet_middle(np.where(polar, across[:, None], point_across))
    offset = point_across - middle
    side, depth = np.sign(offset), 2 - np.abs(point_height)
    overshoot = np.where(polar & (depth < 1), np.maximum(np.abs(offset) - depth, 0), 0)
    step_back = 2 * overshoot / (1 + aspect**2)
    in_gap = overshoot > 0
    return facet_to_sky(
        np.where(in_gap, middle + 2 * side, middle),
        np.where(in_gap, side * step_back - offset, offset),
        point_height - np.sign(point_height) * step_back * aspect**2,
        h,
    )
