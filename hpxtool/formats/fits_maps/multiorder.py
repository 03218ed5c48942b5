"""Multi-order maps, whose cells are numbered by NUNIQ: `4 * nside**2 + nested index`."""

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.tables import INTEGER_CODES, TableField
from hpxtool.formats.fits_maps.contents import Contents
from hpxtool.formats.fits_maps.header import ORDERING_KEYWORDS, MapHeader
from hpxtool.formats.fits_maps.partial import cell_columns, read_indices, values_beside
from hpxtool.geometry.facets import pixel_count
from hpxtool.sources.cells import indices_to_keys
from hpxtool.sources.skymap import Field

FORM = "multi-order table"

_FIRST_OF_LEVEL = 4 ** np.arange(1, 32, dtype=np.int64)


def uniq_field(header: MapHeader, fields: list[TableField]) -> TableField | None:
    """The column of cell numbers, if the table is a multi-order map."""
    integers = [field for field in fields if field.code in INTEGER_CODES and field.is_numeric]
    named = [field for field in integers if field.name.upper() in ("UNIQ", "NUNIQ")]
    if header.keywords.word("ORDERING") not in ("NUNIQ", "UNIQ"):
        is_silent = not any(keyword in header.keywords for keyword in ORDERING_KEYWORDS)
        if not named or not (is_silent or named[0].number == 1):
            return None
        header.notes.append(f"Column {named[0].name} is taken to number cells of several sizes, as NUNIQ does.")
    if not (candidates := named or [field for field in integers if field.number == 1]):
        raise InputError(f"{header.owner} has ORDERING = 'NUNIQ', but no integer column UNIQ.")
    return candidates[0]


def read_table(header: MapHeader, fields: list[TableField], index: TableField) -> Contents:
    stored = values_beside(header, fields, index)
    if header.request.ordering == "ring":
        raise InputError(f"{header.owner} is a multi-order map, whose cells are always nested. Drop --ordering ring.")
    uniq = read_indices(index)
    if not uniq.size:
        raise InputError(f"{header.owner} is a multi-order map with no cells.")
    if (outside := uniq[(uniq < _FIRST_OF_LEVEL[0]) | (uniq >= _FIRST_OF_LEVEL[-1])]).size:
        raise InputError(f"{header.owner} lists UNIQ {outside[0]}, which is out of range: cells begin at 4.")
    level = np.searchsorted(_FIRST_OF_LEVEL, uniq, side="right") - 1
    nested = uniq - _FIRST_OF_LEVEL[level]
    finest = int(level.max())

    areas = 4 ** (finest - level).astype(np.int64)
    order = np.argsort(nested * areas)
    starts = (nested * areas)[order]
    if (clash := np.flatnonzero(starts[1:] < starts[:-1] + areas[order[:-1]])).size:
        first, second = uniq[order[clash[0] : clash[0] + 2]]
        raise InputError(f"{header.owner} has overlapping cells: UNIQ {first} and {second} cover the same sky.")

    levels = []
    for each in np.unique(level).tolist():
        rows = np.flatnonzero(level == each)
        keys = indices_to_keys(1 << each, "nested", nested[rows])
        levels.append((1 << each, np.sort(keys), rows[np.argsort(keys)]))
    nside = 1 << finest
    is_complete = int(areas.sum()) == pixel_count(nside)
    columns = cell_columns(header, stored, nside, levels, is_complete=is_complete)
    index_column = None if is_complete else Field("PIXEL", "K")
    return Contents(FORM, nside, "nested", columns, index_column, ("MOC", "MOCORDER", "MOCORD_S", "MOCVERS", "MOCDIM"))
