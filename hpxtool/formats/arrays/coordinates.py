"""Reading the coordinate of a dimension, such as `time` or `level`, as an `Axis`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import numpy as np

from hpxtool.errors import warn
from hpxtool.formats.arrays.encoding import FILL_ATTRIBUTES, SCALE_ATTRIBUTES, Encoding
from hpxtool.formats.arrays.variables import Variable
from hpxtool.model.axes import Axis

_MAX_COORDINATE_BYTES = 64 << 20
_ABSOLUTE_TIME = "day as %Y%m%d.%f"  # as `cdo -a` writes it
_EPOCH_UNIT = "seconds since 1970-01-01"
_NOT_A_TIME = np.iinfo(np.int64).min  # as xarray writes a missing date


def read_coordinate(owner: str, variables: Sequence[Variable], dim: str, span: Sequence[int]) -> Axis:
    """Return the axis of a dimension, whose planes in the file are `span`. The variables hold only those planes."""
    coordinate = next((each for each in variables if each.name == dim and each.dims == (dim,)), None)
    first, numbers = (span.start, ()) if isinstance(span, range) else (span[0], tuple(span))
    if coordinate is None or not _has_values(coordinate):
        return Axis(dim, len(span), first=first, numbers=numbers, labels=_labels(variables, dim))
    axis, edges = replace(_as_axis(owner, coordinate), first=first, numbers=numbers), bounds_of(coordinate, variables)
    if edges is None:
        return axis
    # CF gives bounds the unit and calendar of their coordinate, but xarray chooses a unit for each variable.
    inherited = {
        key: text for key in ("units", "calendar") if (text := edges.get_text(key) or coordinate.get_text(key))
    }
    _, since, epoch = axis.unit.partition(" since ")
    if since and " since " not in inherited.get("units", since).lower() and inherited["units"] != _ABSOLUTE_TIME:
        inherited["units"] += since + epoch  # GFDL's models give the bounds only a unit such as "days"
    own = _as_axis(owner, replace(edges, attributes={**edges.attributes, **inherited}))
    assert own.values is not None
    if not np.isfinite(own.values).any():
        return axis
    if (bounds := own.converted(own.values, axis)) is None:
        warn(
            f"{edges.name} in {owner} cannot be converted to the unit and calendar of {dim}, so it is not used as the "
            f"bounds of {dim}. Correct its attributes."
        )
    return replace(axis, bounds=bounds)


def bounds_of(coordinate: Variable, variables: Sequence[Variable]) -> Variable | None:
    """Return the variable with the bounds of a coordinate, or those of its climatology, as one row for each value."""
    names, (dim,) = coordinate.names_in("bounds") or coordinate.names_in("climatology"), coordinate.dims
    for each in variables:
        edge_dims = [other for other in each.dims if other != dim]
        if each.name in names and len(each.dims) == 2 and len(edge_dims) == 1 and _has_values(each):
            return each.move_dims_last(edge_dims) if each.lengths[edge_dims[0]] == 2 else None
    return None


def _has_values(variable: Variable) -> bool:
    return variable.dtype.kind in "iufM" and variable.dtype.itemsize <= 8 and variable.nbytes <= _MAX_COORDINATE_BYTES


def _as_axis(owner: str, variable: Variable) -> Axis:
    """Return the numbers of a coordinate or of its bounds, with their unit and attributes."""
    ignored = ("units", "bounds", *FILL_ATTRIBUTES, *SCALE_ATTRIBUTES)
    attributes = variable.attributes_except(*ignored, *(["climatology"] if variable.get_text("bounds") else []))
    stored, unit = variable.read(), variable.get_text("units")
    if stored.dtype.kind == "M":
        values = (stored.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        unit, attributes["calendar"] = _EPOCH_UNIT, "proleptic_gregorian"
    else:
        encoding = Encoding.from_variable(owner, variable)
        # Zarr gives many a coordinate the fill value 0, which is then a value like any other.
        gaps = replace(encoding, fill_values=(*filter(None, encoding.fill_values), _NOT_A_TIME), valid_range=None)
        with_gaps = gaps.blanks_to_nan(stored.astype(np.float64))
        has_gaps = np.isnan(with_gaps).sum() > np.isnan(stored).sum()
        values = encoding.apply_scaling(with_gaps if has_gaps else stored)
    axis = Axis(variable.name, len(values), values, unit, attributes=attributes)
    return _from_absolute_time(axis) if unit == _ABSOLUTE_TIME else axis


def _from_absolute_time(axis: Axis) -> Axis:
    """Convert numbers such as 20200131.5 to seconds, on which arithmetic works."""
    import cftime

    def seconds(number: float) -> float:
        day = int(number)
        date = cftime.datetime(day // 10000, day // 100 % 100, day % 100, calendar=axis.calendar)
        return round(float(cftime.date2num(date + timedelta(days=float(number) - day), _EPOCH_UNIT, axis.calendar)))

    with suppress(ValueError, OverflowError):
        return replace(axis, values=np.vectorize(seconds, [float])(axis.values), unit=_EPOCH_UNIT)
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
