"""Six faces as a bare numpy array of true values, in native byte order."""

from dataclasses import replace

import numpy as np

from hpxtool.formats.arrays.encoding import true_dtype
from hpxtool.formats.npy import true_array
from hpxtool.geometry.facets import pixel_count
from hpxtool.sources.skymap import SkyMap
from hpxtool.writing.canvas import Canvas
from hpxtool.writing.plans import Plan


def plan_six_faces(sky: SkyMap, canvas: Canvas) -> tuple[Plan, list[str]]:
    """The plan, and notes on what an array without a header cannot say."""
    columns = [canvas.drawable([column])[0] for column in sky.columns]
    dtypes = [true_dtype(column, pixel_count(sky.nside)) for column in columns]
    common = true_array.common_dtype(sky, dtypes + [np.dtype(np.uint8)] * (canvas.fill == "blank" and bool in dtypes))
    converted = [true_array.in_type(column, common) for column in columns]
    # The fill follows each column's own type, not the array's.
    plans = [
        plan
        for column, true in zip(columns, converted, strict=True)
        for plan in replace(canvas, fill=canvas.fill_for(column)).plans(true)
    ]
    nulls = [(column.variable, column.source.null) for column in converted if column.source.null is not None]
    leading = true_array.leading_shape(sky, true_array.column_shapes(sky))
    header = true_array.header(common, (*leading, len(canvas.panels), *canvas.panels[0].window.shape))
    return Plan.joined([Plan.of_bytes(header), *plans]), true_array.blank_notes(nulls) + true_array.loss_notes(sky)
