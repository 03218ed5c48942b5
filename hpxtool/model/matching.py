"""Checking that maps can be merged, and bringing their columns to common types."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpxtool.choices import Overlap
from hpxtool.errors import InputError, short_list
from hpxtool.fits.tables import COMPLEX_CODES, code_of
from hpxtool.model.axes import Axis
from hpxtool.model.converted import as_physical, converted
from hpxtool.model.meaning import absent_value
from hpxtool.model.polarisation import convention_of_map, qu_letter
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.types import DType

_FLOAT64, _INT64 = np.dtype(">f8"), np.dtype(">i8")


class StoredType(NamedTuple):
    dtype: DType
    scaling: Scaling

    @classmethod
    def of(cls, column: Column, overlap: Overlap | None) -> "StoredType":
        """Return the type in which a column is merged. Sums and means are of physical values."""
        if overlap == "or" and not column.holds_integers:
            raise InputError(f"--overlap or combines bits, but {column.variable} does not hold integers.")
        if overlap in ("sum", "mean") and not column.is_plain_float:
            return cls(_INT64 if overlap == "sum" and column.holds_integers else _FLOAT64, Scaling())
        return cls(column.source.dtype, column.scaling)

    def holding(self, other: "StoredType") -> "StoredType":
        """Return a type that holds the values of both types."""
        if self.scaling == other.scaling:
            return StoredType(np.promote_types(self.dtype, other.dtype).newbyteorder(">"), self.scaling)
        are_integers = all(
            each.dtype.kind != "f" and each.scaling.keeps_integers and each.scaling.zero < 2**63
            for each in (self, other)
        )
        return StoredType(_INT64 if are_integers else _FLOAT64, Scaling())

    def applied_to(self, column: Column) -> Column:
        if (column.source.dtype, column.scaling) == self:
            return column
        if column.scaling == self.scaling:
            null = None if self.dtype.kind == "f" else column.source.null
            column = replace(column, source=converted(column.source, self.dtype, null))
        else:
            column = as_physical(column, self.dtype)
        code = column.field.code if column.field.code in COMPLEX_CODES else code_of(self.dtype)
        return replace(column, field=replace(column.field, code=code, scaling=self.scaling, null=None))


def matching_columns(first: SkyMap, sky: SkyMap) -> list[Column]:
    """Return the columns of `sky` in the order of those of `first`, or raise InputError if the maps do not match."""

    def check(what: str, theirs: object, own: object) -> None:
        if theirs != own:
            raise InputError(f"{sky.name} has {what} {own}, but {first.name} has {theirs}, so they cannot be combined.")

    names = [[column.name.upper() for column in each.columns] for each in (first, sky)]
    if sorted(names[0]) != sorted(names[1]):
        listed = (short_list(column.name for column in each.columns) for each in (sky, first))
        raise InputError(
            f"{sky.name} has the columns {next(listed)}, but {first.name} has {next(listed)}. Choose the same ones "
            "with --column or --select."
        )
    by_name = dict(zip(names[1], sky.columns, strict=True))
    columns = sky.columns if names[0] == names[1] else [by_name[name] for name in names[0]]
    for theirs, own in zip(first.columns, columns, strict=True):
        check(f"{own.name} in the unit", repr(theirs.field.unit), repr(own.field.unit))
        if (absent_value(theirs) == 1) != (absent_value(own) == 1):
            raise InputError(f"Only one of {first.name} and {sky.name} is a mask that is true outside its pixels.")
    if len(first.axes) != len(sky.axes) or not all(map(_is_same_axis, first.axes, sky.axes)):
        raise InputError(f"{sky.name} and {first.name} differ in the names, units, calendars or values of their axes.")
    stated = [convention_of_map(each) for each in (first, sky)]
    if any(map(qu_letter, columns)) or all(stated):
        check("POLCCONV", *(each or "COSMO" for each in stated))
    return columns


def _is_same_axis(first: Axis, second: Axis) -> bool:
    if len({(axis.name.lower(), axis.length, axis.unit, axis.labels) for axis in (first, second)}) > 1:
        return False
    if first.date(first.length - 1)[:10] != second.date(second.length - 1)[:10]:
        return False  # the calendars differ
    if first.values is None or second.values is None:
        return first.values is second.values
    steps = np.abs(np.diff(first.values))
    # A header gives the values with fewer digits than an array does.
    return bool(np.allclose(first.values, second.values, rtol=1e-12, atol=1e-6 * steps.min() if steps.size else 0))
