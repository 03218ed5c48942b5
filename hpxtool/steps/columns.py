"""The steps that choose columns, find their meanings, and set the rules and weights by which they are combined."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Literal, NamedTuple, TypeVar

from hpxtool.choices import Reduce
from hpxtool.errors import InputError
from hpxtool.model.cells import CellSource
from hpxtool.model.converted import converted, with_absent_filled
from hpxtool.model.guessing import is_probability, resolved_meaning, stokes_of, weight_names
from hpxtool.model.skymap import Column, Field, SkyMap
from hpxtool.model.units import unit_ratio
from hpxtool.steps import step

AnyRule = TypeVar("AnyRule")
Need = Literal["weight", "partner", "probability"]
"""A kind of column that a command reads even if the user has not chosen it. The partner of a Q is its U."""

_PROBABILITY, _DENSITY = "PROB", "PROBDENSITY"


class Candidate(NamedTuple):
    """A column of a file, or one of its elements or planes, with the names by which the user can choose it."""

    number: int
    name: str
    element_name: str
    field: Field


def choose_columns(
    owner: str,
    candidates: Sequence[Candidate],
    choices: Sequence[str | int],
    needs: Collection[Need] = (),
    weight: str = "",
) -> list[tuple[int, Field]]:
    """Return the index and the field of each candidate that the user chose, or of all, and then of their helpers.

    A choice is matched first as a number, then as an exact name, and then as a name in any case.
    """
    chosen: list[int] = []
    for text in (str(choice).strip() for choice in choices):
        matches = [at for at, each in enumerate(candidates) if text.isdecimal() and int(text) == each.number]
        matches = matches or _named(candidates, text)
        if not matches and text.upper() == _PROBABILITY:
            matches = _named(candidates, _DENSITY)
        if not matches:
            available = ", ".join(dict.fromkeys(f"{each.number} ({each.name})" for each in candidates))
            raise InputError(f"{owner} has no value column {text}. Its value columns are {available}.")
        chosen += matches
    is_helper = dict.fromkeys(chosen or range(len(candidates)), False)

    beside = weight_names({each.name: each.field for each in candidates}.values())
    if chosen and needs:
        for name in _helper_names(candidates, [candidates[at] for at in chosen], needs, [*beside, weight]):
            is_helper = is_helper | {at: True for at in _named(candidates, name) if at not in is_helper}

    fields: dict[tuple[int, bool], Field] = {}  # so that the planes of a variable still share one field
    for at, helps in is_helper.items():
        if (key := (id(field := candidates[at].field), helps)) not in fields:
            fields[key] = replace(field, beside=beside, is_helper=helps) if beside or helps else field
    return [(at, fields[id(candidates[at].field), helps]) for at, helps in is_helper.items()]


def _named(candidates: Sequence[Candidate], name: str) -> list[int]:
    exact = [at for at, each in enumerate(candidates) if name in (each.name, each.element_name)]
    names = ((each.name.upper(), each.element_name.upper()) for each in candidates)
    return exact or [at for at, own in enumerate(names) if name.upper() in own]


def _helper_names(
    candidates: Sequence[Candidate], chosen: list[Candidate], needs: Collection[Need], weights: list[str]
) -> Iterable[str]:
    names: list[str] = []
    if "weight" in needs:
        names += [*weights, *(each.field.record.get("weight", "") for each in chosen)]
    if "partner" in needs:
        pairs = {stokes[1] for each in chosen if (stokes := stokes_of(each.element_name, each.field.unit))}
        for each in candidates:
            if (stokes := stokes_of(each.element_name, each.field.unit)) and stokes[1] in pairs:
                names.append(each.element_name)
    if "probability" in needs and not any(is_probability(each.name) for each in chosen):
        names += [each.name for each in candidates if is_probability(each.name)][:1]
    return filter(None, dict.fromkeys(names))


@step
def with_meanings(sky: SkyMap) -> SkyMap:
    """Give each column of a map that a reader has just made its meaning."""
    is_on_earth = sky.frame.name == "earth"
    columns = [replace(each, meaning=resolved_meaning(each, is_on_earth=is_on_earth)) for each in sky.columns]
    return replace(sky, columns=columns)


@step
def without_helpers(sky: SkyMap) -> SkyMap:
    return replace(sky, columns=[column for column in sky.columns if not column.field.is_helper])


@step
def without_distances(sky: SkyMap) -> SkyMap:
    """Remove the distance parameters of a gravitational-wave map, which cannot be averaged."""
    left_out = [each.name for each in sky.columns if each.meaning.kind == "distance" and not each.meaning.is_chosen]
    if not left_out:
        return sky
    reason = (
        f"{', '.join(left_out)}: distance parameters cannot be averaged. To average them anyway, name them with "
        "--column."
    )
    columns = [column for column in sky.columns if column.name not in left_out]
    if not columns:
        raise InputError(f"{sky.name} holds only {reason}")
    return replace(sky, columns=columns).with_notes(f"Left out {reason}")


@step
def with_probability_per_pixel(sky: SkyMap, choices: Sequence[str | int]) -> SkyMap:
    """Compute PROB, if the user chose it and the map has only PROBDENSITY, as many gravitational-wave maps have."""
    chosen = {str(choice).strip().upper() for choice in choices}
    if _PROBABILITY not in chosen or any(_PROBABILITY in _names_of(column) for column in sky.columns):
        return sky
    columns = []
    for column in sky.columns:
        is_density = column.variable.upper() == _DENSITY
        columns += [_per_pixel(sky, column)] if is_density else []
        columns += [column] if _DENSITY in chosen or not is_density else []
    return replace(sky, columns=columns).with_history(f"{_PROBABILITY} is {_DENSITY} times the area of a pixel.")


def _per_pixel(sky: SkyMap, density: Column) -> Column:
    if sky.is_image:
        raise InputError(f"{sky.name} is an image of {_DENSITY}. For {_PROBABILITY}, make a map with reproject first.")
    if (per_steradian := unit_ratio(density.field.unit or "sr-1", "sr-1")) is None:
        raise InputError(f"{_DENSITY} in {sky.name} has the unit {density.field.unit!r}, which is not per solid angle.")
    area, dtype = math.pi / 3 / sky.nside**2 * per_steradian, density.float_dtype.newbyteorder(">")
    source = converted(density.source, dtype, None, lambda stored: density.decode_floats(stored) * area)
    if sky.is_multi_order and isinstance(source, CellSource):
        source.levels = [
            replace(each, values=(each.values * (sky.nside // each.nside) ** 2).astype(dtype)) for each in source.levels
        ]
    field = replace(density.field, name=_PROBABILITY, unit="pix-1", comment="", record={}, beside=())
    column = replace(density, field=field, plane=density.plane and replace(density.plane, variable=_PROBABILITY))
    return column.with_values(source, resolved_meaning(column))


@step
def with_rules(sky: SkyMap, rules: Mapping[str, Reduce], *, includes_distances: bool) -> SkyMap:
    """Give columns the rules of `--reduce`. A rule for all columns covers distances only if `includes_distances`."""
    columns = []
    for column, named in zip(sky.columns, rules_by_name(sky, rules, "--reduce"), strict=True):
        rule = named or (rules.get("") if includes_distances or column.meaning.kind != "distance" else None)
        columns.append(replace(column, meaning=column.meaning.with_rule(rule)) if rule else column)
    return replace(sky, columns=columns)


def rules_by_name(sky: SkyMap, rules: Mapping[str, AnyRule], option: str) -> list[AnyRule | None]:
    """Return the rule that names each column, if any. A name wins over a shell pattern, and a later pattern wins."""
    known_names = {name for column in sky.columns for name in _names_of(column)}
    by_name = {name.upper(): rule for name, rule in rules.items() if name}
    by_pattern: dict[str, AnyRule] = {}
    for pattern in (name for name in rules if name and name.upper() not in known_names):
        if not (matches := [name for name in known_names if fnmatchcase(name, pattern.upper())]):
            available = ", ".join(dict.fromkeys(column.variable for column in sky.columns))
            raise InputError(f"{option} names {pattern}, but the columns read from {sky.name} are {available}.")
        by_pattern |= dict.fromkeys(matches, rules[pattern])
    found = by_pattern | by_name
    return [
        rules.get(column.name) or next((found[name] for name in _names_of(column) if name in found), None)
        for column in sky.columns
    ]


def _names_of(column: Column) -> list[str]:
    """Return the names by which an option can refer to a column, in upper case, the most specific first."""
    return [name.upper() for name in (column.name, column.field.name, column.variable)]


@step
def with_absent_pixels(sky: SkyMap) -> SkyMap:
    """Give the absent pixels of a mask of numbers their value. Those of a logical column have it already."""
    return replace(
        sky,
        columns=[
            each if each.source.null in (0, 1) and each.field.code == "L" else with_absent_filled(each)
            for each in sky.columns
        ],
    )
