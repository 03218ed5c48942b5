"""Reading the WCS of any image with `astropy.wcs`, which gets the whole header and the HDUs that the header refers to.

Only spellings that astropy would silently ignore are corrected first.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.cards import BLOCK_SIZE, COMMENTARY, EMPTY_PRIMARY, Card, cards_of, format_header, make_card
from hpxtool.fits.hdus import Hdu, is_empty
from hpxtool.fits.keywords import Keywords
from hpxtool.headers.frames import described_frame, frame_of_axis, normalised_system_cards
from hpxtool.headers.user_keywords import is_reference_system, without_stale_wcs
from hpxtool.model.skymap import AuxiliaryTable, SkyFrame

_LONGITUDE, _LATITUDE = re.compile(r"(RA|.LON|..LN)(-.*)?"), re.compile(r"(DEC|.LAT|..LT)(-.*)?")
_WITH_PROJECTION = re.compile(r"(RA--|DEC-|.LON|.LAT|..LN|..LT)-[A-Z]{3}.*")
_OF_ONE_AXIS = re.compile(r"(?:CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)(\d+)|P[VS](\d+)_\d+|(?:PC|CD)(\d+)_0*\3")
_NUMERIC = re.compile(r"(CRPIX|CRVAL|CDELT|CROTA)\d+|(PC|CD|PV)[\d_]+|LONPOLE|LATPOLE")
_STRUCTURE = re.compile(r"NAXIS\d*|WCSAXES")
_LOOKUP_EXTENSIONS = ("WCSDVARR", "D2IMARR")
WCS_AXIS_NUMBERS = range(1, 10)


@dataclass(frozen=True)
class CelestialWcs:
    """The part of an image's WCS that gives positions on the sky."""

    wcs: Any
    """An `astropy.wcs.WCS` with two axes."""
    axes: tuple[int, int]
    """The FITS numbers of those two axes."""
    cards: list[Card]
    """The header from which astropy read it."""
    extensions: list[AuxiliaryTable] = field(default_factory=list)
    """The lookup tables of its distortions."""
    notes: list[str] = field(default_factory=list)


def celestial_axes(keywords: Keywords) -> list[int]:
    """Return the numbers of the axes that are meant to be a longitude and a latitude, even if they are misspelt."""
    types = {number: keywords.word(f"CTYPE{number}") for number in WCS_AXIS_NUMBERS}
    found = [number for number, ctype in types.items() if _LONGITUDE.fullmatch(ctype) or _LATITUDE.fullmatch(ctype)]
    if len(found) > 1 or any(_WITH_PROJECTION.fullmatch(types[number]) for number in found):
        return found
    # The plate solution of the Digitized Sky Survey needs no other WCS.
    return [1, 2] if "PLTRAH" in keywords and "AMDX1" in keywords else []


def is_sky_image(hdu: Hdu) -> bool:
    return hdu.is_image and len(hdu.axes) > 1 and not is_empty(hdu) and bool(celestial_axes(hdu.keywords))


def read_celestial_wcs(keywords: Keywords, hdus: Sequence[Hdu] = ()) -> CelestialWcs:
    """Read the celestial WCS of a header. `hdus` are those of its file."""
    owner, axes = keywords.owner, celestial_axes(keywords)
    if len(axes) != 2:
        found = ", ".join(repr(keywords.text(f"CTYPE{number}")) for number in range(1, max([2, *axes]) + 1))
        raise InputError(f"{owner} has the axes {found}, but exactly two must be a celestial pair.")
    if not any(re.match(r"(CD|PC)\d|CDELT\d", card.keyword) for card in keywords.cards) and "AMDX1" not in keywords:
        raise InputError(f"{owner} has no CDELT, PC or CD card, so the size of its pixels is unknown.")
    system_cards, notes = normalised_system_cards(keywords, hdus[0].keywords if hdus else keywords)
    cards = [make_card("NAXIS", axes[1]), *cards_of_sky_axes(keywords, axes), *system_cards]
    uses_lookup = any(str(card.value).strip().upper() == "LOOKUP" or card.keyword == "AXISCORR" for card in cards)
    extensions = [AuxiliaryTable.of(hdu) for hdu in hdus if uses_lookup and hdu.name.upper() in _LOOKUP_EXTENSIONS]
    wcs = parse_celestial_wcs(owner, cards, extensions, axes)
    if frame_of_wcs(wcs).name not in ("equatorial", "ecliptic"):
        notes = []
    if wcs.sip is not None and not all(ctype.endswith("-SIP") for ctype in wcs.wcs.ctype):
        notes.append(
            f"{owner} has SIP coefficients, but no -SIP in its CTYPE. They were applied, as in astropy. If the image "
            "was drizzled they are outdated, so remove A_ORDER and B_ORDER."
        )
    return CelestialWcs(wcs, (axes[0], axes[1]), cards, extensions, notes)


def cards_of_sky_axes(keywords: Keywords, axes: list[int]) -> Iterator[Card]:
    """Yield the cards for astropy. Those of other axes are left out, so that a faulty one cannot cause an error."""
    for card in without_stale_wcs(keywords.cards):
        keyword, of_axis = card.keyword, _OF_ONE_AXIS.fullmatch(card.keyword)
        if keyword in COMMENTARY or card.is_hierarch or _STRUCTURE.fullmatch(keyword) or is_reference_system(card):
            continue
        if of_axis and int(of_axis[1] or of_axis[2] or of_axis[3]) not in axes:
            continue
        if _NUMERIC.fullmatch(keyword) and (number := keywords.number(keyword)) is not None:
            yield make_card(keyword, number, card.comment) if isinstance(card.value, str) else card
        elif of_axis and keyword.startswith("CTYPE") and card.value != keywords.word(keyword):
            yield make_card(keyword, keywords.word(keyword), card.comment)
        elif of_axis and keyword.startswith("CUNIT") and keywords.text(keyword) not in ("", "deg"):
            yield make_card(keyword, _standard_unit(keywords.text(keyword)), card.comment)
        else:
            yield card


def _standard_unit(unit: str) -> str:
    """Translate a unit such as `Degrees` with wcslib. astropy does so too late when it is asked for only some axes."""
    from astropy.wcs import Wcsprm

    with quiet_astropy():
        parameters = Wcsprm(format_header([make_card("NAXIS", 1), make_card("CUNIT1", unit)]))
        parameters.unitfix()
        return str(parameters.cunit[0])


def parse_celestial_wcs(
    owner: str, cards: list[Card], extensions: Sequence[AuxiliaryTable] = (), axes: Sequence[int] = (1, 2)
) -> Any:
    """Return the `astropy.wcs.WCS` of two axes, which must be celestial."""
    keywords = Keywords(owner, cards)
    types = " and ".join(f"CTYPE{number} = {keywords.text(f'CTYPE{number}')!r}" for number in axes)
    wcs = _parse(f"{owner} has {types}, in a WCS", cards, extensions, axes)
    if not wcs.has_celestial or not wcs.wcs.cel.prj.code.strip():
        raise InputError(f"{owner} has {types}, which name no projection, as RA---TAN and DEC--TAN do.")
    return wcs


def _parse(subject: str, cards: list[Card], extensions: Sequence[AuxiliaryTable], axes: Sequence[int]) -> Any:
    from astropy.io import fits
    from astropy.wcs import WCS

    parts = [format_header(cards_of(EMPTY_PRIMARY))]
    for extension in extensions:
        data = extension.data.read(range(extension.data.size)).tobytes()
        parts += [format_header(extension.cards), data, bytes(-len(data) % BLOCK_SIZE)]
    try:
        with quiet_astropy():
            hdus = fits.HDUList.fromstring(b"".join(parts))
            header = fits.Header.fromstring(format_header(cards))
            try:
                # astropy repairs old conventions, such as SCAMP's PV cards, only if it is not asked to select axes.
                wcs = WCS(header, hdus)
                wcs = wcs if wcs.naxis == len(axes) else wcs.sub(list(axes))
            except ValueError:
                wcs = WCS(header, hdus, naxis=list(axes))
            wcs.wcs.set()
    except (ValueError, LookupError, TypeError, AttributeError, MemoryError, OSError) as error:  # all are raised
        reason = str(error).strip().splitlines()[-1].strip(" .\"'") if str(error).strip() else type(error).__name__
        raise InputError(f"{subject} that wcslib refuses: {reason}.") from error
    return wcs


@contextmanager
def quiet_astropy() -> Iterator[None]:
    """Discard astropy's warnings, and its log, which it would print on stdout."""
    from astropy import log

    was_disabled, log.disabled = log.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        log.disabled = was_disabled


def frame_of_wcs(wcs: Any) -> SkyFrame:
    """Return the frame of a celestial WCS. astropy's own function would take ecliptic axes for ICRS."""
    parameters = wcs.wcs
    name = frame_of_axis(parameters.ctype[parameters.lng][:4])
    if name not in ("equatorial", "ecliptic"):
        return SkyFrame(name)
    has_equinox = parameters.radesys != "ICRS" and np.isfinite(parameters.equinox)
    return SkyFrame(name, parameters.radesys, parameters.equinox if has_equinox else None)


def frame_of_image(wcs: Any, keywords: Keywords) -> SkyFrame:
    """Return `frame_of_wcs`, with the ellipsoid that hpxtool may have recorded in the header."""
    frame = frame_of_wcs(wcs)
    return described_frame("earth", keywords) if frame.name == "earth" else frame


def table_name(keywords: Keywords, number: int) -> str:
    """Return the name of the table that holds the values of a -TAB axis, in upper case, or else an empty string."""
    return keywords.word(f"PS{number}_0") if keywords.word(f"CTYPE{number}").endswith("-TAB") else ""


def supports_wcs(hdu: Hdu, keywords: Keywords) -> bool:
    """Return whether an HDU is a lookup table of the WCS in `keywords`, and so is no data of its own."""
    names = (*_LOOKUP_EXTENSIONS, *(table_name(keywords, number) for number in WCS_AXIS_NUMBERS))
    return bool(hdu.name) and hdu.name.upper() in names


def tabulated_values(keywords: Keywords, number: int, length: int, hdus: Sequence[Hdu]) -> Any:
    """Return the values of a -TAB axis in its own unit, or None if the file lacks its table."""
    tables = [AuxiliaryTable.of(hdu) for hdu in hdus if hdu.name.upper() == table_name(keywords, number) != ""]
    if not tables:
        return None
    own = re.compile(rf"(CUNIT|CRPIX|CRVAL|CDELT){number}|P[VS]{number}_\d+|(PC|CD){number}_{number}")
    # With a spectral CTYPE, wcslib might convert the values to SI units.
    cards = [make_card("NAXIS", number), make_card(f"CTYPE{number}", "AXIS-TAB")]
    cards += [card for card in keywords.cards if own.fullmatch(card.keyword)]
    wcs = _parse(f"{keywords.owner} has a table of values for axis {number}", cards, tables, [number])
    return wcs.wcs.p2s(np.arange(length, dtype=float)[:, None], 0)["world"][:, 0]
