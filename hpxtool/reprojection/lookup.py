"""The values of any pixels of a plane, from as few and as small reads as will do."""

from collections.abc import Sequence

import numpy as np

from hpxtool.geometry.facets import pixels_to_indices
from hpxtool.numerics.types import Array, Indices
from hpxtool.reprojection.healpix_grid import HealpixGrid
from hpxtool.reprojection.pixel_grid import PixelGrid, window_round
from hpxtool.sources.bundles import unbundled
from hpxtool.sources.cells import CellSource, pixels_to_keys
from hpxtool.sources.fullsky import FullSkySource
from hpxtool.sources.source import Source

_WINDOW_BYTES = 24 << 20
_TILE_SIDES = (1024, 128, 32)
# Costs, in units of one pixel of a large read.
_WINDOW_COST = 20_000
_SINGLE_COST = 200
_SORTING_COST = 8


def look_up(grid: PixelGrid, sources: Sequence[Source], ys: Indices, xs: Indices) -> list[Array]:
    """For each source, its stored values in the shape of `ys`, in the machine's byte order."""
    found = [np.empty(ys.size, source.dtype) for source in sources]
    if ys.size:
        _fill(grid, list(zip(sources, found, strict=True)), slice(None), ys.reshape(-1), xs.reshape(-1), _TILE_SIDES)
    return [values.astype(values.dtype.newbyteorder("=")).reshape(ys.shape) for values in found]


def _fill(
    grid: PixelGrid,
    targets: list[tuple[Source, Array]],
    places: Indices | slice,
    ys: Indices,
    xs: Indices,
    sides: Sequence[int],
) -> None:
    """Read one window round all the pixels or, if that would be wasteful, sort them into tiles of `sides[0]`."""
    window = window_round(ys, xs)
    height, width = window.shape
    reads_singly = all(isinstance(unbundled(source), CellSource | FullSkySource) for source, _ in targets)
    worth = _SORTING_COST if len(sides) == len(_TILE_SIDES) else _SINGLE_COST if reads_singly else _WINDOW_COST
    most = _WINDOW_BYTES // sum(source.dtype.itemsize for source, _ in targets)
    if not sides or height * width <= min(worth * len(ys) + _WINDOW_COST, most):
        flat = ys * width
        flat += xs
        flat -= window.ys.start * width + window.xs.start
        for (_, out), values in zip(targets, grid.read([source for source, _ in targets], window), strict=True):
            out[places] = values.take(flat, mode="wrap")  # the fastest mode; nothing wraps
        return
    side = sides[0]
    tiles = (ys - window.ys.start) // side * (width // side + 1) + (xs - window.xs.start) // side
    order = np.argsort(tiles.astype(np.min_scalar_type(int(tiles.max()))), kind="stable")
    ys, xs, tiles = ys[order], xs[order], tiles[order]
    places = order if isinstance(places, slice) else places[order]
    edges = np.r_[0, np.flatnonzero(tiles[1:] != tiles[:-1]) + 1, len(tiles)]
    starts, counts = edges[:-1], np.diff(edges)
    if reads_singly and isinstance(grid, HealpixGrid):
        heights, widths = (
            np.maximum.reduceat(each, starts) - np.minimum.reduceat(each, starts) + 1 for each in (ys, xs)
        )
        is_sparse = counts * _SINGLE_COST < heights * widths + _WINDOW_COST
        if (single := np.flatnonzero(np.repeat(is_sparse, counts))).size:
            pixels = grid.to_facets(ys[single], xs[single])
            for source, out in targets:
                out[places[single]] = _read_singly(unbundled(source), *pixels)
        starts, counts = starts[~is_sparse], counts[~is_sparse]
    for start, stop in zip(starts.tolist(), (starts + counts).tolist(), strict=True):
        _fill(grid, targets, places[start:stop], ys[start:stop], xs[start:stop], sides[1:])


def _read_singly(source: Source, facets: Indices, rows: Indices, cols: Indices) -> Array:
    if isinstance(source, FullSkySource):
        indices = pixels_to_indices(source.nside, source.ordering, facets, rows, cols)
        # In order, so that neighbours take one read and a disk need not jump back.
        wanted, places = np.unique(indices, return_inverse=True)
        return source.values.read_runs(wanted, 1).take(places)
    assert isinstance(source, CellSource)
    values = np.full(len(facets), source.blank, source.dtype)
    for cells in (cells for cells in source.levels if len(cells.keys)):
        factor = source.nside // cells.nside
        keys = pixels_to_keys(cells.nside, facets, rows // factor, cols // factor)
        places = np.minimum(np.searchsorted(cells.keys, keys), len(cells.keys) - 1)
        is_listed = cells.keys[places] == keys
        values[is_listed] = cells.values[places[is_listed]]
    return values
