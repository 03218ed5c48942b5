"""FITS images: which columns share an HDU, and what each header says."""

import re
from collections import Counter
from dataclasses import replace

from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.pixels import bitpix_of
from hpxtool.geometry.layouts import Panel
from hpxtool.headers.frames import system_cards
from hpxtool.headers.records import column_record_cards, map_record_cards
from hpxtool.headers.structure import name_cards, structure_cards, user_luggage, value_cards
from hpxtool.headers.travel import Luggage, pack
from hpxtool.headers.wcs import counting_axis_cards, panel_cards
from hpxtool.sources.skymap import Column, SkyMap
from hpxtool.writing.canvas import Canvas
from hpxtool.writing.companions import plan_companion
from hpxtool.writing.pipeline import Plan

_STOKES_NAME = re.compile(r"(?:STOKES[_ ]?)?([IQUVT])(?:[_ -]?(?:STOKES|POLARI[SZ]ATION|POL))?|(T)EMPERATURE")
_STOKES_CODES = {"I": 1, "T": 1, "Q": 2, "U": 3, "V": 4}

# The columns of one HDU, by their position in the map.
Group = dict[int, Column]


def plan_images(sky: SkyMap, canvas: Canvas, *, cube: bool = False) -> tuple[Plan, list[str]]:
    """The plan and its notes: one HDU for each column, or for each type of column. Several panels become a stack."""
    plans = []
    names: Counter[str] = Counter()
    for group in drawable_groups(sky, canvas, cube=cube):
        cards = image_cards(sky, canvas, group, names, cube=cube)
        plans.append(Plan.of_hdu(cards, *(plan for column in group.values() for plan in canvas.plans(column))))
    plans += map(plan_companion, sky.companions)
    # Picking a column out from between others takes longer than writing it.
    shares_rows = len(sky.columns) > 1 and not canvas.painters(sky.columns[0])[0].takes_short_steps
    types = {column.type_name for column in sky.columns}
    notes = [f"The columns have {len(types)} types, so each type has a cube of its own."] * (cube and len(types) > 1)
    return replace(Plan.joined(plans), workers=2 if shares_rows else 1), notes


def plan_extensions(sky: SkyMap, canvas: Canvas) -> tuple[Plan, list[str]]:
    """An empty primary HDU, then each face of each column as an image of its own."""
    plans = [Plan.of_hdu(structure_cards(8, (), is_primary=True) + pack(user_luggage(sky)))]
    names: Counter[str] = Counter()
    for group in drawable_groups(sky, canvas, cube=False):
        (column,) = group.values()
        for number, (panel, plan) in enumerate(zip(canvas.panels, canvas.plans(column), strict=True)):
            cards = [
                *structure_cards(bitpix_of(column.source.dtype), panel.window.shape[::-1], is_primary=False),
                *name_cards(column.name, names, f"_FACE{number}"),
                *value_cards([column]),
                *panel_cards(panel, sky.frame, centred=panel.chart.doubled),
                *_record_cards(sky, canvas, group),
                *pack(_column_luggage(group)),
            ]
            plans.append(Plan.of_hdu(cards, plan))
    return Plan.joined([*plans, *map(plan_companion, sky.companions)]), []


def drawable_groups(sky: SkyMap, canvas: Canvas, *, cube: bool) -> list[Group]:
    groups: dict[object, Group] = {}
    for position, column in enumerate(sky.columns, 1):
        kind = (column.field.code == "L", column.source.dtype, column.scaling) if cube else position
        groups.setdefault(kind, {})[position] = column
    return [dict(zip(group, canvas.drawable(list(group.values())), strict=True)) for group in groups.values()]


def image_cards(sky: SkyMap, canvas: Canvas, group: Group, names: Counter[str], *, cube: bool = False) -> list[Card]:
    """`names` counts the HDUs of each name so far. If there is none, this is the primary HDU."""
    columns, panels, is_primary = list(group.values()), canvas.panels, not names
    axes = panels[0].window.shape[::-1] + ((len(panels),) if len(panels) > 1 else (len(columns),) if cube else ())
    return [
        *structure_cards(bitpix_of(columns[0].source.dtype), axes, is_primary=is_primary),
        *name_cards("CUBE" if len(columns) > 1 else columns[0].name, names),
        *value_cards(columns),
        *_coordinate_cards(sky, panels),
        *(_plane_axis_cards(columns) if cube else []),
        *_record_cards(sky, canvas, group),
        *pack(_column_luggage(group) | (user_luggage(sky) if is_primary else {})),
    ]


def _column_luggage(group: Group) -> Luggage:
    return {f"COLUMN {number}": column.field.cards for number, column in enumerate(group.values(), 1)}


def _coordinate_cards(sky: SkyMap, panels: list[Panel]) -> list[Card]:
    if len(panels) == 1:
        return panel_cards(panels[0], sky.frame)
    if len(panels) == 12:
        # Named CUBEFACE, this axis would make wcslib apply the offsets of six faces.
        axes = [counting_axis_cards(axis, name, 0) for axis, name in enumerate(("COLUMN", "ROW", "FACET"), 1)]
        return [card for cards in axes for card in cards] + system_cards(sky.frame)
    cards = panel_cards(panels[1], sky.frame) + counting_axis_cards(3, "CUBEFACE", 0)
    for key, pole, plane in (("N", "north", 0), ("S", "south", 5)):
        cards.append(make_card(f"WCSNAME{key}", f"{pole} face, plane {plane} only"))
        cards += panel_cards(panels[plane], sky.frame, key=key) + counting_axis_cards(3, "PLANE", 0, key=key)
    return cards


def _plane_axis_cards(columns: list[Column]) -> list[Card]:
    matches = [_STOKES_NAME.fullmatch(column.name.upper()) for column in columns]
    codes = [_STOKES_CODES[match[1] or match[2]] for match in matches if match]
    if len(codes) == len(columns) > 1 and codes == list(range(codes[0], codes[0] + len(codes))):
        return counting_axis_cards(3, "STOKES", codes[0])
    return counting_axis_cards(3, "COLUMN", 1)


def _record_cards(sky: SkyMap, canvas: Canvas, group: Group) -> list[Card]:
    chart = canvas.panels[0].chart
    cards = map_record_cards(sky, chart if len(canvas.panels) == 1 else None)
    if chart.doubled:
        cards.append(make_card("HPXFILL", canvas.fill_for(next(iter(group.values()))), "value at the pixel corners"))
    for number, (position, column) in enumerate(group.items(), 1):
        cards += column_record_cards(sky, number, column, position)
    return cards
