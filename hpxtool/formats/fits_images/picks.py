"""A few pixels, scattered over the parts of an image that may have data."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from hpxtool.geometry.charts import Piece
from hpxtool.geometry.facets import Box, pixels_to_indices
from hpxtool.geometry.layouts import Panel
from hpxtool.geometry.placement import Number, Window
from hpxtool.numerics.types import Array, Indices
from hpxtool.sources.bundles import unbundled
from hpxtool.sources.fullsky import FullSkySource
from hpxtool.sources.source import Source

STEPS = (0.7548776662466927, 0.5698402909980532)  # of the R2 sequence, which is even and has no symmetry

_PICKS = 16
_PICKS_ON_A_FACE = 2
_MOST_PARTS = 64

_Parts = tuple[tuple[Piece, Box], ...]


class Pick(NamedTuple):
    face: int
    window: Window
    piece: Piece
    pixel: Box

    def shows(self, rows: Number, cols: Number) -> Array:
        """Whether these pixels of its facet are in the image, through the same piece."""
        (x, y), xs, ys = self.piece.placement.to_image(rows, cols), self.window.xs, self.window.ys
        is_inside = (x >= xs.start) & (x < xs.stop) & (y >= ys.start) & (y < ys.stop)
        return self.piece.holds(np.asarray(rows), np.asarray(cols)) & is_inside

    def place_of(self, rows: Number, cols: Number) -> Number:
        """In the image, or the stack, as one long array."""
        (x, y), xs, ys = self.piece.placement.to_image(rows, cols), self.window.xs, self.window.ys
        return (self.face * len(ys) + y - ys.start) * len(xs) + x - xs.start


class Picks:
    def __init__(self, each: list[Pick]) -> None:
        self.each = each
        self.places = [pick.place_of(pick.pixel.rows.start, pick.pixel.cols.start) for pick in each]
        self._indices: dict[str, Indices] = {}

    def read(self, source: Source) -> Array:
        source = unbundled(source)
        if isinstance(source, FullSkySource):
            # Box by box, these few would take as long as all the rest of a small map.
            return source.values.read_runs(self._indices_in(source), 1)[:, 0]
        values = np.empty((len(self.each), 1, 1), source.dtype)
        for pick, out in zip(self.each, values, strict=True):
            source.read_into(pick.pixel, out)
        return values.reshape(-1)

    def _indices_in(self, source: FullSkySource) -> Indices:
        if source.ordering not in self._indices:
            pixels = [(pick.pixel.facet, pick.pixel.rows.start, pick.pixel.cols.start) for pick in self.each]
            facets, rows, cols = np.array(pixels, np.int64).reshape(-1, 3).T
            self._indices[source.ordering] = pixels_to_indices(source.nside, source.ordering, facets, rows, cols)
        return self._indices[source.ordering]


def picks_on(panels: list[Panel], source: Source) -> Picks:
    def parts(panel: Panel) -> _Parts:
        found = ((piece, part) for piece, box in _shown(panel) for part in islice(source.occupied(box), _MOST_PARTS))
        return tuple(each for each in found if each[1]) or _shown(panel)

    return _picks(tuple((panel.window, parts(panel)) for panel in panels))


@lru_cache(maxsize=16)
def _shown(panel: Panel) -> _Parts:
    return tuple((piece, box) for piece in panel.chart.pieces() if (box := piece.box_in(panel.window)))


@lru_cache(maxsize=16)
def _picks(faces: tuple[tuple[Window, _Parts], ...]) -> Picks:
    count = _PICKS if len(faces) == 1 else _PICKS_ON_A_FACE
    return Picks([pick for face, each in enumerate(faces) for pick in islice(_scattered(face, *each), count)])


def _scattered(face: int, window: Window, parts: _Parts) -> Iterator[Pick]:
    seen = set()
    for turn in range(8 * _PICKS if parts else 0):
        # A step that is prime to their number reaches every part, in no order of the sky.
        piece, box = parts[turn * 7919 % len(parts)]
        row, col = (
            span[int(len(span) * ((turn + 1 + 5 * face) * step % 1))]
            for span, step in zip((box.rows, box.cols), STEPS, strict=True)
        )
        pick = Pick(face, window, piece, Box(piece.facet, range(row, row + 1), range(col, col + 1)))
        if pick not in seen and pick.shows(row, col):
            seen.add(pick)
            yield pick
