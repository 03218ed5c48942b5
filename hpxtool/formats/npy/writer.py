"""The one type and shape that a bare array gives to all the columns of a map, and what it cannot say of them.

A map or its twelve faces as a bare numpy array of true values, in native byte order.

Six faces as a bare numpy array of true values, in native byte order.
"""

import io
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from math import prod

import numpy as np

from hpxtool.errors import InputError, OptionError
from hpxtool.formats.arrays.arrangement import Arrangement, OrderingOrOrientation
from hpxtool.formats.arrays.array_map import ArrayMap, VariableField, unchanged_arrays
from hpxtool.formats.arrays.batching import store_all
from hpxtool.formats.arrays.encoding import Packing, true_dtype
from hpxtool.formats.arrays.output_blocks import bundles_of, drawn, moved
from hpxtool.formats.arrays.variables import Dataset, Shape, Spans, Variable
from hpxtool.formats.registry import WriteTarget
from hpxtool.geometry.facets import pixel_count
from hpxtool.headers.image_cards import ALWAYS_WRITTEN
from hpxtool.io.descriptors import write_at
from hpxtool.model.converted import ConvertedSource, as_physical
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.types import Array, DType
from hpxtool.writing.canvas import Canvas
from hpxtool.writing.plans import Plan, raw


def common_dtype(sky: SkyMap, dtypes: Sequence[DType]) -> DType:
    common = np.result_type(*dtypes)
    if common.kind in "fc" and any(dtype.kind in "iu" and dtype.itemsize == 8 for dtype in dtypes):
        raise InputError(f"No one array type holds all columns of {sky.name} exactly. Choose some with --column.")
    return common


def in_type(column: Column, dtype: DType) -> Column:
    """Its true values. Each kind of blank float stays the NaN that it is in an image, and so returns to a table."""
    if column.source.dtype.kind == "f" and not column.scaling:
        return replace(column, source=_Floats(column.source, dtype, None))
    return as_physical(column, dtype)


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


def npy_header(dtype: DType, shape: Shape) -> bytes:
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


_ADVICE = "For less, use --select, --column or a lower --nside."


def write_cells(sky: SkyMap, delivery: WriteTarget, *, partial: bool) -> int:
    if partial and sky.index is None:
        raise OptionError("--partial lists pixel numbers, which a bare array cannot. Write .fits, .nc or .zarr.")
    notes = [f"The array has every pixel of the sky in {sky.ordering} ordering, which it cannot record."]
    return write_array(sky, delivery, sky.ordering, notes)


def write_array(sky: SkyMap, delivery: WriteTarget, order: OrderingOrOrientation, notes: list[str]) -> int:
    target, held = Arrangement(sky.nside, order), unchanged_arrays(sky)
    delivery.output.check_size(target.count, _ADVICE)  # before anything is read to choose a type
    variables, nulls = _copied(sky, held, target) if held else _drawn(sky, target)
    shapes = [each.shape[: -len(target.shape)] for each in variables] if held else column_shapes(sky)
    header = npy_header(variables[0].dtype, leading_shape(sky, shapes) + target.shape)
    *offsets, size = accumulate((each.size for each in variables), initial=len(header))
    delivery.begin(size, [*sky.notes, *notes, *blank_notes(nulls), *loss_notes(sky)], _ADVICE)
    dataset = Dataset({each.name: each for each in variables}, {})
    with delivery.output.open_path() as path, path.open("xb", buffering=0) as file:
        write_at(file.fileno(), memoryview(header), 0)
        store = partial(_store, file.fileno(), dict(zip(variables, offsets, strict=True)))
        store_all(dataset, bundles_of(sky), store, progress=delivery.progress)
    return size


def _copied(sky: SkyMap, held: ArrayMap, target: Arrangement) -> tuple[list[Variable], Sequence[tuple[str, object]]]:
    variables = [moved(held, each, target, _dims(target), in_runs=True) for each in held.values]
    packings = {each: Packing.of(held.owner, each) for each in variables}
    common = common_dtype(sky, [packing.true_dtype for packing in packings.values()])
    nulls = [(each.name, packing.fill) for each, packing in packings.items() if packing.marks and common.kind in "iu"]
    if held.is_bare:
        return [each.converted(common) for each in variables], nulls
    return [each.converted(common, partial(packing.true, dtype=common)) for each, packing in packings.items()], nulls


def _drawn(sky: SkyMap, target: Arrangement) -> tuple[list[Variable], Sequence[tuple[str, object]]]:
    common = common_dtype(sky, [true_dtype(column, target.count) for column in sky.columns])
    sources = [in_type(column, common).source for column in sky.columns]
    named = zip(sky.columns, sources, strict=True)
    nulls = [(column.variable, source.null) for column, source in named if source.null is not None]
    leading = {"plane": len(sources)}
    return [drawn("", sources, leading, common, target, _dims(target), in_runs=True, bundles=bundles_of(sky))], nulls


def _dims(target: Arrangement) -> tuple[str, ...]:
    return ("face", "y", "x") if target.kind == "faces" else ("cell",)


def _store(descriptor: int, offsets: dict[Variable, int], variable: Variable, spans: Spans, values: Array) -> None:
    """The block is one run for each index of its first few axes."""
    axes = len(spans)
    while axes and len(spans[axes - 1]) == variable.shape[axes - 1]:
        axes -= 1
    outer = values.shape[: max(axes - 1, 0)]
    runs = np.ascontiguousarray(values).reshape(prod(outer), -1)
    for index, run in zip(np.ndindex(outer), runs, strict=True):
        first = [span.start + (index[axis] if axis < len(index) else 0) for axis, span in enumerate(spans)]
        place = int(np.ravel_multi_index(first, variable.shape))
        write_at(descriptor, raw(run), offsets[variable] + place * values.itemsize)


def plan_six_faces(sky: SkyMap, canvas: Canvas) -> tuple[Plan, list[str]]:
    """The plan, and notes on what an array without a header cannot say."""
    columns = [canvas.drawable([column])[0] for column in sky.columns]
    dtypes = [true_dtype(column, pixel_count(sky.nside)) for column in columns]
    common = common_dtype(sky, dtypes + [np.dtype(np.uint8)] * (canvas.fill == "blank" and bool in dtypes))
    converted = [in_type(column, common) for column in columns]
    # The fill follows each column's own type, not the array's.
    plans = [
        plan
        for column, true in zip(columns, converted, strict=True)
        for plan in replace(canvas, fill=canvas.fill_for(column)).plans(true)
    ]
    nulls = [(column.variable, column.source.null) for column in converted if column.source.null is not None]
    leading = leading_shape(sky, column_shapes(sky))
    header = npy_header(common, (*leading, len(canvas.panels), *canvas.panels[0].window.shape))
    return Plan.joined([Plan.of_bytes(header), *plans]), blank_notes(nulls) + loss_notes(sky)
