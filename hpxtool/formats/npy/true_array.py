"""The one type and shape that a bare array gives to all the columns of a map, and what it cannot say of them."""

import io
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from hpxtool.errors import InputError
from hpxtool.formats.arrays.array_map import VariableField
from hpxtool.formats.arrays.variables import Shape
from hpxtool.headers.structure import ALWAYS_WRITTEN
from hpxtool.numerics.types import Array, DType
from hpxtool.sources.converted import ConvertedSource, true_values
from hpxtool.sources.skymap import Column, SkyMap


def common_dtype(sky: SkyMap, dtypes: Sequence[DType]) -> DType:
    common = np.result_type(*dtypes)
    if common.kind in "fc" and any(dtype.kind in "iu" and dtype.itemsize == 8 for dtype in dtypes):
        raise InputError(f"No one array type holds all columns of {sky.name} exactly. Choose some with --column.")
    return common


def in_type(column: Column, dtype: DType) -> Column:
    """Its true values. Each kind of blank float stays the NaN that it is in an image, and so returns to a table."""
    if column.source.dtype.kind == "f" and not column.scaling:
        return replace(column, source=_Floats(column.source, dtype, None))
    return true_values(column, dtype)


class _Floats(ConvertedSource):
    def convert(self, values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return values.astype(self.dtype)


def leading_shape(sky: SkyMap, shapes: Sequence[Shape]) -> Shape:
    """Variables of these shapes keep their axes, after one that counts them. Any other columns are only counted."""
    is_from_arrays = isinstance(sky.columns[0].field, VariableField)
    has_axes = is_from_arrays or (
        len(sky.columns) > 1 and any(axis.values is not None or axis.name != "element" for axis in sky.axes)
    )
    if has_axes and len(set(shapes)) == 1:
        return (len(shapes),) * (len(shapes) > 1) + shapes[0]
    if is_from_arrays:
        raise InputError(f"The variables of {sky.name} have different axes, so no array holds them. Use --column.")
    return (len(sky.columns),) * (len(sky.columns) > 1)


def column_shapes(sky: SkyMap) -> list[Shape]:
    return [tuple(axis.length for axis in each[0].plane.axes) if each[0].plane else () for each in sky.variables()]


def header(dtype: DType, shape: Shape) -> bytes:
    text = io.BytesIO()
    np.lib.format.write_array_header_1_0(text, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    return text.getvalue()


def blank_notes(nulls: Iterable[tuple[str, object]]) -> list[str]:
    return [f"In the array, {null} marks the pixels of {name} that have no data." for name, null in nulls]


def loss_notes(sky: SkyMap) -> list[str]:
    if isinstance(field := sky.columns[0].field, VariableField):
        lost = [] if field.held.is_bare else ["attributes", "coordinates"]
    else:
        has_keywords = any(card.keyword not in ALWAYS_WRITTEN for card in (*sky.primary_cards, *sky.table_cards))
        lost = ["keywords"] * has_keywords + [f"the table {each.title}" for each in sky.companions]
    return [f"A bare array holds only the values. Left out: {', '.join(lost)}."] * bool(lost)
