"""Taking some planes of a map that has axes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod

from hpxtool.errors import InputError
from hpxtool.fits.tables import COMPLEX_CODES
from hpxtool.model.skymap import Axis, Column, Plane, SkyMap, planes_of

Selection = Mapping[str, int | slice]


def selected_spans(owner: str, lengths: Mapping[str, int], selection: Selection) -> dict[str, range]:
    """The planes that `selection` takes of the axes that it names, each of which must be among `lengths`."""
    spans = {}
    for typed, choice in selection.items():
        name = typed if typed in lengths else next((each for each in lengths if each.lower() == typed.lower()), None)
        if name is None:
            known = f"Its axes are {', '.join(lengths)}." if lengths else "It has none beside the sky."
            raise InputError(f"{owner} has no axis {typed} for --select. {known}")
        span = range(lengths[name])[choice if isinstance(choice, slice) else slice(choice, choice + 1 or None)]
        if not span:
            raise InputError(f"--select takes no plane of {name}, which has 0 to {lengths[name] - 1} in {owner}.")
        spans[name] = span
    return spans


def selected(sky: SkyMap, selection: Selection) -> SkyMap:
    """An axis stays, even with one plane left, so that its value is not lost."""
    spans = selected_spans(sky.name, _lengths(sky.axes), selection)
    spans_by_axis = {axis: range(axis.length)[_as_slice(spans.get(axis.name))] for axis in sky.axes}
    cut = {axis: axis.taken(span) for axis, span in spans_by_axis.items()}
    columns = []
    for column in sky.columns:
        if (plane := column.plane) is None:
            columns.append(column)
        elif all(at in spans_by_axis[axis] for axis, at in zip(plane.axes, plane.index, strict=True)):
            index = tuple(at - spans_by_axis[axis].start for axis, at in zip(plane.axes, plane.index, strict=True))
            columns.append(_moved(column, Plane(plane.variable, tuple(cut[axis] for axis in plane.axes), index)))
    taken = ", ".join(f"{name} {span.start}:{span.stop}" for name, span in spans.items())
    if whole := [each.field.name for each in columns if each.field.code in COMPLEX_CODES and each.field.width > 2]:
        sky = sky.noting(f"Complex columns have no axis, so --select leaves {', '.join(dict.fromkeys(whole))} whole.")
    return replace(sky, columns=columns).with_history(f"took the planes {taken}, counted from 0.")


def with_whole_axes(sky: SkyMap) -> SkyMap:
    """After a choice of columns: each variable again has every plane of its axes, in order, or else no axes."""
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
            axes = tuple(axis.taken(along) for axis, along in zip(planes[0].axes, places, strict=True))
            moved |= dict(zip(map(id, columns), planes_of(planes[0].variable, axes), strict=True))
        else:
            moved |= dict.fromkeys(map(id, columns))
    columns = [replace(each, plane=moved[id(each)]) if id(each) in moved else each for each in sky.columns]
    return replace(sky, columns=columns) if moved else sky


def _lengths(axes: Sequence[Axis]) -> dict[str, int]:
    return {axis.name: axis.length for axis in sorted(axes, key=lambda axis: axis.length)}


def _as_slice(span: range | None) -> slice:
    return slice(None) if span is None else slice(span.start, span.stop)


def _moved(column: Column, plane: Plane) -> Column:
    """The planes of a column with several values per pixel make a narrower one."""
    assert column.plane is not None
    field, shape = column.field, [axis.length for axis in plane.axes]
    if field.width != prod(axis.length for axis in column.plane.axes) or field.width == prod(shape):
        return replace(column, plane=plane)
    field = replace(field, width=prod(shape), cards=[card for card in field.cards if card.keyword != "TDIM"])
    return replace(column, field=field, plane=plane, element=plane.flat_index)
