"""Telling maps from the other things that HEALPix programs write."""

import re
from enum import IntEnum
from math import prod

from hpxtool.fits.hdus import Hdu
from hpxtool.fits.keywords import Keywords
from hpxtool.formats.fits_maps.header import ORDERING_KEYWORDS
from hpxtool.geometry.facets import nside_of, pixel_count
from hpxtool.headers.recognition import is_grid_image, projection_of

# Each pattern is tried on the HDU's name and on every column's.
_LOOKALIKES = {
    r".*\w[ _]WEIGHTS": "ring or pixel weights",
    r".*(PIXEL WINDOW|BEAM (WINDOW|TRANSFER)).*|B_?L": "a window function",
    r".*SPECTRUM.*|GRADIENT|CURL|TT|EE|BB|L|ELL|[CD]_?(L|ELL)": "a power spectrum",
}


class Evidence(IntEnum):
    """How strongly an HDU claims to be a map. Neither NSIDE nor a length of 12 n^2 is a claim."""

    NONE = 0
    INHERITED = 1
    DECLARED = 2


def evidence(hdu: Hdu, primary: Hdu) -> Evidence:
    if _claims_map(hdu.keywords) or _column_names(hdu)[:1] == ["UNIQ"]:
        return Evidence.DECLARED
    return Evidence.INHERITED if _claims_map(primary.keywords) else Evidence.NONE


def other_kind(hdu: Hdu, primary: Hdu) -> str | None:
    """What the HDU seems to be, if it cannot be read as a map."""
    keywords = hdu.keywords.backed_by(primary.keywords)
    if hdu.is_image:
        return _image_kind(hdu, keywords)
    names = _column_names(hdu)
    if {"INDEX", "REAL", "IMAG"} <= set(names):
        return "spherical harmonic coefficients (a_lm)"
    if keywords.word("ORDERING") == "RANGE" or names in (["RANGE"], ["UNIQ"]):
        return "a coverage map (MOC), which has cells but no values"
    if not any(keyword in hdu.keywords for keyword in ORDERING_KEYWORDS) and not _has_declared_length(hdu, keywords):
        for pattern, kind in _LOOKALIKES.items():
            if any(re.fullmatch(pattern, name) for name in [hdu.name.upper(), *names]):
                return kind
    if hdu.is_ascii_table:
        return "an ASCII table (maps are binary tables)"
    return None if hdu.is_binary_table else f"an extension of type {hdu.keywords.text('XTENSION')!r}"


def undeclared(hdu: Hdu, advice: str) -> str:
    """Why an HDU that could be read as a map is not, as the rest of a sentence. `advice` is what to pass."""
    if hdu.is_image:
        found, counts = f"a bare array of {prod(hdu.axes):,} values, such as a spectrum", [prod(hdu.axes)]
    else:
        found, counts = f"a table of {', '.join(_column_names(hdu)[:6]) or 'no columns'}", _lengths(hdu)
    if "NSIDE" in hdu.keywords or any(map(nside_of, counts)):
        return f"holds {found}, with no ORDERING keyword. If it is a HEALPix map, pass {advice}."
    return f"holds {found}, with no HEALPix keywords. It is not a map."


def _claims_map(keywords: Keywords) -> bool:
    return keywords.word("PIXTYPE") == "HEALPIX" or any(keyword in keywords for keyword in ORDERING_KEYWORDS)


def _image_kind(hdu: Hdu, keywords: Keywords) -> str | None:
    lengths = [length for length in hdu.axes if length > 1]
    projection = projection_of(hdu.keywords)
    is_stack_of_maps = len(lengths) == 2 and not projection and _claims_map(keywords) and nside_of(lengths[0])
    if (len(lengths) == 1 and not projection) or is_stack_of_maps:
        return None
    size = " x ".join(map(str, hdu.axes))
    if is_grid_image(hdu):
        return f"an image already ({size}, {projection or 'facets'}; `hpxtool ungrid` reads those on a HEALPix grid)"
    return f"an ordinary {size} image" + (f" in the {projection} projection" if projection else "")


def _column_names(hdu: Hdu) -> list[str]:
    count = 0 if hdu.is_image else min(hdu.keywords.count("TFIELDS", 0), 999)
    return [hdu.keywords.word(f"TTYPE{number}") or f"COLUMN{number}" for number in range(1, count + 1)]


def _lengths(hdu: Hdu) -> list[int]:
    """The table's count of rows, and of values in its first column."""
    rows = hdu.keywords.count("NAXIS2", 0)
    repeat = re.match(r"\d*", hdu.keywords.word("TFORM1"))
    return [rows, rows * int(repeat[0] if repeat and repeat[0] else 1)]


def _has_declared_length(hdu: Hdu, keywords: Keywords) -> bool:
    nside = keywords.get("NSIDE")
    return isinstance(nside, int) and pixel_count(nside) in _lengths(hdu)
