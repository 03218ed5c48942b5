"""Parsing the options that take NAME=VALUE: `--select`, `--at`, `--collapse`, `--reduce` and `--overlap`.

In Python, each takes a dict, or the same text as on the command line.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeVar, cast

from hpxtool.choices import Collapse
from hpxtool.errors import OptionError, check_choice
from hpxtool.model.axis_lookup import parse_values
from hpxtool.steps.selection import Selection

Value = TypeVar("Value")
Pairs = Mapping[str, Value] | Sequence[str] | None

_INDEX_OR_SLICE = re.compile(r"(-?\d{1,18})|(-?\d{1,18})?:(-?\d{1,18})?")
_SELECT_SYNTAX = "neither AXIS=INDEX nor AXIS=START:STOP, counted from 0"


def parse_selection(select: Pairs[int | slice], at: Pairs[object]) -> Selection:
    by_index = [(axis, _planes(axis, given)) for axis, given in _pairs("--select", select, _SELECT_SYNTAX)]
    typed = _pairs("--at", at, "neither AXIS=VALUE nor AXIS=LOW..HIGH")
    by_value = [(axis, parse_values(axis, given)) for axis, given in typed]
    options = " or ".join(name for name, pairs in (("--select", by_index), ("--at", by_value)) if pairs)
    _check_once(options, [axis for axis, _ in (*by_index, *by_value)], "Give one plane or one range for each axis.")
    return {**dict(by_index), **dict(by_value)}


def parse_collapse(collapse: Pairs[Collapse]) -> dict[str, Collapse]:
    pairs = _pairs("--collapse", collapse, "not AXIS=RULE, as in time=mean")
    rules = [(axis, cast(Collapse, rule.lower())) for axis, rule in pairs]
    for _, rule in rules:
        check_choice("The rule of --collapse", rule, Collapse)
    _check_once("--collapse", [axis for axis, _ in rules], "Give one rule for each axis.")
    return dict(rules)


def parse_rules(given: Pairs[Value]) -> Mapping[str, Value]:
    """Parse `[COLUMN=]RULE`. The rule for all other columns has the key ""."""
    if isinstance(given, Mapping):
        return given
    rules = {}
    for text in as_list(given):
        name, _, rule = text.rpartition("=")
        rules[name.strip()] = cast(Value, rule.strip().lower())  # as with any option, the last one counts
    return rules


def as_list(given: Any) -> list[Any]:
    """Return the items of an argument that takes one item or several."""
    return [] if given is None else [given] if isinstance(given, str | Integral) else list(given)


def _pairs(option: str, given: Pairs[Value], syntax: str) -> Iterator[tuple[str, Value | str]]:
    if isinstance(given, Mapping):
        yield from given.items()
        return
    for text in as_list(given):
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise OptionError(f"{option} {text} is {syntax}.")
        yield name, value


def _planes(axis: str, given: int | slice | str) -> int | slice:
    if isinstance(given, str):
        if (match := _INDEX_OR_SLICE.fullmatch(given)) is None:
            raise OptionError(f"--select {axis}={given} is {_SELECT_SYNTAX}. To choose by value, use --at.")
        index, start, stop = (None if number is None else int(number) for number in match.groups())
        return slice(start, stop) if index is None else index
    limits = (given.start, given.stop) if isinstance(given, slice) else (given,)
    has_step = getattr(given, "step", None) not in (None, 1)
    if has_step or not all(limit is None or isinstance(limit, Integral) for limit in limits):
        raise OptionError(f"select has {given!r} for {axis}, but takes an index or a slice without a step.")
    return given


def _check_once(option: str, axes: Iterable[str], remedy: str) -> None:
    seen = set()
    for axis in axes:
        if axis.lower() in seen:
            raise OptionError(f"{option} names {axis} twice. {remedy}")
        seen.add(axis.lower())
