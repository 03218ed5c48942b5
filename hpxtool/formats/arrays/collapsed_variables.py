"""Applying `--collapse` to arrays. Each chunk is read only once, however many planes there are."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from hpxtool.choices import Collapse
from hpxtool.errors import InputError
from hpxtool.fits.tables import code_of
from hpxtool.formats.arrays.coordinates import bounds_of
from hpxtool.formats.arrays.encoding import FLAG_ATTRIBUTES, RANGE_ATTRIBUTES, STORED_VALUE_ATTRIBUTES, Encoding
from hpxtool.formats.arrays.meaning_attributes import with_cell_method
from hpxtool.formats.arrays.variables import Spans, Variable, spans_to_shape
from hpxtool.geometry.ranges import split, within
from hpxtool.io.threads import ordered_map
from hpxtool.model.axes import Axis
from hpxtool.model.blanks import stored_integer
from hpxtool.model.guessing import record_of, resolved_meaning
from hpxtool.model.reduction import PlaneTotals, Reduction
from hpxtool.model.skymap import Column, Scaling, SkyFrame
from hpxtool.model.source import TypeOnly
from hpxtool.steps.collapse import collapsing
from hpxtool.types import Array


def with_fill_value(owner: str, variable: Variable, blank: float) -> Variable:
    """Apply `--blank`, by adding a physical value to the variable's fill values."""
    encoding = Encoding.from_variable(owner, variable)
    if variable.dtype.kind in "iu":
        stored: float | None = stored_integer(blank, variable.dtype, encoding.scaling)
    else:
        stored = (blank - encoding.scaling.zero) / encoding.scaling.scale
    if stored is None:
        return variable
    return replace(variable, attributes={**variable.attributes, "missing_value": [*encoding.fill_values, stored]})


def collapsed_variable(owner: str, variable: Variable, axis: Axis, rule: Collapse, frame: SkyFrame) -> Variable:
    """Return the variable with one plane along `axis`, or the same variable if it lacks that axis."""
    if axis.name not in variable.dims:
        return variable
    if variable.dtype.kind == "c":
        raise InputError(f"--collapse cannot combine the complex numbers of {variable.name} in {owner}.")
    position, encoding = variable.dims.index(axis.name), Encoding.from_variable(owner, variable)
    assert variable.chosen is not None
    field = replace(variable.chosen, code=encoding.source_code, scaling=encoding.source_scaling)
    column = Column(field, TypeOnly(encoding.source_dtype, encoding.source_null), field.scaling)
    meaning = resolved_meaning(column, is_on_earth=frame.name == "earth")
    reduction, meaning = collapsing(replace(column, meaning=meaning), rule), meaning.combined(rule)
    dtype = reduction.output.dtype.newbyteorder("=")

    attributes = variable.attributes_except(
        *STORED_VALUE_ATTRIBUTES, *(() if reduction.rule.keeps_type else FLAG_ATTRIBUTES)
    )
    attributes["cell_methods"] = with_cell_method(variable.get_text("cell_methods"), axis, reduction.rule.cf_method)
    if dtype.kind == "f" or reduction.output.null is not None:
        attributes["_FillValue"] = dtype.type(reduction.output.blank)
    shape, chunks = (_with_item(sizes, position, 1) for sizes in (variable.shape, variable.chunks))
    reader = _CollapsingReader(variable, encoding, position, axis.first, reduction)
    result = Variable(variable.name, variable.dims, shape, dtype, reader.read, chunks, attributes, variable.storage)
    chosen = replace(field, code=code_of(dtype), scaling=Scaling())
    chosen = replace(chosen, record=record_of(replace(column, field=chosen, meaning=meaning), frame, chosen.beside))
    start_fetch = reader.prefetch if variable.start_fetch else None
    return replace(result, is_chunked=variable.is_chunked, start_fetch=start_fetch, chosen=chosen)


def with_collapsed_coordinate(others: list[Variable], axis: Axis) -> list[Variable]:
    """Replace the variables along a collapsed axis by its one value and its bounds."""
    kept = [each for each in others if axis.name not in each.dims]
    if axis.labels:
        return [*kept, Variable.from_array(axis.name, (axis.name,), np.array(axis.labels, object), {})]
    if axis.values is None or axis.bounds is None:
        return kept
    old_bounds = bounds_of(next(each for each in others if each.name == axis.name), others)
    name, edge_dim = (old_bounds.name, old_bounds.dims[1]) if old_bounds else (f"{axis.name}_bounds", "edge")
    attributes = {key: value for key, value in axis.attributes.items() if key not in RANGE_ATTRIBUTES}
    attributes |= {"bounds": name} | ({"units": axis.unit} if axis.unit else {})
    coordinate = Variable.from_array(axis.name, (axis.name,), axis.values, attributes)
    return [*kept, coordinate, Variable.from_array(name, (axis.name, edge_dim), axis.bounds, {})]


@dataclass(frozen=True)
class _CollapsingReader:
    variable: Variable
    encoding: Encoding
    position: int
    """The position of the collapsed axis among the dimensions."""
    first: int
    """The index in the file of the first plane, which says where the stored chunks begin."""
    reduction: Reduction

    def prefetch(self, spans: Spans) -> None:
        self.variable.prefetch(_with_item(spans, self.position, range(self.variable.shape[self.position])))

    def read(self, spans: Spans) -> Array:
        out = np.empty(spans_to_shape(spans), self.reduction.output.dtype.newbyteorder("="))
        length, depth = self.variable.shape[self.position], self.variable.chunks[self.position]
        for part in product(*map(split, spans, self.variable.chunks)):
            self.prefetch(part)
            place = tuple(map(within, part, spans))
            totals = PlaneTotals(self.reduction, out[place].shape)
            blocks = (_with_item(part, self.position, span) for span in split(range(length), depth, -self.first))
            # A second thread reads the next chunk of the input meanwhile.
            with closing(ordered_map((partial(self.variable.read, block) for block in blocks), 1)) as results:
                for stored in (plane for block in results for plane in np.moveaxis(block, self.position, 0)):
                    totals.add(self.encoding.to_source_values(stored))
            out[place] = totals.result()
        return out


def _with_item(items: tuple[Any, ...], position: int, item: object) -> tuple[Any, ...]:
    return *items[:position], item, *items[position + 1 :]
