"""What every source can do, given only a way to read a rectangle."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from hpxtool.geometry.facets import Box, whole_facets
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.ranges import hull, overlap, range_to_array, split
from hpxtool.io import buffers
from hpxtool.types import Array, DType

if TYPE_CHECKING:
    from hpxtool.model.column_groups import ColumnGroup

BLOCK_SIDE = 1024


class Source(ABC):
    """One value per pixel, big-endian as FITS stores it. Any thread may read.

    A float pixel without data is NaN. An integer one equals `null`; if that is None, all pixels have data.
    """

    reads_short_runs = False
    """Whether a rectangle takes a read for each row or ring, so that a few large ones cost least."""
    is_costly = False
    """Whether one pixel stands for many that must be read."""
    bundle: "ColumnGroup | None" = None
    """The sources that it is cheapest read with."""

    def __init__(self, nside: int, dtype: DType, null: int | None) -> None:
        self.nside = nside
        self.dtype = dtype
        self.null = null

    @abstractmethod
    def read_into(self, box: Box, out: Array) -> None:
        """Fill `out`, which has the box's shape and any strides."""

    def read(self, box: Box) -> Array:
        out = buffers.empty(box.shape, self.dtype)
        self.read_into(box, out)
        return out

    def peek(self, box: Box) -> Array:
        """As `read`, for a caller that will not change the values, which spares some sources a copy."""
        return self.read(box)

    @property
    def blank(self) -> float | int:
        """The value for a place without data. An integer source that has no `null` never needs one."""
        return np.nan if self.dtype.kind == "f" else self.null or 0

    def has_data(self, values: Array) -> Array:
        if self.dtype.kind == "f":
            return np.logical_not(np.isnan(values))
        return np.ones(values.shape, bool) if self.null is None else np.not_equal(values, self.null)

    def may_hold(self, value: int) -> bool:
        """False if it can tell more cheaply than by its `samples` that it lacks this integer."""
        return True

    def occupied(self, box: Box) -> Iterable[Box]:
        """Separate parts of `box`, outside which there is no data."""
        return [box]

    def blocks(self, boxes: Iterable[Box] | None = None) -> Iterator[Box]:
        """Boxes of modest size that hold all the data of `boxes`, or of the whole sky."""
        for box in whole_facets(self.nside) if boxes is None else boxes:
            for part in self.occupied(box):
                yield from part.tiles(BLOCK_SIDE)

    def samples(self) -> Iterator[tuple[Array, int]]:
        """The values with data, in no order, and how many pixels each stands for."""
        for block in self.blocks():
            values = self.read(block)
            has_data = self.has_data(values)
            yield values.reshape(-1) if has_data.all() else values[has_data], 1

    def mark(self, footprint: Footprint) -> None:
        """Add the pixels with data to `footprint`."""
        for block in self.blocks():
            footprint.add_mask(block, self.has_data(self.read(block)))

    def strip_height(self, facet: int) -> int:
        """How many rows at a time a reader of a large box should take."""
        return 64

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        """One diagonal per row of the result, eastwards, which is from the last of `rows` to the first.

        Places beyond the facet's edge hold anything.
        """
        out = buffers.empty((len(diagonals), len(rows)), self.dtype)
        for strip in split(rows, self.strip_height(facet)):
            crossed = Box(facet, strip, range(strip[0] + diagonals[0], strip[-1] + diagonals[-1] + 1))
            if present := crossed & Box(facet, strip, range(self.nside)):
                values = buffers.empty(crossed.shape, self.dtype)
                self.read_into(present, values[present.within(crossed)])
                slope = values.strides[0] + values.itemsize
                out[:, rows.stop - strip.stop : rows.stop - strip.start] = np.ndarray(
                    (len(diagonals), len(strip)),
                    self.dtype,
                    values,
                    offset=(len(strip) - 1) * slope,
                    strides=(values.itemsize, -slope),
                )
        return out

    def ring_runs(self, facet: int, diagonals: range, eastings: range) -> Iterator[tuple[int, int, Array]]:
        """The pixels within `eastings` of each diagonal: the diagonal, its first easting, and values eastwards."""
        diagonal = range_to_array(overlap(diagonals, range(1 - self.nside, self.nside)))
        # easting = N-1 - diagonal - 2 row
        turn = self.nside - 1 - diagonal
        top = np.minimum(np.minimum(turn, self.nside - 1), (turn - eastings.start) // 2)
        bottom = np.maximum(np.maximum(-diagonal, 0), (turn - eastings.stop) // 2 + 1)
        diagonal, turn, top, bottom = (each[top >= bottom] for each in (diagonal, turn, top, bottom))
        if not diagonal.size:
            return
        read = hull(diagonal[[0, -1]].tolist())
        rows = range(int(bottom.min()), int(top.max()) + 1)
        values = self.read_diagonals(facet, read, rows)
        columns = (diagonal, turn - 2 * top, rows[-1] - top, rows.stop - bottom)
        for each, easting, start, stop in zip(*(column.tolist() for column in columns), strict=True):
            yield each, easting, values[each - read.start, start:stop]


class ImagePlane(Source):
    """An ordinary image, which lies in a corner of facet 0."""

    def __init__(self, shape: tuple[int, int], dtype: DType, null: int | None) -> None:
        super().__init__(max(shape), dtype, null)
        self.whole = Box(0, range(shape[0]), range(shape[1]))

    def occupied(self, box: Box) -> list[Box]:
        return [box & self.whole] if box.facet == 0 and box & self.whole else []
