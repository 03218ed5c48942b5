"""Runs of consecutive integers, held as `range` objects, which stay exact and small at any nside."""

from collections.abc import Iterable, Iterator

import numpy as np

from hpxtool.types import Indices


def overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def hull(numbers: Iterable[int]) -> range:
    """The shortest range that holds all of `range_to_array`."""
    listed = list(numbers)
    return range(min(listed), max(listed) + 1) if listed else range(0)


def ends(span: range) -> tuple[int, ...]:
    return (span[0], span[-1]) if span else ()


def contains(outer: range, inner: range) -> bool:
    return outer.start <= inner.start and inner.stop <= outer.stop


def split(span: range, size: int, origin: int = 0) -> Iterator[range]:
    """Cut `span` wherever a whole number of `size` has passed since `origin`."""
    if span:
        for start in range(span.start - (span.start - origin) % size, span.stop, size):
            yield overlap(span, range(start, start + size))


def coarser(span: range, factor: int) -> range:
    """The cells of `factor` numbers each that `span` touches."""
    return range(span.start // factor, -(-span.stop // factor))


def finer(span: range, factor: int) -> range:
    return range(span.start * factor, span.stop * factor)


def within(span: range, whole: range) -> slice:
    """Where `span` lies in an array that covers `whole`."""
    return slice(span.start - whole.start, span.stop - whole.start)


def range_to_array(span: range) -> Indices:
    return np.arange(span.start, span.stop, dtype=np.int64)


def concatenated(starts: Indices, counts: Indices) -> Indices:
    """The numbers of many ranges, one range after another."""
    offsets: Indices = np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return offsets + range_to_array(range(len(offsets)))
