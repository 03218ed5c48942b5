"""Selecting planes of a map that has extra axes (`--select`)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod

from hpxtool.errors import InputError
from hpxtool.fits.tables import COMPLEX_CODES
from hpxtool.model.skymap import Axis, Column, Plane, SkyMap, planes_of

Selection = Mapping[str, int | slice]


def selected_spans(owner: str, lengths: Mapping[str, int], selection: Selection) -> dict[str, range]:
    """Return the range of planes for each axis that `selection` names. `lengths` has the map's axes."""
    spans = {}
    for typed, choice in selection.items():
        name = typed if typed in lengths else next((each for each in lengths if each.lower() == typed.lower()), None)
        if name is None:
            known = f"Its axes are {', '.join(lengths)}." if lengths else ("It has no axes other than the sky.")
            raise InputError(f"{owner} has no axis {typed} for --select. {known}")
        span = range(lengths[name])[choice if isinstance(choice, slice) else slice(choice, choice + 1 or None)]
        if not span:
            raise InputError(
                f"--select matches no plane of {name}, whose planes are 0 to {lengths[name] - 1} in {owner}."
            )
        spans[name] = span
    return spans


def select_planes(sky: SkyMap, selection: Selection) -> SkyMap:
    """Return the map with only the selected planes.

    An axis with one plane left is kept, so that its value is not lost.
    """
    spans = selected_spans(sky.name, _lengths(sky.axes), selection)
    spans_by_axis = {axis: range(axis.length)[_as_slice(spans.get(axis.name))] for axis in sky.axes}
    cut = {axis: axis.subset(span) for axis, span in spans_by_axis.items()}
    columns = []
    for column in sky.columns:
        if (plane := column.plane) is None:
            columns.append(column)
        elif all(at in spans_by_axis[axis] for axis, at in zip(plane.axes, plane.index, strict=True)):
            index = tuple(at - spans_by_axis[axis].start for axis, at in zip(plane.axes, plane.index, strict=True))
            columns.append(_at_plane(column, Plane(plane.variable, tuple(cut[axis] for axis in plane.axes), index)))
    taken = ", ".join(f"{name} {span.start}:{span.stop}" for name, span in spans.items())
    if whole := [each.field.name for each in columns if each.field.code in COMPLEX_CODES and each.field.width > 2]:
        sky = sky.with_notes(
            f"Complex columns have no axis, so --select does not apply to {', '.join(dict.fromkeys(whole))}."
        )
    return replace(sky, columns=columns).with_history(f"took the planes {taken}, counted from 0.")


def with_consistent_axes(sky: SkyMap) -> SkyMap:
    """Repair the axes after columns were chosen.

    A variable keeps its axes only if its planes still form a full grid.
    """
    moved: dict[int, Plane | None] = {}
    for columns in sky.variables():
        planes = [column.plane for column in columns if column.plane]
        if (
            not planes
            or sky.is_selected
            or [each.index for each in planes] == [each.index for each in planes_of("", planes[0].axes)]
        ):
            continue
        places = [list(dict.fromkeys(along)) for along in zip(*(plane.index for plane in planes), strict=True)]
        if [plane.index for plane in planes] == list(product(*places)):
            axes = tuple(axis.subset(along) for axis, along in zip(planes[0].axes, places, strict=True))
            moved |= dict(zip(map(id, columns), planes_of(planes[0].variable, axes), strict=True))
        else:
            moved |= dict.fromkeys(map(id, columns))
    columns = [replace(each, plane=moved[id(each)]) if id(each) in moved else each for each in sky.columns]
    return replace(sky, columns=columns) if moved else sky


def _lengths(axes: Sequence[Axis]) -> dict[str, int]:
    return {axis.name: axis.length for axis in sorted(axes, key=lambda axis: axis.length)}


def _as_slice(span: range | None) -> slice:
    return slice(None) if span is None else slice(span.start, span.stop)


def _at_plane(column: Column, plane: Plane) -> Column:
    """Return the column at a new plane. A column with several values per pixel is narrowed to the new axes."""
    assert column.plane is not None
    field, shape = column.field, [axis.length for axis in plane.axes]
    if field.width != prod(axis.length for axis in column.plane.axes) or field.width == prod(shape):
        return replace(column, plane=plane)
    field = replace(field, width=prod(shape), cards=[card for card in field.cards if card.keyword != "TDIM"])
    return replace(column, field=field, plane=plane, element=plane.flat_index)
