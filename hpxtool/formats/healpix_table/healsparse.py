"""Read healsparse files.

The primary HDU holds a coarse coverage map. The next HDU holds the values, in one nested block for each coarse pixel
that is covered. The keyword SENTINEL gives the value of a pixel without data.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.images import image_pixels
from hpxtool.fits.tables import read_fields
from hpxtool.formats.healpix_table.columns import (
    MapContents,
    StoredColumn,
    select_columns,
    select_image_columns,
    select_table_columns,
)
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.formats.healpix_table.healsparse_source import HealsparseSource
from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.headers.image_cards import image_field
from hpxtool.io.long_arrays import AlternateArray, LongArray, NonZero, PackedBits, TranslatedArray
from hpxtool.limits import MAX_COLUMNS
from hpxtool.model.blanks import UNSEEN, is_listed, stored_integer, unused_value, values_to_nan
from hpxtool.model.masks import MaskedSource
from hpxtool.model.skymap import Column, Field, Scaling
from hpxtool.model.source import Source
from hpxtool.types import Array, Indices

_MakeSource = Callable[[LongArray, int | None], Source]
"""Makes a source from the file's values and their null, by way of the coverage map."""

_HEALSPARSE_KEYWORDS = (
    "PIXTYPE",
    "NSIDE",
    "EXTNAME",
    "SENTINEL",
    "PRIMARY",
    "RESHAPED",
    "WIDEMASK",
    "WWIDTH",
    "BITPACK",
)


def is_healsparse(hdu: Hdu) -> bool:
    return hdu.keywords.word("PIXTYPE") == "HEALSPARSE"


def read_healsparse(header: MapHeader) -> MapContents:
    """Read a healsparse map of any type: numbers, records, a boolean mask or a wide bit mask."""
    hdu, keywords = header.hdu, header.hdu.keywords
    if header.options.ordering == "ring":
        raise InputError(f"{header.file_name} is a healsparse map, which is always nested. Remove --ordering ring.")
    hdu.check_readable()
    nside = header.declared_nside() or 0
    size = prod(hdu.axes) if hdu.is_image else hdu.axes[-1]
    values_per_pixel = keywords.count("WWIDTH") if hdu.is_image and keywords.flag("WIDEMASK") else 1
    is_bit_packed = hdu.is_image and bool(keywords.flag("BITPACK"))
    if not 1 <= values_per_pixel <= MAX_COLUMNS or size % values_per_pixel:
        raise InputError(f"{header.file_name} is a healsparse wide mask whose WWIDTH does not match its size.")
    block_side, block_starts = _read_coverage(header, nside, size * 8 if is_bit_packed else size // values_per_pixel)

    def make_source(values: LongArray, null: int | None) -> Source:
        return HealsparseSource(nside, values, null, block_side, block_starts)

    is_boolean = keywords.word("SENTINEL") in ("TRUE", "FALSE")
    sentinel = keywords.flag("SENTINEL") if is_boolean else keywords.number("SENTINEL")
    if not hdu.is_image:
        columns = _record_columns(header, make_source, sentinel)
    elif keywords.flag("WIDEMASK"):
        columns = _wide_mask_columns(header, make_source, values_per_pixel)
    else:
        (stored,) = select_image_columns(header, size)
        if is_bit_packed or is_boolean:
            # A boolean mask that is not bit-packed is stored as 16-bit integers.
            values = PackedBits(_require_bytes(header, stored.values)) if is_bit_packed else NonZero(stored.values)
            field = replace(stored.field, code="L", scaling=Scaling(), null=None)
            columns = [replace(stored, field=field).to_column(make_source(values, int(sentinel or 0)))]
        else:
            columns = [stored.to_column(_source_with_sentinel(header, make_source, stored, sentinel))]
    return MapContents("healsparse map", nside, "nested", columns, Field("PIXEL", "K"), _HEALSPARSE_KEYWORDS)


def _read_coverage(header: MapHeader, nside: int, stored_pixels: int) -> tuple[int, Indices]:
    """Return the side of a block in pixels, and the position of each coarse pixel's block among the values."""
    coarse_nside = header.primary.keywords.count("NSIDE")
    mismatch = InputError(f"{header.file_name} is a healsparse file whose coverage map does not match its values.")
    if not (is_power_of_two(coarse_nside) and is_power_of_two(nside) and coarse_nside <= nside):
        raise mismatch
    side = nside // coarse_nside
    if header.primary.axes != (pixel_count(coarse_nside),) or not stored_pixels or stored_pixels % side**2:
        raise mismatch
    offsets = image_pixels(header.primary).read(range(pixel_count(coarse_nside)))
    starts = offsets.astype(np.int64) + side**2 * np.arange(len(offsets))
    # Coarse pixels without coverage all point to block 0. Every other block must be used exactly once.
    if not np.array_equal(np.sort(starts[starts != 0]), np.arange(side**2, stored_pixels, side**2)):
        raise mismatch
    return side, starts


def _record_columns(header: MapHeader, make_source: _MakeSource, sentinel: float | None) -> list[Column]:
    """Return the columns of a map of records. The column named by PRIMARY decides which pixels have data."""
    fields = read_fields(header.hdu)
    primary_only = replace(header.options, columns=[header.hdu.keywords.text("PRIMARY")])
    primary = select_table_columns(replace(header, options=primary_only), fields, one_pixel_per_row=True)[0]
    primary_source = _source_with_sentinel(header, make_source, primary, sentinel)
    columns = []
    for stored in select_table_columns(header, fields, one_pixel_per_row=True):
        if stored.number == primary.number:
            columns.append(stored.to_column(primary_source))
        else:
            source = make_source(*stored.values_and_null(header, listed=True))
            columns.append(_masked_column(stored, source, primary_source))
    return columns


def _wide_mask_columns(header: MapHeader, make_source: _MakeSource, width: int) -> list[Column]:
    """Return one column for each of the `width` bytes of a pixel. A pixel has data if any of its bits is set."""
    pixels = _require_bytes(header, image_pixels(header.hdu))
    any_bit_set = make_source(NonZero(pixels, width), 0)
    field = replace(
        image_field(header.hdu.keywords, pixels.dtype, header.hdu.name), width=width, record={"kind": "flags"}
    )
    stored = [StoredColumn(1, field, byte, AlternateArray(pixels, byte, width)) for byte in range(width)]
    return [
        _masked_column(column, make_source(column.values, None), any_bit_set)
        for column in select_columns(header, stored)
    ]


def _require_bytes(header: MapHeader, pixels: LongArray) -> LongArray:
    if pixels.dtype.itemsize > 1:
        raise InputError(f"{header.file_name} is a healsparse bit mask, but its values are not bytes.")
    return pixels


def _source_with_sentinel(
    header: MapHeader, make_source: _MakeSource, stored: StoredColumn, sentinel: float | None
) -> Source:
    """Return a source that is blank wherever the column equals `sentinel`."""
    dtype = stored.values.dtype
    if stored.field.code == "L":
        values, null = stored.values_and_null(header)
        return make_source(values, null if sentinel is None else int(sentinel))
    if dtype.kind == "f":
        blanks = [UNSEEN] if sentinel is None else [UNSEEN, sentinel]
        return make_source(TranslatedArray(stored.values, values_to_nan(dtype, blanks, keeps_nans=True)), None)
    null = stored_integer(sentinel, dtype, stored.field.scaling)
    if null is None:
        raise InputError(f"{header.file_name} has no SENTINEL that fits its type, so its blank pixels are unknown.")
    return make_source(stored.values, null)


def _masked_column(stored: StoredColumn, source: Source, mask: Source) -> Column:
    """Return a column that reads `source`, but is blank wherever `mask` has no pixel."""

    def unmasked_values() -> Iterator[Array]:
        return (source.read(block)[is_listed(mask, mask.read(block))] for block in mask.blocks())

    dtype, null = source.dtype, source.null
    if dtype.kind != "f" and null is None:
        dtype, null = unused_value(dtype, unmasked_values, stored.field.scaling)
    return stored.to_column(MaskedSource(source, mask, dtype, null))
