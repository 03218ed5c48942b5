"""`Moc.fits`, which tells a viewer where there are tiles to ask for."""

from collections.abc import Iterator

import numpy as np

from hpxtool.fits.cards import BLOCK_SIZE, EMPTY_PRIMARY, cards_of, format_header, table_structure
from hpxtool.fits.hdus import FitsFile
from hpxtool.fits.tables import read_fields
from hpxtool.formats.hips.extent import Extent
from hpxtool.numerics.ranges import concatenated
from hpxtool.numerics.types import Indices
from hpxtool.vocabulary import Frame

MOC_PATH = "Moc.fits"

_MOST_RUNS = 20_000  # every viewer downloads the whole file
_LETTERS: dict[Frame | None, str] = {"galactic": "G", "ecliptic": "E"}


def moc_file(extent: Extent, least_order: int, frame: Frame | None) -> bytes:
    """The cells are in the frame of the tiles. The standard asks for ICRS, but viewers do not convert."""
    while len(extent.starts) > _MOST_RUNS and extent.order > least_order:
        extent = extent.at(extent.order - 1)
    data = np.sort(np.concatenate(list(_largest_cells(extent)))).astype(">i8").tobytes()
    table = table_structure(8, len(data) // 8, 1) | {"TTYPE1": "UNIQ", "TFORM1": "1K"}
    table |= {"PIXTYPE": "HEALPIX", "ORDERING": "NUNIQ", "COORDSYS": _LETTERS.get(frame, "C")}
    table |= {"MOCVERS": "2.0", "MOCDIM": "SPACE", "MOCORD_S": extent.order, "MOCORDER": extent.order}
    headers = format_header(cards_of(EMPTY_PRIMARY)), format_header(cards_of(table))
    return b"".join([*headers, data, bytes(-len(data) % BLOCK_SIZE)])


def promised_tiles(file: FitsFile, order: int, frame: Frame | None) -> Extent | None:
    """The tiles of that order which hold data, if this MOC can tell."""
    hdu = file.hdus[-1]
    stated = hdu.keywords.integer("MOCORD_S") or hdu.keywords.integer("MOCORDER") or 0
    is_alike = (hdu.keywords.word("ORDERING"), hdu.keywords.word("COORDSYS")) == ("NUNIQ", _LETTERS.get(frame, "C"))
    if not (hdu.is_binary_table and is_alike and order <= stated <= 29):
        return None
    hdu.check_readable()
    stored = read_fields(hdu)[0].flattened()
    uniq = stored.read(range(stored.size)).astype(np.int64)
    levels = ((level, uniq[(uniq >= 4 << 2 * level) & (uniq < 16 << 2 * level)]) for level in range(stated + 1))
    return Extent.union(order, (Extent.of_cells(level, cells - (4 << 2 * level)) for level, cells in levels))


def _largest_cells(extent: Extent) -> Iterator[Indices]:
    """The NUNIQ numbers, order by order: the ends of each run that make no whole cell of the order above."""
    starts, stops = extent.starts, extent.stops
    for order in range(extent.order, 0, -1):
        first = np.minimum(starts + 3 & ~3, stops)
        last = np.maximum(stops & ~3, first)
        yield (4 << 2 * order) + np.r_[concatenated(starts, first - starts), concatenated(last, stops - last)]
        starts, stops = first[first < last] >> 2, last[first < last] >> 2
    yield 4 + concatenated(starts, stops - starts)
