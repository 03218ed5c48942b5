"""What only the gamma-ray formats have: SPARSE and LOCAL indexing, regions, and bands of different nside."""

import re
from dataclasses import replace

import numpy as np

from hpxtool.choices import MAX_NSIDE, Ordering
from hpxtool.errors import InputError
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import INTEGER_CODES, TableField
from hpxtool.formats.healpix_table.columns import (
    MapContents,
    StoredColumn,
    chosen_columns,
    describe,
    stored_table_columns,
    with_planes,
)
from hpxtool.formats.healpix_table.explicit import cell_column, read_indices, sorted_cells, values_beside
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.headers.records import MAX_COLUMNS
from hpxtool.io.long_arrays import MemoryArray, read_whole
from hpxtool.model.cells import Cells, SparseSource
from hpxtool.model.skymap import Column, Field
from hpxtool.types import Array, Indices

REGION_KEYWORDS = ("HPX_REG", "HPXREGION")

_REGION = re.compile(r"(DISK|DISK_INC|HPX_PIXEL) *\((.*)\)")
_MOST_REGION_PIXELS = 1 << 27


def is_special(header: MapHeader) -> bool:
    return header.keywords.word("INDXSCHM") in ("SPARSE", "LOCAL") or len(set(_band_nsides(header))) > 1


def read_gamma_ray_table(header: MapHeader, fields: list[TableField]) -> MapContents:
    scheme, nsides = header.keywords.word("INDXSCHM"), _band_nsides(header)
    if len(set(nsides)) > 1 and header.request.nside is None:
        raise InputError(
            f"{header.owner} has {'SPARSE ' * (scheme == 'SPARSE')}bands of different nside "
            f"({', '.join(map(str, sorted(set(nsides))))}), which cannot share a grid. Pass --nside to choose one."
        )
    nside = max(nsides, default=header.declared_nside())
    if nside is None:
        raise InputError(f"{header.owner} has {scheme} indexing, but no NSIDE keyword to say what its pixels are.")
    header.hdu.check_readable()
    header.hdu.check_ends_as_declared()
    reader = _Reader(header, header.ordering(nside), nsides or [nside])
    columns = reader.sparse(fields) if scheme == "SPARSE" else reader.dense(fields, is_local=scheme == "LOCAL")
    index = Field("PIX", "K") if reader.is_partial else None
    return MapContents(f"gamma-ray table, {scheme or 'IMPLICIT'}", nside, reader.ordering, columns, index)


def region_text(keywords: Keywords) -> str:
    return next(filter(None, map(keywords.word, REGION_KEYWORDS)), "")


def region_pixels(owner: str, region: str, nside: int, ordering: Ordering) -> Indices:
    """The pixel numbers within a region as HPX_REG gives it, ascending."""
    import healpy  # slow to import, and full-sky maps never need it

    nest = ordering == "nested"
    too_many = InputError(f"{owner} has the region {region}, which at nside {nside} is too large to hold in memory.")
    try:
        match = _REGION.fullmatch(region)
        kind, words = (match[1], match[2].split(",")) if match else ("", [])
        if kind == "HPX_PIXEL":
            coarse, pixel = int(words[1]), int(words[2])
            pixel = pixel if {"NESTED": True, "RING": False}[words[0].strip()] else int(healpy.ring2nest(coarse, pixel))
            if not (is_power_of_two(coarse) and is_power_of_two(nside) and 0 <= pixel < pixel_count(coarse)):
                raise ValueError
            if (count := (nside // coarse) ** 2) > _MOST_REGION_PIXELS:
                raise too_many
            pixels = pixel * count + np.arange(count)
            return np.sort(pixels if nest else healpy.nest2ring(nside, pixels))
        lon, lat, radius = map(float, words[:3])
        if not (np.isfinite(lon) and radius >= 0):
            raise ValueError
        if pixel_count(nside) * np.sin(np.radians(min(radius, 180)) / 2) ** 2 > _MOST_REGION_PIXELS:
            raise too_many
        reach = {"inclusive": True, "fact": int(words[3])} if kind == "DISK_INC" else {}
        centre = healpy.ang2vec(lon, lat, lonlat=True)
        return np.sort(healpy.query_disc(nside, centre, np.radians(radius), nest=nest, **reach))
    except (ValueError, IndexError, KeyError, RuntimeError, OverflowError):
        raise InputError(f"{owner} has the region {region!r}, which is no DISK, DISK_INC or HPX_PIXEL.") from None


def _band_nsides(header: MapHeader) -> list[int]:
    nsides = header.bands.column("NSIDE") if header.bands else None
    if nsides is None:
        return []
    if not ((nsides >= 1) & (nsides <= MAX_NSIDE)).all():
        raise InputError(f"{header.owner} has a bands table whose NSIDE is not from 1 to 2^29.")
    return [int(each) for each in nsides]


class _Reader:
    def __init__(self, header: MapHeader, ordering: Ordering, nsides: list[int]) -> None:
        self._header, self.ordering, self._nsides = header, ordering, nsides
        self._region = region_text(header.keywords)
        self._regions: dict[int, Indices] = {}
        self.is_partial = bool(self._region)

    def sparse(self, fields: list[TableField]) -> list[Column]:
        """Rows of a pixel, a channel and a value. Within the region, any other pixel is 0."""
        header, named = self._header, {field.name.upper(): field for field in fields if field.is_numeric}
        numbering = [named[name] for name in ("PIX", "CHANNEL") if name in named]
        if (
            not {"PIX", "VALUE"} <= set(named)
            or any(each.code not in INTEGER_CODES for each in numbering)
            or any(each.width > 1 for each in named.values())
        ):
            raise InputError(f"{header.owner} has SPARSE indexing, but not one integer PIX and one VALUE in each row.")
        pixels = read_indices(named["PIX"])
        channels = read_indices(named["CHANNEL"]) if "CHANNEL" in named else np.zeros(len(pixels), np.int64)
        count = header.bands.count if header.bands else int(channels.max(initial=0)) + 1
        if (
            outside := channels[(channels < 0) | (channels >= min(count, MAX_COLUMNS))]
        ).size or not 0 < count <= MAX_COLUMNS:
            raise InputError(f"{header.owner} has SPARSE channels out of range ({outside[:1].tolist()} of {count}).")
        value = named["VALUE"]
        field, values = describe(value), value.flattened().read(range(value.rows))
        if field.scaling.zero:
            raise InputError(
                f"{header.owner} has SPARSE values with an offset (TZERO), so its absent pixels are unclear."
            )
        order = np.argsort(channels, kind="stable")
        rows = np.split(order, np.searchsorted(channels[order], np.arange(1, count)))
        stored = [
            StoredColumn(at + 1, replace(field, name=f"CHANNEL{at}"), 0, MemoryArray(values[own]))
            for at, own in enumerate(rows)
        ]
        chosen = chosen_columns(header, with_planes(header, stored))
        return [
            self._zero_filled(each, self._nside_of(each.number - 1), pixels[rows[each.number - 1]]) for each in chosen
        ]

    def dense(self, fields: list[TableField], *, is_local: bool) -> list[Column]:
        """A column for each band. A band with fewer pixels than the table has rows fills the first."""
        header = self._header
        index = next((field for field in fields if field.name.upper() == "PIX" and field.code in INTEGER_CODES), None)
        if index and not is_local:
            raise InputError(f"{header.owner} lists one set of pixels for bands of different nside, which cannot be.")
        if is_local and not (index and self._region):
            raise InputError(f"{header.owner} has LOCAL indexing, but lacks the column PIX or the region HPX_REG.")
        stored = values_beside(header, fields, index) if index else stored_table_columns(header, fields, lambda _: True)
        ranks = read_indices(index) if index else np.arange(header.hdu.axes[1])
        self.is_partial = is_local
        decoded = [each.decoded(header, listed=True) for each in stored]
        columns = []
        for each, values, (_, null) in zip(stored, read_whole([array for array, _ in decoded]), decoded, strict=True):
            nside = self._nside_of(each.plane.flat_index if each.plane else None)
            count = len(self._pixels_of(nside)) if is_local else pixel_count(nside)
            beyond = (ranks < 0) | (ranks >= count)
            if (beyond.any() and (nside == max(self._nsides) or ranks.min() < 0)) or (
                not is_local and len(ranks) < count
            ):
                raise InputError(
                    f"{header.owner} has rows that do not fit the {count:,} pixels of its band {each.name}."
                )
            pixels = self._pixels_of(nside)[ranks[~beyond]] if is_local else ranks[~beyond]
            level = sorted_cells(header, nside, pixels)
            columns.append(cell_column(each, values[~beyond], null, nside, [level], is_complete=not is_local))
        return columns

    def _zero_filled(self, stored: StoredColumn, nside: int, pixels: Indices) -> Column:
        array, null = stored.decoded(self._header, listed=True)
        values = array.read(range(array.size))
        _, keys, rows = sorted_cells(self._header, nside, pixels)
        if not self._region:
            return stored.reading(SparseSource(Cells(nside, keys, values[rows]), null))
        region = self._pixels_of(nside)
        if (outside := np.setdiff1d(pixels, region)).size:
            raise InputError(f"{self._header.owner} lists pixel {outside[0]}, which lies outside its {self._region}.")
        filled: Array = np.zeros(len(region), values.dtype)
        filled[np.searchsorted(region, pixels)] = values
        return cell_column(stored, filled, null, nside, [sorted_cells(self._header, nside, region)], is_complete=False)

    def _nside_of(self, band: int | None) -> int:
        if len(set(self._nsides)) == 1:
            return self._nsides[0]
        if band is None:
            raise InputError(f"{self._header.owner} has bands of different nside, and columns that are not its bands.")
        return self._nsides[band]

    def _pixels_of(self, nside: int) -> Indices:
        if nside not in self._regions:
            self._regions[nside] = region_pixels(self._header.owner, self._region, nside, self.ordering)
        return self._regions[nside]
