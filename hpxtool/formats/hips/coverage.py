"""The tiles that hold data, and the file `Moc.fits`, which tells a viewer which tiles exist."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from hpxtool.choices import Frame
from hpxtool.fits.cards import BLOCK_SIZE, EMPTY_PRIMARY, cards_of, format_header, table_structure
from hpxtool.fits.hdus import FitsFile
from hpxtool.fits.tables import read_fields
from hpxtool.formats.hips.tile_source import TileSource
from hpxtool.formats.hips.tiling import Tiling, level_of
from hpxtool.geometry.facets import Box, pixels_to_nested, whole_facets
from hpxtool.geometry.ranges import concatenate_ranges, range_to_array
from hpxtool.limits import MAX_LEVEL
from hpxtool.model.cells import CellSource
from hpxtool.model.source import Source
from hpxtool.sky.range_set import RangeSet
from hpxtool.types import Indices

_MAX_SQUARES_ALONG_A_BOX = 1024


def occupied_tiles(source: Source, tiling: Tiling) -> RangeSet:
    """Return the deepest tiles that may hold data, without reading any values from a file."""
    if isinstance(source, CellSource):
        return RangeSet.union(tiling.order, _cells_with_data(source, tiling.order))
    if isinstance(source, TileSource):
        return RangeSet.from_cells(source.files.order, source.files.indices).at_level(tiling.order)
    boxes = (box for facet in whole_facets(source.nside) for box in source.occupied(facet))
    return RangeSet.union(
        tiling.order, (_cells_around(box.coarser(tiling.width), tiling.order) for box in boxes if box)
    )


def _cells_with_data(source: CellSource, order: int) -> Iterator[RangeSet]:
    for part in chain.from_iterable(cells.parts() for cells in source.levels):
        nested = pixels_to_nested(part.nside, *part.pixels())
        yield RangeSet.from_cells(level_of(part.nside), nested[source.has_data(part.values)]).at_level(order)


def _cells_around(tiles: Box, order: int) -> RangeSet:
    coarsening = level_of((max(tiles.shape) - 1) // _MAX_SQUARES_ALONG_A_BOX) + 1
    box, order = tiles.coarser(1 << coarsening), order - coarsening
    return RangeSet.from_cells(
        order,
        pixels_to_nested(1 << order, box.facet, range_to_array(box.rows)[:, None], range_to_array(box.cols)).reshape(
            -1
        ),
    )


MOC_PATH = "Moc.fits"

_MAX_RUNS = 20_000  # every viewer downloads the whole file
_LETTERS: dict[Frame | None, str] = {"galactic": "G", "ecliptic": "E"}


def moc_file(coverage: RangeSet, min_order: int, frame: Frame | None) -> bytes:
    """Return the bytes of `Moc.fits`.

    The cells are in the frame of the tiles: the standard asks for ICRS, but viewers do not convert.
    """
    while len(coverage.starts) > _MAX_RUNS and coverage.level > min_order:
        coverage = coverage.at_level(coverage.level - 1)
    data = np.sort(np.concatenate(list(_largest_cells(coverage)))).astype(">i8").tobytes()
    table = table_structure(8, len(data) // 8, 1) | {"TTYPE1": "UNIQ", "TFORM1": "1K"}
    table |= {"PIXTYPE": "HEALPIX", "ORDERING": "NUNIQ", "COORDSYS": _LETTERS.get(frame, "C")}
    table |= {"MOCVERS": "2.0", "MOCDIM": "SPACE", "MOCORD_S": coverage.level, "MOCORDER": coverage.level}
    headers = format_header(cards_of(EMPTY_PRIMARY)), format_header(cards_of(table))
    return b"".join([*headers, data, bytes(-len(data) % BLOCK_SIZE)])


def tiles_in_moc(file: FitsFile, order: int, frame: Frame | None) -> RangeSet | None:
    """Return the tiles of this order that a MOC covers, or None if the MOC is too coarse or in another frame."""
    hdu = file.hdus[-1]
    stated = hdu.keywords.integer("MOCORD_S") or hdu.keywords.integer("MOCORDER") or 0
    is_alike = (hdu.keywords.word("ORDERING"), hdu.keywords.word("COORDSYS")) == ("NUNIQ", _LETTERS.get(frame, "C"))
    if not (hdu.is_binary_table and is_alike and order <= stated <= MAX_LEVEL):
        return None
    hdu.check_readable()
    stored = read_fields(hdu)[0].flattened()
    uniq = stored.read(range(stored.size)).astype(np.int64)
    levels = ((level, uniq[(uniq >= 4 << 2 * level) & (uniq < 16 << 2 * level)]) for level in range(stated + 1))
    return RangeSet.union(order, (RangeSet.from_cells(level, cells - (4 << 2 * level)) for level, cells in levels))


def _largest_cells(coverage: RangeSet) -> Iterator[Indices]:
    """Yield NUNIQ numbers level by level: the ends of each range that do not fill a cell of the next coarser level."""
    starts, stops = coverage.starts, coverage.stops
    for order in range(coverage.level, 0, -1):
        first = np.minimum(starts + 3 & ~3, stops)
        last = np.maximum(stops & ~3, first)
        yield (4 << 2 * order) + np.r_[
            concatenate_ranges(starts, first - starts), concatenate_ranges(last, stops - last)
        ]
        starts, stops = first[first < last] >> 2, last[first < last] >> 2
    yield 4 + concatenate_ranges(starts, stops - starts)
