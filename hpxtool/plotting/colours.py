"""Choosing the limits and the scale of a colour bar. Only the colour maps need matplotlib."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpxtool.choices import Scale
from hpxtool.errors import InputError, OptionError
from hpxtool.types import Array

if TYPE_CHECKING:
    from matplotlib import colors

BLANK_COLOUR = "#c9ccd1"

_CLIPPED_PERCENT = 0.2
_HEAVY_TAIL = 12  # the distance of the further limit from the median, in interquartile ranges
_LARGEST = 1e150  # matplotlib overflows on limits near those of float64
_TICKS = 6
_DIVERGING = (
    *("PiYG", "PRGn", "BrBG", "PuOr", "RdGy", "RdBu", "RdYlBu", "RdYlGn", "Spectral"),
    *("coolwarm", "bwr", "seismic", "berlin", "managua", "vanimo"),
)
_SAMPLE_SIZE = 1 << 20


@dataclass(frozen=True)
class Stretch:
    """A colour scale. From `low` to `high`, the colours are evenly spaced in `forward(value)`."""

    scale: Scale
    low: float
    high: float
    forward: Callable[[Array], Array] = np.asarray
    inverse: Callable[[Array], Array] = np.asarray

    @classmethod
    def through(cls, levels: Array, positions: Array) -> "Stretch":
        """Return a scale that is linear between ascending levels. It goes on beyond them, so its limits may change."""
        low, high = float(levels[0]), float(levels[-1])

        def forward(x: Array) -> Array:
            return np.asarray(np.interp(x, levels, positions) + (x - np.clip(x, low, high)) / (high - low))

        def inverse(y: Array) -> Array:
            return np.asarray(np.interp(y, positions, levels) + (y - np.clip(y, *positions[[0, -1]])) * (high - low))

        return cls("hist", low, high, forward, inverse)

    def positions(self, values: Array) -> Array:
        """Return the position of each value on the colour bar, from 0 to 1."""
        with np.errstate(all="ignore"):
            start, stop = self.forward(np.array([self.low, self.high], np.float64))
            positions = self.forward(np.clip(values, self.low, self.high, dtype=np.float64))
            positions -= start
            positions /= stop - start
        return positions

    def ticks(self) -> list[float]:
        """Return round numbers that are about evenly spaced along the bar."""
        # Symmetric limits get symmetric ticks.
        is_symmetric = self.low == -self.high
        count = _TICKS // 2 if is_symmetric else _TICKS
        start, stop = self.forward(np.array([0 if is_symmetric else self.low, self.high]))
        marks = self.inverse(np.linspace(start, stop, 4 * count + 1))
        if not is_symmetric:
            return [_roundest(*marks[at : at + 3]) for at in range(1, 4 * count, 4)]
        upper = [_roundest(*marks[at : at + 3]) for at in range(3, 4 * count - 4, 4)]
        upper.append(_roundest(marks[-3], self.high, self.high))
        return [*(-tick for tick in reversed(upper)), 0.0, *upper]


@dataclass(frozen=True)
class Colouring:
    """The user's options for colours."""

    cmap: "str | colors.Colormap | None" = None
    vmin: float | None = None
    vmax: float | None = None
    scale: Scale | None = None

    def __post_init__(self) -> None:
        if self.cmap is not None:
            self.colormap(is_probability=False)
        limits = [limit for limit in (self.vmin, self.vmax) if limit is not None]
        if not np.isfinite(limits).all() or (len(limits) == 2 and limits[0] >= limits[1]):
            raise OptionError("--min and --max must be finite, and --min the smaller.")
        if self.scale == "log" and any(limit <= 0 for limit in limits):
            raise OptionError("--scale log needs --min and --max above 0.")

    def colormap(self, *, is_probability: bool) -> "colors.Colormap":
        import matplotlib

        name = ("YlOrRd" if is_probability else "viridis") if self.cmap is None else self.cmap
        if isinstance(name, str) and name not in matplotlib.colormaps:
            raise OptionError(f"--cmap {name} is not a matplotlib colour map. Try viridis, magma or RdBu_r.")
        return matplotlib.colormaps.get_cmap(name).with_extremes(bad=(0, 0, 0, 0))

    def stretch(self, values: Array, *, is_probability: bool) -> Stretch:
        finite = values[np.isfinite(values)]
        if self.scale == "log":
            finite = np.maximum(finite[finite > 0], 1 / _LARGEST)
            if not finite.size:
                raise InputError("The map has no value above 0, so --scale log would show nothing.")
        finite = np.clip(finite, -_LARGEST, _LARGEST) if finite.size else np.zeros(1)
        sample = finite[:: finite.size // _SAMPLE_SIZE + 1]
        low, high = self._limits(finite, sample, is_probability)
        first, median, third = np.percentile(sample, [25, 50, 75]).tolist()
        width = third - first
        is_diverging = str(getattr(self.cmap, "name", self.cmap)).removesuffix("_r") in _DIVERGING
        if is_diverging and low < 0 < high and self.vmin is None and self.vmax is None:
            low, high = min(low, -high), max(high, -low)
        if low == -high:
            median = 0  # so that 0 has the middle colour
        reach = max(high - median, median - low)
        is_heavy_tailed = width > 0 and _HEAVY_TAIL * width < reach < 1e4 * width and not is_probability
        scale = self.scale or ("asinh" if is_heavy_tailed else "linear")
        if scale == "linear":
            return Stretch(scale, low, high)
        if scale == "log":
            return Stretch(scale, low, high, np.log, np.exp)
        if scale == "asinh":
            width, median = max(width, (high - low) * 1e-4), min(max(median, low), high)
            return Stretch(
                scale, low, high, lambda x: np.arcsinh((x - median) / width), lambda y: np.sinh(y) * width + median
            )
        if low == -high:
            sample = np.r_[sample, -sample]
        inside = np.sort(np.r_[low, sample[(sample > low) & (sample < high)], high])
        levels = np.unique(inside[np.linspace(0, len(inside) - 1, 257).astype(int)])
        positions = (inside.searchsorted(levels, "left") + inside.searchsorted(levels, "right")) / len(inside)
        return Stretch.through(levels, positions)

    def _limits(self, finite: Array, sample: Array, is_probability: bool) -> tuple[float, float]:
        low, high = np.percentile(sample, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT]).tolist()
        # In a probability map or a sparse mask, the rare values matter most, so nothing is clipped.
        if is_probability or low == high:
            low, high = float(finite.min()), float(finite.max())
        if is_probability:
            low = max(low, high * 1e-6) if self.scale == "log" else min(low, 0)
        low, high = (low if self.vmin is None else self.vmin), (high if self.vmax is None else self.vmax)
        if low < high:
            return low, high
        if self.vmax is not None:
            return high - (abs(high) / 2 or 1), high
        spread = abs(low) / 2 or 1
        return (low - spread if self.vmin is None else low), low + spread


def _roundest(low: float, middle: float, high: float) -> float:
    """Return the number from `low` to `high` that has the fewest digits."""
    largest = int(np.log10(max(abs(low), abs(high), 1e-280))) + 1
    steps = (digit * 10.0**power for power in range(largest, largest - 16, -1) for digit in (5, 2, 1))
    return next((value for step in steps if low <= (value := round(middle / step) * step) <= high), middle)
