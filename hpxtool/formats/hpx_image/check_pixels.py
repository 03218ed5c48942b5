"""Choosing the check pixels: the few pixels whose values an image's header records.

The header is written before the data, so these pixels are read in advance. `edit_detection` later uses them to notice
an image that was flipped or cut without an update of its WCS.
"""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, islice
from math import prod
from operator import mul
from typing import NamedTuple

import numpy as np

from hpxtool.geometry.charts import FacetPiece
from hpxtool.geometry.facets import Box
from hpxtool.geometry.layouts import Panel
from hpxtool.geometry.placement import Number, Window
from hpxtool.geometry.ranges import range_to_array
from hpxtool.headers.check_record import CheckPixel
from hpxtool.model.skymap import Column, Scaling
from hpxtool.model.source import Source
from hpxtool.types import Array

# The steps of the R2 sequence, which spreads points evenly and has no symmetry.
_R2_STEPS = (0.7548776662466927, 0.5698402909980532)

_PROBES_PER_IMAGE = 16
_PROBES_PER_FACE = 2
_MAX_PARTS = 64

_Parts = tuple[tuple[FacetPiece, Box], ...]


class ProbePixel(NamedTuple):
    """A candidate for a check pixel, with the face, window and piece in which the image shows it."""

    face: int
    window: Window
    piece: FacetPiece
    row: int
    col: int

    def shows(self, rows: Number, cols: Number) -> Array:
        """Return a mask of the pixels of this facet that the image shows through the same piece."""
        (x, y), xs, ys = self.piece.placement.to_image(rows, cols), self.window.xs, self.window.ys
        is_inside = (x >= xs.start) & (x < xs.stop) & (y >= ys.start) & (y < ys.stop)
        return self.piece.holds(np.asarray(rows), np.asarray(cols)) & is_inside

    def flat_index(self, rows: Number, cols: Number) -> Number:
        """Return the index of pixels in the flattened image or stack."""
        (x, y), xs, ys = self.piece.placement.to_image(rows, cols), self.window.xs, self.window.ys
        return (self.face * len(ys) + y - ys.start) * len(xs) + x - xs.start


@lru_cache(maxsize=16)
def _visible_parts(panel: Panel) -> _Parts:
    return tuple((piece, box) for piece in panel.chart.pieces() if (box := piece.box_in(panel.window)))


@lru_cache(maxsize=16)
def _scattered(face: int, window: Window, parts: _Parts, count: int) -> list[ProbePixel]:
    """Return up to `count` candidates that are scattered over these parts of a face."""
    probes: list[ProbePixel] = []
    for attempt in range(8 * _PROBES_PER_IMAGE if parts else 0):
        # A step that is coprime to the number of parts visits them all, in an order unrelated to the sky.
        piece, box = parts[attempt * 7919 % len(parts)]
        row, col = (
            span[int(len(span) * ((attempt + 1 + 5 * face) * step % 1))]
            for span, step in zip((box.rows, box.cols), _R2_STEPS, strict=True)
        )
        probe = ProbePixel(face, window, piece, row, col)
        if probe not in probes and probe.shows(row, col):
            probes.append(probe)
        if len(probes) == count:
            break
    return probes


_CHECK_PIXELS_PER_PLANE = 8  # in a cube, on each plane that has any
_PLANES_AT_EACH_END = 4
_SEARCHED_COLUMNS = 4
_SEARCHED_SIDE = 32
_PIXELS_PER_TILE = 3
_RARE_FRACTION = 1 / 64

BLANK_BITS = 0x7FC00000


def value_bits(stored: Array, scaling: Scaling, null: int | None) -> Array:
    """Return the bits of each physical value as a float32, whatever its stored type or its kind of blank."""
    with np.errstate(all="ignore"):
        values = scaling.apply(stored).astype(np.float32) + np.float32(0)  # -0 becomes 0
    is_blank = np.isnan(values) if null is None else stored == null
    return np.where(is_blank, np.uint32(BLANK_BITS), values.view(np.uint32))


class CheckPixelFinder:
    """Finds the check pixels for each HDU of a file, at positions where the `first` column may have data."""

    def __init__(self, panels: Sequence[Panel], first: Source) -> None:
        self._probes: list[ProbePixel] = []  # the candidates, which serve every column
        count = _PROBES_PER_IMAGE if len(panels) == 1 else _PROBES_PER_FACE
        for face, panel in enumerate(panels):
            visible = _visible_parts(panel)
            parts = [
                (piece, part) for piece, box in visible for part in islice(first.occupied(box), _MAX_PARTS) if part
            ]
            self._probes += _scattered(face, panel.window, tuple(parts) or visible, count)
        self._flat_indices = [probe.flat_index(probe.row, probe.col) for probe in self._probes]
        pixels = [(probe.piece.facet, probe.row, probe.col) for probe in self._probes]
        self._coordinates = np.array(pixels, np.int64).reshape(-1, 3).T
        self._size = len(panels) * prod(panels[0].window.shape)
        self._searches_left = _SEARCHED_COLUMNS

    def find(self, columns: list[Column], lengths: Sequence[int] = ()) -> list[CheckPixel]:
        """Return the check pixels of an HDU whose planes are `columns`.

        `lengths` are a cube's axes, fastest first. The second plane along each axis is included, so that a slice with a
        step can be noticed.
        """
        planes, limit = range(len(columns)), None if len(columns) == 1 else _CHECK_PIXELS_PER_PLANE
        second_planes = [plane for plane in accumulate(lengths, mul) if plane in planes]
        return [
            CheckPixel(plane * self._size + flat_index, bits, is_distinctive)
            for plane in sorted({*planes[:_PLANES_AT_EACH_END], *second_planes, *planes[-_PLANES_AT_EACH_END:]})
            for flat_index, (bits, is_distinctive) in self._choose(columns[plane], limit).items()
        ]

    def _choose(self, column: Column, limit: int | None) -> dict[int, tuple[int, bool]]:
        """Return the bits of up to `limit` pixels, and whether each is distinctive, by flat index."""
        source = column.source
        bits = value_bits(source.take(*self._coordinates), column.scaling, source.null).tolist()
        counts = Counter(bits)
        is_varied = 2 * len(counts) > max(len(bits), 2)
        found = {
            flat_index: (each, is_varied and counts[each] == 1)
            for flat_index, each in zip(self._flat_indices[:limit], bits, strict=False)
        }
        if is_varied or not bits or not self._searches_left or source.is_costly:
            return found
        self._searches_left -= 1
        return found | self._rare_pixels(column)

    def _rare_pixels(self, column: Column) -> dict[int, tuple[int, bool]]:
        """For a column in which most pixels are equal, find the rarest value near each candidate, and a few others."""
        tiles = {}
        for probe in self._probes:
            pixel = Box(probe.piece.facet, range(probe.row, probe.row + 1), range(probe.col, probe.col + 1))
            tile = pixel.coarser(_SEARCHED_SIDE).finer(_SEARCHED_SIDE) & probe.piece.box_in(probe.window)
            tiles[probe.face, probe.piece, tile] = probe
        flat_indices, values = [], []
        for (*_, tile), probe in tiles.items():
            rows, cols = range_to_array(tile.rows)[:, None], range_to_array(tile.cols)
            is_shown = probe.shows(rows, cols)
            flat_indices.append(probe.flat_index(rows, cols)[is_shown])
            values.append(value_bits(column.source.read(tile), column.scaling, column.source.null)[is_shown])
        distinct, counts = np.unique(np.concatenate(values), return_counts=True)
        found = {}
        for number, (near, bits) in enumerate(zip(flat_indices, values, strict=True)):
            seen = counts[np.searchsorted(distinct, bits)]
            if (bits == distinct[counts.argmax()]).all():
                continue
            rarest = np.flatnonzero(seen == seen.min())
            spread = [
                (number * _PIXELS_PER_TILE + attempt + 1) * _R2_STEPS[0] % 1 for attempt in range(_PIXELS_PER_TILE)
            ]
            others = [] if len(rarest) == len(bits) else [int(len(bits) * each) for each in spread[1:]]
            for at in (rarest[int(len(rarest) * spread[0])], *others):
                found[int(near[at])] = (int(bits[at]), bool(seen[at] <= max(_RARE_FRACTION * counts.sum(), 1)))
        return found
