"""The columns of any map as variables with CF attributes, and its axes as their coordinates."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import ABSENT, KIND, VariableField
from hpxtool.formats.arrays.encoding import MARK_ATTRIBUTES, SCALE_ATTRIBUTES, true_dtype
from hpxtool.formats.arrays.rearranging import bundles_of, drawn
from hpxtool.formats.arrays.variables import Variable
from hpxtool.numerics.types import DType
from hpxtool.sources.axes import Axis
from hpxtool.sources.blanks import unused_value
from hpxtool.sources.converted import as_floats, true_values, with_null
from hpxtool.sources.meaning import absent_value
from hpxtool.sources.skymap import Column, SkyMap, plane_count
from hpxtool.sources.source import Source

# What describes the stored numbers, or the old cells, and so need not be true of new values.
_OUTDATED = (*MARK_ATTRIBUTES, *SCALE_ATTRIBUTES, "valid_min", "valid_max", "valid_range", "actual_range")
_OF_FLAGS = ("flag_values", "flag_masks", "flag_meanings")


def value_variables(
    sky: SkyMap, names: dict[Axis, str], target: Arrangement, dims: tuple[str, ...], *, in_runs: bool
) -> Iterator[Variable]:
    bundles = bundles_of(sky)
    for planes in sky.variables():
        is_whole = plane_count(planes) == len(planes)
        for columns in [planes] if is_whole else [[replace(column, plane=None)] for column in planes]:
            first = columns[0]
            leading = {names[axis]: axis.length for axis in first.plane.axes} if first.plane else {}
            sources, dtype, packing = _packed(columns, target.count)
            name = first.variable if first.plane else first.name
            variable = drawn(name, sources, leading, dtype, target, dims, in_runs=in_runs, bundles=bundles)
            storage = first.field.variable.storage if isinstance(first.field, VariableField) else {}
            yield replace(variable, attributes=_described(first, dtype) | packing, storage=storage)


def axis_names(sky: SkyMap) -> dict[Axis, str]:
    """Two axes of one name, as of two columns with several values per pixel, become two dimensions."""
    names: dict[Axis, str] = {}
    for axis in sky.axes:
        choices = (f"{axis.name}_{number}" if number > 1 else axis.name for number in count(1))
        names[axis] = next(name for name in choices if name not in names.values())
    return names


def axis_variables(names: dict[Axis, str]) -> Iterator[Variable]:
    for axis, name in names.items():
        if axis.values is None:
            continue
        attributes = dict(axis.attributes) | ({"units": axis.unit} if axis.unit else {})
        if axis.bounds is not None:
            attributes["bounds"] = f"{name}_bounds"
            yield Variable.of(f"{name}_bounds", (name, "edge"), axis.bounds, {})
        yield Variable.of(name, (name,), axis.values, attributes)


def _described(column: Column, dtype: DType) -> dict[str, Any]:
    field = column.field
    if isinstance(field, VariableField):
        attributes = dict(field.variable.without(*_OUTDATED, *_OF_FLAGS * (dtype.kind == "f")).attributes)
    else:
        attributes = {"long_name": field.comment} if field.comment else {}
        # Where it has blanks, a logical column is stored as bytes.
        kind = field.kind or ("mask" if field.code == "L" and dtype.kind != "b" else None)
        attributes |= {KIND: kind} if kind else {}
    attributes.pop(ABSENT, None)
    if (absent := absent_value(column)) is not None:
        attributes[ABSENT] = np.int32(absent)
    return attributes | ({"units": field.unit} if field.unit else {})


def _packed(columns: list[Column], pixels: int) -> tuple[list[Source], DType, dict[str, Any]]:
    """Sources in one type with one blank, and the attributes that unpack them. Scaled integers stay packed."""
    if len({(column.scaling, column.source.dtype.kind == "f") for column in columns}) > 1:
        columns = [as_floats(column) for column in columns]
    scaling, sources = columns[0].scaling, [column.source for column in columns]
    widest = max((source.dtype for source in sources), key=lambda dtype: dtype.itemsize)
    if widest.kind != "f" and len({(source.dtype, source.null) for source in sources}) > 1:
        widest, null = unused_value(widest, lambda: (part for each in sources for part, _ in each.samples()), scaling)
        columns = [replace(column, source=with_null(column.source, widest, null)) for column in columns]
    attributes: dict[str, Any] = {}
    if scaling and columns[0].type_name == "float64":
        dtype = widest.newbyteorder("=")
        attributes = {"scale_factor": np.float64(scaling.scale), "add_offset": np.float64(scaling.zero)}
    else:
        dtype = np.result_type(*(true_dtype(column, pixels) for column in columns))
        columns = [true_values(column, dtype) for column in columns] if scaling else columns
    if (fill := np.nan if dtype.kind == "f" else columns[0].source.null) is not None and dtype.kind != "b":
        attributes["_FillValue"] = dtype.type(fill)
    return [column.source for column in columns], dtype, attributes
