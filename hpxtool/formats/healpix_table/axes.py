"""Read and write the non-sky axes of a FITS map, such as energy or frequency.

An axis comes from a table of energy bands, from a spectral WCS, or from keywords that hpxtool wrote: HPXSn lists the
axes of column n as `number:length` pairs, and HPXGn names the variable that the column is part of.
"""

import re
from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import COMPLEX_CODES
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.headers.axis_cards import read_axis
from hpxtool.headers.axis_records import axis_table, described_axis, description_cards, is_axis_table, read_axis_table
from hpxtool.headers.axis_types import SPECTRAL_TYPES, TIME_SCALES
from hpxtool.headers.bands import Bands, cube_name, is_channel
from hpxtool.model.axes import Axis, Plane, planes_of
from hpxtool.model.skymap import AuxiliaryTable, Column, Field, SkyMap, element_name

AXIS_KEYWORD = re.compile(r"HPX(S|G|A|AU|AD|AT|AN|KD|RL|WN|AB)\d+")
"""The keywords in which hpxtool records the axes of a table, and the meaning of a column."""

_AXIS_LIST = re.compile(r"\d{1,3}:\d{1,9}(,\d{1,3}:\d{1,9})*")
_WCS_KEYWORD = re.compile(r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CNAME)\d|(PC|CD)\d_\d|1(CTYP|CUNI|CRPX|CRVL|CDLT)\d+")
_NOT_ALONG_VECTOR = re.compile(r"RA|DEC|.LON|.LAT|..LN|..LT|STOKES|COMPLEX|(HEAL)?PIX.*|LINEAR|COLUMN|INDEX.*")
_COLUMN_TO_IMAGE_WCS = {"CTYP": "CTYPE", "CUNI": "CUNIT", "CRPX": "CRPIX", "CRVL": "CRVAL", "CDLT": "CDELT"}

NumberedField = tuple[int, Field]
"""The number of a table column, counted from 1, and its declaration."""


# Reading


def find_planes(header: MapHeader, elements: list[NumberedField]) -> dict[int, Plane]:
    """Return the plane of each element that lies on an axis, keyed by its position in `elements`.

    `elements` has one item for each value per pixel, so a vector column appears several times.
    """
    planes = _channel_planes(header, elements) | _recorded_planes(header, elements)
    vector_columns: dict[int, list[int]] = {}
    for position, (number, field) in enumerate(elements):
        if field.width > 1 and field.code not in COMPLEX_CODES and position not in planes:
            vector_columns.setdefault(number, []).append(position)
    axes_by_length: dict[int, tuple[Axis, ...]] = {}
    for number, positions in vector_columns.items():
        _, field = elements[positions[0]]
        if field.width not in axes_by_length:
            if header.bands and header.bands.count == field.width:
                axes_by_length[field.width] = header.bands.axes
            else:
                axis = _wcs_axis(header.keywords, number, field.width) or Axis("element", field.width)
                axes_by_length[field.width] = (axis,)
        variable = element_name(replace(field, width=1), 0)
        planes |= zip(positions, planes_of(variable, axes_by_length[field.width]), strict=True)
    return planes


def _channel_planes(header: MapHeader, elements: list[NumberedField]) -> dict[int, Plane]:
    """Return the planes of a gamma-ray cube, which has one column for each energy band."""
    names = {
        position: field.name
        for position, (_, field) in enumerate(elements)
        if field.width == 1 and is_channel(field.name)
    }
    variable = cube_name(header.hdu.keywords)
    if header.bands:
        return dict(zip(names, header.bands.planes(variable, list(names.values())) or [], strict=False))
    if header.keywords.word("INDXSCHM") == "SPARSE":
        return dict(zip(names, planes_of(variable, (Axis("channel", len(names)),)), strict=True))
    return {}


def _recorded_planes(header: MapHeader, elements: list[NumberedField]) -> dict[int, Plane]:
    """Return the planes that the keywords HPXSn and HPXGn describe."""
    keywords = header.hdu.keywords
    variables: dict[tuple[str, str], list[int]] = {}
    for position, (number, _) in enumerate(elements):
        if _AXIS_LIST.fullmatch(axis_list := keywords.text(f"HPXS{number}")):
            variables.setdefault((keywords.text(f"HPXG{number}"), axis_list), []).append(position)
    if not variables:
        return {}
    axes = dict(read_axis_table(table) for table in header.auxiliary_tables if is_axis_table(table.keywords))
    planes: dict[int, Plane] = {}
    for (variable, axis_list), positions in variables.items():
        pairs = [(int(number), int(length)) for number, length in (pair.split(":") for pair in axis_list.split(","))]
        for number, length in pairs:
            if number not in axes:
                axes[number] = described_axis(keywords, number, length, None, None)
        # If another program has removed columns or rows, the keywords no longer say which plane is which.
        has_all_columns = len(positions) == prod(length for _, length in pairs)
        if has_all_columns and all(axes[number].length == length for number, length in pairs):
            planes |= zip(positions, planes_of(variable, tuple(axes[number] for number, _ in pairs)), strict=True)
    return planes


def _wcs_axis(header_keywords: Keywords, column_number: int, length: int) -> Axis | None:
    """Return the axis that the header's WCS gives to a vector column."""
    # A column's own WCS is spelt 1CTYPn. Many programs write the WCS of the cube that the spectra came from instead.
    column_cards = [
        card.renamed(f"{image_stem}1")
        for card in header_keywords.cards
        for column_stem, image_stem in _COLUMN_TO_IMAGE_WCS.items()
        if card.keyword == f"1{column_stem}{column_number}"
    ]
    keywords = Keywords(header_keywords.owner, column_cards, header_keywords)
    number = _vector_axis_number(keywords)
    return None if number is None else read_axis(keywords, number, length)


def _vector_axis_number(keywords: Keywords) -> int | None:
    """Return the number of the spectral or time axis, or else of the only other axis that has values."""
    types = {number: keywords.word(f"CTYPE{number}").split("-")[0] for number in range(1, 5)}
    if known := [number for number, name in types.items() if name in (*SPECTRAL_TYPES, *TIME_SCALES, "FELO")]:
        return known[0]
    others = [
        number
        for number, name in types.items()
        if name and not _NOT_ALONG_VECTOR.fullmatch(name) and f"CRVAL{number}" in keywords
    ]
    return others[0] if len(others) == 1 else None


# Writing. In these functions, `first_planes` holds the first plane of each value column of one table, and
# `first_number` is the column number of the first of them.


def record_axes(sky: SkyMap, first_planes: list[Column], first_number: int) -> tuple[list[Card], list[AuxiliaryTable]]:
    """Return the cards and tables from which `find_planes` can restore the axes."""
    bands = Bands.of(sky)
    axis_numbers: dict[Axis, int] = {}
    cards = []
    for number, column in enumerate(first_planes, first_number):
        axes = column.plane.axes if column.plane else ()
        is_plain_vector = len(axes) == 1 and axes[0].name == "element" and not axes[0].is_described
        if not axes or is_plain_vector or (bands and bands.rows_of([column])):
            continue
        for axis in axes:
            axis_numbers.setdefault(axis, len(axis_numbers) + 1)
        axis_list = ",".join(f"{axis_numbers[axis]}:{axis.length}" for axis in axes)
        cards.append(make_card(f"HPXS{number}", axis_list, "its axes: number and length"))
        cards.append(make_card(f"HPXG{number}", column.variable, "the variable that it belongs to"))
    tables = []
    for axis, number in axis_numbers.items():
        if axis.values is None:
            cards += description_cards(axis, number)
        else:
            tables.append(axis_table(axis, number))
    return cards, tables


def update_vector_wcs(cards: list[Card], first_planes: list[Column], first_number: int) -> list[Card]:
    """Update the input's WCS of a vector column after planes were selected, or else remove it."""
    for number, column in enumerate(first_planes, first_number):
        axis = column.plane.axes[-1] if column.plane else None
        if axis is None or axis.values is None or "CTYPE" not in axis.attributes or _gives_values(cards, number, axis):
            continue
        # If the planes are consecutive, only the reference value changes.
        axis_number = _vector_axis_number(Keywords("The map", cards))
        references = (f"1CRVL{number}", f"CRVAL{axis_number}")
        shift = axis.first * axis.attributes.get("CDELT", 0)
        cards = [
            make_card(card.keyword, float(card.value + shift), card.comment)
            if card.keyword in references and isinstance(card.value, int | float)
            else card
            for card in cards
        ]
        if not _gives_values(cards, number, axis):
            return [card for card in cards if not _WCS_KEYWORD.fullmatch(card.keyword)]
    return cards


def _gives_values(cards: list[Card], column_number: int, axis: Axis) -> bool:
    """Return whether the header's WCS, if it has one, agrees with an axis."""
    declared = _wcs_axis(Keywords("The map", cards), column_number, axis.length)
    if declared is None or declared.values is None or axis.values is None:
        return True
    return np.allclose(declared.values, axis.values, 1e-12, 1e-12 * np.abs(axis.values).max())
