"""Joining maps of the same nside. They are pasted one after another into a store, so only one need be open."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpxtool.choices import Overlap
from hpxtool.errors import InputError
from hpxtool.geometry.facets import Box, merge_by_square, pixel_count, pixels_to_indices, whole_facets
from hpxtool.model.blanks import is_listed, unused_value
from hpxtool.model.column_groups import start_shared_reads
from hpxtool.model.meaning import absent_value, meaning_of
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.model.source import Source
from hpxtool.model.weights import COVERAGE
from hpxtool.reprojection.tile_store import TileStore
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.types import Array, DType

_MEMORY_BYTES = 200 << 20
_BLOCK_SIDE = 512
_BLOCK_BYTES = 16 << 20
_SMALLEST_WEIGHT = 1e-30
_COMBINE = {"min": np.minimum, "max": np.maximum, "or": np.bitwise_or, "sum": np.add}


class _MergedColumn:
    """How one column is stored: its values, and for integers and for means a weight that is 0 in a blank."""

    def __init__(self, column: Column, overlap: Overlap | None, first_layer: int) -> None:
        self.column, self.overlap, self.first_layer = column, overlap, first_layer
        dtype = column.source.dtype
        self.is_coverage = column.variable.upper() == COVERAGE and overlap == "mean"
        if dtype.kind == "f" and overlap in ("sum", "mean"):
            dtype = np.dtype(np.float64)
        self.layers: list[tuple[DType, float]] = [(dtype, np.nan if dtype.kind == "f" else 0)]
        if overlap == "mean" or dtype.kind != "f":
            self.layers.append((np.dtype(np.float64 if overlap == "mean" else bool), 0))

    def paste(self, layers: list[Array], column: Column, new: Array, weights: Array | None) -> Array | None:
        """Add the values `new` of `column` to the layers. Return a mask of the pixels that disagree, if any do."""
        values, has_new = layers[0], column.source.has_data(new)
        has_old = layers[1] > 0 if len(layers) > 1 else ~np.isnan(values)
        if weights is not None and self._is_extensive:
            new = new / weights
        if (in_both := has_old & has_new).any():
            old, added = values[in_both], new[in_both]
            if self.overlap is None and (old != added).any():
                return np.asarray(in_both & (values != new))
            if self.overlap == "mean" and not self.is_coverage:
                weight = 1.0 if weights is None else weights[in_both]
                values[in_both] = np.where(
                    old == added, old, old + (added - old) * (weight / (layers[1][in_both] + weight))
                )
            else:
                values[in_both] = self._combined(old, added)
        # A blank that a partial map lists is kept too, where there is nothing else.
        is_first = has_new if values.dtype.kind != "f" or has_new.all() else is_listed(column.source, new)
        is_first = is_first & ~has_old
        np.copyto(values, new, where=True if is_first.all() else is_first, casting="unsafe")
        if self.overlap == "mean":
            layers[1] += has_new if weights is None else np.where(has_new, weights, 0)
        elif len(layers) > 1:
            layers[1] |= has_new
        return None

    def finish(self, layers: list[Array]) -> Array:
        """Return the values of the output, which are undefined where an integer is blank."""
        if self.is_coverage:
            return np.minimum(layers[0], 1)
        return layers[0] * np.minimum(layers[1], 1) if self.overlap == "mean" and self._is_extensive else layers[0]

    @property
    def _is_extensive(self) -> bool:
        """Whether a pixel that is partly covered holds only that part of its total."""
        return meaning_of(self.column).rule == "sum"

    def _combined(self, old: Array, new: Array) -> Array:
        if self.overlap in (None, "first", "last"):
            return new if self.overlap == "last" else old
        rule, scaling = "sum" if self.is_coverage else self.overlap, self.column.scaling
        if rule in ("min", "max") and scaling.scale < 0:
            rule = "max" if rule == "min" else "min"
        if rule == "or":
            return Scaling(1, -scaling.zero).apply_exactly(scaling.apply_exactly(old) | scaling.apply_exactly(new))
        if rule == "sum" and old.dtype.kind != "f" and np.abs(old.astype(float) + new).max() >= 2**63:
            raise InputError(f"The sums of {self.column.name} are too large for 64-bit integers.")
        with np.errstate(all="ignore"):
            return np.asarray(_COMBINE[rule](old, new))


class Merger:
    """Pastes maps whose columns have the types of those of `first`."""

    def __init__(self, first: SkyMap, overlap: Overlap | None) -> None:
        self._first, self._grid = first, HealpixGrid(first.nside)
        self._columns: list[_MergedColumn] = []
        for column in first.columns:
            self._columns.append(_MergedColumn(column, overlap, sum(len(each.layers) for each in self._columns)))
        layers = [layer for column in self._columns for layer in column.layers]
        self._store = TileStore(layers, _MEMORY_BYTES)
        pixels = _BLOCK_BYTES // sum(dtype.itemsize for dtype, _ in layers)
        self._side = min(max(1 << int(pixels**0.5).bit_length() - 1, self._store.side), _BLOCK_SIDE)
        self._boxes: list[Box] = []

    def paste(self, sky: SkyMap) -> None:
        sources = [column.source for column in sky.columns]
        for box in self._blocks(sources):
            window = self._grid.window_of(box)
            start_shared_reads(sources)
            values = [source.read(box) for source in sources]
            weights = self._weights(sky, values)
            layers = [self._store.read(number, window) for number in range(self._store.layer_count)]
            for merged, column, new in zip(self._columns, sky.columns, values, strict=True):
                own = layers[merged.first_layer : merged.first_layer + len(merged.layers)]
                if (differs := merged.paste(own, column, new, None if merged.is_coverage else weights)) is not None:
                    raise self._conflict(sky, column, box, differs)
            self._store.write(window, layers)
            self._boxes.append(box)

    def columns(self) -> list[Column]:
        """Return the columns of the result."""
        boxes = [
            merge_by_square([box for box in self._boxes if box.facet == facet], _BLOCK_SIDE) for facet in range(12)
        ]
        columns = []
        for merged in self._columns:
            source = _MergedSource(self._grid, self._store, merged, boxes)
            if source.dtype.kind != "f":
                source.choose_null()
            columns.append(replace(merged.column, source=source))
        return columns

    def covers_sky(self) -> bool:
        """Return whether the boxes that the inputs occupied leave no gap."""
        return all(
            _is_covered(facet, [box for box in self._boxes if box.facet == facet.facet])
            for facet in whole_facets(self._grid.nside)
        )

    def _blocks(self, sources: list[Source]) -> Iterator[Box]:
        for facet in whole_facets(self._grid.nside):
            boxes = {box for source in sources for box in source.occupied(facet) if box}
            yield from (tile for box in merge_by_square(boxes, self._side) for tile in _tiles(box, self._side))

    def _weights(self, sky: SkyMap, values: list[Array]) -> Array | None:
        for merged, column, stored in zip(self._columns, sky.columns, values, strict=True):
            if merged.is_coverage:
                return np.fmax(column.decode_floats(stored).astype(np.float64), _SMALLEST_WEIGHT)
        return None

    def _conflict(self, sky: SkyMap, column: Column, box: Box, differs: Array) -> InputError:
        rows, cols = np.nonzero(differs)
        pixel = pixels_to_indices(
            sky.nside, sky.ordering, box.facet, rows[:1] + box.rows.start, cols[:1] + box.cols.start
        )
        return InputError(
            f"{sky.name} overlaps an earlier input, and has another value of {column.name} in {sky.ordering} pixel "
            f"{pixel.item()}. Pass --overlap first, last, mean, sum, min, max or 'or'."
        )


def _is_covered(facet: Box, boxes: list[Box]) -> bool:
    edges = np.array([(box.rows.start, box.rows.stop, box.cols.start, box.cols.stop) for box in (facet, *boxes)])
    # Only the order of the edges matters, so each is replaced by its rank.
    rows, cols = (np.unique(pairs, return_inverse=True)[1].reshape(-1, 2) for pairs in (edges[:, :2], edges[:, 2:]))
    is_covered = np.zeros((rows.max(), cols.max()), bool)
    for (top, bottom), (left, right) in zip(rows[1:], cols[1:], strict=True):
        is_covered[top:bottom, left:right] = True
    return bool(is_covered.all())


def _tiles(box: Box, side: int) -> Iterator[Box]:
    """A small box stays whole, even if it crosses the edge of an aligned square."""
    return iter([box]) if max(box.shape) <= side else box.tiles(side)


class _MergedSource(Source):
    def __init__(self, grid: HealpixGrid, store: TileStore, merged: _MergedColumn, boxes: list[list[Box]]) -> None:
        like = merged.column.source
        super().__init__(grid.nside, like.dtype, like.null)
        self._grid, self._store, self._merged, self._boxes = grid, store, merged, boxes

    def occupied(self, box: Box) -> Iterator[Box]:
        return filter(None, (box & each for each in self._boxes[box.facet]))

    def strip_height(self, facet: int) -> int:
        return 256

    def read_into(self, box: Box, out: Array) -> None:
        if len(self._merged.layers) == 1:
            self._store.read_into(self._merged.first_layer, self._grid.window_of(box), out)
            return
        layers = self._layers(box)
        with np.errstate(all="ignore"):
            out[...] = self._merged.finish(layers)
        if self.dtype.kind != "f":
            np.putmask(out, ~layers[1], self.blank)

    def choose_null(self) -> None:
        """Keep the first input's null, unless it has none or another input has that value as data."""

        def values_with_data() -> Iterator[Array]:
            return (values[has_data] for values, has_data in map(self._layers, self.blocks()))

        if absent_value(self._merged.column) is not None:
            return
        if self.null is None or any((values == self.null).any() for values in values_with_data()):
            is_complete = sum(map(len, values_with_data())) == pixel_count(self.nside)
            self.dtype, self.null = (
                (self.dtype, None)
                if is_complete
                else unused_value(self.dtype, values_with_data, self._merged.column.scaling)
            )

    def _layers(self, box: Box) -> list[Array]:
        return [self._store.read(self._merged.first_layer + at, self._grid.window_of(box)) for at in (0, 1)]
