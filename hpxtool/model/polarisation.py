"""Finding the Stokes parameters Q and U among the columns of a map, naming them with `--stokes`, and the sign of U."""

import re
from collections.abc import Iterable
from dataclasses import replace
from math import prod
from typing import Literal

from hpxtool.errors import InputError, counted
from hpxtool.fits.cards import Card
from hpxtool.model.axes import Axis, Plane
from hpxtool.model.meaning import is_weather, kind_of, qu_name
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.stokes import split_qu_name, stokes_parameter

_POLARISED_VARIANCE = re.compile(r"(.*[_ ])?([IT][QU]|[QU][QU]|Q|U)([_ ].*)?")
_CONVENTION_KEYWORDS = ("POLCCONV", "POLCONV")  # the second is a common misspelling


def qu_letter(column: Column) -> str:
    """Return "Q" or "U" if the column is that Stokes parameter, and otherwise an empty string."""
    if column.field.kind in ("Q", "U"):
        return column.field.kind
    return parts[0] if (parts := qu_name(column)) else ""


def stokes_pairs(columns: list[Column]) -> tuple[list[tuple[int, int]], list[int]]:
    """Return the indices of each Q and its U, and of the other columns that depend on the frame."""
    found: dict[object, dict[str, int]] = {}
    unrotatable = []
    for at, column in enumerate(columns):
        if stokes := qu_name(column):
            pair = found.setdefault((stokes[1], column.plane and column.plane.index, column.element), {})
            if pair.setdefault(stokes[0], at) != at:
                unrotatable.append(at)
        elif _depends_on_frame(column):
            unrotatable.append(at)
    unrotatable += [at for pair in found.values() if len(pair) == 1 for at in pair.values()]
    return [(pair["Q"], pair["U"]) for pair in found.values() if len(pair) == 2], sorted(unrotatable)


def _depends_on_frame(column: Column) -> bool:
    """Return whether the column is an error, a weight or a covariance of Q or U."""
    name = column.variable.upper()
    is_polarised = split_qu_name(name) or _POLARISED_VARIANCE.fullmatch(name)
    return bool(is_polarised) and kind_of(column) != "counts" and not is_weather(column)


def has_unnamed_polarisation(sky: SkyMap) -> bool:
    """Return whether the header declares polarisation, but no column's name identifies Q or U."""
    keywords = sky.keywords
    is_declared = keywords.word("POLAR") in ("T", "TRUE") if "POLAR" in keywords else stated_convention(keywords.all)
    signals = [column for column in sky.columns if kind_of(column) == "other"]
    has_unnamed = any(stokes_parameter(column.variable) is None for column in signals)
    return bool(is_declared) and len(signals) > 1 and has_unnamed and not any(map(qu_letter, sky.columns))


def may_be_iqu(sky: SkyMap) -> bool:
    """Return whether floats lie on an axis of three planes about which nothing is known, as pixell writes I, Q, U."""
    axes = {axis for column in sky.columns if column.plane and not column.holds_integers for axis in column.plane.axes}
    return any(axis.length == 3 and not axis.is_described for axis in axes) and not any(map(qu_letter, sky.columns))


def stated_convention(cards: Iterable[Card]) -> str:
    """Return the sign convention of U that the cards state, in upper case, or else an empty string."""
    stated = [card for card in cards if card.keyword in _CONVENTION_KEYWORDS and str(card.value or "").strip()]
    first = min(stated, key=lambda card: _CONVENTION_KEYWORDS.index(card.keyword), default=None)
    return "" if first is None else str(first.value).strip().upper()


def convention_of_column(sky: SkyMap, column: Column) -> str:
    """Return the POLCCONV that applies to a column, or an empty string if no header has one."""
    return stated_convention([*sky.further_tables.get(column.field.extension, []), *sky.keywords.all])


def convention_of_map(sky: SkyMap) -> str:
    """Return the POLCCONV of a map's U, which may have a table and a header of its own, or else an empty string."""
    u_column = next((column for column in sky.columns if qu_letter(column) == "U"), sky.columns[0])
    return convention_of_column(sky, u_column)


def polarisation_convention(sky: SkyMap) -> Literal["COSMO", "IAU"]:
    """Return the map's POLCCONV. The two conventions differ in the sign of U, and the HEALPix default is COSMO."""
    word = convention_of_map(sky) or "COSMO"
    if word not in ("COSMO", "IAU"):
        raise InputError(
            f"{sky.name} has POLCCONV = {word!r}, which is neither COSMO nor IAU, so the sign of U is unknown."
        )
    return "IAU" if word == "IAU" else "COSMO"


def with_stokes_names(sky: SkyMap, letters: str) -> SkyMap:
    """Apply `--stokes`: name the variables, or else the planes along one axis, after these Stokes parameters."""
    variables = sky.variables()
    if len(variables) == len(letters) and not any(
        _stokes_axis(planes[0], letters, unknown=True) for planes in variables
    ):
        pairs = zip(variables, letters, strict=True)
        return replace(sky, columns=[_renamed(each, f"{letter}_STOKES") for own, letter in pairs for each in own])
    columns = []
    for planes in variables:
        first = planes[0]
        axis = _stokes_axis(first, letters, unknown=True) or _stokes_axis(first, letters, unknown=False)
        if axis is None:
            raise InputError(
                f"--stokes {letters} needs {counted(len(letters), 'column')}, or an axis of that many planes, but "
                f"{sky.name} has {counted(len(sky.columns), 'column')}. Choose some with --column or --select."
            )
        suffix = f"_{first.variable}" if len(variables) > 1 else ""
        for index, letter in enumerate(letters):
            taken = (_at_index(column, axis, index) for column in planes)
            columns += [_renamed(column, f"{letter}_STOKES{suffix}") for column in taken if column]
    return replace(sky, columns=columns)


def _stokes_axis(column: Column, letters: str, *, unknown: bool) -> Axis | None:
    """Return the column's first axis with a plane for each letter. With `unknown`, it must have no values."""
    axes = column.plane.axes if column.plane else ()
    return next((axis for axis in axes if axis.length == len(letters) and not (unknown and axis.is_described)), None)


def _at_index(column: Column, axis: Axis, index: int) -> Column | None:
    """Return the column without `axis` if it lies at `index` on that axis, and otherwise None."""
    assert column.plane is not None
    indices = dict(zip(column.plane.axes, column.plane.index, strict=True))
    if indices.pop(axis) != index:
        return None
    plane = Plane(column.variable, tuple(indices), tuple(indices.values())) if indices else None
    cards = [card for card in column.field.cards if card.keyword != "TDIM"]
    field = replace(column.field, width=prod(each.length for each in indices), cards=cards)
    return replace(column, field=field, plane=plane, element=plane.flat_index if plane else 0)


def _renamed(column: Column, name: str) -> Column:
    field = replace(column.field, name=name, kind=None, extension="")
    return replace(column, field=field, plane=column.plane and replace(column.plane, variable=name))
