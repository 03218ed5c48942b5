"""Describing the columns and the axes of a map as CF variables, whether its grid is HEALPix or latitude-longitude."""

from dataclasses import replace
from itertools import count

import numpy as np

from hpxtool.formats.arrays.array_map import ArrayMap, VariableField
from hpxtool.formats.arrays.encoding import STORED_VALUE_ATTRIBUTES
from hpxtool.formats.arrays.meaning_attributes import still_true, with_meaning
from hpxtool.formats.arrays.variables import Variable
from hpxtool.model.axes import Axis
from hpxtool.model.skymap import Column, SkyMap


def input_arrays(sky: SkyMap) -> ArrayMap | None:
    """Return the dataset that a map was read from, whose attributes and other variables the output inherits."""
    fields = (column.field for column in sky.columns)
    return next((each.arrays for each in fields if isinstance(each, VariableField) and not each.arrays.is_bare), None)


def unlimited_dims(sky: SkyMap) -> frozenset[str]:
    """Return the input's unlimited dimensions, along which programs such as ncrcat join files."""
    arrays = input_arrays(sky)
    return arrays.unlimited_dims.difference(arrays.sky_dims) if arrays else frozenset()


def described(variable: Variable, column: Column, sky: SkyMap) -> Variable:
    """Give the variable of a column's computed values its name and attributes. It has only those of its encoding."""
    field, sky_dims = column.field, tuple[str, ...]()
    attributes = {"long_name": field.comment} if field.comment else {}
    if isinstance(field, VariableField):
        arrays, sky_dims = field.arrays, field.arrays.sky_dims
        inherited = replace(field.variable, attributes=field.variable.attributes_except(*STORED_VALUE_ATTRIBUTES))
        has_new_pixels = (arrays.arrangement.nside, arrays.frame) != (sky.nside, sky.frame) or not sky.nside
        attributes = still_true(inherited, column, sky_dims, has_new_pixels=has_new_pixels)
        if field.unit != inherited.get_text("units"):  # it is now another quantity, as PROB is of PROBDENSITY
            attributes = {key: value for key, value in attributes.items() if key not in ("long_name", "standard_name")}
        variable = replace(variable, storage=field.variable.storage)
    attributes |= ({"units": field.unit} if field.unit else {}) | dict(variable.attributes)
    name = column.variable if column.plane else column.name
    return with_meaning(replace(variable, name=name, attributes=attributes), column, sky, sky_dims)


def axis_names(sky: SkyMap) -> dict[Axis, str]:
    """Return a dimension name for each axis. Different axes with the same name get numbered names."""
    names: dict[Axis, str] = {}
    for axis in sky.axes:
        choices = (f"{axis.name}_{number}" if number > 1 else axis.name for number in count(1))
        names[axis] = next(name for name in choices if name not in names.values())
    return names


def off_sky_variables(sky: SkyMap, bounds_suffix: str, edge_dim: str) -> tuple[list[Variable], list[str]]:
    """Return the coordinates of the axes and the input's other variables, and the names of those that are left out."""
    if arrays := input_arrays(sky):
        others = [each for each in arrays.others if each.dtype.kind != "V"]
        return others, [each.name for each in arrays.others if each not in others]
    variables = []
    for axis, name in axis_names(sky).items():
        if axis.labels:
            variables.append(Variable.from_array(name, (name,), np.array(axis.labels, object), {}))
        if axis.values is None:
            continue
        attributes = dict(axis.attributes) | ({"units": axis.unit} if axis.unit else {})
        if axis.bounds is not None:
            key = "climatology" if axis.is_climatology else "bounds"
            attributes[key] = f"{name}_{bounds_suffix}"
            # xarray passes the unit on to bounds, but not to a climatology.
            own = {
                each: text for each, text in attributes.items() if axis.is_climatology and each in ("units", "calendar")
            }
            variables.append(Variable.from_array(attributes[key], (name, edge_dim), axis.bounds, own))
        variables.append(Variable.from_array(name, (name,), axis.values, attributes))
    return variables, []
