"""Keeping the cards that state a map's resolution true when its nside changes."""

import re
from math import isclose, radians

from hpxtool.fits.cards import Card, make_card
from hpxtool.geometry.facets import is_power_of_two, pixel_count, pixel_size
from hpxtool.sources.skymap import SkyMap

_COUNTED = re.compile(r"RESOL\w*|RES|(HPX?_?)?(NSIDE|LEVEL|ORDER|NPIX(ELS)?)|MAXORDER")
_MEASURED = re.compile(r"RESOL\w*|RESO|PIX(EL)?_?(SIZE|RES\w*|SCALE?|AREA)|PIXAR_(SR|A2)")
_ROUNDING = 0.02


def with_resolution(sky: SkyMap, nside: int) -> SkyMap:
    """A card is changed only if both its name and its value show it to speak of the old pixels."""
    return sky.with_cards(lambda cards: [_renewed(card, sky.nside, nside) for card in cards])


def _renewed(card: Card, old: int, new: int) -> Card:
    if isinstance(card.value, bool) or not isinstance(card.value, int | float) or card.is_hierarch:
        return card
    if _COUNTED.fullmatch(card.keyword):
        for before, after in zip(_counts(card.keyword, old), _counts(card.keyword, new), strict=False):
            if card.value == before:
                return make_card(card.keyword, after, card.comment)
    if _MEASURED.fullmatch(card.keyword):
        size = pixel_size(old)
        for power in (1, 2):
            if any(
                isclose(card.value, each**power, rel_tol=_ROUNDING)
                for each in (radians(size), size, 60 * size, 3600 * size)
            ):
                return make_card(card.keyword, card.value * (old / new) ** power, card.comment)
    return card


def _counts(keyword: str, nside: int) -> list[int]:
    if "NPIX" in keyword:
        return [pixel_count(nside)]
    return [nside] if "NSIDE" in keyword or not is_power_of_two(nside) else [nside.bit_length() - 1, nside]
