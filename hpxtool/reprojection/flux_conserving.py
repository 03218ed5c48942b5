"""The `area` method, which conserves flux by dividing each input pixel among the output pixels that it overlaps."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Literal

import numpy as np

from hpxtool.geometry.placement import Window
from hpxtool.io.threads import ordered_map
from hpxtool.model.cells import same_cells
from hpxtool.model.reduction import CoverageCount
from hpxtool.model.weights import weight_values
from hpxtool.reprojection.input_pieces import InputPiece, PieceReader, pieces_of
from hpxtool.reprojection.interpolation import WORKERS
from hpxtool.reprojection.methods import ColumnMethod
from hpxtool.reprojection.overlap import NO_RUNS, OverlapFinder, Overlaps, Runs, joined_overlaps, merged_overlaps
from hpxtool.reprojection.sampling import QuFactors
from hpxtool.reprojection.tile_store import store_for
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
_LARGE_PIXEL_DEGREES = 5
_GAUSS_POINTS = (-(12**-0.5), 12**-0.5)

_Totals = tuple[Array, Array]
"""Some terms, and the area that has data in each."""


class AreaAccumulator:
    """For each column and output pixel, the running sum of terms and the area that they cover."""

    def __init__(
        self,
        finder: OverlapFinder,
        methods: dict[int, ColumnMethod],
        pairs: list[tuple[int, int]],
        convention: Literal["COSMO", "IAU"],
        count: CoverageCount | None,
        *,
        has_edges: bool,
    ) -> None:
        """`count` records how much of the output pixels is covered, if the input has blanks or `has_edges`."""
        self._finder, self._methods, self._pairs, self._convention = finder, methods, pairs, convention
        self._layers = {index: 2 * number for number, index in enumerate(methods)}
        self._count, self._has_gaps = count, has_edges
        means = (
            at
            for at, each in methods.items()
            if each.rule == "mean" and not each.weight and each.column.meaning.absent is None
        )
        self._counted_column = next(means, None)
        layers: list[tuple[DType, float]] = []
        for method in methods.values():
            layers += [(method.reduction.term_dtype, method.reduction.neutral), (np.dtype(np.float64), 0)]
        self._store = store_for(layers, finder.target.window)

    def accumulate(self, near: Discs, *, threads: bool = True) -> Iterator[int]:
        """Read the part of the input that is `near` the output, and yield the number of bytes after each piece."""
        for group in self._groups():
            methods = [self._methods[index] for index in group]
            columns = [each.column for each in methods] + [each.weight for each in methods if each.weight]
            sources = [column.source for column in columns]
            makers = pieces_of(self._finder, sources, near, needs_single_pixels=self._has_variance(group))
            jobs = (partial(self._compute_piece, group, maker) for maker in makers)
            with closing(ordered_map(jobs, WORKERS) if threads else (job() for job in jobs)) as pieces:
                for piece, qu_factors, run_totals in pieces:
                    self._add_overlaps(piece, group, qu_factors)
                    self._add_runs(piece.runs, run_totals)
                    yield sum(each.nbytes for each in piece.values)

    def read(self, window: Window) -> Iterator[tuple[int, Array]]:
        """Yield the index and the finished values of each column in a window of the output."""
        for index, method in self._methods.items():
            reduction, absent = method.reduction, method.column.meaning.absent
            terms, areas = (self._store.read(self._layers[index] + layer, window) for layer in (0, 1))
            if self._count and self._has_gaps and index == self._counted_column:
                self._count_coverage(self._count, areas, window)
            if absent is None and reduction.name != "fraction":
                yield index, reduction.finish(terms, areas, areas)
                continue
            with np.errstate(all="ignore"):
                whole = self._whole_areas(*pixel_centres(window))
                whole = np.where(whole - areas > _AREA_TOLERANCE * areas, whole, areas)
            if absent is not None and self._finder.target.window is not None:
                # An image cannot leave out the absent pixels of a mask, so none of its pixels on the sky is blank.
                areas = np.where(whole > 0, np.maximum(areas, np.finfo(np.float64).tiny), 0)
            yield index, reduction.finish(terms, areas, whole, self._finder.source.mean_pixel_area)

    def _whole_areas(self, ys: Array, xs: Array) -> Array:
        """Return the areas of output pixels, as they are measured in the frame of the input."""
        source, target = self._finder.source, self._finder.target
        areas = target.areas(ys, xs)
        if target.pixel_size > _LARGE_PIXEL_DEGREES:
            # The scale changes within so large a pixel. Gaussian quadrature follows it, except at the edge of the sky.
            means = sum(target.areas(ys + dy, xs + dx) for dy in _GAUSS_POINTS for dx in _GAUSS_POINTS) / 4
            areas = np.where(np.isnan(means), areas, means)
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

    def _has_variance(self, group: list[int]) -> bool:
        """Return whether a column has the one rule whose result depends on which overlaps are of the same pixel."""
        return any(self._methods[index].rule == "variance" for index in group)

    def _compute_piece(
        self, group: list[int], maker: PieceReader
    ) -> tuple[InputPiece, QuFactors | None, dict[int, _Totals]]:
        """Return a piece, the factors that rotate Q and U in its overlaps, and each column's totals in its runs."""
        piece, qu_factors, run_totals = maker(), None, {}
        if piece.fractions.size and self._has_variance(group):
            # The overlaps between the same two pixels share one error, so they must be added before squaring.
            overlaps, (fractions,) = merged_overlaps(piece.overlaps, piece.fractions)
            piece = piece._replace(overlaps=overlaps, fractions=fractions)
        if piece.input_centres and not piece.is_empty and any(self._methods[index].is_rotated for index in group):
            centres = piece.input_centres()
            # Each pixel of a run has its own angle, so the runs become overlaps.
            pixel_area = self._finder.source.mean_pixel_area
            of_runs = piece.runs.to_overlaps(pixel_area)
            overlaps = joined_overlaps([of_runs, piece.overlaps])
            fractions = np.concatenate([of_runs.areas / pixel_area, piece.fractions])
            piece = piece._replace(overlaps=overlaps, fractions=fractions, runs=NO_RUNS)
            qu_factors = transport_angles(self._finder, centres, overlaps, self._convention)
        if piece.runs.starts.size:
            run_totals = {
                index: self._totals_in_runs(index, *own, piece.runs)
                for index, own in self._values(group, piece).items()
            }
        return piece, qu_factors, run_totals

    def _values(self, group: list[int], piece: InputPiece) -> dict[int, tuple[Array, Array | None]]:
        """Return the stored values of each column in a piece, and its weights if it has any."""
        weights = iter(piece.values[len(group) :])
        return {
            index: (stored, weight_values(weight, next(weights)) if (weight := self._methods[index].weight) else None)
            for index, stored in zip(group, piece.values, strict=False)
        }

    def _totals_in_runs(self, index: int, stored: Array, weights: Array | None, runs: Runs) -> _Totals:
        reduction, areas = self._methods[index].reduction, runs.fractions * self._finder.source.mean_pixel_area
        # `reduceat` combines the values from each bound to the next, which gives the gaps between the runs too.
        bounds, stored = np.stack([runs.starts, runs.stops], axis=1).reshape(-1), np.concatenate([stored, stored[-1:]])
        terms, own_areas = reduction.terms(stored, 1 if weights is None else np.r_[weights, 0])
        is_uniform = own_areas.strides == (0,)
        self._has_gaps |= not is_uniform
        counts = runs.stops - runs.starts if is_uniform else np.add.reduceat(own_areas, bounds, dtype=float)[::2]
        with np.errstate(all="ignore"):
            totals = reduction.combine.reduceat(terms, bounds)[::2]
            # Every rule's term is proportional to the term of the value 1.
            return totals * reduction.rule.term(np.ones(1, terms.dtype), areas, runs.fractions), counts * areas

    def _add_runs(self, runs: Runs, totals: dict[int, _Totals]) -> None:
        for chosen, positions in self._store.positions(runs.ys, runs.xs) if totals else ():
            for index, (terms, areas) in totals.items():
                self._add_totals(index, positions, terms[chosen], areas[chosen])

    def _add_overlaps(self, piece: InputPiece, group: list[int], qu_factors: QuFactors | None) -> None:
        if not piece.fractions.size:
            return
        values, overlaps = self._values(group, piece), piece.overlaps
        for chosen, positions in self._store.positions(overlaps.ys, overlaps.xs):
            owners, areas, fractions = overlaps.owners[chosen], overlaps.areas[chosen], piece.fractions[chosen]
            for unit in self._rotation_units(group):
                stored = [values[index][0].take(owners, mode="wrap") for index in unit]  # the fastest mode
                if qu_factors and len(unit) == 2:
                    q, u = (
                        self._methods[at].column.decode_floats(own).astype(np.float64)
                        for at, own in zip(unit, stored, strict=True)
                    )
                    stored = list(rotate_qu(q, u, (qu_factors[0][chosen], qu_factors[1][chosen])))
                for index, own in zip(unit, stored, strict=True):
                    method, weights, own_areas = self._methods[index], values[index][1], areas
                    if method.weight and weights is not None:
                        # A count belongs to its whole pixel, whose area may differ from the others in an image.
                        is_count = method.weight.meaning.is_extensive
                        unweighted = fractions * self._finder.source.mean_pixel_area if is_count else areas
                        own_areas = unweighted * weights[owners]
                    terms, with_data = method.reduction.terms(own, own_areas, fractions)
                    self._has_gaps |= with_data is not own_areas
                    self._add_totals(index, positions, terms, with_data)

    def _rotation_units(self, group: list[int]) -> list[tuple[int, ...]]:
        """Return each Q paired with its U, and every other column alone."""
        pairs = [pair for pair in self._pairs if pair[0] in group]
        return [*pairs, *((index,) for index in group if not self._methods[index].is_rotated)]

    def _add_totals(self, index: int, positions: Indices, terms: Array, areas: Array) -> None:
        with np.errstate(all="ignore"):
            self._methods[index].reduction.combine.at(self._store.layer(self._layers[index]), positions, terms)
        np.add.at(self._store.layer(self._layers[index] + 1), positions, areas)
