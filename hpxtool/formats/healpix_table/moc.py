"""Multi-Order Coverage maps (MOCs) of the sky, as the IVOA defines them in versions 1 and 2. A MOC is a mask."""

from dataclasses import replace

import numpy as np

from hpxtool.choices import Frame
from hpxtool.errors import InputError
from hpxtool.fits.cards import BLOCK_SIZE, EMPTY_PRIMARY, cards_of, format_header, table_structure
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import INTEGER_CODES, read_fields
from hpxtool.formats.healpix_table.columns import MapContents
from hpxtool.formats.healpix_table.explicit import read_indices
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.facets import pixel_count
from hpxtool.headers.frames import with_frame
from hpxtool.io.descriptors import Chunk
from hpxtool.limits import MAX_LEVEL
from hpxtool.model.skymap import Column, Field, Scaling, SkyFrame, SkyMap
from hpxtool.sky.frames import frame_named
from hpxtool.sky.range_set import RangeSet
from hpxtool.steps.columns import Candidate
from hpxtool.types import Indices
from hpxtool.writing.plans import raw_bytes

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
    column = _moc_column(hdu.owner, read_moc_cells(hdu), options)
    return MapContents(MOC_FORM, column.source.nside, "nested", [column], Field("PIXEL", "K"), _KEYWORDS)


def moc_map(name: str, form: str, cells: RangeSet, options: ReadOptions) -> SkyMap:
    """Return cells in ICRS that came from no FITS file as the map that their MOC would give."""
    options.check_frame(name, "equatorial", Keywords(name, cards_of({"RADESYS": "ICRS"})))
    frame, column = frame_named(options.frame or "icrs", SkyFrame()), _moc_column(name, cells, options)
    sky = SkyMap(name, form, column.source.nside, "nested", frame, [column], Field("PIXEL", "K"))
    return replace(sky, table_cards=with_frame(frame, [], [])[1], lists_blanks=True, is_multi_order=True)


def _moc_column(owner: str, cells: RangeSet, options: ReadOptions) -> Column:
    ((_, field),) = options.choose_columns(owner, [Candidate(1, _COLUMN, _COLUMN, Field(_COLUMN, "L"))])
    if options.ordering == "ring":
        raise InputError(f"{owner} is a MOC, whose cells are always nested. Remove --ordering ring.")
    return Column(field, cells.to_mask(), Scaling())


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


def moc_chunks(cells: RangeSet, frame: Frame | None) -> list[Chunk]:
    """Return the parts of a FITS file of NUNIQ numbers, with the keywords of both versions of the standard."""
    # The numbers ascend with the level, and within a level along the ranges, which are converted a batch at a time.
    by_level: list[list[Chunk]] = [[] for _ in range(cells.level + 1)]
    for batch in cells.batches():
        for level, indices in batch.largest_cells():
            by_level[level].append(raw_bytes((np.sort(indices) + (4 << 2 * level)).astype(">i8")))
    data = [chunk for chunks in by_level for chunk in chunks]
    size = sum(map(len, data))
    table = table_structure(8, size // 8, 1) | {"TTYPE1": "UNIQ", "TFORM1": "1K"}
    table |= {"PIXTYPE": "HEALPIX", "ORDERING": "NUNIQ", "COORDSYS": FRAME_LETTERS.get(frame, "C")}
    table |= {"MOCVERS": "2.0", "MOCDIM": "SPACE", "MOCORD_S": cells.level, "MOCORDER": cells.level}
    headers = format_header(cards_of(EMPTY_PRIMARY)), format_header(cards_of(table))
    return [*headers, *data, bytes(-size % BLOCK_SIZE)]
