"""Combining the planes along an axis into one plane (`--collapse`). Blanks are left out."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from hpxtool.choices import Collapse
from hpxtool.errors import InputError, short_list
from hpxtool.fits.tables import code_of
from hpxtool.geometry.facets import Box, merge_by_square
from hpxtool.geometry.ranges import split
from hpxtool.model.axes import Axis, Plane, planes_of
from hpxtool.model.cells import CellSource, same_cells
from hpxtool.model.column_groups import start_shared_reads
from hpxtool.model.rules import RULES
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.model.source import BLOCK_SIDE, Source
from hpxtool.model.take import take_pixels
from hpxtool.types import Array, DType, Indices

INTEGER_NULL = int(np.iinfo(np.int64).min)
"""The value of a pixel without data, where planes of integers give integers."""

_CACHED_VALUES = 1 << 16
_PLANES_PER_TAKE = 16
_UNEVEN_RATIO = 1.2  # months differ by less
_PER_SPECTRAL_UNIT = re.compile(r"/ *(\([^)]*)?\b[kMGT]?(eV|Hz)\b|\b[kMGT]?(eV|Hz)(\^|\*\*)?\(?-1")


class PlaneTotals:
    """The sum, mean, minimum or maximum of the planes that have been added, for some pixels."""

    def __init__(self, name: str, rule: Collapse, dtype: DType, shape: tuple[int, ...]) -> None:
        """`dtype` is the type of the result, from `collapsed_dtype`."""
        self._name, self._rule, self._dtype, self._shape = name, rule, dtype, shape
        limits = (-np.inf, np.inf) if dtype.kind == "f" else (INTEGER_NULL, -1 - INTEGER_NULL)
        self._combine = RULES[rule].combine
        self._neutral: Any = {"min": limits[1], "max": limits[0]}.get(rule, 0)
        self._totals = np.full(prod(shape), self._neutral, np.float64 if dtype.kind == "f" else np.int64)
        self._blank_counts = np.zeros(prod(shape), np.int32)
        self._plane_count = 0
        self._largest_total = 0

    def add(self, plane: Array, has_data: Array | None = None) -> None:
        """Add one plane of physical values. Blank floats are NaN, and `has_data` shows the blanks among integers."""
        self._plane_count += 1
        plane = plane.reshape(-1)
        if self._dtype.kind != "f":
            self._check_fits(plane if has_data is None else plane[has_data.reshape(-1)])
            plane = plane.astype(np.int64, copy=False)
        for span in split(range(plane.size), _CACHED_VALUES):
            part = slice(span.start, span.stop)
            values, totals = plane[part], self._totals[part]
            is_blank = np.isnan(values) if has_data is None else ~has_data.reshape(-1)[part]
            if is_blank.any():
                self._blank_counts[part] += is_blank
                values = np.where(is_blank, totals.dtype.type(self._neutral), values)
            with np.errstate(all="ignore"):
                self._combine(totals, values, out=totals)

    def result(self) -> Array:
        counts = self._plane_count - self._blank_counts
        with np.errstate(all="ignore"):
            values = (self._totals / counts if self._rule == "mean" else self._totals).astype(self._dtype)
        values[counts == 0] = np.nan if self._dtype.kind == "f" else INTEGER_NULL
        return values.reshape(self._shape)

    def _check_fits(self, integers: Array) -> None:
        largest = max(int(integers.max(initial=0)), -int(integers.min(initial=0)))
        self._largest_total = largest + (self._largest_total if self._rule == "sum" else 0)
        if self._largest_total >= -INTEGER_NULL:
            raise InputError(f"The {self._rule} of {self._name} may be too large for 64-bit integers. Use the mean.")


def collapsed_dtype(physical: DType, rule: Collapse) -> DType:
    """Return the type of the result. Floats keep their type, and integers stay exact unless they are averaged."""
    if physical.kind == "f":
        return np.promote_types(physical, np.float32)
    return np.dtype(np.float64 if rule == "mean" else np.int64)


def collapsed_axis(axis: Axis, rule: Collapse) -> Axis:
    """Return an axis of one plane, whose bounds enclose all the planes of `axis`."""
    if axis.values is None:
        return Axis(axis.name, 1, labels=(rule,) if axis.labels else (), collapsed_by=rule)
    edges = (axis.values if axis.bounds is None else axis.bounds).astype(np.float64)
    low, high = np.fmin.reduce(edges, axis=None), np.fmax.reduce(edges, axis=None)
    centre = np.sqrt(low * high) if axis.is_logarithmic and low > 0 else (low + high) / 2
    attributes = {key: value for key, value in axis.attributes.items() if key not in ("CDELT", "actual_range")}
    return Axis(axis.name, 1, np.array([centre]), axis.unit, np.array([[low, high]]), attributes, collapsed_by=rule)


def notes_on_collapse(axis: Axis, rule: Collapse, units: Mapping[str, str]) -> Iterator[str]:
    """Yield a note if the result may be taken for an integral. `units` has the unit of each variable on the axis."""
    densities = [name for name, unit in units.items() if _PER_SPECTRAL_UNIT.search(unit)]
    if rule == "sum" and axis.is_spectral and densities:
        yield (
            f"{short_list(densities)} is in {units[densities[0]]}, so its sum over {axis.name} is not an integral: "
            "the planes are not multiplied by their widths."
        )
    if rule == "mean" and axis.values is not None and axis.length > 1 and axis.unit:
        widths = np.abs(np.diff((axis.values if axis.bounds is None else axis.bounds).astype(np.float64)))
        if widths.max() > _UNEVEN_RATIO * widths.min():
            yield f"The planes of {axis.name} are unevenly spaced, but each has the same weight in the mean."


def collapse_history(axis: Axis, rule: Collapse) -> str:
    return f"took the {rule} of {axis.length} planes along {axis.name}."


def collapse_axis(sky: SkyMap, axis: Axis, rule: Collapse) -> SkyMap:
    """Return the map with only one plane along `axis`. Columns that lack the axis stay as they are."""
    new_axis, columns, units = collapsed_axis(axis, rule), [], {}
    for planes in sky.variables():
        if planes[0].plane and axis in planes[0].plane.axes:
            units[planes[0].variable] = planes[0].field.unit
            planes = list(_collapsed_variable(planes, planes[0].plane, axis, new_axis, rule))
            if sky.is_multi_order and not all(isinstance(each.source, CellSource) for each in planes):
                raise InputError(f"The planes of {sky.name} have cells of different sizes, so cannot be collapsed.")
        columns += planes
    # A sum may equal the value that marked the blanks.
    sky = sky.with_cards(lambda cards: [card for card in cards if card.keyword != "BAD_DATA"])
    sky = replace(sky, columns=columns, bad_data=None).with_notes(*notes_on_collapse(axis, rule, units))
    return sky.with_history(collapse_history(axis, rule))


def _collapsed_variable(
    planes: list[Column], first: Plane, axis: Axis, new_axis: Axis, rule: Collapse
) -> Iterator[Column]:
    position, dtype = first.axes.index(axis), collapsed_dtype(_common_dtype(planes), rule).newbyteorder(">")
    numbers = np.arange(len(planes)).reshape([each.length for each in first.axes])
    groups = np.moveaxis(numbers, position, -1).reshape(-1, axis.length).tolist()
    axes = tuple(new_axis if each is axis else each for each in first.axes)
    sources = [_collapsed_source([planes[number] for number in group], rule, dtype) for group in groups]
    is_vector = all(each.field is planes[0].field or each.field.width > 1 for each in planes)
    # Columns such as CHANNEL0 and CHANNEL1 must stay numbered in sequence, so the first names are used again.
    for element, (plane, source) in enumerate(zip(planes_of(first.variable, axes), sources, strict=True)):
        field = planes[0 if is_vector else element].field
        field = replace(field, code=code_of(dtype), scaling=Scaling(), null=source.null, cards=[])
        field = replace(field, width=len(groups)) if is_vector else field
        yield replace(
            planes[0], field=field, source=source, scaling=Scaling(), element=element * is_vector, plane=plane
        )


def _common_dtype(columns: Sequence[Column]) -> DType:
    return np.result_type(*{column.physical_dtype for column in columns})


def _collapsed_source(columns: list[Column], rule: Collapse, dtype: DType) -> Source:
    """Lists of the same cells stay a list, so that a large cell is never expanded to pixels."""
    source, first = _CollapsedSource(columns, rule, dtype), columns[0].source
    lists = [each.source for each in columns if isinstance(each.source, CellSource) and same_cells(each.source, first)]
    if len(lists) < len(columns):
        return source
    levels = [
        replace(level[0], values=source.combined(level[0].values.shape, (cells.values for cells in level)))
        for level in zip(*(each.levels for each in lists), strict=True)
    ]
    return CellSource(first.nside, dtype, source.null, levels)


class _CollapsedSource(Source):
    is_costly = True

    def __init__(self, columns: list[Column], rule: Collapse, dtype: DType) -> None:
        self._columns, self._rule, self._sources = columns, rule, [column.source for column in columns]
        has_null = dtype.kind != "f" and any(source.null is not None for source in self._sources)
        super().__init__(self._sources[0].grid, dtype, INTEGER_NULL if has_null else None)
        self.reads_short_runs = self._sources[0].reads_short_runs

    def combined(self, shape: tuple[int, ...], planes: Iterable[Array]) -> Array:
        """Return the result for the stored values of each column at the same pixels."""
        totals = PlaneTotals(self._columns[0].variable, self._rule, self.dtype, shape)
        for column, stored in zip(self._columns, planes, strict=True):
            if self.dtype.kind == "f":
                totals.add(column.decode_floats(stored))
            else:
                totals.add(column.decode(stored), column.source.has_data(stored))
        return totals.result()

    def read_into(self, box: Box, out: Array) -> None:
        group = self._sources[0].group
        for block in box.tiles(group.block_side if group else BLOCK_SIDE):
            start_shared_reads(self._sources)
            out[block.within(box)] = self.combined(block.shape, (each.read_no_copy(block) for each in self._sources))

    def strip_height(self, facet: int) -> int:
        return self._sources[0].strip_height(facet)

    def occupied(self, box: Box) -> Iterable[Box]:
        parts = {part for source in self._sources for part in source.occupied(box)}
        return [box] if box in parts else merge_by_square(sorted(parts, key=repr), BLOCK_SIDE)

    def take(self, facets: Indices, rows: Indices, cols: Indices) -> Array:
        batches = (self._sources[at : at + _PLANES_PER_TAKE] for at in range(0, len(self._sources), _PLANES_PER_TAKE))
        planes = (values for batch in batches for values in take_pixels(batch, facets, rows, cols, scattered=True))
        return self.combined(facets.shape, planes)

    def take_cost(self, *, scattered: bool) -> float:
        return self._sources[0].take_cost(scattered=scattered)
