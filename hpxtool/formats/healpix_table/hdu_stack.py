"""Joining the maps of several HDUs as the planes of one cube, along the axis `hdu`."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.errors import InputError, short_list
from hpxtool.fits.cards import COMMENTARY, Card
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.tables import COMPLEX_CODES, code_of
from hpxtool.headers.bands import Bands
from hpxtool.model.axes import Axis, planes_of
from hpxtool.model.matching import in_one_type, matching_columns
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.sky.frames import frame_title


def stack_maps(hdus: list[Hdu], maps: list[SkyMap]) -> SkyMap:
    """Return one map with the planes of all `maps`, each of which was read from one of `hdus`."""
    names = tuple(hdu.name for hdu in hdus)
    has_names = all(names) and len(set(names)) == len(names)
    numbers = np.array([hdu.number for hdu in hdus])
    axis = Axis("hdu", len(hdus), labels=names) if has_names else Axis("hdu", len(hdus), numbers)
    first = maps[0]
    titled = [replace(sky, name=f"HDU {hdu.title} of {sky.name}") for hdu, sky in zip(hdus, maps, strict=True)]
    grids = [f"nside {sky.nside} in the {frame_title(sky.frame)} frame" for sky in maps]
    for sky, grid in zip(titled, grids, strict=True):
        if grid != grids[0]:
            raise InputError(
                f"{sky.name} has {grid}, but {titled[0].name} has {grids[0]}, so they cannot be planes of one cube. "
                "Repeat --hdu to choose HDUs that agree."
            )
    matched = [matching_columns(titled[0], sky) for sky in titled]
    positions = {id(column): at for at, column in enumerate(first.columns)}
    columns = [
        column
        for planes in first.variables()
        for column in _stacked([own[positions[id(plane)]] for own in matched for plane in planes], axis)
    ]
    cards, differing = _common_cards(maps)
    bands_names = {bands.table.name for sky in maps if (bands := Bands.of(sky))}
    return replace(
        first,
        columns=columns,
        index=first.index if all(sky.index for sky in maps) else None,
        bad_data=first.bad_data if len({sky.bad_data for sky in maps}) == 1 else None,
        lists_blanks=all(sky.lists_blanks for sky in maps),
        is_multi_order=any(sky.is_multi_order for sky in maps),
        table_cards=cards,
        # The axes keep the values of the bands, whose table has no row for each HDU.
        auxiliary_tables=[table for table in first.auxiliary_tables if table.name not in bands_names],
    ).with_notes(
        *(note for sky in maps for note in sky.notes),
        f"Left out the table {short_list(sorted(bands_names))}, whose bands are now an axis." if bands_names else "",
        f"Left out the keywords that differ between the HDUs: {short_list(differing, 8)}." if differing else "",
    )


def _stacked(columns: list[Column], axis: Axis) -> Iterator[Column]:
    """Yield the planes of one variable. `columns` has its planes in the first HDU, then in the second, and so on."""
    first = columns[0]
    if first.field.code in COMPLEX_CODES:
        raise InputError(f"{first.field.name} holds complex numbers, which cannot have the axis hdu.")
    types = {(each.field.code, each.field.null, each.source.dtype, each.source.null, each.scaling) for each in columns}
    if len(types) > 1:
        # The elements of one table column must be stored alike.
        columns = in_one_type(columns)
        source, scaling = columns[0].source, columns[0].scaling
        first = replace(
            first, field=replace(first.field, code=code_of(source.dtype), scaling=scaling, null=source.null)
        )
    axes = (axis, *(first.plane.axes if first.plane else ()))
    name = first.variable if first.plane else first.name
    field = replace(first.field, name=name, width=prod(each.length for each in axes), cards=[])
    for element, (column, plane) in enumerate(zip(columns, planes_of(name, axes), strict=True)):
        yield replace(column, field=field, element=element, plane=plane)


def _common_cards(maps: list[SkyMap]) -> tuple[list[Card], list[str]]:
    """Return the first map's cards that all the maps have, and the keywords of the other cards."""
    headers = [{(card.keyword, card.value) for card in sky.table_cards} for sky in maps]
    common = set.intersection(*headers)
    unreported = (*COMMENTARY, "EXTNAME", "EXTVER", "BANDSHDU", "ORDERING")
    differing = sorted({keyword for keyword, _ in set.union(*headers) - common if keyword not in unreported})
    cards = [
        card for card in maps[0].table_cards if (card.keyword, card.value) in common and card.keyword != "BANDSHDU"
    ]
    return cards, differing
