"""The files that `view` serves: those of a HiPS folder, or tiles that are computed when the browser requests them."""

import re
from dataclasses import replace

import numpy as np

from hpxtool.formats.hips.description import TileStatistics, check_has_data, describe_colours, describe_map
from hpxtool.formats.hips.footprint import MOC_PATH, moc_file
from hpxtool.formats.hips.properties import PROPERTIES_PATH, Properties, properties_file
from hpxtool.formats.hips.pyramid import HipsTile, Pyramid
from hpxtool.formats.hips.reader import tile_source
from hpxtool.formats.hips.tile_encoding import FitsTiles, PngTiles
from hpxtool.formats.hips.tile_search import lower_tiles
from hpxtool.formats.hips.tile_source import TileSource
from hpxtool.formats.hips.tiling import TILE_PATH, Tiling, allsky_path, tile_path
from hpxtool.geometry.facets import pixel_count
from hpxtool.io.folders import Folder, LocalFolder
from hpxtool.io.progress import byte_progress
from hpxtool.model.cells import CellSource
from hpxtool.model.skymap import SkyMap
from hpxtool.plotting.colours import Colouring
from hpxtool.steps.nside import averaged

_OTHER_PATHS = re.compile(rf"{PROPERTIES_PATH}|{re.escape(MOC_PATH)}|Norder[0-3]/Allsky\.[a-z]{{3,4}}")
_SAMPLED_PIXELS = 1 << 24
_KEPT_BYTES = 48 << 20
_PIXELS_PER_CELL = 32  # above this, merging cells is quicker than expanding them to pixels


class FolderSite:
    """Serves the files of a HiPS folder, but no other file, and nothing that a link leads to outside the folder."""

    def __init__(self, folder: Folder, properties: Properties, title: str | None) -> None:
        self._folder = folder
        known = {key: value for key, value in properties.values.items() if re.fullmatch(r"\w+", key)}
        self._properties = properties_file(known | ({"obs_title": title} if title else {}))

    def __call__(self, name: str) -> bytes | None:
        if name == PROPERTIES_PATH:
            return self._properties
        if not (TILE_PATH.fullmatch(name) or _OTHER_PATHS.fullmatch(name)):
            return None
        folder = self._folder
        if isinstance(folder, LocalFolder) and not (folder.path / name).resolve().is_relative_to(folder.path.resolve()):
            return None
        return folder.read(name) if TILE_PATH.fullmatch(name) or folder.has_optional(name) else None


class LiveTiles:
    """Computes the files of any map, in any colours. A first pass samples the values and caches the lowest orders."""

    def __init__(self, sky: SkyMap, title: str | None, *, progress: bool) -> None:
        """`sky` has one column."""
        column = sky.columns[0]
        self._sky, self._whole = sky, Pyramid.of(column)
        self._tiling = self._whole.tiling
        self._pyramids = {self._tiling.order: self._whole}
        self._kept: dict[tuple[int, int], HipsTile] = {}
        self._statistics = self._gather_statistics(progress)
        self._fits_tiles = FitsTiles(column, self._tiling.width)
        self._properties = describe_map(sky, self._tiling, self._statistics) | {"hips_tile_format": "png fits"}
        self._properties |= {"obs_title": title} if title else {}
        self.nbytes = self._statistics.nbytes + sum(tile.values.nbytes for tile in self._kept.values())

    def colours(self, colouring: Colouring) -> PngTiles:
        is_probability = self._sky.columns[0].meaning.is_probability
        return PngTiles.of(colouring, self._statistics.sample(), is_probability=is_probability)

    def file(self, name: str, png_tiles: PngTiles, variant: str) -> bytes | None:
        """`variant` is added to the identifier, since Aladin Lite takes two HiPS with one identifier for the same."""
        if name == PROPERTIES_PATH:
            identifier = f"{self._properties['creator_did']}/{variant}".rstrip("/")
            return properties_file(self._properties | describe_colours(png_tiles) | {"creator_did": identifier})
        if name == MOC_PATH:
            return moc_file(self._statistics.footprint(), self._tiling.order, self._sky.frame.name)
        if name == allsky_path("png"):
            return png_tiles.allsky(self._statistics.allsky())
        if (match := TILE_PATH.fullmatch(name)) is None:
            return None
        order, index, suffix = int(match["order"]), int(match["index"]), match["suffix"]
        deepest = self._tiling.order
        # The page reads values from the deepest order alone.
        is_served = order <= deepest if suffix == "png" else (order, suffix) == (deepest, "fits")
        if not is_served or index >= pixel_count(1 << order) or name != tile_path(order, index, suffix):
            return None
        if suffix == "fits":
            return self._whole.tile(order, index, self._fits_tiles.tile)
        if kept := self._kept.get((order, index)):
            return png_tiles.tile(kept)
        return self._pyramid_down_to(order).tile(order, index, png_tiles.tile)

    def _gather_statistics(self, progress: bool) -> TileStatistics:
        pyramid = self._pyramid_down_to(self._deepest_order_within(_SAMPLED_PIXELS))
        statistics = TileStatistics(pyramid)
        kept = self._deepest_order_within(_KEPT_BYTES // pyramid.column.float_dtype.itemsize)
        tile_size = self._tiling.width**2 * pyramid.column.source.dtype.itemsize
        # The system takes back one large array when it is freed, but the heap would keep the memory of many small ones.
        shape = pyramid.tile_count(min(kept, pyramid.tiling.order)), self._tiling.width, self._tiling.width
        unused = list(np.empty(shape, pyramid.column.float_dtype))
        with byte_progress("Reading", pyramid.footprint.count * tile_size, shown=progress) as advance:

            def visit(tile: HipsTile) -> None:
                statistics.add(tile)
                advance(tile_size * (tile.stored is not None))
                if tile.order <= kept:
                    values = unused.pop()
                    values[...] = tile.values
                    self._kept[tile.order, tile.index] = HipsTile(tile.order, tile.index, values)

            pyramid.walk(visit)
        check_has_data(self._sky, statistics)
        column = self._sky.columns[0]
        if isinstance(column.source, CellSource):
            # Means would miss the peak of a small source.
            for values, _ in column.source.valid_values():
                statistics.add_extremes(column.scaling.apply(values))
        return statistics

    def _deepest_order_within(self, pixels: int) -> int:
        max_tiles = pixels // self._tiling.width**2
        return sum(self._whole.footprint.at_level(order + 1).count <= max_tiles for order in range(self._tiling.order))

    def _pyramid_down_to(self, order: int) -> Pyramid:
        # functools.cache would make a reference cycle, which would keep the tiles long after their last use.
        if order not in self._pyramids:
            self._pyramids[order] = self._quickest_pyramid(order)
        return self._pyramids[order]

    def _quickest_pyramid(self, order: int) -> Pyramid:
        """Return a pyramid that ends at `order` if that avoids reading every pixel, or else the whole pyramid."""
        column, tiling = self._whole.column, Tiling(self._tiling.width << order, self._tiling.width)
        source, max_cells = column.source, self._whole.footprint.count * tiling.width**2 / _PIXELS_PER_CELL
        if isinstance(source, TileSource):
            if (files := lower_tiles(source.files, self._tiling.order - order, self._sky.frame.name)) is None:
                return self._pyramid_down_to(order + 1)
            column = replace(column, source=tile_source(files), scaling=files.field.scaling)
        elif isinstance(source, CellSource) and sum(len(level.keys) for level in source.levels) < max_cells:
            column = averaged(self._sky, tiling.nside).columns[0]
        else:
            return self._whole
        return Pyramid(column, tiling, self._whole.footprint.at_level(order))
