"""The tiles that hold data, and the file `Moc.fits`, which tells a viewer which tiles exist."""

from collections.abc import Iterator
from itertools import chain

from hpxtool.choices import Frame
from hpxtool.fits.hdus import FitsFile
from hpxtool.formats.healpix_table.moc import FRAME_LETTERS, moc_chunks, read_moc_cells
from hpxtool.formats.hips.tile_source import TileSource
from hpxtool.formats.hips.tiling import Tiling
from hpxtool.geometry.facets import Box, level_of, pixels_to_nested, whole_facets
from hpxtool.geometry.ranges import range_to_array
from hpxtool.limits import MAX_LEVEL
from hpxtool.model.cells import CellSource
from hpxtool.model.source import Source
from hpxtool.sky.range_set import RangeSet

_MAX_SQUARES_ALONG_A_BOX = 1024


def occupied_tiles(source: Source, tiling: Tiling) -> RangeSet:
    """Return the deepest tiles that may hold data, without reading any values from a file."""
    if isinstance(source, CellSource):
        return RangeSet.union(tiling.order, _cells_with_data(source, tiling.order))
    if isinstance(source, TileSource):
        return source.files.tiles.at_level(tiling.order)
    boxes = [box for facet in whole_facets(source.nside) for box in source.occupied(facet) if box]
    max_side = _MAX_SQUARES_ALONG_A_BOX // (1 if len(boxes) <= 12 else 8)
    return RangeSet.union(
        tiling.order, (_cells_around(box.coarser(tiling.width), tiling.order, max_side) for box in boxes)
    )


def _cells_with_data(source: CellSource, order: int) -> Iterator[RangeSet]:
    for part in chain.from_iterable(cells.parts() for cells in source.levels):
        nested = pixels_to_nested(part.nside, *part.pixels())
        yield RangeSet.from_cells(level_of(part.nside), nested[source.has_data(part.values)]).at_level(order)


def _cells_around(tiles: Box, order: int, max_side: int) -> RangeSet:
    coarsening = level_of((max(tiles.shape) - 1) // max_side) + 1
    box, order = tiles.coarser(1 << coarsening), order - coarsening
    nested = pixels_to_nested(1 << order, box.facet, range_to_array(box.rows)[:, None], range_to_array(box.cols))
    return RangeSet.from_cells(order, nested.reshape(-1))


MOC_PATH = "Moc.fits"

_MAX_RUNS = 20_000  # every viewer downloads the whole file


def moc_file(footprint: RangeSet, min_order: int, frame: Frame | None) -> bytes:
    """Return the bytes of `Moc.fits`.

    The cells are in the frame of the tiles: the standard asks for ICRS, but viewers do not convert.
    """
    while len(footprint.starts) > _MAX_RUNS and footprint.level > min_order:
        footprint = footprint.at_level(footprint.level - 1)
    return b"".join(moc_chunks(footprint, frame))


def tiles_in_moc(file: FitsFile, order: int, frame: Frame | None) -> RangeSet | None:
    """Return the tiles of this order that a MOC covers, or None if the MOC is too coarse or in another frame."""
    hdu = file.hdus[-1]
    stated = hdu.keywords.integer("MOCORD_S") or hdu.keywords.integer("MOCORDER") or 0
    is_nuniq = hdu.is_binary_table and hdu.keywords.word("ORDERING") == "NUNIQ"
    is_in_frame = hdu.keywords.word("COORDSYS") == FRAME_LETTERS.get(frame, "C")
    if not (is_nuniq and is_in_frame and order <= stated <= MAX_LEVEL):
        return None
    return read_moc_cells(hdu).at_level(order)
