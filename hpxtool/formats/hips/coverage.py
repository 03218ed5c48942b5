"""Sets of nested cells, held as runs, so that a vast one is counted as quickly as a small one.

`Moc.fits`, which tells a viewer where there are tiles to ask for.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hpxtool.choices import Frame
from hpxtool.fits.cards import BLOCK_SIZE, EMPTY_PRIMARY, cards_of, format_header, table_structure
from hpxtool.fits.hdus import FitsFile
from hpxtool.fits.tables import read_fields
from hpxtool.formats.hips.tile_source import TileSource
from hpxtool.formats.hips.tiling import Tiling, level_of
from hpxtool.geometry.facets import Box, pixel_count, pixels_to_nested, whole_facets
from hpxtool.geometry.ranges import concatenated, range_to_array
from hpxtool.model.cells import CellSource
from hpxtool.model.source import Source
from hpxtool.types import Indices

_MOST_SQUARES_ALONG_A_BOX = 1024


@dataclass(frozen=True)
class RangeSet:
    """The runs ascend, and no two touch."""

    order: int
    starts: Indices
    stops: Indices

    @classmethod
    def of_cells(cls, order: int, cells: Indices) -> "RangeSet":
        return cls._merged(order, cells, cells + 1)

    @classmethod
    def union(cls, order: int, parts: Iterable["RangeSet"]) -> "RangeSet":
        none = np.empty(0, np.int64)
        listed = [cls(order, none, none), *(part.at(order) for part in parts)]
        starts, stops = zip(*((part.starts, part.stops) for part in listed), strict=True)
        return cls._merged(order, np.concatenate(starts), np.concatenate(stops))

    @classmethod
    def _merged(cls, order: int, starts: Indices, stops: Indices) -> "RangeSet":
        starts, stops = np.sort(starts), np.sort(stops)
        is_first = np.ones(len(starts), bool)
        is_first[1:] = starts[1:] > stops[:-1]
        return cls(order, starts[is_first], stops[np.roll(is_first, -1)])

    def __iter__(self) -> Iterator[int]:
        return chain.from_iterable(map(range, self.starts, self.stops))

    @property
    def count(self) -> int:
        return int((self.stops - self.starts).sum())

    @property
    def sky_fraction(self) -> float:
        return self.count / pixel_count(1 << self.order)

    def at(self, order: int) -> "RangeSet":
        """The cells of another order that it touches."""
        shift = 2 * abs(order - self.order)
        if order >= self.order:
            return RangeSet(order, self.starts << shift, self.stops << shift)
        return self._merged(order, self.starts >> shift, -(-self.stops >> shift))

    def under(self, order: int, index: int) -> "RangeSet":
        """Its part in one cell of an order that is no deeper."""
        first, last = (each << 2 * (self.order - order) for each in (index, index + 1))
        runs = slice(self.stops.searchsorted(first, "right"), self.starts.searchsorted(last))
        return RangeSet(self.order, np.maximum(self.starts[runs], first), np.minimum(self.stops[runs], last))

    def spread(self, most: int) -> Indices:
        """Up to `most` of its cells, evenly spaced among them."""
        ranks = np.unique((np.linspace(0, 1, most, endpoint=False) * self.count).astype(np.int64))
        ends = np.cumsum(self.stops - self.starts)
        runs = ends.searchsorted(ranks, "right")
        return (self.stops[runs] - ends[runs] + ranks).astype(np.int64)


def occupied_tiles(source: Source, tiling: Tiling) -> RangeSet:
    """The deepest tiles that may hold data. No value is read from a file."""
    if isinstance(source, CellSource):
        return RangeSet.union(tiling.order, _cells_with_data(source, tiling.order))
    if isinstance(source, TileSource):
        return RangeSet.of_cells(source.files.order, source.files.indices).at(tiling.order)
    boxes = (box for facet in whole_facets(source.nside) for box in source.occupied(facet))
    return RangeSet.union(
        tiling.order, (_squares_round(box.coarser(tiling.width), tiling.order) for box in boxes if box)
    )


def _cells_with_data(source: CellSource, order: int) -> Iterator[RangeSet]:
    for part in chain.from_iterable(cells.parts() for cells in source.levels):
        nested = pixels_to_nested(part.nside, *part.pixels())
        yield RangeSet.of_cells(level_of(part.nside), nested[source.has_data(part.values)]).at(order)


def _squares_round(tiles: Box, order: int) -> RangeSet:
    coarsening = level_of((max(tiles.shape) - 1) // _MOST_SQUARES_ALONG_A_BOX) + 1
    box, order = tiles.coarser(1 << coarsening), order - coarsening
    return RangeSet.of_cells(
        order,
        pixels_to_nested(1 << order, box.facet, range_to_array(box.rows)[:, None], range_to_array(box.cols)).reshape(
            -1
        ),
    )


MOC_PATH = "Moc.fits"

_MOST_RUNS = 20_000  # every viewer downloads the whole file
_LETTERS: dict[Frame | None, str] = {"galactic": "G", "ecliptic": "E"}


def moc_file(extent: RangeSet, least_order: int, frame: Frame | None) -> bytes:
    """The cells are in the frame of the tiles. The standard asks for ICRS, but viewers do not convert."""
    while len(extent.starts) > _MOST_RUNS and extent.order > least_order:
        extent = extent.at(extent.order - 1)
    data = np.sort(np.concatenate(list(_largest_cells(extent)))).astype(">i8").tobytes()
    table = table_structure(8, len(data) // 8, 1) | {"TTYPE1": "UNIQ", "TFORM1": "1K"}
    table |= {"PIXTYPE": "HEALPIX", "ORDERING": "NUNIQ", "COORDSYS": _LETTERS.get(frame, "C")}
    table |= {"MOCVERS": "2.0", "MOCDIM": "SPACE", "MOCORD_S": extent.order, "MOCORDER": extent.order}
    headers = format_header(cards_of(EMPTY_PRIMARY)), format_header(cards_of(table))
    return b"".join([*headers, data, bytes(-len(data) % BLOCK_SIZE)])


def promised_tiles(file: FitsFile, order: int, frame: Frame | None) -> RangeSet | None:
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
    return RangeSet.union(order, (RangeSet.of_cells(level, cells - (4 << 2 * level)) for level, cells in levels))


def _largest_cells(extent: RangeSet) -> Iterator[Indices]:
    """The NUNIQ numbers, order by order: the ends of each run that make no whole cell of the order above."""
    starts, stops = extent.starts, extent.stops
    for order in range(extent.order, 0, -1):
        first = np.minimum(starts + 3 & ~3, stops)
        last = np.maximum(stops & ~3, first)
        yield (4 << 2 * order) + np.r_[concatenated(starts, first - starts), concatenated(last, stops - last)]
        starts, stops = first[first < last] >> 2, last[first < last] >> 2
    yield 4 + concatenated(starts, stops - starts)
