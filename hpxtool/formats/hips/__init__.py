"""HiPS: a folder of square tiles at every resolution, which sky viewers load as they need them.

As in that standard, an *order* here is a depth in the tree: order k has 12 x 4^k tiles.
"""

from pathlib import Path

from hpxtool.formats.entry import Entry
from hpxtool.formats.hips.hips_reader import read_hips
from hpxtool.formats.request import Request
from hpxtool.sources.skymap import SkyMap


def open_map(entry: Entry, request: Request) -> SkyMap:
    assert isinstance(entry.content, Path)
    return read_hips(entry.name, entry.content, request)
