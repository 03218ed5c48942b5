"""Read the tables that only the gamma-ray formats (Fermi, gammapy) use.

With SPARSE indexing, each row is a pixel, an energy channel and a value. With LOCAL indexing, PIX counts the pixels
within the region HPX_REG. With any indexing, each energy band may have an nside of its own.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.errors import InputError
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import INTEGER_CODES, TableField
from hpxtool.formats.healpix_table.columns import (
    MapContents,
    StoredColumn,
    read_field,
    select_columns,
    select_table_columns,
)
from hpxtool.formats.healpix_table.explicit import (
    listed_source_maker,
    make_cell_column,
    read_indices,
    select_value_columns,
)
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.io.long_arrays import MemoryArray, read_whole
from hpxtool.limits import MAX_COLUMNS, MAX_NSIDE, MAX_REGION_PIXELS
from hpxtool.model.cells import SparseSource
from hpxtool.model.skymap import Column, Field
from hpxtool.types import Array, Indices

REGION_KEYWORDS = ("HPX_REG", "HPXREGION")

_REGION = re.compile(r"(DISK|DISK_INC|HPX_PIXEL) *\((.*)\)")


def needs_gamma_ray_reader(header: MapHeader) -> bool:
    """Return whether the table has SPARSE or LOCAL indexing, or bands of different nside."""
    return header.keywords.word("INDXSCHM") in ("SPARSE", "LOCAL") or len(set(_band_nsides(header))) > 1


def read_gamma_ray_table(header: MapHeader, fields: list[TableField]) -> MapContents:
    """Read a gamma-ray table into memory. The map gets the largest nside of its bands."""
    scheme, nsides = header.keywords.word("INDXSCHM"), _band_nsides(header)
    nside = max(nsides, default=header.declared_nside())
    if nside is None:
        raise InputError(f"{header.file_name} has {scheme} indexing, but no NSIDE keyword to give the resolution.")
    header.hdu.check_readable()
    header.hdu.check_ends_as_declared()
    ordering = header.ordering(nside)
    region, nsides = region_text(header.keywords), nsides or [nside]
    in_region = cache(partial(region_pixels, header.file_name, region, ordering=ordering))
    if scheme == "SPARSE":
        columns, is_partial = _read_sparse(header, fields, nsides, in_region), bool(region)
    else:
        columns, is_partial = _read_dense(header, fields, nsides, in_region), scheme == "LOCAL"
    index_field = Field("PIX", "K") if is_partial else None
    return MapContents(f"gamma-ray table, {scheme or 'IMPLICIT'}", nside, ordering, columns, index_field)


def _band_nsides(header: MapHeader) -> list[int]:
    """Return the nside of each band, or an empty list if no bands table gives them."""
    nsides = header.bands.column("NSIDE") if header.bands else None
    if nsides is None:
        return []
    if not ((nsides >= 1) & (nsides <= MAX_NSIDE)).all():
        raise InputError(f"{header.file_name} has a bands table with an NSIDE that is not from 1 to 2^29.")
    return [int(nside) for nside in nsides]


# The next two functions read each band as one column, at the band's own nside. `in_region` returns the sorted pixels
# of the region at an nside.


def _read_sparse(
    header: MapHeader, fields: list[TableField], nsides: list[int], in_region: Callable[[int], Indices]
) -> list[Column]:
    """Read rows of PIX, CHANNEL and VALUE. A pixel of the region, or else of the sky, that has no row is 0."""
    name, region = header.file_name, region_text(header.keywords)
    by_name = {field.name.upper(): field for field in fields if field.is_numeric}
    if (
        not {"PIX", "VALUE"} <= set(by_name)
        or any(by_name[key].code not in INTEGER_CODES for key in ("PIX", "CHANNEL") if key in by_name)
        or any(field.width > 1 for field in by_name.values())
    ):
        raise InputError(f"{name} has SPARSE indexing, which needs one integer PIX and one VALUE in each row.")
    all_pixels = read_indices(by_name["PIX"])
    channels = read_indices(by_name["CHANNEL"]) if "CHANNEL" in by_name else np.zeros(len(all_pixels), np.int64)
    count = header.bands.count if header.bands else int(channels.max(initial=0)) + 1
    if not 0 < count <= MAX_COLUMNS:
        raise InputError(f"{name} has {count} SPARSE channels, but the number must be from 1 to {MAX_COLUMNS}.")
    if (out_of_range := channels[(channels < 0) | (channels >= count)]).size:
        raise InputError(f"{name} lists SPARSE channel {out_of_range[0]}, but has only channels 0 to {count - 1}.")
    value_field = by_name["VALUE"]
    field, all_values = read_field(value_field), value_field.flattened().read(range(value_field.rows))
    if field.scaling.zero:
        raise InputError(
            f"{name} has SPARSE values with an offset (TZERO), so the value of an unlisted pixel is ambiguous."
        )
    by_channel = np.argsort(channels, kind="stable")
    channel_rows = np.split(by_channel, np.searchsorted(channels[by_channel], np.arange(1, count)))
    stored = [
        StoredColumn(channel + 1, replace(field, name=f"CHANNEL{channel}"), 0, MemoryArray(all_values[rows]))
        for channel, rows in enumerate(channel_rows)
    ]

    columns = []
    for column in select_columns(header, stored):
        nside, pixels = _band_nside(header, nsides, column.number - 1), all_pixels[channel_rows[column.number - 1]]
        array, null = column.values_and_null(header, listed=True)
        values, make_source = array.read(range(array.size)), listed_source_maker(header, nside, pixels)
        if not region:
            (cells,) = make_source(values, values.dtype, null).levels
            columns.append(column.to_column(SparseSource(cells, null)))
            continue
        if (outside := np.setdiff1d(pixels, in_region(nside))).size:
            raise InputError(f"{name} lists pixel {outside[0]}, which is outside its region {region}.")
        filled: Array = np.zeros(len(in_region(nside)), values.dtype)
        filled[np.searchsorted(in_region(nside), pixels)] = values
        make_source = listed_source_maker(header, nside, in_region(nside))
        columns.append(make_cell_column(column, filled, null, make_source, covers_sky=False))
    return columns


def _read_dense(
    header: MapHeader, fields: list[TableField], nsides: list[int], in_region: Callable[[int], Indices]
) -> list[Column]:
    """Read one table column for each band. A band with fewer pixels than the table has rows uses the first rows."""
    name, is_local = header.file_name, header.keywords.word("INDXSCHM") == "LOCAL"
    index = next((field for field in fields if field.name.upper() == "PIX" and field.code in INTEGER_CODES), None)
    if index and not is_local:
        raise InputError(f"{name} has bands of different nside, which cannot share its one column of pixel numbers.")
    if is_local and not (index and region_text(header.keywords)):
        raise InputError(f"{name} has LOCAL indexing, which needs a column PIX and the region keyword HPX_REG.")
    if index:
        stored, numbers = select_value_columns(header, fields, index), read_indices(index)
    else:
        stored, numbers = select_table_columns(header, fields, one_pixel_per_row=True), np.arange(header.hdu.axes[1])
    arrays_and_nulls = [column.values_and_null(header, listed=True) for column in stored]
    band_values = read_whole([array for array, _ in arrays_and_nulls])
    columns = []
    for column, values, (_, null) in zip(stored, band_values, arrays_and_nulls, strict=True):
        nside = _band_nside(header, nsides, column.plane.flat_index if column.plane else None)
        count = len(in_region(nside)) if is_local else pixel_count(nside)
        in_band = (numbers >= 0) & (numbers < count)
        has_invalid_rows = not in_band.all() and (nside == max(nsides) or numbers.min() < 0)
        has_too_few_rows = not is_local and len(numbers) < count
        if has_invalid_rows or has_too_few_rows:
            raise InputError(f"The rows of {name} do not match the {count:,} pixels of its band {column.name}.")
        pixels = in_region(nside)[numbers[in_band]] if is_local else numbers[in_band]
        make_source = listed_source_maker(header, nside, pixels)
        columns.append(make_cell_column(column, values[in_band], null, make_source, covers_sky=not is_local))
    return columns


def _band_nside(header: MapHeader, nsides: list[int], band: int | None) -> int:
    if len(set(nsides)) == 1:
        return nsides[0]
    if band is None:
        raise InputError(f"{header.file_name} has bands of different nside, and a column that belongs to none of them.")
    return nsides[band]


def region_text(keywords: Keywords) -> str:
    """Return the value of HPX_REG, such as "DISK(110,75,25)", or "" if the map has no region."""
    return next(filter(None, map(keywords.word, REGION_KEYWORDS)), "")


def region_pixels(file_name: str, region: str, nside: int, ordering: Ordering) -> Indices:
    """Return the sorted pixel numbers in an HPX_REG region.

    The region is `DISK(lon,lat,radius)`, `DISK_INC(lon,lat,radius,fact)` or `HPX_PIXEL(ordering,nside,pixel)`.
    """
    import healpy  # slow to import, and full-sky maps never need it

    def check_size(pixels: float) -> None:
        if pixels > MAX_REGION_PIXELS:
            raise InputError(f"{file_name} has the region {region}, which is too large for memory at nside {nside}.")

    nest = ordering == "nested"
    try:
        match = _REGION.fullmatch(region)
        shape, arguments = (match[1], match[2].split(",")) if match else ("", [])
        if shape == "HPX_PIXEL":
            parent_nside, parent = int(arguments[1]), int(arguments[2])
            parent_is_nested = {"NESTED": True, "RING": False}[arguments[0].strip()]
            if not parent_is_nested:
                parent = int(healpy.ring2nest(parent_nside, parent))
            if not (
                is_power_of_two(parent_nside) and is_power_of_two(nside) and 0 <= parent < pixel_count(parent_nside)
            ):
                raise ValueError
            count = (nside // parent_nside) ** 2
            check_size(count)
            pixels = parent * count + np.arange(count)
            return np.sort(pixels if nest else healpy.nest2ring(nside, pixels))
        lon, lat, radius = map(float, arguments[:3])
        if not (np.isfinite(lon) and radius >= 0):
            raise ValueError
        check_size(pixel_count(nside) * np.sin(np.radians(min(radius, 180)) / 2) ** 2)
        inclusive = {"inclusive": True, "fact": int(arguments[3])} if shape == "DISK_INC" else {}
        centre = healpy.ang2vec(lon, lat, lonlat=True)
        return np.sort(healpy.query_disc(nside, centre, np.radians(radius), nest=nest, **inclusive))
    except (ValueError, IndexError, KeyError, RuntimeError, OverflowError):
        raise InputError(
            f"{file_name} has the region {region!r}, which is not a valid DISK, DISK_INC or HPX_PIXEL."
        ) from None
