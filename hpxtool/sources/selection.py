"""Taking some planes of a map that has axes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.sources.axes import Axis, Plane
from hpxtool.sources.skymap import Column, SkyMap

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
    cut = {axis: axis.cut(span) for axis, span in spans_by_axis.items()}
    columns = []
    for column in sky.columns:
        if (plane := column.plane) is None:
            columns.append(column)
        elif all(at in spans_by_axis[axis] for axis, at in zip(plane.axes, plane.index, strict=True)):
            index = tuple(at - spans_by_axis[axis].start for axis, at in zip(plane.axes, plane.index, strict=True))
            columns.append(_moved(column, Plane(plane.variable, tuple(cut[axis] for axis in plane.axes), index)))
    return replace(sky, columns=columns, origin=None)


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
    return replace(column, field=field, plane=plane, element=int(np.ravel_multi_index(plane.index, shape)))
