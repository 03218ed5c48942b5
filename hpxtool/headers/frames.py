"""Celestial frames, as tables and images name them."""

from typing import NamedTuple

from hpxtool.choices import Frame
from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.model.skymap import SkyFrame


class _Names(NamedTuple):
    letter: str
    axes: tuple[str, str]
    words: frozenset[str]


_FRAMES: dict[Frame, _Names] = {
    "galactic": _Names("G", ("GLON", "GLAT"), frozenset({"G", "GAL", "GALACTIC"})),
    "equatorial": _Names(
        "C",
        ("RA--", "DEC-"),
        frozenset({"C", "Q", "CEL", "CELESTIAL", "EQ", "EQU", "EQUATORIAL", "ICRS", "FK5", "FK4", "J2000"}),
    ),
    "ecliptic": _Names("E", ("ELON", "ELAT"), frozenset({"E", "ECL", "ECLIPTIC"})),
    "earth": _Names("TERRESTRIAL", ("TLON", "TLAT"), frozenset({"TERRESTRIAL", "GEOGRAPHIC"})),
}
_UNKNOWN_AXES = ("XLON", "XLAT")
_FRAME_KEYWORDS = ("COORDSYS", "SKYCOORD", "COORDTYP", "COORSYS", "COORD", "COORDS", "HIER_CRD")
_SYSTEM_KEYWORDS = ("RADESYS", "RADECSYS")
_EQUINOX_KEYWORDS = ("EQUINOX", "EPOCH")
_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E", "GAPPT")


def named_frame(keywords: Keywords, primary: Keywords) -> Frame | None:
    """The frame that a map's own header names or, if that is silent, the primary header."""
    named = frame_words(keywords) or frame_words(primary)
    frames = {frame for frame, names in _FRAMES.items() for word in named.values() if word.upper() in names.words}
    if len(frames) > 1:
        found = " and ".join(f"{keyword} = {word!r}" for keyword, word in named.items())
        raise InputError(f"{keywords.owner} has {found}, which contradict each other. Pass --frame.")
    return next(iter(frames), None)


def frame_words(keywords: Keywords) -> dict[str, str]:
    """What a header says of its frame. The HEALPix programs write 'unknown' to say nothing."""
    return {key: keywords.text(key) for key in _FRAME_KEYWORDS if keywords.word(key) not in ("", "UNKNOWN")}


def described_frame(name: Frame | None, keywords: Keywords) -> SkyFrame:
    """Add the reference system and the equinox that the header gives."""
    if name in (None, "galactic", "earth"):
        return SkyFrame(name)
    equinox = next(filter(None, (_year(keywords.word(key)) for key in _EQUINOX_KEYWORDS)), None)
    words = (keywords.word(key) for key in (*_SYSTEM_KEYWORDS, *_FRAME_KEYWORDS))
    system = next((word for word in words if word in _SYSTEMS), "")
    if not system and equinox not in (None, 2000):
        system = "FK4" if equinox and equinox < 1984 else "FK5"
    if system in ("", "ICRS"):
        return SkyFrame(name, "ICRS")
    return SkyFrame(name, system, equinox)


def axis_names(frame: Frame | None) -> tuple[str, str]:
    return _UNKNOWN_AXES if frame is None else _FRAMES[frame].axes


def frame_of_axis(longitude_name: str) -> Frame | None:
    return next((frame for frame, names in _FRAMES.items() if names.axes[0] == longitude_name), None)


def system_cards(frame: SkyFrame, key: str = "") -> list[Card]:
    cards = [make_card(f"RADESYS{key}", frame.system, "reference system")] if frame.system else []
    return cards + ([make_card(f"EQUINOX{key}", frame.equinox)] if frame.equinox else [])


def with_frame(frame: SkyFrame, primary: list[Card], table: list[Card]) -> tuple[list[Card], list[Card]]:
    """The two headers of a table, changed no more than it takes for both to agree with `frame`."""
    if frame.name is None:
        return primary, table
    names = _FRAMES[frame.name]
    others = {word for other in _FRAMES.values() for word in other.words} - names.words

    def corrected(card: Card) -> Card:
        # Only COORDSYS is sure to mean a frame whatever it says.
        word = str(card.value).strip().upper()
        is_false = word not in names.words if card.keyword == "COORDSYS" else word in others
        return (
            make_card(card.keyword, names.letter, card.comment)
            if card.keyword in _FRAME_KEYWORDS and is_false
            else card
        )

    primary, table = list(map(corrected, primary)), list(map(corrected, table))
    if not any(card.keyword == "COORDSYS" for card in table):
        table.insert(0, make_card("COORDSYS", names.letter, frame.name))
    if described_frame(frame.name, Keywords("The map", table, Keywords("The map", primary))) != frame:
        outdated = (*_SYSTEM_KEYWORDS, *_EQUINOX_KEYWORDS)
        primary, table = ([card for card in cards if card.keyword not in outdated] for cards in (primary, table))
        table += system_cards(frame)
    return primary, table


def _year(text: str) -> float | None:
    try:
        year = float(text.lstrip("JB"))
    except ValueError:
        return None
    # EPOCH sometimes holds a date of another kind.
    return year if 1800 <= year <= 2200 else None
