"""How the values of small pixels combine into a large one, ignoring blanks.

Sources at a lower nside than those that they read.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpxtool.choices import Reduce
from hpxtool.errors import InputError
from hpxtool.geometry.facets import Box, gathered
from hpxtool.model.column_groups import GroupedSource
from hpxtool.model.meaning import absent_value
from hpxtool.model.skymap import Column, Scaling
from hpxtool.model.source import BLOCK_SIDE, ColumnGroup, Source
from hpxtool.types import Array, DType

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


_TALLY_BYTES = 16  # a term and a weight


class ReducedSource(Source):
    is_costly = True

    def __init__(self, source: Source, nside: int, reduction: Reduction) -> None:
        super().__init__(nside, reduction.dtype, reduction.null)
        self.source = source
        self.factor = source.nside // nside
        self.reduction = reduction

    def occupied(self, box: Box) -> list[Box]:
        return gathered(
            (part.coarser(self.factor) for part in self.source.occupied(box.finer(self.factor))), BLOCK_SIDE
        )

    def read_into(self, box: Box, out: Array) -> None:
        _reduce([self], box, [out], BLOCK_SIDE)


class _Reductions(ColumnGroup):
    def __init__(self, members: list[ReducedSource], below: ColumnGroup) -> None:
        super().__init__(_TALLY_BYTES * len(members))
        self._members = members
        self._below = below

    @property
    def pixels_at_once(self) -> int:
        # Enough turns for two threads to share, though each reads far more than it gives.
        return max(min(super().pixels_at_once, 8 * self._below.pixels_at_once // self._members[0].factor ** 2), 1)

    def read_all(self, box: Box) -> Sequence[Array]:
        outs = [np.empty(box.shape, member.dtype) for member in self._members]
        _reduce(self._members, box, outs, self._below.block_side, self._below)
        return outs


def grouped_reductions(sources: list[Source]) -> list[Source]:
    """The same sources, with those that reduce the members of one bundle made a bundle in turn."""
    groups: dict[ColumnGroup, dict[int, ReducedSource]] = {}
    for at, source in enumerate(sources):
        if isinstance(source, ReducedSource) and source.source.bundle:
            groups.setdefault(source.source.bundle, {})[at] = source
    result = list(sources)
    for below, members in groups.items():
        bundle = _Reductions(list(members.values()), below)
        for number, (at, member) in enumerate(members.items()):
            result[at] = GroupedSource(member, bundle, number)
    return result


def _reduce(
    members: list[ReducedSource], box: Box, outs: list[Array], side: int, below: ColumnGroup | None = None
) -> None:
    """Fill each of `outs`, reading blocks of `side` pixels from every member in turn."""
    factor = members[0].factor
    for tile in box.tiles(BLOCK_SIDE // 2):
        tallies = [
            (np.full(tile.shape, each.reduction.neutral, each.reduction.term_dtype), np.zeros(tile.shape))
            for each in members
        ]
        for block in _blocks(members[0].source, tile.finer(factor), factor, side):
            if below:
                below.start_turn()
            for member, tally in zip(members, tallies, strict=True):
                _add(member, block, tile, *tally)
        for member, tally, out in zip(members, tallies, outs, strict=True):
            out[tile.within(box)] = member.reduction.finish(*tally, whole=factor**2)


def _blocks(source: Source, box: Box, factor: int, side: int) -> Iterator[Box]:
    """Separate boxes that hold the data of `box`, each made of whole squares that fold evenly."""
    square = min(factor, side)
    for part in gathered(source.occupied(box), side):
        yield from part.coarser(square).finer(square).tiles(side)


def _add(member: ReducedSource, block: Box, tile: Box, terms: Array, weights: Array) -> None:
    reduction, factor = member.reduction, member.factor
    values = member.source.peek(block)
    with np.errstate(all="ignore"):
        target = block.coarser(factor)
        if reduction.adds_plainly:
            # Any blank makes its sum NaN, so the sums show whether there was one.
            sums = _folded(np.add, values, target.shape, terms.dtype)
            if np.isfinite(sums).all():
                terms[target.within(tile)] += sums
                weights[target.within(tile)] += values.size // sums.size
                return
        for part in block.tiles(BLOCK_SIDE // 4):
            target = part.coarser(factor)
            place = target.within(tile)
            new_terms, new_weights = reduction.terms(values[part.within(block)])
            reduction.combine(terms[place], _folded(reduction.combine, new_terms, target.shape), out=terms[place])
            weights[place] += _folded(np.add, new_weights, target.shape)


def _folded(combine: np.ufunc, values: Array, shape: tuple[int, int], dtype: DType | None = None) -> Array:
    """Combine the values of each equal rectangle, so that an array of `shape` is left."""
    folded: Array = combine.reduce(values.reshape(shape[0], -1, values.shape[1]), axis=1, dtype=dtype or values.dtype)
    while folded.shape[1] > shape[1]:
        folded = combine(folded[:, ::2], folded[:, 1::2])
    return folded
