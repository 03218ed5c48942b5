"""The options `--coverage` and `--weight`, which say how much of each pixel has data and how much each pixel counts."""

from dataclasses import replace
from functools import partial

import numpy as np

from hpxtool.errors import InputError, short_list
from hpxtool.model.change_nside import change_nside, column_at_nside
from hpxtool.model.converted import as_floats, combined, converted
from hpxtool.model.meaning import kind_of, meaning_of, without_distances
from hpxtool.model.skymap import Column, Field, Scaling, SkyMap
from hpxtool.model.source import Source
from hpxtool.types import Array

COVERAGE = "COVERAGE"


def with_coverage(sky: SkyMap) -> SkyMap:
    """Add the column COVERAGE, which is 1 where the first column has data. It is reduced by the rule `fraction`.

    If the map has that column already, it is kept, so that fractions stay right through several steps.
    """
    existing = [column for column in sky.columns if column.variable.upper() == COVERAGE]
    if existing and kind_of(existing[0]) != "fraction":
        raise InputError(f"{sky.name} already has a column {COVERAGE}, which is not a fraction. Leave it out with -C.")
    if existing:
        return replace(
            sky, columns=[replace(each, rule="fraction") if each in existing else each for each in sky.columns]
        )
    source = converted(sky.columns[0].source, np.dtype(">f4"), None, np.ones_like)
    field = Field(COVERAGE, "E", comment="fraction of the pixel that had data")
    return replace(sky, columns=[*sky.columns, Column(field, source, Scaling(), rule="fraction")])


def change_nside_weighted(sky: SkyMap, nside: int, weight_name: str, *, keep_distances: bool) -> SkyMap:
    """Return the map at another nside, with its means weighted by one of its columns, which is itself summed."""
    sky = sky if keep_distances or nside >= sky.nside else without_distances(sky)
    weights = [
        column for column in sky.columns if weight_name.upper() in (column.variable.upper(), column.name.upper())
    ]
    if not weights:
        available = short_list((column.variable for column in sky.columns), 8)
        raise InputError(f"--weight names {weight_name}, but the columns read from {sky.name} are {available}.")
    columns = [
        replace(column, rule="sum")
        if column in weights and not column.rule and kind_of(column) != "fraction"
        else column
        for column in sky.columns
    ]
    result = change_nside(replace(sky, columns=columns), nside, keep_distances=True)
    if nside >= sky.nside and not sky.is_multi_order:
        return result
    weighted = []
    for old, new in zip(sky.columns, result.columns, strict=True):
        if old not in weights and kind_of(old) != "mask" and meaning_of(old).rule in ("mean", "variance"):
            new = replace(new, source=_weighted_source(old, _weight_of(old, weights), nside), scaling=Scaling())
        weighted.append(new)
    return replace(result, columns=weighted).with_history(f"the means were weighted by {weights[0].variable}.")


def _weight_of(column: Column, weights: list[Column]) -> Column:
    """Return the one plane of the weights, or else the plane that has the column's position on their axes."""
    if len(weights) == 1:
        return weights[0]
    indices = dict(zip(column.plane.axes, column.plane.index, strict=True)) if column.plane else {}
    for weight in weights:
        if weight.plane and weight.plane.index == tuple(map(indices.get, weight.plane.axes)):
            return weight
    raise InputError(f"The weight {weights[0].variable} has axes that {column.variable} lacks. Choose with --select.")


def _weighted_source(column: Column, weight: Column, nside: int) -> Source:
    """Return sum(w x) / sum(w), or for a variance sum(w^2 x) / sum(w)^2, over the pixels where both have data."""
    power = 2 if meaning_of(column).rule == "variance" else 1
    sources, float64 = [as_floats(each).source for each in (column, weight)], np.dtype(">f8")

    def usable_weights(values: Array, weights: Array) -> Array:
        if (weights < 0).any():
            raise InputError(f"The weight {weight.variable} has negative values. If they mark gaps, pass --blank.")
        return np.where(np.isnan(values) | (weights == 0), np.nan, weights.astype(np.float64))

    def terms(values: Array, weights: Array) -> Array:
        return np.asarray(values * usable_weights(values, weights) ** power)

    sums = [
        column_at_nside(Column(Field("", "D"), combined(sources, float64, compute), Scaling()), nside, "sum").source
        for compute in (terms, usable_weights)
    ]
    return combined(sums, column.float_dtype.newbyteorder(">"), partial(_quotient, power))


def _quotient(power: int, totals: Array, weights: Array) -> Array:
    return np.asarray(totals / weights**power)
