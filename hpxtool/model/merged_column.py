"""The running result of `merge` for one column, as layers of values for the same pixels."""

from dataclasses import replace

import numpy as np

from hpxtool.choices import MergeRule
from hpxtool.model.blanks import is_listed
from hpxtool.model.matching import StoredType
from hpxtool.model.reduction import Reduction
from hpxtool.model.skymap import Column
from hpxtool.model.source import TypeOnly
from hpxtool.types import Array, DType


class MergedColumn:
    """The first layer holds the values or their totals, and the second their weights, which are 0 in a blank.

    Floats that are only copied need no weights. A mask that has absent pixels has a third layer, which counts the
    inputs that list each pixel.
    """

    def __init__(self, column: Column, rule: MergeRule | None, *, is_coverage: bool = False) -> None:
        """`column` has a type that holds the values of every input so far. A coverage is summed, up to 1."""
        source = TypeOnly(column.source.dtype, column.source.null)
        self.column, self.rule, self._is_coverage = replace(column, source=source), rule, is_coverage
        self.reduction = None if rule in (None, "first", "last") else Reduction(self.column, rule)
        self.mask_count = 0
        """The number of inputs in which an absent pixel has a value."""

        dtype = self.reduction.term_dtype if self.reduction else source.dtype
        self.layers: list[tuple[DType, float]] = [(dtype, np.nan if dtype.kind == "f" else 0)]
        if self.reduction and (rule == "mean" or self.reduction.may_overflow or column.meaning.absent is not None):
            self.layers += [(np.dtype(np.float64), 0)] * (1 if column.meaning.absent is None else 2)
        elif self.reduction or dtype.kind != "f":
            self.layers.append((np.dtype(bool), 0))

    def widened_for(self, column: Column) -> "MergedColumn":
        """Return a merged column that can take another input's column too. That is this one, if it can."""
        wider = StoredType.of(self.column).holding(StoredType.of(column)).applied_to(self.column)
        # A rule that a file records is better than a guess, whichever input it comes from.
        meaning = max(
            self.column.meaning,
            column.meaning,
            key=lambda each: (each.absent is not None, not each.doubt, each.rule != "mean"),
        )
        if meaning.absent is not None and wider.field.code == "L":
            wider = replace(wider, source=TypeOnly(wider.source.dtype, meaning.absent))
        if StoredType.of(wider) == StoredType.of(self.column) and meaning is self.column.meaning:
            return self
        merged = MergedColumn(replace(wider, meaning=meaning), self.rule, is_coverage=self._is_coverage)
        merged.mask_count = self.mask_count
        return merged

    def converted_layers(self, old: "MergedColumn", layers: list[Array]) -> list[Array]:
        """Return the layers of the narrower column `old` in the types of this column."""
        has_data, values = old.has_data(layers), layers[0]
        if old.rule not in ("mean", "sum"):
            # The layer has stored values, or bits that `finish` turns into stored values.
            typed = old.result
            typed = replace(typed, source=TypeOnly(typed.source.dtype, None))  # the layer has no null
            values = old.reduction.finish(values, has_data) if old.reduction and old.rule == "or" else values
            values = StoredType.of(self.column).convert(typed, values, has_data)
            values = self.reduction.numbers(values, has_data)[0] if self.reduction else values
        dtype, initial = self.layers[0]
        values = np.where(has_data, values, layers[0] if layers[0].dtype.kind == "f" else initial).astype(dtype)
        weights = [*layers[1:], np.zeros(values.shape)] if len(layers) > 1 else [has_data, np.zeros(values.shape)]
        return [values, *(own.astype(dtype) for own, (dtype, _) in zip(weights, self.layers[1:], strict=False))]

    @property
    def result(self) -> Column:
        """The description of the output column."""
        if self.reduction is None:
            return self.column
        return self.reduction.result(self.reduction.output, self.column.meaning.combined(self.reduction.name))

    def has_data(self, layers: list[Array]) -> Array:
        return layers[1] > 0 if len(layers) > 1 else ~np.isnan(layers[0])

    def paste(self, layers: list[Array], column: Column, stored: Array, weights: Array | None) -> Array | None:
        """Add the stored values of an input's column. Return a mask of the pixels that disagree, if any do."""
        values, has_old, has_new = layers[0], self.has_data(layers), column.source.has_data(stored)
        # A blank that a partial map lists is kept too, where there is nothing else.
        is_kept = (
            has_new
            if values.dtype.kind != "f" or stored.dtype.kind != "f" or has_new.all()
            else is_listed(column.source, stored)
        )
        new, new_weights = StoredType.of(self.column).convert(column, stored, has_new), has_new
        if self.reduction:
            if weights is not None:
                has_new = has_new & (weights > 0)
                is_kept = is_kept & (weights > 0)
            # A pixel that is partly covered holds only that part of its total, which is already weighted.
            is_total = weights is not None and self.column.meaning.rule == "sum"
            terms, new_weights = self.reduction.terms(
                new, 1 if weights is None or is_total else weights, has_data=has_new
            )
            new_weights = new_weights * weights if is_total else new_weights
            new = terms if is_kept is has_new else np.where(has_new, terms, new)

        if (in_both := has_old & has_new).any():
            if self.rule is None and (differs := in_both & (values != new)).any():
                return np.asarray(differs)
            if self.reduction:
                with np.errstate(all="ignore"):
                    values[in_both] = self.reduction.combine(values[in_both], new[in_both])
            elif self.rule == "last":
                values[in_both] = new[in_both]
        np.copyto(values, new, where=is_kept & ~has_old, casting="unsafe")
        if len(layers) > 1:
            layers[1] += new_weights.astype(layers[1].dtype, copy=False)
        if len(layers) > 2 and column.meaning.absent is not None:
            layers[2] += has_new
        return None

    def finish(self, layers: list[Array], dtype: DType, null: int | None) -> Array:
        """Return the values of the output."""
        values = layers[0]
        if self.reduction:
            whole = layers[1] + (self.mask_count - layers[2]) if len(layers) > 2 else 1
            values = self.reduction.finish(values, layers[1], whole)
            if self._is_coverage:
                values = np.minimum(values, 1)
            elif self.rule == "mean" and self.column.meaning.rule == "sum":
                values = values * np.minimum(layers[1], 1)
            if layers[0].dtype.kind == "f":
                values = np.where(self.has_data(layers), values, layers[0].astype(values.dtype))
        values = values.astype(dtype, copy=False)
        return values if null is None else np.where(self.has_data(layers), values, dtype.type(null)).astype(dtype)
