"""The outline of a set of pixels, from which the smallest cut-out can be found quickly in every layout."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hpxtool.geometry.facets import CENTRE_RING, CENTRE_STEP, FACETS, Box, quarter_length
from hpxtool.geometry.placement import Window
from hpxtool.geometry.projection import Projection
from hpxtool.geometry.ranges import bounding_range, intersection, range_to_array, split
from hpxtool.types import Array, Indices

if TYPE_CHECKING:
    from hpxtool.geometry.charts import Chart

_RINGS_AT_ONCE = 1 << 16


class Footprint:
    """The outermost pixels of a set.

    They are kept separately for each side of a facet's central meridian, because a layout may cut a facet there.
    """

    def __init__(self, nside: int) -> None:
        self.nside = nside
        self._pixels: dict[int, tuple[Indices, Indices]] = {}

    def __bool__(self) -> bool:
        return bool(self._pixels)

    def __iter__(self) -> Iterator[tuple[int, Indices, Indices]]:
        return ((facet, rows, cols) for facet, (rows, cols) in self._pixels.items())

    def add(self, facet: int, rows: Indices, cols: Indices) -> None:
        if not rows.size:
            return
        if facet in self._pixels:
            rows, cols = (np.concatenate(both) for both in zip(self._pixels[facet], (rows, cols), strict=True))
        sides = np.sign(self.nside - 1 - rows - cols)
        outermost = []
        for side in (-1, 0, 1):
            if (chosen := np.flatnonzero(sides == side)).size:
                row, col = rows[chosen], cols[chosen]
                for measure in (row, col, col - row, col + row):
                    outermost += [chosen[measure.argmin()], chosen[measure.argmax()]]
        self._pixels[facet] = rows[outermost], cols[outermost]

    def add_mask(self, box: Box, mask: Array) -> None:
        """Add the pixels of `box` where `mask` is true."""
        rows, cols = range_to_array(box.rows), range_to_array(box.cols)
        parts = [mask]
        if 0 in box.eastings(self.nside):
            meridian = (self.nside - 1 - rows)[:, None]
            parts = [mask & (cols < meridian), mask & (cols == meridian), mask & (cols > meridian)]
        for part in parts:
            filled = part.any(axis=1)
            self.add(box.facet, rows[filled], cols[part.argmax(axis=1)][filled])
            self.add(box.facet, rows[filled], cols[::-1][part[:, ::-1].argmax(axis=1)][filled])

    def add_squares(self, facet: int, rows: Indices, cols: Indices, side: int) -> None:
        """Add pixels of a map whose nside is `side` times lower."""
        # If a square straddles the meridian, its outermost pixels on each side are next to its corners.
        offsets = {offset for offset in (0, 1, side - 2, side - 1) if 0 <= offset < side}
        for row_offset in offsets:
            for col_offset in offsets:
                self.add(facet, rows * side + row_offset, cols * side + col_offset)

    def add_pixel_at(self, lon: float, lat: float) -> None:
        self.add(*_pixel_at(self.nside, lon % 360, lat))

    def add_disc(self, lon: float, lat: float, radius: float) -> None:
        """Add the pixels whose centres lie in the disc, and the one that holds its centre. Angles are degrees."""
        n = self.nside
        self.add_pixel_at(lon, lat)
        _, heights = Projection().sky_to_plane(np.zeros(2), np.clip([lat + radius, lat - radius], -90, 90))
        top, bottom = n * (2 - heights / 45)  # as ring numbers
        for facet in FACETS:
            middle = CENTRE_RING[facet] * n
            spanned = intersection(range(int(top), int(bottom) + 2), range(middle + 1 - n, middle + n))
            for part in split(spanned, _RINGS_AT_ONCE):
                self._add_arcs(facet, range_to_array(part), lon % 360, lat, radius)

    def window_in(self, chart: "Chart") -> Window:
        """Return the smallest window of `chart` that shows every pixel.

        Copies off the sky are ignored where possible.
        """
        has_duplicate = chart.aspect == "equator" and chart.facet4 == "duplicate"
        xs: list[int] = []
        ys: list[int] = []
        for piece in chart.on_sky_pieces() if has_duplicate else chart.pieces():
            if piece.facet in self._pixels:
                rows, cols = self._pixels[piece.facet]
                held = piece.holds(rows, cols)
                x, y = piece.placement.to_image(rows[held], cols[held])
                xs += x.tolist()
                ys += y.tolist()
        return Window(bounding_range(ys), bounding_range(xs))

    def _add_arcs(self, facet: int, rings: Indices, lon: float, lat: float, radius: float) -> None:
        n = self.nside
        diagonals = rings - CENTRE_RING[facet] * n
        reach = n - 1 - np.abs(diagonals)
        half_width = _half_width(_latitude_of(n, rings), lat, radius)
        steps_per_degree = quarter_length(n, rings) / 45
        for wrap in (-360, 0, 360):
            offset = lon + wrap - 45 * CENTRE_STEP[facet]
            # Pixels of this ring are numbered 0 to `reach` from the facet's western edge.
            first = np.ceil(((offset - half_width) * steps_per_degree + reach) / 2).astype(np.int64)
            last = np.floor(((offset + half_width) * steps_per_degree + reach) / 2).astype(np.int64)
            first, last = np.maximum(first, 0), np.minimum(last, reach)
            crossed = first <= last
            for place in (first, last, reach // 2 - 1, reach // 2, reach // 2 + 1):
                eastings = 2 * np.clip(place, first, last) - reach
                rows = (n - 1 - diagonals - eastings) // 2
                self.add(facet, rows[crossed], (rows + diagonals)[crossed])


def _half_width(latitudes: Array, lat: float, radius: float) -> Array:
    """Return half the range of longitude that the disc covers at each latitude, or -1 where it covers none.

    The haversine formula keeps the result precise for small discs.
    """
    apart = latitudes - lat
    slack = np.sin(np.radians(radius + apart) / 2) * np.sin(np.radians(radius - apart) / 2)
    cosines = np.sin(np.radians(90 - np.abs(latitudes))) * np.cos(np.radians(lat))
    width = 2 * np.degrees(np.arcsin(np.sqrt(np.clip(slack / cosines, 0, 1))))
    return np.where(np.abs(apart) <= radius, width, -1.0)


def _latitude_of(nside: int, rings: Indices) -> Array:
    from_equator = 2 * nside - rings
    in_belt = np.arcsin(np.clip(from_equator / (1.5 * nside), -1, 1))
    in_cap = np.pi / 2 - 2 * np.arcsin(quarter_length(nside, rings) / (np.sqrt(6) * nside))
    return np.degrees(np.where(np.abs(from_equator) <= nside, in_belt, np.sign(from_equator) * in_cap))


def _pixel_at(nside: int, lon: float, lat: float) -> tuple[int, Indices, Indices]:
    x, y = Projection().sky_to_plane(lon, lat)
    eastings = ((x / 45 - np.array(CENTRE_STEP) + 4) % 8 - 4) * nside
    diagonals = (2 - y / 45 - np.array(CENTRE_RING)) * nside
    facet = int(np.argmin(np.abs(eastings) + np.abs(diagonals)))
    row, col = (
        np.clip([(nside - eastings[facet] + sense * diagonals[facet]) // 2], 0, nside - 1).astype(np.int64)
        for sense in (-1, 1)
    )
    return facet, row, col
