"""The user's keywords on their way from a table to an image and back.

In the image they follow marker cards that say which header they came from. A card that would mislead
there, or would repeat a keyword, is *stowed*: HPXKn says what it was, and HPXVn is the card itself.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

from hpxtool.errors import InputError
from hpxtool.fits.cards import COMMENTARY, Card, make_card
from hpxtool.headers.dates import EPOCH_KEYWORDS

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
_SYSTEM = re.compile(r"(RADESYS|EQUINOX)[A-Z]?|RADECSYS|EPOCH")
_IDENTITY = re.compile(r"EXTNAME|EXTVER|EXTLEVEL|HDUNAME|HDUVER|HDULEVEL|INHERIT")
_HEALPIX = re.compile(
    r"PIXTYPE|ORDERING|NSIDE|ORDER|NEST|NESTED|NPIX|FIRSTPIX|LASTPIX|INDXSCHM|GRAIN|OBS_NPIX|BAD_DATA|HPX_\w+"
)
_OURS = re.compile(r"HPX[A-Z]+\d*|PIXAR_SR")
_IMAGES_OWN = re.compile("|".join(f"(?:{each.pattern})" for each in (_OURS, _WCS, _SYSTEM, _IDENTITY)))
_MOST_STOWED = 9999  # what the keywords have room to number
_LABEL = re.compile(r"(PRIMARY|TABLE|(?:COLUMN|FURTHER) \d+) ([A-Z0-9_-]{1,8})")
_MARKERS = {"HPXPRIM": "PRIMARY", "HPXTABLE": "TABLE"}
_FURTHER_MARKER = re.compile(r"HPXF(\d+)")

# Cards by where they belong: PRIMARY, TABLE, FURTHER n for the map's nth further table, or COLUMN n for the nth
# column record of an image HDU.
Luggage = dict[str, list[Card]]


def map_cards(cards: list[Card], *, is_image: bool) -> list[Card]:
    """The cards of a map's header that are the user's, rather than a description of its bytes or columns."""
    describing = (_STRUCTURE, COLUMN_KEYWORD) + ((_COMPRESSION, _IMAGE_VALUES) if is_image else ())
    return [card for card in cards if not _matches(card, *describing)]


def cards_for_image(luggage: Luggage, added: Sequence[str] = ()) -> list[Card]:
    """The cards for an image header. `added` are keywords that the header has already, which must not go back."""
    taken = {keyword for keyword in added if not _IMAGES_OWN.fullmatch(keyword)}
    packed = [make_card("HPXADDED", " ".join(sorted(taken)), "not from the map's header")] if taken else []
    if "MJDREF" in taken:  # the map's own epoch, in any of its spellings, would displace that of the time axis
        taken.update(EPOCH_KEYWORDS)
    count = 0
    # Where both headers have a keyword, the table's value stands under its own name.
    in_table = {card.keyword for card in luggage.get("TABLE", [])}
    for place, cards in luggage.items():
        for marker in (keyword for keyword, marked in _MARKERS.items() if marked == place):
            packed.append(make_card(marker, True, f"the map's {place.lower()} header follows"))
        if place.startswith("FURTHER"):
            packed.append(make_card(f"HPXF{place.split()[1]}", True, "the header of a further table follows"))
        for card in cards:
            keyword = card.keyword
            is_repeat = keyword in taken or (place == "PRIMARY" and keyword in in_table)
            may_stand = place in _MARKERS.values() and not is_repeat and not _misleads(card)
            if may_stand or keyword in COMMENTARY or card.is_hierarch:
                taken.add(keyword)
                packed.append(card)
            else:
                count += 1
                packed.append(make_card(f"HPXK{count}", f"{place} {keyword}", "the next card's place and keyword"))
                packed.append(card.renamed(f"HPXV{count}"))
    if count > _MOST_STOWED:
        raise InputError(f"The map has more than the {_MOST_STOWED} keywords that an image can stow. Use --column.")
    return packed


def cards_from_image(cards: list[Card]) -> Luggage:
    """The user's cards of any image header. Those that follow no marker belong to the table."""
    luggage: Luggage = defaultdict(list)
    labels = {card.keyword: str(card.value) for card in cards}
    place, added = "TABLE", labels.get("HPXADDED", "").split()
    for card in map_cards(cards, is_image=True):
        keyword = card.keyword
        further = _FURTHER_MARKER.fullmatch(keyword)
        place = f"FURTHER {further[1]}" if further else _MARKERS.get(keyword, place)
        if keyword.startswith("HPXV") and (label := _LABEL.fullmatch(labels.get(f"HPXK{keyword[4:]}", ""))):
            luggage[label[1]].append(card.renamed(label[2]))
        elif not _matches(card, _IMAGES_OWN) and keyword not in added:
            luggage[place].append(card)
    return luggage


def _misleads(card: Card) -> bool:
    if card.keyword == "OBJECT":
        return str(card.value).strip().upper() in ("FULLSKY", "PARTIAL")
    return _matches(card, _COMPRESSION, _IMAGE_VALUES, _HEALPIX, _IMAGES_OWN)


def _matches(card: Card, *patterns: re.Pattern[str]) -> bool:
    return not card.is_hierarch and _is_among(card.keyword, patterns)


@lru_cache(maxsize=1024)  # every HDU of a file has much the same keywords
def _is_among(keyword: str, patterns: tuple[re.Pattern[str], ...]) -> bool:
    return any(pattern.fullmatch(keyword) for pattern in patterns)
