"""Build the headers of an output table, so that healpy, healsparse and gammapy read it correctly.

The user's cards are preserved. Those that describe the map are updated to match what is written.
"""

import re
from dataclasses import replace

import numpy as np

from hpxtool.errors import InputError, short_list
from hpxtool.fits.cards import Card, cards_of, make_card, with_card
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import INTEGER_CODES
from hpxtool.formats.healpix_table.column_types import TableColumn
from hpxtool.formats.healpix_table.columns import UNIT_FROM_BUNIT
from hpxtool.formats.healpix_table.gamma_ray import REGION_KEYWORDS, region_pixels, region_text
from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.headers.bands import Bands
from hpxtool.headers.image_cards import ALWAYS_WRITTEN
from hpxtool.model.blanks import stored_integer
from hpxtool.model.column_groups import valid_values_of
from hpxtool.model.skymap import Column, Field, SkyMap
from hpxtool.types import Array

HealpixValues = dict[str, str | int | None]
"""The correct value of each keyword that describes a map, or None if the keyword does not apply."""


def healpix_values(sky: SkyMap, row_count: int, *, partial: bool) -> HealpixValues:
    return {
        "PIXTYPE": "HEALPIX",
        "ORDERING": sky.ordering.upper(),
        "NSIDE": sky.nside,
        "INDXSCHM": "EXPLICIT" if partial else "IMPLICIT",
        "FIRSTPIX": None if partial else 0,
        "LASTPIX": None if partial else row_count - 1,
        "OBJECT": "PARTIAL" if partial else "FULLSKY",
        "NPIX": pixel_count(sky.nside),
        "OBS_NPIX": row_count,
        "GRAIN": int(partial),
        "ORDER": sky.nside.bit_length() - 1 if is_power_of_two(sky.nside) else -1,
        "NEST": sky.ordering == "nested",
        "NESTED": sky.ordering == "nested",
    }


def table_cards(fields: list[Field], user_cards: list[Card], correct: HealpixValues) -> list[Card]:
    """Return the cards of a table that follow its mandatory keywords."""
    user_cards = update_cards([card for card in user_cards if card.keyword not in ALWAYS_WRITTEN], correct)
    required = set(ALWAYS_WRITTEN)
    if not any(card.keyword == "OBJECT" for card in user_cards):
        required.add("OBJECT")
    healpix = {key: value for key, value in correct.items() if key in required and value is not None}
    column_cards = [card for number, field in enumerate(fields, 1) for card in _column_cards(number, field)]
    return column_cards + cards_of(healpix) + user_cards


def update_cards(cards: list[Card], correct: HealpixValues) -> list[Card]:
    """Correct the cards that describe the map, and remove those that no longer apply."""
    updated = []
    for card in cards:
        # OBJECT and ORDER may be used for something unrelated to HEALPix, such as the name of a source.
        is_other_object = card.keyword == "OBJECT" and str(card.value).strip().upper() not in ("FULLSKY", "PARTIAL")
        is_other_order = card.keyword == "ORDER" and not isinstance(card.value, int)
        if card.keyword not in correct or is_other_object or is_other_order or correct[card.keyword] == card.value:
            updated.append(card)
        elif (value := correct[card.keyword]) is not None:
            updated.append(make_card(card.keyword, value, card.comment))
    return updated


def _column_cards(number: int, field: Field) -> list[Card]:
    optional: dict[str, str | float | None] = {"TUNIT": field.unit or None, "TNULL": field.null}
    if field.scaling:
        optional |= {"TSCAL": field.scaling.scale, "TZERO": field.scaling.zero}
    return [
        make_card(f"TTYPE{number}", field.name, field.comment),
        make_card(f"TFORM{number}", field.form),
        *(make_card(f"{stem}{number}", value) for stem, value in optional.items() if value is not None),
        *(card.renamed(f"{card.keyword}{number}") for card in field.cards),
    ]


def update_units(cards: list[Card], fields: list[Field]) -> tuple[list[Card], list[Field]]:
    """Write the unit of the columns that took it from BUNIT: as BUNIT if they still share it, and else as TUNITn."""

    def took_bunit(field: Field) -> bool:
        return any(card.keyword == UNIT_FROM_BUNIT.keyword for card in field.cards)

    units = {field.unit for field in fields if took_bunit(field)}
    keeps_bunit = len(units) == 1 and any(card.keyword == "BUNIT" for card in cards)
    updated = []
    for field in fields:
        if took_bunit(field):
            other_cards = [card for card in field.cards if card.keyword != UNIT_FROM_BUNIT.keyword]
            field = replace(field, unit="" if keeps_bunit else field.unit, cards=other_cards)
        updated.append(field)
    if keeps_bunit:
        cards = with_card(cards, "BUNIT", units.pop())
    return cards, updated


# BAD_DATA


def drop_bad_data_if_in_use(sky: SkyMap) -> SkyMap:
    """Remove BAD_DATA if a computed or edited value now equals it, since that value would be read as blank."""
    bad_data = sky.bad_data
    if bad_data is None:
        return sky
    columns = [column for column in sky.columns if column.field.null is None and column.field.code != "L"]
    samples = valid_values_of([column.source for column in columns])
    with np.errstate(over="ignore"):
        if not any(_contains(columns[position], values, bad_data) for position, values, _ in samples):
            return sky
    sky = replace(sky, bad_data=None).with_cards(lambda cards: [card for card in cards if card.keyword != "BAD_DATA"])
    return sky.with_notes(
        f"BAD_DATA = {bad_data} is dropped, because some pixels now have that value. "
        "Blank pixels are marked by UNSEEN or TNULL instead."
    )


def _contains(column: Column, values: Array, bad_data: float) -> bool:
    if values.dtype.kind == "f":
        return bool(np.isin(values, np.array([bad_data, np.float32(bad_data)], values.dtype)).any())
    stored = stored_integer(bad_data, values.dtype, column.scaling)
    return stored is not None and bool((values == stored).any())


def declare_integer_blanks(
    cards: list[Card], columns: list[TableColumn], *, partial: bool, has_blanks: bool
) -> tuple[list[Card], list[str]]:
    """Set BAD_DATA to the null of the integer columns where possible, and return the cards and any notes.

    healpy and healsparse ignore TNULL, and an integer cannot hold UNSEEN.
    """
    absent_values = {column.first.meaning.absent if column.field.code == "L" else None for column in columns}
    if len(absent_values) == 1 and (mask_value := next(iter(absent_values))) is not None:
        return with_card(cards, "BAD_DATA", bool(mask_value), "absent pixels"), []
    if absent_values <= {None}:  # the mask that it described has become numbers
        cards = [card for card in cards if card.keyword != "BAD_DATA" or not isinstance(card.value, bool)]
    integers = (column for column in columns if column.field.code in INTEGER_CODES)
    nulls = {column.field.name: null for column in integers if (null := _physical_null(column)) is not None}
    if not nulls or not (partial or has_blanks):
        return cards, []
    declared = next((card.value for card in cards if card.keyword == "BAD_DATA"), None)
    if set(nulls.values()) == {declared}:
        return cards, []
    # BAD_DATA applies to every column, so one column's null must not make a value of another column blank.
    all_share_null = len(nulls) == len(columns) and len(set(nulls.values())) == 1
    if all_share_null:
        cards = with_card(cards, "BAD_DATA", next(iter(nulls.values())), "no data")
    elif partial:
        return cards, []
    listed = short_list((f"{null} in {name}" for name, null in nulls.items()), 3)
    keyword = "BAD_DATA" if all_share_null else "TNULL"
    return cards, [f"Blank pixels are marked by {listed} ({keyword}). healpy does not mask them."]


def _physical_null(column: TableColumn) -> int | None:
    """Return the physical value that marks a blank in this column, or one that the column is known not to contain."""
    field, null = column.field, column.field.null
    if null is None and column.first.source.dtype == column.sources[0].dtype:
        null = column.first.source.null
    return None if null is None or not field.scaling.keeps_integers else null + int(field.scaling.zero)


# Keywords for gammapy


def is_gamma_ray(sky: SkyMap) -> bool:
    """Return whether the map follows the gamma-ray conventions, so that gammapy is likely to read the output."""
    keywords = Keywords(sky.name, sky.table_cards)
    return "HPX_CONV" in keywords or bool(region_text(keywords)) or Bands.of(sky) is not None


def add_convention_if_needed(sky: SkyMap) -> SkyMap:
    """Add HPX_CONV if a cube's first planes were left out, since gammapy otherwise goes by the first column's name."""
    bands = Bands.of(sky)
    starts_at_later_plane = re.fullmatch(r"(CHANNEL|ENERGY)([2-9]|\d\d+)", sky.columns[0].name.upper())
    if bands is None or "HPX_CONV" in Keywords(sky.name, sky.table_cards) or not starts_at_later_plane:
        return sky
    if any(card.keyword == "EXTNAME" and card.value == "HPXEXPOSURES" for card in sky.table_cards):
        return sky  # gammapy recognises this table by its name
    convention, _ = bands.convention
    return replace(sky, table_cards=with_card(sky.table_cards, "HPX_CONV", convention))


def drop_outdated_region(sky: SkyMap, row_count: int, *, partial: bool) -> SkyMap:
    """Remove HPX_REG if the table's rows are no longer the pixels of that region.

    gammapy ignores a table's pixel numbers. It assumes that the rows are the pixels of HPX_REG, or the full sky.
    """
    region = region_text(Keywords(sky.name, sky.table_cards))
    if not is_gamma_ray(sky) or not (partial or sky.index):
        return sky
    if partial:
        expected_rows = pixel_count(sky.nside)
        if region:
            try:
                expected_rows = len(region_pixels(sky.name, region, sky.nside, sky.ordering))
            except InputError:
                return sky
        if row_count == expected_rows:
            return sky
        sky = sky.with_notes("gammapy cannot read a partial table of these pixels. For gammapy, pass --full.")
    return replace(sky, table_cards=[card for card in sky.table_cards if card.keyword not in REGION_KEYWORDS])
