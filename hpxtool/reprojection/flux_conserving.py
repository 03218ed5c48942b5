"""The `area` method, which conserves flux by dividing each input pixel among the output pixels that it overlaps."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Literal

import numpy as np

from hpxtool.geometry.placement import Window
from hpxtool.io.threads import ordered_map
from hpxtool.model.cells import same_cells
from hpxtool.model.meaning import absent_value
from hpxtool.model.rules import RULES, CoverageCount
from hpxtool.reprojection.input_pieces import InputPiece, PieceReader, pieces_of
from hpxtool.reprojection.interpolation import WORKERS
from hpxtool.reprojection.methods import ColumnMethod, StokesPairs
from hpxtool.reprojection.overlap import NO_RUNS, OverlapFinder, Overlaps, Runs, joined_overlaps, merged_overlaps
from hpxtool.reprojection.tile_store import TileStore
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import rotate_qu
from hpxtool.sky.pixel_grid import PixelGrid, bounding_window, pixel_centres
from hpxtool.types import Array, DType, Indices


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


_COUNTED_PIXELS = 64  # in each window, to estimate how many are only partly covered
_AREA_TOLERANCE = 5e-3  # the precision of the shared areas

QuFactors = tuple[Array, Array]
_Totals = tuple[Array, Array]
"""Some terms, and the area that has data in each."""


class AreaAccumulator:
    """For each column and output pixel, the running sum of terms and the area that they cover."""

    def __init__(
        self,
        finder: OverlapFinder,
        methods: dict[int, ColumnMethod],
        stokes: StokesPairs,
        count: CoverageCount | None,
        *,
        has_edges: bool,
    ) -> None:
        """`count` records how much of the output pixels is covered, if the input has blanks or `has_edges`."""
        self._finder, self._methods, self._stokes = finder, methods, stokes
        self._layers = {index: 2 * number for number, index in enumerate(methods)}
        self._count, self._has_gaps = count, has_edges
        means = (index for index, each in methods.items() if each.rule == "mean" and absent_value(each.column) is None)
        self._counted_column = next(means, None)
        layers: list[tuple[DType, float]] = []
        for method in methods.values():
            term_dtype = np.dtype(np.int64 if method.combines_bits else np.float64)
            layers += [(term_dtype, RULES[method.rule].neutral), (np.dtype(np.float64), 0)]
        self._store = TileStore(layers)

    def accumulate(self, near: Discs) -> Iterator[int]:
        """Read the part of the input that is `near` the output, and yield the number of bytes after each piece."""
        for group in self._groups():
            makers = pieces_of(self._finder, [self._methods[index].column.source for index in group], near)
            with closing(
                ordered_map((partial(self._compute_piece, group, maker) for maker in makers), WORKERS)
            ) as pieces:
                for piece, qu_factors, run_totals in pieces:
                    self._add_overlaps(piece, group, qu_factors)
                    self._add_runs(piece.runs, run_totals)
                    yield sum(each.nbytes for each in piece.values)

    def read(self, window: Window) -> Iterator[tuple[int, Array]]:
        """Yield the index and the finished values of each column in a window of the output."""
        return ((index, self._read_column(index, window)) for index in self._methods)

    def _read_column(self, index: int, window: Window) -> Array:
        method = self._methods[index]
        rule, unlisted = RULES[method.rule], absent_value(method.column)
        terms, areas = (self._store.read(self._layers[index] + layer, window) for layer in (0, 1))
        is_blank, whole = areas == 0, areas
        if self._count and self._has_gaps and index == self._counted_column:
            self._count_coverage(self._count, areas, window)
        if method.combines_bits:
            return np.where(is_blank, np.iinfo(np.int64).min, terms)
        with np.errstate(all="ignore"):
            if method.rule == "fraction" or (unlisted is not None and method.rule != "sum"):
                whole = self._whole_areas(*pixel_centres(window))
                whole = np.where(whole - areas > _AREA_TOLERANCE * areas, whole, areas)
            if unlisted is not None and method.rule in ("min", "max"):
                terms = np.where(whole > areas, rule.combine(terms, unlisted), terms)
            elif unlisted is not None and method.rule == "mean":
                # The uncovered part of the pixel is not blank, but has this value.
                terms, areas = terms + unlisted * (whole - areas), whole
            return np.where(is_blank, np.nan, rule.finish(terms, areas, whole))

    def _whole_areas(self, ys: Array, xs: Array) -> Array:
        """Return the areas of output pixels, as they are measured in the frame of the input."""
        source, target = self._finder.source, self._finder.target
        areas = target.areas(ys, xs)
        if source.frame.ellipsoid and not target.frame.ellipsoid:
            return areas * source.frame.ellipsoid.area_ratio(target.directions(ys, xs).z)
        return areas

    def _count_coverage(self, count: CoverageCount, areas: Array, window: Window) -> None:
        with_data = np.flatnonzero(areas)
        # Steps of the golden ratio sample evenly, and never repeat with the width of the window.
        picks = (np.arange(_COUNTED_PIXELS) * 0.6180339887 % 1 * len(with_data)).astype(np.intp)
        chosen = with_data[picks] if len(with_data) > _COUNTED_PIXELS else with_data
        if chosen.size:
            ys, xs = np.divmod(chosen, len(window.xs))
            whole = self._whole_areas(ys + window.ys.start + 0.5, xs + window.xs.start + 0.5)
            count.add(areas[ys, xs], np.nan_to_num(whole), len(with_data) / len(chosen))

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

    def _compute_piece(
        self, group: list[int], maker: PieceReader
    ) -> tuple[InputPiece, QuFactors | None, dict[int, _Totals]]:
        """Return a piece, the factors that rotate Q and U in its overlaps, and each column's totals in its runs."""
        piece, qu_factors, run_totals = maker(), None, {}
        if piece.fractions.size and any(self._methods[index].rule == "variance" for index in group):
            # The overlaps between the same two pixels share one error, so they must be added before squaring.
            overlaps, (fractions,) = merged_overlaps(piece.overlaps, piece.fractions)
            piece = piece._replace(overlaps=overlaps, fractions=fractions)
        if piece.input_centres and not piece.is_empty and any(self._methods[index].is_rotated for index in group):
            centres = piece.input_centres()
            piece = _with_runs_as_overlaps(piece, self._finder.source.mean_pixel_area)  # each has its own angle
            qu_factors = transport_angles(self._finder, centres, piece.overlaps, self._stokes.convention)
        if piece.runs.starts.size:
            pairs = zip(group, piece.values, strict=True)
            run_totals = {index: self._totals_in_runs(index, stored, piece.runs) for index, stored in pairs}
        return piece, qu_factors, run_totals

    def _totals_in_runs(self, index: int, stored: Array, runs: Runs) -> _Totals:
        rule, areas = RULES[self._methods[index].rule], runs.fractions * self._finder.source.mean_pixel_area
        # `reduceat` combines the values from each bound to the next, which gives the gaps between the runs too.
        bounds, stored = np.stack([runs.starts, runs.stops], axis=1).reshape(-1), np.concatenate([stored, stored[-1:]])
        numbers = self._numbers(index, stored)
        has_data = self._clear_blanks(index, numbers, stored)
        counts = runs.stops - runs.starts if has_data is None else np.add.reduceat(has_data, bounds, dtype=int)[::2]
        with np.errstate(all="ignore"):
            terms = numbers if rule.adds_values else rule.term(numbers, 1, 1)
            totals = rule.combine.reduceat(terms, bounds)[::2]
            # Every rule's term is proportional to the term of the value 1.
            return totals * rule.term(np.ones(1, terms.dtype), areas, runs.fractions), counts * areas

    def _add_runs(self, runs: Runs, totals: dict[int, _Totals]) -> None:
        for chosen, positions in self._store.positions(runs.ys, runs.xs) if totals else ():
            for index, (terms, areas) in totals.items():
                self._add_totals(index, positions, terms[chosen], areas[chosen])

    def _add_overlaps(self, piece: InputPiece, group: list[int], qu_factors: QuFactors | None) -> None:
        if not piece.fractions.size:
            return
        values, overlaps = dict(zip(group, piece.values, strict=True)), piece.overlaps
        for chosen, positions in self._store.positions(overlaps.ys, overlaps.xs):
            owners, areas, fractions = overlaps.owners[chosen], overlaps.areas[chosen], piece.fractions[chosen]
            for unit in self._rotation_units(group):
                stored = [values[index].take(owners, mode="wrap") for index in unit]  # the fastest mode
                numbers = list(map(self._numbers, unit, stored))
                if qu_factors and len(unit) == 2:
                    numbers[:] = rotate_qu(numbers[0], numbers[1], (qu_factors[0][chosen], qu_factors[1][chosen]))
                for index, own_numbers, own_stored in zip(unit, numbers, stored, strict=True):
                    has_data = self._clear_blanks(index, own_numbers, own_stored)
                    with np.errstate(all="ignore"):
                        terms = RULES[self._methods[index].rule].term(own_numbers, areas, fractions)
                    self._add_totals(index, positions, terms, areas if has_data is None else areas * has_data)

    def _rotation_units(self, group: list[int]) -> list[tuple[int, ...]]:
        """Return each Q paired with its U, and every other column alone."""
        pairs = [pair for pair in self._stokes.pairs if pair[0] in group]
        return [*pairs, *((index,) for index in group if not self._methods[index].is_rotated)]

    def _numbers(self, index: int, stored: Array) -> Array:
        """Return a column's physical values in a new array: as int64 for their bits, and otherwise as float64."""
        method = self._methods[index]
        if method.combines_bits:
            return method.column.scaling.apply_exactly(stored)
        with np.errstate(invalid="ignore"):
            return method.column.decode_floats(stored).astype(np.float64)

    def _clear_blanks(self, index: int, numbers: Array, stored: Array) -> Array | None:
        """Give each blank in `numbers` a value that changes no total. Return a mask of the data, if any is blank."""
        method = self._methods[index]
        is_blank = ~method.column.source.has_data(stored) if method.combines_bits else np.isnan(numbers)
        if not is_blank.any():
            return None
        self._has_gaps = True
        np.putmask(numbers, is_blank, RULES[method.rule].neutral)
        return ~is_blank

    def _add_totals(self, index: int, positions: Indices, terms: Array, areas: Array) -> None:
        with np.errstate(all="ignore"):
            RULES[self._methods[index].rule].combine.at(self._store.layer(self._layers[index]), positions, terms)
        np.add.at(self._store.layer(self._layers[index] + 1), positions, areas)


def _with_runs_as_overlaps(piece: InputPiece, pixel_area: float) -> InputPiece:
    whole = piece.runs.to_overlaps(pixel_area)
    fractions = np.concatenate([whole.areas / pixel_area, piece.fractions])
    return piece._replace(overlaps=joined_overlaps([whole, piece.overlaps]), fractions=fractions, runs=NO_RUNS)
