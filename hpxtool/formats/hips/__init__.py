"""HiPS: a folder of square tiles at every resolution, which sky viewers load on demand.

As in the HiPS standard, an *order* here is a level of tiles: order k has 12 x 4^k tiles.
"""

from hpxtool.formats.hips.reader import read_hips
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput
from hpxtool.io.folders import Folder
from hpxtool.model.skymap import SkyMap


def open_map(opened: OpenInput, options: ReadOptions) -> SkyMap:
    assert isinstance(opened.content, Folder)
    return read_hips(opened.content, options, whole=opened.whole)
