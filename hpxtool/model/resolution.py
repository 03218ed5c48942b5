"""One column at another nside: the sources that merge small pixels and split large ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hpxtool.choices import Reduce
from hpxtool.errors import InputError
from hpxtool.fits.tables import code_of
from hpxtool.geometry.facets import Box, is_power_of_two, merge_by_square
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.ranges import coarser, finer, split, within
from hpxtool.limits import MAX_SORTED_SIDE
from hpxtool.model.cells import Cells, CellSource, enlarged, pixels_to_keys, same_cells
from hpxtool.model.column_groups import GroupedSource
from hpxtool.model.converted import ConvertedSource
from hpxtool.model.reduction import FLOAT64, CoverageCount, Reduction
from hpxtool.model.rules import RULES, Factor
from hpxtool.model.skymap import Column, Field, Scaling
from hpxtool.model.source import BLOCK_SIDE, ColumnGroup, Source, TypeOnly
from hpxtool.model.weights import weight_values
from hpxtool.types import Array, DType

_PART_SIDE = 256
_TOTAL_BYTES = 16  # a term and a weight


def value_nsides(column: Column, *, is_per_cell: bool) -> list[int]:
    """Return the nside of each size of pixel that a column has values for.

    `is_per_cell` is True for a multi-order map. In any other list of cells, a large cell stands for many equal pixels.
    """
    source = column.source
    if isinstance(source, CellSource) and (is_per_cell or column.meaning.absent is not None):
        return [cells.nside for cells in source.levels] or [source.nside]
    return [source.nside]


def column_at_nside(
    column: Column,
    nside: int,
    rule: Reduce,
    *,
    is_per_cell: bool = False,
    weight: Column | None = None,
    count: CoverageCount | None = None,
) -> Column:
    """Return a column at another nside. `count` records how much of each merged pixel has data."""
    source, meaning = column.source, column.meaning
    merges = any(size > nside for size in value_nsides(column, is_per_cell=is_per_cell))
    is_per_cell = is_per_cell and meaning.absent is None  # a MOC equals the mask of its pixels
    sizes = value_nsides(column, is_per_cell=True) if is_per_cell else [source.nside]
    if sizes != [nside]:
        meaning = meaning.at_new_size(rule)

    if not merges and all(RULES[rule].of_equal_pixels((size / nside) ** 2) == 1 for size in sizes):
        # The values are only copied, so they keep their type.
        if isinstance(source, CellSource):
            source = CellSource(nside, source.dtype, source.null, source.levels)
        return replace(
            column, source=source if source.nside == nside else _EnlargedSource(source, nside), meaning=meaning
        )

    divides = RULES[rule].is_extensive and min(sizes) < nside
    reduction = Reduction(column, rule, integers_as=FLOAT64 if divides else None)
    is_counted = rule == "mean" and meaning.absent is None and not weight
    merging = _Merging(reduction, weight if merges else None, count if is_counted else None)
    if isinstance(source, CellSource) and (not merging.weight or same_cells(source, merging.weight.source)):
        source = _cells_at_nside(source, nside, merging, is_per_cell)
    elif merges:
        source = ReducedSource(source, nside, merging)
    else:
        part = (source.nside / nside) ** 2
        parts = ConvertedSource(
            source, reduction.output.dtype, None, lambda values: reduction.finish(*reduction.terms(values, count=part))
        )
        source = _EnlargedSource(parts, nside)
    return reduction.result(source, meaning.combined(rule))


@dataclass(frozen=True)
class _Merging:
    """How the pixels of one column are merged."""

    reduction: Reduction
    weight: Column | None
    count: CoverageCount | None

    def finish(self, totals: Array, weights: Array, whole: Factor, pixel_area: float = 1) -> Array:
        if self.count:
            self.count.add(weights, whole)
        return self.reduction.finish(totals, weights, whole, pixel_area)


class _EnlargedSource(Source):
    """A source at a higher nside, in which each pixel repeats the value of its parent."""

    def __init__(self, source: Source, nside: int) -> None:
        super().__init__(nside, source.dtype, source.null)
        self._source = source
        self._factor = nside // source.nside
        self.group = source.group

    def occupied(self, box: Box) -> list[Box]:
        return [box & part.finer(self._factor) for part in self._source.occupied(box.coarser(self._factor))]

    def read_into(self, box: Box, out: Array) -> None:
        out[...] = enlarged(self._source.read(box.coarser(self._factor)), box, self._factor)

    def valid_values(self) -> Iterator[tuple[Array, int]]:
        return ((values, pixels * self._factor**2) for values, pixels in self._source.valid_values())

    def add_to_footprint(self, footprint: Footprint) -> None:
        coarse = Footprint(self._source.nside)
        self._source.add_to_footprint(coarse)
        for facet, rows, cols in coarse:
            footprint.add_squares(facet, rows, cols, self._factor)


def _cells_at_nside(source: CellSource, nside: int, merging: _Merging, is_per_cell: bool) -> CellSource:
    """Merge the cells that are finer than `nside`, and convert the values of those that are coarser."""
    reduction, output = merging.reduction, merging.reduction.output
    whole = max(source.nside // nside, 1) ** 2  # areas are counted in the finest pixels
    levels, merged_parts = [], []
    for level, cells in enumerate(source.levels):
        # A coarser cell gives the same value to each output pixel in it, so one of those pixels stands for all.
        part_nside, value_nside = max(cells.nside, nside), cells.nside if is_per_cell else source.nside
        count = (value_nside // part_nside) ** 2 or (value_nside / part_nside) ** 2
        area: Factor = whole // (part_nside // nside) ** 2
        if merging.weight and isinstance(weights := merging.weight.source, CellSource):
            area = area * weight_values(merging.weight, weights.levels[level].values)
        if reduction.rule.pick:
            terms, areas = cells.values, source.has_data(cells.values) * area
        else:
            terms, areas = reduction.terms(cells.values, area, count)
        if cells.nside >= nside:
            facets, rows, cols = cells.pixels()
            factor = cells.nside // nside
            merged_parts.append((pixels_to_keys(nside, facets, rows // factor, cols // factor), terms, areas))
        elif reduction.rule.pick:
            levels.append(
                replace(cells, values=terms if reduction.keeps_type else reduction.column.decode_floats(terms))
            )
        else:
            levels.append(replace(cells, values=merging.finish(terms, areas, whole)))
    if merged_parts:
        keys, terms, areas = map(np.concatenate, zip(*merged_parts, strict=True))
        order = np.lexsort((terms, keys)) if reduction.rule.pick else np.argsort(keys, kind="stable")
        keys, terms, areas = keys[order], terms[order], areas[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        if reduction.rule.pick:
            groups, has_data = keys[starts].searchsorted(keys), areas > 0
            values = reduction.pick(groups[has_data], terms[has_data], areas[has_data], whole, len(starts))
        else:
            with np.errstate(all="ignore"):
                totals = reduction.combine.reduceat(terms, starts, dtype=reduction.term_dtype)
            values = merging.finish(totals, np.add.reduceat(areas, starts, dtype=np.float64), whole)
        levels.append(Cells(nside, keys[starts], values))
    levels = [replace(cells, values=cells.values.astype(output.dtype, copy=False)) for cells in levels]
    return CellSource(nside, output.dtype, output.null, levels)


class ReducedSource(Source):
    """A source at a lower nside than the source that it reads."""

    is_costly = True

    def __init__(self, source: Source, nside: int, merging: _Merging) -> None:
        reduction = merging.reduction
        super().__init__(nside, reduction.output.dtype, reduction.output.null)
        self.source, self.merging, self.factor = source, merging, source.nside // nside
        self.chunk_key = source.chunk_key
        if reduction.rule.pick and self.factor > MAX_SORTED_SIDE:
            raise InputError(
                f"The {reduction.name} of {reduction.column.variable} would sort {self.factor**2:,} values for each "
                f"pixel, which is too many. Pass an --nside of at least {source.nside // MAX_SORTED_SIDE}."
            )
        # Runs and boxes add in different orders. They round alike only if the totals have more bits than the terms.
        has_spare_bits = source.dtype.itemsize <= 4 and not reduction.column.scaling and reduction.name != "quadrature"
        is_plain = has_spare_bits and not (merging.weight or reduction.rule.pick)
        if source.run_ordering == "nested" and is_plain and self.factor <= BLOCK_SIDE:
            self.run_ordering = "nested"

    def read_run(self, indices: range) -> Array:
        out, children, reduction = np.empty(len(indices), self.dtype), self.factor**2, self.merging.reduction
        for part in split(indices, BLOCK_SIDE**2 // children):
            # The children of each pixel are consecutive, so they make one row.
            values = self.source.read_run(finer(part, children)).reshape(len(part), children)
            totals = _empty_totals(reduction, (len(part), 1))
            _add_block(reduction, values, None, *totals)
            out[within(part, indices)] = self.merging.finish(*totals, children)[:, 0]
        return out

    def occupied(self, box: Box) -> list[Box]:
        return merge_by_square(
            (part.coarser(self.factor) for part in self.source.occupied(box.finer(self.factor))), BLOCK_SIDE
        )

    def read_into(self, box: Box, out: Array) -> None:
        reduction, factor = self.merging.reduction, self.factor
        if not reduction.rule.pick:
            _reduce([self], box, [out], BLOCK_SIDE)
            return
        out[...] = self.blank
        for tile in (tile for part in self.occupied(box) for tile in part.tiles(max(BLOCK_SIDE // 2 // factor, 1))):
            height, width = tile.shape
            children = self.source.read(tile.finer(factor)).reshape(height, factor, width, factor).swapaxes(1, 2)
            rows = children.astype(children.dtype.newbyteorder("="), order="C").reshape(height * width, -1)
            rows.sort(axis=1)
            has_data = self.source.has_data(rows)
            groups = np.arange(len(rows), dtype=np.int32).repeat(np.count_nonzero(has_data, axis=1))
            areas = np.broadcast_to(np.int32(1), len(groups))
            results = reduction.pick(groups, rows[has_data], areas, factor**2, len(rows))
            out[tile.within(box)] = results.reshape(tile.shape)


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
        if isinstance(source, ReducedSource) and source.source.group and not source.merging.reduction.rule.pick:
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
        totals = [_empty_totals(each.merging.reduction, tile.shape) for each in members]
        for block in _blocks(members[0].source, tile.finer(factor), factor, side):
            if input_group:
                input_group.start_shared_read()
            place = block.coarser(factor).within(tile)
            for member, (terms, weights) in zip(members, totals, strict=True):
                values, weight = member.source.read_no_copy(block), member.merging.weight
                areas = weight_values(weight, weight.source.read_no_copy(block)) if weight else None
                _add_block(member.merging.reduction, values, areas, terms[place], weights[place])
        for member, total, out in zip(members, totals, outs, strict=True):
            out[tile.within(box)] = member.merging.finish(*total, factor**2)


def _blocks(source: Source, box: Box, factor: int, side: int) -> Iterator[Box]:
    """Yield disjoint boxes that hold the data of `box`, each aligned to the output pixels or inside one of them."""
    square = min(factor, side)
    for part in merge_by_square(source.occupied(box), side):
        yield from part.coarser(square).finer(square).tiles(side)


def _empty_totals(reduction: Reduction, shape: tuple[int, int]) -> tuple[Array, Array]:
    return np.full(shape, reduction.neutral, reduction.term_dtype), np.zeros(shape)


def block_means(values: Array, side: int) -> Array:
    """Return the mean of each square of `side` by `side` floats, in their own type. NaNs are blanks."""
    reduction = Reduction(Column(Field("", code_of(values.dtype)), TypeOnly(values.dtype, None), Scaling()), "mean")
    totals = _empty_totals(reduction, (len(values) // side, values.shape[1] // side))
    if values.itemsize == 4:
        _add_block(reduction, values, None, *totals)
        return reduction.finish(*totals)
    _add_block(reduction, values / side**2, None, *totals)  # so that the largest values do not overflow
    return reduction.finish(totals[0], totals[1] / side**2)


def _add_block(reduction: Reduction, values: Array, areas: Array | None, terms: Array, weights: Array) -> None:
    """Divide `values` into equal rectangles, and add each to one element of the running `terms` and `weights`."""
    height, width = (side // count for side, count in zip(values.shape, terms.shape, strict=True))
    with np.errstate(all="ignore"):
        if reduction.can_sum_raw_values and areas is None:
            # Any blank makes its sum NaN, so the sums show whether there was one.
            sums = _combine_blocks(np.add, values, terms.shape, terms.dtype)
            if np.isfinite(sums).all():
                terms += sums
                weights += height * width
                return
        # Small parts keep the temporary arrays in the CPU cache.
        side = _PART_SIDE if width > _PART_SIDE and is_power_of_two(width) else max(_PART_SIDE // width, 1) * width
        part_width = min(values.shape[1], side if height > 1 else _PART_SIDE**2)
        part_height = max(_PART_SIDE**2 // part_width // height, 1) * min(height, side)
        for rows, cols in product(*map(split, map(range, values.shape), (part_height, part_width))):
            part = np.s_[rows.start : rows.stop, cols.start : cols.stop]
            place = tuple(slice(span.start, span.stop) for span in (coarser(rows, height), coarser(cols, width)))
            totals = terms[place]
            new_terms, new_weights = reduction.terms(values[part], 1 if areas is None else areas[part])
            reduction.combine(totals, _combine_blocks(reduction.combine, new_terms, totals.shape), out=totals)
            weights[place] += _combine_blocks(np.add, new_weights, totals.shape, weights.dtype)


def _combine_blocks(combine: np.ufunc, values: Array, shape: tuple[int, ...], dtype: DType | None = None) -> Array:
    """Divide `values` into equal rectangles and combine each into one value, which gives an array of `shape`."""
    dtype = dtype or values.dtype
    if shape == (len(values), 1):
        # einsum is the quickest way to add short rows.
        rows: Array = np.einsum("ij->i", values, dtype=dtype) if combine is np.add else combine.reduce(values, axis=1)
        return rows[:, None]
    folded: Array = combine.reduce(values.reshape(shape[0], -1, values.shape[1]), axis=1, dtype=dtype)
    while folded.shape[1] // shape[1] % 2 == 0:
        folded = combine(folded[:, ::2], folded[:, 1::2])
    return folded if folded.shape == shape else combine.reduce(folded.reshape(*shape, -1), axis=2)
