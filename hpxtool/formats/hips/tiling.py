"""The division of the sky into HiPS tiles, and the names of their files.

A tile is an aligned square of a facet, transposed: `tile[row, col]` holds HEALPix `(x, y) = (W-1-row, col)`.
"""

import re
from dataclasses import dataclass

from hpxtool.errors import OptionError
from hpxtool.geometry.facets import Box, is_power_of_two, level_of
from hpxtool.limits import MAX_HIPS_TILE_WIDTH

ALLSKY_ORDER = 3
TILE_PATH = re.compile(r"Norder(?P<order>\d{1,2})/Dir\d{1,19}/Npix(?P<index>\d{1,19})\.(?P<suffix>[a-z.]{3,7})")

_USUAL_WIDTH = 512
_MIN_USUAL_WIDTH = 8
_TILES_PER_FOLDER = 10000


@dataclass(frozen=True)
class Tiling:
    nside: int
    width: int

    @classmethod
    def of(cls, nside: int, width: int | None = None) -> "Tiling":
        """Return a tiling. The default width is that of Hipsgen: 512, or less if order 3 would otherwise not exist."""
        usual = min(max(nside >> ALLSKY_ORDER, _MIN_USUAL_WIDTH), _USUAL_WIDTH)
        if nside < _MIN_USUAL_WIDTH:
            usual = 1  # Aladin Lite misreads FITS tiles that are 4 pixels wide
        return cls(nside, min(width or usual, nside))

    @property
    def order(self) -> int:
        """The deepest order."""
        return level_of(self.nside // self.width)

    def box(self, order: int, index: int) -> Box:
        """Return the pixels that a tile covers."""
        facet, place = divmod(index, 4**order)
        bits = f"{place:060b}"
        row, col = int(bits[::2], 2), 2**order - 1 - int(bits[1::2], 2)
        return Box(facet, range(row, row + 1), range(col, col + 1)).finer(self.nside >> order)


def check_width(width: int | None) -> None:
    if width is not None and not (is_power_of_two(width) and width <= MAX_HIPS_TILE_WIDTH):
        raise OptionError(f"--tile-width is {width}, but must be a power of two up to {MAX_HIPS_TILE_WIDTH}.")


def tile_path(order: int, index: int, suffix: str) -> str:
    return f"Norder{order}/Dir{index - index % _TILES_PER_FOLDER}/Npix{index}.{suffix}"


def allsky_path(suffix: str) -> str:
    return f"Norder{ALLSKY_ORDER}/Allsky.{suffix}"
