"""The edge of a mask, as lines of longitude and latitude that are as detailed as a picture can show."""

import math
from collections import defaultdict

import numpy as np

from hpxtool.errors import InputError
from hpxtool.geometry.facets import pixel_size, whole_facets
from hpxtool.io.stopping import check_stop
from hpxtool.limits import MAX_OUTLINE_SIDES
from hpxtool.model.masks import covered_fractions
from hpxtool.model.source import Source
from hpxtool.model.take import take_pixels
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs, tiles_near
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.types import Array, Indices

_TILE_SIDE = 256
_MAX_PIECES = 1024

# The four sides of a pixel, in order around it: the (y, x) of their ends, and the step to the pixel beyond.
_STARTS = np.array([(0, 0), (0, 1), (1, 1), (1, 0)])
_STOPS = np.roll(_STARTS, -1, axis=0)
_OUTWARDS = _STARTS + _STOPS - 1


def edge_lines(mask: Source, name: str, disc: Discs, resolution: float) -> Array:
    """Return the longitudes and latitudes of the mask's edge in and near one disc, with NaN between the lines.

    Pixels that are much smaller than `resolution`, in degrees, are merged. A merged pixel is inside if any part of it
    is, so that no island is too small to have an edge.
    """
    nside = mask.nside
    while nside % 2 == 0 and pixel_size(nside // 2) <= resolution:
        nside //= 2
    starts, stops = _sides(covered_fractions(mask, nside), name, disc)

    # The side of a large pixel is curved, so it is divided. The sides of small pixels are joined at their middles,
    # since their steps would only make the line rough.
    is_small = pixel_size(nside) <= resolution
    pieces = min(math.ceil(math.sqrt(pixel_size(nside) / resolution)), _MAX_PIECES)
    fractions = np.array([0.5]) if is_small else np.arange(1, pieces + 1) / pieces
    along = starts[:, None] + fractions[:, None] * (stops - starts)[:, None]
    parts: list[Array] = [np.empty((0, 2))]
    for chain in _chains(starts, stops):
        points = along[chain].reshape(-1, 2)
        is_closed = (starts[chain[0]] == stops[chain[-1]]).all()
        first, last = (points[-1:], points[:0]) if is_closed else (starts[chain[:1]], stops[chain[-1:]])
        parts += [first, points, last, np.full((1, 2), np.nan)]
    ys, xs = np.concatenate(parts).T
    lines, is_point = np.full((2, len(ys)), np.nan), ~np.isnan(ys)
    lines[:, is_point] = HealpixGrid(nside).directions(ys[is_point], xs[is_point]).degrees()
    return lines


def _sides(inside: Source, name: str, disc: Discs) -> tuple[Indices, Indices]:
    """Return the ends of each side that parts a pixel with data from one without, as (y, x) in a `HealpixGrid`."""
    nside, grid = inside.nside, HealpixGrid(inside.nside)
    found, at_borders, count = [np.empty((0, 3), np.int64)], [np.empty((0, 3), np.int64)], 0
    for tile in tiles_near(nside, whole_facets(nside), disc, _TILE_SIDE):
        check_stop()
        if not any(inside.occupied(tile)):
            continue
        # 1 is inside, 0 is outside, and -1 is beyond the tile.
        padded = np.pad(inside.has_data(inside.read(tile)).astype(np.int8), 1, constant_values=-1)
        window, (height, width) = grid.window_of(tile), tile.shape
        for side, (down, across) in enumerate(_OUTWARDS + 1):
            beyond = padded[down : down + height, across : across + width]
            rows, cols = np.nonzero(padded[1:-1, 1:-1] > np.maximum(beyond, 0))
            around = Discs.around_cells(nside, np.array(tile.facet), rows + tile.rows.start, cols + tile.cols.start)
            rows, cols = np.array([rows, cols])[:, around.overlaps(disc)]
            sides = np.c_[rows + window.ys.start, cols + window.xs.start, np.full(len(rows), side)]
            at_borders.append(sides[beyond[rows, cols] < 0])
            found.append(sides[beyond[rows, cols] == 0])
            count += len(found[-1])
        if count > MAX_OUTLINE_SIDES:
            raise InputError(
                f"The edge of {name} is so ragged that its outline would hide the picture: it follows more than "
                f"{MAX_OUTLINE_SIDES:,} sides of pixels. Show it with --mask instead."
            )

    # The pixel beyond a tile may be in any other facet, so it is found on the sphere, just across the side.
    sides = np.concatenate(at_borders)
    centres = sides[:, :2] + 0.5
    centre, middle = (grid.directions(*each.T).vectors() for each in (centres, centres + _OUTWARDS[sides[:, 2]] / 2))
    across = middle + (middle - centre) / 8
    pixels = grid.nearest(Directions.of_vectors(across / np.linalg.norm(across, axis=0)))
    (values,) = take_pixels([inside], *grid.to_facets(*pixels))
    sides = np.concatenate([*found, sides[~inside.has_data(values)]])
    return sides[:, :2] + _STARTS[sides[:, 2]], sides[:, :2] + _STOPS[sides[:, 2]]


def _chains(starts: Indices, stops: Indices) -> list[list[int]]:
    """Return the numbers of the sides in lists, in which each side starts where the one before it stops."""
    firsts, lasts = (list(zip(*corners.T.tolist(), strict=True)) for corners in (starts, stops))
    unused = defaultdict(list)
    for side, corner in enumerate(firsts):
        unused[corner].append(side)
    # Lines with loose ends come first, so that they are followed from their beginning. The rest are rings.
    chains = []
    for corner in [*sorted(unused.keys() - set(lasts)), *firsts]:
        chain = []
        while unused[corner]:
            chain.append(unused[corner].pop())
            corner = lasts[chain[-1]]
        if chain:
            chains.append(chain)
    return chains
