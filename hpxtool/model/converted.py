"""Sources whose values are converted as they are read: to another type, or to physical values."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from hpxtool.errors import InputError
from hpxtool.geometry.facets import Box
from hpxtool.geometry.footprints import Footprint
from hpxtool.model.blanks import LOGICAL_NULL
from hpxtool.model.cells import CellSource, same_cells
from hpxtool.model.skymap import Column, Scaling
from hpxtool.model.source import BLOCK_SIDE, Source, take_by_class
from hpxtool.types import Array, DType, Indices


class ConvertedSource(Source):
    """The values of `source`, passed through `convert` and cast to `dtype`. Blanks stay blank."""

    def __init__(
        self, source: Source, dtype: DType, null: int | None, convert: Callable[[Array], Array] = np.asarray
    ) -> None:
        super().__init__(source.grid, dtype, null)
        self.reads_short_runs = source.reads_short_runs
        self.is_costly = source.is_costly
        self.group = source.group
        self.chunk_layout, self.chunk_key = source.chunk_layout, source.chunk_key
        self.run_ordering = source.run_ordering
        self._source = source
        self._convert = convert

    def convert(self, values: Array) -> Array:
        """Return this source's values for these values of the inner source."""
        with np.errstate(all="ignore"):
            out = self._convert(values).astype(self.dtype)
        if self._source.null is not None or self._source.dtype.kind == "f":
            out[~self._source.has_data(values)] = self.blank
        return out

    def read_into(self, box: Box, out: Array) -> None:
        for block in [box] if self.group else box.tiles(BLOCK_SIDE):  # a column group shares only equal boxes
            out[block.within(box)] = self.convert(self._source.read(block))

    def read_run(self, indices: range) -> Array:
        return self.convert(self._source.read_run(indices).astype(self._source.dtype))

    def strip_height(self, facet: int) -> int:
        return self._source.strip_height(facet)

    def occupied(self, box: Box) -> Iterable[Box]:
        return self._source.occupied(box)

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        return self.convert(self._source.take(facets, rows, cols))

    @classmethod
    def take_together(cls, sources: Sequence[Self], facets: Indices, rows: Indices, cols: Indices) -> list[Array]:
        found = take_by_class([source._source for source in sources], facets, rows, cols)
        return [source.convert(values) for source, values in zip(sources, found, strict=True)]

    def take_from_chunks(self, numbers: Sequence[int], offsets: Indices) -> Array:
        return self.convert(self._source.take_from_chunks(numbers, offsets).astype(self._source.dtype, copy=False))

    def take_cost(self, *, scattered: bool) -> float:
        return self._source.take_cost(scattered=scattered)

    def add_to_footprint(self, footprint: Footprint) -> None:
        self._source.add_to_footprint(footprint)

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        return self.convert(self._source.read_diagonals(facet, diagonals, rows))


class _FilledSource(ConvertedSource):
    """The values of `source`, with `absent` in place of each blank."""

    def __init__(self, source: Source, null: int | None, absent: int) -> None:
        super().__init__(source, source.dtype, null)
        self._absent = absent

    def convert(self, values: Array) -> Array:
        return np.where(self._source.has_data(values), values, self._absent).astype(self.dtype)

    def occupied(self, box: Box) -> Iterable[Box]:
        return [box]

    def add_to_footprint(self, footprint: Footprint) -> None:
        Source.add_to_footprint(self, footprint)


def converted(source: Source, dtype: DType, null: int | None, convert: Callable[[Array], Array] = np.asarray) -> Source:
    """Return a `ConvertedSource`, except that a `CellSource` is converted at once and stays a `CellSource`."""
    wrapped = ConvertedSource(source, dtype, null, convert)
    if not isinstance(source, CellSource):
        return wrapped
    levels = [replace(cells, values=wrapped.convert(cells.values)) for cells in source.levels]
    return CellSource(source.nside, dtype, null, levels)


class _CombinedSource(Source):
    """Floats that `compute` makes from the values of several sources. It has data only where the first source has."""

    def __init__(self, sources: Sequence[Source], dtype: DType, compute: Callable[..., Array]) -> None:
        super().__init__(sources[0].grid, dtype, None)
        self.is_costly = any(source.is_costly for source in sources)
        self._sources, self._compute = sources, compute

    def read_into(self, box: Box, out: Array) -> None:
        for block in box.tiles(BLOCK_SIDE):
            with np.errstate(all="ignore"):
                out[block.within(box)] = self._compute(*(source.read_no_copy(block) for source in self._sources))

    def occupied(self, box: Box) -> Iterable[Box]:
        return self._sources[0].occupied(box)


def combined(sources: Sequence[Source], dtype: DType, compute: Callable[..., Array]) -> Source:
    """Return a source of floats that `compute` makes from the stored values of each source at the same pixels."""
    lists = [source for source in sources if isinstance(source, CellSource) and same_cells(source, sources[0])]
    if len(lists) < len(sources):
        return _CombinedSource(sources, dtype, compute)
    with np.errstate(all="ignore"):
        levels = [
            replace(level[0], values=compute(*(cells.values for cells in level)).astype(dtype))
            for level in zip(*(source.levels for source in lists), strict=True)
        ]
    return CellSource(sources[0].nside, dtype, None, levels)


def with_null(source: Source, dtype: DType, null: int | None) -> Source:
    """Return the same integers in `dtype`, with `null` for blanks."""
    return source if (source.dtype, source.null) == (dtype, null) else ConvertedSource(source, dtype, null)


def as_floats(column: Column) -> Column:
    """Return the column with physical values in its `float_dtype`. Unscaled floats stay as they are."""
    return column if column.is_plain_float else as_physical(column, np.dtype(">f8"))


def as_physical(column: Column, dtype: DType) -> Column:
    """Return the column with physical values of type `dtype`, and no scaling."""
    source = column.source
    null = None if source.null is None or dtype.kind in "fb" else source.null + int(column.scaling.zero)
    # Without scaling a cast is enough, and it rounds only once.
    decode = partial(column.decode, dtype=dtype) if column.scaling or dtype.kind != "f" else np.asarray
    return replace(column, source=ConvertedSource(source, dtype, null, decode), scaling=Scaling())


def with_absent_filled(column: Column) -> Column:
    """Return a mask with a value in the pixels that it does not list. Any other column is returned as it is."""
    if (absent := column.meaning.absent) is None:
        return column
    source = _FilledSource(column.source, LOGICAL_NULL if column.field.code == "L" else column.source.null, absent)
    return replace(column, source=source, meaning=replace(column.meaning, absent=None))


def exactly(column: Column, stored: Array, dtype: DType, has_data: Array | None = None) -> Array:
    """Return the physical values in a wider type. Raise InputError if it cannot hold one of the 64-bit integers."""
    values = column.decode(stored, dtype)
    if column.holds_integers and stored.itemsize == 8 and (dtype.kind == "f" or column.type_name == "uint64"):
        has_data = column.source.has_data(stored) if has_data is None else has_data
        integers, cast = column.decode(stored)[has_data], values[has_data]
        with np.errstate(invalid="ignore"):
            if (is_lost := (cast.astype(integers.dtype) != integers) | ((cast < 0) != (integers < 0))).any():
                raise InputError(
                    f"{column.variable} has the value {integers[is_lost][0]}, which {dtype.name} cannot hold exactly."
                )
    return values
