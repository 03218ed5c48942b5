"""Sources whose values are converted as they are read: to another type, or to physical values."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from hpxtool.errors import InputError
from hpxtool.geometry.facets import Box, merge_by_square
from hpxtool.geometry.footprints import Footprint
from hpxtool.model.blanks import LOGICAL_NULL
from hpxtool.model.cells import CellSource, same_cells
from hpxtool.model.column_groups import start_shared_reads
from hpxtool.model.skymap import Column, Scaling
from hpxtool.model.source import BLOCK_SIDE, Source, WrappingSource, take_by_class
from hpxtool.model.take import take_pixels
from hpxtool.types import Array, DType, Indices

_SOURCES_PER_TAKE = 16


class ConvertedSource(WrappingSource):
    """The values of `source`, passed through `convert` and cast to `dtype`. Blanks stay blank."""

    def __init__(
        self, source: Source, dtype: DType, null: int | None, convert: Callable[[Array], Array] = np.asarray
    ) -> None:
        super().__init__(source, dtype, null)
        self.chunk_layout, self.run_ordering, self._convert = source.chunk_layout, source.run_ordering, convert

    def convert(self, values: Array) -> Array:
        """Return this source's values for these values of the inner source."""
        with np.errstate(all="ignore"):
            out = self._convert(values).astype(self.dtype)
        if self.source.null is not None or self.source.dtype.kind == "f":
            out[~self.source.has_data(values)] = self.blank
        return out

    def read_into(self, box: Box, out: Array) -> None:
        for block in [box] if self.group else box.tiles(BLOCK_SIDE):  # a column group shares only equal boxes
            out[block.within(box)] = self.convert(self.source.read(block))

    def read_run(self, indices: range) -> Array:
        return self.convert(self.source.read_run(indices).astype(self.source.dtype))

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        return self.convert(self.source.take(facets, rows, cols))

    @classmethod
    def take_together(cls, sources: Sequence[Self], facets: Indices, rows: Indices, cols: Indices) -> list[Array]:
        found = take_by_class([each.source for each in sources], facets, rows, cols)
        return [source.convert(values) for source, values in zip(sources, found, strict=True)]

    def take_from_chunks(self, numbers: Sequence[int], offsets: Indices) -> Array:
        return self.convert(self.source.take_from_chunks(numbers, offsets).astype(self.source.dtype, copy=False))

    def valid_values(self) -> Iterator[tuple[Array, int]]:
        for stored, pixels in self.source.valid_values():  # which does not expand large cells
            values = self.convert(stored)
            yield values[self.has_data(values)], pixels

    def add_to_footprint(self, footprint: Footprint) -> None:
        self.source.add_to_footprint(footprint)

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        if self.source.dtype.itemsize == 8 and self.source.dtype.kind != "f":
            return super().read_diagonals(facet, diagonals, rows)  # `exactly` would refuse the undefined values
        return self.convert(self.source.read_diagonals(facet, diagonals, rows))


class RewrittenSource(ConvertedSource):
    """The values of `source`, blanks too, passed through `rewrite`. With `fills_gaps`, any blank may become data."""

    def __init__(
        self, source: Source, null: int | None, rewrite: Callable[[Array], Array], *, fills_gaps: bool
    ) -> None:
        super().__init__(source, source.dtype, null, rewrite)
        self._fills_gaps = fills_gaps

    def convert(self, values: Array) -> Array:
        return self._convert(values).astype(self.dtype, copy=False)

    def occupied(self, box: Box) -> Iterable[Box]:
        return [box] if self._fills_gaps else self.source.occupied(box)

    def valid_values(self) -> Iterator[tuple[Array, int]]:
        return Source.valid_values(self) if self._fills_gaps else super().valid_values()

    def add_to_footprint(self, footprint: Footprint) -> None:
        Source.add_to_footprint(self, footprint)  # the inner source has data in other pixels


def converted(source: Source, dtype: DType, null: int | None, convert: Callable[[Array], Array] = np.asarray) -> Source:
    """Return a `ConvertedSource`, except that a `CellSource` is converted at once and stays a `CellSource`."""
    wrapped = ConvertedSource(source, dtype, null, convert)
    if not isinstance(source, CellSource):
        return wrapped
    levels = [replace(cells, values=wrapped.convert(cells.values)) for cells in source.levels]
    return CellSource(source.nside, dtype, null, levels)


Combination = Callable[[Iterator[Array]], Array]
"""A function that makes new values from the stored values of each of several sources at the same pixels."""


class _CombinedSource(WrappingSource):
    def __init__(self, sources: Sequence[Source], dtype: DType, null: int | None, compute: Combination) -> None:
        super().__init__(sources[0], dtype, null)
        self._sources, self._compute = sources, compute
        self.is_costly |= len(sources) > 1
        self.group = self.chunk_key = None

    def read_into(self, box: Box, out: Array) -> None:
        for block in box.tiles(self.source.group.block_side if self.source.group else BLOCK_SIDE):
            start_shared_reads(self._sources)
            out[block.within(box)] = self._compute(each.read_no_copy(block) for each in self._sources)

    def occupied(self, box: Box) -> Iterable[Box]:
        parts = {part for source in self._sources for part in source.occupied(box)}
        return [box] if box in parts else merge_by_square(sorted(parts, key=repr), BLOCK_SIDE)

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        batches = (self._sources[at : at + _SOURCES_PER_TAKE] for at in range(0, len(self._sources), _SOURCES_PER_TAKE))
        found = (values for batch in batches for values in take_pixels(batch, facets, rows, cols, scattered=True))
        return self._compute(found).astype(self.dtype, copy=False)


def combined(sources: Sequence[Source], dtype: DType, null: int | None, compute: Combination) -> Source:
    """Return a source that combines others. Lists of the same cells stay a list, so no large cell is expanded."""
    lists = [source for source in sources if isinstance(source, CellSource) and same_cells(source, sources[0])]
    if len(lists) < len(sources):
        return _CombinedSource(sources, dtype, null, compute)
    levels = [
        replace(level[0], values=compute(cells.values for cells in level).astype(dtype, copy=False))
        for level in zip(*(source.levels for source in lists), strict=True)
    ]
    return CellSource(sources[0].nside, dtype, null, levels)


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
    old, null = column.source, LOGICAL_NULL if column.field.code == "L" else column.source.null
    source = RewrittenSource(old, null, lambda values: np.where(old.has_data(values), values, absent), fills_gaps=True)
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
