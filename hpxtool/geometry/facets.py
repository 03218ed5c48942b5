"""The twelve facets, and the indices of their pixels in the two orderings.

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
from hpxtool.geometry.ranges import bounding_range, coarser, ends, finer, intersection, split, within
from hpxtool.types import Array, Indices

SKY_SQUARE_DEGREES = 360**2 / np.pi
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
        return Box(self.facet, intersection(self.rows, other.rows), intersection(self.cols, other.cols))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    @property
    def diagonals(self) -> range:
        return range(self.cols[0] - self.rows[-1], self.cols[-1] - self.rows[0] + 1)

    def eastings(self, nside: int) -> range:
        return bounding_range(nside - 1 - self.rows[end] - self.cols[end] for end in (0, -1))

    def within(self, whole: "Box") -> tuple[slice, slice]:
        """Return the slices that select this box from an array that covers `whole`."""
        return within(self.rows, whole.rows), within(self.cols, whole.cols)

    def tiles(self, side: int) -> Iterator["Box"]:
        """Yield the parts of this box that lie in each aligned square of `side` pixels."""
        for rows in split(self.rows, side):
            for cols in split(self.cols, side):
                yield Box(self.facet, rows, cols)

    def coarser(self, factor: int) -> "Box":
        """Return the pixels that this box touches at an nside that is `factor` times lower."""
        return Box(self.facet, coarser(self.rows, factor), coarser(self.cols, factor))

    def finer(self, factor: int) -> "Box":
        """Return the same area at an nside that is `factor` times higher."""
        return Box(self.facet, finer(self.rows, factor), finer(self.cols, factor))


def enclosing(boxes: list[Box]) -> list[Box]:
    """Return a list with the smallest box that holds these boxes of one facet. It is empty if there are none."""
    rows = bounding_range(end for box in boxes for end in ends(box.rows))
    cols = bounding_range(end for box in boxes for end in ends(box.cols))
    return [Box(boxes[0].facet, rows, cols)] if boxes else []


def merge_by_square(boxes: Iterable[Box], side: int) -> list[Box]:
    """Merge boxes of one facet into disjoint boxes, one in each aligned square of `side`.

    A single box is left whole.
    """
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
    """Return the nside of a full-sky map of `count` pixels, or None if there is no such nside."""
    nside = isqrt(max(count, 0) // 12)
    return nside if nside and pixel_count(nside) == count else None


def is_power_of_two(number: int) -> bool:
    return number > 0 and number & (number - 1) == 0


def level_of(nside: int) -> int:
    return nside.bit_length() - 1


def check_ordering(owner: str, nside: int, ordering: Ordering) -> None:
    if ordering == "nested" and not is_power_of_two(nside):
        raise InputError(f"{owner} has nside {nside}, but nested ordering needs a power of two.")


def pixel_size(nside: int) -> float:
    """Return the side, in degrees, of a square with the area of one pixel."""
    return float(np.degrees(np.sqrt(np.pi / 3)) / nside)


def quarter_length(nside: int, rings: Indices) -> Indices:
    """Return a quarter of the number of pixels on each ring."""
    return np.minimum(np.minimum(rings, 4 * nside - rings), nside)


def ring_start(nside: int, rings: Indices) -> Indices:
    """Return the index, in ring ordering, of the first pixel of each ring."""
    quarter = quarter_length(nside, rings)
    in_north = 2 * quarter * (quarter - 1) + 4 * nside * np.maximum(rings - nside, 0)
    return np.where(rings <= 3 * nside, in_north, pixel_count(nside) - 2 * quarter * (quarter + 1))


def position_on_ring(nside: int, facet: int | Indices, rings: Indices, eastings: Indices) -> Indices:
    """Return the position of each pixel along its ring. It is negative west of longitude 0, in facet 4."""
    steps: Indices = np.take(CENTRE_STEP, facet) * quarter_length(nside, rings)
    return (steps + eastings) // 2


def pixels_to_ring(nside: int, facet: int | Indices, rows: Indices, cols: Indices) -> Indices:
    rings = np.take(CENTRE_RING, facet) * nside + cols - rows
    places = position_on_ring(nside, facet, rings, nside - 1 - cols - rows)
    return ring_start(nside, rings) + places % (4 * quarter_length(nside, rings))


def ring_to_pixels(nside: int, indices: Indices) -> tuple[Indices, Indices, Indices]:
    """The inverse of `pixels_to_ring`. healpy has it too, but takes longer to import than most maps take to read."""
    indices = indices.astype(np.int64, copy=False)
    cap, last = 2 * nside * (nside - 1), pixel_count(nside) - 1
    facets, rows, cols = np.empty((3, *indices.shape), np.int64)
    in_north, in_south = indices < cap, indices > last - cap

    if (in_belt := ~(in_north | in_south)).any():
        # Between the caps, the rows and the columns of all facets form one grid, which is turned by 45 degrees.
        places = indices[in_belt] - cap
        rings = places // (4 * nside)
        up = places - rings * (4 * nside) + (rings >> 1)
        down = up - rings
        facets_up, facets_down = up // nside, down // nside
        facets[in_belt] = 4 * (facets_up - facets_down) + (facets_up + facets_down + 1 >> 1 & 3)
        rows[in_belt], cols[in_belt] = (facets_up + 1) * nside - 1 - up, (facets_down + 1) * nside - 1 - down
    if in_north.any():
        rings, quarters, along = _places_in_cap(indices[in_north])
        facets[in_north], rows[in_north], cols[in_north] = quarters, nside - 1 - along, rings - 1 - along
    if in_south.any():
        rings, quarters, along = _places_in_cap(last - indices[in_south])
        facets[in_south], rows[in_south], cols[in_south] = 11 - quarters, along, nside - rings + along
    return facets, rows, cols


def _places_in_cap(indices: Indices) -> tuple[Indices, Indices, Indices]:
    """Return the ring, the quarter of that ring, and the place in that quarter of pixels counted from a pole."""
    # Ring r begins at 2r(r-1). The root is raised by more than its rounding error, so it is right or one too high.
    rings = (np.sqrt(0.5 * indices + 0.25) + 0.501).astype(np.int64)
    rings -= 2 * rings * (rings - 1) > indices
    along = indices - 2 * rings * (rings - 1)
    quarters = along // rings
    return rings, quarters, along - quarters * rings


def pixels_to_nested(nside: int, facet: int | Indices, rows: Indices, cols: Indices) -> Indices:
    """Return nested indices. `rows` and `cols` broadcast, so a whole box costs little more than its sides."""
    return facet * nside * nside + 2 * _spread_bits(rows) + _spread_bits(nside - 1 - cols)


def nested_to_pixels(nside: int, indices: Indices) -> tuple[Indices, Indices, Indices]:
    """Return the facet, row and column of each nested index."""
    within_facet: Array = indices & nside * nside - 1
    if nside <= 1 << 16:
        within_facet = within_facet.astype(np.uint32)  # which halves the work
    return indices >> 2 * level_of(nside), _gather_bits(within_facet >> 1), nside - 1 - _gather_bits(within_facet)


def square_to_nested(nside: int, square: Box) -> range:
    """Return the nested indices of an aligned square, which are consecutive."""
    first = int(pixels_to_nested(nside, square.facet, np.array(square.rows[0]), np.array(square.cols[-1])))
    return range(first, first + len(square.rows) ** 2)


def pixels_to_indices(nside: int, ordering: Ordering, facet: int | Indices, rows: Indices, cols: Indices) -> Indices:
    return (pixels_to_ring if ordering == "ring" else pixels_to_nested)(nside, facet, rows, cols)


@cache
def nested_square(side: int) -> Indices:
    """Return the nested index of each pixel of an aligned square, counted from the square's first index."""
    along = np.arange(side, dtype=np.int64)
    return pixels_to_nested(side, 0, along[:, None], along)


@cache
def nested_sequence(side: int) -> Indices:
    """Return the inverse of `nested_square`: the flat position in the square of each nested index."""
    return np.argsort(nested_square(side), axis=None)


def _spread_bits(values: Indices) -> Indices:
    """Move bit k of each value to bit 2k."""
    for shift, mask in _SPREADING:
        values = (values | values << shift) & mask
    return values


def _gather_bits(values: Array) -> Indices:
    """Move bit 2k of each value to bit k, and drop the odd bits."""
    width = 8 * values.itemsize
    for shift, mask in reversed(_SPREADING[width == 32 :]):
        values = values & mask % (1 << width)
        values |= values >> shift
    return (values & (1 << width // 2) - 1).astype(np.int64)
