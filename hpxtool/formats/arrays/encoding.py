"""What the stored numbers of a variable mean, by the attributes of CF: their scale, and which of them are blanks."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.tables import code_of
from hpxtool.formats.arrays.variables import Variable
from hpxtool.model.blanks import LOGICAL_NULL, UNSEEN, unused_value
from hpxtool.model.meaning import absent_value
from hpxtool.model.skymap import Column, Scaling
from hpxtool.types import Array, DType

MARK_ATTRIBUTES = ("_FillValue", "missing_value")
SCALE_ATTRIBUTES = ("scale_factor", "add_offset")

# What netCDF has where nothing was written, and HEALPix's own mark, also after a time in single precision.
_USUAL_MARKS = (9.969209968386869e36, UNSEEN, float(np.float32(UNSEEN)))
_HUGE = 1e30


@dataclass(frozen=True)
class Packing:
    dtype: DType
    scaling: Scaling
    marks: tuple[Any, ...]
    """The stored values that the attributes declare to be blanks, NaN aside."""

    @classmethod
    def of(cls, owner: str, variable: Variable) -> "Packing":
        given = (variable.attributes.get(name, default) for name, default in zip(SCALE_ATTRIBUTES, (1, 0), strict=True))
        try:
            scale, offset = (float(np.asarray(each).item()) for each in given)
        except (TypeError, ValueError):
            scale = offset = np.nan
        if not scale or not np.isfinite([scale, offset]).all():
            raise InputError(f"{variable.name} in {owner} has a scale_factor or add_offset that cannot unpack it.")
        listed = (each for name in MARK_ATTRIBUTES for each in np.ravel(variable.attributes.get(name, [])).tolist())
        marks = dict.fromkeys(mark for each in listed if (mark := held_by(variable.dtype, each)) is not None)
        return cls(variable.dtype, Scaling() if (scale, offset) == (1, 0) else Scaling(scale, offset), tuple(marks))

    @property
    def fill(self) -> Any:
        """The stored value for a place without data."""
        return self.marks[0] if self.marks else np.nan if self.dtype.kind in "fc" else 0

    @property
    def true_dtype(self) -> DType:
        return np.promote_types(self.dtype, np.float64) if self.scaling else self.dtype

    @cached_property
    def source_dtype(self) -> DType:
        """The type of FITS that holds it. A complex number is two of them."""
        kind, size = self.dtype.kind, self.dtype.itemsize
        if kind in "fc":
            return np.dtype(f">f{max(np.finfo(self.dtype).bits // 8, 4)}")
        if self._is_foreign and self.scaling:
            return np.dtype(f">i{2 * size}" if size < 8 else ">f8")  # no offset then spoils the file's own
        return np.dtype("u1" if size == 1 else f">i{size}")

    @property
    def source_scaling(self) -> Scaling:
        if self.scaling or not self._is_foreign:
            return self.scaling
        return Scaling(1, -128 if self.dtype.itemsize == 1 else 1 << 8 * self.dtype.itemsize - 1)

    @property
    def code(self) -> str:
        return "L" if self.dtype.kind == "b" else code_of(self.source_dtype)

    @cached_property
    def null(self) -> int | None:
        if self.source_dtype.kind == "f" or not self.marks:
            return None
        return int(self.for_source(np.array([self.marks[0]], self.dtype))[0])

    def for_source(self, stored: Array) -> Array:
        """Values that cast to `source_dtype`, with blanks as a source has them."""
        if self.source_dtype.kind == "f":
            return self.with_nan(stored if self.dtype.kind in "fc" else stored.astype(np.float64))
        values = self._with_one_mark(stored)
        if self._is_foreign and not self.scaling:
            return Scaling(1, -self.source_scaling.zero).apply_exactly(values).astype(self.source_dtype)
        return values

    def true(self, stored: Array, dtype: DType) -> Array:
        """The values in a `dtype` that holds `true_dtype`. A blank is NaN or, among integers, `fill`."""
        if dtype.kind not in "fc":
            return self._with_one_mark(stored).astype(dtype, copy=False)
        return self.unpacked(self.with_nan(stored.astype(dtype, copy=False)))

    def unpacked(self, stored: Array) -> Array:
        """With no regard to blanks. A coordinate has none, though Zarr may give it the fill value 0."""
        return stored * self.scaling.scale + self.scaling.zero if self.scaling else stored

    def with_nan(self, values: Array) -> Array:
        marks = list(self.marks)
        with np.errstate(invalid="ignore"):
            if values.dtype.kind == "f" and values.itemsize > 2 and values.size and _has_huge(values):
                marks += _USUAL_MARKS
            for mark in marks:
                if (found := values == values.dtype.type(mark)).any():
                    values = np.where(found, values.dtype.type(np.nan), values)
        return values

    def _with_one_mark(self, stored: Array) -> Array:
        return np.where(np.isin(stored, self.marks), self.marks[0], stored) if len(self.marks) > 1 else stored

    @property
    def _is_foreign(self) -> bool:
        """Whether it is an integer type that FITS lacks."""
        return self.dtype.kind in "iu" and (self.dtype.kind == "u") != (self.dtype.itemsize == 1)


def held_by(dtype: DType, value: Any) -> Any:
    """`value` in that type, or None if it is NaN or no value of the type."""
    with suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
        number = float(value) if isinstance(value, str) else value
        held = np.array(number).astype(dtype)[()]
        if dtype.kind in "fc":
            return held if not np.isnan(held) and np.isinf(held) == np.isinf(number) else None
        return held if dtype.kind != "b" and int(held) == number else None
    return None


def with_room_for_blanks(owner: str, variable: Variable) -> Variable:
    """Integers that declare no fill value get one that they do not use, in a wider type if need be."""
    if variable.dtype.kind in "fc" or Packing.of(owner, variable).marks:
        return variable
    if variable.dtype.kind == "b":
        dtype, null = np.dtype(np.uint8), LOGICAL_NULL
    else:
        dtype, null = unused_value(variable.dtype, lambda: (values for _, values in variable.parts()), Scaling())
    dtype = dtype.newbyteorder("=")
    return replace(variable, dtype=dtype, attributes={**variable.attributes, "_FillValue": dtype.type(null)})


def true_dtype(column: Column, pixels: int) -> DType:
    """A mask stays boolean if all of that many pixels have data, or if an absent one is false, as in healsparse."""
    if column.type_name != "bool" or absent_value(column) is not None:
        return np.dtype(column.type_name)
    present = sum(values.size * weight for values, weight in column.source.samples())
    return np.dtype(bool if present == pixels else np.uint8)


def _has_huge(values: Array) -> bool:
    # Unlike max and min, these pass over NaN.
    return bool(np.fmax.reduce(values, axis=None) > _HUGE or np.fmin.reduce(values, axis=None) < -_HUGE)
