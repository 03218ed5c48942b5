"""Computing the pixels of an output image, one band of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from hpxtool.choices import Fill
from hpxtool.geometry.charts import Chart, FacetPiece
from hpxtool.geometry.facets import Box
from hpxtool.geometry.layouts import Panel
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import bounding_range, contains, ends, range_to_array, split, within
from hpxtool.io import buffers
from hpxtool.io.descriptors import Chunk
from hpxtool.model.full_sky import NESTED_TILE
from hpxtool.model.source import Source
from hpxtool.types import Array
from hpxtool.writing.double_pixelisation import paint_doubled
from hpxtool.writing.plans import PART_BYTES, InterleaveGroup, Job, Plan, raw_bytes

_MAX_ROWS = 1024
_ROW_MULTIPLE = NESTED_TILE  # so that bands do not cut the tiles of a nested table


class _Square(NamedTuple):
    """A facet-sized square of an image: its position in a window, and the piece that it shows, if any."""

    place: tuple[slice, slice]
    piece: FacetPiece | None = None
    box: Box | None = None
    is_cut: bool = False


@dataclass(frozen=True)
class Painter:
    """Draws one source on one panel."""

    source: Source
    panel: Panel
    fill: Fill

    def paint(self, window: Window) -> Array:
        """Return the pixels of any window of the panel's chart."""
        chart = self.panel.chart
        out = buffers.empty(window.shape, self.source.dtype)
        if chart.doubled:
            paint_doubled(self.source, chart, self.fill, window, out)
            return out
        for place, piece, box, is_cut in _squares(chart, window):
            if piece is None or box is None:
                out[place] = self.source.blank
                continue
            placed = piece.placement.view(out, window, box.rows, box.cols)
            self.source.read_into(box, placed)
            if is_cut:
                placed[~piece.holds(range_to_array(box.rows)[:, None], range_to_array(box.cols))] = self.source.blank
        return out

    def plan(self) -> Plan:
        height, width = self.panel.window.shape
        interleave = InterleaveGroup(self.source.group, self.panel) if self.source.group else None
        return Plan(height * width * self.source.dtype.itemsize, self._jobs(), interleave=interleave)

    @property
    def works_ring_by_ring(self) -> bool:
        """Whether the work is done ring by ring.

        It then needs large bands, and a second thread would only compete for the GIL.
        """
        return self.source.reads_short_runs or self.panel.chart.doubled

    def _jobs(self) -> Iterator[Job]:
        chart, window = self.panel.chart, self.panel.window
        budget = PART_BYTES // self.source.dtype.itemsize // (1 if self.works_ring_by_ring else 5)
        if self.source.group:
            budget = min(PART_BYTES // 8, self.source.group.pixels_at_once)
        for facet_row in [window.ys] if chart.doubled else split(window.ys, chart.nside):
            filled = _columns_with_data(chart, Window(facet_row, window.xs))
            if len(window.xs) > budget:
                rows = (Window(range(y, y + 1), xs) for y in facet_row for xs in split(window.xs, budget))
                yield from (partial(self._band, row, row.xs) for row in rows)
                continue
            height = max(budget // max(len(filled), 1), 1)
            height -= height % min(_ROW_MULTIPLE, 1 << height.bit_length() - 1)
            for ys in split(facet_row, min(height, _MAX_ROWS), origin=facet_row.start - facet_row.start % chart.nside):
                yield partial(self._band, Window(ys, filled), window.xs)

    def _band(self, filled: Window, xs: range) -> list[Chunk]:
        pixels = self.paint(filled)
        if filled.xs == xs:
            return [raw_bytes(pixels)]
        margins = (filled.xs.start - xs.start, xs.stop - filled.xs.stop)
        left, right = (raw_bytes(np.full(width, self.source.blank, pixels.dtype)) for width in margins)
        data, pitch = raw_bytes(pixels), pixels.strides[0]
        return [chunk for at in range(0, len(data), pitch) for chunk in (left, data[at : at + pitch], right)]


@lru_cache(maxsize=16)
def _squares(chart: Chart, window: Window) -> list[_Square]:
    """Divide a window into the chart's facet-sized squares.

    The result is cached, since it is the same for every plane.
    """
    side = range(chart.nside)
    pieces = {piece.placement.window_of(side, side) & window: piece for piece in _pieces(chart)}
    squares = []
    for each in (Window(ys, xs) for ys in split(window.ys, chart.nside) for xs in split(window.xs, chart.nside)):
        place = within(each.ys, window.ys), within(each.xs, window.xs)
        if piece := pieces.get(each):
            box = piece.box_in(each)
            squares.append(_Square(place, piece, box, not contains(piece.eastings, box.eastings(chart.nside))))
        else:
            squares.append(_Square(place))
    return squares


@lru_cache(maxsize=16)
def _columns_with_data(chart: Chart, window: Window) -> range:
    """Return the columns of `window` that may hold data. The blank margins beside them need no memory."""
    if chart.doubled:
        return window.xs
    boxes = ((piece, piece.box_in(window)) for piece in _pieces(chart))
    spans = (piece.placement.window_of(box.rows, box.cols).xs for piece, box in boxes if box)
    return bounding_range(end for span in spans for end in ends(span)) or window.xs[:1]


_pieces = lru_cache(maxsize=16)(Chart.pieces)
