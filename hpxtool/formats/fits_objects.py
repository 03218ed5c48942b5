"""Objects whose file form is FITS, as that file in memory: HDUs, tables, images with a WCS, and healsparse maps."""

import warnings
from math import prod
from typing import Any

import numpy as np
from astropy.io import fits

from hpxtool.errors import InputError, as_input_error, emit_notes, short_list
from hpxtool.fits.hdus import padded
from hpxtool.fits.memory import file_of_hdus, parts_of
from hpxtool.headers.meaning_cards import TABLE_KEYWORDS
from hpxtool.io.input import MemoryFile, Spooler
from hpxtool.model.blanks import filled
from hpxtool.model.guessing import RECORD_PARTS
from hpxtool.objects import WCS, Header, HealSparseMap, Table
from hpxtool.types import DType

TABLE_POSITIONS = ("lon", "lat")
"""The columns in which `Map.to_table` gives the centre of each pixel. They are not values of the map."""


def column_label(name: str, dtype: DType) -> str:
    """Return what ties a record of meaning to its column, since astropy copies `meta` to the result of arithmetic."""
    return f"{name} {dtype.name}"


def file_of(name: str, source: Any, spooler: Spooler) -> MemoryFile:
    """Return the FITS file that an object would be saved as. A Header becomes a text header."""
    with as_input_error(lambda error: f"{name} cannot be expressed in FITS: {error}"):
        if isinstance(source, Header):
            return MemoryFile(name, [source.tostring("\n", padding=False).encode()], spooler)
        if isinstance(source, WCS):
            return _file_of_wcs(name, source, spooler)
        if isinstance(source, Table):
            source = _table_hdu(name, source)
        elif isinstance(source, HealSparseMap):
            source = _healsparse_hdus(source)
        elif isinstance(source, tuple | list) and not isinstance(source, fits.HDUList):
            source = _image_hdus(name, *source)
    return file_of_hdus(name, source, spooler)


def _file_of_wcs(name: str, wcs: Any, spooler: Spooler) -> MemoryFile:
    """Return an image of the shape that a WCS states. Its pixels take no memory."""
    if wcs.pixel_shape is None:
        raise InputError(f"{name} has no shape, so the size of the image is unknown. Set its array_shape to (ny, nx).")
    primary, *tables = _wcs_hdus(wcs)
    pixels = np.broadcast_to(np.uint8(0), wcs.array_shape)
    parts = [
        fits.PrimaryHDU(pixels, primary.header).header.tostring().encode(),
        np.broadcast_to(np.uint8(0), padded(prod(pixels.shape))),
        *(part for hdu in tables for part in parts_of(hdu, 1)),
    ]
    return MemoryFile(name, parts, spooler)


def _wcs_hdus(wcs: Any) -> Any:
    """Return the header of a WCS, and the tables of its distortions."""
    with warnings.catch_warnings(action="ignore"):
        return wcs.deepcopy().to_fits(relax=True)


def _image_hdus(name: str, pixels: Any, wcs: Any) -> Any:
    primary, *tables = [fits.ImageHDU(header=wcs)] if isinstance(wcs, Header) else _wcs_hdus(wcs)
    header = (wcs if isinstance(wcs, Header) else primary.header).copy()
    stated = (wcs.array_shape or ()) if isinstance(wcs, WCS) else ()
    if pixels.ndim < 2 or pixels.shape[pixels.ndim - len(stated) :] != tuple(stated):
        raise InputError(f"{name} has shape {pixels.shape}, but its WCS is for {stated or 'two axes or more'}.")
    if pixels.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {pixels.dtype}, but an image needs booleans, integers or floats.")
    values, null = filled(pixels)
    values = values.astype({"bool": "u1", "float16": "f4"}.get(values.dtype.name, values.dtype), copy=False)
    if values.dtype.kind == "f":
        header.remove("BLANK", ignore_missing=True)
    hdu = fits.PrimaryHDU(values, header)
    if null is not None:
        hdu.header["BLANK"] = null - hdu.header.get("BZERO", 0)
    if unit := str(getattr(pixels, "unit", "")):
        hdu.header["BUNIT"] = unit
    return [hdu, *tables]


def _table_hdu(name: str, table: Any) -> Any:
    """Return a table as astropy saves it, except for what astropy would lose or confuse with the data."""
    from astropy.table import Table as PlainTable

    positions = TABLE_POSITIONS if "PIXEL" in table.colnames else ()
    columns = {key: table[key] for key in table.colnames if key not in positions}
    if left_out := [key for key, column in columns.items() if not isinstance(column, np.ndarray)]:
        emit_notes([f"Left out {short_list(left_out)} of {name}: a map cannot hold values of this type."])
    arrays, nulls = {}, {}
    for key in (key for key in columns if key not in left_out):
        values, nulls[key] = filled(columns[key])
        arrays[key] = values.astype({"int8": "i2", "float16": "f4"}.get(values.dtype.name, values.dtype), copy=False)
    if not arrays:
        raise InputError(f"{name} has no columns of values.")
    with warnings.catch_warnings(action="ignore"):
        hdu = fits.table_to_hdu(PlainTable(arrays, meta=table.meta, copy=False))
    for number, column in enumerate(hdu.columns, 1):
        given, null = columns[column.name], nulls[column.name]
        column.unit = str(getattr(given, "unit", None) or "") or None
        if null is not None:
            column.null = null - (column.bzero or 0)
        record = (getattr(getattr(given, "info", None), "meta", None) or {}).get("hpxtool", {})
        for part, stem in zip(RECORD_PARTS, TABLE_KEYWORDS, strict=True):
            if part in record and record.get("column") == column_label(column.name, given.dtype):
                hdu.header[f"{stem}{number}"] = record[part]
    return hdu


def _healsparse_hdus(sparse: Any) -> Any:
    """Return the two HDUs of a healsparse file. healsparse writes only to a path, and keeps its arrays private."""
    metadata = {key: value for key, value in (sparse.metadata or {}).items() if isinstance(value, str | int | float)}
    values = sparse._sparse_map.data_array if sparse.is_bit_packed_map else sparse._sparse_map.reshape(-1)
    own = {"NSIDE": sparse.nside_sparse, "SENTINEL": sparse._sentinel, "BITPACK": sparse.is_bit_packed_map}
    own |= {"WIDEMASK": sparse.is_wide_mask_map, "WWIDTH": sparse.wide_mask_width, "PRIMARY": sparse.primary or ""}
    with warnings.catch_warnings(action="ignore"):  # astropy warns of each long keyword
        coverage, header = (
            fits.Header(metadata | {"PIXTYPE": "HEALSPARSE"} | each)
            for each in ({"NSIDE": sparse.nside_coverage, "EXTNAME": "COV"}, own | {"EXTNAME": "SPARSE"})
        )
        hdu_class = fits.BinTableHDU if sparse.is_rec_array else fits.ImageHDU
        values = values.astype(np.int16) if values.dtype == bool else values
        return [fits.PrimaryHDU(sparse._cov_map[:], coverage), hdu_class(values, header)]
