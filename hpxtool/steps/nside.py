"""The steps that change the nside of a map (`--nside`, `--coverage` and `--weight`), and the cards that state it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from math import isclose, radians

import numpy as np

from hpxtool.choices import Reduce
from hpxtool.errors import InputError, short_list, warn
from hpxtool.fits.cards import Card, make_card
from hpxtool.geometry.facets import is_power_of_two, pixel_count, pixel_size
from hpxtool.model.cells import CellSource, same_cells
from hpxtool.model.converted import combined
from hpxtool.model.guessing import notes_on_guesses
from hpxtool.model.meaning import COUNT, COVERAGE, Meaning
from hpxtool.model.reduction import CoverageCount
from hpxtool.model.resolution import column_at_nside, grouped_reductions, value_nsides
from hpxtool.model.rules import RULES
from hpxtool.model.skymap import Column, Field, Scaling, SkyMap, plane_count
from hpxtool.model.source import Source
from hpxtool.model.weights import WeightFinder, is_binned, is_coverage, takes_coverage, weighted_by_coverage
from hpxtool.steps import step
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


def to_nside(sky: SkyMap, nside: int) -> SkyMap:
    """Return the map at another nside, by the rule of each column. A multi-order map gets pixels of one size."""
    if nside == sky.nside and not sky.is_multi_order and all(each.source.nside == nside for each in sky.columns):
        return sky
    if nside < sky.nside and any(column.meaning.weight for column in sky.columns):
        sky = flattened(sky)  # so that a value and its weight are both per pixel
    count, notes = CoverageCount(), _notes_on_assumptions(sky, nside)
    if not any(column.meaning.rule == "fraction" for column in sky.columns):
        sky.late_notes.append(count.note)
    return _resized(sky, nside, None, count).with_notes(*notes)


def flattened(sky: SkyMap) -> SkyMap:
    """Return a multi-order map at its finest nside, with the extensive values of its larger cells divided."""
    return to_nside(sky, sky.nside) if sky.is_multi_order else sky


def averaged(sky: SkyMap, nside: int) -> SkyMap:
    """Return the map at another nside for a picture, whose values must stay those of the map's own pixels."""
    return sky if nside == sky.nside else _resized(sky, nside, "mean", None)


@step
def _resized(sky: SkyMap, nside: int, how: Reduce | None, count: CoverageCount | None) -> SkyMap:
    sizes = {size for column in sky.columns for size in value_nsides(column, is_per_cell=sky.is_multi_order)}
    for low, high in (sorted((nside, size)) for size in sizes | {sky.nside}):
        if high % low or not is_power_of_two(high // low):
            raise InputError(f"{sky.name} has nside {sky.nside}. The ratio to --nside {nside} must be a power of two.")

    def resized(column: Column, weight: Column | None = None) -> Column:
        rule = how or column.meaning.rule
        return column_at_nside(column, nside, rule, is_per_cell=sky.is_multi_order, weight=weight, count=count)

    is_weighted = nside < sky.nside and not how
    weights: list[Column | None] = [None] * len(sky.columns)
    if is_weighted:
        weights = WeightFinder(sky.columns).weights(sky.columns)
    columns = list(map(resized, sky.columns, weights))
    sources = grouped_reductions([column.source for column in columns])
    columns = weighted_by_coverage([replace(old, source=new) for old, new in zip(columns, sources, strict=True)])
    probability = sky.probability
    if probability:
        probability = columns[0] if probability is sky.columns[0] else resized(probability)

    history = _history(sky, nside, sizes, weights)
    sky = replace(update_resolution_cards(sky, nside).with_history(history), probability=probability)
    return replace(sky, nside=nside, columns=columns, image_layout=None, is_multi_order=False)


def _notes_on_assumptions(sky: SkyMap, nside: int) -> list[str]:
    """Return notes on the columns whose meaning is a guess that affects their values."""
    guessed, mixed, repeated, ratios = [], [], [], []
    for column in (planes[0] for planes in sky.variables() if not planes[0].field.is_helper):
        meaning, sizes = column.meaning, value_nsides(column, is_per_cell=sky.is_multi_order)
        merges, splits = any(size > nside for size in sizes), any(size < nside for size in sizes)
        is_unmarked = meaning.kind == "other" and not (meaning.unit or meaning.is_probability or meaning.is_chosen)
        if sky.is_multi_order and (merges or splits) and is_unmarked:
            mixed.append(column.variable)
        elif merges or (splits and (meaning.is_extensive or meaning.may_be_extensive)):
            guessed.append(column)
            ratios.append((nside / sizes[-1]) ** 2 if len(sizes) == 1 else _pixels_per_cell(column.source, nside))
        if merges and meaning.rule == "median" and not meaning.is_chosen:
            repeated.append(column.variable)
    notes = notes_on_guesses(sky, guessed, ratios[0]) if guessed else []
    if mixed:
        notes.append(
            f"The values of {short_list(mixed)} were averaged or copied from cells of several sizes, which is right "
            f"for a density. If they are counts or totals per cell, pass --reduce {mixed[0]}=sum."
        )
    if repeated:
        notes.append(f"{short_list(repeated)} holds medians, and their median is not that of the original pixels.")
    return notes


def _pixels_per_cell(source: Source, nside: int) -> float:
    """Return the mean number of pixels at `nside` that a cell of a multi-order map covers."""
    assert isinstance(source, CellSource)
    pixels = sum(len(cells.keys) * (nside / cells.nside) ** 2 for cells in source.levels)
    return pixels / sum(len(cells.keys) for cells in source.levels)


def _history(sky: SkyMap, nside: int, sizes: set[int], weights: list[Column | None]) -> str:
    """Return the text of the HISTORY card."""
    old = f"nside {min(sizes)} to {max(sizes)}" if len(sizes) > 1 else f"nside {sky.nside}"
    merges, splits = any(size > nside for size in sizes), any(size < nside for size in sizes)
    names_by_way: dict[str, list[str]] = {}
    for column, weight in zip(sky.columns, weights, strict=True):
        ways = [f"merged by {column.meaning.rule}" + (f" weighted by {weight.variable}" if weight else "")] * merges
        if splits or not merges:
            ways.append("shared out" if column.meaning.is_extensive else "copied")
        if not column.field.is_helper:
            names_by_way.setdefault(" or ".join(ways), []).append(column.variable)
    steps = (f"{short_list(names)} {way}" for way, names in names_by_way.items())
    return f"from {old} to nside {nside}: {'; '.join(steps)}."


@step
def with_weight(sky: SkyMap, name: str) -> SkyMap:
    """Make one column the weight of the means of the others. It is itself summed, unless it is a fraction."""
    sky = flattened(sky)
    named = [column for column in sky.columns if name.upper() in (column.variable.upper(), column.name.upper())]
    if not named:
        available = short_list((column.variable for column in sky.columns), 8)
        raise InputError(f"--weight names {name}, but the columns read from {sky.name} are {available}.")
    name = named[0].variable if name.upper() == named[0].variable.upper() else named[0].name
    finder, columns = WeightFinder(sky.columns), []
    for column in sky.columns:
        meaning = column.meaning
        if name in (column.variable, column.name):
            if not meaning.is_chosen:
                meaning = meaning.with_rule("fraction" if meaning.kind == "fraction" else "sum")
        elif is_binned(column) and name == COUNT:
            pass  # its own count leaves out the rows that had no value
        elif RULES[meaning.rule].takes_weights and meaning.kind != "mask":
            if finder.find(name, column) is None:
                raise InputError(f"The weight {name} has axes that {column.variable} lacks. Choose with --select.")
            meaning = replace(meaning, weight=name, doubt="" if meaning.doubt == "coverage" else meaning.doubt)
        columns.append(replace(column, meaning=meaning))
    return replace(sky, columns=columns)


@step
def with_coverage(sky: SkyMap) -> SkyMap:
    """Add the column COVERAGE, which is 1 where the first variable has data, and has the same planes.

    If the map has that column already, it is kept, so that fractions stay right through several steps.
    """
    meaning, existing = Meaning("fraction", "fraction", is_chosen=True), []
    for column in sky.columns:
        if column.variable.upper() == COVERAGE and not is_coverage(column):
            raise InputError(
                f"{sky.name} already has a column {COVERAGE}, which is not a fraction. Leave it out with -C."
            )
        existing += [column] if is_coverage(column) else []
    if existing:
        coverage = [replace(each, field=replace(each.field, is_helper=False), meaning=meaning) for each in existing]
    else:
        planes = sky.variables()[0]
        field = Field(COVERAGE, "E", plane_count(planes), comment="fraction of the pixel that had data")
        alike = [each for each in sky.columns if takes_coverage(each) and not each.field.is_helper]
        by_plane: dict[object, list[Column]] = {}
        for column in (each for each in alike if each.variable != planes[0].variable):
            by_plane.setdefault(column.plane and (column.plane.axes, column.plane.index), []).append(column)
        coverage = []
        for column in planes:
            plane = column.plane and replace(column.plane, variable=COVERAGE)
            source = _coverage_source(column, by_plane.get(plane and (plane.axes, plane.index), []))
            coverage.append(Column(field, source, Scaling(), plane.flat_index if plane else 0, plane, meaning))
    replaced = dict(zip(map(id, existing), coverage, strict=False))
    columns = [replaced.get(id(each), each) for each in sky.columns] + ([] if existing else coverage)
    return replace(sky, columns=sorted(columns, key=lambda column: column.field.is_helper))


def _coverage_source(first: Column, others: list[Column]) -> Source:
    """Return 1 where `first` has data. Warn if the `others`, whose later means it will weight, have other gaps."""
    unlike = [each for each in others if not same_cells(each.source, first.source)]
    others = [each for each in others if same_cells(each.source, first.source)]

    def ones(values: Iterator[Array]) -> Array:
        has_data = first.source.has_data(next(values))
        for column, own in zip(others, values, strict=True):
            if column not in unlike and (column.source.has_data(own) != has_data).any():
                unlike.append(column)
                _warn_of_other_gaps(first, column)
        return np.where(has_data, np.float32(1), np.float32(np.nan))

    for column in unlike:
        _warn_of_other_gaps(first, column)
    return combined([each.source for each in (first, *others)], np.dtype(">f4"), None, ones)


def _warn_of_other_gaps(first: Column, other: Column) -> None:
    warn(
        f"{COVERAGE} is that of {first.variable}, but {other.variable} has data in other pixels. For later means of "
        f"{other.variable} to be right, convert it by itself, with --column."
    )
