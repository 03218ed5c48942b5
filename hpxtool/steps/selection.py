"""Selecting planes of a map that has extra axes (`--select` and `--at`)."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod

import numpy as np

from hpxtool.errors import InputError, short_list
from hpxtool.fits.tables import COMPLEX_CODES
from hpxtool.geometry.ranges import intersection
from hpxtool.headers.bands import is_channel
from hpxtool.model.axes import Axis, Plane, planes_of
from hpxtool.model.axis_lookup import ValueChoice, ValueList, planes_at
from hpxtool.model.planes import every_plane
from hpxtool.model.skymap import Column, SkyMap

Selection = Mapping[str, int | slice | ValueChoice | ValueList]
"""For some axes, an index or a slice from `--select`, or the values from `--at`."""


def axis_named(owner: str, axes: Sequence[Axis], typed: str, option: str) -> str:
    """Return the name of the axis that the user means. A map's only axis may also be called `element`, or its CTYPE."""
    names = list(dict.fromkeys(axis.name for axis in axes))
    aliases = ("element", str(axes[0].attributes.get("CTYPE", "")).lower()) if len(names) == 1 else ()
    matches = [name for name in names if typed.lower() in (name.lower(), *aliases)]
    if not matches:
        known = f"Its axes are {', '.join(names)}." if names else "It has no axes other than the sky."
        raise InputError(f"{owner} has no axis {typed} for {option}. {known}")
    return typed if typed in matches else matches[0]


def selected_spans(
    owner: str, axes: Sequence[Axis], selection: Selection
) -> tuple[dict[Axis, Sequence[int]], list[str]]:
    """Return the planes of each axis that `selection` names, and any notes. Consecutive planes are a range."""
    spans: dict[Axis, Sequence[int]] = {}
    notes = []
    for typed, choice in selection.items():
        name = axis_named(owner, axes, typed, "--at" if isinstance(choice, ValueChoice | ValueList) else "--select")
        namesakes = [axis for axis in axes if axis.name == name]
        if isinstance(choice, ValueChoice | ValueList):
            for axis in namesakes:
                spans[axis], own_notes = planes_at(owner, axis, choice)
                notes += own_notes
            continue
        length = max(axis.length for axis in namesakes)
        if not (span := _span(length, choice)):
            raise InputError(f"--select matches no plane of {name}, whose planes are 0 to {length - 1} in {owner}.")
        spans |= {axis: intersection(span, range(axis.length)) for axis in namesakes}
        notes += [_note_on_index(axis, choice) for axis in namesakes if spans[axis]]
    return spans, notes


def _note_on_index(axis: Axis, choice: int | slice) -> str:
    """Return a note if an index is also a value on its axis, and so may have been meant as that value."""
    typed = [each for each in (choice.start, choice.stop) if each] if isinstance(choice, slice) else [choice]
    positions = ([] if axis.values is None else np.flatnonzero(axis.values == number).tolist() for number in typed)
    if not any(found and number not in found for number, found in zip(typed, positions, strict=True)):
        return ""
    span = _span(axis.length, choice)
    values = " to ".join(dict.fromkeys(axis.value_text(index) for index in (span[0], span[-1])))
    return f"--select takes indices from 0, and not values. The selection has {axis.name} = {values}. See --at."


def _span(length: int, choice: int | slice) -> range:
    return range(length)[choice if isinstance(choice, slice) else slice(choice, choice + 1 or None)]


def select_planes(sky: SkyMap, selection: Selection) -> SkyMap:
    """Return the map with only the selected planes.

    An axis with one plane left is kept, so that its value is not lost.
    """
    sky = every_plane(sky)
    spans, notes = selected_spans(sky.name, sky.axes, selection)
    sky = sky.with_notes(*notes)
    spans_by_axis = {axis: spans.get(axis, range(axis.length)) for axis in sky.axes}
    cut = {axis: axis.subset(span) for axis, span in spans_by_axis.items() if span}
    new_places = {axis: {old: new for new, old in enumerate(span)} for axis, span in spans_by_axis.items()}
    columns = []
    for column in sky.columns:
        if (plane := column.plane) is None:
            columns.append(column)
        elif all(at in new_places[axis] for axis, at in zip(plane.axes, plane.index, strict=True)):
            index = tuple(new_places[axis][at] for axis, at in zip(plane.axes, plane.index, strict=True))
            columns.append(_at_plane(column, Plane(plane.variable, tuple(cut[axis] for axis in plane.axes), index)))
    if not all(isinstance(span, range) for span in spans.values()):
        columns = _in_order_of_planes(columns, sky)
    taken = ", ".join(dict.fromkeys(f"{axis.name} {_planes_text(span)}" for axis, span in spans.items()))
    if whole := [each.field.name for each in columns if each.field.code in COMPLEX_CODES and each.field.width > 2]:
        sky = sky.with_notes(
            f"Complex columns have no axis, so --select does not apply to {', '.join(dict.fromkeys(whole))}."
        )
    return replace(sky, columns=columns).with_history(f"took the planes {taken}, counted from 0.")


def _planes_text(span: Sequence[int]) -> str:
    return f"{span.start}:{span.stop}" if isinstance(span, range) else f"[{short_list(map(str, span), 20)}]"


def _in_order_of_planes(columns: list[Column], before: SkyMap) -> list[Column]:
    """Sort the columns of each variable by their planes, within the positions that the variable has."""
    positions = defaultdict(list)
    for at, column in enumerate(columns):
        if column.plane:
            positions[column.plane.variable, column.plane.axes].append((column.plane.index, at))
    old_names = defaultdict(list)
    for column in before.columns:
        old_names[column.plane and column.plane.variable].append(column.field.name)
    ordered = list(columns)
    for (variable, _), own in positions.items():
        for (_, new), (_, old), name in zip(own, sorted(own), old_names[variable], strict=False):
            column = columns[old]
            # Columns such as CHANNEL0 and CHANNEL1 must stay numbered in sequence, so the first names are used again.
            is_renamed = column.field.width == 1 and is_channel(column.field.name) and is_channel(name)
            ordered[new] = replace(column, field=replace(column.field, name=name)) if is_renamed else column
    return ordered


def with_consistent_axes(sky: SkyMap) -> SkyMap:
    """Repair the axes after columns were chosen.

    A variable keeps its axes only if its planes still form a full grid.
    """
    moved: dict[int, Plane | None] = {}
    for columns in sky.variables():
        planes = [column.plane for column in columns if column.plane]
        if not planes or [each.index for each in planes] == [each.index for each in planes_of("", planes[0].axes)]:
            continue
        places = [list(dict.fromkeys(along)) for along in zip(*(plane.index for plane in planes), strict=True)]
        if [plane.index for plane in planes] == list(product(*places)):
            axes = tuple(axis.subset(along) for axis, along in zip(planes[0].axes, places, strict=True))
            moved |= dict(zip(map(id, columns), planes_of(planes[0].variable, axes), strict=True))
        else:
            moved |= dict.fromkeys(map(id, columns))
    columns = [replace(each, plane=moved[id(each)]) if id(each) in moved else each for each in sky.columns]
    return replace(sky, columns=columns) if moved else sky


def with_shared_axes(sky: SkyMap) -> SkyMap:
    """Make axes that have the same name, unit and values into one axis, as when each image of a file describes it."""
    first: dict[object, Axis] = {}
    shared = {
        axis: axis if axis.values is None else first.setdefault((axis.name, axis.unit, axis.values.tobytes()), axis)
        for axis in sky.axes
    }
    planes = (
        each.plane and replace(each.plane, axes=tuple(map(shared.__getitem__, each.plane.axes))) for each in sky.columns
    )
    return replace(sky, columns=[replace(each, plane=plane) for each, plane in zip(sky.columns, planes, strict=True)])


def _at_plane(column: Column, plane: Plane) -> Column:
    """Return the column at a new plane. A column with several values per pixel is narrowed to the new axes."""
    assert column.plane is not None
    field, shape = column.field, [axis.length for axis in plane.axes]
    if field.width != prod(axis.length for axis in column.plane.axes):
        return replace(column, plane=plane)
    if field.width != prod(shape):
        field = replace(field, width=prod(shape), cards=[card for card in field.cards if card.keyword != "TDIM"])
    elif plane.index == column.plane.index:
        return replace(column, plane=plane)
    return replace(column, field=field, plane=plane, element=plane.flat_index)
