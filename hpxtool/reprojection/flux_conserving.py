"""The `area` method, which conserves flux by dividing each input pixel among the output pixels that it overlaps."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from typing import Literal

import numpy as np

from hpxtool.choices import Reduce
from hpxtool.geometry.placement import Window
from hpxtool.io.threads import ordered_map
from hpxtool.model.meaning import absent_value
from hpxtool.reprojection.input_pieces import InputPiece, PieceReader, pieces_of, same_cells
from hpxtool.reprojection.interpolation import WORKERS
from hpxtool.reprojection.methods import ColumnMethod, StokesPairs
from hpxtool.reprojection.overlap import OverlapFinder, Overlaps
from hpxtool.reprojection.tile_store import TileStore
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import rotate_qu
from hpxtool.sky.pixel_grid import PixelGrid, bounding_window, pixel_centres
from hpxtool.types import Array, Indices


def transport_angles(
    finder: OverlapFinder, input_centres: tuple[Array, Array], overlaps: Overlaps, convention: Literal["COSMO", "IAU"]
) -> tuple[Array, Array]:
    """Return the factors for `rotate_qu` for each overlap. `input_centres` are the centres of the input pixels.

    Q and U are parallel-transported from the input pixel's centre to the output pixel's centre. Near a pole of either
    grid, north differs too much between the two for one angle to serve.
    """
    old_north = _north_and_east(finder.source.directions(*input_centres).flattened())[0]
    old_north = (finder.rotation.matrix @ old_north).take(overlaps.owners, axis=1)
    north, east = (np.einsum("ij,ij->j", old_north, each) for each in _at_pixels(finder.target, overlaps))
    size = np.maximum(north * north + east * east, 1e-300)
    return (north * north - east * east) / size, north * east / size * (2 if convention == "IAU" else -2)


def _at_pixels(grid: PixelGrid, overlaps: Overlaps) -> Array:
    ys, xs = overlaps.ys, overlaps.xs
    window = bounding_window(ys, xs)
    height, width = window.shape
    if height * width > len(ys):
        return _north_and_east(grid.directions(ys + 0.5, xs + 0.5))
    positions = (ys - window.ys.start) * width + (xs - window.xs.start)
    return _north_and_east(grid.directions(*pixel_centres(window)).flattened()).take(positions, axis=2)


def _north_and_east(directions: Directions) -> Array:
    longitude = directions.quarters * (np.pi / 2)
    cosine, sine = np.cos(longitude), np.sin(longitude)
    return np.array([(-directions.z * cosine, -directions.z * sine, directions.across), (-sine, cosine, 0 * sine)])


_COMBINING: dict[Reduce, tuple[np.ufunc, float]] = {"min": (np.minimum, np.inf), "max": (np.maximum, -np.inf)}
_ADDING = (np.add, 0.0)
_AREA_TOLERANCE = 5e-3  # the precision of the shared areas

QuFactors = tuple[Array, Array]


class AreaAccumulator:
    """For each column and output pixel, the running sum of terms and the area that they cover."""

    def __init__(
        self, finder: OverlapFinder, methods: dict[int, ColumnMethod], stokes: StokesPairs, stack: ExitStack
    ) -> None:
        self._finder, self._methods, self._stokes = finder, methods, stokes
        self._layers = {index: 2 * number for number, index in enumerate(methods)}
        initial_values = (
            initial for method in methods.values() for initial in (_COMBINING.get(method.rule, _ADDING)[1], 0)
        )
        self._store = TileStore([(np.dtype(np.float64), initial) for initial in initial_values], stack)

    def accumulate(self, near: Discs) -> Iterator[int]:
        """Read the part of the input that is `near` the output, and yield the number of bytes after each piece."""
        for group in self._groups():
            makers = pieces_of(self._finder, [self._methods[index].column.source for index in group], near)
            with closing(
                ordered_map((partial(self._compute_piece, group, maker) for maker in makers), WORKERS)
            ) as pieces:
                for piece, qu_factors in pieces:
                    if piece.fractions.size:
                        self._add(piece, group, qu_factors)
                        yield sum(each.nbytes for each in piece.values)

    def read(self, index: int, window: Window) -> Array:
        """Return the finished values of one column in a window of the output."""
        rule = self._methods[index].rule
        terms, areas = (self._store.read(self._layers[index] + layer, window) for layer in (0, 1))
        areas[areas == 0] = np.nan
        with np.errstate(all="ignore"):
            if (absent := absent_value(self._methods[index].column)) is not None and rule != "sum":
                # The uncovered part of the pixel is not blank, but has this value.
                rest = self._finder.target.areas(*pixel_centres(window)) - areas
                rest = np.where(rest > _AREA_TOLERANCE * areas, rest, 0)
                if rule in _COMBINING:
                    terms = np.where(rest > 0, _COMBINING[rule][0](terms, absent), terms)
                elif rule == "mean":
                    terms, areas = terms + absent * rest, areas + rest
            if rule in ("mean", "variance"):
                terms /= areas if rule == "mean" else areas * areas
        return np.where(np.isnan(areas), np.nan, terms)

    def _groups(self) -> list[list[int]]:
        """Return the indices of the columns, in groups that can be read together."""
        groups: list[list[int]] = []
        for unit in self._rotation_units(list(self._methods)):
            source = self._methods[unit[0]].column.source
            alike = (each for each in groups if same_cells(self._methods[each[0]].column.source, source))
            if (group := next(alike, None)) is None:
                groups.append(list(unit))
            else:
                group += unit
        return groups

    def _compute_piece(self, group: list[int], maker: PieceReader) -> tuple[InputPiece, QuFactors | None]:
        piece = maker()
        if not piece.fractions.size:
            return piece, None
        if any(self._methods[index].rule == "variance" for index in group):
            piece = _merge_repeated_overlaps(piece)
        if not any(self._methods[index].is_rotated for index in group):
            return piece, None
        return piece, transport_angles(self._finder, piece.input_centres(), piece.overlaps, self._stokes.convention)

    def _add(self, piece: InputPiece, group: list[int], qu_factors: QuFactors | None) -> None:
        values = dict(zip(group, piece.values, strict=True))
        for chosen, positions in self._store.positions(piece.overlaps.ys, piece.overlaps.xs):
            owners, areas, fractions = (
                piece.overlaps.owners[chosen],
                piece.overlaps.areas[chosen],
                piece.fractions[chosen],
            )
            for unit in self._rotation_units(group):
                parts = [
                    self._methods[index].column.decode_floats(values[index]).astype(np.float64).take(owners)
                    for index in unit
                ]
                if qu_factors and len(unit) == 2:
                    parts[:] = rotate_qu(parts[0], parts[1], (qu_factors[0][chosen], qu_factors[1][chosen]))
                for index, terms in zip(unit, parts, strict=True):
                    self._add_terms(index, positions, terms, areas, fractions)

    def _rotation_units(self, group: list[int]) -> list[tuple[int, ...]]:
        """Return each Q paired with its U, and every other column alone."""
        pairs = [pair for pair in self._stokes.pairs if pair[0] in group]
        return [*pairs, *((index,) for index in group if not self._methods[index].is_rotated)]

    def _add_terms(self, index: int, positions: Indices, terms: Array, areas: Array, fractions: Array) -> None:
        rule = self._methods[index].rule
        if (is_blank := np.isnan(terms)).any():
            kept = np.flatnonzero(~is_blank)
            positions, terms, areas, fractions = (each.take(kept) for each in (positions, terms, areas, fractions))
        with np.errstate(all="ignore"):
            if rule not in _COMBINING:
                terms *= fractions if rule == "sum" else areas if rule == "mean" else areas * areas
            _COMBINING.get(rule, _ADDING)[0].at(self._store.layer(self._layers[index]), positions, terms)
        np.add.at(self._store.layer(self._layers[index] + 1), positions, areas)


def _merge_repeated_overlaps(piece: InputPiece) -> InputPiece:
    """Merge the overlaps between the same two pixels. They share one error, so they must be added before squaring."""
    overlaps, fractions = piece.overlaps, piece.fractions
    order = np.lexsort(overlaps[:3])
    pairs = np.array(overlaps[:3])[:, order]
    starts = np.flatnonzero(np.r_[True, (pairs[:, 1:] != pairs[:, :-1]).any(axis=0)])
    areas, fractions = (np.add.reduceat(each[order], starts) for each in (overlaps.areas, fractions))
    owners, ys, xs = pairs[:, starts]
    return piece._replace(overlaps=Overlaps(owners, ys, xs, areas), fractions=fractions)
