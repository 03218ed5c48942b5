"""Charts: whole-sky images described as data.

A chart says where each facet lies, how it is rotated, and what the WCS is.

On the *doubled lattice* there is an image pixel for every HEALPix pixel centre and every pixel corner. Its axes are the
rings and steps that `facets` defines.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import sqrt
from typing import Literal

from hpxtool.choices import Facet4
from hpxtool.geometry.facets import CENTRE_RING, CENTRE_STEP, FACETS, Box
from hpxtool.geometry.placement import Pair, Placement, Window
from hpxtool.geometry.ranges import intersection
from hpxtool.types import Array, Indices

Aspect = Literal["equator", "north", "south"]
Matrix = tuple[tuple[float, float], tuple[float, float]]

_COS_45 = sqrt(0.5)
_IDENTITY: Matrix = ((1.0, 0.0), (0.0, 1.0))
_ROTATE_45: Matrix = ((_COS_45, _COS_45), (-_COS_45, _COS_45))
_ROTATE_MINUS_45: Matrix = ((_COS_45, -_COS_45), (_COS_45, _COS_45))


@dataclass(frozen=True)
class FacetPiece:
    """A facet, or the part of it within `eastings`, and the placement of its `[row, col]` in the image."""

    nside: int
    facet: int
    placement: Placement
    eastings: range

    def box_in(self, window: Window) -> Box:
        """Return the smallest box of the facet that includes all its pixels inside `window`."""
        whole = Box(self.facet, range(self.nside), range(self.nside))
        return whole & Box(self.facet, *self.placement.spans_in(window))

    def holds(self, rows: Indices, cols: Indices) -> Array:
        """Return a mask of the pixels that belong to this piece."""
        limit = self.nside - 1 - rows
        return (cols > limit - self.eastings.stop) & (cols <= limit - self.eastings.start)


@dataclass(frozen=True)
class SkySector:
    """A range of longitude, given in `steps`, and the placement of its `[ring, step]` on the doubled lattice."""

    placement: Placement
    steps: range


@dataclass(frozen=True)
class Chart:
    """A whole-sky image in the HPX projection (aspect `equator`) or the XPH projection (aspect `north` or `south`)."""

    nside: int
    aspect: Aspect = "equator"
    center: int = 0
    doubled: bool = False
    facet4: Facet4 = "duplicate"

    @property
    def window(self) -> Window:
        """All pixels of the image."""
        n = self.nside
        if self.doubled:
            return Window(range((4 if self.aspect == "equator" else 8) * n + 1), range(8 * n + 1))
        side = range((5 if self.aspect == "equator" else 4) * n)
        return Window(side, side)

    @property
    def gapless_window(self) -> Window:
        """The gapless part of the doubled lattice: the equatorial zone of HPX, or the polar zone of XPH."""
        n = self.nside
        if self.aspect == "equator":
            return Window(range(n, 3 * n + 1), self.window.xs)
        return Window(range(3 * n, 5 * n + 1), range(3 * n, 5 * n + 1))

    @property
    def reference(self) -> tuple[float, float]:
        """The pixel position `(x, y)` of the projection's origin."""
        return self.window.xs[-1] / 2, self.window.ys[-1] / 2

    @property
    def scale(self) -> float:
        """Degrees of the projection plane per pixel."""
        return 45 / self.nside if self.doubled else 90 / (self.nside * sqrt(2))

    @property
    def rotation(self) -> Matrix:
        """The FITS PC matrix."""
        if self.aspect == "equator":
            return _IDENTITY if self.doubled else _ROTATE_45
        if not self.doubled:
            return _IDENTITY
        return _ROTATE_45 if self.aspect == "north" else _ROTATE_MINUS_45

    def sectors(self) -> list[SkySector]:
        """Return one sector for HPX, or the four gores of XPH, placed relative to the projection's origin."""
        n, middle = self.nside, self.center // 45 * self.nside
        if self.aspect == "equator":
            placement = Placement((middle, 2 * n), down=(0, -1), across=(-1, 0))
            return [SkySector(placement, range(middle - 4 * n, middle + 4 * n + 1))]
        north = self.aspect == "north"
        rotate_90 = Placement((0, 0), (1, 0), (0, -1)) if north else Placement((0, 0), (-1, 0), (0, 1))
        sectors = []
        for gore in range(4):
            meridian = middle + (2 * gore + 1) * n
            placement = Placement((meridian, 0 if north else 4 * n), down=(0, -1), across=(-1, 0))
            for _ in range(gore):
                placement = placement.then(rotate_90)
            sectors.append(SkySector(placement, range(meridian - n, meridian + n + 1)))
        return sectors

    def pieces(self) -> list[FacetPiece]:
        """Return the pieces of facets that the image shows. They do not overlap in the image."""
        whole = range(1 - self.nside, self.nside)
        if self.doubled:
            return self.on_sky_pieces()
        if self.aspect != "equator":
            # A pixel on the edge between two gores goes to the gore in which wcslib looks for it.
            kept = slice(None, -1) if self.aspect == "north" else slice(1, None)
            gores = [replace(sector, steps=sector.steps[kept]) for sector in self.sectors()]
            return [piece for gore in gores for piece in self._pieces_of(gore)]
        pieces = []
        for piece in self.on_sky_pieces():
            corner = "join" if piece.placement.origin == (0, 0) else "join-upper-right"
            if self.facet4 == "split" or not self.is_cut_by_edge(piece.facet):
                pieces.append(piece)
            elif self.facet4 in ("duplicate", corner):
                pieces.append(replace(piece, eastings=whole))
        return pieces

    def on_sky_pieces(self) -> list[FacetPiece]:
        """Return the pieces as the projection itself places them. A pixel on an edge appears on both sides."""
        return [piece for sector in self.sectors() for piece in self._pieces_of(sector)]

    def is_cut_by_edge(self, facet: int) -> bool:
        """Return whether the facet straddles native longitude 180, as facet 4 does in Calabretta & Roukema (2007)."""
        return self.aspect == "equator" and CENTRE_STEP[facet] * 45 == (self.center + 180) % 360

    def _pieces_of(self, sector: SkySector) -> Iterator[FacetPiece]:
        n = self.nside
        for facet, centre in facets_within(n, sector.steps):
            on_lattice = Placement((centre + n - 1, CENTRE_RING[facet] * n), down=(-1, -1), across=(-1, 1))
            eastings = intersection(range(1 - n, n), range(sector.steps.start - centre, sector.steps.stop - centre))
            yield FacetPiece(n, facet, self.to_pixels(on_lattice.then(sector.placement)), eastings)

    def to_pixels(self, placement: Placement) -> Placement:
        """Convert a placement on the doubled lattice, relative to the projection's origin, to one in this image."""
        right, top = self.window.xs[-1], self.window.ys[-1]
        if self.doubled:
            return placement.then(Placement((right // 2, top // 2), (0, 1), (1, 0)))
        sense = -1 if self.aspect == "north" else 1
        twice = placement.then(Placement((right, top), down=(-sense, 1), across=(1, sense)))
        return Placement(*((x // 2, y // 2) for x, y in (twice.origin, twice.down, twice.across)))


def facets_within(nside: int, steps: range) -> Iterator[Pair]:
    """Yield each facet that has a pixel centre within `steps`, and the step of its centre. Steps repeat every 8N."""
    for revolution in (2, 1, 0, -1):
        for facet in FACETS:
            centre = (CENTRE_STEP[facet] + 8 * revolution) * nside
            if intersection(steps, range(centre + 1 - nside, centre + nside)):
                yield facet, centre
