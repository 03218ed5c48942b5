"""What a header says of its values: their unit, their scaling and their null.

The cards that any image HDU of ours begins with, and those that carry the user's keywords.
"""

from collections import Counter

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, cards_of, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import code_of
from hpxtool.headers.user_keywords import Luggage
from hpxtool.model.blanks import stored_integer
from hpxtool.model.skymap import Column, Field, Scaling, SkyMap
from hpxtool.types import DType


def image_field(keywords: Keywords, dtype: DType, name: str) -> Field:
    """The column that would hold an image's values as they are."""
    null = None if dtype.kind == "f" else keywords.integer("BLANK" if "BLANK" in keywords else "ZBLANK")
    return Field(
        name if name.upper() not in ("", "PRIMARY", "COMPRESSED_IMAGE") else "VALUE",
        code_of(dtype),
        unit=keywords.text("BUNIT"),
        scaling=read_scaling(keywords, "BSCALE", "BZERO"),
        null=stored_integer(null, dtype, Scaling()),
    )


def read_scaling(keywords: Keywords, scale: str, zero: str) -> Scaling:
    if keywords.real(scale, 1) == 0:
        raise InputError(f"{keywords.owner} has {scale} = 0, which would make every value the same.")
    return Scaling(keywords.real(scale, 1), keywords.real(zero, 0))


_NAME_LENGTH = 50  # fitsverify crashes on a name that fills its card
ALWAYS_WRITTEN = ("PIXTYPE", "ORDERING", "NSIDE", "INDXSCHM", "FIRSTPIX", "LASTPIX")


def structure_cards(bitpix: int, axes: tuple[int, ...], *, is_primary: bool) -> list[Card]:
    opening = {"SIMPLE": True} if is_primary else {"XTENSION": "IMAGE"}
    closing = {"EXTEND": True} if is_primary else {"PCOUNT": 0, "GCOUNT": 1}
    lengths = {f"NAXIS{axis}": length for axis, length in enumerate(axes, 1)}
    values = opening | {"BITPIX": bitpix, "NAXIS": len(axes)} | lengths | closing
    return cards_of(values)


def name_cards(name: str, names: Counter[str], suffix: str = "") -> list[Card]:
    """A short name, with a version if it is taken. The records keep the name in full."""
    name = name[: _NAME_LENGTH - min(name.count("'"), _NAME_LENGTH // 2)].rstrip() + suffix  # FITS doubles quotes
    names[name.upper()] += 1
    version = [make_card("EXTVER", names[name.upper()])] if names[name.upper()] > 1 else []
    return [make_card("EXTNAME", name), *version]


def user_keyword_cards(sky: SkyMap) -> Luggage:
    """The first table comes last, so that it gets the cards that are added to the image."""
    table, *further = (
        [card for card in cards if card.keyword not in ALWAYS_WRITTEN]
        for cards in (sky.table_cards, *sky.further_tables.values())
    )
    luggage = {f"FURTHER {number}": cards for number, cards in enumerate(further, 1)}
    return luggage | ({"PRIMARY": sky.primary_cards} if sky.primary_cards else {}) | {"TABLE": table}


def value_cards(columns: list[Column]) -> list[Card]:
    first = columns[0]
    cards = [make_card("BSCALE", first.scaling.scale), make_card("BZERO", first.scaling.zero)] if first.scaling else []
    if first.source.null is not None:
        cards.append(make_card("BLANK", first.source.null, "no data"))
    if first.field.unit and all(column.field.unit == first.field.unit for column in columns):
        cards.append(make_card("BUNIT", first.field.unit))
    return cards
