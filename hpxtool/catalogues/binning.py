"""Counting the rows of a catalogue into pixels, and reducing its columns there.

The totals are kept for the occupied pixels alone, until an array of the whole sky would take no more memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpxtool.catalogues.catalogue import MaskedValues
from hpxtool.choices import BinRule, Kind
from hpxtool.errors import InputError
from hpxtool.fits.tables import code_of
from hpxtool.geometry.facets import pixel_count
from hpxtool.model.cells import Cells, CellSource, SparseSource
from hpxtool.model.skymap import Column, Field, Scaling
from hpxtool.model.source import Source
from hpxtool.model.whole_map import MemorySource
from hpxtool.types import Array, DType, Indices

COUNT = "COUNT"
_ALWAYS_DENSE_PIXELS = pixel_count(1024)
_DENSE_FRACTION = 1 / 6  # while it is sorted, a list needs six times the memory of an array for each pixel
_MIN_PENDING_ROWS = 1 << 20
_INT64 = np.iinfo(np.int64)
_NULL = int(_INT64.min)


@dataclass(frozen=True)
class BinnedColumn:
    """A column of the catalogue, and the rule that gives a column of the map."""

    name: str
    unit: str
    is_integer: bool
    rule: BinRule

    @property
    def dtype(self) -> DType:
        return np.dtype(np.int64 if self.is_integer and self.rule != "mean" else np.float64)

    @property
    def neutral(self) -> float:
        """The value of a pixel before any row is added."""
        if self.rule not in ("min", "max"):
            return 0
        if self.is_integer:
            return _INT64.max if self.rule == "min" else _NULL
        return np.nan


class Binner:
    """The totals of each pixel, in layers: the count, and then the totals of each column, two of them for a mean."""

    def __init__(self, owner: str, nside: int, columns: Sequence[BinnedColumn]) -> None:
        self._owner, self._nside, self._columns = owner, nside, columns
        counter = (np.add, np.dtype(np.int64), 0)
        self._kinds: list[tuple[np.ufunc, DType, float]] = [counter]
        """For each layer, the function that combines two values, the type, and the value before any row is added."""
        for column in columns:
            combine = {"min": np.fmin, "max": np.fmax}.get(column.rule, np.add)
            self._kinds.append((combine, column.dtype, column.neutral))
            if column.rule == "mean":
                self._kinds.append(counter)
        self._keys: Indices | None = np.empty(0, np.int64)
        """The sorted keys of the occupied pixels, or None if the layers hold every pixel."""
        self._layers = [np.empty(0, dtype) for _, dtype, _ in self._kinds]
        self._pending: list[tuple[Indices, list[Array]]] = []
        self._magnitudes = [0.0] * len(columns)
        if pixel_count(nside) <= _ALWAYS_DENSE_PIXELS:
            self._make_dense()

    def add(self, keys: Indices, values: Sequence[MaskedValues]) -> None:
        """Add rows, given the key of each row's pixel and its value in each column."""
        terms = [np.ones(1, np.int64)]
        for at, (column, (numbers, gaps)) in enumerate(zip(self._columns, values, strict=True)):
            self._check_range(at, numbers, gaps)
            terms.append(np.where(gaps, np.array(column.neutral, column.dtype), numbers.astype(column.dtype)))
            terms += [(~gaps).astype(np.int64)] if column.rule == "mean" else []
        if self._keys is None:
            with np.errstate(all="ignore"):
                for (combine, _, _), layer, own in zip(self._kinds, self._layers, terms, strict=True):
                    combine.at(layer, keys, own if len(own) != 1 else own[0])
            return
        self._pending.append((keys, [np.broadcast_to(own, keys.shape) for own in terms]))
        if sum(len(each) for each, _ in self._pending) > max(len(self._keys) // 2, _MIN_PENDING_ROWS):
            self._merge_pending()
            if len(self._keys) > _DENSE_FRACTION * pixel_count(self._nside):
                self._make_dense()

    def finish(self, *, is_partial: bool) -> list[Column]:
        """Return the columns of the map. A partial map lists the pixels that have a row."""
        self._merge_pending()
        keys, layers = self._keys, self._layers
        if keys is None and is_partial:
            keys = np.flatnonzero(layers[0])
            layers = [layer[keys] for layer in layers]
        remaining = iter(layers)
        columns = [
            self._column(
                Field(COUNT, "K", comment="number of rows", kind="amount"), keys, next(remaining), 0, is_partial
            )
        ]
        for column in self._columns:
            values = next(remaining)
            if column.rule == "mean":
                with np.errstate(all="ignore"):
                    np.divide(values, next(remaining), out=values)
            elif column.is_integer and column.rule == "min":
                values[values == column.neutral] = _NULL
            kind: Kind = "amount" if column.rule == "sum" else "other"
            field = Field(f"{column.name}_{column.rule}", code_of(values.dtype), unit=column.unit, kind=kind)
            columns.append(self._column(field, keys, values, 0 if column.rule == "sum" else None, is_partial))
        return columns

    def _column(self, field: Field, keys: Indices | None, values: Array, empty: int | None, is_partial: bool) -> Column:
        """`empty` is the value of a pixel without rows, or None if such a pixel is blank."""
        null = _NULL if values.dtype.kind == "i" and (empty is None or is_partial) else None
        source: Source
        if keys is None:
            source = MemorySource(values.reshape(12, self._nside, self._nside), null)
        else:
            cells = Cells(self._nside, keys, values.astype(values.dtype.newbyteorder(">")))
            is_listed = is_partial or empty is None
            source = (
                CellSource(self._nside, cells.values.dtype, null, [cells]) if is_listed else SparseSource(cells, None)
            )
        return Column(replace(field, null=null if empty is None else None), source, Scaling())

    def _check_range(self, at: int, numbers: Array, gaps: Array) -> None:
        """Refuse integers whose totals might not fit in 64 bits."""
        column = self._columns[at]
        if column.dtype.kind == "i":
            sizes = np.abs(np.where(gaps, 0, numbers).astype(np.float64))
            self._magnitudes[at] = self._magnitudes[at] + sizes.sum() if column.rule == "sum" else sizes.max(initial=0)
            if self._magnitudes[at] >= _INT64.max:
                raise InputError(
                    f"The {column.rule} of {column.name} in {self._owner} is too large for 64-bit integers."
                )

    def _merge_pending(self) -> None:
        if self._keys is None or not self._pending:
            return
        keys = np.concatenate([self._keys, *(each for each, _ in self._pending)])
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        for at, (combine, _, _) in enumerate(self._kinds):
            terms = np.concatenate([self._layers[at], *(each[at] for _, each in self._pending)])[order]
            with np.errstate(all="ignore"):
                self._layers[at] = combine.reduceat(terms, starts)
        self._keys, self._pending = keys[starts], []

    def _make_dense(self) -> None:
        for at, (_, dtype, neutral) in enumerate(self._kinds):
            # Unlike `full`, `zeros` takes memory only where it is written.
            size = pixel_count(self._nside)
            layer = np.full(size, neutral, dtype) if neutral else np.zeros(size, dtype)
            layer[self._keys] = self._layers[at]
            self._layers[at] = layer
        self._keys = None
