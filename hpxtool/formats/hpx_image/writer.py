"""Writing a map as FITS images: which columns share an HDU, and the header of each HDU."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from math import pi, prod

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, make_card
from hpxtool.formats.hpx_image.check_pixels import CheckPixelFinder
from hpxtool.formats.hpx_image.notes import notes_on_sums
from hpxtool.geometry.facets import pixel_count
from hpxtool.geometry.layouts import Panel
from hpxtool.headers.axis_cards import AxisWcs, cube_axis_cards, cube_wcs
from hpxtool.headers.axis_records import axis_record_cards, axis_table
from hpxtool.headers.check_record import CheckRecord
from hpxtool.headers.dates import missing_date_cards
from hpxtool.headers.frames import system_cards
from hpxtool.headers.hpx_wcs import panel_cards
from hpxtool.headers.image_cards import ImageHeaderBuilder
from hpxtool.headers.records import column_record_cards, map_record_cards
from hpxtool.headers.stokes import column_axis, convention_cards, stokes_axis_note
from hpxtool.limits import MAX_FITS_AXES, MAX_IMAGE_PLANES
from hpxtool.model.axes import Axis
from hpxtool.model.skymap import Column, SkyFrame, SkyMap
from hpxtool.writing.canvas import Canvas
from hpxtool.writing.plans import Plan, plan_auxiliary_table

# The columns of one HDU, keyed by their position in the map, counted from 1.
Members = dict[int, Column]
_Panels = tuple[Panel, ...]


@dataclass(frozen=True)
class HduColumns:
    """The columns that one image HDU holds."""

    members: Members
    is_cube: bool = False
    axes: tuple[Axis, ...] = ()
    """The WCS axes of the cube, if it holds exactly one variable."""

    @property
    def columns(self) -> list[Column]:
        return list(self.members.values())

    @property
    def name(self) -> str:
        first = next(iter(self.members.values()))
        return first.variable if self.axes else "CUBE" if len(self.members) > 1 else first.name


def columns_by_hdu(sky: SkyMap, *, cube: bool) -> list[HduColumns]:
    """Group the columns into HDUs. Without `cube`, each column has its own.

    With `cube`, each variable whose axes have values is one cube, and the other columns form one cube for each type.
    """
    members = dict(enumerate(sky.columns, 1))
    if not cube:
        return [HduColumns({position: column}) for position, column in members.items()]
    variables: dict[tuple[str, tuple[Axis, ...]], Members] = {}
    for position, column in members.items():
        if column.plane and any(axis.values is not None for axis in column.plane.axes):
            variables.setdefault((column.plane.variable, column.plane.axes), {})[position] = column
    groups = []
    for (_, axes), own in variables.items():
        # A cube needs all the planes of its axes, in order, and in one type.
        indices = [column.plane.flat_index for column in own.values() if column.plane]
        if indices == list(range(prod(axis.length for axis in axes))) and len(set(map(_type_of, own.values()))) == 1:
            groups.append(HduColumns(own, True, axes))
    in_cubes = {position for group in groups for position in group.members}
    by_type: dict[object, Members] = {}
    for position, column in members.items():
        if position not in in_cubes:
            by_type.setdefault(_type_of(column), {})[position] = column
    return sorted(groups + [HduColumns(own, True) for own in by_type.values()], key=lambda group: min(group.members))


def _type_of(column: Column) -> object:
    return column.field.code == "L", column.source.dtype, column.scaling


def plan_images(sky: SkyMap, canvas: Canvas, *, cube: bool = False) -> tuple[Plan, list[str]]:
    """Return the plan and the notes for a file with an HDU for each column or cube. Several panels become a stack."""
    headers, groups = _Headers(sky, canvas), _drawable_groups(sky, canvas, cube=cube)
    plans = [
        Plan.of_hdu(headers.image(group), *(plan for column in group.columns for plan in canvas.plans(column)))
        for group in groups
    ]
    cubes = [group for group in groups if group.is_cube]
    cube_axes = dict.fromkeys(
        axis for group in cubes for each in group.columns if each.plane for axis in each.plane.axes
    )
    tables = [axis_table(axis, headers.axis_numbers[axis]) for axis in cube_axes if axis.values is not None]
    plans += map(plan_auxiliary_table, [*sky.auxiliary_tables, *tables])
    # Extracting a column from the rows of a table takes longer than writing it, so a second thread helps.
    shares_rows = len(sky.columns) > 1 and not canvas.painters(sky.columns[0])[0].works_ring_by_ring
    by_type = [group.columns for group in cubes if not group.axes]
    types = {column.type_name for columns in by_type for column in columns}
    notes = [f"The columns have {len(types)} types, so each type has a cube of its own."] if len(types) > 1 else []
    notes += [note for columns in by_type if (note := stokes_axis_note(sky, columns))]
    return replace(Plan.joined(plans), workers=2 if shares_rows else 1), notes + notes_on_sums(sky, canvas)


def plan_extensions(sky: SkyMap, canvas: Canvas) -> tuple[Plan, list[str]]:
    """Return the plan and the notes for a file with an extension for each face of each column."""
    headers = _Headers(sky, canvas)
    plans = [Plan.of_hdu(headers.builder.empty_primary())]
    for group in _drawable_groups(sky, canvas, cube=False):
        plans += (Plan.of_hdu(headers.face(group, at), plan) for at, plan in enumerate(canvas.plans(group.columns[0])))
    return Plan.joined([*plans, *map(plan_auxiliary_table, sky.auxiliary_tables)]), notes_on_sums(sky, canvas)


def image_cards(sky: SkyMap, canvas: Canvas, members: Members, names: Counter[str]) -> list[Card]:
    """Return the header for one column from `Canvas.with_common_type`. `names` counts the EXTNAMEs so far."""
    return _Headers(sky, canvas, names).image(HduColumns(members))


def _drawable_groups(sky: SkyMap, canvas: Canvas, *, cube: bool) -> list[HduColumns]:
    groups = columns_by_hdu(sky, cube=cube)
    if (max_planes := max(len(group.members) for group in groups)) > MAX_IMAGE_PLANES or len(sky.axes) > MAX_FITS_AXES:
        raise InputError(
            f"{sky.name} has {len(sky.axes)} axes and up to {max_planes:,} planes for a cube, but the limits are "
            f"{MAX_FITS_AXES} and {MAX_IMAGE_PLANES:,}. Choose some with --select or --column."
        )
    return [
        replace(group, members=dict(zip(group.members, canvas.with_common_type(group.columns), strict=True)))
        for group in groups
    ]


class _Headers:
    """Builds the headers of one file, in file order."""

    def __init__(self, sky: SkyMap, canvas: Canvas, names: Counter[str] | None = None) -> None:
        self._sky = sky
        self._canvas = canvas
        self._finders: dict[_Panels, CheckPixelFinder] = {}
        self.builder = ImageHeaderBuilder(sky, names)
        self.axis_numbers = {axis: number for number, axis in enumerate(sky.axes, 1)}

    def image(self, group: HduColumns) -> list[Card]:
        panels, columns, is_primary = tuple(self._canvas.panels), group.columns, self.builder.next_is_primary
        cards = list(_coordinate_cards(self._sky.frame, panels))
        lengths, axes = [], []
        if len(panels) > 1:
            lengths, axes = [len(panels)], [AxisWcs("FACET" if len(panels) == 12 else "CUBEFACE")]
        elif group.axes:
            lengths, axes = [axis.length for axis in reversed(group.axes)], cube_wcs(group.axes)
            cards += cube_axis_cards(group.axes)
            existing = [*cards, *self._sky.table_cards, *self._sky.primary_cards] if is_primary else cards
            cards += missing_date_cards(existing)
        elif group.is_cube:
            lengths, axes = [len(columns)], [column_axis([column.name for column in columns])]
            cards += axes[0].cards(3)
        return self._header(group, "", panels, cards, axes, lengths)

    def face(self, group: HduColumns, number: int) -> list[Card]:
        panel = self._canvas.panels[number]
        cards = panel_cards(panel, self._sky.frame, centred=panel.chart.doubled)
        return self._header(group, f"_FACE{number}", (panel,), cards, [], [])

    def _header(
        self, group: HduColumns, suffix: str, panels: _Panels, wcs: list[Card], axes: list[AxisWcs], lengths: list[int]
    ) -> list[Card]:
        """Return the header of an HDU that shows `panels`. `axes` and `lengths` describe its axes 3 and up."""
        sky, canvas, columns = self._sky, self._canvas, group.columns
        if panels not in self._finders:
            self._finders[panels] = CheckPixelFinder(panels, sky.columns[0].source)
        x, y = (float(str(card.value)) for card in wcs if card.keyword in ("CRPIX1", "CRPIX2"))
        naxes = (*panels[0].window.shape[::-1], *lengths)
        written = CheckRecord(naxes, (x, y), axes, self._finders[panels].find(columns, lengths))
        chart = canvas.panels[0].chart
        area = 4 * pi / pixel_count(sky.nside) / (1 + chart.doubled)
        added = [make_card("PIXAR_SR", area, "[sr] true area of a pixel"), *convention_cards(sky, columns)]
        records = map_record_cards(sky, chart if len(canvas.panels) == 1 else None)
        if chart.doubled:
            records.append(make_card("HPXFILL", canvas.fill_for(columns[0]), "value at the pixel corners"))
        column_cards, user_cards = column_record_cards(sky, group.members, self.axis_numbers)
        planes = [column.plane for column in columns if column.plane]
        cards = [
            *wcs,
            *added,
            *axis_record_cards(planes, self.axis_numbers, with_values=not group.is_cube),
            *records,
            *written.cards(),
            *column_cards,
        ]
        return self.builder.image(
            group.name,
            columns,
            naxes,
            cards,
            name_suffix=suffix,
            column_cards=user_cards,
            added=[card.keyword for card in wcs + added],
        )


@lru_cache(maxsize=1)
def _coordinate_cards(frame: SkyFrame, panels: _Panels) -> list[Card]:
    if len(panels) == 1:
        return panel_cards(panels[0], frame)
    if len(panels) == 12:
        # If this axis were named CUBEFACE, wcslib would apply the offsets of a six-faced cube.
        return AxisWcs("COLUMN").cards(1) + AxisWcs("ROW").cards(2) + AxisWcs("FACET").cards(3) + system_cards(frame)
    cards = panel_cards(panels[1], frame) + AxisWcs("CUBEFACE").cards(3)
    for key, pole, plane in (("N", "north", 0), ("S", "south", 5)):
        cards.append(make_card(f"WCSNAME{key}", f"{pole} face, plane {plane} only"))
        cards += panel_cards(panels[plane], frame, key=key) + AxisWcs("PLANE").cards(3, key)
    return cards
