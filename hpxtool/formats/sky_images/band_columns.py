"""The columns of a bands table that count a map's pixels. Beside an image, gammapy would take NPIX for its shape."""

from dataclasses import replace

from hpxtool.fits.cards import make_card
from hpxtool.sources.companions import Companion

_IN_IMAGE = {"NPIX": "HPX_NPIX", "NSIDE": "HPX_NSIDE"}


def beside_image(table: Companion) -> Companion:
    return _renamed(table, _IN_IMAGE)


def beside_map(table: Companion) -> Companion:
    return _renamed(table, {new: old for old, new in _IN_IMAGE.items()})


def _renamed(table: Companion, names: dict[str, str]) -> Companion:
    cards = [
        make_card(card.keyword, names[card.value], card.comment)
        if card.keyword.startswith("TTYPE") and isinstance(card.value, str) and card.value in names
        else card
        for card in table.cards
    ]
    return replace(table, cards=cards)
