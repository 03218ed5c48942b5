"""How the last axes of an array hold the sky: as cells in an ordering, as a list of cells, or as twelve faces."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from hpxtool.choices import Ordering, Orientation
from hpxtool.formats.arrays.variables import Shape, Spans, even_chunks
from hpxtool.geometry.face_arrays import FACE_TRANSFORMS, FaceTransform
from hpxtool.geometry.facets import (
    FACETS,
    Box,
    is_power_of_two,
    nested_sequence,
    pixel_count,
    pixels_to_indices,
    pixels_to_nested,
)
from hpxtool.geometry.ranges import range_to_array, split
from hpxtool.model.cells import Cells, CellSource, indices_to_keys
from hpxtool.types import Indices

OrderingOrOrientation = Ordering | Orientation
ArrangementKind = Literal["ring", "nested", "listed", "faces"]

LARGEST_SQUARE = 1024


@dataclass(frozen=True, eq=False)
class Arrangement:
    nside: int
    order: OrderingOrOrientation
    """An ordering, or the orientation of faces."""
    indices: Indices | None = None
    """The index of each cell, if they are listed."""

    @property
    def kind(self) -> ArrangementKind:
        if self.order == "ring" or self.order == "nested":
            return self.order if self.indices is None else "listed"
        return "faces"

    @property
    def ordering(self) -> Ordering:
        assert self.order == "ring" or self.order == "nested"
        return self.order

    @property
    def turn(self) -> FaceTransform:
        assert self.order != "ring"
        assert self.order != "nested"
        return FACE_TRANSFORMS[self.order]

    @property
    def shape(self) -> Shape:
        return (12, self.nside, self.nside) if self.kind == "faces" else (self.count,)

    @property
    def count(self) -> int:
        return pixel_count(self.nside) if self.indices is None else len(self.indices)

    @property
    def has_gaps(self) -> bool:
        return self.count < pixel_count(self.nside)

    @property
    def has_squares(self) -> bool:
        """Whether each aligned square of a facet is one block."""
        return self.kind in ("nested", "faces") and is_power_of_two(self.nside)

    def matches(self, other: "Arrangement") -> bool:
        return (self.nside, self.order) == (other.nside, other.order) and self.indices is other.indices

    @cached_property
    def cells(self) -> Cells:
        """Listed cells by their keys. Their values are their places in the list."""
        assert self.indices is not None
        keys = indices_to_keys(self.nside, self.ordering, self.indices)
        places = np.argsort(keys)
        return Cells(self.nside, keys[places], places)

    @cached_property
    def coverage(self) -> CellSource:
        """A source of each listed cell's place in the list, which is -1 elsewhere."""
        return CellSource(self.nside, np.dtype(np.int64), -1, [self.cells])

    @cached_property
    def table(self) -> Indices:
        """The place of each `[facet, row, col]` of a whole sky."""
        return inverted(self.keys()).reshape(12, self.nside, self.nside)

    def keys(self) -> Indices:
        """Which pixel stands at each place, as `Cells` numbers them."""
        if self.indices is not None:
            return indices_to_keys(self.nside, self.ordering, self.indices)
        keys = range_to_array(range(self.count))
        if self.kind == "faces":
            return self.turn.apply(keys.reshape(self.shape)).reshape(-1)
        along = range_to_array(range(self.nside))
        by_facet = [pixels_to_indices(self.nside, self.ordering, facet, along[:, None], along) for facet in FACETS]
        return inverted(np.stack(by_facet))

    def places_of(self, other: "Arrangement") -> Indices:
        """Where this has each pixel of `other`, or -1. It takes memory for the whole sky, unless both are lists."""
        wanted = other.keys()
        if self.indices is None:
            return self.table.reshape(-1)[wanted]
        return self.cells.look_up(wanted, -1)

    def piece_shape(self, pixels: int, *, in_runs: bool) -> Shape:
        """The largest regular piece of at most that many pixels. `in_runs` keeps the rows of a face whole."""
        n = self.nside
        if self.kind in ("ring", "listed"):
            return (max(min(pixels, self.count), 1),)
        facets = max(count for count in (1, 2, 3, 4, 6, 12) if count == 1 or count * n * n <= pixels)
        side = n if n * n <= pixels else 1 << (pixels.bit_length() - 1) // 2
        if self.kind == "nested":
            return (facets * side**2,)
        if in_runs and side < n:
            return 1, 1 << even_chunks((n, n), 1, pixels)[0].bit_length() - 1, n
        return facets, side, side

    def squares(self, piece: Spans) -> Iterator[tuple[Box, Spans]]:
        """The aligned squares that make up a regular piece, and where each lies in the array."""
        n = self.nside
        if self.kind == "faces":
            side = min(len(piece[1]), LARGEST_SQUARE)
            for facet in piece[0]:
                for ys in split(piece[1], side):
                    for xs in split(piece[2], side):
                        yield self.turn.box_at(n, facet, ys, xs), (range(facet, facet + 1), ys, xs)
            return
        side = min(1 << (len(piece[0]).bit_length() - 1) // 2, n, LARGEST_SQUARE)
        for run in split(piece[0], side**2):
            facet, place = divmod(run.start, n * n)
            bits = f"{place:064b}"
            row, x = int(bits[::2], 2), int(bits[1::2], 2)
            yield Box(facet, range(row, row + side), range(n - x - side, n - x)), (run,)

    def spans_of(self, square: Box) -> Spans:
        if self.kind == "faces":
            return range(square.facet, square.facet + 1), *self.turn.spans_of(self.nside, square)
        first = int(pixels_to_nested(self.nside, square.facet, np.array(square.rows[0]), np.array(square.cols[-1])))
        return (range(first, first + len(square.rows) ** 2),)


@lru_cache(maxsize=4)
def square_move(old: OrderingOrOrientation, new: OrderingOrOrientation, side: int) -> Indices:
    """Where an aligned square that lies the `old` way has each pixel of one that lies the `new` way."""

    def positions(order: OrderingOrOrientation) -> Indices:
        if order == "nested":
            return nested_sequence(side)
        return Arrangement(side, order).turn.apply(range_to_array(range(side**2)).reshape(side, side)).reshape(-1)

    return inverted(positions(old))[positions(new)]


def inverted(permutation: Indices) -> Indices:
    inverse = np.empty(permutation.size, np.int64)
    inverse[permutation.reshape(-1)] = range_to_array(range(permutation.size))
    return inverse
