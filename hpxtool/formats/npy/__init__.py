"""Bare numpy arrays: maps, twelve faces or six, after any leading axes."""

from hpxtool.formats.delivery import Delivery
from hpxtool.formats.entry import Entry
from hpxtool.formats.request import Request
from hpxtool.sources.skymap import SkyMap
from hpxtool.vocabulary import Orientation


def open_map(entry: Entry, request: Request) -> SkyMap:
    from hpxtool.formats.npy.array_reader import read_array

    return read_array(entry.file, request)


def write_map(sky: SkyMap, delivery: Delivery, *, partial: bool) -> int:
    from hpxtool.formats.npy.array_writer import write_cells

    return write_cells(sky, delivery, partial=partial)


def write_faces(sky: SkyMap, delivery: Delivery, orientation: Orientation) -> int:
    from hpxtool.formats.npy.array_writer import write_array

    return write_array(sky, delivery, orientation, [])
