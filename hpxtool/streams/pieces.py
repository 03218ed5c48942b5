"""Copying many pieces of a file into an array."""

import os
from itertools import repeat

import numpy as np

from hpxtool.numerics.types import Array, Indices

_CACHED_BYTES = 1 << 18


def read_from_file(descriptor: int, out: Array, positions: Indices, offsets: Indices, sizes: Indices) -> bool:
    """Whether the file had them all. `out` is flat bytes."""
    # Pieces that follow each other in both places need only one call.
    follows = (offsets[1:] == (offsets + sizes)[:-1]) & (positions[1:] == (positions + sizes)[:-1])
    if follows.any():
        firsts = np.flatnonzero(np.concatenate([[True], ~follows]))
        positions, offsets, sizes = positions[firsts], offsets[firsts], np.add.reduceat(sizes, firsts)
    targets = map(out.data.__getitem__, map(slice, positions.tolist(), (positions + sizes).tolist()))
    # A ring table takes some 10^5 reads, so the loop is left to `map`, which runs in C.
    return bool(sum(map(os.preadv, repeat(descriptor), zip(targets), offsets.tolist())) == sizes.sum())


def copy_from_memory(content: Array, out: Array, positions: Indices, offsets: Indices, size: int) -> None:
    """The same for pieces of one size, with no call for each."""
    sources, targets = (np.ndarray(len(each) - size + 1, f"V{size}", each, strides=1) for each in (content, out))
    step = max(_CACHED_BYTES // size, 1)
    for start in range(0, len(offsets), step):
        targets[positions[start : start + step]] = sources[offsets[start : start + step]]
