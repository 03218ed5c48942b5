"""Converting values to colours, and drawing the colour bar."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from hpxtool.errors import printable
from hpxtool.plotting.colours import Colouring, Stretch
from hpxtool.plotting.scenes import Quantity
from hpxtool.types import Array

_MAX_STEPS = 6
_MAX_DIGITS = 8  # in a label, before a common part is taken out
_LABEL_GAP = 0.6  # times the size of the font
_ARROW_LENGTH = 0.05  # of the bar, in matplotlib
_SCALE_NAMES = {"linear": "", "log": "log scale", "asinh": "asinh scale", "hist": "histogram-equalised scale"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MINUS = "\N{MINUS SIGN}"


@dataclass(frozen=True)
class Palette:
    quantity: Quantity
    colormap: colors.Colormap
    stretch: Stretch | None
    """None if the quantity has only a few values, each with its own colour."""
    beyond: tuple[bool, bool] = (False, False)
    """Whether there are values below and above the limits."""
    is_plain: bool = False
    """Whether most of the picture is light and uniform, so that lines on it need no surround."""

    @classmethod
    def of(cls, quantity: Quantity, values: Array, colouring: Colouring) -> "Palette":
        colormap = colouring.colormap(is_probability=quantity.is_probability)
        # A probability is near 0 over most of the picture.
        is_plain = quantity.is_probability and min(colormap(0.0)[:2]) > 0.8 and colouring.scale is None
        if quantity.few_values and colouring == Colouring(colouring.cmap):
            return cls(quantity, colormap, None, is_plain=is_plain)
        stretch, finite = colouring.stretch(values, is_probability=quantity.is_probability), values[np.isfinite(values)]
        beyond = bool((finite < stretch.low).any()), bool((finite > stretch.high).any())
        return cls(quantity, colormap, stretch, beyond, is_plain)

    def positions(self, values: Array) -> Array:
        """Return the position of each value on the bar, from 0 to 1. A mean of a mask's values lies between theirs."""
        if self.stretch is None:
            few = self.quantity.few_values
            return np.asarray(np.interp(values, few, np.linspace(0, 1, len(few)) if few[1:] else [0.5]))
        return self.stretch.positions(values)

    def pixels(self, values: Array) -> Array:
        return np.asarray(self.colormap(self.positions(values), bytes=True))

    def norm(self) -> colors.Normalize:
        """Return a matplotlib norm that gives the same `positions`."""
        stretch = self._continuous_stretch
        if stretch.scale == "linear":
            return colors.Normalize(stretch.low, stretch.high)
        if stretch.scale == "log":
            return colors.LogNorm(stretch.low, stretch.high, clip=True)  # or values below 0 would be blank
        return colors.FuncNorm((stretch.forward, stretch.inverse), stretch.low, stretch.high)

    def adjusted(self, colormap: colors.Colormap, low: float, high: float, parts: list[Array]) -> "Palette | None":
        """Return the palette with other colours and limits, or None if its scale cannot have those limits.

        `parts` are the plotted values.
        """
        stretch = self._continuous_stretch
        if (low, high) == (stretch.low, stretch.high):
            return replace(self, colormap=colormap)
        if low is None or high is None or not (0 if stretch.scale == "log" else -np.inf) < low < high < np.inf:
            return None
        beyond = any((part < low).any() for part in parts), any((part > high).any() for part in parts)
        return replace(self, colormap=colormap, stretch=replace(stretch, low=low, high=high), beyond=beyond)

    @property
    def _continuous_stretch(self) -> Stretch:
        if self.stretch:
            return self.stretch
        few = self.quantity.few_values
        if len(few) > 1:
            return Stretch.through(np.array(few), np.linspace(0, 1, len(few)))
        spread = abs(few[0]) or 1
        return Stretch("linear", few[0] - spread, few[0] + spread)

    def label(self, offset: str = "") -> str:
        """Return the name of the quantity. `offset` is what was subtracted from the values at the ticks."""
        quantity = self.quantity
        if quantity.label is not None:
            # An offset needs a name before it, even if the user asked for no label.
            name = "value" if offset and not quantity.label else quantity.label
            return printable(name + offset)
        unit = f" [{_typeset(quantity.unit)}]" if quantity.unit else ""
        return printable(", ".join(filter(None, (f"{quantity.name}{offset}{unit}", quantity.plane))))

    def draw(self, axes: Axes, width: float) -> None:
        """Draw the colour bar. `width` is that of the axes, in multiples of the size of the font."""
        colormap, quantity, offset, scale = self.colormap, self.quantity, "", ""
        if self.stretch is None:
            count = len(quantity.few_values)
            colormap = colors.ListedColormap(self.colormap(self.positions(np.array(quantity.few_values))))
            positions, labels = (np.arange(count) + 0.5) / count, _distinct_labels(quantity.few_values)
        else:
            ticks, scale = _ticks(self.stretch), _SCALE_NAMES[self.stretch.scale]
            positions, (labels, offset) = self.positions(np.array(ticks)), _short_labels(ticks)
        extend = ("neither", "min", "max", "both")[self.beyond[0] + 2 * self.beyond[1]]
        bar = Colorbar(axes, ScalarMappable(colors.Normalize(0, 1), colormap), orientation="horizontal", extend=extend)  # type: ignore[arg-type]
        kept = _labels_with_room(labels, positions * width / (1 + _ARROW_LENGTH * sum(self.beyond)))
        bar.set_ticks(positions[kept].tolist(), labels=labels[kept])
        bar.minorticks_off()
        bar.set_label(", ".join(filter(None, (self.label(offset), scale))))


def _labels_with_room(labels: list[str], places: Array) -> slice:
    """Choose every label, or else every second or third and so on, so that none touch. 0 stays among them.

    `places` are their positions in multiples of the size of the font.
    """
    font = FontProperties(size=100)
    widths = np.array([text_to_path.get_text_width_height_descent(each, font, False)[0] / 100 for each in labels])
    middle = labels.index("0") if "0" in labels else 0
    for stride in range(1, len(labels)):
        kept = slice(middle % stride, None, stride)
        gaps = np.diff(places[kept]) - (widths[kept][1:] + widths[kept][:-1]) / 2
        if gaps.size and gaps.min() >= _LABEL_GAP:
            return kept
    return slice(0, None, max(len(labels) - 1, 1))


def _distinct_labels(values: list[float]) -> list[str]:
    """Format values in one notation, with enough digits to be right to a hundredth of the gap to each neighbour."""
    gaps, sizes = np.diff(values, prepend=-np.inf, append=np.inf), np.abs(values)
    allowed = np.minimum(np.minimum(gaps[:-1], gaps[1:]) / 100, sizes * 1e-5)

    def is_enough(digits: int) -> bool:
        return bool((np.abs(np.subtract([float(f"{each:.{digits}g}") for each in values], values)) <= allowed).all())

    digits, largest = next(filter(is_enough, range(1, 17)), 17), sizes.max()
    is_plain = (largest == 0 or 1e-3 <= largest < 10 ** max(6, digits + 2)) and (sizes[sizes > 0] >= 1e-4).all()
    return [_number(value, digits, is_plain=bool(is_plain)) for value in values]


def _ticks(stretch: Stretch) -> list[float]:
    low, high = stretch.low, stretch.high
    if stretch.scale == "linear":
        # matplotlib's own locator would widen a very narrow range.
        power = 10.0 ** math.floor(math.log10(high - low) - 1)
        step = next(digit * power for digit in (1, 2, 5, 10, 20) if high - low <= _MAX_STEPS * digit * power)
        ticks = [float(f"{n * step:.15g}") for n in range(math.floor(low / step), math.ceil(high / step) + 1)]
    elif stretch.scale == "log" and high > 200 * low:
        powers = range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
        ticks = [10.0**power for power in powers[:: len(powers) // 8 + 1]]
    else:
        ticks = stretch.ticks()
    inside = sorted({tick + 0.0 for tick in ticks if low <= tick <= high})
    return inside if inside[1:] else [low, high]


def _short_labels(ticks: list[float]) -> tuple[list[str], str]:
    """Return the labels and, if the ticks differ only in their last digits, the common offset that was subtracted."""
    middle, span = ticks[len(ticks) // 2], ticks[-1] - ticks[0]
    if abs(middle) < span * 10 ** (_MAX_DIGITS - 2):
        return _distinct_labels(ticks), ""
    common = min((float(f"{middle:.{n}g}") for n in range(1, 18)), key=lambda value: abs(value - middle) > span)
    rests = [float(f"{tick - common:.3g}") for tick in ticks]
    return _distinct_labels(rests), f" {'+' if common < 0 else _MINUS} {repr(abs(common)).removesuffix('.0')}"


def _number(value: float, digits: int, *, is_plain: bool) -> str:
    mantissa, power = f"{value:.{digits - 1}e}".split("e")
    if is_plain or int(power) == 0:
        text = np.format_float_positional(float(f"{mantissa}e{power}"), trim="-")
    else:
        factor = mantissa.rstrip("0").rstrip(".")
        factor = factor[:-1] if abs(float(factor)) == 1 else f"{factor}\N{MULTIPLICATION SIGN}"
        text = f"{factor}10{str(int(power)).translate(_SUPERSCRIPTS)}"
    return text.replace("-", _MINUS)


def _typeset(unit: str) -> str:
    """Return a unit with its exponents as superscripts, as in sr⁻¹."""
    exponent = r"(?:(?<=[a-z])|(?<=\w)(?:\^|\*\*))(-?\d)(?![\w.])"
    return re.sub(exponent, lambda match: match[1].translate(_SUPERSCRIPTS), unit)
