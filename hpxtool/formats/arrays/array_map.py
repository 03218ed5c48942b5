"""`ArrayMap`, a map that is stored as N-dimensional arrays, and its conversion to a `SkyMap`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product
from math import prod
from operator import mul
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.errors import InputError, short_list
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.chunk_cache import CachedVariable, ChunkCache
from hpxtool.formats.arrays.collapsed_variables import collapsed_variable, with_collapsed_coordinate, with_fill_value
from hpxtool.formats.arrays.coordinates import read_coordinate
from hpxtool.formats.arrays.encoding import (
    Encoding,
    ensure_fill_value,
    warn_of_doubtful_range,
    with_default_fill,
)
from hpxtool.formats.arrays.meaning_attributes import declared_field
from hpxtool.formats.arrays.plane_sources import StoredPlane, load_plane_source, make_plane_source
from hpxtool.formats.arrays.variables import Attributes, Spans, Variable
from hpxtool.formats.read_options import DEFAULT_ORDERING_ADVICE, ReadOptions
from hpxtool.headers.frames import with_frame
from hpxtool.model.axes import Axis, Plane
from hpxtool.model.blanks import LOGICAL_NULL, UNSEEN, is_plain_nan, table_to_image
from hpxtool.model.skymap import Column, Field, PlaneChoice, Scaling, SkyFrame, SkyMap
from hpxtool.model.source import Source
from hpxtool.steps.collapse import collapse_history, collapsed_axis, notes_on_collapse
from hpxtool.steps.columns import Candidate
from hpxtool.steps.selection import axis_named, selected_spans
from hpxtool.types import Array

_MAX_LOADED_BYTES = 32 << 20
_FEW_CELLS = 200

SourceMaker = Callable[[StoredPlane], Source]


@dataclass(frozen=True, eq=False)
class ArrayMap:
    """The variables of a dataset that belong to one map."""

    owner: str
    arrangement: Arrangement
    sky_dims: tuple[str, ...]
    values: Sequence[Variable]
    """The map's data. These variables, and `coordinates`, end in `sky_dims`."""
    coordinates: Sequence[Variable] = ()
    """Other variables on the sky, such as the longitude of each cell."""
    others: Sequence[Variable] = ()
    """The variables that are not on the sky, such as the times."""
    attributes: Attributes = field(default_factory=dict)
    mapping: Variable | None = None
    index: Variable | None = None
    """`mapping` declares the grid, and `index` numbers its cells. A writer rebuilds both under the same names."""
    unlimited_dims: frozenset[str] = frozenset()
    is_bare: bool = False
    """Whether the input is in a format without attributes, such as .npy."""
    will_read_sky: bool = False
    """Whether every pixel of the planes that are loaded will be read, so that a download can start in advance."""
    frame: SkyFrame = field(default_factory=SkyFrame)
    cache: ChunkCache = field(default_factory=ChunkCache)

    def leading(self, variable: Variable) -> dict[str, int]:
        """Return the length of each dimension that precedes the sky."""
        count = len(variable.dims) - len(self.sky_dims)
        return dict(zip(variable.dims[:count], variable.shape[:count], strict=True))

    def cut(self, spans: Mapping[str, Sequence[int]]) -> "ArrayMap":
        values, coordinates, others = (
            [variable.select(spans) for variable in group] for group in (self.values, self.coordinates, self.others)
        )
        return replace(self, values=values, coordinates=coordinates, others=others)


@dataclass(frozen=True)
class VariableField(Field):
    """A field that refers to its input variable, so that the writer can preserve attributes and coordinates."""

    variable: Variable = field(kw_only=True, compare=False, repr=False)
    arrays: ArrayMap = field(kw_only=True, compare=False, repr=False)
    own_sources: WeakKeyDictionary[Source, Scaling] = field(kw_only=True, compare=False, repr=False)
    """The sources that the reader made for this field, each with the scaling that gives the variable's values."""


def arrays_to_map(
    arrays: ArrayMap,
    options: ReadOptions,
    *,
    form: str,
    ordering: Ordering,
    frame: SkyFrame,
    make_source: SourceMaker | None = None,
) -> SkyMap:
    """Return the map of the selected planes, with a column for only the first plane of each variable.

    `make_source` is for arrays that `Arrangement` cannot describe, such as six faces. No writer copies those directly.
    """
    lengths = {dim: length for variable in arrays.values for dim, length in arrays.leading(variable).items()}
    if empty := [dim for dim, length in lengths.items() if not length]:
        raise InputError(f"{arrays.owner} holds no values: its axis {empty[0]} has length 0.")
    spans, notes = _selected_spans(arrays, lengths, options)
    arrays = replace(arrays.cut(spans), frame=frame)
    for variable in arrays.values:
        warn_of_doubtful_range(arrays.owner, variable)
    axes = {
        dim: read_coordinate(arrays.owner, arrays.others, dim, spans.get(dim, range(length)))
        for dim, length in lengths.items()
    }
    if options.collapse:
        arrays = _with_default_fills(arrays)
    arrays, history = _collapse(arrays, axes, options, notes)
    # Searching integers for a fill value reads them, so it is done once, and only when their values are needed.
    with_fills = cache(partial(_with_default_fills, arrays))
    with_nulls = cache(partial(ensure_fill_value, arrays.owner))
    arrangement = arrays.arrangement
    is_long_list = arrangement.structure == "listed" and arrangement.cell_count > _FEW_CELLS

    def columns(arrays: ArrayMap, choose: PlaneChoice, *, may_load: bool) -> list[Column]:
        spans = {each: choose(each.name, tuple(axes[dim] for dim in arrays.leading(each))) for each in arrays.values}
        is_whole = all(tuple(map(len, own)) == each.shape[: len(own)] for each, own in spans.items())
        is_small = sum(each.nbytes for each in arrays.values) <= _MAX_LOADED_BYTES
        maker = make_source or partial(make_plane_source, arrangement)
        if make_source is None and is_long_list and may_load and is_whole and is_small:
            # A small list of cells is loaded, so that the gaps between them cost nothing.
            maker = partial(load_plane_source, arrangement.nside, [arrangement.listed_cells])
        found = [
            column for each, own in spans.items() for column in _columns(arrays, each, axes, own, maker, with_nulls)
        ]
        for column in found if make_source is None else ():
            cast(VariableField, column.field).own_sources[column.source] = column.scaling
        return found

    first = columns(arrays, lambda _, own: (range(1),) * len(own), may_load=False)
    index = Field("PIXEL", "K") if arrangement.is_partial else None
    sky = SkyMap(arrays.owner, form, arrangement.nside, ordering, frame, first, index)
    zeros = [each.name for each in arrays.values if "zarr" in each.storage and each.attributes.get("_FillValue") == 0]
    zero_note = f"In {short_list(zeros, 8)}, 0 is the fill value, so each 0 is a blank." if zeros else ""
    sky = replace(sky, table_cards=with_frame(frame, [], [])[1], lists_blanks=index is not None)
    sky = (sky.with_history(history) if history else sky).with_notes(zero_note, *notes)
    return replace(sky, load_planes=lambda choose: columns(with_fills(), choose, may_load=True))


def _with_default_fills(arrays: ArrayMap) -> ArrayMap:
    return replace(arrays, values=list(map(with_default_fill, arrays.values)))


def _selected_spans(
    arrays: ArrayMap, lengths: dict[str, int], options: ReadOptions
) -> tuple[dict[str, Sequence[int]], list[str]]:
    """Return the selected planes of each named dimension, and any notes. Only those coordinates are read."""
    named = {name.lower() for name in options.selection}
    axes = [
        read_coordinate(arrays.owner, arrays.others, dim, range(length))
        if dim.lower() in named or (named and len(lengths) == 1)
        else Axis(dim, length)
        for dim, length in lengths.items()
    ]
    spans, notes = selected_spans(arrays.owner, axes, options.selection)
    return {axis.name: span for axis, span in spans.items()}, notes


def _collapse(arrays: ArrayMap, axes: dict[str, Axis], options: ReadOptions, notes: list[str]) -> tuple[ArrayMap, str]:
    """Apply `--collapse`, and return the new arrays and the HISTORY text. Update `axes`, and append to `notes`."""
    values, coordinates, others, history = arrays.values, arrays.coordinates, list(arrays.others), []
    if options.collapse and options.blank is not None:
        values = [with_fill_value(arrays.owner, variable, options.blank) for variable in values]
    for typed, rule in options.collapse.items():
        axis = axes[axis_named(arrays.owner, list(axes.values()), typed, "--collapse")]
        notes += notes_on_collapse(
            axis, rule, {each.name: each.get_text("units") for each in values if axis.name in each.dims}
        )
        along = [each.name for each in (*coordinates, *others) if axis.name in each.dims]
        values = [collapsed_variable(arrays.owner, variable, axis, rule, arrays.frame) for variable in values]
        axes[axis.name] = collapsed_axis(axis, rule)
        coordinates = [each for each in coordinates if axis.name not in each.dims]
        others = with_collapsed_coordinate(others, axes[axis.name])
        if lost := [name for name in along if all(each.name != name for each in others)]:
            notes.append(f"Left out {short_list(lost)}, which --collapse does not combine along {axis.name}.")
        history.append(collapse_history(axis, rule))
    return replace(arrays, values=values, coordinates=coordinates, others=others), " ".join(history)


def unchanged_arrays(sky: SkyMap) -> ArrayMap | None:
    """Return the arrays that `sky` was read from, if no step has changed the values or the planes of its variables.

    A writer may then copy the arrays and ignore the columns. Otherwise it must write the columns.
    """
    variables = []
    for planes in sky.variables():
        first, field = planes[0], planes[0].field
        if not isinstance(field, VariableField) or any(
            field.own_sources.get(each.source) != each.scaling for each in planes
        ):
            return None
        shape = tuple(axis.length for axis in first.plane.axes) if first.plane else ()
        if not field.name.startswith(field.variable.name) or shape != tuple(
            field.arrays.leading(field.variable).values()
        ):
            return None
        variables.append(field.variable)
    return replace(cast(VariableField, field).arrays, values=list(dict.fromkeys(variables)))


def _columns(
    arrays: ArrayMap,
    variable: Variable,
    axes: dict[str, Axis],
    spans: Spans,
    maker: SourceMaker,
    with_nulls: Callable[[Variable], Variable],
) -> Iterator[Column]:
    """Yield a column for each plane of a variable that lies in `spans`."""
    own_axes = tuple(axes[dim] for dim in arrays.leading(variable))
    declared, chosen = Encoding.from_variable(arrays.owner, variable), variable.chosen or Field("", "")
    is_mask, is_partial = variable.dtype.kind == "b", arrays.arrangement.is_partial
    readable = with_nulls(variable) if is_partial and not is_mask else variable
    if arrays.will_read_sky:
        readable = readable.prefetching((*spans, *map(range, variable.shape[len(spans) :])))
    encoding, cached = Encoding.from_variable(arrays.owner, readable), CachedVariable(readable, arrays.cache)
    null = (LOGICAL_NULL if variable.absent is None else variable.absent) if is_mask else encoding.source_null
    for suffix, part in {"_REAL": np.real, "_IMAG": np.imag}.items() if variable.dtype.kind == "c" else [("", None)]:
        name, convert = variable.name + suffix, partial(_source_values, encoding, part, is_partial)
        # A type that was widened to hold a blank is declared as the original type, unless its FITS offset differs.
        declaration = declared if declared.source_scaling == encoding.source_scaling else encoding
        described = VariableField(
            name,
            declaration.source_code,
            width=prod(axis.length for axis in own_axes),
            unit=variable.get_text("units"),
            comment=variable.get_text("long_name"),
            scaling=declaration.source_scaling,
            null=declaration.source_null,
            record=chosen.record,
            beside=chosen.beside,
            is_helper=chosen.is_helper,
            variable=variable,
            arrays=arrays,
            own_sources=WeakKeyDictionary(),
        )
        strides = [prod(axis.length for axis in own_axes[at + 1 :]) for at in range(len(own_axes))]
        for index in product(*spans):
            element = sum(map(mul, index, strides))
            plane = Plane(name, own_axes, index) if own_axes else None
            stored = StoredPlane(cached, index, encoding.source_dtype, null, convert, np.nan if null is None else null)
            yield Column(described, maker(stored), encoding.source_scaling, element, plane)


def _source_values(encoding: Encoding, part: Callable[[Array], Array] | None, is_partial: bool, stored: Array) -> Array:
    """Convert stored values to those of a source, or to one `part` of them if they are complex."""
    values, dtype = encoding.to_source_values(stored), encoding.source_dtype
    if part:
        values = part(values)
    if is_partial and dtype.kind == "f":
        # Mark a listed cell that is blank in the same way as a row of UNSEEN in a partial table.
        values, mark = values.astype(dtype), np.array([UNSEEN], dtype)
        table_to_image(dtype, listed=True)(mark)
        values[is_plain_nan(values)] = mark
    return values


def chosen_variables(
    owner: str, variables: Mapping[Variable, tuple[str, ...]], options: ReadOptions, notes: list[str]
) -> list[Variable]:
    """Return the numeric variables that the user chose, or all of them. Notes are appended to `notes`.

    `variables` gives the sky dimensions of each variable.
    """
    numeric = [variable for variable in variables if variable.is_numeric]
    others = ", ".join(f"{each.name} ({each.dtype.name})" for each in variables if not each.is_numeric)
    if not numeric:
        raise InputError(
            f"{owner} holds only {others}, but a map needs booleans, integers, or floats of up to 64 bits."
        )
    if others and not options.columns:
        notes.append(f"Left out {others}: a map cannot hold values of this type.")
    candidates = [
        Candidate(at, each.name, each.name, declared_field(each, variables[each])) for at, each in enumerate(numeric, 1)
    ]
    return [replace(numeric[at], chosen=field) for at, field in options.choose_columns(owner, candidates)]


def ordering_from_options(problem: str, options: ReadOptions) -> Ordering:
    """Return the user's ordering for a file that states none. `problem` is the first clause of the error."""
    if ordering := options.ordering or options.default_ordering:
        return ordering
    raise InputError(f"{problem}, so its pixels could be ring or nested. Pass {DEFAULT_ORDERING_ADVICE}.")


def ordering_for_faces(options: ReadOptions, recorded: Ordering | None) -> Ordering:
    """Return the ordering for a map that is made from faces, which have no ordering of their own."""
    return options.to_ordering or options.ordering or recorded or options.default_ordering or "ring"
