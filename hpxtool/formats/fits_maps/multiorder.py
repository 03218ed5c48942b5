"""Multi-order maps, whose cells are numbered by NUNIQ: `4 * nside**2 + nested index`."""

from hpxtool.errors import InputError
from hpxtool.fits.tables import INTEGER_CODES, TableField
from hpxtool.formats.fits_maps.contents import Contents
from hpxtool.formats.fits_maps.header import ORDERING_KEYWORDS, MapHeader
from hpxtool.formats.fits_maps.partial import cell_columns, read_indices, values_beside
from hpxtool.sources.mixed_cells import MixedCells
from hpxtool.sources.skymap import Field

FORM = "multi-order table"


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
    cells = MixedCells(uniq)
    if cells.invalid.size:
        raise InputError(f"{header.owner} lists UNIQ {cells.invalid[0]}, which is out of range: cells begin at 4.")
    if pair := cells.overlapping():
        raise InputError(f"{header.owner} has overlapping cells: UNIQ {pair[0]} and {pair[1]} cover the same sky.")
    nside, is_complete = cells.nside, cells.is_complete
    levels = [(each.nside, each.keys, each.values) for each in cells.levels]
    columns = cell_columns(header, stored, nside, levels, is_complete=is_complete)
    index_column = None if is_complete else Field("PIXEL", "K")
    return Contents(FORM, nside, "nested", columns, index_column, ("MOC", "MOCORDER", "MOCORD_S", "MOCVERS", "MOCDIM"))
