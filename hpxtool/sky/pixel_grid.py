"""The interface that maps and images share for reprojection: pixels are unit squares on a plane that maps to the sky.

The pixel `(y, x)` covers y to y + 1 and x to x + 1, so its centre is at halves.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod, radians

import numpy as np

from hpxtool.geometry.facets import Box
from hpxtool.geometry.placement import Window
from hpxtool.model.column_groups import read_together
from hpxtool.model.skymap import SkyFrame
from hpxtool.model.source import Source
from hpxtool.sky.directions import Directions
from hpxtool.types import Array, Indices


class PixelGrid(ABC):
    frame: SkyFrame
    pixel_size: float
    """The typical side of a pixel, in degrees."""
    window: Window | None = None
    """The extent of an image. It is None for a HEALPix map."""
    is_smooth = True
    """Whether positions vary smoothly between the seams of the plane, so that they may be interpolated."""

    @property
    def pixel_sides(self) -> tuple[float, float]:
        """The shorter and the longer side of a typical pixel, in degrees."""
        return self.pixel_size, self.pixel_size

    @cached_property
    def mean_pixel_area(self) -> float:
        """The mean solid angle of the pixels, in steradians."""
        return radians(self.pixel_size) ** 2

    @abstractmethod
    def directions(self, ys: Array, xs: Array) -> Directions:
        """Return the sky positions of points in the plane."""

    @abstractmethod
    def points(self, directions: Directions) -> tuple[Array, Array]:
        """Return the `(y, x)` in the plane of sky positions."""

    @abstractmethod
    def boxes(self, window: Window) -> Iterator[tuple[Box, tuple[slice, slice]]]:
        """Yield the boxes that a source must read for `window`, each with its position in the window."""

    @abstractmethod
    def areas(self, ys: Array, xs: Array) -> Array:
        """Return the solid angle, in steradians, of a unit area of the plane at these points."""

    @abstractmethod
    def canonical_pixels(self, ys: Indices, xs: Indices) -> tuple[Indices, Indices, Array]:
        """Return the pixel that represents each of these unit squares, and a mask of the squares that have one."""

    @abstractmethod
    def seamless_part(self, window: Window) -> Window | None:
        """Return the part of `window` that is on the grid, or None if a seam runs through the window."""

    def read(self, sources: Sequence[Source], window: Window) -> list[Array]:
        """Return the stored values of each source in `window`. Points of the plane without a pixel are blank."""
        results = [np.empty(window.shape, source.dtype) for source in sources]
        boxes = list(self.boxes(window))
        if sum(prod(box.shape) for box, _ in boxes) < prod(window.shape):
            for source, out in zip(sources, results, strict=True):
                out[...] = source.blank
        for box, place in boxes:
            read_together(sources, box, [out[place] for out in results])
        return results


def pixel_centres(window: Window) -> tuple[Array, Array]:
    """Return the y and x of a window's pixel centres, as a column and a row that broadcast."""
    return np.arange(window.ys.start, window.ys.stop)[:, None] + 0.5, np.arange(window.xs.start, window.xs.stop) + 0.5


def bounding_window(ys: Indices, xs: Indices) -> Window:
    return Window(range(int(ys.min()), int(ys.max()) + 1), range(int(xs.min()), int(xs.max()) + 1))
