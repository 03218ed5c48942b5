"""A few pixels, scattered over the parts of an image that may have data.

Choosing the few pixels whose values the header records. The header comes first, so they are read ahead.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, islice
from math import prod
from operator import mul
from typing import NamedTuple

import numpy as np

from hpxtool.geometry.charts import FacetPiece
from hpxtool.geometry.facets import Box, pixels_to_indices
from hpxtool.geometry.layouts import Panel
from hpxtool.geometry.placement import Number, Window
from hpxtool.geometry.ranges import range_to_array
from hpxtool.headers.check_record import CheckPixel
from hpxtool.model.column_groups import ungrouped
from hpxtool.model.full_sky import FullSkySource
from hpxtool.model.skymap import Column, Scaling
from hpxtool.model.source import Source
from hpxtool.types import Array, Indices

STEPS = (0.7548776662466927, 0.5698402909980532)  # of the R2 sequence, which is even and has no symmetry

_PICKS = 16
_PICKS_ON_A_FACE = 2
_MOST_PARTS = 64

_Parts = tuple[tuple[FacetPiece, Box], ...]


class ProbePixel(NamedTuple):
    face: int
    window: Window
    piece: FacetPiece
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


class ProbePixels:
    def __init__(self, each: list[ProbePixel]) -> None:
        self.each = each
        self.places = [pick.place_of(pick.pixel.rows.start, pick.pixel.cols.start) for pick in each]
        self._indices: dict[str, Indices] = {}

    def read(self, source: Source) -> Array:
        source = ungrouped(source)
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


def probe_pixels_on(panels: list[Panel], source: Source) -> ProbePixels:
    def parts(panel: Panel) -> _Parts:
        found = ((piece, part) for piece, box in _shown(panel) for part in islice(source.occupied(box), _MOST_PARTS))
        return tuple(each for each in found if each[1]) or _shown(panel)

    return _picks(tuple((panel.window, parts(panel)) for panel in panels))


@lru_cache(maxsize=16)
def _shown(panel: Panel) -> _Parts:
    return tuple((piece, box) for piece in panel.chart.pieces() if (box := piece.box_in(panel.window)))


@lru_cache(maxsize=16)
def _picks(faces: tuple[tuple[Window, _Parts], ...]) -> ProbePixels:
    count = _PICKS if len(faces) == 1 else _PICKS_ON_A_FACE
    return ProbePixels([pick for face, each in enumerate(faces) for pick in islice(_scattered(face, *each), count)])


def _scattered(face: int, window: Window, parts: _Parts) -> Iterator[ProbePixel]:
    seen = set()
    for turn in range(8 * _PICKS if parts else 0):
        # A step that is prime to their number reaches every part, in no order of the sky.
        piece, box = parts[turn * 7919 % len(parts)]
        row, col = (
            span[int(len(span) * ((turn + 1 + 5 * face) * step % 1))]
            for span, step in zip((box.rows, box.cols), STEPS, strict=True)
        )
        pick = ProbePixel(face, window, piece, Box(piece.facet, range(row, row + 1), range(col, col + 1)))
        if pick not in seen and pick.shows(row, col):
            seen.add(pick)
            yield pick


_WITNESSES_IN_A_CUBE = 8  # on each plane that has any
_PLANES_AT_EACH_END = 4
_SEARCHED_COLUMNS = 4
_SEARCHED_SIDE = 32
_FROM_A_TILE = 3
_RARE = 1 / 64

BLANK_BITS = 0x7FC00000


def value_bits(stored: Array, scaling: Scaling, null: int | None) -> Array:
    """The same for a value in whichever type and scaling it is saved, and for every kind of blank."""
    with np.errstate(all="ignore"):
        values = scaling.apply(stored).astype(np.float32) + np.float32(0)  # -0 becomes 0
    is_blank = np.isnan(values) if null is None else stored == null
    return np.where(is_blank, np.uint32(BLANK_BITS), values.view(np.uint32))


class CheckPixelFinder:
    """It finds witnesses for each HDU of a file, at places where its `first` column may have data."""

    def __init__(self, panels: list[Panel], first: Source) -> None:
        self._picks = probe_pixels_on(panels, first)
        self._size = len(panels) * prod(panels[0].window.shape)
        self._searches_left = _SEARCHED_COLUMNS

    def witnesses(self, columns: list[Column], lengths: Sequence[int] = ()) -> list[CheckPixel]:
        """`lengths` are those of a cube's axes, the fastest first. The second plane along each shows a stride."""
        planes, most = range(len(columns)), None if len(columns) == 1 else _WITNESSES_IN_A_CUBE
        seconds = [plane for plane in accumulate(lengths, mul) if plane in planes]
        return [
            CheckPixel(plane * self._size + place, bits, is_telling)
            for plane in sorted({*planes[:_PLANES_AT_EACH_END], *seconds, *planes[-_PLANES_AT_EACH_END:]})
            for place, (bits, is_telling) in self._of(columns[plane], most).items()
        ]

    def _of(self, column: Column, most: int | None) -> dict[int, tuple[int, bool]]:
        source = column.source
        bits = value_bits(self._picks.read(source), column.scaling, source.null).tolist()
        counts = Counter(bits)
        is_varied = 2 * len(counts) > max(len(bits), 2)
        found = {
            place: (each, is_varied and counts[each] == 1)
            for place, each in zip(self._picks.places[:most], bits, strict=False)
        }
        if is_varied or not bits or not self._searches_left or source.is_costly:
            return found
        self._searches_left -= 1
        return found | self._rare(column)

    def _rare(self, column: Column) -> dict[int, tuple[int, bool]]:
        """Where most pixels are alike, the least usual one near each pick, and some more where they differ."""
        tiles = {}
        for pick in self._picks.each:
            tile = pick.pixel.coarser(_SEARCHED_SIDE).finer(_SEARCHED_SIDE) & pick.piece.box_in(pick.window)
            tiles[pick.face, pick.piece, tile] = pick
        places, values = [], []
        for (*_, tile), pick in tiles.items():
            rows, cols = range_to_array(tile.rows)[:, None], range_to_array(tile.cols)
            is_shown = pick.shows(rows, cols)
            places.append(pick.place_of(rows, cols)[is_shown])
            values.append(value_bits(column.source.read(tile), column.scaling, column.source.null)[is_shown])
        kinds, counts = np.unique(np.concatenate(values), return_counts=True)
        found = {}
        for number, (near, bits) in enumerate(zip(places, values, strict=True)):
            seen = counts[np.searchsorted(kinds, bits)]
            if (bits == kinds[counts.argmax()]).all():
                continue
            rarest = np.flatnonzero(seen == seen.min())
            spread = [(number * _FROM_A_TILE + turn + 1) * STEPS[0] % 1 for turn in range(_FROM_A_TILE)]
            others = [] if len(rarest) == len(bits) else [int(len(bits) * each) for each in spread[1:]]
            for at in (rarest[int(len(rarest) * spread[0])], *others):
                found[int(near[at])] = (int(bits[at]), bool(seen[at] <= max(_RARE * counts.sum(), 1)))
        return found
