"""The names and defaults that every layer shares. It imports nothing heavy, so `--help` can use it.

The words for frames and methods. It imports nothing heavy, so `--help` can use it.
"""

import os
from collections.abc import Hashable
from typing import Literal, get_args

from hpxtool.errors import OptionError

PathLike = str | os.PathLike[str]

Ordering = Literal["ring", "nested"]
Frame = Literal["galactic", "equatorial", "ecliptic", "earth"]
LayoutName = Literal["diagonal", "north", "south", "upright"]
Center = Literal[0, 90, 180, 270]
Facet4 = Literal["duplicate", "split", "join", "join-lower-left", "join-upper-right"]
Fill = Literal["mean", "copy", "blank"]
Faces = Literal[6, 12]
Reduce = Literal["mean", "sum", "min", "max", "variance"]
Kind = Literal["amount", "counts", "variance", "mask", "flags", "Q", "U", "distance", "other"]
Orientation = Literal[
    "north-cw", "north-ccw", "east-cw", "east-ccw", "south-cw", "south-ccw", "west-cw", "west-ccw", "dlwp"
]
Scheme = Literal["healpix", "double", "triangular", "hexagonal"]
ImageScheme = Literal["triangular", "hexagonal"]
Centers = Literal["centroid", "halfway"]
Scale = Literal["linear", "log", "asinh", "hist"]

STANDARD_STREAM = "-"
DEFAULT_MAX_SIZE = 64 * 1024**3
MAX_NSIDE = 2**29


def check_choice(name: str, value: object, choices: object) -> None:
    """Refuse a `value` that is neither None nor one of the Literal type `choices`."""
    if value is not None and (not isinstance(value, Hashable) or value not in get_args(choices)):
        raise OptionError(f"{name} is {value!r}, but must be one of {', '.join(map(str, get_args(choices)))}.")


FrameName = Literal["galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4", "earth"]
Interpolation = Literal["nearest", "bilinear"]
Method = Literal["nearest", "bilinear", "area"]
