"""Reading the coordinate of a dimension, such as `time` or `level`, as an `Axis`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import numpy as np

from hpxtool.formats.arrays.encoding import FILL_ATTRIBUTES, SCALE_ATTRIBUTES, Encoding
from hpxtool.formats.arrays.variables import Variable
from hpxtool.model.axes import Axis
from hpxtool.types import Array

_MAX_COORDINATE_BYTES = 64 << 20
_ABSOLUTE_TIME = "day as %Y%m%d.%f"  # as `cdo -a` writes it
_EPOCH_UNIT = "seconds since 1970-01-01"


def read_coordinate(
    owner: str, variables: Sequence[Variable], dim: str, span: range, *, is_climatology: bool = False
) -> Axis:
    """Return the axis of a dimension, whose planes in the file are `span`. The variables hold only those planes.

    With `is_climatology`, the bounds may be those of a climatology, which overlap since each spans many years.
    """
    small = {each.name: each for each in variables if each.nbytes <= _MAX_COORDINATE_BYTES}
    coordinate = small.get(dim)
    if coordinate is None or coordinate.dims != (dim,) or not _has_values(coordinate):
        return Axis(dim, len(span), first=span.start, labels=_labels(variables, dim))
    edges = small.get(coordinate.get_text("bounds") or (coordinate.get_text("climatology") if is_climatology else ""))
    bounds = _numbers(owner, edges) if edges and edges.shape == (len(span), 2) and _has_values(edges) else None
    attributes = coordinate.attributes_except("units", "bounds", *FILL_ATTRIBUTES, *SCALE_ATTRIBUTES)
    axis = Axis(
        dim, len(span), _numbers(owner, coordinate), coordinate.get_text("units"), bounds, attributes, span.start
    )
    if coordinate.dtype.kind == "M":
        return replace(axis, unit=_EPOCH_UNIT, attributes={**attributes, "calendar": "proleptic_gregorian"})
    return _from_absolute_time(axis) if axis.unit == _ABSOLUTE_TIME else axis


def _has_values(variable: Variable) -> bool:
    return variable.dtype.kind in "iufM" and variable.dtype.itemsize <= 8


def _numbers(owner: str, variable: Variable) -> Array:
    if variable.dtype.kind == "M":
        seconds: Array = (variable.read().astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        return seconds
    return Encoding.from_variable(owner, variable).apply_scaling(variable.read())


def _from_absolute_time(axis: Axis) -> Axis:
    """Convert numbers such as 20200131.5 to seconds, on which arithmetic works."""
    import cftime

    def seconds(number: float) -> float:
        day = int(number)
        date = cftime.datetime(day // 10000, day // 100 % 100, day % 100, calendar=axis.calendar)
        return round(float(cftime.date2num(date + timedelta(days=float(number) - day), _EPOCH_UNIT, axis.calendar)))

    with suppress(ValueError, OverflowError):
        values, bounds = (
            None if each is None else np.vectorize(seconds, [float])(each) for each in (axis.values, axis.bounds)
        )
        return replace(axis, values=values, bounds=bounds, unit=_EPOCH_UNIT)
    return axis


def _labels(variables: Sequence[Variable], dim: str) -> tuple[str, ...]:
    """Return the text of a dimension's coordinate, if that is text."""
    for variable in variables:
        if variable.name == dim and variable.dims[:1] == (dim,) and variable.dtype.kind in "OUS":
            # Classic netCDF stores each text as a row of single characters.
            rows = variable.read().reshape(variable.shape[0], -1).tolist()
            return tuple(
                "".join(each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in row)
                for row in rows
            )
    return ()
