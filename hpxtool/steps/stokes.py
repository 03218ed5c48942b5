"""Naming columns or planes after the Stokes parameters (`--stokes`)."""

from dataclasses import replace
from math import prod

from hpxtool.errors import InputError, counted
from hpxtool.model.axes import Axis, Plane
from hpxtool.model.planes import every_plane
from hpxtool.model.skymap import Column, SkyMap


def with_stokes_names(sky: SkyMap, letters: str) -> SkyMap:
    """Name the variables, or else the planes along one axis, after these Stokes parameters."""
    sky = every_plane(sky)
    variables = [planes for planes in sky.variables() if not planes[0].field.is_helper]
    helpers = [column for column in sky.columns if column.field.is_helper]
    if len(variables) == len(letters) and not any(
        _stokes_axis(planes[0], letters, unknown=True) for planes in variables
    ):
        pairs = zip(variables, letters, strict=True)
        columns = [_renamed(each, f"{letter}_STOKES") for own, letter in pairs for each in own]
        return replace(sky, columns=columns + helpers)
    columns = []
    for planes in variables:
        first = planes[0]
        axis = _stokes_axis(first, letters, unknown=True) or _stokes_axis(first, letters, unknown=False)
        if axis is None:
            raise InputError(
                f"--stokes {letters} needs {counted(len(letters), 'column')}, or an axis of that many planes, but "
                f"{sky.name} has {counted(len(sky.columns), 'column')}. Choose some with --column or --select."
            )
        suffix = f"_{first.variable}" if len(variables) > 1 else ""
        for index, letter in enumerate(letters):
            taken = (_at_index(column, axis, index) for column in planes)
            columns += [_renamed(column, f"{letter}_STOKES{suffix}") for column in taken if column]
    return replace(sky, columns=columns + helpers)


def _stokes_axis(column: Column, letters: str, *, unknown: bool) -> Axis | None:
    """Return the column's first axis with a plane for each letter. With `unknown`, it must have no values."""
    axes = column.plane.axes if column.plane else ()
    return next((axis for axis in axes if axis.length == len(letters) and not (unknown and axis.is_described)), None)


def _at_index(column: Column, axis: Axis, index: int) -> Column | None:
    """Return the column without `axis` if it lies at `index` on that axis, and otherwise None."""
    assert column.plane is not None
    indices = dict(zip(column.plane.axes, column.plane.index, strict=True))
    if indices.pop(axis) != index:
        return None
    plane = Plane(column.variable, tuple(indices), tuple(indices.values())) if indices else None
    cards = [card for card in column.field.cards if card.keyword != "TDIM"]
    field = replace(column.field, width=prod(each.length for each in indices), cards=cards)
    return replace(column, field=field, plane=plane, element=plane.flat_index if plane else 0)


def _renamed(column: Column, name: str) -> Column:
    record = {key: text for key, text in column.field.record.items() if key != "kind"}
    field = replace(column.field, name=name, record=record, extension="")
    return replace(column, field=field, plane=column.plane and replace(column.plane, variable=name))
