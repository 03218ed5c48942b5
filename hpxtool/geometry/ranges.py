"""Operations on `range` objects with step 1, which stay exact and small at any nside."""

from collections.abc import Iterable, Iterator

import numpy as np

from hpxtool.types import Indices


def intersection(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def bounding_range(numbers: Iterable[int]) -> range:
    """Return the shortest range that holds all of `numbers`."""
    listed = list(numbers)
    return range(min(listed), max(listed) + 1) if listed else range(0)


def ends(span: range) -> tuple[int, ...]:
    """Return the first and last number of a range, or nothing if it is empty."""
    return (span[0], span[-1]) if span else ()


def contains(outer: range, inner: range) -> bool:
    return outer.start <= inner.start and inner.stop <= outer.stop


def split(span: range, size: int, origin: int = 0) -> Iterator[range]:
    """Cut `span` at `origin` plus every multiple of `size`, and yield the parts."""
    if span:
        for start in range(span.start - (span.start - origin) % size, span.stop, size):
            yield intersection(span, range(start, start + size))


def coarser(span: range, factor: int) -> range:
    """Return the numbers of the blocks, each `factor` long, that `span` touches."""
    return range(span.start // factor, -(-span.stop // factor))


def finer(span: range, factor: int) -> range:
    return range(span.start * factor, span.stop * factor)


def within(span: range, whole: range) -> slice:
    """Return the slice that selects `span` from an array that covers `whole`."""
    return slice(span.start - whole.start, span.stop - whole.start)


def range_to_array(span: range) -> Indices:
    return np.arange(span.start, span.stop, dtype=np.int64)


def concatenate_ranges(starts: Indices, counts: Indices) -> Indices:
    """Return the numbers of many ranges in one array, one range after another."""
    offsets: Indices = np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return offsets + range_to_array(range(len(offsets)))


def contiguous_chunks(shape: tuple[int, ...], itemsize: int, max_bytes: int) -> tuple[int, ...]:
    """Return the shape of the largest block of at most `max_bytes` that is contiguous in a C-ordered array."""
    chunks, max_items = [], max_bytes // max(itemsize, 1)
    for length in reversed(shape):
        chunks.append(max(min(length, max_items), 1))
        max_items //= max(length, 1)
    return tuple(reversed(chunks))
