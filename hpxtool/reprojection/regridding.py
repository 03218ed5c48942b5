"""The columns of a map or an image on another grid.

A `RegriddingPlan` decides how each column is treated and describes the result. Its `start` returns a `Regridder`,
which computes the values of any window.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, cached_property, partial
from itertools import chain, product
from typing import Literal

import numpy as np

from hpxtool.choices import Method
from hpxtool.errors import warn
from hpxtool.fits.cards import with_card
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import split, within
from hpxtool.io import buffers
from hpxtool.io.cache import BlockCache
from hpxtool.io.progress import byte_progress
from hpxtool.model.cells import same_cells
from hpxtool.model.column_groups import batches_to_read
from hpxtool.model.converted import ConvertedSource, with_absent_filled
from hpxtool.model.guessing import notes_on_guesses
from hpxtool.model.masks import with_room_for_blanks
from hpxtool.model.planes import in_batches
from hpxtool.model.polarisation import (
    convention_of_map,
    has_unnamed_polarisation,
    may_be_iqu,
    polarisation_convention,
    stated_convention,
    stokes_pairs,
)
from hpxtool.model.reduction import CoverageCount
from hpxtool.model.skymap import Column, SkyMap, plane_count
from hpxtool.model.weights import WeightFinder, is_coverage, weighted_by_coverage
from hpxtool.reprojection.coarse_grid import map_lattice, map_lattice_to_pixels
from hpxtool.reprojection.flux_conserving import AreaAccumulator
from hpxtool.reprojection.header_update import update_header
from hpxtool.reprojection.interpolation import Positions, locate, locate_in_image
from hpxtool.reprojection.methods import ColumnMethod, describe_methods, list_names, with_rotated_pairs
from hpxtool.reprojection.output_grids import discs_of, sky_area
from hpxtool.reprojection.overlap import OverlapFinder
from hpxtool.reprojection.read_cache import with_read_cache
from hpxtool.reprojection.sampling import PointSampler
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import Rotation, frame_title
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid, pixel_centres
from hpxtool.types import Array

_BLOCK_PIXELS = 1 << 16
_BLOCK_VALUES = 1 << 20
_BATCH_COLUMNS = 16
_BAND_ROWS = 256
_BAND_BYTES = 8 << 20
_SHARED_BAND_PIXELS = 1 << 16
_SHARED_BYTES = 96 << 20
_INTERPOLATOR_BYTES = {"nearest": 8, "bilinear": 64}  # for each output pixel
# Reads are cached for a large output whose pixels are not much wider than the input's, as it uses most of each read.
_MIN_PIXELS_FOR_CACHE = 1 << 22
_MAX_SIZE_RATIO_FOR_CACHE = 8


@dataclass(eq=False)
class RegriddingPlan:
    """How each column of `sky` goes from the grid `source` to the grid `target`. Making a plan reads no values.

    `is_partial` says that the target is a map of which only a part will be filled. `always_rotates_qu` says
    that the caller rotates Q and U further, even if the frame stays.
    """

    sky: SkyMap
    source: PixelGrid
    target: PixelGrid
    method: Method | None
    _: KW_ONLY
    is_partial: bool = False
    always_rotates_qu: bool = False

    def __post_init__(self) -> None:
        sky, source, target = self.sky, self.source, self.target
        self.rotation = Rotation.between(source.frame, target.frame, sky.name)
        self.has_found_data = False
        """Whether any window that was computed so far had data."""

        # The columns of the output come first, and then any U that only helps to rotate its Q.
        columns = [column for column in sky.columns if not column.field.is_helper]
        self._output_count, rotates_qu = len(columns), self.rotation or self.always_rotates_qu
        columns += [column for column in sky.columns if column.field.is_helper and column.meaning.stokes and rotates_qu]
        pairs, unpaired = stokes_pairs(columns) if rotates_qu else ([], [])
        self.pairs = pairs
        """The indices of each Q and its U that must be rotated."""
        self._unpaired = [columns[index] for index in unpaired if index < self._output_count]
        self.convention = polarisation_convention(sky) if pairs else "COSMO"

        size_ratio = target.pixel_sides[1] / source.pixel_sides[0]
        has_coverage_column = any(is_coverage(column) and column.meaning.is_chosen for column in sky.columns)
        self.coverage_count = None if has_coverage_column else CoverageCount()
        """Counts the output pixels that are only partly covered, unless the output has a column that shows them."""
        methods = [
            ColumnMethod.choose(each, self.method, size_ratio, has_coverage_column=has_coverage_column)
            for each in columns
        ]
        methods = with_rotated_pairs(methods, pairs)
        by_area = [index for index, each in enumerate(methods) if each.method == "area"]
        for index, weight in zip(
            by_area, WeightFinder(sky.columns).weights([columns[at] for at in by_area]), strict=True
        ):
            methods[index] = replace(methods[index], weight=weight)
        for unit in [*pairs, *((index,) for index in by_area)]:
            sources = [each.source for at in unit for each in (methods[at].column, methods[at].weight) if each]
            if not all(same_cells(each, sources[0]) for each in sources):
                for at in unit:
                    methods[at] = _without_cell_lists(methods[at])
        self._methods_without_nulls = methods

    @property
    def min_pixel_bytes(self) -> int:
        """The bytes in an output pixel, before any integer is widened to make room for a null. Nothing is read."""
        methods = self._methods_without_nulls[: self._output_count]
        is_batched = self.sky.load_planes is not None
        return sum(
            each.result().source.dtype.itemsize * (plane_count([each.column]) if is_batched else 1) for each in methods
        )

    @cached_property
    def methods(self) -> list[ColumnMethod]:
        """The method of each column. Finding a null value for an integer column may read all of that column."""
        has_off_sky_pixels = isinstance(self.target, WcsGrid) and self.target.has_off_sky_pixels
        has_blanks = self.is_partial or has_off_sky_pixels or isinstance(self.source, WcsGrid)
        methods = list(self._methods_without_nulls)
        for at, method in enumerate(methods):
            # Only a map can leave out the absent pixels of a mask.
            if method.method == "bilinear" or (method.method == "nearest" and self.target.window is not None):
                methods[at] = replace(method, column=with_absent_filled(method.column))
        exact = [at for at, method in enumerate(methods) if has_blanks and method.is_exact]
        for at, column in zip(exact, with_room_for_blanks([methods[at].column for at in exact]), strict=True):
            methods[at] = replace(methods[at], column=column)
        return methods

    @cached_property
    def results(self) -> list[Column]:
        """The description of each column of the output."""
        grids, columns = (self.source, self.target), []
        has_new_size = (
            not all(isinstance(each, HealpixGrid) for each in grids) or len({each.pixel_size for each in grids}) > 1
        )
        for method, before in zip(self.methods[: self._output_count], self._methods_without_nulls, strict=False):
            result = method.result(has_new_size=has_new_size)
            absent = before.column.meaning.combined(method.rule).absent if self.target.window is None else None
            if absent != result.meaning.absent:
                result = replace(result, meaning=replace(result.meaning, absent=absent))
            columns.append(result)
        return weighted_by_coverage(columns)

    def for_map(self, sky: SkyMap) -> "RegriddingPlan":
        """Return the same plan for other planes of the map."""
        return replace(self, sky=sky)

    def batches(self) -> Iterator["RegriddingPlan"]:
        """Yield this plan or, if the map has planes that are not loaded yet, a plan for each batch of them."""
        for sky in in_batches(self.sky):
            yield (plan := self if sky is self.sky else self.for_map(sky))
            self.has_found_data |= plan.has_found_data

    def describe(self, target_title: str) -> SkyMap:
        """Return the input with the result's column types, frame, history and notes, and warn of unrotated columns."""
        sky, frame, methods = self.sky, self.target.frame, self.methods[: self._output_count]
        rotates = bool(self.rotation) and frame.name != "earth"
        frames = f", from {frame_title(sky.frame)} to {frame_title(frame)}" if rotates else ""
        stokes = f" Q and U were turned ({self.convention})." if self.pairs else ""
        sky = sky.with_history(f"reprojected to {target_title}{frames}: {describe_methods(methods)}.{stokes}")
        if (convention := convention_of_map(sky)) != stated_convention(sky.keywords.all):
            # An image or a dataset has one header for all its columns.
            sky = replace(sky, table_cards=with_card(sky.table_cards, "POLCCONV", convention))
        if self._unpaired:
            warn(
                f"{list_names(self._unpaired)} cannot be rotated: only a matching pair "
                f"of Q and U columns can. The values still refer to {frame_title(sky.frame)} north."
            )
        if rotates and has_unnamed_polarisation(sky):
            warn(
                f"{sky.name} is marked as polarised, but no column has a name such as Q_STOKES, so none was rotated. "
                "To name them, pass --stokes IQU."
            )
        elif rotates and may_be_iqu(sky):
            sky = sky.with_notes(
                f"The three {'planes' if sky.axes else 'columns'} of {sky.name} have no names. If they are I, Q and U, "
                "pass --stokes IQU, so that Q and U are rotated with the frame."
            )
        sky = update_header(sky, self.source, self.target, self.rotation)
        guessed = [method.column for method in methods if method.relies_on_guess]
        sky = sky.with_notes(*notes_on_guesses(sky, guessed, self.source.mean_pixel_area / self.target.mean_pixel_area))
        sky = sky.with_notes(*(method.note for method in methods))
        return replace(sky, columns=self.results, load_planes=None, frame=frame, lists_blanks=False, image_layout=None)

    def start(
        self, stack: ExitStack, *, progress: bool, near: Discs | None = None, pixel_count: int = 0
    ) -> "Regridder":
        """Return a regridder that works until `stack` closes. The area method may read its input here.

        For a target that is a map, `near` is a disc around all the pixels that will be asked for, and `pixel_count`
        is about their number.
        """
        window = self.target.window
        return Regridder(self, stack, progress, near, pixel_count if window is None else math.prod(window.shape))


class Regridder:
    """Computes the output of a `RegriddingPlan`, a window at a time. Any thread may call `read`."""

    def __init__(
        self, plan: RegriddingPlan, stack: ExitStack, progress: bool, near: Discs | None, pixel_count: int
    ) -> None:
        self.methods, self._plan = plan.methods, plan
        self.outputs = [column.source for column in plan.results]  # for their types and blanks
        buffers.retain_freed_memory()

        self._by_area = {index: method for index, method in enumerate(self.methods) if method.method == "area"}
        self._sampled = self._methods_to_sample()
        stack.callback(self._sampled.clear)
        self._interpolations = {method.method for method in self._sampled.values()}

        # Several batches share their samplers, if the interpolators of the whole output fit in memory.
        batches = self.batches()
        sampler_bytes = sum(_INTERPOLATOR_BYTES[how] for how in self._interpolations)
        fits = pixel_count * sampler_bytes <= _SHARED_BYTES
        self._shared_batches = batches if fits and len(batches) > 1 else []
        self._shared_pixel_bytes = max(
            [_BAND_BYTES // _SHARED_BAND_PIXELS, *map(self.pixel_bytes, self._shared_batches)]
        )
        self._shared_samplers: BlockCache[Window, PointSampler] = BlockCache(_SHARED_BYTES)
        stack.callback(self._shared_samplers.clear)

        self._progress, self._near = progress, near or Discs.whole_sky()
        # Only the sums of the latest two batches are kept, so a series of any length needs no more memory.
        self._accumulators: BlockCache[range, AreaAccumulator | None] = BlockCache(1, size_of=lambda _: 1)
        self._summing = threading.Lock()  # one batch at a time, since each uses every core
        stack.callback(self._accumulators.clear)
        self._accumulator(batches[0])

    def pixel_bytes(self, batch: range) -> int:
        return sum(self.outputs[index].dtype.itemsize for index in batch)

    def batches(self) -> list[range]:
        """Return the groups of columns to read together.

        A long series is read a few planes at a time, or each read would be tiny. All columns are one batch if Q
        and U are rotated.
        """
        sources = [method.column.source for method in self.methods[: len(self.outputs)]]
        return [range(len(sources))] if self._plan.pairs else batches_to_read(sources, _BATCH_COLUMNS)

    def bands(self, batch: range) -> list[Window]:
        """Split the output image into bands of whole rows that fit in memory for the columns of `batch`."""
        window = self._plan.target.window
        assert window is not None
        # Batches that share their samplers need the same bands.
        row_bytes = len(window.xs) * (
            self._shared_pixel_bytes if batch in self._shared_batches else self.pixel_bytes(batch)
        )
        return [Window(ys, window.xs) for ys in split(window.ys, min(max(_BAND_BYTES // row_bytes, 1), _BAND_ROWS))]

    def read(self, window: Window, batch: range | None = None, byte_order: Literal[">", "="] = ">") -> list[Array]:
        """Return the stored values in `window` of the columns of one of the `batches`, or of all columns."""
        batch = batch or range(len(self.outputs))
        accumulator = self._accumulator(batch)
        results = {
            index: buffers.empty(window.shape, self.outputs[index].dtype.newbyteorder(byte_order)) for index in batch
        }
        # Shared samplers cost nothing to make, and work best on many pixels at once.
        for block in [window] if batch in self._shared_batches else _blocks(window, len(batch)):
            for index, values in chain(accumulator.read(block) if accumulator else (), self._sample(block, batch)):
                if index in batch:  # any other is a U that only helped to rotate its Q
                    with np.errstate(over="ignore"):
                        results[index][within(block.ys, window.ys), within(block.xs, window.xs)] = values
        has_data = (self.outputs[index].has_data(results[index]).any() for index in batch)
        if not self._plan.has_found_data and any(has_data):
            self._plan.has_found_data = True
        return list(results.values())

    def _in_batch(self, methods: dict[int, ColumnMethod], batch: range) -> dict[int, ColumnMethod]:
        """Return those of `methods` that a batch needs. If any Q is rotated, there is only one batch."""
        return methods if self._plan.pairs else {index: methods[index] for index in batch if index in methods}

    def _methods_to_sample(self) -> dict[int, ColumnMethod]:
        """Return the methods that sample at pixel centres, by index, with a read cache where that helps."""
        source, target = self._plan.source, self._plan.target
        methods = {index: method for index, method in enumerate(self.methods) if method.method != "area"}
        sources = [method.column.source for method in methods.values()]
        is_large = target.window is None or math.prod(target.window.shape) > _MIN_PIXELS_FOR_CACHE
        is_dense = target.pixel_size < _MAX_SIZE_RATIO_FOR_CACHE * source.pixel_size
        if not (is_dense and (is_large or any(each.is_costly for each in sources))):
            return methods
        return {
            index: replace(method, column=replace(method.column, source=cached))
            for (index, method), cached in zip(methods.items(), with_read_cache(sources), strict=True)
        }

    def _accumulate_areas(self, batch: range) -> AreaAccumulator | None:
        """Run the area method over the input, if any column of `batch` uses it."""
        plan = self._plan
        if not (methods := self._in_batch(self._by_area, batch)):
            return None
        finder = OverlapFinder(plan.source, plan.rotation, plan.target)
        count = plan.coverage_count if batch.start == 0 else None
        # An input with edges may cover only a part of some output pixels, even if it has no blanks.
        is_small_image = isinstance(plan.source, WcsGrid) and sky_area(plan.source) < 0.99 * 4 * math.pi
        has_edges = plan.sky.is_partial or is_small_image
        accumulator = AreaAccumulator(finder, methods, plan.pairs, plan.convention, count, has_edges=has_edges)
        is_shown = self._progress and len(batch) == len(self.outputs)  # otherwise the writer's bar shows the progress
        with self._summing, byte_progress("Summing overlaps", None, shown=is_shown) as advance:
            for size in accumulator.accumulate(self._near_in_input):
                advance(size)
        return accumulator

    @cached_property
    def _near_in_input(self) -> Discs:
        target = self._plan.target
        near = discs_of(target, 16).enclosing() if isinstance(target, WcsGrid) else self._near
        return near.rotate(self._plan.rotation.inverse)

    def _accumulator(self, batch: range) -> AreaAccumulator | None:
        return self._accumulators.get(batch, partial(self._accumulate_areas, batch))

    def _sample(self, window: Window, batch: range) -> Iterator[tuple[int, Array]]:
        """Yield the index and the values of each column that is sampled at the centres of a window's pixels."""
        if not (methods := self._in_batch(self._sampled, batch)):
            return iter(())
        plan, directions = self._plan, cache(partial(self._input_directions, *pixel_centres(window)))

        def new_sampler(batches: list[range]) -> PointSampler:
            positions = self._positions(window, directions)
            return PointSampler(positions, [self._in_batch(self._sampled, each) for each in batches])

        if batch in self._shared_batches:
            sampler = self._shared_samplers.get(window, partial(new_sampler, self._shared_batches))
        else:
            sampler = new_sampler([batch])
        return sampler.values(methods, plan.pairs, lambda: plan.rotation.qu_factors(directions(), plan.convention))

    def _positions(self, window: Window, directions: Callable[[], Directions]) -> Positions:
        """Return the centres of a window's pixels on the input's grid. `directions` returns them on the sky."""
        source, target = self._plan.source, self._plan.target
        if not (isinstance(source, WcsGrid) and source.is_smooth and target.is_smooth):
            return locate(source, directions())
        ys, xs = pixel_centres(window)

        def mapping(ys: Array, xs: Array) -> tuple[Array, Array]:
            return source.points(self._input_directions(ys, xs))

        if "nearest" in self._interpolations:
            return locate_in_image(source, *map_lattice_to_pixels(mapping, ys[:, 0], xs, source.edge_tolerance))
        return locate_in_image(source, *map_lattice(mapping, ys[:, 0], xs))

    def _input_directions(self, ys: Array, xs: Array) -> Directions:
        """Return the directions, in the input's frame, of points of the output."""
        return self._plan.rotation.inverse(self._plan.target.directions(ys, xs))


def _blocks(window: Window, column_count: int) -> Iterator[Window]:
    """Divide a window into nearly square blocks, whose temporary arrays are small."""
    pixels = max(min(_BLOCK_PIXELS, _BLOCK_VALUES // column_count), 1)
    height = min(len(window.ys), max(int(pixels**0.5), 1))
    spans = split(window.ys, height, window.ys.start), split(window.xs, max(pixels // height, 1), window.xs.start)
    return (Window(ys, xs) for ys, xs in product(*spans))


def _without_cell_lists(method: ColumnMethod) -> ColumnMethod:
    """Make a column and its weight read as plain pixels, to be read with columns that list other cells."""

    def plain(column: Column) -> Column:
        return replace(column, source=ConvertedSource(column.source, column.source.dtype, column.source.null))

    return replace(method, column=plain(method.column), weight=method.weight and plain(method.weight))
