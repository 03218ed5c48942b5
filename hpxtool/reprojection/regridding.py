"""The columns of a map or an image on another grid, any window at a time."""

import math
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from typing import get_args

import numpy as np

from hpxtool.choices import Interpolation, Method
from hpxtool.errors import warn
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import split, within
from hpxtool.io import buffers
from hpxtool.io.progress import byte_progress
from hpxtool.model.blanks import unused_value
from hpxtool.model.converted import ConvertedSource, as_floats, with_null
from hpxtool.model.meaning import has_unnamed_polarisation, polarisation_convention, stokes_pairs
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.source import Source
from hpxtool.reprojection.computing import keep_freed_memory
from hpxtool.reprojection.flux_conserving import AreaAccumulator
from hpxtool.reprojection.input_pieces import same_cells
from hpxtool.reprojection.interpolation import true_floats, values_at
from hpxtool.reprojection.methods import ColumnMethod, Stokes, history, listed, update_header
from hpxtool.reprojection.output_grids import discs_of
from hpxtool.reprojection.overlap import OverlapFinder
from hpxtool.reprojection.read_cache import cached
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import Rotation, frame_title, rotate_qu
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid, centres
from hpxtool.types import Array

_BLOCK_PIXELS = 1 << 16
_BLOCK_VALUES = 1 << 20
_BATCH_COLUMNS = 16
_BAND_ROWS = 256
_BAND_BYTES = 16 << 20
# An output that is this large, with pixels at most so many times the input's, reads most of what it passes over.
_MANY_PIXELS = 1 << 22
_DENSE = 8


class Regridding:
    """Making one is quick and reads no values. `prepare` comes before `bands` and `read`."""

    def __init__(self, sky: SkyMap, source: PixelGrid, target: PixelGrid, method: Method | None) -> None:
        self.target = target
        self._sky, self._source = sky, source
        self._rotation = Rotation.between(source.frame, target.frame, sky.name)
        self.recipes = [
            ColumnMethod.of(column, method, target.pixel_size / source.pixel_size) for column in sky.columns
        ]
        pairs, self._stranded = stokes_pairs(sky.columns) if self._rotation else ([], [])
        self._stokes = Stokes(pairs, polarisation_convention(sky) if pairs else "COSMO")
        for q, u in pairs:
            columns = [sky.columns[q], sky.columns[u]]
            if not same_cells(columns[0].source, columns[1].source):
                columns = [
                    replace(each, source=ConvertedSource(each.source, each.source.dtype, each.source.null))
                    for each in columns
                ]
            self.recipes[q], self.recipes[u] = (replace(self.recipes[q], column=each, turns=True) for each in columns)
        self._totals: AreaAccumulator | None = None
        self.has_found_data = False
        self._sources: list[Source] = []
        self._sampled: dict[int, Column] = {}

    @property
    def pixel_bytes(self) -> int:
        return sum(recipe.result.source.dtype.itemsize for recipe in self.recipes)

    def allow_blanks(self) -> None:
        """Give the integers a value for places without data. It reads all of a column that has none."""
        for at, recipe in enumerate(self.recipes):
            if recipe.column.source.dtype.kind == "f" or recipe.column.source.null is not None:
                continue
            if recipe.is_exact:
                self.recipes[at] = replace(recipe, column=_with_blank(recipe.column))
            elif isinstance(self._source, WcsGrid):
                self.recipes[at] = replace(recipe, column=as_floats(recipe.column))

    def described(self, target_title: str) -> SkyMap:
        """The input, with the columns, frame, history and notes of the result."""
        sky, frame = self._sky, self.target.frame
        move = f", from {frame_title(sky.frame)} to {frame_title(frame)}" if self._rotation else ""
        turning = f" Q and U were turned ({self._stokes.convention})." if self._stokes.pairs else ""
        sky = sky.with_history(f"reprojected to {target_title}{move}: {history(self.recipes)}.{turning}")
        if self._stranded:
            warn(
                f"{listed(sky.columns[at] for at in self._stranded)} cannot turn with the frame, as only a Q with its "
                f"U can. The values still refer to {frame_title(sky.frame)} north."
            )
        if self._rotation and has_unnamed_polarisation(sky):
            warn(f"{sky.name} is marked as polarised, but no column has a name such as Q_STOKES. None is turned.")
        sky = update_header(sky, self._source, self.target, is_turned=bool(self._rotation))
        sky = sky.noting(*(recipe.note for recipe in self.recipes))
        return replace(
            sky, columns=[recipe.result for recipe in self.recipes], frame=frame, lists_blanks=False, drawing=None
        )

    def prepare(self, stack: ExitStack, *, progress: bool, near: Discs | None = None) -> None:
        """The area method goes through its input here. `near` is a disc round all that will be read of a map."""
        keep_freed_memory()
        self._sources = [recipe.result.source for recipe in self.recipes]
        self._sampled = self._sampled_columns()
        stack.callback(self._sampled.clear)
        if not (recipes := {at: recipe for at, recipe in enumerate(self.recipes) if recipe.method == "area"}):
            return
        near = discs_of(self.target, 16).enclosing() if isinstance(self.target, WcsGrid) else near or Discs.whole_sky()
        near = Discs(self._rotation.inverse.of_vectors(near.centres), near.radii)
        self._totals = AreaAccumulator(
            OverlapFinder(self._source, self._rotation, self.target), recipes, self._stokes, stack
        )
        with byte_progress("Sharing out", None, shown=progress) as advance:
            for size in self._totals.gather(near):
                advance(size)

    def batches(self) -> list[range]:
        """The columns that an image takes together.

        A long series goes some planes at a time, or the reads would be tiny. Not so a table, which is read once.
        """
        is_joined = self._stokes.pairs or any(recipe.column.source.bundle for recipe in self.recipes)
        return list(split(range(len(self.recipes)), len(self.recipes) if is_joined else _BATCH_COLUMNS))

    def bands(self, batch: range) -> list[Window]:
        """Whole rows of an image, few enough at a time for these columns."""
        window = self.target.window
        assert window is not None
        row_bytes = len(window.xs) * sum(self._sources[at].dtype.itemsize for at in batch)
        return [Window(ys, window.xs) for ys in split(window.ys, min(max(_BAND_BYTES // row_bytes, 1), _BAND_ROWS))]

    def read(self, window: Window, batch: range | None = None) -> list[Array]:
        """The values of these columns, or of all, as they are stored."""
        batch = batch or range(len(self.recipes))
        results = [buffers.empty(window.shape, self._sources[at].dtype) for at in batch]
        pixels = max(min(_BLOCK_PIXELS, _BLOCK_VALUES // len(results)), 1)
        height = min(len(window.ys), max(int(pixels**0.5), 1))
        blocks = product(
            split(window.ys, height, window.ys.start), split(window.xs, max(pixels // height, 1), window.xs.start)
        )
        for ys, xs in blocks:
            for at, values in self._block(Window(ys, xs), batch).items():
                with np.errstate(over="ignore"):
                    results[at - batch.start][within(ys, window.ys), within(xs, window.xs)] = values
        if not self.has_found_data and any(self._sources[at].has_data(results[at - batch.start]).any() for at in batch):
            self.has_found_data = True
        return results

    def _sampled_columns(self) -> dict[int, Column]:
        """Those that are taken at points."""
        columns = {at: recipe.column for at, recipe in enumerate(self.recipes) if recipe.method != "area"}
        pixels = math.prod(self.target.window.shape) if self.target.window else math.inf
        is_dense = self.target.pixel_size < _DENSE * self._source.pixel_size
        if not (is_dense and pixels > _MANY_PIXELS and isinstance(self._source, HealpixGrid)):
            return columns
        sources = cached([column.source for column in columns.values()])
        return {at: replace(columns[at], source=source) for at, source in zip(columns, sources, strict=True)}

    def _block(self, window: Window, batch: range) -> dict[int, Array]:
        found: dict[int, Array] = {}
        by_method = {how: [at for at in batch if self.recipes[at].method == how] for how in get_args(Method)}
        if self._totals:
            found |= {at: self._totals.values(at, window) for at in by_method["area"]}
        if len(found) == len(batch):
            return found
        directions = self._rotation.inverse(self.target.directions(*centres(window)))
        for how in get_args(Interpolation):
            if places := by_method[how]:
                columns = [self._sampled[at] for at in places]
                sampled = values_at(self._source, columns, directions, how)
                for at, column, each in zip(places, columns, sampled, strict=True):
                    is_stored = how == "nearest" and self.recipes[at].turns
                    found[at] = true_floats(column, each.values) if is_stored else each.values
        if pairs := [(q, u) for q, u in self._stokes.pairs if self.recipes[q].method != "area"]:
            turning = self._rotation.turning(directions, self._stokes.convention)
            for q, u in pairs:
                found[q], found[u] = rotate_qu(found[q], found[u], turning)
        return found


def _with_blank(column: Column) -> Column:
    source = column.source
    dtype, null = unused_value(source.dtype, lambda: (values for values, _ in source.samples()), column.scaling)
    return replace(column, source=with_null(source, dtype, null))
