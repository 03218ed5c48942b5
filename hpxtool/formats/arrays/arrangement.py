"""How the last axes of an array hold the sky: as all cells in an ordering, as listed cells, or as twelve facets.

A *cell* is CF's word for a HEALPix pixel. A *position* is a flat index into the sky axes of an array.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from hpxtool.choices import Ordering, Orientation
from hpxtool.formats.arrays.variables import CHUNK_BYTES, Shape, Spans
from hpxtool.geometry.face_arrays import FACE_TRANSFORMS, FaceTransform
from hpxtool.geometry.facets import (
    FACETS,
    Box,
    is_power_of_two,
    nested_sequence,
    pixel_count,
    pixels_to_indices,
    square_to_nested,
)
from hpxtool.geometry.ranges import contiguous_chunks, range_to_array, split
from hpxtool.model.cells import Cells, CellSource, indices_to_keys, keys_to_pixels, sorted_keys
from hpxtool.types import Indices

PixelOrder = Ordering | Orientation

MAX_SQUARE_SIDE = 1024
FACE_DIMS = ("face", "y", "x")
"""The dimension names of a (12, nside, nside) array, which `cubeface --faces 12` writes."""


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Which HEALPix pixel is at each position of an array's sky axes."""

    nside: int
    pixel_order: PixelOrder
    """The ordering of a one-dimensional array, or the orientation of a (12, nside, nside) array."""
    indices: Indices | None = None
    """The HEALPix index of the cell at each position, if the cells are listed."""

    @property
    def structure(self) -> Literal["ring", "nested", "listed", "faces"]:
        if self.pixel_order == "ring" or self.pixel_order == "nested":
            return self.pixel_order if self.indices is None else "listed"
        return "faces"

    @property
    def ordering(self) -> Ordering:
        assert self.pixel_order == "ring" or self.pixel_order == "nested"
        return self.pixel_order

    @property
    def face_transform(self) -> FaceTransform:
        assert self.pixel_order != "ring"
        assert self.pixel_order != "nested"
        return FACE_TRANSFORMS[self.pixel_order]

    @property
    def shape(self) -> Shape:
        return (12, self.nside, self.nside) if self.structure == "faces" else (self.cell_count,)

    @property
    def default_dims(self) -> tuple[str, ...]:
        return FACE_DIMS if self.structure == "faces" else ("cell",)

    @property
    def cell_count(self) -> int:
        return pixel_count(self.nside) if self.indices is None else len(self.indices)

    @property
    def is_partial(self) -> bool:
        return self.cell_count < pixel_count(self.nside)

    @property
    def has_square_blocks(self) -> bool:
        """Whether each aligned square of a facet is one block of the array."""
        return self.structure in ("nested", "faces") and is_power_of_two(self.nside)

    def matches(self, other: "Arrangement") -> bool:
        return (self.nside, self.pixel_order) == (other.nside, other.pixel_order) and self.indices is other.indices

    @cached_property
    def listed_cells(self) -> Cells:
        """The listed cells, sorted by key. The value of each cell is its position."""
        assert self.indices is not None
        return Cells(self.nside, *sorted_keys(indices_to_keys(self.nside, self.ordering, self.indices)))

    @cached_property
    def position_source(self) -> CellSource:
        """A source that gives the position of each listed cell, and -1 for all other pixels."""
        return CellSource(self.nside, np.dtype(np.int64), -1, [self.listed_cells])

    @cached_property
    def position_table(self) -> Indices:
        """The position of each pixel of a full sky, indexed by `[facet, row, col]`."""
        if self.structure == "faces":
            return _invert_permutation(self.cell_keys()).reshape(12, self.nside, self.nside)
        table, cols = np.empty((12, self.nside, self.nside), np.int64), range_to_array(range(self.nside))
        for facet in FACETS:
            table[facet] = pixels_to_indices(self.nside, self.ordering, facet, cols[:, None], cols)
        return table

    def cell_keys(self) -> Indices:
        """Return the key, as `Cells` defines it, of the pixel at each position."""
        if self.indices is not None:
            return indices_to_keys(self.nside, self.ordering, self.indices)
        if self.structure == "faces":
            keys = range_to_array(range(self.cell_count))
            return self.face_transform.apply(keys.reshape(self.shape)).reshape(-1)
        return _invert_permutation(self.position_table)

    def find_positions(self, other: "Arrangement") -> Indices:
        """Return the position in this arrangement of each pixel of `other`, or -1 where the pixel is missing.

        This needs memory for the whole sky, unless both arrangements list their cells.
        """
        keys = other.cell_keys()
        if self.indices is None:
            return self.position_table.reshape(-1)[keys]
        return self.position_source.take(*keys_to_pixels(self.nside, keys))

    def block_shape(self, max_pixels: int, *, contiguous: bool) -> Shape:
        """Return the largest shape of at most `max_pixels` that suits blocks of the sky axes.

        A block is a square or some whole facets, where the arrangement has such blocks. With `contiguous`, a part of a
        facet is a band of whole rows instead of a square.
        """
        nside = self.nside
        if self.structure in ("ring", "listed"):
            return (max(min(max_pixels, self.cell_count), 1),)
        facets = max(count for count in (1, 2, 3, 4, 6, 12) if count == 1 or count * nside**2 <= max_pixels)
        side = nside if nside**2 <= max_pixels else _largest_square_side(max_pixels)
        if self.structure == "nested":
            return (facets * side**2,)
        if contiguous and side < nside:
            max_rows = contiguous_chunks((nside, nside, CHUNK_BYTES), 1, max_pixels)[0]
            return 1, 1 << (max_rows.bit_length() - 1), nside
        return facets, side, side

    def split_into_squares(self, sky_spans: Spans) -> Iterator[tuple[Box, Spans]]:
        """Yield each aligned square of a block that has a `block_shape`, with the square's spans in the array."""
        nside = self.nside
        if self.structure == "faces":
            facets, all_ys, all_xs = sky_spans
            side = min(len(all_ys), MAX_SQUARE_SIDE)
            for facet in facets:
                for ys in split(all_ys, side):
                    for xs in split(all_xs, side):
                        yield self.face_transform.box_at(nside, facet, ys, xs), (range(facet, facet + 1), ys, xs)
            return
        side = min(_largest_square_side(len(sky_spans[0])), nside, MAX_SQUARE_SIDE)
        for run in split(sky_spans[0], side**2):
            facet, index_in_facet = divmod(run.start, nside**2)
            # A nested index interleaves the bits of y and x.
            bits = f"{index_in_facet:064b}"
            y, x = int(bits[::2], 2), int(bits[1::2], 2)
            yield Box(facet, range(y, y + side), range(nside - x - side, nside - x)), (run,)

    def box_to_spans(self, box: Box) -> Spans:
        """Return the block of the array that holds `box`. For a nested array, `box` must be an aligned square."""
        if self.structure == "faces":
            return range(box.facet, box.facet + 1), *self.face_transform.spans_of(self.nside, box)
        return (square_to_nested(self.nside, box),)


@lru_cache(maxsize=4)
def square_permutation(old: PixelOrder, new: PixelOrder, side: int) -> Indices:
    """Return the indices that `take` needs to rearrange an aligned square from the `old` pixel order to the `new`."""

    def pixel_sequence(pixel_order: PixelOrder) -> Indices:
        if pixel_order == "nested":
            return nested_sequence(side)
        pixels = range_to_array(range(side**2)).reshape(side, side)
        return Arrangement(side, pixel_order).face_transform.apply(pixels).reshape(-1)

    return _invert_permutation(pixel_sequence(old))[pixel_sequence(new)]


def _largest_square_side(max_pixels: int) -> int:
    """Return the largest power of two whose square is at most `max_pixels`."""
    return 1 << ((max_pixels.bit_length() - 1) // 2)


def _invert_permutation(permutation: Indices) -> Indices:
    inverse = np.empty(permutation.size, np.int64)
    inverse[permutation.reshape(-1)] = range_to_array(range(permutation.size))
    return inverse
