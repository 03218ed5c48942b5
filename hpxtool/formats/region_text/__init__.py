"""Regions as text: DS9 region files, and MOCs in ASCII or JSON. Each is a MOC.

`regions` and `mocpy` parse them, and the objects of those libraries are read in the same way.
"""

import json
from typing import Any

from hpxtool.errors import InputError, as_input_error, require_extra
from hpxtool.formats.healpix_table.moc import MOC_FORM, moc_map
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import InMemory, OpenInput
from hpxtool.geometry.facets import pixel_count
from hpxtool.limits import MAX_LEVEL, MAX_NSIDE
from hpxtool.model.skymap import SkyMap
from hpxtool.objects import MOC, Regions
from hpxtool.sky.shape_cells import cells_of_moc


def open_map(opened: OpenInput, options: ReadOptions) -> SkyMap:
    if isinstance(opened.content, InMemory):
        return _map_of_object(opened.name, opened.content.value, options)
    text = opened.file.read(0, opened.file.size).decode("utf-8-sig", "replace")
    lines = [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    first = lines[0].lstrip().removeprefix("s")[:1] if lines else ""
    if options.hdu is not None:
        raise InputError(f"{opened.name} is a text file, so it has no HDUs.")
    if first == "{" or first.isdigit():
        require_extra("regions", f"{opened.name} is a MOC as text", "mocpy")
        import mocpy

        with as_input_error(lambda error: f"{opened.name} cannot be read as a MOC of the sky: {str(error)[:200]}"):
            text = " ".join(lines).strip().removeprefix("s")
            if first == "{":
                _check_json(text)
            moc = mocpy.MOC.from_string(text, "json" if first == "{" else "ascii")
        starts, stops = moc.to_depth29_ranges.reshape(-1, 2).T
        if ((starts >= stops) | (stops > pixel_count(MAX_NSIDE))).any():  # mocpy lets some of these pass
            raise InputError(f"{opened.name} cannot be read as a MOC of the sky: it has a cell that does not exist.")
        return moc_map(opened.name, MOC_FORM, cells_of_moc(moc), options)

    require_extra("regions", f"{opened.name} is a DS9 region file", "mocpy", "regions")
    from hpxtool.formats.region_text.ds9 import read_shapes

    shapes = read_shapes(opened.name, "\n".join(text.splitlines()))
    cells, note = shapes.cells_for(options.masked_nside or options.nside)
    return moc_map(opened.name, "DS9 region file", cells, options).with_notes(note)


def _map_of_object(name: str, given: Any, options: ReadOptions) -> SkyMap:
    if isinstance(given, MOC):
        return moc_map(name, MOC_FORM, cells_of_moc(given), options)
    require_extra("regions", f"{name} is a sky region", "mocpy")
    from hpxtool.formats.region_text.ds9 import shapes_of

    shapes = shapes_of(name, list(given) if isinstance(given, Regions) else [given])
    cells, note = shapes.cells_for(options.masked_nside or options.nside)
    return moc_map(name, "sky region", cells, options).with_notes(note)


def _check_json(text: str) -> None:
    """Raise ValueError for an entry that mocpy would leave out without a word."""
    unused_levels = set(map(str, range(MAX_LEVEL + 1)))
    for level, cells in json.loads(text, object_pairs_hook=tuple):
        if level not in unused_levels:
            raise ValueError(f"the key {level!r} is repeated, or is not an order from 0 to {MAX_LEVEL}.")
        unused_levels.remove(level)
        if not isinstance(cells, list) or not all(type(cell) is int and 0 <= cell < 1 << 63 for cell in cells):
            raise ValueError(f"the value of {level!r} is not a list of cell numbers, such as [1, 2].")
