"""Applying `--collapse` to arrays. Each chunk is read only once, however many planes there are."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from hpxtool.choices import Collapse
from hpxtool.errors import InputError
from hpxtool.formats.arrays.encoding import FLAG_ATTRIBUTES, RANGE_ATTRIBUTES, STORED_VALUE_ATTRIBUTES, Encoding
from hpxtool.formats.arrays.variables import Spans, Variable, spans_to_shape
from hpxtool.geometry.ranges import split, within
from hpxtool.io.threads import ordered_map
from hpxtool.model.axes import Axis
from hpxtool.model.blanks import stored_integer
from hpxtool.model.collapse import INTEGER_NULL, PlaneTotals, collapsed_dtype
from hpxtool.types import Array, DType

_CF_METHODS = {"sum": "sum", "mean": "mean", "min": "minimum", "max": "maximum"}
_OUTDATED = (*STORED_VALUE_ATTRIBUTES, "healpix_absent")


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


def collapsed_variable(owner: str, variable: Variable, axis: Axis, rule: Collapse) -> Variable:
    """Return the variable with one plane along `axis`, or the same variable if it lacks that axis."""
    if axis.name not in variable.dims:
        return variable
    if variable.dtype.kind == "c":
        raise InputError(f"--collapse cannot combine the complex numbers of {variable.name} in {owner}.")
    position, encoding = variable.dims.index(axis.name), Encoding.from_variable(owner, variable)
    dtype = collapsed_dtype(encoding.physical_dtype, rule)
    attributes = variable.attributes_except(*_OUTDATED, *(FLAG_ATTRIBUTES if rule in ("sum", "mean") else ()))
    attributes["cell_methods"] = f"{variable.get_text('cell_methods')} {axis.name}: {_CF_METHODS[rule]}".strip()
    if dtype.kind == "f" or encoding.has_blank_values:
        attributes["_FillValue"] = dtype.type(np.nan if dtype.kind == "f" else INTEGER_NULL)
    shape, chunks = (_with_item(sizes, position, 1) for sizes in (variable.shape, variable.chunks))
    reader = _CollapsingReader(variable, encoding, position, axis.first, rule, dtype)
    result = Variable(variable.name, variable.dims, shape, dtype, reader, chunks, attributes, variable.storage)
    return replace(result, is_chunked=variable.is_chunked)


def with_collapsed_coordinate(others: list[Variable], axis: Axis) -> list[Variable]:
    """Replace the variables along a collapsed axis by its one value and its bounds."""
    kept = [each for each in others if axis.name not in each.dims]
    if axis.labels:
        return [*kept, Variable.from_array(axis.name, (axis.name,), np.array(axis.labels, object), {})]
    if axis.values is None or axis.bounds is None:
        return kept
    old = next(each for each in others if each.name == axis.name)
    old_name = old.get_text("bounds") or old.get_text("climatology")
    old_bounds = next((each for each in others if each.name == old_name and each.shape[1:] == (2,)), None)
    name, edge_dim = (old_name, old_bounds.dims[1]) if old_bounds else (f"{axis.name}_bounds", "edge")
    attributes = {key: value for key, value in axis.attributes.items() if key not in (*RANGE_ATTRIBUTES, "climatology")}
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
    rule: Collapse
    dtype: DType

    def read(self, spans: Spans) -> Array:
        out = np.empty(spans_to_shape(spans), self.dtype)
        for part in product(*map(split, spans, self.variable.chunks)):
            place = tuple(map(within, part, spans))
            totals = PlaneTotals(self.variable.name, self.rule, self.dtype, out[place].shape)
            for plane, has_data in self._planes(part):
                totals.add(plane, has_data)
            out[place] = totals.result()
        return out

    def _planes(self, part: Spans) -> Iterator[tuple[Array, Array | None]]:
        """Yield each plane of one chunk of the result. A second thread reads the next chunk of the input meanwhile."""
        length, depth = self.variable.shape[self.position], self.variable.chunks[self.position]
        blocks = [_with_item(part, self.position, span) for span in split(range(length), depth, -self.first)]
        self.variable.prefetch(_with_item(part, self.position, range(length)))
        with closing(ordered_map((partial(self.variable.read, block) for block in blocks), 1)) as results:
            for block in results:
                for stored in np.moveaxis(block, self.position, 0):
                    yield self._decoded(stored)

    def _decoded(self, stored: Array) -> tuple[Array, Array | None]:
        encoding = self.encoding
        if self.dtype.kind == "f":
            return encoding.decode(stored, self.dtype), None
        values = encoding.decode(stored, stored.dtype)
        return values, values != encoding.blank if encoding.has_blank_values else None


def _with_item(items: tuple[Any, ...], position: int, item: object) -> tuple[Any, ...]:
    return *items[:position], item, *items[position + 1 :]
