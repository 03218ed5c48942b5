"""The twelve facets, and where their pixels stand in the two orderings.

A facet is an N x N array. `[row, col]` holds HEALPix `(x, y) = (N-1-col, row)`:

    north  +-------+  west
           |       |          diagonal = col - row        numbers the rings, southwards
       row |       |          easting = N-1 - col - row   is 0 on the central meridian
           |       |
     east  +-------+  south
              col

On the whole sky, a *ring* runs from 0 at the north pole to 4N at the south pole, and a *step* is 45/N
degrees along the projection's x axis, eastwards from longitude 0. Pixels of one ring are two steps apart.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from math import isqrt

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.errors import InputError
from hpxtool.geometry.ranges import coarser, ends, finer, hull, overlap, split, within
from hpxtool.types import Indices

FACETS = range(12)
EQUATORIAL_FACETS = range(4, 8)

# Each facet's centre, in units of N steps and of N rings.
CENTRE_STEP = (1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7)
CENTRE_RING = (1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3)

_SPREADING = [(shift, ((1 << 64) - 1) // ((1 << shift) + 1)) for shift in (16, 8, 4, 2, 1)]


@dataclass(frozen=True)
class Box:
    """A rectangle of one facet."""

    facet: int
    rows: range
    cols: range

    def __bool__(self) -> bool:
        return bool(self.rows and self.cols)

    def __and__(self, other: "Box") -> "Box":
        return Box(self.facet, overlap(self.rows, other.rows), overlap(self.cols, other.cols))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    @property
    def diagonals(self) -> range:
        return range(self.cols[0] - self.rows[-1], self.cols[-1] - self.rows[0] + 1)

    def eastings(self, nside: int) -> range:
        return hull(nside - 1 - self.rows[end] - self.cols[end] for end in (0, -1))

    def within(self, whole: "Box") -> tuple[slice, slice]:
        """Where this box lies in an array that covers `whole`."""
        return within(self.rows, whole.rows), within(self.cols, whole.cols)

    def tiles(self, side: int) -> Iterator["Box"]:
        for rows in split(self.rows, side):
            for cols in split(self.cols, side):
                yield Box(self.facet, rows, cols)

    def coarser(self, factor: int) -> "Box":
        return Box(self.facet, coarser(self.rows, factor), coarser(self.cols, factor))

    def finer(self, factor: int) -> "Box":
        return Box(self.facet, finer(self.rows, factor), finer(self.cols, factor))


def enclosing(boxes: list[Box]) -> list[Box]:
    """The smallest box that holds all these boxes of one facet, or none if there are none."""
    rows = hull(end for box in boxes for end in ends(box.rows))
    cols = hull(end for box in boxes for end in ends(box.cols))
    return [Box(boxes[0].facet, rows, cols)] if boxes else []


def gathered(boxes: Iterable[Box], side: int) -> list[Box]:
    """Separate boxes that hold all these of one facet: no two in one aligned square of `side`, unless one holds all."""
    listed = list(boxes)
    if len(listed) < 2:
        return listed
    squares: dict[Box, list[Box]] = {}
    for piece in (piece for box in listed for piece in box.tiles(side)):
        squares.setdefault(piece.coarser(side), []).append(piece)
    return [whole for pieces in squares.values() for whole in enclosing(pieces)]


def whole_facets(nside: int) -> list[Box]:
    return [Box(facet, range(nside), range(nside)) for facet in FACETS]


def pixel_count(nside: int) -> int:
    return 12 * nside * nside


def nside_of(count: int) -> int | None:
    """The nside of a full sky of `count` pixels, if there is one."""
    nside = isqrt(max(count, 0) // 12)
    return nside if nside and pixel_count(nside) == count else None


def is_power_of_two(number: int) -> bool:
    return number > 0 and number & (number - 1) == 0


def check_ordering(owner: str, nside: int, ordering: Ordering) -> None:
    if ordering == "nested" and not is_power_of_two(nside):
        raise InputError(f"{owner} has nside {nside}, but nested ordering needs a power of two.")


def pixel_size(nside: int) -> float:
    """The side in degrees of a square with one pixel's area."""
    return float(np.degrees(np.sqrt(np.pi / 3)) / nside)


def quarter_length(nside: int, rings: Indices) -> Indices:
    """A quarter of the number of pixels on each ring."""
    return np.minimum(np.minimum(rings, 4 * nside - rings), nside)


def ring_start(nside: int, rings: Indices) -> Indices:
    """The ring index of each ring's first pixel."""
    quarter = quarter_length(nside, rings)
    in_north = 2 * quarter * (quarter - 1) + 4 * nside * np.maximum(rings - nside, 0)
    return np.where(rings <= 3 * nside, in_north, pixel_count(nside) - 2 * quarter * (quarter + 1))


def place_on_ring(nside: int, facet: int | Indices, rings: Indices, eastings: Indices) -> Indices:
    """How many pixels precede each one on its ring. It is negative west of longitude 0, in base pixel 4."""
    steps: Indices = np.take(CENTRE_STEP, facet) * quarter_length(nside, rings)
    return (steps + eastings) // 2


def pixels_to_ring(nside: int, facet: int | Indices, rows: Indices, cols: Indices) -> Indices:
    rings = np.take(CENTRE_RING, facet) * nside + cols - rows
    places = place_on_ring(nside, facet, rings, nside - 1 - cols - rows)
    return ring_start(nside, rings) + places % (4 * quarter_length(nside, rings))


def pixels_to_nested(nside: int, facet: int | Indices, rows: Indices, cols: Indices) -> Indices:
    """The nested indices. `rows` and `cols` broadcast, so a whole box costs little more than its sides."""
    return facet * nside * nside + 2 * _spread_bits(rows) + _spread_bits(nside - 1 - cols)


def pixels_to_indices(nside: int, ordering: Ordering, facet: int | Indices, rows: Indices, cols: Indices) -> Indices:
    return (pixels_to_ring if ordering == "ring" else pixels_to_nested)(nside, facet, rows, cols)


@cache
def nested_square(side: int) -> Indices:
    """Each pixel's place in the run of nested indices that fills an aligned square."""
    along = np.arange(side, dtype=np.int64)
    return pixels_to_nested(side, 0, along[:, None], along)


@cache
def nested_sequence(side: int) -> Indices:
    """The inverse of `nested_square`: the flat position in the square of each place in the run."""
    return np.argsort(nested_square(side), axis=None)


def _spread_bits(values: Indices) -> Indices:
    """Move bit k of each value to bit 2k."""
    for shift, mask in _SPREADING:
        values = (values | values << shift) & mask
    return values
