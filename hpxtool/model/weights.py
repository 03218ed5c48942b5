"""Finding the column that weights the means of another column, and the weights that it gives."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.errors import InputError, short_list, warn
from hpxtool.model.meaning import COUNT, COVERAGE
from hpxtool.model.rules import RULES
from hpxtool.model.skymap import Column
from hpxtool.types import Array

_SMALLEST_COVERAGE = 1e-30


def is_coverage(column: Column) -> bool:
    return column.meaning.kind == "fraction" and column.variable.upper() == COVERAGE


def is_binned(column: Column) -> bool:
    """Return whether a column is a mean, a minimum or a maximum from `bin`, and still has the weight from `bin`."""
    name, _, statistic = column.variable.rpartition("_")
    return statistic in ("mean", "min", "max") and column.meaning.weight in (COUNT, f"{name}_count")


class WeightFinder:
    """Finds, among the columns of a map, the plane of a weight that belongs to each plane of another column."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._columns = columns
        self._planes: dict[str, dict[tuple[object, ...], Column]] = {}

    def find(self, name: str, column: Column) -> Column | None:
        """Return None if the map has no such weight, or if the weight has an axis that `column` lacks."""
        if name not in self._planes:
            named = [each for each in self._columns if name in (each.variable, each.name)]
            named = named or [
                each for each in self._columns if name.upper() in (each.variable.upper(), each.name.upper())
            ]
            self._planes[name] = {tuple(_position(each).values()): each for each in named}
        if (first := next(iter(self._planes[name].values()), None)) is None:
            return None
        if (
            first.plane is None
            or prod(axis.length for axis in first.plane.axes) == 1
            or name.upper() != first.variable.upper()
        ):
            return first
        position = _position(column)
        return self._planes[name].get(tuple(position.get(axis) for axis in _position(first)))

    def weights(self, columns: Sequence[Column]) -> list[Column | None]:
        """Return the weight of each column whose rule takes one, and warn of a weight that the map no longer has."""
        names = [each.meaning.weight if RULES[each.meaning.rule].takes_weights else "" for each in columns]
        weights = [self.find(name, each) if name else None for name, each in zip(names, columns, strict=True)]
        if lost := {
            each.variable: name for each, name, found in zip(columns, names, weights, strict=True) if name and not found
        }:
            warn(
                f"The means of {short_list(lost)} need {short_list(lost.values())} as their weight, but the input does "
                "not have it. So every pixel gets the same weight."
            )
        return weights


def _position(column: Column) -> dict[str, object]:
    """Return a column's place on each axis of the input, which does not change when other planes are left out."""
    pairs = zip(column.plane.axes, column.plane.index, strict=True) if column.plane else ()
    return {axis.name: axis.number(at) for axis, at in pairs}


def weight_values(weight: Column, stored: Array) -> Array:
    """Return the weights as float64, with 0 for a blank."""
    values = weight.decode_floats(stored).astype(np.float64)
    if (values < 0).any():
        raise InputError(f"The weight {weight.variable} has negative values. If they mark gaps, pass --blank.")
    # COVERAGE is that of the first column, and another column must not lose the data that it has elsewhere.
    return np.fmax(values, _SMALLEST_COVERAGE if is_coverage(weight) else 0, out=values)


def weighted_by_coverage(columns: list[Column]) -> list[Column]:
    """Make COVERAGE, if the map has it, the weight of each mean that has no other weight."""
    if not any(map(is_coverage, columns)):
        return columns
    finder = WeightFinder(columns)
    return [
        replace(column, meaning=replace(column.meaning, weight=COVERAGE))
        if takes_coverage(column) and finder.find(COVERAGE, column)
        else column
        for column in columns
    ]


def takes_coverage(column: Column) -> bool:
    meaning = column.meaning
    return (
        RULES[meaning.rule].takes_weights and not meaning.weight and meaning.absent is None and not is_coverage(column)
    )
