"""Maps whose pixels are numbered by their place: the full sky, or one range of it."""

from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.tables import TableField
from hpxtool.formats.healpix_table.columns import MapContents, StoredColumn, image_columns, stored_table_columns
from hpxtool.formats.healpix_table.explicit import listed_contents
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.geometry.facets import nside_of, pixel_count
from hpxtool.geometry.ranges import range_to_array
from hpxtool.headers.records import MAX_COLUMNS
from hpxtool.model.full_sky import full_sky_source
from hpxtool.model.skymap import Field

_USUAL_CELL = 1024  # pixels per row, in the files of the HEALPix programs


def read_implicit_table(header: MapHeader, fields: list[TableField]) -> MapContents:
    rows = header.hdu.axes[1]
    repeats = [field.repeat for field in fields if field.is_numeric] or [1]
    per_row = _pixels_per_row(header, rows, repeats)
    nside, pixels = _extent(header, rows * per_row, per_row)
    header.hdu.check_readable()
    fitting = [field for field in fields if not field.is_numeric or per_row in (1, field.repeat)]
    for field in fields:
        if field not in fitting:
            header.notes.append(f"Left out column {field.name}: it has {field.repeat} values per row, not {per_row}.")
    return _contents(header, "table", nside, pixels, stored_table_columns(header, fitting, lambda _: per_row == 1))


def read_implicit_image(header: MapHeader) -> MapContents:
    length = next((length for length in header.hdu.axes if length > 1), 1)
    if prod(header.hdu.axes) > length * MAX_COLUMNS:
        raise InputError(f"{header.owner} has more than {MAX_COLUMNS} values per pixel, which is the limit.")
    nside, pixels = _extent(header, length, 1)
    return _contents(header, "1-D image", nside, pixels, image_columns(header, length))


def _contents(header: MapHeader, storage: str, nside: int, pixels: range, stored: list[StoredColumn]) -> MapContents:
    ordering = header.ordering(nside)
    if len(pixels) < pixel_count(nside):
        form = f"{storage} of a range of pixels"
        return listed_contents(header, form, nside, range_to_array(pixels), Field("PIXEL", "K"), stored)
    columns = [each.reading(full_sky_source(nside, ordering, *each.decoded(header))) for each in stored]
    return MapContents(f"full-sky {storage}", nside, ordering, columns)


def _pixels_per_row(header: MapHeader, rows: int, repeats: list[int]) -> int:
    """A row of many values holds either many pixels, or many values of one pixel."""
    cell = max(repeats)
    nside, declared = header.declared_nside(), _declared_range(header)
    counted = len(declared) if declared else header.keywords.get("NPIX")
    if cell == 1 or (counted == rows and nside is None):
        return 1
    if nside is not None:
        # A wrong NSIDE must not turn the pixels of a row into columns.
        holds_many_pixels = len(declared or ()) == rows * cell or (cell == _USUAL_CELL and counted != rows)
        if rows * cell == pixel_count(nside) or (holds_many_pixels and len(set(repeats)) == 1):
            return cell
        return 1 if rows in (pixel_count(nside), counted) else cell
    if nside_of(rows) is None:
        return cell
    if len(set(repeats)) > 1 or nside_of(rows * cell) is None:
        return 1
    if cell == _USUAL_CELL or counted == rows * cell:
        return cell
    raise InputError(
        f"{header.owner} has no NSIDE, and its {rows:,} rows of {cell} values could be one map of nside "
        f"{nside_of(rows * cell)} or {cell} maps of nside {nside_of(rows)}. Add the NSIDE keyword."
    )


def _extent(header: MapHeader, count: int, per_row: int) -> tuple[int, range]:
    """The nside, and which pixels the `count` values are. The last row may be padded."""
    nside, declared = header.declared_nside(), _declared_range(header)
    is_partial = header.keywords.word("OBJECT") == "PARTIAL"

    def fills(pixels: int) -> bool:
        return count == pixels or (count - per_row < pixels < count and nside_of(count) is None)

    if nside is None:
        nside = nside_of(count)
        if nside is None or is_partial or (declared and declared.start > 1):
            raise InputError(
                f"{header.owner} has no NSIDE keyword, and its {count:,} values are not a full sky of 12 nside^2."
            )
        header.hdu.check_ends_as_declared()
        header.notes.append(f"The header gives no NSIDE, so it is {nside}, from the {count:,} pixels.")
    total = pixel_count(nside)
    if fills(total):
        _note_stray_counts(header, declared, total)
        return nside, range(total)
    # A whole sky of another nside, numbered from the start, is a wrong NSIDE rather than a range.
    is_other_sky = declared and declared.start <= 1 and nside_of(len(declared)) and not is_partial
    if declared and fills(len(declared)) and declared.stop <= total and not is_other_sky:
        header.notes.append(f"The map holds only pixels {declared[0]:,} to {declared[-1]:,}, counted from 0.")
        return nside, declared
    cause = "The file may be cut short." if count < total and not nside_of(count) else "NSIDE may be wrong."
    raise InputError(f"{header.owner} declares NSIDE {nside} ({total:,} pixels) but holds {count:,}. {cause}")


def _declared_range(header: MapHeader) -> range | None:
    try:
        first, last = header.keywords.integer("FIRSTPIX") or 0, header.keywords.integer("LASTPIX")
    except InputError:
        return None  # a full sky does not need them, and anything less is refused without them
    return range(first, last + 1) if last is not None and 0 <= first <= last < np.iinfo(np.int64).max else None


def _note_stray_counts(header: MapHeader, declared: range | None, total: int) -> None:
    if declared == range(1, total + 1):
        header.notes.append("FIRSTPIX and LASTPIX count from 1; the map is a full sky.")
    elif declared and declared != range(total):
        header.notes.append(f"Ignored FIRSTPIX and LASTPIX: the map holds all {total:,} pixels.")
    if header.keywords.get("NPIX") not in (None, total):
        header.notes.append(f"Ignored NPIX = {header.keywords.text('NPIX')}: the map holds {total:,} pixels.")
