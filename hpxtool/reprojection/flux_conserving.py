"""Carrying Q and U from the centre of an input pixel to the centre of each output pixel that it shares in.

Near a pole of either grid, north differs so much between the two centres that one angle for both would not do.

The area method: every input pixel is shared out among the output pixels that it overlaps.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Literal

import numpy as np

from hpxtool.choices import Reduce
from hpxtool.geometry.placement import Window
from hpxtool.model.meaning import absent_value
from hpxtool.reprojection.computing import computed
from hpxtool.reprojection.input_pieces import InputPiece, Maker, pieces_of, same_cells
from hpxtool.reprojection.interpolation import true_floats
from hpxtool.reprojection.methods import ColumnMethod, StokesPairs
from hpxtool.reprojection.overlap import OverlapFinder, Overlaps
from hpxtool.reprojection.tile_store import TileStore
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import rotate_qu
from hpxtool.sky.pixel_grid import PixelGrid, bounding_window, pixel_centres
from hpxtool.types import Array, Indices


def transport_angles(
    overlay: OverlapFinder, middles: tuple[Array, Array], shares: Overlaps, convention: Literal["COSMO", "IAU"]
) -> tuple[Array, Array]:
    """For each share, the cosine and sine that `rotation.turned` takes. `middles` are those of the owners."""
    old_north = _north_and_east(overlay.source.directions(*middles).flattened())[0]
    old_north = (overlay.rotation.matrix @ old_north).take(shares.owners, axis=1)
    north, east = (np.einsum("ij,ij->j", old_north, each) for each in _at_pixels(overlay.target, shares))
    size = np.maximum(north * north + east * east, 1e-300)
    return (north * north - east * east) / size, north * east / size * (2 if convention == "IAU" else -2)


def _at_pixels(grid: PixelGrid, shares: Overlaps) -> Array:
    ys, xs = shares.ys, shares.xs
    window = bounding_window(ys, xs)
    height, width = window.shape
    if height * width > len(ys):
        return _north_and_east(grid.directions(ys + 0.5, xs + 0.5))
    places = (ys - window.ys.start) * width + (xs - window.xs.start)
    return _north_and_east(grid.directions(*pixel_centres(window)).flattened()).take(places, axis=2)


def _north_and_east(directions: Directions) -> Array:
    longitude = directions.quarters * (np.pi / 2)
    cosine, sine = np.cos(longitude), np.sin(longitude)
    return np.array([(-directions.z * cosine, -directions.z * sine, directions.across), (-sine, cosine, 0 * sine)])


_COMBINING: dict[Reduce, tuple[np.ufunc, float]] = {"min": (np.minimum, np.inf), "max": (np.maximum, -np.inf)}
_ADDING = (np.add, 0.0)
_NEARLY_WHOLE = 5e-3  # the precision of the shared areas

Turning = tuple[Array, Array]


class AreaAccumulator:
    """For each recipe and output pixel, what has gone into it so far and the area that this came from."""

    def __init__(
        self, overlay: OverlapFinder, recipes: dict[int, ColumnMethod], stokes: StokesPairs, stack: ExitStack
    ) -> None:
        self._overlay, self._recipes, self._stokes = overlay, recipes, stokes
        self._layers = {at: 2 * number for number, at in enumerate(recipes)}
        firsts = (first for recipe in recipes.values() for first in (_COMBINING.get(recipe.rule, _ADDING)[1], 0))
        self._store = TileStore([(np.dtype(np.float64), first) for first in firsts], stack)

    def accumulate(self, near: Discs) -> Iterator[int]:
        """Go through the input that is `near`, giving the bytes read."""
        for group in self._groups():
            makers = pieces_of(self._overlay, [self._recipes[at].column.source for at in group], near)
            with computed(partial(self._prepared, group, maker) for maker in makers) as pieces:
                for piece, turning in pieces:
                    if piece.fractions.size:
                        self._add(piece, group, turning)
                        yield sum(each.nbytes for each in piece.values)

    def read(self, at: int, window: Window) -> Array:
        rule = self._recipes[at].rule
        terms, areas = (self._store.read(self._layers[at] + layer, window) for layer in (0, 1))
        areas[areas == 0] = np.nan
        with np.errstate(all="ignore"):
            if (absent := absent_value(self._recipes[at].column)) is not None and rule != "sum":
                # The rest of the pixel is not blank, but has this value.
                rest = self._overlay.target.areas(*pixel_centres(window)) - areas
                rest = np.where(rest > _NEARLY_WHOLE * areas, rest, 0)
                if rule in _COMBINING:
                    terms = np.where(rest > 0, _COMBINING[rule][0](terms, absent), terms)
                elif rule == "mean":
                    terms, areas = terms + absent * rest, areas + rest
            if rule in ("mean", "variance"):
                terms /= areas if rule == "mean" else areas * areas
        return np.where(np.isnan(areas), np.nan, terms)

    def _groups(self) -> list[list[int]]:
        """The columns that can be read together."""
        groups: list[list[int]] = []
        for unit in self._units(list(self._recipes)):
            source = self._recipes[unit[0]].column.source
            alike = (each for each in groups if same_cells(self._recipes[each[0]].column.source, source))
            if (group := next(alike, None)) is None:
                groups.append(list(unit))
            else:
                group += unit
        return groups

    def _prepared(self, group: list[int], maker: Maker) -> tuple[InputPiece, Turning | None]:
        piece = maker()
        if not piece.fractions.size:
            return piece, None
        if any(self._recipes[at].rule == "variance" for at in group):
            piece = _one_for_each_pair(piece)
        if not any(self._recipes[at].is_rotated for at in group):
            return piece, None
        return piece, transport_angles(self._overlay, piece.middles(), piece.shares, self._stokes.convention)

    def _add(self, piece: InputPiece, group: list[int], turning: Turning | None) -> None:
        values = dict(zip(group, piece.values, strict=True))
        for chosen, places in self._store.places(piece.shares.ys, piece.shares.xs):
            owners, areas, fractions = piece.shares.owners[chosen], piece.shares.areas[chosen], piece.fractions[chosen]
            for unit in self._units(group):
                shared = [
                    true_floats(self._recipes[at].column, values[at]).astype(np.float64).take(owners) for at in unit
                ]
                if turning and len(unit) == 2:
                    shared[:] = rotate_qu(shared[0], shared[1], (turning[0][chosen], turning[1][chosen]))
                for at, terms in zip(unit, shared, strict=True):
                    self._add_terms(at, places, terms, areas, fractions)

    def _units(self, group: list[int]) -> list[tuple[int, ...]]:
        """Each Q with its U, and every other column alone."""
        pairs = [pair for pair in self._stokes.pairs if pair[0] in group]
        return [*pairs, *((at,) for at in group if not self._recipes[at].is_rotated)]

    def _add_terms(self, at: int, places: Indices, terms: Array, areas: Array, fractions: Array) -> None:
        rule = self._recipes[at].rule
        if (is_blank := np.isnan(terms)).any():
            kept = np.flatnonzero(~is_blank)
            places, terms, areas, fractions = (each.take(kept) for each in (places, terms, areas, fractions))
        with np.errstate(all="ignore"):
            if rule not in _COMBINING:
                terms *= fractions if rule == "sum" else areas if rule == "mean" else areas * areas
            _COMBINING.get(rule, _ADDING)[0].at(self._store.layer(self._layers[at]), places, terms)
        np.add.at(self._store.layer(self._layers[at] + 1), places, areas)


def _one_for_each_pair(piece: InputPiece) -> InputPiece:
    """The parts of one input pixel have one error, so they must meet before their weight is squared."""
    shares, fractions = piece.shares, piece.fractions
    order = np.lexsort(shares[:3])
    pairs = np.array(shares[:3])[:, order]
    starts = np.flatnonzero(np.r_[True, (pairs[:, 1:] != pairs[:, :-1]).any(axis=0)])
    areas, fractions = (np.add.reduceat(each[order], starts) for each in (shares.areas, fractions))
    owners, ys, xs = pairs[:, starts]
    return piece._replace(shares=Overlaps(owners, ys, xs, areas), fractions=fractions)
