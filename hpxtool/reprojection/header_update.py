"""Updating or removing the user's keywords and tables that describe the old grid or the old frame."""

import re
from dataclasses import replace

import numpy as np

from hpxtool.errors import warn
from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.tables import DTYPES, row_layout
from hpxtool.headers.frames import with_frame
from hpxtool.model.skymap import AuxiliaryTable, SkyMap
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.frames import Rotation
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.steps.nside import update_resolution_cards
from hpxtool.types import Array

# These give the area of an image's pixels, and the disc that a gamma-ray map covers.
_OF_ANY_GRID = re.compile(r"PIXAR_SR|PIXAR_A2|HPX_REG")
# These give the scale, the shape or the orientation of an image, or sections of its pixels.
_OF_AN_IMAGE = re.compile(
    r"PIX(EL)?_?(SIZE|SCALE?|AREA)\d?|(PXSCAL|SECPIX)\d?|ORIENTAT|WCSSHAPE|LTV\d|LTM\d_\d|(DATA|TRIM|BIAS)SEC"
)
_WIDEST_FIELD = 30  # degrees: across a wider image, no one angle between the two norths is right


def update_header(sky: SkyMap, source: PixelGrid, target: PixelGrid, rotation: Rotation) -> SkyMap:
    """Return the map with the keywords that are right on the grid `target`."""
    outdated: set[Card] = set()
    if not isinstance(source, HealpixGrid):
        outdated = {card for card in _all_cards(sky) if _OF_AN_IMAGE.fullmatch(card.keyword)}
    elif isinstance(target, HealpixGrid):
        sky = update_resolution_cards(sky, target.nside)
    else:
        # An image has no nside, so the cards that depend on the nside are removed.
        outdated = _all_cards(sky) - _all_cards(update_resolution_cards(sky, 2 * sky.nside))
    sky = sky.with_cards(
        lambda cards: [each for each in cards if each not in outdated and not _OF_ANY_GRID.fullmatch(each.keyword)]
    )
    _check_beam(sky, source, target)
    if rotation and sky.frame.name != "earth":
        sky = _with_rotated_beam(sky, _change_of_position_angle(source, target, rotation))
    if not rotation and isinstance(source, HealpixGrid):
        return sky
    primary, table = with_frame(target.frame, sky.primary_cards, sky.table_cards)
    return replace(
        sky.with_cards(lambda cards: with_frame(target.frame, [], cards)[1]), primary_cards=primary, table_cards=table
    )


def _all_cards(sky: SkyMap) -> set[Card]:
    return {card for cards in (sky.primary_cards, sky.table_cards, *sky.further_tables.values()) for card in cards}


def _check_beam(sky: SkyMap, source: PixelGrid, target: PixelGrid) -> None:
    """Warn if the new pixels blur the beam. BMAJ and BMIN must stay all the same, because they define Jy/beam."""
    widths = [_number(card) for card in _all_cards(sky) if card.keyword in ("BMAJ", "BMIN")]
    narrowest = min((width for width in widths if width > 0), default=np.inf)
    if target.pixel_size > max(narrowest, 1.1 * source.pixel_size):
        warn(
            f"The output's pixels ({round(target.pixel_size * 3600, 2):g} arcsec) are larger than the beam "
            f"({round(narrowest * 3600, 2):g} arcsec), so the peak of a source is no longer its flux. BMAJ and "
            "BMIN still define the unit, but not the resolution."
        )


def _number(card: Card) -> float:
    return card.value if isinstance(card.value, int | float) else np.nan


def _change_of_position_angle(source: PixelGrid, target: PixelGrid, rotation: Rotation) -> float:
    """Return the degrees to add to a position angle at the centre of the field, or NaN if there is no such field."""
    for grid, to_source in ((source, Rotation(source.frame, source.frame)), (target, rotation.inverse)):
        if isinstance(grid, WcsGrid) and max(grid.shape) * grid.pixel_size <= _WIDEST_FIELD:
            centre = to_source(grid.directions(*(np.array([side / 2]) for side in grid.shape)))
            cosine, sine = rotation.qu_factors(centre, "IAU")
            return float(np.degrees(np.arctan2(sine, cosine)).item() / 2)
    return np.nan


def _with_rotated_beam(sky: SkyMap, change: float) -> SkyMap:
    """Add `change` to BPA, in the header and in a table of beams. If it is NaN, remove those."""

    def updated(cards: list[Card]) -> list[Card]:
        kept = []
        for card in cards:
            if card.keyword != "BPA":
                kept.append(card)
            elif np.isfinite(angle := _wrapped(_number(card) + change)):
                kept.append(make_card("BPA", round(float(angle), 6), card.comment))
        return kept

    tables = [
        _rotated_beams(table, change) if table.name.upper() == "BEAMS" else table for table in sky.auxiliary_tables
    ]
    if np.isnan(change) and any(card.keyword == "BPA" for card in _all_cards(sky)):
        sky = sky.with_notes("Left out BPA, because the direction of north changes by different angles across the sky.")
    return replace(sky.with_cards(updated), auxiliary_tables=tables)


def _rotated_beams(table: AuxiliaryTable, change: float) -> AuxiliaryTable:
    if table.keywords.word("XTENSION") != "BINTABLE" or table.keywords.count("PCOUNT", 0):
        return table
    rows = table.rows()
    for column in row_layout(table.keywords):
        if column.name.upper() == "BPA" and column.code in "ED":
            dtype = DTYPES[column.code]
            angles = rows[:, column.offset : column.offset + dtype.itemsize].view(dtype)
            angles[...] = _wrapped(angles + change)
    return table.with_rows(rows)


def _wrapped(angle: float | Array) -> float | Array:
    """Return the same axis of an ellipse, as an angle from -90 to 90 degrees."""
    return (angle + 90) % 180 - 90
