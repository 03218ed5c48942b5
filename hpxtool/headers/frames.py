"""Reading and writing the coordinate frame: COORDSYS and its variants in tables, CTYPE in images, RADESYS in both."""

from dataclasses import replace
from typing import NamedTuple

from hpxtool.choices import Frame, FrameName
from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.geometry.ellipsoid import Ellipsoid
from hpxtool.model.skymap import SkyFrame, SkyMap


class _FrameNames(NamedTuple):
    coordsys: str
    """The value of COORDSYS that hpxtool writes."""
    axes: tuple[str, str]
    """The first four letters of CTYPE for the longitude and the latitude."""
    spellings: frozenset[str]
    """The values of COORDSYS that hpxtool reads as this frame."""


_FRAMES: dict[Frame, _FrameNames] = {
    "galactic": _FrameNames("G", ("GLON", "GLAT"), frozenset({"G", "GAL", "GALACTIC"})),
    "equatorial": _FrameNames(
        "C",
        ("RA--", "DEC-"),
        frozenset({"C", "Q", "CEL", "CELESTIAL", "EQ", "EQU", "EQUATORIAL", "ICRS", "FK5", "FK4", "J2000"}),
    ),
    "ecliptic": _FrameNames("E", ("ELON", "ELAT"), frozenset({"E", "ECL", "ECLIPTIC"})),
    "earth": _FrameNames("TERRESTRIAL", ("TLON", "TLAT"), frozenset({"TERRESTRIAL", "GEOGRAPHIC"})),
}
_UNKNOWN_FRAME_AXES = ("XLON", "XLAT")
_FRAME_KEYWORDS = ("COORDSYS", "SKYCOORD", "COORDTYP", "COORSYS", "COORD", "COORDS", "HIER_CRD")
_SYSTEM_KEYWORDS = ("RADESYS", "RADECSYS")
_EQUINOX_KEYWORDS = ("EQUINOX", "EPOCH")
_ELLIPSOID_KEYWORDS = ("HPXELLA", "HPXELLF", "HPXELLN")
_REFERENCE_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E", "GAPPT")

EQUATORIAL_SYSTEMS: dict[FrameName, SkyFrame] = {
    "icrs": SkyFrame("equatorial", "ICRS"),
    "fk5": SkyFrame("equatorial", "FK5", 2000.0),
    "fk4": SkyFrame("equatorial", "FK4", 1950.0),
}


def named_frame(keywords: Keywords, primary: Keywords) -> Frame | None:
    """Return the frame that a table's header names. If it has no frame keyword, use the primary header."""
    stated = frame_words(keywords) or frame_words(primary)
    words = {word.upper() for word in stated.values()}
    frames = [frame for frame, names in _FRAMES.items() if words & names.spellings]
    if len(frames) > 1:
        cards = " and ".join(f"{keyword} = {word!r}" for keyword, word in stated.items())
        raise InputError(f"{keywords.owner} has {cards}, which contradict each other. Pass --frame.")
    return frames[0] if frames else None


def frame_words(keywords: Keywords) -> dict[str, str]:
    """Return a header's frame keywords and their values. The value 'unknown', from the HEALPix programs, is skipped."""
    return {key: keywords.text(key) for key in _FRAME_KEYWORDS if keywords.word(key) not in ("", "UNKNOWN")}


def described_frame(name: FrameName | None, keywords: Keywords) -> SkyFrame:
    """Return the frame `name`. The header gives the reference system and the equinox, unless the name does."""
    if name == "icrs" or name == "fk5" or name == "fk4":
        return EQUATORIAL_SYSTEMS[name]
    if name == "earth" and all(keywords.real(keyword, 0) > 1 for keyword in _ELLIPSOID_KEYWORDS[:2]):
        size, flattening, title = _ELLIPSOID_KEYWORDS
        return SkyFrame(
            name, ellipsoid=Ellipsoid(keywords.real(size, 0), keywords.real(flattening, 0), keywords.text(title))
        )
    if name in (None, "galactic", "earth"):
        return SkyFrame(name)
    system, equinox = stated_system(keywords)
    return SkyFrame(name, "ICRS") if system in ("", "ICRS") else SkyFrame(name, system, equinox)


def stated_system(keywords: Keywords) -> tuple[str, float | None]:
    """Return the reference system that a header names or that its equinox implies, or "", and the equinox."""
    equinox = next(filter(None, (_parse_equinox(keywords.word(key)) for key in _EQUINOX_KEYWORDS)), None)
    words = (keywords.word(key) for key in (*_SYSTEM_KEYWORDS, *_FRAME_KEYWORDS))
    system = next((word for word in words if word in _REFERENCE_SYSTEMS), "")
    if not system and equinox not in (None, 2000):
        system = "FK4" if equinox and equinox < 1984 else "FK5"
    return system, equinox


def _parse_equinox(text: str) -> float | None:
    try:
        year = float(text.lstrip("JB"))
    except ValueError:
        return None
    # EPOCH sometimes holds a date of another kind.
    return year if 1800 <= year <= 2200 else None


def normalised_system_cards(keywords: Keywords, primary: Keywords) -> tuple[list[Card], list[str]]:
    """Return an image's RADESYS and EQUINOX in the only spelling that wcslib reads, and notes on any doubts."""
    owner, notes = keywords.owner, []
    stated, in_primary = (
        {key: each.text(key) for key in (*_SYSTEM_KEYWORDS, *_EQUINOX_KEYWORDS) if key in each}
        for each in (keywords, primary)
    )
    if keywords.word("INHERIT") == "TRUE":
        stated = in_primary | stated
    elif not stated and described_frame("equatorial", primary).equinox not in (None, 2000):
        notes.append(
            f"{owner} gives an equinox only in its primary header, and has no INHERIT = T, so ICRS was assumed."
        )
    cards = []
    if keyword := next((key for key in _SYSTEM_KEYWORDS if key in stated), None):
        if stated[keyword].upper() in _REFERENCE_SYSTEMS:
            cards.append(make_card("RADESYS", stated[keyword].upper()))
        else:
            notes.append(
                f"{owner} has {keyword} = {stated[keyword]!r}, which is unknown. EQUINOX decides the reference system "
                "instead, and without that it is ICRS."
            )
    if equinox := next(filter(None, (_parse_equinox(stated.get(key, "").upper()) for key in _EQUINOX_KEYWORDS)), None):
        cards.append(make_card("EQUINOX", equinox))
    elif "EQUINOX" in stated:
        notes.append(f"Ignored EQUINOX = {stated['EQUINOX']!r} in {owner}, which is not a year from 1800 to 2200.")
    return cards, notes


def axis_names(frame: Frame | None) -> tuple[str, str]:
    """Return the first four letters of CTYPE for the longitude and the latitude, such as GLON and GLAT."""
    return _UNKNOWN_FRAME_AXES if frame is None else _FRAMES[frame].axes


def frame_of_axis(longitude_name: str) -> Frame | None:
    """Return the frame whose longitude has this name in CTYPE, such as GLON."""
    return next((frame for frame, names in _FRAMES.items() if names.axes[0] == longitude_name), None)


def system_cards(frame: SkyFrame, key: str = "") -> list[Card]:
    """Return RADESYS, EQUINOX and the ellipsoid, as far as the frame has them. `key` is an alternate WCS's letter."""
    if frame.ellipsoid:
        return [] if key else ellipsoid_cards(frame)
    cards = [make_card(f"RADESYS{key}", frame.system, "reference system")] if frame.system else []
    return cards + ([make_card(f"EQUINOX{key}", frame.equinox)] if frame.equinox else [])


def ellipsoid_cards(frame: SkyFrame) -> list[Card]:
    """Return the cards that record the frame's ellipsoid, if it has one."""
    if (ellipsoid := frame.ellipsoid) is None:
        return []
    size, flattening, title = _ELLIPSOID_KEYWORDS
    return [
        make_card(size, float(ellipsoid.semi_major_axis), "[m] latitudes are authalic on this ellipsoid"),
        make_card(flattening, float(ellipsoid.inverse_flattening), "its inverse flattening"),
        *([make_card(title, ellipsoid.name, "its name")] if ellipsoid.name else []),
    ]


def with_frame(frame: SkyFrame, primary: list[Card], table: list[Card]) -> tuple[list[Card], list[Card]]:
    """Return a map's primary and table headers, with the fewest changes that make both agree with `frame`."""
    if frame.name is None:
        return primary, table
    names = _FRAMES[frame.name]
    other_spellings = {word for other in _FRAMES.values() for word in other.spellings} - names.spellings
    described = described_frame(frame.name, Keywords("The map", table, Keywords("The map", primary)))
    # A frame keyword can name a system too, as in COORDSYS = 'ICRS'.
    other_systems = set(_REFERENCE_SYSTEMS) - {frame.system} if described.system != frame.system else set()

    def correct_card(card: Card) -> Card:
        # COORDSYS always names a frame. The other keywords may mean something else, unless their value is a frame.
        word = str(card.value).strip().upper()
        is_wrong = word not in names.spellings if card.keyword == "COORDSYS" else word in other_spellings
        if card.keyword in _FRAME_KEYWORDS and (is_wrong or word in other_systems):
            return make_card(card.keyword, names.coordsys, card.comment)
        return card

    primary, table = list(map(correct_card, primary)), list(map(correct_card, table))
    if not any(card.keyword == "COORDSYS" for card in table):
        table.insert(0, make_card("COORDSYS", names.coordsys, frame.name))
    if described_frame(frame.name, Keywords("The map", table, Keywords("The map", primary))) != frame:
        outdated = _ELLIPSOID_KEYWORDS + (() if frame.ellipsoid else (*_SYSTEM_KEYWORDS, *_EQUINOX_KEYWORDS))
        primary, table = ([card for card in cards if card.keyword not in outdated] for cards in (primary, table))
        table += system_cards(frame)
    return primary, table


def relabelled(sky: SkyMap, frame: SkyFrame) -> SkyMap:
    """Return the same values as a map in `frame`, with headers that say so."""
    primary, table = with_frame(frame, sky.primary_cards, sky.table_cards)
    further = {name: with_frame(frame, primary, cards)[1] for name, cards in sky.further_tables.items()}
    return replace(sky, frame=frame, primary_cards=primary, table_cards=table, further_tables=further)
