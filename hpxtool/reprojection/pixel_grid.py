"""What maps and images have in common: unit squares on a plane, each with its place on the sky.

The pixel `(y, x)` covers y to y + 1 and x to x + 1, so its centre is at halves.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hpxtool.geometry.facets import Box
from hpxtool.geometry.placement import Window
from hpxtool.numerics.types import Array, Indices
from hpxtool.reprojection.directions import Directions
from hpxtool.sources.skymap import SkyFrame
from hpxtool.sources.source import Source


class PixelGrid(ABC):
    frame: SkyFrame
    pixel_size: float
    """A typical side, in degrees."""

    @abstractmethod
    def directions(self, ys: Array, xs: Array) -> Directions:
        """Where points of the plane are on the sky."""

    @abstractmethod
    def points(self, directions: Directions) -> tuple[Array, Array]:
        """The inverse of `directions`."""

    @abstractmethod
    def nearest(self, directions: Directions) -> tuple[Indices, Indices]:
        """The pixel that holds each of the flat and finite `directions`."""

    @abstractmethod
    def neighbours(self, directions: Directions) -> tuple[Indices, Indices, Array]:
        """Four pixels round each of them and their bilinear weights, along a new first axis."""

    @abstractmethod
    def boxes(self, window: Window) -> Iterator[tuple[Box, tuple[slice, slice]]]:
        """What a source holds of `window`, and where that lies in it."""

    def read(self, source: Source, window: Window) -> Array:
        """Blank where the plane has no pixels."""
        out = np.empty(window.shape, source.dtype)
        boxes = list(self.boxes(window))
        if sum(len(box.rows) * len(box.cols) for box, _ in boxes) < out.size:
            out[...] = source.blank
        for box, place in boxes:
            source.read_into(box, out[place])
        return out


def centres(window: Window) -> tuple[Array, Array]:
    """The centres of a window's pixels, as a column and a row."""
    return np.arange(window.ys.start, window.ys.stop)[:, None] + 0.5, np.arange(window.xs.start, window.xs.stop) + 0.5
