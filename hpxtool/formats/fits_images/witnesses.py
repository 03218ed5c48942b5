"""Choosing the few pixels whose values the header records. The header comes first, so they are read ahead."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from math import prod
from operator import mul

import numpy as np

from hpxtool.formats.fits_images.picks import STEPS, picks_on
from hpxtool.geometry.layouts import Panel
from hpxtool.headers.as_written import Witness
from hpxtool.numerics.ranges import numbers
from hpxtool.numerics.types import Array
from hpxtool.sources.skymap import Column, Scaling
from hpxtool.sources.source import Source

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


class WitnessFinder:
    """It finds witnesses for each HDU of a file, at places where its `first` column may have data."""

    def __init__(self, panels: list[Panel], first: Source) -> None:
        self._picks = picks_on(panels, first)
        self._size = len(panels) * prod(panels[0].window.shape)
        self._searches_left = _SEARCHED_COLUMNS

    def witnesses(self, columns: list[Column], lengths: Sequence[int] = ()) -> list[Witness]:
        """`lengths` are those of a cube's axes, the fastest first. The second plane along each shows a stride."""
        planes, most = range(len(columns)), None if len(columns) == 1 else _WITNESSES_IN_A_CUBE
        seconds = [plane for plane in accumulate(lengths, mul) if plane in planes]
        return [
            Witness(plane * self._size + place, bits, is_telling)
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
            rows, cols = numbers(tile.rows)[:, None], numbers(tile.cols)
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
