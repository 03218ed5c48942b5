"""Computing all tiles of a map in one pass.

The deepest tiles hold the stored values. Every other tile holds the means of its four children.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from hpxtool.formats.hips.footprint import occupied_tiles
from hpxtool.formats.hips.tiling import Tiling
from hpxtool.geometry.facets import level_of, nested_square
from hpxtool.io import buffers
from hpxtool.io.threads import ordered_map, usable_cores
from hpxtool.model.resolution import block_means
from hpxtool.model.skymap import Column
from hpxtool.model.source import BLOCK_SIDE
from hpxtool.sky.range_set import RangeSet
from hpxtool.types import Array

_FEW_PIXELS = 1 << 25
_NARROW_WIDTH = 64
_WORTHWHILE_SAVING = 16
_WORKERS = min(usable_cores(), 4)


@dataclass(frozen=True)
class HipsTile:
    order: int
    index: int
    values: Array
    """The physical values as floats, with NaN for blanks."""
    stored: Array | None = None
    """The source's stored values, for a tile of the deepest order."""


Visit = Callable[[HipsTile], object]
_Runner = Callable[[Iterable[Callable[[], Array]]], Generator[Array, None, None]]
_Quarters = Iterable[tuple[int, Array]]


@dataclass(frozen=True)
class Pyramid:
    column: Column
    tiling: Tiling
    footprint: RangeSet
    """The deepest tiles that may hold data."""

    @classmethod
    def of(cls, column: Column, width: int | None = None) -> "Pyramid":
        """Return the pyramid of a column.

        By default, scattered pixels get narrow tiles, since wide ones would be nearly blank.
        """
        tiling = Tiling.of(column.source.nside, width)
        usual = cls(column, tiling, occupied_tiles(column.source, tiling))
        if width or usual._pixel_count < _FEW_PIXELS:
            return usual
        narrow = cls.of(column, _NARROW_WIDTH)
        return narrow if narrow._pixel_count * _WORTHWHILE_SAVING < usual._pixel_count else usual

    def tile_count(self, deepest: int) -> int:
        """Return an upper limit on the number of tiles in orders 0 to `deepest`."""
        return sum(self.footprint.at_level(order).count for order in range(deepest + 1))

    @property
    def _pixel_count(self) -> int:
        return self.tile_count(self.tiling.order) * self.tiling.width**2

    @property
    def is_footprint(self) -> bool:
        """Whether the column is a mask that is false outside its pixels.

        A mean of such a mask is the fraction of the area that it covers.
        """
        return self.column.meaning.absent == 0

    def halved(self, values: Array) -> Array:
        """Return the mean of each 2 x 2 pixels, ignoring blanks. A single pixel is returned unchanged."""
        if len(values) == 1:
            return np.copy(values)
        values = np.nan_to_num(values) if self.is_footprint else values
        # Most tiles have no blanks, and their means need neither a wider type nor weights.
        with np.errstate(all="ignore"):
            pairs = values[::2] + values[1::2]
            means: Array = pairs[:, ::2] + pairs[:, 1::2]
            means *= 0.25
        if not np.isfinite(means).all():
            means = block_means(values, 2)
        return np.where(means > 0, means, np.nan) if self.is_footprint else means

    def walk(self, visit: Visit) -> None:
        """Call `visit`, on several threads, with every tile that has data. It must copy any array that it keeps."""
        self._walk(self.footprint, 0, visit, partial(ordered_map, workers=_WORKERS))

    def tile(self, order: int, index: int, encode: Callable[[HipsTile], bytes]) -> bytes | None:
        """Compute and encode one tile on this thread, reading only the pixels that it covers."""
        found: list[bytes] = []

        def visit(tile: HipsTile) -> None:
            if tile.order == order:
                found.append(encode(tile))

        self._walk(self.footprint.within_cell(order, index), order, visit, lambda jobs: (job() for job in jobs))
        return found[0] if found else None

    def _walk(self, footprint: RangeSet, top: int, visit: Visit, run: _Runner) -> None:
        # A block of many tiles takes fewer reads than its tiles would, unless most of them are empty.
        deepest = self.tiling.order
        orders = range(max(deepest - max(level_of(BLOCK_SIDE // self.tiling.width), 0), top), deepest + 1)
        order = next(
            each for each in orders if footprint.at_level(each).count << 2 * (deepest - each) <= 2 * footprint.count
        )
        blocks = footprint.at_level(order)
        with closing(run(partial(self._block, order, index, visit) for index in blocks)) as results:
            quarters: _Quarters = zip(blocks, results, strict=True)
            for parent in reversed(range(top, order)):
                quarters = self._parents(quarters, parent, visit)
            for _ in quarters:
                pass

    def _block(self, top: int, index: int, visit: Visit) -> Array:
        """Visit a tile and all tiles below it, and return its quarter of its parent tile."""
        box, width = self.tiling.box(top, index), self.tiling.width
        stored = buffers.empty(box.shape, self.column.source.dtype)
        self.column.source.read_into(box, stored.T)
        values = self.column.decode_floats(stored, keep_payloads=True).astype(self.column.float_dtype, copy=False)
        for order in reversed(range(top, self.tiling.order + 1)):
            along = 1 << order - top
            for (col, row), position in np.ndenumerate(nested_square(along)):
                part = np.s_[row * width : (row + 1) * width, col * width : (col + 1) * width]
                if _has_data(values[part]):
                    exact = stored[part] if order == self.tiling.order else None
                    visit(HipsTile(order, index * along**2 + int(position), values[part], exact))
            values = self.halved(values)
        return values

    def _parents(self, quarters: _Quarters, order: int, visit: Visit) -> Iterator[tuple[int, Array]]:
        for index, children in groupby(quarters, lambda quarter: quarter[0] >> 2):
            found = {child & 3: quarter for child, quarter in children}
            blank = np.full_like(next(iter(found.values())), np.nan)
            values = np.block([[found.get(child, blank) for child in row] for row in ((1, 3), (0, 2))])
            if len(values) > self.tiling.width:
                values = self.halved(values)  # tiles of one pixel could not be halved before
            if _has_data(values):
                visit(HipsTile(order, index, values))
            yield index, self.halved(values)


def _has_data(values: Array) -> bool:
    return not (np.isnan(values[0, 0]) and np.isnan(values).all())
