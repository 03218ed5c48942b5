"""Bare numpy arrays: maps, twelve faces or six, after any leading axes."""

from hpxtool.formats.entry import Entry
from hpxtool.formats.request import Request
from hpxtool.sources.skymap import SkyMap


def open_map(entry: Entry, request: Request) -> SkyMap:
    from hpxtool.formats.npy.array_reader import read_array

    return read_array(entry.file, request)
