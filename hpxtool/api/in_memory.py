"""Converting between maps and images in memory, for notebooks."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike, NDArray

from hpxtool.api.checks import check_arguments
from hpxtool.api.faces import as_array
from hpxtool.choices import Center, Facet4, Fill, FrameName, LayoutName, Ordering
from hpxtool.errors import InputError, OptionError, emit_notes
from hpxtool.fits.cards import CARD_SIZE, Card, format_header, make_card, parse_cards
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import code_of
from hpxtool.formats.healpix_table.column_types import TableColumn, table_columns
from hpxtool.formats.hpx_image.column_planes import ImageHdu
from hpxtool.formats.hpx_image.image_grid import read_image_grid
from hpxtool.formats.hpx_image.reader import assemble_map, warn_of_disagreements
from hpxtool.formats.hpx_image.writer import image_cards
from hpxtool.geometry.facets import check_ordering, nside_of, pixel_count
from hpxtool.headers.frames import described_frame
from hpxtool.io.long_arrays import MemoryArray, TranslatedArray
from hpxtool.model.blanks import LOGICAL_NULL, UNSEEN, image_to_table, table_to_image, unused_value
from hpxtool.model.converted import as_physical
from hpxtool.model.full_sky import full_sky_source
from hpxtool.model.skymap import Column, Field, Scaling, SkyMap
from hpxtool.sky.cutouts import LayoutSettings
from hpxtool.steps.columns import with_meanings
from hpxtool.types import Array
from hpxtool.writing.canvas import Canvas
from hpxtool.writing.plans import PART_BYTES
from hpxtool.writing.table_order import full_sky_parts


@check_arguments
def map_to_image(
    values: ArrayLike,
    *,
    ordering: Ordering,
    frame: FrameName | None = None,
    layout: LayoutName | None = None,
    center: Center | None = None,
    facet4: Facet4 | None = None,
    fill: Fill | None = None,
) -> tuple[NDArray[Any], fits.Header]:
    """Convert a full-sky map to an image and its FITS header, in memory.

    Parameters
    ----------
    values : array_like
        The ``12 * nside**2`` values of the map. UNSEEN and masked values become blanks.
    ordering : {"ring", "nested"}
        The ordering of the map.
    frame : {"galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4", "earth"}, optional
        The frame of the map, which names the axes of the image.

    Returns
    -------
    image : numpy.ndarray
        A blank is NaN or, in an integer image, the header's BLANK plus BZERO.
    header : astropy.io.fits.Header
        The header, ready for ``fits.PrimaryHDU(image, header)``.

    Examples
    --------
    >>> image, header = hpxtool.map_to_image(np.arange(192.0), ordering="ring", frame="galactic")
    >>> image.shape, header["CTYPE1"]
    ((20, 20), 'GLON-HPX')
    """
    layout_settings = LayoutSettings(layout, center, facet4, fill)
    array = as_array(values)
    nside = nside_of(array.size)
    if array.ndim != 1 or nside is None:
        raise InputError(f"The map has shape {array.shape}, but must be one row of 12 nside^2 values.")
    check_ordering("The map", nside, ordering)
    stored, scaling, null = _stored(array)
    pixels = MemoryArray(stored)
    code = "L" if array.dtype == bool else code_of(pixels.dtype)
    decoded = TranslatedArray(pixels, table_to_image(pixels.dtype)) if stored.dtype.kind == "f" else pixels
    field = Field("VALUE", code, unit=str(getattr(array, "unit", "")), scaling=scaling)
    column = Column(field, full_sky_source(nside, ordering, decoded, null), scaling)
    sky = SkyMap("The map", "array", nside, ordering, described_frame(frame, Keywords("", [])), [column])

    sky = with_meanings(sky)
    canvas = Canvas([layout_settings.panel(sky)], fill)
    (column,) = canvas.with_common_type(sky.columns)
    header = fits.Header.fromstring(format_header(image_cards(sky, canvas, {1: column}, Counter())))
    dtype = np.dtype("uint8" if column.type_name == "bool" else column.type_name)
    if column.scaling and dtype.kind == "f":
        # A type that was widened for its BLANK needs no offset.
        dtype = column.source.dtype.newbyteorder("=")
        header["BLANK"] = int(column.source.blank + column.scaling.zero)
        del header["BSCALE"], header["BZERO"]
    (painter,) = replace(canvas, fill=canvas.fill_for(column)).painters(as_physical(column, dtype))
    return painter.paint(painter.panel.window), header


@check_arguments
def image_to_map(image: ArrayLike, header: fits.Header, *, ordering: Ordering, trust_wcs: bool = False) -> NDArray[Any]:
    """Convert an image on a HEALPix grid to a full-sky map, in memory.

    Parameters
    ----------
    image : array_like
        The pixels, as astropy reads them.
    header : astropy.io.fits.Header
        The header of the image.
    ordering : {"ring", "nested"}
        The ordering of the result.

    Returns
    -------
    numpy.ndarray
        The map, or one row for each column if there are several. Blank floats are UNSEEN. Integers with blanks are
        returned as a masked array.

    Examples
    --------
    >>> image, header = hpxtool.map_to_image(np.arange(192.0), ordering="ring")
    >>> hpxtool.image_to_map(2 * image, header, ordering="ring")[:3].tolist()
    [0.0, 2.0, 4.0]
    """
    if not isinstance(header, fits.Header):
        raise OptionError(f"header is a {type(header).__name__}, but must be an astropy.io.fits.Header.")
    array = as_array(image)
    if array.ndim < 2 or not array.size:
        raise InputError(f"The image has shape {array.shape}, but must have two axes or more.")
    stored, scaling, null = _stored(array)
    keywords = _keywords(header, scaling, null, is_integer=stored.dtype.kind != "f")
    grid = read_image_grid(keywords, array.shape[::-1], trust_wcs=trust_wcs)
    check_ordering("The image", grid.nside, ordering)
    planes = stored.reshape(-1, prod(array.shape[-2:]))
    sky = assemble_map([ImageHdu(grid, "", [MemoryArray(plane) for plane in planes])], [], ordering)
    notes = list(sky.notes)
    maps = [each for column in table_columns(sky.columns, pixel_count(sky.nside), notes) for each in _maps(sky, column)]
    emit_notes(notes)
    warn_of_disagreements(sky)
    stack = np.ma.stack if any(map(np.ma.isMaskedArray, maps)) else np.stack
    return maps[0] if len(maps) == 1 else stack(maps)


def _stored(array: Array) -> tuple[Array, Scaling, int | None]:
    """Return the values as FITS would store them, with the scaling and the null value that they need."""
    values, mask = np.asarray(np.ma.getdata(array)), np.ma.getmaskarray(array)
    kind, size = values.dtype.kind, values.dtype.itemsize
    if kind not in "biuf" or (kind == "f" and size not in (4, 8)):
        raise InputError(f"The values are {values.dtype}, but must be booleans, integers, float32 or float64.")
    if kind == "f":
        return np.where(mask, values.dtype.type(UNSEEN), values) if mask.any() else values, Scaling(), None
    if kind == "b":
        return np.where(mask, np.uint8(LOGICAL_NULL), values), Scaling(), LOGICAL_NULL
    scaling = Scaling()
    if (kind == "u") != (size == 1):
        scaling = Scaling(1, -128 if size == 1 else 1 << 8 * size - 1)
        values = Scaling(1, -scaling.zero).apply_exactly(values).astype("u1" if size == 1 else f"i{size}")
    if not mask.any():
        return values, scaling, None
    dtype, null = unused_value(values.dtype, lambda: [values[~mask]], scaling)
    return np.where(mask, dtype.type(null), values.astype(dtype)), scaling, null


def _keywords(header: fits.Header, scaling: Scaling, null: int | None, *, is_integer: bool) -> Keywords:
    """Return the keywords with the scaling of `_stored`, since astropy has already applied the file's scaling."""
    text = header.tostring(endcard=False, padding=False).encode()
    given = Keywords("The image", parse_cards(text[at : at + CARD_SIZE] for at in range(0, len(text), CARD_SIZE))[0])
    cards: list[Card] = [card for card in given.cards if card.keyword not in ("BSCALE", "BZERO", "BLANK")]
    cards.append(make_card("BZERO", scaling.zero))
    if is_integer and null is None and (blank := given.integer("BLANK")) is not None:
        null = int(blank + given.real("BZERO", 0) - scaling.zero)
    return Keywords(given.owner, cards + ([] if null is None else [make_card("BLANK", null)]))


def _maps(sky: SkyMap, column: TableColumn) -> Iterator[Array]:
    field = column.field
    for source in column.sources:
        parts = full_sky_parts(sky.nside, sky.ordering, PART_BYTES // source.dtype.itemsize)
        values = np.concatenate([read(source) for read in parts], dtype=source.dtype)
        dtype = np.dtype(field.type_name)
        if source.dtype.kind == "f":
            image_to_table(source.dtype, sky.bad_data)(values)
            yield values.astype(dtype)
            continue
        result, has_data = field.scaling.apply_exactly(values).astype(dtype), source.has_data(values)
        yield result if has_data.all() else np.ma.array(result, mask=~has_data)
