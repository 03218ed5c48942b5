"""Read maps with implicit indexing, where the position of a value gives its pixel number.

Such a map covers the full sky, or the range of pixels from FIRSTPIX to LASTPIX.
"""

from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.tables import INTEGER_CODES, TableField, read_fields
from hpxtool.formats.healpix_table.columns import (
    MapContents,
    StoredColumn,
    select_image_columns,
    select_stack_columns,
    select_table_columns,
    too_many_values_error,
)
from hpxtool.formats.healpix_table.explicit import read_indices, read_listed_pixels
from hpxtool.formats.healpix_table.hdu_contents import PIXEL_TABLE_NAME
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.geometry.facets import nside_of, pixel_count
from hpxtool.geometry.ranges import range_to_array
from hpxtool.headers.user_keywords import is_reference_system, is_wcs_card
from hpxtool.limits import MAX_COLUMNS
from hpxtool.model.full_sky import full_sky_source
from hpxtool.model.skymap import Field

_USUAL_PIXELS_PER_ROW = 1024  # as the HEALPix library writes its tables


def read_implicit_table(header: MapHeader, fields: list[TableField]) -> MapContents:
    """Read a table that has no column of pixel numbers."""
    rows = header.hdu.axes[1]
    repeats = [field.repeat for field in fields if field.is_numeric] or [1]
    per_row = _pixels_per_row(header, rows, repeats)
    nside, pixels = _nside_and_pixel_range(header, rows * per_row, per_row)
    header.hdu.check_readable()
    usable = []
    for field in fields:
        if not field.is_numeric or per_row in (1, field.repeat):
            usable.append(field)
        else:
            header.notes.append(f"Left out column {field.name}: it has {field.repeat} values per row, not {per_row}.")
    stored = select_table_columns(header, usable, one_pixel_per_row=per_row == 1)
    return _map_contents(header, "table", nside, pixels, stored)


def read_implicit_image(header: MapHeader) -> MapContents:
    """Read a map that is stored as a 1-D image, or several that are the rows of a 2-D image."""
    length = next((length for length in header.hdu.axes if length > 1), 1)
    if prod(header.hdu.axes) > length * MAX_COLUMNS:
        raise too_many_values_error(header)
    nside, pixels = _nside_and_pixel_range(header, length, 1)
    return _map_contents(header, "1-D image", nside, pixels, select_image_columns(header, length))


def read_stack(header: MapHeader) -> MapContents:
    """Read an image of any number of axes, whose first runs over the pixels. A table may list those pixels."""
    hdu, length = header.hdu, header.hdu.axes[0]
    if prod(hdu.axes) > length * MAX_COLUMNS:
        raise too_many_values_error(header)
    table = next((each for each in header.hdus if each.is_binary_table and each.name.upper() == PIXEL_TABLE_NAME), None)
    listed = None
    if table is not None:
        table.check_readable()
        fields = read_fields(table)
        if not fields or fields[0].code not in INTEGER_CODES or fields[0].rows * fields[0].repeat != length:
            raise InputError(
                f"The table {table.name} of {table.owner} must list one integer for each of {length:,} pixels."
            )
        listed = read_indices(fields[0])
    nside = header.declared_nside()
    if listed is None or (nside and length == pixel_count(nside) and np.array_equal(listed, np.arange(length))):
        contents = _map_contents(
            header, "stack of maps", *_nside_and_pixel_range(header, length, 1), select_stack_columns(header)
        )
    elif nside is None:
        raise InputError(f"{header.file_name} lists pixel numbers, but has no NSIDE keyword to give their resolution.")
    else:
        contents = read_listed_pixels(
            header, "partial stack of maps", nside, listed, Field("PIXEL", "K"), select_stack_columns(header)
        )
    # The columns now hold what the WCS said, and a table has other axes.
    wcs_keywords = (card.keyword for card in hdu.keywords.cards if is_wcs_card(card) and not is_reference_system(card))
    return replace(contents, dropped_keywords=tuple(wcs_keywords))


def _map_contents(
    header: MapHeader, storage: str, nside: int, pixels: range, stored: list[StoredColumn]
) -> MapContents:
    ordering = header.ordering(nside)
    if len(pixels) < pixel_count(nside):
        form = f"{storage} of a range of pixels"
        return read_listed_pixels(header, form, nside, range_to_array(pixels), Field("PIXEL", "K"), stored)
    columns = [column.to_column(full_sky_source(nside, ordering, *column.values_and_null(header))) for column in stored]
    return MapContents(f"full-sky {storage}", nside, ordering, columns)


def _pixels_per_row(header: MapHeader, rows: int, repeats: list[int]) -> int:
    """Decide whether the values in a row are consecutive pixels, or a vector that belongs to one pixel.

    `repeats` has the number of values per row of each numeric column.
    """
    repeat = max(repeats)
    all_columns_alike = len(set(repeats)) == 1
    nside, declared_range = header.declared_nside(), _declared_range(header)
    declared_count = len(declared_range) if declared_range else header.keywords.get("NPIX")
    if repeat == 1 or (declared_count == rows and nside is None):
        return 1
    if nside is not None:
        # A wrong NSIDE must not make the pixels of a row into columns, so other evidence counts too.
        fills_range = len(declared_range or ()) == rows * repeat
        has_usual_rows = repeat == _USUAL_PIXELS_PER_ROW and declared_count != rows
        if rows * repeat == pixel_count(nside) or ((fills_range or has_usual_rows) and all_columns_alike):
            return repeat
        return 1 if rows in (pixel_count(nside), declared_count) else repeat
    if nside_of(rows) is None:
        return repeat
    if not all_columns_alike or nside_of(rows * repeat) is None:
        return 1
    if repeat == _USUAL_PIXELS_PER_ROW or declared_count == rows * repeat:
        return repeat
    raise InputError(
        f"{header.file_name} has no NSIDE, and its {rows:,} rows of {repeat} values could be one map of nside "
        f"{nside_of(rows * repeat)} or {repeat} maps of nside {nside_of(rows)}. Add the NSIDE keyword."
    )


def _nside_and_pixel_range(header: MapHeader, value_count: int, per_row: int) -> tuple[int, range]:
    """Return the nside, and the pixels that the `value_count` values belong to."""
    nside, declared_range = header.declared_nside(), _declared_range(header)
    is_partial = header.keywords.word("OBJECT") == "PARTIAL"

    def matches_value_count(pixels: int) -> bool:
        is_last_row_padded = value_count - per_row < pixels < value_count and nside_of(value_count) is None
        return value_count == pixels or is_last_row_padded

    if nside is None:
        nside = nside_of(value_count)
        if nside is None or is_partial or (declared_range and declared_range.start > 1):
            raise InputError(
                f"{header.file_name} has no NSIDE keyword, and its {value_count:,} values are not a full sky of "
                "12 nside^2 pixels."
            )
        header.hdu.check_ends_as_declared()
        header.notes.append(f"The header gives no NSIDE. Assumed {nside}, because there are {value_count:,} pixels.")
    full_sky = pixel_count(nside)
    if matches_value_count(full_sky):
        if declared_range == range(1, full_sky + 1):
            header.notes.append("FIRSTPIX and LASTPIX count from 1 instead of 0. The map covers the full sky.")
        elif declared_range and declared_range != range(full_sky):
            header.notes.append(f"Ignored FIRSTPIX and LASTPIX: the map holds all {full_sky:,} pixels.")
        if header.keywords.get("NPIX") not in (None, full_sky):
            header.notes.append(f"Ignored NPIX = {header.keywords.text('NPIX')}: the map holds {full_sky:,} pixels.")
        return nside, range(full_sky)
    if declared_range and matches_value_count(len(declared_range)) and declared_range.stop <= full_sky:
        # A range that starts at the first pixel and is a full sky at another nside means that NSIDE is wrong.
        has_wrong_nside = declared_range.start <= 1 and nside_of(len(declared_range)) and not is_partial
        if not has_wrong_nside:
            first, last = declared_range[0], declared_range[-1]
            header.notes.append(f"The map holds only pixels {first:,} to {last:,}, counted from 0.")
            return nside, declared_range
    is_cut_short = value_count < full_sky and not nside_of(value_count)
    cause = "The file may be cut short." if is_cut_short else "NSIDE may be wrong."
    raise InputError(
        f"{header.file_name} declares NSIDE {nside} ({full_sky:,} pixels) but holds {value_count:,}. {cause}"
    )


def _declared_range(header: MapHeader) -> range | None:
    """Return the pixels from FIRSTPIX to LASTPIX, or None if those keywords are missing or unusable."""
    try:
        first, last = header.keywords.integer("FIRSTPIX") or 0, header.keywords.integer("LASTPIX")
    except InputError:
        return None  # a full sky does not need these keywords, and any other map is refused without them
    return range(first, last + 1) if last is not None and 0 <= first <= last < np.iinfo(np.int64).max else None
