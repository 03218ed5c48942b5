"""Placing an array in an image. Image positions are `(x, y)`, counted from 0 at the bottom left."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from hpxtool.geometry.ranges import bounding_range, ends, intersection
from hpxtool.types import Array, Indices

Pair = tuple[int, int]
Number = TypeVar("Number", int, Indices)


@dataclass(frozen=True)
class Window:
    """A rectangle of an image."""

    ys: range
    xs: range

    def __bool__(self) -> bool:
        return bool(self.ys and self.xs)

    def __and__(self, other: "Window") -> "Window":
        return Window(intersection(self.ys, other.ys), intersection(self.xs, other.xs))

    @property
    def shape(self) -> Pair:
        return len(self.ys), len(self.xs)


@dataclass(frozen=True)
class Placement:
    """Puts element `[i, j]` of an array at `origin + i * down + j * across`. The two steps are perpendicular."""

    origin: Pair
    down: Pair
    across: Pair

    def to_image(self, i: Number, j: Number) -> tuple[Number, Number]:
        return (
            self.origin[0] + i * self.down[0] + j * self.across[0],
            self.origin[1] + i * self.down[1] + j * self.across[1],
        )

    def window_of(self, i_span: range, j_span: range) -> Window:
        """Return the smallest window that holds these ranges of the array."""
        corners = [self.to_image(i, j) for i in ends(i_span) for j in ends(j_span)]
        return Window(bounding_range(y for _, y in corners), bounding_range(x for x, _ in corners))

    def spans_in(self, window: Window) -> tuple[range, range]:
        """Return the shortest ranges of `i` and `j` that include every element inside `window`."""
        offsets = [(x - self.origin[0], y - self.origin[1]) for x in ends(window.xs) for y in ends(window.ys)]
        i_span, j_span = (
            bounding_range((x * dx + y * dy) // (dx * dx + dy * dy) for x, y in offsets)
            for dx, dy in (self.down, self.across)
        )
        return i_span, j_span

    def view(self, pixels: Array, window: Window, i_span: range, j_span: range) -> Array:
        """Return a view of `pixels`, a contiguous array that covers `window`, as these ranges of the placed array."""
        x, y = self.to_image(i_span.start, j_span.start)
        y_stride, x_stride = pixels.shape[1] * pixels.itemsize, pixels.itemsize
        return np.ndarray(
            (len(i_span), len(j_span)),
            pixels.dtype,
            pixels,
            offset=(y - window.ys.start) * y_stride + (x - window.xs.start) * x_stride,
            strides=[dy * y_stride + dx * x_stride for dx, dy in (self.down, self.across)],
        )

    def then(self, outer: "Placement") -> "Placement":
        """Compose two placements: first this one, and then `outer`, which places the resulting image's `[y, x]`."""
        linear = Placement((0, 0), outer.down, outer.across)
        return Placement(
            outer.to_image(*self.origin[::-1]),
            linear.to_image(*self.down[::-1]),
            linear.to_image(*self.across[::-1]),
        )

    def inverse(self) -> "Placement":
        """Return the placement that takes each image pixel `[y, x]` back to `(j, i)`.

        The steps must be one pixel long.
        """
        transposed = Placement((0, 0), down=(self.across[1], self.down[1]), across=(self.across[0], self.down[0]))
        return replace(transposed, origin=transposed.to_image(-self.origin[1], -self.origin[0]))
