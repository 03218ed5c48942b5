"""Bare numpy arrays: maps, twelve faces or six, after any leading axes."""

from hpxtool.choices import Orientation
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput, WriteTarget
from hpxtool.model.skymap import SkyMap


def open_map(entry: OpenInput, request: ReadOptions) -> SkyMap:
    from hpxtool.formats.npy.reader import read_array

    return read_array(entry.file, request)


def write_map(sky: SkyMap, delivery: WriteTarget, *, partial: bool) -> int:
    from hpxtool.formats.npy.writer import write_cells

    return write_cells(sky, delivery, partial=partial)


def write_faces(sky: SkyMap, delivery: WriteTarget, orientation: Orientation) -> int:
    from hpxtool.formats.npy.writer import write_array

    return write_array(sky, delivery, orientation, [])
