"""Applying a recipe to a Dataset of Dask arrays, as one task for each block, without computing anything early.

The steps run once on placeholder values, which gives the result's names, types and coordinates. Each task then runs
the same steps on a dataset that holds only its own block. A block has some planes of the whole sky, or for nested maps
that stay nested, some planes of one square of a facet.
"""

import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
import xarray

from hpxtool.api.map_steps import Outcome, Recipe
from hpxtool.api.xarray_backend import HpxtoolBackend
from hpxtool.errors import emit_notes, short_list
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.batching import read_at
from hpxtool.formats.arrays.encoding import Encoding
from hpxtool.formats.arrays.variables import Dataset, Spans, Variable, full_spans, spans_to_shape
from hpxtool.formats.cf.cell_coordinates import CENTRE_ATTRIBUTES, count_up, counts_from, is_position
from hpxtool.formats.cf.grid_detection import is_mapping
from hpxtool.formats.cf.healpix_reader import has_map
from hpxtool.formats.cf.in_memory import arrangement_of
from hpxtool.formats.cf.variables import input_arrays
from hpxtool.formats.cf.xarray_reader import read_dataset, read_variable
from hpxtool.formats.cf.xarray_writer import LazyDataset
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.ranges import intersection, within
from hpxtool.model.planes import first_planes
from hpxtool.steps.columns import without_helpers
from hpxtool.types import Array

_NAME = "<Dataset>"


def describe(recipe: Recipe, stack: ExitStack) -> list[Outcome]:
    """Return the result of each step on placeholder values."""
    return replace(recipe, source=_with_placeholders(recipe.source, recipe)).apply(stack)


def _with_placeholders(given: Any, recipe: Recipe) -> Dataset:
    """Return the dataset without its Dask arrays. Only those that define the grid or the chosen planes are computed."""
    lazy = {str(name) for name, each in given.variables.items() if each.chunks}
    bounds = {
        each.attrs.get(key, each.encoding.get(key))
        for each in given.variables.values()
        for key in ("bounds", "climatology")
    }
    needs_bounds = any(step.options.selection or step.options.collapse for step in recipe.steps)
    # Even xarray's test for dates in other calendars would compute a value.
    unused = [name for name in lazy if given[name].dtype.kind not in "biufc" and not (needs_bounds and name in bounds)]
    dataset = read_dataset(_NAME, given.drop_vars(unused))
    is_declared = has_map(_NAME, dataset, ReadOptions())

    variables = {}
    for name, variable in dataset.variables.items():
        is_index = name == "cell_ids" or "grid_name" in variable.attributes
        is_index |= variable.get_text("standard_name") == "healpix_index"
        is_angle = len(variable.dims) == 1 and (is_position(variable, "east") or is_position(variable, "north"))
        is_values = (
            name in given.data_vars and name not in bounds and not (is_index or is_angle or is_mapping(variable))
        )
        if is_values and variable.is_numeric and variable.dims:
            # The placeholder must not be a blank, or the list of cells with data would be empty.
            blanks = {
                *Encoding.from_variable(_NAME, variable).fill_values,
                *(step.options.blank for step in recipe.steps),
            }
            value = variable.dtype.type(next(number for number in range(1, 100) if number not in blanks))
            variable = replace(variable, reader=partial(_repeated, value), is_chunked=False, is_memory_mapped=True)
        elif name in lazy and is_mapping(variable):
            variable = Variable.from_array(name, (), np.zeros((), np.int32), variable.attributes)
        elif name in lazy and (is_index or (is_angle and not is_declared) or (needs_bounds and name in bounds)):
            variable = Variable.from_array(name, variable.dims, variable.read(), variable.attributes)
        elif name in lazy:
            continue
        if (is_index or variable.is_dimension_coordinate) and variable.dtype.kind in "iu" and counts_from(0, variable):
            variable = replace(variable, reader=count_up)  # so that no task receives or checks millions of numbers
        variables[name] = variable
    return replace(dataset, variables=variables)


def _repeated(value: Any, spans: Spans) -> Array:
    return np.broadcast_to(value, spans_to_shape(spans))


def blockwise_xarray(recipe: Recipe, outcomes: list[Outcome]) -> Any | None:
    """Return the result as a Dataset of Dask arrays, or None if a step needs more than a block can give it."""
    last, arrays = outcomes[-1], input_arrays(outcomes[0].sky)
    joins_planes = any(step.options.collapse or step.options.stokes for step in recipe.steps)
    if arrays is None or joins_planes or any(each.has_masks_by_plane for each in outcomes):
        return None
    # The placeholders are alike in all planes, so the first shows which cells can have data.
    first = replace(first_planes(without_helpers(last.sky)), load_planes=None)
    arrangement = None if last.latlon else arrangement_of(first)
    template, notes = last.for_xarray(arrangement)
    skeleton = _with_placeholders(recipe.source, recipe)
    remake = partial(_template, replace(recipe, source=skeleton), arrangement)
    result = xarray.open_dataset(LazyDataset(template, lambda: remake, bool), engine=HpxtoolBackend, cache=False)

    # Choosing planes commutes with the other steps, so Dask does it, and the tasks need not.
    given = recipe.source
    for step, outcome in zip(recipe.steps, outcomes, strict=True):
        chosen = outcome.sky.axes if step.options.selection else []
        given = given.isel({axis.name: _numbers(axis) for axis in chosen})
    steps = tuple(replace(step, options=replace(step.options, selection={})) for step in recipe.steps)
    block_recipe = Recipe(_with_placeholders(given, replace(recipe, steps=steps)), steps)

    out_sky_dims = 2 if last.latlon else 1
    names = [name for name, each in template.variables.items() if _is_result(each, template, out_sky_dims)]
    if not all(set(result[name].dims[:-out_sky_dims]) <= set(given.dims) for name in names):
        return None  # an axis had to be renamed
    columns = [column for outcome in outcomes for column in outcome.sky.columns]
    needs_others = any(each.meaning.weight or each.meaning.stokes for each in columns)
    on_sky = [name for name in given.data_vars if _is_placeholder(block_recipe.source, name, arrays.sky_dims)]
    smallest_block = _smallest_block(arrays.arrangement, outcomes, arrangement)
    for name in names:
        inputs = [name] if name in on_sky and not needs_others else on_sky
        task = _Task(block_recipe, arrangement, name, result[name].dtype, arrays.sky_dims)
        result[name] = _blockwise(task, given[inputs], result[name].variable, out_sky_dims, smallest_block)
        if "_FillValue" not in skeleton.variables.get(name, template.variables[name]).attributes:
            # The true values may include the integer that the placeholders left free.
            result[name].encoding = {"dtype": result[name].dtype}
    left_out = _finish(result, given, template, set(names), arrays.sky_dims)
    emit_notes([*notes, *([f"Left out {short_list(left_out)}, which is a Dask array."] if left_out else [])])
    return result


def _numbers(axis: Any) -> slice | list[int]:
    return list(axis.numbers) or slice(axis.first, axis.first + axis.length)


def _is_result(variable: Variable, template: Dataset, sky_dim_count: int) -> bool:
    """Return whether a variable of the result holds values on the sky."""
    if sky_dim_count == 1:
        return bool(variable.get_text("grid_mapping"))
    axes = [template.variables[dim].get_text("axis") for dim in variable.dims[-2:] if dim in template.variables]
    return axes == ["Y", "X"]


def _is_placeholder(dataset: Dataset, name: str, sky_dims: tuple[str, ...]) -> bool:
    variable = dataset.variables.get(name)
    return bool(
        variable and getattr(variable.reader, "func", None) is _repeated and set(sky_dims) <= set(variable.dims)
    )


def _template(recipe: Recipe, arrangement: Arrangement | None) -> Dataset:
    with ExitStack() as stack:  # only its coordinates are read, which need no mask
        return recipe.apply(stack)[-1].for_xarray(arrangement)[0]


def _smallest_block(own: Arrangement, outcomes: list[Outcome], result: Arrangement | None) -> int | None:
    """Return the fewest cells of the input that a task can work on, or None if a task needs the whole sky."""
    is_nested = result is not None and own.structure == result.structure == "nested"
    if not is_nested or any(outcome.is_regridded for outcome in outcomes):
        return None
    return (own.nside // min(own.nside, *(outcome.sky.nside for outcome in outcomes))) ** 2


def _finish(result: Any, given: Any, template: Dataset, computed: set[str], sky_dims: tuple[str, ...]) -> list[str]:
    """Replace what remains of the placeholders by the input's own arrays. Return the names of those that are lost."""
    for name, own in CENTRE_ATTRIBUTES.items():
        if name in template.variables and (variable := template.variables[name]).attributes == own:
            # Equal grids get equal names, so that xarray need not compute two of them to compare them.
            cells = dask.array.arange(variable.shape[0], chunks=variable.chunks)
            centres = cells.map_blocks(partial(_run_of, variable.reader), meta=np.empty(0))
            result.coords[name] = result[name].variable.copy(data=centres)
    left_out = []
    for name, variable in given.variables.items():
        is_on_sky = not set(sky_dims).isdisjoint(variable.dims)
        is_grid = name == "crs" or "grid_mapping_name" in variable.attrs or "healpix_nside" in variable.attrs
        if is_on_sky and variable.chunks and name in given.coords and name not in (*result.variables, "cell_ids"):
            left_out.append(str(name))
        elif not (is_on_sky or is_grid or name in computed) and (variable.chunks or name in result.variables):
            (result.coords if name in given.coords else result)[name] = variable
    return left_out


def _run_of(reader: Any, numbers: Array) -> Array:
    values: Array = reader((range(numbers[0], numbers[-1] + 1),))
    return values


def _blockwise(task: "_Task", inputs: Any, like: Any, out_sky_dims: int, smallest_block: int | None) -> Any:
    """Return the variable `like` with a Dask array of the results of `task`."""
    leading = [dim for dim in like.dims[:-out_sky_dims] if dim.lower() != "stokes"]  # a Q needs its U
    inputs = {name: inputs[name].variable for name in inputs.data_vars}
    first = max(inputs.values(), key=lambda each: (each.chunks is not None, each.ndim))
    first, cell_dim = first if first.chunks else first.chunk(), task.sky_dims[0]
    cells = first.sizes[cell_dim]

    # Choose the blocks. Those of the input stay, unless they would grow too large.
    chunks: dict[str, Any] = dict.fromkeys((dim for each in inputs.values() for dim in each.dims), -1)
    is_local = smallest_block is not None and len(first.chunksizes[cell_dim]) > 1
    if smallest_block is not None and is_local:
        square = 1 << (min(max(first.chunksizes[cell_dim]), cells // 12).bit_length() - 1) // 2 * 2
        chunks[cell_dim] = max(square, smallest_block)
    split_dims = [dim for dim in leading if dim in first.dims]
    kept = first.chunk({dim: chunks[dim] for dim in first.dims if dim not in split_dims})
    is_large = np.prod(kept.data.chunksize) > 2 * np.prod(first.data.chunksize)
    automatic = first.chunk({dim: "auto" if dim in split_dims else chunks[dim] for dim in first.dims})
    chunks |= {dim: (automatic if is_large else kept).chunksizes[dim] for dim in split_dims}
    split_dims += [cell_dim] * is_local

    # Each task also gets the indices of its block.
    arguments: list[Any] = []
    for dim in split_dims:
        arguments += [dask.array.arange(first.sizes[dim], chunks=(chunks[dim],)), (dim,)]
    for variable in inputs.values():
        arguments += [variable.chunk({dim: chunks[dim] for dim in variable.dims}).data, variable.dims]
    out_dims = [*like.dims[:-out_sky_dims], *([cell_dim] if is_local else ["\0y", "\0x"][:out_sky_dims])]
    new_axes = {dim: length for dim, length in zip(out_dims, like.shape, strict=True) if dim not in chunks}
    forms = {name: (each.dims, each.attrs, each.encoding) for name, each in inputs.items()}
    task = replace(task, split_dims=split_dims, forms=forms)
    key = f"hpxtool-{uuid.uuid4().hex}"
    values = dask.array.blockwise(
        _Task.run,
        out_dims,
        dask.delayed(task, name=f"{key}-steps", traverse=False),  # one copy for each worker, and not for each task
        None,
        *arguments,
        name=key,
        new_axes=new_axes,
        adjust_chunks={cell_dim: lambda length: length * like.shape[-1] // cells} if is_local else None,
        concatenate=True,
        meta=np.empty((0,) * like.ndim, like.dtype),
    )
    variable = like.copy(data=values)
    variable.encoding.pop("preferred_chunks", None)
    return variable


@dataclass(frozen=True)
class _Task:
    """Computes one variable of the result, a block at a time."""

    recipe: Recipe
    arrangement: Arrangement | None
    name: str
    dtype: np.dtype[Any]
    sky_dims: tuple[str, ...]
    """Those of the input."""
    split_dims: Sequence[str] = ()
    forms: Mapping[str, tuple[Any, ...]] | None = None
    """The dimensions, attributes and encoding of each input variable."""

    def run(self, *blocks: Array) -> Array:
        """Take the block's indices along each of `split_dims`, and then its values in each input variable."""
        assert self.forms is not None
        spans = {dim: range(each[0], each[-1] + 1) for dim, each in zip(self.split_dims, blocks, strict=False)}
        cells = spans.pop(self.sky_dims[0], None)
        skeleton: Dataset = self.recipe.source
        variables = {name: each.select(spans) for name, each in skeleton.variables.items()}
        for (name, (dims, *metadata)), values in zip(self.forms.items(), blocks[len(self.split_dims) :], strict=True):
            block = read_variable(_NAME, name, xarray.Variable(dims, values, *metadata))
            block = replace(block, attributes=variables[name].attributes)
            variables[name] = block if cells is None else _in_whole_sky(block, variables[name], self.sky_dims[0], cells)

        with ExitStack() as stack:
            outcome = replace(self.recipe, source=replace(skeleton, variables=variables)).apply(stack)[-1]
            variable = outcome.for_xarray(self.arrangement)[0].variables[self.name]
            wanted = full_spans(variable.shape)
            if cells is not None:
                whole, own = variable.shape[-1], variables[next(iter(self.forms))].lengths[self.sky_dims[0]]
                wanted = (*wanted[:-1], range(cells.start * whole // own, cells.stop * whole // own))
                variable = replace(variable, chunks=(*variable.chunks[:-1], min(variable.chunks[-1], len(wanted[-1]))))
            return Encoding.from_variable(_NAME, variable).decode(read_at(variable, wanted), self.dtype)


def _in_whole_sky(block: Variable, placeholder: Variable, cell_dim: str, cells: range) -> Variable:
    """Return a variable that has the values of `block` in these cells. The other cells do not affect the result."""
    axis = block.dims.index(cell_dim)

    def read(spans: Spans) -> Array:
        common = intersection(spans[axis], cells)
        if not common:
            return placeholder.read(spans)
        inside = range(common.start - cells.start, common.stop - cells.start)
        values = block.read((*spans[:axis], inside, *spans[axis + 1 :]))
        if common == spans[axis]:
            return values
        out = placeholder.read(spans).copy()
        out[(slice(None),) * axis + (within(common, spans[axis]),)] = values
        return out

    chunks = (*block.chunks[:axis], min(len(cells), block.chunks[axis]), *block.chunks[axis + 1 :])
    return replace(block, shape=placeholder.shape, reader=read, chunks=chunks)
