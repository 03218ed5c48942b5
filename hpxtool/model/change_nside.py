"""Keeping the cards that state a map's resolution true when its nside changes.

A map at another nside.
"""

import re
from dataclasses import replace
from math import isclose, radians

import numpy as np

from hpxtool.choices import Reduce
from hpxtool.errors import InputError, short_list
from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.tables import COMPLEX_CODES, code_of
from hpxtool.geometry.facets import Box, is_power_of_two, pixel_count, pixel_size
from hpxtool.geometry.footprints import Footprint
from hpxtool.model.cells import Cells, CellSource, enlarged, pixels_to_keys
from hpxtool.model.converted import ConvertedSource
from hpxtool.model.meaning import may_be_extensive, meaning_of, without_distances
from hpxtool.model.reduction import ReducedSource, Reduction, grouped_reductions
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.source import Source
from hpxtool.types import Array

_COUNTED = re.compile(r"RESOL\w*|RES|(HPX?_?)?(NSIDE|LEVEL|ORDER|NPIX(ELS)?)|MAXORDER")
_MEASURED = re.compile(r"RESOL\w*|RESO|PIX(EL)?_?(SIZE|RES\w*|SCALE?|AREA)|PIXAR_(SR|A2)")
_ROUNDING = 0.02


def with_resolution(sky: SkyMap, nside: int) -> SkyMap:
    """A card is changed only if both its name and its value show it to speak of the old pixels."""
    return sky.with_cards(lambda cards: [_renewed(card, sky.nside, nside) for card in cards])


def _renewed(card: Card, old: int, new: int) -> Card:
    if isinstance(card.value, bool) or not isinstance(card.value, int | float) or card.is_hierarch:
        return card
    if _COUNTED.fullmatch(card.keyword):
        for before, after in zip(_counts(card.keyword, old), _counts(card.keyword, new), strict=False):
            if card.value == before:
                return make_card(card.keyword, after, card.comment)
    if _MEASURED.fullmatch(card.keyword):
        size = pixel_size(old)
        for power in (1, 2):
            if any(
                isclose(card.value, each**power, rel_tol=_ROUNDING)
                for each in (radians(size), size, 60 * size, 3600 * size)
            ):
                return make_card(card.keyword, card.value * (old / new) ** power, card.comment)
    return card


def _counts(keyword: str, nside: int) -> list[int]:
    if "NPIX" in keyword:
        return [pixel_count(nside)]
    return [nside] if "NSIDE" in keyword or not is_power_of_two(nside) else [nside.bit_length() - 1, nside]


def rescaled(sky: SkyMap, nside: int, how: Reduce | None = None, *, keep_all: bool = False) -> SkyMap:
    """`how` overrides what each column means. `keep_all` keeps even the columns whose mean means nothing."""
    sizes = {size for column in sky.columns for size in _sizes(column.source)}
    for low, high in (sorted((nside, size)) for size in sizes | {sky.nside}):
        if high % low or not is_power_of_two(high // low):
            raise InputError(
                f"{sky.name} has nside {sky.nside}, and --nside {nside} differs from it by no power of two."
            )
    if nside == sky.nside and not sky.is_multi_order and all(each.source.nside == nside for each in sky.columns):
        return sky
    if nside < sky.nside and not keep_all:
        sky = without_distances(sky)
    rules = [how or meaning_of(column).rule for column in sky.columns]
    columns = [_rescaled_column(column, nside, rule) for column, rule in zip(sky.columns, rules, strict=True)]
    sources = grouped_reductions([column.source for column in columns])
    columns = [replace(column, source=source) for column, source in zip(columns, sources, strict=True)]
    sky = sky.noting(*(_doubt(sky, column, nside) for column in sky.columns if not how))
    sky = with_resolution(sky, nside).with_history(_history(sky, nside, sizes, rules))
    sky = replace(sky, is_multi_order=False, was_multi_order=sky.has_multi_order_input)
    return replace(sky, nside=nside, columns=columns, drawing=None)


def _sizes(source: Source) -> list[int]:
    return [cells.nside for cells in source.levels] if isinstance(source, CellSource) else [source.nside]


def _doubt(sky: SkyMap, column: Column, nside: int) -> str:
    """The note for a column whose meaning is a guess, if the guess changes its values."""
    meaning, sizes, name = meaning_of(column), _sizes(column.source), column.variable
    merges, spreads = any(size > nside for size in sizes), any(size < nside for size in sizes)
    if sky.is_multi_order and (merges or spreads) and not column.rule and may_be_extensive(column):
        return (
            f"The values of {name} were {'averaged or ' * merges}copied from cells of several sizes, as suits a "
            f"density. If they are counts or amounts per cell, pass --reduce {name}=sum."
        )
    return meaning.doubt if merges or (spreads and meaning.kind in ("amount", "counts")) else ""


def _history(sky: SkyMap, nside: int, sizes: set[int], rules: list[Reduce]) -> str:
    old = f"nside {min(sizes)} to {max(sizes)}" if len(sizes) > 1 else f"nside {sky.nside}"
    merges, spreads = any(size > nside for size in sizes), any(size < nside for size in sizes)
    steps = []
    for rule in dict.fromkeys(rules):
        listed = short_list(each.variable for each, own in zip(sky.columns, rules, strict=True) if own == rule)
        ways = [f"merged by {rule}"] * merges + ["shared out" if rule == "sum" else "copied"] * (spreads or not merges)
        steps.append(f"{listed} {' or '.join(ways)}")
    return f"from {old} to nside {nside}: {'; '.join(steps)}."


def _rescaled_column(column: Column, nside: int, how: Reduce) -> Column:
    source, sizes = column.source, _sizes(column.source)
    spreads, merges = any(size < nside for size in sizes), any(size > nside for size in sizes)
    if not merges and not (spreads and how == "sum"):
        # Values are only copied, so they keep their type.
        if isinstance(source, CellSource):
            return replace(column, source=CellSource(nside, source.dtype, source.null, source.levels))
        return replace(column, source=_Enlarged(source, nside)) if spreads else column
    reduction = Reduction(column, how, spreads=spreads)
    if isinstance(source, CellSource):
        source = _regrouped(source, nside, reduction)
    elif merges:
        source = ReducedSource(source, nside, reduction)
    else:
        shares = (nside // source.nside) ** 2
        share = ConvertedSource(
            source, reduction.dtype, None, lambda values: reduction.finish(*reduction.terms(values), shares)
        )
        source = _Enlarged(share, nside)
    field = column.field.without_range(keeps_limits=how not in ("sum", "variance"))
    if how not in ("min", "max") and field.code not in COMPLEX_CODES:
        field = replace(field, code=code_of(source.dtype), scaling=reduction.scaling, null=None)
    return replace(column, field=field, source=source, scaling=reduction.scaling)


class _Enlarged(Source):
    def __init__(self, source: Source, nside: int) -> None:
        super().__init__(nside, source.dtype, source.null)
        self._source = source
        self._factor = nside // source.nside
        self.bundle = source.bundle

    def occupied(self, box: Box) -> list[Box]:
        return [box & part.finer(self._factor) for part in self._source.occupied(box.coarser(self._factor))]

    def read_into(self, box: Box, out: Array) -> None:
        out[...] = enlarged(self._source.read(box.coarser(self._factor)), box, self._factor)

    def mark(self, footprint: Footprint) -> None:
        coarse = Footprint(self._source.nside)
        self._source.mark(coarse)
        for facet, rows, cols in coarse:
            footprint.add_squares(facet, rows, cols, self._factor)


def _regrouped(source: CellSource, nside: int, reduction: Reduction) -> CellSource:
    levels = []
    keys, terms, weights = [], [], []
    for cells in source.levels:
        if cells.nside < nside:
            values = reduction.finish(*reduction.terms(cells.values), (nside // cells.nside) ** 2)
            levels.append(replace(cells, values=values))
            continue
        factor = cells.nside // nside
        facets, rows, cols = cells.pixels()
        keys.append(pixels_to_keys(nside, facets, rows // factor, cols // factor))
        new_terms, new_weights = reduction.terms(cells.values, area=1 / factor**2)
        terms.append(new_terms)
        weights.append(new_weights)
    if keys:
        all_keys = np.concatenate(keys)
        order = np.argsort(all_keys, kind="stable")
        merged, starts = np.unique(all_keys[order], return_index=True)
        with np.errstate(all="ignore"):
            totals = reduction.combine.reduceat(np.concatenate(terms)[order], starts, dtype=reduction.term_dtype)
        values = reduction.finish(totals, np.add.reduceat(np.concatenate(weights)[order], starts))
        levels.append(Cells(nside, merged, values))
    return CellSource(nside, reduction.dtype, reduction.null, levels)
