"""Masks, and the transform that makes a map blank outside one.

A mask is a source of bytes with the null 0, so it has data exactly in the pixels that it keeps.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from hpxtool.geometry.facets import Box, pixel_count
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.ranges import range_to_array
from hpxtool.io.cache import BlockCache
from hpxtool.limits import MANY_PLANES
from hpxtool.model.blanks import is_listed, unused_value
from hpxtool.model.cells import Cells, CellSource, cells_at_own_nside, has_large_cells, same_cells, sorted_keys
from hpxtool.model.converted import ConvertedSource, RewrittenSource, as_physical, converted, with_absent_filled
from hpxtool.model.resolution import column_at_nside
from hpxtool.model.skymap import Column, Field, Scaling, plane_count
from hpxtool.model.source import Source, WrappingSource
from hpxtool.model.take import take_pixels
from hpxtool.types import Array, DType, Indices

MASK_DTYPE = np.dtype(np.uint8)
_CACHED_BYTES = 32 << 20


class MaskedSource(WrappingSource):
    """A source that is blank wherever `valid`, which is a mask or a partial map, lists no pixel."""

    def __init__(self, source: Source, valid: Source, dtype: DType, null: int | None) -> None:
        super().__init__(source, dtype, null)
        self._valid = valid

    def occupied(self, box: Box) -> Iterable[Box]:
        return [each for part in self._valid.occupied(box) if part for each in self.source.occupied(part)]

    def strip_height(self, facet: int) -> int:
        return max(self.source.strip_height(facet), self._valid.strip_height(facet))

    def read_into(self, box: Box, out: Array) -> None:
        is_kept = is_listed(self._valid, self._valid.read_no_copy(box))
        if not is_kept.any():
            out[...] = self.blank
            return
        if self.source.dtype == self.dtype:
            self.source.read_into(box, out)
        else:
            out[...] = self.source.read(box)
        if not is_kept.all():
            np.copyto(out, np.array(self.blank, self.dtype), where=~is_kept)

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        is_kept = is_listed(self._valid, self._valid.read_diagonals(facet, diagonals, rows))
        # Beyond the edge of the facet, the mask is undefined too.
        cols = range_to_array(diagonals)[:, None] + range_to_array(rows)[::-1]
        if not (is_kept & (cols >= 0) & (cols < self.nside)).any():
            return np.full(is_kept.shape, self.blank, self.dtype)
        values = self.source.read_diagonals(facet, diagonals, rows).astype(self.dtype, copy=False)
        np.copyto(values, np.array(self.blank, self.dtype), where=~is_kept)
        return values

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        values, valid = take_pixels([self.source, self._valid], facets, rows, cols, scattered=True)
        values = values.astype(self.dtype)
        values[~is_listed(self._valid, valid)] = self.blank
        return values


class _CachedMask(WrappingSource):
    """A mask whose latest boxes are kept, since every column asks for the same ones."""

    def __init__(self, mask: Source) -> None:
        super().__init__(mask, MASK_DTYPE, 0)
        self._boxes: BlockCache[Box, Array] = BlockCache(_CACHED_BYTES)

    def read_no_copy(self, box: Box) -> Array:
        return self._boxes.get(box, partial(self.source.read, box))

    def read_into(self, box: Box, out: Array) -> None:
        out[...] = self.read_no_copy(box)

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        return self.source.take(facets, rows, cols)


class _ComputedMask(ConvertedSource):
    """A mask that keeps some of the pixels where another source has data."""

    def add_to_footprint(self, footprint: Footprint) -> None:
        Source.add_to_footprint(self, footprint)  # that of the inner source would be too large


def inverted(mask: Source) -> Source:
    return RewrittenSource(mask, 0, lambda values: values ^ 1, fills_gaps=True)


def true_pixels(column: Column) -> Source:
    """Return the mask of the pixels where a column is true or above zero."""
    if column.meaning.absent == 1:
        return inverted(as_mask(column.source, lambda stored: ~is_true(column, stored)))
    return as_mask(column.source, partial(is_true, column))


def is_true(column: Column, stored: Array) -> Array:
    return np.asarray((column.decode_floats(stored) if column.scaling else stored) > 0)


def as_mask(source: Source, is_kept: Callable[[Array], Array]) -> Source:
    mask = _ComputedMask(source, MASK_DTYPE, 0, is_kept)
    if not isinstance(source, CellSource):
        return mask
    levels = [replace(cells, values=mask.convert(cells.values)) for cells in source.levels]
    return CellSource(source.nside, MASK_DTYPE, 0, [cells.where(cells.values) for cells in levels])


def covered_fractions(mask: Source, nside: int) -> Source:
    """Return the fraction of each pixel that a mask covers, or a blank for none. The nsides differ by a power of two.

    If no pixel is partly covered, this may be a mask again.
    """
    return column_at_nside(Column(Field("MASK", "B"), mask, Scaling()), nside, "fraction").source


def mask_at_nside(mask: Source, nside: int) -> Source:
    """Return the pixels of which a mask covers at least half."""
    fractions = covered_fractions(mask, nside)
    return fractions if fractions.dtype == MASK_DTYPE else as_mask(fractions, lambda values: values >= 0.5)


def sky_fraction(mask: Source) -> float:
    return sum(values.size * pixels for values, pixels in mask.valid_values()) / pixel_count(mask.nside)


def masked_columns(columns: list[Column], mask_for: Callable[[Source], Source]) -> list[Column]:
    """Return the columns, blank outside the mask that `mask_for` gives for each source."""
    # The columns of a map nearly always need the same mask, so only the latest is kept.
    masked, previous = [], None
    for column in ready_for_blanks(columns):
        if previous is None or not _needs_same_mask(previous, column.source):
            previous, mask = column.source, mask_for(column.source)
            mask = mask if isinstance(mask, CellSource) or len(columns) == 1 else _CachedMask(mask)
        masked.append(replace(column, source=masked_source(column.source, mask)))
    return masked


def _needs_same_mask(first: Source, second: Source) -> bool:
    if has_large_cells(first) or has_large_cells(second):
        return first.nside == second.nside and same_cells(first, second)
    return first.nside == second.nside


def ready_for_blanks(columns: list[Column]) -> list[Column]:
    """Return columns in which any pixel can be made blank. In a mask that is true outside its pixels, none can."""
    return with_room_for_blanks([with_absent_filled(each) if each.meaning.absent else each for each in columns])


def with_room_for_blanks(columns: list[Column]) -> list[Column]:
    """Give a null to the integer columns that have none. Finding an unused value may read all of them.

    The planes of a variable get the same null, since an image or an array can declare only one.
    """
    groups: dict[object, list[int]] = {}
    for at, column in enumerate(columns):
        if column.source.dtype.kind != "f" and column.source.null is None:
            key = (column.plane.variable, column.source.dtype, column.scaling) if column.plane else at
            groups.setdefault(key, []).append(at)
    changed: dict[int, Column] = {}
    for places in groups.values():
        changed |= dict(zip(places, _with_shared_null([columns[at] for at in places]), strict=True))
    return [changed.get(at, column) for at, column in enumerate(columns)]


def _with_shared_null(planes: list[Column]) -> list[Column]:
    dtype = planes[0].source.dtype
    if plane_count(planes) > MANY_PLANES and dtype.itemsize < 8:
        # Such planes are loaded in batches. A wider type has a value that no batch uses.
        dtype = np.dtype(f">i{2 * dtype.itemsize}")
        planes = [as_physical(each, dtype) if each.holds_integers else each for each in planes]
        null = int(np.iinfo(dtype).min)
    else:
        sources = [each.source for each in planes]
        dtype, null = unused_value(
            dtype, lambda: (values for source in sources for values, _ in source.valid_values()), planes[0].scaling
        )
    return [replace(each, source=converted(each.source, dtype, null)) for each in planes]


def masked_source(source: Source, mask: Source) -> Source:
    """Apply a mask to a source. A list of cells stays a list if possible, so that large cells are not expanded."""
    if cells := cells_at_own_nside(source):
        is_kept = [take_pixels([mask], *part.pixels())[0] for part in cells.parts()]
        levels = [cells.where(np.concatenate([np.empty(0, MASK_DTYPE), *is_kept]))]
    elif isinstance(source, CellSource) and isinstance(mask, CellSource):
        levels = _common_cells(source, mask)
    else:
        return MaskedSource(source, mask, source.dtype, source.null)
    return CellSource(source.nside, source.dtype, source.null, levels)


def _common_cells(source: CellSource, mask: CellSource) -> list[Cells]:
    """Return the intersection of a source's cells with a mask's cells, with the source's values."""
    levels = []
    for nside in sorted({cells.nside for cells in (*source.levels, *mask.levels)}):
        covering_mask = CellSource(nside, MASK_DTYPE, 0, [each for each in mask.levels if each.nside <= nside])
        larger = CellSource(nside, source.dtype, source.null, [each for each in source.levels if each.nside < nside])
        parts = [each.where(covering_mask.take(*each.pixels())) for each in source.levels if each.nside == nside]
        for cells in (each for each in mask.levels if each.nside == nside):
            values = larger.take(*cells.pixels())
            parts.append(replace(cells, values=values).where(_within(larger, cells)))
        keys, places = sorted_keys(np.concatenate([part.keys for part in parts]))
        levels.append(Cells(nside, keys, np.concatenate([part.values for part in parts], dtype=source.dtype)[places]))
    return levels


def _within(source: CellSource, cells: Cells) -> Array:
    """Return whether each of `cells` lies in a cell of a source of the same nside."""
    ones = [replace(each, values=np.ones(len(each.keys), MASK_DTYPE)) for each in source.levels]
    return CellSource(source.nside, MASK_DTYPE, 0, ones).take(*cells.pixels()).astype(bool)
