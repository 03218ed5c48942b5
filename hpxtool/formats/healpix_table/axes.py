"""The axes of a FITS map: from a bands table, a spectral WCS, or the records of a table that we wrote."""

import re
from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import COMPLEX_CODES
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.headers.axis_cards import SPECTRAL_TYPES, TIME_SCALES, read_axis
from hpxtool.headers.axis_records import axis_table, described_axis, description_cards, is_axis_table, read_axis_table
from hpxtool.headers.bands import Bands, cube_name, is_channel
from hpxtool.model.skymap import AuxiliaryTable, Axis, Column, Field, Plane, SkyMap, element_name, planes_of

AXIS_RECORD = re.compile(r"HPX(S|G|A|AU|AD|AT)\d+")

_AXIS_WCS = re.compile(r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CNAME)\d|(PC|CD)\d_\d|1(CTYP|CUNI|CRPX|CRVL|CDLT)\d+")
_VECTOR_WCS = {"CTYP": "CTYPE", "CUNI": "CUNIT", "CRPX": "CRPIX", "CRVL": "CRVAL", "CDLT": "CDELT"}

Element = tuple[int, Field, int]
"""A column's number, its field, and which of its values per pixel this is."""


def find_planes(header: MapHeader, elements: list[Element]) -> dict[int, Plane]:
    """The plane of each element that is one, by its place in the list."""
    planes = _channels(header, elements) | _recorded(header, elements)
    vectors: dict[int, list[int]] = {}
    for at, (number, field, _) in enumerate(elements):
        if field.width > 1 and field.code not in COMPLEX_CODES and at not in planes:
            vectors.setdefault(number, []).append(at)
    axes: dict[int, tuple[Axis, ...]] = {}
    for number, places in vectors.items():
        field = elements[places[0]][1]
        if field.width not in axes:
            axes[field.width] = _vector_axes(header, number, field.width)
        planes |= zip(places, planes_of(element_name(replace(field, width=1), 0), axes[field.width]), strict=True)
    return planes


def axis_records(sky: SkyMap, firsts: list[Column], start: int) -> tuple[list[Card], list[AuxiliaryTable]]:
    """What brings the axes back. `firsts` has the first plane of each column of a table, numbered from `start`."""
    bands = Bands.of(sky)
    numbers: dict[Axis, int] = {}
    cards = []
    for number, column in enumerate(firsts, start):
        axes = column.plane.axes if column.plane else ()
        is_bare = [(axis.name, axis.values is None) for axis in axes] in ([], [("element", True)])
        if not is_bare and not (bands and bands.rows_of([column])):
            shape = ",".join(f"{numbers.setdefault(axis, len(numbers) + 1)}:{axis.length}" for axis in axes)
            cards.append(make_card(f"HPXS{number}", shape, "its axes: number and length"))
            cards.append(make_card(f"HPXG{number}", column.variable, "the variable that it belongs to"))
    cards += [
        card for axis, number in numbers.items() if axis.values is None for card in description_cards(axis, number)
    ]
    return cards, [axis_table(axis, number) for axis, number in numbers.items() if axis.values is not None]


def without_stale_wcs(cards: list[Card], firsts: list[Column], start: int) -> list[Card]:
    """The WCS that a stack of maps came with no longer holds once its planes were cut or reordered."""
    for number, plane in enumerate((column.plane for column in firsts), start):
        if plane and (axis := plane.axes[-1]).values is not None and "CTYPE" in axis.attributes:
            stated = _wcs_axis(Keywords("The map", cards), number, axis.length)
            if stated and stated.values is not None and not np.allclose(stated.values, axis.values, 1e-12, 0):
                return [card for card in cards if not _AXIS_WCS.fullmatch(card.keyword)]
    return cards


def _channels(header: MapHeader, elements: list[Element]) -> dict[int, Plane]:
    places = [at for at, (_, field, _) in enumerate(elements) if field.width == 1 and is_channel(field.name)]
    names, variable = [elements[at][1].name for at in places], cube_name(header.hdu.keywords)
    if header.bands:
        return dict(zip(places, header.bands.planes(variable, names) or [], strict=False))
    is_sparse = header.keywords.word("INDXSCHM") == "SPARSE"
    return dict(zip(places, planes_of(variable, (Axis("channel", len(names)),)) * is_sparse, strict=False))


def _recorded(header: MapHeader, elements: list[Element]) -> dict[int, Plane]:
    keywords = header.hdu.keywords
    variables: dict[tuple[str, str], list[int]] = {}
    for at, (number, _, _) in enumerate(elements):
        if re.fullmatch(r"(\d{1,3}:\d{1,9},)+", (shape := keywords.text(f"HPXS{number}")) + ","):
            variables.setdefault((keywords.text(f"HPXG{number}"), shape), []).append(at)
    axes = dict(read_axis_table(each) for each in header.companions if variables and is_axis_table(each.keywords))
    planes: dict[int, Plane] = {}
    for (variable, shape), places in variables.items():
        pairs = [(int(pair.split(":")[0]), int(pair.split(":")[1])) for pair in shape.split(",")]
        for number, length in pairs:
            if number not in axes:
                axes[number] = described_axis(keywords, number, length, None, None)
        # If columns or rows were removed since, the records no longer say which is which.
        if len(places) == prod(length for _, length in pairs) and all(
            axes[each].length == length for each, length in pairs
        ):
            planes |= zip(places, planes_of(variable, tuple(axes[number] for number, _ in pairs)), strict=True)
    return planes


def _vector_axes(header: MapHeader, number: int, length: int) -> tuple[Axis, ...]:
    if header.bands and header.bands.count == length:
        return header.bands.axes
    return (_wcs_axis(header.keywords, number, length) or Axis("element", length),)


def _wcs_axis(stated: Keywords, number: int, length: int) -> Axis | None:
    # A column's own WCS is spelt 1CTYPn. Many writers give that of the cube that the spectra came from.
    own = [
        card.renamed(f"{plain}1")
        for card in stated.cards
        for short, plain in _VECTOR_WCS.items()
        if card.keyword == f"1{short}{number}"
    ]
    keywords = Keywords(stated.owner, own, stated)
    for axis in range(1, 5):
        stem = keywords.word(f"CTYPE{axis}").split("-")[0]
        if stem in SPECTRAL_TYPES or stem in TIME_SCALES or stem == "FELO":
            return read_axis(keywords, axis, length)
    return None
