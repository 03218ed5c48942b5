"""Nested cells of several sizes, and the two schemes that give each a single number."""

from functools import cached_property

import numpy as np

from hpxtool.geometry.facets import pixel_count
from hpxtool.numerics.types import Indices
from hpxtool.sources.cells import Cells, indices_to_keys

_DEEPEST_LEVEL = 29
_FIRST_OF_LEVEL = 4 ** np.arange(1, _DEEPEST_LEVEL + 3, dtype=np.int64)


class MixedCells:
    """The rest holds only if `invalid` is empty."""

    def __init__(self, numbers: Indices, scheme: str = "nuniq") -> None:
        if scheme == "nuniq":
            level = np.searchsorted(_FIRST_OF_LEVEL, numbers, side="right").clip(1, _DEEPEST_LEVEL + 1) - 1
            nested, is_marked = numbers - _FIRST_OF_LEVEL[level], np.True_
        else:
            lowest_bit = numbers & -numbers
            level = (_DEEPEST_LEVEL - np.searchsorted(_FIRST_OF_LEVEL, lowest_bit, side="right")).clip(0)
            nested = numbers >> 2 * (_DEEPEST_LEVEL - level) + 1
            is_marked = lowest_bit == 1 << 2 * (_DEEPEST_LEVEL - level)
        self._numbers, self._level, self._nested = numbers, level, nested
        self._areas = 1 << 2 * (level.max() - level)
        self.invalid = numbers[~(is_marked & (nested >= 0) & (nested < 12 << 2 * level))]
        self.nside = 1 << int(level.max())
        self.starts = nested * self._areas
        """The first nested index of each cell at `nside`."""
        self.is_complete = int(self._areas.sum()) == pixel_count(self.nside)

    def overlapping(self) -> list[int]:
        """The numbers of two cells that cover the same sky, if there are any."""
        order = np.argsort(self.starts)
        clash = np.flatnonzero(np.diff(self.starts[order]) < self._areas[order[:-1]])
        return self._numbers[order[clash[0] : clash[0] + 2]].tolist() if clash.size else []

    @cached_property
    def levels(self) -> list[Cells]:
        """From coarse to fine. The values are the cells' places in the list."""
        levels = []
        for level in np.unique(self._level).tolist():
            places = np.flatnonzero(self._level == level)
            keys = indices_to_keys(1 << level, "nested", self._nested[places])
            order = np.argsort(keys)
            levels.append(Cells(1 << level, keys[order], places[order]))
        return levels
