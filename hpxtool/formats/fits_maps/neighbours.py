"""The other HDUs of a map's file: which belong to the map, which travel with it, and which are left behind."""

import re
from dataclasses import dataclass

from hpxtool.errors import InputError
from hpxtool.fits.hdus import FitsFile, Hdu, is_empty
from hpxtool.fits.tables import row_layout
from hpxtool.formats.fits_maps.lookalikes import Evidence, evidence, other_kind
from hpxtool.sources.companions import Companion

_STOKES_TABLE = re.compile(r"(STOKES[_ ]?)?([QU])([_ -]?(STOKES|POLARI[SZ]ATION|POL))?")
_STOKES_NAMES = ("Q_POLARISATION", "U_POLARISATION")


@dataclass(frozen=True)
class Neighbours:
    companions: list[Companion]
    polarisation: dict[str, Hdu]
    """The tables of Q and U, by name, where the HEALPix programs have given each its own."""
    note: str


def neighbours_of(file: FitsFile, hdu: Hdu, *, is_chosen: bool, passed_over: list[Hdu]) -> Neighbours:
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
            companions.append(Companion.of(each))
        else:
            left.append(each)
    sentences = [f"There are more maps in HDU {_titles(maps)}: see --hdu."] * bool(maps)
    sentences += [f"Left out HDU {_titles(left)}."] * bool(left)
    return Neighbours(companions, polarisation, " ".join([f"Read HDU {hdu.title}.", *sentences]) if sentences else "")


def _is_map(file: FitsFile, other: Hdu, hdu: Hdu) -> bool:
    try:
        found = evidence(other, file.hdus[0])
        is_alike = other.axes[-1:] == hdu.axes[-1:] and (
            found == Evidence.INHERITED or found == evidence(hdu, file.hdus[0])
        )
        return other_kind(other, file.hdus[0]) is None and (found == Evidence.DECLARED or is_alike)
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
