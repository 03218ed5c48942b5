"""Sampling columns at points on the sky, for `reproject`, `stamps` and `sample`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import get_args

from hpxtool.choices import Interpolation
from hpxtool.reprojection.interpolation import Interpolator, Positions
from hpxtool.reprojection.methods import ColumnMethod
from hpxtool.sky.frames import rotate_qu
from hpxtool.types import Array

QuFactors = tuple[Array, Array]
"""The factors that `rotate_qu` takes."""


class PointSampler:
    """Gives the values of columns at some positions. Any thread may use it.

    `batches` are the groups of columns that will be asked for together, each by its index. Those whose method is `area`
    are left out. `scattered` is as for `pixel_lookup`.
    """

    def __init__(
        self, positions: Positions, batches: Sequence[Mapping[int, ColumnMethod]], *, scattered: bool = False
    ) -> None:
        self._interpolators: dict[Interpolation, Interpolator] = {}
        for how in get_args(Interpolation):
            columns = ([each.column for each in batch.values() if each.method == how] for batch in batches)
            if used := list(filter(None, columns)):
                self._interpolators[how] = Interpolator(positions, how, used, scattered=scattered)
        self.nbytes = sum(each.nbytes for each in self._interpolators.values())

    def values(
        self, batch: Mapping[int, ColumnMethod], pairs: Sequence[tuple[int, int]], qu_factors: Callable[[], QuFactors]
    ) -> Iterator[tuple[int, Array]]:
        """Yield the index of each column, and its values as `ColumnMethod.result` stores them, in any byte order."""
        to_rotate: dict[int, Array] = {}
        for how, interpolator in self._interpolators.items():
            columns = {index: each.column for index, each in batch.items() if each.method == how}
            for (index, column), values in zip(columns.items(), interpolator.values([*columns.values()]), strict=True):
                if batch[index].is_rotated:
                    to_rotate[index] = column.decode_floats(values) if how == "nearest" else values
                else:
                    yield index, values
        if to_rotate:
            factors = qu_factors()
            for q, u in (pair for pair in pairs if pair[0] in to_rotate):
                yield from zip((q, u), rotate_qu(to_rotate[q], to_rotate[u], factors), strict=True)
