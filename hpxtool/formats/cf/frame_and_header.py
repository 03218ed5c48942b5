"""Attributes for what CF cannot express: a celestial frame, and the cards of a FITS header.

Both are restored on reading.
"""

from dataclasses import replace
from typing import Any, get_args

from hpxtool.choices import Frame
from hpxtool.errors import InputError
from hpxtool.fits.cards import CARD_SIZE, Card, comment_cards, make_card, parse_cards
from hpxtool.fits.keywords import Keywords
from hpxtool.formats.arrays.variables import Attributes
from hpxtool.formats.read_options import ReadOptions
from hpxtool.headers.frames import described_frame, with_frame
from hpxtool.headers.image_cards import ALWAYS_WRITTEN
from hpxtool.headers.user_keywords import map_cards
from hpxtool.model.polarisation import convention_of_map
from hpxtool.model.skymap import SkyFrame, SkyMap

FRAME = "healpix_frame"
POLARISATION = "healpix_polcconv"
HEADERS = ("fits_primary_header", "fits_header")

_FRAME_DETAILS = {"RADESYS": "healpix_frame_system", "EQUINOX": "healpix_frame_equinox"}
FRAME_ATTRIBUTES = (FRAME, *_FRAME_DETAILS.values())

_MAX_COMMENT_LENGTH = 2000


def read_frame(owner: str, attributes: Attributes, options: ReadOptions) -> SkyFrame:
    """Return the frame from the options or the attributes. A dataset that states none is on the Earth."""
    stated = attributes.get(FRAME)
    if stated not in (None, "unknown", *get_args(Frame)) and not options.frame:
        raise InputError(
            f"{owner} has {FRAME} = {stated}, which is none of {', '.join(get_args(Frame))}. Pass --frame."
        )
    known = stated if stated in get_args(Frame) else None
    name = options.frame or known or options.default_frame or (None if stated else "earth")
    details = ((keyword, attributes.get(key)) for keyword, key in _FRAME_DETAILS.items())
    keywords = Keywords(owner, [make_card(key, str(value)) for key, value in details if value])
    options.check_frame(owner, known, keywords)
    return described_frame(name, keywords)


def frame_attributes(frame: SkyFrame) -> dict[str, Any]:
    """Return the attributes that state a frame. The Earth needs none, because CF assumes it."""
    values = () if frame.name == "earth" else (frame.name or "unknown", frame.system, frame.equinox)
    return {key: value for key, value in zip(FRAME_ATTRIBUTES, values, strict=False) if value}


def with_cards(sky: SkyMap, attributes: Attributes) -> SkyMap:
    """Give a map the FITS headers that are stored in `attributes`.

    If there are none, the attributes become comments.
    """
    primary, table = with_frame(sky.frame, *_cards_of(attributes))
    table += [card for card in sky.table_cards if card.keyword == "HISTORY"]
    bad_data = next((card.value for card in (*table, *primary) if card.keyword == "BAD_DATA"), None)
    return replace(
        sky, primary_cards=primary, table_cards=table, bad_data=bad_data if isinstance(bad_data, int | float) else None
    )


def convention_attributes(sky: SkyMap) -> dict[str, str]:
    """Return the sign convention of U, for a coordinate. xarray may drop the attributes that hold the headers."""
    return {POLARISATION: convention} if (convention := convention_of_map(sky)) else {}


def with_convention(sky: SkyMap, attributes: Attributes) -> SkyMap:
    """Restore the sign convention of U if the headers were lost."""
    if POLARISATION not in attributes or convention_of_map(sky):
        return sky
    return replace(sky, table_cards=[*sky.table_cards, make_card("POLCCONV", str(attributes[POLARISATION]))])


def card_attributes(sky: SkyMap, inherited: Attributes | None) -> dict[str, str]:
    """Return the attributes that store a map's headers. `inherited` are those of the input, if it was a dataset."""
    if inherited is None or any(key in inherited for key in HEADERS):
        table = [card for card in sky.table_cards if card.keyword not in ALWAYS_WRITTEN]
        return header_attributes(sky.primary_cards, table)
    history = " ".join(str(card.value) for card in sky.table_cards if card.keyword == "HISTORY")
    return {"history": f"{inherited.get('history', '')}\n{history}".strip()} if history else {}


def header_attributes(primary: list[Card], table: list[Card]) -> dict[str, str]:
    texts = ("\n".join(_lines(cards)) for cards in (primary, table))
    return {key: text for key, text in zip(HEADERS, texts, strict=True) if text}


def _cards_of(attributes: Attributes) -> tuple[list[Card], list[Card]]:
    if any(key in attributes for key in HEADERS):
        texts = (str(attributes.get(key, "")).encode().splitlines() for key in HEADERS)
        primary, table = (parse_cards(lines)[0] for lines in texts)
        return map_cards(primary, is_image=False), map_cards(table, is_image=False)
    plain = {key: value for key, value in attributes.items() if key not in ("coordinates", "dggs", "zarr_conventions")}
    lines = (f"{key}: {value}"[:_MAX_COMMENT_LENGTH] for key, value in plain.items() if not key.startswith("healpix_"))
    return [], [card for text in lines for line in text.splitlines() for card in comment_cards(line)]


def _lines(cards: list[Card]) -> list[str]:
    return [card.image[at : at + CARD_SIZE].rstrip() for card in cards for at in range(0, len(card.image), CARD_SIZE)]
