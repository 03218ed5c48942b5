"""Cutting the input of the area method into pieces of modest size, leaving out what is far from the output."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from hpxtool.geometry.facets import Box, whole_facets
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import range_to_array, split
from hpxtool.model.cells import CellSource
from hpxtool.model.source import Source
from hpxtool.reprojection.overlap import OverlapFinder, Overlaps, Squares
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.discs import Discs, tiles_near
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import pixel_centres
from hpxtool.types import Array, Indices

_SIDE = 256  # in pixels of the finer grid
_LEAST_SIDE = 32
_MOST_REACHED = 3 * _SIDE**2
_LARGEST_CELL = 4  # in pixels of the target
_SQUARES_AT_ONCE = 1 << 15
_VALUE_BYTES = 8 << 20


class InputPiece(NamedTuple):
    shares: Overlaps
    """Each goes to a pixel that the target has."""
    fractions: Array
    """The part of its owner's value that each share takes, if that is an amount."""
    values: list[Array]
    """For each source, the stored value of each owner."""
    middles: Callable[[], tuple[Array, Array]]
    """The owners' centres."""


Maker = Callable[[], InputPiece]


def pieces_of(overlay: OverlapFinder, sources: Sequence[Source], near: Discs) -> Iterator[Maker]:
    """`sources` are all lists of the same cells, or none is. `near` is one disc round the target."""
    grid = overlay.source
    spread = grid.pixel_size / overlay.target.pixel_size
    widest = min(_SIDE / max(spread, 1), (_VALUE_BYTES / sum(source.dtype.itemsize for source in sources)) ** 0.5)
    side = 1 << max(round(np.log2(widest)), 0)
    if isinstance(grid, WcsGrid):
        windows = (Window(ys, xs) for ys, xs in product(split(grid.window.ys, side), split(grid.window.xs, side)))
        yield from (
            partial(_image_piece, overlay, sources, window) for each in windows for window in _modest(overlay, each)
        )
        return
    assert isinstance(grid, HealpixGrid)
    if lists := [source for source in sources if isinstance(source, CellSource)]:
        for parts in (
            zip(*(cells.parts() for cells in level), strict=True)
            for level in zip(*(each.levels for each in lists), strict=True)
        ):
            for part in parts:
                factor, (facets, rows, cols) = grid.nside // part[0].nside, part[0].pixels()
                squares = Squares(
                    range_to_array(range(len(rows))), *grid.from_facets(facets, rows * factor, cols * factor), factor
                )
                yield from _listed_pieces(overlay, squares, [cells.values for cells in part], near)
        return
    filled = {part for source in sources for facet in whole_facets(grid.nside) for part in source.occupied(facet)}
    for box in tiles_near(grid.nside, filled, near, side if spread <= _LARGEST_CELL else 64):
        window = grid.window_of(box)
        if spread <= _LARGEST_CELL:
            yield from (partial(_map_piece, overlay, sources, part) for part in _modest(overlay, window))
        else:
            ys, xs = (each.reshape(-1) - 0.5 for each in np.broadcast_arrays(*pixel_centres(window)))
            values = [each.reshape(-1) for each in grid.read(sources, window)]
            yield from _listed_pieces(overlay, Squares(range_to_array(range(len(ys))), ys, xs, 1), values, near)


def occupied_boxes(sources: Sequence[Source], nside: int) -> set[Box]:
    return {box for source in sources for facet in whole_facets(nside) for box in source.occupied(facet)}


def same_cells(first: Source, second: Source) -> bool:
    """Whether `pieces_of` can take the two together."""
    if not (isinstance(first, CellSource) and isinstance(second, CellSource)):
        return not (isinstance(first, CellSource) or isinstance(second, CellSource))
    return len(first.levels) == len(second.levels) and all(
        one.nside == other.nside and (one.keys is other.keys or np.array_equal(one.keys, other.keys))
        for one, other in zip(first.levels, second.levels, strict=True)
    )


def _modest(overlay: OverlapFinder, window: Window) -> Iterator[Window]:
    """The window, in quarters where it meets very many pixels of the target, as round the pole of a CAR image."""
    half = -(-max(window.shape) // 2)
    if half < _LEAST_SIDE or not overlay.reach(window) > _MOST_REACHED:
        yield window
        return
    for ys, xs in product(split(window.ys, half, window.ys.start), split(window.xs, half, window.xs.start)):
        yield from _modest(overlay, Window(ys, xs))


def _map_piece(overlay: OverlapFinder, sources: Sequence[Source], window: Window) -> InputPiece:
    assert isinstance(overlay.source, HealpixGrid)
    shares = overlay.of_window(window)
    return _window_piece(overlay, sources, window, shares, shares.areas / overlay.source.pixel_area)


def _image_piece(overlay: OverlapFinder, sources: Sequence[Source], window: Window) -> InputPiece:
    grid = overlay.source
    assert isinstance(grid, WcsGrid)
    if grid.has_rim:
        # Its pixels may stand for a part of their neighbours too.
        wider = Window(*(range(span.start - 1, span.stop + 1) for span in (window.ys, window.xs))) & grid.window
        shares = overlay.of_window(wider)
        rows, cols = np.divmod(shares.owners, len(wider.xs))
        ys, xs, _ = grid.settled(rows + wider.ys.start, cols + wider.xs.start)
        rows, cols = ys - window.ys.start, xs - window.xs.start
        is_own = (rows >= 0) & (rows < len(window.ys)) & (cols >= 0) & (cols < len(window.xs))
        shares = _only(shares._replace(owners=rows * len(window.xs) + cols), is_own & (shares.areas > 0))
    else:
        shares = overlay.of_window(window)
    wholes = np.bincount(shares.owners, shares.areas)
    return _window_piece(overlay, sources, window, shares, shares.areas / np.maximum(wholes, 1e-300)[shares.owners])


def _window_piece(
    overlay: OverlapFinder, sources: Sequence[Source], window: Window, shares: Overlaps, fractions: Array
) -> InputPiece:
    shares, fractions = _settled(overlay, shares, fractions)
    values = [each.reshape(-1) for each in overlay.source.read(sources, window)] if fractions.size else []
    return InputPiece(shares, fractions, values, partial(pixel_centres, window))


def _listed_pieces(overlay: OverlapFinder, squares: Squares, values: list[Array], near: Discs) -> Iterator[Maker]:
    """Large cells are quartered first, so that only their part near the target costs anything."""
    grid = overlay.source
    assert isinstance(grid, HealpixGrid)
    spread = squares.side * grid.pixel_size / overlay.target.pixel_size
    count = min(_SQUARES_AT_ONCE // (4 if spread > 1 else 1), max(_VALUE_BYTES // (8 * len(values)), 64))
    for span in split(range(len(squares.owners)), count):
        some = squares[span.start : span.stop]
        middles = grid.directions(some.ys + some.side / 2, some.xs + some.side / 2).vectors()
        some = some[Discs.around_cell_centres(middles, grid.nside / some.side).overlaps(near)]
        if spread > _LARGEST_CELL:
            yield from _listed_pieces(overlay, some.quartered(), values, near)
        elif some.owners.size:
            yield partial(_listed_piece, overlay, some, values)


def _listed_piece(overlay: OverlapFinder, squares: Squares, values: list[Array]) -> InputPiece:
    assert isinstance(overlay.source, HealpixGrid)
    listed, firsts, owners = np.unique(squares.owners, return_index=True, return_inverse=True)
    shares = overlay.of_squares(Squares(owners, squares.ys, squares.xs, squares.side))
    middles = squares.ys[firsts] + squares.side / 2, squares.xs[firsts] + squares.side / 2
    settled = _settled(overlay, shares, shares.areas / overlay.source.pixel_area)
    return InputPiece(*settled, [each[listed] for each in values], lambda: middles)


def _settled(overlay: OverlapFinder, shares: Overlaps, fractions: Array) -> tuple[Overlaps, Array]:
    ys, xs, is_held = overlay.target.settled(shares.ys, shares.xs)
    shares = shares._replace(ys=ys, xs=xs)
    if is_held.all():
        return shares, fractions
    if overlay.target.window is None:
        # A map loses nothing: these are slivers in the notch between two polar facets.
        whole, held = (np.bincount(shares.owners, each) for each in (fractions, fractions * is_held))
        fractions = fractions * (whole / np.maximum(held, 1e-300))[shares.owners]
    return _only(shares, is_held), fractions[is_held]


def _only(shares: Overlaps, is_kept: Array) -> Overlaps:
    kept: Indices = np.flatnonzero(is_kept)
    return Overlaps(*(each.take(kept) for each in shares))
