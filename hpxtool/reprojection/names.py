"""The words for frames and methods. It imports nothing heavy, so `--help` can use it."""

from typing import Literal

FrameName = Literal["galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4", "earth"]
Interpolation = Literal["nearest", "bilinear"]
Method = Literal["nearest", "bilinear", "area"]
