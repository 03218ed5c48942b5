"""Changing the nside of a map (`--nside`), and updating the header cards that state its resolution."""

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
from hpxtool.model.meaning import EXTENSIVE_RULES, may_be_extensive, meaning_of, notes_on_guesses, without_distances
from hpxtool.model.reduction import ReducedSource, Reduction, grouped_reductions
from hpxtool.model.rules import CoverageCount
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.source import Source
from hpxtool.types import Array

_NSIDE_KEYWORD = re.compile(r"RESOL\w*|RES|(HPX?_?)?(NSIDE|LEVEL|ORDER|NPIX(ELS)?)|MAXORDER")
_PIXEL_SIZE_KEYWORD = re.compile(r"RESOL\w*|RESO|PIX(EL)?_?(SIZE|RES\w*|SCALE?|AREA)|PIXAR_(SR|A2)")
_ROUNDING = 0.02


def update_resolution_cards(sky: SkyMap, nside: int) -> SkyMap:
    """Update the cards that state the resolution.

    A card changes only if both its name and its value fit the old nside.
    """
    return sky.with_cards(lambda cards: [_updated_card(card, sky.nside, nside) for card in cards])


def _updated_card(card: Card, old: int, new: int) -> Card:
    if isinstance(card.value, bool) or not isinstance(card.value, int | float) or card.is_hierarch:
        return card
    if _NSIDE_KEYWORD.fullmatch(card.keyword):
        for before, after in zip(
            _possible_values(card.keyword, old), _possible_values(card.keyword, new), strict=False
        ):
            if card.value == before:
                return make_card(card.keyword, after, card.comment)
    if _PIXEL_SIZE_KEYWORD.fullmatch(card.keyword):
        size = pixel_size(old)
        for power in (1, 2):
            if any(
                isclose(card.value, each**power, rel_tol=_ROUNDING)
                for each in (radians(size), size, 60 * size, 3600 * size)
            ):
                return make_card(card.keyword, card.value * (old / new) ** power, card.comment)
    return card


def _possible_values(keyword: str, nside: int) -> list[int]:
    """Return the values that a keyword might have at this nside: a pixel count, the nside or the level."""
    if "NPIX" in keyword:
        return [pixel_count(nside)]
    return [nside] if "NSIDE" in keyword or not is_power_of_two(nside) else [nside.bit_length() - 1, nside]


def change_nside(sky: SkyMap, nside: int, how: Reduce | None = None, *, keep_distances: bool = False) -> SkyMap:
    """Return the map at another nside.

    `how` is the rule for all columns, in place of each column's own. With `keep_distances`, columns that cannot be
    averaged are kept too.
    """
    sizes = {size for column in sky.columns for size in _cell_nsides(column.source)}
    for low, high in (sorted((nside, size)) for size in sizes | {sky.nside}):
        if high % low or not is_power_of_two(high // low):
            raise InputError(f"{sky.name} has nside {sky.nside}. The ratio to --nside {nside} must be a power of two.")
    if nside == sky.nside and not sky.is_multi_order and all(each.source.nside == nside for each in sky.columns):
        return sky
    if nside < sky.nside and not keep_distances:
        sky = without_distances(sky)
    rules, count = [how or meaning_of(column).rule for column in sky.columns], CoverageCount()
    columns = [column_at_nside(column, nside, rule, count) for column, rule in zip(sky.columns, rules, strict=True)]
    sources = grouped_reductions([column.source for column in columns])
    columns = [replace(column, source=source) for column, source in zip(columns, sources, strict=True)]
    if not how:
        sky = sky.with_notes(*_notes_on_assumptions(sky, nside))
        sky = sky if "fraction" in rules else replace(sky, late_notes=(*sky.late_notes, count.note))
    sky = update_resolution_cards(sky, nside).with_history(_history(sky, nside, sizes, rules))
    sky = replace(sky, is_multi_order=False, was_multi_order=sky.has_multi_order_input)
    return replace(sky, nside=nside, columns=columns, image_layout=None)


def _cell_nsides(source: Source) -> list[int]:
    return [cells.nside for cells in source.levels] if isinstance(source, CellSource) else [source.nside]


def _notes_on_assumptions(sky: SkyMap, nside: int) -> list[str]:
    """Return notes on the columns whose meaning is a guess that affects their values."""
    guessed, mixed, ratios = [], [], []
    for column in (planes[0] for planes in sky.variables()):
        meaning, sizes = meaning_of(column), _cell_nsides(column.source)
        merges, splits = any(size > nside for size in sizes), any(size < nside for size in sizes)
        if sky.is_multi_order and (merges or splits) and not column.rule and may_be_extensive(column):
            mixed.append(column.variable)
        elif merges or (splits and meaning.may_depend_on_area):
            guessed.append(column)
            ratios.append((nside / sizes[-1]) ** 2 if len(sizes) == 1 else _pixels_per_cell(column.source, nside))
    notes = notes_on_guesses(sky, guessed, ratios[0]) if guessed else []
    if mixed:
        notes.append(
            f"The values of {short_list(mixed)} were averaged or copied from cells of several sizes, which is right "
            f"for a density. If they are counts or totals per cell, pass --reduce {mixed[0]}=sum."
        )
    return notes


def _pixels_per_cell(source: Source, nside: int) -> float:
    """Return the mean number of pixels at `nside` that a cell of a multi-order map covers."""
    assert isinstance(source, CellSource)
    pixels = sum(len(cells.keys) * (nside / cells.nside) ** 2 for cells in source.levels)
    return pixels / sum(len(cells.keys) for cells in source.levels)


def _history(sky: SkyMap, nside: int, sizes: set[int], rules: list[Reduce]) -> str:
    """Return the text of the HISTORY card."""
    old = f"nside {min(sizes)} to {max(sizes)}" if len(sizes) > 1 else f"nside {sky.nside}"
    merges, splits = any(size > nside for size in sizes), any(size < nside for size in sizes)
    steps = []
    for rule in dict.fromkeys(rules):
        listed = short_list(each.variable for each, own in zip(sky.columns, rules, strict=True) if own == rule)
        ways = [f"merged by {rule}"] if merges else []
        if splits or not merges:
            ways.append("shared out" if rule in EXTENSIVE_RULES else "copied")
        steps.append(f"{listed} {' or '.join(ways)}")
    return f"from {old} to nside {nside}: {'; '.join(steps)}."


def column_at_nside(column: Column, nside: int, how: Reduce, count: CoverageCount | None = None) -> Column:
    """Return one column at another nside. `count` records how much of each merged pixel has data."""
    source, sizes = column.source, _cell_nsides(column.source)
    splits, merges = any(size < nside for size in sizes), any(size > nside for size in sizes)
    if not merges and not (splits and how in EXTENSIVE_RULES):
        # Values are only copied, so they keep their type.
        if isinstance(source, CellSource):
            return replace(column, source=CellSource(nside, source.dtype, source.null, source.levels))
        return replace(column, source=_EnlargedSource(source, nside)) if splits else column
    reduction = Reduction(column, how, splits=splits, count=count)
    if isinstance(source, CellSource):
        source = _cells_at_nside(source, nside, reduction)
    elif merges:
        source = ReducedSource(source, nside, reduction)
    else:
        shares = (nside // source.nside) ** 2
        share = ConvertedSource(source, reduction.dtype, None, lambda values: reduction.split(values, shares))
        source = _EnlargedSource(share, nside)
    field = column.field.without_range(keeps_limits=how in ("mean", "min", "max"))
    if not reduction.keeps_type and field.code not in COMPLEX_CODES:
        field = replace(field, code=code_of(source.dtype), scaling=reduction.scaling, null=None)
    if field.kind == "amount" and how != "sum":
        field = replace(field, kind="other")  # the values are still per old pixel, and must never be summed
    return replace(column, field=field, source=source, scaling=reduction.scaling)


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

    def add_to_footprint(self, footprint: Footprint) -> None:
        coarse = Footprint(self._source.nside)
        self._source.add_to_footprint(coarse)
        for facet, rows, cols in coarse:
            footprint.add_squares(facet, rows, cols, self._factor)


def _cells_at_nside(source: CellSource, nside: int, reduction: Reduction) -> CellSource:
    """Merge the cells that are finer than `nside`, and convert the values of those that are coarser."""
    levels = []
    keys, terms, weights = [], [], []
    for cells in source.levels:
        if cells.nside < nside:
            values = reduction.split(cells.values, (nside // cells.nside) ** 2)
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
