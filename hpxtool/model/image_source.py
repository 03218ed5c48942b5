"""The source that reads a map from images whose pixels coincide with its HEALPix pixels."""

import copy as copying
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hpxtool.geometry.charts import FacetPiece
from hpxtool.geometry.facets import FACETS, Box, enclosing, whole_facets
from hpxtool.geometry.placement import Placement, Window
from hpxtool.geometry.ranges import contains, intersection, range_to_array, split
from hpxtool.io import buffers
from hpxtool.io.long_arrays import LongArray
from hpxtool.model.source import Source
from hpxtool.types import Array, DType, Indices

_TILE_SIDE = 512
_REMEMBERED_BOXES = 256


@dataclass(frozen=True)
class FacetCopy:
    """One place in an image plane that shows a facet, or a part of a facet."""

    piece: FacetPiece
    pixels: LongArray
    window: Window
    may_be_absent: bool = False
    """Whether the image's layout is unknown. A blank pixel may then mean that the image has no copy here."""

    @cached_property
    def box(self) -> Box:
        return self.piece.box_in(self.window)

    @property
    def runs_along_rows(self) -> bool:
        """Whether the rows of the facet are parallel to the rows of the image."""
        return self.piece.placement.across[1] == 0

    def part_of(self, box: Box) -> Box | None:
        """Return the part of `box` that this copy shows, or None if it shows none of it."""
        part = box & self.box
        if part and intersection(part.eastings(self.piece.nside), self.piece.eastings):
            return part if self.piece.placement.window_of(part.rows, part.cols) & self.window else None
        return None

    def read(self, box: Box, pixels: LongArray) -> Array:
        """Read `box` from `pixels`, a plane with this copy's geometry. Values outside `covers` are undefined."""
        window, starts = _runs_of(self.piece.placement, box, len(self.window.xs))
        return self.piece.placement.view(pixels.read_runs(starts, len(window.xs)), window, box.rows, box.cols)

    def read_sheared(self, rows: range, diagonals: range, pixels: LongArray) -> Array:
        """Return the values indexed by `[row, diagonal]`. The copy must have `runs_along_rows`."""
        sense = self.piece.placement.across[0]
        x, y = self.piece.placement.to_image(
            range_to_array(rows), range_to_array(rows) + diagonals[0 if sense > 0 else -1]
        )
        runs = pixels.read_runs(y * len(self.window.xs) + x, buffers.padded_length(len(diagonals)))
        return runs[:, : len(diagonals)][:, ::sense]

    def covers_all(self, box: Box) -> bool:
        return contains(self.piece.eastings, box.eastings(self.piece.nside)) and self._is_in_image(box)

    def covers(self, box: Box) -> Array:
        """Return a mask of the pixels of `box` that this copy shows."""
        rows, cols = range_to_array(box.rows)[:, None], range_to_array(box.cols)
        covered = self.piece.holds(rows, cols)
        if not self._is_in_image(box):
            x, y = self.piece.placement.to_image(rows, cols)
            covered &= (x >= 0) & (x < len(self.window.xs)) & (y >= 0) & (y < len(self.window.ys))
        return covered

    def _is_in_image(self, box: Box) -> bool:
        window = self.piece.placement.window_of(box.rows, box.cols)
        return window & self.window == window


@lru_cache(maxsize=32)
def _runs_of(placement: Placement, box: Box, width: int) -> tuple[Window, Indices]:
    """Return the window of the image that holds `box`, and the flat index at which each row of the window starts."""
    window = placement.window_of(box.rows, box.cols)
    return window, range_to_array(window.ys) * width + window.xs.start


class ImageSource(Source):
    """A map in one or more image planes. If a pixel has several copies, the first copy is used."""

    reads_short_runs = True

    def __init__(self, nside: int, dtype: DType, null: int | None, copies: list[FacetCopy]) -> None:
        super().__init__(nside, dtype, null)
        self._copies = {facet: [each for each in copies if each.piece.facet == facet and each.box] for facet in FACETS}
        self._replacement_planes: dict[int, LongArray] = {}
        # These results are cached, because every plane of a cube needs them for the same boxes.
        self._copies_of = lru_cache(maxsize=_REMEMBERED_BOXES)(self._find_copies)
        self._sole_copy = lru_cache(maxsize=_REMEMBERED_BOXES)(self._find_sole_copy)
        self._repeats = lru_cache(maxsize=1)(self._find_repeats)

    def in_other_planes(
        self, dtype: DType, null: int | None, planes: Iterable[tuple[LongArray, LongArray]]
    ) -> "ImageSource":
        """Return a source with the same geometry in other planes.

        `planes` pairs each plane of this source with its replacement.
        """
        source = copying.copy(self)
        source.dtype, source.null, source._replacement_planes = dtype, null, {id(own): other for own, other in planes}
        return source

    def strip_height(self, facet: int) -> int:
        return _TILE_SIDE

    def occupied(self, box: Box) -> list[Box]:
        return enclosing([part for _, part in self._copies_of(box)])

    def read_into(self, box: Box, out: Array) -> None:
        for tile in self._tiles(box):
            self._read_tile(tile, out[tile.within(box)])

    def _read_sheared(self, facet: int, diagonals: range, rows: range) -> Array:
        cols = intersection(range(self.nside), range(rows[0] + diagonals[0], rows[-1] + diagonals[-1] + 1))
        copy = self._sole_copy(Box(facet, rows, cols))
        if copy and copy.runs_along_rows:
            return copy.read_sheared(rows, diagonals, self._pixels(copy))
        return super()._read_sheared(facet, diagonals, rows)

    def count_disagreements(self) -> int:
        """Count the pixels that have a copy with another value than the copy that is used."""
        return sum(self._disagreements_in(tile) for tile, copies in self._repeats() if self._may_disagree(tile, copies))

    def _pixels(self, copy: FacetCopy) -> LongArray:
        return self._replacement_planes.get(id(copy.pixels), copy.pixels)

    def _find_copies(self, box: Box) -> list[tuple[FacetCopy, Box]]:
        return [(copy, part) for copy in self._copies[box.facet] if (part := copy.part_of(box))]

    def _find_repeats(self) -> list[tuple[Box, list[FacetCopy]]]:
        """Return the tiles that appear in several places, each with one copy for each place."""
        repeated = (box for box in whole_facets(self.nside) if len(self._copies[box.facet]) > 1)
        tiles = (tile for box in repeated for part in self.occupied(box) for tile in self._tiles(part))
        places = (
            (tile, {(id(copy.pixels), copy.piece.placement): copy for copy, _ in self._copies_of(tile)})
            for tile in tiles
        )
        return [(tile, list(copies.values())) for tile, copies in places if len(copies) > 1]

    def _tiles(self, box: Box) -> Iterator[Box]:
        copies = self._copies[box.facet]
        if all(copy.runs_along_rows for copy in copies):
            height = max(2 * _TILE_SIDE**2 // len(box.cols), 1)
            return (Box(box.facet, rows, box.cols) for rows in split(box.rows, height, box.rows.start))
        # On the doubled lattice a box is rotated by 45 degrees, so only a square box fills much of its window.
        return box.tiles(_TILE_SIDE)

    def _may_disagree(self, box: Box, copies: list[FacetCopy]) -> bool:
        """Return False if all copies of `box` have identical bits, as they do in an image that was not edited."""
        read = (copy.read(box, self._pixels(copy)) for copy in copies)
        first, *others = (values.view(f"u{values.itemsize}") for values in read)
        return not all(np.array_equal(first, other) for other in others)

    def _disagreements_in(self, box: Box) -> int:
        chosen, differs = self.read(box), np.zeros(box.shape, bool)
        for place, values, present in self._read_copies(box):
            unequal = values != chosen[place]
            if self.dtype.kind == "f":
                unequal &= self.has_data(values) | self.has_data(chosen[place])
            differs[place] |= unequal & present
        return int(np.count_nonzero(differs))

    def _find_sole_copy(self, box: Box) -> FacetCopy | None:
        """Return the copy that gives every pixel of `box`, or None if several copies are needed."""
        copies = [copy for copy, _ in self._copies_of(box)]
        is_enough = copies and copies[0].covers_all(box) and (len(copies) == 1 or not copies[0].may_be_absent)
        return copies[0] if is_enough else None

    def _read_tile(self, box: Box, out: Array) -> None:
        if copy := self._sole_copy(box):
            out[...] = copy.read(box, self._pixels(copy))
            return
        out[...] = self.blank
        undecided = np.ones(box.shape, bool)
        for place, values, present in self._read_copies(box):
            present &= undecided[place]
            np.copyto(out[place], values, where=present)
            undecided[place] ^= present
            if not undecided.any():
                break

    def _read_copies(self, box: Box) -> Iterator[tuple[tuple[slice, slice], Array, Array]]:
        """Yield for each copy its position in `box`, its values there, and a mask of the values that are valid."""
        for copy, part in self._copies_of(box):
            values, present = copy.read(part, self._pixels(copy)), copy.covers(part)
            if copy.may_be_absent:
                present &= self.has_data(values)
            yield part.within(box), values, present
