"""Arrays that lie side by side in the rows of a file, one value of each in a row."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from hpxtool.numerics import buffers
from hpxtool.numerics.ranges import split
from hpxtool.numerics.types import Array
from hpxtool.streams.long_arrays import LongArray, StoredArray, TranslatedArray

_CACHED_BYTES = 1 << 19
_READ_BYTES = 1 << 23


class Interleaved:
    def __init__(self, arrays: Sequence[LongArray]) -> None:
        """`arrays` are one of the `interleaved_groups`."""
        stored = [each for array in arrays if (each := _stored(array))]
        start = min(each.offset for each in stored)
        width = max(each.offset + each.dtype.itemsize for each in stored) - start
        self.rows = replace(stored[0], dtype=np.dtype(f"V{width}"), offset=start)
        """The stretch of each row that holds them, as one value."""
        # Neighbours of one type are parted in one step, which matters where there are hundreds.
        self._stretches: list[tuple[int, list[LongArray]]] = []
        for at, (array, each) in enumerate(zip(arrays, stored, strict=True)):
            last = stored[at - 1]
            if at and (each.dtype, each.offset) == (last.dtype, last.offset + last.dtype.itemsize):
                self._stretches[-1][1].append(array)
            else:
                self._stretches.append((each.offset - start, [array]))

    def parted(self, rows: Array) -> list[Array]:
        """The values of each array, in the shape of `rows`, which may be changed."""
        flat, width = np.ascontiguousarray(rows).reshape(-1), rows.itemsize
        blocks = [
            buffers.empty((len(arrays), buffers.unaligned(len(flat))), arrays[0].dtype) for _, arrays in self._stretches
        ]
        views = [
            np.ndarray((len(block), len(flat)), block.dtype, flat, offset, (block.itemsize, width))
            for block, (offset, _) in zip(blocks, self._stretches, strict=True)
        ]
        steps = [[_translation(array) for array in arrays] for _, arrays in self._stretches]
        # Rows of one type are translated whole, a part at a time, which brings that part into the cache as well.
        is_alike = len(steps) == 1 and len(set(steps[0])) == 1
        for span in split(range(len(flat)), max(_CACHED_BYTES // width, 64)):
            if is_alike and (translate := steps[0][0]):
                translate(flat[span.start : span.stop].view(blocks[0].dtype))
            for block, view in zip(blocks, views, strict=True):
                block[:, span.start : span.stop] = view[:, span.start : span.stop]
        parted = [values for block in blocks for values in block[:, : len(flat)]]
        for values, translate in () if is_alike else zip(parted, chain(*steps), strict=True):
            if translate:
                translate(values)
        return [values.reshape(rows.shape) for values in parted]


def interleaved_groups(arrays: Sequence[LongArray]) -> list[list[int]]:
    """The places of the arrays that share rows, where two or more do."""
    groups: dict[object, list[int]] = {}
    starts: dict[object, list[int]] = {}
    for at, array in enumerate(arrays):
        if (stored := _stored(array)) and stored.repeat == 1 and stored.row_size > stored.dtype.itemsize:
            shape = (stored.file, stored.size, stored.row_size)
            # Two tables of one shape lie at least a header apart.
            known = starts.setdefault(shape, [])
            start = next((each for each in known if abs(each - stored.offset) < stored.row_size), stored.offset)
            known += [start] * (start not in known)
            groups.setdefault((shape, start), []).append(at)
    return [group for group in groups.values() if len(group) > 1]


def read_whole(arrays: Sequence[LongArray]) -> list[Array]:
    """All of each array, in one pass over those that share rows."""
    results: dict[int, Array] = {}
    for group in interleaved_groups(arrays):
        columns = Interleaved([arrays[at] for at in group])
        results |= {at: np.empty(arrays[at].size, arrays[at].dtype) for at in group}
        for span in split(range(columns.rows.size), max(_READ_BYTES // columns.rows.row_size, 1)):
            for at, values in zip(group, columns.parted(columns.rows.read(span)), strict=True):
                results[at][span.start : span.stop] = values
    return [results[at] if at in results else array.read(range(array.size)) for at, array in enumerate(arrays)]


def _translation(array: LongArray) -> Callable[[Array], None] | None:
    return array.translate if isinstance(array, TranslatedArray) else None


def _stored(array: LongArray) -> StoredArray | None:
    inner = array.stored if isinstance(array, TranslatedArray) else array
    return inner if isinstance(inner, StoredArray) else None
