"""What other programs need of a table, if they are to read it rightly.

The headers of a table that we write: the user's cards, with those that describe the map made true.
"""

import re
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.errors import InputError, short_list
from hpxtool.fits.cards import EMPTY_PRIMARY, Card, cards_of, make_card, table_structure, with_card
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import INTEGER_CODES
from hpxtool.formats.healpix_table.column_types import TableColumn
from hpxtool.formats.healpix_table.columns import UNIT_OF_TABLE
from hpxtool.formats.healpix_table.gamma_ray import REGION_KEYWORDS, region_pixels, region_text
from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.headers.bands import Bands
from hpxtool.headers.image_cards import ALWAYS_WRITTEN
from hpxtool.model.blanks import stored_integer
from hpxtool.model.column_groups import samples_of
from hpxtool.model.meaning import absent_value
from hpxtool.model.skymap import Column, Field, SkyMap
from hpxtool.types import Array


def is_gamma_ray(sky: SkyMap) -> bool:
    """gammapy takes UNSEEN for a number, and calls the index column PIX."""
    keywords = Keywords(sky.name, sky.table_cards)
    return "HPX_CONV" in keywords or bool(region_text(keywords)) or Bands.of(sky) is not None


def without_false_bad_data(sky: SkyMap) -> SkyMap:
    """A value that was computed or edited may equal the map's old mark for gaps, and must not become one."""
    mark = sky.bad_data
    columns = [column for column in sky.columns if column.field.null is None and column.field.code != "L"]
    samples = samples_of([column.source for column in columns]) if mark is not None else ()
    with np.errstate(over="ignore"):
        if not any(_holds(columns[at], values, mark) for at, values, _ in samples):
            return sky
    sky = replace(sky, bad_data=None).with_cards(lambda cards: [card for card in cards if card.keyword != "BAD_DATA"])
    return sky.noting(f"Some values are now {mark}, so BAD_DATA = {mark} is dropped. Gaps are UNSEEN, or the TNULL.")


def _holds(column: Column, values: Array, mark: float | None) -> bool:
    if values.dtype.kind == "f":
        return bool(np.isin(values, np.array([mark, np.float32(mark)], values.dtype)).any())
    stored = stored_integer(mark, values.dtype, column.scaling)
    return stored is not None and bool((values == stored).any())


def with_named_convention(sky: SkyMap) -> SkyMap:
    """Without HPX_CONV, gammapy knows a cube by its first column, which a choice of planes may have taken."""
    bands, first = Bands.of(sky), sky.columns[0].name.upper()
    if (
        bands is None
        or "HPX_CONV" in Keywords(sky.name, sky.table_cards)
        or not re.fullmatch(r"(CHANNEL|ENERGY)([2-9]|\d\d+)", first)
    ):
        return sky
    name = {"EBOUNDS": "FGST-CCUBE", "ENERGIES": "FGST-TEMPLATE"}.get(bands.table.name.upper(), "GADF")
    is_named = any(card.keyword == "EXTNAME" and card.value == "HPXEXPOSURES" for card in sky.table_cards)
    return sky if is_named else replace(sky, table_cards=with_card(sky.table_cards, "HPX_CONV", name))


def with_true_region(sky: SkyMap, rows: int, *, partial: bool) -> SkyMap:
    """gammapy does not read a table's pixel numbers: it takes them to be those of HPX_REG, or the whole sky."""
    region = region_text(Keywords(sky.name, sky.table_cards))
    if not is_gamma_ray(sky) or not (partial or sky.index):
        return sky
    try:
        if partial and rows == (
            len(region_pixels(sky.name, region, sky.nside, sky.ordering)) if region else pixel_count(sky.nside)
        ):
            return sky
    except InputError:
        return sky
    sky = replace(sky, table_cards=[card for card in sky.table_cards if card.keyword not in REGION_KEYWORDS])
    return sky.noting("gammapy cannot read a table of just these pixels. For gammapy, pass --full." * partial)


def with_true_units(cards: list[Card], fields: list[Field]) -> tuple[list[Card], list[Field]]:
    """A table's BUNIT speaks for the columns that have no unit of their own, and must follow a change of theirs."""
    inherits = [any(card.keyword == UNIT_OF_TABLE.keyword for card in field.cards) for field in fields]
    units = {field.unit for field in compress(fields, inherits)}
    is_shared = len(units) == 1 and any(card.keyword == "BUNIT" for card in cards)
    own = [
        replace(
            field, unit="" if is_shared else field.unit, cards=[card for card in field.cards if card.keyword != "TUNIT"]
        )
        if does
        else field
        for field, does in zip(fields, inherits, strict=True)
    ]
    return with_card(cards, "BUNIT", *units) if is_shared else cards, own


def with_integer_gaps(
    cards: list[Card], typed: list[TableColumn], *, partial: bool, has_gaps: bool
) -> tuple[list[Card], list[str]]:
    """healpy and healsparse know no TNULL, and no UNSEEN in integers. Returns the cards and the notes."""
    absent = {absent_value(each.first) for each in typed}
    if len(absent) == 1 and (value := absent.pop()) is not None:
        return with_card(cards, "BAD_DATA", bool(value), "absent pixels"), []
    integers = (each for each in typed if each.field.code in INTEGER_CODES)
    marks = {each.field.name: mark for each in integers if (mark := _gap_mark(each)) is not None}
    if not marks or not (partial or has_gaps):
        return cards, []
    # One keyword speaks for every column, and must not turn a value of another into a gap.
    is_shared = len(marks) == len(typed) and len(set(marks.values())) == 1
    stated = next((card.value for card in cards if card.keyword == "BAD_DATA"), None)
    if set(marks.values()) == {stated}:
        return cards, []
    listed = short_list((f"{mark} in {name}" for name, mark in marks.items()), 3)
    if is_shared:
        cards = with_card(cards, "BAD_DATA", next(iter(marks.values())), "no data")
    elif partial:
        return cards, []
    return cards, [f"Gaps are marked by {listed} ({'BAD_DATA' if is_shared else 'TNULL'}). healpy does not mask them."]


def _gap_mark(typed: TableColumn) -> int | None:
    """The true value that means no data in this column, or that its values are known to lack."""
    field, null = typed.field, typed.field.null
    if null is None and typed.first.source.dtype == typed.sources[0].dtype:
        null = typed.first.source.null
    return None if null is None or not field.scaling.keeps_integers else null + int(field.scaling.zero)


@dataclass(frozen=True)
class TableFacts:
    nside: int
    ordering: Ordering
    rows: int
    is_partial: bool

    def primary_header(self, own: list[Card]) -> list[Card]:
        return cards_of(EMPTY_PRIMARY) + self._refreshed(own)

    def table_header(self, fields: list[Field], row_size: int, cards: list[Card]) -> list[Card]:
        structure = table_structure(row_size, self.rows, len(fields))
        own = self._refreshed([card for card in cards if card.keyword not in ALWAYS_WRITTEN])
        needed = ALWAYS_WRITTEN + (() if any(card.keyword == "OBJECT" for card in own) else ("OBJECT",))
        facts = {keyword: value for keyword, value in self._facts().items() if keyword in needed and value is not None}
        described = [card for number, field in enumerate(fields, 1) for card in _field_cards(number, field)]
        return cards_of(structure) + described + cards_of(facts) + own

    def _facts(self) -> dict[str, str | int | None]:
        """The true value of each keyword that describes a map, or None where there is none."""
        return {
            "PIXTYPE": "HEALPIX",
            "ORDERING": self.ordering.upper(),
            "NSIDE": self.nside,
            "INDXSCHM": "EXPLICIT" if self.is_partial else "IMPLICIT",
            "FIRSTPIX": None if self.is_partial else 0,
            "LASTPIX": None if self.is_partial else self.rows - 1,
            "OBJECT": "PARTIAL" if self.is_partial else "FULLSKY",
            "NPIX": pixel_count(self.nside),
            "OBS_NPIX": self.rows,
            "GRAIN": int(self.is_partial),
            "ORDER": self.nside.bit_length() - 1 if is_power_of_two(self.nside) else -1,
            "NEST": self.ordering == "nested",
            "NESTED": self.ordering == "nested",
        }

    def _refreshed(self, cards: list[Card]) -> list[Card]:
        facts = self._facts()
        refreshed = []
        for card in cards:
            keyword, old = card.keyword, card.value
            is_users_own = (keyword == "OBJECT" and str(old).strip().upper() not in ("FULLSKY", "PARTIAL")) or (
                keyword == "ORDER" and not isinstance(old, int)
            )
            if keyword not in facts or is_users_own or facts[keyword] == old:
                refreshed.append(card)
            elif (value := facts[keyword]) is not None:
                refreshed.append(make_card(keyword, value, card.comment))
        return refreshed


def _field_cards(number: int, field: Field) -> list[Card]:
    optional: dict[str, str | float | None] = {"TUNIT": field.unit or None, "TNULL": field.null}
    if field.scaling:
        optional |= {"TSCAL": field.scaling.scale, "TZERO": field.scaling.zero}
    return [
        make_card(f"TTYPE{number}", field.name, field.comment),
        make_card(f"TFORM{number}", field.form),
        *(make_card(f"{stem}{number}", value) for stem, value in optional.items() if value is not None),
        *(card.renamed(f"{card.keyword}{number}") for card in field.cards),
    ]
