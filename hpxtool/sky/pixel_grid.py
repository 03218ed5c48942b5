"""What maps and images have in common: unit squares on a plane, each with its place on the sky.

The pixel `(y, x)` covers y to y + 1 and x to x + 1, so its centre is at halves.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from hpxtool.geometry.facets import Box
from hpxtool.geometry.placement import Window
from hpxtool.model.skymap import SkyFrame
from hpxtool.model.source import Source
from hpxtool.sky.directions import Directions
from hpxtool.types import Array, Indices


class PixelGrid(ABC):
    frame: SkyFrame
    pixel_size: float
    """A typical side, in degrees."""
    window: Window | None = None
    """Where its pixels end, if they do."""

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

    @abstractmethod
    def areas(self, ys: Array, xs: Array) -> Array:
        """The steradians in a unit of the plane's area, at these points."""

    @abstractmethod
    def settled(self, ys: Indices, xs: Indices) -> tuple[Indices, Indices, Array]:
        """The pixel that stands for each of these unit squares, and whether there is one."""

    def read(self, sources: Sequence[Source], window: Window) -> list[Array]:
        """Blank where the plane has no pixels."""
        results = [np.empty(window.shape, source.dtype) for source in sources]
        boxes = list(self.boxes(window))
        if sum(prod(box.shape) for box, _ in boxes) < prod(window.shape):
            for source, out in zip(sources, results, strict=True):
                out[...] = source.blank
        bundles = Counter(source.bundle for source in sources)
        for box, place in boxes:
            for bundle in (bundle for bundle, count in bundles.items() if bundle and count > 1):
                bundle.start_turn()
            for source, out in zip(sources, results, strict=True):
                source.read_into(box, out[place])
        return results


def pixel_centres(window: Window) -> tuple[Array, Array]:
    """The centres of a window's pixels, as a column and a row."""
    return np.arange(window.ys.start, window.ys.stop)[:, None] + 0.5, np.arange(window.xs.start, window.xs.stop) + 0.5


def bounding_window(ys: Indices, xs: Indices) -> Window:
    return Window(range(int(ys.min()), int(ys.max()) + 1), range(int(xs.min()), int(xs.max()) + 1))
