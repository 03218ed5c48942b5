"""Telling maps from the other things that HEALPix programs write.

The other HDUs of a map's file: which belong to the map, which travel with it, and which are left behind.
"""

import re
from dataclasses import dataclass
from enum import IntEnum
from math import prod

from hpxtool.errors import InputError
from hpxtool.fits.hdus import FitsFile, Hdu, is_empty
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import row_layout
from hpxtool.formats.healpix_table.header import ORDERING_KEYWORDS
from hpxtool.geometry.facets import nside_of, pixel_count
from hpxtool.headers.hpx_wcs import is_grid_image, projection_of
from hpxtool.model.skymap import AuxiliaryTable

# Each pattern is tried on the HDU's name and on every column's.
_LOOKALIKES = {
    r".*\w[ _]WEIGHTS": "ring or pixel weights",
    r".*(PIXEL WINDOW|BEAM (WINDOW|TRANSFER)).*|B_?L": "a window function",
    r".*SPECTRUM.*|GRADIENT|CURL|TT|EE|BB|L|ELL|[CD]_?(L|ELL)": "a power spectrum",
}


class MapEvidence(IntEnum):
    """How strongly an HDU claims to be a map. Neither NSIDE nor a length of 12 n^2 is a claim."""

    NONE = 0
    INHERITED = 1
    DECLARED = 2


def map_evidence(hdu: Hdu, primary: Hdu) -> MapEvidence:
    if _claims_map(hdu.keywords) or _column_names(hdu)[:1] == ["UNIQ"]:
        return MapEvidence.DECLARED
    return MapEvidence.INHERITED if _claims_map(primary.keywords) else MapEvidence.NONE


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


_STOKES_TABLE = re.compile(r"(STOKES[_ ]?)?([QU])([_ -]?(STOKES|POLARI[SZ]ATION|POL))?")
_STOKES_NAMES = ("Q_POLARISATION", "U_POLARISATION")


@dataclass(frozen=True)
class OtherHdus:
    companions: list[AuxiliaryTable]
    polarisation: dict[str, Hdu]
    """The tables of Q and U, by name, where the HEALPix programs have given each its own."""
    note: str


def classify_other_hdus(file: FitsFile, hdu: Hdu, *, is_chosen: bool, passed_over: list[Hdu]) -> OtherHdus:
    others = [each for each in file.hdus if each is not hdu and not is_empty(each)]
    if hdu.keywords.word("PIXTYPE") == "HEALSPARSE":
        others = [each for each in others if each.number]
    own_bands = hdu.keywords.word("BANDSHDU")
    maps = [each for each in others if each.name.upper() != (own_bands or None) and _is_map(file, each, hdu)]
    maps = [each for each in maps if each not in passed_over]
    polarisation = {} if is_chosen else _polarisation(hdu, maps)
    maps = [each for each in maps if each not in polarisation.values()]
    foreign_bands = {each.keywords.word("BANDSHDU") for each in others if each in maps or each.is_image} - {
        own_bands,
        "",
    }
    companions, left = [], []
    for each in (each for each in others if each not in maps and each not in polarisation.values()):
        is_table = each.is_binary_table or each.is_ascii_table
        if is_table and each.name.upper() not in foreign_bands and _is_whole(each):
            companions.append(AuxiliaryTable.of(each))
        else:
            left.append(each)
    sentences = [f"There are more maps in HDU {_titles(maps)}: see --hdu."] * bool(maps)
    sentences += [f"Left out HDU {_titles(left)}."] * bool(left)
    return OtherHdus(companions, polarisation, " ".join([f"Read HDU {hdu.title}.", *sentences]) if sentences else "")


def _is_map(file: FitsFile, other: Hdu, hdu: Hdu) -> bool:
    try:
        found = map_evidence(other, file.hdus[0])
        is_alike = other.axes[-1:] == hdu.axes[-1:] and (
            found == MapEvidence.INHERITED or found == map_evidence(hdu, file.hdus[0])
        )
        return other_kind(other, file.hdus[0]) is None and (found == MapEvidence.DECLARED or is_alike)
    except InputError:
        return True  # its header is damaged, so it must not travel


def _is_whole(table: Hdu) -> bool:
    try:
        table.check_readable()
        if table.is_binary_table:
            row_layout(table.keywords)
    except InputError:
        return False
    return True


def _polarisation(hdu: Hdu, maps: list[Hdu]) -> dict[str, Hdu]:
    following = [each for each in maps if each.number > hdu.number and each.is_binary_table][:2]
    if len(following) < 2 or any(_layout(each) != _layout(hdu) for each in following):
        return {}
    matches = [_STOKES_TABLE.fullmatch(each.name.upper()) for each in following]
    if [match and match[2] for match in matches] == ["Q", "U"]:
        return {each.name: each for each in following}
    is_cut_sky = hdu.keywords.word("POLAR") in ("T", "TRUE") and hdu.keywords.word("TTYPE2") == "SIGNAL"
    return dict(zip(_STOKES_NAMES, following, strict=True)) if is_cut_sky and len(maps) == 2 else {}


def _layout(hdu: Hdu) -> list[str]:
    return [hdu.keywords.word(keyword) for keyword in ("NSIDE", "ORDERING", "INDXSCHM", "COORDSYS", "BAD_DATA")]


def _titles(hdus: list[Hdu]) -> str:
    return ", ".join(hdu.title for hdu in hdus)
