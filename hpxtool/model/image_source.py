"""A map read back from images that lie on its grid."""

import copy as copying
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hpxtool.geometry.charts import FacetPiece
from hpxtool.geometry.facets import FACETS, Box, enclosing, whole_facets
from hpxtool.geometry.placement import Placement, Window
from hpxtool.geometry.ranges import contains, overlap, range_to_array, split
from hpxtool.io import buffers
from hpxtool.io.long_arrays import LongArray
from hpxtool.model.source import Source
from hpxtool.types import Array, DType, Indices

_SLANTED_TILE = 512
_CACHED_ROWS = 256
_REMEMBERED_BOXES = 256


@dataclass(frozen=True)
class FacetCopy:
    """A piece of a facet, placed in the pixels of one image plane."""

    piece: FacetPiece
    pixels: LongArray
    window: Window
    may_be_absent: bool = False
    """Whether the layout is unknown, so that a blank here may mean that the image holds no such copy."""

    @cached_property
    def box(self) -> Box:
        return self.piece.box_in(self.window)

    @property
    def runs_along_rows(self) -> bool:
        return self.piece.placement.across[1] == 0

    def part_of(self, box: Box) -> Box | None:
        part = box & self.box
        if part and overlap(part.eastings(self.piece.nside), self.piece.eastings):
            return part if self.piece.placement.window_of(part.rows, part.cols) & self.window else None
        return None

    def read(self, box: Box, pixels: LongArray) -> Array:
        """The values of `box` in these or like `pixels`. Those that `covers` rules out mean nothing."""
        window, starts = _runs_of(self.piece.placement, box, len(self.window.xs))
        return self.piece.placement.view(pixels.read_runs(starts, len(window.xs)), window, box.rows, box.cols)

    def read_sheared(self, rows: range, diagonals: range, pixels: LongArray) -> Array:
        """The values at `[row, diagonal]`, if the copy `runs_along_rows`."""
        sense = self.piece.placement.across[0]
        x, y = self.piece.placement.to_image(
            range_to_array(rows), range_to_array(rows) + diagonals[0 if sense > 0 else -1]
        )
        runs = pixels.read_runs(y * len(self.window.xs) + x, buffers.unaligned(len(diagonals)))
        return runs[:, : len(diagonals)][:, ::sense]

    def covers_all(self, box: Box) -> bool:
        return contains(self.piece.eastings, box.eastings(self.piece.nside)) and self._is_in_image(box)

    def covers(self, box: Box) -> Array:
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
    """Where `box` lies in an image, and the start of each row of that."""
    window = placement.window_of(box.rows, box.cols)
    return window, range_to_array(window.ys) * width + window.xs.start


class ImageSource(Source):
    """Where a pixel stands in several copies, the first of them decides."""

    reads_short_runs = True

    def __init__(self, nside: int, dtype: DType, null: int | None, copies: list[FacetCopy]) -> None:
        super().__init__(nside, dtype, null)
        self._copies = {facet: [each for each in copies if each.piece.facet == facet and each.box] for facet in FACETS}
        self._stand_ins: dict[int, LongArray] = {}
        # The planes of a cube ask the same questions in turn.
        self._copies_of = lru_cache(maxsize=_REMEMBERED_BOXES)(self._find_copies)
        self._sole_copy = lru_cache(maxsize=_REMEMBERED_BOXES)(self._find_sole_copy)
        self._repeats = lru_cache(maxsize=1)(self._find_repeats)

    def twin(self, dtype: DType, null: int | None, planes: Iterable[tuple[LongArray, LongArray]]) -> "ImageSource":
        """A source that lies alike in other planes, given after each of this one's. It shares all the geometry."""
        twin = copying.copy(self)
        twin.dtype, twin.null, twin._stand_ins = dtype, null, {id(own): other for own, other in planes}
        return twin

    def strip_height(self, facet: int) -> int:
        along_rows = all(copy.runs_along_rows for copy in self._copies[facet])
        return _CACHED_ROWS if along_rows else _SLANTED_TILE

    def occupied(self, box: Box) -> list[Box]:
        return enclosing([part for _, part in self._copies_of(box)])

    def read_into(self, box: Box, out: Array) -> None:
        for tile in self._tiles(box):
            self._read_tile(tile, out[tile.within(box)])

    def read_diagonals(self, facet: int, diagonals: range, rows: range) -> Array:
        whole = Box(facet, range(self.nside), range(self.nside))
        copy = self._sole_copy(whole)
        if copy is None or not copy.runs_along_rows:
            return super().read_diagonals(facet, diagonals, rows)
        out = buffers.empty((len(diagonals), len(rows)), self.dtype)
        for strip in split(rows, _CACHED_ROWS, rows.start):
            out[:, rows.stop - strip.stop : rows.stop - strip.start] = copy.read_sheared(
                strip, diagonals, self._pixels(copy)
            )[::-1].T
        return out

    def count_disagreements(self) -> int:
        """How many pixels have a copy that differs from the one that decides."""
        return sum(self._disagreements_in(tile) for tile, copies in self._repeats() if self._may_disagree(tile, copies))

    def _pixels(self, copy: FacetCopy) -> LongArray:
        return self._stand_ins.get(id(copy.pixels), copy.pixels)

    def _find_copies(self, box: Box) -> list[tuple[FacetCopy, Box]]:
        return [(copy, part) for copy in self._copies[box.facet] if (part := copy.part_of(box))]

    def _find_repeats(self) -> list[tuple[Box, list[FacetCopy]]]:
        """The tiles that stand in several places, and a copy for each place."""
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
            height = max(2 * _SLANTED_TILE**2 // len(box.cols), 1)
            return (Box(box.facet, rows, box.cols) for rows in split(box.rows, height, box.rows.start))
        # On the doubled lattice a box lies slanted, and only a square one fills much of its window.
        return box.tiles(_SLANTED_TILE)

    def _may_disagree(self, box: Box, copies: list[FacetCopy]) -> bool:
        """A quick look, which clears the untouched copies of an image that nobody edited."""
        read = (copy.read(box, self._pixels(copy)) for copy in copies)
        first, *others = (values.view(f"u{values.itemsize}") for values in read)
        return not all(np.array_equal(first, other) for other in others)

    def _disagreements_in(self, box: Box) -> int:
        chosen, differs = self.read(box), np.zeros(box.shape, bool)
        for place, values, present in self._versions(box):
            unequal = values != chosen[place]
            if self.dtype.kind == "f":
                unequal &= self.has_data(values) | self.has_data(chosen[place])
            differs[place] |= unequal & present
        return int(np.count_nonzero(differs))

    def _find_sole_copy(self, box: Box) -> FacetCopy | None:
        """The copy that decides every pixel of `box`, if one does."""
        copies = [copy for copy, _ in self._copies_of(box)]
        is_enough = copies and copies[0].covers_all(box) and (len(copies) == 1 or not copies[0].may_be_absent)
        return copies[0] if is_enough else None

    def _read_tile(self, box: Box, out: Array) -> None:
        if copy := self._sole_copy(box):
            out[...] = copy.read(box, self._pixels(copy))
            return
        out[...] = self.blank
        undecided = np.ones(box.shape, bool)
        for place, values, present in self._versions(box):
            present &= undecided[place]
            np.copyto(out[place], values, where=present)
            undecided[place] ^= present
            if not undecided.any():
                break

    def _versions(self, box: Box) -> Iterator[tuple[tuple[slice, slice], Array, Array]]:
        """Each copy's place in `box`, its values there, and which of them count."""
        for copy, part in self._copies_of(box):
            values, present = copy.read(part, self._pixels(copy)), copy.covers(part)
            if copy.may_be_absent:
                present &= self.has_data(values)
            yield part.within(box), values, present
