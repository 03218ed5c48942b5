"""What a pass over the tiles learns of the whole map: its values, where they are, and a small copy of it."""

import numpy as np

from hpxtool.formats.hips.extent import Extent
from hpxtool.formats.hips.pyramid import Pyramid, Tile
from hpxtool.formats.hips.tiling import ALLSKY_ORDER, level_of
from hpxtool.geometry.facets import nested_sequence, nested_square, pixel_count
from hpxtool.numerics.types import Array, Indices

_SAMPLE_SIZE = 1 << 19
_MOST_CELLS = 1 << 22
_MOST_ALLSKY_WIDTH = 64
_ALLSKY_SHAPE = (29, 27)
_ALLSKY_TILES = pixel_count(1 << ALLSKY_ORDER)


class Survey:
    """Any thread may `add` a tile, and the results do not depend on which came first."""

    def __init__(self, pyramid: Pyramid) -> None:
        self._tiling, self._halved = pyramid.tiling, pyramid.halved
        tiles, side = max(pyramid.extent.count, 1), min(pyramid.tiling.width, _MOST_ALLSKY_WIDTH)
        self._quota = max(_SAMPLE_SIZE // tiles, 1)
        self._cells_along = min(pyramid.tiling.width, 1 << level_of(max(_MOST_CELLS // tiles, 1)) // 2)
        self._samples: dict[int, Array] = {}
        self._extremes = [0.0] if pyramid.is_footprint else []
        self._extents: list[Extent] = []
        self._small_tiles = np.full((_ALLSKY_SHAPE[0] * _ALLSKY_SHAPE[1], side, side), np.nan)

    def add(self, tile: Tile) -> None:
        if tile.order == self._tiling.order:
            self._add_deepest(tile)
        if tile.order == min(self._tiling.order, ALLSKY_ORDER):
            self._add_small(tile)

    def add_extremes(self, values: Array) -> None:
        finite = values[np.isfinite(values)]
        self._extremes += [float(finite.min()), float(finite.max())] if finite.size else []

    @property
    def is_empty(self) -> bool:
        return not self._samples

    def tiles(self) -> Extent:
        return Extent.of_cells(self._tiling.order, np.array(list(self._samples), np.int64))

    def extent(self) -> Extent:
        """The cells with data, which are finer than tiles."""
        return Extent.union(self._tiling.order + level_of(self._cells_along), self._extents)

    def extremes(self) -> list[float]:
        """The least and the greatest finite value, if there is one."""
        return [min(self._extremes), max(self._extremes)] if self._extremes else []

    def sample(self) -> Array:
        """Finite values from every tile, with the extremes among them."""
        sample = np.concatenate([self._samples[index] for index in sorted(self._samples)], dtype=np.float64)
        return np.append(sample, [each for each in self.extremes() if each not in sample])

    def allsky(self) -> Array:
        """The mosaic of order 3's tiles, with the first at the top left. Row 0 is the bottom, as in a tile."""
        side = self._small_tiles.shape[-1]
        mosaic = self._small_tiles.reshape(*_ALLSKY_SHAPE, side, side)[::-1].swapaxes(1, 2)
        return mosaic.reshape(_ALLSKY_SHAPE[0] * side, _ALLSKY_SHAPE[1] * side)

    def brightest(self, share: float) -> Extent:
        """The fewest cells of the small copy that hold that share of its positive total."""
        values = _in_nested_order(self._small_tiles[:_ALLSKY_TILES]).reshape(-1)
        cells = np.flatnonzero((values > 0) & np.isfinite(values))
        if share < 1 and cells.size:
            ascending = np.sort(values[cells])
            totals = np.cumsum(ascending / ascending[-1])
            cells = cells[values[cells] >= ascending[totals.searchsorted((1 - share) * totals[-1])]]
        return Extent.of_cells(ALLSKY_ORDER + level_of(self._small_tiles.shape[-1]), cells)

    def _add_deepest(self, tile: Tile) -> None:
        values, order = tile.values, tile.order + level_of(self._cells_along)
        low, high = values.min(), values.max()
        if np.isfinite(low) and np.isfinite(high):
            self._extents.append(Extent(tile.order, np.array([tile.index]), np.array([tile.index + 1])))
            self._extremes += [float(low), float(high)]
        else:
            self._extents.append(Extent.of_cells(order, self._cells_with_data(tile)))
            values = values[np.isfinite(values)]
            self.add_extremes(values)
        # An odd step does not keep to the same few columns.
        self._samples[tile.index] = values.flat[:: values.size // self._quota | 1]

    def _cells_with_data(self, tile: Tile) -> Indices:
        along = self._cells_along
        is_blank: Array = np.isnan(tile.values).reshape(along, -1, self._tiling.width)
        is_blank = np.logical_and.reduce(np.logical_and.reduce(is_blank, 1).reshape(along, along, -1), 2)
        return tile.index * along**2 + np.flatnonzero(~_in_nested_order(is_blank))

    def _add_small(self, tile: Tile) -> None:
        along, side = 1 << ALLSKY_ORDER - tile.order, self._small_tiles.shape[-1]
        values = tile.values
        while len(values) > along * side:
            values = self._halved(values)
        repeats = along * side // len(values)
        values = values.repeat(repeats, axis=0).repeat(repeats, axis=1)
        indices = tile.index * along**2 + nested_square(along).T
        self._small_tiles[indices] = values.reshape(along, side, along, side).swapaxes(1, 2)


def _in_nested_order(tiles: Array) -> Array:
    side = tiles.shape[-1]
    return tiles.swapaxes(-1, -2).reshape(*tiles.shape[:-2], -1)[..., nested_sequence(side)]
