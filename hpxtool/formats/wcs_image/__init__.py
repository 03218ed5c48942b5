"""Ordinary FITS images with a celestial WCS, which only `reproject` reads and writes: they hold no exact map.

The columns of a bands table that count a map's pixels. Beside an image, gammapy would take NPIX for its shape.
"""

from dataclasses import replace

from hpxtool.fits.cards import make_card
from hpxtool.model.skymap import AuxiliaryTable

METHOD_KEYWORD = "HPXMETH"
"""Says how the values of an image were made, and so that they are not exact."""

KIND_KEYWORD = "HPXKIND"
"""What the values mean, where the map's format said so and their name does not."""

CHANNEL_KEYWORD = "HPXCHAN"
"""The first of the numbered columns that the planes of a cube were, as in a gamma-ray map."""


_IN_IMAGE = {"NPIX": "HPX_NPIX", "NSIDE": "HPX_NSIDE"}


def beside_image(table: AuxiliaryTable) -> AuxiliaryTable:
    return _renamed(table, _IN_IMAGE)


def beside_map(table: AuxiliaryTable) -> AuxiliaryTable:
    return _renamed(table, {new: old for old, new in _IN_IMAGE.items()})


def _renamed(table: AuxiliaryTable, names: dict[str, str]) -> AuxiliaryTable:
    cards = [
        make_card(card.keyword, names[card.value], card.comment)
        if card.keyword.startswith("TTYPE") and isinstance(card.value, str) and card.value in names
        else card
        for card in table.cards
    ]
    return replace(table, cards=cards)
