"""The fewest pixels that hold a given probability, and the credible level at which a pixel enters them."""

import math

import numpy as np

from hpxtool.geometry.facets import Box, is_power_of_two, level_of
from hpxtool.model.cells import CellSource, keys_to_indices, pixels_to_keys
from hpxtool.model.converted import converted
from hpxtool.model.masks import MASK_DTYPE
from hpxtool.model.skymap import Column
from hpxtool.model.source import Source, WrappingSource
from hpxtool.sky.credible import credible_thresholds, positive_values
from hpxtool.sky.range_set import RangeSet
from hpxtool.types import Array, Indices

_ROUNDING = 1e-6  # of a pixel


def credible_mask(column: Column, percent: float) -> Source:
    """Return the mask of the fewest pixels that hold `percent` of a column's total.

    Of the pixels that equal the threshold, as those of one large cell do, only as many are taken as are needed.
    """
    source, (threshold,) = _physical(column), credible_thresholds(column, [percent])
    total = above = 0.0
    tied = 0
    for values, pixels in positive_values(source, column):
        total += float(values.sum(dtype=np.float64)) * pixels
        above += float(values[values > threshold].sum(dtype=np.float64)) * pixels
        tied += int(np.count_nonzero(values == threshold)) * pixels
    needed = tied
    if percent < 100:
        needed = min(max(math.ceil((total * percent / 100 - above) / threshold - _ROUNDING), 1), tied)
    if isinstance(source, CellSource) and is_power_of_two(source.nside):
        return _credible_cells(source, threshold, needed).to_mask()
    return _AboveThreshold(source, threshold, _key_of_tied_pixel(source, threshold, needed))


def _physical(column: Column) -> Source:
    """Return the physical values as floats. A `CellSource` stays a `CellSource`."""
    source = column.source
    return source if column.is_plain_float else converted(source, np.dtype(">f8"), None, column.decode_floats)


def _credible_cells(source: CellSource, threshold: float, needed: int) -> RangeSet:
    level = level_of(source.nside)

    def where(is_chosen: np.ufunc) -> RangeSet:
        parts = ((each.nside, keys_to_indices(each.nside, "nested", each.keys), each.values) for each in source.levels)
        sets = (RangeSet.from_cells(level_of(n), cells[is_chosen(values, threshold)]) for n, cells, values in parts)
        return RangeSet.union(level, sets)

    return RangeSet.union(level, [where(np.greater), where(np.equal).first(needed)])


def _key_of_tied_pixel(source: Source, threshold: float, number: int) -> int:
    """Count the pixels that equal `threshold` in the order of their keys, and return the key of pixel `number`."""
    counts: dict[tuple[int, int], int] = {}
    for block in source.blocks():
        per_row = np.count_nonzero(source.read(block) == threshold, axis=1)
        for at in np.flatnonzero(per_row).tolist():
            counts[block.facet, block.rows[at]] = counts.get((block.facet, block.rows[at]), 0) + int(per_row[at])
    for (facet, row), count in sorted(counts.items()):
        if number <= count:
            boxes = source.blocks([Box(facet, range(row, row + 1), range(source.nside))])
            cols = np.concatenate([box.cols.start + np.flatnonzero(source.read(box) == threshold) for box in boxes])
            return (facet * source.nside + row) * source.nside + int(np.sort(cols)[number - 1])
        number -= count
    raise AssertionError("The threshold is one of the values.")


class _AboveThreshold(WrappingSource):
    """The mask of the values above a threshold, and of those that equal it up to the pixel `last_key`."""

    def __init__(self, source: Source, threshold: float, last_key: int) -> None:
        super().__init__(source, MASK_DTYPE, 0)
        self._threshold, self._last_key = threshold, last_key

    def read_into(self, box: Box, out: Array) -> None:
        values = self.source.read(box)
        out[...] = values > self._threshold
        rows, cols = np.nonzero(values == self._threshold)
        keys = pixels_to_keys(self.nside, np.int64(box.facet), rows + box.rows.start, cols + box.cols.start)
        out[rows, cols] = keys <= self._last_key

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        values, keys = self.source.take(facets, rows, cols), pixels_to_keys(self.nside, facets, rows, cols)
        return np.where(values == self._threshold, keys <= self._last_key, values > self._threshold).astype(MASK_DTYPE)


class CredibleLevels:
    """Finds the percentage of a column's total that lies in the pixels of at least a given value."""

    def __init__(self, column: Column) -> None:
        self._source, self._column = _physical(column), column
        blocks = positive_values(self._source, self._column)
        self._total = sum(float(values.sum(dtype=np.float64)) * pixels for values, pixels in blocks)

    def of(self, values: Array) -> Array:
        """Return the level of each physical value, or NaN for a NaN."""
        distinct, places = np.unique(values, return_inverse=True)
        totals = np.zeros(len(distinct))
        # The map is sorted again for each batch of positions, a block at a time, so its size does not matter.
        for ascending, pixels in positive_values(self._source, self._column):
            ascending.sort()
            from_here_up = np.r_[np.cumsum(ascending[::-1], dtype=np.float64)[::-1] * float(pixels), 0]
            totals += from_here_up[ascending.searchsorted(distinct.astype(ascending.dtype))]
        return np.where(np.isnan(values), np.nan, np.minimum(100 * totals[places] / self._total, 100))
