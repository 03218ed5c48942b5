"""The STOKES axis, the names of its planes, and the sign convention of U."""

import re
from collections.abc import Iterable
from dataclasses import replace

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, make_card, with_card
from hpxtool.fits.keywords import Keywords
from hpxtool.headers.axis_cards import AxisWcs
from hpxtool.model.meaning import kind_of
from hpxtool.model.skymap import Column, SkyMap

STOKES_NAMES = {code: f"{letter}_STOKES" for code, letter in enumerate("IQUV", 1)} | {
    -code: name for code, name in enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), 1)
}

_NAME = re.compile(r"(?:STOKES[_ ]?)?([IQUVT])(?:[_ -]?(?:STOKES|POLARI[SZ]ATION|POL))?|(T)EMPERATURE")
_CODES = {"I": 1, "T": 1, "Q": 2, "U": 3, "V": 4}


def column_axis(names: list[str]) -> AxisWcs:
    """The axis of a cube of these columns: STOKES if they are such parameters in order, and else COLUMN."""
    matches = [_NAME.fullmatch(name.upper()) for name in names[: len(_CODES)]]
    codes = [_CODES[match[1] or match[2]] for match in matches if match]
    if len(codes) == len(names) > 1 and codes == list(range(codes[0], codes[0] + len(codes))):
        return AxisWcs("STOKES", value=codes[0])
    return AxisWcs("COLUMN", value=1)


def convention_cards(sky: SkyMap, columns: list[Column]) -> list[Card]:
    """For an image that holds Q or U. HPXPOL tells a later edit of its POLCCONV from one of the map's."""
    firsts = {column.variable: column for column in columns}.values()
    polarised = [column for column in firsts if kind_of(column) in ("Q", "U")]
    if not polarised:
        return []
    word = _convention(sky, polarised[-1])
    return [make_card("POLCCONV", word, "sign convention of U"), make_card("HPXPOL", word, "POLCCONV as written")]


def stokes_axis_note(sky: SkyMap, columns: list[Column]) -> str:
    axis = column_axis([column.name for column in columns])
    at = _CODES["U"] - int(axis.value)
    if axis.ctype != "STOKES" or at not in range(len(columns)) or _convention(sky, columns[at]) == "IAU":
        return ""
    return (
        f"A STOKES axis implies IAU signs, but U keeps those of POLCCONV = {_convention(sky, columns[at])}. "
        "Programs that ignore that card will mirror the angles unless you negate U."
    )


def with_convention(sky: SkyMap, images: Iterable[tuple[Column, Keywords]]) -> SkyMap:
    """Give the map the POLCCONV of each column's image, where that is one of U and knows better."""
    decided: dict[str, str] = {}
    for column, keywords in images:
        word = keywords.word("POLCCONV")
        is_implied = not word and "HPXVER" not in keywords and "STOKES" in map(keywords.word, ("CTYPE3", "CTYPE4"))
        if not (is_implied or word not in ("", keywords.word("HPXPOL"))) or kind_of(column) != "U":
            continue
        word, table = word or "IAU", column.field.extension
        if decided.setdefault(table, word) != word:
            raise InputError(f"{sky.name} has images of U with different POLCCONV, but a table has one. Use --hdu.")
        if word != _convention(sky, column) and not (is_implied and _stated_convention(sky, column)):
            sky = _with_polcconv(sky, table, word)
            sky = sky.noting("A STOKES axis implies IAU signs, so the map has POLCCONV = IAU." * is_implied)
    return sky


def _with_polcconv(sky: SkyMap, table: str, word: str) -> SkyMap:
    if table not in sky.further_tables:
        return replace(sky, table_cards=with_card(sky.table_cards, "POLCCONV", word))
    return replace(
        sky, further_tables=sky.further_tables | {table: with_card(sky.further_tables[table], "POLCCONV", word)}
    )


def _convention(sky: SkyMap, column: Column) -> str:
    return _stated_convention(sky, column) or "COSMO"


def _stated_convention(sky: SkyMap, column: Column) -> str:
    cards = [*sky.further_tables.get(column.field.extension, []), *sky.table_cards, *sky.primary_cards]
    return next((str(card.value).strip().upper() for card in cards if card.keyword == "POLCCONV" and card.value), "")
