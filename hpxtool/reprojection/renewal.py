"""Keeping the user's cards true of a reprojected map or image."""

from dataclasses import replace

from hpxtool.fits.cards import Card
from hpxtool.headers.frames import with_frame
from hpxtool.reprojection.healpix_grid import HealpixGrid
from hpxtool.reprojection.pixel_grid import PixelGrid
from hpxtool.sources.resolution import with_resolution
from hpxtool.sources.skymap import SkyMap

# The area of an image's pixels, and the disc that a gamma-ray map covers.
_OF_THE_OLD_GRID = ("PIXAR_SR", "PIXAR_A2", "HPX_REG")


def renewed(sky: SkyMap, source: PixelGrid, target: PixelGrid, *, is_turned: bool) -> SkyMap:
    outdated: set[Card] = set()
    if isinstance(source, HealpixGrid) and isinstance(target, HealpixGrid):
        sky = with_resolution(sky, target.nside)
    elif isinstance(source, HealpixGrid):
        # An image has no nside, so the cards that would change with it go.
        outdated = _all_cards(sky) - _all_cards(with_resolution(sky, 2 * sky.nside))
    sky = sky.with_cards(
        lambda cards: [each for each in cards if each not in outdated and each.keyword not in _OF_THE_OLD_GRID]
    )
    if not is_turned and isinstance(source, HealpixGrid):
        return sky
    primary, table = with_frame(target.frame, sky.primary_cards, sky.table_cards)
    return replace(
        sky.with_cards(lambda cards: with_frame(target.frame, [], cards)[1]), primary_cards=primary, table_cards=table
    )


def _all_cards(sky: SkyMap) -> set[Card]:
    return {card for cards in (sky.primary_cards, sky.table_cards, *sky.further_tables.values()) for card in cards}
