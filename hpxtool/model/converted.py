"""A source seen in another number type.

`--blank`: a value that marks gaps, though the input does not say so.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from hpxtool.fits.cards import make_card
from hpxtool.geometry.facets import Box
from hpxtool.geometry.footprints import Footprint
from hpxtool.model.blanks import UNSEEN, marking, stored_integer
from hpxtool.model.cells import CellSource
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.model.source import BLOCK_SIDE, Source
from hpxtool.types import Array, DType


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


def as_physical(column: Column, dtype: DType) -> Column:
    source, scaling = column.source, column.scaling
    if dtype.kind == "f":
        true = ConvertedSource(source, dtype, None, scaling.apply if scaling else np.asarray)
    else:
        null = None if source.null is None or dtype.kind == "b" else source.null + int(scaling.zero)
        true = ConvertedSource(source, dtype, null, scaling.apply_exactly)
    return replace(column, source=true, scaling=Scaling())


def with_gaps(sky: SkyMap, value: float) -> SkyMap:
    """The value returns as itself, declared as BAD_DATA, unless the map has another already."""
    if value != value or value in (UNSEEN, sky.bad_data):
        return sky
    returns = sky.bad_data is None and abs(value) < float(np.finfo(np.float32).max)
    returns &= not any(column.scaling for column in sky.columns if column.source.dtype.kind == "f")
    columns = [_with_gaps(column, value, returns) for column in sky.columns]
    if all(new is old for new, old in zip(columns, sky.columns, strict=True)):
        return sky.noting(f"--blank {value} marks nothing: no column has a type that can hold it.")
    if returns:
        cards = [card for card in sky.table_cards if card.keyword != "BAD_DATA"]
        sky = replace(sky, bad_data=value, table_cards=[*cards, make_card("BAD_DATA", value, "no data")])
    return replace(sky, columns=columns).with_history(f"the value {value} was taken to mark gaps.")


def _with_gaps(column: Column, value: float, returns: bool) -> Column:
    source, scaling = column.source, column.scaling
    if source.dtype.kind == "f":
        mark = marking(source.dtype, (value - scaling.zero) / scaling.scale, returns=returns)
        return _translated(column, mark, None)
    stored = stored_integer(value, source.dtype, scaling)
    if stored is None or (column.field.code == "L" and stored not in (0, 1)):
        return column
    null = stored if source.null is None else source.null
    field = (
        replace(column.field, null=stored) if column.field.null is None and column.field.code != "L" else column.field
    )
    return _translated(replace(column, field=field), lambda values: np.putmask(values, values == stored, null), null)


def _translated(column: Column, translate: Callable[[Array], None], null: int | None) -> Column:
    source = column.source
    if not isinstance(source, CellSource):
        return replace(column, source=TranslatedSource(source, translate, null))
    levels = [replace(cells, values=cells.values.astype(source.dtype)) for cells in source.levels]
    for cells in levels:
        translate(cells.values)
    return replace(column, source=CellSource(source.nside, source.dtype, null, levels))
