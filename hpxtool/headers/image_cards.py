"""The header of an image HDU: how every image writer builds one, and how its value keywords are read."""

from collections import Counter
from collections.abc import Collection, Sequence

from hpxtool.errors import InputError
from hpxtool.fits.cards import EMPTY_PRIMARY, Card, cards_of, legal_text, make_card
from hpxtool.fits.images import bitpix_of
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import code_of
from hpxtool.headers.user_keywords import UserCards, cards_for_image
from hpxtool.model.blanks import stored_integer
from hpxtool.model.skymap import Column, Field, Scaling, SkyMap
from hpxtool.types import DType

ALWAYS_WRITTEN = ("PIXTYPE", "ORDERING", "NSIDE", "INDXSCHM", "FIRSTPIX", "LASTPIX")
"""The keywords that every HEALPix table is given anew, so that no other format needs to preserve them."""

_MAX_NAME_LENGTH = 50  # fitsverify crashes on a name that fills its card


class ImageHeaderBuilder:
    """Builds the headers of one file's images, in file order. The first is the primary header."""

    def __init__(self, sky: SkyMap, name_counts: Counter[str] | None = None) -> None:
        """`name_counts` has the number of HDUs of each EXTNAME that the file already holds, and is kept up to date."""
        self._sky = sky
        self._name_counts = Counter() if name_counts is None else name_counts
        self.next_is_primary = not self._name_counts

    def empty_primary(self) -> list[Card]:
        """Return a primary header without data, which holds the user's keywords."""
        self.next_is_primary = False
        return cards_of(EMPTY_PRIMARY) + cards_for_image(self._user_cards())

    def image(
        self,
        name: str,
        columns: list[Column],
        naxes: tuple[int, ...],
        cards: list[Card],
        *,
        name_suffix: str = "",
        column_cards: UserCards | None = None,
        added: Sequence[str] = (),
        replaced: Collection[str] = (),
    ) -> list[Card]:
        """Return the next header: structure, name, value keywords, the writer's own `cards`, then the user's.

        `columns` are the planes, and `naxes` has NAXIS1 first. Only the primary header gets the map's keywords, but any
        may get `column_cards`. A user's card whose keyword is in `added` is escaped, and one in `replaced` is dropped.
        """
        is_primary, self.next_is_primary = self.next_is_primary, False
        source = columns[0].source
        opening = {"SIMPLE": True} if is_primary else {"XTENSION": "IMAGE"}
        closing = {"EXTEND": True} if is_primary else {"PCOUNT": 0, "GCOUNT": 1}
        # EXTNAME is cut short if it is long, and gets an EXTVER if it is taken.
        name = name[:_MAX_NAME_LENGTH]
        while len(legal_text(name)) + name.count("'") > _MAX_NAME_LENGTH:
            name = name[:-1]
        name = name.rstrip() + name_suffix
        self._name_counts[name.upper()] += 1
        version = self._name_counts[name.upper()]
        user_cards = (column_cards or {}) | (self._user_cards(replaced) if is_primary else {})
        return [
            *cards_of(opening | _array_keywords(source.dtype, naxes) | closing),
            *cards_of({"EXTNAME": name, "EXTVER": version} if version > 1 else {"EXTNAME": name}),
            *_value_cards(columns, source.null, null_comment="no data"),
            *cards,
            *cards_for_image(user_cards, added),
        ]

    def _user_cards(self, replaced: Collection[str] = ()) -> UserCards:
        sky = self._sky
        table, *further_tables = (
            [card for card in cards if card.keyword not in ALWAYS_WRITTEN]
            for cards in (sky.table_cards, *sky.further_tables.values())
        )
        headers = {f"FURTHER {number}": cards for number, cards in enumerate(further_tables, 1)}
        if sky.primary_cards:
            headers["PRIMARY"] = sky.primary_cards
        headers["TABLE"] = table  # last, so that cards which are later appended to the image go back to the table
        return {origin: [card for card in cards if card.keyword not in replaced] for origin, cards in headers.items()}


def bare_image_header(column: Column, dtype: DType, naxes: tuple[int, ...], null: int | None) -> list[Card]:
    """Return the header of a file with one unnamed image and no user keywords, such as a HiPS tile."""
    return cards_of({"SIMPLE": True} | _array_keywords(dtype, naxes)) + _value_cards([column], null)


def _array_keywords(dtype: DType, naxes: tuple[int, ...]) -> dict[str, int]:
    lengths = {f"NAXIS{number}": length for number, length in enumerate(naxes, 1)}
    return {"BITPIX": bitpix_of(dtype), "NAXIS": len(naxes), **lengths}


def _value_cards(columns: list[Column], null: int | None, null_comment: str = "") -> list[Card]:
    scaling, unit = columns[0].scaling, columns[0].field.unit
    cards = cards_of({"BSCALE": scaling.scale, "BZERO": scaling.zero}) if scaling else []
    if null is not None:
        cards.append(make_card("BLANK", null, null_comment))
    if unit and all(column.field.unit == unit for column in columns):
        cards.append(make_card("BUNIT", unit))
    return cards


def image_field(keywords: Keywords, dtype: DType, name: str) -> Field:
    """Return the table column that would hold an image's stored values unchanged."""
    null = None if dtype.kind == "f" else keywords.integer("BLANK" if "BLANK" in keywords else "ZBLANK")
    return Field(
        name if name.upper() not in ("", "PRIMARY", "COMPRESSED_IMAGE") else "VALUE",
        code_of(dtype),
        unit=keywords.text("BUNIT"),
        scaling=read_scaling(keywords, "BSCALE", "BZERO"),
        null=stored_integer(null, dtype, Scaling()),
    )


def read_scaling(keywords: Keywords, scale_keyword: str, zero_keyword: str) -> Scaling:
    """Read a pair of scaling keywords, such as BSCALE and BZERO."""
    if keywords.real(scale_keyword, 1) == 0:
        raise InputError(f"{keywords.owner} has {scale_keyword} = 0, which would make every value the same.")
    return Scaling(keywords.real(scale_keyword, 1), keywords.real(zero_keyword, 0))
