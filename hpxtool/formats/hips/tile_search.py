"""Finding which FITS tiles a HiPS has: from the listing of a disk, or on a web server from its MOC."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from hpxtool.choices import Frame
from hpxtool.errors import InputError
from hpxtool.formats.hips.footprint import MOC_PATH, tiles_in_moc
from hpxtool.formats.hips.tile_source import TILE_SUFFIXES, TileFiles, open_fits
from hpxtool.formats.hips.tiling import ALLSKY_ORDER, tile_path
from hpxtool.geometry.facets import pixel_count
from hpxtool.geometry.ranges import split
from hpxtool.io.folders import Folder, LocalFolder
from hpxtool.io.input import read_errors
from hpxtool.sky.range_set import RangeSet
from hpxtool.types import Indices

_TILE_NAME = re.compile(r"Npix(0|[1-9]\d{0,18})\.(fits(?:\.fz|\.gz)?)")
_TILES_PER_PROBE = 16
_USUAL_WIDTH, _USUAL_ITEMSIZE = 512, 4


def find_tiles(
    folder: Folder, order: int, stated_width: int | None, frame: Frame | None, *, whole: bool = False
) -> TileFiles | None:
    """Return the tiles of one order, or None if there are none. `whole` says that all of them will be read."""
    if isinstance(folder, LocalFolder):
        return _listed_tiles(folder, order, stated_width)
    covered = covered_tiles(folder, order, frame)
    tiles = covered or RangeSet(order, np.array([0]), np.array([pixel_count(1 << order)]))
    for suffix in TILE_SUFFIXES:
        # Any one tile gives the suffix and the type. A tile that this search passes over is not read as blank.
        if (index := next(_existing_tiles(folder, tiles, suffix, folder.has_optional), None)) is not None:
            if whole and covered is None:
                folder.announce(tiles.count * (stated_width or _USUAL_WIDTH) ** 2 * _USUAL_ITEMSIZE)
                tiles = RangeSet.from_cells(order, np.array(list(_existing_tiles(folder, tiles, suffix, folder.has))))
            return TileFiles(folder, tiles, index, suffix, stated_width, has_every_tile=covered is not None)
    return None


def lower_tiles(files: TileFiles, steps: int, frame: Frame | None) -> TileFiles | None:
    """Return the tiles of the order that is `steps` lower."""
    return find_tiles(files.folder, files.order - steps, files.tiling.width, frame) if steps <= files.order else None


def covered_tiles(folder: Folder, order: int, frame: Frame | None) -> RangeSet | None:
    """Return the tiles that the HiPS's MOC covers, or None if it has no MOC that says so."""
    if folder.has_optional(MOC_PATH):
        with suppress(InputError), open_fits(folder, MOC_PATH) as file:
            return tiles_in_moc(file, order, frame)
    return None


def _listed_tiles(folder: LocalFolder, order: int, stated_width: int | None) -> TileFiles | None:
    found: dict[str, list[Indices]] = {}
    for part in folder.path.glob(f"Norder{order}/Dir*/"):
        with read_errors(f"{folder.name}/Norder{order}/{part.name}"):
            names = [match.groups() for name in os.listdir(part) if (match := _TILE_NAME.fullmatch(name))]  # noqa: PTH208
        for suffix in {suffix for _, suffix in names}:
            indices = [int(index) for index, own in names if own == suffix]
            if max(indices) >= pixel_count(1 << order):
                raise InputError(f"{folder.name} has a tile {max(indices)} in order {order}, which has fewer tiles.")
            found.setdefault(suffix, []).append(np.array(indices, np.int64))
    if not found:
        return None
    suffix = max(sorted(found), key=lambda each: sum(map(len, found[each])))
    tiles = RangeSet.from_cells(order, np.concatenate([each for parts in found.values() for each in parts]))
    return TileFiles(folder, tiles, int(tiles.starts[0]), suffix, stated_width)


def _existing_tiles(folder: Folder, tiles: RangeSet, suffix: str, exists: Callable[[str], bool]) -> Iterator[int]:
    """Yield the first of `tiles` if it exists, then those found by descending from order 3. One may come twice."""

    def search(order: int, indices: Sequence[int]) -> Iterator[int]:
        for probe in split(range(len(indices)), _TILES_PER_PROBE):
            paths = {indices[at]: tile_path(order, indices[at], suffix) for at in probe}
            folder.prefetch(paths.values())
            existing = [index for index, path in paths.items() if exists(path)]
            children = [4 * index + child for index in existing for child in range(4)]
            yield from existing if order == tiles.level else search(order + 1, children)

    yield from search(tiles.level, [int(tiles.starts[0])] if tiles.count else [])
    # Older HiPS have no tiles below order 3.
    top = min(ALLSKY_ORDER, tiles.level)
    yield from search(top, list(tiles.at_level(top)))
