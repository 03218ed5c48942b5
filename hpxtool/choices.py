"""The values that options can take, as Literal types. This module imports nothing heavy, so `--help` can use it."""

import os
from typing import Literal, TypeVar

PathLike = str | os.PathLike[str]
Value = TypeVar("Value")

STANDARD_STREAM = "-"
"""The path that means stdin or stdout."""

# Maps
Ordering = Literal["ring", "nested"]
Convention = Literal["cf", "cdo"]
Frame = Literal["galactic", "equatorial", "ecliptic", "earth"]
FrameName = Literal["galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4", "earth"]
"""A frame as an option names it. Unlike `Frame`, it can say which equatorial system is meant."""
Collapse = Literal["sum", "mean", "min", "max"]
Reduce = Literal["mean", "sum", "min", "max", "variance", "fraction", "quadrature", "or", "mode", "median"]
Kind = Literal[
    "amount",
    "counts",
    "variance",
    "uncertainty",
    "fraction",
    "mask",
    "flags",
    "category",
    "Q",
    "U",
    "distance",
    "other",
]
"""What the values of a column mean. "amount" is an extensive quantity, such as a probability per pixel."""

# Exact images and faces
LayoutName = Literal["diagonal", "north", "south", "upright"]
Center = Literal[0, 90, 180, 270]
Facet4 = Literal["duplicate", "split", "join", "join-lower-left", "join-upper-right"]
Fill = Literal["mean", "copy", "blank"]
Faces = Literal[6, 12]
Orientation = Literal[
    "north-cw", "north-ccw", "east-cw", "east-ccw", "south-cw", "south-ccw", "west-cw", "west-ccw", "dlwp"
]

# Other pixelisations
Scheme = Literal["healpix", "double", "triangular", "hexagonal"]
ImageScheme = Literal["triangular", "hexagonal"]
Centers = Literal["centroid", "halfway"]

# Interpolation and colours
Interpolation = Literal["nearest", "bilinear"]
Method = Literal["nearest", "bilinear", "area"]
BinRule = Literal["mean", "sum", "min", "max"]
MergeRule = Literal["first", "last", "mean", "sum", "min", "max", "or"]
Scale = Literal["linear", "log", "asinh", "hist"]


_ALIASES = {"nest": "nested"}


def as_choice(value: Value) -> Value | str:
    """Return a word in the spelling of the choices that options have: in lower case, and not as an alias."""
    return _ALIASES.get(value.lower(), value.lower()) if isinstance(value, str) else value
