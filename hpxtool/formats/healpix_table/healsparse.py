"""healsparse files: a coarse coverage map in the primary HDU, and the covered squares in the next."""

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
    chosen_columns,
    image_columns,
    stored_table_columns,
    with_planes,
)
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.headers.image_cards import image_field
from hpxtool.headers.records import MAX_COLUMNS
from hpxtool.io.long_arrays import AlternateArray, LongArray, NonZero, PackedBits, TranslatedArray
from hpxtool.model.blanks import UNSEEN, is_listed, stored_integer, unused_value, values_to_nan
from hpxtool.model.coverage import CoverageSource, MaskedSource
from hpxtool.model.skymap import Column, Field, Scaling
from hpxtool.model.source import Source
from hpxtool.types import Array, Indices

SourceMaker = Callable[[LongArray, int | None], Source]

_SPENT_KEYWORDS = (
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
    hdu, keywords = header.hdu, header.hdu.keywords
    if header.request.ordering == "ring":
        raise InputError(f"{header.owner} is a healsparse map, which is always nested. Drop --ordering ring.")
    hdu.check_readable()
    nside = header.declared_nside() or 0
    size = prod(hdu.axes) if hdu.is_image else hdu.axes[-1]
    bytes_per_pixel = keywords.count("WWIDTH") if hdu.is_image and keywords.flag("WIDEMASK") else 1
    is_packed = hdu.is_image and bool(keywords.flag("BITPACK"))
    if not 1 <= bytes_per_pixel <= MAX_COLUMNS or size % bytes_per_pixel:
        raise InputError(f"{header.owner} is a healsparse wide mask whose WWIDTH does not fit its values.")
    side, starts = _coverage(header, nside, size * 8 if is_packed else size // bytes_per_pixel)

    def source_of(values: LongArray, null: int | None) -> Source:
        return CoverageSource(nside, values, null, side, starts)

    is_logical = keywords.word("SENTINEL") in ("TRUE", "FALSE")
    sentinel = keywords.flag("SENTINEL") if is_logical else keywords.number("SENTINEL")
    if not hdu.is_image:
        columns = _records(header, source_of, sentinel)
    elif keywords.flag("WIDEMASK"):
        columns = _wide_mask(header, source_of, bytes_per_pixel)
    else:
        (stored,) = image_columns(header, size)
        if is_packed or is_logical:
            # Plain masks are stored as 16-bit integers.
            values = PackedBits(_bytes(header, stored.values)) if is_packed else NonZero(stored.values)
            field = replace(stored.field, code="L", scaling=Scaling(), null=None)
            columns = [replace(stored, field=field).reading(source_of(values, int(sentinel or 0)))]
        else:
            columns = [stored.reading(_deciding(header, source_of(*_decoded(header, stored, sentinel))))]
    return MapContents("healsparse map", nside, "nested", columns, Field("PIXEL", "K"), _SPENT_KEYWORDS)


def _records(header: MapHeader, source_of: SourceMaker, sentinel: float | None) -> list[Column]:
    """The primary field alone says which pixels have a record."""
    fields = read_fields(header.hdu)
    wanted = replace(header.request, choices=[header.hdu.keywords.text("PRIMARY")])
    primary = stored_table_columns(replace(header, request=wanted), fields, lambda _: True)[0]
    valid = _deciding(header, source_of(*_decoded(header, primary, sentinel)))
    return [
        each.reading(valid)
        if each.number == primary.number
        else _masked(each, source_of(*each.decoded(header, listed=True)), valid)
        for each in stored_table_columns(header, fields, lambda _: True)
    ]


def _wide_mask(header: MapHeader, source_of: SourceMaker, width: int) -> list[Column]:
    """Each byte is a column. A pixel has data if any of its bits is set."""
    pixels = _bytes(header, image_pixels(header.hdu))
    valid = source_of(NonZero(pixels, width), 0)
    field = replace(image_field(header.hdu.keywords, pixels.dtype, header.hdu.name), width=width, kind="flags")
    stored = [StoredColumn(1, field, byte, AlternateArray(pixels, byte, width)) for byte in range(width)]
    return [
        _masked(each, source_of(each.values, None), valid)
        for each in chosen_columns(header, with_planes(header, stored))
    ]


def _bytes(header: MapHeader, pixels: LongArray) -> LongArray:
    if pixels.dtype.itemsize > 1:
        raise InputError(f"{header.owner} is a healsparse bit mask, but its values are not bytes.")
    return pixels


def _deciding(header: MapHeader, source: Source) -> Source:
    if source.null is None and source.dtype.kind != "f":
        raise InputError(f"{header.owner} has no SENTINEL that its values can equal, so its blanks are unknown.")
    return source


def _coverage(header: MapHeader, nside: int, size: int) -> tuple[int, Indices]:
    """The side of a coverage square in pixels, and where each square's values begin."""
    coarse = header.primary.keywords.count("NSIDE")
    damaged = InputError(f"{header.owner} is a healsparse file whose coverage map does not match its values.")
    if not (is_power_of_two(coarse) and is_power_of_two(nside) and coarse <= nside):
        raise damaged
    side = nside // coarse
    if header.primary.axes != (pixel_count(coarse),) or not size or size % side**2:
        raise damaged
    offsets = image_pixels(header.primary).read(range(pixel_count(coarse)))
    starts = offsets.astype(np.int64) + side**2 * np.arange(len(offsets))
    used = np.sort(starts[starts != 0])
    if not np.array_equal(used, np.arange(side**2, size, side**2)):
        raise damaged
    return side, starts


def _decoded(header: MapHeader, stored: StoredColumn, sentinel: float | None) -> tuple[LongArray, int | None]:
    dtype = stored.values.dtype
    if stored.field.code == "L":
        values, null = stored.decoded(header)
        return values, null if sentinel is None else int(sentinel)
    if dtype.kind == "f":
        return TranslatedArray(
            stored.values, values_to_nan(dtype, [UNSEEN] if sentinel is None else [UNSEEN, sentinel], keeps_nans=True)
        ), None
    return stored.values, stored_integer(sentinel, dtype, stored.field.scaling)


def _masked(stored: StoredColumn, source: Source, valid: Source) -> Column:
    def samples() -> Iterator[Array]:
        return (source.read(block)[is_listed(valid, valid.read(block))] for block in valid.blocks())

    dtype, null = source.dtype, source.null
    if dtype.kind != "f" and null is None:
        dtype, null = unused_value(dtype, samples, stored.field.scaling)
    return stored.reading(MaskedSource(source, valid, dtype, null))
