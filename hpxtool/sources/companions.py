"""The tables that belong with a map, such as its energy bands, and travel with it as they are."""

from dataclasses import dataclass, replace

import numpy as np

from hpxtool.fits.cards import Card, with_card
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.keywords import Keywords
from hpxtool.numerics.types import Array
from hpxtool.streams.long_arrays import LongArray, MemoryArray, StoredArray

_RENEWED = ("CHECKSUM", "DATASUM", "LONGSTRN")


@dataclass(frozen=True)
class Companion:
    cards: list[Card]
    """The whole header."""
    data: LongArray
    """Its bytes, without padding."""

    @classmethod
    def of(cls, hdu: Hdu) -> "Companion":
        hdu.check_readable()
        data = StoredArray.contiguous(hdu.file, np.dtype(np.uint8), hdu.data_size, hdu.data_offset)
        return cls([card for card in hdu.keywords.cards if card.keyword not in _RENEWED], data)

    @property
    def name(self) -> str:
        return next((str(card.value).strip() for card in self.cards if card.keyword == "EXTNAME"), "")

    @property
    def title(self) -> str:
        return self.name or "(no name)"

    @property
    def keywords(self) -> Keywords:
        return Keywords(f"The table {self.name}", self.cards)

    def rows(self) -> Array:
        """The bytes of each row."""
        count, size = self.keywords.count("NAXIS2"), self.keywords.count("NAXIS1")
        return self.data.read(range(count * size)).reshape(count, size)

    def with_rows(self, rows: Array) -> "Companion":
        """For a table that has no heap."""
        return replace(self, cards=with_card(self.cards, "NAXIS2", len(rows)), data=MemoryArray(rows))
