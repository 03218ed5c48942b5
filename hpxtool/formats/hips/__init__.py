"""HiPS: a folder of square tiles at every resolution, which sky viewers load as they need them.

As in that standard, an *order* here is a depth in the tree: order k has 12 x 4^k tiles.
"""

from pathlib import Path

from hpxtool.formats.hips.reader import read_hips
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput
from hpxtool.model.skymap import SkyMap


def open_map(entry: OpenInput, request: ReadOptions) -> SkyMap:
    assert isinstance(entry.content, Path)
    return read_hips(entry.name, entry.content, request)
