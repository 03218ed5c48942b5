"""How the stored numbers of a variable become physical values and blanks, according to its CF attributes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpxtool.errors import InputError, warn
from hpxtool.fits.tables import code_of
from hpxtool.formats.arrays.variables import Variable
from hpxtool.model.blanks import LOGICAL_NULL, UNSEEN, unused_value
from hpxtool.model.planes import VariablePlanes
from hpxtool.model.skymap import Column, Scaling
from hpxtool.types import Array, DType

FILL_ATTRIBUTES = ("_FillValue", "missing_value")
RANGE_ATTRIBUTES = ("valid_min", "valid_max", "valid_range")
SCALE_ATTRIBUTES = ("scale_factor", "add_offset")
FLAG_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings")
STORED_VALUE_ATTRIBUTES = (*FILL_ATTRIBUTES, *SCALE_ATTRIBUTES, *RANGE_ATTRIBUTES, "actual_range")
"""The attributes that describe a variable's stored values, and so may be wrong for values computed from them."""

# These floats are blanks even if no attribute says so: netCDF's default fill value, and HEALPix's UNSEEN in double
# and in single precision.
_IMPLICIT_FILL_VALUES = (9.969209968386869e36, UNSEEN, float(np.float32(UNSEEN)))
_MAX_SEARCHED_BYTES = 64 << 20


@dataclass(frozen=True)
class Encoding:
    """The stored type, scaling and fill values of a variable.

    The members named `source_...` describe the same values as a `Source` holds them, in one of the types of FITS.
    """

    dtype: DType
    scaling: Scaling
    fill_values: tuple[Any, ...]
    """The stored values, other than NaN, that the attributes declare to be blanks."""
    valid_range: tuple[Any, Any] | None = None
    """The lowest and the highest stored value that is not a blank."""

    @classmethod
    def from_variable(cls, input_name: str, variable: Variable) -> "Encoding":
        attributes = variable.attributes
        try:
            scale = float(np.asarray(attributes.get("scale_factor", 1)).item())
            offset = float(np.asarray(attributes.get("add_offset", 0)).item())
        except (TypeError, ValueError):
            scale = offset = np.nan
        if not scale or not np.isfinite([scale, offset]).all():
            raise InputError(
                f"{variable.name} in {input_name} has an invalid scale_factor or add_offset. "
                "Each must be one finite number, and scale_factor must not be 0."
            )
        scaling = Scaling() if (scale, offset) == (1, 0) else Scaling(scale, offset)
        declared = [value for name in FILL_ATTRIBUTES for value in np.ravel(attributes.get(name, [])).tolist()]
        cast_values = [cast_fill_value(variable.dtype, value) for value in declared]
        fill_values = tuple(dict.fromkeys(value for value in cast_values if value is not None))
        return cls(variable.dtype, scaling, fill_values, _valid_range(variable))

    @property
    def blank(self) -> Any:
        """The value to store for a pixel without data."""
        if self.fill_values:
            return self.fill_values[0]
        if self.dtype.kind in "fc":
            return np.nan
        if self.valid_range is None:
            return 0
        limits = np.iinfo(self.dtype)
        return self.dtype.type(limits.min if self.valid_range[0] > limits.min else limits.max)

    @property
    def has_blank_values(self) -> bool:
        """Whether the attributes declare any stored values to be blanks."""
        return bool(self.fill_values) or self.valid_range is not None

    @property
    def physical_dtype(self) -> DType:
        return np.promote_types(self.dtype, np.float64) if self.scaling else self.dtype

    def decode(self, stored: Array, dtype: DType) -> Array:
        """Return physical values in `dtype`, which must hold `physical_dtype`. Blanks are NaN, or else `blank`."""
        if dtype.kind not in "fc":
            return self._merge_fill_values(stored).astype(dtype, copy=False)
        return self.apply_scaling(self.blanks_to_nan(stored.astype(dtype, copy=False)))

    def apply_scaling(self, stored: Array) -> Array:
        """Return scaled values, ignoring fill values."""
        return stored * self.scaling.scale + self.scaling.zero if self.scaling else stored

    def blanks_to_nan(self, values: Array) -> Array:
        fill_values = self.fill_values
        if values.dtype.kind == "f" and values.itemsize > 2:
            fill_values += _IMPLICIT_FILL_VALUES
        with np.errstate(invalid="ignore"):
            if self.valid_range and (is_invalid := self._is_invalid(values)).any():
                values = np.where(is_invalid, values.dtype.type(np.nan), values)
            for fill_value in set(map(values.dtype.type, fill_values)):
                if (is_blank := values == fill_value).any():
                    values = np.where(is_blank, values.dtype.type(np.nan), values)
        return values

    @cached_property
    def source_dtype(self) -> DType:
        """The FITS type that holds the stored values, or each part of a complex value."""
        size = self.dtype.itemsize
        if self._scales_on_reading:
            return np.dtype(">f8")
        if self.dtype.kind in "fc":
            return np.dtype(f">f{max(np.finfo(self.dtype).bits // 8, 4)}")
        if self._needs_fits_offset and self.scaling:
            # A wider type needs no offset, which would interfere with the variable's own scaling.
            return np.dtype(f">i{2 * size}")
        return np.dtype("u1" if size == 1 else f">i{size}")

    @property
    def source_scaling(self) -> Scaling:
        if self._scales_on_reading:
            return Scaling()
        if self.scaling or not self._needs_fits_offset:
            return self.scaling
        return Scaling(1, -128 if self.dtype.itemsize == 1 else 1 << (8 * self.dtype.itemsize - 1))

    @property
    def source_code(self) -> str:
        """The type letter of TFORM."""
        return "L" if self.dtype.kind == "b" else code_of(self.source_dtype)

    @cached_property
    def source_null(self) -> int | None:
        if self.source_dtype.kind == "f" or not self.has_blank_values:
            return None
        return int(self.to_source_values(np.array([self.blank], self.dtype))[0])

    def to_source_values(self, stored: Array) -> Array:
        """Return values that can be cast to `source_dtype`, with NaN or `source_null` for each blank."""
        if self._scales_on_reading:
            return self.decode(stored, np.dtype(np.float64))
        if self.dtype.kind in "fc":
            return self.blanks_to_nan(stored)
        values = self._merge_fill_values(stored)
        if self._needs_fits_offset and not self.scaling:
            return Scaling(1, -self.source_scaling.zero).apply_exactly(values).astype(self.source_dtype)
        return values

    def _merge_fill_values(self, stored: Array) -> Array:
        """Replace every fill value, and every invalid value, by `blank`."""
        if self.valid_range:
            stored = np.where(self._is_invalid(stored), self.blank, stored)
        if len(self.fill_values) <= 1:
            return stored
        return np.where(np.isin(stored, self.fill_values), self.fill_values[0], stored)

    def _is_invalid(self, stored: Array) -> Array:
        assert self.valid_range is not None
        is_invalid: Array = (stored < self.valid_range[0]) | (stored > self.valid_range[1])
        return is_invalid

    @property
    def _scales_on_reading(self) -> bool:
        """Whether values are scaled as they are read, so that the source holds physical values.

        Other programs would scale UNSEEN in a scaled float column. FITS has to offset uint32 and uint64, and that
        offset would interfere with the variable's own scaling.
        """
        return bool(self.scaling) and (self.dtype.kind == "f" or (self.dtype.kind == "u" and self.dtype.itemsize > 2))

    @property
    def _needs_fits_offset(self) -> bool:
        """Whether the type is int8, uint16, uint32 or uint64, which FITS stores only with an offset."""
        return self.dtype.kind == ("i" if self.dtype.itemsize == 1 else "u")


def _valid_range(variable: Variable) -> tuple[Any, Any] | None:
    """Return the valid range as netCDF4 applies it: to stored values, if their type holds its limits exactly."""
    if not variable.masks_invalid or variable.dtype.kind not in "iuf":
        return None

    def limits(name: str) -> list[Any]:
        given = np.ravel(variable.attributes.get(name, [])).tolist()
        cast_values = [cast_fill_value(variable.dtype, value) for value in given]
        return cast_values if [value if value is None else value.item() for value in cast_values] == given else []

    dtype = variable.dtype
    whole = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    found = limits("valid_range")
    if len(found) != 2:
        found = [(limits(name) or [default])[0] for name, default in zip(RANGE_ATTRIBUTES, whole, strict=False)]
    return None if tuple(found) == whole else (found[0], found[1])


def warn_of_doubtful_range(input_name: str, variable: Variable) -> None:
    """Warn if a valid range seems to be in physical units, although CF and netCDF4 apply it to the packed values."""
    encoding = Encoding.from_variable(input_name, variable)
    given = (np.asarray(variable.attributes.get(name, 0)) for name in RANGE_ATTRIBUTES)
    is_packed = encoding.scaling and variable.dtype.kind != "f"
    if is_packed and encoding.valid_range and any(each.dtype.kind == "f" for each in given):
        warn(
            f"{variable.name} in {input_name} is packed into integers, but its valid range is given as floats. The "
            "range is applied to the packed values, as netCDF4 does. If it is in physical units, remove it."
        )


def with_declared_sign(variable: Variable) -> Variable:
    """Apply the attribute _Unsigned, by which a format that lacks some integer types gives the true sign."""
    kind = {"true": "u", "false": "i"}.get(str(variable.attributes.get("_Unsigned")).lower())
    if kind is None or variable.dtype.kind not in "iu":
        return variable
    attributes, dtype = variable.attributes_except("_Unsigned"), np.dtype(f"{kind}{variable.dtype.itemsize}")
    if dtype == variable.dtype:
        return replace(variable, attributes=attributes)
    for name in attributes.keys() & {*FILL_ATTRIBUTES, *RANGE_ATTRIBUTES}:
        given = np.asarray(attributes[name])
        if given.dtype.kind in "iu" and np.array_equal(given.astype(variable.dtype), given):
            attributes[name] = given.astype(dtype)[()]
    fill = None if variable.default_fill is None else int(variable.dtype.type(variable.default_fill).astype(dtype))
    return replace(variable, dtype=dtype, attributes=attributes, default_fill=fill)


def with_default_fill(variable: Variable) -> Variable:
    """Declare netCDF's default fill value as the _FillValue of integers that contain it, or are too large to search.

    Declaring it for all integers would make xarray and astropy read complete data as floats.
    """
    fill = variable.default_fill
    if fill is None:
        return variable
    chunks = variable.read_chunks() if variable.nbytes <= _MAX_SEARCHED_BYTES else None
    if chunks and not any((values == fill).any() for _, values in chunks):
        return variable
    return replace(variable, attributes={**variable.attributes, "_FillValue": variable.dtype.type(fill)})


def cast_fill_value(dtype: DType, value: Any) -> Any:
    """Return `value` as a scalar of `dtype`, or None if `value` is NaN or `dtype` cannot hold it."""
    with suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
        number = float(value) if isinstance(value, str) else value
        scalar = np.array(number).astype(dtype)[()]
        if dtype.kind in "fc":
            return scalar if not np.isnan(scalar) and np.isinf(scalar) == np.isinf(number) else None
        return scalar if dtype.kind != "b" and int(scalar) == number else None
    return None


def ensure_fill_value(input_name: str, variable: Variable) -> Variable:
    """Give an integer variable that has no fill value an unused value as its fill, widening the type if necessary."""
    if variable.dtype.kind in "fc" or Encoding.from_variable(input_name, variable).fill_values:
        return variable
    if variable.dtype.kind == "b":
        dtype, null = np.dtype(np.uint8), LOGICAL_NULL
    else:
        dtype, null = unused_value(variable.dtype, lambda: (values for _, values in variable.read_chunks()), Scaling())
    dtype = dtype.newbyteorder("=")
    return replace(variable, dtype=dtype, attributes={**variable.attributes, "_FillValue": dtype.type(null)})


def common_dtype(columns: Sequence[Column], cell_count: int) -> DType:
    """Return the type of the physical values of some columns, in an output array of `cell_count` cells.

    A mask stays boolean if every cell has data, or if an absent pixel has a known value, as in healsparse. Otherwise
    the mask becomes uint8, which has room for a blank.
    """
    if isinstance(columns, VariablePlanes) and columns[0].type_name != "bool":
        return np.dtype(str(columns[0].type_name))
    dtypes: set[DType] = set()
    for column in columns:
        may_lack_cells = column.type_name == "bool" and column.source.null not in (0, 1)
        lacks_cells = (
            may_lack_cells and sum(len(values) * size for values, size in column.source.valid_values()) < cell_count
        )
        dtypes.add(np.dtype(np.uint8 if lacks_cells else column.type_name))
    return np.result_type(*dtypes)
