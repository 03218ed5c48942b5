"""Applying a `--reduce` rule to a column, and the source that combines small pixels into large ones.

Blanks are ignored.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from hpxtool.choices import Reduce
from hpxtool.errors import InputError
from hpxtool.geometry.facets import Box, merge_by_square
from hpxtool.geometry.ranges import coarser, finer, split, within
from hpxtool.model.column_groups import GroupedSource
from hpxtool.model.meaning import absent_value
from hpxtool.model.rules import RULES, CoverageCount, rule_for
from hpxtool.model.skymap import Column, Scaling
from hpxtool.model.source import BLOCK_SIDE, ColumnGroup, Source
from hpxtool.types import Array, DType

_PART_SIDE = 256
_INT64 = np.iinfo(np.int64)


class Reduction:
    """One rule applied to one column.

    `terms` gives each small pixel a term and a weight. The caller combines the terms with the ufunc `combine` and adds
    the weights. `finish` then computes the value of each large pixel.
    """

    def __init__(self, column: Column, rule: Reduce, *, splits: bool, count: CoverageCount | None = None) -> None:
        """`splits` is True if any input pixel is larger than an output pixel, so that integers may give fractions."""
        self.rule = rule = rule_for(column, rule)
        self._column, self._arithmetic = column, RULES[rule]
        source = column.source
        self._is_extreme = rule in ("min", "max")
        self._sums_integers = rule == "sum" and column.holds_integers and not splits
        self._unlisted_value = absent_value(column) if rule != "sum" else None
        self._count = count if rule == "mean" and self._unlisted_value is None else None
        self.can_sum_raw_values = column.is_plain_float and self._arithmetic.adds_values
        """Whether the terms are simply the values, provided that none is blank."""
        self.is_order_free = source.dtype.itemsize <= 4 and not column.scaling and rule != "quadrature"
        """Whether the totals have so many spare bits that the order of their terms does not show in the result."""
        self.scaling = Scaling()
        self.combine, self.neutral = self._arithmetic.combine, self._arithmetic.neutral
        self.term_dtype: DType = np.dtype(np.float64)
        self.dtype: DType = source.dtype if column.is_plain_float else np.dtype(">f8")
        self.null = None
        self.keeps_type = self._is_extreme or (rule == "or" and not _bits_can_make_null(column))
        if self._is_extreme:
            takes_least = (rule == "min") == (column.scaling.scale > 0)
            low, high = (-np.inf, np.inf) if source.dtype.kind == "f" else _limits(source.dtype)
            self.combine, self.neutral = (np.minimum, high) if takes_least else (np.maximum, low)
            self.term_dtype = source.dtype.newbyteorder("=")
        elif self._sums_integers or rule == "or":
            self.term_dtype, self.dtype = np.dtype(np.int64), np.dtype(">i8")
            self.null = None if source.null is None else int(_INT64.min)
        if self.keeps_type:
            self.dtype, self.null, self.scaling = source.dtype, source.null, column.scaling

    def terms(self, values: Array, area: float = 1.0, share: float = 1.0) -> tuple[Array, Array]:
        """Return the term and the weight of each stored value.

        `area` is the fraction of an output pixel that each value covers, or 1 for all values if they are equally large.
        `share` is the fraction of each input pixel that lies in the output pixel.
        """
        has_data = self._column.source.has_data(values)
        scaling = self._column.scaling
        weights = has_data * area
        with np.errstate(all="ignore"):
            if self._is_extreme:
                terms = values.astype(self.term_dtype)
            elif self.term_dtype.kind == "i":
                terms = scaling.apply_exactly(values)
                if self._sums_integers:
                    # These weights bound the sum, and so show in `finish` whether it overflowed.
                    weights = has_data * (np.abs(scaling.apply(values)) + 1)
            elif self._arithmetic.adds_values and area == share == 1:
                terms = scaling.apply(values)
            else:
                terms = self._arithmetic.term(scaling.apply(values), area, share)
        np.putmask(terms, ~has_data, self.neutral)
        return terms, weights

    def finish(self, terms: Array, weights: Array, full_weight: float = 1) -> Array:
        """Return the output values from combined terms and weights.

        `full_weight` is the weight of a pixel that is completely covered.
        """
        if self._sums_integers and weights.size and weights.max() >= _INT64.max:
            raise InputError(f"The sums of {self._column.name} are too large for 64-bit integers. Use --reduce mean.")
        if self._count:
            self._count.add(weights, full_weight)
        with np.errstate(all="ignore"):
            if self._unlisted_value is not None and self._is_extreme:
                terms = np.where(weights < full_weight, self.combine(terms, self._unlisted_value), terms)
            elif self._unlisted_value is not None and self.rule == "mean":
                terms = (terms + self._unlisted_value * (full_weight - weights)) / full_weight
            elif self.rule == "or":
                terms = Scaling(1, -self.scaling.zero).apply_exactly(terms)
            else:
                terms = self._arithmetic.finish(terms, weights, full_weight)
            values = terms.astype(self.dtype)
        values[weights == 0] = np.nan if self.dtype.kind == "f" else self.null or 0
        return values

    def split(self, values: Array, part_count: int) -> Array:
        """Return the output values for input pixels that are each split into `part_count` output pixels."""
        return self.finish(*self.terms(values, share=1 / part_count))


def _bits_can_make_null(column: Column) -> bool:
    """Return whether the OR of some values could equal the column's null, which needs a null of several bits."""
    if column.source.null is None or column.source.dtype.itemsize == 8:
        return False
    null = column.source.null + int(column.scaling.zero)
    return (null % (1 << 8 * column.source.dtype.itemsize)).bit_count() > 1


def _limits(dtype: DType) -> tuple[int, int]:
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)


_TOTAL_BYTES = 16  # a term and a weight


class ReducedSource(Source):
    """A source at a lower nside than the source that it reads."""

    is_costly = True

    def __init__(self, source: Source, nside: int, reduction: Reduction) -> None:
        super().__init__(nside, reduction.dtype, reduction.null)
        self.source = source
        self.chunk_key = source.chunk_key
        self.factor = source.nside // nside
        self.reduction = reduction
        if source.run_ordering == "nested" and reduction.is_order_free and self.factor <= BLOCK_SIDE:
            self.run_ordering = "nested"

    def read_run(self, indices: range) -> Array:
        out, children = np.empty(len(indices), self.dtype), self.factor**2
        for part in split(indices, BLOCK_SIDE**2 // children):
            # The children of each pixel are consecutive, so they make one row.
            values = self.source.read_run(finer(part, children)).reshape(len(part), children)
            totals = _empty_totals(self.reduction, (len(part), 1))
            _add_block(self.reduction, values, *totals)
            out[within(part, indices)] = self.reduction.finish(*totals, full_weight=children)[:, 0]
        return out

    def occupied(self, box: Box) -> list[Box]:
        return merge_by_square(
            (part.coarser(self.factor) for part in self.source.occupied(box.finer(self.factor))), BLOCK_SIDE
        )

    def read_into(self, box: Box, out: Array) -> None:
        _reduce([self], box, [out], BLOCK_SIDE)


class _ReducedGroup(ColumnGroup):
    """Reduced sources whose inputs belong to one column group, and so are computed together."""

    def __init__(self, members: list[ReducedSource], input_group: ColumnGroup) -> None:
        super().__init__(_TOTAL_BYTES * len(members))
        self._members = members
        self._input_group = input_group

    @property
    def pixels_at_once(self) -> int:
        # Each output pixel needs many input pixels, so the boxes are kept small enough for two threads to share the
        # work.
        return max(min(super().pixels_at_once, 8 * self._input_group.pixels_at_once // self._members[0].factor ** 2), 1)

    def read_all(self, box: Box) -> Sequence[Array]:
        outs = [np.empty(box.shape, member.dtype) for member in self._members]
        _reduce(self._members, box, outs, self._input_group.block_side, self._input_group)
        return outs


def grouped_reductions(sources: list[Source]) -> list[Source]:
    """Return the sources, after grouping those that reduce members of the same column group."""
    groups: dict[ColumnGroup, dict[int, ReducedSource]] = {}
    for at, source in enumerate(sources):
        if isinstance(source, ReducedSource) and source.source.group:
            groups.setdefault(source.source.group, {})[at] = source
    result = list(sources)
    for input_group, members in groups.items():
        group = _ReducedGroup(list(members.values()), input_group)
        for number, (at, member) in enumerate(members.items()):
            result[at] = GroupedSource(member, group, number)
    return result


def _reduce(
    members: list[ReducedSource], box: Box, outs: list[Array], side: int, input_group: ColumnGroup | None = None
) -> None:
    """Fill `outs` with `box` of each member. Each block of `side` pixels is read from all members before the next."""
    factor = members[0].factor
    for tile in box.tiles(BLOCK_SIDE // 2):
        totals = [_empty_totals(each.reduction, tile.shape) for each in members]
        for block in _blocks(members[0].source, tile.finer(factor), factor, side):
            if input_group:
                input_group.start_shared_read()
            place = block.coarser(factor).within(tile)
            for member, (terms, weights) in zip(members, totals, strict=True):
                _add_block(member.reduction, member.source.read_no_copy(block), terms[place], weights[place])
        for member, total, out in zip(members, totals, outs, strict=True):
            out[tile.within(box)] = member.reduction.finish(*total, full_weight=factor**2)


def _blocks(source: Source, box: Box, factor: int, side: int) -> Iterator[Box]:
    """Yield disjoint boxes that hold the data of `box`, each aligned to the output pixels or inside one of them."""
    square = min(factor, side)
    for part in merge_by_square(source.occupied(box), side):
        yield from part.coarser(square).finer(square).tiles(side)


def _empty_totals(reduction: Reduction, shape: tuple[int, int]) -> tuple[Array, Array]:
    return np.full(shape, reduction.neutral, reduction.term_dtype), np.zeros(shape)


def _add_block(reduction: Reduction, values: Array, terms: Array, weights: Array) -> None:
    """Divide `values` into equal rectangles, and add each to one element of the running `terms` and `weights`."""
    height, width = (side // count for side, count in zip(values.shape, terms.shape, strict=True))
    with np.errstate(all="ignore"):
        if reduction.can_sum_raw_values:
            # Any blank makes its sum NaN, so the sums show whether there was one.
            sums = _combine_blocks(np.add, values, terms.shape, terms.dtype)
            if np.isfinite(sums).all():
                terms += sums
                weights += height * width
                return
        # Small parts keep the temporary arrays in the CPU cache.
        part_width = min(values.shape[1], _PART_SIDE if height > 1 else _PART_SIDE**2)
        part_height = max(_PART_SIDE**2 // part_width // height, 1) * min(height, _PART_SIDE)
        for rows, cols in product(*map(split, map(range, values.shape), (part_height, part_width))):
            part = values[rows.start : rows.stop, cols.start : cols.stop]
            place = tuple(slice(span.start, span.stop) for span in (coarser(rows, height), coarser(cols, width)))
            if reduction.can_sum_raw_values:
                _add_floats(part, terms[place], weights[place])
            else:
                _add_terms(reduction, part, terms[place], weights[place])


def _add_terms(reduction: Reduction, values: Array, terms: Array, weights: Array) -> None:
    new_terms, new_weights = reduction.terms(values)
    reduction.combine(terms, _combine_blocks(reduction.combine, new_terms, terms.shape), out=terms)
    weights += _combine_blocks(np.add, new_weights, terms.shape)


def _add_floats(values: Array, sums: Array, counts: Array) -> None:
    """Do the work of `_add_terms` for floats that are their own terms, several times as fast."""
    has_data = ~np.isnan(values)
    zeroed = (values.view(f"u{values.itemsize}") * has_data).view(values.dtype)
    sums += _combine_blocks(np.add, zeroed, sums.shape, sums.dtype)
    counts += _combine_blocks(np.add, has_data.view(np.uint8), sums.shape, np.dtype(np.uint32))


def _combine_blocks(combine: np.ufunc, values: Array, shape: tuple[int, ...], dtype: DType | None = None) -> Array:
    """Divide `values` into equal rectangles and combine each into one value, which gives an array of `shape`."""
    dtype = dtype or values.dtype
    if shape == (len(values), 1):
        # einsum is the quickest way to add short rows.
        rows: Array = np.einsum("ij->i", values, dtype=dtype) if combine is np.add else combine.reduce(values, axis=1)
        return rows[:, None]
    folded: Array = combine.reduce(values.reshape(shape[0], -1, values.shape[1]), axis=1, dtype=dtype)
    while folded.shape[1] > shape[1]:
        folded = combine(folded[:, ::2], folded[:, 1::2])
    return folded
