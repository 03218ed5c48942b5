"""Reading scattered elements of the columns of a table in one sweep through its file."""

from collections.abc import Sequence

import numpy as np

from hpxtool.io.long_arrays import LongArray, StoredArray, TranslatedArray, stored_array
from hpxtool.types import Array, Indices

_WINDOW_BYTES = 1 << 20
_BYTES_PER_READ = 6000  # one more system call costs as much as reading this much more


def can_sweep(array: LongArray) -> bool:
    """Return whether the array's elements lie in a file just as they are read."""
    return stored_array(array) is not None


def read_elements(arrays: Sequence[LongArray], indices: Indices) -> list[Array]:
    """Return each array's elements at the ascending `indices`. Arrays that share a table's rows share the reads."""
    found: dict[int, Array] = {}
    tables: list[dict[int, StoredArray]] = []
    for number, array in enumerate(arrays):
        if (stored := stored_array(array)) is None:
            found[number] = array.read_runs(indices, 1)[:, 0]
        elif tables and _share_rows(next(iter(tables[-1].values())), stored):
            tables[-1][number] = stored
        else:
            tables.append({number: stored})
    for columns in tables:
        for number, values in zip(columns, _sweep(list(columns.values()), indices), strict=True):
            if isinstance(array := arrays[number], TranslatedArray):
                array.translate(values)
            found[number] = values
    return [found[number] for number in range(len(arrays))]


def _share_rows(first: StoredArray, second: StoredArray) -> bool:
    """Return whether equal indices of the two arrays lie a fixed, short distance apart in one file."""
    return (
        (first.file, first.row_size, first.repeat) == (second.file, second.row_size, second.repeat)
        and (first.repeat == 1 or first.dtype.itemsize == second.dtype.itemsize)
        and abs(first.offset - second.offset) < min(first.row_size, _WINDOW_BYTES)
    )


def _sweep(arrays: list[StoredArray], indices: Indices) -> list[Array]:
    """Go through the file a window at a time, and read all of a window where that is cheaper than a read per index."""
    first, start = arrays[0], min(array.offset for array in arrays)
    piece_size = max(array.offset + array.dtype.itemsize for array in arrays) - start
    rows, in_row = np.divmod(indices, first.repeat)
    offsets = start + rows * first.row_size + in_row * first.dtype.itemsize
    results = [np.empty(len(indices), array.dtype) for array in arrays]
    buffer = np.empty(_WINDOW_BYTES + piece_size, np.uint8)
    # A value may begin at any byte.
    views = [np.ndarray(_WINDOW_BYTES + 1, array.dtype, buffer, array.offset - start, (1,)) for array in arrays]

    def copy_from_buffer(places: slice | Indices, positions: Indices) -> None:
        for result, view in zip(results, views, strict=True):
            result[places] = view[positions]

    edges = np.r_[0, np.flatnonzero(np.diff(offsets // _WINDOW_BYTES)) + 1, len(offsets)]
    counts, sizes = np.diff(edges), offsets[edges[1:] - 1] - offsets[edges[:-1]] + piece_size
    is_dense = sizes < counts * (_BYTES_PER_READ + piece_size) - _BYTES_PER_READ
    for window in np.flatnonzero(is_dense).tolist():
        part = slice(edges[window], edges[window + 1])
        first.file.read_pieces(buffer, np.zeros(1, np.int64), offsets[part][:1], sizes[window : window + 1])
        copy_from_buffer(part, offsets[part] - offsets[part][0])

    sparse, batch_size = np.flatnonzero(np.repeat(~is_dense, counts)), _WINDOW_BYTES // piece_size + 1
    for batch_start in range(0, len(sparse), batch_size):
        batch = sparse[batch_start : batch_start + batch_size]
        positions = np.arange(len(batch)) * piece_size
        first.file.read_pieces(buffer, positions, offsets[batch], np.full(len(batch), piece_size))
        copy_from_buffer(batch, positions)
    return results
