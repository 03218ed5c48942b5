"""The outline of a set of pixels, from which the smallest cut-out can be found quickly in every layout."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hpxtool.geometry.facets import Box
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import bounding_range, range_to_array
from hpxtool.types import Array, Indices

if TYPE_CHECKING:
    from hpxtool.geometry.charts import Chart


class Footprint:
    """The outermost pixels of a set.

    They are kept separately for each side of a facet's central meridian, because a layout may cut a facet there.
    """

    def __init__(self, nside: int) -> None:
        self.nside = nside
        self._pixels: dict[int, tuple[Indices, Indices]] = {}

    def __bool__(self) -> bool:
        return bool(self._pixels)

    def __iter__(self) -> Iterator[tuple[int, Indices, Indices]]:
        return ((facet, rows, cols) for facet, (rows, cols) in self._pixels.items())

    def add(self, facet: int, rows: Indices, cols: Indices) -> None:
        if not rows.size:
            return
        if facet in self._pixels:
            rows, cols = (np.concatenate(both) for both in zip(self._pixels[facet], (rows, cols), strict=True))
        sides = np.sign(self.nside - 1 - rows - cols)
        outermost = []
        for side in (-1, 0, 1):
            if (chosen := np.flatnonzero(sides == side)).size:
                row, col = rows[chosen], cols[chosen]
                for measure in (row, col, col - row, col + row):
                    outermost += [chosen[measure.argmin()], chosen[measure.argmax()]]
        self._pixels[facet] = rows[outermost], cols[outermost]

    def add_mask(self, box: Box, mask: Array) -> None:
        """Add the pixels of `box` where `mask` is true."""
        rows, cols = range_to_array(box.rows), range_to_array(box.cols)
        parts = [mask]
        if 0 in box.eastings(self.nside):
            meridian = (self.nside - 1 - rows)[:, None]
            parts = [mask & (cols < meridian), mask & (cols == meridian), mask & (cols > meridian)]
        for part in parts:
            filled = part.any(axis=1)
            self.add(box.facet, rows[filled], cols[part.argmax(axis=1)][filled])
            self.add(box.facet, rows[filled], cols[::-1][part[:, ::-1].argmax(axis=1)][filled])

    def add_squares(self, facet: int, rows: Indices, cols: Indices, side: int) -> None:
        """Add pixels of a map whose nside is `side` times lower."""
        # If a square straddles the meridian, its outermost pixels on each side are next to its corners.
        offsets = {offset for offset in (0, 1, side - 2, side - 1) if 0 <= offset < side}
        for row_offset in offsets:
            for col_offset in offsets:
                self.add(facet, rows * side + row_offset, cols * side + col_offset)

    def window_in(self, chart: "Chart") -> Window:
        """Return the smallest window of `chart` that shows every pixel.

        Copies off the sky are ignored where possible.
        """
        has_duplicate = chart.aspect == "equator" and chart.facet4 == "duplicate"
        xs: list[int] = []
        ys: list[int] = []
        for piece in chart.on_sky_pieces() if has_duplicate else chart.pieces():
            if piece.facet in self._pixels:
                rows, cols = self._pixels[piece.facet]
                held = piece.holds(rows, cols)
                x, y = piece.placement.to_image(rows[held], cols[held])
                xs += x.tolist()
                ys += y.tolist()
        return Window(bounding_range(ys), bounding_range(xs))
