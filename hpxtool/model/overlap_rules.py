"""The arithmetic of `merge --overlap`, for the values of one column."""

import numpy as np

from hpxtool.choices import Overlap
from hpxtool.errors import InputError
from hpxtool.model.blanks import is_listed
from hpxtool.model.meaning import binned_statistic, meaning_of
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.model.weights import COVERAGE
from hpxtool.types import Array, DType

_COMBINE = {"min": np.minimum, "max": np.maximum, "or": np.bitwise_or, "sum": np.add}


def overlap_rule_of(column: Column, sky: SkyMap, overlap: Overlap | None) -> Overlap | None:
    """Return the rule for one column. A sum of maps from `bin` must not add their minima, maxima or means."""
    if overlap == "sum" and (statistic := binned_statistic(column, sky)):
        return None if statistic == "mean" else statistic
    return overlap


class MergedColumn:
    """How one column is stored: its values, and for integers and for means a weight that is 0 in a blank."""

    def __init__(self, column: Column, overlap: Overlap | None, first_layer: int) -> None:
        self.column, self.overlap = column, overlap
        dtype = column.source.dtype
        self.is_coverage = column.variable.upper() == COVERAGE and overlap == "mean"
        if dtype.kind == "f" and overlap in ("sum", "mean"):
            dtype = np.dtype(np.float64)
        self.layers: list[tuple[DType, float]] = [(dtype, np.nan if dtype.kind == "f" else 0)]
        if overlap == "mean" or dtype.kind != "f":
            self.layers.append((np.dtype(np.float64 if overlap == "mean" else bool), 0))
        self.layer_numbers = range(first_layer, first_layer + len(self.layers))
        """The places of its layers among those of all columns."""

    def own(self, layers: list[Array]) -> list[Array]:
        return [layers[number] for number in self.layer_numbers]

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

    def finish(self, layers: list[Array], dtype: DType, null: int | None) -> Array:
        """Return the values of the output."""
        values = np.minimum(layers[0], 1) if self.is_coverage else layers[0]
        with np.errstate(all="ignore"):
            if self.overlap == "mean" and self._is_extensive:
                values = values * np.minimum(layers[1], 1)
            values = values.astype(dtype, copy=False)
        return values if null is None else np.where(layers[1], values, dtype.type(null)).astype(dtype)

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
