"""Finding the Stokes parameters Q and U among the columns of a map, and the sign of U."""

import re
from collections.abc import Iterable
from typing import Literal

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card
from hpxtool.model.guessing import stokes_of
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.stokes import stokes_parameter

_NO_NAME = re.compile(r"(COL(UMN)?|FIELD|F|MAP|VALUE)?[_ ]?\d*", re.IGNORECASE)
_CONVENTION_KEYWORDS = ("POLCCONV", "POLCONV")  # the second is a common misspelling


def qu_letter(column: Column) -> str:
    """Return "Q" or "U" if the column is that Stokes parameter, and otherwise an empty string."""
    return column.meaning.stokes[0] if column.meaning.stokes else ""


def named_letter(column: Column) -> str:
    """Return `qu_letter` for a column that a reader is still making, and that has no meaning yet."""
    return stokes[0] if (stokes := stokes_of(column.variable, column.field.unit)) else ""


def stokes_pairs(columns: list[Column]) -> tuple[list[tuple[int, int]], list[int]]:
    """Return the indices of each Q and its U, and of the other columns that depend on the frame."""
    found: dict[object, dict[str, int]] = {}
    unrotatable = []
    for at, column in enumerate(columns):
        if stokes := column.meaning.stokes:
            pair = found.setdefault((stokes[1], column.plane and column.plane.index, column.element), {})
            if pair.setdefault(stokes[0], at) != at:
                unrotatable.append(at)
        elif column.meaning.depends_on_frame:
            unrotatable.append(at)
    unrotatable += [at for pair in found.values() if len(pair) == 1 for at in pair.values()]
    return [(pair["Q"], pair["U"]) for pair in found.values() if len(pair) == 2], sorted(unrotatable)


def has_unnamed_polarisation(sky: SkyMap) -> bool:
    """Return whether the header declares polarisation, but no column's name identifies Q or U."""
    keywords = sky.keywords
    is_declared = keywords.word("POLAR") in ("T", "TRUE") if "POLAR" in keywords else stated_convention(keywords.all)
    signals = [column for column in sky.columns if column.meaning.kind == "other"]
    has_unnamed = any(stokes_parameter(column.variable) is None for column in signals)
    return bool(is_declared) and len(signals) > 1 and has_unnamed and not any(map(qu_letter, sky.columns))


def may_be_iqu(sky: SkyMap) -> bool:
    """Return whether there are three columns or planes of floats without names, as healpy and pixell write I, Q, U."""
    floats = [column for column in sky.columns if not column.holds_integers]
    axes = {axis for column in floats if column.plane for axis in column.plane.axes}
    has_three_planes = any(axis.length == 3 and not axis.is_described for axis in axes)
    has_three_columns = len(floats) == 3 and all(_NO_NAME.fullmatch(column.name) for column in floats)
    return (has_three_planes or has_three_columns) and not any(map(qu_letter, sky.columns))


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
    u_column = next((column for column in sky.columns if named_letter(column) == "U"), sky.columns[0])
    return convention_of_column(sky, u_column)


def polarisation_convention(sky: SkyMap) -> Literal["COSMO", "IAU"]:
    """Return the map's POLCCONV. The two conventions differ in the sign of U, and the HEALPix default is COSMO."""
    word = convention_of_map(sky) or "COSMO"
    if word not in ("COSMO", "IAU"):
        raise InputError(
            f"{sky.name} has POLCCONV = {word!r}, which is neither COSMO nor IAU, so the sign of U is unknown."
        )
    return "IAU" if word == "IAU" else "COSMO"
