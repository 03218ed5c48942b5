"""numpy's .npy files. The last axes hold a map, twelve faces or six faces."""

from hpxtool.choices import Orientation
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput, WriteTarget
from hpxtool.model.skymap import SkyMap


def open_map(opened: OpenInput, options: ReadOptions) -> SkyMap:
    from hpxtool.formats.npy.reader import read_array

    return read_array(opened.file, options)


def write_map(sky: SkyMap, target: WriteTarget, *, partial: bool) -> int:
    from hpxtool.formats.npy.writer import write_cells

    return write_cells(sky, target, partial=partial)


def write_faces(sky: SkyMap, target: WriteTarget, orientation: Orientation) -> int:
    from hpxtool.formats.npy.writer import write_array

    return write_array(sky, target, orientation, [])
