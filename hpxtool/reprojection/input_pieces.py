"""Dividing the input of the `area` method into small pieces, and skipping those that are far from the output."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby, product
from math import prod
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from hpxtool.geometry.facets import Box, merge_by_square, whole_facets
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import split
from hpxtool.model.cells import CellSource
from hpxtool.model.column_groups import start_shared_reads
from hpxtool.model.source import Source, check_visited_pixels
from hpxtool.reprojection.interpolation import WORKERS
from hpxtool.reprojection.overlap import NO_RUNS, OverlapFinder, Overlaps, Runs, Squares
from hpxtool.reprojection.ring_overlaps import RingOverlaps, Strips, has_ring_overlaps
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.discs import Discs, tiles_near
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.lookup import chunk_lookup
from hpxtool.sky.pixel_grid import pixel_centres
from hpxtool.types import Array, Indices
from hpxtool.writing.table_order import read_rings

_SIDE = 256  # in pixels of the finer grid
_SIDE_WITH_RUNS = 512
_MANY_RUNS = 8  # an output pixel that is this many input pixels wide cuts few of them
_MIN_SIDE = 32
_MAX_TARGET_PIXELS = 3 * _SIDE**2
_LARGEST_CELL = 4  # in pixels of the target
_LARGE_CELLS_SIDE = 64
_SMALL_WINDOW_PIXELS = 1 << 20
_SQUARES_AT_ONCE = 1 << 15
_CELLS_AT_ONCE = 1 << 17
_TOTALS_AT_ONCE = 1 << 18
_VALUE_BYTES = 8 << 20


class InputPiece(NamedTuple):
    """Some input pixels, with their overlaps with the output."""

    overlaps: Overlaps
    """The overlaps, all of which are with pixels that the output has."""
    fractions: Array
    """The fraction of its input pixel that each overlap covers."""
    values: list[Array]
    """For each source, the stored value of each input pixel."""
    input_centres: Callable[[], tuple[Array, Array]] | None
    """A function that returns the centres of the input pixels. It may be None if the frame does not change."""
    runs: Runs = NO_RUNS
    """Further input pixels, in runs that each lie in one output pixel."""

    @property
    def is_empty(self) -> bool:
        return not (self.fractions.size or self.runs.starts.size)


PieceReader = Callable[[], InputPiece]


def pieces_of(
    finder: OverlapFinder, sources: Sequence[Source], near: Discs, *, needs_single_pixels: bool
) -> Iterator[PieceReader]:
    """Yield a function that computes each piece. `same_cells` must hold for the sources. `near` encloses the output.

    Unless it `needs_single_pixels`, a listed cell that holds many pixels is treated as one.
    """
    grid = finder.source
    size_ratio = grid.pixel_size / finder.target.pixel_size
    pixel_bytes = sum(source.dtype.itemsize for source in sources)
    usual_side = _SIDE / max(size_ratio, 1)
    if finder.finds_runs and size_ratio < 1 / _MANY_RUNS:
        # Threads gain more on larger pieces, which fit in memory if nearly all their pixels stay in runs.
        is_plain = len(sources) == 1 and not needs_single_pixels
        has_room = size_ratio < 1 / (2 * _MANY_RUNS) and is_plain and WORKERS <= 2
        usual_side = 2 * _SIDE_WITH_RUNS if has_room else _SIDE_WITH_RUNS
    widest = min(usual_side, (_VALUE_BYTES / pixel_bytes) ** 0.5)
    side = 1 << max(round(np.log2(widest)), 0)
    by_rings = has_ring_overlaps(finder)  # which is exact, and so is used even for a small target
    under = None if by_rings else finder.window_under_target()
    if isinstance(grid, WcsGrid):
        for window in _tiles(grid.window if under is None else under, side):
            yield from _window_pieces(finder, sources, window)
        return
    assert isinstance(grid, HealpixGrid)
    lists = [source for source in sources if isinstance(source, CellSource)]
    # A search for the parts of the map that have data would take longer than reading all of a small window.
    max_pixels = sum(len(cells.keys) for cells in lists[0].levels) if lists else _SMALL_WINDOW_PIXELS
    if under is not None and prod(under.shape) <= min(max_pixels, _SMALL_WINDOW_PIXELS):
        for window in _tiles(under, side if size_ratio <= _LARGEST_CELL else _LARGE_CELLS_SIDE):
            yield from _map_pieces(finder, sources, window, near)
        return
    if lists and not (needs_single_pixels and any(cells.nside < grid.nside for cells in lists[0].levels)):
        for level in zip(*(each.levels for each in lists), strict=True):
            for part in zip(*(cells.parts() for cells in level), strict=True):
                factor, (facets, rows, cols) = grid.nside // part[0].nside, part[0].pixels()
                squares = Squares(np.arange(len(rows)), *grid.from_facets(facets, rows * factor, cols * factor), factor)
                yield from _listed_pieces(finder, squares, [cells.values for cells in part], near)
        return
    filled = occupied_boxes(sources, grid.nside)
    near_pixels = 4 * np.pi * (np.sin(np.minimum(near.radii, np.pi) / 2) ** 2).sum() / grid.pixel_area
    check_visited_pixels(min(sum(prod(box.shape) for box in filled), near_pixels))
    if by_rings and filled == set(whole_facets(grid.nside)):
        rings = RingOverlaps(finder)
        max_cells = min(_CELLS_AT_ONCE, _TOTALS_AT_ONCE // len(sources))
        for strips in rings.strips(max(_VALUE_BYTES // pixel_bytes, 1), max_cells):
            yield partial(_ring_piece, grid, rings, sources, strips)
        return
    for box in _boxes_near(grid, filled, near, side if size_ratio <= _LARGEST_CELL else _LARGE_CELLS_SIDE):
        yield from _map_pieces(finder, sources, grid.window_of(box), near)


def _tiles(window: Window, side: int) -> Iterator[Window]:
    spans = (split(span, side, span.start) for span in (window.ys, window.xs))
    return (Window(ys, xs) for ys, xs in product(*spans))


def _map_pieces(finder: OverlapFinder, sources: Sequence[Source], window: Window, near: Discs) -> Iterator[PieceReader]:
    """Yield the pieces for a window of a map. Pixels that are much larger than those of the output are listed."""
    if finder.source.pixel_size / finder.target.pixel_size <= _LARGEST_CELL:
        return _window_pieces(finder, sources, window)
    rows, cols = (each.reshape(-1) - 0.5 for each in np.broadcast_arrays(*pixel_centres(window)))
    values = [each.reshape(-1) for each in finder.source.read(sources, window)]
    return _listed_pieces(finder, Squares(np.arange(len(rows)), rows, cols, 1), values, near)


def _boxes_near(grid: HealpixGrid, filled: set[Box], near: Discs, side: int) -> list[Box]:
    """Return the parts of the map that lie near the output, as one box in each aligned square of `side` pixels."""
    radius = float(np.degrees(near.radii.max(initial=0))) / grid.pixel_size
    small_side = min(1 << int(radius / 4).bit_length(), side)
    tiles = tiles_near(grid.nside, filled, near, small_side)
    return [box for _, own in groupby(tiles, attrgetter("facet")) for box in merge_by_square(own, side)]


def occupied_boxes(sources: Sequence[Source], nside: int) -> set[Box]:
    return {box for source in sources for facet in whole_facets(nside) for box in source.occupied(facet)}


def _window_pieces(finder: OverlapFinder, sources: Sequence[Source], window: Window) -> Iterator[PieceReader]:
    """Yield the window, or its quarters if it covers very many output pixels, as at the pole of a CAR image."""
    half = -(-max(window.shape) // 2)
    is_small_target = finder.target.window is not None and prod(finder.target.window.shape) <= _MAX_TARGET_PIXELS
    if half < _MIN_SIDE or is_small_target or not finder.reach(window) > _MAX_TARGET_PIXELS:
        yield partial(_window_piece, finder, sources, window)
        return
    for quarter in _tiles(window, half):
        yield from _window_pieces(finder, sources, quarter)


def _ring_piece(grid: HealpixGrid, rings: RingOverlaps, sources: Sequence[Source], strips: Strips) -> InputPiece:
    overlaps, runs = rings.of(strips)
    read = partial(read_rings, strips.ring_span)
    start_shared_reads(sources)
    values = list(lookup.read(sources) if (lookup := chunk_lookup(sources, read)) else map(read, sources))
    return InputPiece(overlaps, overlaps.areas / grid.pixel_area, values, None, runs)


def _window_piece(finder: OverlapFinder, sources: Sequence[Source], window: Window) -> InputPiece:
    grid = finder.source
    if isinstance(grid, WcsGrid) and grid.has_off_sky_pixels:
        # A pixel at the edge of the sky also represents the part of its off-sky neighbours that is on the sky.
        wider = Window(*(range(span.start - 1, span.stop + 1) for span in (window.ys, window.xs))) & grid.window
        overlaps, runs = finder.of_window(wider)
        rows, cols = np.divmod(overlaps.owners, len(wider.xs))
        ys, xs, _ = grid.canonical_pixels(rows + wider.ys.start, cols + wider.xs.start)
        rows, cols = ys - window.ys.start, xs - window.xs.start
        is_own = (rows >= 0) & (rows < len(window.ys)) & (cols >= 0) & (cols < len(window.xs))
        overlaps = _subset(overlaps._replace(owners=rows * len(window.xs) + cols), is_own & (overlaps.areas > 0))
    else:
        overlaps, runs = finder.of_window(window)
    if isinstance(grid, HealpixGrid):  # only a map has runs, and pixels of one area
        ys, xs, is_held = finder.target.canonical_pixels(runs.ys, runs.xs)
        runs = runs._replace(ys=ys, xs=xs)
        runs = runs if is_held.all() else Runs(*(each[is_held] for each in runs))
        fractions = overlaps.areas / grid.pixel_area
    else:
        wholes = np.bincount(overlaps.owners, overlaps.areas)
        fractions = overlaps.areas / np.maximum(wholes, 1e-300)[overlaps.owners]
    overlaps, fractions = _on_canonical_pixels(finder, overlaps, fractions)
    piece = InputPiece(overlaps, fractions, [], partial(pixel_centres, window), runs)
    if piece.is_empty:
        return piece
    return piece._replace(values=[each.reshape(-1) for each in grid.read(sources, window)])


def _listed_pieces(finder: OverlapFinder, squares: Squares, values: list[Array], near: Discs) -> Iterator[PieceReader]:
    """Yield the pieces for a list of cells.

    Large cells are first quartered, so that their distant parts are skipped.
    """
    grid = finder.source
    assert isinstance(grid, HealpixGrid)
    size_ratio = squares.side * grid.pixel_size / finder.target.pixel_size
    count = min(_SQUARES_AT_ONCE // (4 if size_ratio > 1 else 1), max(_VALUE_BYTES // (8 * len(values)), 64))
    for span in split(range(len(squares.owners)), count):
        some = squares[span.start : span.stop]
        input_centres = grid.directions(some.ys + some.side / 2, some.xs + some.side / 2).vectors()
        some = some[Discs.around_cell_centres(input_centres, grid.nside / some.side).overlaps(near)]
        if size_ratio > _LARGEST_CELL:
            yield from _listed_pieces(finder, some.quartered(), values, near)
        elif some.owners.size:
            yield partial(_listed_piece, finder, some, values)


def _listed_piece(finder: OverlapFinder, squares: Squares, values: list[Array]) -> InputPiece:
    assert isinstance(finder.source, HealpixGrid)
    listed, firsts, owners = np.unique(squares.owners, return_index=True, return_inverse=True)
    overlaps = finder.of_squares(Squares(owners, squares.ys, squares.xs, squares.side))
    input_centres = squares.ys[firsts] + squares.side / 2, squares.xs[firsts] + squares.side / 2
    settled = _on_canonical_pixels(finder, overlaps, overlaps.areas / finder.source.pixel_area)
    return InputPiece(*settled, [each[listed] for each in values], lambda: input_centres)


def _on_canonical_pixels(finder: OverlapFinder, overlaps: Overlaps, fractions: Array) -> tuple[Overlaps, Array]:
    ys, xs, is_held = finder.target.canonical_pixels(overlaps.ys, overlaps.xs)
    overlaps = overlaps._replace(ys=ys, xs=xs)
    if is_held.all():
        return overlaps, fractions
    if finder.target.window is None:
        # A map must lose no flux. These overlaps are slivers in the gap between two polar facets.
        whole, held = (np.bincount(overlaps.owners, each) for each in (fractions, fractions * is_held))
        fractions = fractions * (whole / np.maximum(held, 1e-300))[overlaps.owners]
    return _subset(overlaps, is_held), fractions[is_held]


def _subset(overlaps: Overlaps, is_kept: Array) -> Overlaps:
    kept: Indices = np.flatnonzero(is_kept)
    return Overlaps(*(each.take(kept) for each in overlaps))
