"""A source seen in another number type."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from hpxtool.geometry.facets import Box
from hpxtool.geometry.footprints import Footprint
from hpxtool.numerics.types import Array, DType
from hpxtool.sources.cells import CellSource
from hpxtool.sources.skymap import Column, Scaling
from hpxtool.sources.source import BLOCK_SIDE, Source


class ConvertedSource(Source):
    """Values pass through `convert` and a cast. Pixels without data stay without."""

    def __init__(
        self, source: Source, dtype: DType, null: int | None, convert: Callable[[Array], Array] = np.asarray
    ) -> None:
        super().__init__(source.nside, dtype, null)
        self.reads_short_runs = source.reads_short_runs
        self.is_costly = source.is_costly
        self.bundle = source.bundle
        self._source = source
        self._convert = convert

    def read_into(self, box: Box, out: Array) -> None:
        for block in [box] if self.bundle else box.tiles(BLOCK_SIDE):  # a bundle shares only equal boxes
            out[block.within(box)] = self.convert(self._source.read(block))

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        return self.convert(self._source.read_diagonals(facet, diagonals, rows))

    def strip_height(self, facet: int) -> int:
        return self._source.strip_height(facet)

    def occupied(self, box: Box) -> Iterable[Box]:
        return self._source.occupied(box)

    def mark(self, footprint: Footprint) -> None:
        self._source.mark(footprint)

    def convert(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            out = self._convert(values).astype(self.dtype)
        if self._source.null is not None or self._source.dtype.kind == "f":
            out[~self._source.has_data(values)] = self.blank
        return out


class TranslatedSource(ConvertedSource):
    """Values are changed in place by `translate`, and NaNs keep their payloads."""

    def __init__(self, source: Source, translate: Callable[[Array], None], null: int | None) -> None:
        super().__init__(source, source.dtype, null)
        self._translate = translate

    def mark(self, footprint: Footprint) -> None:
        Source.mark(self, footprint)

    def convert(self, values: Array) -> Array:
        values = np.ascontiguousarray(values)
        self._translate(values)
        return values


def converted(source: Source, dtype: DType, null: int | None, convert: Callable[[Array], Array] = np.asarray) -> Source:
    """As `ConvertedSource`, but cells stay cells."""
    wrapped = ConvertedSource(source, dtype, null, convert)
    if not isinstance(source, CellSource):
        return wrapped
    levels = [replace(cells, values=wrapped.convert(cells.values)) for cells in source.levels]
    return CellSource(source.nside, dtype, null, levels)


def with_null(source: Source, dtype: DType, null: int | None) -> Source:
    """The same integers in `dtype`, with `null` where there is no data."""
    return source if (source.dtype, source.null) == (dtype, null) else ConvertedSource(source, dtype, null)


def as_floats(column: Column) -> Column:
    """The true values, with NaN where there is no data. Plain float32 stays as it is."""
    if column.source.dtype.kind == "f" and not column.scaling:
        return column
    source = ConvertedSource(column.source, np.dtype(">f8"), None, column.scaling.apply)
    return replace(column, source=source, scaling=Scaling())


def true_values(column: Column, dtype: DType) -> Column:
    source, scaling = column.source, column.scaling
    if dtype.kind == "f":
        true = ConvertedSource(source, dtype, None, scaling.apply if scaling else np.asarray)
    else:
        null = None if source.null is None or dtype.kind == "b" else source.null + int(scaling.zero)
        true = ConvertedSource(source, dtype, null, scaling.apply_exactly)
    return replace(column, source=true, scaling=Scaling())
