"""A map or its faces as one array of physical values in native byte order, in a .npy file or in memory."""

import io
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np

from hpxtool.errors import InputError
from hpxtool.formats.arrays.arrangement import Arrangement, PixelOrder
from hpxtool.formats.arrays.array_map import ArrayMap, VariableField, unchanged_arrays
from hpxtool.formats.arrays.batching import write_all_blocks
from hpxtool.formats.arrays.encoding import Encoding, cast_fill_value, common_dtype
from hpxtool.formats.arrays.output_blocks import rearranged_variable, variable_from_sources
from hpxtool.formats.arrays.variables import Dataset, Shape, Spans, Variable, spans_to_slices
from hpxtool.formats.registry import WriteTarget
from hpxtool.geometry.facets import pixel_count
from hpxtool.headers.image_cards import ALWAYS_WRITTEN
from hpxtool.io.descriptors import write_at
from hpxtool.io.output import Output
from hpxtool.model.converted import ConvertedSource, as_physical, exactly
from hpxtool.model.planes import planes_by_variable
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.model.source import Source
from hpxtool.types import Array, DType
from hpxtool.writing.canvas import Canvas
from hpxtool.writing.plans import Plan, raw_bytes


def with_dtype(column: Column, dtype: DType) -> Column:
    """Return the column's physical values in `dtype`. NaNs keep their payloads, so a table can be restored."""
    if column.source.dtype.kind == "f" and not column.scaling:
        return replace(column, source=_FloatCast(column.source, dtype, None))
    if dtype.kind == "f" and column.holds_integers:
        source = ConvertedSource(column.source, dtype, None, partial(exactly, column, dtype=dtype))
        return replace(column, source=source, scaling=Scaling())
    return as_physical(column, dtype)


class _FloatCast(ConvertedSource):
    def convert(self, values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return values.astype(self.dtype)


def leading_shape(sky: SkyMap, shapes: Sequence[Shape]) -> Shape:
    """Return the axes that precede the sky, given the shape of each variable's own axes.

    Variables of equal shape keep their axes, after an axis that counts the variables. Otherwise one axis counts the
    columns. An axis that would count only one item is left out.
    """
    is_from_arrays = isinstance(sky.columns[0].field, VariableField)
    has_axes = is_from_arrays or (
        len(sky.columns) > 1 and any(axis.values is not None or axis.name != "element" for axis in sky.axes)
    )
    if has_axes and len(set(shapes)) == 1:
        return (len(shapes), *shapes[0]) if len(shapes) > 1 else shapes[0]
    if is_from_arrays:
        raise InputError(
            f"The variables of {sky.name} have different axes, so one array cannot hold them. Use --column."
        )
    return (len(sky.columns),) if len(sky.columns) > 1 else ()


def column_shapes(sky: SkyMap) -> list[Shape]:
    return [tuple(axis.length for axis in each[0].plane.axes) if each[0].plane else () for each in sky.variables()]


def npy_header(dtype: DType, shape: Shape) -> bytes:
    text = io.BytesIO()
    np.lib.format.write_array_header_1_0(text, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    return text.getvalue()


def _array_notes(sky: SkyMap, nulls: Iterable[tuple[str, object]]) -> list[str]:
    """Return notes on the value that marks the blanks of each variable, and on what a .npy file cannot hold."""
    notes = [f"In the array, {null} marks the pixels of {name} that have no data." for name, null in nulls]
    if isinstance(field := sky.columns[0].field, VariableField):
        lost = [] if field.arrays.is_bare else ["attributes", "coordinates"]
    else:
        has_keywords = any(card.keyword not in ALWAYS_WRITTEN for card in (*sky.primary_cards, *sky.table_cards))
        lost = (["keywords"] if has_keywords else []) + [f"the table {each.title}" for each in sky.auxiliary_tables]
    return [*notes, f"A .npy file holds only the values. Left out: {', '.join(lost)}."] if lost else notes


_ADVICE = "For a smaller output, use --select, --column or a lower --nside."


def write_array(sky: SkyMap, target: WriteTarget, order: PixelOrder, notes: list[str]) -> int:
    arrangement, arrays = Arrangement(sky.nside, order), unchanged_arrays(sky)
    target.output.check_size(arrangement.cell_count, _ADVICE)  # before anything is read to choose a type
    dtypes = {each.dtype for each in arrays.values} if arrays else set()
    if len(dtypes) > 1 and any(dtype.name.endswith("int64") for dtype in dtypes):
        arrays = None  # each value must be checked as it is converted
    variables, nulls = _copied_variables(arrays, arrangement) if arrays else _computed_variables(sky, arrangement)
    shapes = [each.shape[: -len(arrangement.shape)] for each in variables] if arrays else column_shapes(sky)
    header = npy_header(variables[0].dtype, leading_shape(sky, shapes) + arrangement.shape)
    *offsets, size = accumulate((each.nbytes for each in variables), initial=len(header))
    target.begin(size, [*sky.notes, *notes, *_array_notes(sky, nulls)], _ADVICE)
    dataset = Dataset({each.name: each for each in variables}, {})
    with target.output.open_path() as path, path.open("xb", buffering=0) as file:
        write_at(file.fileno(), memoryview(header), 0)
        store = partial(_write_block, file.fileno(), dict(zip(variables, offsets, strict=True)))
        write_all_blocks(dataset, store, progress=target.progress)
    return size


def array_in_memory(sky: SkyMap, output: Output, blank: float) -> Array:
    """Return the values that the file would hold. Blank floats are `blank`, and blank integers are masked."""
    arrangement = Arrangement(sky.nside, sky.ordering)
    shape = (*(length for length in leading_shape(sky, column_shapes(sky)) if length > 1), arrangement.cell_count)
    output.check_size(prod(shape) * max(column.source.dtype.itemsize for column in sky.columns), _ADVICE)
    variables, _ = _computed_variables(sky, arrangement)
    if len(sky.columns) == 1 and sky.columns[0].source.is_costly and variables[0].chunks == variables[0].shape:
        # A small result of much input would be one block, and so leave the second thread idle.
        half = (variables[0].shape[0], *arrangement.block_shape(arrangement.cell_count // 2, contiguous=True))
        variables = [replace(variables[0], chunks=half, region_shape=half)]
    values = np.empty((prod(shape[:-1]), shape[-1]), variables[0].dtype)
    firsts = dict(zip(variables, accumulate((each.shape[0] for each in variables), initial=0), strict=False))

    def store(variable: Variable, spans: Spans, block: Array) -> None:
        place = values[firsts[variable] :][spans_to_slices(spans)]
        place[...] = block
        if values.dtype.kind == "f" and (is_blank := np.isnan(place)).any():
            place[is_blank] = blank  # which also drops the payload of a NaN

    write_all_blocks(Dataset({each.name: each for each in variables}, {}), store, progress=False)
    mask: Any = np.ma.nomask
    columns = (column for planes in _planes_in_order(sky) for column in planes) if values.dtype.kind in "iu" else ()
    for plane, column in enumerate(columns):
        null = with_dtype(column, values.dtype).source.null
        is_known = column.meaning.absent is not None
        if null is not None and not is_known and (is_blank := values[plane] == null).any():
            mask = np.zeros(values.shape, bool) if mask is np.ma.nomask else mask
            mask[plane] = is_blank
    if all(column.type_name == "bool" for column in sky.columns):
        values = values == 1
    if mask is np.ma.nomask:
        return values.reshape(shape)
    if not np.isnan(blank) and cast_fill_value(values.dtype, blank) is None:  # such as UNSEEN
        if values.itemsize == 8 and max(-int(values[~mask].min(initial=0)), int(values[~mask].max(initial=0))) > 2**53:
            raise InputError(f"{sky.name} has integers that no float can hold, so --blank must be an integer.")
        values = values.astype(np.float64)
    masked = np.ma.MaskedArray(values, mask, fill_value=cast_fill_value(values.dtype, blank))
    return np.ma.MaskedArray(masked.filled(), mask, fill_value=masked.fill_value).reshape(shape)


def _planes_in_order(sky: SkyMap) -> list[Sequence[Column]]:
    return list(planes_by_variable(sky)) if sky.load_planes else [sky.columns]


def _copied_variables(
    arrays: ArrayMap, arrangement: Arrangement
) -> tuple[list[Variable], Sequence[tuple[str, object]]]:
    variables = [
        rearranged_variable(arrays, each, arrangement, arrangement.default_dims, contiguous=True)
        for each in arrays.values
    ]
    encodings = {each: Encoding.from_variable(arrays.owner, each) for each in variables}
    common = np.result_type(*(encoding.physical_dtype for encoding in encodings.values()))
    nulls = [
        (each.name, encoding.blank)
        for each, encoding in encodings.items()
        if encoding.has_blank_values and common.kind in "iu"
    ]
    if arrays.is_bare:
        return [each.astype(common) for each in variables], nulls
    return [each.astype(common, partial(encoding.decode, dtype=common)) for each, encoding in encodings.items()], nulls


def _computed_variables(sky: SkyMap, arrangement: Arrangement) -> tuple[list[Variable], Sequence[tuple[str, object]]]:
    parts = _planes_in_order(sky)
    common = np.result_type(*(common_dtype(columns, arrangement.cell_count) for columns in parts))

    def source_of(column: Column) -> Source:
        return with_dtype(column, common).source

    nulls = [(each.variable, null) for each in sky.columns if (null := source_of(each).null) is not None]
    dims, variables = arrangement.default_dims, []
    for at, columns in enumerate(parts):
        leading = {"plane": len(columns)}
        variable = variable_from_sources(sky, columns, source_of, leading, common, arrangement, dims, contiguous=True)
        variables.append(replace(variable, name=str(at)))
    return variables, nulls


def _write_block(
    descriptor: int, offsets: dict[Variable, int], variable: Variable, spans: Spans, values: Array
) -> None:
    """Write a block to the file, as one run of bytes for each index of its outer axes."""
    axes = len(spans)
    while axes and len(spans[axes - 1]) == variable.shape[axes - 1]:
        axes -= 1
    outer = values.shape[: max(axes - 1, 0)]
    runs = np.ascontiguousarray(values).reshape(prod(outer), -1)
    for index, run in zip(np.ndindex(outer), runs, strict=True):
        first = [span.start + (index[axis] if axis < len(index) else 0) for axis, span in enumerate(spans)]
        position = int(np.ravel_multi_index(first, variable.shape))
        write_at(descriptor, raw_bytes(run), offsets[variable] + position * values.itemsize)


def plan_six_faces(sky: SkyMap, canvas: Canvas) -> tuple[Plan, list[str]]:
    """Return the plan for an array of six faces, and the notes on what it cannot record."""
    columns = [canvas.with_common_type([column])[0] for column in sky.columns]
    dtypes = [common_dtype([column], pixel_count(sky.nside)) for column in columns]
    if canvas.fill == "blank" and bool in dtypes:
        dtypes.append(np.dtype(np.uint8))  # a boolean has no room for a blank
    common = np.result_type(*dtypes)
    converted = [with_dtype(column, common) for column in columns]
    # The fill follows each column's own type, not the array's.
    plans = [
        plan
        for column, converted_column in zip(columns, converted, strict=True)
        for plan in replace(canvas, fill=canvas.fill_for(column)).plans(converted_column)
    ]
    nulls = [(column.variable, column.source.null) for column in converted if column.source.null is not None]
    leading = leading_shape(sky, column_shapes(sky))
    header = npy_header(common, (*leading, len(canvas.panels), *canvas.panels[0].window.shape))
    return Plan.joined([Plan.of_bytes(header), *plans]), _array_notes(sky, nulls)
