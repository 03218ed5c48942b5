"""A map that is held in arrays, and the SkyMap with a column for each of its planes.

What the reader options mean for arrays.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import cast, get_args

import numpy as np

from hpxtool.choices import Kind, Ordering
from hpxtool.errors import InputError
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.chunk_cache import CachedVariable, ChunkCache
from hpxtool.formats.arrays.encoding import MARK_ATTRIBUTES, SCALE_ATTRIBUTES, Packing, with_room_for_blanks
from hpxtool.formats.arrays.plane_sources import Decoding, StoredPlane, loaded_source, plane_source
from hpxtool.formats.arrays.variables import Attributes, Variable
from hpxtool.formats.read_options import ReadOptions, choose_columns
from hpxtool.headers.frames import with_frame
from hpxtool.model.blanks import LOGICAL_NULL, UNSEEN, is_plain_nan, table_to_image
from hpxtool.model.selection import selected_spans
from hpxtool.model.skymap import Axis, Column, Field, Plane, SkyFrame, SkyMap
from hpxtool.model.source import Source
from hpxtool.types import Array, DType

KIND = "healpix_kind"
"""The attribute for what a column means, where its name and unit do not show that."""
ABSENT = "healpix_absent"
"""The attribute for what a mask is where it has no cell: 0, as in healsparse, or 1."""
MOST_PLANES = 100_000
"""Each takes about a kilobyte as a column."""

_PLANES_AT_A_GLANCE = 2000
_LARGEST_COORDINATE = 64 << 20
_LOADED_BYTES = 32 << 20
_FEW_CELLS = 200

SourceMaker = Callable[[StoredPlane, Decoding], Source]


@dataclass(frozen=True, eq=False)
class ArrayMap:
    owner: str
    arrangement: Arrangement
    sky_dims: tuple[str, ...]
    values: Sequence[Variable]
    """These and the next end in `sky_dims`."""
    coordinates: Sequence[Variable] = ()
    """Such as the longitude of each cell."""
    others: Sequence[Variable] = ()
    """Those that do not lie on the sky, such as the times."""
    attributes: Attributes = field(default_factory=dict)
    mapping: Variable | None = None
    index: Variable | None = None
    """These two declare the grid and number its cells. A writer makes them anew, under the same names."""
    is_bare: bool = False
    """Whether it came from a format that has no attributes."""
    frame: SkyFrame = field(default_factory=SkyFrame)
    cache: ChunkCache = field(default_factory=ChunkCache)

    def leading(self, variable: Variable) -> dict[str, int]:
        count = len(variable.dims) - len(self.sky_dims)
        return dict(zip(variable.dims[:count], variable.shape[:count], strict=True))

    def planes(self, variable: Variable) -> Iterator[StoredPlane]:
        chunked = CachedVariable(variable, self.cache)
        return (StoredPlane(chunked, index) for index in np.ndindex(*self.leading(variable).values()))

    def cut(self, spans: dict[str, range]) -> "ArrayMap":
        values, coordinates, others = (
            [variable.cut(spans) for variable in group] for group in (self.values, self.coordinates, self.others)
        )
        return replace(self, values=values, coordinates=coordinates, others=others)


@dataclass(eq=False)
class _ReadRecord:
    """What the reader made of an ArrayMap. `unchanged_arrays` compares a map's columns with it."""

    has_every_plane: bool
    signatures: list[object] = field(default_factory=list)


@dataclass(frozen=True)
class VariableField(Field):
    """It remembers where it came from, so that attributes and coordinates outlive a change of values."""

    variable: Variable = field(kw_only=True, compare=False, repr=False)
    held: ArrayMap = field(kw_only=True, compare=False, repr=False)
    record: _ReadRecord = field(kw_only=True, compare=False, repr=False)


def sky_map(
    held: ArrayMap,
    request: ReadOptions,
    *,
    form: str,
    ordering: Ordering,
    frame: SkyFrame,
    make_source: SourceMaker | None = None,
) -> SkyMap:
    """`make_source` is for arrays that their arrangement does not describe, and that no writer can copy from."""
    lengths = {dim: length for variable in held.values for dim, length in held.leading(variable).items()}
    if empty := [dim for dim, length in lengths.items() if not length]:
        raise InputError(f"{held.owner} holds no values: its axis {empty[0]} has length 0.")
    spans = selected_spans(held.owner, lengths, request.selection)
    held = replace(held.cut(spans), frame=frame)
    axes = {dim: _axis(held, dim, spans.get(dim, range(length))) for dim, length in lengths.items()}
    count = sum(prod(held.leading(variable).values()) for variable in held.values)
    only_first = request.first_planes and count > _PLANES_AT_A_GLANCE and make_source is None
    if count > MOST_PLANES and not only_first:
        listed = ", ".join(f"{axis.name} {axis.length:,}" for axis in axes.values())
        raise InputError(
            f"{held.owner} has {count:,} planes ({listed}), and this takes at most {MOST_PLANES:,} at a time. "
            "Choose some with --select or --column."
        )
    maker = make_source or _source_maker(held, is_wanted=not request.first_planes)
    record = _ReadRecord(has_every_plane=not only_first)
    columns = [column for each in held.values for column in _columns(held, each, axes, maker, record)]
    if make_source is None:
        record.signatures = [_signature(column) for column in columns]
    index = Field("PIXEL", "K") if held.arrangement.has_gaps else None
    sky = SkyMap(held.owner, form, held.arrangement.nside, ordering, frame, columns, index, is_selected=True)
    cards = with_frame(frame, [], [])[1]
    return replace(sky, table_cards=cards, lists_blanks=index is not None)


def unchanged_arrays(sky: SkyMap) -> ArrayMap | None:
    """Return the arrays that `sky` was read from, if its columns are still exactly those that the reader made.

    A writer may then copy the arrays and ignore the columns. Otherwise it must write the columns.
    """
    fields = [column.field for column in sky.columns if isinstance(column.field, VariableField)]
    if fields and fields[0].record.signatures == [_signature(column) for column in sky.columns]:
        return fields[0].held
    if not all(described.record.has_every_plane for described in fields):
        raise RuntimeError(f"Only the first planes of {sky.name} were read, so it cannot be changed and then written.")
    return None


def _signature(column: Column) -> object:
    """Return what decides a column's values and their description. A source is equal only to itself."""
    # The field holds the record. A strong reference would make a cycle, and keep the cache alive after the command.
    return column.source, column.scaling, column.plane, weakref.ref(column.field)


def all_sources(held: ArrayMap) -> list[Source]:
    """Those of every plane, of which the map's columns may have only the first."""
    axes = {dim: Axis(dim, length) for variable in held.values for dim, length in held.leading(variable).items()}
    maker = partial(plane_source, held.arrangement)
    return [column.source for each in held.values for column in _columns(held, each, axes, maker, _ReadRecord(True))]


def _source_maker(held: ArrayMap, *, is_wanted: bool) -> SourceMaker:
    """Scattered cells cost least in memory, where nothing need look at the pixels between them."""
    arrangement = held.arrangement
    is_modest = arrangement.count > _FEW_CELLS and sum(each.size for each in held.values) <= _LOADED_BYTES
    if is_wanted and arrangement.kind == "listed" and is_modest:
        return partial(loaded_source, arrangement.nside, [arrangement.cells])
    return partial(plane_source, arrangement)


def _columns(
    held: ArrayMap, variable: Variable, axes: dict[str, Axis], maker: SourceMaker, record: _ReadRecord
) -> Iterator[Column]:
    own_axes = tuple(axes[dim] for dim in held.leading(variable))
    declared = Packing.of(held.owner, variable)
    is_mask = variable.dtype.kind == "b"
    needs_null = held.arrangement.has_gaps and not is_mask
    readable = with_room_for_blanks(held.owner, variable) if needs_null else variable
    packing = Packing.of(held.owner, readable)
    absent = {"0": 0, "1": 1}.get(str(variable.attributes.get(ABSENT)), LOGICAL_NULL)
    null = absent if is_mask else packing.null
    for suffix, part in {"_REAL": np.real, "_IMAG": np.imag}.items() if variable.dtype.kind == "c" else [("", None)]:
        name = variable.name + suffix
        convert = packing.for_source if part is None else partial(_part_of, packing, part)
        if held.arrangement.has_gaps and packing.source_dtype.kind == "f":
            convert = partial(_as_listed, convert, packing.source_dtype)
        decoding = Decoding(packing.source_dtype, null, convert, np.nan if null is None else null)
        # A type that was widened for its blank is declared as it was, unless the offset of FITS differs.
        told = declared if declared.source_scaling == packing.source_scaling else packing
        described = VariableField(
            name,
            told.code,
            width=prod(axis.length for axis in own_axes),
            unit=variable.text("units"),
            comment=variable.text("long_name"),
            scaling=told.source_scaling,
            null=told.null,
            kind=_kind(variable, held.frame),
            variable=variable,
            held=held,
            record=record,
        )
        for element, stored in enumerate(held.planes(readable)):
            plane = Plane(name, own_axes, stored.index) if own_axes else None
            yield Column(described, maker(stored, decoding), packing.source_scaling, element, plane)
            if not record.has_every_plane:
                break


def _part_of(packing: Packing, part: Callable[[Array], Array], stored: Array) -> Array:
    return part(packing.for_source(stored))


def _as_listed(convert: Callable[[Array], Array], dtype: DType, stored: Array) -> Array:
    """A cell that is listed with a blank stays listed, as a row of UNSEEN does in a partial table."""
    values, mark = convert(stored).astype(dtype), np.array([UNSEEN], dtype)
    table_to_image(dtype, listed=True)(mark)
    values[is_plain_nan(values)] = mark
    return values


def _kind(variable: Variable, frame: SkyFrame) -> Kind | None:
    if variable.text(KIND) in get_args(Kind):
        return cast(Kind, variable.text(KIND))
    if variable.text("standard_name") == "cell_area":
        return "amount"
    if "flag_meanings" in variable.attributes and variable.dtype.kind in "iu":
        return "flags"
    # On the Earth, u is a wind and q a humidity.
    is_like_stokes = any(word.rstrip("0123456789") in ("q", "u") for word in variable.name.lower().split("_"))
    return "other" if frame.name == "earth" and is_like_stokes else None


def _axis(held: ArrayMap, dim: str, span: range) -> Axis:
    others = {each.name: each for each in held.others if each.is_numeric and each.size <= _LARGEST_COORDINATE}
    coordinate = others.get(dim)
    if coordinate is None or coordinate.dims != (dim,) or coordinate.dtype.kind not in "iuf":
        return Axis(dim, len(span), first=span.start)
    edges = others.get(coordinate.text("bounds"))
    values = Packing.of(held.owner, coordinate).unpacked(coordinate.read())
    has_bounds = edges is not None and edges.shape == (len(span), 2)
    bounds = Packing.of(held.owner, edges).unpacked(edges.read()) if edges and has_bounds else None
    attributes = coordinate.without("units", "bounds", *MARK_ATTRIBUTES, *SCALE_ATTRIBUTES).attributes
    return Axis(dim, len(span), values, coordinate.text("units"), bounds, attributes, span.start)


def chosen_variables(
    owner: str, variables: Sequence[Variable], request: ReadOptions, notes: list[str]
) -> list[Variable]:
    numeric = [variable for variable in variables if variable.is_numeric]
    others = ", ".join(f"{each.name} ({each.dtype.name})" for each in variables if not each.is_numeric)
    if not numeric:
        raise InputError(
            f"{owner} holds only {others}, but a map needs booleans, integers, or floats of up to 64 bits."
        )
    if others and not request.choices:
        notes.append(f"Left out {others}: a map cannot have such values.")
    labels = [(number, variable.name, variable.name) for number, variable in enumerate(numeric, 1)]
    return [numeric[at] for at in choose_columns(owner, labels, request.choices)]


def given_ordering(silence: str, request: ReadOptions) -> Ordering:
    """That of cells whose file does not say. `silence` is the clause that says so."""
    if ordering := request.ordering or request.default_ordering:
        return ordering
    raise InputError(f"{silence}, so its pixels could be ring or nested. Pass -r for ring or -n for nested.")


def ordering_for_faces(request: ReadOptions, recorded: Ordering | None) -> Ordering:
    """Faces have no ordering, but a map that is made of them needs one."""
    return request.output_ordering or request.ordering or recorded or request.default_ordering or "ring"
