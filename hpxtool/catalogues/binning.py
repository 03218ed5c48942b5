"""Counting the rows of a catalogue into pixels, and reducing its columns there.

The totals are kept for the occupied pixels alone, until an array of the whole sky would take no more memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpxtool.catalogues.catalogue import MaskedValues
from hpxtool.choices import BinRule
from hpxtool.errors import InputError, warn
from hpxtool.fits.tables import code_of
from hpxtool.geometry.facets import pixel_count
from hpxtool.geometry.ranges import split
from hpxtool.model.blanks import INT64_NULL
from hpxtool.model.cells import Cells, CellSource, SparseSource
from hpxtool.model.guessing import resolved_meaning
from hpxtool.model.meaning import COUNT
from hpxtool.model.reduction import FLOAT64, INT64, Reduction
from hpxtool.model.skymap import Column, Field, Scaling
from hpxtool.model.source import Source, TypeOnly
from hpxtool.model.whole_map import MemorySource
from hpxtool.types import Array, Indices

_ALWAYS_DENSE_PIXELS = pixel_count(1024)
_DENSE_FRACTION = 1 / 6  # while it is sorted, a list needs six times the memory of an array for each pixel
_MIN_PENDING_ROWS = 1 << 20
_PIXELS_AT_ONCE = 1 << 18
_ROUNDED_INTEGERS = (2**53, 2**64)  # the 64-bit integers that a float may not hold


@dataclass(frozen=True)
class BinnedColumn:
    """A column of the catalogue, and the rule that gives a column of the map."""

    name: str
    unit: str
    is_integer: bool
    is_text: bool
    rule: BinRule


@dataclass
class _Layer:
    """One total for each pixel."""

    combine: np.ufunc
    neutral: float
    values: Array


class Binner:
    """The totals of each pixel: its count, the terms of each column, and their weights where they are not the count."""

    def __init__(self, owner: str, nside: int, columns: Sequence[BinnedColumn]) -> None:
        self._owner, self._nside, self._columns = owner, nside, columns
        types = (TypeOnly(INT64, INT64_NULL) if each.is_integer else TypeOnly(FLOAT64, None) for each in columns)
        self._reductions = [
            Reduction(Column(Field(each.name, code_of(source.dtype)), source, Scaling()), each.rule)
            for each, source in zip(columns, types, strict=True)
        ]
        self._counts = _Layer(np.add, 0, np.empty(0, np.int64))
        self._totals = [_Layer(each.combine, each.neutral, np.empty(0, each.term_dtype)) for each in self._reductions]
        self._weights = {
            at: _Layer(np.add, 0, np.empty(0)) for at, each in enumerate(self._reductions) if each.may_overflow
        }
        self._keys: Indices | None = np.empty(0, np.int64)
        """The sorted keys of the occupied pixels, or None if the layers hold every pixel."""
        self._pending: list[tuple[Indices, list[Array]]] = []
        if pixel_count(nside) <= _ALWAYS_DENSE_PIXELS:
            self._make_dense()

    @property
    def _layers(self) -> list[_Layer]:
        return [self._counts, *self._totals, *self._weights.values()]

    def add(self, keys: Indices, values: Sequence[MaskedValues]) -> None:
        """Add rows, given the key of each row's pixel and its value in each column."""
        terms, weights = [], []
        for at, (column, reduction, (numbers, gaps)) in enumerate(
            zip(self._columns, self._reductions, values, strict=True)
        ):
            self._check_integers(column, numbers, gaps)
            if gaps.any() and at not in self._weights and column.rule != "sum":
                # Until now, every row had a value.
                self._merge_pending()
                self._weights[at] = replace(self._counts, values=self._counts.values.copy())
            own_terms, own_weights = reduction.terms(numbers, has_data=~gaps)
            terms.append(own_terms)
            weights.append(own_weights)
        terms = [
            np.ones(1, np.int64),
            *terms,
            *(weights[at].astype(each.values.dtype) for at, each in self._weights.items()),
        ]
        if self._keys is None:
            with np.errstate(all="ignore"):
                for layer, own in zip(self._layers, terms, strict=True):
                    layer.combine.at(layer.values, keys, own if len(own) != 1 else own[0])
            return
        self._pending.append((keys, [np.broadcast_to(own, keys.shape) for own in terms]))
        if sum(len(each) for each, _ in self._pending) > max(len(self._keys) // 2, _MIN_PENDING_ROWS):
            self._merge_pending()
            if len(self._keys) > _DENSE_FRACTION * pixel_count(self._nside):
                self._make_dense()

    def finish(self, *, is_partial: bool) -> tuple[list[Column], list[Column]]:
        """Return the columns of the map, and the count of each mean that some rows had no value for.

        A partial map lists the pixels that have a row.
        """
        self._merge_pending()
        if self._keys is None and is_partial:
            self._keys = np.flatnonzero(self._counts.values)
            for layer in self._layers:
                layer.values = layer.values[self._keys]

        def count_column(name: str, comment: str, layer: _Layer) -> Column:
            return self._column(Field(name, "K", comment=comment, record={"kind": "amount"}), layer.values, is_partial)

        columns, own_counts = [count_column(COUNT, "number of rows", self._counts)], []
        for at, (column, reduction) in enumerate(zip(self._columns, self._reductions, strict=True)):
            totals, weights = self._totals[at].values, self._weights.get(at, self._counts).values
            for span in split(range(len(totals)), _PIXELS_AT_ONCE):
                part = slice(span.start, span.stop)
                results = reduction.finish(totals[part], weights[part])
                # The sum of no rows is 0, as their count is.
                totals[part] = np.where(weights[part], results, 0) if column.rule == "sum" else results
            record = {"kind": "other", "rule": column.rule, "weight": COUNT}
            if column.rule == "mean" and at in self._weights:
                record["weight"] = f"{column.name}_count"
                own_counts.append(count_column(record["weight"], "number of rows with a value", self._weights[at]))
            field = Field(f"{column.name}_{column.rule}", code_of(totals.dtype), unit=column.unit)
            columns.append(
                self._column(
                    replace(field, record={"kind": "amount"} if column.rule == "sum" else record), totals, is_partial
                )
            )
        return columns, own_counts

    def _column(self, field: Field, values: Array, is_partial: bool) -> Column:
        is_amount = field.record["kind"] == "amount"  # so it is 0, and not blank, in a pixel without rows
        null = INT64_NULL if values.dtype.kind == "i" and (is_partial or not is_amount) else None
        source: Source
        if self._keys is None:
            source = MemorySource(values.reshape(12, self._nside, self._nside), null)
        else:
            cells = Cells(self._nside, self._keys, values.astype(values.dtype.newbyteorder(">")))
            is_listed = is_partial or not is_amount
            source = (
                CellSource(self._nside, cells.values.dtype, null, [cells]) if is_listed else SparseSource(cells, None)
            )
        column = Column(replace(field, null=None if is_amount else null), source, Scaling())
        return replace(column, meaning=resolved_meaning(column))

    def _check_integers(self, column: BinnedColumn, numbers: Array, gaps: Array) -> None:
        """Refuse integers that int64 cannot hold, and warn of those that were rounded as they were read."""
        if column.rule == "mean" or not (column.is_integer or column.is_text):
            return
        largest = np.abs(np.where(gaps, 0, numbers).astype(np.float64)).max(initial=0)
        if column.is_integer and largest >= -INT64_NULL:
            raise InputError(f"The {column.rule} of {column.name} in {self._owner} is too large for 64-bit integers.")
        if column.is_text and _ROUNDED_INTEGERS[0] <= largest <= _ROUNDED_INTEGERS[1]:
            warn(
                f"{column.name} in {self._owner} has numbers above 2^53. Text is read as floats, which round them. For "
                "exact integers, save the catalogue as FITS or Parquet."
            )

    def _merge_pending(self) -> None:
        if self._keys is None or not self._pending:
            return
        keys = np.concatenate([self._keys, *(each for each, _ in self._pending)])
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        for at, layer in enumerate(self._layers):
            terms = np.concatenate([layer.values, *(each[at] for _, each in self._pending)])[order]
            with np.errstate(all="ignore"):
                layer.values = layer.combine.reduceat(terms, starts)
        self._keys, self._pending = keys[starts], []

    def _make_dense(self) -> None:
        for layer in self._layers:
            # Unlike `full`, `zeros` takes memory only where it is written.
            size, dtype = pixel_count(self._nside), layer.values.dtype
            values = np.full(size, layer.neutral, dtype) if layer.neutral else np.zeros(size, dtype)
            values[self._keys] = layer.values
            layer.values = values
        self._keys = None
