"""The columns and planes that the page of `view` can choose, each read as `--column` and `--select` would read it."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from hpxtool.errors import HpxError, InputError, emit_notes
from hpxtool.formats import masked_input, option_steps, registry
from hpxtool.formats.hips.description import check_can_be_tiled
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput
from hpxtool.model.axes import Axis
from hpxtool.model.planes import first_planes
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.steps.columns import Candidate, choose_columns, with_probability_per_pixel, with_rules
from hpxtool.steps.selection import Selection, axis_named, select_planes, selected_spans


class ChosenPlane(NamedTuple):
    """The position of a variable in the menu, and an index on each of its axes."""

    variable: int
    place: tuple[int, ...]


class MapChoices:
    """The input is opened at the start and never again, so nothing accumulates however many planes are chosen."""

    def __init__(self, opened: OpenInput, options: ReadOptions) -> None:
        self._options = options
        given = registry.open_map(opened, options)
        self._masks = masked_input.read_masks(opened, options, given)
        first = option_steps.with_usual_steps(first_planes(given), self._masks, options)
        check_can_be_tiled(first)
        self._first = replace(first, columns=first.columns[:1])
        self._sky, self.first = _widest_map(opened, options, given, first.columns[0])
        self._variables = _shown_variables(self._sky)
        self.names = [_menu_name(columns[0]) for columns in self._variables]
        counts = Counter(self.names)
        self.keys = [
            name if counts[name] == 1 and name and name == name.strip() and not name.isdecimal() else str(number)
            for number, name in enumerate(self.names, 1)
        ]
        """The text that chooses each variable: its name, or its number if the name would choose something else."""

    def axes(self, variable: int) -> tuple[Axis, ...]:
        plane = self._variables[variable][0].plane
        return plane.axes if plane else ()

    def find(self, column: str | None, selection: Selection) -> ChosenPlane:
        """Return the first plane that these values of `--column`, `--select` and `--at` choose.

        Whatever they leave open stays as on the command line.
        """
        variable = self.first.variable
        if column is not None:
            candidates = [
                Candidate(at + 1, name, name, self._variables[at][0].field) for at, name in enumerate(self.names)
            ]
            variable = choose_columns(self._sky.name, candidates, [column])[0][0]
        index_on = dict(zip(self.axes(self.first.variable), self.first.place, strict=True))
        owner = f"{self.names[variable]} of {self._sky.name}"
        spans, _ = selected_spans(owner, self.axes(variable), selection)
        if not all(spans.values()):
            raise InputError(f"{owner} has two axes of one name, and one of them lacks that plane.")
        index_on |= {axis: int(span[0]) for axis, span in spans.items()}
        return ChosenPlane(variable, tuple(index_on.get(axis, 0) for axis in self.axes(variable)))

    def read(self, chosen: ChosenPlane) -> SkyMap:
        """Return the map of one plane, after all the options for reading, and issue its notes."""
        sky = self._first if chosen == self.first else self._with_steps(chosen)
        emit_notes(sky.notes)
        return sky

    def _with_steps(self, chosen: ChosenPlane) -> SkyMap:
        sky, index_on = self._sky, dict(zip(self.axes(chosen.variable), chosen.place, strict=True))
        options = replace(self._options, columns=[chosen.variable + 1])
        if options.rules:
            sky = with_rules(sky, options.rules, includes_distances=True)

        # Take the variable, and any weight that it needs.
        numbers = {id(each): at for at, columns in enumerate(_shown_variables(sky), 1) for each in columns}
        candidates = [Candidate(numbers.get(id(each), 0), each.variable, each.name, each.field) for each in sky.columns]
        columns = [replace(sky.columns[at], field=field) for at, field in options.choose_columns(sky.name, candidates)]
        if sky.load_planes:
            is_helper = {each.variable: each.field.is_helper for each in columns}

            def spans(variable: str, axes: tuple[Axis, ...]) -> tuple[range, ...]:
                starts = (index_on.get(axis, 0) for axis in axes)
                return tuple(range(start, start + (variable in is_helper)) for start in starts)

            loaded = (each for each in sky.load_planes(spans) if each.variable in is_helper)
            columns = [each.as_helper() if is_helper[each.variable] else each for each in loaded]
        sky = replace(sky, columns=columns, load_planes=None)

        # The axes are cut before the masks are applied, since a mask may have only some of the map's planes.
        if index_on:
            sky = select_planes(sky, {axis.name: index for axis, index in index_on.items()})
        masks = self._masks and replace(self._masks, has_selected_planes=True, is_read_whole=False)
        sky = option_steps.with_usual_steps(replace(sky, notes=[]), masks, options)
        return replace(sky, columns=sky.columns[:1])


def _widest_map(opened: OpenInput, options: ReadOptions, given: SkyMap, shown: Column) -> tuple[SkyMap, ChosenPlane]:
    """Return the map with all its columns and planes, and the place in it of the column that is `shown` of `given`.

    If that map does not open, or lacks a column that is on another grid, try all the planes of that column alone.
    """
    # On an axis that is collapsed, the selection says which planes are combined.
    collapsed = {axis.name for axis in given.axes if axis.collapsed_by}
    for columns in ([], options.columns) if not options.stokes else ():  # --stokes names only what was chosen
        with suppress(HpxError):
            selection = {
                typed: choice
                for typed, choice in options.selection.items()
                if axis_named(given.name, given.axes, typed, "--select") in collapsed
            }
            if (len(columns), len(selection)) == (len(options.columns), len(options.selection)):
                break
            sky = registry.open_map(opened, replace(options, columns=columns, selection=selection))
            sky = with_probability_per_pixel(sky, [*options.columns, "PROBDENSITY"])
            if found := _position_in(sky, shown):
                return sky, found
    first = given.columns[0].plane
    return given, _position_in(given, shown) or ChosenPlane(0, first.index if first else ())


def _shown_variables(sky: SkyMap) -> list[list[Column]]:
    return [columns for columns in sky.variables() if not columns[0].field.is_helper]


def _menu_name(column: Column) -> str:
    return column.variable if column.plane else column.name


def _position_in(sky: SkyMap, column: Column) -> ChosenPlane | None:
    """Return where a map has a column of another reading of the same input, or None if that is not certain."""
    variables = _shown_variables(sky)
    found = [at for at, columns in enumerate(variables) if _menu_name(columns[0]) == _menu_name(column)]
    if len(found) != 1:
        return None
    plane, own = variables[found[0]][0].plane, column.plane
    if plane is None or own is None:
        return ChosenPlane(found[0], ()) if plane is own else None
    if len(plane.axes) != len(own.axes):
        return None
    place = []
    for whole, cut, at in zip(plane.axes, own.axes, own.index, strict=True):
        place.append(cut.number(at) - whole.first)
        if place[-1] not in range(whole.length) or whole.label(place[-1]) != cut.label(at):
            return None
    return ChosenPlane(found[0], tuple(place))
