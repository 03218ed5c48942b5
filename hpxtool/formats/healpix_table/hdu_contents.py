"""Classify the HDUs of a FITS file: maps, other HEALPix products, and the tables that belong with a map."""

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
from hpxtool.headers.image_wcs import is_sky_image, supports_wcs
from hpxtool.limits import MAX_TABLE_COLUMNS
from hpxtool.model.skymap import AuxiliaryTable

# Tables that HEALPix programs write and that are not maps. Each pattern is tried on the HDU's name and column names.
_OTHER_PRODUCTS = {
    r".*\w[ _]WEIGHTS": "ring or pixel weights",
    r".*(PIXEL WINDOW|BEAM (WINDOW|TRANSFER)).*|B_?L": "a window function",
    r".*SPECTRUM.*|GRADIENT|CURL|TT|EE|BB|L|ELL|[CD]_?(L|ELL)": "a power spectrum",
}
PIXEL_TABLE_NAME = "HPX_INDS"
"""The table in which pyuvdata lists the pixels of a beam, whose values are in the primary HDU."""
_STOKES_TABLE_NAME = re.compile(r"(STOKES[_ ]?)?([QU])([_ -]?(STOKES|POLARI[SZ]ATION|POL))?")
_DEFAULT_STOKES_NAMES = ("Q_POLARISATION", "U_POLARISATION")


# Is this HDU a map?


class MapEvidence(IntEnum):
    """Which header says that an HDU is a map. NSIDE alone, or a length of 12 nside^2, does not count."""

    NONE = 0
    PRIMARY_HEADER = 1
    OWN_HEADER = 2


def map_evidence(hdu: Hdu, primary: Hdu) -> MapEvidence:
    if _declares_map(hdu.keywords) or _column_names(hdu)[:1] == ["UNIQ"] or is_moc(hdu):
        return MapEvidence.OWN_HEADER
    return MapEvidence.PRIMARY_HEADER if _declares_map(primary.keywords) else MapEvidence.NONE


def is_moc(hdu: Hdu) -> bool:
    """Return whether an HDU is a coverage map, which lists cells but no values."""
    names, ordering = _column_names(hdu), hdu.keywords.word("ORDERING")
    is_declared = ordering.startswith("RANGE") or (ordering == "NUNIQ" and len(names) == 1)
    return hdu.is_binary_table and (is_declared or names in (["RANGE"], ["UNIQ"]))


def describe_non_map(hdu: Hdu, primary: Hdu) -> str | None:
    """Return what the HDU seems to be, such as "a power spectrum", or None if it could be a map."""
    keywords = hdu.keywords.backed_by(primary.keywords)
    if hdu.is_image:
        return _describe_non_map_image(hdu, keywords)
    names = _column_names(hdu)
    if hdu.name.upper() == PIXEL_TABLE_NAME:
        return "the pixel numbers of the map in another HDU"
    if {"INDEX", "REAL", "IMAG"} <= set(names):
        return "spherical harmonic coefficients (a_lm)"
    if is_moc(hdu):
        return None
    if not any(keyword in hdu.keywords for keyword in ORDERING_KEYWORDS) and not _length_matches_nside(hdu, keywords):
        for pattern, description in _OTHER_PRODUCTS.items():
            if any(re.fullmatch(pattern, name) for name in [hdu.name.upper(), *names]):
                return description
    if hdu.is_ascii_table:
        return "an ASCII table (maps are binary tables)"
    return None if hdu.is_binary_table else f"an extension of type {hdu.keywords.text('XTENSION')!r}"


def missing_keywords_error(name: str, hdu: Hdu, ordering_advice: str) -> InputError:
    """Return the error for an HDU that could be a map, but has no keyword that says so."""
    if hdu.is_image:
        content, lengths = f"a bare array of {prod(hdu.axes):,} values, such as a spectrum", [prod(hdu.axes)]
    else:
        content, lengths = f"a table of {', '.join(_column_names(hdu)[:6]) or 'no columns'}", _possible_lengths(hdu)
    if "NSIDE" in hdu.keywords or any(map(nside_of, lengths)):
        return InputError(
            f"{name} holds {content}, with no ORDERING keyword. If it is a HEALPix map, pass {ordering_advice}."
        )
    return InputError(f"{name} holds {content}, with no HEALPix keywords. It is not a map.")


def _declares_map(keywords: Keywords) -> bool:
    return keywords.word("PIXTYPE") == "HEALPIX" or any(keyword in keywords for keyword in ORDERING_KEYWORDS)


def _describe_non_map_image(hdu: Hdu, keywords: Keywords) -> str | None:
    lengths = [length for length in hdu.axes if length > 1]
    projection = projection_of(hdu.keywords)
    if not projection:
        is_stack_of_maps = len(lengths) == 2 and _declares_map(keywords) and nside_of(lengths[0])
        if len(lengths) == 1 or is_stack_of_maps or (is_described_stack(hdu) and _declares_map(keywords)):
            return None
    size = " x ".join(map(str, hdu.axes))
    if is_grid_image(hdu):
        return f"an image ({size}, {projection or 'facets'}; try `hpxtool ungrid` if it is on a HEALPix grid)"
    if not is_sky_image(hdu):
        return f"an ordinary {size} image"
    return (
        f"an ordinary {size} image{f' in the {projection} projection' if projection else ''}. To make a map from it, "
        "use `hpxtool reproject --projection healpix INPUT map.fits`"
    )


def is_described_stack(hdu: Hdu) -> bool:
    """Return whether an image has HEALPix pixels along its first axis, and other axes that only its WCS explains."""
    if not hdu.is_image or len(hdu.axes) < 2 or is_sky_image(hdu):
        return False
    has_many_axes = sum(length > 1 for length in hdu.axes) > 2
    return hdu.keywords.word("CTYPE1") == "PIX_IND" or (has_many_axes and nside_of(hdu.axes[0]) is not None)


def _column_names(hdu: Hdu) -> list[str]:
    count = 0 if hdu.is_image else min(hdu.keywords.count("TFIELDS", 0), MAX_TABLE_COLUMNS)
    return [hdu.keywords.word(f"TTYPE{number}") or f"COLUMN{number}" for number in range(1, count + 1)]


def _possible_lengths(table: Hdu) -> list[int]:
    """Return the number of rows, and the number of values in the first column. Either could count the pixels."""
    rows = table.keywords.count("NAXIS2", 0)
    repeat = re.match(r"\d+", table.keywords.word("TFORM1"))
    return [rows, rows * int(repeat[0]) if repeat else rows]


def _length_matches_nside(table: Hdu, keywords: Keywords) -> bool:
    nside = keywords.get("NSIDE")
    return isinstance(nside, int) and pixel_count(nside) in _possible_lengths(table)


# What becomes of the other HDUs?


@dataclass(frozen=True)
class OtherHdus:
    """The HDUs of a file, apart from the map that is read."""

    auxiliary_tables: list[AuxiliaryTable]
    """The tables that are preserved with the map."""
    polarisation: dict[str, Hdu]
    """The tables of Q and U by name, if each has a table of its own. They are read as part of the map."""
    note: str
    """A note that lists the HDUs that are not read, or "" if there are none."""


def classify_other_hdus(file: FitsFile, map_hdu: Hdu, *, chosen_by_user: bool, unreadable: list[Hdu]) -> OtherHdus:
    """Decide what becomes of every HDU but `map_hdu`. `unreadable` lists those that failed to read as a map."""
    others = [hdu for hdu in file.hdus if hdu is not map_hdu and not is_empty(hdu)]
    if map_hdu.keywords.word("PIXTYPE") == "HEALSPARSE":
        others = [hdu for hdu in others if hdu.number > 0]  # HDU 0 is the map's own coverage
    if is_described_stack(map_hdu):
        others = [
            each
            for each in others
            if each.name.upper() != PIXEL_TABLE_NAME and not supports_wcs(each, map_hdu.keywords)
        ]
    bands_name = map_hdu.keywords.word("BANDSHDU")
    maps = [
        hdu
        for hdu in others
        if not (bands_name and hdu.name.upper() == bands_name)
        and _is_another_map(hdu, map_hdu, file.hdus[0])
        and hdu not in unreadable
    ]
    polarisation = {} if chosen_by_user else _find_polarisation_tables(map_hdu, maps)
    maps = [hdu for hdu in maps if hdu not in polarisation.values()]
    bands_of_other_hdus = {hdu.keywords.word("BANDSHDU") for hdu in others if hdu in maps or hdu.is_image}
    bands_of_other_hdus -= {bands_name, ""}

    auxiliary_tables, left_out = [], []
    for hdu in others:
        if hdu in maps or hdu in polarisation.values():
            continue
        is_table = hdu.is_binary_table or hdu.is_ascii_table
        if is_table and hdu.name.upper() not in bands_of_other_hdus and _is_intact(hdu):
            auxiliary_tables.append(AuxiliaryTable.of(hdu))
        else:
            left_out.append(hdu)

    note = f"Read HDU {map_hdu.title}." if maps or left_out else ""
    if maps:
        note += f" There are more maps in HDU {list_hdus(maps)}: choose one with --hdu."
    if left_out:
        note += f" Left out HDU {list_hdus(left_out)}."
    return OtherHdus(auxiliary_tables, polarisation, note)


def list_hdus(hdus: list[Hdu]) -> str:
    """Return the numbers and names of HDUs, for a message."""
    return ", ".join(hdu.title for hdu in hdus)


def _is_another_map(hdu: Hdu, map_hdu: Hdu, primary: Hdu) -> bool:
    try:
        evidence = map_evidence(hdu, primary)
        resembles_map = hdu.axes[-1:] == map_hdu.axes[-1:] and (
            evidence == MapEvidence.PRIMARY_HEADER or evidence == map_evidence(map_hdu, primary)
        )
        return describe_non_map(hdu, primary) is None and (evidence == MapEvidence.OWN_HEADER or resembles_map)
    except InputError:
        return True  # the header is damaged, so the HDU must not be copied to the output


def _is_intact(table: Hdu) -> bool:
    try:
        table.check_readable()
        if table.is_binary_table:
            row_layout(table.keywords)
    except InputError:
        return False
    return True


def _find_polarisation_tables(map_hdu: Hdu, maps: list[Hdu]) -> dict[str, Hdu]:
    """Return the next two maps by name if they are the Q and U of `map_hdu`, and otherwise an empty dict."""
    next_two = [hdu for hdu in maps if hdu.number > map_hdu.number and hdu.is_binary_table][:2]
    if len(next_two) < 2 or any(_grid_keywords(hdu) != _grid_keywords(map_hdu) for hdu in next_two):
        return {}
    matches = [_STOKES_TABLE_NAME.fullmatch(hdu.name.upper()) for hdu in next_two]
    if [match and match[2] for match in matches] == ["Q", "U"]:
        return {hdu.name: hdu for hdu in next_two}
    # The HEALPix library's cut-sky files may give all three tables the same name.
    is_cut_sky = map_hdu.keywords.word("POLAR") in ("T", "TRUE") and map_hdu.keywords.word("TTYPE2") == "SIGNAL"
    return dict(zip(_DEFAULT_STOKES_NAMES, next_two, strict=True)) if is_cut_sky and len(maps) == 2 else {}


def _grid_keywords(hdu: Hdu) -> list[str]:
    """Return the values of the keywords that must agree between the tables of one map."""
    return [hdu.keywords.word(keyword) for keyword in ("NSIDE", "ORDERING", "INDXSCHM", "COORDSYS", "BAD_DATA")]
