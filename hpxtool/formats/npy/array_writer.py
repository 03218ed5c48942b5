"""A map or its twelve faces as a bare numpy array of true values, in native byte order."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from math import prod

import numpy as np

from hpxtool.errors import OptionError
from hpxtool.formats.arrays.arrangement import Arrangement, Order
from hpxtool.formats.arrays.array_map import ArrayMap
from hpxtool.formats.arrays.batching import store_all
from hpxtool.formats.arrays.encoding import Packing, true_dtype
from hpxtool.formats.arrays.rearranging import bundles_of, drawn, moved, origin_of
from hpxtool.formats.arrays.variables import Dataset, Spans, Variable
from hpxtool.formats.delivery import Delivery
from hpxtool.formats.npy import true_array
from hpxtool.numerics.types import Array
from hpxtool.sources.skymap import SkyMap
from hpxtool.streams.descriptors import write_at
from hpxtool.writing.plans import raw

_ADVICE = "For less, use --select, --column or a lower --nside."


def write_cells(sky: SkyMap, delivery: Delivery, *, partial: bool) -> int:
    if partial and sky.index is None:
        raise OptionError("--partial lists pixel numbers, which a bare array cannot. Write .fits, .nc or .zarr.")
    notes = [f"The array has every pixel of the sky in {sky.ordering} ordering, which it cannot record."]
    return write_array(sky, delivery, sky.ordering, notes)


def write_array(sky: SkyMap, delivery: Delivery, order: Order, notes: list[str]) -> int:
    target, held = Arrangement(sky.nside, order), origin_of(sky)
    delivery.output.check_size(target.count, _ADVICE)  # before anything is read to choose a type
    variables, nulls = _copied(sky, held, target) if held else _drawn(sky, target)
    shapes = [each.shape[: -len(target.shape)] for each in variables] if held else true_array.column_shapes(sky)
    header = true_array.header(variables[0].dtype, true_array.leading_shape(sky, shapes) + target.shape)
    *offsets, size = accumulate((each.size for each in variables), initial=len(header))
    delivery.begin(size, [*sky.notes, *notes, *true_array.blank_notes(nulls), *true_array.loss_notes(sky)], _ADVICE)
    dataset = Dataset({each.name: each for each in variables}, {})
    with delivery.output.open_path() as path, path.open("xb", buffering=0) as file:
        write_at(file.fileno(), memoryview(header), 0)
        store = partial(_store, file.fileno(), dict(zip(variables, offsets, strict=True)))
        store_all(dataset, bundles_of(sky), store, progress=delivery.progress)
    return size


def _copied(sky: SkyMap, held: ArrayMap, target: Arrangement) -> tuple[list[Variable], Sequence[tuple[str, object]]]:
    variables = [moved(held, each, target, _dims(target), in_runs=True) for each in held.values]
    packings = {each: Packing.of(held.owner, each) for each in variables}
    common = true_array.common_dtype(sky, [packing.true_dtype for packing in packings.values()])
    nulls = [(each.name, packing.fill) for each, packing in packings.items() if packing.marks and common.kind in "iu"]
    if held.is_bare:
        return [each.converted(common) for each in variables], nulls
    return [each.converted(common, partial(packing.true, dtype=common)) for each, packing in packings.items()], nulls


def _drawn(sky: SkyMap, target: Arrangement) -> tuple[list[Variable], Sequence[tuple[str, object]]]:
    common = true_array.common_dtype(sky, [true_dtype(column, target.count) for column in sky.columns])
    sources = [true_array.in_type(column, common).source for column in sky.columns]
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
