"""`ArrayMap`, a map that is stored as N-dimensional arrays, and its conversion to a `SkyMap`."""

import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod

import numpy as np

from hpxtool.choices import Kind, Ordering, kind_named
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
from hpxtool.formats.arrays.plane_sources import SourceDecoding, StoredPlane, load_plane_source, make_plane_source
from hpxtool.formats.arrays.variables import Attributes, Variable
from hpxtool.formats.read_options import ReadOptions, choose_columns
from hpxtool.headers.frames import with_frame
from hpxtool.limits import MAX_ARRAY_PLANES
from hpxtool.model.axes import Axis, Plane
from hpxtool.model.blanks import LOGICAL_NULL, UNSEEN, is_plain_nan, table_to_image
from hpxtool.model.collapse import collapse_history, collapsed_axis, notes_on_collapse
from hpxtool.model.selection import axis_named, selected_spans
from hpxtool.model.skymap import Column, Field, SkyFrame, SkyMap
from hpxtool.model.source import Source
from hpxtool.types import Array, DType

KIND_ATTRIBUTE = "healpix_kind"
"""The attribute that gives the meaning of a column, if its name and unit do not show it."""
ABSENT_ATTRIBUTE = "healpix_absent"
"""The attribute that gives the value of a mask outside its listed cells: 0, as in healsparse, or 1."""

_MANY_PLANES = 2000
_MAX_LOADED_BYTES = 32 << 20
_FEW_CELLS = 200

SourceMaker = Callable[[StoredPlane, SourceDecoding], Source]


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
    is_bare: bool = False
    """Whether the input is in a format without attributes, such as .npy."""
    frame: SkyFrame = field(default_factory=SkyFrame)
    cache: ChunkCache = field(default_factory=ChunkCache)

    def leading(self, variable: Variable) -> dict[str, int]:
        """Return the length of each dimension that precedes the sky."""
        count = len(variable.dims) - len(self.sky_dims)
        return dict(zip(variable.dims[:count], variable.shape[:count], strict=True))

    def planes(self, variable: Variable) -> Iterator[StoredPlane]:
        cached = CachedVariable(variable, self.cache)
        return (StoredPlane(cached, index) for index in np.ndindex(*self.leading(variable).values()))

    def cut(self, spans: dict[str, range]) -> "ArrayMap":
        values, coordinates, others = (
            [variable.select(spans) for variable in group] for group in (self.values, self.coordinates, self.others)
        )
        return replace(self, values=values, coordinates=coordinates, others=others)


@dataclass(eq=False)
class _ReadRecord:
    """The columns that the reader made from an ArrayMap, which `unchanged_arrays` compares with a map's columns."""

    has_every_plane: bool
    signatures: list[object] = field(default_factory=list)


@dataclass(frozen=True)
class VariableField(Field):
    """A field that refers to its input variable, so that the writer can preserve attributes and coordinates."""

    variable: Variable = field(kw_only=True, compare=False, repr=False)
    arrays: ArrayMap = field(kw_only=True, compare=False, repr=False)
    record: _ReadRecord = field(kw_only=True, compare=False, repr=False)


def arrays_to_map(
    arrays: ArrayMap,
    options: ReadOptions,
    *,
    form: str,
    ordering: Ordering,
    frame: SkyFrame,
    make_source: SourceMaker | None = None,
) -> SkyMap:
    """Return a map with a column for each selected plane.

    `make_source` is for arrays that `Arrangement` cannot describe, such as six faces. No writer copies those directly.
    """
    lengths = {dim: length for variable in arrays.values for dim, length in arrays.leading(variable).items()}
    if empty := [dim for dim, length in lengths.items() if not length]:
        raise InputError(f"{arrays.owner} holds no values: its axis {empty[0]} has length 0.")
    spans, notes = _selected_spans(arrays, lengths, options)
    arrays = replace(arrays.cut(spans), frame=frame)
    if options.reads_whole_sky:
        arrays = replace(arrays, values=[_read_ahead(arrays, variable, options) for variable in arrays.values])
    if not options.describes_only:
        arrays = replace(arrays, values=list(map(with_default_fill, arrays.values)))
    for variable in arrays.values:
        warn_of_doubtful_range(arrays.owner, variable)
    axes = {
        dim: read_coordinate(arrays.owner, arrays.others, dim, spans.get(dim, range(length)))
        for dim, length in lengths.items()
    }
    arrays, history = _collapse(arrays, axes, options, notes)
    count = sum(prod(arrays.leading(variable).values()) for variable in arrays.values)
    only_first = not options.reads_every_plane and count > _MANY_PLANES and make_source is None
    if count > MAX_ARRAY_PLANES and not only_first:
        listed = ", ".join(f"{axis.name} {axis.length:,}" for axis in axes.values())
        raise InputError(
            f"{arrays.owner} has {count:,} planes ({listed}), but this command reads at most {MAX_ARRAY_PLANES:,}. "
            "Choose some with --at, --select or --column."
        )
    maker = make_source or _source_maker(arrays, may_load=options.reads_every_plane)
    record = _ReadRecord(has_every_plane=not only_first)
    columns = [column for each in arrays.values for column in _columns(arrays, each, axes, maker, record)]
    if make_source is None:
        record.signatures = [_signature(column) for column in columns]
    index = Field("PIXEL", "K") if arrays.arrangement.is_partial else None
    sky = SkyMap(arrays.owner, form, arrays.arrangement.nside, ordering, frame, columns, index, is_selected=True)
    cards = with_frame(frame, [], [])[1]
    zeros = [each.name for each in arrays.values if "zarr" in each.storage and each.attributes.get("_FillValue") == 0]
    zero_note = f"In {short_list(zeros, 8)}, 0 is the fill value, so each 0 is a blank." if zeros else ""
    sky = replace(sky, table_cards=cards, lists_blanks=index is not None).with_notes(zero_note, *notes)
    return sky.with_history(history) if history else sky


def _selected_spans(
    arrays: ArrayMap, lengths: dict[str, int], options: ReadOptions
) -> tuple[dict[str, range], list[str]]:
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


def _read_ahead(arrays: ArrayMap, variable: Variable, options: ReadOptions) -> Variable:
    """Make the first read of a remote variable start downloading every part that the command will need."""
    collapsed = {name.lower() for name in options.collapse}
    unread = [dim for dim in arrays.leading(variable) if options.first_plane_only and dim.lower() not in collapsed]
    return variable.prefetching(
        tuple(range(1 if dim in unread else length) for dim, length in variable.lengths.items())
    )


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
        values = [collapsed_variable(arrays.owner, variable, axis, rule) for variable in values]
        covered = read_coordinate(arrays.owner, others, axis.name, range(axis.length), is_climatology=True)
        axes[axis.name] = collapsed_axis(covered, rule)
        coordinates = [each for each in coordinates if axis.name not in each.dims]
        others = with_collapsed_coordinate(others, axes[axis.name])
        if lost := [name for name in along if all(each.name != name for each in others)]:
            notes.append(f"Left out {short_list(lost)}, which --collapse does not combine along {axis.name}.")
        history.append(collapse_history(axis, rule))
    return replace(arrays, values=values, coordinates=coordinates, others=others), " ".join(history)


def unchanged_arrays(sky: SkyMap) -> ArrayMap | None:
    """Return the arrays that `sky` was read from, if its columns are still exactly those that the reader made.

    A writer may then copy the arrays and ignore the columns. Otherwise it must write the columns.
    """
    fields = [column.field for column in sky.columns if isinstance(column.field, VariableField)]
    if fields and fields[0].record.signatures == [_signature(column) for column in sky.columns]:
        return fields[0].arrays
    if not all(described.record.has_every_plane for described in fields):
        raise RuntimeError(f"Only the first planes of {sky.name} were read, so it cannot be changed and then written.")
    return None


def _signature(column: Column) -> object:
    """Return what decides a column's values and their description. A source is equal only to itself."""
    # The field holds the record. A strong reference would make a cycle, and keep the cache alive after the command.
    return column.source, column.scaling, column.plane, weakref.ref(column.field)


def all_sources(arrays: ArrayMap) -> list[Source]:
    """Return a source for every plane, including those for which the map has no column."""
    axes = {dim: Axis(dim, length) for variable in arrays.values for dim, length in arrays.leading(variable).items()}
    maker = partial(make_plane_source, arrays.arrangement)
    return [
        column.source for each in arrays.values for column in _columns(arrays, each, axes, maker, _ReadRecord(True))
    ]


def _source_maker(arrays: ArrayMap, *, may_load: bool) -> SourceMaker:
    """Return the function that makes sources.

    A small list of cells is loaded, so that the gaps between them cost nothing.
    """
    arrangement = arrays.arrangement
    is_small = arrangement.cell_count > _FEW_CELLS and sum(each.nbytes for each in arrays.values) <= _MAX_LOADED_BYTES
    if may_load and arrangement.kind == "listed" and is_small:
        return partial(load_plane_source, arrangement.nside, [arrangement.listed_cells])
    return partial(make_plane_source, arrangement)


def _columns(
    arrays: ArrayMap, variable: Variable, axes: dict[str, Axis], maker: SourceMaker, record: _ReadRecord
) -> Iterator[Column]:
    own_axes = tuple(axes[dim] for dim in arrays.leading(variable))
    declared = Encoding.from_variable(arrays.owner, variable)
    is_mask = variable.dtype.kind == "b"
    needs_null = arrays.arrangement.is_partial and not is_mask
    readable = ensure_fill_value(arrays.owner, variable) if needs_null else variable
    encoding = Encoding.from_variable(arrays.owner, readable)
    absent = {"0": 0, "1": 1}.get(str(variable.attributes.get(ABSENT_ATTRIBUTE)), LOGICAL_NULL)
    null = absent if is_mask else encoding.source_null
    for suffix, part in {"_REAL": np.real, "_IMAG": np.imag}.items() if variable.dtype.kind == "c" else [("", None)]:
        name = variable.name + suffix
        convert = encoding.to_source_values if part is None else partial(_part_of, encoding, part)
        if arrays.arrangement.is_partial and encoding.source_dtype.kind == "f":
            convert = partial(_as_listed, convert, encoding.source_dtype)
        decoding = SourceDecoding(encoding.source_dtype, null, convert, np.nan if null is None else null)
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
            kind=stated_kind(variable, arrays),
            variable=variable,
            arrays=arrays,
            record=record,
        )
        for element, stored in enumerate(arrays.planes(readable)):
            plane = Plane(name, own_axes, stored.index) if own_axes else None
            yield Column(described, maker(stored, decoding), encoding.source_scaling, element, plane)
            if not record.has_every_plane:
                break


def _part_of(encoding: Encoding, part: Callable[[Array], Array], stored: Array) -> Array:
    return part(encoding.to_source_values(stored))


def _as_listed(convert: Callable[[Array], Array], dtype: DType, stored: Array) -> Array:
    """Convert values, and mark a listed cell that is blank in the same way as a row of UNSEEN in a partial table."""
    values, mark = convert(stored).astype(dtype), np.array([UNSEEN], dtype)
    table_to_image(dtype, listed=True)(mark)
    values[is_plain_nan(values)] = mark
    return values


def stated_kind(variable: Variable, arrays: ArrayMap) -> Kind | None:
    """Return the kind of a variable, if its attributes or its frame decide it."""
    if kind := kind_named(variable.get_text(KIND_ATTRIBUTE)):
        return kind
    if variable.get_text("standard_name") == "cell_area" or _is_summed_over_area(variable, arrays.sky_dims):
        return "amount"
    if "flag_meanings" in variable.attributes and variable.dtype.kind in "iu":
        return "flags"
    # On the Earth, u is a wind and q is a humidity, and not Stokes parameters.
    is_like_stokes = any(word.rstrip("0123456789") in ("q", "u") for word in variable.name.lower().split("_"))
    return "other" if arrays.frame.name == "earth" and is_like_stokes else None


def _is_summed_over_area(variable: Variable, sky_dims: tuple[str, ...]) -> bool:
    """Return whether cell_methods sums over the area, or over each dimension of the sky, as in "lat: lon: sum"."""
    text = re.sub(r"\([^)]*\)", "", variable.get_text("cell_methods"))
    methods = {
        name: method for names, method in re.findall(r"((?:\w+: *)+)(\w+)", text) for name in re.findall(r"\w+", names)
    }
    return any(
        all(methods.get(name) == "sum" for name in names) for names in (("area",), sky_dims, ("latitude", "longitude"))
    )


def chosen_variables(
    owner: str, variables: Sequence[Variable], options: ReadOptions, notes: list[str]
) -> list[Variable]:
    """Return the numeric variables that the user chose, or all of them. Notes are appended to `notes`."""
    numeric = [variable for variable in variables if variable.is_numeric]
    others = ", ".join(f"{each.name} ({each.dtype.name})" for each in variables if not each.is_numeric)
    if not numeric:
        raise InputError(
            f"{owner} holds only {others}, but a map needs booleans, integers, or floats of up to 64 bits."
        )
    if others and not options.columns:
        notes.append(f"Left out {others}: a map cannot hold values of this type.")
    labels = [(number, variable.name, variable.name) for number, variable in enumerate(numeric, 1)]
    return [numeric[at] for at in choose_columns(owner, labels, options.columns)]


def ordering_from_options(problem: str, options: ReadOptions) -> Ordering:
    """Return the user's ordering for a file that states none. `problem` is the first clause of the error."""
    if ordering := options.ordering or options.default_ordering:
        return ordering
    raise InputError(f"{problem}, so its pixels could be ring or nested. Pass -r for ring or -n for nested.")


def ordering_for_faces(options: ReadOptions, recorded: Ordering | None) -> Ordering:
    """Return the ordering for a map that is made from faces, which have no ordering of their own."""
    return options.output_ordering or options.ordering or recorded or options.default_ordering or "ring"
