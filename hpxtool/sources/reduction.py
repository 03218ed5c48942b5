"""How the values of small pixels combine into a large one, ignoring blanks."""

import numpy as np

from hpxtool.errors import InputError
from hpxtool.numerics.types import Array, DType
from hpxtool.sources.meaning import absent_value
from hpxtool.sources.skymap import Column, Scaling
from hpxtool.vocabulary import Reduce

_INT64 = np.iinfo(np.int64)


class Reduction:
    """Pixels become *terms* and *weights*. Terms meet through `combine`, weights add, and `finish` gives values."""

    def __init__(self, column: Column, how: Reduce, *, spreads: bool) -> None:
        """`spreads` says that some pixels are split, so that a sum must be shared out in fractions."""
        self.how = how
        self._column = column
        source = column.source
        self._picks = how in ("min", "max")
        self._counts = how == "sum" and source.dtype.kind != "f" and column.scaling.keeps_integers and not spreads
        self._absent = absent_value(column) if how != "sum" else None
        self.adds_plainly = source.dtype.kind == "f" and not column.scaling and not self._picks
        """Whether values that are all present are their own terms."""
        self.scaling = column.scaling if self._picks else Scaling()
        self.combine: np.ufunc = np.add
        self.neutral: float = 0
        self.term_dtype: DType = np.dtype(np.float64)
        self.dtype: DType = source.dtype if source.dtype.kind == "f" and not column.scaling else np.dtype(">f8")
        self.null = None
        if self._picks:
            takes_least = (how == "min") == (column.scaling.scale > 0)
            low, high = (-np.inf, np.inf) if source.dtype.kind == "f" else _limits(source.dtype)
            self.combine, self.neutral = (np.minimum, high) if takes_least else (np.maximum, low)
            self.term_dtype, self.dtype, self.null = source.dtype.newbyteorder("="), source.dtype, source.null
        elif self._counts:
            self.term_dtype, self.dtype = np.dtype(np.int64), np.dtype(">i8")
            self.null = None if source.null is None else int(_INT64.min)

    def terms(self, values: Array, area: float = 1.0) -> tuple[Array, Array]:
        has_data = self._column.source.has_data(values)
        scaling = self._column.scaling
        weights = has_data * area
        with np.errstate(all="ignore"):
            if self._picks:
                terms = values.astype(self.term_dtype)
            elif self._counts:
                terms = scaling.apply_exactly(values)
                # These weights bound the sum, and so show in `finish` whether it overflowed.
                weights = has_data * (np.abs(scaling.apply(values)) + 1)
            else:
                terms = scaling.apply(values)
                if self.how in ("mean", "variance") and area != 1:
                    terms *= area if self.how == "mean" else area**2
        np.putmask(terms, ~has_data, self.neutral)
        return terms, weights

    def finish(self, terms: Array, weights: Array, shares: int = 1, whole: float = 1) -> Array:
        """`shares` is the number of output pixels that each of these covers, and `whole` the weight of a full one."""
        if self._counts and weights.size and weights.max() >= _INT64.max:
            raise InputError(f"The sums of {self._column.name} are too large for 64-bit integers. Use --reduce mean.")
        with np.errstate(all="ignore"):
            if self._absent is not None and self._picks:
                terms = np.where(weights < whole, self.combine(terms, self._absent), terms)
            elif self._absent is not None and self.how == "mean":
                terms = (terms + self._absent * (whole - weights)) / whole
            elif self.how == "mean":
                terms = terms / weights
            elif self.how == "variance":
                terms = terms / weights / weights
            elif self.how == "sum" and shares > 1:
                terms = terms / float(shares)
            values = terms.astype(self.dtype)
        values[weights == 0] = np.nan if self.dtype.kind == "f" else self.null or 0
        return values


def _limits(dtype: DType) -> tuple[int, int]:
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
