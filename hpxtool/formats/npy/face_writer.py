"""Faces as a bare numpy array of true values, in native byte order."""

import io
from dataclasses import replace

import numpy as np

from hpxtool.errors import InputError
from hpxtool.geometry.facets import pixel_count
from hpxtool.numerics.types import DType
from hpxtool.sources.converted import true_values
from hpxtool.sources.skymap import Column, SkyMap
from hpxtool.writing.canvas import Canvas
from hpxtool.writing.pipeline import Plan


def plan_array(sky: SkyMap, canvas: Canvas) -> tuple[Plan, list[str]]:
    """The plan, and notes on what an array without a header cannot say."""
    columns = [canvas.drawable([column])[0] for column in sky.columns]
    dtypes = [true_dtype(column, canvas) for column in columns]
    common = np.result_type(*dtypes)
    if common.kind == "f" and any(dtype.kind != "f" and dtype.itemsize == 8 for dtype in dtypes):
        raise InputError(f"No one array type holds all columns of {sky.name} exactly. Choose some with --column.")
    # The fill follows each column's own type, not the array's.
    plans = [
        plan
        for column in columns
        for plan in replace(canvas, fill=canvas.fill_for(column)).plans(true_values(column, common))
    ]
    notes = [
        f"In the array, {true_values(column, common).source.null} marks the pixels of {column.name} that have no data."
        for column in columns
        if column.source.null is not None and common.kind in "iu"
    ]
    shape = (len(columns),) * (len(columns) > 1) + (len(canvas.panels), *canvas.panels[0].window.shape)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": common.str, "fortran_order": False, "shape": shape})
    return Plan.joined([Plan.of_bytes(header.getvalue()), *plans]), notes


def true_dtype(column: Column, canvas: Canvas) -> DType:
    if column.type_name != "bool":
        return np.dtype(column.type_name)
    present = sum(values.size * weight for values, weight in column.source.samples())
    return np.dtype(bool if present == pixel_count(column.source.nside) and canvas.fill != "blank" else np.uint8)
