"""Multi-Order Coverage maps (MOCs) of the sky, as the IVOA defines them in versions 1 and 2. A MOC is a mask."""

import numpy as np

from hpxtool.choices import Frame
from hpxtool.errors import InputError
from hpxtool.fits.cards import BLOCK_SIZE, EMPTY_PRIMARY, cards_of, format_header, table_structure
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.tables import INTEGER_CODES, read_fields
from hpxtool.formats.healpix_table.columns import MapContents
from hpxtool.formats.healpix_table.explicit import read_indices
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.facets import pixel_count
from hpxtool.limits import MAX_LEVEL
from hpxtool.model.skymap import Column, Field, Scaling
from hpxtool.sky.range_set import RangeSet
from hpxtool.steps.columns import Candidate
from hpxtool.types import Indices

FRAME_LETTERS: dict[Frame | None, str] = {"galactic": "G", "ecliptic": "E"}
MOC_FORM = "coverage map (MOC)"
_COLUMN = "MASK"
_RANGE_LEVELS = {"I": 5, "J": 13, "K": MAX_LEVEL}  # ranges are at the deepest level that their type can hold
_KEYWORDS = ("MOC", "MOCVERS", "MOCDIM", "MOCORDER", "MOCORD_S", "MOCTOOL", "MOCTYPE", "MOCID", "PRE_V2")


def read_moc_cells(hdu: Hdu) -> RangeSet:
    """Return the cells of a MOC, at the level that it states or else at that of its smallest cell."""
    keywords, fields = hdu.keywords, read_fields(hdu)
    dimensions = keywords.word("MOCDIM") or keywords.word("MOC") or "SPACE"
    if dimensions != "SPACE":
        raise InputError(f"{hdu.owner} is a MOC of {dimensions}. Only a MOC of the sky alone (SPACE) can be read.")
    if len(fields) != 1 or fields[0].code not in INTEGER_CODES:
        raise InputError(f"{hdu.owner} seems to be a MOC, but does not have exactly one column of integers.")
    hdu.check_readable()
    numbers = read_indices(fields[0])
    if keywords.word("ORDERING").startswith("RANGE") or fields[0].name.upper() == "RANGE":
        cells = _from_ranges(hdu.owner, numbers, _RANGE_LEVELS.get(fields[0].code, 0))
    else:
        cells = _from_nuniq(hdu.owner, numbers)
    stated = keywords.integer("MOCORD_S") or keywords.integer("MOCORDER") or 0
    return cells.at_level(max(min(stated, MAX_LEVEL), cells.deepest_level))


def read_moc(hdu: Hdu, options: ReadOptions) -> MapContents:
    ((_, field),) = options.choose_columns(hdu.owner, [Candidate(1, _COLUMN, _COLUMN, Field(_COLUMN, "L"))])
    if options.ordering == "ring":
        raise InputError(f"{hdu.owner} is a MOC, whose cells are always nested. Remove --ordering ring.")
    mask = read_moc_cells(hdu).to_mask()
    column = Column(field, mask, Scaling())
    return MapContents(MOC_FORM, mask.nside, "nested", [column], Field("PIXEL", "K"), _KEYWORDS)


def _from_ranges(owner: str, numbers: Indices, level: int) -> RangeSet:
    starts, stops = numbers[::2], numbers[1::2]
    if len(numbers) % 2 or ((starts < 0) | (starts > stops) | (stops > pixel_count(1 << level))).any():
        raise InputError(f"{owner} is a MOC of ranges, but its numbers are not pairs of a start and an end on the sky.")
    return RangeSet.from_ranges(level, starts[starts < stops], stops[starts < stops])


def _from_nuniq(owner: str, uniq: Indices) -> RangeSet:
    is_valid = (uniq >= 4) & (uniq < 16 << 2 * MAX_LEVEL)
    if not is_valid.all():
        raise InputError(
            f"{owner} lists UNIQ {uniq[~is_valid][0]}, which is out of range: it must be from 4 to 4^31 - 1."
        )
    uniq, firsts = np.sort(uniq), [4 << 2 * level for level in range(MAX_LEVEL + 1)]
    parts = np.split(uniq, uniq.searchsorted(firsts[1:]))
    return RangeSet.union(MAX_LEVEL, (RangeSet.from_cells(at, part - firsts[at]) for at, part in enumerate(parts)))


def moc_bytes(cells: RangeSet, frame: Frame | None) -> bytes:
    """Return a FITS file of NUNIQ numbers, with the keywords of both versions of the standard."""
    uniq = [(4 << 2 * level) + indices for level, indices in cells.largest_cells()]
    data = np.sort(np.concatenate(uniq)).astype(">i8").tobytes()
    table = table_structure(8, len(data) // 8, 1) | {"TTYPE1": "UNIQ", "TFORM1": "1K"}
    table |= {"PIXTYPE": "HEALPIX", "ORDERING": "NUNIQ", "COORDSYS": FRAME_LETTERS.get(frame, "C")}
    table |= {"MOCVERS": "2.0", "MOCDIM": "SPACE", "MOCORD_S": cells.level, "MOCORDER": cells.level}
    headers = format_header(cards_of(EMPTY_PRIMARY)), format_header(cards_of(table))
    return b"".join([*headers, data, bytes(-len(data) % BLOCK_SIZE)])
