"""Checking that maps can be merged, and bringing their columns to common types."""

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from hpxtool.errors import InputError, counted, short_list
from hpxtool.fits.tables import COMPLEX_CODES, code_of
from hpxtool.model.axes import Axis
from hpxtool.model.blanks import INT64_NULL
from hpxtool.model.converted import converted, exactly
from hpxtool.model.polarisation import convention_of_map, named_letter
from hpxtool.model.reduction import FLOAT64, INT64
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.model.units import unit_ratio
from hpxtool.types import Array, DType


class StoredType(NamedTuple):
    dtype: DType
    scaling: Scaling

    @classmethod
    def of(cls, column: Column) -> "StoredType":
        return cls(column.source.dtype, column.scaling)

    def holding(self, other: "StoredType") -> "StoredType":
        """Return a type for the values of both types. Only some 64-bit integers may not fit in it."""
        if self.scaling == other.scaling and (
            not self.scaling or (self.dtype.kind == "f") == (other.dtype.kind == "f")
        ):
            return StoredType(np.promote_types(self.dtype, other.dtype).newbyteorder(">"), self.scaling)
        are_integers = all(each.dtype.kind != "f" and each.scaling.keeps_integers for each in (self, other))
        return StoredType(INT64 if are_integers else FLOAT64, Scaling())

    def convert(self, column: Column, stored: Array, has_data: Array | None = None) -> Array:
        """Return some stored values of a column in this type. Raise InputError if it cannot hold one of them."""
        if column.scaling == self.scaling and (stored.dtype.kind == "f") == (self.dtype.kind == "f"):
            return stored.astype(self.dtype, copy=False)
        return exactly(column, stored, self.dtype, has_data)

    def applied_to(self, column: Column) -> Column:
        """Return the column in this type. Reading a value that the type cannot hold raises InputError."""
        if StoredType.of(column) == self:
            return column
        null = None if self.dtype.kind == "f" else column.source.null
        null = INT64_NULL if null is not None and column.scaling != self.scaling else null
        source = converted(column.source, self.dtype, null, partial(self.convert, column))
        code = column.field.code if column.field.code in COMPLEX_CODES else code_of(self.dtype)
        field = replace(column.field, code=code, scaling=self.scaling, null=None)
        return replace(column, field=field, source=source, scaling=self.scaling)


def in_one_type(columns: list[Column]) -> list[Column]:
    """Return the columns with one type, one scaling and one null."""
    if len({(StoredType.of(column), column.source.null) for column in columns}) == 1:
        return columns
    common = reduce(StoredType.holding, map(StoredType.of, columns))
    if all(column.holds_integers for column in columns):
        wide = [StoredType(INT64, Scaling()).applied_to(column) for column in columns]
        null = INT64_NULL if any(column.source.null is not None for column in columns) else None
        return [replace(column, source=converted(column.source, INT64, null)) for column in wide]
    common = common if common.dtype.kind == "f" and not common.scaling else StoredType(FLOAT64, Scaling())
    return list(map(common.applied_to, columns))


def matching_columns(first: SkyMap, sky: SkyMap) -> list[Column]:
    """Return the columns of `sky` in the order of those of `first`, or raise InputError if the maps do not match."""

    def check(what: str, theirs: object, own: object) -> None:
        if theirs != own:
            raise InputError(f"{sky.name} has {what} {own}, but {first.name} has {theirs}, so they cannot be combined.")

    # Axes come first, since the same variable with other planes would otherwise be reported as other columns.
    has_same_axes = [axis.name.lower() for axis in first.axes] == [axis.name.lower() for axis in sky.axes]
    for their_axis, axis in zip(first.axes, sky.axes, strict=True) if has_same_axes else ():
        if difference := _axis_difference(their_axis, axis):
            raise InputError(
                f"{first.name} and {sky.name} differ along the axis {axis.name}: {difference}. Choose the same planes "
                f"with --at or --select. To join files along {axis.name}, use xarray.open_mfdataset."
            )
    # The case of a name matters only if two columns differ by nothing else.
    names = [[column.name for column in each.columns] for each in (first, sky)]
    if sorted(names[0]) != sorted(names[1]) and len(set(map(str.upper, names[0]))) == len(set(names[0])):
        names = [[name.upper() for name in each] for each in names]
    if sorted(names[0]) != sorted(names[1]):
        listed = (short_list(column.name for column in each.columns) for each in (sky, first))
        raise InputError(
            f"{sky.name} has the columns {next(listed)}, but {first.name} has {next(listed)}. Choose the same ones "
            "with --column or --select."
        )
    # Columns of the same name are matched in their order.
    orders = [sorted(range(len(each)), key=each.__getitem__) for each in names]
    columns = [sky.columns[own] for _, own in sorted(zip(*orders, strict=True))]
    for theirs, own in zip(first.columns, columns, strict=True):
        if unit_ratio(theirs.field.unit, own.field.unit) != 1:  # astropy spells Jy/pixel as Jy / pix
            check(f"{own.name} in the unit", repr(theirs.field.unit), repr(own.field.unit))
        if (theirs.meaning.absent == 1) != (own.meaning.absent == 1):
            raise InputError(f"Only one of {first.name} and {sky.name} is a mask that is true outside its pixels.")
    check("the axes", *(", ".join(axis.name.lower() for axis in each.axes) or "none" for each in (first, sky)))
    stated = [convention_of_map(each) for each in (first, sky)]
    if any(map(named_letter, columns)) or all(stated):
        check("POLCCONV", *(each or "COSMO" for each in stated))
    return columns


def _axis_difference(first: Axis, second: Axis) -> str:
    """Return a clause that shows how two axes differ, or "" if they have the same planes, in whatever unit."""
    if first.length != second.length or first.is_described != second.is_described:
        return " against ".join(map(_extent, (first, second)))
    if first.values is None or second.values is None:
        is_same = np.array([first.value_text(at) == second.value_text(at) for at in range(first.length)])
    elif (values := second.converted(second.values, first)) is None:
        units = (f"{each.unit!r} ({each.calendar})" if each.has_epoch else repr(each.unit) for each in (first, second))
        return f"the unit {' against '.join(units)}"
    else:
        steps = np.abs(np.diff(first.values.astype(np.float64)))
        # A header gives the values with fewer digits than an array does.
        slack = 1e-6 * np.nan_to_num(np.fmin.reduce(steps, initial=np.nan))
        is_same = np.isclose(first.values, values, rtol=1e-12, atol=slack, equal_nan=True)
    if not is_same.all():
        at = int(is_same.argmin())
        return f"plane {at} is at {first.value_text(at)} against {second.value_text(at)}"
    if first.bounds is None or second.bounds is None or (bounds := second.converted(second.bounds, first)) is None:
        return ""
    edges = np.sort(first.bounds.astype(np.float64))
    is_same = np.isclose(edges, np.sort(bounds), rtol=1e-12, atol=1e-3 * np.nan_to_num(np.diff(edges)), equal_nan=True)
    at = int(is_same.all(axis=1).argmin())
    covered = (each.range_text(range(at, at + 1)) for each in (first, second))
    return "" if is_same.all() else f"plane {at} covers {' against '.join(covered)}"


def _extent(axis: Axis) -> str:
    ends = " to ".join(dict.fromkeys(axis.value_text(at) for at in (0, axis.length - 1)))
    return f"{counted(axis.length, 'plane')} ({ends or 'without values'})"
