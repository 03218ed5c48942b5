"""Choosing the few pixels whose values the header records. The header comes first, so they are read ahead."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from math import prod

import numpy as np

from hpxtool.geometry.charts import Piece
from hpxtool.geometry.facets import Box
from hpxtool.geometry.layouts import Panel
from hpxtool.geometry.placement import Number
from hpxtool.headers.as_written import Witness
from hpxtool.numerics.ranges import numbers
from hpxtool.numerics.types import Array
from hpxtool.sources.skymap import Column, Scaling
from hpxtool.sources.source import Source

_PICKS = 16
_PICKS_IN_A_CUBE = 8
_PICKS_ON_A_FACE = 2
_PLANES_AT_EACH_END = 4
_SEARCHED_COLUMNS = 4
_SEARCHED_SIDE = 32
_RARE = 1 / 64
_MOST_PARTS = 64
_STEPS = (0.7548776662466927, 0.5698402909980532)  # of the R2 sequence, which is even and has no symmetry
BLANK_BITS = 0x7FC00000


def value_bits(stored: Array, scaling: Scaling, null: int | None) -> Array:
    """The same for a value in whichever type and scaling it is saved, and for every kind of blank."""
    with np.errstate(all="ignore"):
        values = scaling.apply(stored).astype(np.float32) + np.float32(0)  # -0 becomes 0
    is_blank = np.isnan(values) if null is None else stored == null
    return np.where(is_blank, np.uint32(BLANK_BITS), values.view(np.uint32))


@dataclass(frozen=True)
class _Pick:
    face: int
    piece: Piece
    pixel: Box


class WitnessFinder:
    """It finds witnesses for each HDU of a file, at places where its first column may have data."""

    def __init__(self, panels: list[Panel], first: Source) -> None:
        self._panels = panels
        self._first = first
        self._searches_left = _SEARCHED_COLUMNS

    def witnesses(self, columns: list[Column]) -> list[Witness]:
        planes = range(len(columns))
        picks = self._picks if len(columns) == 1 else self._picks[:_PICKS_IN_A_CUBE]
        size = len(self._panels) * prod(self._panels[0].window.shape)
        return [
            Witness(plane * size + place, bits, is_telling)
            for plane in sorted({*planes[:_PLANES_AT_EACH_END], *planes[-_PLANES_AT_EACH_END:]})
            for place, (bits, is_telling) in self._of(columns[plane], picks).items()
        ]

    def _of(self, column: Column, picks: list[_Pick]) -> dict[int, tuple[int, bool]]:
        source = column.source
        stored = np.empty((len(picks), 1, 1), source.dtype)
        for pick, out in zip(picks, stored, strict=True):
            source.read_into(pick.pixel, out)
        bits = value_bits(stored.reshape(-1), column.scaling, source.null).tolist()
        counts = Counter(bits)
        is_varied = 2 * len(counts) > len(picks) and len(counts) > 1
        found = {
            self._place(pick, pick.pixel.rows.start, pick.pixel.cols.start): (each, is_varied and counts[each] == 1)
            for pick, each in zip(picks, bits, strict=True)
        }
        if is_varied or not self._searches_left or source.is_costly:
            return found
        self._searches_left -= 1
        return found | self._rare(column)

    def _rare(self, column: Column) -> dict[int, tuple[int, bool]]:
        """Where most pixels are alike, the least usual one near each pick."""
        tiles = {}
        for pick in self._picks:
            tile = pick.pixel.coarser(_SEARCHED_SIDE).finer(_SEARCHED_SIDE)
            tiles[pick.face, pick.piece, tile & pick.piece.box_in(self._panels[pick.face].window)] = pick
        places, values = [], []
        for (*_, tile), pick in tiles.items():
            rows, cols = numbers(tile.rows)[:, None], numbers(tile.cols)
            is_shown = self._shows(pick, rows, cols)
            places.append(self._place(pick, rows, cols)[is_shown])
            values.append(value_bits(column.source.read(tile), column.scaling, column.source.null)[is_shown])
        if not values:
            return {}
        kinds, counts = np.unique(np.concatenate(values), return_counts=True)
        found = {}
        for number, (near, bits) in enumerate(zip(places, values, strict=True)):
            shares = counts[np.searchsorted(kinds, bits)] / counts.sum()
            rarest = np.flatnonzero(shares == shares.min())
            at = rarest[int(len(rarest) * ((number + 1) * _STEPS[0] % 1))]
            if shares[at] < 0.5:
                found[int(near[at])] = (int(bits[at]), bool(shares[at] < _RARE))
        return found

    @cached_property
    def _picks(self) -> list[_Pick]:
        count = _PICKS if len(self._panels) == 1 else _PICKS_ON_A_FACE
        return [pick for face in range(len(self._panels)) for pick in islice(self._scattered(face), count)]

    def _scattered(self, face: int) -> Iterator[_Pick]:
        panel = self._panels[face]
        boxes = [(piece, box) for piece in panel.chart.pieces() if (box := piece.box_in(panel.window))]
        parts = [
            (piece, part) for piece, box in boxes for part in islice(self._first.occupied(box), _MOST_PARTS) if part
        ]
        parts = parts or boxes
        seen = set()
        for turn in range(8 * _PICKS if parts else 0):
            # A step that is prime to their number reaches every part, in no order of the sky.
            piece, box = parts[turn * 7919 % len(parts)]
            row, col = (
                span[int(len(span) * ((turn + 1 + 5 * face) * step % 1))]
                for span, step in zip((box.rows, box.cols), _STEPS, strict=True)
            )
            pick = _Pick(face, piece, Box(piece.facet, range(row, row + 1), range(col, col + 1)))
            if pick not in seen and self._shows(pick, row, col):
                seen.add(pick)
                yield pick

    def _shows(self, pick: _Pick, rows: Number, cols: Number) -> Array:
        window = self._panels[pick.face].window
        x, y = pick.piece.placement.to_image(rows, cols)
        is_inside = (x >= window.xs.start) & (x < window.xs.stop) & (y >= window.ys.start) & (y < window.ys.stop)
        return pick.piece.holds(np.asarray(rows), np.asarray(cols)) & is_inside

    def _place(self, pick: _Pick, rows: Number, cols: Number) -> Number:
        window = self._panels[pick.face].window
        x, y = pick.piece.placement.to_image(rows, cols)
        return (pick.face * len(window.ys) + y - window.ys.start) * len(window.xs) + x - window.xs.start
