"""Preserving the user's header cards when a table becomes an image, and restoring them afterwards.

A map has several headers (the primary header, its table's, those of any further tables, and each column's own
keywords), but an image has only one. Two kinds of card record where each card came from:

- A marker card (HPXPRIM, HPXTABLE or HPXFn) says which header the cards after it belong to.
- A card that would mislead in an image, such as NSIDE or a stray CRVAL1, or that would repeat a keyword, is *escaped*
  as a pair. HPXKn names its header and keyword, and HPXVn is the card itself:

      HPXK1   = 'PRIMARY NSIDE'
      HPXV1   =                 2048

HPXADDED lists the standard keywords that hpxtool added to the image, so that they are not taken for the user's.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

from hpxtool.errors import InputError
from hpxtool.fits.cards import COMMENTARY, Card, make_card
from hpxtool.headers.dates import EPOCH_KEYWORDS
from hpxtool.limits import MAX_PRESERVED_KEYWORDS

UserCards = dict[str, list[Card]]
"""Cards by their origin: PRIMARY, TABLE, FURTHER n (the nth further table) or COLUMN n (an HDU's nth column record)."""

_STRUCTURE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|GROUPS|BLOCKED|TFIELDS|THEAP|CHECKSUM|DATASUM|LONGSTRN"
)
_COMPRESSION = re.compile(
    r"Z(IMAGE|CMPTYPE|BITPIX|NAXIS\d*|TILE\d+|NAME\d+|VAL\d+|MASKCMP|QUANTIZ|DITHER0|SIMPLE|TENSION|EXTEND"
    r"|BLOCKED|[PG]COUNT|HECKSUM|DATASUM|BLANK|SCALE|ZERO)"
)
COLUMN_KEYWORD = re.compile(
    r"(TTYPE|TFORM|TUNIT|TSCAL|TZERO|TNULL|TDISP|TDIM|TBCOL|TLMIN|TLMAX|TDMIN|TDMAX|TCOMM|TUCD|TUTYP|TDESC"
    r"|TCTYP|TCUNI|TCRPX|TCRVL|TCDLT|TCROT)(\d+)"
)
_IMAGE_VALUES = re.compile(r"BSCALE|BZERO|BLANK|BUNIT|DATAMIN|DATAMAX")
_WCS = re.compile(
    r"((CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA|CNAME|CRDER|CSYER|CPDIS|CQDIS)\d+|(PC|CD|PV|PS)\d+_\d+"
    r"|WCSAXES|WCSNAME|LONPOLE|LATPOLE)[A-Z]?|(PC|CD)\d{6}|PROJP\d+|[AB]P?_(ORDER|\d+_\d+)"
)
# Old spellings of the matrix, distortions of every kind, and the plate solutions of the Digitized Sky Survey.
_OTHER_WCS = re.compile(
    r"(PC|CD)0\d_?\d+|(PC|CD)\d_0\d|WAT\d_\d+|WCSDIM|[AB]_DMAX|D[PQ]\d[A-Z]?|(C[PQ]ERR|D2IM(DIS|ERR)?)\d*[A-Z]?|DVERR[A-Z]?"
    r"|AXISCORR|D2IMEXT|NPOLEXT|PLT(RA[HMS]|DEC([DMS]|SN)|SCALE)|[XY]PIXELSZ|CNPIX[12]|PPO\d|AMD[XY]\d+"
)
# Names, errors and alternate descriptions, which a position does not depend on.
_WCS_REMARK = re.compile(r"(CNAME|CRDER|CSYER)\d+|WCSAXES.?|WCSNAME.?|.*\d[A-Z]|(LONPOLE|LATPOLE|RADESYS|EQUINOX)[A-Z]")
_REFERENCE_SYSTEM = re.compile(r"(RADESYS|EQUINOX)[A-Z]?|RADECSYS|EPOCH")
_HDU_IDENTITY = re.compile(r"EXTNAME|EXTVER|EXTLEVEL|HDUNAME|HDUVER|HDULEVEL|INHERIT")
_HEALPIX = re.compile(
    r"PIXTYPE|ORDERING|NSIDE|ORDER|NEST|NESTED|NPIX|FIRSTPIX|LASTPIX|INDXSCHM|GRAIN|OBS_NPIX|BAD_DATA|HPX_\w+"
)
_HPXTOOL = re.compile(r"HPX[A-Z]+\d*|PIXAR_SR")
_DESCRIBES_IMAGE = re.compile(
    "|".join(f"(?:{keywords.pattern})" for keywords in (_HPXTOOL, _WCS, _REFERENCE_SYSTEM, _HDU_IDENTITY))
)

_MARKER_BY_ORIGIN = {"PRIMARY": "HPXPRIM", "TABLE": "HPXTABLE"}
_ORIGIN_BY_MARKER = {marker: origin for origin, marker in _MARKER_BY_ORIGIN.items()}
_FURTHER_MARKER = re.compile(r"HPXF(\d+)")
_ESCAPE_LABEL = re.compile(r"(?P<origin>PRIMARY|TABLE|(?:COLUMN|FURTHER) \d+) (?P<keyword>[A-Z0-9_-]{1,8})")


def map_cards(cards: list[Card], *, is_image: bool) -> list[Card]:
    """Return the cards of a header, without those that describe how its data or columns are stored."""
    storage = (_STRUCTURE, COLUMN_KEYWORD) + ((_COMPRESSION, _IMAGE_VALUES) if is_image else ())
    return [card for card in cards if not _matches(card, *storage)]


def cards_for_image(user_cards: UserCards, added: Sequence[str] = ()) -> list[Card]:
    """Return the user's cards as they stand in an image header, which already has the keywords in `added`."""
    taken = {keyword for keyword in added if not _DESCRIBES_IMAGE.fullmatch(keyword)}
    header = [make_card("HPXADDED", " ".join(sorted(taken)), "not from the map's header")] if taken else []
    if "MJDREF" in taken:  # the map's own epoch, in any of its spellings, would displace that of the time axis
        taken.update(EPOCH_KEYWORDS)
    # Where both headers have a keyword, the primary header's card is the one that is escaped.
    table_keywords = {card.keyword for card in user_cards.get("TABLE", [])}
    escaped = 0
    for origin, cards in user_cards.items():
        if origin in _MARKER_BY_ORIGIN:
            header.append(make_card(_MARKER_BY_ORIGIN[origin], True, f"the map's {origin.lower()} header follows"))
        elif origin.startswith("FURTHER"):
            header.append(make_card(f"HPXF{origin.split()[1]}", True, "the header of a further table follows"))
        for card in cards:
            keyword = card.keyword
            is_repeat = keyword in taken or (origin == "PRIMARY" and keyword in table_keywords)
            is_safe = origin in _MARKER_BY_ORIGIN and not is_repeat and not _would_mislead(card)
            if is_safe or keyword in COMMENTARY or card.is_hierarch:
                taken.add(keyword)
                header.append(card)
            else:
                escaped += 1
                header.append(make_card(f"HPXK{escaped}", f"{origin} {keyword}", "the next card's place and keyword"))
                header.append(card.renamed(f"HPXV{escaped}"))
    if escaped > MAX_PRESERVED_KEYWORDS:
        raise InputError(
            f"The map has more than the {MAX_PRESERVED_KEYWORDS} keywords that an image can preserve. "
            "Choose fewer columns with --column."
        )
    return header


def cards_from_image(cards: list[Card]) -> UserCards:
    """Return the user's cards in any image header. Cards that follow no marker belong to the table."""
    user_cards: UserCards = defaultdict(list)
    values = {card.keyword: str(card.value) for card in cards}
    origin, added = "TABLE", values.get("HPXADDED", "").split()
    for card in map_cards(cards, is_image=True):
        keyword = card.keyword
        further = _FURTHER_MARKER.fullmatch(keyword)
        origin = f"FURTHER {further[1]}" if further else _ORIGIN_BY_MARKER.get(keyword, origin)
        if keyword.startswith("HPXV") and (label := _ESCAPE_LABEL.fullmatch(values.get(f"HPXK{keyword[4:]}", ""))):
            user_cards[label["origin"]].append(card.renamed(label["keyword"]))
        elif not _matches(card, _DESCRIBES_IMAGE) and keyword not in added:
            user_cards[origin].append(card)
    return user_cards


def is_reference_system(card: Card) -> bool:
    return _matches(card, _REFERENCE_SYSTEM)


def is_wcs_card(card: Card) -> bool:
    """Return whether a card belongs to an image's WCS, and so must never be copied to an output on another grid."""
    return _matches(card, _WCS, _OTHER_WCS, _REFERENCE_SYSTEM)


def defines_positions(card: Card) -> bool:
    """Return whether the positions of an image's pixels may depend on a card."""
    return is_wcs_card(card) and not _matches(card, _WCS_REMARK)


def without_stale_wcs(cards: list[Card]) -> list[Card]:
    """Remove the cards of an input's WCS that version 0.2 copied to its output along with the user's cards."""
    start = next((at for at, card in enumerate(cards) if card.keyword in _ORIGIN_BY_MARKER), len(cards))
    return cards[:start] + [card for card in cards[start:] if not _matches(card, _OTHER_WCS)]


def _would_mislead(card: Card) -> bool:
    """Return whether other programs would misread an image that had this card."""
    if card.keyword == "OBJECT":
        return str(card.value).strip().upper() in ("FULLSKY", "PARTIAL")
    return _matches(card, _COMPRESSION, _IMAGE_VALUES, _HEALPIX, _DESCRIBES_IMAGE, _OTHER_WCS)


def _matches(card: Card, *patterns: re.Pattern[str]) -> bool:
    return not card.is_hierarch and any(pattern.fullmatch(card.keyword) for pattern in patterns)
