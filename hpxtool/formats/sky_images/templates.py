"""The grid of an image, or of a header alone, as `--like` takes it."""

import re

from hpxtool.errors import InputError
from hpxtool.fits.cards import CARD_SIZE, Card, parse_cards
from hpxtool.fits.hdus import Hdu, is_empty, scan
from hpxtool.fits.keywords import Keywords
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.streams.input import Spooler, open_input
from hpxtool.vocabulary import PathLike

_CELESTIAL = re.compile(r"(RA--|DEC-|.LON|.LAT|..LN|..LT)-[A-Z]{3}.*")
# What wcslib and astropy read of the first two axes, with the distortions of SIP, IRAF and the Digitized Sky Survey.
_DESCRIBING = re.compile(
    r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)[12]|(PC|CD)[12]_[12]|PV[12]_\d+|(PC|CD)00[12]00[12]|PROJP\d+|LONPOLE|LATPOLE"
    r"|RADESYS|RADECSYS|EQUINOX|EPOCH|[AB]P?_(ORDER|\d+_\d+)|WAT[012]_\d+"
    r"|PLT(RA[HMS]|DEC([DMS]|SN))|[XY]PIXELSZ|CNPIX[12]|PPO\d|AMD[XY]\d+"
)
_LONGEST_TEXT = 1 << 20


def is_sky_image(hdu: Hdu) -> bool:
    types = (hdu.keywords.word(f"CTYPE{number}") for number in range(1, len(hdu.axes) + 1))
    return hdu.is_image and len(hdu.axes) > 1 and not is_empty(hdu) and any(map(_CELESTIAL.fullmatch, types))


def wcs_cards(cards: list[Card]) -> list[Card]:
    return [card for card in cards if _DESCRIBING.fullmatch(card.keyword) and not card.is_hierarch]


def grid_of(hdu: Hdu) -> WcsGrid:
    return _grid(hdu.keywords, (hdu.axes[1], hdu.axes[0]))


def template_grid(path: PathLike, spooler: Spooler) -> WcsGrid:
    """That of the first image in a FITS file, or of a header with one card to a line. The pixels need not be there."""
    with open_input(path, spooler, lambda _name, _head: None, whole=False) as file:
        head = file.read(0, 2 * CARD_SIZE)
        if head.startswith(b"SIMPLE") and b"\n" not in head:
            if (hdu := next(filter(is_sky_image, scan(file).hdus), None)) is None:
                raise InputError(
                    f"--like {file.name} has no image with a celestial WCS. For a map, use --projection healpix."
                )
            return grid_of(hdu)
        text = file.read(0, _LONGEST_TEXT).removeprefix(b"\xef\xbb\xbf")
    lines = text.splitlines() if b"\n" in text.strip() else re.findall(b".{1,80}", text)
    keywords = Keywords(file.name, parse_cards(line[:CARD_SIZE] for line in lines if line.strip() != b"END")[0])
    shape = (keywords.integer("NAXIS2") or 0, keywords.integer("NAXIS1") or 0)
    if min(shape) < 1:
        raise InputError(f"--like {file.name} is neither a FITS image nor a text header with NAXIS1 and NAXIS2.")
    return _grid(keywords, shape)


def _grid(keywords: Keywords, shape: tuple[int, int]) -> WcsGrid:
    if not all(_CELESTIAL.fullmatch(keywords.word(f"CTYPE{number}")) for number in (1, 2)):
        found = " and ".join(repr(keywords.text(f"CTYPE{number}")) for number in (1, 2))
        raise InputError(f"{keywords.owner} has {found} as its first two axes, but these must be a celestial pair.")
    cards = wcs_cards(keywords.cards)
    for card in (card for card in cards if card.keyword.startswith(("CR", "CD", "PC", "PV"))):
        keywords.number(card.keyword)  # wcslib would pass over one that is no number
    if not any(card.keyword.startswith(("CD", "PC")) for card in cards):
        raise InputError(f"{keywords.owner} has no CDELT, PC or CD card, so the size of its pixels is unknown.")
    return WcsGrid(keywords.owner, cards, shape)
