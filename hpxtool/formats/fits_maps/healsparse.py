"""healsparse files: a coarse coverage map in the primary HDU, and the covered squares in the next."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.pixels import image_pixels
from hpxtool.fits.tables import read_fields
from hpxtool.formats.fits_maps.columns import StoredColumn, image_columns, table_columns
from hpxtool.formats.fits_maps.contents import Contents
from hpxtool.formats.fits_maps.header import MapHeader
from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.headers.values import stored_integer
from hpxtool.numerics.types import Array, Indices
from hpxtool.sources.blanks import UNSEEN, unused_value, values_to_nan
from hpxtool.sources.coverage import CoverageSource, MaskedSource
from hpxtool.sources.skymap import Column, Field
from hpxtool.sources.source import Source
from hpxtool.streams.long_arrays import LongArray, TranslatedArray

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


def read_file(header: MapHeader) -> Contents:
    hdu, keywords = header.hdu, header.hdu.keywords
    for keyword, kind in (("WIDEMASK", "wide bit mask"), ("BITPACK", "bit-packed mask")):
        if keywords.flag(keyword):
            raise InputError(f"{header.owner} is a healsparse {kind} ({keyword}), which hpxtool does not read.")
    if header.request.ordering == "ring":
        raise InputError(f"{header.owner} is a healsparse map, which is always nested. Drop --ordering ring.")
    hdu.check_readable()
    nside = header.declared_nside() or 0
    size = prod(hdu.axes) if hdu.is_image else hdu.axes[-1]
    side, starts = _coverage(header, nside, size)

    def source_of(stored: StoredColumn, sentinel: float | None) -> Source:
        values, null = _decoded(header, stored, sentinel)
        return CoverageSource(nside, values, null, side, starts)

    sentinel = (
        keywords.flag("SENTINEL") if keywords.word("SENTINEL") in ("TRUE", "FALSE") else keywords.number("SENTINEL")
    )
    if hdu.is_image:
        stored = image_columns(header, size)
        deciding = stored[0]
    else:
        fields = read_fields(hdu)
        stored = table_columns(header, fields, lambda _: True)
        wanted = replace(header.request, choices=[keywords.text("PRIMARY")])
        deciding = table_columns(replace(header, request=wanted), fields, lambda _: True)[0]
    valid = source_of(deciding, sentinel)
    if valid.null is None and valid.dtype.kind != "f":
        raise InputError(f"{header.owner} has no SENTINEL that its values can equal, so its blanks are unknown.")
    columns = [
        each.reading(valid) if each.number == deciding.number else _masked(each, source_of(each, None), valid)
        for each in stored
    ]
    return Contents("healsparse map", nside, "nested", columns, Field("PIXEL", "K"), _SPENT_KEYWORDS)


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
            stored.values, values_to_nan(dtype, [UNSEEN] if sentinel is None else [UNSEEN, sentinel])
        ), None
    return stored.values, stored_integer(sentinel, dtype, stored.field.scaling)


def _masked(stored: StoredColumn, source: Source, valid: Source) -> Column:
    """In a record, the primary field alone says which pixels have data."""

    def samples() -> Iterator[Array]:
        return (source.read(block)[valid.has_data(valid.read(block))] for block in valid.blocks())

    dtype, null = source.dtype, source.null
    if dtype.kind != "f" and null is None:
        dtype, null = unused_value(dtype, samples, stored.field.scaling)
    return stored.reading(MaskedSource(source, valid, dtype, null))
