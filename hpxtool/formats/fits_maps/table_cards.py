"""The headers of a table that we write: the user's cards, with those that describe the map made true."""

from dataclasses import dataclass

from hpxtool.fits.cards import EMPTY_PRIMARY, Card, cards_of, make_card, table_structure
from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.headers.structure import ALWAYS_WRITTEN
from hpxtool.sources.skymap import Field
from hpxtool.vocabulary import Ordering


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
